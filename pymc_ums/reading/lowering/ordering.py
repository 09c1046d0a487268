"""Put the paths' states in an order in which those that a row ties together lie close."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pymc_ums.core.numerics.jit import Array, Index

MOST_PAIRS = 50_000_000  # of states in one row, for which to build the graph
Ties = tuple[Index, Index]
"""Pairs of a row and a state that it sees."""


def width(ties: Sequence[Ties], place: Index) -> int:
    """The longest distance between two states of one row."""
    widest = 0
    for row, state in ties:
        low, high = np.full((2, row.max(initial=0) + 1), [[place.size], [0]])
        np.minimum.at(low, row, place[state])
        np.maximum.at(high, row, place[state])
        widest = max(widest, int((high - low).max()))
    return widest


def order(ties: Sequence[Ties], times: Array) -> tuple[Index, int]:
    """Each state's place, and the width. ``times`` says roughly when each is.

    Interleaving by time is best if all series are tied. If not, Cuthill and McKee's is better.
    """
    by_time = np.argsort(np.argsort(times, kind="stable"))
    narrowest = width(ties, by_time)
    if narrowest > 1 and sum((np.bincount(row) ** 2).sum() for row, _ in ties) < MOST_PAIRS:
        graph = sparse.eye_array(times.size, format="csr")
        for row, state in ties:
            if row.size:
                shape = row.max() + 1, times.size
                seen = sparse.csr_array((np.ones(row.size), (row, state)), shape)
                graph = graph + seen.T @ seen
        other = np.argsort(reverse_cuthill_mckee(sparse.csr_matrix(graph), symmetric_mode=True))
        if (other_width := width(ties, other)) < narrowest:
            return other, other_width
    return by_time, narrowest
