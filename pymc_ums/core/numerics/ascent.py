"""Newton ascent by finite differences, in blocks whose groups climb side by side.

Each block keeps a basis that whitens its curvature, so the units of a coordinate do not matter.
"""

from collections.abc import Callable

import numpy as np

from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.core.numerics.stencil import newton, stencil

Objective = Callable[[Array], Array]
"""From values to a number for each series, and last their total with the whole prior."""


def first_basis(index: Index) -> Array:
    """The basis of a block whose curvature is yet unknown."""
    return np.tile(0.1 * np.eye(index.shape[1]), (len(index), 1, 1))


def ascend(
    objective: Objective, values: Array, blocks: list[Index], bases: list[Array], cross_terms: bool
) -> tuple[Array, float]:
    """One Newton step in each block. ``bases`` is updated. Return the values and the gain."""
    gain = 0.0
    for position, index in enumerate(blocks):
        height = restrict(objective, values, index)
        best, bases[position], step = _derivatives(
            height, values[index], bases[position], cross_terms
        )
        longest = np.minimum(4.0, 1 / np.max(np.abs(step) / _reach(values[index]), axis=1))
        start, chosen = best, np.zeros(len(index))
        # Lengthen the step while that pays, or else shorten it until it does.
        length, factor = np.minimum(1.0, longest), None
        for _ in range(10):
            trial = height(length[:, None] * step)
            better = trial > best
            best, chosen = np.where(better, trial, best), np.where(better, length, chosen)
            factor = np.where(better, 2.0, 0.25) if factor is None else factor
            if np.where(factor > 1, ~better | (length >= longest), chosen > 0).all():
                break
            length = np.minimum(length * factor, longest)
        values = values.copy()
        values[index] += chosen[:, None] * step
        gain += np.max(np.where(chosen > 0, best - start, 0.0))
    return values, gain


def curvature(objective: Objective, values: Array, index: Index) -> Array:
    """A (groups, d, d) root of the inverse Hessian in one block."""
    height, basis = restrict(objective, values, index), first_basis(index)
    for cross_terms in (False, False, True, True):
        _, basis, _ = _derivatives(height, values[index], basis, cross_terms)
    return basis


def restrict(objective: Objective, values: Array, index: Index) -> Objective:
    """The objective of each group, as a function of a (groups, d) step."""

    def height(step: Array) -> Array:
        moved = values.copy()
        moved[index] += step
        return objective(moved)[slice(-1, None) if len(index) == 1 else slice(-1)]

    return height


def _reach(x: Array) -> Array:
    """The longest step to trust. On a log scale it is 2; a coordinate with units may need more."""
    return np.maximum(2.0, 0.5 * np.abs(x))


def _derivatives(
    height: Objective, x: Array, basis: Array, cross_terms: bool
) -> tuple[Array, Array, Array]:
    """The height at ``x``, a basis that whitens the curvature there, and the Newton step."""
    rule = stencil(x.shape[1], cross_terms)
    for _ in range(6):
        heights = np.column_stack([height(basis @ point) for point in rule.points])
        outside = np.asarray(~np.isfinite(heights).all(axis=1))
        if not (outside & np.isfinite(heights[:, 0])).any():
            break
        basis = np.where(outside[:, None, None], 0.2 * basis, basis)
    usable = np.where(outside[:, None], 0.0, heights)
    # On the exponential wall the curvature says nothing of the posterior's width.
    usable /= np.maximum(1.0, 1e-4 * np.ptp(usable, axis=1, keepdims=True))
    steps = [newton(rule.gradient, rule.hessian, group) for group in usable]
    root, step = map(np.array, zip(*steps, strict=True))
    basis = basis @ root
    step = (basis @ step[..., None])[..., 0]
    too_long = np.max(np.abs(basis) / _reach(x)[..., None], axis=1, keepdims=True)
    return heights[:, 0], basis / np.maximum(1.0, too_long), step
