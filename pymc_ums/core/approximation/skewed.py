"""Frames for a path whose posterior is far from Gaussian, or shifts much with the parameters.

Their sites are fitted afresh for each vector of values, by expectation propagation from a frozen
start, and their innovations are those of `conditionals`. Like any frame, they never depend on the
current path, and a series' part depends on that series alone.
"""

from functools import cached_property

import numpy as np

from pymc_ums.core.approximation import rosenblatt as conditionals
from pymc_ums.core.approximation import tilted as tables
from pymc_ums.core.approximation.gaussian import (
    Approximator,
    Centre,
    Frame,
    Parabolas,
    Site,
    State,
    Whitened,
)
from pymc_ums.core.approximation.tilted import NODES, Table
from pymc_ums.core.gaussian import kalman
from pymc_ums.core.numerics.jit import Array
from pymc_ums.core.target import Target

FEWEST_ROUNDS, MOST_ROUNDS = 2, 12  # one round narrows a state by a factor of about 5
CHUNK = 12_288  # evaluations at a time: larger arrays cost more in page faults than in arithmetic


def approximator(target: Target, centres: list[Centre], typical: Array | None) -> Approximator:
    """One of skewed frames, if given the ``typical`` values to which the centres belong."""
    if typical is None:
        return Approximator(target, centres)
    return SkewedApproximator(target, centres, typical)


class SkewedApproximator(Approximator):
    """Makes the `SkewedFrame` of any values."""

    def __init__(self, target: Target, centres: list[Centre], typical: Array) -> None:
        super().__init__(target, centres)
        self.start = list(map(_tamed, super().frame(typical).term_sites(), centres))

    def frame(self, values: Array) -> "SkewedFrame":
        return SkewedFrame(self, values, self.target.evaluate(values))


def _tamed(site: Site, centre: Centre) -> Site:
    """A parabola that is sharper than its centre has met the likelihood's wall: use the centre."""
    sharpest = centre.sd**-2.0
    wild = site.precision > sharpest
    return Site(*np.where(wild, [sharpest, sharpest * centre.mean], site))


class SkewedFrame(Frame):
    """A frame in which each state's law given the next keeps its likelihood's shape."""

    approximator: SkewedApproximator

    @cached_property
    def parabolas(self) -> Parabolas:
        return Parabolas([Centre.of(term, *self.table[:2]) for term in self.model.terms])

    @cached_property
    def site(self) -> Site:
        site = self.gather(self.approximator.start)
        # Each series stops for itself, or it would depend on the others' values.
        going = np.ones(self.target.rows, bool)
        for count in range(1, MOST_ROUNDS + 1):
            table = self._tabulate(site, self.filter(site)[0])
            changed = tables.match_moments(*table, *site, going)
            if count >= FEWEST_ROUNDS and not (going := changed).any():
                break
        return site

    @cached_property
    def table(self) -> Table:
        """What the sites miss."""
        return self._tabulate(self.site, self.filtered[0])

    def log_evidence(self) -> Array:
        """By series, the approximate log density of the data alone. It is smooth in the values."""
        return self.log_density(self.table.mean, tables.tilted_moments(self.table.misfit)[0])

    def colour(self, u: Array) -> Whitened:
        h, log_jacobian = self._backward_pass(u, whiten=False)
        point = self._coloured(h, u)
        return point._replace(log_density=point.log_density + log_jacobian)

    def whiten(self, state: State) -> Whitened:
        u, log_jacobian = self._backward_pass(state.h, whiten=True)
        return Whitened(state, u, self.log_density(state.h, state.log_likelihood) + log_jacobian)

    def _backward_pass(self, given: Array, whiten: bool) -> tuple[Array, Array]:
        return conditionals.backward_pass(
            self.filtered[0], self.model.prior.level, *self.table, given, self.target.rows, whiten
        )

    @cached_property
    def _misfit(self) -> Array:
        """Each table overwrites the one before, as fresh memory of this size is slow."""
        return np.empty((NODES.size, self.target.marks.size))

    def _tabulate(self, site: Site, factor: Array) -> Table:
        mean, variance = kalman.smooth(factor, self.model.prior.level, self.target.rows)
        sd, misfit = np.sqrt(variance), self._misfit
        tables.minus_parabolas(mean, sd, misfit, *site)
        for term in self.model.terms:
            eta, spread = term.predictor(mean), term._replace(offset=0.0).predictor(sd)
            count = max(1, CHUNK // max(eta.size, 1))
            for k in range(0, NODES.size, count):
                density = term.log_density(tables.place(eta, spread, NODES[k : k + count]))
                tables.add_by_state(misfit[k : k + count], density, term.index)
        return Table(mean, sd, misfit)
