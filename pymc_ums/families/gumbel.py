"""Gumbel observations, with the path in the location."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.random.basic import GumbelRV

from pymc_ums.core.likelihood.forms import LogGamma
from pymc_ums.core.numerics.jit import Array
from pymc_ums.families.base import Law, Link, Piece, Tensor, register


@dataclass
class Gumbel(Law):
    """eta is the location."""

    beta: Tensor

    def pieces(self) -> list[Piece]:
        d = -self.y / self.beta
        return [Piece(LogGamma, (d - pt.log(self.beta), 1.0, 1 / self.beta, d))]

    def guess(self) -> Array:
        return self.y

    def cdf(self, eta: Array) -> tuple[Array, Array]:
        below = np.exp(-np.exp((eta - self.y) / self.beta))
        return below, below


@register(GumbelRV)
def gumbel(link: Link, y: Tensor, mu: Tensor, beta: Tensor) -> tuple[Tensor, Law]:
    return link.identity(mu), Gumbel(y, link.free(beta))
