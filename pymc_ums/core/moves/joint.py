"""Moves of the parameters that carry the path along.

The path's innovations u under the Gaussian approximation are held fixed, so the path follows the
parameters. Were the approximation exact, u would be independent of them, and this would be a move
on their marginal posterior. The acceptance ratio uses the exact density of (parameters, u).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_ums.core.approximation.gaussian import State, Whitened
from pymc_ums.core.moves.metropolis import probability
from pymc_ums.core.moves.proposals import Proposal
from pymc_ums.core.numerics.jit import Array, Index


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

    @classmethod
    def alone(cls, index: Index, proposal: Proposal) -> "Block":
        """With no anchors and no followers."""
        (groups, d), none = index.shape, np.empty(0, np.intp)
        regression, carry = np.empty((groups, d, 0)), np.empty((0, d))
        return cls(index, proposal, none, regression, none, carry, np.full(groups, 2.4 / d**0.5))


class JointInfo(NamedTuple):
    """What became of one proposal, in each group."""

    walked: bool
    acceptance: Array | float
    step: Array

    @property
    def rate(self) -> float:
        """The mean acceptance."""
        return self.acceptance if isinstance(self.acceptance, float) else self.acceptance.mean()


def propose(
    rng: np.random.Generator, block: Block, values: Array, walk: bool
) -> tuple[Array, Array]:
    """A step for the block's coordinates, and the log ratio of the proposal's densities."""
    if walk:
        return block.proposal.walk(rng, block.walk_scale), np.zeros(len(block.index))
    residual = values[block.index]
    if block.anchors.size:
        residual -= block.regression @ values[block.anchors]
    return block.proposal.independent(rng, residual)


def joint_moves(
    rng: np.random.Generator, now: Whitened, block: Block, walks: list[bool]
) -> tuple[Whitened, list[JointInfo]]:
    """Metropolis-Hastings steps on a block: each a random walk, or a draw from its mixture."""
    if len(block.index) == 1:
        return _shared_moves(rng, now, block, walks)
    return _series_moves(rng, now, block, walks)


def _shared_moves(
    rng: np.random.Generator, now: Whitened, block: Block, walks: list[bool]
) -> tuple[Whitened, list[JointInfo]]:
    """For a block of one group."""
    infos = []
    for walk in walks:
        step, log_ratio = propose(rng, block, now.state.values, walk)
        values = now.state.values.copy()
        values[block.index] = values[block.index] + step
        if block.followers.size:
            values[block.followers] += block.carry @ step[0]
        now.state.approximation.make_room()
        approximation = now.state.approximation.approximator.at(values)
        acceptance = 0.0
        if math.isfinite(approximation.model.log_prior):
            proposal = approximation.colour(now.u)
            if (density := _total(proposal)) < np.inf:
                acceptance = probability(density - _total(now) + log_ratio.item())
            if rng.random() < acceptance:
                now = proposal
            del proposal  # a rejected one is large, and the next is about to be made
        del approximation
        infos.append(JointInfo(walk, acceptance, step))
    return now, infos


def _series_moves(
    rng: np.random.Generator, now: Whitened, block: Block, walks: list[bool]
) -> tuple[Whitened, list[JointInfo]]:
    """For a block with a group in each series. Each accepts for itself."""
    infos = []
    approximator, rows = now.state.approximation.approximator, len(block.index)
    values, own, current = now.state.values.copy(), now.log_density.copy(), _by_series(now)
    h, likelihood = (part.reshape(rows, -1).copy() for part in now.state[1:])
    for walk in walks:
        step, log_ratio = propose(rng, block, values, walk)
        proposed = values.copy()
        proposed[block.index] += step
        proposal = approximator.at(proposed).colour(now.u)
        density = _by_series(proposal)
        acceptance = np.exp(np.minimum(density - current + log_ratio, 0.0))
        acceptance[np.isnan(acceptance) | ~np.isfinite(density)] = 0.0
        accepted = rng.random(rows) < acceptance
        values[block.index[accepted]] = proposed[block.index[accepted]]
        current[accepted], own[accepted] = density[accepted], proposal.log_density[accepted]
        h[accepted] = proposal.state.h.reshape(rows, -1)[accepted]
        likelihood[accepted] = proposal.state.log_likelihood.reshape(rows, -1)[accepted]
        infos.append(JointInfo(walk, acceptance, step))
    state = State(approximator.at(values), h.ravel(), likelihood.ravel())
    return Whitened(state, now.u, own), infos


def _total(point: Whitened) -> float:
    return point.state.model.log_prior + sum(point.log_density.tolist())


def _by_series(point: Whitened) -> Array:
    return point.state.model.series_prior + point.log_density
