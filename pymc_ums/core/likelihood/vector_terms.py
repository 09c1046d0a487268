"""Observations that each see several linear predictors, of several states."""

import math
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pymc_ums.core.gaussian.banded import Pseudo
from pymc_ums.core.gaussian.linear_maps import LinearMap, Quadratic
from pymc_ums.core.likelihood.forms import Form
from pymc_ums.core.likelihood.terms import Centre
from pymc_ums.core.numerics.jit import Array, inline, kernel

REACH = math.sqrt(3)  # in sds, as in the Gauss-Hermite rule of three points


class VectorTerm(NamedTuple):
    """Like a `Term`. Its eta is the flattened (predictors, observations), as its form expects."""

    form: Form
    predictors: LinearMap

    def predictor(self, h: Array) -> Array:
        """Each observation's predictors."""
        return self.predictors(h).ravel()

    def log_density(self, eta: Array) -> Array:
        """The (rows, observations) log-likelihood, at each row of ``eta``."""
        return self.form.log_density(eta)

    def by_state(self, per_observation: Array, states: int) -> Array:
        """Add up the observations of each owner."""
        return self.predictors.by_state(per_observation, states)

    def nodes(self, centre: Centre) -> Array:
        """The points that `parabolas` needs: (points, predictors, observations)."""
        mean, sd = (x.reshape(self.predictors.offset.shape) for x in centre)
        return mean + REACH * _stencil(len(mean))[:, :, None] * sd

    def parabolas(self, nodes: Array) -> Quadratic:
        """The concave quadratic that is closest to the log-likelihood at ``nodes``."""
        return Quadratic(*_paraboloids(nodes, self.log_density(nodes.reshape(len(nodes), -1))))

    def add_to(self, total: Pseudo, own: Quadratic) -> None:
        """Add pseudo-data in eta to those of the states."""
        total.add(self.predictors, own)


@cache
def _stencil(count: int) -> Array:
    """The origin, then a pair of opposite points for each axis, and for each pair of axes."""
    axes = np.eye(count)
    directions = [*axes, *(axes[a] + axes[c] for a, c in combinations(range(count), 2))]
    return np.array([np.zeros(count), *(sign * x for x in directions for sign in (1, -1))])


@kernel
def _paraboloids(nodes: Array, density: Array) -> tuple[Array, Array]:
    _, count, size = nodes.shape
    precision, linear = np.zeros((count, count, size)), np.zeros((count, size))
    # First in units of the nodes' spacing, in loops over observations that vectorise.
    pair = 1 + 2 * count
    for a in range(count):
        for r in range(size):
            up, down = density[1 + 2 * a, r], density[2 + 2 * a, r]
            precision[a, a, r], linear[a, r] = 2.0 * density[0, r] - up - down, 0.5 * (up - down)
    for a in range(count):
        for c in range(a + 1, count):
            for r in range(size):
                both = 2.0 * density[0, r] - density[pair, r] - density[pair + 1, r]
                cross = 0.5 * (both - precision[a, a, r] - precision[c, c, r])
                precision[a, c, r] = precision[c, a, r] = cross
            pair += 2
    _make_concave(precision, linear)
    per_unit = np.empty((count, size))
    for a in range(count):
        for r in range(size):
            spacing = nodes[1 + 2 * a, a, r] - nodes[0, a, r]
            per_unit[a, r] = 1.0 / spacing if spacing > 0.0 else 0.0
            linear[a, r] *= per_unit[a, r]
    for a in range(count):
        for c in range(count):
            for r in range(size):
                precision[a, c, r] *= per_unit[a, r] * per_unit[c, r]
                linear[a, r] += precision[a, c, r] * nodes[0, c, r]
    return precision, linear


@kernel
def _make_concave(precision: Array, linear: Array) -> None:
    """Set negative eigenvalues to 0. An observation that met a wall says nothing."""
    count, size = linear.shape
    if count == 2:
        return _make_pairs_concave(precision, linear)
    matrix, axes = np.empty((count, count)), np.empty((count, count))
    for r in range(size):
        total = 0.0
        for a in range(count):
            total += abs(linear[a, r])
            for c in range(count):
                total += abs(precision[a, c, r])
        if not total < np.inf:
            precision[:, :, r], linear[:, r] = 0.0, 0.0
        elif count == 1:
            precision[0, 0, r] = max(precision[0, 0, r], 0.0)
        elif not _is_definite(precision, r, matrix):
            for a in range(count):
                for c in range(count):
                    matrix[a, c], axes[a, c] = precision[a, c, r], a == c
            _diagonalise(matrix, axes)
            for a in range(count):
                for c in range(count):
                    precision[a, c, r] = 0.0
                    for k in range(count):
                        precision[a, c, r] += axes[a, k] * max(matrix[k, k], 0.0) * axes[c, k]


@inline
def _make_pairs_concave(precision: Array, linear: Array) -> None:
    """In closed form, which vectorises."""
    for r in range(linear.shape[1]):
        a, b, c = precision[0, 0, r], precision[0, 1, r], precision[1, 1, r]
        middle, radius = 0.5 * (a + c), math.sqrt(0.25 * (a - c) * (a - c) + b * b)
        sound = radius + abs(middle) + abs(linear[0, r]) + abs(linear[1, r]) < np.inf
        low, high = middle - radius, middle + radius
        lift, scale = (0.0, 1.0) if low >= 0.0 else (-low, 0.5 * high / radius)
        kept = sound & (high > 0.0)
        precision[0, 0, r] = scale * (a + lift) if kept else 0.0
        precision[1, 1, r] = scale * (c + lift) if kept else 0.0
        precision[0, 1, r] = precision[1, 0, r] = scale * b if kept else 0.0
        linear[0, r] = linear[0, r] if sound else 0.0
        linear[1, r] = linear[1, r] if sound else 0.0


@inline
def _is_definite(precision: Array, r: int, work: Array) -> bool:
    for a in range(len(work)):
        for c in range(a + 1):
            rest = precision[a, c, r]
            for k in range(c):
                rest -= work[a, k] * work[c, k] / work[k, k]
            work[a, c] = rest
        if not work[a, a] > 0.0:
            return False
    return True


@inline
def _diagonalise(matrix: Array, axes: Array) -> None:
    """Jacobi's rotations. LAPACK's overhead would be twenty times the work on so small a matrix."""
    count = len(matrix)
    for _ in range(4):
        for a in range(count):
            for c in range(a + 1, count):
                if matrix[a, c] == 0.0:
                    continue
                ratio = (matrix[c, c] - matrix[a, a]) / (2.0 * matrix[a, c])
                tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(1.0 + ratio * ratio))
                cos = 1.0 / math.sqrt(1.0 + tangent * tangent)
                sin = tangent * cos
                for k in range(count):
                    x, y = matrix[k, a], matrix[k, c]
                    matrix[k, a], matrix[k, c] = cos * x - sin * y, sin * x + cos * y
                    x, y = axes[k, a], axes[k, c]
                    axes[k, a], axes[k, c] = cos * x - sin * y, sin * x + cos * y
                for k in range(count):
                    x, y = matrix[a, k], matrix[c, k]
                    matrix[a, k], matrix[c, k] = cos * x - sin * y, sin * x + cos * y
