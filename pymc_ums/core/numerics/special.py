"""Special functions for generated loops: defined for every float, and with no call to libm.

Each branch is a choice between two computed values, so LLVM vectorises the loop around them.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from pymc_ums.core.numerics import simd
from pymc_ums.core.numerics.jit import inline
from pymc_ums.core.numerics.simd import LOG_2, exp, polynomial

_SMALLEST = float(np.finfo(float).tiny)
_EXPM1_SERIES = tuple(1 / math.factorial(k) for k in range(14, 0, -1))
_SINE_SERIES = tuple(
    (-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k + 1) for k in range(11, -1, -1)
)
_STIRLING_SERIES = tuple(float(special.bernoulli(k)[k]) / (k * (k - 1)) for k in range(14, 0, -2))
_SHIFT = 8  # of a small argument of the log-gamma, up to where Stirling's series is exact
_KNEE = 3.75  # of the map from [0, inf) to [-1, 1), on which erfcx is nearly a polynomial


def _erfcx_series() -> tuple[float, ...]:
    def scaled(t: np.ndarray) -> np.ndarray:
        x = _KNEE * (1 + t) / (1 - t)
        return (1 + 2 * x) * special.erfcx(x)

    return tuple(Chebyshev.interpolate(scaled, 22).convert(kind=Polynomial).coef[::-1].tolist())


_ERFCX_SERIES = _erfcx_series()


@inline
def log(x: float) -> float:
    """As NumPy's."""
    tiny = x < _SMALLEST
    value = simd.log(x * 2.0**54 if tiny else x) - (54 * LOG_2 if tiny else 0.0)
    value = value if x > 0.0 else -np.inf if x == 0.0 else np.nan
    return x if x == np.inf else value


@inline
def log1p(x: float) -> float:
    """The second term restores what rounding took from ``1 + x``."""
    whole = 1.0 + x
    lost = (x - (whole - 1.0)) / whole
    return log(whole) + (lost if abs(lost) < 1.0 else 0.0)


@inline
def expm1(x: float) -> float:
    """As NumPy's."""
    near, far = x * polynomial(x, _EXPM1_SERIES), exp(x) - 1.0
    return near if abs(x) < 0.5 else far


@inline
def log1mexp(x: float) -> float:
    """``log(1 - exp(x))``."""
    small, rest = exp(x), -expm1(x)
    lost = (1.0 - rest - small) / rest
    return log(rest) + (lost if x < -LOG_2 else 0.0)


@inline
def sigmoid(x: float) -> float:
    """The logistic function."""
    return 1.0 / (1.0 + exp(-x))


@inline
def tanh(x: float) -> float:
    """As NumPy's."""
    less = expm1(-2.0 * abs(x))
    return math.copysign(less / (2.0 + less), x)


@inline
def arcsinh(x: float) -> float:
    """As NumPy's."""
    size, huge = abs(x), abs(x) > 1e100
    more = size + size * size / (1.0 + math.sqrt(1.0 + size * size))
    return math.copysign(log1p(size if huge else more) + (LOG_2 if huge else 0.0), x)


@inline
def power(x: float, y: float) -> float:
    """As NumPy's, to a relative error of ``y log(x)`` ulp."""
    size = 1.0 if (y == 0.0) | (abs(x) == 1.0) else exp(y * log(abs(x)))
    whole, even = np.floor(y) == y, np.floor(0.5 * y) == 0.5 * y
    return size if even | (not x < 0.0) else -size if whole else np.nan


@inline
def gammaln(x: float) -> float:
    """To about 1e-14, absolutely or relatively. Below 0 it is reflected."""
    z, product = 1.0 - x if x < 0.0 else x, 1.0
    for k in range(_SHIFT):
        product *= z + k
    product, shifted = (product, z + _SHIFT) if z < _SHIFT else (1.0, z)
    inverse = 1.0 / shifted
    value = (shifted - 0.5) * simd.log(shifted) - shifted + 0.5 * math.log(2.0 * math.pi)
    value += inverse * polynomial(inverse * inverse, _STIRLING_SERIES)
    turn = abs(x - np.rint(x))
    sine = turn * polynomial(turn * turn, _SINE_SERIES)  # |sin(pi x)| / pi
    value -= log(product / sine if x < 0.0 else product)
    return z if z == np.inf else -value if x < 0.0 else value


@inline
def _right_erfcx(x: float) -> float:
    return polynomial(1.0 - 2.0 * _KNEE / (x + _KNEE), _ERFCX_SERIES) / (1.0 + 2.0 * x)


@inline
def erfcx(x: float) -> float:
    """``exp(x^2) erfc(x)``."""
    right = _right_erfcx(abs(x))
    return 2.0 * exp(x * x) - right if x < 0.0 else right


@inline
def erfc(x: float) -> float:
    """As SciPy's."""
    right = exp(-x * x) * _right_erfcx(abs(x))
    return 2.0 - right if x < 0.0 else right
