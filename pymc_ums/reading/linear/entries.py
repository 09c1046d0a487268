"""Sparse matrices whose entries are products of numbers that the parameters set.

Those numbers lie in one vector, the pool, whose first element is 1. So the structure is worked out
once, on NumPy, and each vector of parameters costs one pass over the entries.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_ums.core.numerics.jit import Array, Index, kernel

ONE = -1
"""The column of the constant."""
MOST_ENTRIES = 30_000_000
FEW_ENTRIES = 1_500_000  # which any matrix may have: at its peak, an entry takes about 200 bytes
WIDEST = 300
"""Of the band. A sweep takes about the number of states times the square of the width."""
LONG_RUN = 8  # of entries, on average: from there on a loop over each run is the faster


class TooManyEntriesError(Exception):
    """Raised before they are made. The argument is how many a matrix would have."""


def allowance(rows: int, width: int = WIDEST) -> int:
    """The most entries for a matrix that is of no use if its ``rows`` are any wider."""
    return min(max(rows * width, FEW_ENTRIES), MOST_ENTRIES)


def afford(count: int, most: int) -> None:
    """Raise if ``count`` entries are more than ``most``."""
    if count > most:
        raise TooManyEntriesError(int(count))


class Entries(NamedTuple):
    """Entry e adds ``scale[e] * prod(pool[factors[e]])`` at its row and column."""

    row: Index
    column: Index
    scale: Array
    factors: Index  # (entries, any number)

    @classmethod
    def of(cls, row: Index, column: Index | int, scale: Array | float = 1.0) -> "Entries":
        """With no factors."""
        parts = np.broadcast_arrays(row, np.asarray(column, np.intp), np.asarray(scale, float))
        return cls(parts[0], parts[1], parts[2], np.zeros((row.size, 0), np.intp))

    @classmethod
    def total(cls, parts: Sequence["Entries"]) -> "Entries":
        """The sum of some matrices."""
        parts = [cls.of(np.zeros(0, np.intp), 0), *parts]
        width = max(x.factors.shape[1] for x in parts)
        padded = (np.pad(x.factors, [(0, 0), (0, width - x.factors.shape[1])]) for x in parts)
        columns = zip(*(x[:3] for x in parts), strict=True)
        return cls._make([*map(np.concatenate, columns), np.concatenate(list(padded))])

    def where(self, chosen: Array) -> "Entries":
        """Some of the entries, by a mask or an index."""
        return Entries._make(part[chosen] for part in self)

    def rows(self, origin: Index, most: int = MOST_ENTRIES) -> "Entries":
        """The matrix whose row i is row ``origin[i]`` of this one, or empty if that is negative."""
        order = np.argsort(self.row, kind="stable")
        first, last = (np.searchsorted(self.row[order], origin, side) for side in ("left", "right"))
        afford((last - first).sum(), most)
        row, position = ranges(first, last)
        return self.where(order[position])._replace(row=row)

    def times(self, scale: Array | float) -> "Entries":
        """Each row times its element of ``scale``."""
        own = scale[self.row] if isinstance(scale, np.ndarray) else np.full(self.row.size, scale)
        return self._replace(scale=self.scale * own).where(own != 0)

    def muted(self) -> "Entries":
        """Those of states, with ``ONE - 1 - state`` as the column: they only date their rows."""
        own = self.where(self.column != ONE)
        return Entries.of(own.row, np.minimum(own.column, ONE - 1 - own.column))

    def times_pool(self, positions: Index) -> "Entries":
        """Each row times the element of the pool at its position."""
        return self._replace(factors=np.column_stack([self.factors, positions[self.row]]))

    def merged(self) -> "Entries":
        """With like entries added up, and sorted by column, factors and row."""
        factors = -np.sort(-self.factors, axis=1)
        entries = self._replace(factors=factors[:, factors.any(axis=0)])
        keys = np.vstack([entries.row, entries.factors.T, entries.column])
        order = np.lexsort(keys)
        if not order.size:
            return entries
        first = np.flatnonzero(np.append(True, np.diff(keys[:, order]).any(axis=0)))
        scale = np.add.reduceat(entries.scale[order], first)
        return entries.where(order[first])._replace(scale=scale).where(scale != 0)

    def accumulated(self, lines: Index, most: int = MOST_ENTRIES) -> "Entries":
        """Running sums of the rows along each column of ``lines``.

        Entries that cancel leave nothing behind, so the running sum of differences is sparse.
        """
        length, count = lines.shape
        time, line = np.divmod(np.argsort(lines.ravel())[self.row], count)
        entries = self._replace(row=line * length + time).merged()
        if not entries.row.size:
            return entries
        line, time = np.divmod(entries.row, length)
        keys = np.vstack([line, entries.column, entries.factors.T])
        fresh = np.append(True, np.diff(keys).any(axis=0))
        sums = _running_sums(entries.scale, fresh)
        end = np.where(np.roll(fresh, -1), length, np.roll(time, -1))
        end = np.where(sums == 0, time, end)
        afford((end - time)[entries.column != ONE].sum(), most)
        afford((end - time).sum(), MOST_ENTRIES)
        source, later = ranges(time, end)
        return entries._replace(scale=sums).where(source)._replace(row=lines[later, line[source]])


def ranges(first: Index, last: Index) -> tuple[Index, Index]:
    """Each integer from ``first[i]`` up to ``last[i]``, after its i."""
    counts = last - first
    source = np.repeat(np.arange(counts.size), counts)
    return source, np.arange(source.size) + (first - np.cumsum(counts) + counts)[source]


class Filler:
    """Makes an array from entries, whose rows are flat positions in it."""

    def __init__(self, shape: tuple[int, ...], entries: Entries) -> None:
        entries = entries._replace(column=np.zeros_like(entries.column)).merged()
        varying = np.asarray(entries.factors.any(axis=1))
        fixed, rest = entries.where(~varying), entries.where(varying)
        size, self.ndim = int(np.prod(shape)), len(shape)
        self._base = np.bincount(fixed.row, fixed.scale, size).astype(float)
        self._shape, self._constant = shape, self._base.reshape(shape)
        # Runs of entries mostly share their factors, so each product is computed once.
        is_new = np.append(True, np.diff(rest.factors, axis=0).any(axis=1))[: rest.row.size]
        self._factors, product = rest.factors[is_new], np.cumsum(is_new) - 1
        fresh = np.append(True, (np.diff(rest.row) != 1) | (np.diff(product) != 0))[: product.size]
        if LONG_RUN * fresh.sum() > fresh.size:
            fresh[:] = True
        first = np.flatnonzero(fresh)
        runs = rest.row[first], product[first], np.diff(first, append=fresh.size)
        self._entries = np.array(runs, np.uint32), rest.scale

    def __call__(self, pool: Array) -> Array:
        """The array. If it reads nothing from ``pool`` it is always the same object."""
        if not self._factors.size:
            return self._constant
        return _filled(self._base, *self._entries, self._factors, pool).reshape(self._shape)


@kernel
def _filled(base: Array, runs: Array, scale: Array, factors: Index, pool: Array) -> Array:
    """A run is a first row, the product that its entries share, and their number."""
    out, products = np.empty(base.size), np.ones(len(factors))
    for r in range(base.size):
        out[r] = base[r]
    for p in range(len(factors)):
        for k in range(factors.shape[1]):
            factor = pool[np.uint64(factors[p, k])]
            products[p] *= factor
            if factor == 0.0:  # it may switch off a branch whose own numbers are NaN
                products[p] = 0.0
                break
    if runs.shape[1] == scale.size:
        for e in range(scale.size):
            product = products[runs[1, e]]
            out[runs[0, e]] += scale[e] * product if product != 0.0 else 0.0
        return out
    for run in range(runs.shape[1]):
        part, product = out[runs[0, run] :], products[runs[1, run]]
        for e in range(np.uint64(runs[2, run] if product != 0.0 else 0)):
            part[e] += scale[e] * product
        scale = scale[runs[2, run] :]
    return out


@kernel
def _running_sums(scale: Array, fresh: Array) -> Array:
    out = scale.copy()
    for e in range(1, out.size):
        if not fresh[e]:
            out[e] += out[e - 1]
    return out
