"""A compiled single-move slice sampler: the baseline that the paper compares itself with.

Each state is drawn in turn given its neighbours, by Neal's stepping out and shrinkage. The shape
takes the paper's random-walk step. Priors: mu ~ N(0, 5^2), phi ~ U(-1, 1), sigma ~ HalfNormal(1),
shape ~ U(0, 10).
"""

import math

import numba
import numpy as np

LAWS = ("weibull", "gamma", "normal")


@numba.njit
def _kernel(law, shape):
    """The log-likelihood is constant + nu x - e^x, with x = power (log y + shift - h)."""
    if law == 0:
        return math.log(shape), 1.0, shape, math.lgamma(1 + 1 / shape)
    if law == 1:
        return -math.lgamma(shape), shape, 1.0, math.log(shape)
    return 0.0, 0.5, 1.0, -math.log(2.0)


@numba.njit
def _state_density(h, mean, precision, nu, power, data):
    x = power * (data - h)
    return nu * x - math.exp(x) - 0.5 * precision * (h - mean) ** 2


@numba.njit
def _parameter_density(value, which, theta, sums, n):
    mu = value if which == 0 else theta[0]
    phi = value if which == 1 else theta[1]
    sigma = value if which == 2 else theta[2]
    if abs(phi) >= 1 or sigma <= 0:
        return -np.inf
    first, now, before, now_squared, before_squared, cross = sums
    drift = mu * (1 - phi)
    squares = now_squared - 2 * phi * cross + phi**2 * before_squared
    squares += (
        (n - 1) * drift**2 - 2 * drift * (now - phi * before) + (1 - phi**2) * (first - mu) ** 2
    )
    path = 0.5 * math.log(1 - phi**2) - n * math.log(sigma) - 0.5 * squares / sigma**2
    return path - mu**2 / 50 - sigma**2 / 2


def _slicer(density):
    @numba.njit
    def draw(rng, x, width, *arguments):
        level = density(x, *arguments) - rng.standard_exponential()
        low = x - width * rng.random()
        high = low + width
        while density(low, *arguments) > level:
            low -= width
        while density(high, *arguments) > level:
            high += width
        while True:
            proposal = low + (high - low) * rng.random()
            if density(proposal, *arguments) > level:
                return proposal
            low, high = (proposal, high) if proposal < x else (low, proposal)

    return draw


_draw_state, _draw_parameter = _slicer(_state_density), _slicer(_parameter_density)


@numba.njit
def _log_likelihood(law, shape, log_y, h):
    constant, nu, power, shift = _kernel(law, shape)
    total = constant * h.size
    for t in range(h.size):
        total += _state_density(h[t], 0.0, 0.0, nu, power, log_y[t] + shift)
    return total


@numba.njit
def _run(rng, law, log_y, theta, free, tune, parameters, paths):
    n, h = log_y.size, np.full(log_y.size, theta[0])
    for i in range(-tune, len(parameters)):
        mu, phi, sigma, shape = theta
        _, nu, power, shift = _kernel(law, shape)
        for t in range(n):
            inner = 0 < t < n - 1
            weight = 1 + phi**2 if inner else 1.0
            pull = (h[t - 1] - mu if t > 0 else 0.0) + (h[t + 1] - mu if t < n - 1 else 0.0)
            mean, precision = mu + phi * pull / weight, weight / sigma**2
            h[t] = _draw_state(rng, h[t], 3 * sigma, mean, precision, nu, power, log_y[t] + shift)
        if law < 2:
            proposal = shape * math.exp(0.1 * rng.standard_normal())
            gain = _log_likelihood(law, proposal, log_y, h) - _log_likelihood(law, shape, log_y, h)
            if proposal < 10 and gain + math.log(proposal / shape) > -rng.standard_exponential():
                theta[3] = proposal
        if free:
            a, b = h[1:], h[:-1]
            sums = (h[0], a.sum(), b.sum(), (a * a).sum(), (b * b).sum(), (a * b).sum())
            for which, width in enumerate((1.0, 0.05, 0.05)):
                theta[which] = _draw_parameter(rng, theta[which], width, which, theta, sums, n)
        if i >= 0:
            parameters[i] = theta
            if len(paths):
                paths[i] = h


def sample(law, y, start, *, draws, tune, free=True, keep_path=False, seed=0):
    """Draws of (mu, phi, sigma, shape), and of the path. Unless ``free``, the first three stay."""
    parameters, paths = np.empty((draws, 4)), np.empty((draws * keep_path, len(y)))
    log_y, theta = np.log(y**2 if law == "normal" else y), np.array(start, float)
    _run(np.random.default_rng(seed), LAWS.index(law), log_y, theta, free, tune, parameters, paths)
    return parameters, paths
