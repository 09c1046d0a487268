"""Which of a model's variables are the path, its observations and its parameters."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.transforms import log
from pymc.logprob.transforms import LogOddsTransform, LogTransform, Transform
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_ums.distributions.duration_ops import TrueDurationTransform
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.families import Affine, Law, Piece
from pymc_ums.pymc_private import default_transform
from pymc_ums.reading.graphs import as_float, sources
from pymc_ums.reading.links import LinkReader
from pymc_ums.reading.paths import read_path


class Observed(NamedTuple):
    """A variable that depends on the path, as graphs of the model's random variables."""

    rv: Variable
    eta: Affine
    law: Law
    pieces: list[Piece]
    present: Variable  # which elements of ``law.y`` belong to ``rv``: part of them, if imputed
    same_state: Variable  # true if every link sees one time point


class Structure:
    """One path and all that hangs on it. Whatever the step cannot sample is refused here."""

    def __init__(self, model: Model, path: Variable) -> None:
        self.model = model
        self.path = path
        self.variables = set(model.basic_RVs)
        self.law = read_path(path)
        if model.rvs_to_transforms[path] is not None:
            raise self.refusal(path, "it has a transform. Declare the path without one")
        if path.dtype != "float64":
            raise self.refusal(path, f"it is {path.dtype}. Set pytensor.config.floatX to float64")
        for rv in model.basic_RVs:
            if not isinstance(rv, TensorVariable):
                raise self.refusal(rv, "it comes from pymc.dims. Use PyMC's plain distributions")
        if sources([self.law.restart], self.variables) & set(model.free_RVs):
            raise self.refusal(path, "its restarts are random. Make them data")
        for potential in model.potentials:
            if path in sources([potential], self.variables):
                raise self.refusal(
                    potential,
                    "it is a Potential that depends on the path. Make it an observed variable",
                )
        # PyMC 5's sample_posterior_predictive lists each observed variable a second time.
        self.children = [rv for rv in dict.fromkeys(model.basic_RVs) if path in self.parents(rv)]

    def parents(self, rv: Variable) -> set[Variable]:
        """The model's variables whose values go into the law of ``rv``."""
        return sources(rv.owner.inputs, self.variables)

    @cached_property
    def leaves(self) -> list[Variable]:
        """Free variables that depend on the path, and on which nothing depends: missing data."""
        used = sources(self.model.potentials, self.variables)
        used = used.union(*map(self.parents, self.model.basic_RVs))
        free = [rv for rv in self.children if rv in self.model.free_RVs and rv not in used]
        return [rv for rv in free if self._integrates_to_one(rv)]

    def _integrates_to_one(self, rv: Variable) -> bool:
        """A custom logp need not, nor a law that a transform confines to part of its range."""
        op, transform = rv.owner.op, self.model.rvs_to_transforms[rv]
        inner = rv.owner.inputs[0].owner.op if isinstance(op, PartialObservedRV) else op
        if isinstance(inner, CustomDistRV | CustomSymbolicDistRV):
            return False
        whole = isinstance(transform, LogTransform | LogOddsTransform | TrueDurationTransform)
        return transform is None or (whole and type(transform) is type(default_transform(op, rv)))

    def observed(self, integrated_out: Sequence[Variable]) -> list[Observed]:
        """Read the children, but for those that are integrated out."""
        return [self._read(rv) for rv in self.children if rv not in integrated_out]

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
        return UnsupportedModelError(
            f"UnifiedMixtureStep cannot sample the path '{self.path.name}' because of "
            f"'{variable.name}': {reason}. Or sample this model with pm.NUTS."
        )

    def _read(self, rv: Variable) -> Observed:
        law_of, y = rv, as_float(self.model.rvs_to_values[rv])
        if rv in self.model.free_RVs:
            law_of, transform = self.sampled_as(rv)
            if not isinstance(transform, LogTransform | None):
                raise self.refusal(rv, "it has a custom transform. Use its default")
            y = y if transform is None else pt.exp(y)
        present = pt.ones((), bool)
        if isinstance(rv.owner.op, PartialObservedRV):
            law_of, missing = rv.owner.inputs[:2]
            present = missing if rv.index else ~missing
            y = pt.full(missing.shape, np.nan, dtype="float64")[present].set(y)
        link = LinkReader(self.path, self.variables)
        try:
            eta, law = link.read(law_of, y)
        except UnsupportedModelError as error:
            raise self.refusal(rv, str(error)) from None
        if eta.index is None:
            raise self.refusal(
                rv, "the path enters only its shape or sign. Take the path out of it"
            )
        if rv in self.model.observed_RVs:
            present = present & ~pt.isnan(y)
        pieces = law.pieces()
        fixed = [eta.index, *link.same_state, *law.data(), *(piece.active for piece in pieces)]
        free = {*self.model.free_RVs, *self.model.value_vars}
        if sources(fixed, self.variables | free) & free:
            raise self.refusal(
                rv, "which state it sees, or its censoring or rounding, is random. Make that data"
            )
        same_state = pt.all(pt.stack([pt.ones((), bool), *link.same_state]))
        return Observed(rv, eta, law, pieces, present, same_state)
