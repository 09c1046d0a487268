"""A block at one value of the parameters, as arrays. The states are numbered in time order."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_ums.core.numerics.jit import Array, Column, Index, kernel

ALL = slice(None)


class Forms(NamedTuple):
    """Each row has a few affine functions of the ``width + 1`` states that end at its ``last``."""

    offset: Array  # (rows, functions)
    weights: Array  # (rows, functions, width + 1), with zeros before the first state
    last: Index

    def take(self, rows: Any) -> "Forms":
        """Some of the rows."""
        return Forms(self.offset[rows], self.weights[rows], self.last[rows])

    def at(self, states: Array, origin: int = 0, rows: slice = ALL) -> Array:
        """(functions, rows, particles), from the (states, particles) that begin at ``origin``."""
        return _apply(self.offset[rows], self.weights[rows], self.last[rows], states, origin)

    def at_point(self, states: Array) -> Array:
        """(rows, functions), at one value of all the states."""
        return self.at(states.reshape(-1, 1))[:, :, 0].T

    def covariance(self, states: Array, origin: int | None = None) -> Array:
        """(rows, functions, functions), from that of the states from ``origin`` on.

        With no origin, ``states`` is the band of the whole matrix, laid out like ``weights``.
        """
        return _covariance(self.weights, self.last, states, -1 if origin is None else origin)


class Pseudo(NamedTuple):
    """Gaussian pseudo-data: each function z of a row adds ``slope * z - precision * z**2 / 2``."""

    forms: Forms
    slope: Array  # (rows, functions)
    precision: Array  # likewise, and never negative

    def log_density(self, states: Array, origin: int = 0, rows: slice = ALL) -> Array:
        """(rows, particles); see `Forms.at`."""
        z = self.forms.at(states, origin, rows)
        return _quadratic(z, self.slope[rows], self.precision[rows])

    def total(self, states: Array) -> float:
        """Of all rows, at one value of all the states."""
        return float(self.log_density(states.reshape(-1, 1)).sum())

    def replaced(self, rows: Index, new: "Pseudo", source: Index) -> "Pseudo":
        """A copy whose ``rows`` are the rows ``source`` of ``new``."""
        parts = [x.copy() for x in (*self.forms, *self[1:])]
        for part, other in zip(parts, (*new.forms, *new[1:]), strict=True):
            part[rows] = other[source]
        return Pseudo(Forms._make(parts[:3]), *parts[3:])


class Term(NamedTuple):
    """A function of each row's predictors and columns: mostly an observation's log density."""

    predictors: Forms
    function: Callable[..., Sequence[Array]]  # elementwise, on vectors and numbers
    columns: list[Column]

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.predictors.last.size

    def take(self, rows: Any) -> "Term":
        """Some of the rows."""
        columns = [x if isinstance(x, float) else x[rows] for x in self.columns]
        return Term(self.predictors.take(rows), self.function, columns)

    def __call__(self, eta: Array, rows: slice = ALL) -> Array:
        """(rows, points), from the predictors as (predictors, rows, points)."""
        count = eta.shape[2]
        columns = (x if isinstance(x, float) else x[rows].repeat(count) for x in self.columns)
        return self.function(*eta.reshape(len(eta), -1), *columns)[0].reshape(eta.shape[1:])

    def at(self, states: Array, origin: int = 0, rows: slice = ALL) -> Array:
        """(rows, particles); see `Forms.at`."""
        return self(self.predictors.at(states, origin, rows), rows)


class Problem(NamedTuple):
    """A Gaussian prior, and the observations in the order in which they arrive."""

    prior: list[Pseudo]  # up to a constant
    terms: list[Term]
    order: Index  # the term of each observation. A term's rows arrive in their own order.
    start: Array  # states at which to begin a search
    gaussian: bool  # is each term a quadratic in its predictors?

    @property
    def width(self) -> int:
        """Of the band."""
        return self.prior[0].forms.weights.shape[2] - 1

    def in_order(self, by_term: Sequence[Array]) -> Array:
        """One number for each observation, from those for each term's rows."""
        out = np.empty(self.order.size, by_term[0].dtype if by_term else np.intp)
        for k, values in enumerate(by_term):
            out[self.order == k] = values
        return out

    def reach(self) -> tuple[Index, Index]:
        """For each observation, the first state that it or a later one sees, and its own last."""
        last = self.in_order([term.predictors.last for term in self.terms])
        return np.maximum(np.minimum.accumulate(last[::-1])[::-1] - self.width, 0), last


@kernel
def _apply(offset: Array, weights: Array, last: Index, states: Array, origin: int) -> Array:
    rows, count, span = weights.shape
    out = np.empty((count, rows, states.shape[1]))
    for r in range(rows):
        for a in range(count):
            eta = out[a, r]
            eta[:] = offset[r, a]
            for j in range(span):
                weight = weights[r, a, j]
                if weight != 0.0:
                    state = states[last[r] - origin - span + 1 + j]
                    for p in range(eta.size):
                        eta[p] += weight * state[p]
    return out


@kernel
def _quadratic(z: Array, slope: Array, precision: Array) -> Array:
    out = np.zeros(z.shape[1:])
    for a in range(z.shape[0]):
        for r in range(z.shape[1]):
            linear, half, own, total = slope[r, a], 0.5 * precision[r, a], z[a, r], out[r]
            for p in range(own.size):
                total[p] += own[p] * (linear - half * own[p])
    return out


@kernel
def _covariance(weights: Array, last: Index, states: Array, origin: int) -> Array:
    rows, count, span = weights.shape
    out = np.zeros((rows, count, count))
    for r in range(rows):
        first = last[r] - span + 1
        for a in range(count):
            for i in range(span):
                if weights[r, a, i] == 0.0:
                    continue
                for c in range(count):
                    for j in range(span):
                        if weights[r, c, j] == 0.0:
                            continue
                        if origin < 0:
                            both = states[first + max(i, j), span - 1 - abs(i - j)]
                        else:
                            both = states[first + i - origin, first + j - origin]
                        out[r, a, c] += weights[r, a, i] * both * weights[r, c, j]
    return out
