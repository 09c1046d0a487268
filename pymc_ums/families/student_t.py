"""Student-t observations, with the path in the scale."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import StudentT
from scipy.special import stdtr

from pymc_ums.core.likelihood.forms import LogBeta
from pymc_ums.core.numerics.jit import Array
from pymc_ums.families.base import Law, Link, Piece, Tensor, register

LARGE_NU = 1e4
"""Beyond it the log-gammas cancel more and more, while their series is exact to rounding."""


@dataclass
class StudentScale(Law):
    """eta is the log of the scale."""

    nu: Tensor
    mu: Tensor

    def pieces(self) -> list[Piece]:
        nu = self.nu
        constant = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - 0.5 * pt.log(np.pi * nu)
        constant = pt.where(nu > LARGE_NU, -0.5 * np.log(2 * np.pi) - 0.25 / nu, constant)
        d = 2 * pt.log(pt.abs(self.y - self.mu)) - pt.log(nu)
        return [Piece(LogBeta, (constant, 0.5, (nu + 1) / 2, -2.0, d))]

    def guess(self) -> Array:
        return np.log(np.abs(self.y - self.mu))

    def cdf(self, eta: Array) -> tuple[Array, Array]:
        below = stdtr(self.nu, (self.y - self.mu) * np.exp(-eta))
        return below, below


@register(StudentT.rv_type)
def student_t(link: Link, y: Tensor, nu: Tensor, mu: Tensor, sigma: Tensor) -> tuple[Tensor, Law]:
    law = StudentScale(y, link.free(nu), link.free(mu))
    return link.log(sigma), law
