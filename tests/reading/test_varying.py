"""Paths whose phi and sigma change over time, against dense Gaussian algebra."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats

import pymc_ums as ums
from pymc_ums.reading.lowering.scalar import ScalarTarget
from tests import checks
from tests.analysis.reference import conditional
from tests.reading.agreement import UNCOMPILED, assert_agrees

GAP = np.array([1.0, 0.2, 3.0, 1.0, 6.0, 0.1])
RESTART = np.array([0, 0, 0, 1, 0, 0], bool)
Y, N, NOISE = np.array([0.3, 1.4, -1.5, 0.8, 2.5, 2.0]), 6, 0.6
START = pm.Normal.dist


def covariance(phi, sigma, first_sd, restart=False):
    """Of x_t = phi_t x_{t-1} + sigma_t eps_t."""
    fresh = restart | (np.arange(N) == 0)
    lag = np.diag(np.where(fresh, 0, phi)[1:], -1)
    root = np.linalg.inv(np.eye(N) - lag) * np.where(fresh, first_sd, sigma)
    return root @ root.T


def irregular(rate):
    phi = pt.exp(-rate * GAP)
    return ums.LatentAR1("h", 0, phi, pt.sqrt(1 - phi**2), shape=N)


def with_a_break(scale):
    return ums.LatentAR1("h", 0, 0.7, scale * GAP, restart=RESTART)


def walk(scale):
    return pm.GaussianRandomWalk("h", 0, scale * np.sqrt(GAP[1:]), init_dist=START(0, 2), shape=N)


LAWS = {
    irregular: lambda rate: np.exp(-rate * np.abs(np.subtract.outer(GAP.cumsum(), GAP.cumsum()))),
    with_a_break: lambda s: covariance(0.7, s * GAP, s * GAP / np.sqrt(0.51), RESTART),
    walk: lambda s: covariance(1.0, s * np.sqrt(GAP), 2.0),
}


def noisy(declare):
    with pm.Model() as model:
        pm.Normal("y", declare(pm.Uniform("theta", 0.05, 2)), NOISE, observed=Y)
    return model


@pytest.mark.parametrize("declare", LAWS)
def test_the_posterior_is_that_of_dense_algebra(declare):
    with noisy(declare) as model:
        step = ums.UnifiedMixtureStep(rng=0, **UNCOMPILED)
    assert isinstance(step._direct.target, ScalarTarget)
    points = checks.run(step, model.initial_point(), 600, tune=100)
    draws = [[0.05 + 1.95 * special.expit(p["theta_interval__"]), *p["h"]] for p in points]
    rows, weights = [], []
    for theta in 0.05 + 1.95 * (np.arange(200) + 0.5) / 200:
        prior = LAWS[declare](theta)
        total = prior + NOISE**2 * np.eye(N)
        gain = prior @ np.linalg.inv(total)
        mean, variance = gain @ Y, np.diag(prior - gain @ prior)
        rows.append([theta, *mean, theta**2, *(mean**2 + variance)])
        weights.append(stats.multivariate_normal.pdf(Y, cov=total))
    expected = np.average(rows, axis=0, weights=weights)
    assert checks.worst_z(checks.with_squares(draws), expected) < checks.Z_LIMIT


@pytest.mark.parametrize("declare", LAWS)
def test_the_filter_is_that_of_dense_algebra(declare):
    trace = xr.Dataset({"theta": (("chain", "draw"), [[0.4]])}, {"chain": [0], "draw": [0]})
    total = LAWS[declare](0.4) + NOISE**2 * np.eye(N)
    ahead = [conditional(0 * Y, total, Y, t, range(t)) for t in range(N)]
    without = [conditional(0 * Y, total, Y, t, np.delete(range(N), t)) for t in range(N)]
    with pytensor.config.change_flags(mode="FAST_COMPILE"), noisy(declare):
        results = [
            ums.predictive_log_likelihood(trace),
            ums.pit_residuals(trace)["y"],
            ums.loo_log_likelihood(trace).log_likelihood["y"],
        ]
    expected = [
        [getattr(law, method)(y) for law, y in zip(laws, Y, strict=True)]
        for laws, method in ((ahead, "logpdf"), (ahead, "cdf"), (without, "logpdf"))
    ]
    np.testing.assert_allclose([x.values.ravel() for x in results], expected, atol=1e-5)


def one_row(own):
    return ums.LatentAR1("h", 0, pt.exp(-GAP)[None, :], own, shape=(2, N))


def every_row(own):
    return ums.LatentAR1("h", 0, pt.exp(-own[:, None] * GAP), 0.5, shape=(2, N))


def walks(own):
    sigma, drift = own * GAP[1:, None], 0.1 * GAP[1:, None]
    return pm.GaussianRandomWalk("h", drift, sigma, init_dist=START(0, 2), shape=(2, N))


@pytest.mark.parametrize("declare", [one_row, every_row, walks])
def test_each_series_of_a_panel_keeps_its_own_parameter(declare):
    with pm.Model() as model:
        h = declare(pm.HalfNormal("own", shape=2))
        pm.Poisson("y", pt.exp(h), observed=np.arange(2 * N).reshape(2, N) % 3)
        step = ums.UnifiedMixtureStep(**UNCOMPILED)
    assert step._direct.target.layout.series.shape == (2, 1)
    assert_agrees(step, model)


def test_a_phi_that_is_invalid_at_one_time_is_impossible():
    with pm.Model() as model:
        h = ums.LatentAR1("h", 0, pm.Normal("phi") * np.eye(N)[3], 1.0, shape=N)
        pm.Normal("y", h, NOISE, observed=Y)
        step = ums.UnifiedMixtureStep(**UNCOMPILED)
    assert_agrees(step, model, count=10)


def test_new_gaps_are_read():
    with pm.Model() as model:
        gap, y = pm.Data("gap", GAP), pm.Data("data", Y)
        h = ums.LatentAR1("h", 0, pt.exp(-pm.HalfNormal("rate") * gap), 0.5, shape=gap.shape)
        pm.Normal("y", h, NOISE, observed=y)
        step = ums.UnifiedMixtureStep(**UNCOMPILED)
        pm.set_data({"gap": GAP[:1:-1], "data": Y[:4]})
    step.step(model.initial_point())
    assert_agrees(step, model)
