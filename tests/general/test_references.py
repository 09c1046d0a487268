"""Posteriors of real data, against those of factorstochvol 1.1.0, and of nutpie and TMB."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_ums as ums
from benchmarks import cases, kinds, measure
from tests.step.models import QUIET

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not cases.DATA.exists(), reason="the real data sets are absent"),
]
REFERENCES = {  # means, and sds
    "factor_volatility": {
        "first": ([0.515], [0.049]),
        "rest": ([0.421, 0.200, 0.285, 0.221, 0.240], [0.042, 0.026, 0.031, 0.031, 0.027]),
        "g_phi": ([(1 + 0.909) / 2], [0.037 / 2]),
        "g_sigma": ([0.389], [0.088]),
    },
    "city_map": {"sigma": (1.185, 0.034), "rho": (0.545, 0.040), "intercept": (-6.616, 0.023)},
}
THEIR_ESS = 360  # factorstochvol's, of its worst parameter, in the reference's 60,000 draws


@pytest.mark.parametrize("name", REFERENCES)
def test_the_reference(monkeypatch, name):
    monkeypatch.setattr(cases, "IS_REAL", True)
    with kinds.MODELS[name]():
        options = {"chains": 1, "random_seed": 0, "var_names": [*REFERENCES[name]], **QUIET}
        idata = pm.sample(2000, tune=500, step=ums.UnifiedMixtureStep(), **options)
    for variable, (mean, sd) in REFERENCES[name].items():
        x = idata.posterior[variable].to_numpy().reshape(2000, -1)
        np.testing.assert_array_less(np.abs(x.mean(axis=0) - mean) / sd, 0.15)
        # The relative Monte Carlo error of the two sds.
        error = np.sqrt((stats.kurtosis(x) + 2) / 4 * (1 / THEIR_ESS + 1 / measure.ess(x)))
        np.testing.assert_array_less(np.abs(x.std(axis=0) / sd - 1), 3 * error)
