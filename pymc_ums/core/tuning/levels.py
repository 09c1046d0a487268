"""Carry the means and intercepts to data that lie far from the model's initial point.

A climb in all values at once would take the distance for noise: a scale grows by a factor in each
step, and the posterior is then too flat to show the way. With the scales held, and the likelihood
as parabolas about its peaks, the density is quadratic in a level however far that is.
"""

from typing import Any

import numpy as np

from pymc_ums.core.approximation.gaussian import Approximator
from pymc_ums.core.numerics.ascent import Objective, restrict
from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.core.numerics.stencil import stencil
from pymc_ums.core.settings import CLIMB
from pymc_ums.core.target import Target
from pymc_ums.core.tuning.centres import first_centres

BEND = 1e-6  # of the misfit: a second difference that is clear of rounding, and still local


def levelled(target: Target, values: Array, blocks: list[Index]) -> Array:
    """``values``, with the levels among ``blocks`` fitted to the data if these are far."""
    if not blocks:
        return values
    approximator = Approximator(target, first_centres(target, values))
    objective = _fit(approximator)
    best = objective(values)[-1]
    if not -np.inf < best < -CLIMB.misfit * target.marks.size:
        return values
    blocks = [x[:, [_is_level(approximator, values, column) for column in x.T]] for x in blocks]
    for _ in range(CLIMB.level_rounds):
        for index in (x for x in blocks if x.size):
            step = _newton_step(restrict(objective, values, index), *index.shape)
            values = values.copy()
            values[index] += step
        best, before = objective(values)[-1], best
        if not best > before + 1.0:
            break
    return values


def _is_level(approximator: Approximator, values: Array, coordinates: Index) -> bool:
    """Do they leave the path's precision as it is? The layout cannot tell an AR's constant."""
    moved = values.copy()
    moved[coordinates] += 0.5
    return np.array_equal(approximator.at(values).factor.sd, approximator.at(moved).factor.sd)


def _fit(approximator: Approximator) -> Objective:
    """The log density at the best path, with parabolas that are 0 at their centres."""
    centres = approximator.parabolas.centres

    def objective(values: Array) -> Array:
        approximation = approximator.at(values)
        model, h = approximation.model, approximation.factor.solve()
        parts = model.prior.log_kernel(h)
        parabolas: list[Any] = approximation.parabolas.of(model)
        for term, centre, parabola in zip(model.terms, centres, parabolas, strict=True):
            ends = (x.reshape(parabola.linear.shape) for x in (centre.mean, term.predictor(h)))
            by_state = term.by_state(parabola.log_ratio(*ends), h.size)
            parts = parts + by_state.reshape(parts.size, -1).sum(axis=1)
        return model.with_priors(parts)

    return objective


def _newton_step(height: Objective, groups: int, d: int) -> Array:
    """Of any length: each coordinate's spacing is first fitted to its curvature."""
    spacing, rule = np.full((groups, d), 1e-3), stencil(d)
    here = height(np.zeros((groups, d)))
    for _ in range(12):
        sides = [height(spacing * axis) + height(-spacing * axis) for axis in np.eye(d)]
        bend = np.abs(np.transpose(sides) - 2 * here[:, None])
        factor = np.clip(np.sqrt((0.01 + BEND * np.abs(here))[:, None] / bend), 1e-3, 1e3)
        spacing *= factor
        if np.all(np.abs(np.log(factor)) < 1):
            break
    gains = np.column_stack([height(spacing * point) - here for point in rule.points])
    step = np.zeros((groups, d))
    for g in np.flatnonzero(np.isfinite(gains).all(axis=1)):
        sizes, axes = np.linalg.eigh((gains[g] @ rule.hessian).reshape(d, d))
        sizes = np.maximum(np.abs(sizes), 1e-7 * np.abs(sizes).max() + 1e-300)
        step[g] = spacing[g] * (axes @ (gains[g] @ rule.gradient @ axes / sizes))
    for _ in range(30):  # a level may be a bent function of its value
        if (better := height(step) >= here).all():
            break
        step[~better] /= 2
    return np.where(better[:, None], step, 0.0)
