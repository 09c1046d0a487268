"""A form joined to the path: which state each observation sees, and through what line."""

import math
from typing import NamedTuple

import numpy as np

from pymc_ums.core.gaussian.ar1 import Diagonal
from pymc_ums.core.likelihood.forms import Form
from pymc_ums.core.likelihood.general import is_walled
from pymc_ums.core.numerics.jit import Array, Column, Index, at, in_place

NODES = math.sqrt(3) * np.array([[-1.0], [0.0], [1.0]])
WEIGHTS = np.array([1, 4, 1]) / 6
"""With `NODES`, the Gauss-Hermite rule of three points."""


class Centre(NamedTuple):
    """The approximate posterior mean and sd of each eta of one term."""

    mean: Array
    sd: Array


class Term(NamedTuple):
    """Observations whose log-likelihood is ``form`` at ``eta = offset + slope h[index]``."""

    form: Form
    offset: Column
    slope: Column
    # None: observation t sees state t
    index: Index | None = None  # type: ignore[assignment]
    inactive: Index | None = None  # observations that count for nothing, such as missing ones

    def predictor(self, h: Array) -> Array:
        """Each observation's eta. It may be ``h`` itself."""
        _, offset, slope, index, _ = self
        if index is None and type(offset) is type(slope) is float and offset == 0 and slope == 1:
            return h
        eta = np.empty(h.size if index is None else index.size)
        predict(offset, slope, index, h, eta)
        return eta

    def log_density(self, eta: Array) -> Array:
        """The log-likelihood at ``eta`` of shape (rows, observations)."""
        density = self.form.log_density(eta)
        if self.inactive is not None:
            density[:, self.inactive] = 0.0
        return density

    def by_state(self, per_observation: Array, states: int) -> Array:
        """Add up the observations of each state."""
        if self.index is None:
            return per_observation
        return np.bincount(self.index, per_observation, states).astype(float, copy=False)

    def centre(self, mean: Array, sd: Array) -> Centre:
        """From the mean and sd of each state."""
        return Centre(self.predictor(mean), np.abs(self._replace(offset=0.0).predictor(sd)))

    def nodes(self, centre: Centre) -> Array:
        """The points that `parabolas` needs."""
        return centre.mean + NODES * centre.sd

    def parabolas(self, nodes: Array) -> Diagonal:
        """Pseudo-data in eta, with the log-likelihood's expected slope and curvature."""
        density = self.form.softened(nodes) if is_walled(self.form) else self.log_density(nodes)
        precision, linear = np.empty(nodes.shape[1]), np.empty(nodes.shape[1])
        fit_parabolas(nodes, density, precision, linear)
        return Diagonal(precision, linear)

    def add_to(self, total: Diagonal, own: Diagonal) -> None:
        """Add pseudo-data in eta to those of the states."""
        add_by_state(*total, *own, self.offset, self.slope, self.index)


@in_place
def predict(offset: Column, slope: Column, index: Index | None, h: Array, eta: Array) -> None:
    """Write `Term.predictor`."""
    for j in range(np.uint64(eta.size)):
        eta[j] = at(offset, j) + at(slope, j) * h[np.uint64(at(index, j))]


@in_place
def fit_parabolas(nodes: Array, density: Array, precision: Array, linear: Array) -> None:
    """Write `Term.parabolas`, from the log density at the nodes."""
    for j in range(nodes.shape[1]):
        inverse = 1.0 / (nodes[2, j] - nodes[1, j])
        curvature = (2.0 * density[1, j] - density[0, j] - density[2, j]) * inverse * inverse
        curvature = curvature if curvature > 0.0 else 0.0
        pull = 0.5 * (density[2, j] - density[0, j]) * inverse + curvature * nodes[1, j]
        finite = abs(pull) < np.inf
        precision[j], linear[j] = (curvature if finite else 0.0), (pull if finite else 0.0)


@in_place
def add_by_state(
    total_precision: Array,
    total_linear: Array,
    precision: Array,
    linear: Array,
    offset: Column,
    slope: Column,
    index: Index | None,
) -> None:
    """See `Term.add_to`."""
    for j in range(np.uint64(precision.size)):
        t, scale, weight = np.uint64(at(index, j)), at(slope, j), precision[j]
        total_precision[t] += scale * scale * weight
        total_linear[t] += scale * (linear[j] - weight * at(offset, j))
