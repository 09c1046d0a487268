"""Draw durations of any of the five laws, given that they exceed a floor.

Under each law x = gamma (log y - log scale) has a standard law with one shape. That is the log
of a Gamma(shape, 1) variable, or for Burr's the law with survival (1 + e^x)^-shape.
"""

import math

import numpy as np
from scipy.special import gammaln

from pymc_ums.core.numerics.jit import cached
from pymc_ums.core.numerics.simd import softplus

_TINY = float(np.finfo(np.float64).tiny)  # An exact draw that underflowed to 0 could not be fitted.

_compiled = cached(error_model="numpy")


def draw_many(
    rng: np.random.Generator,
    is_burr: bool,
    log_mean: np.ndarray,
    gamma: np.ndarray | float,
    shape: np.ndarray | None,
    resolution: np.ndarray,
    size: tuple[int, ...],
) -> np.ndarray:
    """Draw durations with no floor, by NumPy alone. A `shape` of None is 1."""
    gamma = np.where(gamma > 0, gamma, np.nan)
    if shape is None:
        x, log_unit = np.log(rng.standard_exponential(size)), gammaln(1 + 1 / gamma)
    elif is_burr:
        shape = np.where(gamma * shape > 1, shape, np.nan)
        hazard = rng.standard_exponential(size) / shape
        x = hazard + np.log(-np.expm1(-hazard))
        log_unit = gammaln(1 + 1 / gamma) + gammaln(shape - 1 / gamma) - gammaln(shape)
    else:
        shape = np.where(shape > 0, shape, np.nan)
        # Gamma(a) is Gamma(a + 1) U^(1 / a), whose log cannot underflow.
        x = np.log(rng.standard_gamma(shape + 1, size)) - rng.standard_exponential(size) / shape
        log_unit = gammaln(shape + 1 / gamma) - gammaln(shape)
    y = np.exp(log_mean + (x / gamma - log_unit))
    step = np.where(resolution > 0, resolution, 1.0)
    return np.where(resolution > 0, np.floor(y / step + 0.5) * step, np.maximum(y, _TINY))


@_compiled
def _log_expm1(z: float) -> float:
    return z + np.log(-math.expm1(-z))


@_compiled
def _log_gamma_draw(rng: np.random.Generator, a: float) -> float:
    if a == 1:
        return np.log(rng.standard_exponential())
    return np.log(rng.standard_gamma(a + 1)) - rng.standard_exponential() / a


@_compiled
def _gamma_gap(rng: np.random.Generator, a: float, low: float) -> float:
    """By how much the log of a Gamma(a, 1) draw exceeds `low`, given that it does.

    Each envelope accepts at least a third of its proposals, however improbable the condition.
    """
    z = math.exp(low)
    if a > 1 and z < a:
        x = low
        while x <= low:
            x = _log_gamma_draw(rng, a)
        return x - low
    if a >= 1:  # An exponential envelope, whose rate 1 - slack is the best one (Dagpunar, 1978).
        slack = 2 * (a - 1) / (z + a + np.hypot(z - a, 2 * math.sqrt(z)))
        while True:
            gap = softplus(np.log(rng.standard_exponential() / (1 - slack)) - low)
            if slack == 0:
                return gap
            ratio = z * slack / (a - 1) * math.exp(gap)  # to the point where the two touch
            if rng.standard_exponential() >= (a - 1) * (ratio - 1 - np.log(ratio)):
                return gap
    # Below 1 the envelope is the density's power alone, and above 1 its exponential alone.
    knee = max(low, 0.0)
    share = -math.expm1(a * (low - knee))
    below = share / (share + a / math.e)
    while True:
        if rng.random() < below:
            x = math.log1p(-share * rng.random()) / a
            if rng.standard_exponential() >= math.exp(x):
                return x - low
        else:
            gap = softplus(np.log(rng.standard_exponential()) - knee)
            if rng.standard_exponential() >= (1 - a) * gap:
                return gap + (knee - low)


@_compiled
def draw_one(
    rng: np.random.Generator,
    is_burr: bool,
    log_mean: float,
    gamma: float,
    shape: float,
    floor: float,
    resolution: float,
) -> float:
    """Draw a duration beyond `floor`, and round it. With no `resolution`, give its excess."""
    if not (0 < gamma < np.inf and (1 / gamma if is_burr else 0.0) < shape < np.inf):
        return np.nan
    if is_burr:
        log_unit = math.lgamma(1 + 1 / gamma) + math.lgamma(shape - 1 / gamma)
    else:
        log_unit = math.lgamma(shape + 1 / gamma)
    log_scale = log_mean - (log_unit - math.lgamma(shape))
    if floor == 0:
        hazard = rng.standard_exponential() / shape if is_burr else 0.0
        x = _log_expm1(hazard) if is_burr else _log_gamma_draw(rng, shape)
        excess = np.exp(log_scale + x / gamma)
    else:
        low = gamma * (np.log(floor) - log_scale)
        if math.isnan(low):
            return np.nan
        if is_burr:
            growth = _log_expm1(rng.standard_exponential() / shape)
            gap = softplus(growth + softplus(-low))
        else:
            gap = _gamma_gap(rng, shape, low)
        excess = floor * math.expm1(gap / gamma)
    if resolution > 0:
        return np.floor((floor + excess) / resolution + 0.5) * resolution
    return np.maximum(excess, _TINY)


@_compiled
def draw_each(rng: np.random.Generator, is_burr: bool, rows: np.ndarray) -> np.ndarray:
    """Call `draw_one` on each row of (log_mean, gamma, shape, floor, resolution)."""
    out = np.empty(len(rows))
    for i, row in enumerate(rows):
        out[i] = draw_one(rng, is_burr, row[0], row[1], row[2], row[3], row[4])
    return out
