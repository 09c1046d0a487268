"""What tuning adjusts after every move. The arrays of a record are changed in place."""

import math

import numpy as np

from pymc_ums.core.moves.joint import JointInfo
from pymc_ums.core.moves.metropolis import PathInfo
from pymc_ums.core.moves.proposals import GUARD_SCALE, whiten
from pymc_ums.core.numerics.jit import Array, Column, at, in_place
from pymc_ums.core.tuning.learnt import KnotSpacing, Plan

PATH_ACCEPTANCE = 0.85
WALK_ACCEPTANCE = EFFECTS_ACCEPTANCE = 0.35
LONGEST_JUMP = 8.0  # squared, in sds: a few long ones must not decide between the kinds of proposal
LEAST_RIDGE_SHARE, MOST_RIDGE_SHARE = 0.15, 0.6  # of the sweeps


def after_block_move(knots: KnotSpacing, info: PathInfo) -> KnotSpacing:
    """Note where the proposal fits badly, and steer the blocks' length."""
    _add_squares(knots.misfit, info.log_ratio)
    rate = 3.0 / math.sqrt(knots.moves + 4)
    budget = min(knots.budget * math.exp(rate * (info.acceptance - PATH_ACCEPTANCE)), 20.0)
    return KnotSpacing(knots.cost, budget, knots.misfit, knots.moves + 1)


def after_joint_moves(plan: Plan, infos: list[JointInfo]) -> Plan:
    """Note how far each kind of proposal goes, and steer the random walk's scale."""
    block = plan.block
    for walked, acceptance, step in infos:
        _add_jump(
            plan.jumps[int(walked)],
            block.proposal.roots,
            step.copy(),
            np.zeros(step.shape[1]),
            acceptance,
        )
        if walked:
            rate = 1.5 / math.sqrt(plan.jumps[1, 1] + 3)
            scale = block.walk_scale * np.exp(rate * (acceptance - WALK_ACCEPTANCE))
            block.walk_scale[:] = np.minimum(np.maximum(scale, 1e-6), 10.0)
    return plan


def after_effects_move(step: float, acceptance: float) -> float:
    """Shorten the step from an independent draw only if too few are accepted."""
    return min(max(step * math.exp(0.1 * (acceptance - EFFECTS_ACCEPTANCE)), 1e-3), 1.0)


def after_ridge_move(plan: Plan, info: JointInfo) -> Plan:
    """Propose from the ridges about as often as that is accepted."""
    share = float(0.99 * plan.ridge_share + 0.01 * info.rate)
    return plan._replace(ridge_share=min(max(share, LEAST_RIDGE_SHARE), MOST_RIDGE_SHARE))


@in_place
def _add_jump(sums: Array, roots: Array, step: Array, origin: Array, acceptance: Column) -> None:
    """To a row of `Plan.jumps`. A jump is measured per dimension, in posterior sds."""
    groups, d = step.shape
    for g in range(groups):
        jump = GUARD_SCALE**2 * whiten(origin, roots[g, 0], step[g], step[g]) / d
        sums[0] += at(acceptance, g) * (jump if jump < LONGEST_JUMP else LONGEST_JUMP) / groups
        sums[2] += at(acceptance, g) / groups
    sums[1] += 1


@in_place
def _add_squares(total: Array, log_ratio: Array) -> None:
    for t in range(total.size):
        square = log_ratio[t] ** 2
        total[t] += square if square < 4.0 else 4.0
