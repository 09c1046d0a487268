"""The default method: block moves of the path, and joint moves of the parameters."""

import numpy as np

from pymc_ums.core.approximation.gaussian import State
from pymc_ums.core.approximation.slots import fits
from pymc_ums.core.likelihood import mixtures
from pymc_ums.core.moves.block import block_move
from pymc_ums.core.moves.compiled import CompiledMoves, Schedule
from pymc_ums.core.moves.effects import effects_move
from pymc_ums.core.moves.indicators import has_mixtures
from pymc_ums.core.moves.joint import Block, JointInfo, joint_moves, propose
from pymc_ums.core.moves.metropolis import PathInfo
from pymc_ums.core.moves.single_site import single_site_move
from pymc_ums.core.numerics.jit import Index
from pymc_ums.core.sampler.chain import DrawInfo, Sampler
from pymc_ums.core.tuning import skewness, step_sizes, windows
from pymc_ums.core.tuning.learnt import AdaptiveTuning, Plan
from pymc_ums.core.tuning.warm_start import WarmStart, blocks

RESCUE_SHARES = 0.03, 0.1
"""Of the sweeps, for the single-site move and for the mixtures: each frees a state from a tail that
the Gaussian block move fits badly. The second applies where tuning has found such states."""
ENOUGH_SWEEPS = 400  # of tuning, after which one a draw will do if later ones need two at most
ENOUGH = 0.8  # of the effects' own step: if all innovations take that much, they need none


class AdaptiveSampler(Sampler[AdaptiveTuning]):
    """A draw is a few sweeps. Tuning sets how many, the proposals, the knots and the centres."""

    _compiled: CompiledMoves | None = None

    def blocks(self) -> list[Index]:
        return blocks(self.target.layout.shared, self.target.layout.series)

    def begin(self, start: WarmStart) -> AdaptiveTuning:
        return windows.begin(self.target, self.blocks(), start)

    def finish(self, tuning: AdaptiveTuning) -> AdaptiveTuning:
        return windows.finish(tuning, self.target)

    def rehearse(self) -> tuple[State, AdaptiveTuning]:
        state, tuning = super().rehearse()
        if self._compiled is not None:  # the sweeps have left some of tuning's kernels uncalled
            state.approximation.colour(state.approximation.whiten(state).u)
        elif tuning.plans:  # they may have chosen only one kind of proposal
            for walk in (False, True):
                propose(np.random.default_rng(0), tuning.plans[0].block, state.values, walk)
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
        count = int(tuning.sweeps + rng.random())
        compiled = self._compiled_for(state, tuning)
        awkward = tuning.findings.knotty or tuning.typical is not None
        alternate, share = count > 1 and awkward, RESCUE_SHARES[awkward]
        if tune and tuning.sweeps <= 2 and tuning.window.sweeps >= ENOUGH_SWEEPS:
            count = 1
        singly = compiled is None or tune or alternate or bool(tuning.plans[0].ridges)
        path, parameters, moved, done = 0.0, 0.0, None, 0
        while done < count:
            chance = share if singly else share * count * (not done)  # a run's rare moves lead it
            # The mixtures fit the likelihood better, but cost more, and their indicators remember
            # the old path. So even where they are needed, they alternate with the Gaussian move.
            turn = tuning.window.sweeps if tune else done
            mixed = turn % 2 == 0 if alternate else rng.random() < chance
            run = 1 if singly or mixed else count - done
            if rng.random() < chance:
                state, _ = single_site_move(rng, state)
            if compiled is None:
                state, info, tuning = _move_path(rng, state, tuning, tune, mixed)
                state, acceptance, tuning = _move_parameters(rng, state, tuning, tune)
            elif mixed:
                state, info, tuning = _move_path(rng, state, tuning, tune, mixed)
                state, _, acceptance, tuning = _run(rng, state, tuning, tune, compiled, path=False)
            else:
                state, info, acceptance, tuning = _run(rng, state, tuning, tune, compiled, run)
            path, parameters = path + run * info.acceptance, parameters + run * acceptance
            moved = info.moved.copy() if moved is None else moved | info.moved
            done += run
            if tune:
                tuning = windows.record_sweep(tuning, state)
        if tune:
            tuning = windows.record_draw(rng, tuning, state, lead_in)
        assert moved is not None
        if self.target.effects.stop:
            moved[self.target.effects] = True  # they count as parameters
        drawn = DrawInfo(path / count, parameters / count, count, moved, info.log_ratio)
        return state, drawn, tuning

    def _compiled_for(self, state: State, tuning: AdaptiveTuning) -> CompiledMoves | None:
        """If there is one plan, of one group, and an approximation that slots can hold."""
        compiled, plans = self._compiled, tuning.plans
        if len(plans) != 1 or len(plans[0].block.index) != 1:
            return None
        if not (compiled and compiled.approximator is state.approximation.approximator):
            self._compiled = CompiledMoves(state) if fits(state.approximation) else None
        return self._compiled


def _move_path(
    rng: np.random.Generator, state: State, tuning: AdaptiveTuning, tune: bool, mixed: bool
) -> tuple[State, PathInfo, AdaptiveTuning]:
    # With no mixture to draw from, it is a Gaussian move, and has that one's knots.
    mixed = mixed and has_mixtures(state)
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
    skewed_block = state.approximation.moves_innovations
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
        block, moves, walk_share = _choose(rng, plan)
        now, infos = joint_moves(rng, now, block, [rng.random() < walk_share for _ in range(moves)])
        rates += [info.rate for info in infos]
        plans.append(_learn(plan, block, infos) if tune else plan)
    tuning = tuning._replace(plans=tuple(plans)) if tune else tuning
    return now.state, sum(rates) / len(rates), tuning


def _run(
    rng: np.random.Generator,
    state: State,
    tuning: AdaptiveTuning,
    tune: bool,
    compiled: CompiledMoves,
    count: int = 1,
    path: bool = True,
) -> tuple[State, PathInfo, float, AdaptiveTuning]:
    """``count`` compiled sweeps. Unless ``path``, they leave out the block move."""
    (plan,), knots = tuning.plans, tuning.gaussian_knots
    schedule, spacing = _choose(rng, plan), knots[:2] if path else None
    state, info, acceptance = compiled(rng, state, spacing, schedule, count)
    if tune:
        tuning = tuning._replace(
            gaussian_knots=step_sizes.after_block_move(knots, info) if path else knots,
            plans=(_learn(plan, schedule.block, compiled.last_sweep()),),
        )
    return state, info, acceptance, tuning


def _choose(rng: np.random.Generator, plan: Plan) -> Schedule:
    """This sweep's joint moves: those of the plan's own block, or one along a ridge."""
    if plan.ridges and rng.random() < plan.ridge_share:
        return Schedule(plan.ridges[int(rng.random() * len(plan.ridges))], 1, 0.0)
    return Schedule(plan.block, plan.moves, plan.walk_share)


def _learn(plan: Plan, block: Block, infos: list[JointInfo]) -> Plan:
    if block is plan.block:
        return step_sizes.after_joint_moves(plan, infos)
    return step_sizes.after_ridge_move(plan, infos[0])
