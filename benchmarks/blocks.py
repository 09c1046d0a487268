"""How blocks and general laws scale, as ratios within one run: ``python -m benchmarks.blocks``."""

import logging

import arviz as az
import numpy as np
import pymc as pm

import pymc_ums as ums
from benchmarks import cases
from benchmarks.costs import sweep_seconds, tuned
from benchmarks.tables import number, print_table
from pymc_ums.reading import structure


def path(rng, n, phi, sigma):
    return pm.draw(ums.LatentAR1.dist(0, phi, sigma, shape=n), random_seed=rng)


def two_factors(n):
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(1 + path(rng, n, 0.99, 0.05) + path(rng, n, 0.7, 0.15)))
    with pm.Model() as model:
        slow = pm.Uniform("phi_slow", 0.9, 1), pm.HalfNormal("sd_slow", 1)
        fast = pm.Uniform("phi_fast", 0, 0.9), pm.HalfNormal("sd_fast", 1)
        h = ums.LatentAR1("slow", pm.Normal("mu", 0, 5), *slow, shape=n)
        pm.Poisson("y", pm.math.exp(h + ums.LatentAR1("fast", 0, *fast, shape=n)), observed=y)
    return model


def regression_factor(count, n=2000, draws=1000):
    """The worst IF of the parameters and the coefficients."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, count))
    y = rng.poisson(np.exp(1 + path(rng, n, 0.95, 0.2) + x @ rng.normal(0, 0.05, count)))
    with pm.Model() as model:
        law = pm.Normal("mu", 0, 5), pm.Uniform("phi", -1, 1), pm.HalfNormal("sigma", 1)
        eta = ums.LatentAR1("h", *law, shape=n) + x @ pm.Normal("beta", shape=count)
        pm.Poisson("y", pm.math.exp(eta), observed=y)
    return worst_factor(model, 400, draws)


def leverage_factor(rho, nu=None, spoilt=True, n=1000):
    """The worst IF of the parameters. A crash of 20 sd and zeros may have spoilt the data."""
    h = ums.LatentAR1.dist(0, 0.95, 0.25, shape=n)
    y = pm.draw(ums.AssetReturn.dist(h, rho=rho, nu=nu), random_seed=0)
    if spoilt:
        y[n // 2], y[10 :: n // 20] = -20 * y.std(), 0.0
    with pm.Model() as model:
        law = pm.Normal("mu", 0, 5), pm.Uniform("phi", -1, 1), pm.HalfNormal("sigma", 1)
        h, nu = ums.LatentAR1("h", *law, shape=n), nu and 2 + pm.Exponential("nu", 0.1)
        ums.AssetReturn("y", h, rho=pm.Uniform("rho", -1, 1), nu=nu, observed=y)
    return worst_factor(model, 500, 1000)


def worst_factor(model, tune, draws):
    (step, point), rows = tuned(model, tune), []
    for _ in range(draws):
        point, _ = step.step(point)
        rows.append(np.concatenate([np.ravel(x) for name, x in point.items() if name != "h"]))
    return draws / min(float(az.ess(x[None])) for x in np.transpose(rows))


def family_sweep(case, use_family):
    structure._USE_FAMILIES = use_family
    try:
        return sweep_seconds(*tuned(cases.FAMILIES[case](), 200), 500)
    finally:
        structure._USE_FAMILIES = True


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rows = []

    def add(measure, ours, against, unit=""):
        rows.append([measure, number(ours) + unit, number(against) + unit, f"{ours / against:.2f}"])

    for case in ("Weibull", "StudentT", "Poisson", "NegativeBinomial"):
        seconds = [1e6 * family_sweep(case, use_family) for use_family in (False, True)]
        add(f"a sweep read from the logp against its family: {case}", *seconds, " µs")
    add("worst IF, 150 regressors against 10", regression_factor(150), regression_factor(10))
    long, short = (
        1e9 * sweep_seconds(*tuned(two_factors(n), 24), 2_000_000 // n) / n for n in (200_000, 2000)
    )
    add("a sweep of two factors, per observation: n = 200,000 against 2,000", long, short, " ns")
    print_table(["measure", "ours", "against", "ratio"], rows)
    designs = [(rho, None) for rho in (-0.95, -0.5, 0.0, 0.5, 0.95)] + [(-0.5, 8.0)]
    header = [f"rho {rho:g}" + (f", nu {nu:g}" if nu else "") for rho, nu in designs]
    rows = [
        [label, *(f"{leverage_factor(*x, spoilt):.1f}" for x in designs)]
        for label, spoilt in (("as simulated", False), ("with a crash and 20 zeros", True))
    ]
    print_table(["worst IF", *header], rows)
