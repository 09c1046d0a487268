"""Simulation-based calibration of the default sampler: ``python -m benchmarks.calibration``.

Parameters and data are drawn from the model, and each data set is fitted afresh, tuning
included. The rank of the truth among thinned draws is then uniform if the sampler is exact.
"""

import argparse
from functools import partial

import numpy as np
import pymc as pm
from scipy import stats

import pymc_ums as ums
from benchmarks.tables import table

TUNE, KEPT, THIN, BINS = 150, 49, 4, 10


def volatility(name, h, mean, observed):
    pm.Normal(name, mean, pm.math.exp(h / 2), observed=observed)


def path_parameters():
    return pm.Normal("mu", 0, 1), 2 * pm.Beta("phi", 20, 1.5) - 1, pm.HalfNormal("sigma", 0.4)


def one_factor(law, n=200):
    parameters, shape = path_parameters(), pm.LogNormal("shape or mean", 0, 0.4)
    law("y", ums.LatentAR1("h", *parameters, shape=n), shape, observed=pm.Data("data", np.ones(n)))


def two_factors(n=100):
    slow = ums.LatentAR1("slow", *path_parameters(), shape=n)
    phi, sigma = pm.Uniform("fast phi", -0.5, 0.6), pm.HalfNormal("fast sigma", 0.4)
    h = slow + ums.LatentAR1("fast", 0, phi, sigma, shape=n)
    ums.WeibullDuration("y", h, pm.LogNormal("shape", 0, 0.3), observed=pm.Data("data", np.ones(n)))


def leverage(n=100):
    h, rho = ums.LatentAR1("h", *path_parameters(), shape=n), 2 * pm.Beta("rho", 3, 5) - 1
    ums.AssetReturn("y", h, rho=rho, observed=pm.Data("data", np.ones(n)))


MODELS = {
    "Weibull": partial(one_factor, ums.WeibullDuration),
    "Gamma": partial(one_factor, ums.GammaDuration),
    "volatility": partial(one_factor, volatility),
    "two-factor": two_factors,
    "leverage": leverage,
}


def summary(model, values):
    """By name: each parameter, and three functions of each path."""
    found = {}
    for rv, x in zip(model.free_RVs, values, strict=True):
        if rv.ndim:
            parts = {"first": x[0], "middle": x[x.size // 2], "mean": x.mean()}
            found |= {f"{rv.name}, {part}": value for part, value in parts.items()}
        else:
            found[rv.name] = x
    return found


def ranks(declare, replicates, rng):
    with pm.Model() as model:
        declare()
        step = ums.UnifiedMixtureStep()
    *truths, data = pm.draw([*model.free_RVs, model["y"]], replicates, random_seed=rng)
    constrain = model.compile_fn(
        model.replace_rvs_by_values(model.free_RVs), inputs=model.value_vars
    )
    found, start = [], model.initial_point()
    for y, *values in zip(data, *truths, strict=True):
        pm.set_data({"data": y}, model=model)
        step.set_rng(rng.spawn(1)[0])
        point, kept, truth = start, [], summary(model, values)
        for i in range(-TUNE, KEPT * THIN):
            if i == 0:
                step.stop_tuning()
            point, _ = step.step(point)
            if i >= 0 and i % THIN == THIN - 1:
                kept.append([*summary(model, constrain(point)).values()])
        found.append(np.sum(np.array(kept) < [*truth.values()], axis=0))
    return dict(zip(truth, np.transpose(found), strict=True))


def p_value(ranks):
    """Of a chi-squared test that they are uniform."""
    return stats.chisquare(np.bincount(ranks * BINS // (KEPT + 1), minlength=BINS)).pvalue


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    options, rng = parser.parse_args(), np.random.default_rng(0)
    for name in options.models:
        found = ranks(MODELS[name], options.replicates, rng)
        print(table(["p-value", *found], [[name, *(f"{p_value(x):.3f}" for x in found.values())]]))
