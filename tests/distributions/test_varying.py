"""A path whose phi and sigma change over time, against dense algebra."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.shape_utils import change_dist_size
from scipy import stats

from pymc_ums import LatentAR1
from pymc_ums.distributions.latent_ops import LatentAR1RV, VaryingLatentAR1RV
from tests.distributions.test_merged import UNCOMPILED

RESTART = np.array([False, False, True, False, False])


def covariance(phi, sigma, restart):
    phi, sigma, fresh = np.broadcast_arrays(phi, sigma, restart | (np.arange(5) == 0))
    factor = np.linalg.inv(np.eye(5) - np.diag(np.where(fresh, 0, phi)[1:], -1))
    factor *= sigma / np.where(fresh, np.sqrt(1 - phi**2), 1)
    return factor @ factor.T


@pytest.mark.parametrize("wrap", [np.asarray, pytensor.shared])
@pytest.mark.parametrize(
    ("phi_shape", "sigma_shape"),
    [((3, 5), ()), ((1, 5), (3,)), ((3, 1), (1, 5)), ((3,), (3, 5)), ((3, 5), (3, 5))],
)
def test_logp_matches_the_dense_normal(phi_shape, sigma_shape, wrap):
    rng = np.random.default_rng(0)
    phi, sigma = rng.uniform(-1, 1, phi_shape), rng.uniform(0.2, 2, sigma_shape)
    h, mu = rng.normal(size=(2, 3, 5))
    path = LatentAR1.dist(mu, wrap(phi), wrap(sigma), restart=RESTART, shape=(3, 5))
    rows = (np.broadcast_to(x[:, None] if x.ndim == 1 else x, (3, 5)) for x in (phi, sigma))
    expected = [
        stats.multivariate_normal(cov=covariance(p, s, RESTART)).logpdf(x)
        for x, p, s in zip(h - mu, *rows, strict=True)
    ]
    np.testing.assert_allclose(pm.logp(path, h).eval(mode=UNCOMPILED), expected, rtol=1e-11)


def test_uneven_gaps_give_an_ornstein_uhlenbeck_process():
    times, h, rate = np.array([0, 1, 1.1, 5, 7]), np.array([0.3, 1, 0.9, -1, 0]), pt.dscalar()
    phi = pt.exp(-rate * np.diff(times, prepend=-1))
    logp = pm.logp(LatentAR1.dist(0, phi, 2 * pt.sqrt(1 - phi**2), shape=5), h)
    f = pytensor.function([rate], [logp, pt.grad(logp, rate)], mode=UNCOMPILED)

    def dense(rate):
        return stats.multivariate_normal(
            cov=4 * np.exp(-rate * abs(times - times[:, None]))
        ).logpdf(h)

    np.testing.assert_allclose(f(0.3), [dense(0.3), (dense(0.300001) - dense(0.299999)) / 2e-6])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("phi", "sigma"), [(1.0, 1.0), (0.5, 0.0), (0.5, -1.0)])
def test_one_bad_time_rules_out_its_series(phi, sigma):
    phis, sigmas = (pytensor.shared(np.full((2, 3), 0.5)) for _ in range(2))
    path = LatentAR1.dist(0, phis, sigmas, shape=(2, 3))
    phis.get_value(borrow=True)[1, 2], sigmas.get_value(borrow=True)[1, 2] = phi, sigma
    good, bad = pm.logp(path, np.ones((2, 3))).eval(mode=UNCOMPILED)
    assert np.isfinite(good)
    assert bad == -np.inf
    np.testing.assert_array_equal(np.isnan(pm.draw(path, mode=UNCOMPILED)).all(axis=1), [0, 1])


@pytest.mark.filterwarnings("error:Numba will use object mode")
@pytest.mark.parametrize("mode", [UNCOMPILED, pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_draws_whiten_to_independent_normals(mode):
    phi, sigma, count = np.array([0.9, -0.6, 0.3, 0.99, 0]), np.array([0.5, 2.0]), 20_000
    path = LatentAR1.dist(1.0, phi[None], sigma, restart=RESTART, shape=(2, 5))
    draws = pm.draw(change_dist_size(path, count, expand=True), random_seed=2, mode=mode)
    for series in range(2):
        factor = np.linalg.cholesky(covariance(phi, sigma[series], RESTART))
        white = np.linalg.solve(factor, (draws[:, series] - 1).T)
        np.testing.assert_allclose(white @ white.T / count, np.eye(5), atol=5 * np.sqrt(2 / count))


@pytest.mark.parametrize(
    ("mu", "phi", "options", "shape", "op"),
    [
        ((), (5,), {}, (5,), VaryingLatentAR1RV),
        ((), (2, 5), {}, (2, 5), VaryingLatentAR1RV),
        ((5,), (5,), {}, (5,), VaryingLatentAR1RV),
        ((2, 5), (2, 5), {}, (2, 5), VaryingLatentAR1RV),
        ((), (1, 5), {"size": 2}, (2, 5), VaryingLatentAR1RV),
        ((), (1, 5), {"shape": (5, 5)}, (5, 5), VaryingLatentAR1RV),
        ((), (5,), {"shape": (5, 5)}, (5, 5), LatentAR1RV),
        ((5, 5), (5,), {}, (5, 5), LatentAR1RV),
        ((5,), (2, 3), {}, (2, 3, 5), LatentAR1RV),
        ((), (2, 5), {"shape": (2, 5, 5)}, (2, 5, 5), LatentAR1RV),
        ((), (1,), {"shape": 5}, (5,), LatentAR1RV),
    ],
)
def test_which_shapes_run_over_time(mu, phi, options, shape, op):
    path = LatentAR1.dist(np.zeros(mu), np.full(phi, 0.5), 1, **options)
    assert type(path.owner.op) is op
    assert pm.draw(path, mode=UNCOMPILED).shape == shape


def test_a_scale_from_another_path_and_new_data():
    with pm.Model(coords={"time": range(4)}) as model:
        walk = pm.GaussianRandomWalk("g", init_dist=pm.Normal.dist(), dims="time")
        h = LatentAR1("h", 0, pm.Data("phi", np.full(4, 0.5)), pt.exp(walk), dims="time")
        model.set_dim("time", 3, range(3))
        with pytest.raises(ValueError, match="broadcast"):
            pm.draw(h, mode="FAST_COMPILE")
        pm.set_data({"phi": np.zeros(3)})
    logp = model.compile_logp([h], mode="FAST_COMPILE")({"g": np.arange(3.0), "h": np.ones(3)})
    assert logp == pytest.approx(stats.norm.logpdf(1, 0, np.exp(np.arange(3))).sum())
