"""Lay entries out as the core's arrays, to be filled from each pool."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_ums.core.gaussian.linear_maps import LinearMap, Quadratic
from pymc_ums.core.likelihood.forms import Form
from pymc_ums.core.likelihood.vector_terms import VectorTerm
from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.reading.graphs.loops import ElementwiseFunction
from pymc_ums.reading.graphs.rewriting import structural_key
from pymc_ums.reading.vector.decomposition import Observations, Powers
from pymc_ums.reading.vector.entries import ONE, Entries, Filler


class MapFiller:
    """Makes the `LinearMap` of some predictors."""

    def __init__(self, predictors: Sequence[Entries], size: int, place: Index, states: int) -> None:
        """``states`` of the places are the paths', and the rest the effects'."""
        count = len(predictors)
        entries = Entries.total(
            [x._replace(row=x.row + a * size) for a, x in enumerate(predictors)]
        )
        self._offset = Filler((count, size), entries.where(entries.column == ONE))
        entries = entries.where(entries.column != ONE)
        entries = entries._replace(column=place[entries.column])
        band, border = (
            entries.where(entries.column < states),
            entries.where(entries.column >= states),
        )

        self.owners = np.full(size, -1)
        np.maximum.at(self.owners, band.row % size, band.column)
        # A slot for each state of each predictor, the latest first.
        keys, key = np.unique(band.row * states + (states - 1 - band.column), return_inverse=True)
        row, back = np.divmod(keys, states)
        slot = np.arange(row.size) - np.searchsorted(row, row)
        shape = count, int(slot.max(initial=-1)) + 1, size
        flat = (row // size * shape[1] + slot) * size + row % size
        self._states = np.broadcast_to(np.maximum(self.owners, 0), shape).copy()
        self._states.flat[flat] = states - 1 - back
        self._weights = Filler(shape, band._replace(row=flat[key]))
        self.owners[self.owners < 0] = min(states, place.size - 1)

        first = int(border.column.min(initial=place.size))
        self._effects = slice(first, int(border.column.max(initial=first - 1)) + 1)
        effects = self._effects.stop - first
        flat = border.row * effects + border.column - first
        self._dense = Filler((count, size, effects), border._replace(row=flat))
        self.in_slopes = np.union1d(self._weights.used, self._dense.used)
        self.used = np.union1d(self.in_slopes, self._offset.used)

    def __call__(self, pool: Array) -> LinearMap:
        offset, weights, dense = self._offset(pool), self._weights(pool), self._dense(pool)
        return LinearMap(offset, weights, self._states, dense, self._effects, self.owners)


class PowersFiller:
    """Makes one part of a `Banded` prior."""

    def __init__(self, powers: Powers, place: Index, states: int) -> None:
        self.predictors = MapFiller([powers.predictor], powers.size, place, states)
        nothing, is_square = Entries.total([]), powers.power == 2
        self._precision = Filler(
            (1, 1, powers.size), powers.weight.times(-2.0) if is_square else nothing
        )
        self._linear = Filler((1, powers.size), nothing if is_square else powers.weight)
        self.in_weights = np.union1d(self._precision.used, self._linear.used)

    def __call__(self, pool: Array) -> tuple[LinearMap, Quadratic]:
        return self.predictors(pool), Quadratic(self._precision(pool), self._linear(pool))


@dataclass
class CompiledForm(Form):
    """A compiled function of some predictors and columns, times a weight."""

    function: Any
    count: int  # of predictors
    columns: list[Array]
    weight: Array | None

    def log_density(self, eta: Array) -> Array:
        by_predictor = eta.reshape(len(eta), self.count, -1)
        predictors = (np.ascontiguousarray(by_predictor[:, a]) for a in range(self.count))
        (density,) = self.function(*predictors, *self.columns)
        return density if self.weight is None else density * self.weight


class TermFiller:
    """Makes a `VectorTerm`. It keeps a form whose columns have not moved."""

    def __init__(
        self,
        observations: Observations,
        place: Index,
        states: int,
        functions: dict[Hashable, Any],
        compile_kwargs: dict[str, Any],
    ) -> None:
        """``functions`` is a cache of compiled ones."""
        size, weight, graph, inputs, predictors, columns, _ = observations
        if not predictors:  # these rows happen to see no state
            predictors, inputs = [Entries.total([])], [graph.type(), *inputs]
        self.predictors = MapFiller(predictors, size, place, states)
        self._columns = [_column(x, size) for x in columns]
        plain = weight.row.size == size and np.all(weight.scale == 1) and not weight.factors.any()
        self._weight = None if plain else Filler((size,), weight)
        fillers = [x for x in (*self._columns, self._weight) if x is not None]
        self.in_form = np.unique(np.concatenate([np.zeros(0, np.intp), *(x.used for x in fillers)]))
        self._count = len(predictors)
        ndims = [2] * self._count + [x.ndim for x in self._columns]
        key = structural_key([graph], inputs), tuple(ndims)
        if key not in functions:
            functions[key] = ElementwiseFunction([graph], inputs, ndims, compile_kwargs)
        self._function = functions[key]
        self._latest: tuple[bytes, Form] | None = None

    def __call__(self, pool: Array) -> VectorTerm:
        key = pool[self.in_form].tobytes()
        if self._latest is None or self._latest[0] != key:
            columns = [column(pool) for column in self._columns]
            weight = None if self._weight is None else self._weight(pool)
            self._latest = key, CompiledForm(self._function, self._count, columns, weight)
        return VectorTerm(self._latest[1], self.predictors(pool))


def _column(entries: Entries, size: int) -> Filler:
    """A number, if all rows read one element of the pool."""
    whole = np.array_equal(entries.row, np.arange(size)) and entries.factors.any()
    if whole and not (np.ptp(entries.factors, axis=0).any() or np.ptp(entries.scale)):
        return Filler((), entries.where(entries.row == 0))
    return Filler((size,), entries)
