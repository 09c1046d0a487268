"""Give a Gaussian draw of a vector state the skew of its observations, one state at a time.

Each observation has a carrier: the state that most of its predictor's spread comes from. Given all
other states, the carrier is normal under the Gaussian approximation. It moves to the same quantile
of that law tilted by the observation (see `rosenblatt`). Each such step changes one coordinate
monotonically, so the pass is a bijection, undone in reverse order, whatever the tilts are.
"""

import math

import numpy as np

from pymc_ums.core.approximation import rosenblatt
from pymc_ums.core.approximation.rosenblatt import HEIGHT, SMOOTH
from pymc_ums.core.approximation.tilted import NODES, SIZE
from pymc_ums.core.numerics.jit import Array, Index, inline, kernel
from pymc_ums.core.numerics.special import erfcx, log

_ROOT_HALF, _HAZARD = math.sqrt(0.5), math.sqrt(2 / math.pi)
_LOG_ROOT_2_PI = 0.5 * math.log(2 * math.pi)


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
            z = _normal(u)
            eta = centre + sd * z
        else:
            z = (eta - centre) / sd
            node, height = rosenblatt.quantile(work, total, _laplace(z))
            eta = means[r] + sds[r] * node
        h[t] = (eta - rest) / weight
        log_jacobian += log(total * spacing) - height - 0.5 * z * z - _LOG_ROOT_2_PI
    return log_jacobian


@inline
def _laplace(z: float) -> float:
    """A standard normal point, on the scale of the innovations of `rosenblatt`."""
    return math.copysign(0.5 * z * z - log(erfcx(_ROOT_HALF * abs(z))), z)


@inline
def _normal(u: float) -> float:
    """The inverse of `_laplace`, which is convex, so Newton's method converges from any start."""
    z = math.sqrt(2.0 * abs(u) + _HAZARD**2) - _HAZARD
    for _ in range(20):
        tail = erfcx(_ROOT_HALF * z)
        step = (0.5 * z * z - log(tail) - abs(u)) * tail / _HAZARD
        z -= step
        if not abs(step) > 1e-8 * (1.0 + z):
            break
    return math.copysign(z, u)
