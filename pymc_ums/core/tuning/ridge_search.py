"""What tuning cannot learn from its own draws: the posterior's ridges, and which frames it needs.

With plain frames a chain can stay in one corner of a wide posterior. The short proposals that it
learns there are accepted, so it looks healthy. Hence the tests here do not rest on its draws alone.
"""

from typing import Any

import numpy as np

from pymc_ums.core.approximation.gaussian import Approximator, State
from pymc_ums.core.approximation.skewed import SkewedApproximator
from pymc_ums.core.moves.joint import Block, joint_moves
from pymc_ums.core.moves.proposals import Components, Proposal, moments
from pymc_ums.core.numerics.ascent import Objective, curvature, restrict, with_total
from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.core.target import Layout
from pymc_ums.core.tuning import ridges

LONGEST_SKEWED = 200_000
"""States or observations. Beyond it the tables would take too much memory."""
LONGEST_SCOUTED = 5000
"""Likewise. With more, and a path that is nearly Gaussian, a ridge is not worth looking for."""
MOST_SCOUTED, MOST_SHAPES = 16, 2  # coordinates
BENT = 0.3  # of `Ridge.bend`, which is about 0.1 for a normal law
LEAST_RIDGE_SHARE, MOST_RIDGE_SHARE = 0.15, 0.6  # of the sweeps
NEGLIGIBLE = 0.002  # a share of the posterior
FAR_OFF, HOPELESS = 5.0, 20.0
"""Errors of the log density. The first bars one long jump, which only a bent ridge needs."""
CRAWL = 10.0
"""A shape's sd over its sd given the path. The square bounds another step's inefficiency below."""
SKEWED_KNOT_SHARE, FEWEST_SKEWED_KNOTS = 0.1, 20
FEWEST_TRIALS, MOST_TRIALS = 48, 200
LOW_ACCEPTANCE, SKEWED_GAIN = 0.45, 1.5


def scout(
    rng: np.random.Generator, memory: dict[str, Any], state: State, typical: Array, knots: Array
) -> None:
    """Choose the frames. The first time that it may matter, look for ridges.

    ``knots`` is each state's chance to be a knot of the Gaussian path move.
    """
    if _size(state) > LONGEST_SKEWED:
        return
    target = state.frame.target
    plain = Approximator(target, memory["centres"])
    skewed = SkewedApproximator(target, memory["centres"], typical)
    far_from_gaussian = knots.mean() > SKEWED_KNOT_SHARE and knots.sum() > FEWEST_SKEWED_KNOTS
    if "out_of_reach" not in memory and (far_from_gaussian or _size(state) <= LONGEST_SCOUTED):
        carried, marginal = _carried(plain, state), _marginal(skewed)
        memory["crawling"] = _crawling(marginal, state)
        failures = []
        # Far from Gaussian the warm start is biased, and even a straight ridge shows the way.
        least_bend = 0.0 if far_from_gaussian else BENT
        for block, plan in zip(memory["blocks"], memory["plans"], strict=True):
            plan["ridges"], out_of_reach = _ridges(carried, marginal, state, block, least_bend)
            plan["ridge_share"] = MOST_RIDGE_SHARE
            failures.append(out_of_reach)
        memory["out_of_reach"] = any(failures)
    needed = far_from_gaussian or memory.get("out_of_reach")
    memory["typical"] = typical if needed or _pays(rng, memory, state, plain, skewed) else None


def record_ridge_move(plan: dict[str, Any], acceptance: float) -> None:
    """Propose from the ridges about as often as that is accepted."""
    share = 0.99 * plan["ridge_share"] + 0.01 * acceptance
    plan["ridge_share"] = min(max(share, LEAST_RIDGE_SHARE), MOST_RIDGE_SHARE)


def rehearse(memory: dict[str, Any], state: State) -> None:
    """Call the kernels of skewed frames, if `scout` is likely to."""
    frame = state.frame
    if memory["blocks"] and frame.target.layout.in_form.any() and _size(state) <= LONGEST_SCOUTED:
        skewed = SkewedApproximator(frame.target, memory["centres"], frame.values)
        _marginal(skewed)(frame.values)
        skewed.frame(frame.values).whiten(state)


def _size(state: State) -> int:
    return max(state.h.size, sum(centre.mean.size for centre in state.frame.parabolas.centres))


def _marginal(approximator: SkewedApproximator) -> Objective:
    """Nearly the log density of the values, with the path integrated out."""

    def objective(values: Array) -> Array:
        frame = approximator.frame(values)
        return with_total(frame.model, frame.log_evidence())

    return objective


def _carried(approximator: Approximator, state: State) -> Objective:
    """The log density that a joint move from ``state`` sees."""
    frame = approximator.frame(state.frame.values)
    u = frame.whiten(state._replace(frame=frame)).u

    def objective(values: Array) -> Array:
        frame = approximator.frame(values)
        return with_total(frame.model, frame.colour(u).log_density)

    return objective


def _ridges(
    plain: Objective, skewed: Objective, state: State, block: Block, least_bend: float
) -> tuple[list[Block], bool]:
    """A block for each bent ridge of a shape, and whether plain frames fail along any ridge."""
    layout, values = state.frame.target.layout, state.frame.values
    across = _across(layout, block.index)
    found, out_of_reach = [], False
    for axis in np.flatnonzero(layout.in_form[block.index[0]])[:MOST_SHAPES]:
        index = np.column_stack(
            [block.index[:, axis], across[:, across[0] != block.index[0, axis]]]
        )
        if index.shape[1] > MOST_SCOUTED:
            break
        traced = ridges.follow(skewed, values, index, block.proposal.sd[:, axis])
        if max(ridge.bend for ridge in traced) > least_bend:
            mixtures = [_flattened(ridge.mixture) for ridge in traced]
            found.append(Block.alone(index, Proposal.of(mixtures, np.zeros(index.shape[1], bool))))
        out_of_reach |= _unreached(plain, skewed, values, index, traced) > NEGLIGIBLE
    return found, out_of_reach


def _crawling(marginal: Objective, state: State) -> int | None:
    """A shape that another step moves, given the path, along a ridge far too long for that."""
    target, values = state.frame.target, state.frame.values
    layout = target.layout

    def given_path(values: Array) -> Array:
        model = target.evaluate(values)
        likelihood = model.log_likelihood(state.h).reshape(target.rows, -1).sum(axis=1)
        return with_total(model, likelihood + model.prior.log_density(state.h))

    for shape in layout.foreign[layout.in_form[layout.foreign]][:MOST_SHAPES]:
        index = np.column_stack([[shape], _across(layout, layout.shared[None])])
        if index.size > MOST_SCOUTED:
            break
        sd = np.abs(curvature(given_path, values, index[:, :1])).ravel()
        (ridge,) = ridges.follow(marginal, values, index, sd)
        if moments(ridge.mixture)[1][0, 0] > (CRAWL * sd[0]) ** 2:
            return int(shape)
    return None


def _across(layout: Layout, index: Index) -> Index:
    """The (groups, d) coordinates that may make up for a shape among ``index``.

    Hyperparameters stay put: a hierarchy's joint mode lies at the bottom of its funnel.
    """
    own = layout.series if len(index) > 1 else np.append(layout.shared, layout.series)[None]
    return own[:, (layout.in_path | layout.in_terms)[own[0]]]


def _flattened(mixture: Components) -> Components:
    """With more weight on the light parts, where a chain would otherwise linger."""
    weights = mixture.weights**0.75
    return mixture._replace(weights=weights / weights.sum())


def _unreached(
    plain: Objective, skewed: Objective, values: Array, index: Index, traced: list[ridges.Ridge]
) -> float:
    """The largest share of a group's posterior on which plain frames are far off."""
    heights = [restrict(objective, values, index) for objective in (plain, skewed)]

    def error(step: Array) -> Array:
        return heights[0](step) - heights[1](step)

    here, share = error(np.zeros(index.shape)), np.zeros(len(index))
    mixtures = [ridge.mixture for ridge in traced]
    limit = np.array([FAR_OFF if ridge.bend > BENT else HOPELESS for ridge in traced])
    for k in range(max(mixture.weights.size for mixture in mixtures)):
        points = np.array([mixture.means[k % mixture.weights.size] for mixture in mixtures])
        weights = np.array([mixture.weights[k : k + 1].sum() for mixture in mixtures])
        share += weights * ~(np.abs(error(points - values[index]) - here) < limit)
    return float(share.max())


def _pays(
    rng: np.random.Generator,
    memory: dict[str, Any],
    state: State,
    plain: Approximator,
    skewed: Approximator,
) -> bool:
    """If acceptance is low, try the same independent proposals with frames of each kind."""
    _, count, accepted = memory["plans"][0]["jumps"][0]
    if memory["typical"] is None and accepted >= LOW_ACCEPTANCE * count:
        return False
    seed, block = rng.integers(2**63), memory["blocks"][0]
    trials = min(max(memory["draws"] // 4, FEWEST_TRIALS), MOST_TRIALS)

    def acceptance(approximator: Approximator) -> float:
        frame = approximator.frame(state.frame.values)
        start = frame.whiten(state._replace(frame=frame))
        _, infos = joint_moves(np.random.default_rng(seed), start, block, [False] * trials)
        return float(np.mean([info.rate for info in infos[FEWEST_TRIALS // 4 :]]))

    usual = acceptance(plain)
    return usual < LOW_ACCEPTANCE and acceptance(skewed) > SKEWED_GAIN * usual
