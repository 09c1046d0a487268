"""What the default method refits at the end of each window of tuning, and when tuning stops.

The windows double in length.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import stats

from pymc_ums.core.approximation.gaussian import Approximator, State
from pymc_ums.core.gaussian.knots import expected_knots
from pymc_ums.core.likelihood.terms import Centre
from pymc_ums.core.moves.joint import Block
from pymc_ums.core.numerics.jit import Array, Index, in_place
from pymc_ums.core.settings import CLIMB, WINDOWS
from pymc_ums.core.target import Layout, Target
from pymc_ums.core.tuning import funnels, proposal_fit, ridge_search, skewness
from pymc_ums.core.tuning.learnt import AdaptiveTuning, Findings, KnotSpacing, Plan, Window
from pymc_ums.core.tuning.warm_start import WarmStart

MOST_NAMED = 32  # slow coordinates


def begin(target: Target, blocks: list[Index], start: WarmStart) -> AdaptiveTuning:
    """What a chain knows from its warm start alone."""
    size, layout = target.marks.size, target.layout
    gaussian, mixture = (
        KnotSpacing(np.full(size, 1 / length, np.float32), 1.0, np.zeros(size, np.float32), 0)
        for length in (40, 200)
    )
    plans = tuple(
        Plan(proposal_fit.first_block(layout, index, start.values, roots), 1, 0.3, np.zeros((2, 3)))
        for index, roots in zip(blocks, start.roots, strict=True)
    )
    window = _first_window(target, start.centres)
    return AdaptiveTuning(
        start.centres, None, WINDOWS.first_sweeps, gaussian, mixture, plans, window, Findings()
    )


def recall(tuning: AdaptiveTuning, layout: Layout, mode: Array, earlier: Array) -> AdaptiveTuning:
    """Fit the proposals to values from a fit to fewer data too, unless the mode has left them."""
    mode, earlier = mode[: layout.tracked], earlier[:, : layout.tracked]
    if not np.all(np.abs(mode - earlier.mean(axis=0)) < CLIMB.near * earlier.std(axis=0)):
        return tuning
    blocks = proposal_fit.refit_blocks(list(tuning.plans), earlier, layout)
    plans = tuple(plan._replace(block=x) for plan, x in zip(tuning.plans, blocks, strict=True))
    return tuning._replace(plans=plans, window=tuning.window._replace(earlier=earlier))


def record_sweep(tuning: AdaptiveTuning, state: State) -> AdaptiveTuning:
    """Note the parameters, and the watched states."""
    history, sweeps = tuning.window.history, tuning.window.sweeps
    if sweeps == len(history):
        history = np.pad(history, [(0, max(sweeps, WINDOWS.first)), (0, 0)])
    watched = state.approximation.target.watched
    tracked = history.shape[1] - watched.size
    history[sweeps, :tracked] = state.values[:tracked]
    if watched.size:
        history[sweeps, tracked:] = state.h[watched]
    return tuning._replace(window=tuning.window._replace(history=history, sweeps=sweeps + 1))


def record_draw(
    rng: np.random.Generator, tuning: AdaptiveTuning, state: State, lead_in: bool
) -> AdaptiveTuning:
    """Note the path, and refit if this draw ends a window."""
    window, layout = tuning.window, state.approximation.target.layout
    for term, centre, sums in zip(state.model.terms, tuning.centres, window.moments, strict=True):
        _add_moments(sums, term.predictor(state.h), centre.mean)
    window = window._replace(draws=window.draws + 1, summed=window.summed + 1)
    if window.draws < window.end:
        return tuning._replace(window=window)
    rough = skewness.is_rough(tuning, state)
    if window.draws in WINDOWS.funnels_at and tuning.plans:
        tuning = _with_funnels(tuning, state, _typical(window, state))
    tuning = _refit(tuning._replace(window=window._replace(end=2 * window.end)), layout)
    if lead_in or not tuning.plans:
        return tuning
    return skewness.choose(rng, tuning, state, _typical(window, state), rough)


def finish(tuning: AdaptiveTuning, target: Target) -> AdaptiveTuning:
    """Refit for the last time, and drop the draws."""
    if tuning.window.summed >= WINDOWS.first:
        tuning = _refit(tuning, target.layout)
    return tuning._replace(window=_first_window(target, tuning.centres))


def _typical(window: Window, state: State) -> Array:
    typical, tracked = state.values.copy(), state.approximation.target.layout.tracked
    typical[:tracked] = np.median(_recent(window)[:, :tracked], axis=0)
    return typical


def _recent(window: Window) -> Array:
    return window.history[window.sweeps // 2 : window.sweeps]


def _with_funnels(tuning: AdaptiveTuning, state: State, typical: Array) -> AdaptiveTuning:
    target, plans = state.approximation.target, []
    objective = ridge_search.carried(Approximator(target, tuning.centres), state)
    for plan in tuning.plans:
        index, sd = plan.block.index, plan.block.proposal.sd
        slopes = funnels.measure(objective, typical, index, sd, target.layout.in_spread[index[0]])
        plans.append(plan._replace(slopes=slopes))
    return tuning._replace(plans=tuple(plans))


def _first_window(target: Target, centres: Sequence[Centre]) -> Window:
    history = np.zeros((0, target.layout.tracked + target.watched.size))
    return Window(0, WINDOWS.first, history, 0, _no_moments(centres), 0)


def _no_moments(centres: Sequence[Centre]) -> tuple[Array, ...]:
    return tuple(np.zeros((2, centre.mean.size)) for centre in centres)


def _refit(tuning: AdaptiveTuning, layout: Layout) -> AdaptiveTuning:
    cost, budget = tuning.gaussian_knots[:2]
    knots = _refit_knots(tuning.gaussian_knots)
    awkward = (
        np.minimum(cost, knots.cost).max() > WINDOWS.awkward
    )  # twice, or it may be one far draw
    knotty = awkward or expected_knots(cost, budget) > WINDOWS.many_knots * cost.size
    tuning = tuning._replace(
        centres=_refit_centres(tuning.centres, tuning.window),
        window=tuning.window._replace(moments=_no_moments(tuning.centres), summed=0),
        gaussian_knots=knots,
        mixture_knots=_refit_knots(tuning.mixture_knots),
        findings=tuning.findings._replace(knotty=bool(knotty)),
    )
    return (
        _refit_plans(tuning, layout)
        if tuning.plans or tuning.window.history.shape[1] > layout.tracked
        else tuning
    )


def _refit_centres(centres: Sequence[Centre], window: Window) -> tuple[Centre, ...]:
    trust = max(2 * WINDOWS.first, window.draws / 4)  # in the old centres, as a number of draws
    count, new = window.summed + trust, []
    for old, (first, second) in zip(centres, window.moments, strict=True):
        shift = first / count
        variance = (second + trust * old.sd**2) / count - shift**2
        new.append(Centre(old.mean + shift, np.sqrt(np.maximum(variance, 0.01 * old.sd**2))))
    return tuple(new)


def _refit_knots(knots: KnotSpacing) -> KnotSpacing:
    cost = knots.misfit / max(knots.moves, 1) + 1e-12
    return KnotSpacing(cost, min(knots.budget, 0.5), 3 * cost, 3)


def _refit_plans(tuning: AdaptiveTuning, layout: Layout) -> AdaptiveTuning:
    """The proposals, and from how well they mixed, the number of sweeps."""
    window = tuning.window
    draws = window.history[window.sweeps // 5 : window.sweeps]
    plans, tracked = list(tuning.plans), draws[:, : layout.tracked]
    known = tracked if window.earlier is None else np.vstack([window.earlier, tracked])
    blocks = proposal_fit.refit_blocks(plans, known, layout)
    residuals = [proposal_fit.residuals(block, draws) for block in blocks]
    columns = [block.index.ravel() for block in blocks]
    if (watched := np.arange(layout.tracked, draws.shape[1])).size:
        columns, residuals = [*columns, watched], [*residuals, draws[:, watched]]
    factors = [
        proposal_fit.inefficiency(
            stats.rankdata(x.reshape(len(x), -1)[-(len(x) * 5 // 8) :], axis=0)
        )
        for x in residuals
    ]
    worst = max(1.0, *(float(np.quantile(x, 0.98)) for x in factors))
    every, index = np.concatenate(factors), np.concatenate(columns)
    slow = index[np.argsort(-every)[: min(np.count_nonzero(every > worst / 2), MOST_NAMED)]]
    findings = tuning.findings._replace(inefficiency=worst, slow=tuple(slow.tolist()))
    moving = layout.foreign[np.ptp(draws[:, layout.foreign], axis=0) > 0]
    others = np.max(proposal_fit.inefficiency(draws[:, moving]), initial=1.0)
    others *= window.draws / window.sweeps  # from sweeps to draws
    # Early on, slow mixing is more likely the fault of the proposals than of the model.
    most = min(2 * tuning.sweeps, 2 + window.draws // WINDOWS.first)
    return tuning._replace(
        plans=tuple(map(_refit_plan, plans, blocks)),
        findings=findings,
        sweeps=min(_sweeps(findings.inefficiency, others, findings.knotty), most),
    )


def _refit_plan(plan: Plan, block: Block) -> Plan:
    """Favour the kind of proposal that jumps further, and repeat it more if neither goes far."""
    independent, walk = plan.jumps[:, 0] / np.maximum(plan.jumps[:, 1], 1) + 1e-9
    share = float(np.clip(walk**3 / (walk**3 + independent**3), 0.08, 0.8))
    # An independent draw would have a squared jump of 2.
    renewal = (share * walk + (1 - share) * independent) / 2
    moves = int(np.clip(round(0.7 / renewal), 1, 3))
    return plan._replace(block=block, moves=moves, walk_share=share, jumps=plan.jumps * 0.1)


def _sweeps(inefficiency: float, others: float, knotty: bool) -> float:
    """The sweeps a draw that turn the inefficiency of one into our aim, for an AR(1) chain.

    If another step's variables are slow, so is all that depends on them, whatever we spend. The
    aim is then a share of theirs.
    """
    aim = max(WINDOWS.inefficiency, WINDOWS.share_of_others * others)
    wanted = math.atanh(1 / aim) / math.atanh(1 / max(inefficiency, 1.05))
    return float(
        min(max(wanted, 2 if knotty and aim == WINDOWS.inefficiency else 1), WINDOWS.most_sweeps)
    )


@in_place
def _add_moments(sums: Array, eta: Array, centre: Array) -> None:
    for j in range(eta.size):
        sums[0, j] += eta[j] - centre[j]
        sums[1, j] += (eta[j] - centre[j]) ** 2
