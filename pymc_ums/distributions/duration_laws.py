"""Log densities and log probabilities of durations, exact or rounded, as PyTensor graphs.

Each law makes x = log(rate) + power * (log y - log_mean) the log of a Gamma(a, 1) variable,
so one set of formulas serves all three, and no duration is ever raised to a power.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from pymc_ums.distributions.gamma_mass import log_gamma_mass

_GRID_SLACK = 1e-4  # In steps: 0.3 / 0.1 falls short of 3, yet 0.3 is on the grid.


class Law(NamedTuple):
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
        top = self._standardise(y + resolution / 2, skip)
        if self.a is not None:
            return log_gamma_mass(self.a, top, pt.switch(from_zero, -np.inf, -width))
        hazard_before = pt.exp(pt.switch(from_zero, -np.inf, top - width))
        log_hazard_within = top + pt.switch(from_zero, 0.0, pt.log1mexp(-width))
        return _log_exponential_cdf(log_hazard_within) - hazard_before

    def _standardise(self, y: TensorVariable, skip: TensorVariable) -> TensorVariable:
        # An overflow in an entry that is later discarded would still turn the gradient to NaN.
        return pt.switch(skip, 0.0, self.offset + self.power * pt.log(y))


def exponential(log_mean: TensorVariable) -> Law:
    """Describe the exponential law with mean ``exp(log_mean)``."""
    return Law(-log_mean, 1.0, None, pt.constant(np.array(True)))


def weibull(log_mean: TensorVariable, gamma: TensorVariable) -> Law:
    """Describe the Weibull law with mean ``exp(log_mean)`` and shape `gamma`."""
    return Law(gamma * (pt.gammaln(1 + 1 / gamma) - log_mean), gamma, None, gamma > 0)


def gamma(log_mean: TensorVariable, zeta: TensorVariable) -> Law:
    """Describe the Gamma law with mean ``exp(log_mean)`` and shape `zeta`."""
    return Law(pt.log(zeta) - log_mean, 1.0, zeta, zeta > 0)


def is_exact(resolution: TensorVariable) -> bool:
    """Tell whether `resolution` is the constant zero that stands for no rounding."""
    return isinstance(resolution, Constant) and not np.any(resolution.data)


def logp(law: Law, y: TensorVariable, resolution: TensorVariable) -> TensorVariable:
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


def logcdf(law: Law, y: TensorVariable, resolution: TensorVariable) -> TensorVariable:
    """Give the log probability of recording `y` or less."""
    edge = _cell_top(y, resolution)
    skip = ~(edge > 0) | pt.isinf(edge)
    result = law.log_below(pt.switch(skip, 1.0, edge), skip)
    return _finish(law, y, pt.switch(skip, pt.switch(edge > 0, 0.0, -np.inf), result))


def logccdf(law: Law, y: TensorVariable, resolution: TensorVariable) -> TensorVariable:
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
    return pt.switch(resolution > 0, (pt.floor(y / step + _GRID_SLACK) + 0.5) * step, y)


def _finish(law: Law, y: TensorVariable, result: TensorVariable) -> TensorVariable:
    return pt.switch(law.is_valid, pt.switch(pt.isnan(y), 0.0, result), -np.inf)


def _log_exponential_cdf(x: TensorVariable) -> TensorVariable:
    """Give log(1 - exp(-e^x)), which to double precision is x below -40, and 0 above 6.5."""
    return pt.switch(x < -40, x, pt.log1mexp(-pt.exp(pt.clip(x, -41.0, 6.5))))
