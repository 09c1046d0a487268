"""Let chains climb from different places, so that R-hat can see a second mode."""

import numpy as np

from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.core.settings import CLIMB
from pymc_ums.core.target import Target
from pymc_ums.core.tuning.warm_start import WarmStart, warm_start


def dispersed(
    rng: np.random.Generator,
    target: Target,
    given: Array,
    first: WarmStart,
    own: list[Index],
    mirrored: bool,
) -> WarmStart:
    """Where a climb from a random point near ``given`` ends, unless that is far below ``first``.

    A ``mirrored`` point is on the far side from ``first`` in every coordinate, which is where a
    symmetry of sign puts the second mode.
    """
    layout, values = target.layout, given.copy()
    index = np.concatenate([layout.shared, layout.series.ravel()])
    if not np.array_equal(given[index], target.default[index]):
        return first  # the user chose this start
    index = index[(layout.in_path | layout.in_terms)[index]]
    if not index.size:
        return first
    sides = (values - first.values)[index] if mirrored else rng.standard_normal(index.size)
    values[index] += np.copysign(rng.uniform(*CLIMB.scatter, index.size), sides)
    if not np.isfinite(target.evaluate(values).log_prior):
        return first
    try:
        other = warm_start(target, values, own, True, first)
    except ValueError:  # it found no top
        return first
    near = (
        other.height > first.height - 2 * CLIMB.depth
        and _log_mass(other) > _log_mass(first) - CLIMB.depth
    )
    return other if near else first


def _log_mass(start: WarmStart) -> float:
    """By Laplace's method."""
    return start.height + sum(np.linalg.slogdet(roots)[1].sum() for roots in start.roots)
