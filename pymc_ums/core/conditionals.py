"""Each state's law given the next, with its likelihood tabulated in place of its parabola.

`kalman.backward_sample` takes that law to be normal. Where one observation says more about its
state than the neighbours do, the law is as skewed as the likelihood, and a change of parameters
changes the skew. Here its log density is linear between nodes and beyond them, so that its
distribution function has a closed form, and so has the inverse.

An innovation is that distribution function on the standard Laplace scale: minus the log of twice
the smaller tail's mass, with that tail's sign. Both tails keep their digits that way.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_ums.core.kalman import GAIN, SD, SHIFT
from pymc_ums.core.simd import LOG_2, Array, Column, at, exp, inline, kernel, log
from pymc_ums.core.target import Index

SIZE = 24
_EVEN, _STEP = np.linspace(-1.9, 1.9, SIZE, retstep=True)
NODES = 2.1 * np.sinh(_EVEN)
"""In sds about the mean. They reach far, since the log of a waiting time has a long tail."""
WIDTHS = 2.1 * np.cosh(_EVEN) * _STEP
WEIGHTS = WIDTHS / math.sqrt(2 * math.pi)  # of the trapezoidal rule
_PER_CELL = 1 / np.diff(NODES)
FLOOR = -40.0  # of a node's log density, below the highest
FLATTEST_TAIL = 0.5  # per sd
SMOOTH = 0.6
"""If the next state cuts a state's sd to this share, the nodes are too coarse: it stays normal."""

_HEIGHT, _DENSITY, _MASS = range(3)  # the rows of a workspace


class Table(NamedTuple):
    """The nodes ``mean + sd * NODES`` of each state, and what its parabola misses there."""

    mean: Array
    sd: Array
    misfit: Array  # (SIZE, states)


@kernel
def place(mean: Array, sd: Array, nodes: Array) -> Array:
    """The (nodes, elements) points that are so many sds from the mean."""
    out = np.empty((nodes.size, mean.size))
    for k in range(nodes.size):
        for j in range(mean.size):
            out[k, j] = mean[j] + sd[j] * nodes[k]
    return out


@kernel
def add_by_state(total: Array, density: Array, index: Index | None) -> None:
    """Add each observation's column of ``density`` to its state's column of ``total``."""
    for k in range(len(density)):
        for j in range(density.shape[1]):
            total[k, at(index, j)] += density[k, j]


@kernel
def minus_parabolas(mean: Array, sd: Array, out: Array, precision: Array, linear: Array) -> None:
    """Write `Table.misfit` as it is before the log-likelihood is added."""
    for k in range(SIZE):
        for t in range(mean.size):
            step = sd[t] * NODES[k]
            out[k, t] = step * (precision[t] * (mean[t] + 0.5 * step) - linear[t])


@kernel
def tilted_moments(misfit: Array) -> tuple[Array, Array, Array]:
    """By state, the log mass, mean and variance of a standard normal law times ``exp(misfit)``."""
    size = misfit.shape[1]
    top = np.full(size, -np.inf)
    for k in range(SIZE):
        for t in range(size):
            height = misfit[k, t] - 0.5 * NODES[k] ** 2
            top[t] = height if height > top[t] else top[t]
    mass, mean, variance, spacing = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size)
    for k in range(SIZE):
        for t in range(size):
            height = misfit[k, t] - 0.5 * NODES[k] ** 2 - top[t]
            weight = WEIGHTS[k] * exp(height if height > FLOOR else FLOOR)
            mass[t] += weight
            mean[t] += weight * NODES[k]
            variance[t] += weight * NODES[k] ** 2
            spacing[t] += weight * WIDTHS[k] ** 2
    for t in range(size):
        mean[t] /= mass[t]
        # A law that falls between the nodes is known only to be narrower than their spacing.
        variance[t] = max(variance[t] / mass[t] - mean[t] ** 2, 0.25 * spacing[t] / mass[t])
        top[t] += log(mass[t])
    return top, mean, variance


@kernel
def match_moments(
    mean: Array, sd: Array, misfit: Array, precision: Array, linear: Array, chosen: Array
) -> Array:
    """Change the sites, so that each state has the mean and variance that its misfit gives it.

    Only the ``chosen`` series change. Return for each series whether it changed much.
    """
    log_mass, shift, variance = tilted_moments(misfit)
    n, much = mean.size // chosen.size, np.zeros(chosen.size, np.bool_)
    for i in np.flatnonzero(chosen):
        for t in range(i * n, (i + 1) * n):
            if abs(log_mass[t]) < np.inf:
                gained = max((1 / variance[t] - 1) / sd[t] ** 2, -precision[t])
                precision[t] += gained
                linear[t] += gained * (mean[t] + sd[t] * shift[t]) + shift[t] / sd[t]
                much[i] |= not 0.25 < 1 + gained * sd[t] ** 2 < 4.0 or abs(shift[t]) > 2.0
    return much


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
                    work[_HEIGHT, k] = misfit[k, t] - 0.5 * z * z
            else:
                origin, scale = centre, sd
                for k in range(SIZE):
                    work[_HEIGHT, k] = -0.5 * NODES[k] ** 2
            total = _integrate(work)
            if whiten:
                h = given[t]
                out[t], height = _innovation(work, total, (h - origin) / scale)
            else:
                z, height = _quantile(work, total, given[t])
                h = out[t] = origin + scale * z
            log_jacobian[i] += log(total * scale / sd) - height
            x = h - at(level, t)
    return out, log_jacobian


@inline
def _integrate(work: Array) -> float:
    """From the nodes' heights, their densities and the masses of the cells and the two tails."""
    # A chord lies below a concave curve, by a twelfth of its second difference on average.
    for k in range(1, SIZE - 1):
        before = (work[_HEIGHT, k] - work[_HEIGHT, k - 1]) * _PER_CELL[k - 1]
        after = (work[_HEIGHT, k + 1] - work[_HEIGHT, k]) * _PER_CELL[k]
        work[_MASS, k] = (before - after) * (WIDTHS[k] / 12)
    for k in range(1, SIZE - 1):
        work[_HEIGHT, k] += min(work[_MASS, k], 1.0) if work[_MASS, k] > 0.0 else 0.0
    top = -np.inf
    for k in range(SIZE):
        top = work[_HEIGHT, k] if work[_HEIGHT, k] > top else top
    for k in range(SIZE):
        height = work[_HEIGHT, k] - top
        work[_HEIGHT, k] = height if height > FLOOR else FLOOR
        work[_DENSITY, k] = exp(work[_HEIGHT, k])
    for k in range(1, SIZE):
        rise = work[_HEIGHT, k] - work[_HEIGHT, k - 1]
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
    return (work[_HEIGHT, k + inward] - work[_HEIGHT, k]) / abs(NODES[k + inward] - NODES[k])


@inline
def _quantile(work: Array, total: float, u: float) -> tuple[float, float]:
    """The point with the innovation ``u``, and its height. The walk is from the nearer end."""
    k, inward, cell = (0, 1, 0) if u < 0 else (SIZE - 1, -1, SIZE)
    rest = 0.5 * total * exp(-abs(u)) - work[_MASS, cell]
    if not rest > 0:
        drop = log(0.5 * total / work[_MASS, cell]) - abs(u)
        return NODES[k] + inward * drop * work[_MASS, cell] / work[_DENSITY, k], work[
            _HEIGHT, k
        ] + drop
    for _ in range(SIZE - 2):
        cell += inward
        if rest < work[_MASS, cell]:
            break
        rest -= work[_MASS, cell]
        k += inward
    slope, flat = _slope(work, k, inward), rest / work[_DENSITY, k]
    rise = math.log1p(slope * flat)
    return NODES[k] + inward * (rise / slope if slope else flat), work[_HEIGHT, k] + rise


@inline
def _innovation(work: Array, total: float, z: float) -> tuple[float, float]:
    """The inverse of `_quantile`."""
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
        return log(mass) + drop, work[_HEIGHT, k] + drop
    for _ in range(SIZE - 1):
        if inward * (z - NODES[k + inward]) < 0:
            slope, length = _slope(work, k, inward), abs(z - NODES[k])
            part = math.expm1(slope * length) / slope if slope else length
            return log(mass + work[_DENSITY, k] * part), work[_HEIGHT, k] + slope * length
        cell += inward
        k += inward
        mass += work[_MASS, cell]
    return np.inf, np.nan  # beyond the other end
