"""The reading is all of the model's density, with today's data; or it is refused for its cause."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_ums as ums
from pymc_ums.reading.graphs.bounds import walls
from pymc_ums.reading.time_axis import check_time_axis
from tests.reading import agreement
from tests.reading.agreement import UNCOMPILED, assert_agrees, read

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
    pytest.mark.filterwarnings("ignore:invalid value encountered in cast"),
]
N = 12
T = np.arange(N)
GAP = np.where(T == 5, np.nan, 1.0)
PATHS = {
    "scalar": lambda: ums.LatentAR1("h", 0, 0.5, 1, shape=N),
    "cumsum": lambda: pm.Normal("z", shape=N).cumsum(),
    "block": lambda: sum(ums.LatentAR1(x, 0, 0.5, 1, shape=N) for x in "hg"),
}
paths = pytest.mark.parametrize("path", PATHS)
readers = pytest.mark.parametrize("path", ["scalar", "block"])


def density(target, **values):
    point = target.point | {k: np.asarray(x, float) for k, x in values.items()}
    with np.errstate(all="ignore"):
        model, h = target.evaluate(target.pack(point)), target.states_at(point)
        return model.log_prior + model.prior.log_density(h).sum() + model.log_likelihood(h).sum()


@paths
def test_a_potential_counts_as_often_as_it_is_entered(path):
    with pm.Model() as model:
        h, a = PATHS[path](), pm.HalfNormal("a")
        pm.Normal("y", h, a, observed=np.zeros(N))
        for i, penalty in enumerate([-(h**2).sum(), -(a**3)] * 2):
            pm.Potential(f"twice {i}", penalty)
        pm.Potential("shown", pm.Deterministic("also", -pt.abs(h)))
        pm.Potential("constant", pt.constant(-3.0))
        pm.Potential("data", pm.Data("number", 2.0))
        names = {name: x.name for name, x in model.named_vars.items()}
        assert_agrees(ums.UnifiedMixtureStep(**UNCOMPILED), model)
    assert names == {name: x.name for name, x in model.named_vars.items()}


@paths
@pytest.mark.parametrize(
    "select",
    [
        lambda h, a: h[h < 0] ** 2,
        lambda h, a: pt.ones_like(h[h < 0]),
        lambda h, a: h[: (h > 0).sum()],
        lambda h, a: h[pt.lt(T, a)] ** 2,
        lambda h, a: h[0] * pt.as_tensor(T)[pt.lt(T, a)],
    ],
    ids=["mask", "count", "slice", "a parameter's mask", "a parameter's mask of data"],
)
def test_a_random_shape_is_refused_though_it_starts_empty(path, select):
    with pm.Model() as model:
        h = PATHS[path]()
        pm.Normal("y", h, 10, observed=np.zeros(N))
        pm.Potential("penalty", -select(h, pm.Laplace("a", 0, 1)).sum())
    with pytest.raises(ums.UnsupportedModelError, match=r"'penalty': the shape.*pt\.where"):
        read(model)


def test_a_random_shape_that_the_path_never_meets_is_read():
    with pm.Model() as model:
        h, a = PATHS["scalar"](), pm.Laplace("a", 0, 1, shape=3)
        pm.Normal("y", h + a[a > 0].sum(), 1, observed=np.zeros(N))
        assert_agrees(ums.UnifiedMixtureStep(**UNCOMPILED), model)


def test_an_index_into_the_shocks_follows_set_data_or_is_refused():
    with pm.Model() as model:
        z, index = pm.Normal("z", shape=N + 2), pm.Data("index", np.array([N]))
        pm.Normal("y", z[:N].cumsum(), 1, observed=np.zeros(N))
        pm.Normal("w", z[index], 0.1, observed=[3.0])
        step = ums.UnifiedMixtureStep(rng=0, **UNCOMPILED)
        pm.set_data({"index": np.array([N + 1])})
        assert step._direct.target.stale
        step._direct.refreshed(None)
        assert_agrees(step, model)
        pm.set_data({"index": np.array([3])})
        with pytest.raises(ums.UnsupportedModelError, match=r"new data in 'index'.*again"):
            step._direct.refreshed(None)


def test_a_scale_that_set_data_makes_zero_is_named():
    with pm.Model():
        steps = pm.Data("gap", np.ones(N)) * pm.Normal("z", shape=N)
        pm.Normal("y", steps.cumsum(), 1, observed=np.zeros(N))
        step = ums.UnifiedMixtureStep(**UNCOMPILED)
        pm.set_data({"gap": 1.0 * (T != 5)})
    with pytest.raises(ums.UnsupportedModelError, match=r"new data in 'gap'.*scale.*again"):
        step._direct.refreshed(None)


def test_data_that_the_respelt_model_has_lost_are_watched():
    with pm.Model() as model:
        z, index = pm.Normal("z", shape=N + 2), pm.Data("index", np.array([N, N + 1]))
        pm.Normal("y", z[:N].cumsum(), 1, observed=np.zeros(N))
        pm.Normal("w", z[index], 0.1, observed=[3.0, 0.0])
        target = read(model)
        assert not target.stale
        pm.set_data({"index": np.array([N + 1, N])})
    assert target.stale


@readers
@pytest.mark.parametrize(
    "observe",
    [
        lambda h: pm.Poisson("y", 1 + h, observed=GAP),
        lambda h: pm.Normal("y", pt.log(1 + h), 1, observed=GAP),
        lambda h: pm.Censored("y", pm.Normal.dist(pt.sqrt(1 + h)), None, 5, observed=GAP),
    ],
    ids=["a check", "a log", "a root in a law of laws"],
)
def test_a_missing_value_keeps_its_bounds_on_the_path(path, observe):
    with pm.Model() as model:
        observe(PATHS[path]())
    target = read(model)
    assert target.leaves
    assert np.isfinite(density(target, h=-0.9 * (T == 5)))
    assert not np.isfinite(density(target, h=-1.1 * (T == 5)))


@readers
@pytest.mark.parametrize(
    "observe",
    [
        lambda h, x: pm.Normal("y", h, x, observed=GAP),
        lambda h, x: pm.Poisson("y", x * pt.exp(h), observed=GAP),
        lambda h, x: pm.Laplace("y", h, x, observed=GAP),
    ],
    ids=["a family's scale", "a family's factor", "any law"],
)
def test_a_missing_value_keeps_its_bounds_on_the_parameters(path, observe):
    with pm.Model() as model:
        observe(PATHS[path](), 1 + pm.Laplace("a", 0, 1) * (T == 5))
    target = read(model)
    assert np.isfinite(density(target, a=-0.9))
    assert not np.isfinite(density(target, a=-1.1))


def test_a_bound_across_states_is_kept():
    with pm.Model() as model:
        h = PATHS["scalar"]()
        pm.Normal("y", h, 1, observed=np.zeros(N))
        pm.Poisson("unseen", 1 + h[0] - h[1])
    target = read(model)
    assert np.isfinite(density(target, h=0.9 * (T == 1)))
    assert not np.isfinite(density(target, h=1.1 * (T == 1)))


def test_bounds_that_always_hold_cost_nothing():
    with pm.Model() as model:
        h, s = PATHS["scalar"](), pm.HalfNormal("s")
        pm.Poisson("counts", pm.Data("exposure", T + 1.0) * pt.exp(h), observed=GAP)
        pm.Normal("returns", h, s * pt.sqrt(pt.exp(h)), observed=GAP)
        pm.Bernoulli("events", logit_p=h, observed=GAP)
    assert [walls(model, rv) for rv in model.free_RVs[2:]] == [[], [], []]


@pytest.mark.parametrize("law", [pm.Laplace, pm.LogNormal])
def test_nan_through_set_data_stays_out_of_the_predictor(law):
    with pm.Model() as model:
        law("y", PATHS["scalar"](), 1, observed=pm.Data("data", np.ones(N)))
        target = read(model)
        pm.set_data({"data": GAP})
    target.reload()
    at_gap, elsewhere = (density(target, h=t == T) - density(target) for t in (5, 6))
    expected = np.diff(pm.logp(law.dist([0.0, 1.0], 1), 1.0).eval(mode="FAST_COMPILE"))
    np.testing.assert_allclose(elsewhere - at_gap, expected)


def adstock(lags):
    spend, keep = np.random.default_rng(0).random(N + lags), pm.Beta("keep", 2, 2)
    return pm.Normal("b") * sum(keep**k * spend[k : k + N] for k in range(lags))


@pytest.mark.parametrize(
    "predictor",
    [
        lambda: pm.AR("h", np.full(33, 0.01), init_dist=pm.Normal.dist(shape=33), shape=40)[-N:],
        lambda: PATHS["scalar"]() + adstock(33),
        pytest.param(lambda: PATHS["cumsum"]() + adstock(70), marks=pytest.mark.slow),
        pytest.param(lambda: PATHS["block"]() + adstock(70), marks=pytest.mark.slow),
    ],
    ids=["lags", "adstock", "adstock beside a cumsum", "adstock beside a block"],
)
def test_a_sum_may_have_any_number_of_terms(predictor):
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(predictor()), observed=T % 3)
        assert_agrees(ums.UnifiedMixtureStep(**UNCOMPILED), model, spread=0.3, count=1)


def test_a_probability_that_is_partly_fixed():
    with pm.Model() as model:
        p = pt.switch(T % 4 == 0, 0.25, pt.sigmoid(PATHS["scalar"]()))
        pm.Bernoulli("y", p, observed=T % 2)
        assert_agrees(ums.UnifiedMixtureStep(**UNCOMPILED), model)


@pytest.mark.parametrize("law", [pm.Poisson, pm.HalfCauchy], ids=["a family", "any law"])
@pytest.mark.parametrize(
    "link", [lambda h, on: pt.where(on, pt.exp(h), 2.0), lambda h, on: pt.exp(on * h)]
)
def test_an_observation_keeps_its_date_where_the_data_switch_the_path_off(law, link):
    with pm.Model() as model:
        law("y", link(PATHS["scalar"]()[1:], T[1:] % 3 > 0), observed=T[1:])
        step = ums.UnifiedMixtureStep(**UNCOMPILED)
    assert_agrees(step, model, count=1)
    np.testing.assert_array_equal(step._direct.target.parts[0].states, T[1:])


def test_each_row_may_take_its_state_from_another_branch():
    with pm.Model() as model:
        h, on = PATHS["scalar"](), T[1:] % 2
        pm.Poisson("y", pt.exp(on * h[1:] + (1 - on) * h[:-1]), observed=T[1:])
        step = ums.UnifiedMixtureStep(**UNCOMPILED)
    assert_agrees(step, model, count=1)
    np.testing.assert_array_equal(step._direct.target.parts[0].states, T[1:] - 1 + on)


def test_a_branch_that_is_not_taken_may_hold_infinite_data():
    with pm.Model() as model, np.errstate(divide="ignore"):
        h, change = PATHS["scalar"](), pm.Uniform("change", 1, N)
        pm.Poisson("y", pt.exp(pt.where(change < T, h + np.log(T), h)), observed=T)
        assert_agrees(ums.UnifiedMixtureStep(**UNCOMPILED), model)


@pytest.mark.parametrize("law", [pm.Normal, pm.Laplace])
def test_a_variable_may_have_no_observations(law):
    with pm.Model() as model:
        h, scale = PATHS["scalar"](), pm.HalfNormal("scale")
        pm.Normal("y", h, scale, observed=T)
        law("none", h[:0], scale, observed=np.zeros(0))
        step = ums.UnifiedMixtureStep(rng=0, **UNCOMPILED)
    assert_agrees(step, model, count=1)
    assert step.step(model.initial_point())[0]["h"].any()


def test_single_precision_is_named():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        pm.Poisson("y", pt.exp(PATHS["cumsum"]()), observed=T)
        with pytest.raises(ums.UnsupportedModelError, match="'z' is float32"):
            read(model)


def test_a_sum_of_one_element_is_named():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("z", shape=1).cumsum(), observed=[1.0])
    with pytest.raises(ums.UnsupportedModelError, match=r"'z'.*only one element"):
        read(model)


@pytest.mark.parametrize("shape", [(100, 20), (3000, 4)])
def test_many_short_series_are_not_told_to_transpose(shape, recwarn):
    with pm.Model() as model:
        h = ums.LatentAR1("h", 0, 0.5, 1, shape=shape)
    check_time_axis(model, h, shape)
    assert not recwarn.list


def test_agreement_on_no_density_is_a_failure(monkeypatch):
    with pm.Model() as model:
        pm.Normal("y", PATHS["scalar"](), observed=np.zeros(N))
        step = ums.UnifiedMixtureStep(**UNCOMPILED)
        pm.Potential("nowhere", pt.constant(-np.inf))
    monkeypatch.setattr(agreement, "step_density", lambda step, point: -np.inf)
    with pytest.raises(AssertionError, match="No pair of points"):
        assert_agrees(step, model)
