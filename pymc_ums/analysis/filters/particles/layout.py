"""Lay the entries of a reading out as the arrays of a `Problem`, to be filled from each pool."""

from collections.abc import Sequence

import numpy as np

from pymc_ums.analysis.filters.particles.problem import Forms, Pseudo, Term
from pymc_ums.core.numerics.jit import Array, Column, Index
from pymc_ums.reading.description.rows import Observations, Powers
from pymc_ums.reading.linear.entries import ONE, Entries, Filler
from pymc_ums.reading.lowering.ordering import Ties


def ties_of(predictors: Sequence[Entries]) -> Ties:
    """The states that each row sees."""
    entries = Entries.total(predictors)
    return entries.row[entries.column != ONE], entries.column[entries.column != ONE]


class FormsFiller:
    """Makes `Forms`."""

    def __init__(
        self, predictors: Sequence[Entries], rows: Index, last: Index, place: Index, width: int
    ) -> None:
        """Of the ``rows`` of some predictors. ``last`` counts states by their ``place``."""
        count, parts = len(predictors), [x.rows(rows) for x in predictors]
        entries = Entries.total([x._replace(row=x.row * count + a) for a, x in enumerate(parts)])
        self._offset = Filler((rows.size, count), entries.where(entries.column == ONE))
        entries = entries.where(entries.column != ONE)
        lag = last[entries.row // count] - place[entries.column]
        flat = entries.row * (width + 1) + width - lag
        self._weights = Filler((rows.size, count, width + 1), entries._replace(row=flat))
        self._last = last

    def __call__(self, pool: Array) -> Forms:
        return Forms(self._offset(pool), self._weights(pool), self._last)


class PriorFiller:
    """Makes one part of the prior."""

    def __init__(self, powers: Powers, place: Index, width: int) -> None:
        (row, state), last = ties_of([powers.predictor]), np.zeros(powers.size, np.intp)
        np.maximum.at(last, row, place[state])
        self._forms = FormsFiller([powers.predictor], np.arange(last.size), last, place, width)
        self._weight, self._is_square = Filler((last.size, 1), powers.weight), powers.power == 2

    def __call__(self, pool: Array) -> Pseudo:
        forms, weight = self._forms(pool), self._weight(pool)
        none = np.zeros(weight.shape)
        return Pseudo(forms, none, -2 * weight) if self._is_square else Pseudo(forms, weight, none)


class TermFiller:
    """Makes a `Term`."""

    def __init__(
        self, observations: Observations, rows: Index, last: Index, place: Index, width: int
    ) -> None:
        """See `FormsFiller`."""
        self._law = observations.law
        self._predictors = FormsFiller(observations.predictors, rows, last, place, width)
        self._columns = [
            Filler((rows.size,), x.entries.rows(rows)) if x.size else x.filler()
            for x in observations.columns
        ]

    def __call__(self, pool: Array) -> Term:
        predictors = self._predictors(pool)
        columns: list[Column] = [x(pool) if x.ndim else float(x(pool)) for x in self._columns]
        ndims = (1,) * predictors.offset.shape[1] + tuple(x.ndim for x in self._columns)
        return Term(predictors, self._law.compiled(*ndims), columns)
