"""A form joined to the path: which state each observation sees, and through what line."""

from typing import NamedTuple

import numpy as np

from pymc_ums.core.likelihood.forms import Form
from pymc_ums.core.numerics.jit import Array, Column, Index, at, kernel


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
        if (
            self.index is None
            and type(self.offset) is type(self.slope) is float
            and self[1:3] == (0, 1)
        ):
            return h
        size = h.size if self.index is None else self.index.size
        return _predictor(self.offset, self.slope, self.index, h, size)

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


@kernel
def _predictor(offset: Column, slope: Column, index: Index | None, h: Array, size: int) -> Array:
    eta = np.empty(size)
    for j in range(size):
        eta[j] = at(offset, j) + at(slope, j) * h[at(index, j)]
    return eta
