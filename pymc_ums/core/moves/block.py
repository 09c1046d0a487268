"""Propose the whole path but for a few knots, with the parameters fixed."""

import math

import numpy as np

from pymc_ums.core.approximation.gaussian import State
from pymc_ums.core.gaussian.algebra import KNOT, START, Marks, PseudoData
from pymc_ums.core.likelihood import mixtures
from pymc_ums.core.moves.indicators import Augmentation
from pymc_ums.core.moves.metropolis import PathInfo, log_correction
from pymc_ums.core.numerics import noise
from pymc_ums.core.numerics.jit import Array, reduction_in_place


def block_move(
    rng: np.random.Generator,
    state: State,
    cost: Array,
    budget: float,
    table: mixtures.Table | None,
    pseudo: PseudoData | None = None,
) -> tuple[State, PathInfo]:
    """Accept the path block by block.

    Given the knots the blocks are independent, so an awkward observation can hold back only its
    own. A block's states have a total ``cost`` of about ``budget``. With no ``table``, or no
    kernel to apply it to, the proposal is the Gaussian approximation, or has the given ``pseudo``.
    """
    prior = state.model.prior
    knots = prior.place_knots(state.h, cost, budget, rng.random())
    # (a) Draw the indicators.
    if table is not None:
        state.approximation.make_room()
    augmentation = None if table is None else Augmentation(rng, state, table)
    if pseudo is None:
        pseudo = state.approximation.pseudo if augmentation is None else augmentation.pseudo
    # (b)(ii) Filter forwards, and sample backwards.
    law = prior.condition(pseudo, knots)
    h = law.draw(noise.normals(rng, state.h.size))
    proposal = State.at(state.approximation, h)
    # (b)(iii) Correct.
    ratio = None if augmentation is None else augmentation.log_probability_ratio(h)
    log_ratio = log_correction(state, proposal, law, ratio)
    acceptance = accept_blocks(*state[1:], *proposal[1:], log_ratio, knots.marks, rng.random())
    return proposal, PathInfo(acceptance, log_ratio, h != state.h)


@reduction_in_place
def accept_blocks(
    h: Array,
    likelihood: Array,
    new_h: Array,
    new_likelihood: Array,
    log_ratio: Array,
    marks: Marks,
    key: float,
) -> float:
    """Put the old path back wherever the new one is rejected. A NaN ratio rejects."""
    one = np.uint64(1)
    t, size = np.uint64(0), np.uint64(h.size)
    accepted, proposed = 0.0, 0.0
    while t < size:
        first, keep_new = t, False
        t += one
        if not marks[first] & KNOT:
            while t < size and not marks[t] & (START | KNOT):
                t += one
            total = 0.0
            for s in range(first, t):
                total += log_ratio[s]
            probability = 1.0 if total >= 0.0 else math.exp(total) if total < 0.0 else 0.0
            keep_new = noise.uniform(key, first) < probability
            accepted += probability * (t - first)
            proposed += t - first
        if not keep_new:
            for s in range(first, t):
                new_h[s], new_likelihood[s] = h[s], likelihood[s]
    return accepted / proposed if proposed else 1.0
