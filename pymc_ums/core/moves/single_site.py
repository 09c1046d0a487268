"""A random-walk step for each state in turn, with the parameters fixed."""

import numpy as np

from pymc_ums.core.approximation.gaussian import State
from pymc_ums.core.numerics import noise
from pymc_ums.core.numerics.jit import Array


def single_site_move(rng: np.random.Generator, state: State) -> tuple[State, Array]:
    """It needs no approximation to be good, so it frees a state from where the others cannot.

    Half the time the steps have the prior's scale, and so can reach another peak of the likelihood.
    Also return which states moved.
    """
    approximation, prior, size = state.approximation, state.model.prior, state.h.size
    steps = (noise.uniforms(rng, size) - 0.5) * 8.0 ** rng.uniform(0.3, 1.3)
    pseudo = prior.no_data() if rng.random() < 0.5 else approximation.pseudo
    proposal = State.at(approximation, prior.jitter(state.h, steps, pseudo))
    prior.accept_in_turn(*state[1:], *proposal[1:], -np.log(noise.uniforms(rng, size)))
    return proposal, proposal.h != state.h
