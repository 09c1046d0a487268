"""Plain ``pm.sample()``."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.sampling.mcmc import assign_step_methods

import pymc_ums as ums
from pymc_ums.reading.lowering.scalar import ScalarTarget
from tests.step.models import QUIET, BlackBox, lines, scd

pytestmark = pytest.mark.usefixtures("uncompiled")
SHORT = {"tune": 10, "draws": 10, "chains": 1, **QUIET}


def assignment(model, step=None):
    selected = assign_step_methods(model, step)[1]
    return {
        kind.__name__: sorted(model.values_to_rvs[x].name for x in xs)
        for kind, xs in selected.items()
    }


def test_the_step_is_picked_with_or_without_a_context():
    assert "path_acceptance" in pm.sample(model=scd(), **SHORT).sample_stats
    with scd():
        assert (
            "path_acceptance"
            in pm.sample(unified_mixture={"method": "paper"}, **SHORT).sample_stats
        )


def test_it_takes_all_that_is_continuous():
    with pm.Model() as model:
        pm.Normal("unrelated")
        mu = pm.Normal("mu", pm.Normal("hyper")) + pm.Poisson("jumps", 1)
        h = ums.LatentAR1("h", mu, 0.5, 1, shape=300)
        pm.Poisson("y", pt.exp(h + pm.Normal("effects", shape=300)), observed=np.ones(300))
    assert assignment(model) == {
        "UnifiedMixtureStep": ["effects", "h", "hyper", "mu", "unrelated"],
        "Metropolis": ["jumps"],
    }


def test_it_fills_in_around_the_users_steps():
    with scd() as model:
        rest = assignment(model, pm.Metropolis([model["gamma"]]))
        assert rest == {"UnifiedMixtureStep": ["h", "mu", "phi", "sigma"]}
        assert list(assignment(model, pm.Metropolis([model["h"]]))) == ["NUTS"]


def test_a_model_that_cannot_be_read_is_taken_with_one_log_line(caplog):
    with pm.Model() as model:
        h = ums.LatentAR1("h", pm.Normal("mu"), 0.5, 1, shape=3)
        pm.Laplace("y", pt.sort(h), 1, observed=np.ones(3))
    with caplog.at_level(logging.INFO, "pymc"):
        assert assignment(model) == {"UnifiedMixtureStep": ["h", "mu"]}
    (line,) = lines(caplog)
    assert "general route" in line
    assert "'y'" in line


def test_an_unsupported_model_falls_back_with_one_log_line(caplog):
    with pm.Model() as model:
        h = ums.LatentAR1("h", pm.Normal("mu"), 0.5, 1, shape=3)
        pm.Laplace("y", BlackBox()(h), 1, observed=np.ones(3))
    with caplog.at_level(logging.INFO, "pymc"):
        assert "UnifiedMixtureStep" not in assignment(model)
    (line,) = lines(caplog)
    assert "usual samplers" in line
    assert "'y'" in line


def test_the_model_is_read_once(monkeypatch):
    loads, read = [], ScalarTarget.read
    monkeypatch.setattr(ScalarTarget, "read", lambda target: loads.append(read(target)))
    assert "path_acceptance" in pm.sample(model=scd(), **SHORT).sample_stats
    assert len(loads) == 1


def test_many_variables_that_are_not_gaussian_are_taken_with_one_log_line(caplog):
    with pm.Model() as model:
        h = ums.LatentAR1("h", pm.Normal("mu"), 0.5, pm.HalfNormal("sigma"), shape=40)
        frailty = pm.Gamma("frailty", pm.HalfNormal("spread"), 1, shape=40)
        pm.Poisson("y", frailty * pt.exp(h), observed=np.ones(40))
    with caplog.at_level(logging.INFO, "pymc"):
        assert assignment(model) == {
            "UnifiedMixtureStep": ["frailty", "h", "mu", "sigma", "spread"]
        }
    (line,) = lines(caplog)
    assert "general route" in line
    assert "43 parameters" in line


def test_a_near_miss_beside_a_path_is_taken_with_one_log_line(caplog):
    with pm.Model() as model:
        level = pm.StudentT("z", 4, shape=40).cumsum()
        pm.Normal("y", level, pt.exp(ums.LatentAR1("h", 0, 0.5, 1, shape=40)), observed=np.ones(40))
    with caplog.at_level(logging.INFO, "pymc"):
        assert assignment(model) == {"UnifiedMixtureStep": ["h", "z"]}
    (line,) = lines(caplog)
    assert "general route" in line
    assert "'z'" in line


@pytest.mark.parametrize("spelling", ["walk", "cumsum"])
def test_other_models_are_left_alone(caplog, spelling):
    with pm.Model() as model:
        if spelling == "walk":
            h = pm.GaussianRandomWalk("h", init_dist=pm.Normal.dist(), shape=3)
        else:
            h = pm.Normal("h", shape=3).cumsum()
        pm.Poisson("y", pt.exp(h), observed=[1, 2, 3])
    with caplog.at_level(logging.INFO, "pymc"):
        assert assignment(model) == {"NUTS": ["h"]}
    assert not caplog.records


@pytest.mark.parametrize("request_", ["step", "target_accept", "nutpie"])
def test_nuts_can_be_asked_for(request_):
    if request_ == "nutpie":
        pytest.importorskip("nutpie")
    with pm.Model():
        pm.Normal("y", ums.LatentAR1("h", 0, 0.5, 1, shape=3), observed=[1.0, 2, 0.5])
        options = {"target_accept": {"target_accept": 0.9}, "nutpie": {"nuts_sampler": "nutpie"}}
        idata = pm.sample(**options.get(request_) or {"step": pm.NUTS()}, **SHORT)
    assert "diverging" in idata.sample_stats
    assert "path_acceptance" not in idata.sample_stats


@pytest.mark.parametrize("kind", [AttributeError, ValueError, OverflowError])
@pytest.mark.parametrize("where", ["direct.divide", "direct.DirectRoute.rehearse"])
def test_whatever_the_reader_raises_leaves_pymcs_choice(monkeypatch, caplog, where, kind):
    def fail(*given):
        raise kind("planted\nfault")

    monkeypatch.setattr(f"pymc_ums.step.{where}", fail)
    with caplog.at_level(logging.INFO, "pymc"):
        assert list(assignment(scd())) == ["NUTS"]
    (line,) = [x.message for x in caplog.records if "usual samplers" in x.message]
    assert f"{kind.__name__}: planted fault" in line


def test_data_that_no_sampler_could_take_keep_their_message():
    with scd() as model:
        pm.set_data({"data": np.array([1.0, -2.0, 3.0])})
    with pytest.raises(ValueError, match=r"'y'.*-2"):
        assignment(model)
