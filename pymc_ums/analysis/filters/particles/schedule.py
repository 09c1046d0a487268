"""Put a block's states and observations in the order of time, and give each observation a date."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_ums.core.numerics.jit import Index
from pymc_ums.reading.lowering.ordering import Ties

NEVER = np.iinfo(np.intp).max


class Dated(NamedTuple):
    """For each row of an array of observations."""

    group: Index  # of series that are tied to no others
    time: Index  # on the axis of the path that gives the dates


class Schedule:
    """Groups of series that nothing ties come one after another, each in the order of time."""

    def __init__(self, paths: Sequence[Index], main: int, ties: Sequence[Ties]) -> None:
        """Each of ``paths`` has its states' numbers as (series, time). One gives the dates."""
        size, self.length = sum(x.size for x in paths), paths[main].shape[1]
        series, clock, count = np.empty(size, np.intp), np.empty(size), 0
        for x in paths:
            series[x], count = count + np.arange(len(x))[:, None], count + len(x)
            clock[x] = (np.arange(x.shape[1]) + 0.5) / x.shape[1]
        graph = sparse.csr_array((count, count))
        for row, state in (x for x in ties if x[0].size):
            seen = sparse.csr_array(
                (np.ones(row.size), (row, series[state])), (row.max() + 1, count)
            )
            graph = graph + seen.T @ seen
        self.groups, group = connected_components(graph, directed=False)
        self._group, self._time = group[series], (clock * self.length).astype(np.intp)
        self._is_main = np.isin(np.arange(size), paths[main])
        self.place: Index = np.argsort(np.lexsort([series, clock, self._group]))
        """Of each state."""
        own = self._group[paths[main][:, 0]]
        self.by_series = own if np.array_equal(np.sort(own), np.arange(self.groups)) else None
        """If each series of the main path has a group to itself, those groups."""

    def slots(self, states: Index) -> Index:
        """Their flat places in (groups, time)."""
        return self._group[states] * self.length + self._time[states]

    def date(self, ties: Ties, positions: Index, shape: tuple[int, ...], leads: bool) -> Dated:
        """Of the rows that lie at flat ``positions`` in an array of ``shape``.

        An observation that sees several times has the last, as a moving sum does, or the first, as
        a return with leverage does: whichever merges fewer. If that is a draw, it ``leads`` or not.
        """
        row, state = ties
        sees_main = np.bincount(row, self._is_main[state], positions.size) > 0
        row, state = (x[self._is_main[state] | ~sees_main[row]] for x in (row, state))
        group, last = np.zeros(positions.size, np.intp), np.full(positions.size, -1)
        first, group[row] = np.full(positions.size, NEVER), self._group[state]
        np.minimum.at(first, row, self._time[state])
        np.maximum.at(last, row, self._time[state])
        known = last >= 0
        early, late = (np.unique((group * self.length + x)[known]).size for x in (first, last))
        time = first if early > late or (early == late and leads) else last
        if known.all() or not known.any():
            return Dated(group, np.where(known, time, 0))
        # A row sees no state if, say, its regressor is 0. Its place in the array must tell.
        axes = np.unravel_index(positions, shape)
        group, time = (_filled(x, known, axes) for x in (group, time))
        return Dated(group.clip(0, self.groups - 1), time.clip(0, self.length - 1))


def _filled(values: Index, known: np.ndarray, axes: Sequence[Index]) -> Index:
    """From an axis along which the known values count up, or else from the row before."""
    for axis in axes:
        if np.ptp(lag := (values - axis)[known]) == 0:
            return axis + lag[0]
    return values[np.maximum.accumulate(np.where(known, np.arange(known.size), known.argmax()))]
