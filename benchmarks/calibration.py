"""Simulation-based calibration of the default sampler: ``python -m benchmarks.calibration``.

Parameters and data are drawn from the model, and each data set is fitted afresh, tuning
included. The rank of the truth among thinned draws is then uniform if the sampler is exact.
"""

import argparse

import numpy as np
import pymc as pm
from scipy import stats

import pymc_ums as ums
from benchmarks.tables import print_table

N, TUNE, KEPT, THIN, BINS = 200, 150, 49, 4, 10
LAWS = {
    "Weibull": lambda h, shape, y: ums.WeibullDuration("y", h, shape, observed=y),
    "Gamma": lambda h, shape, y: ums.GammaDuration("y", h, shape, observed=y),
    "volatility": lambda h, shape, y: pm.Normal("y", shape, pm.math.exp(h / 2), observed=y),
}


def ranks(law, replicates, rng):
    with pm.Model() as model:
        mu, phi = pm.Normal("mu", 0, 1), 2 * pm.Beta("phi", 20, 1.5) - 1
        sigma, shape = pm.HalfNormal("sigma", 0.4), pm.LogNormal("shape", 0, 0.4)
        h = ums.LatentAR1("h", mu, phi, sigma, shape=N)
        LAWS[law](h, shape, pm.Data("data", np.ones(N)))
        step = ums.UnifiedMixtureStep()
    *truths, data = pm.draw([*model.free_RVs, model["y"]], replicates, random_seed=rng)
    constrain = model.compile_fn(
        model.replace_rvs_by_values(model.free_RVs), inputs=model.value_vars
    )

    def summary(*values):
        return [*values[:4], values[4][0], values[4][N // 2], values[4].mean()]

    found, start = [], model.initial_point()
    for y, *truth in zip(data, *truths, strict=True):
        pm.set_data({"data": y}, model=model)
        step.set_rng(rng.spawn(1)[0])
        point, kept = start, []
        for i in range(-TUNE, KEPT * THIN):
            if i == 0:
                step.stop_tuning()
            point, _ = step.step(point)
            if i >= 0 and i % THIN == THIN - 1:
                kept.append(summary(*constrain(point)))
        found.append(np.sum(np.array(kept) < summary(*truth), axis=0))
    return np.transpose(found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=300)
    replicates, rng, rows = parser.parse_args().replicates, np.random.default_rng(0), []
    for law in LAWS:
        counts = [
            np.bincount(x * BINS // (KEPT + 1), minlength=BINS) for x in ranks(law, replicates, rng)
        ]
        rows.append([law, *(f"{stats.chisquare(x).pvalue:.2f}" for x in counts)])
    header = [
        "p-value",
        "mu",
        "phi",
        "sigma",
        "shape or mean",
        "first state",
        "middle state",
        "path's mean",
    ]
    print_table(header, rows)
