"""One round of the default method's moves. It reads a tuning, and never changes it."""

import numpy as np

from pymc_ums.core.approximation.gaussian import State
from pymc_ums.core.likelihood import mixtures
from pymc_ums.core.moves import loosened
from pymc_ums.core.moves.block import block_move
from pymc_ums.core.moves.compiled import CompiledMoves, Schedule
from pymc_ums.core.moves.effects import effects_move
from pymc_ums.core.moves.indicators import has_mixtures
from pymc_ums.core.moves.joint import joint_moves
from pymc_ums.core.moves.metropolis import PathInfo
from pymc_ums.core.settings import WINDOWS
from pymc_ums.core.tuning.learnt import AdaptiveTuning, Plan
from pymc_ums.core.tuning.step_sizes import SweepInfo


def sweep(
    rng: np.random.Generator, state: State, tuning: AdaptiveTuning, mixed: bool
) -> tuple[State, SweepInfo]:
    """Move the path by blocks, then the effects, then the parameters jointly with the path."""
    state, path, mixed = _move_path(rng, state, tuning, mixed)
    effects, info = state.approximation.target.effects, SweepInfo(path, mixed, np.nan, [])
    if not (tuning.plans or effects.stop):
        return state, info
    now, rates, is_skewed = (
        state.approximation.whiten(state),
        [],
        state.approximation.moves_innovations,
    )
    is_enough = tuning.path_step >= tuning.effects_step * WINDOWS.enough_step
    if effects.stop and not (is_skewed and is_enough):
        now, rate = effects_move(rng, now, effects, tuning.effects_step)
        info, rates = info._replace(effects=rate), [rate]
    if is_skewed:
        now, rate = effects_move(rng, now, slice(None), tuning.path_step)
        info = info._replace(innovations=rate)
    for plan in tuning.plans:
        block, moves, walk_share = _choose(rng, plan)
        now, infos = joint_moves(rng, now, block, [rng.random() < walk_share for _ in range(moves)])
        rates += [x.rate for x in infos]
        info.joint.append((block, infos))
    return now.state, info._replace(acceptance=sum(rates) / len(rates))


def compiled_sweeps(
    rng: np.random.Generator,
    state: State,
    tuning: AdaptiveTuning,
    mixed: bool,
    compiled: CompiledMoves,
    count: int,
) -> tuple[State, SweepInfo]:
    """The same, ``count`` times in one call. The mixtures' move is not compiled, and comes once."""
    if mixed:
        state, path, mixed = _move_path(rng, state, tuning, mixed)
        state, _, rate = compiled(rng, state, None, schedule := _choose(rng, *tuning.plans))
    else:
        knots, schedule = tuning.gaussian_knots[:2], _choose(rng, *tuning.plans)
        state, path, rate = compiled(rng, state, knots, schedule, count)
    return state, SweepInfo(path, mixed, rate, [(schedule.block, compiled.last_sweep())])


def _move_path(
    rng: np.random.Generator, state: State, tuning: AdaptiveTuning, mixed: bool
) -> tuple[State, PathInfo, bool]:
    """With no mixture to draw from, it is a loosened move, or else a Gaussian one."""
    if mixed and loosened.suits(state):
        return *loosened.loosened_move(rng, state, tuning.gaussian_knots.cost), True
    mixed = mixed and has_mixtures(state)
    cost, budget = (tuning.mixture_knots if mixed else tuning.gaussian_knots)[:2]
    return *block_move(rng, state, cost, budget, mixtures.REFITTED if mixed else None), mixed


def _choose(rng: np.random.Generator, plan: Plan) -> Schedule:
    """This sweep's joint moves: those of the plan's own block, or one along a ridge."""
    if plan.ridges and rng.random() < plan.ridge_share:
        return Schedule(plan.ridges[int(rng.random() * len(plan.ridges))], 1, 0.0)
    return Schedule(plan.block, plan.moves, plan.walk_share)
