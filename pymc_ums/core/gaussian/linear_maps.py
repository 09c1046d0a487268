"""Linear predictors of a vector state, and the precision that a quadratic in them gives it."""

from typing import NamedTuple

import numpy as np

from pymc_ums.core.numerics.jit import Array, Index, kernel


class LinearMap(NamedTuple):
    """Each row's predictors: ``offset + sum(weights * h[states]) + dense @ h[effects]``.

    The states of one row lie within a band's width of each other. The effects are static, and come
    after all the paths' states in ``h``.
    """

    offset: Array  # (predictors, rows)
    weights: Array  # (predictors, terms, rows)
    states: Index  # likewise
    dense: Array  # (predictors, rows, effects)
    effects: slice
    owners: Index  # by row: the last of its states, under which its log density is counted

    def __call__(self, h: Array) -> Array:
        eta = _apply(self.offset, self.weights, self.states, h)
        if self.dense.size:
            eta += self.dense @ h[self.effects]
        return eta

    def by_state(self, per_row: Array, states: int) -> Array:
        """Add up the rows of each owner."""
        return np.bincount(self.owners, per_row, states).astype(float, copy=False)


class Quadratic(NamedTuple):
    """In each row, ``exp(linear @ eta - eta @ precision @ eta / 2)``."""

    precision: Array  # (predictors, predictors, rows)
    linear: Array  # (predictors, rows)

    def log_density(self, eta: Array) -> Array:
        """By row."""
        return _quadratic(*self, eta)


class Information(NamedTuple):
    """A quadratic in ``h``: its precision in three blocks, and its linear term."""

    band: Array  # of the paths' states: see `cholesky`
    border: Array  # (those states, effects)
    corner: Array  # (effects, effects)
    linear: Array

    @classmethod
    def empty(cls, states: int, width: int, effects: int) -> "Information":
        """That of a constant."""
        blocks = (states, width + 1), (states, effects), (effects, effects), (states + effects,)
        return cls(*map(np.zeros, blocks))

    def add(self, predictors: LinearMap, quadratic: Quadratic) -> None:
        """Add a quadratic in some predictors."""
        offset, weights, states, dense, effects, _ = predictors
        pull = _add_band(self.band, self.linear, offset, weights, states, *quadratic)
        if dense.size:
            own = slice(effects.start - len(self.band), effects.stop - len(self.band))
            weighted = _add_border(self.border, own.start, weights, states, dense, quadratic[0])
            flat = dense.reshape(-1, dense.shape[2])
            self.corner[own, own] += flat.T @ weighted.reshape(flat.shape)
            self.linear[effects] += pull.ravel() @ flat


@kernel
def _apply(offset: Array, weights: Array, states: Index, h: Array) -> Array:
    eta = offset.copy()
    for a in range(weights.shape[0]):
        for i in range(weights.shape[1]):
            for r in range(weights.shape[2]):
                eta[a, r] += weights[a, i, r] * h[np.uint64(states[a, i, r])]
    return eta


@kernel
def _quadratic(precision: Array, linear: Array, eta: Array) -> Array:
    out = np.zeros(eta.shape[1])
    for a in range(len(eta)):
        for r in range(out.size):
            out[r] += linear[a, r] * eta[a, r]
        for c in range(len(eta)):
            for r in range(out.size):
                out[r] -= 0.5 * eta[a, r] * precision[a, c, r] * eta[c, r]
    return out


@kernel
def _add_band(
    band: Array,
    total: Array,
    offset: Array,
    weights: Array,
    states: Index,
    precision: Array,
    linear: Array,
) -> Array:
    """Also return the quadratic's slope at the offsets."""
    count, terms, rows = weights.shape
    pull, width = linear.copy(), band.shape[1] - 1
    for a in range(count):
        for c in range(count):
            for r in range(rows):
                pull[a, r] -= precision[a, c, r] * offset[c, r]
    # Rows are the inner loop: they are many, and neighbours do not wait for each other.
    for a in range(count):
        for i in range(terms):
            own, weight = states[a, i], weights[a, i]
            for r in range(rows):
                total[np.uint64(own[r])] += weight[r] * pull[a, r]
            for c in range(count):
                # Each predictor's states are in falling order, and padded with weights of 0.
                for j in range(i if a == c else 0, terms):
                    for r in range(rows):
                        lag = own[r] - states[c, j, r]
                        if lag >= 0:
                            share = weight[r] * precision[a, c, r] * weights[c, j, r]
                            band[np.uint64(own[r]), np.uint64(width - lag)] += share
    return pull


@kernel
def _add_border(
    border: Array, first: int, weights: Array, states: Index, dense: Array, precision: Array
) -> Array:
    """Also return the precision times ``dense``."""
    count, rows, effects = dense.shape
    weighted = np.zeros(dense.shape)
    for a in range(count):
        for r in range(rows):
            row = weighted[a, r]
            for c in range(count):
                for k in range(effects):
                    row[k] += precision[a, c, r] * dense[c, r, k]
            for i in range(weights.shape[1]):
                out, weight = border[states[a, i, r], first:], weights[a, i, r]
                for k in range(effects):
                    out[k] += weight * row[k]
    return weighted
