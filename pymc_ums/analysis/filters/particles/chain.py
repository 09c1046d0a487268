"""A Gaussian law with a banded precision, as the law of each state given those before it.

Givens rotations make the factor from the square roots of the density. The precision itself is
never formed: with a small innovation beside a vague start, rounding would wipe out the start.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_ums.analysis.filters.particles.problem import Pseudo
from pymc_ums.core.numerics.jit import Array, Index, kernel


class Chain(NamedTuple):
    """``root[i] @ x[i - width : i + 1] - shift[i]`` are independent standard normals."""

    root: Array  # (states, width + 1). A last column that is not positive means an improper law.
    shift: Array

    @classmethod
    def of(cls, parts: Sequence[Pseudo], size: int) -> "Chain":
        """The law of ``size`` states whose density is in proportion to that of ``parts``."""
        span = parts[0].forms.weights.shape[2]
        weights = np.concatenate([x.forms.weights.reshape(-1, span) for x in parts])
        last = np.concatenate([x.forms.last.repeat(x.slope.shape[1]) for x in parts])
        columns = zip(*((x.forms.offset, x.slope, x.precision) for x in parts), strict=True)
        offset, slope, precision = (np.concatenate([*map(np.ravel, x)]) for x in columns)
        order = np.argsort(-last, kind="stable")
        return cls(*_rotate(weights, last, offset, slope, precision, order, size))

    def mean(self) -> Array:
        """Of the states."""
        states = np.zeros((self.shift.size, 1))
        self.fill(states, 0, 0)
        return states[:, 0]

    def fill(self, states: Array, origin: int, first: int) -> None:
        """In (states, particles) from ``origin`` on, turn the noise from ``first`` into draws."""
        _fill(*self, states, origin, first)

    def covariance(self) -> Array:
        """Its band, laid out like ``root``."""
        return _covariance(self.root)

    def log_peak(self) -> float:
        """The log density at the mean."""
        return float(np.log(self.root[:, -1]).sum() - 0.5 * self.shift.size * np.log(2 * np.pi))


@kernel
def _rotate(
    weights: Array,
    last: Index,
    offset: Array,
    slope: Array,
    precision: Array,
    order: Index,
    size: int,
) -> tuple[Array, Array]:
    """The latest rows come first, so that no rotation fills in beyond the band."""
    width = weights.shape[1] - 1
    root, shift, pull = np.zeros((size, width + 1)), np.zeros(size), np.zeros(size + width)
    row = np.empty(width + 1)
    for r in order:
        scale = math.sqrt(precision[r])
        right = -scale * offset[r]
        for j in range(width + 1):
            row[j] = scale * weights[r, j]
            pull[last[r] + j] += slope[r] * weights[r, j]
        for lag in range(min(width, last[r]) + 1):
            entry = row[width - lag]
            if entry == 0.0:
                continue
            i = last[r] - lag
            length = math.sqrt(root[i, width] ** 2 + entry**2)
            if length == 0.0:
                continue
            cos, sin = root[i, width] / length, entry / length
            for j in range(width + 1 - lag):
                a, b = root[i, j + lag], row[j]
                root[i, j + lag], row[j] = cos * a + sin * b, cos * b - sin * a
            shift[i], right = cos * shift[i] + sin * right, cos * right - sin * shift[i]
    for i in range(size - 1, -1, -1):
        share = pull[i + width] / root[i, width]
        shift[i] += share
        for j in range(width):
            pull[i + j] -= share * root[i, j]
    return root, shift


@kernel
def _fill(root: Array, shift: Array, states: Array, origin: int, first: int) -> None:
    width = root.shape[1] - 1
    for i in range(first, origin + len(states)):
        new, sd = states[i - origin], 1.0 / root[i, width]
        for p in range(new.size):
            new[p] = (new[p] + shift[i]) * sd
        for j in range(width):
            weight = root[i, j] * sd
            if weight != 0.0:
                old = states[i - origin - width + j]
                for p in range(new.size):
                    new[p] -= weight * old[p]


@kernel
def _covariance(root: Array) -> Array:
    width = root.shape[1] - 1
    band = np.zeros(root.shape)
    for i in range(len(root)):
        sd, oldest = 1.0 / root[i, width], max(width - i, 0)
        for j in range(oldest, width):
            weight = root[i, j] * sd
            if weight != 0.0:
                for k in range(oldest, width):
                    band[i, k] -= weight * band[i - width + max(j, k), width - abs(j - k)]
        band[i, width] = sd * sd
        for j in range(oldest, width):
            band[i, width] -= root[i, j] * sd * band[i, j]
    return band
