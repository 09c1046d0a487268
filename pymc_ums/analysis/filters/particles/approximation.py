"""The Gaussian approximation to the states' posterior that guides the particles.

It is the fixed point at which each observation's pseudo-data fit its log density under the
approximation itself. A poor one costs Monte Carlo error, and nothing else.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_ums.analysis.filters.particles.chain import Chain
from pymc_ums.analysis.filters.particles.problem import Problem, Pseudo, Term
from pymc_ums.analysis.filters.particles.pseudo_data import WALL, Stencil
from pymc_ums.core.numerics.jit import Array, Index

MOST_ROUNDS = 60
UNDAMPED_ROUNDS = 4  # which mostly suffice from a nearby start
CLOSE = 0.15  # of a round's change: in sds for a predictor's mean, and in the log of its sd
FASTEST_GROWTH = 8.0  # of a variance in one round, or the stencil may climb an exponential wall


class Moments(NamedTuple):
    """Where an approximation lies."""

    mean: Array  # of the states
    covariances: list[Array]  # by term, of each row's predictors


class Approximation(NamedTuple):
    """The prior times the pseudo-data."""

    pseudo: list[Pseudo]  # by term
    chain: Chain
    moments: Moments


def approximate(problem: Problem, near: Moments | None = None) -> Approximation:
    """Search from ``near``, or else from the problem's start."""
    terms, size = problem.terms, problem.start.size
    mean, covariances = near or _narrow(problem)
    for done in range(MOST_ROUNDS):
        centres = [term.predictors.at_point(mean) for term in terms]
        fitted = [_inside_walls(*x) for x in zip(terms, centres, covariances, strict=True)]
        parts = list(zip(fitted, terms, centres, strict=True))
        pseudo = [x.fit(term, centre, y) for (x, y), term, centre in parts]
        chain = Chain.of([*problem.prior, *pseudo], size)
        band = chain.covariance()
        aim = Moments(chain.mean(), [term.predictors.covariance(band) for term in terms])
        changes = zip(terms, centres, covariances, aim.covariances, strict=True)
        if all(_is_close(x.predictors.at_point(aim.mean) - y, *rest) for x, y, *rest in changes):
            break
        longest = 1.0 if done < UNDAMPED_ROUNDS else 0.6
        mean = _towards(problem, fitted, mean, aim.mean, longest)
        covariances = [_grown(*x, longest) for x in zip(covariances, aim.covariances, strict=True)]
    if not problem.gaussian:
        pseudo = [x.fit(term, centre, y, wide=True) for (x, y), term, centre in parts]
        chain = Chain.of([*problem.prior, *pseudo], size)
    return Approximation(pseudo, chain, aim)


def given_only(problem: Problem, rows: Sequence[Index], near: Moments) -> list[Pseudo]:
    """The pseudo-data of some rows of each term, if those were all the observations."""
    terms = [term.take(own) for term, own in zip(problem.terms, rows, strict=True)]
    near = Moments(near.mean, [x[own] for x, own in zip(near.covariances, rows, strict=True)])
    return approximate(problem._replace(terms=terms), near).pseudo


def _narrow(problem: Problem) -> Moments:
    """At the start, with a tenth of the innovations' sd."""
    band = np.zeros((problem.start.size, problem.width + 1))
    band[:, -1] = (0.1 / Chain.of(problem.prior, len(band)).root[:, -1]) ** 2
    return Moments(problem.start, [term.predictors.covariance(band) for term in problem.terms])


def _inside_walls(term: Term, centre: Array, covariance: Array) -> tuple[Stencil, Array]:
    """A stencil and its values. It shrinks in the rows where the density is 0 at some point."""
    for _ in range(6):
        stencil = Stencil.of(covariance)
        values = stencil.values(term, centre)
        if not (walled := (values <= WALL).any(axis=1)).any():
            break
        covariance = covariance * np.where(walled, 0.1, 1.0)[:, None, None]
    return stencil, values


def _is_close(shift: Array, old: Array, new: Array) -> bool:
    before, after = (np.einsum("raa->ra", x) + 1e-300 for x in (old, new))
    far = (shift**2 > CLOSE**2 * after) | (np.abs(np.log(after / before)) > 2 * CLOSE)
    return not far.any()


def _towards(
    problem: Problem, fitted: list[tuple[Stencil, Array]], mean: Array, aim: Array, step: float
) -> Array:
    """Halve the step until the expected log density does not fall by much."""
    before = sum(x.total(mean) for x in problem.prior) + sum(x.mean(y) for x, y in fitted)
    for _ in range(30):
        new = mean + step * (aim - mean)
        after = sum(x.total(new) for x in problem.prior)
        for term, (stencil, _) in zip(problem.terms, fitted, strict=True):
            after += stencil.mean(stencil.values(term, term.predictors.at_point(new)))
        if after > before - 1.0:
            return new
        step /= 2
    return mean


def _grown(old: Array, aim: Array, longest: float) -> Array:
    before, after = (np.einsum("raa->ra", x) + 1e-300 for x in (old, aim))
    step = np.minimum(longest, FASTEST_GROWTH * (before / after).min(axis=1))
    return old + step[:, None, None] * (aim - old)
