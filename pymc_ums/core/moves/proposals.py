"""Proposals for a block of parameters: mixtures of Student-t laws, learnt in tuning.

The mixture describes the parameters after their funnel is straightened out: as phi nears 1, the
spread of mu and of smooth regressors' coefficients grows by orders of magnitude.

Arrays lead with an axis of groups. Groups are proposed together and accepted separately.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ums.core.numerics.jit import Array, Column, at, kernel

LARGEST_STRETCH = 3.0  # as a log
# Component 0 is wide and heavy, so that no corner of the posterior is out of the proposal's reach.
GUARD_WEIGHT, GUARD_SCALE, GUARD_DF = 0.04, 1.4, 3.0
# phi, sigma and shapes have long tails that tuning seldom visits. Each gets a component.
TAIL_WEIGHT, TAIL_SCALE = 0.04, 2.2
# Component 1 is a second guard, in which those are free of their correlations: where sigma is
# small enough, phi may be anything.
LOOSE_WEIGHT, LOOSE_SCALE = 0.03, 2.5


class Components(NamedTuple):
    """One group's fitted mixture."""

    weights: Array  # (components,)
    means: Array  # (components, d)
    covariances: Array  # (components, d, d)


class Funnel(NamedTuple):
    """Stretches ``x - centre`` elementwise by ``exp(slopes @ (x - centre))``.

    The coordinates with slopes are not among those that the slopes multiply. So the stretch is
    the same before and after, which makes it easy to undo, and its log sums to the log Jacobian.
    """

    centre: Array  # (d,)
    slopes: Array  # (d, d)


class Proposal(NamedTuple):
    """A mixture of Student-t laws for each group."""

    weights: Array  # (groups, components)
    df: Array  # (components,)
    means: Array  # (groups, components, d)
    roots: Array  # (groups, components, d, d): Cholesky factors of the scale matrices
    log_constants: Array  # (groups, components)
    centres: Array  # each group's `Funnel`
    slopes: Array

    @classmethod
    def of(
        cls,
        groups: list[Components],
        long_tailed: NDArray[np.bool_],
        funnels: list[Funnel] | None = None,
    ) -> "Proposal":
        """Give fitted normal mixtures heavier tails, and the two guards."""
        overall = [moments(group) for group in groups]
        groups = [with_tails(group, long_tailed) for group in groups]
        d, size = groups[0].means.shape[1], 2 + max(group.weights.size for group in groups)
        weights, means = np.zeros((len(groups), size)), np.zeros((len(groups), size, d))
        scales = np.tile(np.eye(d), (len(groups), size, 1, 1))
        df = np.array([GUARD_DF] * 2 + [usual_df(d)] * (size - 2))
        for g, group in enumerate(groups):
            used = slice(2, 2 + group.weights.size)
            means[g, :2], covariance = overall[g]
            weights[g, :2] = GUARD_WEIGHT, LOOSE_WEIGHT
            scales[g, :2] = GUARD_SCALE**2 * covariance
            scales[g, 1] += np.diag(LOOSE_SCALE**2 * np.diag(covariance) * long_tailed)
            weights[g, used] = (1 - GUARD_WEIGHT - LOOSE_WEIGHT) * group.weights
            means[g, used], scales[g, used] = group.means, group.covariances
        roots = cholesky(scales)
        gammas = [math.lgamma((v + d) / 2) - math.lgamma(v / 2) - d / 2 * math.log(v) for v in df]
        log_det = np.log(np.diagonal(roots, axis1=-2, axis2=-1)).sum(-1)
        funnels = funnels or [Funnel(np.zeros(d), np.zeros((d, d)))] * len(groups)
        centres, slopes = map(np.array, zip(*funnels, strict=True))
        return cls(weights, df, means, roots, np.array(gammas) - log_det, centres, slopes)

    @property
    def sd(self) -> Array:
        """(groups, d): of the fitted mixture."""
        return np.linalg.norm(self.roots[:, 0], axis=2) / GUARD_SCALE

    def independent(self, rng: np.random.Generator, x: Array) -> tuple[Array, Array]:
        """A fresh draw for each group, and ``log q(x) - log q(draw)``."""
        uniforms, normals = rng.random(len(x)), rng.standard_normal(x.shape)
        size = len(x) if len(x) > 1 else None  # a scalar draw costs a fraction of an array's
        guard, usual = rng.chisquare(GUARD_DF, size), rng.chisquare(self.df[-1], size)
        return _independent(*self, x, uniforms, normals, guard, usual)

    def walk(self, rng: np.random.Generator, scale: Array) -> Array:
        """A symmetric step for each group: shaped like the posterior, or along one axis.

        Along a ridge that bends, the first is wrong, and a long step of the second kind is right.
        """
        groups, _, d = self.means.shape
        normals, roots = rng.standard_normal((groups, d, 1)), self.roots[:, 0]
        if rng.random() < 0.5:
            return (roots @ normals)[..., 0] * (scale * 2 ** rng.uniform(-2, 0.3))[:, None]
        step, axis = np.zeros((groups, d)), rng.integers(d)
        sd = GUARD_SCALE * self.sd[:, axis]
        step[:, axis] = normals[:, 0, 0] * sd * scale * 2 ** rng.uniform(-1, 3)
        return step

    def squared_length(self, step: Array) -> Array:
        """Per dimension, in posterior sds."""
        whitened = np.linalg.solve(self.roots[:, 0], step[..., None])[..., 0]
        return GUARD_SCALE**2 * np.mean(whitened**2, axis=1)


def moments(mixture: Components) -> tuple[Array, Array]:
    """The mean and covariance of a mixture."""
    mean = mixture.weights @ mixture.means
    gaps = mixture.means - mean
    spreads = mixture.covariances + gaps[:, :, None] * gaps[:, None, :]
    return mean, np.tensordot(mixture.weights, spreads, 1)


def with_tails(mixture: Components, long_tailed: NDArray[np.bool_]) -> Components:
    """Add a component for the tails of each of the first few ``long_tailed`` coordinates."""
    mean, covariance = moments(mixture)
    # Far out, the others may go on following it, or may stop: allow for both.
    sd = np.sqrt(np.diag(covariance))
    axes, alone = (covariance / sd[:, None])[long_tailed][:4], np.diag(sd)[long_tailed][:4]
    spreads = sum(x[:, :, None] * x[:, None, :] for x in (axes, alone))
    drawn_out = covariance + TAIL_SCALE**2 * spreads
    return Components(
        np.append(mixture.weights * (1 - TAIL_WEIGHT * len(axes)), [TAIL_WEIGHT] * len(axes)),
        np.vstack([mixture.means, *[mean] * len(axes)]),
        np.concatenate([mixture.covariances, drawn_out]),
    )


def usual_df(d: int) -> float:
    """The more dimensions there are, the more proposals heavy tails waste."""
    return 10.0 + 3 * d


def cholesky(matrices: Array) -> Array:
    """With a relative ridge, as a covariance can be singular to rounding."""
    return np.linalg.cholesky(matrices * (1 + 1e-12 * np.eye(matrices.shape[-1])))


@kernel
def _stretch(centre: Array, slopes: Array, x: Array, direction: float) -> tuple[Array, float]:
    """Apply a funnel (direction 1) or undo it (-1). Also return its log Jacobian."""
    out, log_jacobian = np.empty(x.size), 0.0
    for a in range(x.size):
        stretch = 0.0
        for b in range(x.size):
            stretch += slopes[a, b] * (x[b] - centre[b])
        stretch = min(max(stretch, -LARGEST_STRETCH), LARGEST_STRETCH)
        out[a] = centre[a] + (x[a] - centre[a]) * np.exp(direction * stretch)
        log_jacobian += stretch
    return out, log_jacobian


@kernel
def _log_density(
    weights: Array, df: Array, means: Array, roots: Array, log_constants: Array, x: Array
) -> float:
    total, white = -np.inf, np.empty(x.size)
    for k in range(weights.size):
        length = 0.0
        for a in range(x.size):
            rest = x[a] - means[k, a]
            for b in range(a):
                rest -= roots[k, a, b] * white[b]
            white[a] = rest / roots[k, a, a]
            length += white[a] ** 2
        shape = -0.5 * (df[k] + x.size) * np.log1p(length / df[k])
        total = np.logaddexp(total, np.log(weights[k]) + log_constants[k] + shape)
    return total


@kernel
def _independent(
    weights: Array,
    df: Array,
    means: Array,
    roots: Array,
    log_constants: Array,
    centres: Array,
    slopes: Array,
    x: Array,
    uniforms: Array,
    normals: Array,
    guard_chi2: Column,
    usual_chi2: Column,
) -> tuple[Array, Array]:
    draw, log_ratio = np.empty(x.shape), np.empty(x.shape[0])
    for g in range(x.shape[0]):
        k, rest = 0, uniforms[g] - weights[g, 0]
        while rest > 0.0 and k + 1 < df.size:
            k += 1
            rest -= weights[g, k]
        stretch = np.sqrt(df[k] / (at(guard_chi2, g) if df[k] == GUARD_DF else at(usual_chi2, g)))
        for a in range(x.shape[1]):
            draw[g, a] = means[g, k, a]
            for b in range(a + 1):
                draw[g, a] += stretch * roots[g, k, a, b] * normals[g, b]
        straight, jacobian_before = _stretch(centres[g], slopes[g], x[g], -1.0)
        before = _log_density(weights[g], df, means[g], roots[g], log_constants[g], straight)
        after = _log_density(weights[g], df, means[g], roots[g], log_constants[g], draw[g])
        bent, jacobian_after = _stretch(centres[g], slopes[g], draw[g], 1.0)
        for a in range(x.shape[1]):
            draw[g, a] = bent[a]
        log_ratio[g] = (before - jacobian_before) - (after - jacobian_after)
    return draw, log_ratio
