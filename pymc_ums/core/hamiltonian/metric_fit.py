"""Fit the metric to draws and their gradients, by Fisher divergence, as nutpie does.

For a Gaussian law the two together give the covariance exactly, from very few draws.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_ums.core.hamiltonian.metric import Metric, Stretch
from pymc_ums.core.numerics.jit import Array
from pymc_ums.core.settings import GENERAL

RIDGE = 1e-5


def from_gradient(y: Array, gradient: Array, parameters: int) -> Metric:
    """Before any draws. Innovations are taken to be standard normal."""
    is_parameter = np.arange(y.size) < parameters
    scale = np.where(is_parameter, 1 / np.sqrt(np.maximum(np.abs(gradient), 1)), 1.0)
    return Metric(np.where(is_parameter, y, 0.0), scale, Stretch.none(), Stretch.none())


def fit(y: Array, gradient: Array, parameters: int, old: Metric) -> Metric:
    """To rows of coordinates and of the gradients at them."""
    scale = _spread(y, gradient, len(y))
    scale = np.where(np.isfinite(scale) & (scale > 0), scale, old.scale)
    x, g = (y - y.mean(axis=0)) / scale, gradient * scale
    narrow = _stretch(x[:, :parameters], g[:, :parameters])
    x, g = narrow(x, -1), narrow(g, 1)
    wide = _stretch(x, g) if parameters < y.shape[1] else Stretch.none()
    # The mean gradient is zero, so the draws' own tells by how much their mean is off.
    shift = np.clip(wide(g.mean(axis=0), 1), -3, 3)
    return Metric(y.mean(axis=0) + scale * narrow(wide(shift, 1), 1), scale, narrow, wide)


class Fit(NamedTuple):
    """A metric, and how near to a standard normal law it brings the draws."""

    metric: Metric
    normality: float  # the lowest correlation of a position with minus its gradient
    misfit: float  # the variance of the force, summed over the coordinates


def judged(metric: Metric, y: Array, gradient: Array) -> Fit:
    """By rows of coordinates and of the gradients at them."""
    x, g = metric.position(y), metric.wide(metric.narrow(gradient * metric.scale, 1), 1)
    x, g = x - x.mean(axis=0), g - g.mean(axis=0)
    correlations = -np.mean(x * g, axis=0) / (x.std(axis=0) * g.std(axis=0))
    return Fit(metric, float(correlations.min()), float((x + g).var(axis=0).sum()))


def _spread(x: Array, gradient: Array, draws: float) -> Array:
    """At most the sd, were the ``draws`` many. In a straight tail it would be infinite."""
    sd = x.std(axis=0)
    return np.minimum(np.sqrt(sd / gradient.std(axis=0)), (1 + GENERAL.reach / draws) * sd)


def _stretch(x: Array, g: Array) -> Stretch:
    """Unless draws are plenty, some find the directions and the others measure them."""
    count, size = x.shape
    if count < GENERAL.fewest_directed or size < 2:
        return Stretch.none()
    split = count if count > 1.5 * size + GENERAL.fewest_directed else 2 * count // 3
    fresh = slice(split % count, None)
    span = np.vstack([part - part.mean(axis=0) for part in (x[:split], g[:split])])
    if len(span) < size:  # the directions lie in that span, so work in a basis of it
        squares, vectors = np.linalg.eigh(span @ span.T)
        kept = squares > 1e-10 * squares[-1]
        lengths, vectors = np.sqrt(squares[kept]), vectors[:, kept]
        weights = (vectors / lengths @ _directions(*np.split(vectors * lengths, 2))).T
    else:
        span, weights = np.eye(size), _directions(*np.split(span, 2)).T
    x, g = (part[fresh] @ span.T @ weights.T for part in (x, g))
    factors = _spread(x, g, len(x) / size)
    least = np.log(GENERAL.notable) + (split < count) / np.sqrt(len(x))
    kept = np.isfinite(np.log(factors)) & (np.abs(np.log(factors)) > least)
    directions = np.linalg.qr((weights[kept] @ span).T)[0].T  # orthonormal, despite rounding
    return Stretch(np.ascontiguousarray(directions), factors[kept])


def _directions(x: Array, g: Array) -> Array:
    """The axes of the geometric mean of the draws' covariance and the gradients' inverse one."""
    of_draws, of_gradients = (
        part.T @ part / len(part) + RIDGE * np.eye(part.shape[1]) for part in (x, g)
    )
    root = np.linalg.cholesky(of_gradients)
    squares, vectors = np.linalg.eigh(root.T @ of_draws @ root)
    half = linalg.solve_triangular(root.T, vectors * np.maximum(squares, RIDGE**2) ** 0.25)
    return np.linalg.eigh(half @ half.T)[1]
