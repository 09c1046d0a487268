"""The counterpart of `skewed` for a vector state, such as a rough factor beside a smooth one.

Expectation propagation fits the pseudo-data of each observation that has one predictor, so the
smooth states see the likelihood with the rough ones integrated out. A draw of that Gaussian law is
then given the skew of the likelihood by `transport`. The parabolas of the other observations follow
the values by Newton's method, which strong leverage needs.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_ums.core.approximation import tilted
from pymc_ums.core.approximation.gaussian import Approximation, Approximator, State, Whitened
from pymc_ums.core.approximation.tilted import SIZE, Tilt
from pymc_ums.core.approximation.transport import transport
from pymc_ums.core.gaussian.ar1 import Diagonal
from pymc_ums.core.gaussian.banded import Banded, BorderedFactor, Pseudo
from pymc_ums.core.gaussian.linear_maps import Quadratic, plus_product
from pymc_ums.core.likelihood.terms import Centre
from pymc_ums.core.likelihood.vector_terms import VectorTerm
from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.core.target import Conditional, Target

MOST_ROUNDS, SETTLING = 12, 3
NEAR = 1.0  # in sds: a centre that moves less has arrived


def can_skew(model: Conditional) -> list[int]:
    """The positions of the terms that have a single predictor, of some path."""
    shapes = (term.predictors.weights.shape for term in model.terms)
    return [i for i, (count, terms, _) in enumerate(shapes) if count == 1 and terms]


class Fit(NamedTuple):
    """The end of expectation propagation."""

    quadratics: list[Quadratic]  # by term
    tilts: dict[int, Tilt]  # of the terms that `can_skew`
    pseudo: Pseudo
    factor: BorderedFactor


class SkewedBlockApproximator(Approximator):
    """Makes the `SkewedBlockApproximation` at any values."""

    def __init__(self, target: Target, centres: Sequence[Centre], typical: Array) -> None:
        super().__init__(target, centres)
        model = target.evaluate(typical)
        every = self.parabolas.of(model)
        self.start = {i: _tamed(every[i], centres[i]) for i in can_skew(model)}
        for _ in range(SETTLING):  # so that near these values one round is enough
            settled = SkewedBlockApproximation(self, typical, model)
            self.start = {i: settled.fit.quadratics[i] for i in self.start}
        diagonal = settled.pseudo.information.band[:, -1]
        self.carriers: dict[int, Index] = {}
        for i in self.start:
            _, weights, states, *_ = model.terms[i].predictors
            self.carriers[i] = np.argmax(weights[0] ** 2 / diagonal[states[0]], axis=0)

    def at(self, values: Array) -> "SkewedBlockApproximation":
        return SkewedBlockApproximation(self, values, self.target.evaluate(values))


def _tamed(own: Quadratic, centre: Centre) -> Quadratic:
    precision, linear = tilted.tamed(own.precision[0, 0], own.linear[0], *centre)
    return Quadratic(precision[None, None], linear[None])


def _match(tilt: Tilt, own: Quadratic) -> bool:
    """One step of expectation propagation, in place. Did the pseudo-data change much?"""
    pseudo = Diagonal(own.precision[0, 0], own.linear[0])
    return bool(tilted.match_moments(tilt, pseudo, np.ones(1, bool), keep=True)[0])


class SkewedBlockApproximation(Approximation):
    """One in which each rough state's law given the others keeps its likelihood's shape."""

    approximator: SkewedBlockApproximator
    model: Conditional[Banded, VectorTerm]
    moves_innovations = True

    @cached_property
    def fit(self) -> Fit:
        """From the frozen start, so it depends on the values alone."""
        start, model = self.approximator.start, self.model
        own = list(start.values()) if len(start) == len(model.terms) else self.parabolas.of(model)
        for i, quadratic in start.items():
            own[i] = Quadratic(*map(np.copy, quadratic))
        factor = model.prior.factorise(model.gather(own))
        for _ in range(MOST_ROUNDS):
            moments = self._moments(factor)
            tilts = self._tilts(own, moments)
            changed = [_match(tilt, own[i]) for i, tilt in tilts.items()]
            for i, centre in enumerate(moments):
                if i not in tilts:
                    own[i] = model.terms[i].parabolas(model.terms[i].nodes(centre))
            pseudo = model.gather(own)
            factor = model.prior.factorise(pseudo)
            middle = factor.solve()
            for term, (mean, sd) in zip(model.terms, moments, strict=True):
                changed.append(bool(np.any(np.abs(term.predictor(middle) - mean) > NEAR * sd)))
            if not any(changed):
                break
        return Fit(own, tilts, pseudo, factor)

    @cached_property
    def pseudo(self) -> Pseudo:
        return self.fit.pseudo

    @cached_property
    def factor(self) -> BorderedFactor:
        return self.fit.factor

    def log_evidence(self) -> Array:
        """The approximate log density of the data alone. It is smooth in the values."""
        mean, tilts = (
            self.factor.solve(),
            self._tilts(self.fit.quadratics, self._moments(self.factor)),
        )
        parts = [
            tilted.moments(tilts[i].misfit)[0]
            if i in tilts
            else term.log_density(term.predictor(mean)[None])[0]
            for i, term in enumerate(self.model.terms)
        ]
        return self.log_density(mean, np.concatenate(parts))

    def colour(self, u: Array) -> Whitened:
        h = self.factor.draw(u)
        log_jacobian = self._transport(h, undo=False)
        point = self._coloured(h, u)
        return point._replace(log_density=point.log_density + log_jacobian)

    def whiten(self, state: State) -> Whitened:
        gaussian = state.h.copy()
        density = self.log_density(state.h, state.log_likelihood) + self._transport(gaussian, True)
        return Whitened(state, self.factor.whiten(gaussian), density)

    def _transport(self, h: Array, undo: bool) -> float:
        band, border, _, linear = self.pseudo.information
        linear = plus_product(linear, -1.0, border, h[len(band) :])
        total = 0.0
        for i, tilt in list(self.fit.tilts.items())[:: -1 if undo else 1]:
            offset, weights, states, dense, effects, _ = self.model.terms[i].predictors
            rows = plus_product(offset[0], 1.0, dense[0], h[effects]), weights[0], states[0]
            total += transport(h, band, linear, *rows, self.approximator.carriers[i], *tilt, undo)
        return total

    def _moments(self, factor: BorderedFactor) -> list[Centre]:
        """Given the effects. A predictor that sees no path keeps its centre's sd."""
        middle, covariance, moments = factor.solve(), factor.paths.covariance(), []
        for term, centre in zip(self.model.terms, self.parabolas.centres, strict=True):
            sd = term.predictors.sd(covariance).ravel()
            moments.append(Centre(term.predictor(middle), np.where(sd > 0, sd, centre.sd)))
        return moments

    def _tilts(self, own: list[Quadratic], moments: list[Centre]) -> dict[int, Tilt]:
        tilts = {}
        for i in self.approximator.start:
            tilt = tilts[i] = Tilt(*moments[i], np.empty((SIZE, moments[i].mean.size)))
            tilted.subtract_parabolas(*tilt, own[i].precision[0, 0], own[i].linear[0], True)
            tilted.add_likelihood(tilt.misfit, self.model.terms[i].log_density, moments[i], None)
        return tilts
