"""The tilted laws of expectation propagation: a state's normal law, times what its
pseudo-observation misses of its likelihood. They are held at fixed nodes.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_ums.core.numerics.jit import Array, Index, at, kernel
from pymc_ums.core.numerics.simd import exp, log

SIZE = 24
_EVEN, _STEP = np.linspace(-1.9, 1.9, SIZE, retstep=True)
NODES = 2.1 * np.sinh(_EVEN)
"""In sds about the mean. They reach far, since the log of a waiting time has a long tail."""
WIDTHS = 2.1 * np.cosh(_EVEN) * _STEP
WEIGHTS = WIDTHS / math.sqrt(2 * math.pi)  # of the trapezoidal rule
FLOOR = -40.0  # of a node's log density, below the highest
CHUNK = 12_288  # evaluations at a time: larger arrays cost more in page faults than in arithmetic


class Tilt(NamedTuple):
    """The nodes ``mean + sd * NODES`` of each state, and what its parabola misses there."""

    mean: Array
    sd: Array
    misfit: Array  # (SIZE, states)


def tamed(precision: Array, linear: Array, mean: Array, sd: Array) -> Array:
    """A parabola that is sharper than its centre has met the likelihood's wall: use the centre."""
    sharpest = sd**-2.0
    return np.where(precision > sharpest, [sharpest, sharpest * mean], [precision, linear])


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
    """Write `Tilt.misfit` as it is before the log-likelihood is added."""
    for k in range(SIZE):
        for t in range(mean.size):
            step = sd[t] * NODES[k]
            out[k, t] = step * (precision[t] * (mean[t] + 0.5 * step) - linear[t])


@kernel
def change_parabolas(
    mean: Array, sd: Array, misfit: Array, precision: Array, linear: Array
) -> None:
    """Keep a `Tilt` up to date when its parabolas have gained so much."""
    for k in range(SIZE):
        for t in range(mean.size):
            step = sd[t] * NODES[k]
            misfit[k, t] += step * (precision[t] * (mean[t] + 0.5 * step) - linear[t])


@kernel
def moments(misfit: Array) -> tuple[Array, Array, Array]:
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
    """Change the pseudo-data, so that each state has the mean and variance of its tilted law.

    Only the ``chosen`` series change. Return for each series whether it changed much.
    """
    log_mass, shift, variance = moments(misfit)
    n, much = mean.size // chosen.size, np.zeros(chosen.size, np.bool_)
    for i in np.flatnonzero(chosen):
        for t in range(i * n, (i + 1) * n):
            if abs(log_mass[t]) < np.inf:
                gained = max((1 / variance[t] - 1) / sd[t] ** 2, -precision[t])
                precision[t] += gained
                linear[t] += gained * (mean[t] + sd[t] * shift[t]) + shift[t] / sd[t]
                much[i] |= not 0.25 < 1 + gained * sd[t] ** 2 < 4.0 or abs(shift[t]) > 2.0
    return much
