"""The terms of one layer as sparse entries, whose factors lie in a pool."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.math import Sum

from pymc_ums.core.hamiltonian.posterior import Learning
from pymc_ums.core.numerics.jit import Index
from pymc_ums.general.density import WithSparse
from pymc_ums.general.terms import Square, linearised
from pymc_ums.reading.graphs.elementwise import NotElementwiseError
from pymc_ums.reading.graphs.evaluation import Evaluator
from pymc_ums.reading.graphs.questions import sources
from pymc_ums.reading.linear.entries import ONE, Entries, TooManyEntriesError
from pymc_ums.reading.linear.interpreter import Interpreter, Pool
from pymc_ums.reading.linear.states import States

LONG = 32  # states in a sum, beyond which it is kept out of the factor
MOST_TIES = 32
MOST_ENTRIES = 3_000_000  # of one term


class Kept(Enum):
    """How the products of each row's states are kept."""

    PAIRS = auto()  # one by one, with like ones added up
    LONG = auto()  # as the row, which is multiplied out at each gradient
    TIE = auto()  # as the row, beside the factor


class Rows(NamedTuple):
    """Row r adds ``-weight[r] left[r] right[r] / 2`` to the log density."""

    size: int
    left: Entries
    right: Entries | None  # None if it is `left`
    weight: Entries | None = None  # None for 1
    kept: Kept = Kept.PAIRS  # or else `left` holds the root of the weight
    learning: Learning | None = None  # of a factor for the weight, and of a linear term

    @property
    def pairs(self) -> int:
        """How many products of two entries it makes."""
        if self.learning == Learning.DENSE:
            return self.left.row.size**2
        left, right = (np.bincount(x.row, minlength=self.size) for x in self.sides)
        return int(
            left.sum() if self.kept == Kept.TIE else left @ right // (1 + (self.right is None))
        )

    @property
    def sides(self) -> tuple[Entries, Entries]:
        """Left and right."""
        return self.left, self.left if self.right is None else self.right

    def without_entries(self) -> "Rows":
        """As if it could not be read."""
        learning = self.learning and Learning.DIAGONAL
        return Rows(self.size, Entries.total([]), None, learning=learning)


class Reader:
    """For the ``states`` of a layer. A term that it cannot read has no entries."""

    def __init__(
        self,
        states: Sequence[Variable],
        trials: Sequence[Mapping[Variable, np.ndarray]],
        centred: Callable[[Variable], Variable],
    ) -> None:
        """``trials`` are points of all inputs. ``centred`` frees a graph of the states."""
        self._trials, self._centred = list(map(Evaluator, trials)), centred
        self._discrete = {x for x in trials[0] if x.dtype != "float64"}
        self._linearity = WithSparse(states, list(trials[0]), {})
        self._pool = Pool(self._linearity, self._trials[0], {}, checks=False)
        self._pool.most = MOST_ENTRIES
        self.states = States(self._pool, states)
        self._ties = 0

    def predictor(self, x: Variable, learning: Learning) -> Rows:
        """With pseudo-data to be learnt."""
        entries = self._entries(x, size := self._size(x))
        is_long = learning == Learning.DIAGONAL and _is_long(entries, size)
        return Rows(size, entries, None, None, Kept.LONG if is_long else Kept.PAIRS, learning)

    def square(self, square: Square, logp: Variable) -> Rows:
        """With a weight that follows the outer variables."""
        weight, (_, left, right) = self._centred(square.weight(logp)), square
        if left is not right:
            if np.size(self._pool.value_of(weight)) == 1:  # an inner product
                left, right, weight = left.ravel(), right.ravel(), weight.ravel()
            left, right, weight = pt.broadcast_arrays(left, right, weight)
            size = self._size(left)
            sides = self._entries(left, size), self._entries(right, size)
            return Rows(size, *sides, self._pool.constant(weight))
        size = self._size(left)
        entries = self._entries(left, size)
        longest = np.bincount(entries.row[entries.column != ONE]).max(initial=0)
        is_tie = int(longest) > LONG and self._ties + size <= MOST_TIES
        if not (is_tie or _is_long(entries, size)):
            return Rows(size, entries, None, self._pool.constant(weight))
        self._ties += size * is_tie
        entries = self._pool.scaled(entries, pt.sqrt(weight), np.arange(size))
        ones = Entries.of(np.arange(size), ONE)
        return Rows(size, entries, None, ones, Kept.TIE if is_tie else Kept.LONG)

    def _size(self, x: Variable) -> int:
        return int(np.size(self._pool.value_of(x)))

    def _entries(self, x: Variable, size: int) -> Entries:
        def source(y: Variable) -> Entries | None:
            # A long sum that many rows share, as in h - h.mean(), would tie them all together.
            if y.owner and isinstance(y.owner.op, Sum) and 4 * (count := self._size(y)) <= size:  # noqa: SIM102
                if self._size(y.owner.inputs[0]) > LONG * count:
                    return self._pool.constant(self._centred(y))
            return self.states.entries(y)

        with suppress(TooManyEntriesError, NotElementwiseError):
            return Interpreter(self._pool, source)(linearised(x, self._linearity, self._centred))
        return Entries.total([])

    def condensed(self, terms: Sequence[Rows]) -> tuple[list[Rows], Index]:
        """With each factor that stays the same at the trial points folded in, and copies merged.

        Also give the positions in the old pool of the new one's elements, the first 1 aside.
        """
        values = np.ones((self._pool.size, len(self._trials)))
        for x, start in self._pool.starts.items():
            own = values[start : start + self._size(x)]
            own[:] = np.transpose([np.ravel(value_of(x)) for value_of in self._trials])
            if sources([x], self._discrete):  # which the trials do not vary
                own[:, 0], own[:, 1] = np.arange(start, start + len(own)), np.pi
        is_fixed = np.all(values == values[:, :1], axis=1)
        number = np.where(is_fixed, values[:, 0], 1.0)
        _, first, copy_of = np.unique(values, axis=0, return_index=True, return_inverse=True)
        original = np.where(is_fixed, 0, first[copy_of.ravel()])

        def fold(x: Entries) -> Entries:
            x = x.where(np.all(number[x.factors] != 0, axis=1))
            scale = x.scale * number[x.factors].prod(axis=1)
            return x._replace(scale=scale, factors=original[x.factors]).merged()

        def without_idle_rows(x: Rows) -> Rows:
            if x.weight is None:
                return x
            live = x.weight.row
            return _each(x, lambda part: part.where(np.isin(part.row, live)))

        terms = [without_idle_rows(_each(x, fold)) for x in terms]
        factors = [x.factors.ravel() for term in terms for x in term[1:4] if x is not None]
        used = np.unique(np.concatenate([[0], *factors]))
        renumbered = [
            _each(x, lambda part: part._replace(factors=np.searchsorted(used, part.factors)))
            for x in terms
        ]
        return renumbered, used[1:]

    def pool(self, positions: Index) -> Variable | None:
        """The graph of these elements of the pool, free of the states. None if there are none."""
        parts = []
        for x, start in self._pool.starts.items():
            own = positions[(positions >= start) & (positions < start + self._size(x))] - start
            if own.size:
                parts.append(x.ravel() if own.size == self._size(x) else x.ravel()[own])
        return self._centred(pt.concatenate(parts)) if parts else None


def _is_long(x: Entries, rows: int) -> bool:
    """Are the rows long, and each with factors of its own, as those of a covariance's root are?"""
    if x.row.size < LONG * rows or not x.factors.any():
        return False
    return 4 * x._replace(row=0 * x.row, scale=np.ones(x.row.size)).merged().row.size > x.row.size


def _each(rows: Rows, change: Callable[[Entries], Entries]) -> Rows:
    right, weight = (x if x is None else change(x) for x in (rows.right, rows.weight))
    return rows._replace(left=change(rows.left), right=right, weight=weight)
