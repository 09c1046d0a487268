"""Where the innovations would have the parameters be.

An approximation that is not exact leaves the parameters' law given the innovations u a little to
one side of their marginal law, in a way that changes with u. A joint move that ignores this is
often rejected. The shift is proportional to the slope of the log density at that u, and lies mostly
along one direction. So two fixed vectors of values, on either side of the mean, are enough to
measure it. Their approximations are made once, and a reading costs two colourings.

A reading depends on u alone, which a joint move holds. So it needs no place in an acceptance ratio.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_ums.core.approximation.gaussian import Approximator
from pymc_ums.core.numerics.jit import Array, in_place


class Probes(NamedTuple):
    """Pairs of fixed values, and what tuning has learnt of the gaps between their densities."""

    ends: Array  # (pairs, 2, values)
    readings: Array  # (sweeps, pairs): those of tuning so far, and rows to spare
    taken: int  # rows in use
    usual: Array  # (pairs,): the mean reading
    limit: Array  # (pairs,): a reading further than this from the mean counts as that far
    pull: Array  # (pairs, d): the shift of the block's coordinates for each unit of a reading

    def read(self, approximator: Approximator, u: Array) -> Array:
        """For each pair, the difference of the log densities."""
        heights = [sum(x.colour(u).log_density.tolist()) for x in approximator.kept(self.ends)]
        return np.subtract(heights[::2], heights[1::2])

    def shift(self, reading: Array) -> Array:
        """Of the block's coordinates."""
        out = np.zeros(self.pull.shape[1])
        add_shift(reading, *self[3:], out)
        return out


@in_place
def add_shift(reading: Array, usual: Array, limit: Array, pull: Array, out: Array) -> None:
    """A reading that is not finite becomes the usual one."""
    for pair in range(reading.size):
        reading[pair] = reading[pair] if abs(reading[pair]) < np.inf else usual[pair]
        gap = reading[pair] - usual[pair]
        gap = gap if abs(gap) < limit[pair] else math.copysign(limit[pair], gap)
        for a in range(out.size):
            out[a] += gap * pull[pair, a]
