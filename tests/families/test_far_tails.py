"""Heavy-tailed proposals reach absurd parameters. Rounding there must not make them look good."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_ums as ums
from benchmarks import cases
from pymc_ums.core.approximation import skewed
from tests import checks

N = 1000
FAMILIES = {
    "StudentT": lambda h, shape, rng, truth: pm.StudentT(
        "y", nu=shape, sigma=pt.exp(h / 2), observed=rng.normal(0, np.exp(truth / 2))
    ),
    "Gamma": lambda h, shape, rng, truth: ums.GammaDuration(
        "y", h, shape, observed=rng.gamma(50, np.exp(truth) / 50)
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_no_absurd_parameter_beats_the_posteriors_bulk(name):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        h = ums.LatentAR1("h", 1.0, 0.9, pm.HalfCauchy("sigma", 1), shape=N)
        FAMILIES[name](h, pm.HalfCauchy("shape", 5), rng, cases.simulate_path(rng, N, 1.0, 0.9))
    step = ums.UnifiedMixtureStep(model=model, rng=0)
    (point,) = checks.run(step, model.initial_point(), 1, tune=30)
    values, u = step._direct.target.pack(point), rng.standard_normal(N)
    lengths = np.geomspace(10, 700, 60)
    steps = [length * axis for length in (*lengths, *-lengths) for axis in np.eye(2)]
    for typical in (None, values):
        at = skewed.approximator(step._direct.target, step.memory.tuning.centres, typical).at
        with np.errstate(all="ignore"):
            points = [at(values + each) for each in (0.0, *steps)]
            bulk, *far = (x.model.log_prior + x.colour(u).log_density.item() for x in points)
        assert np.nanmax(far) < bulk
