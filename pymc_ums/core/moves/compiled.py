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
from pymc_ums.core.moves.joint import Block, JointInfo
from pymc_ums.core.moves.metropolis import PathInfo, probability
from pymc_ums.core.moves.probes import Probes, add_shift
from pymc_ums.core.numerics import noise, pointers
from pymc_ums.core.numerics.jit import Array, Index, helper, in_place

FIRST_PROBE = 2  # slot. The current and the proposed values take turns in the two before it.
_U, _RATIO, _TRIAL, _FACTOR = 0, 1, 2, 4  # the first rows of each in `_Room.long`


class SweepInfo(NamedTuple):
    """What became of the moves."""

    path: PathInfo  # its array is overwritten by the next call
    joint: list[JointInfo]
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
        self._records = tuple(map(tuple, (self._store.slots, self._store.common, self._room)))
        self._no_probes = np.zeros(0), np.zeros(0), np.zeros((0, 0))
        self._no_cost = np.zeros(0, np.float32)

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
        store, room, proposal = self._store, self._room, block.proposal
        if store.held[now := int(room.outcome[0])] is not state.approximation:
            store.fill(now, state.approximation)
        steps = np.zeros((len(walks), *block.index.shape))
        for k, walk in enumerate(walks):
            if walk:
                steps[k] = proposal.walk(rng, block.walk_scale)
        reading = np.empty(len(store.held) // 2 - 1 if probes else 0)
        shift = block.regression @ state.values[block.anchors] if block.anchors.size else 0.0
        rates = np.array(walks, float)
        moves = block.index[0], np.full(steps.shape[1:], shift), rates, steps, reading
        paths = np.empty((2, 2, state.h.size))
        paths[0, 0], paths[0, 1] = state[1:]
        pulls: tuple[Array, ...] = self._no_probes if probes is None else probes[3:]
        if not shifted:
            pulls = *pulls[:2], np.zeros((reading.size, block.index.size))
        cost, budget = knots or (self._no_cost, 0.0)
        # Numba is slow to recognise a named tuple.
        records = *self._records, moves, tuple(proposal), proposal.room(), pulls
        evaluate = self._evaluate
        _sweep(rng.random(), id(evaluate), paths, cost, budget, records)
        now, acceptance = room.outcome.tolist()
        infos = list(map(JointInfo, walks, rates.tolist(), steps))
        info = SweepInfo(PathInfo(acceptance, room.long[_RATIO], room.moved.copy()), infos, reading)
        return State(cast(Approximation, store.held[int(now)]), paths[1, 0], paths[1, 1]), info

    def _evaluate(self, slot: int) -> None:
        self._store.fill(slot, self.approximator.at(self._store.slots.values[slot].copy()))


@in_place
def _sweep(
    key: float, evaluate: int, paths: Array, cost: Array, budget: float, records: tuple[Any, ...]
) -> None:
    """From the first of ``paths`` to the second. ``evaluate`` fills a slot, given its values."""
    slots, common, room = Slots(*records[0]), Common(*records[1]), _Room(*records[2])
    moves, proposal, scratch, probes = _Moves(*records[3]), records[4], records[5], records[6]
    now, old, path = int(room.outcome[0]), paths[0], paths[1]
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
        for t in range(u.size):
            room.moved[t] = path[0, t] != old[0, t]
    else:
        _copy(old, path)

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
        _copy(slots.values[now : now + 1], slots.values[s : s + 1])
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
                _copy(trial, path)
    room.outcome[0] = now


@helper
def _copy(source: Array, out: Array) -> None:
    for i in range(len(out)):
        for t in range(out.shape[1]):
            out[i, t] = source[i, t]
