"""Order a sparse precision so that its factor fills little, and lay that factor out."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from pymc_ums.core.gaussian.sparse import Pattern
from pymc_ums.core.numerics.jit import Array, Index, kernel

CROWDED = 10
"""A state with more neighbours than this times the root of their number goes last."""


class FillError(Exception):
    """A factorisation would take more operations than it may."""


class Ordered(NamedTuple):
    """The factor of a precision whose states are taken in some order."""

    place: Index  # of each state
    pattern: Pattern
    operations: int  # multiply-adds of one factorisation

    def entry(self, i: Index, j: Index) -> Index:
        """Where Q's entries at these states lie, in the diagonal followed by ``lower``."""
        size, (start, row) = self.place.size, self.pattern[:2]
        low, high = (f(self.place[i], self.place[j]) for f in (np.minimum, np.maximum))
        keys = np.repeat(np.arange(size), np.diff(start)) * size + row
        return np.where(low == high, low, size + np.searchsorted(keys, low * size + high))

    def vectors(self, vector: Index, state: Index) -> tuple[Pattern, Index]:
        """Lay out sparse vectors for `sparse.add_outers`, and give each element's place."""
        size, own = self.place.size, (x.astype(np.intp) for x in self.pattern[:2])
        keys, places = np.unique(vector * size + self.place[state], return_inverse=True)
        start = np.searchsorted(keys // size, np.arange(vector.max(initial=-1) + 2))
        return _laid_out(start, keys % size, *own), places


def analyse(size: int, i: Index, j: Index, most_operations: int) -> Ordered:
    """For a precision with entries at (i, j), the cheaper of a band and a minimum-degree order.

    The fill is counted before anything of its size is allocated.
    """
    own = np.arange(size)
    both = np.concatenate([i, j, own]), np.concatenate([j, i, own])
    graph = sparse.csr_array((np.ones(both[0].size, bool), both), (size, size))
    best = None
    for order in _orders(graph):
        parent, _, operations = _count(*_permuted(graph, order), most_operations)
        if operations <= most_operations:
            best, most_operations = order[_by_height(parent)], operations
    if best is None:
        raise FillError
    arrays = _permuted(graph, best)
    parent, counts, _ = _count(*arrays, most_operations)
    start = np.append(0, np.cumsum(counts))
    row = _rows(*arrays, parent, start)
    return Ordered(np.argsort(best), _laid_out(start, row, start, row), most_operations)


def _laid_out(start: Index, row: Index, columns: Index, rows: Index) -> Pattern:
    """For products that go to the factor which has those ``columns`` and ``rows``."""
    counts = np.diff(start)
    run, targets = _products(start, row, columns, rows, int(counts @ counts) // 2)
    return Pattern(start.astype(np.uint32), row.astype(np.uint32), run, targets)


def _permuted(graph: sparse.csr_array, order: Index) -> tuple[Index, Index]:
    ordered = graph[order][:, order]
    return ordered.indptr.astype(np.intp), ordered.indices.astype(np.intp)


def _by_height(parent: Index) -> Index:
    """The elimination tree's leaves first. The fill is the same, but columns wait less."""
    height = [0] * (parent.size + 1)
    for j, above in enumerate(parent.tolist()):
        height[above] = max(height[above], height[j] + 1)
    return np.argsort(height[:-1], kind="stable")


def _orders(graph: sparse.csr_array) -> list[Index]:
    degree = np.diff(graph.indptr)
    is_crowded = degree > CROWDED * np.sqrt(degree.size)
    rest, last = np.flatnonzero(~is_crowded), np.flatnonzero(is_crowded)
    if not rest.size:
        return [last]
    inner = sparse.csc_matrix(graph[rest][:, rest], dtype=float)
    inner.setdiag(2.0 * degree.max())
    # SuperLU orders before it factorises, and an incomplete factor costs next to nothing.
    incomplete = spilu(inner, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A")
    orders = reverse_cuthill_mckee(inner, symmetric_mode=True), np.argsort(incomplete.perm_c)
    return [np.append(rest[order], last) for order in orders]


@kernel
def _count(start: Index, neighbour: Index, most: int) -> tuple[Index, Index, int]:
    """The elimination tree, each column's entries, and the operations, or more than ``most``."""
    size, operations = start.size - 1, 0
    parent, seen, counts = np.full(size, -1), np.full(size, -1), np.zeros(size, np.intp)
    for i in range(size):
        seen[i] = i
        for j in neighbour[start[i] : start[i + 1]]:
            while j < i and seen[j] != i:
                seen[j] = i
                counts[j] += 1
                operations += counts[j]
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        if operations > most:
            break
    return parent, counts, operations


@kernel
def _rows(start: Index, neighbour: Index, parent: Index, columns: Index) -> Index:
    row, seen, filled = np.empty(columns[-1], np.intp), np.full(parent.size, -1), columns.copy()
    for i in range(parent.size):
        for j in neighbour[start[i] : start[i + 1]]:
            while 0 <= j < i and seen[j] != i:
                seen[j], row[filled[j]] = i, i
                filled[j] += 1
                j = parent[j]
    return row


@kernel
def _products(
    start: Index, row: Index, columns: Index, rows: Index, operations: int
) -> tuple[Array, Array]:
    run, targets, used = np.zeros(row.size, np.int64), np.empty(operations, np.uint32), 0
    for j in range(start.size - 1):
        end = start[j + 1]
        for a in range(start[j], end - 1):
            target, count = columns[row[a]], end - a - 1
            for b in range(count):
                while rows[target] != row[a + 1 + b]:
                    target += 1
                targets[used + b] = target
            if target - targets[used] == count - 1:
                run[a] = targets[used]
            else:
                run[a] = ~used
                used += count
    return run, targets[:used].copy()
