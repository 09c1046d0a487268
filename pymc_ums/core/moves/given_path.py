"""A random-walk step of one parameter, with the path fixed: step 2 of the paper."""

import numpy as np

from pymc_ums.core.approximation.gaussian import State
from pymc_ums.core.moves.metropolis import probability

SHAPE_STEP = 0.1  # the paper's sd


def shape_move(rng: np.random.Generator, state: State, coordinate: int) -> tuple[State, float]:
    """Also return the acceptance probability."""
    values = state.values.copy()
    values[coordinate] += SHAPE_STEP * rng.standard_normal()
    proposal = State.at(state.approximation.approximator.at(values), state.h)
    acceptance = probability(proposal.log_joint() - state.log_joint())
    return proposal if rng.random() < acceptance else state, acceptance
