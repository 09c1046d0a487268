"""What a chain carries from one draw to the next, beside its point.

All are named tuples of numbers, arrays and each other, so that mypy checks them, Numba takes them
and PyMC can copy and compare them. `step/formats.py` stores them by their names and their fields'
names. So a field may be dropped, and a new one needs a default.
"""

from typing import NamedTuple

from pymc_ums.core.likelihood.terms import Centre
from pymc_ums.core.moves.joint import Block
from pymc_ums.core.moves.marginal import Laplace
from pymc_ums.core.numerics.jit import Array, Index

NOWHERE = -1
"""Stands for no coordinate."""


class KnotSpacing(NamedTuple):
    """Of one kind of block move."""

    cost: Array  # by state
    budget: float  # of a block
    misfit: Array  # by state, the sum of squared log ratios since the last refit
    moves: int  # in that sum


class Plan(NamedTuple):
    """How to move one block of parameters in each sweep."""

    block: Block
    moves: int
    walk_share: float  # of the proposals; the others are independent
    jumps: Array  # for those two kinds, walks last: sums of squared jumps, of 1, of acceptances
    ridges: tuple[Block, ...] = ()
    ridge_share: float = 0.0  # of the sweeps
    slopes: Array | None = None  # of its funnels, as the curvature implies them


class Window(NamedTuple):
    """The tuning draws so far."""

    draws: int
    end: int  # the number of draws at which to refit
    history: Array  # the tracked values and watched states after each sweep, and rows to spare
    sweeps: int  # rows in use
    moments: tuple[Array, ...]  # by term, sums of eta less its centre, and of the square
    summed: int  # draws in those sums
    earlier: Array | None = None  # tracked values from a fit to fewer data


class Findings(NamedTuple):
    """What tuning found out about the posterior."""

    searched: bool = False  # for ridges
    out_of_reach: bool = False  # does the Gaussian approximation fail along one?
    crawling: int = NOWHERE  # a coordinate that another step must move along one
    inefficiency: float = 1.0  # of the slowest parameter, in sweeps
    slow: tuple[int, ...] = ()  # columns of the history at least half as slow, worst first
    knotty: bool = True  # does the Gaussian block move need many knots, or fit some state badly?


class AdaptiveTuning(NamedTuple):
    """What the default method has learnt."""

    centres: tuple[Centre, ...]
    typical: Array | None  # the values at which a skewed approximation starts, if one is used
    sweeps: float  # the mean number in a draw
    gaussian_knots: KnotSpacing
    mixture_knots: KnotSpacing
    plans: tuple[Plan, ...]
    window: Window
    findings: Findings
    effects_step: float = 1.0  # see `effects_move`
    path_step: float = 0.5  # the same for all the innovations of a skewed block


class PaperTuning(NamedTuple):
    """What the paper's method has learnt."""

    centres: tuple[Centre, ...]
    alpha: Index  # the coordinates of its step 3
    shapes: Index  # and of its step 2
    origin: Laplace  # where the search for the mode begins
    typical: None = None


class Memory(NamedTuple):
    """All that a chain's next draw depends on, beside its point and its generator."""

    tuning: AdaptiveTuning | PaperTuning
    lead_in: int  # draws still to go: see `settings.Climb.lead_in`
    lead_values: Array
    version: int = 1  # 0 if it was converted from a dict
