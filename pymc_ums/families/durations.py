"""Durations of five laws: exact, rounded, merged or censored."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.continuous import WeibullBetaRV
from pytensor.tensor.random.basic import ExponentialRV, GammaRV
from scipy import special

from pymc_ums.core.likelihood.forms import Form, LogBeta, LogGamma
from pymc_ums.core.likelihood.intervals import (
    BurrInterval,
    GammaInterval,
    MergedWeibullInterval,
    WeibullInterval,
)
from pymc_ums.core.numerics.jit import Array
from pymc_ums.distributions import duration_ops as ops
from pymc_ums.distributions.duration_laws import GRID_SLACK, is_exact
from pymc_ums.distributions.inputs import is_fixed
from pymc_ums.distributions.validation import (
    check_burr,
    check_durations,
    check_merged,
    check_positive,
    naming,
    warn_if_merged,
)
from pymc_ums.families import returns  # noqa: F401
from pymc_ums.families.base import Law, Link, Piece, Tensor, register

LARGEST_GAMMA_SHAPE = 1e10
"""Larger ones count as this. Rounding would spoil their density, and the noise is already 1e-5."""


@dataclass
class Duration(Law):
    """A positive time, whose log has the mode eta. The fields that do not apply are None."""

    shape: Tensor
    resolution: Tensor | None = None
    lower: Tensor | None = None  # the bounds of pm.Censored
    upper: Tensor | None = None
    second: Tensor | None = None  # the other shape, of a law that has two
    floor: Tensor | None = None  # that a merged duration exceeds; an exact y is the excess
    order: Tensor | None = None  # the power at which the distribution function starts, if known

    exact: ClassVar[type[Form]] = LogGamma
    interval: ClassVar[type[Form]]
    merged_interval: ClassVar[type[Form] | None] = None  # a faster form, above a floor

    @abstractmethod
    def density(self, log_y: Tensor) -> tuple[Tensor, ...]:
        """The columns of the `exact` form."""

    @abstractmethod
    def log_above(self, log_time: Array, eta: Array) -> Array:
        """The log probability that the true duration exceeds a time, with no regard to a floor."""

    def probability_below(self, log_time: Array, eta: Array) -> Array:
        """The distribution function of the true duration."""
        above = self.log_above(log_time, eta)
        if self.floor is None:
            return -np.expm1(above)
        log_floor = np.log(self.floor)
        tail = self.log_above(log_floor, eta)
        below = np.where(tail == -np.inf, 1.0, -np.expm1(above - tail))
        return np.where(log_time <= log_floor, 0.0, below)

    def bounds(self, xp: Tensor) -> tuple[Tensor, Tensor]:
        """Between which the true duration lies. ``xp`` is NumPy or PyTensor."""
        half = 0.0 if self.resolution is None else self.resolution / 2
        low, high = xp.maximum(self.y - half, 0.0), self.y + half
        least = 0.0 if self.floor is None else self.floor
        if self.floor is not None:
            if self.resolution is None:
                low = high = self.y + least
            else:
                low = xp.where(self.y < (1 + GRID_SLACK) * self.resolution, least, low)
        if self.lower is not None:
            low = xp.where(self.y <= self.lower, least, low)
            high = xp.where(self.y >= self.upper, np.inf, high)
        return low, high

    def pieces(self) -> list[Piece]:
        if self.resolution is None and self.lower is None and self.floor is None:
            return [Piece(self.exact, self.density(pt.log(self.y)))]
        low, high = self.bounds(pt)
        if self.resolution is not None:
            form = self.interval if self.floor is None else self.merged_interval or self.interval
            return [Piece(form, self._interval_columns(low, high))]
        if self.floor is not None:  # the density, divided by the probability of the floor's tail
            everywhere = self._interval_columns(pt.zeros_like(low), pt.full_like(low, np.inf))
            return [Piece(self.exact, self.density(pt.log(low))), Piece(self.interval, everywhere)]
        censored = low < high
        low, high = pt.where(censored, low, 0.0), pt.where(censored, high, np.inf)  # cheapest
        return [
            Piece(self.exact, self.density(pt.log(self.y)), ~censored),
            Piece(self.interval, self._interval_columns(low, high), censored),
        ]

    def _interval_columns(self, low: Tensor, high: Tensor) -> tuple[Tensor, ...]:
        second = pt.as_tensor(np.float64(1)) if self.second is None else self.second
        shape = pt.where((self.shape > 0) & (second > 0), self.shape, np.nan)
        columns = shape, pt.log(low), pt.log(high), second
        return columns if self.floor is None else (*columns, pt.log(self.floor))

    def guess(self) -> Array:
        if self.resolution is not None:
            return np.log(np.maximum(self.y, self.resolution / 4))
        return np.log(np.maximum(self.y, 0.0) + (0.0 if self.floor is None else self.floor))

    def cdf(self, eta: Array) -> tuple[Array, Array]:
        low, high = self.bounds(np)
        below = self.probability_below(np.log(low), eta)
        exact = self.resolution is None and self.lower is None
        return below, below if exact else self.probability_below(np.log(high), eta)

    def data(self) -> list[Tensor]:
        return [x for x in (self.resolution, self.lower, self.upper, self.floor) if x is not None]

    def check(self, name: str) -> None:
        check_positive(f"Variable '{name}': resolution", self.resolution)
        self.check_values(name)
        if self.lower is not None:
            outside = (self.y < self.lower) | (self.y > self.upper)
            self.refuse(name, outside, "Record a censored duration as its bound in pm.Censored.")
        if self.resolution is None:
            return
        if self.floor is not None:
            check_merged(name, self.y, self.resolution)
        elif self.lower is None:
            warn_if_merged(name, self.y, self.resolution, self.order)
        else:
            shows_zeros = (self.lower <= 0) & (self.upper > 1.5 * self.resolution)
            y = np.where(shows_zeros | (self.y == 0), self.y, np.nan)
            warn_if_merged(name, y, self.resolution, self.order)

    def check_values(self, name: str) -> None:
        """Refuse negative, infinite and zero durations."""
        check_durations(name, self.y, 0.0 if self.resolution is None else self.resolution)


class Weibull(Duration):
    """eta is the log of the scale, which the data pin down better than the mean."""

    interval = WeibullInterval
    merged_interval = MergedWeibullInterval

    def density(self, log_y: Tensor) -> tuple[Tensor, ...]:
        return pt.log(self.shape) + (self.shape - 1) * log_y, 1.0, -self.shape, self.shape * log_y

    def log_above(self, log_time: Array, eta: Array) -> Array:
        return -np.exp(self.shape * (log_time - eta))


class Exponential(Weibull):
    """PyMC's own, which has a density at zero."""

    def density(self, log_y: Tensor) -> tuple[Tensor, ...]:
        return 0.0, 1.0, -1.0, log_y

    def check_values(self, name: str) -> None:
        check_durations(name, self.y, 1.0)


class Gamma(Duration):
    """The duration to the power ``second`` is Gamma. With no power, eta is the log of the mean."""

    interval = GammaInterval

    def pieces(self) -> list[Piece]:
        return Duration.pieces(replace(self, shape=pt.minimum(self.shape, LARGEST_GAMMA_SHAPE)))

    def density(self, log_y: Tensor) -> tuple[Tensor, ...]:
        shape, log_shape, power = self.shape, pt.log(self.shape), self.second
        constant = shape * log_shape - pt.gammaln(shape)
        if power is None:
            return constant + (shape - 1) * log_y, shape, -1.0, log_shape + log_y
        constant += pt.log(power)
        return constant + (shape * power - 1) * log_y, shape, -power, log_shape + power * log_y

    def log_above(self, log_time: Array, eta: Array) -> Array:
        a, x = self.shape, self._standardise(log_time, eta)
        z = np.exp(x)
        above = special.gammaincc(a, z)
        # Where that underflows, the first term of the continued fraction takes over.
        far = np.where(z < np.inf, a * x - z - special.gammaln(a) - np.log(z + 1 - a), -z)
        return np.where(above > 1e-300, np.log(above), far)

    def probability_below(self, log_time: Array, eta: Array) -> Array:
        if self.floor is not None:
            return super().probability_below(log_time, eta)
        return special.gammainc(self.shape, np.exp(self._standardise(log_time, eta)))

    def _standardise(self, log_time: Array, eta: Array) -> Array:
        return np.log(self.shape) + (1.0 if self.second is None else self.second) * (log_time - eta)


class Burr(Duration):
    """``shape`` is gamma and ``second`` is kappa."""

    second: Tensor
    exact = LogBeta
    interval = BurrInterval

    def pieces(self) -> list[Piece]:
        has_mean = self.shape * self.second > 1
        return Duration.pieces(replace(self, shape=pt.where(has_mean, self.shape, np.nan)))

    def density(self, log_y: Tensor) -> tuple[Tensor, ...]:
        gamma, kappa = self.shape, self.second
        constant = pt.log(gamma) + (gamma - 1) * log_y
        return constant, 1.0, kappa + 1, -gamma, gamma * log_y - pt.log(kappa)

    def log_above(self, log_time: Array, eta: Array) -> Array:
        return -self.second * np.logaddexp(0, self.shape * (log_time - eta) - np.log(self.second))

    def check(self, name: str) -> None:
        super().check(name)
        with naming(name):
            check_burr(self.shape, self.second, " If they are random, set `initval=` so it does.")


# Each of these gives eta less the log of the mean, and the law.


def _exponential(y: Tensor) -> tuple[Tensor, Duration]:
    one = pt.as_tensor(np.float64(1))
    return 0.0, Weibull(y, one, order=one)


def _weibull(y: Tensor, gamma: Tensor) -> tuple[Tensor, Duration]:
    return -pt.gammaln(1 + 1 / gamma), Weibull(y, gamma, order=gamma)


def _gamma(y: Tensor, zeta: Tensor) -> tuple[Tensor, Duration]:
    return 0.0, Gamma(y, zeta, order=zeta)


def _generalized_gamma(y: Tensor, gamma: Tensor, zeta: Tensor) -> tuple[Tensor, Duration]:
    shift = pt.gammaln(zeta) - pt.gammaln(zeta + 1 / gamma) + pt.log(zeta) / gamma
    return shift, Gamma(y, zeta, second=gamma, order=gamma * zeta)


def _burr(y: Tensor, gamma: Tensor, kappa: Tensor) -> tuple[Tensor, Duration]:
    log_unit = pt.gammaln(1 + 1 / gamma) + pt.gammaln(kappa - 1 / gamma) - pt.gammaln(kappa)
    return -log_unit - pt.log(kappa) / gamma, Burr(y, gamma, second=kappa, order=gamma)


def _read(
    op: type[ops.DurationRV],
    describe: Callable[..., tuple[Tensor, Duration]],
    link: Link,
    y: Tensor,
    log_mean: Tensor,
    *parameters: Tensor,
) -> tuple[Tensor, Law]:
    shift, law = describe(y, *map(link.free, parameters[: len(op.shapes)]))
    resolution = None if is_exact(parameters[-1]) else link.free(parameters[-1])
    floor = link.free(parameters[-2]) if issubclass(op, ops.MergedRV) else None
    order = law.order if resolution is not None and is_fixed(law.order) else None
    eta = link.identity(log_mean)
    eta = eta if isinstance(shift, float) else eta + shift
    return eta, replace(law, resolution=resolution, floor=floor, order=order)


_LAWS: dict[type, Callable[..., tuple[Tensor, Duration]]] = {
    ops.ExponentialDurationRV: _exponential,
    ops.WeibullDurationRV: _weibull,
    ops.GammaDurationRV: _gamma,
    ops.GeneralizedGammaDurationRV: _generalized_gamma,
    ops.BurrDurationRV: _burr,
}
for _plain, _describe in _LAWS.items():
    for _op in (_plain, ops.MERGED[_plain]):
        register(_op)(partial(_read, _op, _describe))


@register(ExponentialRV)
def exponential(link: Link, y: Tensor, scale: Tensor) -> tuple[Tensor, Law]:
    return link.log(scale), Exponential(y, pt.as_tensor(np.float64(1)))


@register(WeibullBetaRV)
def weibull(link: Link, y: Tensor, alpha: Tensor, beta: Tensor) -> tuple[Tensor, Law]:
    return link.log(beta), Weibull(y, link.free(alpha))


@register(GammaRV)
def gamma(link: Link, y: Tensor, alpha: Tensor, scale: Tensor) -> tuple[Tensor, Law]:
    alpha = link.free(alpha)
    return link.log(scale) + pt.log(alpha), Gamma(y, alpha)


@register(CensoredRV)
def censored(
    link: Link, y: Tensor, rv: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, Law] | None:
    eta, law = link.read(rv, y) or (None, None)
    if not isinstance(law, Duration) or law.lower is not None:
        return None
    return eta, replace(law, lower=link.free(lower), upper=link.free(upper))
