"""A block finds its posterior from the model's initial point, however far off that is."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_ums as ums
from tests.vector import chains

pytestmark = pytest.mark.slow
N = 40


def two_paths(start):
    return chains.walk("level", N, 0.05, start) + ums.LatentAR1("rough", 0, 0.3, 0.1, shape=N)


def mean_of_sum(model):
    draws = chains.draws_of(ums.UnifiedMixtureStep(model=model), model, ["level", "rough"], 100)
    assert np.ptp(draws, axis=0).all()
    return draws.reshape(-1, 2, N).sum(axis=1).mean(axis=0)


def test_counts_of_half_a_million():
    y = np.round(np.exp(13 + 0.1 * np.random.default_rng(0).normal(size=N)))
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(two_paths(20)), observed=y)
    np.testing.assert_allclose(mean_of_sum(model), np.log(y), atol=1e-3)


def test_a_rate_that_a_gaussian_draw_would_make_negative():
    y = np.arange(N) % 10 == 0
    with pm.Model() as model:
        pm.Poisson("y", 2 + two_paths(2), observed=y.astype(int))
    rate = 2 + mean_of_sum(model)
    assert rate.min() > 0 and rate.max() < 0.6
