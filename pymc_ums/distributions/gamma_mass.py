"""The log probability of an interval under a Gamma law, with its gradient.

PyTensor's incomplete gamma functions underflow in the tails, and their differences cancel
over short intervals. Here X ~ Gamma(a, 1), and log X has the density
g(t) = exp(a t - e^t) / Gamma(a). Every mass is computed as a multiple of g at one end.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key
from pytensor.tensor import TensorVariable

from pymc_ums.core.numerics.jit import cached

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_TOLERANCE = 1e-15
_MAX_TERMS = 30_000  # About 9 sqrt(a) are needed at worst, so this serves a up to 1e7.

_compiled = cached(error_model="numpy")


@_compiled
def _lower_series(a: float, x: float) -> tuple[float, float]:
    """Give log(P(X < x) / g) and its derivative in a, for x < a + 1."""
    term = total = harmonic = 1 / a
    slope = -term * harmonic
    for i in range(1, _MAX_TERMS):
        inverse = 1 / (a + i)
        term *= x * inverse
        harmonic += inverse
        total += term
        slope -= term * harmonic
        if term <= _TOLERANCE * total:
            return math.log(total), slope / total
    return np.nan, np.nan


@_compiled
def _upper_fraction(a: float, x: float) -> tuple[float, float]:
    """Give log(P(X > x) / g) and its derivative in a, for x >= a + 1, by Lentz's method."""
    b = x + 1 - a
    c, c_slope = np.inf, 0.0  # Both slopes are derivatives of logarithms.
    d = d_slope = 1 / b
    total, slope = d, d_slope
    for i in range(1, _MAX_TERMS):
        numerator = i * (a - i)
        b += 2
        next_d = 1 / (b + numerator * d)
        d_slope = (1 - d * (i + numerator * d_slope)) * next_d
        next_c = b + numerator / c
        c_slope = ((i - numerator * c_slope) / c - 1) / next_c
        c, d = next_c, next_d
        total *= c * d
        slope += c_slope + d_slope
        if abs(c * d - 1) + abs(c_slope + d_slope) <= _TOLERANCE:
            return math.log(total), slope
    return np.nan, np.nan


@_compiled
def _tail(a: float, psi: float, t: float, upper: bool) -> tuple[float, float, float]:
    """Give the log of a tail beyond t, the log of its ratio to g(t), and the first's slope in a."""
    x = math.exp(t)
    if x == np.inf:
        return (-np.inf, -t, 0.0) if upper else (0.0, np.inf, 0.0)
    log_g = a * t - x - math.lgamma(a)
    is_upper_direct = x >= a + 1
    log_ratio, slope = _upper_fraction(a, x) if is_upper_direct else _lower_series(a, x)
    log_tail = log_g + log_ratio
    slope += t - psi
    if upper == is_upper_direct:
        return log_tail, log_ratio, slope
    rest = math.log1p(-math.exp(log_tail)) if log_tail < -1 else math.log(-math.expm1(log_tail))
    return rest, rest - log_g, -slope * math.exp(log_tail - rest)


@_compiled
def _short_interval(a: float, psi: float, t: float, w: float) -> tuple[float, float, float, float]:
    """Integrate by Gauss-Legendre, where log g changes by less than about 1."""
    x = math.exp(t)
    total = mean_offset = mean_growth = 0.0
    for i in range(len(_NODES)):
        offset = 0.5 * w * (1 + _NODES[i])
        growth = x * math.expm1(offset)
        weight = 0.5 * _WEIGHTS[i] * math.exp(a * offset - growth)
        total += weight
        mean_offset += weight * offset
        mean_growth += weight * growth
    return (
        a * t - x - math.lgamma(a) + math.log(abs(w) * total),
        t + mean_offset / total - psi,
        a - x - mean_growth / total,
        math.exp(a * w - x * math.expm1(w)) / (w * total),
    )


@_compiled
def _interval(a: float, psi: float, t: float, w: float) -> tuple[float, float, float, float]:
    """Give log P(log X between t and t + w) and its derivatives in a, t and w."""
    if not (0 < a < np.inf and math.isfinite(t)) or math.isnan(w):
        return -np.inf, 0.0, 0.0, 0.0
    if math.isinf(w):
        log_tail, log_ratio, slope = _tail(a, psi, t, w > 0)
        return log_tail, slope, -math.copysign(math.exp(-log_ratio), w), 0.0
    x = math.exp(t)
    if abs(w) * (1 + abs(a - x) + math.sqrt(x)) < 1:
        return _short_interval(a, psi, t, w)

    # Subtract the tail beyond the far end from that beyond the near one, on the thinner side.
    upper = min(t, t + w) > math.log(a)
    starts_near = upper == (w > 0)
    near, step = (t, w) if starts_near else (t + w, -w)
    log_near, ratio_near, slope_near = _tail(a, psi, near, upper)
    log_far, ratio_far, slope_far = _tail(a, psi, near + step, upper)
    if log_near == -np.inf:
        return -np.inf, 0.0, 0.0, 0.0
    if upper:  # The two logs can be huge and close, so their difference is found directly.
        share = math.exp(a * step - math.exp(near) * math.expm1(step) + ratio_far - ratio_near)
    else:
        share = math.exp(log_far - log_near)
    scale = (-1 if upper else 1) / (1 - share)
    by_near, by_far = scale * math.exp(-ratio_near), -scale * share * math.exp(-ratio_far)
    return (
        log_near + math.log1p(-share),
        (slope_near - share * slope_far) / (1 - share),
        by_near + by_far,
        by_far if starts_near else by_near,
    )


@_compiled
def _intervals(a: np.ndarray, psi: np.ndarray, t: np.ndarray, w: np.ndarray) -> tuple:
    n = len(a)
    mass, by_a, by_t, by_w = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for i in range(n):
        mass[i], by_a[i], by_t[i], by_w[i] = _interval(a[i], psi[i], t[i], w[i])
    return mass, by_a, by_t, by_w


class LogGammaMass(Op):
    """Map vectors (a, digamma(a), t, w) to the log mass and its derivatives in a, t and w."""

    __props__ = ()

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [pt.dvector() for _ in range(4)])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list) -> None:
        for cell, result in zip(outputs, _intervals(*map(np.array, inputs)), strict=True):
            cell[0] = result

    def infer_shape(self, *args: Any) -> list:
        input_shapes = args[-1]
        return [input_shapes[0]] * 4

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
        if not all(isinstance(c.type, DisconnectedType) for c in cotangents[1:]):
            return [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        by_a, by_t, by_w = (cotangents[0] * slope for slope in outputs[1:])
        return [by_a, pt.zeros_like(by_a), by_t, by_w]

    if not hasattr(Op, "pullback"):  # Its name before PyTensor 3.
        L_op = pullback


@register_funcify_default_op_cache_key(LogGammaMass)
def _numba_intervals(op: LogGammaMass, **kwargs: Any) -> Callable[..., tuple]:
    @numba.njit
    def intervals(a: np.ndarray, psi: np.ndarray, t: np.ndarray, w: np.ndarray) -> tuple:
        return _intervals(a.copy(), psi.copy(), t.copy(), w.copy())  # One layout, one compilation.

    return intervals


def log_gamma_mass(a: TensorVariable, t: TensorVariable, w: TensorVariable) -> TensorVariable:
    """Give the log probability that the log of a Gamma(a, 1) draw lies between t and t + w.

    The width `w` may have either sign, and is infinite for a whole tail.
    """
    arrays = pt.broadcast_arrays(a, pt.psi(a), t, w)
    mass, *_ = LogGammaMass()(*(x.astype("float64").ravel() for x in arrays))
    mass = mass.reshape(arrays[0].shape, ndim=arrays[0].ndim)
    return pt.specify_shape(mass, arrays[0].type.shape).astype(t.dtype)
