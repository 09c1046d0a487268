"""How densely knots lie. Each kind of state places them at these rates."""

import numpy as np

from pymc_ums.core.numerics.jit import Array, inline, kernel

LONGEST_BLOCK, SHORTEST_BLOCK = 4096, 3  # states from one knot to the next


@inline
def knot_rate(cost: float, per_cost: float) -> float:
    """A state's chance to be a knot, if a block may cost ``1 / per_cost``."""
    return min(max(cost * per_cost, 1.0 / LONGEST_BLOCK), 1.0 / SHORTEST_BLOCK)


@kernel
def expected_knots(cost: Array, budget: float) -> float:
    """Their mean number."""
    total = np.float64(0)
    for t in range(cost.size):
        total += knot_rate(cost[t], 1.0 / budget)
    return float(total)
