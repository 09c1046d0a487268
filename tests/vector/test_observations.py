"""Observations that see several states, through the step, against importance sampling."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_ums as ums
from tests import checks
from tests.vector import chains

N, SAMPLES = 5, 200_000


def walks(rng, sigma, count):
    """(samples, count, N), with a standard normal start."""
    steps = rng.standard_normal((SAMPLES, count, N))
    steps[..., 1:] *= sigma[:, None, None]
    return steps.cumsum(axis=2)


def two_factors(sigma, rng, sigmas):
    y = np.array([0.3, 2.5, 0.8, 0.05, 1.2])
    h = ums.LatentAR1("slow", pm.Normal("mu"), 0.9, 0.3, shape=N)
    h += ums.LatentAR1("fast", 0, 0.1, sigma, shape=N)
    ums.WeibullDuration("y", h, 1.3, observed=y)

    mu = rng.standard_normal(SAMPLES)
    slow, fast = (checks.draw_path(rng, *x, N) for x in [(mu, 0.9, 0.3), (0 * mu, 0.1, sigmas)])
    log_ratio = 1.3 * (np.log(y) - slow - fast + special.gammaln(1 + 1 / 1.3))
    return {"mu": mu, "slow": slow, "fast": fast}, log_ratio - np.exp(log_ratio)


def ratings(sigma, rng, sigmas):
    week, home, won = rng.integers(N, size=12), np.arange(12) % 3, np.arange(12) % 3 < 2
    away = (home + rng.integers(1, 3, 12)) % 3
    start = pm.Normal.dist(0, 1, shape=3)
    skill = pm.GaussianRandomWalk("skill", sigma=sigma, init_dist=start, shape=(3, N))
    lead = skill[home, week] - skill[away, week] + pm.Normal("advantage")
    pm.Bernoulli("y", logit_p=lead, observed=won)

    skill, advantage = walks(rng, sigmas, 3), rng.standard_normal((SAMPLES, 1))
    lead = skill[:, home, week] - skill[:, away, week] + advantage
    return {"skill": skill, "advantage": advantage}, special.log_expit(np.where(won, lead, -lead))


def multinomial(sigma, rng, sigmas):
    y = np.array([[2, 1, 0], [1, 2, 0], [0, 2, 1], [0, 1, 2], [0, 0, 3]])
    eta = pt.stack([pt.zeros(N), chains.walk("a", N, sigma), chains.walk("b", N, sigma)], axis=1)
    pm.Multinomial("y", 3, pm.math.softmax(eta, axis=1), observed=y)

    paths = walks(rng, sigmas, 2)
    log_p = special.log_softmax(np.pad(paths, [(0, 0), (1, 0), (0, 0)]), axis=1)
    return {"a": paths[:, 0], "b": paths[:, 1]}, (log_p * y.T).sum(axis=1)


def moving_sum(sigma, rng, sigmas):
    y, delay = np.array([0, 2, 6]), [0.5, 0.3, 0.2]
    cases = pt.exp(chains.walk("h", N, sigma))
    pm.Poisson("y", sum(w * cases[2 - i : N - i] for i, w in enumerate(delay)), observed=y)

    h = walks(rng, sigmas, 1)[:, 0]
    mean = sum(w * np.exp(h[:, 2 - i : N - i]) for i, w in enumerate(delay))
    return {"h": h}, stats.poisson.logpmf(y, mean)


@pytest.mark.parametrize(
    "declare",
    [
        two_factors,
        *(pytest.param(x, marks=pytest.mark.slow) for x in (ratings, multinomial, moving_sum)),
    ],
)
def test_the_posterior(declare):
    rng = np.random.default_rng(0)
    uniforms = rng.random(SAMPLES)
    with pm.Model() as model:
        prior, log_likelihood = declare(pm.Uniform("sigma", 0.2, 1.2), rng, 0.2 + uniforms)
        step = ums.UnifiedMixtureStep()
    assert isinstance(step, ums.UnifiedMixtureStep) and len(step.vars) == len(model.free_RVs)
    columns = np.column_stack([uniforms, *(x.reshape(SAMPLES, -1) for x in prior.values())])
    expected = chains.weighted(columns, log_likelihood.sum(axis=1))
    draws = chains.in_unit_cube(chains.draws_of(step, model, ["sigma_interval__", *prior], 1500), 1)
    assert chains.worst_z(draws, *expected) < checks.Z_LIMIT
