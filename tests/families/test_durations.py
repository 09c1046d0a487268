"""Merged durations, and the laws with two shapes, through the step and the analysis."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import graph_replace
from scipy import stats

import pymc_ums as ums
from pymc_ums.core.likelihood.intervals import Interval
from pymc_ums.reading.description.links import LinkReader
from pymc_ums.reading.description.sources import law_fields
from pymc_ums.reading.graphs.questions import sources
from pymc_ums.step.guard import Guard
from tests import checks
from tests.distributions.laws import LAWS, ours, scipys
from tests.distributions.test_merged import UNCOMPILED
from tests.families.test_exactness import Case, Chain
from tests.step.models import QUIET

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
DATA = {"exact": [0.3, 2.5, 0.8, 0.05], "rounded": [0, 3, 1, 0], "merged": [1, 3, 1, 2]}


def case(name, kind, censored=False):
    step, merged = None if kind == "exact" else 1.0, kind == "merged"
    limits = (1.0, 3.0) if step else (0.25, 2.0)

    def declare(h, s, **y):
        if censored:
            return pm.Censored("y", ours(name, h, s, resolution=step, merged=merged), *limits, **y)
        return ours(name, h, s, "y", resolution=step, merged=merged, **y)

    limits = limits if censored else (-np.inf, np.inf)
    y = list(np.clip(DATA[kind], *limits))
    law = lambda h, s: scipys(name, h, s, 0.5 if merged else None)  # noqa: E731
    return Case(declare, law, y, 1.0 if name == "exponential" else (0.6, 2.0), step or 0.0, limits)


KINDS = [(name, "merged") for name in LAWS]
KINDS += [(name, kind) for name in ("generalized", "burr") for kind in ("exact", "rounded")]


def read(rv, h, y):
    """The log-likelihood and the distribution function that the step and the analysis use."""
    eta, law = LinkReader(lambda x: bool(sources([x], {h}))).read(
        rv, pt.as_tensor(np.array(y, float))
    )

    def value(x):
        return pytensor.function([], pt.as_tensor(x).astype("float64"), mode=UNCOMPILED)()

    def column(x):
        return x.item() if x.size == 1 else x

    shift, at_one = (value(graph_replace(eta, {h: pt.full(len(y), x, "float64")})) for x in (0, 1))
    slope, pieces = at_one - shift, law.pieces()
    forms = [x.form.of([column(value(c)) for c in x.columns], len(y)) for x in pieces]
    active = [value(x.active) for x in pieces]
    law = replace(law, **{name: value(x) for name, x in law_fields(law).items()})

    def log_density(h):
        eta = slope * h + shift + np.zeros(len(y))
        parts = zip(active, forms, strict=True)
        return sum(np.where(used, form.log_density(eta), 0.0) for used, form in parts)

    return log_density, lambda h: law.cdf(slope * h + shift)


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.parametrize(("name", "kind"), KINDS)
def test_the_reading_matches_scipy(name, kind, censored):
    known = case(name, kind, censored)
    with pm.Model():
        path = ums.LatentAR1("h", 0, 0.5, 1, shape=4)
        log_density, cdf = read(known.declare(path, 1.4), path, known.y)
    h = np.linspace(-2, 4, 7)[:, None]
    np.testing.assert_allclose(log_density(h), known.log_likelihood(h, 1.4), 1e-8, 1e-11)
    expected = [known.law(h, 1.4).cdf(x) for x in known.bounds(np.array(known.y))]
    np.testing.assert_allclose(cdf(h), expected, atol=1e-12)
    if kind == "merged":  # as the mean vanishes, a duration is one step long
        far, first = np.array([[-25.0], [-40.0], [-150.0], [-3000.0]]), np.equal(known.y, 1)
        limit = 1 - 3**-2.9 if name == "burr" else 1.0
        np.testing.assert_allclose(np.exp(log_density(far)[:, first]), limit, rtol=1e-10)
        assert np.all(log_density(far)[:, ~first] < (-3 if name == "burr" else -1e9))
        np.testing.assert_allclose(cdf(far)[1][:, first], limit, rtol=1e-10)


QUICK = [("weibull", "merged")]


@pytest.mark.parametrize(
    ("name", "kind"),
    [x if x in QUICK else pytest.param(*x, marks=pytest.mark.slow) for x in KINDS],
)
@pytest.mark.slow
def test_quadrature_and_geweke(name, kind):
    chain = Chain(case(name, kind), "adaptive")
    assert chain.quadrature_z(3000) < checks.Z_LIMIT
    assert chain.geweke_z(400) < checks.Z_LIMIT


@pytest.mark.slow
def test_a_dropped_floor_is_noticed(monkeypatch):
    monkeypatch.setattr(Interval, "log_density", lambda self, eta: self.log_mass(eta))
    with pytest.raises(ums.UnsupportedModelError, match="misread"):
        Chain(case("gamma", "merged"), "paper")
    monkeypatch.setattr(Guard, "_compare", lambda *given: None)
    assert Chain(case("gamma", "merged"), "adaptive").quadrature_z(3000) > checks.Z_LIMIT


def test_new_data_are_checked():
    with pm.Model() as model:
        data = pm.Data("data", np.arange(100.0) % 3)
        h = ums.LatentAR1("h", 0, 0.5, 1, shape=100)
        ums.ExponentialDuration("kept", h, resolution=1, observed=data)
        ums.ExponentialDuration(
            "y", h, resolution=1, merged=True, observed=pm.Data("z", [1.0] * 100)
        )
        step = ums.UnifiedMixtureStep(compile_kwargs={"mode": "FAST_COMPILE"})
        pm.set_data({"data": 1 + np.arange(100.0) % 2})
        with pytest.warns(UserWarning, match="'kept'.*merged=True"):
            step.step(model.initial_point())
        pm.set_data({"data": np.zeros(100), "z": np.zeros(100)})
        with pytest.raises(ValueError, match=r"'y'.*position 0.*merged"):
            step.step(model.initial_point())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("name", ["generalized", "burr"])
def test_imputation_forecasts_and_residuals(name):
    rng, options = np.random.default_rng(0), {"resolution": 1, "merged": True}
    path = checks.draw_path(rng, 0.0, 0.8, 0.4, 300)
    y = np.round(scipys(name, path, 0.9, 0.5).rvs(rng))
    y[5] = np.nan
    with pm.Model():
        ours(name, ums.LatentAR1("h", 0, 0.8, 0.4, shape=300), 0.9, "y", observed=y, **options)
        idata = pm.sample(1000, tune=50, chains=1, random_seed=0, **QUIET)
        ahead = ums.forecast(idata, 1, random_seed=0, progressbar=False)
        residuals = ums.pit_residuals(idata, draws=2, random_seed=0, progressbar=False)["y"].values
    assert stats.kstest(residuals[~np.isnan(residuals)], "uniform").pvalue > 1e-3
    for source, at in ((idata.posterior, 5), (ahead, 0)):
        h, drawn = (source[x].values[0, :, at] for x in "hy")
        law = scipys(name, h, 0.9, 0.5)
        uniforms = rng.uniform(law.cdf(drawn - 0.5), law.cdf(drawn + 0.5))
        assert drawn.min() == 1
        assert stats.kstest(uniforms, "uniform").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_an_imputed_duration_on_which_more_data_depend():
    with pm.Model():
        h = ums.LatentAR1("h", 0, 0.0, 1.0, shape=2)
        y = ours("weibull", h, 1.3, "y", resolution=1, merged=True, observed=[2, np.nan])
        pm.Normal("echo", y[1], 1, observed=3.0)
        steps = [
            ums.UnifiedMixtureStep([h]),
            pm.Metropolis([pm.modelcontext(None)["y_unobserved"]]),
        ]
        idata = pm.sample(4000, step=steps, chains=1, random_seed=0, **QUIET)
    grid, k = np.linspace(-6, 6, 200)[:, None], np.arange(1, 12)
    law = scipys("weibull", grid, 1.3, 0.5)
    weights = stats.norm.pdf(grid) * (law.sf(k - 0.5) - law.sf(k + 0.5)) * stats.norm.pdf(k - 3)
    expected = [np.sum(weights * x) / weights.sum() for x in (grid, k)]
    draws = np.column_stack([idata.posterior[x].values[0, :, 1] for x in "hy"])
    assert checks.worst_z(draws, expected) < checks.Z_LIMIT
