"""The Gaussian algebra of a vector state: a banded precision with a dense border.

The states of all paths are interleaved, so that whatever ties some of them together spans at most
``width + 1`` places. Static effects come last, and are taken by a Schur complement. There is no
state-space form, so an AR(p) or a season needs no singular noise.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_ums.core.gaussian import cholesky
from pymc_ums.core.gaussian.algebra import KNOT, START, TRAILING, Knots, Marks
from pymc_ums.core.gaussian.knots import SHORTEST_BLOCK, knot_rate
from pymc_ums.core.gaussian.linear_maps import Information, LinearMap, Quadratic, plus_product
from pymc_ums.core.numerics.jit import Array, kernel
from pymc_ums.core.numerics.special import log

WELL_CONDITIONED = 1e-6
"""Of a pivot over its diagonal. Below it, the factor is not trusted to be that of the matrix."""
MOST_REFINEMENTS, SETTLED = 8, 1e-2  # of such a factor's mean; the last is a squared step, in sds


class Shape(NamedTuple):
    """The size of the algebra."""

    states: int  # of the paths
    width: int
    effects: int
    exact: bool  # are the observations Gaussian too? Then no knots are needed.


class Triangle(NamedTuple):
    """The Gaussian law of x with ``D^(1/2) L' x = shift + u``."""

    lower: Array
    width: cholesky.Width
    sd: Array
    shift: Array
    least_pivot: float
    log_det: float

    @classmethod
    def of(cls, band: Array, linear: Array) -> "Triangle":
        """From a precision and a linear term. If the first is singular, all is NaN."""
        width = cholesky.unrolled(band.shape[1] - 1)
        lower, *rest = _triangle(band, width, linear)
        return cls(lower, width, *rest)

    def draw(self, u: Array) -> Array:
        """The x of ``u``."""
        return cholesky.backward(*self[:4], u)

    def whiten(self, x: Array) -> Array:
        """The u of ``x``."""
        return cholesky.whiten(*self[:4], x)

    def covariance(self) -> Array:
        """See `cholesky.selected_inverse`."""
        return cholesky.selected_inverse(*self[:3])


class Pseudo(NamedTuple):
    """Quadratics in the predictors of each term. It implements `PseudoData`."""

    information: Information  # of those, and of the prior
    parts: list[tuple[LinearMap, Quadratic]]

    def add(self, predictors: LinearMap, quadratic: Quadratic) -> None:
        """Add one term's."""
        self.information.add(predictors, quadratic)
        self.parts.append((predictors, quadratic))

    def log_ratio(self, h: Array, new: Array) -> Array:
        total = np.zeros(h.size)
        for eta, quadratic in self.parts:
            total += eta.by_state(quadratic.log_ratio(eta(h), eta(new)), h.size)
        return total


class BorderedFactor(NamedTuple):
    """The effects' marginal law, and the paths' given those. It implements `Factor`."""

    paths: Triangle
    coupling: Array  # (states, effects): what each effect takes from the shift of ``paths``
    effects: Triangle | None

    @property
    def log_det(self) -> Array:
        return np.array([self.paths.log_det + (self.effects.log_det if self.effects else 0.0)])

    def solve(self) -> Array:
        return self.draw(np.zeros(sum(self.coupling.shape)))

    def draw(self, u: Array) -> Array:
        if self.effects is None:
            return self.paths.draw(u)
        n = len(self.coupling)
        effects = self.effects.draw(u[n:])
        return np.concatenate(
            [self.paths.draw(plus_product(u, -1.0, self.coupling, effects)), effects]
        )

    def whiten(self, h: Array) -> Array:
        if self.effects is None:
            return self.paths.whiten(h)
        paths, effects = h[: len(self.coupling)], h[len(self.coupling) :]
        u = plus_product(self.paths.whiten(paths), 1.0, self.coupling, effects)
        return np.concatenate([u, self.effects.whiten(effects)])

    @property
    def sd(self) -> Array:
        return np.concatenate([self.paths.sd, self.effects.sd]) if self.effects else self.paths.sd


class HeldFactor(NamedTuple):
    """The law of the paths given the knots and the effects. It implements `BlockProposal`."""

    paths: Triangle
    knots: Knots
    prior: "Banded"
    pseudo: Pseudo

    def draw(self, u: Array) -> Array:
        n, h = self.paths.sd.size, self.knots.held.copy()
        np.copyto(h[:n], self.paths.draw(u[:n]), where=self.knots.marks[:n] != TRAILING)
        return h

    def log_ratio(self, h: Array, new: Array) -> Array:
        ratio = self.pseudo.log_ratio(h, new)
        if self.paths.least_pivot > WELL_CONDITIONED:
            return ratio
        # Rounding may have made this another law than prior times pseudo-data, so ask it itself.
        # Only a block's total counts, and the states' shares are to show where the fit is poor.
        n = self.paths.sd.size
        error = (self.prior.by_state(h) - self.prior.by_state(new) - ratio)[:n]
        error += 0.5 * (self.paths.whiten(h[:n]) ** 2 - self.paths.whiten(new[:n]) ** 2)
        block = np.cumsum(self.knots.marks[:n] == START) - 1
        ratio[:n] += (np.bincount(block, error) / np.bincount(block))[block]
        return ratio


class Banded(NamedTuple):
    """All of a model's log density that is quadratic in the states. It implements `Prior`.

    That includes Gaussian observations. Its normaliser is left to `Conditional.log_prior`.
    """

    shape: Shape
    parts: list[tuple[LinearMap, Quadratic]]

    def no_data(self) -> Pseudo:
        information = Information.empty(*self.shape[:3])
        for part in self.parts:
            information.add(*part)
        return Pseudo(information, [])

    def observe(self, precision: Array, linear: Array) -> Pseudo:
        n, rows, pseudo = self.shape.states, np.arange(precision.size), self.no_data()
        weights, states = (rows < n).astype(float), np.minimum(rows, n - 1)
        dense = np.eye(rows.size, self.shape.effects, -n)[None]
        parts = np.zeros((1, rows.size)), weights[None, None], states[None, None], dense
        itself = LinearMap(*parts, slice(n, rows.size), states)
        pseudo.add(itself, Quadratic(precision[None, None], linear[None]))
        return pseudo

    def factorise(self, pseudo: Any) -> BorderedFactor:
        factor = self._factorise(pseudo)
        for _ in range(MOST_REFINEMENTS * _is_doubtful(factor.paths)):
            rest = self._factorise(self._about(pseudo, factor.solve()))
            pairs = (factor.paths, rest.paths), (factor.effects, rest.effects)
            if sum(_shifted(old, new) for old, new in pairs if old and new) < SETTLED:
                break
        return factor

    def condition(self, pseudo: Any, knots: Knots) -> HeldFactor:
        law, zeros = self._condition(pseudo, knots), np.zeros(knots.held.size)
        for _ in range(MOST_REFINEMENTS * _is_doubtful(law.paths)):
            rest = self._condition(self._about(pseudo, law.draw(zeros)), knots._replace(held=zeros))
            rest.paths.shift[knots.marks[: self.shape.states] == TRAILING] = 0.0
            if _shifted(law.paths, rest.paths) < SETTLED:
                break
        return law

    def _about(self, pseudo: Pseudo, h: Array) -> Pseudo:
        """The same law for the distance from ``h``, whose mean is what rounding took from ``h``.

        Predictors are small where a smooth path is large, so their slopes do not cancel.
        """
        information = Information.empty(*self.shape[:3])
        for predictors, quadratic in (*self.parts, *pseudo.parts):
            information.add(predictors._replace(offset=predictors(h)), quadratic)
        return Pseudo(information, [])

    def _factorise(self, pseudo: Pseudo) -> BorderedFactor:
        (band, border, corner, linear), n = pseudo.information, self.shape.states
        paths = Triangle.of(band, linear[:n])
        if not self.shape.effects:
            return BorderedFactor(paths, border, None)
        coupling = cholesky.forward_columns(*paths[:3], border)
        schur = cholesky.as_band(corner - np.dot(coupling.T, coupling))
        effects = Triangle.of(schur, linear[n:] - np.dot(paths.shift, coupling))
        return BorderedFactor(paths, coupling, effects)

    def _condition(self, pseudo: Pseudo, knots: Knots) -> HeldFactor:
        (band, border, _, linear), n = pseudo.information, self.shape.states
        linear = plus_product(linear, -1.0, border, knots.held[n:])
        band = cholesky.hold(band, linear, knots.marks[:n] == TRAILING, knots.held)
        return HeldFactor(Triangle.of(band, linear), knots, self, pseudo)

    def by_state(self, h: Array) -> Array:
        """The terms of `log_kernel`, under their owners."""
        return _by_state(self.parts, h)

    def log_kernel(self, h: Array) -> Array:
        return np.array([sum((eta.total(x, h) for eta, x in self.parts), 0.0)])

    def log_density(self, h: Array) -> Array:
        return self.log_kernel(h)

    def place_knots(self, h: Array, cost: Array, budget: float, phase: float) -> Knots:
        return Knots(_place_knots(cost, budget, phase, *self.shape), h)

    def jitter(self, h: Array, steps: Array, pseudo: Any) -> Array:
        """Only states that nothing ties together: one in every ``width + 1``."""
        n, stride = self.shape.states, self.shape.width + 1
        # The size of a step is independent of its sign, so the proposal stays symmetric.
        chosen, new = slice(int(1e6 * abs(steps[-1])) % stride, n, stride), h.copy()
        new[chosen] += steps[chosen] / np.sqrt(pseudo.information.band[chosen, -1])
        return np.where(np.isfinite(new), new, h)

    def accept_in_turn(
        self, h: Array, likelihood: Array, new: Array, new_likelihood: Array, exponentials: Array
    ) -> None:
        gain = self.by_state(new) - self.by_state(h) + (new_likelihood - likelihood)
        _accept_apart(h, likelihood, new, new_likelihood, gain, exponentials, *self.shape[:2])


def _is_doubtful(triangle: Triangle) -> bool:
    return 0.0 < triangle.least_pivot <= WELL_CONDITIONED


def _shifted(triangle: Triangle, rest: Triangle) -> float:
    """Add the mean of ``rest`` in place, and give its squared length in sds."""
    triangle.shift[:] += rest.shift
    return float(rest.shift @ rest.shift)


def _by_state(parts: list[tuple[LinearMap, Quadratic]], h: Array) -> Array:
    total = np.zeros(h.size)
    for predictors, quadratic in parts:
        total += predictors.by_state(quadratic.log_density(predictors(h)), h.size)
    return total


@kernel
def _triangle(
    band: Array, width: cholesky.Width, linear: Array
) -> tuple[Array, Array, Array, float, float]:
    lower, sd, least = cholesky.factorise(band, width)
    shift, logs = cholesky.forward(lower, width, linear), np.empty(sd.size)
    for t in range(sd.size):
        sd[t] = np.sqrt(sd[t]) if least > 0.0 else np.nan
        shift[t] *= sd[t]
        logs[t] = log(sd[t])
    return lower, sd, shift, least, -2.0 * logs.sum()


@kernel
def _place_knots(
    cost: Array, budget: float, phase: float, states: int, width: int, effects: int, exact: bool
) -> Marks:
    """A knot is as wide as the band. It and its rows belong to the block before it.

    The phase runs on through a knot. If it did not, all phases would fall into step along the
    path, and the same states would be held every time.
    """
    marks = np.zeros(states + effects, np.uint8)
    marks[0], marks[states:] = START, KNOT
    most = 1.0 / (width + SHORTEST_BLOCK - 1)  # so that knots never meet
    for t in range(1, 0 if exact else states):
        phase += min(knot_rate(cost[t - 1], 1.0 / budget), most)
        if phase >= 1.0:
            phase -= 1.0
            marks[t : min(t + width, states)] = TRAILING
            if t + width < states:
                marks[t + width] = START
    return marks


@kernel
def _accept_apart(
    h: Array,
    likelihood: Array,
    new: Array,
    new_likelihood: Array,
    gain: Array,
    exponentials: Array,
    states: int,
    width: int,
) -> None:
    for t in range(states):
        if new[t] != h[t]:
            end = min(t + width + 1, states)
            if not gain[t:end].sum() > -exponentials[t]:
                new[t] = h[t]
                for s in range(t, end):
                    new_likelihood[s] = likelihood[s]
