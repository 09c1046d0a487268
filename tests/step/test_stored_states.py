"""A ``sampling_state`` is typed records, and one that version 0.1 pickled still resumes."""

import pickle
from pathlib import Path

import numba
import numpy as np
import pymc as pm
import pytest

import pymc_ums as ums
from tests import checks
from tests.reading.agreement import UNCOMPILED

STORED = Path(__file__).parent / "stored" / "sampling_states_0.1.pkl"
"""By case: a state, its chain's point, and the point that version 0.1 reached 25 draws later."""


def resumed(case):
    state, point, later = pickle.loads(STORED.read_bytes())[case]
    with pm.Model():
        mu, sigma = pm.Normal("mu", 0, 5), pm.HalfNormal("sigma", 1)
        shape = pm.Uniform("shape", 0, 10)
        h = ums.LatentAR1("h", mu, 0.0, sigma, shape=12)
        ums.WeibullDuration("y", h, shape, observed=np.exp(3 * np.sin(np.arange(12.0) ** 2)))
        own = [h, sigma, shape] if "tuning" in case else None
        step = ums.UnifiedMixtureStep(own, method=case.split()[0], **UNCOMPILED)
    step.sampling_state = state
    return step, {name: np.array(x) for name, x in point.items()}, later


@pytest.mark.parametrize("case", ["adaptive", "adaptive in tuning", "paper"])
def test_the_chain_goes_on_as_it_would_have(case):
    step, point, later = resumed(case)
    for _ in range(25):
        point, _ = step.step(point)
    for name, x in later.items():
        np.testing.assert_allclose(point[name], x, rtol=1e-6)
    assert step.tune == ("tuning" in case)
    pickled = pickle.dumps(step.sampling_state)
    assert b"core.sites" not in pickled
    step.sampling_state = pickle.loads(pickled)
    assert checks.run(step, point, 1, tune=10)[0]["h"][0] != point["h"][0]


def test_numba_takes_a_chains_memory():
    memory = resumed("adaptive")[0].memory

    @numba.njit
    def sweeps(memory):
        return memory.tuning.sweeps + memory.tuning.plans[0].moves

    assert sweeps(memory) == memory.tuning.sweeps + memory.tuning.plans[0].moves
