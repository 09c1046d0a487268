"""The seam between the moves and the Gaussian algebra.

The moves see a path as one vector of states, and do everything to it through these protocols. So
they do not know how wide a state is, nor how the states depend on each other. `ar1` implements them
for a scalar state, and `banded` for a vector. The paths of independent series lie end to end, and
are equally long.
"""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_ums.core.numerics.jit import Array

Marks = NDArray[np.uint8]
START = 1
"""Mark of a state that does not depend on those before it. Every series begins with one."""
KNOT = 2
"""Mark of a state that is held at its current value."""
TRAILING = 4
"""The same, for one whose likelihood changes with the block before it, and so belongs to that."""
FINEST = 1e-12
"""A state's sd over its size. Far below this, rounding wipes the innovations from the path, which
then looks as if it fitted perfectly. Such a proposal would be accepted, however poor."""


class Knots(NamedTuple):
    """States that are held, so that the blocks between them are independent."""

    marks: Marks  # `START` and `KNOT` end a block
    held: Array  # the path, which is read at the knots


class PseudoData(Protocol):
    """A Gaussian stand-in for the likelihood of the states."""

    def log_ratio(self, h: Array, new: Array) -> Array:
        """By state, its log density at ``new`` less that at ``h``."""


class Factor(Protocol):
    """A prior times pseudo-data, factorised: a Gaussian law of the path."""

    @property
    def log_det(self) -> Array:
        """By series, the log determinant of its precision, less the prior's own share.

        That share is ``2 (log_density - log_kernel)`` of the prior, but for a constant.
        """

    def solve(self) -> Array:
        """The mean."""

    def draw(self, u: Array) -> Array:
        """The path whose innovations are ``u``: a draw, if they are standard normal."""

    def whiten(self, h: Array) -> Array:
        """The inverse of `draw`."""

    @property
    def sd(self) -> Array:
        """By state, what `draw` multiplies its own innovation by."""


class BlockProposal(Protocol):
    """A Gaussian law of the path, given the knots."""

    def draw(self, u: Array) -> Array:
        """As `Factor.draw`."""

    def log_ratio(self, h: Array, new: Array) -> Array:
        """By state, the log of its density over the prior's, at ``new`` less that at ``h``."""


class Prior(Protocol):
    """The Gaussian law of the path, given the parameters."""

    def no_data(self) -> PseudoData:
        """New pseudo-data that say nothing, for the terms to add to."""

    def observe(self, precision: Array, linear: Array) -> PseudoData:
        """Pseudo-data that are ``exp(linear x - precision x^2 / 2)`` in each state x."""

    def factorise(self, pseudo: PseudoData) -> Factor:
        """The law of the path given ``pseudo``."""

    def condition(self, pseudo: PseudoData, knots: Knots) -> BlockProposal:
        """The same, given the knots too."""

    def log_kernel(self, h: Array) -> Array:
        """By series, the part of `log_density` that depends on ``h``."""

    def log_density(self, h: Array) -> Array:
        """By series, the log density, but for what `Conditional.log_prior` holds."""

    def place_knots(self, h: Array, cost: Array, budget: float, phase: float) -> Knots:
        """Knots between blocks whose states have a total ``cost`` of about ``budget``."""

    def jitter(self, h: Array, steps: Array, pseudo: PseudoData) -> Array:
        """``h`` plus ``steps``, each in about its state's sd given the others."""

    def accept_in_turn(
        self, h: Array, likelihood: Array, new: Array, new_likelihood: Array, exponentials: Array
    ) -> None:
        """Judge each step of `jitter`, and put ``h`` and its likelihood back where one fails."""


class PriorBatch(Protocol):
    """The priors of several vectors of parameters."""

    def log_marginals(self, pseudo: PseudoData) -> Array:
        """For each, the log of the integral of prior times ``pseudo``."""
