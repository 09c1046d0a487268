"""Bernoulli and binomial observations, with the path in the logit."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.random.basic import BernoulliRV, BinomialRV
from scipy import special

from pymc_ums.core.likelihood.forms import LogBeta
from pymc_ums.core.numerics.jit import Array
from pymc_ums.families.base import Law, Link, Piece, Tensor, register
from pymc_ums.families.counts import Count


@dataclass
class Binomial(Count):
    """eta is the logit of the probability of success."""

    n: Tensor

    def pieces(self) -> list[Piece]:
        y, n = self.y, self.n
        ways = pt.gammaln(n + 1) - pt.gammaln(y + 1) - pt.gammaln(n - y + 1)
        return [Piece(LogBeta, (pt.where(y <= n, ways, np.nan), y, n, 1.0, 0.0))]

    def guess(self) -> Array:
        return np.log((self.y + 0.5) / (self.n - self.y + 0.5))

    def at_most(self, count: Array, eta: Array) -> Array:
        failures = np.maximum(self.n - count, 1)
        return np.where(
            count < self.n, special.betainc(failures, count + 1, special.expit(-eta)), 1
        )

    def check(self, name: str) -> None:
        super().check(name)
        self.refuse(name, self.y > self.n, "It cannot exceed the number of trials.")


@register(BernoulliRV)
def bernoulli(link: Link, y: Tensor, p: Tensor) -> tuple[Tensor, Law]:
    return link.logit(p), Binomial(y, pt.as_tensor(np.float64(1)))


@register(BinomialRV)
def binomial(link: Link, y: Tensor, n: Tensor, p: Tensor) -> tuple[Tensor, Law]:
    return link.logit(p), Binomial(y, link.free(n))
