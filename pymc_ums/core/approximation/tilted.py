"""The tilted laws of expectation propagation: a state's normal law, times what its
pseudo-observation misses of its likelihood. They are held at fixed nodes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_ums.core.gaussian.ar1 import Diagonal
from pymc_ums.core.likelihood.terms import Centre
from pymc_ums.core.numerics.jit import Array, Index, at, in_place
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


def add_likelihood(
    misfit: Array, log_density: Callable[[Array], Array], eta: Centre, index: Index | None
) -> None:
    """Add each observation's log density at its nodes to its state's column of ``misfit``."""
    count = min(max(1, CHUNK // max(eta.mean.size, 1)), SIZE)
    room = np.empty((count, eta.mean.size))
    for k in range(0, SIZE, count):
        _place(*eta, NODES[k : k + count], points := room[: SIZE - k])
        _add_by_state(misfit[k : k + count], log_density(points), index)


@in_place
def _place(mean: Array, sd: Array, nodes: Array, out: Array) -> None:
    for k in range(nodes.size):
        node = nodes[k]
        for j in range(mean.size):
            out[k, j] = mean[j] + sd[j] * node


@in_place
def _add_by_state(total: Array, density: Array, index: Index | None) -> None:
    for k in range(len(density)):
        for j in range(np.uint64(density.shape[1])):
            total[k, np.uint64(at(index, j))] += density[k, j]


@in_place
def subtract_parabolas(
    mean: Array, sd: Array, misfit: Array, precision: Array, linear: Array, afresh: bool
) -> None:
    """From a `Tilt`. If ``afresh``, its misfit counts as 0 before."""
    for k in range(SIZE):
        node = NODES[k]
        for t in range(mean.size):
            step = sd[t] * node
            change = step * (precision[t] * (mean[t] + 0.5 * step) - linear[t])
            misfit[k, t] = change if afresh else misfit[k, t] + change


def moments(misfit: Array) -> Array:
    """By state, the log mass, mean and variance of a standard normal law times ``exp(misfit)``."""
    sums = np.zeros((5, misfit.shape[1]))
    _moments(misfit, *sums)
    return sums[:3]


@in_place
def _moments(
    misfit: Array, top: Array, mean: Array, variance: Array, mass: Array, spacing: Array
) -> None:
    for t in range(top.size):
        top[t] = -np.inf
    for k in range(SIZE):
        normal = -0.5 * NODES[k] ** 2
        for t in range(top.size):
            top[t] = misfit[k, t] + normal if misfit[k, t] + normal > top[t] else top[t]
    for k in range(SIZE):
        node, share, width = NODES[k], WEIGHTS[k], WIDTHS[k]
        for t in range(top.size):
            height = misfit[k, t] - 0.5 * node * node - top[t]
            weight = share * exp(height if height > FLOOR else FLOOR)
            mass[t] += weight
            mean[t] += weight * node
            variance[t] += weight * (node * node)
            spacing[t] += weight * (width * width)
    for t in range(top.size):
        middle, least = mean[t] / mass[t], 0.25 * spacing[t] / mass[t]
        # A law that falls between the nodes is known only to be narrower than their spacing.
        spread = variance[t] / mass[t] - middle * middle
        mean[t], variance[t] = middle, spread if spread > least else least
        top[t] += log(mass[t])


def match_moments(tilt: Tilt, pseudo: Diagonal, chosen: Array, keep: bool) -> Array:
    """Change the pseudo-data, so that each state has the mean and variance of its tilted law.

    Only the ``chosen`` series change. Return for each series whether it changed much. With
    ``keep``, the tilt is kept up to date, at its old nodes.
    """
    (precision, linear), much = pseudo, np.zeros(chosen.size, bool)
    gains = np.zeros((2, precision.size))
    _gains(tilt.mean, tilt.sd, moments(tilt.misfit), precision, chosen, gains, much)
    precision += gains[0]
    linear += gains[1]
    if keep:
        subtract_parabolas(*tilt, gains[0], gains[1], False)
    return much


@in_place
def _gains(
    mean: Array, sd: Array, tilted: Array, precision: Array, chosen: Array, out: Array, much: Array
) -> None:
    n = mean.size // chosen.size
    for i in range(chosen.size):
        for t in range(np.uint64(i * n), np.uint64((i + chosen[i]) * n)):
            if abs(tilted[0, t]) < np.inf:
                shift, gained = tilted[1, t], (1 / tilted[2, t] - 1) / sd[t] ** 2
                out[0, t] = gained = gained if gained > -precision[t] else -precision[t]
                out[1, t] = gained * (mean[t] + sd[t] * shift) + shift / sd[t]
                much[i] |= not 0.25 < 1 + gained * sd[t] ** 2 < 4.0 or abs(shift) > 2.0
