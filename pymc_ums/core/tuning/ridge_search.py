"""Look for the posterior's ridges, which tuning cannot learn from its own draws."""

from typing import Any

import numpy as np

from pymc_ums.core.approximation.gaussian import Approximator, State
from pymc_ums.core.moves.joint import Block
from pymc_ums.core.moves.proposals import Components, Proposal, moments
from pymc_ums.core.numerics.ascent import Objective, curvature, restrict
from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.core.settings import RIDGES, STEPS
from pymc_ums.core.target import Layout
from pymc_ums.core.tuning import ridges
from pymc_ums.core.tuning.learnt import NOWHERE, AdaptiveTuning


def search(
    tuning: AdaptiveTuning, state: State, plain: Approximator, skewed: Approximator, rough: bool
) -> AdaptiveTuning:
    """Give each plan proposals along its bent ridges, and note what else was found."""
    usual, marginal = carried(plain, state), _marginal(skewed)
    findings = tuning.findings._replace(searched=True, crawling=_crawling(marginal, state))
    # On a rough path the warm start is biased, and even a straight ridge shows the way.
    least_bend, plans = 0.0 if rough else RIDGES.bent, []
    for plan in tuning.plans:
        found, out_of_reach = _ridges(usual, marginal, state, plan.block, least_bend)
        plans.append(plan._replace(ridges=tuple(found), ridge_share=STEPS.ridge_shares[1]))
        findings = findings._replace(out_of_reach=findings.out_of_reach or out_of_reach)
    return tuning._replace(plans=tuple(plans), findings=findings)


def _marginal(approximator: Approximator) -> Objective:
    """Nearly the log density of the values, with the path integrated out."""

    def objective(values: Array) -> Array:
        approximation: Any = approximator.at(values)
        return approximation.model.with_priors(approximation.log_evidence())

    return objective


def carried(approximator: Approximator, state: State) -> Objective:
    """The log density that a joint move from ``state`` sees."""
    u = approximator.adopt(state).u

    def objective(values: Array) -> Array:
        approximation = approximator.at(values)
        return approximation.model.with_priors(approximation.colour(u).log_density)

    return objective


def _ridges(
    plain: Objective, skewed: Objective, state: State, block: Block, least_bend: float
) -> tuple[list[Block], bool]:
    """A block for each bent ridge of a shape, and whether ``plain`` fails along any ridge."""
    layout, values = state.approximation.target.layout, state.values
    found, out_of_reach = [], False
    for axis in np.flatnonzero(layout.in_form[block.index[0]])[: RIDGES.most_shapes]:
        index = _led_by(layout, block.index[:, axis])
        if index.shape[1] > RIDGES.most_searched:
            break
        traced = ridges.follow(skewed, values, index, block.proposal.sd[:, axis], not least_bend)
        if max(ridge.bend for ridge in traced) > least_bend:
            mixtures = [_flattened(ridge.mixture) for ridge in traced]
            found.append(Block.alone(index, Proposal.of(mixtures, np.zeros(index.shape[1], bool))))
        out_of_reach |= _unreached(plain, skewed, values, index, traced) > RIDGES.negligible
    return found, out_of_reach


def _crawling(marginal: Objective, state: State) -> int:
    """A shape that another step moves, given the path, along a ridge far too long for that."""
    target, values = state.approximation.target, state.values
    layout = target.layout

    def given_path(values: Array) -> Array:
        model = target.evaluate(values)
        likelihood = model.log_likelihood(state.h).reshape(target.rows, -1).sum(axis=1)
        return model.with_priors(likelihood + model.prior.log_density(state.h))

    for shape in layout.foreign[layout.in_form[layout.foreign]][: RIDGES.most_shapes]:
        index = _led_by(layout, np.array([shape]))
        if index.size > RIDGES.most_searched:
            break
        sd = np.abs(curvature(given_path, values, index[:, :1])).ravel()
        (ridge,) = ridges.follow(marginal, values, index, sd)
        if moments(ridge.mixture)[1][0, 0] > (RIDGES.crawl * sd[0]) ** 2:
            return int(shape)
    return NOWHERE


def _led_by(layout: Layout, shape: Index) -> Index:
    """(groups, d): each group's ``shape``, then the coordinates that may make up for it.

    Hyperparameters stay put: a hierarchy's joint mode lies at the bottom of its funnel.
    """
    own = layout.series if len(shape) > 1 else np.append(layout.shared, layout.series)[None]
    others = (layout.in_path | layout.in_terms)[own[0]] & (own[0] != shape[0])
    return np.column_stack([shape, own[:, others]])


def _flattened(mixture: Components) -> Components:
    """With more weight on the light parts, where a chain would otherwise linger."""
    weights = mixture.weights**0.75
    return mixture._replace(weights=weights / weights.sum())


def _unreached(
    plain: Objective, skewed: Objective, values: Array, index: Index, traced: list[ridges.Ridge]
) -> float:
    """The largest share of a group's posterior on which ``plain`` is far off."""
    heights = [restrict(objective, values, index) for objective in (plain, skewed)]

    def error(step: Array) -> Array:
        return heights[0](step) - heights[1](step)

    here, share = error(np.zeros(index.shape)), np.zeros(len(index))
    mixtures = [ridge.mixture for ridge in traced]
    limit = np.array(
        [RIDGES.far_off if ridge.bend > RIDGES.bent else RIDGES.hopeless for ridge in traced]
    )
    for k in range(max(mixture.weights.size for mixture in mixtures)):
        points = np.array([mixture.means[k % mixture.weights.size] for mixture in mixtures])
        weights = np.array([mixture.weights[k : k + 1].sum() for mixture in mixtures])
        share += weights * ~(np.abs(error(points - values[index]) - here) < limit)
    return float(share.max())
