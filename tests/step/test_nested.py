"""A trend with stochastic volatility, against importance sampling with the trend integrated out."""

import functools

import numpy as np
import pymc as pm
import pytest

import pymc_ums as ums
from tests import checks

Y = np.array([0.3, 2.5, 2.2, -1.0])
N, START = Y.size, pm.Normal.dist(0, 1)


@functools.cache
def expected():
    """Means of log(scale), both log variances and the trend, and of their squares."""
    rng, count = np.random.default_rng(0), 400_000
    scale = np.exp(rng.normal(-0.5, 0.4, (count, 1)))
    shocks = rng.standard_normal((2, count, N))
    shocks[0, :, 1:] *= scale
    shocks[1, :, 1:] *= 0.5
    inner, outer = shocks.cumsum(axis=2)
    own = np.exp(inner).cumsum(axis=1)[:, np.minimum.outer(range(N), range(N))]
    total = own + np.exp(outer)[:, None] * np.eye(N)
    inverse = np.linalg.inv(total)
    weights = np.exp(-0.5 * (inverse @ Y @ Y + np.linalg.slogdet(total)[1]))
    gain = own @ inverse
    table = checks.with_squares(np.column_stack([np.log(scale), inner, outer, gain @ Y]))
    table[:, -N:] += np.diagonal(own - gain @ own, axis1=1, axis2=2)
    return weights @ table / weights.sum()


def worst_z(points):
    rows = [
        [p["scale_log__"], *p["inner"], *p["outer"], *np.cumsum(p["z"] * np.exp(p["inner"] / 2))]
        for p in points
    ]
    return checks.worst_z(checks.with_squares(np.array(rows)), expected())


@pytest.mark.slow
def test_the_whole_step_is_exact_and_resumes_from_its_state():
    with pm.Model() as model:
        scale = pm.LogNormal("scale", -0.5, 0.4)
        inner = pm.GaussianRandomWalk("inner", sigma=scale, init_dist=START, shape=N)
        outer = pm.GaussianRandomWalk("outer", sigma=0.5, init_dist=START, shape=N)
        trend = (pm.Normal("z", shape=N) * pm.math.exp(inner / 2)).cumsum()
        pm.Normal("y", trend, pm.math.exp(outer / 2), observed=Y)
        step = ums.UnifiedMixtureStep(rng=0)
    point = checks.run(step, model.initial_point(), 1, tune=200)[-1]
    saved = step.sampling_state
    assert saved.general
    points = checks.run(step, point, 800, tune=0)
    assert worst_z(points) < checks.Z_LIMIT
    step.sampling_state = saved
    np.testing.assert_equal(checks.run(step, point, 3, tune=0), points[:3])
