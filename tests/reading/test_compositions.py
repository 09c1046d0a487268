"""Spellings, links and laws composed at random: each is read as PyMC's own density, or refused."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from pytensor.tensor.signal import convolve1d

import pymc_ums as ums
from pymc_ums.reading.spellings import PointMap
from pymc_ums.step.guard import Guard
from tests.reading.agreement import UNCOMPILED
from tests.reading.spellings import (
    COUNTS,
    GAPS,
    NEAR_MISSES,
    SPELLINGS,
    SUMS,
    N,
    assert_same_density,
    normal,
)

pytestmark = pytest.mark.filterwarnings("ignore:Support point not defined")

PATHS = SPELLINGS | SUMS
PATHS |= {
    "LatentAR1": lambda a, s: ums.LatentAR1("h", a, 0.6, s, shape=N),
    "AR(2)": lambda a, s: pm.AR("h", [0.3 * a, 0.2], s, init_dist=normal(), shape=N),
    "walks": lambda a, s: pm.GaussianRandomWalk("h", a, s, init_dist=normal(), shape=(2, N)),
}


def used_elsewhere(h):
    """The model's largest variable, which holds the shocks or the states, has a second use."""
    model = pm.modelcontext(None)
    point = model.initial_point()
    rv = max(model.free_RVs, key=lambda rv: point[model.rvs_to_values[rv].name].size)
    pm.Logistic("elsewhere", rv.ravel()[-1], 1, observed=0.4)
    return h


LOCAL_LINKS = {
    "plain": lambda h: h,
    "tanh": pt.tanh,
    "background": lambda h: pt.log(pm.HalfNormal("floor") + pt.exp(h)),
    "clipped": lambda h: pt.clip(h, -1, 1.5),
    "loading": lambda h: pm.Normal("loading", 1, 1) * h + pm.Normal("slope") * GAPS,
    "gathered": lambda h: h[..., [5, 0, 0, 2, 3, 3]],
    "differences": lambda h: h - 0.5 * h[..., [0, 0, 1, 2, 3, 4]],
    "delayed": lambda h: pt.log(convolve1d(pt.exp(h), np.array([0.7, 0.3]))[..., :N]),
    "effects": lambda h: h + pm.ZeroSumNormal("groups", shape=14)[np.arange(N) * 2],
    "second path": lambda h: h + ums.LatentAR1("other", 0, 0.3, 0.5, shape=N),
    "used elsewhere": used_elsewhere,
}
LINKS = LOCAL_LINKS | {
    "whole past": lambda h: pt.log(pt.exp(h).cumsum(-1)),
    "sorted": lambda h: pt.sort(h, -1),
    "times a path": lambda h: h * pt.exp(0.3 * pm.Normal("v", shape=N).cumsum()),
}
LAWS = {
    "Poisson": lambda x, y: pm.Poisson("y", pt.exp(x), observed=y),
    "probit": lambda x, y: pm.Bernoulli("y", pm.math.invprobit(x / 4), observed=y > 1),
    "Normal": lambda x, y: pm.Normal("y", x, pm.HalfNormal("noise"), observed=y),
    "mean and scale": lambda x, y: pm.Normal("y", x, pt.exp(x / 4), observed=y),
    "Student-t": lambda x, y: pm.StudentT("y", pm.Gamma("nu", 8, 2), mu=x, observed=y),
    "Weibull": lambda x, y: ums.WeibullDuration("y", x, pm.Gamma("k", 9, 9), observed=y + 0.5),
    "zero-inflated": lambda x, y: pm.ZeroInflatedPoisson("y", 0.7, pt.exp(x), observed=y),
    "censored": lambda x, y: pm.Censored("y", pm.Logistic.dist(x, 1), 0, 5, observed=y),
    "Potential": lambda x, y: pm.Potential("y", -(GAPS * pt.abs(x - y)).sum()),
}


def assert_reads_the_users_density(step, model, rng):
    """As the step's own variables move. The Jacobian of its map is checked apart."""
    target, points = step._direct.target, step._direct.translator._points
    logp = model.compile_logp(mode="FAST_COMPILE")

    def nudged(x):
        return np.asarray(x + 0.2 * rng.standard_normal(x.shape)) if x.dtype.kind == "f" else x

    first = points.inward({name: nudged(x) for name, x in model.initial_point(0).items()})
    second = first | target.point_of(nudged(target.pack(first)), nudged(target.states_at(first)))
    gaps = []
    for inner in (first, second):
        read, h = target.evaluate(target.pack(inner)), target.states_at(inner)
        ours = read.log_prior + read.prior.log_density(h).sum() + read.log_likelihood(h).sum()
        outer = points.outward(inner)
        gaps.append(ours + points.log_jacobian(outer) - logp(outer))
    assert np.isfinite(gaps).all()
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5)


def check(path, link, law):
    with pm.Model() as model:
        spell = PATHS[path] if path in PATHS else NEAR_MISSES[path][0]
        x = LINKS[link](spell(pm.Normal("a"), pm.HalfNormal("s")))
        LAWS[law](x, np.tile(COUNTS, (2, 1)) if x.ndim == 2 else COUNTS)
    try:
        result = ums.UnifiedMixtureStep(model=model, **UNCOMPILED)
    except ums.UnsupportedModelError as error:
        assert path in NEAR_MISSES or link not in LOCAL_LINKS, error
        assert "misread" not in str(error), "a misreading, caught by the step's guard"
        return
    for step in getattr(result, "methods", [result]):
        assert_reads_the_users_density(step, model, np.random.default_rng(0))
        if step._direct.translator.respelling.stages:
            assert_same_density(step._direct.translator.respelling)


@pytest.mark.parametrize("count", [4, pytest.param(20, marks=pytest.mark.slow)])
def test_each_model_is_read_exactly_or_refused(count):
    @seed(count)
    @settings(
        max_examples=count,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(*(st.sampled_from(list(x)) for x in (PATHS | NEAR_MISSES, LINKS, LAWS)))
    def holds(path, link, law):
        check(path, link, law)

    holds()


def test_that_test_sees_a_wrong_jacobian_that_the_step_overlooks(monkeypatch):
    monkeypatch.setattr(Guard, "probe", lambda self: None)
    monkeypatch.setattr(PointMap, "log_jacobian", lambda self, point: 0.0)
    with pytest.raises(AssertionError):
        check("scaled before", "tanh", "Normal")
