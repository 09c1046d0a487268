"""Log densities and log probabilities of durations, exact or rounded, as PyTensor graphs.

All laws but Burr's make x = log(rate) + power * (log y - log_mean) the log of a Gamma(a, 1)
variable, so one set of formulas serves them, and no duration is ever raised to a power.
"""

from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from pymc_ums.distributions.gamma_mass import log_gamma_mass

GRID_SLACK = 1e-4  # In steps: 0.3 / 0.1 falls short of 3, yet 0.3 is on the grid.
_LARGEST_FLOOR = 300.0  # As an x. Beyond it, all of a merged law's mass is in the first cell.


@dataclass(frozen=True)
class Law:
    """The law of y under which ``offset + power * log(y)`` is the log of a Gamma(a, 1) draw.

    `a` is None where it is 1, which has closed forms.
    """

    offset: TensorVariable
    power: TensorVariable | float
    a: TensorVariable | None
    is_valid: TensorVariable

    def log_density(self, y: TensorVariable, skip: TensorVariable) -> TensorVariable:
        """Give the log density at positive `y`."""
        x = self._standardise(y, skip)
        kernel = x if self.a is None else self.a * x - pt.gammaln(self.a)
        return kernel - pt.exp(x) + pt.log(self.power) - pt.log(y)

    def log_above(self, y: TensorVariable, skip: TensorVariable) -> TensorVariable:
        """Give the log probability of exceeding positive `y`."""
        x = self._standardise(y, skip)
        return -pt.exp(x) if self.a is None else log_gamma_mass(self.a, x, pt.constant(np.inf))

    def log_below(self, y: TensorVariable, skip: TensorVariable) -> TensorVariable:
        """Give the log probability of falling short of positive `y`."""
        x = self._standardise(y, skip)
        if self.a is None:
            return _log_exponential_cdf(x)
        return log_gamma_mass(self.a, x, pt.constant(-np.inf))

    def log_within(
        self, y: TensorVariable, resolution: TensorVariable, skip: TensorVariable
    ) -> TensorVariable:
        """Give the log probability of [max(0, y - resolution / 2), y + resolution / 2)."""
        start = y - resolution / 2
        from_zero = start <= 0
        # The width on the log scale comes from the resolution: the ends may be equal as floats.
        width = self.power * pt.log1p(resolution / pt.switch(from_zero, resolution, start))
        return self._log_cell(self._standardise(y + resolution / 2, skip), width, from_zero)

    def _log_cell(
        self, top: TensorVariable, width: TensorVariable, from_zero: TensorVariable
    ) -> TensorVariable:
        if self.a is not None:
            return log_gamma_mass(self.a, top, pt.switch(from_zero, -np.inf, -width))
        hazard_before = pt.exp(pt.switch(from_zero, -np.inf, top - width))
        log_hazard_within = top + pt.switch(from_zero, 0.0, pt.log1mexp(-width))
        return _log_exponential_cdf(log_hazard_within) - hazard_before

    def _standardise(self, y: TensorVariable, skip: TensorVariable) -> TensorVariable:
        # An overflow in an entry that is later discarded would still turn the gradient to NaN.
        return pt.switch(skip, 0.0, self.offset + self.power * pt.log(y))


class BurrLaw(Law):
    """The law of y under which x = ``offset + power * log(y)`` has survival (1 + e^x)^-a."""

    a: TensorVariable

    def log_density(self, y: TensorVariable, skip: TensorVariable) -> TensorVariable:
        x = self._standardise(y, skip)
        return pt.log(self.a * self.power) - pt.softplus(-x) - self.a * pt.softplus(x) - pt.log(y)

    def log_above(self, y: TensorVariable, skip: TensorVariable) -> TensorVariable:
        return -self.a * pt.softplus(self._standardise(y, skip))

    def log_below(self, y: TensorVariable, skip: TensorVariable) -> TensorVariable:
        return self._log_cdf(self._standardise(y, skip))

    def _log_cell(
        self, top: TensorVariable, width: TensorVariable, from_zero: TensorVariable
    ) -> TensorVariable:
        before = pt.switch(from_zero, 0.0, pt.softplus(top - width))
        growth = top + pt.switch(from_zero, 0.0, pt.log1mexp(-width)) - before
        return self._log_cdf(growth) - self.a * before

    def _log_cdf(self, x: TensorVariable) -> TensorVariable:
        log_softplus = pt.switch(x < -40, x, pt.log(pt.softplus(pt.maximum(x, -41.0))))
        return _log_exponential_cdf(pt.log(self.a) + log_softplus)


class Merged:
    """A law given that the true duration exceeds `floor`. Its exact values are the excess."""

    def __init__(self, law: Law, floor: TensorVariable) -> None:
        if not isinstance(law, BurrLaw):  # Else the two tails of a ratio would both be -inf.
            limit = _LARGEST_FLOOR - law.power * pt.log(floor)
            law = replace(law, offset=pt.minimum(law.offset, limit))
        self.law, self.floor, self.is_valid = law, floor, law.is_valid
        self.log_tail = law.log_above(floor, pt.constant(np.array(False)))

    def log_density(self, y: TensorVariable, skip: TensorVariable) -> TensorVariable:
        """Give the log density of the excess `y`."""
        return self.law.log_density(self.floor + y, skip) - self.log_tail

    def log_above(self, y: TensorVariable, skip: TensorVariable) -> TensorVariable:
        """Give the log probability of exceeding positive `y`."""
        return pt.switch(y > self.floor, self.law.log_above(y, skip) - self.log_tail, 0.0)

    def log_below(self, y: TensorVariable, skip: TensorVariable) -> TensorVariable:
        """Give the log probability of falling short of positive `y`."""
        empty = y <= self.floor
        top = pt.switch(empty, 3 * self.floor, y)
        result = self._log_mass((top + self.floor) / 2, top - self.floor, ~empty, skip | empty)
        return pt.switch(empty, -np.inf, result)

    def log_within(
        self, y: TensorVariable, resolution: TensorVariable, skip: TensorVariable
    ) -> TensorVariable:
        """Give the log probability of [max(floor, y - resolution / 2), y + resolution / 2)."""
        is_first = y < (1 + GRID_SLACK) * resolution
        start = pt.switch(is_first, self.floor, y - resolution / 2)
        width = pt.switch(is_first, pt.maximum(y, self.floor), resolution)
        is_zero = y < self.floor
        result = self._log_mass(start + width / 2, width, is_first, skip | is_zero)
        return pt.switch(is_zero, -np.inf, result)

    def _log_mass(
        self,
        middle: TensorVariable,
        width: TensorVariable,
        from_floor: TensorVariable,
        skip: TensorVariable,
    ) -> TensorVariable:
        # Far in the tail a cell that starts at the floor is nearly all of it, and the two logs
        # would cancel. What lies beyond the cell is then the accurate thing to compute.
        is_far = from_floor & (self.log_tail < -1) & ~skip
        beyond = self.law.log_above(middle + width / 2, ~is_far) - self.log_tail
        return pt.switch(
            is_far,
            pt.log1mexp(pt.switch(is_far, pt.maximum(beyond, -700.0), -1.0)),
            self.law.log_within(middle, width, skip | is_far) - self.log_tail,
        )


def exponential(log_mean: TensorVariable) -> Law:
    """Describe the exponential law with mean ``exp(log_mean)``."""
    return Law(-log_mean, 1.0, None, pt.constant(np.array(True)))


def weibull(log_mean: TensorVariable, gamma: TensorVariable) -> Law:
    """Describe the Weibull law with mean ``exp(log_mean)`` and shape `gamma`."""
    return Law(gamma * (pt.gammaln(1 + 1 / gamma) - log_mean), gamma, None, gamma > 0)


def gamma(log_mean: TensorVariable, zeta: TensorVariable) -> Law:
    """Describe the Gamma law with mean ``exp(log_mean)`` and shape `zeta`."""
    return Law(pt.log(zeta) - log_mean, 1.0, zeta, zeta > 0)


def generalized_gamma(log_mean: TensorVariable, gamma: TensorVariable, zeta: TensorVariable) -> Law:
    """Describe the law of a multiple of Gamma(`zeta`)^(1 / `gamma`) with mean ``exp(log_mean)``."""
    log_unit = pt.gammaln(zeta + 1 / gamma) - pt.gammaln(zeta)
    return Law(gamma * (log_unit - log_mean), gamma, zeta, (gamma > 0) & (zeta > 0))


def burr(log_mean: TensorVariable, gamma: TensorVariable, kappa: TensorVariable) -> Law:
    """Describe the Burr law with mean ``exp(log_mean)``, which needs ``gamma * kappa > 1``."""
    log_unit = pt.gammaln(1 + 1 / gamma) + pt.gammaln(kappa - 1 / gamma) - pt.gammaln(kappa)
    return BurrLaw(gamma * (log_unit - log_mean), gamma, kappa, (gamma > 0) & (gamma * kappa > 1))


def is_exact(resolution: TensorVariable) -> bool:
    """Tell whether `resolution` is the constant zero that stands for no rounding."""
    return isinstance(resolution, Constant) and not np.any(resolution.data)


def logp(law: Law | Merged, y: TensorVariable, resolution: TensorVariable) -> TensorVariable:
    """Give the log density of an exact `y`, or the log probability of a rounded one."""
    outside = ~(y >= 0) | pt.isinf(y)

    def exact(skip: TensorVariable) -> TensorVariable:
        return pt.switch(skip, -np.inf, law.log_density(pt.switch(skip, 1.0, y), skip))

    def rounded(step: TensorVariable, skip: TensorVariable) -> TensorVariable:
        return pt.switch(skip, -np.inf, law.log_within(pt.switch(skip, 1.0, y), step, skip))

    if is_exact(resolution):
        result = exact(outside | pt.eq(y, 0))
    elif isinstance(resolution, Constant) and np.all(resolution.data):
        result = rounded(resolution, outside)
    else:  # Wrappers such as pm.Truncated hide even a constant zero behind a variable.
        is_rounded = resolution > 0
        result = pt.switch(
            is_rounded,
            rounded(pt.switch(is_rounded, resolution, 1.0), outside | ~is_rounded),
            exact(outside | pt.eq(y, 0) | is_rounded),
        )
    return _finish(law, y, result)


def logcdf(law: Law | Merged, y: TensorVariable, resolution: TensorVariable) -> TensorVariable:
    """Give the log probability of recording `y` or less."""
    edge = _cell_top(y, resolution)
    skip = ~(edge > 0) | pt.isinf(edge)
    result = law.log_below(pt.switch(skip, 1.0, edge), skip)
    return _finish(law, y, pt.switch(skip, pt.switch(edge > 0, 0.0, -np.inf), result))


def logccdf(law: Law | Merged, y: TensorVariable, resolution: TensorVariable) -> TensorVariable:
    """Give the log probability of recording `y` or more.

    That includes a rounded `y` itself, since ``pm.Censored`` takes this as its bound's mass.
    """
    edge = -_cell_top(-y, resolution)
    skip = ~(edge > 0) | pt.isinf(edge)
    result = law.log_above(pt.switch(skip, 1.0, edge), skip)
    return _finish(law, y, pt.switch(skip, pt.switch(edge > 0, -np.inf, 0.0), result))


def _cell_top(y: TensorVariable, resolution: TensorVariable) -> TensorVariable:
    """Give the bound below which a true duration is recorded as `y` or less."""
    if is_exact(resolution):
        return y
    step = pt.switch(resolution > 0, resolution, 1.0)
    return pt.switch(resolution > 0, (pt.floor(y / step + GRID_SLACK) + 0.5) * step, y)


def _finish(law: Law | Merged, y: TensorVariable, result: TensorVariable) -> TensorVariable:
    return pt.switch(law.is_valid, pt.switch(pt.isnan(y), 0.0, result), -np.inf)


def _log_exponential_cdf(x: TensorVariable) -> TensorVariable:
    """Give log(1 - exp(-e^x)), which to double precision is x below -40, and 0 above 6.5."""
    return pt.switch(x < -40, x, pt.log1mexp(-pt.exp(pt.clip(x, -41.0, 6.5))))
