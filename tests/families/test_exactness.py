"""Every family, through the step, against quadrature and a Geweke test. SciPy gives the laws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_ums as ums
from pymc_ums.core.moves import marginal
from pymc_ums.reading import division
from pymc_ums.step.guard import Guard
from tests import checks

pytestmark = pytest.mark.usefixtures("long_shape_steps")

N = 4
NAMES = ("mu", "phi", "sigma", "shape")


class Case(NamedTuple):
    declare: Callable  # (h, shape, observed=...) to a PyMC variable
    law: Callable  # (h, shape) to a SciPy law, before rounding or censoring
    y: list
    shape: tuple | float = 1.0
    resolution: float = 0.0
    limits: tuple = (-np.inf, np.inf)
    grid: np.ndarray | None = None

    def bounds(self, y):
        low, high = y - self.resolution / 2, y + self.resolution / 2
        return np.where(y <= self.limits[0], -np.inf, low), np.where(
            y >= self.limits[1], np.inf, high
        )

    def log_likelihood(self, h, shape):
        law, y = self.law(h, shape), np.array(self.y, float)
        if hasattr(law.dist, "pmf"):
            return law.logpmf(y)
        low, high = self.bounds(y)
        mass = np.where(
            law.cdf(low) < 0.5, law.cdf(high) - law.cdf(low), law.sf(low) - law.sf(high)
        )
        with np.errstate(divide="ignore"):
            return np.where(low < high, np.log(mass), law.logpdf(y))

    def draw(self, rng, h, shape):
        y = self.law(h, shape).rvs(random_state=rng).astype(float)
        return np.clip(
            np.round(y / self.resolution) * self.resolution if self.resolution else y, *self.limits
        )

    def uniforms(self, rng, y, h, shape):
        law = self.law(h, shape)
        low, high = (y - 1, y) if hasattr(law.dist, "pmf") else self.bounds(y)
        return law.cdf(low) + rng.random(y.shape) * (law.cdf(high) - law.cdf(low))


def weibull(h, shape):
    return stats.weibull_min(shape, scale=np.exp(h) / special.gamma(1 + 1 / shape))


def gamma(h, shape):
    return stats.gamma(shape, scale=np.exp(h) / shape)


TIMES, RETURNS, COUNTS, TICKS = (
    [0.3, 2.5, 0.8, 0.05],
    [0.0, -2.5, 0.8, 0.05],
    [0, 7, 1, 0],
    [0, 9, 1, 0],
)
CASES = {
    "exponential": Case(lambda h, s, **y: ums.ExponentialDuration("y", h, **y), gamma, TIMES),
    "weibull": Case(
        lambda h, s, **y: ums.WeibullDuration("y", h, s, **y), weibull, TIMES, (0.5, 2)
    ),
    "gamma": Case(lambda h, s, **y: ums.GammaDuration("y", h, s, **y), gamma, TIMES, (0.5, 3)),
    "volatility": Case(
        lambda h, s, **y: pm.Normal("y", s, pt.exp(h / 2), **y),
        lambda h, s: stats.norm(s, np.exp(h / 2)),
        RETURNS,
        (0.9, 1.5),
    ),
    "zero return": Case(
        lambda h, s, **y: pm.Normal("y", 0, pt.exp(h / 2), **y),
        lambda h, s: stats.norm(0, np.exp(h / 2)),
        RETURNS,
    ),
    "normal mean": Case(lambda h, s, **y: pm.Normal("y", h, s, **y), stats.norm, RETURNS, (0.5, 2)),
    "student t": Case(
        lambda h, s, **y: pm.StudentT("y", s, lam=pt.exp(-h), **y),
        lambda h, s: stats.t(s, 0, np.exp(h / 2)),
        RETURNS,
        (1, 6),
    ),
    "poisson": Case(
        lambda h, s, **y: pm.Poisson("y", pt.exp(h + s * np.arange(N)), **y),
        lambda h, s: stats.poisson(np.exp(h + s * np.arange(N))),
        COUNTS,
        (-0.5, 0.5),
    ),
    "poisson, rare": Case(
        lambda h, s, **y: pm.Poisson("y", 0.02 * pt.exp(h), **y),
        lambda h, s: stats.poisson(0.02 * np.exp(h)),
        [0, 0, 0, 0],
    ),
    "poisson, large": Case(
        lambda h, s, **y: pm.Poisson("y", 2e4 * pt.exp(h), **y),
        lambda h, s: stats.poisson(2e4 * np.exp(h)),
        [15000, 31000, 22000, 12000],
        grid=np.linspace(-0.6, 0.6, 301),
    ),
    "negative binomial": Case(
        lambda h, s, **y: pm.NegativeBinomial("y", mu=pt.exp(h), alpha=s, **y),
        lambda h, s: stats.nbinom(s, s / (s + np.exp(h))),
        COUNTS,
        (0.5, 4),
    ),
    "bernoulli": Case(
        lambda h, s, **y: pm.Bernoulli("y", logit_p=s * h, **y),
        lambda h, s: stats.bernoulli(special.expit(s * h)),
        [1, 1, 0, 1],
        (0.5, 2),
    ),
    "binomial": Case(
        lambda h, s, **y: pm.Binomial("y", 7, pm.math.sigmoid(h), **y),
        lambda h, s: stats.binom(7, special.expit(h)),
        COUNTS,
    ),
    "gumbel": Case(lambda h, s, **y: pm.Gumbel("y", h, s, **y), stats.gumbel_r, RETURNS, (0.5, 2)),
    "censored weibull": Case(
        lambda h, s, **y: pm.Censored("y", pm.Weibull.dist(s, pt.exp(h)), 0.125, 2.0, **y),
        lambda h, s: stats.weibull_min(s, scale=np.exp(h)),
        [0.3, 2.0, 0.8, 0.125],
        (0.5, 2),
        limits=(0.125, 2),
    ),
    "censored gamma": Case(
        lambda h, s, **y: pm.Censored("y", pm.Gamma.dist(s, s * pt.exp(-h)), None, 2.0, **y),
        gamma,
        [0.3, 2.0, 2.0, 0.1],
        (0.5, 3),
        limits=(-np.inf, 2),
    ),
    "rounded exponential": Case(
        lambda h, s, **y: ums.ExponentialDuration("y", h, resolution=1, **y),
        gamma,
        TICKS,
        resolution=1,
    ),
    "rounded weibull": Case(
        lambda h, s, **y: ums.WeibullDuration("y", h, s, resolution=1, **y),
        weibull,
        TICKS,
        (0.5, 2),
        1,
    ),
    "rounded gamma": Case(
        lambda h, s, **y: ums.GammaDuration("y", h, s, resolution=1, **y), gamma, TICKS, (0.5, 3), 1
    ),
    "rounded weibull, halt": Case(
        lambda h, s, **y: ums.WeibullDuration("y", h, s, resolution=1, **y),
        weibull,
        [0, 4592, 0, 1],
        (0.7, 1.2),
        1,
    ),
    "rounded gamma, halt": Case(
        lambda h, s, **y: ums.GammaDuration("y", h, s, resolution=1, **y),
        gamma,
        [0, 4592, 0, 1],
        (0.5, 1.5),
        1,
    ),
}
IN_THE_PAPER = ["exponential", "weibull", "gamma", "zero return"]
RUNS = [(name, "adaptive") for name in CASES] + [(name, "paper") for name in IN_THE_PAPER]
EACH_FORM = [
    *("weibull", "zero return", "normal mean", "student t", "poisson, rare", "negative binomial"),
    *("binomial", "censored weibull", "rounded gamma", "rounded weibull, halt"),
]
QUICK = [*((name, "adaptive") for name in EACH_FORM), ("gamma", "paper")]


class Chain:
    def __init__(self, case, method):
        self.case, self.ranges = case, [(-1.0, 1.0), (-0.5, 0.9), (0.5, 1.5), case.shape]
        with pm.Model() as self.model:
            theta = [
                pm.Uniform(x, *r) if np.ndim(r) else r
                for x, r in zip(NAMES, self.ranges, strict=True)
            ]
            h = ums.LatentAR1("h", *theta[:3], shape=N)
            case.declare(h, theta[3], observed=pm.Data("data", np.array(case.y)))
            self.step = ums.UnifiedMixtureStep(method=method, rng=0)
        self.point = checks.run(self.step, self.model.initial_point(), 1, tune=300)[0]

    def theta(self, point):
        return [
            r[0] + (r[1] - r[0]) * special.expit(point[f"{x}_interval__"]) if np.ndim(r) else r
            for x, r in zip(NAMES, self.ranges, strict=True)
        ]

    def quadrature_z(self, draws):
        points = checks.run(self.step, self.point, draws, tune=0)
        free = [bool(np.ndim(r)) for r in self.ranges]
        table = np.array([[*np.array(self.theta(p))[free], *p["h"]] for p in points])
        expected = checks.quadrature(self.case.log_likelihood, N, self.ranges, 8, self.case.grid)
        return checks.worst_z(checks.with_squares(table), expected)

    def geweke_z(self, replicates):
        """From a draw of the whole model, three draws of the step must lead to another."""
        rng, rows = np.random.default_rng(1), []
        self.step._direct.guard.visit = lambda *points: None  # most of the cost of new data
        for _ in range(replicates):
            point = {name: special.logit(rng.random(())) for name in self.point}
            theta = self.theta(point)
            point["h"] = checks.draw_path(rng, *theta[:3], N)
            y = self.case.draw(rng, point["h"], theta[3])
            self.model["data"].set_value(y.astype(self.model["data"].dtype))
            point = checks.run(self.step, point, 3, tune=0)[-1]
            rows.append([*self.theta(point), *point["h"], *y])
        theta, h, y = np.split(np.array(rows), [4, 4 + N], axis=1)
        pivots = checks.pivots(theta, self.ranges, h, self.case.uniforms(rng, y, h, theta[:, 3:]))
        return checks.largest(pivots.mean(axis=0) / stats.sem(pivots))


@pytest.mark.parametrize(
    ("name", "method", "effort"),
    [(*run, 1) for run in QUICK] + [pytest.param(*x, 10, marks=pytest.mark.slow) for x in RUNS],
)
@pytest.mark.quick_for("poisson", "halt")
def test_quadrature_and_geweke(name, method, effort):
    chain = Chain(CASES[name], method)
    assert chain.quadrature_z(3000 * effort) < checks.Z_LIMIT
    assert chain.geweke_z(400 * effort) < checks.Z_LIMIT


@pytest.mark.slow
def test_a_dropped_correction_is_noticed(monkeypatch):
    """At these shapes the published mixture is poor."""
    chain = Chain(CASES["gamma"]._replace(shape=(12.0, 20.0)), "paper")
    assert chain.geweke_z(600) < checks.Z_LIMIT
    monkeypatch.setattr(marginal, "log_correction", lambda state, *rest: np.zeros(N))
    assert chain.geweke_z(600) > checks.Z_LIMIT


@pytest.mark.parametrize("method", ["adaptive", "paper"])
@pytest.mark.quick_for("paper")
def test_a_dropped_jacobian_is_noticed(monkeypatch, method):
    logp = pm.Model.logp
    monkeypatch.setattr(
        pm.Model, "logp", lambda *given, **options: logp(*given, jacobian=False, **options)
    )
    chain = Chain(CASES["weibull"], method)
    assert chain.quadrature_z(1000) > checks.Z_LIMIT
    assert chain.geweke_z(400) > checks.Z_LIMIT


@pytest.mark.parametrize("method", ["adaptive", "paper"])
@pytest.mark.quick_for("adaptive")
def test_a_wrong_first_variance_is_noticed(monkeypatch, method):
    read = division.read_path
    monkeypatch.setattr(
        division, "read_path", lambda rv: read(rv)._replace(first_sd=read(rv).sigma)
    )
    case = CASES["exponential"]._replace(y=[30.0, 25.0, 8.0, 5.0])
    with pytest.raises(ums.UnsupportedModelError, match="misread"):
        Chain(case, "paper")  # which has no other route
    monkeypatch.setattr(Guard, "_compare", lambda *given: None)
    assert Chain(case, method).quadrature_z(3000) > checks.Z_LIMIT
