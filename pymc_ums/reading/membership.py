"""Choose the variables that make up each Gaussian block."""

from collections.abc import Sequence

import numpy as np
from pymc.distributions.multivariate import ZeroSumNormalRV
from pytensor.graph.basic import Variable
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_ums.reading.blocks import Block, Logp
from pymc_ums.reading.graphs.questions import sources
from pymc_ums.reading.graphs.rewriting import in_order
from pymc_ums.reading.linear.linearity import Kind
from pymc_ums.reading.linear.states import SHORT_SUM
from pymc_ums.reading.paths import PATH_OPS

EFFECT_OPS = (NormalRV, MvNormalRV, ZeroSumNormalRV)
MOST_EFFECTS = 400
"""Coordinates in the dense border. A larger Gaussian variable joins the band, if it fits there."""
FEWEST_FOR_A_PREDICTOR = 8
"""A smaller variable that would give each observation one more predictor stays a parameter."""


def blocks(logp: Logp, allowed: Sequence[Variable]) -> list[Block]:
    """One for each set of paths among ``allowed`` that terms of the logp tie together.

    Paths that are not jointly Gaussian, such as one in the other's scale, get a block each.
    """
    model = logp.model
    laws = [x for y in logp.terms for x in y.owner.inputs]
    used = sources([*laws, *model.potentials], set(model.basic_RVs))
    gaussian = [rv for rv in allowed if rv in used and _is_gaussian(logp, rv)]
    paths = [rv for rv in gaussian if _is_path(logp, rv)]
    longest = max((logp.length(rv) for rv in paths), default=0)
    # A short path, such as one over the months of the year, ties all times together.
    minor = [rv for rv in paths if 2 * logp.length(rv) < longest and logp.size(rv) <= MOST_EFFECTS]
    groups = _tied(logp, [rv for rv in paths if rv not in minor])
    others = sorted((rv for rv in gaussian if rv in minor or rv not in paths), key=logp.size)
    found = [_with_effects(logp, group, others[::-1]) for group in groups]
    alone = [rv for rv in minor if not any(rv in block.members for block in found)]
    others = [rv for rv in others if rv not in minor]
    found += [_with_effects(logp, group, others[::-1]) for group in _tied(logp, alone)]
    for rv in allowed:  # a walk that only continues a path, as for a forecast, is drawn with it
        is_unseen = rv not in used and isinstance(rv.owner.op, PATH_OPS)
        if is_unseen and _is_gaussian(logp, rv) and not any(rv in x.leaves for x in found):
            found.append(Block(logp, [rv]))
    return found


def without_large_effects(block: Block) -> Block:
    """Without the variables that are in the band only for their size."""
    kept = [rv for rv in block.paths if _is_path(block.logp, rv)]
    return block if kept == block.paths else Block(block.logp, kept, block.effects)


def _is_gaussian(logp: Logp, rv: Variable) -> bool:
    return (
        isinstance(rv.owner.op, (*EFFECT_OPS, *PATH_OPS))
        and logp.model.rvs_to_values[rv].dtype == "float64"
        and logp.linearity([rv]).is_quadratic(logp.terms[rv])
    )


def _is_path(logp: Logp, rv: Variable) -> bool:
    """By its law, or because the model sums its elements over time."""
    if isinstance(rv.owner.op, PATH_OPS):
        return True
    if logp.size(rv) <= SHORT_SUM:
        return False
    sums = [x for x in logp.linearity([rv]).affine() if x.owner and isinstance(x.owner.op, CumOp)]
    lengths = [np.shape(logp.value_of(x))[x.owner.op.axis or 0] for x in sums]
    return any(n > SHORT_SUM and abs(n - own) <= 2 for n in lengths for own in logp.shapes[rv])


def _seen_by(logp: Logp, members: Sequence[Variable]) -> set[Variable]:
    linearity = logp.linearity(members)
    return {x for x, term in logp.terms.items() if linearity.sees(term)}


def _joins(logp: Logp, members: list[Variable], new: list[Variable]) -> bool:
    """Do they share a term, stay Gaussian together, and keep affine what is so in ``members``?"""
    if not _seen_by(logp, members) & _seen_by(logp, new):
        return False
    both = logp.linearity([*members, *new])
    return all(both.is_quadratic(logp.terms[rv]) for rv in (*members, *new)) and all(
        both.kind(x) == Kind.AFFINE for x in logp.linearity(members).affine()
    )


def _tied(logp: Logp, paths: list[Variable]) -> list[list[Variable]]:
    groups: list[list[Variable]] = []
    for rv in paths:
        merged = [rv]
        for group in groups[::-1]:
            if _joins(logp, group, merged) and _joins(logp, merged, group):
                groups, merged = [x for x in groups if x is not group], group + merged
        groups.append(merged)
    return groups


def _with_effects(logp: Logp, paths: list[Variable], candidates: list[Variable]) -> Block:
    """The largest first: of a product of two Gaussian variables, only one can be a state."""
    band, border = list(paths), list[Variable]()
    for _ in range(2):  # a hyperparameter joins after the effects whose mean it is
        for rv in candidates:
            members = [*band, *border]
            if rv in members or not _joins(logp, members, [rv]):
                continue
            if logp.size(rv) < FEWEST_FOR_A_PREDICTOR and _adds_predictor(logp, members, rv):
                continue
            if logp.size(rv) + sum(map(logp.size, border)) <= MOST_EFFECTS:
                border.append(rv)
            elif logp.size(rv) > MOST_EFFECTS:
                band.append(rv)
    return Block(logp, band, border)


def _adds_predictor(logp: Logp, members: list[Variable], rv: Variable) -> bool:
    before, after = logp.linearity(members), logp.linearity([*members, rv])
    terms = [term for term in logp.terms.values() if not after.is_quadratic(term)]
    return any(
        after.kind(part) == Kind.AFFINE and not before.sees(part)
        for x in in_order(terms)
        if x.owner and after.kind(x) == Kind.OTHER
        for part in x.owner.inputs
    )
