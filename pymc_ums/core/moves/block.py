"""Moves of the path, with the parameters fixed."""

from typing import NamedTuple

import numpy as np

from pymc_ums.core.approximation.gaussian import Frame, Site, State
from pymc_ums.core.gaussian import kalman
from pymc_ums.core.gaussian.algebra import KNOT, START, Marks
from pymc_ums.core.gaussian.kalman import DRIFT, FIRST_MEAN, FIRST_SD, PHI, SIGMA
from pymc_ums.core.likelihood import mixtures
from pymc_ums.core.likelihood.forms import Kernel
from pymc_ums.core.likelihood.terms import Term
from pymc_ums.core.numerics.jit import Array, Column, at, kernel

LONGEST_BLOCK = 4096
SHORTEST_BLOCK = 3


class PathInfo(NamedTuple):
    """What became of a proposed path."""

    acceptance: float  # the mean, over the states proposed, of their block's probability
    log_ratio: Array  # each state's share of the log acceptance ratio


class _Drawn(NamedTuple):
    term: Term
    kernel: Kernel
    rows: mixtures.Rows
    indicators: mixtures.Indicators
    log_probability: Array


class Augmentation:
    """Mixture indicators drawn at a state, and the Gaussian model that they give."""

    def __init__(self, rng: np.random.Generator, state: State, table: mixtures.Table) -> None:
        frame = state.frame
        self._table = table
        self._drawn: list[_Drawn] = []
        sites = frame.term_sites()
        for position, term in enumerate(frame.model.terms):
            if (exp_exp := term.form.kernel()) is None:
                continue
            rows = table.rows(exp_exp.nu)
            eta, centre = term.predictor(state.h), frame.parabolas.centres[position].mean
            if term.inactive is not None:
                centre = centre.copy()
                centre[term.inactive] = np.nan  # no mixture is trusted there
            site = sites[position] = Site(*(part.copy() for part in sites[position]))
            drawn = mixtures.draw_indicators(
                *table[1:], rows, *exp_exp, eta, centre, rng.random(eta.size), *site
            )
            self._drawn.append(_Drawn(term, exp_exp, rows, *drawn))
        self.site = frame.gather(sites)

    def log_probability_ratio(self, h: Array) -> Column:
        """By state, the indicators' log probability at ``h`` less that where they were drawn."""
        total: Column = 0.0
        for term, (_, c, d), rows, indicators, before in self._drawn:
            change = mixtures.indicator_log_probability(
                *self._table[1:], rows, c, d, term.predictor(h), indicators
            )
            change -= before
            change = term.by_state(change, h.size)
            total = change if isinstance(total, float) else total + change
        return total


def propose_path(
    rng: np.random.Generator, frame: Frame, site: Site, marks: Marks, h: Array
) -> State:
    """Forward filtering, backward sampling: step (b)(ii) of the paper."""
    law = frame.model.prior
    factor, _ = kalman.forward_filter(*law[:2], marks, *site, h)
    u = rng.standard_normal(h.size)
    return State.at(frame, kalman.backward_sample(factor, law.level, u, frame.target.rows))


def log_correction(state: State, proposal: State, site: Site, indicator_ratio: Column) -> Array:
    """By state, the log acceptance ratio of step (b)(iii).

    The chain lives on (h, s), with density posterior(h) P(s | h), and the proposal is prior times
    site. As site / P(s | h) is the mixture g, the ratio is the paper's f' g / (f g').
    """
    return _log_correction(*state[1:], *proposal[1:], *site, indicator_ratio)


def block_move(
    rng: np.random.Generator, state: State, cost: Array, budget: float, table: mixtures.Table | None
) -> tuple[State, PathInfo]:
    """Propose the whole path but for a few knots, and accept it block by block.

    Given the knots the blocks are independent, so an awkward observation can hold back only its
    own. A block's states have a total ``cost`` of about ``budget``. With no ``table``, or no
    kernel to apply it to, the proposal is the frame's Gaussian approximation.
    """
    frame = state.frame
    marks, blocks = _place_knots(frame.target.marks, cost, budget, rng.random())
    augmentation = None if table is None else Augmentation(rng, state, table)
    site = frame.site if augmentation is None else augmentation.site
    proposal = propose_path(rng, frame, site, marks, state.h)
    ratio = 0.0 if augmentation is None else augmentation.log_probability_ratio(proposal.h)
    log_ratio = log_correction(state, proposal, site, ratio)
    acceptance = _accept_blocks(*state[1:], *proposal[1:], log_ratio, marks, rng.random(blocks))
    return proposal, PathInfo(acceptance, log_ratio)


def single_site_move(rng: np.random.Generator, state: State) -> State:
    """A random-walk step for each state in turn.

    It needs no approximation to be good, so it frees a state from where the others cannot.
    """
    frame, size = state.frame, state.h.size
    law, marks = frame.model.prior, frame.target.marks
    steps = (rng.random(size) - 0.5) * 8.0 ** rng.uniform(0.3, 1.3)
    proposal = State.at(
        frame, _jitter(law.coefficients, marks, frame.site.precision, state.h, steps)
    )
    _accept_sites(*law[:2], marks, *state[1:], *proposal[1:], rng.standard_exponential(size))
    return proposal


@kernel
def _place_knots(starts: Marks, cost: Array, budget: float, phase: float) -> tuple[Marks, int]:
    """Mark a knot whenever the budget is spent. Also return a bound on the number of blocks."""
    marks, blocks, rate = starts.copy(), 0, 1.0 / budget
    for t in range(marks.size):
        phase += min(max(cost[t] * rate, 1.0 / LONGEST_BLOCK), 1.0 / SHORTEST_BLOCK)
        blocks += starts[t]
        if phase >= 1.0:
            phase -= 1.0
            marks[t] |= KNOT
            blocks += 1
    return marks, blocks


@kernel
def _log_correction(
    h: Array,
    likelihood: Array,
    new_h: Array,
    new_likelihood: Array,
    precision: Array,
    linear: Array,
    indicator_ratio: Column,
) -> Array:
    out = np.empty(h.size)
    for t in range(h.size):
        site_ratio = (new_h[t] - h[t]) * (linear[t] - 0.5 * precision[t] * (new_h[t] + h[t]))
        out[t] = new_likelihood[t] - likelihood[t] + at(indicator_ratio, t) - site_ratio
    return out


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
            while t < size and not marks[t]:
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


@kernel
def _jitter(coefficients: Array, marks: Marks, precision: Array, h: Array, steps: Array) -> Array:
    """Scale each step by about the state's sd given its neighbours."""
    n = h.size // coefficients.shape[1]
    for i in range(coefficients.shape[1]):
        usual, first = coefficients[SIGMA, i] ** -2, coefficients[FIRST_SD, i] ** -2
        for t in range(np.uint64(i * n), np.uint64((i + 1) * n)):
            steps[t] = h[t] + steps[t] / np.sqrt(precision[t] + (first if marks[t] else usual))
    return steps


@kernel
def _accept_sites(
    coefficients: Array,
    level: Column,
    marks: Marks,
    h: Array,
    likelihood: Array,
    new_h: Array,
    new_likelihood: Array,
    exponentials: Array,
) -> None:
    n = h.size // coefficients.shape[1]
    for i in range(coefficients.shape[1]):
        phi, drift = coefficients[PHI, i], coefficients[DRIFT, i]
        usual, first = coefficients[SIGMA, i] ** -2, coefficients[FIRST_SD, i] ** -2
        for t in range(i * n, (i + 1) * n):
            step, middle = new_h[t] - h[t], 0.5 * (new_h[t] + h[t]) - at(level, t)
            # The prior is quadratic, so its change is the step times its slope at the midpoint.
            if marks[t] & START:
                slope = first * (coefficients[FIRST_MEAN, i] - middle)
            else:
                slope = usual * (drift + phi * (new_h[t - 1] - at(level, t - 1)) - middle)
            if t + 1 < h.size and not marks[t + 1] & START:
                slope += usual * phi * (h[t + 1] - at(level, t + 1) - drift - phi * middle)
            if not new_likelihood[t] - likelihood[t] + step * slope > -exponentials[t]:
                new_h[t], new_likelihood[t] = h[t], likelihood[t]
