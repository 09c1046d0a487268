"""How densely knots lie. Each kind of state places them at these rates."""

import numpy as np

from pymc_ums.core.numerics.jit import Array, inline

LONGEST_BLOCK, SHORTEST_BLOCK = 4096, 3  # states from one knot to the next


@inline
def knot_rate(cost: float, per_cost: float) -> float:
    """A state's chance to be a knot, if a block may cost ``1 / per_cost``."""
    rate = cost * per_cost
    rate = rate if rate > 1.0 / LONGEST_BLOCK else 1.0 / LONGEST_BLOCK
    return rate if rate < 1.0 / SHORTEST_BLOCK else 1.0 / SHORTEST_BLOCK


def expected_knots(cost: Array, budget: float) -> float:
    """Their mean number."""
    return float(np.clip(cost / budget, 1 / LONGEST_BLOCK, 1 / SHORTEST_BLOCK).sum())
