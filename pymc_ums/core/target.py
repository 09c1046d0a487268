"""The posterior as the moves see it: a plain description, with no graph behind it.

All variables other than the path lie in one unconstrained vector, called ``values``.
"""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_ums.core.forms import Form
from pymc_ums.core.kalman import Marks, PathLaw
from pymc_ums.core.simd import Array, Column, at, kernel

Index = NDArray[np.intp]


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


class Conditional(NamedTuple):
    """The model at one vector of values."""

    log_prior: float  # every term of the model that does not involve the path
    series_prior: Column  # by series, those that involve `Layout.series`
    law: PathLaw
    terms: list[Term]

    def log_likelihood(self, h: Array) -> Array:
        """By state, the log-likelihood of its observations."""
        total = None
        for term in self.terms:
            part = term.by_state(term.log_density(term.predictor(h)[None])[0], h.size)
            total = part if total is None else total + part
        return np.zeros(h.size) if total is None else total


class Layout(NamedTuple):
    """The roles of the coordinates of ``values``. Those in no role are only ever read."""

    shared: Index  # ours to move
    series: Index  # ours too: (series, d), where row i bears on series i alone
    foreign: Index  # a few continuous ones that other steps move
    in_path: NDArray[np.bool_]  # does the coordinate enter the path's law?
    in_spread: NDArray[np.bool_]  # does it enter phi or sigma?
    in_terms: NDArray[np.bool_]  # does it enter an observation's law?
    in_form: NDArray[np.bool_]  # does it do so other than through eta?

    @property
    def tracked(self) -> int:
        """How many coordinates have a role. They come first."""
        return self.shared.size + self.series.size + self.foreign.size


class Target(Protocol):
    """A posterior over values and a path."""

    layout: Layout
    marks: Marks  # of the path's starts
    rows: int  # the number of series

    def evaluate(self, values: Array) -> Conditional:
        """The model at ``values``. A form that has not changed may be the same object again."""

    def evaluate_path_laws(self, values: Array) -> tuple[Array, Array, Array]:
        """For (lanes, d) values, the log priors and the first two arguments of `log_marginals`."""

    def guesses(self, values: Array) -> list[Array]:
        """For each term, the eta that each observation suggests on its own; NaN where none."""


@kernel
def _predictor(offset: Column, slope: Column, index: Index | None, h: Array, size: int) -> Array:
    eta = np.empty(size)
    for j in range(size):
        eta[j] = at(offset, j) + at(slope, j) * h[at(index, j)]
    return eta
