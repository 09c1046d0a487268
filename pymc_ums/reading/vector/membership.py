"""Choose the variables that make up each Gaussian block."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from pymc import Model
from pymc.distributions.multivariate import ZeroSumNormalRV
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Variable
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading.graphs.evaluation import Evaluator, without_draws
from pymc_ums.reading.graphs.questions import sources
from pymc_ums.reading.graphs.rewriting import in_order
from pymc_ums.reading.graphs.start import initial_point
from pymc_ums.reading.paths import PATH_OPS
from pymc_ums.reading.structure import Structure
from pymc_ums.reading.vector.linearity import Kind, Linearity
from pymc_ums.reading.vector.states import SHORT_SUM

EFFECT_OPS = (NormalRV, MvNormalRV, ZeroSumNormalRV)
MOST_EFFECTS = 400
"""Coordinates in the dense border. A larger Gaussian variable joins the band, if it fits there."""
FEWEST_FOR_A_PREDICTOR = 8
"""A smaller variable that would give each observation one more predictor stays a parameter."""


class Logp:
    """A model's log density, term by term, as graphs of its value variables."""

    def __init__(self, model: Model) -> None:
        self.model = model
        factors = list(dict.fromkeys((*model.basic_RVs, *model.potentials)))
        terms = without_draws(model.logp(vars=factors, sum=False))
        self.terms = dict(zip(factors, terms, strict=True))
        self.expansions: dict[Variable, Variable] = {}
        for rv in model.free_RVs:
            if isinstance(rv.owner.op, ZeroSumNormalRV) and model.rvs_to_transforms[rv] is not None:
                # Its transform makes the sum 0, which the check could only confirm.
                for x in in_order([self.terms[rv]]):
                    if x.owner and isinstance(x.owner.op, CheckParameterValue):
                        self.expansions[x] = x.owner.inputs[0]
        point = initial_point(model)
        self.value_of = Evaluator({x: point[x.name] for x in model.value_vars})
        self.shapes = {rv: np.shape(point[model.rvs_to_values[rv].name]) for rv in model.free_RVs}

    def linearity(self, members: Sequence[Variable]) -> Linearity:
        """With all terms classified, if ``members`` are the states."""
        states = [self.model.rvs_to_values[rv] for rv in members]
        found = Linearity(states, self.model.value_vars, self.expansions)
        for term in self.terms.values():
            found.kind(term)
        return found

    def size(self, rv: Variable) -> int:
        """Of its value variable."""
        return math.prod(self.shapes[rv])

    def time_axis(self, rv: Variable) -> int:
        """Counted from the end. For a variable that is no path by its law, the longest."""
        if isinstance(rv.owner.op, PATH_OPS):
            return -int(rv.owner.op.ndim_supp)
        return int(np.argmax(self.shapes[rv])) - rv.ndim


class Block(Structure):
    """Variables that are jointly Gaussian given the others, and all that hangs on them."""

    def __init__(self, logp: Logp, paths: list[Variable], effects: list[Variable]) -> None:
        """The ``paths`` make up the band of the precision, and the ``effects`` its border."""
        self.logp, self.model, self.paths, self.effects = logp, logp.model, paths, effects
        self.members, self.path = [*paths, *effects], paths[0]
        self.variables = set(self.model.basic_RVs)
        self.check_shapes(self.members)
        self.children = [
            x
            for x in logp.terms
            if x is not self.path and (x in self.members or self.parents(x) & {*self.members})
        ]

    @cached_property
    def leaves(self) -> list[Variable]:
        return [rv for rv in Structure.leaves.func(self) if rv not in self.members]  # type: ignore[attr-defined]

    def refusal(self, variable: Variable, reason: str) -> UnsupportedModelError:
        names = ", ".join(f"'{rv.name}'" for rv in self.paths)
        return UnsupportedModelError(
            f"UnifiedMixtureStep cannot sample the path{'s' * (len(self.paths) > 1)} {names} "
            f"because of '{variable.name}': {reason}. Or sample this model with pm.NUTS."
        )

    def without_large_effects(self) -> "Block | None":
        """Without the variables that are in the band only for their size, if there are any."""
        kept = [rv for rv in self.paths if _is_path(self.logp, rv)]
        return Block(self.logp, kept, self.effects) if len(kept) < len(self.paths) else None


def blocks(logp: Logp, allowed: Sequence[Variable]) -> list[Block]:
    """One for each set of paths among ``allowed`` that terms of the logp tie together.

    Paths that are not jointly Gaussian, such as one in the other's scale, get a block each.
    """
    model, used = logp.model, set(logp.model.basic_RVs)
    used = sources([x for y in logp.terms for x in y.owner.inputs] + model.potentials, used)
    gaussian = [
        rv
        for rv in allowed
        if rv in used
        and isinstance(rv.owner.op, (*EFFECT_OPS, *PATH_OPS))
        and model.rvs_to_values[rv].dtype == "float64"
        and logp.linearity([rv]).is_quadratic(logp.terms[rv])
    ]
    paths = [rv for rv in gaussian if _is_path(logp, rv)]
    longest = max((_length(logp, rv) for rv in paths), default=0)
    # A short path, such as one over the months of the year, ties all times together.
    minor = [
        rv for rv in paths if 2 * _length(logp, rv) < longest and logp.size(rv) <= MOST_EFFECTS
    ]
    groups = _tied(logp, [rv for rv in paths if rv not in minor])
    others = sorted((rv for rv in gaussian if rv in minor or rv not in paths), key=logp.size)
    found = [_with_effects(logp, group, others[::-1]) for group in groups]
    alone = [rv for rv in minor if not any(rv in block.members for block in found)]
    others = [rv for rv in others if rv not in minor]
    return found + [_with_effects(logp, group, others[::-1]) for group in _tied(logp, alone)]


def _length(logp: Logp, rv: Variable) -> int:
    return logp.shapes[rv][logp.time_axis(rv)]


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
