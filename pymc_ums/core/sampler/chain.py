"""What the two methods share: the warm start, and the life of a chain from tuning to draws."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ums.core.approximation.gaussian import Approximator, State
from pymc_ums.core.approximation.skewed import approximator
from pymc_ums.core.moves.block import single_site_move
from pymc_ums.core.numerics.jit import Array, Index, kernel
from pymc_ums.core.target import Target
from pymc_ums.core.tuning.warm_start import WarmStart, cold_start, warm_start

LEAD_IN = 40
"""Tuning draws in which other steps' variables count as being at the warm start's values.

The path then stays in the posterior's bulk and draws those variables to it. Otherwise the path
would fit itself to their hostile start, and both would creep away from it together.
"""


class DrawInfo(NamedTuple):
    """Diagnostics of one draw."""

    path_acceptance: float
    parameter_acceptance: float  # NaN if there are no parameters to move
    sweeps: int
    moved: NDArray[np.bool_]  # by state: was a proposal of the path accepted there?
    log_ratio: Array  # by state, of the last path proposed


class Sampler(ABC):
    """One chain. Everything that it has learnt is in ``memory``, as plain data."""

    def __init__(self, target: Target, memory: dict[str, Any] | None = None) -> None:
        self.target = target
        self.memory: dict[str, Any] = {} if memory is None else memory
        self._latest: State | None = None
        self._approximator: Approximator | None = None

    @abstractmethod
    def blocks(self) -> list[Index]:
        """The blocks of parameters whose curvature `learn` needs."""

    @abstractmethod
    def learn(self, start: WarmStart) -> None:
        """Fill ``memory`` from a warm start."""

    @abstractmethod
    def sweeps(self, rng: np.random.Generator, state: State, tune: bool) -> tuple[State, DrawInfo]:
        """Make one draw. Unless ``tune``, the moves are exact and ``memory`` is left alone."""

    @abstractmethod
    def finish_tuning(self) -> None:
        """Make the last use of the tuning draws, and forget them."""

    def draw(
        self, rng: np.random.Generator, values: Array, h: Array, tune: bool, default: Array
    ) -> tuple[State, DrawInfo]:
        """One draw from (values, h).

        A chain that does not tune takes its warm start from ``default``, so that its moves do
        not depend on where it starts.
        """
        memory, foreign = self.memory, self.target.layout.foreign
        if not memory:
            memory["lead_in"] = LEAD_IN if foreign.size else 0
            start = self._warm_start(values if tune else default, move_foreign=True)
            memory["lead_values"] = start.values[foreign]
            if tune:
                values, h = self._jump(rng, start, values)
        elif tune and memory["lead_in"] == 1:
            self._warm_start(values, move_foreign=False)
        if tune and memory["lead_in"] > 0:
            memory["lead_in"] -= 1
            if memory["lead_in"] > 0:
                values = values.copy()
                values[foreign] = memory["lead_values"]
        self._latest, info = self.sweeps(rng, self._state(values, h), tune)
        return self._latest, info

    def rehearse(self, values: Array) -> State:
        """Call every kernel once, at no cost beyond a few sweeps. The sampler is spoilt."""
        start = cold_start(self.target, values, self.blocks())
        self.memory["centres"] = start.centres
        self.learn(start)
        rng, frame = np.random.default_rng(0), self.approximator.frame(values)
        state = single_site_move(rng, State.at(frame, frame.path(np.zeros(self.target.marks.size))))
        _same(state.h, state.h)
        return self.sweeps(rng, state, tune=True)[0]

    def _warm_start(self, values: Array, move_foreign: bool) -> WarmStart:
        start = warm_start(self.target, values, self.blocks(), move_foreign)
        self.memory["centres"] = start.centres
        self.learn(start)
        return start

    def _jump(
        self, rng: np.random.Generator, start: WarmStart, values: Array
    ) -> tuple[Array, Array]:
        """A point scattered about the warm start, so that chains begin apart."""
        for spread in (1.5, 0.5, 0.0):
            jumped = start.values.copy()
            for index, root in zip(self.blocks(), start.roots, strict=True):
                jumped[index] += spread * (root @ rng.standard_normal((*index.shape, 1)))[..., 0]
            frame = self.approximator.frame(jumped)
            state = State.at(frame, frame.path(rng.standard_normal(self.target.marks.size)))
            if np.isfinite(frame.model.log_prior + frame.log_density(*state[1:])).all():
                return jumped, state.h
        raise FloatingPointError(
            "The model's log density is not finite near its starting point. Check it with "
            "model.debug(), or pass initvals to pm.sample."
        )

    @property
    def approximator(self) -> Approximator:
        """For the centres in ``memory``."""
        known, centres = self._approximator, self.memory["centres"]
        if known is None or known.parabolas.centres is not centres:
            known = approximator(self.target, centres, self.memory.get("typical"))
        self._approximator = known
        return known

    def _state(self, values: Array, h: Array) -> State:
        latest, self._latest, approximator = self._latest, None, self.approximator
        if (
            latest is None
            or latest.frame.approximator is not approximator
            or latest.frame.values.tobytes() != values.tobytes()
        ):
            return State.at(approximator.frame(values), h.copy())
        # A state may outlive the call, and the caller may write to its own array.
        return latest if _same(latest.h, h) else State.at(latest.frame, h.copy())


@kernel
def _same(a: Array, b: Array) -> bool:
    changes = 0
    for t in range(a.size):
        changes += a[t] != b[t]
    return changes == 0
