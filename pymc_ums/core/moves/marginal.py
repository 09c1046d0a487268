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
GUARD_WEIGHT, GUARD_DF = 0.2, 3.0
"""A Student-t share of the proposals. The paper has none, and can stick in a parameter's tail."""


class Laplace(NamedTuple):
    """A normal law on the path's parameters."""

    mean: Array
    root: Array  # of the covariance


class Level(NamedTuple):
    """The path's mean, if it is one coordinate. It is proposed given the others.

    Its spread grows without bound as phi nears 1. A normal law over all would be far too narrow
    there, and a chain that came there would stay. Given the others, it is normal itself.
    """

    others: np.ndarray  # a mask over alpha
    alpha: Index  # those coordinates,
    origin: Laplace  # and where the search for their mode begins
    own: Index  # its coordinate, or none
    nodes: Array  # three of its values, an sd apart

    @classmethod
    def of(cls, target: Target, alpha: Index, origin: Laplace) -> "Level":
        """Among the coordinates ``alpha``."""
        is_level = (target.layout.in_path & ~target.layout.in_spread)[alpha]
        if not np.count_nonzero(is_level) == 1 < alpha.size:
            return cls(np.ones(alpha.size, bool), alpha, origin, alpha[:0], np.zeros(3))
        (mean, root), others = origin, ~is_level
        nodes = mean[is_level] + np.linalg.norm(root[is_level]) * np.array([-1.0, 0.0, 1.0])
        rest = Laplace(mean[others], np.linalg.cholesky(root[others] @ root[others].T))
        return cls(others, alpha[others], rest, alpha[is_level], nodes)

    def laws(self, target: Target, values: Array, pseudo: PseudoData) -> Array:
        """For each row of ``values``: the log marginal with it integrated out, its mean, its sd."""
        if not self.own.size:
            return log_marginal(target, values, pseudo)[None]
        three = np.repeat(values, 3, axis=0)
        three.reshape(len(values), 3, -1)[:, :, self.own[0]] = self.nodes
        return _parabolas(log_marginal(target, three, pseudo), self.nodes)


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
    acceptance, mode = np.nan, origin.mean.copy()
    if alpha.size:
        level = Level.of(target, alpha, origin)
        laplace = find_mode(target, state.values, level, pseudo)
        z = rng.standard_normal(alpha.size)
        if rng.random() < GUARD_WEIGHT:
            z /= math.sqrt(rng.chisquare(GUARD_DF) / GUARD_DF)
        both, density_ratio = _proposed(target, state.values, level, laplace, pseudo, z)
        now, proposed = log_marginal(target, both, pseudo).tolist()
        mode[level.others] = laplace.mean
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
    return new, MarginalInfo(path, acceptance, mode)


def log_marginal(target: Target, values: Array, pseudo: PseudoData) -> Array:
    """The log posterior of each row of ``values`` given the indicators, the path integrated out."""
    log_prior, priors = target.evaluate_priors(values)
    return log_prior + priors.log_marginals(pseudo)


def find_mode(target: Target, values: Array, level: Level, pseudo: PseudoData) -> Laplace:
    """Newton's method from the ``level``'s origin, in the other coordinates.

    It never looks at the current alpha. So the proposal is an independent one, and exact,
    however far the search gets.
    """
    alpha, rule = level.alpha, stencil(level.alpha.size)
    (mean, root), last, height = level.origin, level.origin.mean, -np.inf
    for _ in range(MOST_NEWTON_STEPS):
        heights = level.laws(target, _place(values, alpha, mean, root, rule.points), pseudo)[0]
        if not (heights[0] >= height and math.isfinite(sum(heights.tolist()))):
            mean, root = 0.5 * (mean + last), 0.7 * root  # overshot, or left the prior's support
            continue
        last, height = mean, heights[0]
        mean, root, length = _advance(mean, root, rule.gradient, rule.hessian, heights)
        if length < CLOSE_ENOUGH:
            break
    return Laplace(mean, root)


def _proposed(
    target: Target, values: Array, level: Level, laplace: Laplace, pseudo: PseudoData, z: Array
) -> tuple[Array, float]:
    """The current and the proposed values, and ``log q(current) - log q(proposed)``."""
    both, length = _propose(values, level.alpha, *laplace, z[: level.alpha.size])
    log_ratio = 0.0
    for own in level.own:
        _, means, sds = level.laws(target, both, pseudo).tolist()
        both[1, own] = means[1] + sds[1] * z[-1]
        length += ((values[own] - means[0]) / sds[0]) ** 2
        log_ratio = math.log(sds[1] / sds[0])
    return both, log_ratio + _log_proposal(length, z.size) - _log_proposal(z @ z, z.size)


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
    """The current and the proposed values, and the squared length of the current ones' z."""
    both, gap = _place(values, alpha, mean, root, z.repeat(2).reshape(-1, 2).T.copy()), mean.copy()
    for a in range(alpha.size):
        both[0, alpha[a]] = values[alpha[a]]
        gap[a] -= values[alpha[a]]
    now = np.linalg.inv(root) @ gap
    return both, float(now @ now)


@kernel
def _parabolas(heights: Array, nodes: Array) -> Array:
    """Through each three heights. Where that is no normal law, the nodes' own stands in."""
    out, spacing = np.empty((3, heights.size // 3)), nodes[2] - nodes[1]
    for i in range(out.shape[1]):
        low, middle, high = heights[3 * i], heights[3 * i + 1], heights[3 * i + 2]
        slope, curvature = 0.5 * (high - low), 2 * middle - low - high
        if not 1e-8 < curvature < np.inf:
            slope, curvature = 0.0, 1.0
        out[0, i] = middle + 0.5 * (slope**2 / curvature - math.log(curvature))
        out[1, i] = nodes[1] + spacing * slope / curvature
        out[2, i] = spacing / math.sqrt(curvature)
    return out


@kernel
def _log_proposal(squared_length: float, d: int) -> float:
    half, power = GUARD_DF / 2, (GUARD_DF + d) / 2
    guard = math.lgamma(power) - math.lgamma(half) - d / 2 * math.log(half)
    guard += math.log(GUARD_WEIGHT) - power * math.log1p(squared_length / GUARD_DF)
    return np.logaddexp(math.log1p(-GUARD_WEIGHT) - squared_length / 2, guard)
