"""How the spread of some parameters depends on others, as mu's does on phi."""

import numpy as np
from numpy.typing import NDArray

from pymc_ums.core.moves.proposals import LARGEST_STRETCH, Funnel
from pymc_ums.core.numerics.ascent import Objective, restrict
from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.core.settings import WINDOWS


def measure(
    objective: Objective, values: Array, index: Index, sd: Array, drivers: NDArray[np.bool_]
) -> Array:
    """Each group's `Funnel.slopes`, from the curvature at an sd to either side of each driver.

    Draws alone would not do: a chain whose proposal lacks the funnel seldom visits its wide end.
    """
    height, (groups, d) = restrict(objective, values, index), index.shape
    slopes, steps = np.zeros((groups, d, d)), np.eye(d)[:, None] * sd
    if (
        np.count_nonzero(drivers) * np.count_nonzero(~drivers) > WINDOWS.most_slopes
        or drivers.all()
    ):
        return slopes
    for k in np.flatnonzero(drivers):
        sides = [(x, height(x)) for x in (-steps[k], steps[k])]
        for a in np.flatnonzero(~drivers):
            low, high = (2 * top - height(x + steps[a]) - height(x - steps[a]) for x, top in sides)
            slope = np.where((low > 0) & (high > 0), np.log(low / high) / 4, 0.0)
            slopes[:, a, k] = (
                np.clip(np.nan_to_num(slope), -WINDOWS.steepest, WINDOWS.steepest) / sd[:, k]
            )
    return slopes


def straighten(draws: Array, drivers: NDArray[np.bool_], slopes: Array) -> tuple[Funnel, Array]:
    """Correct the ``slopes`` where the draws clearly differ, and take the funnel out of those."""
    count, funnel = len(draws), Funnel(np.median(draws, axis=0), slopes.copy())
    gaps = draws - funnel.centre

    def straight() -> Array:
        return gaps * np.exp(-np.clip(gaps @ funnel.slopes.T, -LARGEST_STRETCH, LARGEST_STRETCH))

    design = np.column_stack([np.ones(count), gaps[:, drivers]])
    if count >= 40 * design.shape[1] and not drivers.all() and np.all(gaps.std(axis=0) > 0):
        # Fisher scoring for the scale of a Laplace law, which a few far draws do not sway.
        sizes = np.abs(straight()[:, ~drivers])
        sizes /= sizes.mean(axis=0)
        solver, coefficients = np.linalg.pinv(design), np.zeros((design.shape[1], sizes.shape[1]))
        for _ in range(6):
            coefficients += solver @ np.minimum(sizes * np.exp(-design @ coefficients) - 1, 8.0)
        signal = np.var(design @ coefficients, axis=0) * count
        keep = np.clip(1 - 5 * design.shape[1] / np.maximum(signal, 1e-300), 0, 1)
        funnel.slopes[np.ix_(~drivers, drivers)] += (coefficients[1:] * keep).T
    return funnel, funnel.centre + straight()
