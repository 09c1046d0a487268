"""Reading a model leaves it alone, and does not mind what PyMC has done to it."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.model.transform import optimization

import pymc_ums as ums
from tests.reading.agreement import UNCOMPILED, assert_agrees, step_density

Y = np.array([0.5, -3, 1, 2.5, -0.2, 1])


def volatility(shift=lambda: 0):
    with pm.Model() as model:
        h = ums.LatentAR1("h", shift(), 0.5, 1, shape=6)
        pm.Normal("y", 0, pm.math.exp(h / 2), observed=pm.Data("data", Y))
    return model


@pytest.mark.skipif(not hasattr(optimization, "freeze_model"), reason="needs frozen models")
def test_a_frozen_model_keeps_its_cached_graphs():
    model = optimization.freeze_model(volatility())
    variables = [model["h"], model["y"]]
    before = list(model.logp(vars=variables, sum=False))
    ums.UnifiedMixtureStep(model=model, **UNCOMPILED)
    assert model.logp(vars=variables, sum=False) == before


def test_a_variable_that_is_listed_twice_counts_once():
    model = volatility(lambda: pm.Normal("mu"))
    with model:
        pm.Normal("survey", model["mu"], observed=1.0)
    point = model.initial_point()
    once = step_density(ums.UnifiedMixtureStep(model=model, **UNCOMPILED), point)
    model.observed_RVs.extend(list(model.observed_RVs))  # as sample_posterior_predictive may
    assert step_density(ums.UnifiedMixtureStep(model=model, **UNCOMPILED), point) == once


def test_nan_that_would_freeze_another_step_is_refused():
    model = volatility(lambda: pm.Bernoulli("on", 0.5))
    step = ums.UnifiedMixtureStep(model=model, **UNCOMPILED)
    assert_agrees(step, model, count=1)
    model.set_data("data", np.where(Y == 2.5, np.nan, Y))
    for attempt in (
        lambda: step.step(model.initial_point()),
        lambda: ums.UnifiedMixtureStep(model=model, **UNCOMPILED),
    ):
        with pytest.raises(ValueError, match=r"'y' hold NaN at position 3.*'on'"):
            attempt()


def test_loo_where_no_parameter_varies():
    paths = np.random.default_rng(0).normal(size=(1, 60, 6))
    posterior = xr.Dataset(
        {"h": (("chain", "draw", "t"), paths)}, {"chain": [0], "draw": range(60)}
    )
    trace = ums.loo_log_likelihood(posterior, model=volatility(), progressbar=False)
    loo = az.loo(trace)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert elpd == pytest.approx(float(trace.log_likelihood["y"][0, 0].sum()), abs=1e-8)
