"""Fit the proposals of the joint moves to the tuning draws."""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_ums.core.moves.joint import Block
from pymc_ums.core.moves.proposals import GUARD_SCALE, Components, Proposal, cholesky, usual_df
from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.core.settings import WINDOWS
from pymc_ums.core.target import Layout
from pymc_ums.core.tuning.funnels import straighten
from pymc_ums.core.tuning.learnt import Plan


def first_block(layout: Layout, index: Index, values: Array, roots: Array) -> Block:
    """From a mode, and a root of each group's covariance there."""
    laplace = [
        Components(np.ones(1), mean[None], (root @ root.T)[None])
        for mean, root in zip(values[index], roots, strict=True)
    ]
    return Block.alone(index, Proposal.of(laplace, _long_tailed(layout, index)))


def refit_blocks(plans: list[Plan], draws: Array, layout: Layout) -> list[Block]:
    """Each block is fitted given other steps' variables and the first block, which carries it."""
    if not plans:
        return []
    old = [plan.block for plan in plans]
    leaders = old[0].index[0] if len(old[0].index) == 1 else layout.foreign[:0]
    anchors = [layout.foreign, *[np.concatenate([leaders, layout.foreign])] * (len(old) - 1)]
    new = [_refit(*each, draws, layout) for each in zip(plans, anchors, strict=True)]
    if leaders.size and len(new) > 1:
        followers = np.concatenate([block.index.ravel() for block in new[1:]])
        slopes = [
            block.regression[..., : leaders.size].reshape(-1, leaders.size) for block in new[1:]
        ]
        new[0] = new[0]._replace(followers=followers, carry=np.concatenate(slopes))
    return new


def residuals(block: Block, draws: Array) -> Array:
    """(draws, groups, d): of the block's coordinates, from their regression on its anchors."""
    fitted = np.einsum("gda,na->ngd", block.regression, draws[:, block.anchors])
    return draws[:, block.index] - fitted


def _refit(plan: Plan, anchors: Index, draws: Array, layout: Layout) -> Block:
    block = plan.block
    slopes = np.zeros_like(block.proposal.slopes) if plan.slopes is None else plan.slopes
    regression = _regress(draws[:, block.index], draws[:, anchors])
    new = block._replace(anchors=anchors, regression=regression)
    own = residuals(new, draws)
    # The earlier means, for residuals from the new regression.
    anchor_means = draws.mean(axis=0)
    shift = block.regression @ anchor_means[block.anchors] - regression @ anchor_means[anchors]
    roots = block.proposal.roots[:, 0] / GUARD_SCALE
    groups, funnels, drivers = [], [], layout.in_spread[block.index[0]]
    for g, root in enumerate(roots):
        funnel, straight = straighten(own[:, g], drivers, slopes[g])
        mean = block.proposal.means[g, 0] + shift[g]
        groups.append(fit(straight, mean, root @ root.T))
        funnels.append(funnel)
    return new._replace(proposal=Proposal.of(groups, _long_tailed(layout, block.index), funnels))


def _long_tailed(layout: Layout, index: Index) -> NDArray[np.bool_]:
    return (layout.in_spread | layout.in_form)[index[0]]


def _regress(own: Array, anchors: Array) -> Array:
    """(groups, d, anchors) slopes, each coordinate's shrunk by how likely they are to be noise."""
    count, groups, d = own.shape
    x, y = anchors - anchors.mean(axis=0), (own - own.mean(axis=0)).reshape(count, -1)
    if not x.size or count < 10 * x.shape[1]:
        return np.zeros((groups, d, x.shape[1]))
    scale = np.where(np.ptp(anchors, axis=0) > 0, x.std(axis=0), np.inf)
    slopes = np.linalg.lstsq(x / scale, y, rcond=1e-6)[0] / scale[:, None]
    fitted = x @ slopes
    noise = x.shape[1] * inefficiency(y - fitted) * np.var(y - fitted, axis=0) / count
    keep = np.clip(1 - 2 * noise / np.maximum(np.var(fitted, axis=0), 1e-300), 0, 1)
    return np.ascontiguousarray((slopes * keep).T).reshape(groups, d, -1)


def inefficiency(draws: Array) -> Array:
    """Each column's inefficiency factor, summing autocorrelations until they are lost in noise.

    They are summed in pairs (Geyer, 1992).
    """
    count = len(draws)
    spectrum = np.abs(np.fft.rfft(draws - draws.mean(axis=0), 2 * count, axis=0)) ** 2
    covariance = np.fft.irfft(spectrum, axis=0)[: 2 * max(count // 4, 1)]
    pairs = covariance[::2] + covariance[1::2]
    pairs = np.divide(pairs, covariance[0], out=np.full_like(pairs, 2), where=covariance[0] > 0)
    clear = np.logical_and.accumulate(pairs[1:] > 2 / math.sqrt(count), axis=0)
    return 2 * (pairs[0] + (pairs[1:] * clear).sum(axis=0)) - 1


def fit(draws: Array, mean: Array, covariance: Array) -> Components:
    """Fit one group's draws, given an earlier estimate of their mean and covariance.

    Two-fold cross-validation decides how far to trust the earlier estimate, and how many
    components the draws can support.
    """
    count, d = draws.shape
    root = cholesky(covariance)
    z = np.linalg.solve(root, (draws - mean).T).T
    halves = np.array_split(z, 2)

    def tried(size: int, trust: float) -> tuple[float, int, float]:
        held_out = [_log_terms(_em(a, size, trust, 5), b) for a, b in (halves, halves[::-1])]
        return sum(np.logaddexp.reduce(terms, axis=0).sum() for terms in held_out), size, trust

    best = max(tried(1, trust * d) for trust in (1.0, 10.0, 100.0))
    for size in range(
        2, min(WINDOWS.most_components, count // (WINDOWS.draws_per_component * (d + 2))) + 1
    ):
        if not (larger := tried(size, d)) > best:
            break
        best = larger
    weights, means, covariances = _em(z, *best[1:], 12)
    return Components(weights, mean + means @ root.T, root @ covariances @ root.T)


def _em(z: Array, size: int, trust: float, rounds: int) -> Components:
    """A normal mixture, shrunk to the standard normal as if by ``trust`` draws from it."""
    count, d = z.shape
    mean = z.sum(axis=0) / (count + trust)
    gaps = z - mean
    covariance = (gaps.T @ gaps + trust * (np.eye(d) + np.outer(mean, mean))) / (count + trust)
    mixture = Components(np.ones(1), mean[None], covariance[None])
    if size == 1:
        return mixture
    # Start from slices across the direction in which the spread grows: the funnel's axis.
    white = np.linalg.solve(cholesky(covariance), gaps.T).T
    skew = np.minimum((white**2).sum(axis=1), 10.0 * d) @ white
    rank = np.argsort(np.argsort(white @ skew, kind="stable"))
    shares = (rank * size // count == np.arange(size)[:, None]).astype(float)
    for _ in range(rounds):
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
    df = usual_df(d)
    roots = cholesky(mixture.covariances)
    white = (z - mixture.means[:, None]) @ np.linalg.inv(roots).transpose(0, 2, 1)
    height = np.log(mixture.weights) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    return height[:, None] - 0.5 * (df + d) * np.log1p((white**2).sum(axis=2) / df)
