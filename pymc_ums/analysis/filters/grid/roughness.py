"""Quadrature for a likelihood with a kink or a jump, where the trapezoid rule is of low order.

All that multiplies a state's likelihood is smooth, since it has passed through a Gaussian
transition. So a rough state's nodes carry weights in place of the likelihood's values: its
integrals against the cubics that interpolate the smooth part.
"""

import math

import numpy as np

from pymc_ums.analysis.filters.grid.passes import FLOOR, log_sum
from pymc_ums.core.likelihood.general import General
from pymc_ums.core.numerics.jit import Array, Index, kernel

TOLERANCE = 5e-5
"""Of a state's log predictive likelihood, if no family describes it."""
ROUGH_SPACING = 0.3  # in sds of a state given its neighbours
CROWDED_SPACING = 0.08  # if it has several observations, whose weights are multiplied
SHIFTS = (1 / 3, 2 / 3)  # in steps. With two, no place of a kink can hide it
_LARGEST_MASS = 0.2  # of a rough state's node
_POINTS = np.linspace(0, 1, 5)[:, None]
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
_FOURTH_DIFFERENCE = np.array([1.0, -4, 6, -4, 1])
_MOST_HALVINGS = 12


def log_weights(form: General, eta: Array, step: Array, first: Index) -> Array:
    """For nodes at ``eta``, each with its own element of ``form``, in the stretches ``first``."""
    logs = form.log_density(eta + _POINTS * step)
    top = np.maximum(logs.max(axis=0), FLOOR)
    matters = top > np.repeat(np.maximum.reduceat(top, first[:-1]), np.diff(first)) - 100
    # Over the cell that starts at each node, the integrals of L and of u L, for u from 0 to 1.
    mass, moment = np.zeros((2, eta.size))
    cells, start = np.arange(eta.size), np.zeros(eta.size)
    for halvings in range(_MOST_HALVINGS + 1):
        length, values = 0.5**halvings, np.exp(np.minimum(logs - top[cells], 600.0))
        split = matters[cells] & (length * np.abs(_FOURTH_DIFFERENCE @ values) > 1e-3)
        split &= halvings < _MOST_HALVINGS
        whole = length * (_BOOLE @ values) * ~split
        within = length**2 * ((_BOOLE * _POINTS[:, 0]) @ values) * ~split
        mass += np.bincount(cells, whole, eta.size)
        moment += np.bincount(cells, start * whole + within, eta.size)
        if not split.any():
            break
        cells, start = np.tile(cells[split], 2), np.append(start[split], start[split] + length / 2)
        places = start + _POINTS * (length / 2)
        logs = form.take(cells).log_density(eta[cells] + places * step[cells])
    own, following = top + np.log(np.maximum([mass - moment, moment], 0.0))
    previous = np.roll(following, 1)
    previous[first[:-1]] = own[first[:-1]]
    return _sharpened(first, np.maximum(np.logaddexp(own, previous), FLOOR))


@kernel
def _sharpened(first: Index, hats: Array) -> Array:
    """From the weights of linear interpolation to those of cubic, as far as they stay positive.

    Each node takes equal shares from its two neighbours, which keeps the mass and the mean.
    """
    shares, out = np.full(hats.size, -np.inf), hats.copy()
    for k in range(first.size - 1):
        a, b = first[k], first[k + 1] - 1
        for j in range(a + 1, b):
            shares[j] = min(hats[j] - math.log(12), min(hats[j - 1], hats[j + 1]) - math.log(2.2))
        for j in range(a, b + 1):
            if hats[j] > 1e-18 * FLOOR:  # further down, a share has lost its digits
                before, after = shares[max(j - 1, a)], shares[min(j + 1, b)]
                lost = math.exp(before - hats[j]) + math.exp(after - hats[j])
                out[j] += math.log1p(2 * math.exp(shares[j] - hats[j]) - lost)
    return out


@kernel
def aliasing(first: Index, smooth: Array, fit: Array, shifted: Array, shift: float) -> Array:
    """By state, how the log integral of ``exp(smooth + fit)`` changes as the nodes are shifted."""
    out, moved = np.empty(first.size - 1), np.empty(smooth.size)
    for t in range(out.size):
        a, b = first[t], first[t + 1]
        for j in range(a, b):
            k = min(max(j - 1, a), b - 4)
            w0, w1, w2, w3, x = (
                smooth[k],
                smooth[k + 1],
                smooth[k + 2],
                smooth[k + 3],
                j - k + shift,
            )
            d2, d3 = (w2 - 2 * w1 + w0) / 2, (w3 - 3 * w2 + 3 * w1 - w0) / 6
            moved[j] = shifted[j] + w0 + x * (w1 - w0 + (x - 1) * (d2 + (x - 2) * d3))
        out[t] = abs(log_sum(moved[a:b]) - log_sum(smooth[a:b] + fit[a:b]))
    return out


@kernel
def coarseness(first: Index, smooth: Array, fit: Array) -> Array:
    """By state, how much too long its step is for `log_weights`."""
    out = np.empty(first.size - 1)
    for t in range(out.size):
        own = smooth[first[t] : first[t + 1]]
        law = own + fit[first[t] : first[t + 1]]
        mass = np.exp(law - log_sum(law))
        error = np.sum(mass[1:-1] * (0.5 * (own[2:] - own[:-2])) ** 4) * (11 / 720)
        out[t] = max((error / (2 * TOLERANCE)) ** 0.25, mass.max() / _LARGEST_MASS)
    return out
