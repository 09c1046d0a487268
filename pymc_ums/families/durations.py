"""Exponential, Weibull and Gamma durations: exact, rounded or censored."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.continuous import WeibullBetaRV
from pytensor.tensor.random.basic import ExponentialRV, GammaRV
from scipy import special

from pymc_ums.core.likelihood.forms import Form, LogGamma
from pymc_ums.core.likelihood.intervals import GammaInterval, WeibullInterval
from pymc_ums.core.numerics.jit import Array
from pymc_ums.distributions import duration_ops as ops
from pymc_ums.distributions.duration_laws import is_exact
from pymc_ums.distributions.validation import check_durations, check_positive
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.families.base import Affine, Law, Link, Piece, Tensor, register

LARGEST_GAMMA_SHAPE = 1e10
"""Larger ones count as this. Rounding would spoil their density, and the noise is already 1e-5."""


@dataclass
class Duration(Law):
    """A positive time. The fields that do not apply are None."""

    shape: Tensor
    resolution: Tensor | None = None
    lower: Tensor | None = None  # the bounds of pm.Censored
    upper: Tensor | None = None

    interval: ClassVar[type[Form]]

    @abstractmethod
    def density(self) -> tuple[Tensor, ...]:
        """The `LogGamma` columns of an exact observation."""

    @abstractmethod
    def probability_below(self, log_time: Array, eta: Array) -> Array:
        """The distribution function of the true duration."""

    def bounds(self, xp: Tensor) -> tuple[Tensor, Tensor]:
        """Between which the true duration lies. ``xp`` is NumPy or PyTensor."""
        half = 0.0 if self.resolution is None else self.resolution / 2
        low, high = xp.maximum(self.y - half, 0.0), self.y + half
        if self.lower is not None:
            low = xp.where(self.y <= self.lower, 0.0, low)
            high = xp.where(self.y >= self.upper, np.inf, high)
        return low, high

    def pieces(self) -> list[Piece]:
        if self.resolution is None and self.lower is None:
            return [Piece(LogGamma, self.density())]
        low, high = self.bounds(pt)
        shape = pt.where(self.shape > 0, self.shape, np.nan)
        if self.resolution is not None:
            return [Piece(self.interval, (shape, pt.log(low), pt.log(high)))]
        censored = low < high
        low, high = pt.where(censored, low, 0.0), pt.where(censored, high, np.inf)  # cheapest
        return [
            Piece(LogGamma, self.density(), ~censored),
            Piece(self.interval, (shape, pt.log(low), pt.log(high)), censored),
        ]

    def guess(self) -> Array:
        return np.log(np.maximum(self.y, 0.0 if self.resolution is None else self.resolution / 4))

    def cdf(self, eta: Array) -> tuple[Array, Array]:
        low, high = self.bounds(np)
        below = self.probability_below(np.log(low), eta)
        exact = self.resolution is None and self.lower is None
        return below, below if exact else self.probability_below(np.log(high), eta)

    def data(self) -> list[Tensor]:
        return [x for x in (self.resolution, self.lower, self.upper) if x is not None]

    def check(self, name: str) -> None:
        check_positive(f"Variable '{name}': resolution", self.resolution)
        self.check_values(name)
        if self.lower is not None:
            outside = (self.y < self.lower) | (self.y > self.upper)
            self.refuse(name, outside, "Record a censored duration as its bound in pm.Censored.")

    def check_values(self, name: str) -> None:
        """Refuse negative, infinite and zero durations."""
        check_durations(name, self.y, 0.0 if self.resolution is None else self.resolution)


class Weibull(Duration):
    """eta is the log of the scale, which the data pin down better than the mean."""

    interval = WeibullInterval

    def density(self) -> tuple[Tensor, ...]:
        log_y = pt.log(self.y)
        return pt.log(self.shape) + (self.shape - 1) * log_y, 1.0, -self.shape, self.shape * log_y

    def probability_below(self, log_time: Array, eta: Array) -> Array:
        return -np.expm1(-np.exp(self.shape * (log_time - eta)))


class Exponential(Weibull):
    """PyMC's own, which has a density at zero."""

    def density(self) -> tuple[Tensor, ...]:
        return 0.0, 1.0, -1.0, pt.log(self.y)

    def check_values(self, name: str) -> None:
        check_durations(name, self.y, 1.0)


class Gamma(Duration):
    """eta is the log of the mean."""

    interval = GammaInterval

    def pieces(self) -> list[Piece]:
        return Duration.pieces(replace(self, shape=pt.minimum(self.shape, LARGEST_GAMMA_SHAPE)))

    def density(self) -> tuple[Tensor, ...]:
        log_y, log_shape = pt.log(self.y), pt.log(self.shape)
        constant = self.shape * log_shape - pt.gammaln(self.shape) + (self.shape - 1) * log_y
        return constant, self.shape, -1.0, log_shape + log_y

    def probability_below(self, log_time: Array, eta: Array) -> Array:
        return special.gammainc(self.shape, self.shape * np.exp(log_time - eta))


def _resolution(link: Link, resolution: Tensor) -> Tensor | None:
    return None if is_exact(resolution) else link.free(resolution, "resolution")


@register(ops.ExponentialDurationRV)
def exponential_duration(link: Link, y: Tensor, mean: Tensor, step: Tensor) -> tuple[Affine, Law]:
    return link.identity(mean), Weibull(y, pt.as_tensor(np.float64(1)), _resolution(link, step))


@register(ops.WeibullDurationRV)
def weibull_duration(
    link: Link, y: Tensor, log_mean: Tensor, gamma: Tensor, step: Tensor
) -> tuple[Affine, Law]:
    gamma = link.free(gamma, "gamma")
    log_scale = link.identity(log_mean).plus(-pt.gammaln(1 + 1 / gamma))
    return log_scale, Weibull(y, gamma, _resolution(link, step))


@register(ops.GammaDurationRV)
def gamma_duration(
    link: Link, y: Tensor, log_mean: Tensor, zeta: Tensor, step: Tensor
) -> tuple[Affine, Law]:
    return link.identity(log_mean), Gamma(y, link.free(zeta, "zeta"), _resolution(link, step))


@register(ExponentialRV)
def exponential(link: Link, y: Tensor, scale: Tensor) -> tuple[Affine, Law]:
    return link.log(scale), Exponential(y, pt.as_tensor(np.float64(1)))


@register(WeibullBetaRV)
def weibull(link: Link, y: Tensor, alpha: Tensor, beta: Tensor) -> tuple[Affine, Law]:
    return link.log(beta), Weibull(y, link.free(alpha, "alpha"))


@register(GammaRV)
def gamma(link: Link, y: Tensor, alpha: Tensor, scale: Tensor) -> tuple[Affine, Law]:
    alpha = link.free(alpha, "shape (alpha, or mu^2 / sigma^2)")
    return link.log(scale).plus(pt.log(alpha)), Gamma(y, alpha)


@register(CensoredRV)
def censored(link: Link, y: Tensor, rv: Tensor, lower: Tensor, upper: Tensor) -> tuple[Affine, Law]:
    eta, law = link.read(rv, y)
    if not isinstance(law, Duration) or law.lower is not None:
        raise UnsupportedModelError(
            "pm.Censored is supported around one Exponential, Weibull or Gamma law only"
        )
    return eta, replace(law, lower=link.free(lower, "lower"), upper=link.free(upper, "upper"))
