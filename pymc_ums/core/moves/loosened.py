"""A block move for a scalar path whose likelihood may have heavier tails than its parabolas.

A parabola cannot bend upwards. Where the log-likelihood does, the approximation is too narrow, and
a path that has strayed into its tail is slow to leave. The families have their mixtures against
that. This move serves any law: it weakens the pseudo-data wherever they were seen to fit badly.
"""

from typing import Any

import numpy as np

from pymc_ums.core.approximation.gaussian import State
from pymc_ums.core.gaussian.ar1 import Diagonal
from pymc_ums.core.likelihood.general import General
from pymc_ums.core.moves.block import block_move
from pymc_ums.core.moves.metropolis import PathInfo
from pymc_ums.core.numerics.jit import Array, kernel
from pymc_ums.core.settings import STEPS


def suits(state: State) -> bool:
    """Is there a law of unknown shape, and none for the mixtures?"""
    forms = [term.form for term in state.model.terms]
    return any(isinstance(x, General) for x in forms) and not any(x.kernel() for x in forms)


def loosened_move(rng: np.random.Generator, state: State, misfit: Array) -> tuple[State, PathInfo]:
    """``misfit`` is each state's mean squared log ratio in the Gaussian block move."""
    approximation: Any = state.approximation
    (precision, linear), factor = approximation.pseudo, approximation.factor
    memory = factor.memory()
    near = _nearby(misfit.astype(float), memory) / STEPS.tolerated_misfit
    dropped = precision * (1 - 1 / (1 + (near * rng.standard_exponential()) ** 2))
    pseudo = Diagonal(precision - dropped, linear - dropped * factor.solve())  # the same mean
    cost = (np.minimum(0.3 * near, 1.0) * (1 - memory)).astype(misfit.dtype)
    length = STEPS.loosened_length * np.exp(rng.uniform(-1, 1))
    return block_move(rng, state, cost, length, None, pseudo)


@kernel
def _nearby(x: Array, memory: Array) -> Array:
    """Sums of ``x`` around each state. ``memory[t]`` discounts the step from t to t + 1."""
    before, after = x.copy(), x.copy()
    for t in range(1, x.size):
        before[t] += memory[t - 1] * before[t - 1]
    for t in range(x.size - 2, -1, -1):
        after[t] += memory[t] * after[t + 1]
    return before + after - x
