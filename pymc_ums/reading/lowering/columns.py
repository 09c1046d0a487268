"""Make the scalar kernels' columns from the results of a compiled function.

Most are constant, or are one of those results as it stands. Only the others need a pool.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_ums.core.numerics.jit import Array
from pymc_ums.reading.description.rows import Column
from pymc_ums.reading.graphs.questions import is_scalar
from pymc_ums.reading.graphs.staging import StagedFunction
from pymc_ums.reading.linear.interpreter import Pool
from pymc_ums.reading.lowering.target import PoolMaker


class ColumnFunction:
    """From the values to the ``first`` results of a function, and then some columns."""

    def __init__(
        self, function: StagedFunction, first: int, pool: Pool, columns: Sequence[Column]
    ) -> None:
        """The function's other results are the parts of the ``pool``."""
        places = [_part(pool, x) for x in columns]
        rest = [x for x, place in zip(columns, places, strict=True) if place is None]
        filled = [x for x in rest if x.entries.factors.any()]
        self._function, self._fillers = function, [x.filler() for x in filled]
        self._pool = PoolMaker(pool, first, pool.behind(*(x.entries for x in filled)))
        self._constants: list[Any] = []
        count, self._order = first + len(pool.starts), list(range(first))
        later = iter(range(count, count + len(filled)))
        for (entries, size), place in zip(columns, places, strict=True):
            if place is not None or entries.factors.any():
                self._order.append(next(later) if place is None else first + place)
            else:
                self._order.append(count + len(filled) + len(self._constants))
                numbers = np.bincount(entries.row, entries.scale, 1 if size is None else size)
                self._constants.append(float(numbers[0]) if size is None else numbers.astype(float))
        moving = {*function.varying, *range(count, count + len(filled))}
        self.varying = [k for k, place in enumerate(self._order) if place in moving]
        """The positions of those that depend on the values."""

    def __call__(self, values: Array) -> list[Any]:
        results = self._function(values)
        if self._fillers:
            pool = self._pool(results)
            results += [x(pool) if x.ndim else float(x(pool)) for x in self._fillers]
        results += self._constants
        return [results[place] for place in self._order]

    def stacked(self, values: Array, varying: Sequence[Array]) -> list[Array]:
        """For rows of values, given the function's ``varying`` results at each row.

        Each column is (rows or 1, its length or 1).
        """
        results = [np.reshape(x, (1, -1)) for x in self._function(values[0])]
        for k, x in zip(self._function.varying, varying, strict=True):
            results[k] = x.reshape(len(values), -1)
        if self._fillers:
            rows = ([x[i % len(x)] for x in results] for i in range(len(values)))
            filled = [[x(pool).ravel() for x in self._fillers] for pool in map(self._pool, rows)]
            results += map(np.array, zip(*filled, strict=True))
        results += [np.reshape(x, (1, -1)) for x in self._constants]
        return [results[place] for place in self._order]


def _part(pool: Pool, column: Column) -> int | None:
    """Which of the pool's parts it is, if it is one."""
    (row, _, scale, factors), size = column.entries, column.size or 1
    if row.size != size or factors.shape[1] != 1 or np.any(scale != 1):
        return None
    for k, (x, start) in enumerate(pool.starts.items()):
        if start == factors[0, 0] and is_scalar(x) == (column.size is None):
            is_whole = np.size(pool.value_of(x)) == size and np.array_equal(row, np.arange(size))
            return k if is_whole and np.array_equal(factors[:, 0], start + row) else None
    return None
