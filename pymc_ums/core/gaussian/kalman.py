"""Forward filtering and backward sampling for an AR(1) path with pseudo-data.

The paths of all series lie end to end in one vector. State t has the pseudo-observation
``exp(linear[t] h - precision[t] h^2 / 2)``. In this information form it may have no precision
at all: a missing observation, or one whose log-likelihood is linear in h.
"""

import math

import numpy as np

from pymc_ums.core.gaussian.algebra import KNOT, START, Marks
from pymc_ums.core.numerics.jit import Array, Column, at, kernel, reduction

# The rows of `AR1.coefficients`. Each gives a series one column: those at t lead into state t.
PHI, SIGMA, DRIFT, FIRST_MEAN, FIRST_SD = range(5)
# The rows of a factor: with x = h - level, x[t] = shift[t] + gain[t] x[t + 1] + sd[t] u[t]
SHIFT, GAIN, SD = range(3)


@kernel
def forward_filter(
    coefficients: Array, level: Column, marks: Marks, precision: Array, linear: Array, h: Array
) -> tuple[Array, Array]:
    """Filter, and return the backward conditionals (the factor) and each series' log determinant.

    The determinant is that of the posterior precision over the prior's. ``h`` is read at knots.
    """
    rows = coefficients.shape[1]
    n = marks.size // rows
    factor = np.empty((3, marks.size))
    log_det = np.zeros(rows)
    for i in range(rows):
        phi, sigma, drift = coefficients[PHI, i], coefficients[SIGMA, i], coefficients[DRIFT, i]
        # The predicted variance is kept as top / bottom. Both recursions are linear, so no step
        # waits for a division, and bottom is the determinant so far: one log serves many steps.
        top, bottom, mean = 0.0, 1.0, 0.0
        for s in range(np.uint64(n)):
            t, ahead = np.uint64(i * n) + s, min(s + np.uint64(1), np.uint64(n - 1))
            weight, pull = precision[t], linear[t] - precision[t] * at(level, t)
            if marks[t] & KNOT:
                top, mean, weight, pull = 0.0, h[t] - at(level, t), 0.0, 0.0
            elif marks[t] & START:
                top = at(coefficients[FIRST_SD, i], s) ** 2 * bottom
                mean = at(coefficients[FIRST_MEAN, i], s)
            updated = bottom + weight * top
            inverse = 1.0 / updated
            variance = top * inverse
            mean = (bottom * inverse) * mean + variance * pull
            factor[SHIFT, t], factor[SD, t] = mean, variance
            link, noise = at(phi, ahead), at(sigma, ahead)
            top, bottom = link * link * top + noise * noise * updated, updated
            mean = link * mean + at(drift, ahead)
            if bottom > 1e100:
                log_det[i] += math.log(bottom)
                top, bottom = top / bottom, 1.0
        log_det[i] += math.log(bottom)
    _reverse(factor[SHIFT], factor[GAIN], factor[SD], coefficients, marks)
    return factor, log_det


@kernel
def _reverse(shift: Array, gain: Array, sd: Array, coefficients: Array, marks: Marks) -> None:
    """Turn filtered means and variances into backward conditionals, in a loop that vectorises."""
    rows = coefficients.shape[1]
    n = marks.size // rows
    one = np.uint64(1)
    for i in range(rows):
        phi, sigma, drift = coefficients[PHI, i], coefficients[SIGMA, i], coefficients[DRIFT, i]
        last = np.uint64((i + 1) * n - 1)
        for t in range(np.uint64(i * n), last):
            ahead = t + one - np.uint64(i * n)
            link, noise = 0.0 if marks[t + one] & START else at(phi, ahead), at(sigma, ahead)
            share = sd[t] / (link * link * sd[t] + noise * noise)
            gain[t] = link * share
            shift[t] -= link * share * (at(phi, ahead) * shift[t] + at(drift, ahead))
            sd[t] = noise * math.sqrt(share)
        gain[last], sd[last] = 0.0, math.sqrt(sd[last])


@kernel
def backward_sample(factor: Array, level: Column, u: Array, rows: int) -> Array:
    """The path whose standardised innovations are ``u``: a draw, if they are standard normal."""
    n = u.size // rows
    h = np.empty(u.size)
    for i in range(rows):
        x = 0.0
        for back in range(n):
            t = np.uint64((i + 1) * n - 1 - back)
            x = (factor[SHIFT, t] + factor[SD, t] * u[t]) + factor[GAIN, t] * x
            h[t] = x + at(level, t)
    return h


@kernel
def whiten(factor: Array, level: Column, h: Array) -> Array:
    """The inverse of `backward_sample`."""
    u = np.empty(h.size)
    last = h.size - 1
    for t in range(last):
        expected = factor[SHIFT, t] + factor[GAIN, t] * (h[t + 1] - at(level, t + 1))
        u[t] = (h[t] - at(level, t) - expected) / factor[SD, t]
    u[last] = (h[last] - at(level, last) - factor[SHIFT, last]) / factor[SD, last]
    return u


@kernel
def smooth(factor: Array, level: Column, rows: int) -> tuple[Array, Array]:
    """The mean and variance of each state."""
    n = factor.shape[1] // rows
    mean, variance = np.empty(n * rows), np.empty(n * rows)
    for i in range(rows):
        x = spread = 0.0
        for back in range(n):
            t = np.uint64((i + 1) * n - 1 - back)
            x = factor[SHIFT, t] + factor[GAIN, t] * x
            spread = factor[SD, t] ** 2 + factor[GAIN, t] ** 2 * spread
            mean[t], variance[t] = x + at(level, t), spread
    return mean, variance


@reduction
def log_prior_kernel(coefficients: Array, level: Column, marks: Marks, h: Array) -> Array:
    """Each series' log prior density without its normalising constant."""
    rows = coefficients.shape[1]
    n = h.size // rows
    out = np.empty(rows)
    one = np.uint64(1)
    for i in range(rows):
        phi, drift = coefficients[PHI, i], coefficients[DRIFT, i]
        first_mean = coefficients[FIRST_MEAN, i]
        scale, first_scale = 1.0 / coefficients[SIGMA, i], 1.0 / coefficients[FIRST_SD, i]
        total = ((h[i * n] - at(level, i * n) - at(first_mean, 0)) * at(first_scale, 0)) ** 2
        for t in range(np.uint64(i * n + 1), np.uint64((i + 1) * n)):
            s, x = t - np.uint64(i * n), h[t] - at(level, t)
            before = h[t - one] - at(level, t - one)
            step = (x - at(drift, s) - at(phi, s) * before) * at(scale, s)
            z = (x - at(first_mean, s)) * at(first_scale, s) if marks[t] & START else step
            total += z * z
        out[i] = -0.5 * total
    return out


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
