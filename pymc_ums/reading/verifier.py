"""Compare a density that was read with the model's own logp. Every reading is checked here.

It knows nothing of how a model was read. Between points that differ in a step's variables, the two
densities must change by as much. One that keeps its constants must be equal to the model's.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_ums.core.numerics.jit import Array
from pymc_ums.distributions.validation import naming, refuse
from pymc_ums.reading.blocks import Point
from pymc_ums.reading.lowering.target import BlockTarget
from pymc_ums.reading.reference import Reference

ABSOLUTE, OF_CHANGE, OF_SIZE = 1e-3, 1e-6, 1e-9
"""The tolerance. The second allows for the constants that PyTensor keeps in single precision."""
BLURS, OF_BLUR = 2, 4.0  # evaluations with random rounding, and the multiple of it that is allowed
FAR_TAIL = -100.0  # a term's log density, below which ours may have underflowed
SPREADS = (0.01, 0.1, 0.4)  # of the points near the data
_NOT_FINITE = (
    "Check that its law can produce its data, and its regressors for NaN; or find the cause with "
    "model.debug(), and set `initval=` on the variables at fault."
)


class Trial(NamedTuple):
    """A point of the model, and our log density there."""

    point: Point
    ours: float


class _Densities(NamedTuple):
    point: Point
    ours: float
    terms: list[Array]  # the model's

    @property
    def theirs(self) -> float:
        return float(sum(x.sum() for x in self.terms))


class Verifier:
    """For the terms at some ``positions``. Of those that are ``missing``, only the bounds count."""

    def __init__(
        self, reference: Reference, positions: Sequence[int], missing: Collection[str] = ()
    ) -> None:
        self._reference, self._positions, self._missing = reference, positions, missing
        self._names = [reference.names[i] for i in positions]

    def check_finite(self, trials: Sequence[Trial]) -> None:
        """Raise a ValueError for a term of the model's that is finite at none of the trials."""
        is_finite = np.isfinite([x.ours for x in trials]).any()  # if so, rounding may be at fault
        for i in self._positions if is_finite else range(len(self._reference.names)):
            one = Verifier(self._reference, [i], self._missing)
            found = (_Densities(*x, self._terms(x.point, [i])) for x in trials)
            if not any(np.isfinite(x.theirs) or (is_finite and not one._barring(x)) for x in found):
                (term,) = self._terms(trials[0].point, [i])
                with naming(self._reference.names[i]):
                    label = "at the initial point, the log density"
                    refuse(label, term, ~np.isfinite(term), _NOT_FINITE)

    def in_changes(self, trials: Sequence[Trial]) -> str | None:
        """How the densities disagree, up to a constant; None if they do not."""
        found = [_Densities(*x, self._terms(x.point, self._positions)) for x in trials]
        sound = [x for x in found if np.isfinite([x.ours, x.theirs]).all()]
        base = min(sound, key=lambda x: abs(x.theirs), default=None)
        for other in (x for x in found if x is not base):
            if not np.isfinite(other.theirs):
                if np.isfinite(other.ours) and (culprit := self._barring(other)):
                    return f"it allows values that '{culprit}' rules out"
            elif not np.isfinite(other.ours):
                if not any(x.min(initial=0) < FAR_TAIL for x in other.terms):
                    return "it rules out values that the model allows"
            elif base is not None and self._differ(base, other):
                ours, theirs = other.ours - base.ours, other.theirs - base.theirs
                return f"its log density changes by {ours:.8g}, but model.logp by {theirs:.8g}"
        return None

    def in_levels(self, trials: Sequence[Trial]) -> str | None:
        """The same with the constants, where both are finite."""
        for point, ours in trials:
            at = _Densities(point, ours, self._terms(point, self._positions))
            zero = _Densities({}, 0.0, [np.zeros_like(x) for x in at.terms])
            if np.isfinite([ours, at.theirs]).all() and self._differ(zero, at):
                return f"its log density is {ours:.8g} where model.logp is {at.theirs:.8g}"
        return None

    def _differ(self, base: _Densities, other: _Densities) -> bool:
        error = abs(other.ours - base.ours - (other.theirs - base.theirs)) - ABSOLUTE
        for a, b in zip(base.terms, other.terms, strict=True):
            error -= OF_CHANGE * np.abs(a - b if a.shape == b.shape else a.sum() - b.sum()).sum()
            error -= OF_SIZE * (np.abs(a).sum() + np.abs(b).sum())
        return error > 0 and error > OF_BLUR * sum(self._blur(x) for x in (base, other) if x.point)

    def _blur(self, at: _Densities) -> float:
        """What rounding may do to the model's log density: much, far from 0 or in a far tail."""
        pairs = (x for terms in self._blurred(at) for x in zip(at.terms, terms, strict=True))
        with np.errstate(all="ignore"):
            total = sum(np.abs(a - b).sum() for a, b in pairs if a.shape == b.shape)
        return float(total / BLURS) if total < np.inf else np.inf

    def _barring(self, at: _Densities) -> str | None:
        """A term that is not finite, however it is rounded."""
        for name, *terms in zip(self._names, at.terms, *self._blurred(at), strict=True):
            if not np.isfinite(np.broadcast_arrays(*terms)).any(axis=0).all():
                return name
        return None

    def _blurred(self, at: _Densities) -> Iterator[list[Array]]:
        rng = np.random.default_rng(0)
        return (self._terms(at.point, self._positions, rng) for _ in range(BLURS))

    def _terms(
        self, point: Point, positions: Sequence[int], blur: np.random.Generator | None = None
    ) -> list[Array]:
        try:
            terms = self._reference(point, positions, blur)
        except np.linalg.LinAlgError:
            return [np.array(np.nan) for _ in positions]
        return [
            np.where(np.isnan(x), x, 0.0) if self._reference.names[i] in self._missing else x
            for i, x in zip(positions, terms, strict=True)
        ]


def near_the_data(target: BlockTarget) -> Iterator[dict[str, np.ndarray]]:
    """Points of the target's model where its logp is at its most accurate, and nothing is 0."""
    rng, centre = np.random.default_rng(0), target.suggested_states()
    before = [term.predictor(centre) for term in target.evaluate(target.default).terms]
    for spread in SPREADS:
        step, shift = (spread * rng.standard_normal(x.size) for x in (target.default, centre))
        for x, part in target.slices.items():
            step[part] *= x.dtype.startswith("float")
        for _ in range(30):  # regressors in large units need small steps
            terms = target.evaluate(target.default + step).terms
            moved = (term.predictor(centre + shift) for term in terms)
            if not any(np.any(abs(a - b) > 3) for a, b in zip(moved, before, strict=True)):
                break
            step, shift = step / 4, shift / 4
        values = target.default + step
        yield target.point_at(values) | target.point_of(values, centre + shift)


def log_density(target: BlockTarget, point: Point) -> float:
    """Ours, at a point of the target's model."""
    model, h = target.evaluate(target.pack(point)), target.states_at(point)
    return float(model.log_prior + model.prior.log_density(h).sum() + model.log_likelihood(h).sum())
