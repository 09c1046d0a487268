"""The paper's simulated durations and its model, for the scripts beside this one."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_ums as ums

TRUTH = {"mu": 0.0, "phi": 0.97, "sigma": 0.3}
ERRORS = {"weibull": ums.WeibullDuration, "gamma": ums.GammaDuration}


def simulate(law, shape, n=1000, seed=1):
    """A path, and durations with the mean exp(path)."""
    h = ums.LatentAR1.dist(**TRUTH, shape=n)
    return pm.draw([h, ERRORS[law].dist(h, shape)], random_seed=np.random.default_rng(seed))


def model(law, y, known=False):
    """Under the paper's priors; if ``known``, with mu, phi and sigma at their true values."""
    with pm.Model() as result:
        if known:
            mu, phi, sigma = TRUTH.values()
        else:
            mu = pm.Normal("mu", 0, 5)
            phi = pm.Deterministic("phi", 2 * pm.Beta("phi_unit", 1, 1) - 1)
            sigma = pm.Deterministic("sigma", pt.sqrt(pm.InverseGamma("variance", 0.0005, 0.0005)))
        h = ums.LatentAR1("h", mu, phi, sigma, shape=len(y))
        ERRORS[law]("y", h, pm.Uniform("shape", 0, 10), observed=pm.Data("durations", y))
    return result
