"""Some variables that are jointly Gaussian given the others, and all that hangs on them."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pymc import Model
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.multivariate import ZeroSumNormalRV
from pymc.distributions.transforms import log
from pymc.logprob.transforms import LogOddsTransform, LogTransform, Transform
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Variable

from pymc_ums.distributions.duration_ops import TrueDurationTransform
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.pymc_private import default_transform
from pymc_ums.reading import refusals
from pymc_ums.reading.graphs.evaluation import Evaluator, without_draws
from pymc_ums.reading.graphs.questions import as_float, sources
from pymc_ums.reading.graphs.rewriting import in_order
from pymc_ums.reading.graphs.start import initial_point
from pymc_ums.reading.linear.linearity import Linearity
from pymc_ums.reading.paths import PATH_OPS

Point = Mapping[str, np.ndarray]


class Refusal(NamedTuple):
    """What stands in the way of one reading of a block. Another may still take it."""

    variable: Variable
    reason: str  # which ends with the remedy


class Logp:
    """A model's log density, term by term, as graphs of its value variables."""

    def __init__(self, model: Model) -> None:
        self.model = model
        # PyMC 5's sample_posterior_predictive lists each observed variable a second time.
        factors = list(dict.fromkeys((*model.basic_RVs, *model.potentials)))
        try:
            terms = without_draws(model.logp(vars=factors, sum=False))
        except ValueError:
            refusals.check_named(model)
            raise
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

    def length(self, rv: Variable) -> int:
        """Along that axis."""
        return self.shapes[rv][self.time_axis(rv)]


class Block:
    """The ``paths`` make up the band of its precision, and the ``effects`` the border."""

    def __init__(
        self, logp: Logp, paths: Sequence[Variable], effects: Sequence[Variable] = ()
    ) -> None:
        self.logp, self.model, self.paths, self.effects = logp, logp.model, [*paths], [*effects]
        self.members, self.path = [*paths, *effects], paths[0]
        self.variables = set(self.model.basic_RVs)
        self.children = [
            x
            for x in logp.terms
            if x is not self.path and (x in self.members or self.parents(x) & {*self.members})
        ]
        """The variables and Potentials that depend on the members, or are among them."""

    def parents(self, rv: Variable) -> set[Variable]:
        """The model's variables whose values go into the law of ``rv``."""
        return sources(rv.owner.inputs, self.variables)

    @cached_property
    def linearity(self) -> Linearity:
        """In the members."""
        return self.logp.linearity(self.members)

    @cached_property
    def leaves(self) -> list[Variable]:
        """Free variables that depend on the members, and on which nothing does: missing data."""
        used = sources(self.model.potentials, self.variables)
        used = used.union(self.members, *map(self.parents, self.model.basic_RVs))
        free = [rv for rv in self.children if rv in self.model.free_RVs and rv not in used]
        return [rv for rv in free if self._integrates_to_one(rv)]

    def _integrates_to_one(self, rv: Variable) -> bool:
        """A custom logp need not, nor a law that a transform confines to part of its range."""
        op, transform = rv.owner.op, self.model.rvs_to_transforms[rv]
        inner = rv.owner.inputs[0].owner.op if isinstance(op, PartialObservedRV) else op
        if isinstance(inner, CustomDistRV | CustomSymbolicDistRV):
            return False
        if inner is not op and inner.ndim_supp:  # the rest of its vector is observed
            return False
        whole = isinstance(transform, LogTransform | LogOddsTransform | TrueDurationTransform)
        return transform is None or (whole and type(transform) is type(default_transform(op, rv)))

    def sampled_as(self, rv: Variable) -> tuple[Variable, Transform | None]:
        """A copy of a free variable, and the transform, that describe its value variable.

        They differ from the model's for a rounded duration, whose value is the true one's log.
        """
        transform, inputs = self.model.rvs_to_transforms[rv], list(rv.owner.inputs)
        if isinstance(transform, TrueDurationTransform):
            transform, inputs[-1] = log, as_float(0)
        return rv.owner.op.make_node(*inputs).outputs[rv.index], transform

    def refusal(self, variable: Variable, reason: str) -> UnsupportedModelError:
        """The error for a variable that stands in the way."""
        names = ", ".join(f"'{rv.name}'" for rv in self.paths)
        return UnsupportedModelError(
            f"UnifiedMixtureStep cannot sample the path{'s' * (len(self.paths) > 1)} {names} "
            f"because of '{variable.name}': {reason}. Or sample this model with pm.NUTS."
        )
