"""Merged durations of every law, and the two laws that have two shapes, against SciPy."""

import functools
import itertools
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.logprob.basic import logccdf
from scipy import integrate, stats

import pymc_ums as ums
from pymc_ums.distributions.duration_draws import draw_each
from pymc_ums.many.fingerprints import fingerprint
from tests.distributions.laws import LAWS, ours, scipys

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
KINDS = [(name, 0.5, True) for name in LAWS]
KINDS += [(name, step, False) for name in ("generalized", "burr") for step in (None, 0.5)]
UNCOMPILED = pytensor.compile.mode.Mode(linker="py", optimizer=None)


@functools.cache
def compiled(name, step, merged):
    """Map (y, h, s) to logp, logcdf and logccdf, and the derivatives of logp in h and s."""
    y, h, s = pt.dvectors(3)
    law = ours(name, h, s, resolution=step, merged=merged)
    terms = [term(law, y) for term in (pm.logp, pm.logcdf, logccdf)]
    slopes = pt.grad(terms[0].sum(), [h, s], disconnected_inputs="ignore")
    function = pytensor.function([y, h, s], [*terms, *slopes], mode=UNCOMPILED)
    return lambda *args: function(*np.array(np.broadcast_arrays(*map(np.atleast_1d, args)), float))


@pytest.mark.parametrize(("name", "step", "merged"), KINDS)
def test_terms_and_gradients(name, step, merged):
    y, h, s = np.transpose(list(itertools.product([0.5, 1, 3.5], [-1.0, 0.5, 3.0], [0.3, 1.7])))
    law, half = scipys(name, h, s, 0.25 if merged else None), (step or 0) / 2
    f = compiled(name, step, merged)
    logp, below, above, by_h, by_s = f(y, h, s)
    expected = np.log(law.sf(y - half) - law.sf(y + half)) if step else law.logpdf(y)
    np.testing.assert_allclose(logp, expected, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(np.exp(below), law.cdf(y + half), rtol=1e-9)
    np.testing.assert_allclose(np.exp(above), law.sf(y - half), rtol=1e-9)
    for slope, (dh, ds) in zip((by_h, by_s), 1e-6 * np.eye(2), strict=True):
        change = f(y, h + dh, s + ds)[0] - f(y, h - dh, s - ds)[0]
        np.testing.assert_allclose(slope, change / 2e-6, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", ["generalized", "burr"])
def test_log_mean_is_the_log_of_the_mean(name):
    u = np.linspace(-25, 25, 201)
    density = np.exp(compiled(name, None, False)(np.exp(u), 0.7, 1.4)[0])
    assert integrate.trapezoid(density * np.exp(2 * u), u) == pytest.approx(np.exp(0.7))


@pytest.mark.parametrize("name", LAWS)
def test_merged_zeros_gaps_and_vanishing_means(name):
    f = compiled(name, 0.5, True)
    logp, below, above, *slopes = f([0, np.nan, -1], 0, 1.3)
    np.testing.assert_array_equal([logp, below], [[-np.inf, 0, -np.inf]] * 2)
    np.testing.assert_array_equal([above, *slopes], 0)
    logp, _, _, *slopes = f(0.5, [-30, -45, -200, -2000], 1.3)
    # Burr's tail is a power, so a share of it is left beyond the first step.
    np.testing.assert_allclose(logp, np.log1p(-(3**-2.8)) if name == "burr" else 0, atol=1e-10)
    assert np.isfinite(slopes).all()


@pytest.mark.filterwarnings("error:Numba will use object mode")
@pytest.mark.parametrize("mode", [UNCOMPILED, pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_draws_follow_the_law(mode):
    count = 20_000
    dists = [ours(x, -0.3, 0.7, resolution=r, merged=m, size=count) for x, r, m in KINDS]
    for (name, step, merged), y in zip(
        KINDS, pm.draw(dists, random_seed=0, mode=mode), strict=True
    ):
        law = scipys(name, -0.3, 0.7, 0.25 if merged else None)
        if step is None:
            assert stats.kstest(y, law.cdf).pvalue > 1e-4, name
            continue
        assert np.all(y % 0.5 == 0)
        assert y.min() == 0.5 * merged
        counts = np.bincount(np.minimum(y / 0.5, 8).astype(int))
        expected = np.diff([0, *law.cdf(0.25 + 0.5 * np.arange(8)), 1]) * count
        assert stats.chisquare(counts[int(merged) :], expected[int(merged) :]).pvalue > 1e-4, name


@pytest.mark.parametrize("zeta", [1e-4, 0.4, 1.0, 1.01, 3.0, 60.0])
def test_every_envelope_of_the_gamma_draws(zeta):
    rng = np.random.default_rng(0)
    for floor in (1e-5, 0.6, 1.0, 2.5, 3.0, 61.0, 400.0):
        rows = np.tile([np.log(zeta), 1.0, zeta, floor, 0.0], (5000, 1))
        share = stats.gamma.sf(floor + draw_each(rng, False, rows), zeta) / stats.gamma.sf(
            floor, zeta
        )
        assert stats.kstest(share, "uniform").pvalue > 1e-4, floor


@pytest.mark.parametrize("name", ["exponential", "weibull", "gamma", "generalized"])
def test_draws_where_a_positive_reading_is_out_of_reach(name):
    for s in (0.5, 3.0):
        law = ours(name, [-30.0, -700.0, -5000.0, np.nan], s, resolution=0.1, merged=True)
        np.testing.assert_array_equal(pm.draw(law, mode=UNCOMPILED), [0.1, 0.1, 0.1, np.nan])


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("name", ["weibull", "burr"])
def test_an_imputed_merged_duration_has_the_merged_law(name):
    with pm.Model() as model:
        ours(name, [0.0, -3.0], 1.2, "y", resolution=0.25, merged=True, observed=[1.0, np.nan])
    [value] = model.value_vars
    outputs = [model.logp(model.free_RVs), *model.replace_rvs_by_values(model.free_RVs)]
    terms = pytensor.function([value], outputs, mode=UNCOMPILED)
    grid = np.linspace(-9, 0.3, 12)
    logp, recorded = zip(*(terms([u]) for u in grid), strict=True)
    true = 0.125 + np.exp(grid)
    np.testing.assert_allclose(logp, scipys(name, -3.0, 1.2, 0.125).logpdf(true) + grid)
    np.testing.assert_allclose(np.ravel(recorded), np.round(4 * true) / 4)
    assert terms(model.initial_point()[value.name])[1] == 0.25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resolution": None}, "`merged=True` needs `resolution=`"),
        ({"observed": [1, 0, 2]}, "0.0 at position 1.*merged"),
        ({"merged": "merge"}, "True or False"),
        ({"kappa": 0.5}, r"gamma \* kappa is 0.5.*mean"),
    ],
)
def test_bad_input_is_named(options, message):
    good = {"gamma": 1, "kappa": 2, "resolution": 1, "merged": True, "observed": [1, 3, 2]}
    with pm.Model(), pytest.raises(ValueError, match=f"'y'.*{message}"):
        ums.BurrDuration("y", 0, **good | options)


def warns(y, gamma=None, **options):
    with pm.Model(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gamma = pm.HalfNormal("gamma") if gamma is None else gamma
        ums.WeibullDuration("y", 0, gamma, resolution=1, observed=y, **options)
    return any("merged" in str(x.message) for x in caught)


def test_zeros_are_missed_only_where_many_are_due():
    rng = np.random.default_rng(0)
    y = np.round(3 * rng.weibull(0.8, 500))
    assert warns(y[y > 0])
    assert warns(y[y > 0], gamma=0.8)
    assert not warns(y)
    assert not warns(y[y > 0], merged=True)
    assert not warns(y[y > 0][:20])
    assert not warns(np.ceil(rng.exponential(2000, 2000)))
    peaked = np.round(2.5 * rng.weibull(6, 2000))
    assert peaked.min() == 1
    assert not warns(peaked)
    assert not warns(np.ones(2000), gamma=10)


def test_merging_changes_the_fingerprint_and_not_merging_keeps_the_graph():
    def build(name, **options):
        with pm.Model() as model:
            ours(name, 0.0, 2.0, "y", resolution=1, observed=[1, 2], **options)
        return model

    for name in LAWS:
        plain, merged = (fingerprint(build(name, merged=x)).structure for x in (False, True))
        assert fingerprint(build(name)).structure == plain != merged
    node = build("weibull")["y"].owner
    assert (type(node.op).__name__, node.op.signature) == ("WeibullDurationRV", "(),(),()->()")
    assert node.op.__props__ == pt.random.normal.__props__
