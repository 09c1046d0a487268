"""The Gaussian block move and the joint moves of a scalar path, in one compiled call.

On a series of a few thousand, Python between the kernels would take most of the time. This call
allocates nothing, and returns to Python only for the model's priors and links at proposed values.
It is `block_move` followed by `joint_moves`, from the same kernels.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from pymc_ums.core.approximation import slots as algebra
from pymc_ums.core.approximation.gaussian import Approximation, State
from pymc_ums.core.approximation.slots import Common, Slots, Store
from pymc_ums.core.gaussian.algebra import FINEST, Marks
from pymc_ums.core.moves import proposals
from pymc_ums.core.moves.block import accept_blocks
from pymc_ums.core.moves.joint import Block
from pymc_ums.core.moves.metropolis import PathInfo, probability
from pymc_ums.core.moves.probes import Probes, add_shift
from pymc_ums.core.numerics import noise, pointers
from pymc_ums.core.numerics.jit import Array, Index, helper, in_place

FIRST_PROBE = 2  # slot. The current and the proposed values take turns in the two before it.
_U, _RATIO, _TRIAL, _FACTOR = 0, 1, 2, 4  # the first rows of each in `_Room.long`
_NO_KNOTS = np.zeros(0, np.float32), 0.0


class SweepInfo(NamedTuple):
    """What became of the moves. The next call overwrites its arrays."""

    path: PathInfo
    rates: list[float]  # the acceptance of each joint move
    steps: Array  # and what it proposed
    reading: Array  # of the probes


class _Room(NamedTuple):
    long: Array  # (7, states)
    marks: Marks
    moved: Array  # by the block move
    outcome: Array  # the current slot, and the block move's acceptance


class _Moves(NamedTuple):
    index: Index  # type: ignore[assignment]
    shift: Array  # (1, d), of the proposal
    walks: Array  # by move: 1 for a random walk. The acceptance takes its place.
    steps: Array  # (moves, 1, d): given for the walks, and written for the others
    reading: Array


class _Bound(NamedTuple):
    """The arguments that stay the same between the sweeps with one block."""

    block: Block
    pull: Array | None
    moves: _Moves
    records: tuple[Any, ...]  # plain tuples, as Numba is slow to recognise a named one


class CompiledMoves:
    """For the states of one approximator, if `slots.fits` them."""

    def __init__(self, state: State, probes: Probes | None) -> None:
        """The ``probes`` of later calls must have the same ends."""
        self.approximator, size = state.approximation.approximator, state.h.size
        self.ends = None if probes is None else probes.ends
        kept = [] if probes is None else self.approximator.kept(probes.ends)
        self._store = Store(state.approximation, FIRST_PROBE + len(kept))
        for slot, approximation in enumerate(kept, FIRST_PROBE):
            self._store.fill(slot, approximation)
        self._room = _Room(
            np.empty((7, size)), np.empty(size, np.uint8), np.empty(size, bool), np.zeros(2)
        )
        self._ratio = self._room.long[_RATIO]
        self._bound: dict[tuple[int, int, bool], _Bound] = {}

    def __call__(
        self,
        rng: np.random.Generator,
        state: State,
        knots: tuple[Array, float] | None,
        block: Block,
        walks: list[bool],
        probes: Probes | None,
        shifted: bool = True,
    ) -> tuple[State, SweepInfo]:
        """A block move with the (cost, budget) of ``knots``, unless that is None; then the rest.

        The ``probes`` are read in any case. Say whether this block's proposal is ``shifted``.
        """
        store, room, key = self._store, self._room, (id(block), len(walks), shifted)
        if store.held[now := int(room.outcome[0])] is not state.approximation:
            store.fill(now, state.approximation)
        bound = self._bound.get(key)
        if bound is None or bound.pull is not (probes and probes.pull):
            bound = self._bound[key] = self._bind(block, len(walks), probes, shifted)
        _, shift, rates, steps, reading = bound.moves
        for k, walk in enumerate(walks):
            rates[k] = walk
            if walk:
                steps[k] = block.proposal.walk(rng, block.walk_scale)
        shift[0] = block.regression[0] @ state.values[block.anchors] if block.anchors.size else 0.0
        evaluate, path = self._evaluate, np.empty((2, state.h.size))
        _sweep(rng.random(), id(evaluate), state[1:], path, *knots or _NO_KNOTS, bound.records)
        now, acceptance = room.outcome.tolist()
        made = PathInfo(acceptance, self._ratio, room.moved)
        new = State(cast(Approximation, store.held[int(now)]), path[0], path[1])
        return new, SweepInfo(made, rates.tolist(), steps, reading)

    def _bind(self, block: Block, count: int, probes: Probes | None, shifted: bool) -> _Bound:
        shape, pairs = block.index.shape, 0 if probes is None else len(probes.ends)
        shift, steps = np.zeros(shape), np.zeros((count, *shape))
        moves = _Moves(block.index[0], shift, np.zeros(count), steps, np.zeros(pairs))
        nothing = np.zeros(0), np.zeros(0), np.zeros((0, 0))
        pulls: tuple[Array, ...] = nothing if probes is None else probes[3:]
        if not shifted:
            pulls = *pulls[:2], np.zeros((pairs, block.index.size))
        own = self._store.slots, self._store.common, self._room, moves, block.proposal
        records = *map(tuple, own), block.proposal.room(), pulls
        return _Bound(block, probes and probes.pull, moves, records)

    def _evaluate(self, slot: int) -> None:
        self._store.fill(slot, self.approximator.at(self._store.slots.values[slot].copy()))


@in_place
def _sweep(
    key: float,
    evaluate: int,
    old: Any,
    path: Array,
    cost: Array,
    budget: float,
    records: tuple[Any, ...],
) -> None:
    """From the ``old`` states and log-likelihoods to ``path``. ``evaluate`` fills a slot."""
    slots, common, room = Slots(*records[0]), Common(*records[1]), _Room(*records[2])
    moves, proposal, scratch, probes = _Moves(*records[3]), records[4], records[5], records[6]
    now = int(room.outcome[0])
    u, ratio, trial = room.long[_U], room.long[_RATIO], room.long[_TRIAL:_FACTOR]
    for s in range(slots.stale.size):
        if slots.stale[s] and s != 1 - now:
            algebra.prepare(slots, common, s)

    if cost.size:
        # Place knots, filter forwards, sample backwards, and correct each block.
        factor, spacing = room.long[_FACTOR:], (cost, budget, noise.key(key, 0))
        algebra.condition(slots, common, now, old[0], spacing, room.marks, factor)
        noise.fill_normals(noise.key(key, 1), u)
        algebra.colour(slots, common, now, factor, u, path)
        algebra.log_ratio(slots, now, old, path, ratio)
        both = old[0], old[1], path[0], path[1]
        room.outcome[1] = accept_blocks(*both, ratio, room.marks, noise.key(key, 2))
        _compare(old[0], path[0], room.moved)
    else:
        _copy(old[0], path[0])
        _copy(old[1], path[1])

    # Whiten the path, and read the probes at its innovations.
    algebra.whiten(slots, now, path[0], u)
    density = slots.log_prior[now] + algebra.log_density(slots, common, now, path, 0.0)
    for end in range(2 * moves.reading.size):
        s = FIRST_PROBE + end
        algebra.colour(slots, common, s, slots.factor[s], u, trial)
        height = algebra.log_density(slots, common, s, trial, FINEST)
        moves.reading[end // 2] = moves.reading[end // 2] - height if end % 2 else height
    add_shift(moves.reading, *probes, moves.shift[0])

    for k in range(moves.walks.size):
        # Propose values, colour the same innovations there, and accept the pair.
        s, step, log_ratio = 1 - now, moves.steps[k, 0], 0.0
        if not moves.walks[k]:
            for a in range(step.size):
                step[a] = slots.values[now, moves.index[a]] - moves.shift[0, a]
            proposals.step_opposite(noise.key(key, 3 + 2 * k), proposal, moves.steps[k], scratch)
            log_ratio = scratch[2][0]
        _copy(slots.values[now], slots.values[s])
        for a in range(step.size):
            slots.values[s, moves.index[a]] += step[a]
        pointers.call_python(evaluate, s)
        moves.walks[k] = 0.0
        if abs(slots.log_prior[s]) < np.inf:
            algebra.prepare(slots, common, s)
            algebra.colour(slots, common, s, slots.factor[s], u, trial)
            new = slots.log_prior[s] + algebra.log_density(slots, common, s, trial, FINEST)
            moves.walks[k] = probability(new - density + log_ratio) if new < np.inf else 0.0
            if noise.key(key, 4 + 2 * k) < moves.walks[k]:
                now, density = s, new
                _copy(trial[0], path[0])
                _copy(trial[1], path[1])
    room.outcome[0] = now


@helper
def _copy(source: Array, out: Array) -> None:
    for t in range(out.size):
        out[t] = source[t]


@helper
def _compare(old: Array, new: Array, moved: Array) -> None:
    for t in range(moved.size):
        moved[t] = old[t] != new[t]
