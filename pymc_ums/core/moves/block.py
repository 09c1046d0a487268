"""Propose the whole path but for a few knots, with the parameters fixed."""

import numpy as np

from pymc_ums.core.approximation.gaussian import State
from pymc_ums.core.gaussian.algebra import KNOT, START, Marks, PseudoData
from pymc_ums.core.likelihood import mixtures
from pymc_ums.core.moves.indicators import Augmentation
from pymc_ums.core.moves.metropolis import PathInfo, log_correction
from pymc_ums.core.numerics.jit import Array, kernel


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
    augmentation = None if table is None else Augmentation(rng, state, table)
    if pseudo is None:
        pseudo = state.approximation.pseudo if augmentation is None else augmentation.pseudo
    # (b)(ii) Filter forwards, and sample backwards.
    law = prior.condition(pseudo, knots)
    h = law.draw(rng.standard_normal(state.h.size))
    proposal = State.at(state.approximation, h)
    # (b)(iii) Correct.
    ratio = 0.0 if augmentation is None else augmentation.log_probability_ratio(h)
    log_ratio = log_correction(state, proposal, law, ratio)
    uniforms = rng.random(knots.blocks)
    acceptance = _accept_blocks(*state[1:], *proposal[1:], log_ratio, knots.marks, uniforms)
    return proposal, PathInfo(acceptance, log_ratio)


@kernel
def _accept_blocks(
    h: Array,
    likelihood: Array,
    new_h: Array,
    new_likelihood: Array,
    log_ratio: Array,
    marks: Marks,
    uniforms: Array,
) -> float:
    """Put the old path back wherever the new one is rejected. A NaN ratio rejects."""
    one = np.uint64(1)
    t, size = np.uint64(0), np.uint64(h.size)
    block, accepted, proposed = 0, 0.0, 0.0
    while t < size:
        first, total = t, log_ratio[t]
        t += one
        keep_new = False
        if not marks[first] & KNOT:
            while t < size and not marks[t] & (START | KNOT):
                total += log_ratio[t]
                t += one
            probability = 1.0 if total >= 0.0 else np.exp(total) if total < 0.0 else 0.0
            keep_new = uniforms[block] < probability
            block += 1
            accepted += probability * (t - first)
            proposed += t - first
        if not keep_new:
            for s in range(first, t):
                new_h[s], new_likelihood[s] = h[s], likelihood[s]
    return accepted / proposed if proposed else 1.0
