"""Move the static effects, with the parameters fixed. The paths follow them.

Only the effects' innovations change. Were the approximation exact they would be standard normal, so
they take a Crank-Nicolson step, which keeps that law. A step of 1 is an independent draw.
A skewed block moves all its innovations that way, as its block moves must be short.
"""

import math

import numpy as np

from pymc_ums.core.approximation.gaussian import Whitened
from pymc_ums.core.moves.metropolis import probability
from pymc_ums.core.numerics import noise


def effects_move(
    rng: np.random.Generator, now: Whitened, effects: slice, step: float
) -> tuple[Whitened, float]:
    """Also return the acceptance probability."""
    u, old = now.u.copy(), now.u[effects]
    new = u[effects] = math.sqrt(1 - step**2) * old + step * noise.normals(rng, old.size)
    proposal = now.state.approximation.colour(u)
    gain = proposal.log_density.sum() - now.log_density.sum() + 0.5 * (new @ new - old @ old)
    acceptance = probability(gain) if gain < np.inf else 0.0
    return proposal if rng.random() < acceptance else now, acceptance
