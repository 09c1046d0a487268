"""Chains straight from the step, and weighted answers to compare them with."""

import arviz as az
import numpy as np
import pymc as pm
from scipy import special

from tests import checks


def walk(name, n, sigma, start=1.0):
    return pm.GaussianRandomWalk(name, sigma=sigma, init_dist=pm.Normal.dist(0, start), shape=n)


def draws_of(step, model, names, draws, tune=100):
    """A new chain, as (draws, coordinates) of the value variables ``names``."""
    members = getattr(step, "methods", [step])
    assert len(members) > 1 or not step._direct.target.scalar
    for member, rng in zip(members, np.random.default_rng(0).spawn(len(members)), strict=True):
        member.set_rng(rng)
    points = checks.run(step, model.initial_point(), draws, tune)
    return np.array([np.concatenate([x[name] for name in names], axis=None) for x in points])


def inefficiency(draws):
    """Of each column."""
    return np.array([len(x) / az.ess(x[None], method="mean") for x in draws.T])


def worst_z(draws, expected, error=0.0, slowest=10):
    """Over the means and the mean squares, whose ``expected`` values have a standard ``error``."""
    draws = checks.with_squares(draws)
    factors = inefficiency(draws)
    assert factors.max() < slowest, factors.round(1)  # or the comparison would have no power
    variance = draws.var(axis=0) * factors / len(draws) + error**2
    return np.max(np.abs(draws.mean(axis=0) - expected) / np.sqrt(variance))


def weighted(prior_draws, log_likelihood):
    """The posterior means and mean squares by importance sampling, and their standard errors."""
    weights, x = special.softmax(log_likelihood), checks.with_squares(prior_draws)
    assert 1 / (weights @ weights) > 1000
    means = weights @ x
    return means, np.sqrt(weights**2 @ (x - means) ** 2)


def gaussian_posterior(covariances, design, noise, y):
    """For each prior covariance: the evidence, and the posterior's means and mean squares."""
    seen = design @ covariances
    total = seen @ design.T + noise
    gain = np.linalg.solve(total, seen)
    means = y @ gain
    variances = np.diagonal(covariances, axis1=1, axis2=2) - (seen * gain).sum(axis=1)
    squares = np.linalg.solve(total, y[:, None])[..., 0] @ y
    return -0.5 * (np.linalg.slogdet(total)[1] + squares), means, variances + means**2


def uniform_rule(*counts):
    """Gauss-Legendre nodes in the unit cube, (nodes, axes), and the logs of their weights."""
    nodes, weights = zip(*map(np.polynomial.legendre.leggauss, counts), strict=True)
    grid = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, len(counts))
    return (grid + 1) / 2, sum(np.meshgrid(*map(np.log, weights), indexing="ij")).ravel()


def mixed(parameters, log_weights, means, squares):
    """The means and then the mean squares of (parameters, states), from those at each node."""
    return special.softmax(log_weights) @ np.hstack([parameters, means, parameters**2, squares])


def in_unit_cube(draws, count):
    """With the first ``count`` columns, which are of uniform variables, scaled to (0, 1)."""
    return np.column_stack([special.expit(draws[:, :count]), draws[:, count:]])
