"""What the adaptive method learns in tuning, and how.

Step sizes follow every move. Centres, proposals, costs and the number of sweeps are refitted at
the end of windows that double in length, and once more when tuning stops.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

from pymc_ums.core.approximation.gaussian import Centre, State
from pymc_ums.core.gaussian.algebra import SHORTEST_BLOCK
from pymc_ums.core.moves import proposals
from pymc_ums.core.moves.block import PathInfo
from pymc_ums.core.moves.joint import Block, JointInfo
from pymc_ums.core.moves.proposals import Components, Proposal
from pymc_ums.core.numerics.jit import Array, Index, kernel
from pymc_ums.core.target import Layout, Target
from pymc_ums.core.tuning import ridge_search as scouting
from pymc_ums.core.tuning.warm_start import WarmStart

Memory = dict[str, Any]

FIRST_WINDOW = 25
PATH_ACCEPTANCE = 0.85
WALK_ACCEPTANCE = 0.35
LONGEST_JUMP = 8.0  # squared, in sds: a few long ones must not decide between the kinds of proposal
FEWEST_SWEEPS, MOST_SWEEPS = 2, 32
INEFFICIENCY = 1.8  # of the worst parameter, at which the number of sweeps aims
SHARE_OF_OTHERS = 0.5  # see `_sweeps`


def begin(target: Target, blocks: list[Index], start: WarmStart) -> Memory:
    """The memory of a chain that knows only its warm start."""
    size = target.marks.size
    memory: Memory = {"sweeps": FEWEST_SWEEPS, "history": [], "draws": 0, "window": FIRST_WINDOW}
    memory["knots"] = [
        {
            "cost": np.full(size, 1 / length, np.float32),
            "budget": 1.0,
            "misfit": np.zeros(size, np.float32),
            "count": 0,
        }
        for length in (40, 200)
    ]
    memory.update(blocks=[], plans=[], typical=None)
    for index, roots in zip(blocks, start.roots, strict=True):
        laplace = [
            Components(np.ones(1), mean[None], (root @ root.T)[None])
            for mean, root in zip(start.values[index], roots, strict=True)
        ]
        proposal = Proposal.of(laplace, _long_tailed(target.layout, index))
        memory["blocks"].append(Block.alone(index, proposal))
        memory["plans"].append({"moves": 1, "walk_share": 0.3, "jumps": np.zeros((2, 3))})
    memory["moments"] = _no_moments(start.centres)
    return memory


def record_path_move(knots: Memory, info: PathInfo) -> None:
    """Note where the proposal fits badly, and steer the blocks' length."""
    knots["count"] += 1
    _add_squares(knots["misfit"], info.log_ratio)
    rate = 3.0 / math.sqrt(knots["count"] + 3)
    knots["budget"] = min(
        knots["budget"] * math.exp(rate * (info.acceptance - PATH_ACCEPTANCE)), 20
    )


def record_joint_moves(block: Block, plan: Memory, infos: list[JointInfo]) -> None:
    """Note how far each kind of proposal goes, and steer the random walk's scale."""
    for walked, acceptance, step in infos:
        jump = np.mean(acceptance * np.minimum(block.proposal.squared_length(step), LONGEST_JUMP))
        plan["jumps"][int(walked)] += jump, 1, np.mean(acceptance)
        if walked:
            rate = 1.5 / math.sqrt(plan["jumps"][1, 1] + 3)
            block.walk_scale[:] *= np.exp(rate * (acceptance - WALK_ACCEPTANCE))
            block.walk_scale.clip(1e-6, 10.0, out=block.walk_scale)


def record_sweep(memory: Memory, state: State) -> None:
    """Note the parameters."""
    memory["history"].append(state.frame.values[: state.frame.target.layout.tracked].copy())


def record_draw(rng: np.random.Generator, memory: Memory, state: State) -> None:
    """Note the path, and refit if this draw ends a window."""
    frame = state.frame
    memory["draws"] += 1
    moments = memory["moments"]
    moments["count"] += 1
    for term, centre, sums in zip(
        frame.model.terms, memory["centres"], moments["sums"], strict=True
    ):
        _add_moments(sums, term.predictor(state.h), centre.mean)
    if memory["draws"] == memory["window"]:
        memory["window"] *= 2
        gaussian = memory["knots"][False]
        knots = np.minimum(gaussian["cost"] / gaussian["budget"], 1 / SHORTEST_BLOCK)
        _refit(memory, frame.target)
        if memory["blocks"] and not memory["lead_in"]:
            typical, recent = frame.values.copy(), memory["history"][len(memory["history"]) // 2 :]
            typical[: frame.target.layout.tracked] = np.median(recent, axis=0)
            scouting.scout(rng, memory, state, typical, knots)


def finish(memory: Memory, target: Target) -> None:
    """Refit for the last time, and drop the records."""
    if memory["moments"]["count"] >= FIRST_WINDOW:
        _refit(memory, target)
    memory.update(history=[], draws=0, window=FIRST_WINDOW)


def _long_tailed(layout: Layout, index: Index) -> NDArray[np.bool_]:
    return (layout.in_spread | layout.in_form)[index[0]]


def _no_moments(centres: list[Centre]) -> Memory:
    return {"count": 0, "sums": [np.zeros((2, centre.mean.size)) for centre in centres]}


def _refit(memory: Memory, target: Target) -> None:
    draws = np.array(memory["history"][len(memory["history"]) // 5 :])
    _refit_centres(memory, trust=max(2 * FIRST_WINDOW, memory["draws"] / 4))
    for knots in memory["knots"]:
        misfit = knots["misfit"] / max(knots["count"], 1) + 1e-12
        knots["cost"] = misfit
        knots["budget"] = min(knots["budget"], 0.5)
        knots["misfit"], knots["count"] = 3 * misfit, 3
    if memory["blocks"]:
        _refit_blocks(memory, draws, target.layout)


def _refit_centres(memory: Memory, trust: float) -> None:
    count, centres = memory["moments"]["count"] + trust, []
    for old, (first, second) in zip(memory["centres"], memory["moments"]["sums"], strict=True):
        shift = first / count
        variance = (second + trust * old.sd**2) / count - shift**2
        centres.append(Centre(old.mean + shift, np.sqrt(np.maximum(variance, 0.01 * old.sd**2))))
    memory["centres"], memory["moments"] = centres, _no_moments(centres)


def _refit_blocks(memory: Memory, draws: Array, layout: Layout) -> None:
    """Each block is fitted given other steps' variables and the first block, which carries it."""
    old: list[Block] = memory["blocks"]
    foreign = layout.foreign
    leaders = old[0].index[0] if len(old[0].index) == 1 else foreign[:0]
    new, slowest = [], 1.0
    for position, (block, plan) in enumerate(zip(old, memory["plans"], strict=True)):
        anchors = np.concatenate([leaders, foreign]) if position else foreign
        own = draws[:, block.index]
        regression = _regress(own, draws[:, anchors])
        residuals = own - np.einsum("gda,na->ngd", regression, draws[:, anchors])
        # The earlier means, for residuals from the new regression.
        anchor_means = draws.mean(axis=0)
        shift = block.regression @ anchor_means[block.anchors] - regression @ anchor_means[anchors]
        roots = block.proposal.roots[:, 0] / proposals.GUARD_SCALE
        groups, funnels, drivers = [], [], layout.in_spread[block.index[0]]
        for g, root in enumerate(roots):
            funnel, straight = proposals.straighten(residuals[:, g], drivers)
            mean = block.proposal.means[g, 0] + shift[g]
            groups.append(proposals.fit(straight, mean, root @ root.T))
            funnels.append(funnel)
        proposal = Proposal.of(groups, _long_tailed(layout, block.index), funnels)
        new.append(block._replace(proposal=proposal, anchors=anchors, regression=regression))
        _refit_plan(plan)
        recent = residuals[-(len(draws) * 5 // 8) :].reshape(-1, block.index.size)
        ranks = rankdata(recent, axis=0)
        slowest = max(slowest, float(np.quantile(_inefficiency(ranks), 0.98)))
    if leaders.size and len(new) > 1:
        followers = np.concatenate([block.index.ravel() for block in new[1:]])
        slopes = [
            block.regression[..., : leaders.size].reshape(-1, leaders.size) for block in new[1:]
        ]
        new[0] = new[0]._replace(followers=followers, carry=np.concatenate(slopes))
    memory["blocks"] = new
    # Early on, slow mixing is more likely the fault of the proposals than of the model.
    memory["inefficiency"] = slowest
    moving = foreign[np.ptp(draws[:, foreign], axis=0) > 0]
    others = np.max(_inefficiency(draws[:, moving]), initial=1.0)
    others *= memory["draws"] / len(memory["history"])  # from sweeps to draws
    wanted = _sweeps(slowest, others)
    memory["sweeps"] = min(wanted, 2 * memory["sweeps"], 2 + memory["draws"] // 25)


def _regress(own: Array, anchors: Array) -> Array:
    """(groups, d, anchors) slopes, each coordinate's shrunk by how likely they are to be noise."""
    count, groups, d = own.shape
    x, y = anchors - anchors.mean(axis=0), (own - own.mean(axis=0)).reshape(count, -1)
    if not x.size or count < 10 * x.shape[1]:
        return np.zeros((groups, d, x.shape[1]))
    scale = np.where(np.ptp(anchors, axis=0) > 0, x.std(axis=0), np.inf)
    slopes = np.linalg.lstsq(x / scale, y, rcond=1e-6)[0] / scale[:, None]
    fitted = x @ slopes
    noise = x.shape[1] * _inefficiency(y - fitted) * np.var(y - fitted, axis=0) / count
    keep = np.clip(1 - 2 * noise / np.maximum(np.var(fitted, axis=0), 1e-300), 0, 1)
    return np.ascontiguousarray((slopes * keep).T).reshape(groups, d, -1)


def _refit_plan(plan: Memory) -> None:
    """Favour the kind of proposal that jumps further, and repeat it more if neither goes far."""
    independent, walk = plan["jumps"][:, 0] / np.maximum(plan["jumps"][:, 1], 1) + 1e-9
    share = plan["walk_share"] = float(np.clip(walk**3 / (walk**3 + independent**3), 0.12, 0.8))
    # An accepted independent draw has a squared jump of 2.
    renewal = (share * walk + (1 - share) * independent) / 2
    plan["moves"] = int(np.clip(round(0.7 / renewal), 1, 3))
    plan["jumps"] = plan["jumps"] * 0.1


def _inefficiency(draws: Array) -> Array:
    """Each column's inefficiency factor, summing autocorrelations until they are lost in noise."""
    count = len(draws)
    spectrum = np.abs(np.fft.rfft(draws - draws.mean(axis=0), 2 * count, axis=0)) ** 2
    covariance = np.fft.irfft(spectrum, axis=0)[: count // 2]
    correlation = np.divide(
        covariance[1:], covariance[0], out=np.ones_like(covariance[1:]), where=covariance[0] > 0
    )
    clear = np.logical_and.accumulate(correlation > 1 / math.sqrt(count), axis=0)
    return 1 + 2 * (correlation * clear).sum(axis=0)


def _sweeps(inefficiency: float, others: float) -> int:
    """The sweeps a draw that turn the inefficiency of one into our aim, for an AR(1) chain.

    If another step's variables are slow, so is all that depends on them, whatever we spend. The
    aim is then a share of theirs.
    """
    aim = max(INEFFICIENCY, SHARE_OF_OTHERS * others)
    wanted = math.atanh(1 / aim) / math.atanh(1 / max(inefficiency, 1.05))
    return int(np.clip(round(wanted), FEWEST_SWEEPS if aim == INEFFICIENCY else 1, MOST_SWEEPS))


@kernel
def _add_squares(total: Array, log_ratio: Array) -> None:
    for t in range(total.size):
        square = log_ratio[t] ** 2
        total[t] += square if square < 4.0 else 4.0


@kernel
def _add_moments(sums: Array, eta: Array, centre: Array) -> None:
    for j in range(eta.size):
        sums[0, j] += eta[j] - centre[j]
        sums[1, j] += (eta[j] - centre[j]) ** 2
