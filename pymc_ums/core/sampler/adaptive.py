"""The default method: block moves of the path, and joint moves of the parameters."""

import numpy as np

from pymc_ums.core.approximation.gaussian import State
from pymc_ums.core.likelihood import mixtures
from pymc_ums.core.moves.block import PathInfo, block_move, single_site_move
from pymc_ums.core.moves.joint import joint_moves
from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.core.sampler.chain import DrawInfo, Sampler
from pymc_ums.core.tuning import ridge_search as scouting
from pymc_ums.core.tuning import windows as tuning
from pymc_ums.core.tuning.warm_start import WarmStart, blocks

SINGLE_SITE_SHARE = 0.1
LONE_MIXTURE_SHARE = 0.1  # of the draws that have a single sweep


class AdaptiveSampler(Sampler):
    """A draw is a few sweeps. Tuning sets how many, the proposals, the knots and the centres."""

    def blocks(self) -> list[Index]:
        return blocks(self.target.layout.shared, self.target.layout.series)

    def learn(self, start: WarmStart) -> None:
        self.memory.update(tuning.begin(self.target, self.blocks(), start))

    def finish_tuning(self) -> None:
        tuning.finish(self.memory, self.target)

    def rehearse(self, values: Array) -> State:
        state = super().rehearse(values)
        scouting.rehearse(self.memory, state)
        return state

    def sweeps(self, rng: np.random.Generator, state: State, tune: bool) -> tuple[State, DrawInfo]:
        count = self.memory["sweeps"]
        path, parameters, moved = 0.0, 0.0, np.zeros(state.h.size, bool)
        for sweep in range(count):
            # The first sweep draws the path from the mixtures. Their indicators remember the old
            # path, so further sweeps alternate with the memoryless Gaussian approximation.
            before = state.h
            mixed = sweep % 2 == 0 if count > 1 else rng.random() < LONE_MIXTURE_SHARE
            state, info = self._move_path(rng, state, tune, mixed)
            moved |= state.h != before
            del before
            if rng.random() < SINGLE_SITE_SHARE:
                state = single_site_move(rng, state)
            state, acceptance = self._move_parameters(rng, state, tune)
            path, parameters = path + info.acceptance, parameters + acceptance
            if tune:
                tuning.record_sweep(self.memory, state)
        if tune:
            tuning.record_draw(rng, self.memory, state)
        return state, DrawInfo(path / count, parameters / count, count, moved, info.log_ratio)

    def _move_path(
        self, rng: np.random.Generator, state: State, tune: bool, mixed: bool
    ) -> tuple[State, PathInfo]:
        knots = self.memory["knots"][mixed]
        table = mixtures.REFITTED if mixed else None
        state, info = block_move(rng, state, knots["cost"], knots["budget"], table)
        if tune:
            tuning.record_path_move(knots, info)
        return state, info

    def _move_parameters(
        self, rng: np.random.Generator, state: State, tune: bool
    ) -> tuple[State, float]:
        if not self.memory["blocks"]:
            return state, np.nan
        now, rates = state.frame.whiten(state), []
        for block, plan in zip(self.memory["blocks"], self.memory["plans"], strict=True):
            if plan.get("ridges") and rng.random() < plan["ridge_share"]:
                ridge = plan["ridges"][rng.integers(len(plan["ridges"]))]
                now, infos = joint_moves(rng, now, ridge, [False])
                rates.append(infos[0].rate)
                if tune:
                    scouting.record_ridge_move(plan, infos[0].rate)
                continue
            walks = [rng.random() < plan["walk_share"] for _ in range(plan["moves"])]
            now, infos = joint_moves(rng, now, block, walks)
            rates += [info.rate for info in infos]
            if tune:
                tuning.record_joint_moves(block, plan, infos)
        return now.state, sum(rates) / len(rates)
