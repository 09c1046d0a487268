"""Poisson and negative binomial counts, with the path in the log of the mean."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.random.basic import NegBinomialRV, PoissonRV
from scipy import special

from pymc_ums.core.likelihood.forms import LogBeta, LogGamma
from pymc_ums.core.numerics.jit import Array
from pymc_ums.families.base import Law, Link, Piece, Tensor, register

POISSON_LIMIT = 1e10
"""Beyond this dispersion parameter rounding spoils the log-gammas, and PyMC too uses a Poisson."""


class Count(Law):
    """A whole number from 0 up."""

    @abstractmethod
    def at_most(self, count: Array, eta: Array) -> Array:
        """``P(Y <= count)``, for counts from 0."""

    def guess(self) -> Array:
        return np.log(self.y + 0.5)

    def cdf(self, eta: Array) -> tuple[Array, Array]:
        below = np.where(self.y > 0, self.at_most(np.maximum(self.y - 1, 0), eta), 0.0)
        return below, self.at_most(self.y, eta)

    def check(self, name: str) -> None:
        whole = np.isfinite(self.y) & (self.y >= 0) & (self.y == np.round(self.y))
        self.refuse(name, ~whole, "Give a whole number from 0 up, or NaN for a missing one.")


class Poisson(Count):
    """eta is the log of the mean."""

    def pieces(self) -> list[Piece]:
        return [Piece(LogGamma, (-pt.gammaln(self.y + 1), self.y, 1.0, 0.0))]

    def at_most(self, count: Array, eta: Array) -> Array:
        return special.gammaincc(count + 1, np.exp(eta))


@dataclass
class NegativeBinomial(Count):
    """eta is the log of the mean, which unlike the logit stays put when alpha moves."""

    alpha: Tensor

    def pieces(self) -> list[Piece]:
        y, alpha = self.y, pt.minimum(self.alpha, POISSON_LIMIT)
        ways = pt.gammaln(y + alpha) - pt.gammaln(alpha) - pt.gammaln(y + 1)
        return [Piece(LogBeta, (ways - y * pt.log(alpha), y, y + alpha, 1.0, -pt.log(alpha)))]

    def at_most(self, count: Array, eta: Array) -> Array:
        return special.betainc(self.alpha, count + 1, special.expit(np.log(self.alpha) - eta))


@register(PoissonRV)
def poisson(link: Link, y: Tensor, mu: Tensor) -> tuple[Tensor, Law]:
    return link.log(mu), Poisson(y)


@register(NegBinomialRV)
def negative_binomial(link: Link, y: Tensor, n: Tensor, p: Tensor) -> tuple[Tensor, Law]:
    alpha = link.free(n)
    return pt.log(alpha) - link.logit(p), NegativeBinomial(y, alpha)
