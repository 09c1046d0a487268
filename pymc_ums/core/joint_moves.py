"""Moves of the parameters that carry the path along.

The path's innovations u under the Gaussian approximation are held fixed, so the path follows the
parameters. Were the approximation exact, u would be independent of them, and this would be a move
on their marginal posterior. The acceptance ratio uses the exact density of (parameters, u).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_ums.core.proposals import Proposal
from pymc_ums.core.simd import Array
from pymc_ums.core.sites import State
from pymc_ums.core.target import Index


class Block(NamedTuple):
    """Coordinates that are proposed together."""

    # (groups, d): one group, or one for each series
    index: Index  # type: ignore[assignment]
    proposal: Proposal  # of values[index] less their regression on the anchors
    anchors: Index  # coordinates outside the block
    regression: Array  # (groups, d, anchors)
    followers: Index  # coordinates outside the block that move with it
    carry: Array  # (followers, d): by how much. A shear, so its Jacobian is 1.
    walk_scale: Array  # (groups,)


class JointInfo(NamedTuple):
    """What became of one proposal, in each group."""

    walked: bool
    acceptance: Array | float
    step: Array


def propose(
    rng: np.random.Generator, block: Block, values: Array, walk: bool
) -> tuple[Array, Array]:
    """A step for the block's coordinates, and the log ratio of the proposal's densities."""
    if walk:
        return block.proposal.walk(rng, block.walk_scale), np.zeros(len(block.index))
    residual = values[block.index]
    if block.anchors.size:
        residual -= block.regression @ values[block.anchors]
    draw, log_ratio = block.proposal.independent(rng, residual)
    return draw - residual, log_ratio


def shared_moves(
    rng: np.random.Generator, state: State, u: Array, block: Block, walks: list[bool]
) -> tuple[State, list[JointInfo]]:
    """Metropolis-Hastings steps on a block of one group: a random walk, or an independent draw."""
    infos = []
    current = _total(state)
    for walk in walks:
        step, log_ratio = propose(rng, block, state.frame.values, walk)
        values = state.frame.values.copy()
        values[block.index] += step
        if block.followers.size:
            values[block.followers] += block.carry @ step[0]
        frame = state.frame.approximator.frame(values)
        acceptance = 0.0
        if math.isfinite(frame.model.log_prior):
            proposal = State.at(frame, frame.path(u))
            density = _total(proposal)
            acceptance = probability(density - current + log_ratio[0]) if density < np.inf else 0.0
            if rng.random() < acceptance:
                state, current = proposal, density
            del proposal  # a rejected frame is large, and the next is about to be made
        del frame
        infos.append(JointInfo(walk, acceptance, step))
    return state, infos


def series_moves(
    rng: np.random.Generator, state: State, u: Array, block: Block, walks: list[bool]
) -> tuple[State, list[JointInfo]]:
    """As `shared_moves`, for a block with a group in each series. Each accepts for itself."""
    infos = []
    approximator, rows = state.frame.approximator, len(block.index)
    values, current = state.frame.values.copy(), _by_series(state)
    h, likelihood = (part.reshape(rows, -1).copy() for part in state[1:])
    for walk in walks:
        step, log_ratio = propose(rng, block, values, walk)
        proposed = values.copy()
        proposed[block.index] += step
        frame = approximator.frame(proposed)
        proposal = State.at(frame, frame.path(u))
        density = _by_series(proposal)
        acceptance = np.exp(np.minimum(density - current + log_ratio, 0.0))
        acceptance[np.isnan(acceptance) | ~np.isfinite(density)] = 0.0
        accepted = rng.random(rows) < acceptance
        values[block.index[accepted]] = proposed[block.index[accepted]]
        current[accepted] = density[accepted]
        h[accepted] = proposal.h.reshape(rows, -1)[accepted]
        likelihood[accepted] = proposal.log_likelihood.reshape(rows, -1)[accepted]
        infos.append(JointInfo(walk, acceptance, step))
    return State(approximator.frame(values), h.ravel(), likelihood.ravel()), infos


def probability(log_ratio: float) -> float:
    """The Metropolis-Hastings acceptance probability. A NaN ratio rejects."""
    return 1.0 if log_ratio >= 0 else math.exp(log_ratio) if log_ratio < 0 else 0.0


def _total(state: State) -> float:
    return state.frame.model.log_prior + sum(state.frame.log_density(*state[1:]).tolist())


def _by_series(state: State) -> Array:
    return state.frame.model.series_prior + state.frame.log_density(*state[1:])
