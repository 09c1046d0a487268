import functools
import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.logprob.basic import logccdf
from scipy import integrate, special, stats

from pymc_ums import ExponentialDuration, GammaDuration, WeibullDuration

FAMILIES = ["exponential", "weibull", "gamma"]
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def ours(family, log_mean, shape, resolution=None, **kwargs):
    if family == "exponential":
        return ExponentialDuration.dist(log_mean, resolution=resolution, **kwargs)
    cls = WeibullDuration if family == "weibull" else GammaDuration
    return cls.dist(log_mean, shape, resolution=resolution, **kwargs)


def scipys(family, log_mean, shape):
    mean = np.exp(log_mean)
    if family == "exponential":
        return stats.expon(scale=mean)
    if family == "weibull":
        return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))
    return stats.gamma(shape, scale=mean / shape)


@functools.cache
def compiled(family, resolution, term=pm.logp):
    """Map (y, log_mean, shape) to the term, and its derivatives in log_mean and shape."""
    y, log_mean, shape = pt.dvectors(3)
    value = term(ours(family, log_mean, shape, resolution), y)
    slopes = pt.grad(value.sum(), [log_mean, shape], disconnected_inputs="ignore")
    function = pytensor.function([y, log_mean, shape], [value, *slopes], mode="FAST_COMPILE")
    return lambda *args: function(*np.array(np.broadcast_arrays(*map(np.atleast_1d, args)), float))


def log_quadrature(law, y, resolution):
    """Integrate the density over the cell, scaled so that nothing underflows."""
    if y == 0:
        top = np.log(resolution / 2)
        grid = top - np.geomspace(1e-9, 700, 60)[::-1]
        grid, log_f = np.append(grid, top), lambda t: law.logpdf(np.exp(t)) + t
    else:
        edge = np.geomspace(1e-7, 0.5, 12)
        grid = resolution * np.concatenate([[-0.5], edge - 0.5, 0.5 - edge[-2::-1], [0.5]])
        log_f = lambda u: law.logpdf(y + u)  # noqa: E731
    nodes, weights = np.polynomial.legendre.leggauss(100)
    half = np.diff(grid)[:, None] / 2
    return special.logsumexp(log_f(grid[:-1, None] + half * (1 + nodes)), b=half * weights)


@pytest.mark.parametrize("family", FAMILIES)
def test_exact_terms_match_scipy(family):
    quantile, log_mean, shape = np.transpose(
        list(itertools.product([1e-6, 0.3, 0.9, 1 - 1e-9], [-69, 0.3, 34.5], [0.05, 1, 2.5, 1000]))
    )
    law = scipys(family, log_mean, shape)
    y = law.ppf(quantile)
    for term, expected in [(pm.logp, law.logpdf), (pm.logcdf, law.logcdf), (logccdf, law.logsf)]:
        value = compiled(family, None, term)(y, log_mean, shape)[0]
        np.testing.assert_allclose(value, expected(y), rtol=1e-8)


CELLS = [
    *itertools.product([0, 1, 2, 7, 60], [-1.0, 1.0, 5.0], [0.05, 0.9, 3.0]),
    (5000, 0.0, 1.0),
    (5000, 0.0, 1.1),
    (0, 30.0, 4.0),
    (3, 34.5, 2.0),
    (1e15, 34.5, 0.7),
    (1e15, 34.5, 30.0),
    (100, np.log(100), 1000.0),
    (60, np.log(100), 1000.0),
]


@pytest.mark.parametrize("family", FAMILIES)
def test_rounded_logp_matches_quadrature(family):
    expected = [log_quadrature(scipys(family, h, shape), y, 1.0) for y, h, shape in CELLS]
    value = compiled(family, 1.0)(*np.transpose(CELLS))[0]
    assert np.isfinite(value).all()
    np.testing.assert_allclose(value, expected, rtol=1e-9, atol=1e-10)


def test_gamma_tails_far_beyond_underflow():
    # With shape 2 and scale 1, the upper tail is (1 + y) exp(-y).
    y = np.array([5000.0, 1e9, 1e15])
    value, slope, _ = compiled("gamma", None, logccdf)(y, np.log(2), 2)
    np.testing.assert_allclose(value, np.log1p(y) - y, rtol=1e-13)
    np.testing.assert_allclose(slope, y**2 / (1 + y), rtol=1e-13)
    cell = compiled("gamma", 1.0)(y, np.log(2), 2)[0]
    np.testing.assert_allclose(cell, 0.5 - y + np.log(y + 0.5 - (y + 1.5) / np.e), rtol=1e-13)
    below = compiled("gamma", None, pm.logcdf)(1e-30, np.log(1000), 1000)[0]
    np.testing.assert_allclose(below, 1000 * np.log(1e-30) - special.gammaln(1001), rtol=1e-13)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("resolution", "term"), [(None, pm.logp), (1.0, pm.logp), (1.0, pm.logcdf), (1.0, logccdf)]
)
def test_gradients_match_finite_differences(family, resolution, term):
    y, h, shape = np.transpose([c for c in CELLS if c[0] > 0 or resolution])
    f = compiled(family, resolution, term)
    value, by_h, by_shape = f(y, h, shape)
    step = 1e-7
    noise = 1e-4 * (1 + 1e-3 * np.abs(value))
    for slope, up, down in [
        (by_h, f(y, h + step, shape), f(y, h - step, shape)),
        (by_shape * shape, f(y, h, shape * (1 + step)), f(y, h, shape * (1 - step))),
    ]:
        expected = (up[0] - down[0]) / (2 * step)
        assert np.all(np.abs(slope - expected) <= 1e-5 * np.abs(expected) + noise)


@pytest.mark.parametrize("family", FAMILIES)
def test_rounded_probabilities_add_up_to_the_cdf(family):
    y = np.round(np.arange(400) * 0.1, 1)
    mass, below, above = (
        np.exp(compiled(family, 0.1, term)(y, 0.0, 1.3)[0])
        for term in (pm.logp, pm.logcdf, logccdf)
    )
    np.testing.assert_allclose(np.cumsum(mass), below, rtol=1e-12)
    np.testing.assert_allclose(below + above - mass, 1, rtol=1e-12)
    assert mass.sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("resolution", [None, 1.0])
def test_missing_and_impossible_values(family, resolution):
    value, by_h, by_shape = compiled(family, resolution)([np.nan, -1, np.inf], -50, 1000)
    np.testing.assert_array_equal(value, [0, -np.inf, -np.inf])
    np.testing.assert_array_equal([by_h, by_shape], 0)
    np.testing.assert_array_equal(
        compiled(family, resolution, pm.logcdf)([-1, np.inf], 0, 2)[0], [-np.inf, 0]
    )
    if family != "exponential":
        np.testing.assert_array_equal(compiled(family, resolution)(1, 0, [0, -1])[0], -np.inf)


@pytest.mark.filterwarnings("error:Numba will use object mode")
@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)])
@pytest.mark.parametrize("family", FAMILIES)
def test_draws_follow_the_law(family, mode):
    law, count = scipys(family, 0.5, 0.6), 20_000
    dists = [ours(family, 0.5, 0.6, resolution, size=count) for resolution in (None, 0.5)]
    exact, rounded = pm.draw(dists, random_seed=0, mode=mode)
    assert stats.kstest(exact, law.cdf).pvalue > 1e-4
    np.testing.assert_array_equal(rounded % 0.5, 0)
    counts = np.bincount(np.minimum(rounded / 0.5, 10).astype(int))
    expected = np.diff([0, *law.cdf(0.25 + 0.5 * np.arange(10)), 1]) * count
    assert stats.chisquare(counts, expected).pvalue > 1e-4


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("resolution", [None, 1.0])
def test_censoring_puts_each_tail_on_its_bound(family, resolution):
    law, h = scipys(family, 1.0, 0.8), pt.dscalar()
    logp = pm.logp(pm.Censored.dist(ours(family, h, 0.8, resolution), 1, 4), [1.0, 2.0, 4.0])
    value, slope = pytensor.function([h], [logp, pt.grad(logp.sum(), h)], mode="FAST_COMPILE")(1.0)
    if resolution:
        expected = [law.cdf(1.5), law.cdf(2.5) - law.cdf(1.5), law.sf(3.5)]
    else:
        expected = [law.cdf(1), law.pdf(2), law.sf(4)]
    np.testing.assert_allclose(np.exp(value), expected, rtol=1e-12)
    assert np.isfinite(slope)


def test_truncation_renormalises():
    law = scipys("weibull", 1.0, 0.8)
    logp = pm.logp(pm.Truncated.dist(ours("weibull", 1.0, 0.8), upper=4), 2.0)
    assert logp.eval(mode="FAST_COMPILE") == pytest.approx(law.logpdf(2) - law.logcdf(4))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("resolution", [None, 1.0])
def test_an_imputed_duration_integrates_out_of_the_likelihood(resolution):
    with pm.Model() as model:
        GammaDuration("y", [0.0, -1.0], 2.0, resolution=resolution, observed=[1.0, np.nan])
    for rv in model.basic_RVs:
        np.testing.assert_array_equal(rv.owner.op.dist_params(rv.owner)[-1].data, resolution or 0)
    [value] = model.value_vars
    terms = model.compile_fn(
        [model.logp(model.free_RVs), *model.replace_rvs_by_values(model.free_RVs)],
        mode="FAST_COMPILE",
    )
    grid = np.linspace(-14, 3, 120)
    logp, recorded = zip(*(terms({value.name: [u]}) for u in grid), strict=True)
    np.testing.assert_allclose(logp, scipys("gamma", -1.0, 2.0).logpdf(np.exp(grid)) + grid)
    assert integrate.trapezoid(np.exp(logp), grid) == pytest.approx(1)
    expected = np.round(np.exp(grid)) if resolution else np.exp(grid)
    np.testing.assert_allclose(np.ravel(recorded), expected)
