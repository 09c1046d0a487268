"""Interval probabilities against quadrature in logs, far into the tails."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, special

from pymc_ums.core.likelihood.intervals import GammaInterval, WeibullInterval


def log_mass(nu, low, high):
    """Of the log-gamma density between two points."""
    peak = np.clip(np.log(nu), low, high)
    reach = 1 / (abs(nu - np.exp(peak)) + np.sqrt(np.exp(peak)))
    low, high = max(low - peak, -60 * reach - 60 / nu), min(high - peak, 60 * reach, 700)
    cuts = np.unique(
        np.clip(
            np.append(np.outer([-1, 1], reach * 3.0 ** np.arange(-3, 9)), [0, -1e9, 1e9]), low, high
        )
    )
    with np.errstate(over="ignore"):
        parts = [
            integrate.quad(
                lambda s: np.exp(nu * s - np.exp(peak) * np.expm1(s)),
                a,
                b,
                epsabs=1e-14 * reach,
                epsrel=1e-12,
            )[0]
            for a, b in pairwise(cuts)
        ]
    return nu * peak - np.exp(peak) + np.log(sum(parts)) - special.gammaln(nu)


LOW = np.array([0, 0.5, 1.5, 9.5, 4591.5, 1e6 - 0.5, 3.0])
HIGH = np.array([0.5, 1.5, 2.5, 10.5, 4592.5, 1e6 + 0.5, np.inf])


@pytest.mark.parametrize("shape", [0.05, 0.7, 1.0, 3.0, 200.0])
@pytest.mark.parametrize("eta", [-3.0, 0.0, 1.0, 8.0, 40.0])
def test_gamma(shape, eta):
    with np.errstate(divide="ignore"):
        lower, upper = np.log(LOW), np.log(HIGH)
    ours = GammaInterval(shape, lower, upper).log_density(np.full((1, 7), eta))[0]
    shift = np.log(shape) - eta
    expected = [log_mass(shape, a + shift, b + shift) for a, b in zip(lower, upper, strict=True)]
    np.testing.assert_allclose(ours, expected, rtol=1e-9, atol=1e-8)
    many = GammaInterval(shape, np.tile(lower, 40), np.tile(upper, 40))  # which makes a table
    found = many.log_density(np.full((1, 280), eta))[0]
    np.testing.assert_allclose(found, np.tile(expected, 40), rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("shape", [0.05, 0.6, 1.0, 2.5, 9.0])
@pytest.mark.parametrize("power", [0.5, 1.0])
def test_the_table_of_the_gamma_law_is_used_and_is_exact_to_rounding(shape, power):
    rng = np.random.default_rng(0)
    eta = rng.normal(3, 1, (1, 3000))
    y = np.ceil(np.exp(eta[0]) * rng.gamma(shape, 1 / shape, 3000) ** (1 / power))
    bounds = np.log(np.maximum(y - 0.5, 1)), np.log(y + 0.5)
    tabulated, plain = (
        GammaInterval(x, *bounds, power, 0.0) for x in (shape, np.full(3000, shape))
    )
    ours, expected = tabulated.log_density(eta), plain.log_density(eta)
    np.testing.assert_allclose(ours, expected, rtol=1e-12, atol=3e-10)
    assert np.mean(ours != expected) > 0.8


@pytest.mark.parametrize("shape", [0.05, 0.7, 1.0, 3.0])
@pytest.mark.parametrize("eta", [-3.0, 0.0, 1.0, 8.0, 400.0])
def test_weibull(shape, eta):
    with np.errstate(divide="ignore"):
        lower, upper = np.log(LOW), np.log(HIGH)
    ours = WeibullInterval(shape, lower, upper).log_density(np.full((1, 7), eta))[0]
    before, width = np.exp(shape * (lower - eta)), -np.expm1(shape * (lower - upper))
    log_hazard = shape * (upper - eta) + np.log(width)
    within = np.log(-np.expm1(-np.exp(np.maximum(log_hazard, -40))))
    expected = np.where(log_hazard < -40, log_hazard, within) - before
    np.testing.assert_allclose(ours, expected, rtol=1e-12, atol=1e-13)
    # A run of one interval takes the short way if its hazard is small.
    runs = WeibullInterval(shape, np.repeat(lower, 300), np.repeat(upper, 300))
    found = runs.log_density(np.full((2, 2100), eta))
    np.testing.assert_allclose(found, [np.repeat(expected, 300)] * 2, rtol=1e-12, atol=1e-13)
