"""Find the bulk of the posterior from any start, by maximising a variational bound.

This is no Markov move. It gives the moves their first centres and proposals, and a chain in
tuning a place to jump to.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_ums.core import kalman
from pymc_ums.core.simd import Array
from pymc_ums.core.sites import WEIGHTS, Approximator, Centre, Frame
from pymc_ums.core.stencil import newton, stencil
from pymc_ums.core.target import Index, Layout, Target

LARGEST_BLOCK = 32
MOST_ROUNDS = 80
TOLERANCE = 0.1  # of the log density

Objective = Callable[[Array], Array]
"""From values to one number for each series, and their total with the whole prior last."""


class WarmStart(NamedTuple):
    """A point in the bulk, and the posterior's shape there."""

    values: Array
    centres: list[Centre]
    roots: list[Array]  # of the covariance of each block of `blocks`: (groups, d, d)


def blocks(shared: Index, series: Index) -> list[Index]:
    """Coordinates in (groups, d) blocks of a size that one proposal can serve."""
    wholes = [whole for whole in (shared[None], series) if whole.size]
    return [
        part
        for whole in wholes
        for part in np.array_split(whole, -(-whole.shape[1] // LARGEST_BLOCK), axis=1)
    ]


def warm_start(target: Target, values: Array, own: list[Index], move_foreign: bool) -> WarmStart:
    """Climb from ``values``, and measure the curvature in each of the blocks ``own``."""
    climbers = _climbers(target.layout, move_foreign)
    centres = _first_centres(target, values)
    floors = [1e-3 * centre.sd[:1] for centre in centres]
    bases = [_first_basis(index) for index in climbers]

    # Far from the data the exact likelihood is astronomically small, and its slope tells little.
    # So first fit the Gaussian model in which each observation stands at its own best guess.
    objective = _bound(Approximator(target, centres), exact=False)
    for _ in range(MOST_ROUNDS // 4):
        values, gain = _round(objective, values, climbers, bases, cross_terms=False)
        if gain < max(1.0, 2e-3 * target.marks.size):
            break

    small = sum(index.shape[1] for index in climbers) <= 6
    gain = np.inf
    for count in range(MOST_ROUNDS):
        centres = _settle(target, values, centres, floors)
        objective = _bound(Approximator(target, centres), exact=True)
        thorough = small or count % 5 == 1 or gain < TOLERANCE
        values, gain = _round(objective, values, climbers, bases, cross_terms=thorough)
        if thorough and gain < TOLERANCE:
            break

    known = {index.tobytes(): basis for index, basis in zip(climbers, bases, strict=True)}
    roots = [known.get(index.tobytes()) for index in own]
    roots = [
        _curvature(objective, values, index) if root is None else root
        for index, root in zip(own, roots, strict=True)
    ]
    return WarmStart(values, centres, roots)


def cold_start(target: Target, values: Array, own: list[Index]) -> WarmStart:
    """A start with no climbing, that calls each kernel which `warm_start` calls."""
    centres = _first_centres(target, values)
    _bound(Approximator(target, centres), exact=True)(values)
    return WarmStart(values, centres, [_first_basis(index) for index in own])


def _climbers(layout: Layout, move_foreign: bool) -> list[Index]:
    # Hyperparameters stay put: a hierarchy's joint mode lies at the bottom of its funnel.
    direct = layout.in_path | layout.in_terms
    shared = np.concatenate([layout.shared, layout.foreign]) if move_foreign else layout.shared
    return blocks(shared[direct[shared]], layout.series[:, direct[layout.series[0]]])


def _first_basis(index: Index) -> Array:
    return np.tile(0.1 * np.eye(index.shape[1]), (len(index), 1, 1))


def _first_centres(target: Target, values: Array) -> list[Centre]:
    centres = []
    for guess in target.guesses(values):
        known = np.isfinite(guess)
        low, middle, high = np.percentile(guess[known], [25, 50, 75]) if known.any() else (0, 0, 0)
        sd = np.full(guess.size, 0.01 * (high - low or 1.0))
        centres.append(Centre(np.where(known, guess, middle), sd))
    return centres


def _moments(frame: Frame) -> tuple[Array, Array, list[Centre]]:
    """The approximation's mean and variance of each state, and the same of each term's eta."""
    mean, variance = kalman.smooth(frame.filtered[0], frame.model.law.level)
    sd = np.sqrt(variance)
    centres = [
        Centre(term.predictor(mean), np.abs(term._replace(offset=0.0).predictor(sd)))
        for term in frame.model.terms
    ]
    return mean, variance, centres


def _bound(approximator: Approximator, exact: bool) -> Objective:
    """The evidence lower bound of the approximation; unless ``exact``, for its own parabolas."""

    def objective(values: Array) -> Array:
        frame = approximator.frame(values)
        mean, variance, moments = _moments(frame)
        expected = 0.5 * frame.site.precision * variance  # the prior's and the entropy's share
        for position, (term, eta) in enumerate(zip(frame.model.terms, moments, strict=True)):
            if exact:
                density = WEIGHTS @ term.log_density(eta.nodes())
            else:
                centre = approximator.centres[position].mean
                precision, linear = approximator.site(position, term)
                density = term.log_density(centre[None])[0] - 0.5 * precision * eta.sd**2
                density += (eta.mean - centre) * (linear - 0.5 * precision * (eta.mean + centre))
            expected += term.by_state(density, mean.size)
        parts = frame.log_density(mean, expected)
        out = np.append(parts + frame.model.series_prior, parts.sum() + frame.model.log_prior)
        return np.where(np.isfinite(out), out, -np.inf)

    return objective


def _settle(
    target: Target, values: Array, centres: list[Centre], floors: list[Array]
) -> list[Centre]:
    """Move the centres to the moments of the approximation that they give: Newton's method."""
    for _ in range(30):
        frame = Approximator(target, centres).frame(values)
        moved, largest = [], 0.0
        for term, old, new, floor in zip(
            frame.model.terms, centres, _moments(frame)[2], floors, strict=True
        ):
            shift = np.nan_to_num(new.mean - old.mean)
            growth = np.nan_to_num(np.log(np.maximum(new.sd, floor) / old.sd))
            # A step from a flat stretch can land far up the exponential wall, and from there each
            # step back is tiny. So halve the step of any observation that would lose too much.
            before = term.log_density(old.nodes())
            least = before.min(axis=0) - 10.0 - np.ptp(before, axis=0)
            length = np.full(shift.size, 0.8)
            for _ in range(12):
                centre = Centre(old.mean + length * shift, old.sd * np.exp(length * growth))
                too_far = ~(term.log_density(centre.nodes()).min(axis=0) >= least)
                if not too_far.any():
                    break
                length[too_far] *= 0.5
            moved.append(centre)
            largest = max(largest, np.max(np.abs(shift) / centre.sd + np.abs(growth), initial=0))
        centres = moved
        if largest < 0.1:
            break
    return centres


def _round(
    objective: Objective, values: Array, climbers: list[Index], bases: list[Array], cross_terms: bool
) -> tuple[Array, float]:
    """One Newton step in each block. ``bases`` is updated. Return the values and the gain."""
    gain = 0.0
    for position, index in enumerate(climbers):
        height = _restrict(objective, values, index)
        best, bases[position], step = _derivatives(height, values[index], bases[position], cross_terms)
        step /= np.maximum(1.0, np.max(np.abs(step) / _reach(values[index]), axis=1))[:, None]
        start, chosen = best, np.zeros(len(index))
        # Lengthen the step while that pays, or else shorten it until it does.
        length, factor = np.ones(len(index)), None
        for _ in range(10):
            trial = height(length[:, None] * step)
            better = trial > best
            best, chosen = np.where(better, trial, best), np.where(better, length, chosen)
            factor = np.where(better, 2.0, 0.25) if factor is None else factor
            if np.where(factor > 1, ~better | (length >= 4), chosen > 0).all():
                break
            length = np.minimum(length * factor, 4.0)
        values = values.copy()
        values[index] += chosen[:, None] * step
        gain += np.max(np.where(chosen > 0, best - start, 0.0))
    return values, gain


def _curvature(objective: Objective, values: Array, index: Index) -> Array:
    height, basis = _restrict(objective, values, index), _first_basis(index)
    for cross_terms in (False, False, True, True):
        _, basis, _ = _derivatives(height, values[index], basis, cross_terms)
    return basis


def _restrict(objective: Objective, values: Array, index: Index) -> Objective:
    """The objective of each group, as a function of a (groups, d) step."""

    def height(step: Array) -> Array:
        moved = values.copy()
        moved[index] += step
        return objective(moved)[slice(-1, None) if len(index) == 1 else slice(-1)]

    return height


def _reach(x: Array) -> Array:
    """The longest step to trust. On a log scale it is 2; a coordinate with units may need more."""
    return np.maximum(2.0, 0.5 * np.abs(x))


def _derivatives(
    height: Objective, x: Array, basis: Array, cross_terms: bool
) -> tuple[Array, Array, Array]:
    """The height at ``x``, a basis that whitens the curvature there, and the Newton step."""
    rule = stencil(x.shape[1], cross_terms)
    for _ in range(6):
        heights = np.column_stack([height(basis @ point) for point in rule.points])
        outside = ~np.isfinite(heights).all(axis=1)
        if not (outside & np.isfinite(heights[:, 0])).any():
            break
        basis = np.where(outside[:, None, None], 0.2 * basis, basis)
    usable = np.where(outside[:, None], 0.0, heights)
    # On the exponential wall the curvature says nothing of the posterior's width.
    usable /= np.maximum(1.0, 1e-4 * np.ptp(usable, axis=1, keepdims=True))
    root, step = newton(rule, usable)
    basis = basis @ root
    step = (basis @ step[..., None])[..., 0]
    too_long = np.max(np.abs(basis) / _reach(x)[..., None], axis=1, keepdims=True)
    return heights[:, 0], basis / np.maximum(1.0, too_long), step
