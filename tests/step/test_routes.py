"""Which route a model gets, and the general route as its users meet it."""

import logging
import multiprocessing
import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.sampling.mcmc import assign_step_methods
from scipy import special, stats

import pymc_ums as ums
from pymc_ums.core.settings import SETTINGS
from pymc_ums.reading import division
from pymc_ums.reading.reference import Reference
from pymc_ums.step import direct, general, pilot
from tests import checks
from tests.reading.agreement import UNCOMPILED
from tests.step import released
from tests.step.models import QUIET, BlackBox, draws, lines
from tests.step.test_posteriors import gaussian_posterior

pytestmark = pytest.mark.usefixtures("uncompiled")
Y = released.Y
N = Y.size
WALK = 1.0 + np.minimum.outer(range(N), range(N))
ONE_CHAIN = {"chains": 1, "random_seed": 0, **QUIET}


def walk(n=N):
    """As in Stan, which only the general route takes. Its covariance is `WALK`."""
    h = pm.Flat("h", shape=n)
    pm.Potential("walk", -0.5 * (h[0] ** 2 + (pt.diff(h) ** 2).sum()))
    return h


def level(y=Y):
    with pm.Model() as model:
        data = pm.Data("data", y)
        pm.Normal("y", walk(data.shape[0]), pm.LogNormal("noise", -2, 0.1), observed=data)
    return model


def ar1(mu=0.0):
    return ums.LatentAR1("h", mu, 0.5, 0.7, shape=N)


def unrelated():
    pm.Gamma("other", 2, 1)
    released.scalar_path()


def unreadable():
    pm.Laplace("y", pt.sort(ar1()), 1, observed=Y)


def left_out():
    h = ums.LatentAR1("h", 0, 0.5, 1, shape=(n := division.LARGEST_PARAMETER + 1))
    pm.Poisson("y", pm.Gamma("frailty", 2, 1, shape=n) * pt.exp(h), observed=np.ones(n))


def many_parameters(count=SETTINGS.routes.most_parameters + 1):
    pm.Normal("y", ar1(), pm.Gamma("parts", 2, 1, shape=count).mean(), observed=Y)


def wide_block():
    effects = pm.Normal("effects", 0, pm.HalfNormal("sd"), shape=(SETTINGS.routes.widest // N, N))
    pm.Poisson("y", pt.exp(ar1() + effects), observed=np.ones(effects.type.shape))


DIRECT = "takes the direct route, as it has read the whole model."
GENERAL = "takes the general route, as "
ROUTES = {
    "scalar path": (released.scalar_path, DIRECT),
    "block": (released.block, DIRECT),
    "most parameters": (lambda: many_parameters(SETTINGS.routes.most_parameters), DIRECT),
    "unrelated": (unrelated, f"{DIRECT} No path bears on 'other', which gradients move."),
    "refused": (unreadable, f"{GENERAL}the direct one cannot sample the path 'h' because of 'y'"),
    "left out": (left_out, f"{GENERAL}the direct one would leave out 'frailty'. It whitens 'h'"),
    "nested": (released.volatile_trend, f"{GENERAL}'g', 'z' are not jointly Gaussian."),
    "many parameters": (many_parameters, f"{GENERAL}the model has 21 parameters."),
    "wide block": (wide_block, f"{GENERAL}65 of the model's states bear on each other."),
    "hierarchy": (released.hierarchical_panel, f"{GENERAL}'scale' has a hierarchical prior."),
}


@pytest.mark.parametrize("name", ROUTES)
def test_one_line_names_the_route_and_nothing_is_left_to_nuts(caplog, name):
    declare, expected = ROUTES[name]
    with pm.Model() as model, caplog.at_level(logging.INFO, "pymc"):
        declare()
        step = ums.UnifiedMixtureStep(rng=0, **UNCOMPILED)
    (line,) = lines(caplog)
    assert line.startswith(f"UnifiedMixtureStep {expected}")
    assert not assign_step_methods(model, step)[1]
    start = model.initial_point()
    point, reports = step.step(start)
    assert list(point) == list(start)
    assert sum("diverging" in x for x in reports) == 1
    assert bool(getattr(step, "methods", [step])[0].general) == expected.startswith(GENERAL)


def test_the_direct_route_stays_if_there_is_no_gradient(caplog):
    with pm.Model(), caplog.at_level(logging.INFO, "pymc"):
        parts = pm.Gamma("parts", 2, 1, shape=SETTINGS.routes.most_parameters + 1)
        pm.Normal("y", ar1(), BlackBox()(parts)[-1], observed=Y)
        ums.UnifiedMixtureStep(**UNCOMPILED)
    (line,) = lines(caplog)
    assert "direct route, though the model has 21 parameters. Its logp has no gradient" in line


def test_plain_sampling_turns_from_a_misreading_to_the_general_route(monkeypatch, caplog):
    with pm.Model() as model:
        released.scalar_path()
    with model.copy() as other:
        pm.Potential("penalty", -(other["h"] ** 2).sum())
    monkeypatch.setattr(direct, "Reference", lambda _: Reference(other))
    with caplog.at_level(logging.INFO, "pymc"):
        assert list(assign_step_methods(model)[1]) == [ums.UnifiedMixtureStep]
    (line,) = lines(caplog)
    assert GENERAL in line
    assert "misread" in line


@pytest.mark.parametrize("other", ["Metropolis", "Slice"])
def test_beside_another_step(other):
    """That step moves a shift of the data. Given the shift, the path is Gaussian."""
    x = np.array([0.0, 1, 0, -1])
    with pm.Model():
        shift = pm.DiscreteUniform("shift", 0, 3) if other == "Metropolis" else pm.Normal("shift")
        pm.Normal("y", (h := walk()) + shift * x, 1, observed=Y)
        step = ums.UnifiedMixtureStep(None if other == "Metropolis" else [h], **UNCOMPILED)
        idata = pm.sample(800, tune=100, step=[step, getattr(pm, other)([shift])], **ONE_CHAIN)
    assert [x.name for x in step.vars] == ["h"]
    grid = np.arange(4.0) if other == "Metropolis" else np.linspace(-6, 6, 121)
    heights = stats.multivariate_normal.logpdf(Y - np.outer(grid, x), cov=WALK + np.eye(N))
    weights = special.softmax(heights - (other == "Slice") * grid**2 / 2)
    paths = [gaussian_posterior(np.zeros(N), WALK, np.eye(N), Y - k * x, 1) for k in grid]
    found = np.hstack([checks.with_squares(draws(idata, name)[0]) for name in ("shift", "h")])
    expected = weights @ np.hstack([checks.with_squares(grid), paths])
    assert checks.worst_z(found, expected) < checks.Z_LIMIT


def test_missing_counts_are_integrated_out_and_drawn():
    counts = np.array([1, np.nan, 5, 0])
    with pm.Model() as model:
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Poisson("y", pt.exp(walk() / 2), observed=counts)
        step = ums.UnifiedMixtureStep(rng=0, **UNCOMPILED)
    assert set(step.vars) == set(model.value_vars)
    points = checks.run(step, model.initial_point(), 600, tune=100)
    paths = np.random.default_rng(0).standard_normal((400_000, N)).cumsum(axis=1)
    rates = np.exp(paths / 2)
    weights = special.softmax(np.nansum(stats.poisson.logpmf(counts, rates), axis=1))
    table = checks.with_squares(np.column_stack([paths, rates[:, 1]]))
    table[:, -1] += rates[:, 1]
    found = checks.with_squares(np.array([[*x["h"], *x["y_unobserved"]] for x in points]))
    assert checks.worst_z(found, weights @ table) < checks.Z_LIMIT

    state, paths = step.sampling_state, []
    for count in (0, 1000):
        step.sampling_state = state
        paths.append(step.step(points[-1] | {"y_unobserved": np.array([count])})[0]["h"])
    np.testing.assert_allclose(*paths)


@pytest.mark.parametrize("n", [N, 6])
def test_set_data_takes_effect(n):
    y, options = 5 + np.arange(n) / 2, {"tune": 20, "draws": 10, **ONE_CHAIN}
    with level():
        step = ums.UnifiedMixtureStep(**UNCOMPILED)
        pm.sample(step=step, **options)
        pm.set_data({"data": y})
        reused = pm.sample(step=step, **options)
    with level(y):
        fresh = pm.sample(step=ums.UnifiedMixtureStep(**UNCOMPILED), **options)
    np.testing.assert_array_equal(draws(reused, "h"), draws(fresh, "h"))
    np.testing.assert_allclose(draws(reused, "h")[0].mean(axis=0), y, atol=0.5)


def test_new_data_in_the_middle_of_a_chain_keep_its_tuning():
    with level() as model:
        step = ums.UnifiedMixtureStep(rng=0, **UNCOMPILED)
        point, tuning = checks.run(step, model.initial_point(), 1, 30)[0], step.general.tuning
        pm.set_data({"data": Y + 1})
    paths = [x["h"] for x in checks.run(step, point, 20, tune=0)]
    assert step.general.tuning is tuning
    np.testing.assert_allclose(np.mean(paths[10:], axis=0), Y + 1, atol=0.5)


@pytest.fixture(scope="module")
def fitted():
    with pytensor.config.change_flags(mode="FAST_COMPILE"), level() as model:
        step = ums.UnifiedMixtureStep(**UNCOMPILED)
        options = {"step": step, "tune": 20, "draws": 10, "chains": 2, "random_seed": 1, **QUIET}
        return options | {"model": model}, draws(pm.sample(cores=1, **options), "h")


@pytest.mark.parametrize("context", [None, "fork", "spawn"])
@pytest.mark.quick_for("None", "fork")
def test_a_seed_gives_the_same_draws_in_any_process(fitted, context):
    if context and context not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this platform cannot {context}")
    options, expected = fitted
    again = pm.sample(cores=2 if context else 1, mp_ctx=context, **options)
    np.testing.assert_array_equal(draws(again, "h"), expected)
    assert np.unique(expected[..., 0]).size > 10


def test_a_pickled_step_goes_on_as_the_original():
    model = level()
    step = ums.UnifiedMixtureStep(model=model, rng=0, **UNCOMPILED)
    point = model.initial_point()
    for _ in range(12):
        point, _ = step.step(point)
    copy = cloudpickle.loads(cloudpickle.dumps(step))
    np.testing.assert_equal(*(checks.run(x, point, 5, tune=10) for x in (copy, step)))


def test_a_funnel_diverges_and_pymc_says_so(caplog):
    """Nothing squares x, so it is not whitened. This step is compiled, and then pickled."""
    with pm.Model() as model, caplog.at_level(logging.WARNING, "pymc"):
        log_scale, x = pm.Normal("log_scale", 0, 3), pm.Flat("x", shape=2)
        pm.Potential("funnel", -(pt.cosh(x / pt.exp(log_scale)) + log_scale).sum())
        pm.Normal("y", walk(), 1, observed=Y)
        step = ums.UnifiedMixtureStep()
        idata = pm.sample(1000, tune=300, step=step, chains=1, random_seed=0, progressbar=False)
    count = int(idata.sample_stats["diverging"].sum())
    assert 1 < count < 1000
    assert f"There were {count} divergences" in caplog.text
    copy, point = cloudpickle.loads(cloudpickle.dumps(step)), model.initial_point()
    np.testing.assert_equal(copy.step(point), step.step(point))


def test_tuning_turns_to_the_general_route_and_a_state_resumes_there(monkeypatch, caplog):
    def store(trace, draw):
        states.append((step.sampling_state, draw.point))

    monkeypatch.setattr(SETTINGS.routes, "too_many", 0)
    (model, step), states, turn = released.build("scalar_path"), [], SETTINGS.routes.verdicts[0]
    options = {"model": model, "step": step, "callback": store, **ONE_CHAIN}
    caplog.clear()
    with caplog.at_level(logging.INFO, "pymc"):
        idata = pm.sample(300, tune=turn + SETTINGS.routes.fewest_left, **options)
    (line,) = lines(caplog)
    assert f"{GENERAL}the direct one needed" in line
    assert [bool(x.general) for x, _ in states] == [False] * turn + [True] * (len(states) - turn)
    assert idata.sample_stats["diverging"].dims == ("chain", "draw")
    cycle = 0.7**2 / 0.75 * 0.5 ** np.abs(np.subtract.outer(range(N), range(N)))
    expected = gaussian_posterior(np.zeros(N), 1 + cycle, np.eye(N), Y, 1)
    assert checks.worst_z(checks.with_squares(draws(idata, "h")[0]), expected) < checks.Z_LIMIT

    fresh = released.build("scalar_path")[1]
    for draw in (turn + 20, -2, 50):
        state, point = states[draw]
        fresh.sampling_state = pickle.loads(pickle.dumps(state))
        np.testing.assert_equal(fresh.step(point)[0], states[draw + 1][1])

    states.clear()
    pm.sample(1, tune=turn + SETTINGS.routes.fewest_left - 1, **options)
    assert not any(x.general for x, _ in states), "too little tuning was left"


def no_latent_vector():
    pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("sigma"), observed=Y)


def no_gradient():
    pm.Normal("y", BlackBox()(ar1()), 1, observed=Y)


def minibatch():
    pm.Normal("y", ar1().mean(), 1, observed=pm.Minibatch(Y, batch_size=2), total_size=N)


@pytest.mark.parametrize(
    ("declare", "precision", "message"),
    [
        (no_latent_vector, "float64", r"no latent.*pm\.NUTS"),
        (no_gradient, "float64", r"'y'.*no gradient"),
        (minibatch, "float64", "minibatch"),
        (lambda: pm.Normal("y", walk(), observed=Y), "float32", "float32.*floatX to float64"),
    ],
    ids=["no latent vector", "no gradient", "minibatch", "float32"],
)
def test_what_no_route_takes(declare, precision, message):
    with pytensor.config.change_flags(floatX=precision), pm.Model():
        declare()
        with pytest.raises(ums.UnsupportedModelError, match=message):
            ums.UnifiedMixtureStep(**UNCOMPILED)


def test_a_field_past_the_limit_is_refused():
    with pm.Model():
        pm.Potential("law", -(pm.Flat("u", shape=2_000_001) ** 2).sum())
        with pytest.raises(ums.UnsupportedModelError, match=r"'u'.*limit is 2,000,000"):
            ums.UnifiedMixtureStep(**UNCOMPILED)


@pytest.mark.parametrize(
    ("link", "cost", "line"),
    [
        (lambda h: 1 + pt.exp(h), 0.1, f"{GENERAL}a trial showed"),
        (lambda h: 1 + pt.exp(h), 1e9, DIRECT),
        (lambda h: 0.01 + h**2, 0.1, DIRECT),
    ],
    ids=["faster", "slower", "two peaks"],
)
def test_a_trial_chooses_unless_gradients_would_miss_a_peak(monkeypatch, caplog, link, cost, line):
    monkeypatch.setattr(SETTINGS.routes, "worth_a_trial", 0)
    measure = pilot.cost_of
    monkeypatch.setattr(pilot, "cost_of", lambda route: cost * np.sign(measure(route)))
    monkeypatch.setattr(SETTINGS.routes, "general_draws", 35)
    with pm.Model(), caplog.at_level(logging.INFO, "pymc"):
        h = ums.LatentAR1("h", 0, 0.5, pm.LogNormal("sd", 0.5, 0.1), shape=N)
        pm.Poisson("y", link(h), observed=[3, 4, 2, 3])
        ums.UnifiedMixtureStep(**UNCOMPILED)
    (found,) = lines(caplog)
    assert line in found


def test_a_listed_discrete_variable_is_refused():
    with pm.Model() as model:
        pm.Normal("y", walk() + pm.Poisson("shift", 1), observed=Y)
        with pytest.raises(ums.UnsupportedModelError, match="'shift' is discrete"):
            ums.UnifiedMixtureStep(model.free_RVs, **UNCOMPILED)


def overlooking(monkeypatch, penalty):
    """The step of a reader that drops a Potential."""
    with level() as whole:
        pm.Potential("penalty", penalty(whole["h"]))
    monkeypatch.setattr(general, "Reference", lambda _: Reference(whole))
    return ums.UnifiedMixtureStep(model=level(), rng=0, **UNCOMPILED), whole.initial_point()


def test_the_guard_refuses_a_dropped_term(monkeypatch):
    with pytest.raises(ums.UnsupportedModelError, match="misread"):
        overlooking(monkeypatch, lambda h: -0.01 * ((h - 1) ** 2).sum())


def test_the_guard_sees_a_term_that_shows_only_where_the_chain_goes(monkeypatch):
    step, point = overlooking(monkeypatch, lambda h: -pt.maximum(h - 1.5, 0).sum())
    with pytest.raises(ums.UnsupportedModelError, match="misread"):
        checks.run(step, point, 0, tune=30)


def test_fit_many_gives_each_series_its_own_path():
    series = {"first": Y, "shifted": Y + 3, "longer": np.arange(6.0)}
    fits = ums.fit_many(level, series, cores=1, draws=10, tune=20, **ONE_CHAIN, **UNCOMPILED)
    assert not fits.errors
    for key, y in series.items():
        np.testing.assert_allclose(draws(fits.results[key], "h")[0].mean(axis=0), y, atol=0.5)
