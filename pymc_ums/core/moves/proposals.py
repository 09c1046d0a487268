"""Proposals for a block of parameters: mixtures of Student-t laws, learnt in tuning.

The mixture describes the parameters after their funnel is straightened out: as phi nears 1, the
spread of mu and of smooth regressors' coefficients grows by orders of magnitude.

Arrays lead with an axis of groups. Groups are proposed together and accepted separately.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ums.core.numerics import noise
from pymc_ums.core.numerics.jit import Array, helper, in_place, inline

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
    df: Array  # (components,): whole numbers, with the largest last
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
        """For each group, a step from ``x`` to a draw; and ``log q(x)`` less that of the draw."""
        step, room = x.copy(), self.room()
        _step_to_a_draw(rng.random(), tuple(self), step, room)
        return step, room[-1]

    def room(self) -> tuple[Array, Array, Array]:
        """For `step_to_a_draw`: its normal numbers, three points, and the ratio."""
        groups, _, d = self.means.shape
        return np.empty(d + int(self.df[-1]) + 2), np.empty((3, d)), np.empty(groups)

    def walk(self, rng: np.random.Generator, scale: Array) -> Array:
        """A symmetric step for each group: shaped like the posterior, or along one axis.

        Along a ridge that bends, the first is wrong, and a long step of the second kind is right.
        """
        step = np.empty(self.centres.shape)
        _step_at_random(rng.random(), self.roots, scale, step)
        return step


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


@inline
def _stretch(centre: Array, slopes: Array, x: Array, direction: float, out: Array) -> float:
    """Apply a funnel (direction 1) or undo it (-1). Return its log Jacobian."""
    log_jacobian = 0.0
    for a in range(x.size):
        stretch = 0.0
        for b in range(x.size):
            stretch += slopes[a, b] * (x[b] - centre[b])
        if abs(stretch) > LARGEST_STRETCH:
            stretch = math.copysign(LARGEST_STRETCH, stretch)
        out[a] = centre[a] + (x[a] - centre[a]) * math.exp(direction * stretch)
        log_jacobian += stretch
    return log_jacobian


@inline
def whiten(mean: Array, root: Array, x: Array, white: Array) -> float:
    """Solve ``root @ white = x - mean``, and return the solution's squared length."""
    length = 0.0
    for a in range(x.size):
        rest = x[a] - mean[a]
        for b in range(a):
            rest -= root[a, b] * white[b]
        white[a] = rest / root[a, a]
        length += white[a] * white[a]
    return length


@inline
def _draw(weights: Array, df: Array, means: Array, roots: Array, z: Array, out: Array) -> None:
    """From one group's mixture, by the normal numbers ``z``."""
    uniform = math.exp(-0.5 * (z[-1] * z[-1] + z[-2] * z[-2]))
    k, rest, chi2 = 0, uniform - weights[0], 0.0
    while rest > 0.0 and k + 1 < df.size:
        k += 1
        rest -= weights[k]
    for j in range(out.size, out.size + int(df[k])):
        chi2 += z[j] * z[j]
    for a in range(out.size):
        spread = 0.0
        for b in range(a + 1):
            spread += roots[k, a, b] * z[b]
        out[a] = means[k, a] + math.sqrt(df[k] / chi2) * spread


@helper
def step_at_random(key: float, roots: Array, scale: Array, step: Array) -> None:
    """Write `Proposal.walk`."""
    d, shaped, length = step.shape[1], noise.key(key, 0) < 0.5, noise.key(key, 1)
    axis, length = int(d * noise.key(key, 2)), 2.3 * length - 2 if shaped else 4 * length - 1
    for g in range(len(step)):
        noise.fill_normals(noise.key(key, 3 + g), step[g])
        for a in range(d - 1, -1, -1):  # from the last, as each needs the normals before it
            mixed, variance = 0.0, 0.0
            for b in range(a + 1):
                mixed += roots[g, 0, a, b] * step[g, b]
                variance += roots[g, 0, a, b] * roots[g, 0, a, b]
            alone = math.sqrt(variance) * step[g, a] if a == axis else 0.0
            step[g, a] = scale[g] * 2.0**length * (mixed if shaped else alone)


@helper
def step_to_a_draw(
    key: float, proposal: tuple[Array, ...], x: Array, room: tuple[Array, ...]
) -> None:
    """See `Proposal.independent`. The step overwrites ``x``."""
    weights, df, means, roots, log_constants, centres, slopes = proposal
    normals, points, work, log_ratios, d = room[0], room[1], room[1][2], room[2], x.shape[1]
    for g in range(len(x)):
        noise.fill_normals(noise.key(key, g), normals)
        log_ratio = -_stretch(centres[g], slopes[g], x[g], -1.0, points[0])
        _draw(weights[g], df, means[g], roots[g], normals, points[1])
        for i, sign in ((0, 1.0), (1, -1.0)):
            total = -np.inf
            for k in range(df.size):
                length = whiten(means[g, k], roots[g, k], points[i], work)
                height = log_constants[g, k] - 0.5 * (df[k] + d) * math.log1p(length / df[k])
                total = np.logaddexp(total, np.log(weights[g, k]) + height)
            log_ratio += sign * total
        log_ratios[g] = log_ratio + _stretch(centres[g], slopes[g], points[1], 1.0, work)
        for a in range(d):
            x[g, a] = work[a] - x[g, a]


# Entries from Python, which a model with a compiled sweep seldom needs, and so does not compile.


@in_place
def _step_at_random(key: float, roots: Array, scale: Array, step: Array) -> None:
    step_at_random(key, roots, scale, step)


@in_place
def _step_to_a_draw(
    key: float, proposal: tuple[Array, ...], x: Array, room: tuple[Array, ...]
) -> None:
    step_to_a_draw(key, proposal, x, room)
