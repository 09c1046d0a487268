"""A Gaussian approximation to the path's posterior, for any values of the parameters.

Each observation's log-likelihood is replaced by the parabola through three points around a
frozen centre: the Gauss-Hermite rule for its expected slope and curvature. The approximation is
then a smooth function of the parameters alone, and never depends on the current path.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_ums.core.gaussian import kalman
from pymc_ums.core.likelihood.forms import Form
from pymc_ums.core.likelihood.terms import Term
from pymc_ums.core.numerics.jit import Array, Column, Index, at, kernel, reduction
from pymc_ums.core.target import Conditional, Target

NODES = math.sqrt(3) * np.array([[-1.0], [0.0], [1.0]])
WEIGHTS = np.array([1, 4, 1]) / 6
FINEST = 1e-12
"""A state's sd over its size. Far below this, rounding wipes the innovations from the path, which
then looks as if it fitted perfectly. Such a proposal would be accepted, however poor."""


class Centre(NamedTuple):
    """The approximate posterior mean and sd of each eta of one term."""

    mean: Array
    sd: Array

    @classmethod
    def of(cls, term: Term, mean: Array, sd: Array) -> "Centre":
        """From the mean and sd of each state."""
        return cls(term.predictor(mean), np.abs(term._replace(offset=0.0).predictor(sd)))

    def nodes(self) -> Array:
        """The (3, observations) points of the Gauss-Hermite rule."""
        return self.mean + NODES * self.sd


class Site(NamedTuple):
    """Elementwise, ``exp(linear x - precision x^2 / 2)``."""

    precision: Array
    linear: Array


class Parabolas:
    """The parabolas around one set of centres. It keeps those of each term's latest form."""

    def __init__(self, centres: list[Centre]) -> None:
        self.centres = centres
        self._nodes = [centre.nodes() for centre in centres]
        self._latest: dict[int, tuple[Form, Site]] = {}

    def site(self, position: int, term: Term) -> Site:
        """Of one term, in its eta."""
        latest = self._latest.get(position)
        if latest is None or latest[0] is not term.form:
            nodes = self._nodes[position]
            latest = term.form, Site(*_parabolas(nodes, term.log_density(nodes)))
            self._latest[position] = latest
        return latest[1]


class Approximator:
    """Makes the `Frame` of any values."""

    def __init__(self, target: Target, centres: list[Centre]) -> None:
        self.target = target
        self.parabolas = Parabolas(centres)

    def frame(self, values: Array) -> "Frame":
        """The model and its approximation at ``values``."""
        return Frame(self, values, self.target.evaluate(values))


class Frame:
    """All that follows from the values alone. Each part is computed when it is first needed."""

    def __init__(self, approximator: Approximator, values: Array, model: Conditional) -> None:
        self.approximator = approximator
        self.target = approximator.target
        self.values = values
        self.model = model

    @property
    def parabolas(self) -> Parabolas:
        """Around the approximator's frozen centres."""
        return self.approximator.parabolas

    def term_sites(self) -> list[Site]:
        """Each term's parabolas, in its eta. They are shared: copy before writing."""
        return [self.parabolas.site(i, term) for i, term in enumerate(self.model.terms)]

    def gather(self, term_sites: list[Site]) -> Site:
        """The sites of the states, from those of the observations."""
        size = self.target.marks.size
        total = Site(np.zeros(size), np.zeros(size))
        for term, site in zip(self.model.terms, term_sites, strict=True):
            _add_sites(*total, *site, term.offset, term.slope, term.index)
        return total

    @cached_property
    def site(self) -> Site:
        """The parabolas by state."""
        return self.gather(self.term_sites())

    @cached_property
    def filtered(self) -> tuple[Array, Array]:
        """The approximation's factor and log determinants (see `kalman.forward_filter`)."""
        return self.filter(self.site)

    def filter(self, site: Site) -> tuple[Array, Array]:
        """As `filtered`, for any sites."""
        return kalman.forward_filter(*self.model.prior[:2], self.target.marks, *site, site.linear)

    def moments(self) -> tuple[Array, Array, list[Centre]]:
        """The approximation's mean and variance of each state, and mean and sd of each eta."""
        mean, variance = kalman.smooth(self.filtered[0], self.model.prior.level, self.target.rows)
        sd = np.sqrt(variance)
        return mean, variance, [Centre.of(term, mean, sd) for term in self.model.terms]

    def path(self, u: Array) -> Array:
        """The path that has the standardised innovations ``u`` under the approximation."""
        return kalman.backward_sample(self.filtered[0], self.model.prior.level, u, self.target.rows)

    def colour(self, u: Array) -> "Whitened":
        """The state that has the innovations ``u``."""
        return self._coloured(self.path(u), u)

    def _coloured(self, h: Array, u: Array) -> "Whitened":
        state = State.at(self, h)
        density = self.log_density(h, state.log_likelihood)
        _refuse_rounded(density, self.filtered[0], h)
        return Whitened(state, u, density)

    def whiten(self, state: "State") -> "Whitened":
        """The inverse of `colour`, for a state of this frame."""
        u = kalman.whiten(self.filtered[0], self.model.prior.level, state.h)
        return Whitened(state, u, self.log_density(state.h, state.log_likelihood))

    def log_density(self, h: Array, log_likelihood: Array) -> Array:
        """By series, the exact log density of data and innovations, up to a constant.

        The Jacobian of `path` cancels the prior's normalising constant but for the determinant.
        """
        density = kalman.log_prior_kernel(*self.model.prior[:2], self.target.marks, h)
        _add_likelihood(density, log_likelihood, self.filtered[1])
        return density


class State(NamedTuple):
    """A point of the chain. Moves never write to its arrays."""

    frame: Frame
    h: Array
    log_likelihood: Array  # by state

    @classmethod
    def at(cls, frame: Frame, h: Array) -> "State":
        """The state with these values and this path."""
        return cls(frame, h, frame.model.log_likelihood(h))


class Whitened(NamedTuple):
    """A state in the coordinates of the joint moves: the values, and the path's innovations."""

    state: State
    u: Array
    log_density: Array  # by series, less the priors of the values and any term in u alone


@reduction
def _add_likelihood(density: Array, log_likelihood: Array, log_det: Array) -> None:
    n = log_likelihood.size // density.size
    for i in range(density.size):
        row, total = log_likelihood[i * n : (i + 1) * n], 0.0
        for t in range(n):
            total += row[t]
        density[i] += total - 0.5 * log_det[i]


@kernel
def _refuse_rounded(density: Array, factor: Array, h: Array) -> None:
    n = h.size // density.size
    for i in range(density.size):
        rounded = 0
        for t in range(np.uint64(i * n), np.uint64((i + 1) * n)):
            rounded += factor[kalman.SD, t] < FINEST * abs(h[t])
        if rounded:
            density[i] = -np.inf


@kernel
def _parabolas(nodes: Array, density: Array) -> tuple[Array, Array]:
    precision, linear = np.empty(nodes.shape[1]), np.empty(nodes.shape[1])
    for j in range(nodes.shape[1]):
        inverse = 1.0 / (nodes[2, j] - nodes[1, j])
        curvature = (2.0 * density[1, j] - density[0, j] - density[2, j]) * inverse * inverse
        curvature = curvature if curvature > 0.0 else 0.0
        pull = 0.5 * (density[2, j] - density[0, j]) * inverse + curvature * nodes[1, j]
        finite = abs(pull) < np.inf
        precision[j], linear[j] = (curvature if finite else 0.0), (pull if finite else 0.0)
    return precision, linear


@kernel
def _add_sites(
    total_precision: Array,
    total_linear: Array,
    precision: Array,
    linear: Array,
    offset: Column,
    slope: Column,
    index: Index | None,
) -> None:
    for j in range(precision.size):
        total_precision[at(index, j)] += at(slope, j) ** 2 * precision[j]
        total_linear[at(index, j)] += at(slope, j) * (linear[j] - precision[j] * at(offset, j))
