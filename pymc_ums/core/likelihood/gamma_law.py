"""Probabilities of the log of a Gamma draw: term by term, or from a table for one shape."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from pymc_ums.core.numerics.jit import Array, Index, in_place, kernel
from pymc_ums.core.numerics.simd import exp, log

_NODES, _WEIGHTS = (tuple(part / 2) for part in np.polynomial.legendre.leggauss(6))
_PRECISION = 1e-15
_MAX_TERMS = 100_000

_TERMS = 10  # of each cell's polynomial
_POINTS = chebyshev.chebpts1(_TERMS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, _TERMS - 1)).T
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(np.eye(k + 1)[k]), (0, _TERMS - k - 1)) for k in range(_TERMS)]
)
_WIDEST_CELL, _MOST_CELLS = 0.2, 400
_DEPTH = 12.0  # below the log of the mean, to which a table reaches
_LAST_TERM = 3e-13  # of a cell's series, over its first. The next is some twenty times smaller.


class Hazards(NamedTuple):
    """The cumulative hazard at ``e^x``, as a polynomial in each of many cells of x."""

    first: float
    per_unit: float  # cells
    powers: Array
    """Each cell's in turn, or NaN where they would not be exact to rounding. Then `_ENDS`."""


_ENDS = np.pad([[0.0], [np.inf]], ((0, 0), (0, _TERMS - 1))).ravel()  # at minus and plus infinity
NO_TABLE = Hazards(0.0, 1.0, _ENDS)


@lru_cache(4)
def hazards(shape: float) -> Hazards:
    """The table for a shape. It is empty for one too large to tabulate."""
    if not 0 < shape < _MOST_CELLS:
        return NO_TABLE
    width, first = _WIDEST_CELL / max(1.0, shape / 2), math.log(shape) - _DEPTH
    cells = math.ceil((math.log(shape + 50 + 8 * math.sqrt(shape)) - first) / width)
    if cells > _MOST_CELLS:
        first, cells = first + (cells - _MOST_CELLS) * width, _MOST_CELLS
    values = _hazards(shape, first + width * (np.arange(cells)[:, None] + (1 + _POINTS) / 2))
    series = values @ _TO_SERIES
    series[~(np.abs(series[:, -1]) < _LAST_TERM * series[:, 0])] = np.nan
    return Hazards(first, 1 / width, np.append(series @ _TO_POWERS, _ENDS))


@in_place
def look_up(table: Hazards, x: Array, starts: Index) -> None:
    """Replace each x by its hazard, or by NaN where the table does not reach.

    Finding the cells is a loop of its own, as only that one vectorises. ``starts`` is scratch.
    """
    first, per_unit, powers = table
    cells = powers.size // _TERMS - 2
    for j in range(np.uint64(x.size)):
        place = (x[j] - first) * per_unit
        inside = (place >= 0.0) & (place < cells)
        cell = np.floor(place if inside else 0.0)
        t = 2.0 * (place - cell) - 1.0 if inside else 1.0 if abs(x[j]) == np.inf else np.nan
        starts[j] = _TERMS * np.int32(cell if inside else cells + (x[j] > 0.0))
        x[j] = t
    for j in range(np.uint64(x.size)):
        start, t, total = np.uint64(starts[j]), x[j], 0.0
        for k in range(_TERMS - 1, -1, -1):
            total = total * t + powers[start + np.uint64(k)]
        x[j] = total


@kernel
def _hazards(shape: float, x: Array) -> Array:
    out, whole = np.empty(x.shape), math.lgamma(shape)
    for i, j in np.ndindex(*x.shape):
        above = math.exp(x[i, j]) > shape + 1.0
        tail = log_gamma_tail(shape, x[i, j], above) - whole
        out[i, j] = -tail if above else -math.log1p(-math.exp(tail))
    return out


@kernel
def log_gamma_tail(shape: float, x: float, above: bool) -> float:
    """``log(Gamma(shape) P)``, where P is the mass of Gamma(shape, 1) below or above ``e^x``."""
    z = math.exp(x)
    if x == -np.inf or z == np.inf:
        return -np.inf if above == (z == np.inf) else math.lgamma(shape)
    computed_above = z > shape + 1.0
    if computed_above:  # Legendre's continued fraction, by Lentz's method
        b = z + 1.0 - shape
        c, d = 1e300, 1.0 / b
        total = d
        for k in range(1, _MAX_TERMS):
            a = k * (shape - k)
            b += 2.0
            c, d = b + a / c, 1.0 / (b + a * d)
            total *= c * d
            if not abs(c * d - 1.0) > _PRECISION:
                break
    else:  # the power series
        term = total = 1.0 / shape
        for k in range(1, _MAX_TERMS):
            term *= z / (shape + k)
            total += term
            if not term > _PRECISION * total:
                break
    value = shape * x - z + math.log(total)
    if computed_above == above:
        return value
    whole = math.lgamma(shape)
    return whole + math.log(-math.expm1(value - whole))


@kernel
def log_gamma_mass(shape: float, low: float, high: float) -> float:
    """The log of the integral of ``exp(shape x - e^x)`` from ``low`` to ``high``."""
    width, middle = high - low, 0.5 * (low + high)
    z = exp(middle)
    if width * (1.0 + abs(shape - z) + math.sqrt(z)) < 1.5:
        # Nearly flat: Gauss-Legendre is good to 1e-12, where two tails would cancel.
        total = 0.0
        for k in range(len(_NODES)):
            step = width * _NODES[k]
            total += _WEIGHTS[k] * exp(shape * step - z * (exp(step) - 1.0))
        return shape * middle - z + log(total * width)
    above = exp(low) > shape or high == np.inf
    near = log_gamma_tail(shape, low if above else high, above)
    far = log_gamma_tail(shape, high if above else low, above)
    return near if far == -np.inf else near + math.log(-math.expm1(far - near))
