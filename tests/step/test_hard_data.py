"""Convergence from hostile starts, data that stall the published method, and real data."""

import logging
from contextlib import nullcontext
from itertools import pairwise

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_ums as ums
from benchmarks import cases
from pymc_ums.core.settings import SKEWNESS
from pymc_ums.core.tuning import skewness
from tests import checks
from tests.step.models import QUIET, draws, scd

ONE_CHAIN = {"chains": 1, "random_seed": 0, **QUIET}


@pytest.mark.parametrize("method", ["adaptive", "paper"])
@pytest.mark.parametrize(("law", "shape"), [("weibull", 0.5), ("gamma", 2.0)])
@pytest.mark.quick_for("gamma")
def test_convergence_from_the_default_start_under_the_papers_priors(law, shape, method):
    with pm.Model():
        mu, unit, variance = (
            pm.Normal("mu", 0, 5),
            pm.Beta("unit", 1, 1),
            pm.InverseGamma("v", 5e-4, 5e-4),
        )
        free = pm.Uniform("shape", 0, 10)
        h = ums.LatentAR1("h", mu, 2 * unit - 1, pt.sqrt(variance), shape=1000)
        errors = ums.WeibullDuration if law == "weibull" else ums.GammaDuration
        errors("y", h, free, observed=cases.simulate(law, shape))
        steps = [
            ums.UnifiedMixtureStep([mu, unit, variance, h], method=method),
            pm.Metropolis([free]),
        ]
        idata = pm.sample(400, tune=300, step=steps, **ONE_CHAIN)
    for name, truth, widest in (
        ("shape", shape, 0.1 * shape),
        ("unit", 0.985, 0.01),
        ("v", 0.09, 0.04),
    ):
        x = draws(idata, name)
        assert abs(x.mean() - truth) < 3.5 * x.std() < 3.5 * widest, name


@pytest.mark.parametrize(
    "name",
    [
        "Gamma 8",
        "Gamma 0.3",
        "one duration x 1e6",
        "five durations of 1e-30",
        "50 zero returns",
        "Weibull 0.05",
        "phi 0.5, sigma 2",
    ],
)
@pytest.mark.usefixtures("direct_route")
@pytest.mark.quick_for("zero returns", "1e-30")
def test_no_state_sticks(name):
    model = cases.HARD[name]() if name in cases.HARD else cases.on_the_grid(0.5, 2.0)
    points = checks.run(
        ums.UnifiedMixtureStep(model=model, rng=0), model.initial_point(), 1000, tune=500
    )
    h = np.array([point["h"] for point in points])
    others = [[point[key] for point in points] for key in points[0] if key != "h"]
    for x in [*others, *h.T[[0, 99, 100, 101, 499, 500, 501, 999]]]:
        assert az.ess(np.array(x)[None]) > 100


@pytest.mark.parametrize(("method", "warned"), [("paper", True), ("adaptive", False)])
@pytest.mark.usefixtures("direct_route")
def test_a_stall_is_reported_with_its_observation(caplog, method, warned):
    y = cases.simulate("weibull", n=200)
    y[123] *= 1e8
    with pm.Model(), caplog.at_level(logging.WARNING, "pymc"):
        ums.ExponentialDuration("y", ums.LatentAR1("h", 0, 0.97, 0.2, shape=200), observed=y)
        frozen = pytest.raises(pm.exceptions.SamplingError, match="'h' never moved")
        with frozen if warned else nullcontext():
            pm.sample(120, tune=50, step=ums.UnifiedMixtureStep(method=method), **ONE_CHAIN)
    messages = [record.message for record in caplog.records if "stalled" in record.message]
    assert len(messages) == warned
    assert all("worst: y[123] = " in message for message in messages)


def white_path_shape_posterior(y, edges):
    """The mass of the Weibull shape in each bin, if phi is 0: sums over grids of all else."""
    x, log_y = np.linspace(-14, 3, 69), np.log(y)
    errors, offsets = np.exp(x - np.exp(x)), np.linspace(-0.5, 0.5, 11)
    shapes = np.concatenate([a + (b - a) * (np.arange(6) + 0.5) / 6 for a, b in pairwise(edges)])
    logs = []
    for shape in shapes:
        h = log_y[:, None] + special.gammaln(1 + 1 / shape) - x / shape
        mus = h.mean(axis=0) @ errors / errors.sum() + offsets
        sigmas = np.sqrt(log_y.var() - np.pi**2 / 6 / shape**2) + offsets
        terms = [
            np.log(np.exp(-0.5 * ((h - mu) / sigma) ** 2) @ errors / sigma).sum()
            - 0.5 * ((mu / 5) ** 2 + sigma**2)
            for mu in mus
            for sigma in sigmas
        ]
        logs.append(special.logsumexp(terms))
    masses = special.softmax(logs).reshape(-1, 6).sum(axis=1) * np.diff(edges)
    return masses / masses.sum()


@pytest.mark.parametrize("beside_another_step", [False, True])
@pytest.mark.usefixtures("direct_route")
@pytest.mark.quick_for("True")
def test_a_long_ridge_of_the_shape_is_covered_in_the_right_proportions(beside_another_step):
    y, edges = cases.simulate("weibull", n=500, phi=0.0, sigma=2.0), [0.6, 0.9, 1.2, 2, 5, 10]
    with pm.Model() as model:
        own = [pm.Normal("mu", 0, 5), pm.HalfNormal("sigma", 1), pm.Uniform("shape", 0, 10)]
        h = ums.LatentAR1("h", own[0], 0.0, own[1], shape=500)
        offset = pm.Normal("offset") if beside_another_step else 0.0  # which stays at 0
        ums.WeibullDuration("y", h + offset, own[2], observed=y)
    step = ums.UnifiedMixtureStep([*own, h], model=model, rng=0)
    points = checks.run(step, model.initial_point(), 2000, tune=300)
    shape = 10 * special.expit([point["shape_interval__"] for point in points])
    expected = white_path_shape_posterior(y, edges)
    assert expected.min() > 0.01
    assert step.sampling_state.memory.tuning.plans[0].ridges
    assert az.ess(shape[None]) > 400
    bins = np.digitize(shape, edges)[:, None] == range(1, 6)
    assert checks.worst_z(bins, expected) < checks.Z_LIMIT


@pytest.mark.parametrize(
    ("phi", "sigma", "series", "warned"), [(0, 2, 1, True), (0, 2, 2, True), (0.97, 0.3, 1, False)]
)
@pytest.mark.usefixtures("direct_route")
@pytest.mark.quick_for("0-2-1")
def test_a_ridge_that_is_left_to_another_step_is_reported(caplog, phi, sigma, series, warned):
    y = cases.simulate("weibull", phi=phi, sigma=sigma).reshape(series, -1)
    with pm.Model(), caplog.at_level(logging.WARNING, "pymc"):
        own = [pm.Normal("mu", 0, 5, shape=(series, 1)), pm.HalfNormal("sigma", 1)]
        h, shape = (
            ums.LatentAR1("h", own[0], phi, own[1], shape=y.shape),
            pm.Uniform("shape", 0, 10),
        )
        ums.WeibullDuration("y", h, shape, observed=y)
        steps = [ums.UnifiedMixtureStep([*own, h]), pm.Metropolis([shape])]
        pm.sample(5, tune=100, step=steps, **ONE_CHAIN)
    assert ("List 'shape' in the vars" in caplog.text) == warned


def batch_model(series, n):
    y = np.array([cases.simulate("weibull", n=n, seed=seed) for seed in range(series)])
    with pm.Model() as model:
        mu = pm.Normal("mu", pm.Normal("mean", 0, 5), pm.HalfNormal("sd", 1), shape=series)
        phi, sigma = pm.Uniform("phi", -1, 1, shape=series), pm.HalfNormal("sigma", 1, shape=series)
        h = ums.LatentAR1("h", mu[:, None], phi, sigma, shape=y.shape)
        ums.WeibullDuration("y", h, pm.Uniform("shape", 0, 10), observed=y)
    return model


@pytest.mark.usefixtures("direct_route", "uncompiled")
def test_a_panel_takes_the_skewed_approximation_for_its_series_alone(monkeypatch):
    """A hierarchy's own parameters can be slow with either, and a trial of those is noise."""
    model = batch_model(4, n=100)
    step, point = ums.UnifiedMixtureStep(model=model, rng=0), model.initial_point()
    for _ in range(SKEWNESS.first_judged):
        point, _ = step.step(point)
    state, tuning = step._direct.sampler._latest, step.memory.tuning._replace(typical=None)
    tuning = tuning._replace(findings=tuning.findings._replace(out_of_reach=False))
    monkeypatch.setattr(skewness, "_pays", lambda *_: True)
    for rates, skewed in (((0.0, 0.7), False), ((0.7, 0.0), True)):
        for plan, rate in zip(tuning.plans, rates, strict=True):
            plan.jumps[0, 1:] = 1, rate
        chosen = skewness.choose(step.rng, tuning, state, state.values, rough=False)
        assert (chosen.typical is not None) == skewed


@pytest.mark.slow
@pytest.mark.usefixtures("direct_route")
def test_luck_does_not_bring_in_the_skewed_approximation(monkeypatch):
    """Where the proposals are at fault it gains nothing, though one short chain may seem to."""
    model = cases.FAMILIES["Poisson, ten regressors"]()
    step, point = ums.UnifiedMixtureStep(model=model, rng=0), model.initial_point()
    for _ in range(SKEWNESS.first_judged):
        point, _ = step.step(point)
    state, tuning = step._direct.sampler._latest, step.memory.tuning._replace(typical=None)
    tuning.plans[0].jumps[0, 1:] = 1, 0  # none accepted

    def is_taken(seed):
        rng = np.random.default_rng(seed)
        return skewness.choose(rng, tuning, state, state.values, rough=False).typical is not None

    monkeypatch.setattr(SKEWNESS, "gain", 0.0)  # as if each of its short chains had the luck
    assert not any(map(is_taken, range(24)))
    monkeypatch.setattr(SKEWNESS, "paired_gain", -1.0)  # the fault
    assert sum(map(is_taken, range(24))) > 12


@pytest.mark.slow
def test_units_do_not_matter():
    y, means = cases.simulate("weibull", n=500), []
    for scale in (1.0, 1e9, 1e-5):
        with scd(scale * y, mu_sd=100):
            idata = pm.sample(600, tune=300, **ONE_CHAIN)
        assert az.ess(draws(idata, "sigma")) > 150
        means.append(draws(idata, "h").mean() - np.log(scale))
    np.testing.assert_allclose(means, means[0], atol=0.02)


def test_the_stochastic_volatility_case_study():
    """A random walk with Student-t returns, declared as in PyMC's gallery."""
    rng = np.random.default_rng(0)
    truth = -4.5 + np.cumsum(0.08 * rng.standard_normal(1000))
    with pm.Model(coords={"time": np.arange(1000)}):
        step_size = pm.Exponential("step_size", 10)
        volatility = pm.GaussianRandomWalk(
            "volatility", sigma=step_size, dims="time", init_dist=pm.Normal.dist(0, 100)
        )
        nu = pm.Exponential("nu", 0.1)
        changes = np.exp(truth) * rng.standard_t(8, 1000)
        pm.StudentT("returns", nu=nu, lam=np.exp(-2 * volatility), observed=changes, dims="time")
        idata = pm.sample(600, tune=400, step=ums.UnifiedMixtureStep(), **ONE_CHAIN)
    low, high = np.quantile(draws(idata, "volatility")[0], [0.025, 0.975], axis=0)
    assert np.mean((low < truth) & (truth < high)) > 0.85
    assert np.mean(high - low) < 1
    assert az.ess(draws(idata, "step_size")) > 100


# Mean and sd of mu, phi, sigma and the shape, each rounded in its last digit, by quadrature
# and importance sampling. The error of a mean is about 2% of its sd.
EXACT = {
    "IBM Weibull": ("weibull", "1.109 0.043 0.922 0.025 0.166 0.033 0.936 0.015"),
    "IBM Gamma": ("gamma", "1.087 0.041 0.872 0.052 0.234 0.058 0.959 0.030"),
    "USD": ("normal", "-0.925 0.258 0.9937 0.0029 0.065 0.010"),
    "CHF": ("normal", "-2.815 0.292 0.9859 0.0043 0.208 0.020"),
    "DKK": ("normal", "-8.876 0.086 0.900 0.018 0.432 0.043"),
}


@pytest.mark.skipif(not cases.DATA.exists(), reason="the real data sets are absent")
@pytest.mark.parametrize(
    ("name", "method", "count"),
    [(name, "adaptive", 3000) for name in EXACT]
    + [pytest.param(name, "paper", 40_000, marks=pytest.mark.slow) for name in list(EXACT)[:2]],
)
def test_exact_posteriors_of_real_data(name, method, count):
    law, figures = EXACT[name]
    with cases.standard_model(
        law, cases.returns(name, True) if law == "normal" else cases.ibm(True)
    ) as model:
        names = [rv.name for rv in model.free_RVs if rv.name != "h"]
        idata = pm.sample(
            count, step=ums.UnifiedMixtureStep(method=method), var_names=names, **ONE_CHAIN
        )
    for variable, (mean, sd) in zip(names, np.reshape(figures.split(), (-1, 2)), strict=True):
        x, rounding = draws(idata, variable), 0.5 * 10.0 ** -len(mean.split(".")[1])
        error = np.hypot(np.asarray(az.mcse(x)).item(), 0.02 * float(sd))
        assert abs(x.mean() - float(mean)) < checks.Z_LIMIT * error + rounding, variable
        # mu's tails are so heavy, where phi nears 1, that neither side knows its sd well.
        assert variable == "mu" or x.std() == pytest.approx(float(sd), rel=0.15), variable


@pytest.mark.slow
def test_so_many_zero_returns_that_there_is_no_posterior():
    y = cases.simulate("normal") * (np.arange(1000) % 5 > 1)
    with cases.standard_model("normal", y), pytest.raises(ValueError, match="returns of zero"):
        pm.sample(10, **ONE_CHAIN)
