"""Inefficiency factors on hard data: ``python -m benchmarks.mixing [grid]``. Nothing is timed."""

import argparse
import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor

import arviz as az
import numpy as np

import pymc_ums as ums
from benchmarks import cases
from benchmarks.tables import print_table


def run(model):
    """The worst IF, the slowest state's autocorrelation, path acceptance, sweeps, any warning."""
    warnings.filterwarnings("ignore", ".*look rounded")
    step, point = ums.UnifiedMixtureStep(model=model, rng=0), model.initial_point()
    n = point["h"].size
    tune, draws = (1000, 2000) if n < 10_000 else (300, 400)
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
    return factor, correlation, np.mean(acceptance), stats["sweeps"], warned


def named(name):
    factor, correlation, acceptance, sweeps, warned = run((cases.HEADLINE | cases.HARD)[name]())
    cells = f"{factor:.1f}", f"{correlation:.2f}", f"{acceptance:.2f}", sweeps
    return [name + " (warns)" * warned, *cells]


def cell(design):
    runs = itertools.product(("weibull", "gamma", "normal"), (1, 2, 3))
    results = [run(cases.on_the_grid(*design, *each)) for each in runs]
    factor, correlation, *_, warned = np.max(results, axis=0)
    return f"{factor:.1f} ({correlation:.2f})" + " (warns)" * int(warned)


def hard(pool):
    header = ["data", "worst IF", "slowest state's autocorrelation", "path acceptance", "sweeps"]
    print_table(header, list(pool.map(named, cases.HEADLINE | cases.HARD)))


def grid(pool):
    cells = pool.map(cell, itertools.product(cases.PHIS, cases.SIGMAS))
    rows = [[f"{phi:g}", *itertools.islice(cells, len(cases.SIGMAS))] for phi in cases.PHIS]
    print_table(["phi", *(f"sigma {sigma:g}" for sigma in cases.SIGMAS)], rows)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (hard, grid)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=tables, default="hard")
    with ProcessPoolExecutor() as workers:
        tables[parser.parse_args().table](workers)
