"""A model's structure as graphs of its value variables, and the order of those in one vector."""

from collections.abc import Sequence
from dataclasses import fields
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_ums.core.settings import CLIMB
from pymc_ums.core.target import Layout
from pymc_ums.families.base import FormMaker, Law, Tensor
from pymc_ums.reading.graphs.evaluation import without_draws
from pymc_ums.reading.graphs.questions import as_float, is_scalar, sources
from pymc_ums.reading.scalar.series import RowTracker
from pymc_ums.reading.structure import Observed, Point, Structure


class TermGraph(NamedTuple):
    """One piece of an observed variable. Its graphs are of random variables."""

    observed: Observed
    form: FormMaker
    columns: list[Variable]  # offset, slope, then the form's
    active: Variable


def law_fields(law: Law) -> dict[str, Variable]:
    """The fields of a law that hold graphs."""
    values = {field.name: getattr(law, field.name) for field in fields(law)}
    return {name: as_float(value) for name, value in values.items() if value is not None}


def flat(x: Tensor, like: Variable) -> Variable:
    """A scalar if ``x`` is one; else a vector with an element for each of ``like``."""
    x = as_float(x)
    return x.squeeze() if is_scalar(x) else spread(x, like)


def spread(x: Variable, like: Variable) -> Variable:
    """A vector with an element for each of ``like``."""
    if x.ndim != like.ndim or any(x.type.broadcastable):
        x = pt.broadcast_to(x, tuple(like.shape))
    return x.flatten()


class ValueGraphs:
    """Turns graphs of random variables into graphs of ``values`` and of the path's shape."""

    def __init__(
        self, structure: Structure, own: Sequence[Variable], point: Point, by_series: bool
    ) -> None:
        shapes = {name: np.shape(value) for name, value in point.items()}
        self.structure, self.shapes = structure, shapes
        model, path = structure.model, structure.path
        self.leaves = [rv for rv in own if rv in structure.leaves]
        self.observed, self.version = structure.observed(self.leaves, point), structure.version
        self.terms = [
            TermGraph(
                observed,
                piece.form,
                [as_float(x) for x in (*observed.eta[1:], *piece.columns)],
                observed.present & piece.active,
            )
            for observed in self.observed
            for piece in observed.pieces
        ]
        self.path_value = model.rvs_to_values[path]
        self._others = set(model.value_vars) - {self.path_value}
        own_values = [model.rvs_to_values[rv] for rv in own if rv not in self.leaves]

        law = self._by_value(structure.law[:6])
        columns = [self._by_value(term.columns) for term in self.terms]
        in_path = sources(law, self._others)
        in_terms = sources([x for group in columns for x in group], self._others)
        children = {model.rvs_to_values.get(rv) for rv in structure.children}
        foreign = self._few((in_path | in_terms) - {*own_values, *children})

        factors = dict.fromkeys((*model.basic_RVs, *model.potentials))
        rest = [x for x in factors if x not in (path, *structure.children)]
        priors = without_draws(model.logp(vars=rest, sum=False)) if rest else []
        priors += structure.other_walls(self.leaves)
        self.priors = [x for x in priors if sources([x], self._others) & {*own_values, *foreign}]

        series = [x for x in own_values if by_series and self._is_by_series(x, law, columns)]
        self.series_priors = [x for x in self.priors if sources([x], set(series))]
        self.seen_by_series = {
            term.observed.rv
            for term, group in zip(self.terms, columns, strict=True)
            if sources(group, set(series))
        }
        shared = sorted((x for x in own_values if x not in series), key=self.size)
        used = set(ancestors([*law, *self.priors, *(x for group in columns for x in group)]))
        used |= set(ancestors(self._by_value(self._described())))
        placed = [*shared, *series, *foreign]
        self.inputs = placed + [
            x for x in model.value_vars if x in (used & self._others) - {*placed}
        ]
        self.own = [*shared, *series]

        ends = np.cumsum([0, *map(self.size, self.inputs)])
        self.slices = {x: slice(*map(int, ends[i : i + 2])) for i, x in enumerate(self.inputs)}
        self.values = pt.tensor("values", shape=(int(ends[-1]),), dtype="float64")
        self.path_shape = pt.tensor("path_shape", shape=(path.ndim,), dtype="int64")
        self.in_term = [self.coordinates(sources(group[2:], self._others)) for group in columns]
        rows = int(np.prod(shapes[self.path_value.name][:-1]))
        everything = np.arange(ends[-1])
        self.layout = Layout(
            shared=self.coordinates(shared),
            series=np.hstack(
                [np.empty((rows, 0), np.intp)]
                + [everything[self.slices[x]].reshape(rows, -1) for x in series]
            ),
            foreign=self.coordinates(foreign),
            in_path=np.isin(everything, self.coordinates(in_path)),
            in_spread=np.isin(everything, self.coordinates(sources(law[:2], self._others))),
            in_terms=np.isin(everything, self.coordinates(in_terms)),
            in_form=np.isin(everything, np.concatenate([everything[:0], *self.in_term])),
        )

    def size(self, value: Variable) -> int:
        """The number of elements of a value variable."""
        return int(np.prod(self.shapes[value.name]))

    def coordinates(self, variables: Sequence[Variable] | set[Variable]) -> np.ndarray:
        """Where some value variables lie in the vector."""
        parts = [self.slices[x] for x in self.inputs if x in variables]
        return np.array([i for part in parts for i in range(part.start, part.stop)], np.intp)

    def convert(self, outputs: Sequence[Variable]) -> list[Variable]:
        """Graphs of `values` and `path_shape`. They may use the path's shape, not its values."""
        shape = [self.path_shape[i] for i in range(self.path_value.ndim)]
        replacements = {self.path_value: pt.broadcast_to(np.float64(0), shape)}
        for x, part in self.slices.items():
            piece = self.values[part] if x.ndim else self.values[part.start]
            piece = piece.reshape(self.shapes[x.name]) if x.ndim > 1 else piece
            replacements[x] = piece.astype(x.dtype)
        replacements = {x: x.type.filter_variable(new) for x, new in replacements.items()}
        return graph_replace(self._by_value(outputs), replacements, strict=False)

    def _by_value(self, outputs: Sequence[Variable]) -> list[Variable]:
        outputs = self.structure.model.replace_rvs_by_values(list(outputs))
        if any(x.owner and isinstance(x.owner.op, RNGConsumerOp) for x in ancestors(outputs)):
            raise self.structure.refusal(
                self.structure.path,
                "its law or its observations' depends on a random variable that is not part of "
                "the model, such as a minibatch or a .dist(). Name that variable in the model",
            )
        return list(outputs)

    def _described(self) -> list[Variable]:
        parts = [self.structure.law.restart]
        for observed in self.observed:
            parts += [observed.eta.index, observed.same_state, *law_fields(observed.law).values()]
        return parts

    def _few(self, candidates: set[Variable]) -> list[Variable]:
        """The smallest continuous variables, up to one block's worth."""
        ordered = [x for x in self.structure.model.continuous_value_vars if x in candidates]
        ordered.sort(key=self.size)
        return ordered[
            : np.searchsorted(np.cumsum([*map(self.size, ordered)]), CLIMB.largest_block, "right")
        ]

    def _is_by_series(
        self, x: Variable, law: list[Variable], columns: list[list[Variable]]
    ) -> bool:
        path_shape = self.shapes[self.path_value.name]
        if len(path_shape) != 2 or path_shape[0] == 1 or self.shapes[x.name][:1] != path_shape[:1]:
            return False
        # Each output with the number of axes that puts the series first.
        outputs = [(part, 1 + self.structure.law.varying) for part in law[:5]] + [(law[5], 2)]
        outputs += [(prior, prior.ndim) for prior in self.priors]
        for term, group in zip(self.terms, columns, strict=True):
            outputs += [(part, term.observed.law.y.ndim) for part in group]
        tracker = RowTracker(x)
        axes = [(tracker.axis(part), part.ndim == ndim) for part, ndim in outputs]
        return all(axis is None or (axis == 0 and leads) for axis, leads in axes)
