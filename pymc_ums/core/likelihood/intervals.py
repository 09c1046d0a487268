"""Forms for a duration known only to lie in an interval: rounded, or censored.

The bounds are logs, so ``lower = -inf`` is a duration of 0 and ``upper = inf`` has no limit.
``eta`` is the mode of the duration's log: the log of a Weibull's scale, or of a Gamma's mean.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from pymc_ums.core.likelihood import gamma_law
from pymc_ums.core.likelihood.forms import Form, Kernel
from pymc_ums.core.numerics.jit import Array, Column, at, inline, kernel
from pymc_ums.core.numerics.simd import LOG_2, exp, log, polynomial, softplus

# log(sinh(z / 2) / (z / 2)) / z^2, in powers of z^2. It is good to rounding for z below 1.
_SINH_SERIES = tuple(
    float(-special.zeta(2 * k) / k / (-4 * np.pi**2) ** k) for k in range(9, 0, -1)
)
# (1 - exp(-z)) / z, in powers of z. It is good to rounding for z below 1/4.
_EXPM1_SERIES = tuple((-1) ** k / math.factorial(k + 1) for k in range(11, -1, -1))
_STRETCH = 128  # observations
FEWEST_TABULATED = 200  # observations, from which a table of the Gamma law pays
_NARROW = 1e-4  # an interval's share of the hazard, below which a table's difference loses digits
_FAR_TAIL = -1e3  # A difference of two log probabilities above it is good to 1e-13.


@dataclass
class Interval(Form):
    """The log probability that a duration lies between ``lower`` and ``upper``.

    With a ``floor``, it is divided by the probability of exceeding that. The result need not be
    concave in eta, and for an interval that starts at the floor it levels off as eta falls.
    """

    shape: Column
    lower: Array
    upper: Array
    second: Column = 1.0  # the law's other shape, if it has two
    floor: Column | None = None

    @classmethod
    def of(cls, columns: Sequence[Column], size: int) -> "Interval":
        shape, lower, upper, *rest = columns
        bounds = (np.full(size, x) if isinstance(x, float) else x for x in (lower, upper))
        return cls(shape, *bounds, *rest)  # type: ignore[arg-type]

    @abstractmethod
    def log_mass(self, eta: Array) -> Array:
        """As `log_density`, with no regard to the floor."""

    def log_density(self, eta: Array) -> Array:
        mass = self.log_mass(eta)
        if self.floor is None:
            return mass
        tail = self._past_floor.log_mass(eta)
        with np.errstate(all="ignore"):
            mass -= tail
            if (far := tail < _FAR_TAIL).any():  # the two logs cancel, or are both infinite
                beyond = np.fmax(self._past(self.upper).log_mass(eta) - tail, -np.inf)
                accurate = np.where(self.from_floor, np.log(-np.expm1(beyond)), mass)
                mass[far] = np.fmax(accurate[far], -np.inf)
        return mass

    @property
    def from_floor(self) -> Array:
        """Which intervals start at the floor, but for rounding."""
        return self.lower < self._past_floor.lower + 1e-9

    @cached_property
    def _past_floor(self) -> "Interval":
        return self._past(np.full(self.lower.size, self.floor))

    def _past(self, bound: Array) -> "Interval":
        return replace(self, lower=bound, upper=np.full(bound.size, np.inf), floor=None)


class WeibullInterval(Interval):
    """For a Weibull duration."""

    @cached_property
    def _log_width(self) -> Array:
        return _log_width(self.shape, self.lower, self.upper)

    @cached_property
    def _widths_before(self) -> Array:
        return _widths_before(self.shape, self.lower, self._log_width)

    def log_mass(self, eta: Array) -> Array:
        return _weibull_interval(eta, self.shape, self.lower, self._log_width, self._widths_before)

    def kernel(self) -> Kernel:
        return Kernel(1.0, -self.shape, _log_midpoint(self.shape, self.lower, self.upper))


class MergedWeibullInterval(WeibullInterval):
    """The same for intervals above the floor, at the cost of having none.

    The duration to the power ``shape`` is exponential, so a floor only shifts its bounds.
    """

    @classmethod
    def of(cls, columns: Sequence[Column], size: int) -> Interval:
        whole = WeibullInterval.of(columns, size)
        shape, floor = whole.shape, np.full(size, whole.floor)
        with np.errstate(all="ignore"):
            lower, upper = (_log_width(shape, floor, x) / shape for x in (whole.lower, whole.upper))
        shifted = WeibullInterval(shape, np.where(whole.from_floor, -np.inf, lower), upper)
        shifted._log_width = whole._log_width  # type: ignore[attr-defined]
        return shifted


class GammaInterval(Interval):
    """For a duration whose power ``second`` is Gamma."""

    def log_mass(self, eta: Array) -> Array:
        return _gamma_interval(eta, self._table, *self._columns, -np.inf)

    def log_density(self, eta: Array) -> Array:
        """A table gives the hazard from the floor in the same pass, wherever it reaches."""
        if self.floor is None or self._table is gamma_law.NO_TABLE:
            return super().log_density(eta)
        density = _gamma_interval(eta, self._table, *self._columns, self.floor)
        if (missed := np.flatnonzero(np.isnan(density))).size:
            rows, own = np.divmod(missed, density.shape[1])
            columns = self.shape, self.lower, self.upper, self.second, self.floor
            rest = self.of([x[own] if isinstance(x, np.ndarray) else x for x in columns], own.size)
            density[rows, own] = Interval.log_density(rest, eta[rows, own][None])[0]
        return density

    @cached_property
    def _table(self) -> gamma_law.Hazards:
        pays = not np.ndim(self.shape) and self.lower.size >= FEWEST_TABULATED
        return gamma_law.hazards(float(self.shape)) if pays else gamma_law.NO_TABLE

    @property
    def _columns(self) -> tuple[Column, ...]:
        return self.shape, np.log(self.shape), self.second, self.lower, self.upper

    def kernel(self) -> Kernel:
        midpoint = _log_midpoint(self.second, self.lower, self.upper)
        return Kernel(self.shape, -self.second, midpoint + np.log(self.shape))


class BurrInterval(Interval):
    """For a Burr duration, whose gamma is ``shape`` and whose kappa is ``second``."""

    @cached_property
    def _log_width(self) -> Array:
        return _log_width(self.shape, self.lower, self.upper)

    def log_mass(self, eta: Array) -> Array:
        return _burr_interval(eta, self.shape, self.second, self.lower, self._log_width)

    def kernel(self) -> Kernel:
        """That of the Weibull law, which is the limit as kappa grows."""
        return Kernel(1.0, -self.shape, _log_midpoint(self.shape, self.lower, self.upper))


@inline
def _by_series(z: float, log_z: float) -> float:
    return log_z - 0.5 * z + z * z * polynomial(z * z, _SINH_SERIES)


@inline
def _log_one_minus_exp(z: float, log_z: float) -> float:
    """``log(1 - exp(-z))``. The log of z is given, as z itself may have underflowed."""
    return _by_series(z, log_z) if z < 1.0 else log(1.0 - exp(-z))


@kernel
def _log_width(power: Column, lower: Array, upper: Array) -> Array:
    """The log of the interval's width, after its bounds are raised to ``power``."""
    out = np.empty(lower.size)
    for j in range(lower.size):
        gap = at(power, j) * (upper[j] - lower[j])
        narrow, wide = gap * polynomial(gap, _EXPM1_SERIES), 1.0 - exp(-gap)
        out[j] = at(power, j) * upper[j] + log(narrow if gap < 0.25 else wide)
    return out


@kernel
def _widths_before(power: Column, lower: Array, log_width: Array) -> Array:
    """The lower bound over the width. NumPy's ``exp`` is slow on a processor without AVX-512."""
    out = np.empty(lower.size)
    for j in range(lower.size):
        out[j] = exp(at(power, j) * lower[j] - log_width[j])
    return out


@kernel
def _log_midpoint(power: Column, lower: Array, upper: Array) -> Array:
    """The log of the interval's midpoint, after its bounds are raised to ``power``."""
    out = np.empty(lower.size)
    for j in range(lower.size):
        ratio = exp(at(power, j) * (lower[j] - upper[j]))
        out[j] = at(power, j) * upper[j] + log(1.0 + ratio) - LOG_2
    return out


@kernel
def _weibull_interval(
    eta: Array, shape: Column, lower: Array, log_width: Array, widths_before: Array
) -> Array:
    """A stretch whose intervals all have a hazard below 1 needs one ``exp`` in place of three."""
    out, size = np.empty(eta.shape), eta.shape[1]
    for i in range(eta.shape[0]):
        for first in range(0, size, _STRETCH):
            stretch, wide = range(np.uint64(first), np.uint64(min(first + _STRETCH, size))), 0
            for j in stretch:
                log_hazard = log_width[j] - at(shape, j) * eta[i, j]
                hazard = exp(log_hazard)
                out[i, j] = _by_series(hazard, log_hazard) - hazard * widths_before[j]
                wide += not ((hazard < 1.0) & (widths_before[j] < 1e100))
            if not wide:
                continue
            for j in stretch:
                hazard_before = exp(at(shape, j) * (lower[j] - eta[i, j]))
                log_hazard = log_width[j] - at(shape, j) * eta[i, j]
                out[i, j] = _log_one_minus_exp(exp(log_hazard), log_hazard) - hazard_before
    return out


@kernel
def _burr_interval(
    eta: Array, gamma: Column, kappa: Column, lower: Array, log_width: Array
) -> Array:
    out, log_kappa = np.empty(eta.shape), np.log(kappa)
    for i in range(eta.shape[0]):
        for j in range(eta.shape[1]):
            shift = at(gamma, j) * eta[i, j] + at(log_kappa, j)
            before = softplus(at(gamma, j) * lower[j] - shift)
            growth = log_width[j] - shift - before
            hazard = at(kappa, j) * softplus(growth)
            log_hazard = growth + at(log_kappa, j) if growth < -40.0 else log(hazard)
            out[i, j] = _log_one_minus_exp(hazard, log_hazard) - at(kappa, j) * before
    return out


@kernel
def _gamma_interval(
    eta: Array,
    table: gamma_law.Hazards,
    shape: Column,
    log_shape: Column,
    power: Column,
    lower: Array,
    upper: Array,
    floor: Column,
) -> Array:
    """From the hazards at both ends. With no floor, what the table misses is worked out in full."""
    out, size = np.empty(eta.shape), eta.shape[1]
    x, starts = np.empty(3 * _STRETCH), np.empty(3 * _STRETCH, np.intp)
    last, normaliser = np.nan, np.nan
    for i in range(eta.shape[0]):
        for first in range(0, size, _STRETCH):
            origin, n = np.uint64(first), np.uint64(min(_STRETCH, size - first))
            before, after, base = x[:n], x[n : n + n], x[n + n : n + n + n]
            for k in range(n):
                j = origin + k
                shift = at(log_shape, j) - at(power, j) * eta[i, j]
                before[k] = at(power, j) * lower[j] + shift
                after[k] = at(power, j) * upper[j] + shift
                base[k] = at(power, j) * at(floor, j) + shift
            gamma_law.look_up(table, x[: n + n + n], starts)
            missed = 0
            for k in range(n):
                gap = after[k] - before[k]
                mass = gap * polynomial(gap, _EXPM1_SERIES) if gap < 0.25 else 1.0 - exp(-gap)
                value = base[k] - before[k] + log(mass)
                is_exact = (gap > _NARROW * before[k] + 1e-300) & (value == value)
                out[i, origin + k] = value if is_exact else np.nan
                missed += not is_exact
            for m in range(origin, origin + n if missed else origin):
                if np.isnan(out[i, m]) and at(floor, m) == -np.inf:
                    if at(shape, m) != last:
                        last, normaliser = at(shape, m), math.lgamma(at(shape, m))
                    shift = at(log_shape, m) - at(power, m) * eta[i, m]
                    low, high = at(power, m) * lower[m] + shift, at(power, m) * upper[m] + shift
                    out[i, m] = gamma_law.log_gamma_mass(last, low, high) - normaliser
    return out
