"""`AssetReturn` against SciPy, quadrature and the model's definition."""

import itertools

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.logprob.basic import logccdf
from scipy import special, stats

from pymc_ums import AssetReturn, LatentAR1
from pymc_ums.distributions import student
from tests import checks
from tests.distributions.test_merged import UNCOMPILED

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
RNG = np.random.default_rng(0)
H, Y, MU = RNG.normal(size=(3, 2, 5))
PHI, SIGMA = RNG.uniform(0.3, 0.9, (2, 2, 5))
RESTART = np.array([[0, 0, 0, 1, 0], [0, 0, 0, 0, 0]], bool)
LINKED = np.array([[1, 1, 0, 1, 0], [1, 1, 1, 1, 0]], bool)
RHO = np.array([-0.7, 0.4])


def shocks(h, mu=MU, phi=PHI, sigma=SIGMA):
    x = h - mu
    return np.roll((x - phi * np.roll(x, 1, -1)) / sigma, -1, -1)


def scipys(log_variance, mean, rho, nu, shock):
    sd = np.exp(log_variance / 2)
    if nu is None:
        return stats.norm(mean + sd * rho * shock, sd * np.sqrt(1 - rho**2))
    scale = sd * np.sqrt((1 - rho**2) * (nu - 2) / nu)
    return stats.nct(nu, rho * shock / np.sqrt(1 - rho**2), mean, scale)


def logp_of(model, name, **point):
    return model.compile_logp([model[name]], sum=False, mode="FAST_COMPILE")(point)[0]


@pytest.mark.parametrize("nu", [None, 4.5])
@pytest.mark.parametrize("rho", [np.zeros(2), RHO])
def test_a_panel_with_restarts_and_varying_steps(rho, nu):
    with pm.Model() as model:
        h = LatentAR1("h", MU, PHI, SIGMA, restart=RESTART, shape=(2, 5))
        y = AssetReturn("y", 1 + h - np.arange(5), mean=[0.1, 0.2], rho=rho, nu=nu, observed=Y)
    law = scipys(1 + H - np.arange(5), np.c_[[0.1, 0.2]], rho[:, None] * LINKED, nu, shocks(H))
    np.testing.assert_allclose(logp_of(model, "y", h=H), law.logpdf(Y), atol=2e-9)
    if nu is None or not rho.any():
        tails = [term(y, Y, warn_rvs=False) for term in (pm.logcdf, logccdf)]
        found = pytensor.function([h], tails, mode="FAST_COMPILE")(H)
        np.testing.assert_allclose(np.exp(found), [law.cdf(Y), law.sf(Y)], atol=1e-10)


def test_the_non_central_t_far_into_its_tails():
    """The reference integrates the normal density over the log of the scale."""
    ts, deltas = [-300, -4, -0.5, 0, 0.3, 2, 25], [-60, -6, -1, 0, 0.1, 3.5, 15]
    t, delta, nu = np.transpose(list(itertools.product(ts, deltas, [2.0001, 3, 8, 50, 3000])))
    a, b = nu + t**2, t * delta
    mode = (b + np.sqrt(b**2 + 4 * a * (nu + 1))) / (2 * a)
    step = 0.1 / np.sqrt(nu + 1 + a * mode**2)
    s = mode * np.exp(step * np.arange(-300, 300)[:, None])
    terms = stats.norm.logpdf(t * s - delta) + stats.chi.logpdf(s, nu, scale=nu**-0.5)
    expected = special.logsumexp(terms + 2 * np.log(s), axis=0) + np.log(step)
    found = student.log_density(*map(pt.as_tensor, (t / np.sqrt(nu), nu, delta)))
    np.testing.assert_allclose(found.eval(mode=UNCOMPILED), expected, rtol=1e-12, atol=1.5e-9)

    limit = student.log_density(*map(pt.as_tensor, np.array([1.5e-7, 1e14, -2.0])))
    assert limit.eval(mode=UNCOMPILED) == pytest.approx(stats.norm.logpdf(3.5), abs=1e-9)


def leverage_model(y, nu=True):
    with pm.Model(coords={"day": range(len(y))}) as model:
        mu, phi, sigma, rho = (pm.Flat(x) for x in ("mu", "phi", "sigma", "rho"))
        h = LatentAR1("h", mu, phi, sigma, dims="day")
        AssetReturn("y", h, rho=rho, nu=pm.Flat("nu") if nu else None, observed=y, dims="day")
    return model


POINT = {"mu": 0.2, "phi": 0.8, "sigma": 0.7, "rho": -0.6, "h": H[0], "nu": 5.0}


def reference(y, mu, phi, sigma, rho, h, nu):
    linked = np.arange(len(y)) < len(y) - 1
    return scipys(h, 0, rho * linked, nu, shocks(h, mu, phi, sigma)).logpdf(y)


def test_gradients_with_a_zero_return():
    y = np.append(0.0, Y[0, 1:])
    model = cloudpickle.loads(cloudpickle.dumps(leverage_model(y)))
    found = model.compile_fn(
        pt.grad(model.observedlogp, model.value_vars), inputs=model.value_vars, mode=UNCOMPILED
    )(POINT)
    for x, slope in zip(model.value_vars, found, strict=True):
        step = 1e-5 * (Y[1] if x.name == "h" else 1)
        up, down = (reference(y, **POINT | {x.name: POINT[x.name] + s}) for s in (step, -step))
        assert np.sum(slope * step) == pytest.approx((up - down).sum() / 2, rel=1e-5), x.name


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_missing_values_and_parameters_out_of_range():
    model, expected = (
        leverage_model(np.where([0, 1, 0, 0, 0], np.nan, Y[0])),
        reference(Y[0], **POINT),
    )
    f = model.compile_logp(
        [model["y_observed"], model["y_unobserved"]], sum=False, mode="FAST_COMPILE"
    )
    point = POINT | {"y_unobserved": Y[0, [1]]}
    np.testing.assert_allclose(np.concatenate(f(point)), expected[[0, 2, 3, 4, 1]], atol=2e-9)
    for change in ({"nu": 2.0}, {"nu": 1.0}, {"rho": 1.0}, {"rho": -1.2}):
        assert f(point | change)[0].sum() == -np.inf


def test_new_data_of_another_length():
    with pm.Model() as model:
        data = pm.Data("data", np.ones(3))
        h = LatentAR1("h", 0.2, 0.8, 0.7, shape=data.shape)
        AssetReturn("y", h, rho=-0.6, observed=data)
        pm.set_data({"data": np.where([0, 1, 0, 0, 0], np.nan, Y[0])})
    expected = reference(Y[0], **POINT | {"nu": None}) * [1, 0, 1, 1, 1]
    np.testing.assert_allclose(logp_of(model, "y", h=H[0]), expected)
    assert np.isfinite(model.compile_dlogp(mode="FAST_COMPILE")({"h": H[0]})).all()


@pytest.mark.parametrize(
    "pick",
    [
        lambda x: x[0, :-1],
        lambda x: x.T,
        lambda x: x[[0, 1, 1], [3, 4, 0]],
        lambda x: x.reshape((10,)),
    ],
)
def test_elements_of_a_path_keep_their_shocks(pick):
    with pm.Model() as model:
        h = pm.Deterministic("v", LatentAR1("h", MU, PHI, SIGMA, restart=RESTART, shape=(2, 5)) + 1)
        AssetReturn("y", pick(h) - 1, rho=0.5, observed=pick(Y))
    law = scipys(H, 0, 0.5 * LINKED, None, shocks(H))
    np.testing.assert_allclose(logp_of(model, "y", h=H), pick(law.logpdf(Y)))


@pytest.mark.filterwarnings("error:Numba will use object mode")
@pytest.mark.parametrize("mode", [UNCOMPILED, pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_draws_follow_the_definition(mode):
    count = 20_000
    path = LatentAR1.dist(1.0, 0.8, 0.5, restart=RESTART[0], shape=(count, 5))
    kinds = list(itertools.product([0, -0.7], [None, 7.0]))
    laws = [AssetReturn.dist(path, mean=0.3, rho=rho, nu=nu) for rho, nu in kinds]
    h, *ys = pm.draw([path, *laws], random_seed=0, mode=mode)
    after = shocks(h, 1.0, 0.8, 0.5)
    for (rho, nu), y in zip(kinds, ys, strict=True):
        error = (y - 0.3) * np.exp(-h / 2)
        law = stats.t(7, scale=np.sqrt(5 / 7)) if nu else stats.norm
        assert stats.kstest(error.ravel(), law.cdf).pvalue > 1e-4
        mean_scale = np.sqrt(2.5) * special.gamma(3) / special.gamma(3.5) if nu else 1
        expected = rho * mean_scale * LINKED[0]
        products = error * after / after.std(axis=0)
        assert np.all(abs(products.mean(axis=0) - expected) < 4 * stats.sem(products))
        assert abs(np.mean(error[:, 1] * after[:, 0])) < 4 / np.sqrt(count)


def test_posterior_predictions_use_the_fitted_shocks():
    with pytensor.config.change_flags(mode="FAST_COMPILE"), pm.Model():
        h = LatentAR1("h", 0.0, pm.Uniform("phi"), pm.HalfNormal("sigma"), shape=5)
        AssetReturn("y", h, rho=-0.9, observed=Y[0])
        points = [{"phi": 0.8, "sigma": 0.7, "h": H[0]}] * 400
        y = pm.sample_posterior_predictive(
            points, return_inferencedata=False, random_seed=0, progressbar=False
        )["y"]
    law = scipys(H[0], 0, -0.9 * LINKED[1], None, shocks(H[0], 0, 0.8, 0.7))
    assert stats.kstest(law.cdf(y).ravel(), "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda h, g: {"rho": 1}, r"rho is 1.0.*\(-1, 1\)"),
        (lambda h, g: {"nu": 2}, "nu is 2.0.*above 2"),
        (lambda h, g: {"mean": np.zeros(4)}, r"mean has shape \(4,\)"),
        (lambda h, g: {"observed": [1, np.inf, 0]}, "inf at position 1"),
        (lambda h, g: {"log_variance": 2 * h}, "no LatentAR1 as a term"),
        (lambda h, g: {"log_variance": 1 - h}, "no LatentAR1 as a term"),
        (lambda h, g: {"log_variance": h + g}, "'h' and 'g'"),
        (lambda h, g: {"log_variance": h - h.mean()}, "'h' twice"),
    ],
)
def test_bad_input_is_named(options, message):
    with pm.Model():
        h, g = (LatentAR1(name, 0, 0.5, 1, shape=3) for name in "hg")
        with pytest.raises(ValueError, match=f"'y'.*{message}"):
            AssetReturn(
                "y", **{"log_variance": h, "rho": 0.5, "observed": [1, 2, 0]} | options(h, g)
            )


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_nuts_matches_importance_sampling(sampler):
    if sampler == "nutpie":
        pytest.importorskip("nutpie")
    y = np.array([-2.5, 0.0, 1.5])
    with pm.Model():
        h = LatentAR1("h", 0.0, [0.6, 0.8, 0.3], 0.7, shape=3)
        AssetReturn("y", h, rho=pm.Uniform("rho", -0.9, 0.2), nu=pm.Uniform("nu", 3, 9), observed=y)
        idata = pm.sample(2000, chains=1, nuts_sampler=sampler, random_seed=0, progressbar=False)
    # Draw everything but the return's own noise from the definition of the model.
    rng, count = np.random.default_rng(0), 400_000
    rho, nu = rng.uniform(-0.9, 0.2, (count, 1)), rng.uniform(3, 9, (count, 1))
    z = rng.standard_normal((count, 4))
    h = 0.7 * z[:, :3] / [0.8, 1, 1]
    for t, phi in ((1, 0.8), (2, 0.3)):
        h[:, t] += phi * h[:, t - 1]
    sd, r = np.exp(h / 2) * np.sqrt((nu - 2) / rng.chisquare(nu, h.shape)), rho * [1, 1, 0]
    weights = stats.norm.pdf(y, sd * r * z[:, 1:], sd * np.sqrt(1 - r**2)).prod(axis=1)
    draws = np.column_stack([idata.posterior[x].values[0] for x in ("rho", "nu", "h")])
    assert checks.worst_z(draws, np.average(np.c_[rho, nu, h], 0, weights)) < checks.Z_LIMIT
