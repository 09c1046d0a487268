"""Fit the reference of a `nested` move: the outer path's prior, times pseudo-data by state."""

from collections.abc import Callable

import numpy as np

from pymc_ums.core.gaussian.algebra import Prior
from pymc_ums.core.numerics.jit import Array
from pymc_ums.core.tuning.records import Reference
from pymc_ums.core.tuning.windows import FIRST_WINDOW

INFLATION = 1.2  # of the variances, as a reference that is too narrow traps the chain in its tails
ROUNDS = 12
MOST_NUMBERS, FEWEST_DRAWS, MOST_DRAWS = 500_000, 32, 256  # for the reference's own variances


def begin(h: Array, inner_h: Array) -> Reference:
    """With no pseudo-data yet, and so no moves."""
    return Reference(np.empty(0), np.empty(0), inner_h.copy(), 0.3, 0, 0, np.zeros((3, h.size)) + h)


def record(old: Reference, h: Array, inner_h: Array, prior: Callable[[], Prior]) -> Reference:
    """Note a draw, and refit if the draws have doubled."""
    origin, first, second = old.sums
    sums = np.array([origin, first * (old.summed > 0), second * (old.summed > 0)])
    sums[1:] += h - origin, (h - origin) ** 2
    new = old._replace(draws=old.draws + 1, summed=old.summed + 1, sums=sums)
    if new.summed < max(FIRST_WINDOW, new.draws // 2):
        return new
    return _refit(new, prior())._replace(inner_h=inner_h.copy())


def _refit(old: Reference, prior: Prior) -> Reference:
    """So that each state has about the mean and variance of its draws."""
    origin, shift, square = old.sums[0], *old.sums[1:] / old.summed
    mean, variance = origin + shift, INFLATION * (square - shift**2)
    if not np.all(variance > 0):
        return old._replace(summed=0)
    count = min(max(MOST_NUMBERS // mean.size, FEWEST_DRAWS), MOST_DRAWS)
    draws = np.random.default_rng(0).standard_normal((count, mean.size))
    precision, location = 0.1 / variance, mean.copy()
    for _ in range(ROUNDS):
        factor = prior.factorise(prior.observe(precision, precision * location))
        middle = factor.solve()
        own = sum((factor.draw(u) - middle) ** 2 for u in draws) / count
        precision *= np.clip(own / variance, 0.3, 3.0)
        location += 0.5 * (mean - middle)  # slowly, so that the draws' noise is smoothed away
    return old._replace(precision=precision, linear=precision * location, summed=0)
