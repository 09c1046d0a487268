"""Step 3 of the paper: parameters from the Kalman marginal, then the path, then one correction."""

import math
from typing import NamedTuple

import numpy as np

from pymc_ums.core.approximation.gaussian import State
from pymc_ums.core.gaussian.algebra import PseudoData
from pymc_ums.core.likelihood import mixtures
from pymc_ums.core.moves.indicators import Augmentation
from pymc_ums.core.moves.metropolis import PathInfo, log_correction, probability
from pymc_ums.core.numerics import noise
from pymc_ums.core.numerics.jit import Array, Index, kernel
from pymc_ums.core.numerics.stencil import newton, stencil
from pymc_ums.core.target import Target

MOST_NEWTON_STEPS = 8
LONGEST_NEWTON_STEP = 4.0  # in sds
CLOSE_ENOUGH = 0.7  # in sds: searching on after a step this short does not raise acceptance
GUARD_WEIGHT, GUARD_DF = 0.02, 3.0
"""A Student-t share of the proposals. The paper has none, and can stick in a parameter's tail."""


class Laplace(NamedTuple):
    """A normal law on the path's parameters."""

    mean: Array
    root: Array  # of the covariance


class MarginalInfo(NamedTuple):
    """What became of step 3."""

    path: PathInfo
    parameter_acceptance: float  # the probability in (b)(i)
    mode: Array  # that the search found


def marginal_move(
    rng: np.random.Generator, state: State, alpha: Index, origin: Laplace
) -> tuple[State, MarginalInfo]:
    """Move the coordinates ``alpha`` and the path. The search for the mode begins at ``origin``."""
    approximation, target = state.approximation, state.approximation.target
    # (a) Draw the indicators.
    augmentation = Augmentation(rng, state, mixtures.PUBLISHED)
    pseudo = augmentation.pseudo

    # (b)(i) Propose the parameters from the mode and Hessian of the Kalman marginal.
    acceptance, laplace = np.nan, origin
    if alpha.size:
        laplace = find_mode(target, state.values, alpha, pseudo, origin)
        z = rng.standard_normal(alpha.size)
        if rng.random() < GUARD_WEIGHT:
            z /= math.sqrt(rng.chisquare(GUARD_DF) / GUARD_DF)
        both, density_ratio = _propose(state.values, alpha, *laplace, z)
        now, proposed = log_marginal(target, both, pseudo).tolist()
        acceptance = probability(proposed - now + density_ratio)
        if rng.random() < acceptance:
            approximation = approximation.approximator.at(both[1])

    # (b)(ii) Draw the path.
    h = approximation.model.prior.factorise(pseudo).draw(noise.normals(rng, state.h.size))
    proposal = State.at(approximation, h)

    # (b)(iii) Correct for the mixture: accept both, or neither.
    log_ratio = log_correction(state, proposal, pseudo, augmentation.log_probability_ratio(h))
    rate = probability(log_ratio.sum())
    new = proposal if rng.random() < rate else state
    path = PathInfo(rate, log_ratio, new.h != state.h)
    return new, MarginalInfo(path, acceptance, laplace.mean)


def log_marginal(target: Target, values: Array, pseudo: PseudoData) -> Array:
    """The log posterior of each row of ``values`` given the indicators, the path integrated out."""
    log_prior, priors = target.evaluate_priors(values)
    return log_prior + priors.log_marginals(pseudo)


def find_mode(
    target: Target, values: Array, alpha: Index, pseudo: PseudoData, origin: Laplace
) -> Laplace:
    """Newton's method from ``origin``.

    It never looks at the current alpha. So the proposal is an independent one, and exact,
    however far the search gets.
    """
    rule = stencil(alpha.size)
    (mean, root), last, height = origin, origin.mean, -np.inf
    for _ in range(MOST_NEWTON_STEPS):
        heights = log_marginal(target, _place(values, alpha, mean, root, rule.points), pseudo)
        if not (heights[0] >= height and math.isfinite(sum(heights.tolist()))):
            mean, root = 0.5 * (mean + last), 0.7 * root  # overshot, or left the prior's support
            continue
        last, height = mean, heights[0]
        mean, root, length = _advance(mean, root, rule.gradient, rule.hessian, heights)
        if length < CLOSE_ENOUGH:
            break
    return Laplace(mean, root)


# With three parameters, NumPy's overhead would be most of the cost of these.


@kernel
def _place(values: Array, alpha: Index, mean: Array, root: Array, points: Array) -> Array:
    """A copy of ``values`` for each point, with ``mean + root @ point`` for alpha."""
    placed = np.empty((len(points), values.size))
    for i in range(len(points)):
        for a in range(values.size):
            placed[i, a] = values[a]
        for a in range(alpha.size):
            placed[i, alpha[a]] = mean[a]
            for b in range(alpha.size):
                placed[i, alpha[a]] += root[a, b] * points[i, b]
    return placed


@kernel
def _advance(
    mean: Array, root: Array, gradient: Array, hessian: Array, heights: Array
) -> tuple[Array, Array, float]:
    """The mean and root after a Newton step, and the step's full length in sds."""
    whitening, step = newton(gradient, hessian, heights)
    root, length = root @ whitening, np.sqrt(step @ step)
    return mean + (root @ step) * min(1.0, LONGEST_NEWTON_STEP / length), root, length


@kernel
def _propose(
    values: Array, alpha: Index, mean: Array, root: Array, z: Array
) -> tuple[Array, float]:
    """The current and the proposed values, and ``log q(current) - log q(proposed)``."""
    both, gap = _place(values, alpha, mean, root, z.repeat(2).reshape(-1, 2).T.copy()), mean.copy()
    for a in range(alpha.size):
        both[0, alpha[a]] = values[alpha[a]]
        gap[a] -= values[alpha[a]]
    now = np.linalg.inv(root) @ gap
    return both, _log_proposal(now @ now, z.size) - _log_proposal(z @ z, z.size)


@kernel
def _log_proposal(squared_length: float, d: int) -> float:
    half, power = GUARD_DF / 2, (GUARD_DF + d) / 2
    guard = math.lgamma(power) - math.lgamma(half) - d / 2 * math.log(half)
    guard += math.log(GUARD_WEIGHT) - power * math.log1p(squared_length / GUARD_DF)
    return np.logaddexp(math.log1p(-GUARD_WEIGHT) - squared_length / 2, guard)
