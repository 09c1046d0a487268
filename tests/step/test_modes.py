"""Chains start far enough apart for R-hat to see a second mode, and only if there is one."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_ums as ums

QUIET = {"progressbar": False, "compute_convergence_checks": False}


@pytest.fixture(scope="module")
def loadings():
    """Only its prior tells the two signs of a loading apart. Another step goes first."""
    h = pm.draw(ums.LatentAR1.dist(0, 0.9, 0.3, shape=200), random_seed=0)
    y = np.random.default_rng(0).poisson(np.exp(2 + h))
    with pm.Model() as model:
        loading = pm.Normal("loading", pm.Data("prior_mean", 0.3), 0.7)
        level, h = pm.Normal("level", 2, 0.1), ums.LatentAR1("h", 0, 0.9, 0.3, shape=200)
        pm.Poisson("y", pm.math.exp(level + loading * h), observed=y)
        steps = [pm.Slice([level]), ums.UnifiedMixtureStep([h, loading])]

    def sample(prior_mean, cores):
        pm.set_data({"prior_mean": prior_mean}, model=model)
        seed = np.random.default_rng(0).spawn(2)[1]
        options = {"step": steps, "model": model, "cores": cores, "random_seed": seed}
        return np.asarray(
            pm.sample(60, tune=100, chains=2, **options, **QUIET).posterior["loading"]
        )

    return sample


@pytest.mark.parametrize("cores", [1, 2])
def test_the_second_chain_finds_a_mode_of_a_third_the_mass(loadings, cores):
    draws = loadings(0.3, cores)
    assert np.sign(draws.mean(axis=1)).tolist() == [1, -1]
    assert az.rhat(draws) > 1.2


def test_it_does_not_stay_in_a_negligible_one(loadings):
    assert loadings(3.0, 1).min() > 0
