"""Inefficiency factors on hard data: ``python -m benchmarks.mixing``. Nothing here is timed."""

import warnings

import arviz as az
import numpy as np

import pymc_ums as ums
from benchmarks import cases
from benchmarks.tables import print_table


def row(name, model):
    step, point = ums.UnifiedMixtureStep(model=model, rng=0), model.initial_point()
    n = point["h"].size
    tune, draws = (800, 1200) if n < 10_000 else (300, 400)
    for _ in range(tune):
        point, _ = step.step(point)
    step.stop_tuning()
    parameters, acceptance, warned = [], [], False
    # Every state's lag-1 autocorrelation, from running sums: the path is too long to keep.
    origin, last, sums = point["h"], 0.0, np.zeros((3, n))
    for _ in range(draws):
        point, (stats,) = step.step(point)
        x = point["h"] - origin
        sums, last = sums + np.array([x, x * x, x * last]), x
        parameters.append([value for key, value in point.items() if key != "h"])
        acceptance.append(stats["path_acceptance"])
        warned |= stats["warning"] is not None
    mean, square, lagged = sums / draws
    correlation = np.max((lagged - mean**2) / (square - mean**2))
    factor = max(draws / az.ess(x[None]) for x in np.transpose(parameters))
    cells = f"{factor:.1f}", f"{correlation:.2f}", f"{np.mean(acceptance):.2f}", stats["sweeps"]
    return [name + " (warns)" * warned, *cells]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*look rounded")
    header = ["data", "worst IF", "slowest state's autocorrelation", "path acceptance", "sweeps"]
    every = cases.HEADLINE | cases.HARD
    print_table(header, [row(name, build()) for name, build in every.items()])
