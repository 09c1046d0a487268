"""Gradients and Hessians by finite differences, and the Newton step that they give."""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from pymc_ums.core.numerics.jit import Array

SPACING = 0.25
"""In units of the basis, whose vectors are about one posterior sd long."""


class Stencil(NamedTuple):
    """Points around the origin, and the linear maps from a function's values there."""

    points: Array  # (points, d); the first is the origin
    gradient: Array  # (points, d)
    hessian: Array  # (points, d * d)


@cache
def stencil(d: int, cross_terms: bool = True) -> Stencil:
    """The fewest points that give central differences along the axes, and the cross terms."""
    pairs = list(combinations(range(d), 2)) if cross_terms else []
    axes = np.eye(d)
    points = np.vstack([np.zeros(d), axes, -axes, *(axes[a] + axes[b] for a, b in pairs)])
    gradient, hessian = np.zeros((len(points), d)), np.zeros((len(points), d, d))
    for a in range(d):
        gradient[[1 + a, 1 + d + a], a] = 0.5, -0.5
        hessian[[0, 1 + a, 1 + d + a], a, a] = -2.0, 1.0, 1.0
    for point, (a, b) in enumerate(pairs, start=1 + 2 * d):
        used = [point, 1 + a, 1 + b, 0]
        hessian[used, a, b] = hessian[used, b, a] = 1.0, -1.0, -1.0, 1.0
    return Stencil(SPACING * points, gradient / SPACING, hessian.reshape(-1, d * d) / SPACING**2)


@register_jitable
def newton(gradient: Array, hessian: Array, values: Array) -> tuple[Array, Array]:
    """From finite values on a stencil, a root of the inverse Hessian and the step in its units.

    The step uphill is ``root @ step``. Curvature of the wrong sign counts by its size, and very
    little of it as a little, so the root always exists.
    """
    d, gains = gradient.shape[1], values - values[0]
    sizes, axes = np.linalg.eigh((gains @ hessian).reshape(d, d))
    root = np.ascontiguousarray(axes) / np.sqrt(np.maximum(np.abs(sizes), 0.02))
    return root, (gains @ gradient) @ root
