"""A ``sampling_state`` is stored as plain arrays, and an earlier version's still resumes."""

import functools
import pickle
from pathlib import Path

import numba
import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.state import equal_dataclass_values
from scipy import special, stats

import pymc_ums as ums
from pymc_ums.step import formats
from tests import checks
from tests.reading.agreement import UNCOMPILED
from tests.step import released

STORED = Path(__file__).parent / "stored" / "sampling_states_0.1.pkl"
"""By case: a state, its chain's point, and the point that version 0.1 reached 25 draws later."""
Y = np.exp(3 * np.sin(np.arange(12.0) ** 2))
BULK = -0.025
"""Of log(sigma), halfway between two nodes. Means are taken above it. The twelfth of the posterior
below is reached so seldom by the stored proposals that a short chain cannot tell its own error."""


def resumed(case):
    state, point, _ = pickle.loads(STORED.read_bytes())[case]
    with pm.Model():
        mu, sigma = pm.Normal("mu", 0, 5), pm.HalfNormal("sigma", 1)
        shape = pm.Uniform("shape", 0, 10)
        h = ums.LatentAR1("h", mu, 0.0, sigma, shape=12)
        ums.WeibullDuration("y", h, shape, observed=Y)
        own = [h, sigma, shape] if "tuning" in case else None
        step = ums.UnifiedMixtureStep(own, method=case.split()[0], **UNCOMPILED)
    step.sampling_state = state
    return step, {name: np.array(x) for name, x in point.items()}


@functools.cache
def quadrature(mu=None):
    """Means of mu, log(sigma) and logit(shape / 10). With phi = 0 the states are independent."""
    axes = np.linspace(-4, 4, 25) if mu is None else [mu], *np.linspace([-4, -5], [2, 5], 41).T
    mu, log_sigma, logit = (x[..., None] for x in np.meshgrid(*axes, indexing="ij"))
    shape, x = 10 * special.expit(logit), np.linspace(-14, 3.5, 150)  # the log of an exponential
    total = stats.norm.logpdf(mu, 0, 5) + log_sigma - np.exp(2 * log_sigma) / 2
    total += stats.logistic.logpdf(logit)
    for y in Y:
        h = np.log(y) + special.gammaln(1 + 1 / shape) - x / shape
        parts = x - np.exp(x) - 0.5 * ((h - mu) / np.exp(log_sigma)) ** 2 - log_sigma
        total += special.logsumexp(parts, axis=-1, keepdims=True)
    weights = special.softmax(np.where(log_sigma > BULK, total, -np.inf))
    return [np.sum(weights * x) for x in (mu, log_sigma, logit)]


@pytest.mark.parametrize("case", ["adaptive", "adaptive in tuning", "paper"])
@pytest.mark.usefixtures("long_shape_steps")
@pytest.mark.quick_for("adaptive")
def test_the_chain_goes_on_with_its_tuning_and_is_exact(case):
    step, point = resumed(case)
    stored = step.memory.tuning.centres
    point, _ = step.step(point)
    assert step.memory.tuning.centres is stored
    assert step.tune == ("tuning" in case)
    pickled = pickle.dumps(step.sampling_state)
    assert b"core.sites" not in pickled
    step.sampling_state = pickle.loads(pickled)
    points = checks.run(step, point, 3000 if case == "paper" else 500, tune=100 * step.tune)
    rows = [[p[x] for x in ("mu", "sigma_log__", "shape_interval__")] for p in points]
    rows = [row for row in rows if row[1] > BULK]
    assert len(rows) > len(points) / 2
    expected = quadrature(float(point["mu"]) if "tuning" in case else None)
    own = slice("tuning" in case, None)
    assert checks.worst_z(np.array(rows)[:, own], expected[own]) < checks.Z_LIMIT


@pytest.mark.parametrize(
    ("name", "is_direct"),
    [
        ("scalar_path", True),
        ("block", True),
        ("hierarchical_panel", False),
        ("volatile_trend", False),
    ],
)
def test_a_state_from_before_the_general_route_resumes(name, is_direct):
    """What the direct route learnt is kept if the model still takes it."""
    stored, (model, step) = pickle.loads(released.STORED.read_bytes()), released.build(name)
    logp = model.compile_logp(mode="FAST_COMPILE")
    for tuning in (True, False):
        state, start = stored[name, tuning]
        assert hasattr(state, "methods") == (name == "volatile_trend")
        step.sampling_state = state
        assert step.tune == tuning
        if is_direct:
            assert state.memory and equal_dataclass_values(step.memory, state.memory)
        points = checks.run(step, start, 20, tune=10 * tuning)
        assert (bool(step.memory), bool(step.general)) == (is_direct, not is_direct)
        assert all(np.isfinite(logp(x)) for x in points)
        for key in start:
            assert len(np.unique([x[key] for x in points], axis=0)) > 5, key
        step.sampling_state = state
        np.testing.assert_equal(checks.run(step, start, 2, tune=10 * tuning), points[:2])


@pytest.mark.parametrize("name", ["scalar_path", "block", "volatile_trend"])
def test_a_state_names_none_of_our_records(name):
    model, step = released.build(name)
    point = model.initial_point()
    for _ in range(30):
        point, _ = step.step(point)
    pickled = pickle.dumps(state := step.sampling_state)
    assert pickled.count(b"pymc_ums") == 1, "the class of the state itself"
    assert equal_dataclass_values(pickle.loads(pickled), state)
    with pytest.raises(ValueError, match="later version"):
        formats.loaded(state.__getstate__() | {"format": formats.FORMAT + 1})


def test_numba_takes_a_chains_memory():
    memory = resumed("adaptive")[0].memory

    @numba.njit
    def sweeps(memory):
        return memory.tuning.sweeps + memory.tuning.plans[0].moves

    assert sweeps(memory) == memory.tuning.sweeps + memory.tuning.plans[0].moves
