"""The Gaussian algebra of a scalar AR(1) state. Its recursions are in `kalman`."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_ums.core.gaussian import kalman
from pymc_ums.core.gaussian.algebra import KNOT, START, Knots, Marks
from pymc_ums.core.gaussian.kalman import DRIFT, FIRST_MEAN, FIRST_SD, PHI, SD, SIGMA
from pymc_ums.core.gaussian.knots import knot_rate
from pymc_ums.core.numerics.jit import Array, Column, at, in_place


class Diagonal(NamedTuple):
    """Pseudo-data that are ``exp(linear x - precision x^2 / 2)`` in each element x."""

    precision: Array
    linear: Array

    def log_ratio(self, h: Array, new: Array) -> Array:
        """See `PseudoData.log_ratio`."""
        out = np.empty(h.size)
        pseudo_log_ratio(h, new, self.precision, self.linear, out)
        return out


class AR1Factor(NamedTuple):
    """Each state's law given the next. It implements `Factor`."""

    backward: Array  # see `kalman.forward_filter`
    log_det: Array
    level: Column

    def moments(self) -> tuple[Array, Array]:
        """The mean and variance of each state."""
        mean, variance = np.empty(self.backward.shape[1]), np.empty(self.backward.shape[1])
        kalman.smooth(self.backward, self.level, self.log_det.size, mean, variance)
        return mean, variance

    def solve(self) -> Array:
        return self.moments()[0]

    def memory(self) -> Array:
        """How much of a change in the next state each state follows."""
        return np.abs(self.backward[kalman.GAIN])

    def draw(self, u: Array) -> Array:
        h = np.empty(u.size)
        kalman.backward_sample(self.backward, self.level, u, self.log_det.size, h)
        return h

    def whiten(self, h: Array) -> Array:
        u = np.empty(h.size)
        kalman.whiten(self.backward, self.level, h, u)
        return u

    @property
    def sd(self) -> Array:
        return self.backward[SD]


class HeldAR1(NamedTuple):
    """The law of the path given the knots. It implements `BlockProposal`."""

    factor: AR1Factor
    pseudo: Diagonal

    def draw(self, u: Array) -> Array:
        return self.factor.draw(u)

    def log_ratio(self, h: Array, new: Array) -> Array:
        return self.pseudo.log_ratio(h, new)


class AR1(NamedTuple):
    """The prior of ``x = h - level``: ``x[t] = drift + phi x[t - 1] + sigma eps``.

    A state marked `START` is Normal(first_mean, first_sd). It implements `Prior`.
    """

    coefficients: Array  # (5, series), or (5, series, time) if they vary: see `kalman.PHI`
    level: Column
    marks: Marks

    def no_data(self) -> Diagonal:
        return Diagonal(np.zeros(self.marks.size), np.zeros(self.marks.size))

    def observe(self, precision: Array, linear: Array) -> Diagonal:
        return Diagonal(precision, linear)

    def factorise(self, pseudo: Any) -> AR1Factor:
        return self._filtered(self.marks, pseudo, pseudo.linear)

    def condition(self, pseudo: Any, knots: Knots) -> HeldAR1:
        return HeldAR1(self._filtered(knots.marks, pseudo, knots.held), pseudo)

    def _filtered(self, marks: Marks, pseudo: Diagonal, h: Array) -> AR1Factor:
        coefficients, level, _ = self
        backward, log_det = np.empty((3, marks.size)), np.empty(coefficients.shape[1])
        kalman.forward_filter(coefficients, level, marks, *pseudo, h, backward, log_det)
        return AR1Factor(backward, log_det, level)

    def log_kernel(self, h: Array) -> Array:
        out = np.empty(self.coefficients.shape[1])
        kalman.log_prior_kernel(*self, h, out)
        return out

    def log_density(self, h: Array) -> Array:
        fresh = self.marks.reshape(self.coefficients.shape[1], -1)
        n, (first_sd, sigma) = fresh.shape[1], np.log(self.coefficients[[FIRST_SD, SIGMA]])
        if sigma.ndim == 2:
            scales = np.where(fresh, first_sd, sigma).sum(axis=1)
        else:
            starts = np.count_nonzero(fresh, axis=1)
            scales = starts * first_sd + (n - starts) * sigma
        return self.log_kernel(h) - scales - 0.5 * n * math.log(2 * math.pi)

    def log_terms(self, h: Array) -> Array:
        """The log density of each state given the one before, less a constant."""
        c = self.coefficients.reshape(5, -1)
        c, x, fresh = np.repeat(c, h.size // c.shape[1], 1), h - self.level, self.marks & START > 0
        mean = np.where(fresh, c[FIRST_MEAN], c[DRIFT] + c[PHI] * np.roll(x, 1))
        sd = np.where(fresh, c[FIRST_SD], c[SIGMA])
        return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd)

    def place_knots(self, h: Array, cost: Array, budget: float, phase: float) -> Knots:
        marks = self.marks.copy()
        mark_knots(marks, cost, budget, phase)
        return Knots(marks, h)

    def jitter(self, h: Array, steps: Array, pseudo: Any) -> Array:
        _jitter(self.coefficients, self.marks, pseudo.precision, h, steps)
        return steps

    def accept_in_turn(
        self, h: Array, likelihood: Array, new: Array, new_likelihood: Array, exponentials: Array
    ) -> None:
        _accept_in_turn(*self, h, likelihood, new, new_likelihood, exponentials)


class AR1Batch(NamedTuple):
    """Several `AR1` priors, along a last axis. It implements `PriorBatch`."""

    coefficients: Array  # (5, series, lanes)
    level: Array  # (states or 1, lanes)
    marks: Marks

    def log_marginals(self, pseudo: Any) -> Array:
        return kalman.log_marginals(*self, *pseudo)


@in_place
def pseudo_log_ratio(h: Array, new: Array, precision: Array, linear: Array, out: Array) -> None:
    """Write `Diagonal.log_ratio`."""
    for t in range(h.size):
        out[t] = (new[t] - h[t]) * (linear[t] - 0.5 * precision[t] * (new[t] + h[t]))


@in_place
def mark_knots(marks: Marks, cost: Array, budget: float, phase: float) -> None:
    """Mark a knot whenever the budget is spent."""
    rate = 1.0 / budget
    for t in range(marks.size):
        phase += knot_rate(cost[t], rate)
        if phase >= 1.0:
            phase -= 1.0
            marks[t] |= KNOT


@in_place
def _jitter(coefficients: Array, marks: Marks, precision: Array, h: Array, steps: Array) -> None:
    """Scale each step by about the state's sd given its neighbours, and add the state to it."""
    n = h.size // coefficients.shape[1]
    for i in range(coefficients.shape[1]):
        for s in range(np.uint64(n)):
            t = np.uint64(i * n) + s
            sd = at(coefficients[FIRST_SD, i], s) if marks[t] else at(coefficients[SIGMA, i], s)
            steps[t] = h[t] + steps[t] * sd / math.sqrt(precision[t] * sd * sd + 1.0)


@in_place
def _accept_in_turn(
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
        sigma, first_sd = coefficients[SIGMA, i], coefficients[FIRST_SD, i]
        for s in range(n):
            t = i * n + s
            step, middle = new_h[t] - h[t], 0.5 * (new_h[t] + h[t]) - at(level, t)
            # The prior is quadratic, so its change is the step times its slope at the midpoint.
            if marks[t] & START:
                slope = (at(coefficients[FIRST_MEAN, i], s) - middle) * at(first_sd, s) ** -2
            else:
                before = new_h[t - 1] - at(level, t - 1)
                slope = (at(drift, s) + at(phi, s) * before - middle) * at(sigma, s) ** -2
            if t + 1 < h.size and not marks[t + 1] & START:
                link, after = at(phi, s + 1), h[t + 1] - at(level, t + 1)
                slope += link * (after - at(drift, s + 1) - link * middle) * at(sigma, s + 1) ** -2
            if not new_likelihood[t] - likelihood[t] + step * slope > -exponentials[t]:
                new_h[t], new_likelihood[t] = h[t], likelihood[t]
