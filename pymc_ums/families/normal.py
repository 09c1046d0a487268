"""Normal observations, with the path in the scale (stochastic volatility) or in the mean."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.random.basic import NormalRV
from scipy.special import ndtr

from pymc_ums.core.likelihood.forms import Gaussian, LogGamma
from pymc_ums.core.numerics.jit import Array
from pymc_ums.core.numerics.simd import LOG_2
from pymc_ums.families.base import Law, Link, Piece, Tensor, register

_CONSTANT = -0.5 * np.log(2 * np.pi)


@dataclass
class NormalScale(Law):
    """eta is the log of the sd. An observation equal to its mean is taken exactly: d = -inf."""

    mu: Tensor

    def pieces(self) -> list[Piece]:
        d = 2 * pt.log(pt.abs(self.y - self.mu)) - LOG_2
        return [Piece(LogGamma, (_CONSTANT, 0.5, -2.0, d))]

    def guess(self) -> Array:
        return np.log(np.abs(self.y - self.mu))

    def cdf(self, eta: Array) -> tuple[Array, Array]:
        below = ndtr((self.y - self.mu) * np.exp(-eta))
        return below, below


@dataclass
class NormalMean(Law):
    """eta is the mean."""

    sigma: Tensor

    def pieces(self) -> list[Piece]:
        return [Piece(Gaussian, (_CONSTANT - pt.log(self.sigma), self.y, 1 / self.sigma**2))]

    def guess(self) -> Array:
        return self.y

    def cdf(self, eta: Array) -> tuple[Array, Array]:
        below = ndtr((self.y - eta) / self.sigma)
        return below, below


@register(NormalRV)
def normal(link: Link, y: Tensor, mu: Tensor, sigma: Tensor) -> tuple[Tensor, Law]:
    if link.sees(sigma):
        return link.log(sigma), NormalScale(y, link.free(mu))
    return link.identity(mu), NormalMean(y, link.free(sigma))
