import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from scipy import stats

from pymc_ums import LatentAR1

RESTART = np.array([False, False, True, False, True])


def evaluate(x):
    return x.eval(mode="FAST_COMPILE")


def covariance(phi, sigma, restart):
    time, day = np.arange(len(restart)), np.cumsum(restart)
    stationary = sigma**2 / (1 - phi**2) * phi ** np.abs(time[:, None] - time)
    return stationary * (day[:, None] == day)


def dense_logp(h, mu, phi, sigma, restart):
    return stats.multivariate_normal(cov=covariance(phi, sigma, restart)).logpdf(h - mu)


@pytest.mark.parametrize("restart", [[0], [1], [0, 0], [0, 1], [1, 0, 0, 1, 1, 0]])
def test_logp_matches_the_dense_normal(restart):
    h, mu = np.random.default_rng(0).normal(size=(2, len(restart)))
    logp = pm.logp(LatentAR1.dist(mu, -0.7, 0.3, restart=restart), h)
    np.testing.assert_allclose(evaluate(logp), dense_logp(h, mu, -0.7, 0.3, restart), rtol=1e-12)


@pytest.mark.parametrize("as_data", [False, True])
@pytest.mark.parametrize("mu_shape", [(), (5,), (3,), (3, 1), (1, 5), (3, 5)])
def test_each_series_has_its_own_parameters(mu_shape, as_data):
    rng = np.random.default_rng(1)
    mu, h, restart = rng.normal(size=mu_shape), rng.normal(size=(3, 5)), rng.random((3, 5)) < 0.3
    phi, sigma = np.array([0.1, 0.9, -0.5]), np.array([[0.2], [1.0], [3.0]])
    wrap = pytensor.shared if as_data else np.asarray
    path = LatentAR1.dist(wrap(mu), wrap(phi), wrap(sigma), restart=wrap(restart), shape=(3, 5))

    full_mu = np.broadcast_to(mu[:, None] if mu_shape == (3,) else mu, (3, 5))
    expected = [dense_logp(*row) for row in zip(h, full_mu, phi, sigma[:, 0], restart, strict=True)]
    np.testing.assert_allclose(evaluate(pm.logp(path, h)), expected, rtol=1e-12)
    np.testing.assert_array_equal(evaluate(support_point(path)), full_mu)

    params = path.owner.op.dist_params(path.owner)
    assert [param.ndim for param in params] == [2, 1, 1, 2]
    assert params[0].type.broadcastable[-1] == (mu_shape in [(), (3,), (3, 1)])
    assert params[3].dtype == "bool"


@pytest.mark.parametrize(("phi", "sigma"), [(1.0, 1.0), (-1.5, 1.0), (0.5, 0.0), (0.5, -1.0)])
def test_logp_is_minus_infinity_outside_the_parameter_space(phi, sigma):
    phis, sigmas = pytensor.shared(np.full(2, 0.5)), pytensor.shared(np.ones(2))
    path = LatentAR1.dist(0, phis, sigmas, shape=(2, 3))
    phis.set_value([0.5, phi])
    sigmas.set_value([1.0, sigma])
    with np.errstate(all="ignore"):
        good, bad = evaluate(pm.logp(path, np.ones((2, 3))))
    assert np.isfinite(good)
    assert bad == -np.inf


@pytest.mark.filterwarnings("error:Numba will use object mode")
@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_draws_whiten_to_independent_normals(mode):
    mu, phi, count = np.arange(5.0), np.array([0.9, -0.6]), 20_000
    path = LatentAR1.dist(mu, phi, 0.5, restart=RESTART, shape=(count, 2, 5))
    draws = pm.draw(path, random_seed=2, mode=mode)
    for series in range(2):
        factor = np.linalg.cholesky(covariance(phi[series], 0.5, RESTART))
        white = np.linalg.solve(factor, (draws[:, series] - mu).T)
        np.testing.assert_allclose(white @ white.T / count, np.eye(5), atol=5 * np.sqrt(2 / count))
        assert stats.kstest(white.ravel(), "norm").pvalue > 1e-4


def test_a_million_states():
    n = 1_000_000
    path = LatentAR1.dist(1.0, 0.999, 0.1, shape=n)
    h = pm.draw(path, random_seed=3, mode="FAST_COMPILE")
    shocks = (h[1:] - 1) - 0.999 * (h[:-1] - 1)
    assert stats.kstest(shocks / 0.1, "norm").pvalue > 1e-4
    first = stats.norm.logpdf(h[0], 1, 0.1 / np.sqrt(1 - 0.999**2))
    expected = first + stats.norm.logpdf(shocks, 0, 0.1).sum()
    np.testing.assert_allclose(evaluate(pm.logp(path, h)), expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("mu", "phi", "kwargs", "shape"),
    [
        (np.zeros(4), 0.5, {}, (4,)),
        (np.zeros(4), [0.5, 0.1], {}, (2, 4)),
        (np.zeros(4), [[0.5], [0.1]], {}, (2, 4)),
        (np.zeros(4), 0.5, {"size": 3}, (3, 4)),
        (0, 0.5, {"restart": pd.Series(RESTART, dtype="boolean")}, (5,)),
        (np.zeros((2, 1)), 0.5, {"restart": RESTART}, (2, 5)),
        (np.zeros(2), [0.5, 0.1], {"restart": RESTART}, (2, 5)),
        (0, [0.5], {"shape": 1}, (1,)),
    ],
)
def test_shape_follows_from_the_parameters(mu, phi, kwargs, shape):
    path = LatentAR1.dist(mu, phi, 1, **kwargs)
    assert evaluate(path).shape == shape
    assert evaluate(change_dist_size(path, 7, expand=True)).shape == (7, *shape)


def test_a_random_mean_per_series_is_recognised_through_dims():
    with pm.Model(coords={"series": list("ab"), "time": range(4)}) as model:
        mu = pm.Normal("mu", [1.0, 2.0], dims="series")
        h = LatentAR1("h", mu, 0.5, 1, dims=("series", "time"))
    assert model.rvs_to_transforms[h] is None
    start = support_point(h).eval({mu: [1.0, 2.0]}, mode="FAST_COMPILE")
    np.testing.assert_array_equal(start, [[1.0] * 4, [2.0] * 4])


def test_restart_must_be_resized_with_the_path():
    with pm.Model():
        y = pm.Data("y", np.ones(5))
        h = LatentAR1("h", 0, 0.5, 1, restart=pm.Data("restart", RESTART), shape=y.shape)
        pm.set_data({"y": np.ones(3)})
        with pytest.raises(ValueError, match="restart and the path differ in length"):
            evaluate(h)
        pm.set_data({"restart": RESTART[:3]})
        assert evaluate(h).shape == (3,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"phi": 1}, r"phi is 1.0\. .*\(-1, 1\)"),
        ({"phi": [0.5, -1.2], "shape": (2, 5)}, "phi is -1.2 at position 1"),
        ({"sigma": 0}, "sigma is 0.0.*positive"),
        ({"mu": [0, 0, np.nan, 0, 0]}, "mu is nan at position 2"),
        ({"mu": np.zeros(4)}, r"mu has shape \(4,\).*\(5,\)"),
        ({"shape": (5, 5), "mu": np.zeros(5)}, r"mu\[:, None\].*mu\[None, :\]"),
        ({"phi": np.full(4, 0.5)}, r"phi has shape \(4,\).*\(5,\)"),
        ({"sigma": np.ones(5), "shape": (2, 5)}, r"sigma has shape.*sigma\[None, :\]"),
        ({"sigma": np.ones(5), "mu": np.ones((2, 5)), "shape": None}, r"sigma\[None, :\]"),
        ({"restart": RESTART[:4]}, "restart has length 4, but the path has length 5"),
        ({"restart": [0, 3]}, "restart is 3.0 at position 1.*not a list of positions"),
        ({"restart": True}, "restart is a scalar"),
        ({"shape": None}, "length is unknown.*shape="),
        ({"shape": 0}, "at least one time point"),
    ],
)
def test_bad_input_is_named(change, message):
    with pm.Model(), pytest.raises(ValueError, match=f"'h'.*{message}"):
        LatentAR1("h", **{"mu": 0, "phi": 0.5, "sigma": 1, "shape": 5} | change)
