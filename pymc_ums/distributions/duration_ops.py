"""The random-variable Ops of the duration laws, and their hooks into PyMC and Numba."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import log
from pymc.logprob.transforms import Transform
from pytensor.gradient import zero_grad
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy.special import gammaln

from pymc_ums import pymc_private
from pymc_ums.core.numerics.jit import cached
from pymc_ums.distributions import duration_laws as laws
from pymc_ums.distributions.inputs import current_value

_TINY = float(np.finfo(np.float64).tiny)  # An exact draw that underflowed to 0 could not be fitted.


class DurationRV(RandomVariable):
    """A duration, with parameters (log_mean, its shape if it has one, resolution)."""

    dtype = "floatX"
    law: Callable[..., laws.Law]
    draw_log_error: Callable[..., np.ndarray]

    def make_node(self, rng: Any, size: Any, *params: Any) -> Apply:
        node = super().make_node(rng, size, *params)
        # PyTensor pads parameters with axes, and imputation indexes them. A constant resolution
        # must remain a Constant, since that is how the cheap, unrounded density is chosen.
        resolution = node.inputs[-1]
        roots = graph_inputs([resolution])
        if resolution.owner is None or not all(isinstance(root, Constant) for root in roots):
            return node
        folded = pt.constant(current_value(resolution))
        return Apply(self, [*node.inputs[:-1], folded], [out.type() for out in node.outputs])

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *args: Any) -> np.ndarray:
        """Draw durations, rounded where the resolution is positive."""
        log_mean, *shape, resolution, size = args
        if size is None:
            size = np.broadcast_shapes(*map(np.shape, args[:-1]))
        y = np.exp(log_mean + cls.draw_log_error(rng, *shape, size))
        step = np.where(resolution > 0, resolution, 1.0)
        return np.where(resolution > 0, np.floor(y / step + 0.5) * step, np.maximum(y, _TINY))


class ExponentialDurationRV(DurationRV):
    """The Op of `ExponentialDuration`, with parameters (log_mean, resolution)."""

    name = "exponential_duration"
    signature = "(),()->()"
    _print_name = ("ExponentialDuration", "\\operatorname{ExponentialDuration}")
    law = staticmethod(laws.exponential)

    @staticmethod
    def draw_log_error(rng: np.random.Generator, size: tuple) -> np.ndarray:
        """Draw the log of a duration with mean 1."""
        return np.log(rng.standard_exponential(size))


class WeibullDurationRV(DurationRV):
    """The Op of `WeibullDuration`, with parameters (log_mean, gamma, resolution)."""

    name = "weibull_duration"
    signature = "(),(),()->()"
    _print_name = ("WeibullDuration", "\\operatorname{WeibullDuration}")
    law = staticmethod(laws.weibull)

    @staticmethod
    def draw_log_error(rng: np.random.Generator, gamma: np.ndarray, size: tuple) -> np.ndarray:
        """Draw the log of a duration with mean 1."""
        gamma = np.where(gamma > 0, gamma, np.nan)
        return np.log(rng.standard_exponential(size)) / gamma - gammaln(1 + 1 / gamma)


class GammaDurationRV(DurationRV):
    """The Op of `GammaDuration`, with parameters (log_mean, zeta, resolution)."""

    name = "gamma_duration"
    signature = "(),(),()->()"
    _print_name = ("GammaDuration", "\\operatorname{GammaDuration}")
    law = staticmethod(laws.gamma)

    @staticmethod
    def draw_log_error(rng: np.random.Generator, zeta: np.ndarray, size: tuple) -> np.ndarray:
        """Draw the log of a duration with mean 1."""
        zeta = np.where(zeta > 0, zeta, np.nan)
        # Gamma(zeta) is Gamma(zeta + 1) U^(1 / zeta), whose log cannot underflow.
        boosted = rng.standard_gamma(zeta + 1, size)
        return np.log(boosted / zeta) - rng.standard_exponential(size) / zeta


@cached()
def _record(log_y: float, resolution: float) -> float:
    y = np.exp(log_y)
    return np.floor(y / resolution + 0.5) * resolution if resolution > 0 else np.maximum(y, _TINY)


@numba_core_rv_funcify.register(ExponentialDurationRV)
def _numba_exponential(op: DurationRV, node: Apply) -> Callable[..., float]:
    @numba.njit
    def draw(rng: np.random.Generator, log_mean: float, resolution: float) -> float:
        return _record(log_mean + np.log(rng.standard_exponential()), resolution)

    return draw


@numba_core_rv_funcify.register(WeibullDurationRV)
def _numba_weibull(op: DurationRV, node: Apply) -> Callable[..., float]:
    @numba.njit
    def draw(rng: np.random.Generator, log_mean: float, gamma: float, resolution: float) -> float:
        if not gamma > 0:
            return np.nan
        log_error = np.log(rng.standard_exponential()) / gamma - math.lgamma(1 + 1 / gamma)
        return _record(log_mean + log_error, resolution)

    return draw


@numba_core_rv_funcify.register(GammaDurationRV)
def _numba_gamma(op: DurationRV, node: Apply) -> Callable[..., float]:
    @numba.njit
    def draw(rng: np.random.Generator, log_mean: float, zeta: float, resolution: float) -> float:
        if not zeta > 0:
            return np.nan
        log_error = np.log(rng.standard_gamma(zeta + 1) / zeta) - rng.standard_exponential() / zeta
        return _record(log_mean + log_error, resolution)

    return draw


@pymc_private.logprob.register(DurationRV)
def _duration_logp(
    op: DurationRV, values: list, rng: Any, size: Any, *params: TensorVariable, **kwargs: Any
) -> TensorVariable:
    return laws.logp(op.law(*params[:-1]), values[0], params[-1])


@pymc_private.logcdf.register(DurationRV)
def _duration_logcdf(
    op: DurationRV, value: Any, rng: Any, size: Any, *params: TensorVariable, **kwargs: Any
) -> TensorVariable:
    return laws.logcdf(op.law(*params[:-1]), value, params[-1])


@pymc_private.logccdf.register(DurationRV)
def _duration_logccdf(
    op: DurationRV, value: Any, rng: Any, size: Any, *params: TensorVariable, **kwargs: Any
) -> TensorVariable:
    return laws.logccdf(op.law(*params[:-1]), value, params[-1])


@pymc_private.support_point.register(DurationRV)
def _duration_support_point(
    op: DurationRV, rv: TensorVariable, rng: Any, size: Any, *params: TensorVariable
) -> TensorVariable:
    return pt.full(rv.shape, _round(pt.exp(params[0]), params[-1]))


def _round(y: TensorVariable, resolution: TensorVariable) -> TensorVariable:
    return pt.switch(resolution > 0, zero_grad(pt.floor(y / resolution + 0.5) * resolution), y)


class TrueDurationTransform(Transform):
    """Sample an unobserved, rounded duration through the log of the true one.

    The recorded duration is discrete, and its probability is no density over the reals. So
    the "Jacobian" exchanges that probability for the density of the log of the true
    duration. Samplers see the same smooth target as without rounding, and the draws that
    they report are multiples of the resolution.
    """

    name = "log"
    ndim_supp = 0

    def __init__(self, law: Callable[..., laws.Law]) -> None:
        self.law = law

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.log(pt.switch(pt.eq(value, 0), inputs[-1] / 4, value))

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return _round(pt.exp(value), inputs[-1])

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        _rng, _size, *params, resolution = inputs
        law = self.law(*params)
        exact = laws.logp(law, pt.exp(value), pt.constant(0.0)) + value
        rounded = laws.logp(law, self.backward(value, *inputs), resolution)
        return pt.switch(pt.isinf(rounded), -np.inf, exact - rounded)


@pymc_private.default_transform.register(DurationRV)
def _duration_transform(op: DurationRV, rv: TensorVariable) -> Transform:
    return log if laws.is_exact(rv.owner.inputs[-1]) else TrueDurationTransform(op.law)
