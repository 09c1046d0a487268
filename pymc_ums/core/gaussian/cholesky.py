"""The factor ``L D L'`` of a banded precision matrix, and the passes that use it.

Row t of a band holds the matrix's columns t - width to t, with zeros before the first column. So a
sum over a row needs no test of its bounds: a negative index wraps round, and is multiplied by 0.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from numpy.typing import NDArray

from pymc_ums.core.numerics.jit import Array, kernel, reduction

Width = tuple[int, ...] | int
LONGEST_UNROLLED = 3
FEW_COLUMNS = 4  # so few fill no vector, and are better taken one at a time


def unrolled(width: int) -> Width:
    """A small width as a tuple's length, which Numba knows, so that it unrolls the loops."""
    return (0,) * width if 0 < width <= LONGEST_UNROLLED else width


def extent(width: Width) -> int:
    """The inverse of `unrolled`."""
    return len(width) if isinstance(width, tuple) else width


@overload(extent, strict=False)
def _extent(width: Any) -> Any:
    return (lambda width: len(width)) if isinstance(width, types.UniTuple) else lambda width: width


@reduction
def factorise(band: Array, width: Width) -> tuple[Array, Array, float]:
    """The rows of L below its unit diagonal, 1 / D, and the least D over the matrix's diagonal.

    That last share is not positive if the matrix is not positive definite to working precision.
    """
    n, b = len(band), extent(width)
    lower, inverse, work, least = np.zeros((n, b)), np.zeros(n), np.zeros(b), 1.0
    for t in range(n):
        pivot = band[t, b]
        for j in range(b):
            rest, earlier = band[t, j], lower[t - b + j]
            for k in range(np.uint64(j)):
                rest -= work[k] * earlier[k + np.uint64(b - j)]
            work[j] = rest
            lower[t, j] = rest * inverse[t - b + j]
            pivot -= rest * lower[t, j]
        inverse[t] = 1.0 / pivot
        if not pivot > least * band[t, b]:
            least = pivot / band[t, b] if pivot > 0.0 else 0.0
    return lower, inverse, least


@reduction
def forward(lower: Array, width: Width, right: Array) -> Array:
    """Solve ``L x = right``."""
    b = extent(width)
    x = np.zeros(right.size + b)
    for t in range(np.uint64(right.size)):
        rest = right[t]
        for j in range(np.uint64(b)):
            rest -= lower[t, j] * x[t + j]
        x[t + np.uint64(b)] = rest
    return x[b:]


@kernel
def forward_columns(lower: Array, width: Width, sd: Array, right: Array) -> Array:
    """Solve ``L D^(1/2) x = right`` for a matrix, whose rows are short vectors."""
    n, b = lower.shape
    x = np.empty(right.shape)
    if right.shape[1] <= FEW_COLUMNS:
        for k in range(right.shape[1]):
            column = forward(lower, width, np.ascontiguousarray(right[:, k]))
            for t in range(n):
                x[t, k] = column[t] * sd[t]
        return x
    for t in range(n):
        for k in range(right.shape[1]):
            x[t, k] = right[t, k]
        for j in range(max(b - t, 0), b):
            weight, row, earlier = lower[t, j], x[t], x[t - b + j]
            for k in range(row.size):
                row[k] -= weight * earlier[k]
    for t in range(n):
        for k in range(right.shape[1]):
            x[t, k] *= sd[t]
    return x


@kernel
def backward(lower: Array, width: Width, sd: Array, shift: Array, u: Array) -> Array:
    """Solve ``D^(1/2) L' x = shift + u``."""
    n, b = sd.size, extent(width)
    x = np.zeros(n + b)
    for s in range(n):
        x[b + s] = sd[s] * (shift[s] + u[s])
    for back in range(n):
        t = np.uint64(n - 1 - back)
        known = x[t + np.uint64(b)]
        for j in range(np.uint64(b)):
            x[t + j] -= lower[t, j] * known
    return x[b:]


@kernel
def whiten(lower: Array, width: Width, sd: Array, shift: Array, x: Array) -> Array:
    """The inverse of `backward`."""
    n, b = sd.size, extent(width)
    u = np.zeros(n + b)
    for t in range(np.uint64(n)):
        u[t + np.uint64(b)] = x[t]
        for j in range(np.uint64(b)):
            u[t + j] += lower[t, j] * x[t]
    for s in range(n):
        u[b + s] = u[b + s] / sd[s] - shift[s]
    return u[b:]


@kernel
def selected_inverse(lower: Array, width: Width, sd: Array) -> Array:
    """The covariances that lie within the band, by Takahashi's recursion.

    Row t holds those of element t with the elements t to t + width.
    """
    n, b = sd.size, extent(width)
    out = np.zeros((n + b, b + 1))
    for t in range(n - 1, -1, -1):
        for lag in range(b, -1, -1):
            total = sd[t] ** 2 if lag == 0 else 0.0
            for k in range(1, min(b, n - 1 - t) + 1):
                total -= lower[t + k, b - k] * out[t + min(k, lag), abs(k - lag)]
            out[t, lag] = total
    return out[:n]


@kernel
def hold(band: Array, linear: Array, held: NDArray[np.bool_], x: Array) -> Array:
    """The band given the ``held`` elements of ``x``, which become independent of the others.

    What they imply for those is added to ``linear``.
    """
    out, b = band.copy(), band.shape[1] - 1
    for t in np.flatnonzero(held):
        for lag in range(1, b + 1):
            if t - lag >= 0:
                linear[t - lag] -= band[t, b - lag] * x[t]
                out[t, b - lag] = 0.0
            if t + lag < len(band):
                linear[t + lag] -= band[t + lag, b - lag] * x[t]
                out[t + lag, b - lag] = 0.0
    return out


@kernel
def as_band(matrix: Array) -> Array:
    """A dense matrix, as the band that holds all of it."""
    m = len(matrix)
    band = np.zeros((m, m))
    for t in range(m):
        for s in range(t + 1):
            band[t, m - 1 - t + s] = matrix[t, s]
    return band
