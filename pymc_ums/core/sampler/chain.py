"""What the two methods share: the warm start, and the life of a chain from tuning to draws."""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from pymc_ums.core.approximation import skewed
from pymc_ums.core.approximation.gaussian import LONGEST_KEPT, Approximator, State
from pymc_ums.core.moves.single_site import single_site_move
from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.core.settings import CLIMB
from pymc_ums.core.target import Target
from pymc_ums.core.tuning.dispersal import dispersed
from pymc_ums.core.tuning.learnt import AdaptiveTuning, Memory, PaperTuning
from pymc_ums.core.tuning.walls import move_inside
from pymc_ums.core.tuning.warm_start import WarmStart, cold_start, warm_start

Tuning = TypeVar("Tuning", AdaptiveTuning, PaperTuning)


class DrawInfo(NamedTuple):
    """Diagnostics of one draw."""

    path_acceptance: float
    parameter_acceptance: float  # NaN if there are no parameters to move
    sweeps: int
    moved: NDArray[np.bool_]  # by state: was a proposal of the path accepted there?
    log_ratio: Array  # by state, of the last path proposed


class Sampler(ABC, Generic[Tuning]):
    """A method for one target. It holds only caches: a chain is its point and its `Memory`."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.chain = 0  # its number among those of a run
        self.earlier: Array | None = None  # rows of values from a fit to fewer data
        self._latest: State | None = None
        self._approximator: Approximator | None = None
        self._first: tuple[Array, WarmStart] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the caches, which may hold the addresses of compiled functions."""
        return type(self), (self.target,)

    @abstractmethod
    def blocks(self) -> list[Index]:
        """The blocks of parameters whose curvature `begin` needs."""

    @abstractmethod
    def begin(self, start: WarmStart) -> Tuning:
        """What a warm start teaches."""

    @abstractmethod
    def sweeps(
        self, rng: np.random.Generator, state: State, tuning: Tuning, tune: bool, lead_in: bool
    ) -> tuple[State, DrawInfo, Tuning]:
        """Make one draw. Unless ``tune``, the moves are exact and ``tuning`` is left alone."""

    def finish(self, tuning: Tuning) -> Tuning:
        """Make the last use of the tuning draws, and forget them."""
        return tuning

    def draw(
        self, rng: np.random.Generator, memory: Memory | None, values: Array, h: Array, tune: bool
    ) -> tuple[State, DrawInfo, Memory]:
        """One draw from (values, h). A new chain has no ``memory``.

        A chain that does not tune takes its warm start from the target's default values, so that
        its moves do not depend on where it starts.
        """
        target, foreign = self.target, self.target.layout.foreign
        if memory is None:
            start = self._warm_start(rng, values if tune else target.default, tune)
            memory = Memory(
                self.begin(start), CLIMB.lead_in * (foreign.size > 0), start.values[foreign]
            )
            if tune:
                values, h = self._jump(rng, start, values, h)
        elif tune and memory.lead_in == 1:
            start = warm_start(target, values, self.blocks(), move_foreign=False)
            memory = memory._replace(tuning=self.begin(start))
        if tune and memory.lead_in > 0:
            memory = memory._replace(lead_in=memory.lead_in - 1)
            if memory.lead_in > 0:
                values = values.copy()
                values[foreign] = memory.lead_values
        tuning = cast(Tuning, memory.tuning)
        self._latest, info, tuning = self.sweeps(
            rng, self._state(tuning, values, h), tuning, tune, memory.lead_in > 0
        )
        return self._latest, info, memory._replace(tuning=tuning) if tune else memory

    def rehearse(self) -> tuple[State, Tuning]:
        """Call every kernel once, at no cost beyond a few sweeps."""
        start, rng = cold_start(self.target, self.blocks()), np.random.default_rng(0)
        approximation = Approximator(self.target, start.centres).at(start.values)
        state, _ = single_site_move(rng, State.at(approximation, approximation.factor.solve()))
        state, _, tuning = self.sweeps(rng, state, self.begin(start), tune=True, lead_in=False)
        return state, tuning

    def _warm_start(self, rng: np.random.Generator, values: Array, tune: bool) -> WarmStart:
        """The first chain climbs from ``values``, and the others try elsewhere too."""
        target, first = self.target, self._first
        if first is None or not np.array_equal(first[0], values):
            first = values.copy(), warm_start(target, values, self.blocks(), True)
            self._first = first if target.marks.size <= LONGEST_KEPT else None
        if tune and self.chain:
            return dispersed(rng, target, values, first[1], self.blocks(), self.chain == 1)
        return first[1]

    def _jump(
        self, rng: np.random.Generator, start: WarmStart, values: Array, given: Array
    ) -> tuple[Array, Array]:
        """A point scattered about the warm start, so that chains begin apart; or else the given."""
        approximator = Approximator(self.target, start.centres)
        for spread in (1.5, 0.5, 0.0):
            jumped: Array = start.values.copy()
            for i, index in enumerate(self.blocks()):
                jumped[index] += spread * _step(rng, start.roots[i])
            approximation = approximator.at(jumped)
            u = rng.standard_normal(self.target.marks.size)
            h = move_inside(self.target, jumped, approximation.factor.draw(u))
            state = State.at(approximation, h)
            if np.isfinite(state.model.log_prior + approximation.log_density(*state[1:])).all():
                return jumped, state.h
        if np.isfinite(State.at(approximator.at(values), given).log_joint()):
            return values, given  # the likelihood has walls, which a Gaussian draw does not respect
        raise FloatingPointError(
            "The model's log density is not finite near its starting point. Check it with "
            "model.debug(), or pass initvals to pm.sample."
        )

    def _state(self, tuning: Tuning, values: Array, h: Array) -> State:
        """The state at a point, with whatever the last draw has already computed for it."""
        latest, self._latest, approximator = self._latest, None, self._approximator
        if approximator is None or approximator.parabolas.centres is not tuning.centres:
            approximator = skewed.approximator(self.target, tuning.centres, tuning.typical)
            self._approximator, latest = approximator, None
        if latest is None or latest.values.tobytes() != values.tobytes():
            return State.at(approximator.at(values), h.copy())
        # A state may outlive the call, and the caller may write to its own array.
        changed = np.count_nonzero(latest.h != h)
        return State.at(latest.approximation, h.copy()) if changed else latest


def _step(rng: np.random.Generator, roots: Array) -> Array:
    return (roots @ rng.standard_normal((*roots.shape[:2], 1)))[..., 0]
