"""A `Target` written without PyMC: Gamma durations, each series with four uniform parameters."""

import numpy as np
from scipy import special, stats

from pymc_ums.core.gaussian.ar1 import AR1, AR1Batch
from pymc_ums.core.likelihood.forms import LogGamma
from pymc_ums.core.likelihood.terms import Term
from pymc_ums.core.target import Conditional, Layout


class Toy:
    scalar, effects, watched = True, slice(0), np.empty(0, np.intp)

    def __init__(self, y, ranges):
        self.y, (self.rows, self.n) = y, y.shape
        self.low, self.high = np.transpose(ranges)
        self.marks = (np.arange(y.size) % self.n == 0).astype(np.uint8)
        self.default = np.zeros(4 * self.rows)
        index, role = np.arange(4 * self.rows).reshape(-1, 4), np.arange(4 * self.rows) % 4
        shared, series = (index[0], index[:, :0]) if self.rows == 1 else (index[0, :0], index)
        self.layout = Layout(
            shared, series, index[0, :0], role < 3, role % 3 > 0, role == 3, role == 3
        )

    def constrain(self, values):
        return self.low + (self.high - self.low) * special.expit(values.reshape(-1, 4))

    def law(self, values):
        mu, phi, sigma, _ = self.constrain(values).T
        prior = -(np.logaddexp(0, values) + np.logaddexp(0, -values)).reshape(-1, 4).sum(axis=1)
        return prior, np.array([phi, sigma, 0 * mu, 0 * mu, sigma / np.sqrt(1 - phi**2)]), mu

    def evaluate(self, values):
        prior, coefficients, mu = self.law(values)
        zeta, log_y = np.repeat(self.constrain(values)[:, 3], self.n), np.log(self.y.ravel())
        constant = zeta * np.log(zeta) - special.gammaln(zeta) + (zeta - 1) * log_y
        term = Term(LogGamma(constant, zeta, -1.0, np.log(zeta) + log_y), 0.0, 1.0)
        path = AR1(coefficients, np.repeat(mu, self.n), self.marks)
        return Conditional(prior.sum(), prior, path, [term])

    def evaluate_priors(self, values):
        prior, coefficients, mu = self.law(values.ravel())
        return prior, AR1Batch(coefficients[:, None].copy(), mu[None].copy(), self.marks)

    def guesses(self, values):
        return [np.log(self.y.ravel())]

    def log_likelihood(self, h, zeta):
        return stats.gamma.logpdf(self.y[0], zeta, scale=np.exp(h) / zeta)
