"""What the moves share: the acceptance probability, and the correction for a proposed path."""

import math
from typing import NamedTuple

from pymc_ums.core.approximation.gaussian import State
from pymc_ums.core.gaussian.algebra import PseudoData
from pymc_ums.core.numerics.jit import Array, Column, at, kernel


class PathInfo(NamedTuple):
    """What became of a proposed path."""

    acceptance: float  # the mean, over the states proposed, of their block's probability
    log_ratio: Array  # each state's share of the log acceptance ratio


def probability(log_ratio: float) -> float:
    """The Metropolis-Hastings acceptance probability. A NaN ratio rejects."""
    return 1.0 if log_ratio >= 0 else math.exp(log_ratio) if log_ratio < 0 else 0.0


def log_correction(
    state: State, proposal: State, pseudo: PseudoData, indicator_ratio: Column
) -> Array:
    """By state, the log acceptance ratio of step (b)(iii) of the paper.

    The chain lives on (h, s), with density posterior(h) P(s | h), and the proposal is prior times
    pseudo-data. As those over P(s | h) are the mixture g, the ratio is the paper's f' g / (f g').
    """
    ratio = pseudo.log_ratio(state.h, proposal.h)
    _gain_less(ratio, state.log_likelihood, proposal.log_likelihood, indicator_ratio)
    return ratio


@kernel
def _gain_less(ratio: Array, before: Array, after: Array, indicator_ratio: Column) -> None:
    for t in range(ratio.size):
        ratio[t] = after[t] - before[t] + at(indicator_ratio, t) - ratio[t]
