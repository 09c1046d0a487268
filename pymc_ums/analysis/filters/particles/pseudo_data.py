"""The concave quadratic that is closest to each observation's log density, under a normal law."""

from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from pymc_ums.analysis.filters.particles.problem import Forms, Pseudo, Term
from pymc_ums.core.numerics.jit import Array

RIDGE = 1e-6  # on the correlations of one row's predictors, of which some may be copies
WALL = -1e30  # stands for a log density that is not finite
FAR, HEAVIEST = 4.0, 1.5  # at this many sds out, a particle's log weight should be at most this


class Stencil(NamedTuple):
    """Points about each row's predictors, in the shape of their covariance."""

    steps: Array  # (predictors, rows, points)
    root: Array  # (rows, predictors, predictors): from a standard point to its step
    whitener: Array  # and back

    @classmethod
    def of(cls, covariance: Array) -> "Stencil":
        """From (rows, predictors, predictors). A predictor with no variance takes no step."""
        count = covariance.shape[1]
        sd = np.sqrt(np.maximum(np.einsum("raa->ra", covariance), 0))
        per_sd = np.divide(1, sd, out=np.zeros(sd.shape), where=sd > 0)
        root = inverse = np.ones(covariance.shape)
        if count > 1:
            correlation = covariance * per_sd[:, :, None] * per_sd[:, None]
            variances, axes = np.linalg.eigh(correlation)
            lengths = np.sqrt(np.maximum(variances, RIDGE))[:, None]
            root, inverse = axes * lengths, (axes / lengths).swapaxes(1, 2)
        root = sd[:, :, None] * root
        steps = np.ascontiguousarray((root @ _rule(count)[0].T).swapaxes(0, 1))
        return cls(steps, root, inverse * per_sd[:, None])

    def values(self, term: Term, centre: Array) -> Array:
        """The log density as (rows, points), about the (rows, predictors) of ``centre``."""
        return np.fmax(term(self.steps + centre.T[:, :, None]), WALL)

    def mean(self, values: Array) -> float:
        """The expected log density of all rows."""
        return float((values @ _rule(len(self.steps))[1]).sum())

    def fit(self, term: Term, centre: Array, values: Array, wide: bool = False) -> Pseudo:
        """From its `values`. A row that met a wall says nothing.

        ``wide`` lowers the precision where the density has a tail that particles would miss.
        """
        points, weights = _rule(count := len(self.steps))
        walled = (values <= WALL).any(axis=1, keepdims=True)
        rise = np.where(walled, 0.0, values - values[:, :1]) * weights
        # By Stein's lemma, these are the expected gradient and the expected negative Hessian.
        slope = rise @ points
        squares = np.eye(count) - points[:, :, None] * points[:, None]
        curvature = (rise @ squares.reshape(len(points), -1)).reshape(-1, count, count)
        precision, turn, root = curvature[:, 0], self.whitener, self.root
        if count > 1:
            precision, axes = np.linalg.eigh(curvature)
            slope, turn = np.einsum("rac,ra->rc", axes, slope), axes.swapaxes(1, 2) @ turn
            root = root @ axes
        for z in (FAR, -FAR) if wide else ():
            far = term(np.ascontiguousarray(centre.T[:, :, None] + z * root.swapaxes(0, 1)))
            allowed = 2 * (HEAVIEST + slope * z - (far - values[:, :1])) / z**2
            precision = np.fmin(precision, np.fmax(allowed, precision / 2))
        offset, rows, last = term.predictors
        offset = np.einsum("rac,rc->ra", turn, offset - centre, order="C")
        forms = Forms(offset, np.ascontiguousarray(turn @ rows), last)
        return Pseudo(forms, np.ascontiguousarray(slope), np.maximum(precision, 0))


@cache
def _rule(count: int) -> tuple[Array, Array]:
    """Points and weights that integrate polynomials of degree 5 against a standard normal."""
    axes, signs = np.sqrt(3) * np.eye(count), (1, -1)
    single = [sign * x for x in axes for sign in signs]
    pairs = [s * x + t * y for x, y in combinations(axes, 2) for s, t in product(signs, signs)]
    weights = [1 + count * (count - 7) / 18, (4 - count) / 18, 1 / 36]
    sizes = 1, len(single), len(pairs)
    return np.array([np.zeros(count), *single, *pairs]), np.repeat(weights, sizes)
