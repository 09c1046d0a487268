"""A first span for likelihoods that need not be log-concave, smooth or finite.

The repair after a pass sees only what reaches the ends of a grid. It would miss a second mode
beyond a valley, such as a shift in level that heavy tails can also explain as outliers. So the
first span takes in every place to which the observations could draw the path.
"""

import numpy as np

from pymc_ums.analysis.filters.grid import placement
from pymc_ums.analysis.filters.grid.placement import Purpose, Span, Transitions, cover, fit_by_state
from pymc_ums.core.gaussian.ar1 import Diagonal
from pymc_ums.core.likelihood.general import General
from pymc_ums.core.likelihood.terms import Term
from pymc_ums.core.numerics.jit import Array, Index, kernel
from pymc_ums.core.target import Conditional

USUAL_REGRET = 1.5
"""By how much an observation's log density may fall short of its peak on any plausible path."""
VALLEY = 0.5  # the depth, in the log-likelihood, that parts two peaks
_SIDES = np.array([[-1.0], [1.0]])
_LOOKS = np.linspace(0, 1, 48)[:, None]


def first_span(
    model: Conditional, moves: Transitions, guesses: list[Array], purpose: Purpose
) -> Span | None:
    """None if some observation is impossible, whatever its state."""
    states, prior = moves.sd.size, moves.precision()
    peaks, at_peaks = list(guesses), np.zeros(states)
    for k, term in enumerate(model.terms):
        if isinstance(term.form, General):
            peaks[k] = term.form.peak([guesses[k], term.offset], guesses[k].size)
            if np.isnan(peaks[k]).any():
                return None
            at_peaks += term.by_state(2 * (term.slope / term.form.width(peaks[k])) ** 2, states)
    sharpness = placement.sharpness(model, states)
    scale = (prior + at_peaks + sharpness**2) ** -0.5
    h, curvature = _climb(model, placement.start(model, states, peaks), scale, 0.05 * at_peaks)
    precision = np.maximum(curvature, at_peaks)

    wider = purpose == "prediction", purpose == "leave-one-out"
    usual = np.array(cover(*moves, 0.5 * precision, 0.5 * precision * h, *wider))
    variance = (np.ptp(usual, axis=0) / (2 * placement.REACH)) ** 2
    places = np.vstack([_pulls(model, moves, h, variance, peaks), _rivals(model, moves, h, scale)])
    ends = np.array([places.min(axis=0), places.max(axis=0)]) + 4 * _SIDES * scale
    ramps = [_ramps(x, moves.gain, moves.sd) for x in np.maximum(_SIDES * (ends - usual), 0.0)]
    low, high = usual + _SIDES * ramps
    step = placement.SPACING / np.sqrt(prior + 1.5 * precision)
    step = np.minimum(step, placement.WALL_SPACING / sharpness)
    return Span(low, high, step, np.zeros(states, bool))


def _climb(model: Conditional, h: Array, scale: Array, least: Array) -> tuple[Array, Array]:
    """A path near a mode and the curvature there, by differences wide enough to span a kink."""

    def height(path: Array, fit: Array) -> float:
        return fit[np.isfinite(fit)].sum() + model.prior.log_kernel(path).sum()

    delta, fit = 0.5 * scale, fit_by_state(model, h[None])[0]
    for _ in range(40):
        below, above = fit_by_state(model, h + _SIDES * delta)
        clear = np.isfinite(below + fit + above)
        curvature = np.where(clear, np.maximum(2 * fit - below - above, 0.0) / delta**2, 0.0)
        precision = np.where(clear, np.maximum(curvature, least), scale**-2)
        linear = np.where(clear, (above - below) / (2 * delta), 0.0) + precision * h
        move, before = (
            model.prior.factorise(Diagonal(precision, linear)).solve() - h,
            height(h, fit),
        )
        while np.max(np.abs(move) / scale) > 0.5 and np.isfinite(move).all():
            reached = fit_by_state(model, (h + move)[None])[0]
            possible = np.isfinite(reached)
            trial = np.where(possible, h + move, h), np.where(possible, reached, fit)
            if height(*trial) > before + 0.1:
                h, fit = trial
                break
            move /= 2
        else:
            break
    return h, curvature


def _index(term: Term, states: int) -> Index:
    return np.arange(states) if term.index is None else term.index


def _pulls(
    model: Conditional, moves: Transitions, h: Array, variance: Array, peaks: list[Array]
) -> Array:
    """For each state, the two furthest places towards its observations' peaks that are in reach.

    A run of states can leave ``h`` only as far as the gain in their likelihood pays the prior.
    """
    offers = []
    for term, peak in zip(model.terms, peaks, strict=True):
        index, now = _index(term, h.size), term.log_density(term.predictor(h)[None])[0]
        away = np.nan_to_num((peak - term.offset) / term.slope - h[index], posinf=0, neginf=0)
        offers.append((term, index, now, away))
    radius = np.full(h.size, np.inf)
    for _ in range(6):  # a shorter way gains less, which shortens it further
        regret, ends = np.zeros(h.size), np.zeros((2, h.size))
        for term, index, now, away in offers:
            away = np.clip(away, -radius[index], radius[index])
            eta = term.offset + term.slope * (h[index] + away)
            gain = np.nan_to_num(term.log_density(eta[None])[0] - now, posinf=1e3, neginf=0)
            regret += term.by_state(np.maximum(gain, 0.0), h.size)
            np.minimum.at(ends[0], index, away)
            np.maximum.at(ends[1], index, away)
        radius = _reach(regret - USUAL_REGRET, variance, moves.gain, moves.sd)
        if np.all(np.abs(ends) <= radius):
            break
    return h + np.clip(ends, -radius, radius)


@kernel
def _reach(excess: Array, variance: Array, gain: Array, sd: Array) -> Array:
    """From the most that the run around each state can gain, and its variance with no data."""
    gained, spread = np.zeros(excess.size), variance.copy()
    for t in range(excess.size):
        goes_on = t > 0 and gain[t] != 0 and gained[t - 1] > 0
        gained[t] = max(excess[t] + (gained[t - 1] if goes_on else 0.0), 0.0)
        before = spread[t - 1] if goes_on else variance[t - 1]
        spread[t] = max(variance[t], sd[t] ** 2 + gain[t] ** 2 * before)
    for t in range(excess.size - 2, -1, -1):
        if gain[t + 1] != 0 and gained[t] > 0:
            gained[t], spread[t] = max(gained[t], gained[t + 1]), max(spread[t], spread[t + 1])
    return np.sqrt(2 * (gained - placement.LOG_TOLERANCE) * spread)


def _rivals(model: Conditional, moves: Transitions, h: Array, scale: Array) -> Array:
    """For each state, its likelihood's outermost peaks within the prior's range, if several."""
    blank = np.zeros(h.size)
    room = np.maximum(_SIDES * (np.array(cover(*moves, blank, blank, False, False)) - h), scale)
    below, above = (scale * (x / scale) ** _LOOKS for x in room)
    places = np.vstack([h - below[::-1], h, h + above])
    fit = fit_by_state(model, places)
    rims = np.fmax.accumulate(fit), np.fmax.accumulate(fit[::-1])[::-1]
    valleys, columns = np.minimum(*rims) > fit + VALLEY, np.arange(h.size)
    ends = []
    for order in (slice(None), slice(None, None, -1)):
        outer = np.cumsum(valleys[order], axis=0) == 0
        ends.append(places[order][np.argmax(np.where(outer, fit[order], -np.inf), axis=0), columns])
    return np.where(valleys.any(axis=0), ends, h)


@kernel
def _ramps(growth: Array, gain: Array, sd: Array) -> Array:
    """Let the neighbours of a state that grows grow too, so that a path can get there."""
    out = growth.copy()
    for t in range(1, out.size):
        if gain[t] != 0:
            out[t] = max(out[t], out[t - 1] - 2 * sd[t])
    for t in range(out.size - 1, 0, -1):
        if gain[t] != 0:
            out[t - 1] = max(out[t - 1], out[t] - 2 * sd[t])
    return out
