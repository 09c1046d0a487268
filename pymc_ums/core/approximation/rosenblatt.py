"""The Rosenblatt transform of a scalar path: each state's quantile under its law given the next.

`kalman.backward_sample` takes that law to be normal. Where one observation says more about its
state than the neighbours do, the law is as skewed as the likelihood, and a change of parameters
changes the skew. Here the law is tilted (see `tilted`), and its log density is linear between nodes
and beyond them, so that its distribution function has a closed form, and so has the inverse.

An innovation is that distribution function on the standard Laplace scale: minus the log of twice
the smaller tail's mass, with that tail's sign. Both tails keep their digits that way.
"""

import math

import numpy as np

from pymc_ums.core.approximation.tilted import FLOOR, NODES, SIZE, WIDTHS
from pymc_ums.core.gaussian.kalman import GAIN, SD, SHIFT
from pymc_ums.core.numerics.jit import Array, Column, at, inline, kernel
from pymc_ums.core.numerics.simd import LOG_2, exp, log

_PER_CELL = 1 / np.diff(NODES)
FLATTEST_TAIL = 0.5  # per sd
SMOOTH = 0.6
"""If the next state cuts a state's sd to this share, the nodes are too coarse: it stays normal."""

HEIGHT, _DENSITY, _MASS = range(3)  # the rows of a workspace


@kernel
def backward_pass(
    factor: Array,
    level: Column,
    means: Array,
    sds: Array,
    misfit: Array,
    given: Array,
    rows: int,
    whiten: bool,
) -> tuple[Array, Array]:
    """The path with the innovations ``given``, or if ``whiten`` the innovations of that path.

    Also return each series' log Jacobian over that of `kalman.backward_sample`, but for a term in
    the innovations alone.
    """
    n = given.size // rows
    out, log_jacobian = np.empty(given.size), np.zeros(rows)
    work = np.empty((3, SIZE + 1))
    for i in range(rows):
        x = 0.0
        for t in range((i + 1) * n - 1, i * n - 1, -1):
            centre, sd = at(level, t) + factor[SHIFT, t] + factor[GAIN, t] * x, factor[SD, t]
            if sd > SMOOTH * sds[t]:
                origin, scale = means[t], sds[t]
                for k in range(SIZE):
                    z = (origin - centre) / sd + scale / sd * NODES[k]
                    work[HEIGHT, k] = misfit[k, t] - 0.5 * z * z
            else:
                origin, scale = centre, sd
                for k in range(SIZE):
                    work[HEIGHT, k] = -0.5 * NODES[k] ** 2
            total = integrate(work)
            if whiten:
                h = given[t]
                out[t], height = innovation(work, total, (h - origin) / scale)
            else:
                z, height = quantile(work, total, given[t])
                h = out[t] = origin + scale * z
            log_jacobian[i] += log(total * scale / sd) - height
            x = h - at(level, t)
    return out, log_jacobian


@inline
def integrate(work: Array) -> float:
    """From the nodes' heights, their densities and the masses of the cells and the two tails."""
    # A chord lies below a concave curve, by a twelfth of its second difference on average.
    for k in range(1, SIZE - 1):
        before = (work[HEIGHT, k] - work[HEIGHT, k - 1]) * _PER_CELL[k - 1]
        after = (work[HEIGHT, k + 1] - work[HEIGHT, k]) * _PER_CELL[k]
        work[_MASS, k] = (before - after) * (WIDTHS[k] / 12)
    for k in range(1, SIZE - 1):
        work[HEIGHT, k] += min(work[_MASS, k], 1.0) if work[_MASS, k] > 0.0 else 0.0
    top = -np.inf
    for k in range(SIZE):
        top = work[HEIGHT, k] if work[HEIGHT, k] > top else top
    for k in range(SIZE):
        height = work[HEIGHT, k] - top
        work[HEIGHT, k] = height if height > FLOOR else FLOOR
        work[_DENSITY, k] = exp(work[HEIGHT, k])
    for k in range(1, SIZE):
        rise = work[HEIGHT, k] - work[HEIGHT, k - 1]
        low, high = work[_DENSITY, k - 1], work[_DENSITY, k]
        average = (high - low) / rise if abs(rise) > 1e-5 else 0.5 * (high + low)
        work[_MASS, k] = average * (NODES[k] - NODES[k - 1])
    inner = 0.0
    for k in range(1, SIZE):
        inner += work[_MASS, k]
    # No tail may hold the median: a walk from one end never reaches the other.
    below = work[_DENSITY, 0] / max(_slope(work, 0, 1), FLATTEST_TAIL)
    above = work[_DENSITY, SIZE - 1] / max(_slope(work, SIZE - 1, -1), FLATTEST_TAIL)
    work[_MASS, 0], work[_MASS, SIZE] = min(below, 0.5 * inner), min(above, 0.5 * inner)
    return inner + work[_MASS, 0] + work[_MASS, SIZE]


@inline
def _slope(work: Array, k: int, inward: int) -> float:
    return (work[HEIGHT, k + inward] - work[HEIGHT, k]) / abs(NODES[k + inward] - NODES[k])


@inline
def quantile(work: Array, total: float, u: float) -> tuple[float, float]:
    """The point with the innovation ``u``, and its height. The walk is from the nearer end."""
    k, inward, cell = (0, 1, 0) if u < 0 else (SIZE - 1, -1, SIZE)
    rest = 0.5 * total * exp(-abs(u)) - work[_MASS, cell]
    if not rest > 0:
        drop = log(0.5 * total / work[_MASS, cell]) - abs(u)
        length = drop * work[_MASS, cell] / work[_DENSITY, k]
        return NODES[k] + inward * length, work[HEIGHT, k] + drop
    for _ in range(SIZE - 2):
        cell += inward
        if rest < work[_MASS, cell]:
            break
        rest -= work[_MASS, cell]
        k += inward
    slope, flat = _slope(work, k, inward), rest / work[_DENSITY, k]
    rise = math.log1p(slope * flat)
    return NODES[k] + inward * (rise / slope if slope else flat), work[HEIGHT, k] + rise


@inline
def innovation(work: Array, total: float, z: float) -> tuple[float, float]:
    """The inverse of `quantile`."""
    log_mass, height = _log_tail(work, z, 0, 1, 0)
    if log_mass < log(total) - LOG_2:
        return log_mass + LOG_2 - log(total), height
    log_mass, height = _log_tail(work, z, SIZE - 1, -1, SIZE)
    return log(total) - LOG_2 - log_mass, height


@inline
def _log_tail(work: Array, z: float, k: int, inward: int, cell: int) -> tuple[float, float]:
    """The log mass between ``z`` and the end at node ``k``, and the height at ``z``."""
    mass = work[_MASS, cell]
    if not inward * (z - NODES[k]) > 0:
        drop = inward * (z - NODES[k]) * work[_DENSITY, k] / mass
        return log(mass) + drop, work[HEIGHT, k] + drop
    for _ in range(SIZE - 1):
        if inward * (z - NODES[k + inward]) < 0:
            slope, length = _slope(work, k, inward), abs(z - NODES[k])
            part = math.expm1(slope * length) / slope if slope else length
            return log(mass + work[_DENSITY, k] * part), work[HEIGHT, k] + slope * length
        cell += inward
        k += inward
        mass += work[_MASS, cell]
    return np.inf, np.nan  # beyond the other end
