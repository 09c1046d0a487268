"""What both particle filters do with noise and with weights."""

import math

import numpy as np

from pymc_ums.core.numerics.jit import Array, Index, kernel


def noise(rng: np.random.Generator, rows: int, particles: int) -> Array:
    """Standard normals in pairs of opposite sign. A lone particle gets none: it is the mean."""
    half = rng.standard_normal((rows, particles // 2))
    return np.concatenate([half, -half, np.zeros((rows, particles % 2))], axis=1)


@kernel
def normalise(log_weights: Array) -> tuple[Array, float, float]:
    """The weights as shares, the log of their mean, and the effective number of particles."""
    top = log_weights.max()
    if not abs(top) < np.inf:
        return np.zeros(log_weights.size), -np.inf, 0.0
    shares = np.exp(log_weights - top)
    total = shares.sum()
    shares /= total
    return shares, top + math.log(total / shares.size), 1.0 / (shares**2).sum()


@kernel
def add_rows(total: Array, exact: Array, pseudo: Array) -> None:
    """Add each row's log weight. Where a density is NaN, as after an overflow, the weight is 0."""
    for r in range(len(exact)):
        for p in range(total.size):
            ratio = exact[r, p] - pseudo[r, p]
            total[p] += ratio if ratio < np.inf else -np.inf


def systematic(rng: np.random.Generator, shares: Array) -> Index:
    """As many ancestors as there are particles."""
    edges = np.cumsum(shares)
    return edges[:-1].searchsorted((np.arange(edges.size) + rng.random()) * edges[-1] / edges.size)
