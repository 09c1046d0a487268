"""Give a Gaussian draw of a vector state the skew of its observations, one state at a time.

Each observation has a carrier: the state that most of its predictor's spread comes from. Given all
other states, the carrier is normal under the Gaussian approximation. It moves to the same quantile
of that law tilted by the observation (see `rosenblatt`). Each such step changes one coordinate
monotonically, so the pass is a bijection, undone in reverse order, whatever the tilts are.
"""

import math

import numpy as np
from scipy import special

from pymc_ums.core.approximation import rosenblatt
from pymc_ums.core.approximation.rosenblatt import HEIGHT, SMOOTH
from pymc_ums.core.approximation.tilted import NODES, SIZE
from pymc_ums.core.numerics.jit import Array, Index, inline, kernel
from pymc_ums.core.numerics.simd import log

# The normal law's tail is a broken line through a table, which is ten times faster to invert.
_CELLS, _PER_SD = 1024, 128
_INNOVATIONS = -np.log(special.erfc(np.arange(_CELLS + 1) / _PER_SD / math.sqrt(2)))


@kernel
def transport(
    h: Array,
    band: Array,
    linear: Array,
    offset: Array,
    weights: Array,
    states: Index,
    carriers: Index,
    means: Array,
    sds: Array,
    misfit: Array,
    undo: bool,
) -> float:
    """Change ``h`` in place, and return the log Jacobian of the forward pass.

    ``band`` and ``linear`` give the paths' Gaussian law, and ``offset`` the predictors', both given
    the effects. ``carriers`` holds positions among each row's terms.
    """
    n, width, rows = len(band), band.shape[1] - 1, offset.size
    work, log_jacobian = np.empty((3, SIZE + 1)), 0.0
    for turn in range(rows):
        r = rows - 1 - turn if undo else turn
        t, weight = states[carriers[r], r], weights[carriers[r], r]
        sd = abs(weight) / math.sqrt(band[t, width])
        if not sd > SMOOTH * sds[r] > 0.0:
            continue
        rest, pull = offset[r], linear[t]
        for i in range(len(weights)):
            rest += 0.0 if i == carriers[r] else weights[i, r] * h[states[i, r]]
        for lag in range(1, width + 1):
            pull -= band[t, width - lag] * h[t - lag] if t >= lag else 0.0
            pull -= band[t + lag, width - lag] * h[t + lag] if t + lag < n else 0.0
        centre, eta = rest + weight * pull / band[t, width], rest + weight * h[t]
        first, spacing = (means[r] - centre) / sd, sds[r] / sd
        for k in range(SIZE):
            work[HEIGHT, k] = misfit[k, r] - 0.5 * (first + spacing * NODES[k]) ** 2
        total = rosenblatt.integrate(work)
        if undo:
            u, height = rosenblatt.innovation(work, total, (eta - means[r]) / sds[r])
            z, slope = _normal(u)
            eta = centre + sd * z
        else:
            u, slope = _laplace((eta - centre) / sd)
            node, height = rosenblatt.quantile(work, total, u)
            eta = means[r] + sds[r] * node
        h[t] = (eta - rest) / weight
        log_jacobian += log(0.5 * slope * total * spacing) - height - abs(u)
    return log_jacobian


@inline
def _laplace(z: float) -> tuple[float, float]:
    """A standard normal point on the scale of `rosenblatt`'s innovations, and the map's slope."""
    place = abs(z) * _PER_SD
    cell = int(place) if place < _CELLS else _CELLS - 1
    rise = _INNOVATIONS[cell + 1] - _INNOVATIONS[cell]
    return math.copysign(_INNOVATIONS[cell] + rise * (place - cell), z), rise * _PER_SD


@inline
def _normal(u: float) -> tuple[float, float]:
    """The inverse of `_laplace`, and the same slope."""
    cell, stride = 0, _CELLS // 2
    while stride:
        cell += stride * (_INNOVATIONS[cell + stride] <= abs(u))
        stride //= 2
    rise = _INNOVATIONS[cell + 1] - _INNOVATIONS[cell]
    return math.copysign(cell + (abs(u) - _INNOVATIONS[cell]) / rise, u) / _PER_SD, rise * _PER_SD
