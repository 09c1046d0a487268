"""The compiled sweep against the moves that it stands for, on each layout of a scalar model."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_ums as ums
from pymc_ums.core.approximation.gaussian import State
from pymc_ums.core.moves import joint
from pymc_ums.core.moves.compiled import CompiledMoves, Schedule
from pymc_ums.core.moves.metropolis import log_correction
from tests import checks

pytestmark = pytest.mark.usefixtures("direct_route")
N = 30
Y = np.random.default_rng(0).exponential(size=(2, N))
UNCOMPILED = {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def path(scale=1.0, shape=N):
    return ums.LatentAR1("h", pm.Normal("mu"), 0.8, scale * pm.HalfNormal("sigma"), shape=shape)


def with_gaps():
    y = np.where(np.arange(N) % 4 == 1, np.nan, Y[0])
    ums.WeibullDuration("y", path(), pm.HalfNormal("shape", 2), observed=y)


def shared_states():
    eta = pm.Normal("slope", 1, 0.2) * path()[np.arange(N) // 2 * 2] + Y[1]
    pm.Poisson("y", pm.math.exp(eta), observed=np.round(3 * Y[0]))


def varying_panel():
    ums.GammaDuration("y", path(0.5 + Y, Y.shape), pm.HalfNormal("shape", 2), observed=Y)


def rounded():
    y = np.ceil(3 * Y[0])
    ums.GammaDuration("y", path(), pm.HalfNormal("shape", 2), resolution=1, merged=True, observed=y)


def censored():
    law = pm.Weibull.dist(pm.HalfNormal("shape", 2), pm.math.exp(path()))
    pm.Censored("y", law, lower=None, upper=1.0, observed=np.minimum(Y[0], 1))


def any_law():
    pm.Logistic("y", pm.math.tanh(path()), pm.HalfNormal("scale"), observed=Y[0])


def tuned(declare):
    with pm.Model() as model:
        declare()
        step = ums.UnifiedMixtureStep(rng=0, **({} if declare is any_law else UNCOMPILED))
    return step, checks.run(step, model.initial_point(), 1, tune=20)[-1]


@pytest.mark.parametrize(
    "declare", [with_gaps, shared_states, varying_panel, any_law, rounded, censored]
)
def test_it_computes_what_the_separate_moves_do(declare, monkeypatch):
    step, _ = tuned(declare)
    assert step._direct.sampler._compiled is not None
    state, tuning = step._direct.sampler._latest, step.memory.tuning
    block, moves, changes = tuning.plans[0].block, CompiledMoves(state), 0
    for seed in range(60):
        now = state.approximation.whiten(state)
        rng = np.random.default_rng(seed)
        new, _, rate = moves(rng, state, None, Schedule(block, 1, 1.0))
        (info,) = moves.last_sweep()
        monkeypatch.setattr(joint, "propose", lambda *_, step=info.step: (step, np.zeros(1)))
        _, (expected,) = joint.joint_moves(rng, now, block, [True])
        assert rate == info.rate == pytest.approx(expected.acceptance, rel=1e-7)
        assert_allclose(new.approximation.whiten(new).u, now.u, atol=1e-8)
        changes += new.approximation is not state.approximation

        knots = tuning.gaussian_knots[:2]
        state, info, _ = moves(rng, new, knots, Schedule(block, 0, 0.0))
        ratio = log_correction(new, state, new.approximation.pseudo, None)
        assert np.array_equal(info.moved, state.h != new.h)
        assert_allclose(info.log_ratio * info.moved, ratio, atol=1e-9)
        assert_allclose(state.log_likelihood, state.model.log_likelihood(state.h), atol=1e-10)
    assert changes > 2


@pytest.mark.parametrize("declare", [with_gaps, shared_states, rounded, censored])
def test_nothing_stale_is_left_in_the_slots(declare):
    """Between calls the values change, as another step would change them."""
    step, _ = tuned(declare)
    state, tuning = step._direct.sampler._latest, step.memory.tuning
    schedule, knots = Schedule(tuning.plans[0].block, 2, 0.3), tuning.gaussian_knots[:2]
    used, at = CompiledMoves(state), state.approximation.approximator.at
    for seed in range(30):
        found, expected = (
            moves(np.random.default_rng(seed), state, knots, schedule, 3)[0]
            for moves in (used, CompiledMoves(state))
        )
        np.testing.assert_equal((found.values, *found[1:]), (expected.values, *expected[1:]))
        assert_allclose(found.log_likelihood, found.model.log_likelihood(found.h), atol=1e-10)
        changed = found.values + 0.1 * (np.arange(found.values.size) == seed % 5)
        state = State.at(at(changed), found.h) if seed % 2 else found


def test_a_copy_and_an_interrupted_chain_go_on_as_the_original(monkeypatch):
    step, point = tuned(with_gaps)
    copy, saved = pickle.loads(cloudpickle.dumps(step)), step.sampling_state
    expected = checks.run(copy, point, 5, tune=0)[-1]

    def interrupt(values):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(step._direct.sampler._compiled._store, "_at", interrupt)
        step.step(point)
    step.sampling_state = saved
    np.testing.assert_equal(checks.run(step, point, 5, tune=0)[-1], expected)
