"""Learn a layer's pseudo-data from the model's gradient alone.

The model adds a *nudge* to each predictor, so its gradient in a nudge is the likelihood's in that
predictor, and a difference of two gives the curvature. Inner layers hold their innovations
meanwhile, so an outer one learns a likelihood from which they are nearly integrated out.
"""

from itertools import pairwise

import numpy as np

from pymc_ums.core.hamiltonian.posterior import Learning, Posterior, PseudoData
from pymc_ums.core.numerics.jit import Array
from pymc_ums.core.settings import GENERAL

SHORT_NUDGE = 1e-4
RIDGE = 1e-11  # of a state's own precision


def blank(posterior: Posterior, i: int) -> PseudoData:
    """Unit precisions about zero."""
    blueprint = posterior.blueprints[i]
    ends, kinds = blueprint.predictors[:2]
    sizes = zip(np.diff(ends), kinds, strict=True)
    unit = tuple(np.eye(n) if kind == Learning.DENSE else np.ones(n) for n, kind in sizes)
    return PseudoData(unit, np.zeros(ends[-1]), np.ones(blueprint.states.size))


def learn(
    rng: np.random.Generator, posterior: Posterior, i: int, draws: Array, old: PseudoData
) -> PseudoData:
    """Fit layer i to rows of variables, and load the result. One row gives a Newton step's."""
    predictors = posterior.blueprints[i].predictors
    nudged = slice(predictors.nudges, predictors.nudges + predictors.ends[-1])
    points, readings = [], []
    for variables in spaced(draws, GENERAL.most_averaged if predictors.ends[-1] else 0):
        y = posterior.coordinates(variables)
        if np.isfinite(posterior.at(y)[0]):
            points.append(y)
            readings.append([posterior.predictors(i), posterior.gradient[nudged].copy()])
    precision, linear = list(old.precision), old.linear.copy()
    for k, (first, last) in enumerate(pairwise(predictors.ends if points else [])):
        part, kind = slice(nudged.start + first, nudged.start + last), predictors.kinds[k]
        values, slopes = np.array([[x[first:last] for x in y] for y in readings]).swapaxes(0, 1)
        mean = values.mean(axis=0)
        reach = np.maximum(values.std(axis=0), SHORT_NUDGE * np.maximum(1, 1e-4 * np.abs(mean)))
        if kind == Learning.DENSE:
            found = _hessian(posterior, np.mean(points, axis=0), part, reach)
        else:
            found = _curvature(
                rng, posterior, spaced(np.array(points), GENERAL.most_probed), part, reach
            )
        precision[k] = w = precision[k] if found is None else found
        linear[first:last] = slopes.mean(axis=0) + (w @ mean if w.ndim == 2 else w * mean)
    new = PseudoData(tuple(precision), linear, old.ridge)
    posterior.load(i, new._replace(ridge=0 * new.ridge))
    diagonal = np.min(
        [posterior.diagonal(i, x) for x in spaced(draws, GENERAL.most_probed)], axis=0
    )
    new = new._replace(ridge=np.where(diagonal > 0, RIDGE * diagonal, 1.0))
    posterior.load(i, new)
    return new


def spaced(rows: Array, most: int) -> Array:
    """At most so many, evenly spaced, with the last among them."""
    return rows[np.linspace(len(rows) - 1, 0, min(most, len(rows))).round().astype(int)[::-1]]


def _curvature(
    rng: np.random.Generator, posterior: Posterior, points: Array, part: slice, reach: Array
) -> Array | None:
    """Minus the second derivative in each predictor. None if the model bears no nudge.

    All are nudged at once, with random signs. Two such probes differ by the cross terms. Where
    those dominate, pseudo-data of single predictors are no use, and they are weakened.
    """
    pairs = []
    for y in points:
        for share in 1.0, 0.1:
            pair = [_probe(rng, posterior, y, part, share * reach) for _ in range(2)]
            if np.isfinite(pair).all():
                pairs.append(pair)
                break
    if not pairs:
        return None
    first, second = np.moveaxis(np.array(pairs), 1, 0)
    own, total = np.sum(first * second), np.sum(first**2 + second**2) / 2
    trust = np.clip(2 * own / total, 0, 1) if total > 0 else 1.0
    return trust * np.maximum(np.mean(first + second, axis=0) / 2, 0)


def _hessian(posterior: Posterior, y: Array, part: slice, reach: Array) -> Array | None:
    """Minus the second derivatives, by a nudge of each predictor in turn, with none negative."""
    slopes, steps = [], np.maximum(reach / 100, SHORT_NUDGE / 10)
    for nudge in (np.zeros(reach.size), *np.diag(steps)):
        posterior.workspace[part] = nudge
        is_finite = np.isfinite(posterior.at(y)[0])
        posterior.workspace[part] = 0.0
        if not is_finite:
            return None
        slopes.append(posterior.gradient[part].copy())
    matrix = (slopes[0] - np.array(slopes[1:])) / steps[:, None]
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def _probe(
    rng: np.random.Generator, posterior: Posterior, y: Array, part: slice, reach: Array
) -> Array:
    nudge, slopes = np.where(rng.random(reach.size) < 0.5, reach, -reach), []
    for sign in 1, -1:
        posterior.workspace[part] = sign * nudge
        is_finite = np.isfinite(posterior.at(y)[0])
        slopes.append(posterior.gradient[part] * (1.0 if is_finite else np.nan))
    posterior.workspace[part] = 0.0
    return (slopes[1] - slopes[0]) / (2 * nudge)
