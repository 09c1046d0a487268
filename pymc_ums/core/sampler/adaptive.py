"""The default method: block moves of the path, and joint moves of the parameters."""

import numpy as np

from pymc_ums.core.approximation.gaussian import State, Whitened
from pymc_ums.core.likelihood import mixtures
from pymc_ums.core.moves import loosened
from pymc_ums.core.moves.block import block_move
from pymc_ums.core.moves.effects import effects_move
from pymc_ums.core.moves.joint import joint_moves
from pymc_ums.core.moves.metropolis import PathInfo
from pymc_ums.core.moves.single_site import single_site_move
from pymc_ums.core.numerics.jit import Index
from pymc_ums.core.sampler.chain import DrawInfo, Sampler
from pymc_ums.core.tuning import skewness, step_sizes, windows
from pymc_ums.core.tuning.records import AdaptiveTuning, Plan
from pymc_ums.core.tuning.warm_start import WarmStart, blocks

SINGLE_SITE_SHARE = 0.1
LONE_MIXTURE_SHARE = 0.1  # of the draws that have a single sweep
ENOUGH = 0.8  # of the effects' own step: if all innovations take that much, they need none


class AdaptiveSampler(Sampler[AdaptiveTuning]):
    """A draw is a few sweeps. Tuning sets how many, the proposals, the knots and the centres."""

    def blocks(self) -> list[Index]:
        return blocks(self.target.layout.shared, self.target.layout.series)

    def begin(self, start: WarmStart) -> AdaptiveTuning:
        tuning = windows.begin(self.target, self.blocks(), start)
        # Where the data are another step's draws, the approximation has to follow them.
        follows = self.one_sweep and not self.target.scalar and bool(start.centres)
        return tuning._replace(typical=start.values) if follows else tuning

    def finish(self, tuning: AdaptiveTuning) -> AdaptiveTuning:
        return windows.finish(tuning, self.target)

    def rehearse(self) -> tuple[State, AdaptiveTuning]:
        state, tuning = super().rehearse()
        skewness.rehearse(tuning, state)
        return state, tuning

    def sweeps(
        self,
        rng: np.random.Generator,
        state: State,
        tuning: AdaptiveTuning,
        tune: bool,
        lead_in: bool,
    ) -> tuple[State, DrawInfo, AdaptiveTuning]:
        count = 1 if self.one_sweep else tuning.sweeps
        path, parameters, moved = 0.0, 0.0, np.zeros(state.h.size, bool)
        for sweep in range(count):
            # The first sweep draws the path from the mixtures. Their indicators remember the old
            # path, so further sweeps alternate with the memoryless Gaussian approximation.
            before = state.h
            mixed = sweep % 2 == 0 if count > 1 else rng.random() < LONE_MIXTURE_SHARE
            state, info, tuning = _move_path(rng, state, tuning, tune, mixed)
            moved |= state.h != before
            moved[state.approximation.target.effects] = True  # they count as parameters
            del before
            if rng.random() < SINGLE_SITE_SHARE:
                state, _ = single_site_move(rng, state)
            state, acceptance, tuning = _move_parameters(rng, state, tuning, tune)
            path, parameters = path + info.acceptance, parameters + acceptance
            if tune:
                tuning = windows.record_sweep(tuning, state)
        if tune:
            tuning = windows.record_draw(rng, tuning, state, lead_in)
        drawn = DrawInfo(path / count, parameters / count, count, moved, info.log_ratio)
        return state, drawn, tuning


def _move_path(
    rng: np.random.Generator, state: State, tuning: AdaptiveTuning, tune: bool, mixed: bool
) -> tuple[State, PathInfo, AdaptiveTuning]:
    if mixed and loosened.suits(state):
        return *loosened.loosened_move(rng, state, tuning.gaussian_knots.cost), tuning
    knots = tuning.mixture_knots if mixed else tuning.gaussian_knots
    table = mixtures.REFITTED if mixed else None
    state, info = block_move(rng, state, knots.cost, knots.budget, table)
    if tune and mixed:
        tuning = tuning._replace(mixture_knots=step_sizes.after_block_move(knots, info))
    elif tune:
        tuning = tuning._replace(gaussian_knots=step_sizes.after_block_move(knots, info))
    return state, info, tuning


def _move_parameters(
    rng: np.random.Generator, state: State, tuning: AdaptiveTuning, tune: bool
) -> tuple[State, float, AdaptiveTuning]:
    target = state.approximation.target
    effects = target.effects
    if not (tuning.plans or effects.stop):
        return state, np.nan, tuning
    now, rates, plans = state.approximation.whiten(state), [], []
    skewed_block = tuning.typical is not None and not target.scalar
    if effects.stop and not (skewed_block and tuning.path_step >= tuning.effects_step * ENOUGH):
        now, rate = effects_move(rng, now, effects, tuning.effects_step)
        rates.append(rate)
        if tune:
            step = step_sizes.after_effects_move(tuning.effects_step, rate)
            tuning = tuning._replace(effects_step=step)
    if skewed_block:
        now, rate = effects_move(rng, now, slice(None), tuning.path_step)
        if tune:
            step = step_sizes.after_effects_move(tuning.path_step, rate)
            tuning = tuning._replace(path_step=step)
    for plan in tuning.plans:
        now, accepted, plan = _follow(rng, now, plan, tune)
        rates += accepted
        plans.append(plan)
    tuning = tuning._replace(plans=tuple(plans)) if tune else tuning
    return now.state, sum(rates) / len(rates), tuning


def _follow(
    rng: np.random.Generator, now: Whitened, plan: Plan, tune: bool
) -> tuple[Whitened, list[float], Plan]:
    if plan.ridges and rng.random() < plan.ridge_share:
        now, infos = joint_moves(rng, now, plan.ridges[rng.integers(len(plan.ridges))], [False])
        plan = step_sizes.after_ridge_move(plan, infos[0]) if tune else plan
    else:
        walks = [rng.random() < plan.walk_share for _ in range(plan.moves)]
        now, infos = joint_moves(rng, now, plan.block, walks)
        plan = step_sizes.after_joint_moves(plan, infos) if tune else plan
    return now, [info.rate for info in infos], plan
