"""Geweke tests of each move alone on a vector state, and the faults that they notice."""

import numpy as np
import pytest

from pymc_ums.core.approximation import skewed, skewed_block
from pymc_ums.core.approximation.gaussian import Approximation, State
from pymc_ums.core.gaussian import banded, cholesky
from pymc_ums.core.moves import block, effects
from pymc_ums.core.moves.joint import Block, joint_moves
from pymc_ums.core.moves.proposals import Components, Proposal
from pymc_ums.core.moves.single_site import single_site_move
from tests.checks import Z_LIMIT
from tests.core.vector_toy import WIDTH, VectorToy, worst_moment


def geweke(move, n, replicates, repeats, typical=None):
    """Draw (parameters, states, data) from the model and move: the joint law must stay as it is."""
    rng, target, found, moved = np.random.default_rng(0), VectorToy(n), [], []
    for _ in range(replicates):
        values, h, centres = target.simulate(rng)
        with np.errstate(all="ignore"):
            state = State.at(skewed.approximator(target, centres, typical).at(values), h)
            for _ in range(repeats):
                state = move(rng, state)
        np.testing.assert_allclose(state.log_likelihood, state.model.log_likelihood(state.h))
        found.append(target.pivots(state.values, state.h))
        moved.append(np.mean(state.h != h))
    assert np.mean(moved) > 0.25
    by_time, static = zip(*found, strict=True)
    if n > replicates:
        return worst_moment(np.concatenate(by_time))
    return max(worst_moment(np.concatenate(by_time)), worst_moment(static))


def along_the_path(move, repeats=20):
    return geweke(move, 4000, 4, repeats)


def in_short_series(move, replicates=800):
    return geweke(move, 4, replicates, 1)


def between_knots(rng, state):
    return block.block_move(rng, state, np.full(state.h.size, 1 / 4), 1.0, None)[0]


def single_site(rng, state):
    return single_site_move(rng, state)[0]


def of_effects(rng, state):
    now = state.approximation.whiten(state)
    for step in (0.6, 1.0, 0.6):
        now, _ = effects.effects_move(rng, now, state.approximation.target.effects, step)
    return now.state


MIXTURE = Components(np.ones(1), np.array([[0.5, -0.4, 0.3]]), 2 * np.eye(3)[None] + 0.5)
PARAMETERS = Block.alone(np.arange(3)[None], Proposal.of([MIXTURE], np.zeros(3, bool)))


def joint(rng, state):
    now = state.approximation.whiten(state)
    return joint_moves(rng, now, PARAMETERS, [False, True, False])[0].state


def test_the_block_move():
    assert along_the_path(between_knots) < Z_LIMIT


def test_a_dropped_correction_is_noticed(monkeypatch):
    monkeypatch.setattr(block, "log_correction", lambda state, *rest: np.zeros(state.h.size))
    assert along_the_path(between_knots, 3) > 2 * Z_LIMIT


def test_knots_narrower_than_an_observation_are_noticed(monkeypatch):
    right = banded.Banded.place_knots

    def narrow(self, *rest):
        return right(self._replace(shape=self.shape._replace(width=WIDTH - 1)), *rest)

    monkeypatch.setattr(banded.Banded, "place_knots", narrow)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        along_the_path(between_knots)


@pytest.mark.parametrize("trusted", [False, True])
def test_a_factor_that_rounding_has_spoilt_must_not_be_trusted(monkeypatch, trusted):
    right = cholesky.hold
    monkeypatch.setattr(cholesky, "hold", lambda *a: right(*a) * [1, 1, 1, 1.2])
    monkeypatch.setattr(banded, "WELL_CONDITIONED", 0.0 if trusted else 2.0)
    assert (along_the_path(between_knots, 10) > Z_LIMIT) == trusted


def test_the_single_site_move():
    assert along_the_path(single_site, 60) < Z_LIMIT


def test_a_single_site_move_that_misses_part_of_the_prior_is_noticed(monkeypatch):
    right = banded.Banded.accept_in_turn
    monkeypatch.setattr(
        banded.Banded, "accept_in_turn", lambda x, *a: right(x._replace(parts=x.parts[1:]), *a)
    )
    assert along_the_path(single_site) > 2 * Z_LIMIT


def test_the_effects_move():
    assert in_short_series(of_effects, 3000) < Z_LIMIT


def test_an_effects_move_that_takes_its_proposal_for_symmetric_is_noticed(monkeypatch):
    right = Approximation.log_density

    def wrong(self, h, *rest):
        u = self.factor.whiten(h)[self.target.effects]
        return right(self, h, *rest) - u @ u / 2

    monkeypatch.setattr(Approximation, "log_density", wrong)
    assert in_short_series(of_effects, 3000) > Z_LIMIT


def test_the_joint_move():
    assert in_short_series(joint) < Z_LIMIT


def test_a_dropped_determinant_is_noticed(monkeypatch):
    right = Approximation.log_density
    monkeypatch.setattr(
        Approximation, "log_density", lambda self, *a: right(self, *a) + self.factor.log_det / 2
    )
    assert in_short_series(joint, 400) > Z_LIMIT


def of_all_innovations(rng, state):
    now = state.approximation.whiten(state)
    for _ in range(6):
        now, _ = effects.effects_move(rng, now, slice(None), 0.6)
    return now.state


def test_the_skewed_density_is_the_posteriors_times_the_jacobian():
    rng, target, gaps = np.random.default_rng(0), VectorToy(4), []
    approximator = skewed.approximator(target, target.simulate(rng)[2], np.zeros(3))
    for spread in (0.5, 1.0, 1.0, 2.0):
        at, u = approximator.at(rng.normal(size=3)), spread * rng.normal(size=target.marks.size)
        point, steps = at.colour(u), 1e-6 * np.eye(u.size)
        assert np.abs(point.state.h - at.factor.draw(u)).max() > 0.01
        np.testing.assert_allclose(at.whiten(point.state).u, u, atol=1e-7)
        np.testing.assert_allclose(at.whiten(point.state).log_density, point.log_density)
        slopes = [(at.colour(u + e).state.h - at.colour(u - e).state.h) / 2e-6 for e in steps]
        exact = point.state.log_joint() + np.linalg.slogdet(slopes)[1]
        gaps.append(exact - at.model.log_prior - point.log_density)
    np.testing.assert_allclose(gaps, 0, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("move", [joint, of_effects, of_all_innovations])
def test_moves_in_the_skewed_approximation(move):
    assert geweke(move, 4, 800, 1, np.zeros(3)) < Z_LIMIT


@pytest.mark.slow
def test_a_dropped_jacobian_of_the_transport_is_noticed(monkeypatch):
    right = skewed_block.transport
    monkeypatch.setattr(skewed_block, "transport", lambda *a: 0 * right(*a))
    assert geweke(of_all_innovations, 4, 2000, 4, np.zeros(3)) > Z_LIMIT
