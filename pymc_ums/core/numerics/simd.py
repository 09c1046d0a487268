"""Building blocks for Numba loops that LLVM can vectorise.

A call to libm keeps a loop scalar, so ``exp`` and ``log`` are polynomials here. They use no
instruction of any one processor: LLVM picks the vector width of the machine it runs on.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from pymc_ums.core.numerics.jit import inline

LOG_2 = math.log(2.0)
_LOG_2_HIGH = 0.693147180369123816490  # trailing zero bits, so its multiples are exact
_LOG_2_LOW = 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_ROUGH_SERIES = tuple(LOG_2**k / math.factorial(k) for k in range(4, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(21, 0, -2))


def _bitcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def to_bits(context: Any, x: Any) -> Any:
    """The integer with the same bits as a float."""
    return types.int64(types.float64), _bitcast


@intrinsic
def from_bits(context: Any, x: Any) -> Any:
    """The inverse of `to_bits`."""
    return types.float64(types.int64), _bitcast


@inline
def polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    """Horner's rule, highest power first."""
    total = coefficients[0]
    for k in range(1, len(coefficients)):
        total = total * x + coefficients[k]
    return total


@inline
def exp(x: float) -> float:
    """``exp(x)`` to about 2 ulp; 0 below -708 and infinite above 709."""
    rounded = x * (1 / LOG_2) + _ROUNDER
    power = rounded - _ROUNDER
    rest = (x - power * _LOG_2_HIGH) - power * _LOG_2_LOW
    value = polynomial(rest, _EXP_SERIES) * from_bits((to_bits(rounded) + 1023) << 52)
    value = 0.0 if x < -708.0 else value
    return np.inf if x > 709.0 else value


@inline
def rough_exp2(x: float) -> float:
    """``2**x`` to four digits for x below 1000, and never less than ``2**-1000``."""
    x = x if x > -1000.0 else -1000.0
    rounded = x + _ROUNDER
    rest = x - (rounded - _ROUNDER)
    return from_bits(to_bits(polynomial(rest, _ROUGH_SERIES)) + (to_bits(rounded) << 52))


@inline
def log(x: float) -> float:
    """``log(x)`` to about 2 ulp, for x positive, finite and not subnormal. NaN stays NaN."""
    power = (to_bits(x) - _SQRT_HALF_BITS) >> 52
    mantissa = from_bits(to_bits(x) - (power << 52))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return np.int32(power) * LOG_2 + s * polynomial(s * s, _ATANH_SERIES) + (x - x)


@inline
def softplus(x: float) -> float:
    """``log(1 + exp(x))``, with full relative accuracy where it is tiny."""
    small = exp(-abs(x))
    whole = 1.0 + small
    return (x if x > 0.0 else 0.0) + log(whole) + (small - (whole - 1.0)) / whole
