"""A factor's intercepts are drawn with it, in a block."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_ums as ums
from benchmarks.cases import simulate_path
from tests import checks

LOADINGS = np.array([[0.6], [1.4], [1.0], [0.8], [1.2]])
BASE = np.array([[1.0], [0.5], [1.5], [1.0], [2.0]])


def factor_model(loadings=True, intercepts=True):
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(BASE + LOADINGS * simulate_path(rng, 200, 0, 0.95, 0.2)))
    with pm.Model() as model:
        factor = ums.LatentAR1("factor", 0, pm.Uniform("phi", -1, 1), 0.2, shape=200)
        base = pm.Normal("base", 0, 2, shape=(5, 1)) if intercepts else BASE
        loading = pm.HalfNormal("loading", shape=(5, 1)) if loadings else LOADINGS
        pm.Poisson("y", pm.math.exp(base + loading * factor), observed=y)
    return model


@pytest.mark.parametrize("missing", ["loadings", "intercepts"])
def test_without_either_the_path_stays_scalar(missing):
    options = {
        "model": factor_model(**{missing: False}),
        "compile_kwargs": {"mode": "FAST_COMPILE"},
    }
    assert ums.UnifiedMixtureStep(**options)._direct.target.scalar


def test_the_truth_is_recovered_and_the_intercepts_mix():
    model = factor_model()
    step = ums.UnifiedMixtureStep(model=model, rng=0)
    assert not step._direct.target.scalar
    points = checks.run(step, model.initial_point(), 600, tune=400)
    found = np.array([np.append(p["base"], p["loading_log__"]) for p in points])
    truth = np.append(BASE, np.log(LOADINGS))
    assert np.all(np.abs(found.mean(axis=0) - truth) < checks.Z_LIMIT * found.std(axis=0))
    assert min(az.ess(x[None]) for x in found.T) > 600 / 4
