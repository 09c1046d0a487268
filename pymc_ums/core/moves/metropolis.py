"""What the moves share: the acceptance probability, and the correction for a proposed path."""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from pymc_ums.core.approximation.gaussian import State
from pymc_ums.core.gaussian.algebra import PseudoData
from pymc_ums.core.numerics.jit import Array, Column


class PathInfo(NamedTuple):
    """What became of a proposed path."""

    acceptance: float  # the mean, over the states proposed, of their block's probability
    log_ratio: Array  # each state's share of the log acceptance ratio
    moved: NDArray[np.bool_]  # by state


@register_jitable
def probability(log_ratio: float) -> float:
    """The Metropolis-Hastings acceptance probability. A NaN ratio rejects."""
    return 1.0 if log_ratio >= 0 else math.exp(log_ratio) if log_ratio < 0 else 0.0


def log_correction(
    state: State, proposal: State, pseudo: PseudoData, indicator_ratio: Column | None
) -> Array:
    """By state, the log acceptance ratio of step (b)(iii) of the paper.

    The chain lives on (h, s), with density posterior(h) P(s | h), and the proposal is prior times
    pseudo-data. As those over P(s | h) are the mixture g, the ratio is the paper's f' g / (f g').
    """
    ratio = proposal.log_likelihood - state.log_likelihood
    ratio -= pseudo.log_ratio(state.h, proposal.h)
    return ratio if indicator_ratio is None else np.add(ratio, indicator_ratio, out=ratio)
