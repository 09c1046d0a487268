"""Follow the posterior's ridge along one coordinate, and describe it as a normal mixture.

If the data hardly tell the observations' noise from the path's, the shape trades off against sigma
and mu along a long, bent ridge. A chain that learns its proposals from its own draws may never
find the far end. This is no Markov move: it only makes a proposal.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_ums.core.moves.proposals import Components, moments
from pymc_ums.core.numerics.ascent import Objective, ascend, first_basis, restrict
from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.core.settings import RIDGES


class Waypoint(NamedTuple):
    """A point on each group's ridge."""

    point: Array  # (groups, d)
    root: Array  # (groups, d - 1, d - 1), of the covariance across the ridge
    height: Array  # (groups,): the log marginal density, by Laplace's method


class Ridge(NamedTuple):
    """One group's posterior."""

    mixture: Components  # one for each stretch between waypoints
    bend: float  # its Kullback-Leibler divergence from the closest normal law


def follow(
    objective: Objective, values: Array, index: Index, sd: Array, always: bool = True
) -> list[Ridge]:
    """Each group's ridge along the first of its coordinates ``index``, whose sd is about ``sd``.

    Unless ``always``, they count as straight if all end where a normal law's would.
    """
    basis = [first_basis(index)]
    for _ in range(RIDGES.most_climbs):
        values, gain = ascend(objective, values, [index], basis, cross_terms=True)
        if gain < 0.5 * RIDGES.depth:
            break
    # In a triangular root, the first column runs along the ridge and the others across it.
    roots = np.linalg.qr(basis[0].transpose(0, 2, 1))[1].transpose(0, 2, 1)
    if not always and _ends_as_normal(objective, values, index, roots):
        return list(map(_straight, values[index], roots))
    start = Waypoint(values[index], first_basis(index[:, 1:]), np.zeros(len(index)))
    for _ in range(2):
        start = _settle(objective, values, index, start, thorough=True)
    waypoints, top = [start], start.height
    for direction in (-1.0, 1.0):
        waypoints.reverse()
        last, stride = start, np.zeros(index.shape)
        stride[:, 0] = 0.5 * direction * sd
        for _ in range(RIDGES.most_waypoints):
            guess = last._replace(point=last.point + stride)
            new = _settle(objective, values, index, guess, thorough=False)
            waypoints.append(new)
            top = np.fmax(top, new.height)
            going = (new.height > top - RIDGES.depth) & (stride[:, 0] != 0)
            if not going.any():
                break
            across = np.linalg.solve(new.root, (new.point - guess.point)[:, 1:, None])
            bend, drop = np.linalg.norm(across, axis=(1, 2)), np.abs(new.height - last.height)
            growth = np.clip(
                np.fmin(np.sqrt(RIDGES.largest_bend / bend), RIDGES.largest_drop / drop), 0.6, 1.7
            )
            stride = np.where(going[:, None], growth[:, None] * (new.point - last.point), 0)
            last = new
    by_group = (np.swapaxes(part, 0, 1) for part in map(np.array, zip(*waypoints, strict=True)))
    return [_describe(*group) for group in zip(*by_group, strict=True)]


def _ends_as_normal(objective: Objective, values: Array, index: Index, root: Array) -> bool:
    """From the top, go straight to both ends of the ridge that its curvature there implies."""
    top = restrict(objective, values, index)(np.zeros(index.shape))
    for reach in (-RIDGES.normal_end, RIDGES.normal_end):
        end, gain = values.copy(), 0.0
        end[index] += reach * root[:, :, 0]
        if index.shape[1] > 1:
            end, gain = ascend(objective, end, [index[:, 1:]], [root[:, 1:, 1:]], False)
        drop = top - restrict(objective, end, index)(np.zeros(index.shape))
        if not (
            gain < RIDGES.largest_drop and np.all((drop > RIDGES.depth) & (drop < 3 * RIDGES.depth))
        ):
            return False
    return True


def _straight(top: Array, root: Array) -> Ridge:
    places, spread = np.array([-2.5, -1.5, 0.0, 1.5, 2.5]), root.copy()
    spread[:, 0] *= RIDGES.spread
    weights, covariances = np.array([0.02, 0.14, 0.68, 0.14, 0.02]), [spread @ spread.T] * 5
    return Ridge(
        Components(weights, top + np.outer(places, root[:, 0]), np.array(covariances)), 0.0
    )


def _settle(
    objective: Objective, values: Array, index: Index, guess: Waypoint, thorough: bool
) -> Waypoint:
    """Climb to the ridge, with the first coordinate held."""
    values, roots = values.copy(), [guess.root]
    values[index] = guess.point
    if index.shape[1] > 1:
        cross_terms = thorough or index.shape[1] <= 6
        for _ in range(4):
            values, gain = ascend(objective, values, [index[:, 1:]], roots, cross_terms)
            if gain < 2.0:
                break
    height = restrict(objective, values, index)(np.zeros(index.shape))
    return Waypoint(values[index], roots[0], height + np.linalg.slogdet(roots[0])[1])


def _describe(points: Array, roots: Array, heights: Array) -> Ridge:
    strides, d = np.diff(points, axis=0), points.shape[1]
    peaks = np.exp(np.maximum(heights[1:], heights[:-1]) - np.max(heights))
    # Between waypoints the log density is taken to be linear.
    masses = np.abs(strides[:, 0]) * peaks * special.exprel(-np.abs(np.diff(heights)))
    used = masses > 0
    if not used.any():
        return Ridge(Components(np.ones(1), points[:1], np.eye(d)[None]), 0.0)
    across = roots @ roots.transpose(0, 2, 1)
    across = 0.5 * (across[1:] + across[:-1])[used]
    strides, weights = strides[used], masses[used] / masses[used].sum()
    covariances = RIDGES.spread**2 * strides[:, :, None] * strides[:, None, :]
    covariances[:, 1:, 1:] += across
    centroids = 0.5 + np.tanh(np.diff(heights)[used] / 6) / 2  # nearly those of that density
    mixture = Components(weights, points[:-1][used] + centroids[:, None] * strides, covariances)
    # Twice each entropy, less d log(2 pi e): of a normal law, and of a histogram along the ridge.
    normal = np.linalg.slogdet(moments(mixture)[1])[1]
    along = np.log((strides[:, 0] / weights) ** 2 / (2 * np.pi * np.e))
    return Ridge(mixture, 0.5 * float(normal - weights @ (along + np.linalg.slogdet(across)[1])))
