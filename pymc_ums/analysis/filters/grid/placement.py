"""Where to put each state's nodes: a Gaussian first guess, and its repair after a pass.

The trapezoid rule with step d integrates a Gaussian of precision p with a relative error of
``2 exp(-2 pi^2 / (p d^2))``. The first guess is for the families, whose likelihoods are
log-concave in the state; `survey` has that of other laws.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ums.analysis.filters.grid.passes import FLOOR
from pymc_ums.core.gaussian.algebra import START, Marks
from pymc_ums.core.gaussian.ar1 import AR1, Diagonal
from pymc_ums.core.gaussian.kalman import DRIFT, FIRST_MEAN, FIRST_SD, PHI, SIGMA
from pymc_ums.core.likelihood.forms import LogBeta
from pymc_ums.core.numerics.jit import Array, Index, kernel
from pymc_ums.core.target import Conditional

LOG_TOLERANCE = math.log(1e-6)
"""Of the mass beyond either end of a state's grid, and of the error from its step."""
SPACING = 1.15  # in sds of a state given its neighbours: an error of 7e-7 at worst
REACH = 6.8  # in sds
WALL_SPACING = 0.6  # in x: exp(-e^x) is no Gaussian, and its error is about exp(-pi^2 / d)
Purpose = Literal["likelihood", "prediction", "leave-one-out"]
_STENCIL = np.array([[-1.0], [0.0], [1.0]])


class Span(NamedTuple):
    """For each state, the range that its nodes must cover and their largest step."""

    low: Array
    high: Array
    step: Array
    rough: NDArray[np.bool_]  # see `roughness`


class Transitions(NamedTuple):
    """For each state, ``h[t] = shift + gain h[t - 1] + sd eps``."""

    shift: Array
    gain: Array
    sd: Array

    @classmethod
    def of(cls, prior: AR1) -> "Transitions":
        """Spell out a path's prior."""
        marks = prior.marks
        c = prior.coefficients.reshape(5, -1)
        c = np.repeat(c, marks.size // c.shape[1], axis=1)
        fresh, level = (marks & START) > 0, np.broadcast_to(prior.level, marks.shape)
        gain = np.where(fresh, 0.0, c[PHI])
        shift = level + np.where(fresh, c[FIRST_MEAN], c[DRIFT]) - gain * np.roll(level, 1)
        return cls(shift, gain, np.where(fresh, c[FIRST_SD], c[SIGMA]))

    def precision(self) -> Array:
        """Of each state given its neighbours."""
        return self.sd**-2.0 + np.roll((self.gain / self.sd) ** 2, -1)


def first_span(
    model: Conditional, marks: Marks, moves: Transitions, guesses: list[Array], purpose: Purpose
) -> Span:
    """From the Laplace approximation."""
    prior, rate = moves.precision(), sharpness(model, marks.size)
    precision, linear, mode = _laplace(model, marks, prior + rate**2, guesses)
    # Away from the mode a likelihood may be flatter or sharper, so err on both sides.
    pseudo = 0.7 * precision, linear - 0.3 * precision * mode
    low, high = cover(*moves, *pseudo, purpose == "prediction", purpose == "leave-one-out")
    step = np.minimum(SPACING / np.sqrt(prior + 1.5 * precision), WALL_SPACING / rate)
    return Span(low, high, step, np.zeros(marks.size, bool))


def sharpness(model: Conditional, states: int) -> Array:
    """The largest rate at which a state moves the x of its observations' ``e^x``."""
    largest = np.zeros(states)
    for term in model.terms:
        shape = term.form if isinstance(term.form, LogBeta) else term.form.kernel()
        if shape is not None:
            index = np.arange(states) if term.index is None else term.index
            rate = np.abs(shape.c * term.slope) * np.ones(index.size)
            if term.inactive is not None:
                rate[term.inactive] = 0.0
            np.fmax.at(largest, index, rate)
    return largest


def fit_by_state(model: Conditional, paths: Array) -> Array:
    """By state, the log-likelihood of each row of ``paths``."""
    total = np.zeros(paths.shape)
    for term in model.terms:
        seen = paths if term.index is None else paths[:, term.index]
        density = term.log_density(np.ascontiguousarray(term.offset + term.slope * seen))
        for row, part in zip(total, density, strict=True):
            row += term.by_state(part, row.size)
    return total


def start(model: Conditional, states: int, guesses: list[Array]) -> Array:
    """The best of each state's lowest and highest suggestion, and of the prior's level."""
    options = np.full((3, states), np.nan)
    options[2] = model.prior.level
    for term, guess in zip(model.terms, guesses, strict=True):
        h = (guess - term.offset) / term.slope
        h[~np.isfinite(h)] = np.nan
        index = np.arange(states) if term.index is None else term.index
        np.fmin.at(options[0], index, h)
        np.fmax.at(options[1], index, h)
    options = np.where(np.isnan(options), options[2], options)
    return options[
        np.argmax(np.fmax(fit_by_state(model, options), FLOOR), axis=0), np.arange(states)
    ]


def _laplace(
    model: Conditional, marks: Marks, least: Array, guesses: list[Array]
) -> tuple[Array, Array, Array]:
    """The pseudo-data at the path's mode, and that mode, by Newton's method with halved steps."""
    h, precision = start(model, marks.size, guesses), np.zeros(marks.size)
    delta = 0.05 / np.sqrt(least)
    fit = fit_by_state(model, h + _STENCIL * delta)
    height = fit[1].sum() + model.prior.log_kernel(h).sum()
    for _ in range(200):
        precision = np.maximum((2 * fit[1] - fit[0] - fit[2]) / delta**2, 0.0)
        linear = (fit[2] - fit[0]) / (2 * delta) + precision * h
        move = model.prior.factorise(Diagonal(precision, linear)).solve() - h
        delta = 0.05 / np.sqrt(least + precision)
        if not np.max(np.abs(move) / delta) > 10:
            break
        for _ in range(40):
            fit = fit_by_state(model, h + move + _STENCIL * delta)
            reached = fit[1].sum() + model.prior.log_kernel(h + move).sum()
            if reached > height:
                break
            move /= 2
        else:
            break
        h, height = h + move, reached
    return precision, linear, h


@kernel
def cover(
    shift: Array,
    gain: Array,
    sd: Array,
    precision: Array,
    linear: Array,
    predicted: bool,
    left_out: bool,
) -> tuple[Array, Array]:
    """The range of each state given the data up to any later time, with Gaussian pseudo-data.

    Also, if asked, given the earlier states' data alone, and given all data but its own.
    """
    n = shift.size
    ahead, ahead_variance, mean, variance = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    m = v = 0.0
    for t in range(n):
        m, v = shift[t] + gain[t] * m, sd[t] ** 2 + gain[t] ** 2 * v
        ahead[t], ahead_variance[t] = m, v
        m, v = (m + v * linear[t]) / (1 + v * precision[t]), v / (1 + v * precision[t])
        mean[t], variance[t] = m, v
    low, high = np.empty(n), np.empty(n)
    least = most = later_precision = later_linear = 0.0
    for t in range(n - 1, -1, -1):
        a = b = mean[t]
        if t + 1 < n:
            back = gain[t + 1] * variance[t] / ahead_variance[t + 1]
            a, b = a + back * (least - ahead[t + 1]), b + back * (most - ahead[t + 1])
        least, most = min(a, b, mean[t]), max(a, b, mean[t])
        # A mean that later data have moved comes with a smaller sd.
        margin = REACH * math.sqrt(variance[t])
        low[t] = min(mean[t] - margin, least - 0.9 * margin)
        high[t] = max(mean[t] + margin, most + 0.9 * margin)
        if predicted or left_out:
            m, v = ahead[t], ahead_variance[t]
            m, v = (m + v * later_linear) / (1 + v * later_precision), v / (1 + v * later_precision)
            low[t] = min(low[t], m - REACH * math.sqrt(v))
            high[t] = max(high[t], m + REACH * math.sqrt(v))
        if left_out:
            weight, pull = later_precision + precision[t], later_linear + linear[t]
            share = gain[t] / (1 + weight * sd[t] ** 2)
            later_precision = share * gain[t] * weight
            later_linear = share * (pull - weight * shift[t])
    return low, high


@kernel
def _shortfall(edge: float, inner: float, size: int) -> float:
    """How many nodes to add at an end, from the log masses of its last two."""
    decay = inner - edge
    if edge < LOG_TOLERANCE - 20:
        return 0.0
    if not decay > 0:
        return size
    excess = edge - math.log(math.expm1(min(decay, 1.0))) - LOG_TOLERANCE
    return 0.0 if excess < 0 else min(size, 2 + (excess + 4) / decay)


@kernel
def faults(
    first: Index, prior: Array, fit: Array, seeds: Array, posterior: Array, carried: Array
) -> Array:
    """For each state, the nodes lacking below and above, and how much too long its step is.

    ``seeds`` and ``carried`` must vanish at the ends. The step must resolve the log-likelihood
    ``fit``, with ``prior`` the precision for each node, wherever a law that includes it has mass.
    """
    out = np.zeros((3, prior.size))
    for t in range(prior.size):
        a, b = first[t], first[t + 1] - 1
        for side, edge, inner in ((0, a, a + 1), (1, b, b - 1)):
            out[side, t] = max(
                _shortfall(seeds[edge], seeds[inner], b - a),
                _shortfall(carried[edge], carried[inner], b - a),
            )
        own, mass, other = fit[a : b + 1], posterior[a : b + 1], carried[a : b + 1]
        worst = 0.0
        for j in range(own.size - 2):
            curvature = prior[t] + 2 * own[j + 1] - own[j] - own[j + 2]
            room = max(mass[j + 1], other[j + 1]) - LOG_TOLERANCE
            worst = max(worst, curvature * room if room > 0 else 0.0)
        out[2, t] = math.sqrt(worst / (2 * math.pi**2))
    return out
