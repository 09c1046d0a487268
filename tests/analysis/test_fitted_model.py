"""Analysis sees the model that was fitted, and leaves it as it was."""

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pymc.model.transform import optimization
from pymc.pytensorf import find_rng_nodes

import pymc_ums as ums
from tests.analysis.reference import slow, trace

Y = np.array([0.7, 1.9, 0.2, 1.1, 3.0])
QUIET = {"progressbar": False}


def results(model, idata):
    """Of each function but the evidence."""
    options = QUIET | {"model": model, "draws": 3}
    return [
        ums.forecast(idata, 2, random_seed=0, **options),
        ums.path_summary(idata, **options),
        ums.pit_residuals(idata, random_seed=0, **options),
        ums.predictive_log_likelihood(idata, **options),
        ums.loo_log_likelihood(idata, **options).log_likelihood["y"],
    ]


def build(top=None, phi=None, noise=None):
    """Each argument is a constant, or by default has a prior."""
    with pm.Model() as model:
        top = pm.HalfNormal("top") if top is None else top
        phi = pm.Uniform("phi", -1, 1) if phi is None else phi
        h = ums.LatentAR1("h", 0, phi, pm.Uniform("sigma", 0, top), shape=5)
        pm.Normal("y", h, pm.HalfNormal("noise") if noise is None else noise, observed=Y)
    return model


VALUES = {"top": 2.0, "phi": 0.75, "noise": 0.5}


@pytest.fixture(scope="module")
def with_constants():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return results(build(**VALUES), trace(3, sigma=0.3))


@pytest.mark.parametrize("fix", [pm.observe, slow(pm.do)])
def test_fixed_parameters_act_as_constants(fix, with_constants):
    found = results(fix(build(), VALUES), trace(3, sigma=0.3))
    for pair in zip(found, with_constants, strict=True):
        xr.testing.assert_allclose(*pair)


def test_a_hierarchy_with_a_random_bound_after_predictive_sampling_is_left_as_it_was(
    with_constants,
):
    model, idata = build(), trace(3, sigma=0.3, **VALUES)
    pm.sample_posterior_predictive(idata.assign(trace(3, h=Y)), model=model, **QUIET)
    generators = find_rng_nodes(model.basic_RVs)

    def state():
        inputs = [[*map(id, rv.owner.inputs)] for rv in model.basic_RVs]
        return inputs, [x.get_value().bit_generator.state for x in generators]

    before = state()
    for pair in zip(results(model, idata), with_constants, strict=True):
        xr.testing.assert_allclose(*pair)
    with pytest.raises(ValueError, match="too few"):  # having checked the priors, by drawing
        ums.log_marginal_likelihood(idata, model=model)
    assert state() == before


@pytest.mark.parametrize("name", ["freeze_dims_and_data", "freeze_model"])
def test_a_frozen_model_gives_the_same_forecast(name):
    if not hasattr(optimization, name):
        pytest.skip("this PyMC has no such function")
    with pm.Model(coords={"day": range(5)}) as model:
        h = ums.LatentAR1("h", pm.Normal("mu"), 0.5, pm.Data("sigma", 0.3), dims="day")
        pm.Poisson("y", np.exp(h), observed=pm.Data("counts", [0, 1, 2, 1, 4]), dims="day")
    frozen, idata = getattr(optimization, name)(model), trace(3, mu=0.5)
    terms = list(frozen.logp(sum=False))
    found = [ums.forecast(idata, 2, model=x, random_seed=0) for x in (model, frozen)]
    xr.testing.assert_allclose(*found, rtol=1e-12)
    assert len(frozen.logp(sum=False)) == len(terms)
    assert name != "freeze_model" or frozen.logp(sum=False) == terms


@pytest.mark.parametrize("name", ["x", "restart", "index", "scale"])
def test_any_changed_input_is_noticed(name):
    old = {"x": Y, "restart": np.arange(5) == 2, "index": np.arange(5), "scale": 1.0, "unused": 0}
    new = {"x": -Y, "restart": np.arange(5) == 3, "index": [0, 0, 1, 3, 4], "scale": 2.0}
    with pm.Model():
        data = {key: pm.Data(key, value) for key, value in old.items()}
        h = ums.LatentAR1("h", 0, 0.5, data["scale"], restart=data["restart"])
        pm.Normal("y", h[data["index"]] + data["x"], observed=Y)
        inputs = xr.Dataset({key: ("t"[: np.ndim(x)] or (), x) for key, x in old.items()})
        idata = xr.DataTree.from_dict({"posterior": trace(h=Y), "constant_data": inputs})
        options = {"steps": 1, "data": {"restart": [0]}, "var_names": ["h"]}
        pm.set_data({"unused": 1})
        assert ums.forecast(idata, **options).sizes["step"] == 1
        pm.set_data({name: new[name]})
        for function in (ums.log_marginal_likelihood, ums.loo_log_likelihood):
            with pytest.raises(ValueError, match=f"data for '{name}' are not those"):
                function(idata)
        with pytest.raises(ValueError, match=f"data for '{name}' are not those"):
            ums.forecast(idata, **options)


@pytest.mark.parametrize("fix", [pm.observe, pm.do])
def test_a_posterior_from_before_a_parameter_was_fixed_gives_no_evidence(fix):
    idata = trace(2, sigma=0.3, **VALUES)
    idata["phi"][0] = [0.1, 0.2]
    with pytest.raises(ValueError, match="holds 'phi' fixed"):
        ums.log_marginal_likelihood(idata, model=fix(build(), {"phi": 0.5}))
