"""Independent answers: dense quadrature on one fixed grid, and dense Gaussian algebra."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


def trace(count=1, chains=1, **values):
    """A posterior that repeats one point."""
    return xr.Dataset(
        {
            name: (
                ("chain", "draw", *(f"{name}_dim_{i}" for i in range(np.ndim(x)))),
                np.broadcast_to(x, (chains, count, *np.shape(x))).astype(float),
            )
            for name, x in values.items()
        },
        {"chain": np.arange(chains), "draw": np.arange(count)},
    )


def log_sum(w, axis=-1):
    top = w.max(axis, keepdims=True)
    return np.squeeze(top, axis) + np.log(np.exp(np.maximum(w - top, -100)).sum(axis))


class Quadrature:
    """``fit`` is the log-likelihood by (time, node) on the evenly spaced nodes ``h``."""

    def __init__(self, h, fit, mu, phi, sigma, first_sd=None):
        fit, log_step = np.maximum(fit, -1e200), np.log(h[1] - h[0])
        move = stats.norm.logpdf(h[:, None], mu + phi * (h - mu), sigma) + log_step
        law = stats.norm.logpdf(h, mu, first_sd or sigma / np.sqrt(1 - phi**2)) + log_step
        self.predicted, self.terms, later = np.empty(fit.shape), np.empty(len(fit)), 0 * fit
        for t in range(len(fit)):
            self.predicted[t], self.terms[t] = law, log_sum(law + fit[t])
            law = log_sum(move + (law + fit[t] - self.terms[t]))
        for t in range(len(fit) - 1, 0, -1):
            later[t - 1] = log_sum(move.T + (fit[t] + later[t]))
        without = self.predicted + later
        self.loo = log_sum(without + fit) - log_sum(without)
        self.filtered = np.exp(self.predicted + fit - self.terms[:, None])
        self.smoothed = np.exp(without + fit - log_sum(without + fit)[:, None])


def ar1_covariance(n, phi, sigma, restart=None):
    lags = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    day = np.zeros(n) if restart is None else np.cumsum(restart)
    return sigma**2 / (1 - phi**2) * phi**lags * np.equal.outer(day, day)


def conditional(mean, covariance, y, target, given):
    """The law of element ``target`` of a normal vector, given those at ``given``."""
    given = np.array(given, int)
    weights = np.linalg.solve(covariance[np.ix_(given, given)], covariance[given, target])
    variance = covariance[target, target] - weights @ covariance[given, target]
    return stats.norm(mean[target] + weights @ (y[given] - mean[given]), np.sqrt(variance))


def simulate_path(rng, shape, mu, phi, sigma):
    x = sigma * rng.standard_normal(shape)
    x[..., 0] /= np.sqrt(1 - phi**2)
    for t in range(1, x.shape[-1]):
        x[..., t] += phi * x[..., t - 1]
    return mu + x
