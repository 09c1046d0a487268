"""The filter and smoother against dense algebra."""

import numpy as np
import pytest
from scipy import linalg, stats

from pymc_ums.core.gaussian import kalman
from pymc_ums.core.gaussian.algebra import KNOT, Knots
from pymc_ums.core.gaussian.ar1 import AR1, Diagonal


class Dense:
    """A random batch of paths with restarts, drifts, a moving level and some missing data."""

    def __init__(self, rows, n, seed=0, sharpness=1.0, varying=False):
        rng = np.random.default_rng(seed)
        size = rows * n
        self.rows = rows
        self.coefficients = rng.uniform(
            [-1, 0.1, -1, -1, 0.5], [1.05, 2, 1, 1, 3], (n, rows, 5) if varying else (rows, 5)
        ).T.copy()
        self.level = rng.normal(size=size)
        self.marks = ((rng.random(size) < 0.1) | (np.arange(size) % n == 0)).astype(np.uint8)
        self.precision = sharpness * rng.exponential(size=size) * (rng.random(size) < 0.8)
        self.linear = rng.normal(size=size)
        self.pseudo = Diagonal(self.precision, self.linear)
        phi, sigma, drift, first_mean, first_sd = np.repeat(
            self.coefficients.reshape(5, -1), 1 if varying else n, axis=1
        )
        lag = np.eye(size) - np.diag(np.where(self.marks, 0, phi)[1:], -1)
        root = lag / np.where(self.marks, first_sd, sigma)[:, None]
        self.prior_precision = root.T @ root
        self.prior_mean = self.level + linalg.solve(lag, np.where(self.marks, first_mean, drift))
        self.covariance = linalg.inv(self.prior_precision + np.diag(self.precision))
        self.mean = self.covariance @ (self.prior_precision @ self.prior_mean + self.linear)

    def filter(self, marks=None, h=None):
        marks, h = self.marks if marks is None else marks, self.mean if h is None else h
        law, pseudo = AR1(self.coefficients, self.level, self.marks), self.pseudo
        return law.condition(pseudo, Knots(marks, h)).factor

    def law_of_draws(self, factor):
        mean = factor.draw(np.zeros(self.mean.size))
        root = np.column_stack([factor.draw(u) - mean for u in np.eye(mean.size)])
        return mean, root @ root.T


@pytest.fixture(params=[(1, 1, 1), (1, 2, 1), (3, 1, 1), (3, 20, 1), (1, 150, 1e6)], ids=str)
def dense(request):
    rows, n, sharpness = request.param  # the last case overflows an unscaled determinant
    return Dense(rows, n, sharpness=sharpness)


def test_draws_have_the_posterior_law(dense):
    mean, covariance = dense.law_of_draws(dense.filter())
    np.testing.assert_allclose(mean, dense.mean, atol=1e-9)
    np.testing.assert_allclose(covariance, dense.covariance, atol=1e-9)


def test_smoother(dense):
    mean, variance = dense.filter().moments()
    np.testing.assert_allclose(mean, dense.mean, atol=1e-9)
    np.testing.assert_allclose(variance, np.diag(dense.covariance), rtol=1e-8)


def test_determinant(dense):
    expected = -np.linalg.slogdet(dense.covariance)[1] - np.linalg.slogdet(dense.prior_precision)[1]
    assert dense.filter().log_det.sum() == pytest.approx(expected, abs=1e-8)


def test_whiten_undoes_sampling(dense):
    u, factor = np.random.default_rng(1).normal(size=dense.mean.size), dense.filter()
    np.testing.assert_allclose(factor.whiten(factor.draw(u)), u, atol=1e-9)


def test_prior_and_marginal(dense):
    h = dense.mean
    prior = stats.multivariate_normal(dense.prior_mean, linalg.inv(dense.prior_precision)).logpdf(h)
    law = AR1(dense.coefficients, dense.level, dense.marks)
    assert law.log_density(h).sum() == pytest.approx(prior, abs=1e-7)

    peak = -0.5 * np.linalg.slogdet(2 * np.pi * dense.covariance)[1]
    expected = prior + dense.linear @ h - 0.5 * dense.precision @ h**2 - peak
    coefficients = np.stack([dense.coefficients * 0.9] * 10 + [dense.coefficients], axis=-1)
    level = np.column_stack([dense.level + 1] * 10 + [dense.level])
    lanes = kalman.log_marginals(coefficients, level, dense.marks, dense.precision, dense.linear)
    assert lanes[-1] == pytest.approx(expected, abs=1e-5)


def test_knots_condition_the_path():
    dense, rng = Dense(3, 20), np.random.default_rng(2)
    h, knots = rng.normal(size=60), (rng.random(60) < 0.2) | np.isin(np.arange(60), [0, 19, 20, 59])
    marks = (dense.marks | knots * KNOT).astype(np.uint8)
    mean, covariance = dense.law_of_draws(dense.filter(marks, h))
    gain = dense.covariance[:, knots] @ linalg.inv(dense.covariance[np.ix_(knots, knots)])
    np.testing.assert_allclose(mean, dense.mean + gain @ (h - dense.mean)[knots], atol=1e-9)
    np.testing.assert_allclose(
        covariance, dense.covariance - gain @ dense.covariance[knots], atol=1e-9
    )


@pytest.mark.parametrize("n", [1, 20])
def test_coefficients_that_vary_over_time(n):
    dense = Dense(3, n, varying=True)
    prior, h = AR1(dense.coefficients, dense.level, dense.marks), dense.mean
    factor = prior.factorise(dense.pseudo)
    mean, covariance = dense.law_of_draws(factor)
    np.testing.assert_allclose(mean, dense.mean, atol=1e-9)
    np.testing.assert_allclose(covariance, dense.covariance, atol=1e-9)
    law = stats.multivariate_normal(dense.prior_mean, linalg.inv(dense.prior_precision))
    assert prior.log_density(h).sum() == pytest.approx(law.logpdf(h), abs=1e-7)
    ratio = linalg.det(dense.covariance @ dense.prior_precision)
    assert factor.log_det.sum() == pytest.approx(-np.log(ratio), abs=1e-8)

    rng, expected, flat = np.random.default_rng(0), h.copy(), np.zeros(h.size)
    new, exponentials = h + rng.normal(size=h.size), rng.exponential(size=h.size)
    for t in range(h.size):
        trial = np.where(np.arange(h.size) == t, new, expected)
        if law.logpdf(trial) - law.logpdf(expected) > -exponentials[t]:
            expected = trial
    prior.accept_in_turn(h, flat, new, flat.copy(), exponentials)
    np.testing.assert_array_equal(new, expected)
