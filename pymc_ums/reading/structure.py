"""Which of a model's variables are the path, its observations and its parameters."""

from collections.abc import Mapping, Sequence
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
from pymc_ums.families.general import AnyLaw
from pymc_ums.pymc_private import default_transform
from pymc_ums.reading.graphs.bounds import walls
from pymc_ums.reading.graphs.questions import as_float, sources
from pymc_ums.reading.graphs.shapes import random_shape
from pymc_ums.reading.graphs.start import initial_point
from pymc_ums.reading.paths import read_path
from pymc_ums.reading.scalar.general import Density, Factor
from pymc_ums.reading.scalar.links import LinkReader

Point = Mapping[str, np.ndarray]
_USE_FAMILIES = True  # tests turn it off, to compare the two ways of reading


class Observed(NamedTuple):
    """A variable or Potential that depends on the path, as graphs of the model's variables."""

    rv: Variable
    eta: Affine
    law: Law
    pieces: list[Piece]
    present: Variable  # which elements of ``law.y`` belong to ``rv``: part of them, if imputed
    same_state: Variable  # true if every link sees one time point
    density: Density | None = None  # if no family takes it
    first: bool = True  # False for a Potential's further sums, and for mere bounds on the path


class Structure:
    """One path and all that hangs on it. Whatever the step cannot sample is refused here."""

    users_data: Sequence[Variable] = ()
    """Those of the model before it was respelt. A target watches them, as some may be gone."""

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
        self.check_shapes([path])
        # PyMC 5's sample_posterior_predictive lists each observed variable a second time.
        factors = dict.fromkeys((*model.basic_RVs, *model.potentials))
        self.children = [x for x in factors if path in self.parents(x)]
        """The variables and Potentials that depend on the path."""
        self.version = 0
        """Goes up when new data make `observed` give other graphs."""
        self._factors: dict[tuple[Variable, bool], Factor] = {}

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
        if inner is not op and inner.ndim_supp:  # the rest of its vector is observed
            return False
        whole = isinstance(transform, LogTransform | LogOddsTransform | TrueDurationTransform)
        return transform is None or (whole and type(transform) is type(default_transform(op, rv)))

    def observed(
        self, integrated_out: Sequence[Variable], point: Point | None = None
    ) -> list[Observed]:
        """Read the children: by their family, or else from their logp, with shapes from ``point``.

        Of those that are integrated out, only a bound that they set on the path may be left.
        """
        found = []
        for child in self.children:
            left_out = child in integrated_out
            if (fast := self._by_family(child)) is not None:
                found += [] if left_out else [fast]
                continue
            if (key := (child, left_out)) not in self._factors:
                point = point or initial_point(self.model)
                self._read_factor(key, point)
            densities = self._factors[key].densities if key in self._factors else []
            found += [_general(child, x, i == 0 and not left_out) for i, x in enumerate(densities)]
        return found

    def refresh(self, point: Point) -> None:
        """After ``pm.set_data``, read again what was read from a logp."""
        for key in list(self._factors):
            self._read_factor(key, point)

    def _read_factor(self, key: tuple[Variable, bool], point: Point) -> None:
        child, left_out = key
        try:
            factor = self._factors.get(key) or Factor(self.model, self.path, child, left_out)
            self.version += factor.read(point)
            self._factors[key] = factor
        except UnsupportedModelError as error:
            raise self.refusal(child, str(error)) from None

    def other_walls(self, integrated_out: Sequence[Variable]) -> list[Variable]:
        """The bounds that `observed` leaves out, as they hold for every path or for none.

        Those of a family are of this kind, since its link keeps each parameter's sign.
        """
        path = {self.model.rvs_to_values[self.path]}
        return [
            x
            for rv in integrated_out
            for x in walls(self.model, rv)
            if not sources([x], path) or self._by_family(rv) is not None
        ]

    def check_shapes(self, states: Sequence[Variable]) -> None:
        """Refuse a shape that the states decide, and one of their functions with a random shape."""
        if found := random_shape(self.model, states):
            raise self.refusal(*found)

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

    def _by_family(self, rv: Variable) -> Observed | None:
        """None if no family takes this law with this link."""
        if not _USE_FAMILIES or rv in self.model.potentials:
            return None
        law_of, y = rv, as_float(self.model.rvs_to_values[rv])
        if rv in self.model.free_RVs:
            law_of, transform = self.sampled_as(rv)
            if not isinstance(transform, LogTransform | None):
                return None
            y = y if transform is None else pt.exp(y)
        present = pt.ones((), bool)
        if isinstance(rv.owner.op, PartialObservedRV):
            law_of, missing = rv.owner.inputs[:2]
            present = missing if rv.index else ~missing
            y = pt.full(missing.shape, np.nan, dtype="float64")[present].set(y)
        link = LinkReader(self.path, self.variables)
        try:
            eta, law = link.read(law_of, y)
        except UnsupportedModelError:
            return None
        if rv in self.model.observed_RVs:
            present = present & ~pt.isnan(y)
        pieces = law.pieces()
        fixed = [eta.index, *link.same_state, *law.data(), *(piece.active for piece in pieces)]
        free = {*self.model.free_RVs, *self.model.value_vars}
        if eta.index is None or sources(fixed, self.variables | free) & free:
            return None
        same_state = pt.all(pt.stack([pt.ones((), bool), *link.same_state]))
        return Observed(rv, eta, law, pieces, present, same_state)


def _general(child: Variable, density: Density, first: bool) -> Observed:
    rows, true = density.rows, pt.ones((), bool)
    eta, piece = Affine(rows.states, rows.offset, rows.slope), Piece(density, tuple(rows.columns))
    return Observed(child, eta, AnyLaw(density.y), [piece], true, true, density, first)
