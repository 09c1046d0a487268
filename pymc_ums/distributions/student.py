"""The log density of a Student-t, central or not, as elementwise PyTensor operations.

A non-central t's density is the central one's times exp(-delta^2 / 2) E[exp(b R)], where R is
chi with k = nu + 1 degrees of freedom. Laplace's method gives that expectation but for a small,
smooth factor. Its log is a function of two bounded variables, so one polynomial serves for all
nu > 2 and all b. That costs less than a few nodes of a quadrature, and has every derivative.
"""

import functools

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial.chebyshev import chebpts1
from pytensor.tensor import TensorVariable

_TERMS = 24, 8  # in the tilt and in 1 / k. They leave an error of about 1e-9.
_CENTRE = 0.25  # of the variable that stands for the tilt, where the polynomial converges fastest
_LARGE_NU = 1e4  # Beyond it the log-gammas cancel, while their series is exact to rounding.


def log_density(
    u: TensorVariable, nu: TensorVariable, delta: TensorVariable | None = None
) -> TensorVariable:
    """Give the log density of a Student-t with non-centrality `delta`, at ``u * sqrt(nu)``."""
    constant = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - 0.5 * pt.log(np.pi * nu)
    constant = pt.switch(nu > _LARGE_NU, -0.5 * np.log(2 * np.pi) - 0.25 / nu, constant)
    central = constant - (nu + 1) / 2 * pt.log1p(u**2)
    if delta is None:
        return central
    return central - delta**2 / 2 + _log_chi_mgf(delta * u / pt.sqrt(1 + u**2), nu + 1)


def _log_chi_mgf(b: TensorVariable, k: TensorVariable) -> TensorVariable:
    """Give log E[exp(b R)] for R ~ chi(k), with k > 3. The mode of log R moves by asinh(w)."""
    w = b * (0.5 / pt.sqrt(k))
    c = pt.sqrt(1 + w**2)
    laplace = (k - 0.5) * pt.arcsinh(w) + k * w * (w + c) - 0.5 * pt.log(c)

    table = _remainder_table().astype(b.dtype)
    x = (6 / k - 1)[..., None]
    coefficients = table[-1]
    for row in table[-2::-1]:
        coefficients = x * coefficients + row
    t = (w - _CENTRE * c) / (c - _CENTRE * w)
    remainder = coefficients[..., -1]
    for power in reversed(range(_TERMS[0] - 1)):
        remainder = remainder * t + coefficients[..., power]
    return laplace + remainder * w / (c * k)


@functools.cache
def _remainder_table() -> np.ndarray:
    """Interpolate at Chebyshev's points. Entry (i, j) multiplies x^i t^j in `_log_chi_mgf`."""
    t, x = map(chebpts1, _TERMS)
    tilt, k = (t + _CENTRE) / (1 + _CENTRE * t), 6 / (x[:, None] + 1)
    values = (_log_integral(tilt, k) - _log_integral(np.zeros(1), k)) * k / tilt
    by_x = np.linalg.solve(np.vander(x, increasing=True), values)
    return np.linalg.solve(np.vander(t, increasing=True), by_x.T).T


def _log_integral(tilt: np.ndarray, k: np.ndarray) -> np.ndarray:
    """The log of what Laplace's method takes for a constant, by the trapezoidal rule."""
    curvature, k = (2 * k / (1 - tilt))[..., None], k[..., None]
    v = np.linspace(-4.2, 4.2, 351)
    offset = np.sinh(v) / (0.6 * np.sqrt(curvature))
    growth = np.expm1(offset)
    exponent = -k * (growth - offset) - (curvature - k) * growth**2 / 2
    return np.log(np.exp(exponent) @ np.cosh(v))
