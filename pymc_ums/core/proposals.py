"""Proposals for a block of parameters: mixtures of Student-t laws, learnt in tuning.

Arrays lead with an axis of groups. Groups are proposed together and accepted separately.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_ums.core.simd import Array, kernel

MOST_COMPONENTS = 4
DRAWS_PER_COMPONENT = 15  # and per dimension
# Component 0 is wide and heavy, so that no corner of the posterior is out of the proposal's reach.
GUARD_WEIGHT, GUARD_SCALE, GUARD_DF = 0.06, 1.4, 3.0


class Components(NamedTuple):
    """One group's fitted mixture."""

    weights: Array  # (components,)
    means: Array  # (components, d)
    covariances: Array  # (components, d, d)


class Proposal(NamedTuple):
    """A mixture of Student-t laws for each group."""

    weights: Array  # (groups, components)
    df: Array  # (components,)
    means: Array  # (groups, components, d)
    roots: Array  # (groups, components, d, d): Cholesky factors of the scale matrices
    log_constants: Array  # (groups, components)

    @classmethod
    def of(cls, groups: list[Components]) -> "Proposal":
        """Give fitted normal mixtures heavier tails, and a guard."""
        d, size = groups[0].means.shape[1], 1 + max(group.weights.size for group in groups)
        weights, means = np.zeros((len(groups), size)), np.zeros((len(groups), size, d))
        scales = np.tile(np.eye(d), (len(groups), size, 1, 1))
        df = np.array([GUARD_DF] + [10.0 + 3 * d] * (size - 1))
        for g, group in enumerate(groups):
            used = slice(1, 1 + group.weights.size)
            means[g, 0], covariance = moments(group)
            weights[g, 0], scales[g, 0] = GUARD_WEIGHT, GUARD_SCALE**2 * covariance
            weights[g, used] = (1 - GUARD_WEIGHT) * group.weights
            means[g, used], scales[g, used] = group.means, group.covariances
        roots = _cholesky(scales)
        gammas = [math.lgamma((v + d) / 2) - math.lgamma(v / 2) - d / 2 * math.log(v) for v in df]
        log_det = np.log(np.diagonal(roots, axis1=-2, axis2=-1)).sum(-1)
        return cls(weights, df, means, roots, np.array(gammas) - log_det)

    def independent(self, rng: np.random.Generator, x: Array) -> tuple[Array, Array]:
        """A fresh draw for each group, and ``log q(x) - log q(draw)``."""
        uniforms, normals = rng.random(len(x)), rng.standard_normal(x.shape)
        # Only one component is used in a group, but two scalar draws cost less than one of an array.
        guard, usual = rng.chisquare(GUARD_DF, len(x)), rng.chisquare(self.df[-1], len(x))
        return _independent(*self, x, uniforms, normals, guard, usual)

    def walk(self, rng: np.random.Generator, scale: Array) -> Array:
        """A symmetric step for each group, shaped like the posterior."""
        groups, _, d = self.means.shape
        normals = rng.standard_normal((groups, d, 1))
        return (self.roots[:, 0] @ normals)[..., 0] * (scale[:, None] / GUARD_SCALE)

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


def fit(draws: Array, mean: Array, covariance: Array) -> Components:
    """Fit one group's draws, given an earlier estimate of their mean and covariance.

    Two-fold cross-validation decides how far to trust the earlier estimate, and how many
    components the draws can support.
    """
    count, d = draws.shape
    root = _cholesky(covariance)
    z = np.linalg.solve(root, (draws - mean).T).T
    options = [(1, trust * d) for trust in (1.0, 10.0, 100.0)]
    sizes = range(2, MOST_COMPONENTS + 1)
    options += [(size, 1.0 * d) for size in sizes if count >= DRAWS_PER_COMPONENT * size * (d + 2)]
    halves = np.array_split(z, 2)

    def score(option: tuple[int, float]) -> float:
        held_out = [_log_terms(_em(a, *option), b) for a, b in (halves, halves[::-1])]
        return sum(np.logaddexp.reduce(terms, axis=0).sum() for terms in held_out)

    weights, means, covariances = _em(z, *max(options, key=score))
    return Components(weights, mean + means @ root.T, root @ covariances @ root.T)


def _em(z: Array, size: int, trust: float) -> Components:
    """A normal mixture, shrunk to the standard normal as if by ``trust`` draws from it."""
    count, d = z.shape
    mean = z.sum(axis=0) / (count + trust)
    gaps = z - mean
    covariance = (gaps.T @ gaps + trust * (np.eye(d) + np.outer(mean, mean))) / (count + trust)
    mixture = Components(np.ones(1), mean[None], covariance[None])
    if size == 1:
        return mixture
    # Start from slices across the direction in which the spread grows: the funnel's axis.
    white = np.linalg.solve(_cholesky(covariance), gaps.T).T
    skew = np.minimum((white**2).sum(axis=1), 10.0 * d) @ white
    rank = np.argsort(np.argsort(white @ skew, kind="stable"))
    shares = (rank * size // count == np.arange(size)[:, None]).astype(float)
    for _ in range(12):
        mass = shares.sum(axis=1) + 1.0
        means = (shares @ z + mean) / mass[:, None]
        gaps = z - means[:, None]
        scatter = (shares[..., None] * gaps).transpose(0, 2, 1) @ gaps
        covariances = (scatter + trust * covariance) / (mass + trust)[:, None, None]
        mixture = Components(mass / mass.sum(), means, covariances)
        terms = _log_terms(mixture, z)
        shares = np.exp(terms - terms.max(axis=0))
        shares /= shares.sum(axis=0)
    return mixture


def _log_terms(mixture: Components, z: Array) -> Array:
    """(components, draws) log weights plus log densities, with the tails that `Proposal` gives."""
    d = z.shape[1]
    df = 10.0 + 3 * d
    roots = _cholesky(mixture.covariances)
    white = (z - mixture.means[:, None]) @ np.linalg.inv(roots).transpose(0, 2, 1)
    height = np.log(mixture.weights) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    return height[:, None] - 0.5 * (df + d) * np.log1p((white**2).sum(axis=2) / df)


def _cholesky(matrices: Array) -> Array:
    """With a relative ridge, as a covariance can be singular to rounding."""
    return np.linalg.cholesky(matrices * (1 + 1e-12 * np.eye(matrices.shape[-1])))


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
    x: Array,
    uniforms: Array,
    normals: Array,
    guard_chi2: Array,
    usual_chi2: Array,
) -> tuple[Array, Array]:
    draw, log_ratio = np.empty(x.shape), np.empty(x.shape[0])
    for g in range(x.shape[0]):
        k, rest = 0, uniforms[g] - weights[g, 0]
        while rest > 0.0 and k + 1 < df.size:
            k += 1
            rest -= weights[g, k]
        stretch = np.sqrt(df[k] / (usual_chi2[g] if k else guard_chi2[g]))
        for a in range(x.shape[1]):
            draw[g, a] = means[g, k, a]
            for b in range(a + 1):
                draw[g, a] += stretch * roots[g, k, a, b] * normals[g, b]
        before = _log_density(weights[g], df, means[g], roots[g], log_constants[g], x[g])
        after = _log_density(weights[g], df, means[g], roots[g], log_constants[g], draw[g])
        log_ratio[g] = before - after
    return draw, log_ratio
