"""Laws and links that no family describes, through the step, against quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_ums as ums
from pymc_ums.reading.description import sources
from tests import checks
from tests.analysis.reference import simulate_path
from tests.reading.agreement import UNCOMPILED, assert_agrees, step_density

N, RANGES = 4, [(-1.0, 1.0), (-0.5, 0.9), (0.5, 1.5), (0.3, 0.9)]
NAMES = ("mu", "phi", "sigma", "shape")
GRID = (np.arange(-140, 140) + 0.5) * 0.05  # every wall lies midway between two nodes
Y, COUNTS = np.array([0.3, 2.5, 0.8, 0.05]), np.array([0, 5, 1, 0])


def hurdle(h, s):
    positive = stats.poisson.logpmf(COUNTS, np.exp(h)) - np.log(-np.expm1(-np.exp(h)))
    return np.where(COUNTS > 0, np.log(s) + positive, np.log1p(-s))


def mixture(h, s):
    parts = [pm.Normal.dist(h, 0.3), pm.Normal.dist(-h, 0.6)]
    return pm.Mixture("y", pt.stack([s, 1 - s]), parts, observed=Y)


# The model, and its log-likelihood by SciPy, from the state and a parameter in (0.3, 0.9).
CASES = {
    "mixture": (
        mixture,
        lambda h, s: np.log(s * stats.norm.pdf(Y, h, 0.3) + (1 - s) * stats.norm.pdf(Y, -h, 0.6)),
    ),
    "walls": (
        lambda h, s: pm.Truncated("y", pm.Normal.dist(0, 2 * s), h - 1, h + 1, observed=Y),
        lambda h, s: stats.truncnorm.logpdf(Y, (h - 1) / (2 * s), (h + 1) / (2 * s), 0, 2 * s),
    ),
    "identity link": (
        lambda h, s: pm.Poisson("y", s * (h + 1.5), observed=COUNTS),
        lambda h, s: np.where(h > -1.5, stats.poisson.logpmf(COUNTS, s * abs(h + 1.5)), -np.inf),
    ),
    "cauchy": (
        lambda h, s: pm.Cauchy("y", h, s / 2, observed=Y),
        lambda h, s: stats.cauchy.logpdf(Y, h, s / 2),
    ),
    "maximum": (
        lambda h, s: pm.Normal("y", pt.maximum(h, 0), s, observed=Y),
        lambda h, s: stats.norm.logpdf(Y, np.maximum(h, 0), s),
    ),
    "hurdle": (lambda h, s: pm.HurdlePoisson("y", s, pt.exp(h), observed=COUNTS), hurdle),
    "beta-binomial": (
        lambda h, s: pm.BetaBinomial("y", n=5, alpha=pt.softplus(h), beta=s, observed=COUNTS),
        lambda h, s: stats.betabinom.logpmf(COUNTS, 5, np.logaddexp(0, h), s),
    ),
    "censored": (
        lambda h, s: pm.Censored("y", pm.Normal.dist(pt.tanh(h), s), None, 2.5, observed=Y),
        lambda h, s: np.where(
            Y < 2.5, stats.norm.logpdf(Y, np.tanh(h), s), stats.norm.logsf(2.5, np.tanh(h), s)
        ),
    ),
    "potential": (
        lambda h, s: pm.Potential("y", -s * pt.sum(abs(h - Y) ** 1.5)),
        lambda h, s: -s * abs(h - Y) ** 1.5,
    ),
}


def quadrature_z(name, draws):
    declare, log_likelihood = CASES[name]
    with pm.Model() as model:
        theta = [pm.Uniform(x, *r) for x, r in zip(NAMES, RANGES, strict=True)]
        declare(ums.LatentAR1("h", *theta[:3], shape=N), theta[3])
        step = ums.UnifiedMixtureStep(rng=0)
    points = checks.run(step, model.initial_point(), draws, tune=200)
    low, high = np.transpose(RANGES)
    shares = special.expit([[p[f"{x}_interval__"] for x in NAMES] for p in points])
    table = np.column_stack([low + (high - low) * shares, [p["h"] for p in points]])
    with np.errstate(all="ignore"):
        expected = checks.quadrature(log_likelihood, N, RANGES, 6, GRID)
    return checks.worst_z(checks.with_squares(table), expected)


@pytest.mark.parametrize(
    "name", [x if x == "identity link" else pytest.param(x, marks=pytest.mark.slow) for x in CASES]
)
def test_quadrature(name):
    """A short chain seldom visits the Cauchy law's tails, and so understates its own error."""
    assert quadrature_z(name, 6000 if name == "cauchy" else 1500) < checks.Z_LIMIT


@pytest.mark.slow
def test_a_long_path_between_walls_starts_inside_and_keeps_moving():
    rng = np.random.default_rng(0)
    y = simulate_path(rng, (200,), 2.0, 0.9, 0.3) + rng.uniform(-0.5, 0.5, 200)
    with pm.Model() as model:
        h = ums.LatentAR1("h", pm.Normal("mu", 0, 5), 0.9, 0.3, shape=200)
        pm.Uniform("y", h - 0.5, h + 0.5, observed=y)
        step = ums.UnifiedMixtureStep(rng=0)
    paths = np.array([p["h"] for p in checks.run(step, model.initial_point(), 100, tune=60)])
    assert np.all(np.abs(paths - y) <= 0.5)
    assert np.mean(np.diff(paths, axis=0) != 0, axis=0).min() > 0.3


def test_a_family_read_from_its_logp_has_the_same_density(monkeypatch):
    with pm.Model() as model:
        h = ums.LatentAR1("h", pm.Normal("mu"), 0.5, 0.7, shape=N)
        ums.WeibullDuration("y", h + pm.Normal("effect") * Y, pm.HalfNormal("shape"), observed=Y)
        fast = ums.UnifiedMixtureStep(**UNCOMPILED)
        monkeypatch.setattr(sources, "_USE_FAMILIES", False)
        general = ums.UnifiedMixtureStep(**UNCOMPILED)
    assert [bool(x._direct.target.parts[0].source.family) for x in (fast, general)] == [True, False]
    point = {name: x + 0.3 for name, x in model.initial_point().items()}
    assert step_density(general, point) == pytest.approx(step_density(fast, point))


def test_a_panel_follows_new_data_of_another_length():
    with pm.Model() as model:
        y = pm.Data("data", np.stack([Y, -Y]))
        h = ums.LatentAR1("h", 0, 0.5, 0.7, shape=(2, y.shape[1]))
        pm.StudentT("y", 3, mu=h, sigma=pm.HalfNormal("noise", shape=(2, 1)), observed=y)
        step = ums.UnifiedMixtureStep(**UNCOMPILED)
        assert step._direct.target.layout.series.shape == (2, 1)
        pm.set_data({"data": np.arange(12.0).reshape(2, 6) % 5})
    assert step.step(model.initial_point())[0]["h"].shape == (2, 6)
    assert_agrees(step, model, count=2)


def test_a_missing_value_is_left_out():
    def build(y, seen):
        with pm.Model() as model:
            h = ums.LatentAR1("h", 0, 0.5, 0.7, shape=N)
            pm.Laplace("y", h[seen], 0.5, observed=y)
            return model, ums.UnifiedMixtureStep(**UNCOMPILED)

    with pytest.warns(pm.exceptions.ImputationWarning):
        model, step = build(np.where(COUNTS == 5, np.nan, Y), slice(None))
    point = model.initial_point() | {"h": Y[::-1].copy()}
    without = build(Y[[0, 2, 3]], [0, 2, 3])[1]
    assert step_density(step, point) == pytest.approx(step_density(without, point))
    assert step.step(point)[0]["y_unobserved"] != point["y_unobserved"]


def test_impossible_data_are_named():
    with pm.Model():
        pm.LogNormal("y", ums.LatentAR1("h", 0, 0.5, 0.7, shape=N), 1, observed=Y - 0.1)
        with pytest.raises(ValueError, match=r"'y'.*position 3"):
            ums.UnifiedMixtureStep(**UNCOMPILED)
