"""Posteriors of Gaussian models, through the step, against dense algebra."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg

import pymc_ums as ums
from tests.checks import Z_LIMIT
from tests.vector import chains


def walk_covariance(n, sigma):
    return 1 + sigma**2 * np.minimum.outer(np.arange(n), np.arange(n))


def test_a_level_an_ar2_and_effects_before_and_after_new_data():
    """The new data have other groups, another length and gaps."""
    rng, rho = np.random.default_rng(0), [0.9, -0.5]

    def data(n):
        return {"x": rng.normal(size=n), "group": rng.integers(3, size=n), "y": rng.normal(0, 2, n)}

    first, second = data(12), data(15)
    second["y"][[0, 5]] = np.nan
    with pm.Model() as model:
        x, group, y = (pm.Data(name, value) for name, value in first.items())
        sigma, noise = pm.Uniform("sigma", 0.1, 1.1), pm.Uniform("noise", 0.5, 1.5)
        level = chains.walk("level", y.shape[0], sigma)
        cycle = pm.AR("cycle", rho, sigma=0.6, init_dist=pm.Normal.dist(0, 1), shape=y.shape[0])
        rest = pm.Normal("beta", 0, 2) * x + pm.ZeroSumNormal("own", 0.7, shape=3)[group]
        pm.Normal("seen", level + cycle + rest, noise, observed=y)
        step = ums.UnifiedMixtureStep()
    zero_sum = model.rvs_to_transforms[model["own"]].backward(pt.eye(2)).eval(mode="FAST_COMPILE")

    for given in (first, second):
        pm.set_data(given, model=model)
        x, group, y = given.values()
        n, seen, (nodes, log_weights) = y.size, ~np.isnan(y), chains.uniform_rule(8, 8)
        shocks = np.eye(n) - rho[0] * np.eye(n, k=-1) - rho[1] * np.eye(n, k=-2)
        shocks[2:] /= 0.6
        shocks[1, 0] = 0
        others = np.linalg.inv(shocks.T @ shocks), 4, 0.49 * np.eye(2)
        priors = [linalg.block_diag(walk_covariance(n, 0.1 + u), *others) for u in nodes[:, 0]]
        design = np.column_stack([np.eye(n), np.eye(n), x, zero_sum.T[group]])[seen]
        noise = (0.5 + nodes[:, 1, None, None]) ** 2 * np.eye(len(design))
        evidence, *moments = chains.gaussian_posterior(np.array(priors), design, noise, y[seen])
        names = "sigma_interval__", "noise_interval__", "level", "cycle", "beta", "own_zerosum__"
        draws = chains.in_unit_cube(chains.draws_of(step, model, names, 600), 2)
        assert (
            chains.worst_z(draws, chains.mixed(nodes, log_weights + evidence, *moments)) < Z_LIMIT
        )


@pytest.mark.slow
def test_a_multivariate_walk_with_an_unknown_correlation():
    n, (nodes, log_weights) = 8, chains.uniform_rule(24)
    y = np.random.default_rng(0).normal(size=(n, 2)).cumsum(axis=0) @ [[1, 0.8], [0, 0.6]]
    with pm.Model() as model:
        cov = np.eye(2) + pm.Uniform("r", -0.9, 0.9) * (1 - np.eye(2))
        start = pm.MvNormal.dist(np.zeros(2), np.eye(2))
        h = pm.MvGaussianRandomWalk("h", np.zeros(2), cov=cov, init_dist=start, shape=(n, 2))
        pm.Normal("y", h, 0.5, observed=y)
        step = ums.UnifiedMixtureStep()
    steps = np.eye(2) + (1.8 * nodes[:, :, None] - 0.9) * (1 - np.eye(2))
    priors = np.kron(walk_covariance(n, 1) - 1, steps) + np.kron(np.ones((n, n)), np.eye(2))
    eye = np.eye(y.size)
    evidence, *moments = chains.gaussian_posterior(priors, eye, eye / 4, y.ravel())
    draws = chains.in_unit_cube(chains.draws_of(step, model, ["r_interval__", "h"], 2000), 1)
    assert chains.worst_z(draws, chains.mixed(nodes, log_weights + evidence, *moments)) < Z_LIMIT
    assert step.step(model.initial_point())[1][0]["path_acceptance"] == 1


@pytest.mark.slow
def test_a_trend_whose_steps_and_noise_have_paths_in_their_scales():
    """Given those two paths, which are drawn from their prior, the trend is Gaussian."""
    n, rng = 10, np.random.default_rng(0)
    y = np.array([0.2, 0.5, 0.1, 0.4, 2.5, 3.9, 2.0, 5.5, 4.1, 6.8])
    with pm.Model() as model:
        inner, outer = (chains.walk(name, n, 0.4) for name in ("inner", "outer"))
        steps = pm.Normal("z", shape=n) * pt.exp(inner / 2)
        pm.Normal("y", pm.Normal("start", 0, 2) + steps.cumsum(), pt.exp(outer / 2), observed=y)
        step = ums.UnifiedMixtureStep()
    scales = (rng.normal(size=(2, 30_000, n)) * np.append(1, [0.4] * (n - 1))).cumsum(axis=2)
    inner, outer = np.exp(scales)[..., None] * np.eye(n)
    priors = np.pad(inner, [(0, 0), (1, 0), (1, 0)]) + np.diag(4 * np.eye(n + 1)[0])
    evidence, means, squares = chains.gaussian_posterior(priors, np.tri(n, n + 1, 1), outer, y)
    sds = np.sqrt(np.diagonal(priors, axis1=1, axis2=2)) / np.append(2, np.ones(n))
    # One draw of each coordinate's law given the scales is enough for its own moments.
    own = (means + np.sqrt(squares - means**2) * rng.normal(size=means.shape)) / sds
    draws = chains.draws_of(step, model, ["inner", "outer", "start", "z"], 3000)
    expected = chains.weighted(np.hstack([*scales, own]), evidence)
    assert chains.worst_z(draws, *expected, slowest=40) < Z_LIMIT
