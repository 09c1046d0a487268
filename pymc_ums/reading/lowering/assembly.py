"""Lay entries out as the core's arrays, to be filled from each pool."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_ums.core.gaussian.linear_maps import LinearMap, Quadratic
from pymc_ums.core.likelihood.forms import Form
from pymc_ums.core.likelihood.vector_terms import VectorTerm
from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.reading.description.rows import Observations, Powers
from pymc_ums.reading.linear.entries import ONE, Entries, Filler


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

    def __call__(self, pool: Array) -> tuple[LinearMap, Quadratic]:
        return self.predictors(pool), Quadratic(self._precision(pool), self._linear(pool))


@dataclass
class CompiledForm(Form):
    """A compiled function of some predictors and columns."""

    function: Any
    count: int  # of predictors
    columns: list[Array]

    def log_density(self, eta: Array) -> Array:
        by_predictor = eta.reshape(len(eta), self.count, -1)
        predictors = (np.ascontiguousarray(by_predictor[:, a]) for a in range(self.count))
        return self.function(*predictors, *self.columns)[0]


class TermFiller:
    """Makes a `VectorTerm`. It keeps a form whose columns have not moved."""

    def __init__(self, rows: Observations, place: Index, states: int) -> None:
        self.predictors = MapFiller(rows.predictors, rows.size, place, states)
        self._columns, self._count = [x.filler() for x in rows.columns], len(rows.predictors)
        self._in_form = np.unique(Entries.total([x.entries for x in rows.columns]).factors)
        self._function = rows.law.compiled(*[2] * self._count, *(x.ndim for x in self._columns))
        self._latest: tuple[bytes, Form] | None = None

    def __call__(self, pool: Array) -> VectorTerm:
        key = pool[self._in_form].tobytes()
        if self._latest is None or self._latest[0] != key:
            columns = [column(pool) for column in self._columns]
            self._latest = key, CompiledForm(self._function, self._count, columns)
        return VectorTerm(self._latest[1], self.predictors(pool))
