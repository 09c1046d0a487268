"""The direct route's guard notices planted misreadings, and nothing else."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_ums as ums
from pymc_ums.core.settings import CLIMB
from pymc_ums.reading.reference import Reference
from pymc_ums.reading.spellings import PointMap
from pymc_ums.step import direct, guard
from pymc_ums.step.guard import Guard
from tests import checks

pytestmark = pytest.mark.usefixtures("direct_route", "uncompiled")
N = 12
PATHS = {
    "scalar": lambda sigma: ums.LatentAR1("h", 0, 0.5, sigma, shape=N),
    "respelt": lambda sigma: (sigma * pm.Normal("z", shape=N)).cumsum(),
    "block": lambda sigma: (
        ums.LatentAR1("h", 0, 0.5, sigma, shape=N) + pm.Normal("z", 0, 0.1, shape=N).cumsum()
    ),
}


def build(path="scalar", penalty=None, y=0.0):
    with pm.Model() as model:
        sigma, weight = pm.HalfNormal("sigma", 5), pm.Data("weight", 0.0)
        h = PATHS[path](sigma)
        pm.Normal("y", h, 0.5, observed=np.full(N, y))
        if penalty:
            pm.Potential("penalty", penalty(h, sigma, weight))
    return model


def overlooking(monkeypatch, path, penalty, y=0.0):
    """The step of a reader that drops a Potential."""
    whole = build(path, penalty, y)
    monkeypatch.setattr(direct, "Reference", lambda model: Reference(whole))
    read = build(path, y=y)
    return ums.UnifiedMixtureStep(model=read, rng=0), whole


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (lambda h, sigma, _: -0.01 * (h**2).sum(), "model.logp by"),
        (lambda h, sigma, _: -(h[h < 0] ** 2).sum(), "model.logp by"),
        (lambda h, sigma, _: pt.log(sigma), "model.logp by"),
        (lambda h, sigma, _: pt.where((h > -0.01).all(), 0, -np.inf), "'penalty' rules out"),
        (lambda h, sigma, _: pm.logp(pm.Poisson.dist(1e-3 + h), 0), "'penalty' rules out"),
    ],
    ids=["path", "mask", "parameter", "bound", "check"],
)
def test_a_dropped_term_is_refused(monkeypatch, path, penalty, message):
    with pytest.raises(ums.UnsupportedModelError, match=message):
        overlooking(monkeypatch, path, penalty)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("tune", [0, 30])
def test_a_term_that_shows_only_where_the_chain_goes(monkeypatch, path, tune):
    monkeypatch.setattr(guard, "near_the_data", lambda target: [target.point] * 2)
    step, model = overlooking(monkeypatch, path, lambda h, *_: -pt.maximum(h - 25, 0).sum(), 30.0)
    with pytest.raises(ums.UnsupportedModelError, match="chain has visited"):
        checks.run(step, model.initial_point(), 30 - tune, tune)


@pytest.mark.parametrize("path", ["scalar", "respelt"])
def test_a_term_that_shows_only_near_the_data(monkeypatch, path):
    with pytest.raises(ums.UnsupportedModelError, match="near the data"):
        overlooking(monkeypatch, path, lambda h, *_: -pt.maximum(h - 25, 0).sum(), 30.0)


def test_data_that_the_reader_has_baked_in(monkeypatch):
    step, model = overlooking(monkeypatch, "scalar", lambda h, _, weight: -weight * (h**2).sum())
    point = checks.run(step, model.initial_point(), 1, tune=30)[-1]
    pm.set_data({"weight": 1.0}, model=model)
    for _ in range(2):
        with pytest.raises(ums.UnsupportedModelError, match="set_data"):
            step.step(point)


def test_a_wrong_jacobian(monkeypatch):
    monkeypatch.setattr(PointMap, "log_jacobian", lambda self, point: 0.0)
    with pytest.raises(ums.UnsupportedModelError, match="misread"):
        ums.UnifiedMixtureStep(model=build("respelt"))


def test_plain_sampling_falls_back_on_a_mismatch_that_no_route_avoids(monkeypatch):
    whole = build(penalty=lambda h, *_: -(h**2).sum())
    monkeypatch.setattr(direct, "Reference", lambda model: Reference(whole))
    assert list(pm.sampling.mcmc.assign_step_methods(build())[1]) == [pm.NUTS]


def far_from_zero():
    y = 1e11 + np.sin(np.arange(N))
    pm.Normal("y", ums.LatentAR1("h", 1e11, 0.5, pm.HalfNormal("sigma"), shape=N), 1, observed=y)


def far_tail():
    """PyMC's graph, before its rewrites, rounds the first probability to 0."""
    h = ums.LatentAR1("h", 40, 0.5, pm.HalfNormal("sigma", 0.01), shape=N)
    pm.Bernoulli("y", logit_p=h, observed=np.arange(N) > 0)


def gaps_in_data():
    data = pm.Data("data", np.ones(N))
    pm.Normal("y", PATHS["respelt"](pm.HalfNormal("sigma")), 1, observed=data)
    pm.set_data({"data": np.where(np.arange(N) % 3, 1.0, np.nan)})


def imputed():
    with pytest.warns(pm.exceptions.ImputationWarning):
        y = np.where(np.arange(N) % 3, 1.0, np.nan)
        pm.Gamma("y", 2, pt.exp(PATHS["block"](pm.HalfNormal("sigma"))), observed=y)


def other_steps():
    scale = 1 + pm.Poisson("count", 2)
    pm.Normal("y", PATHS["respelt"](scale * pm.HalfNormal("sigma")), scale, observed=np.ones(N))


@pytest.mark.parametrize("declare", [far_from_zero, far_tail, gaps_in_data, imputed, other_steps])
def test_no_false_alarm(monkeypatch, declare):
    if declare is far_from_zero:  # so far that the warm start would refuse it
        monkeypatch.setattr(CLIMB, "clearance", 0.0)
    compared, compare = [], Guard._compare
    monkeypatch.setattr(Guard, "_compare", lambda *given: compared.append(compare(*given)))
    with pm.Model() as model:
        declare()
        step = ums.UnifiedMixtureStep(rng=0)
    point = model.initial_point()
    for draw in range(30):
        point = step.step(point | {"count": np.array(draw % 4)})[0]
    assert len(compared) == 6
