"""What tuning adjusts after every sweep. The arrays of a record are changed in place."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pymc_ums.core.moves.joint import Block, JointInfo
from pymc_ums.core.moves.metropolis import PathInfo
from pymc_ums.core.moves.proposals import GUARD_SCALE, whiten
from pymc_ums.core.numerics.jit import Array, Column, at, in_place
from pymc_ums.core.settings import STEPS
from pymc_ums.core.tuning.learnt import AdaptiveTuning, KnotSpacing, Plan


class SweepInfo(NamedTuple):
    """What became of a sweep's moves."""

    path: PathInfo
    is_mixed: bool  # did the mixtures propose the path?
    acceptance: float  # of the parameters; NaN if there are none
    joint: list[tuple[Block, Iterable[JointInfo]]]  # by plan
    effects: float | None = None  # the acceptance of their own move, if it was made
    innovations: float | None = None  # likewise


def update(tuning: AdaptiveTuning, info: SweepInfo) -> AdaptiveTuning:
    """After one sweep."""
    if info.is_mixed:
        tuning = tuning._replace(mixture_knots=_after_block_move(tuning.mixture_knots, info.path))
    else:
        tuning = tuning._replace(gaussian_knots=_after_block_move(tuning.gaussian_knots, info.path))
    plans = (
        _after_joint_moves(plan, infos) if block is plan.block else _after_ridge_move(plan, *infos)
        for plan, (block, infos) in zip(tuning.plans, info.joint, strict=True)
    )
    return tuning._replace(
        plans=tuple(plans),
        effects_step=_after_effects_move(tuning.effects_step, info.effects),
        path_step=_after_effects_move(tuning.path_step, info.innovations),
    )


def _after_block_move(knots: KnotSpacing, info: PathInfo) -> KnotSpacing:
    """Note where the proposal fits badly, and steer the blocks' length."""
    _add_squares(knots.misfit, info.log_ratio)
    rate, error = 3.0 / math.sqrt(knots.moves + 4), info.acceptance - STEPS.path_acceptance
    budget = min(knots.budget * math.exp(rate * error), 20.0)
    return KnotSpacing(knots.cost, budget, knots.misfit, knots.moves + 1)


def _after_joint_moves(plan: Plan, infos: Iterable[JointInfo]) -> Plan:
    """Note how far each kind of proposal goes, and steer the random walk's scale."""
    block = plan.block
    for walked, acceptance, step in infos:
        sums, origin = plan.jumps[int(walked)], np.zeros(step.shape[1])
        _add_jump(sums, block.proposal.roots, step.copy(), origin, acceptance, STEPS.longest_jump)
        if walked:
            rate = 1.5 / math.sqrt(plan.jumps[1, 1] + 3)
            scale = block.walk_scale * np.exp(rate * (acceptance - STEPS.walk_acceptance))
            block.walk_scale[:] = np.minimum(np.maximum(scale, 1e-6), 10.0)
    return plan


def _after_effects_move(step: float, acceptance: float | None) -> float:
    """Shorten the step from an independent draw only if too few are accepted."""
    error = 0.0 if acceptance is None else acceptance - STEPS.effects_acceptance
    return min(max(step * math.exp(0.1 * error), 1e-3), 1.0)


def _after_ridge_move(plan: Plan, info: JointInfo) -> Plan:
    """Propose from the ridges about as often as that is accepted."""
    least, most = STEPS.ridge_shares
    share = float(0.99 * plan.ridge_share + 0.01 * info.rate)
    return plan._replace(ridge_share=min(max(share, least), most))


@in_place
def _add_jump(
    sums: Array, roots: Array, step: Array, origin: Array, acceptance: Column, longest: float
) -> None:
    """To a row of `Plan.jumps`. A jump is measured per dimension, in posterior sds."""
    groups, d = step.shape
    for g in range(groups):
        jump = GUARD_SCALE**2 * whiten(origin, roots[g, 0], step[g], step[g]) / d
        sums[0] += at(acceptance, g) * (jump if jump < longest else longest) / groups
        sums[2] += at(acceptance, g) / groups
    sums[1] += 1


@in_place
def _add_squares(total: Array, log_ratio: Array) -> None:
    for t in range(total.size):
        square = log_ratio[t] ** 2
        total[t] += square if square < 4.0 else 4.0
