"""Forward filtering and backward sampling for an AR(1) path with pseudo-data.

The paths of all series lie end to end in one vector. State t has the pseudo-observation
``exp(linear[t] h - precision[t] h^2 / 2)``. In this information form it may have no precision
at all: a missing observation, or one whose log-likelihood is linear in h.
"""

import math

import numpy as np

from pymc_ums.core.gaussian.algebra import KNOT, START, Marks
from pymc_ums.core.numerics.jit import (
    Array,
    Column,
    at,
    in_place,
    inline,
    kernel,
    reduction_in_place,
)

# The rows of `AR1.coefficients`. Each gives a series one column: those at t lead into state t.
PHI, SIGMA, DRIFT, FIRST_MEAN, FIRST_SD = range(5)
# The rows of a factor: with x = h - level, x[t] = shift[t] + gain[t] x[t + 1] + sd[t] u[t]
SHIFT, GAIN, SD = range(3)


@in_place
def forward_filter(
    coefficients: Array,
    level: Column,
    marks: Marks,
    precision: Array,
    linear: Array,
    h: Array,
    factor: Array,
    log_det: Array,
) -> None:
    """Write the backward conditionals (the factor), and each series' log determinant.

    The determinant is that of the posterior precision over the prior's. ``h`` is read at knots.
    """
    n = marks.size // log_det.size
    for i in range(log_det.size):
        phi, sigma, drift = coefficients[PHI, i], coefficients[SIGMA, i], coefficients[DRIFT, i]
        # The predicted variance is top / bottom, and the mean is scaled / bottom. All three
        # recursions are linear, so no step waits for a division. And bottom is the determinant so
        # far: one log serves many steps.
        top, scaled, bottom, logs = 0.0, 0.0, 1.0, 0.0
        for s in range(np.uint64(n)):
            t, ahead = np.uint64(i * n) + s, s + np.uint64(s < np.uint64(n - 1))
            weight, pull = precision[t], linear[t] - precision[t] * at(level, t)
            if marks[t]:
                if marks[t] & KNOT:
                    top, scaled, weight, pull = 0.0, (h[t] - at(level, t)) * bottom, 0.0, 0.0
                else:
                    top = at(coefficients[FIRST_SD, i], s) ** 2 * bottom
                    scaled = at(coefficients[FIRST_MEAN, i], s) * bottom
            updated, news = bottom + weight * top, pull * top
            factor[SHIFT, t], factor[GAIN, t], factor[SD, t] = scaled + news, updated, top
            link, noise = at(phi, ahead), at(sigma, ahead) * at(sigma, ahead)
            top, bottom = (link * link + noise * weight) * top + noise * bottom, updated
            scaled = link * scaled + (link * news + at(drift, ahead) * updated)
            if bottom > 1e100:
                logs += math.log(bottom)
                top, scaled, bottom = top / bottom, scaled / bottom, 1.0
        log_det[i] = logs + math.log(bottom)
    _reverse(factor[SHIFT], factor[GAIN], factor[SD], coefficients, marks)


@inline
def _reverse(shift: Array, gain: Array, sd: Array, coefficients: Array, marks: Marks) -> None:
    """Turn the filter's three numbers into backward conditionals, in a loop that vectorises."""
    rows = coefficients.shape[1]
    n = marks.size // rows
    one = np.uint64(1)
    for i in range(rows):
        phi, sigma, drift = coefficients[PHI, i], coefficients[SIGMA, i], coefficients[DRIFT, i]
        last = np.uint64((i + 1) * n - 1)
        for t in range(np.uint64(i * n), last):
            ahead = t + one - np.uint64(i * n)
            link, noise = 0.0 if marks[t + one] & START else at(phi, ahead), at(sigma, ahead)
            mean, share = (
                shift[t] / gain[t],
                sd[t] / (link * link * sd[t] + noise * noise * gain[t]),
            )
            shift[t] = mean - link * share * (at(phi, ahead) * mean + at(drift, ahead))
            gain[t], sd[t] = link * share, noise * math.sqrt(share)
        bottom = gain[last]
        shift[last], gain[last], sd[last] = shift[last] / bottom, 0.0, math.sqrt(sd[last] / bottom)


@in_place
def backward_sample(factor: Array, level: Column, u: Array, rows: int, h: Array) -> None:
    """Write the path whose innovations are ``u``: a draw, if they are standard normal."""
    n = u.size // rows
    for i in range(rows):
        # Each state waits for the one after it. Two steps at a time halve that wait.
        x, first = 0.0, np.uint64(i * n)
        for back in range(n // 2):
            t = np.uint64((i + 1) * n - 1 - 2 * back)
            s = t - np.uint64(1)
            late = factor[SHIFT, t] + factor[SD, t] * u[t]
            early = (factor[SHIFT, s] + factor[SD, s] * u[s]) + factor[GAIN, s] * late
            h[t] = (late + factor[GAIN, t] * x) + at(level, t)
            x = early + (factor[GAIN, s] * factor[GAIN, t]) * x
            h[s] = x + at(level, s)
        if n % 2:
            x = (factor[SHIFT, first] + factor[SD, first] * u[first]) + factor[GAIN, first] * x
            h[first] = x + at(level, first)


@in_place
def whiten(factor: Array, level: Column, h: Array, u: Array) -> None:
    """The inverse of `backward_sample`."""
    last = h.size - 1
    for t in range(last):
        expected = factor[SHIFT, t] + factor[GAIN, t] * (h[t + 1] - at(level, t + 1))
        u[t] = (h[t] - at(level, t) - expected) / factor[SD, t]
    u[last] = (h[last] - at(level, last) - factor[SHIFT, last]) / factor[SD, last]


@in_place
def smooth(factor: Array, level: Column, rows: int, mean: Array, variance: Array) -> None:
    """Write the mean and variance of each state."""
    n = factor.shape[1] // rows
    for i in range(rows):
        x = spread = 0.0
        for back in range(n):
            t = np.uint64((i + 1) * n - 1 - back)
            x = factor[SHIFT, t] + factor[GAIN, t] * x
            spread = factor[SD, t] ** 2 + factor[GAIN, t] ** 2 * spread
            mean[t], variance[t] = x + at(level, t), spread


@reduction_in_place
def log_prior_kernel(
    coefficients: Array, level: Column, marks: Marks, h: Array, out: Array
) -> None:
    """Write each series' log prior density without its normalising constant."""
    n, one = h.size // out.size, np.uint64(1)
    for i in range(out.size):
        phi, drift = coefficients[PHI, i], coefficients[DRIFT, i]
        first_mean = coefficients[FIRST_MEAN, i]
        sigma, first_sd = coefficients[SIGMA, i], coefficients[FIRST_SD, i]
        total = ((h[i * n] - at(level, i * n) - at(first_mean, 0)) / at(first_sd, 0)) ** 2
        for t in range(np.uint64(i * n + 1), np.uint64((i + 1) * n)):
            s, x = t - np.uint64(i * n), h[t] - at(level, t)
            before = h[t - one] - at(level, t - one)
            scale, first_scale = 1.0 / at(sigma, s), 1.0 / at(first_sd, s)  # hoisted if constant
            step = (x - at(drift, s) - at(phi, s) * before) * scale
            z = (x - at(first_mean, s)) * first_scale if marks[t] & START else step
            total += z * z
        out[i] = -0.5 * total


@kernel
def log_marginals(
    coefficients: Array, level: Array, marks: Marks, precision: Array, linear: Array
) -> Array:
    """The log of the integral of prior times pseudo-data, for several priors at once.

    ``coefficients`` is (5, series, lanes) and ``level`` is (states or 1, lanes). One filter is
    bound by latency, so the lanes of a vector run many for the price of one.
    """
    _, rows, lanes = coefficients.shape
    n = marks.size // rows
    width = -(-lanes // 8) * 8
    top, bottom, mean, total = np.zeros(width), np.ones(width), np.zeros(width), np.zeros(width)
    phi, noise, drift, centre = np.zeros(width), np.zeros(width), np.zeros(width), np.zeros(width)
    for i in range(rows):
        for lane in range(lanes):
            phi[lane], drift[lane] = coefficients[PHI, i, lane], coefficients[DRIFT, i, lane]
            noise[lane] = coefficients[SIGMA, i, lane] ** 2
        for t in range(i * n, (i + 1) * n):
            if t < level.shape[0]:
                for lane in range(lanes):
                    centre[lane] = level[t, lane]
            if marks[t] & START:
                for lane in range(lanes):
                    top[lane] = coefficients[FIRST_SD, i, lane] ** 2 * bottom[lane]
                    mean[lane] = coefficients[FIRST_MEAN, i, lane]
            weight, pull = precision[t], linear[t]
            large = False
            for lane in range(width):
                predicted = mean[lane] + centre[lane]
                slope = pull - weight * predicted
                updated = bottom[lane] + weight * top[lane]
                move = top[lane] / updated * slope
                total[lane] += predicted * (pull + slope) + move * slope
                mean[lane] = phi[lane] * (mean[lane] + move) + drift[lane]
                top[lane] = phi[lane] ** 2 * top[lane] + noise[lane] * updated
                bottom[lane] = updated
                large |= updated > 1e100
            if large or t == marks.size - 1:
                for lane in range(lanes):
                    total[lane] -= math.log(bottom[lane])
                    top[lane], bottom[lane] = top[lane] / bottom[lane], 1.0
    return 0.5 * total[:lanes]
