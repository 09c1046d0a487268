"""Compare the density that a step samples with the user's whole ``model.logp``.

The readers check the terms that they have read. The guard knows nothing of terms: between points
that differ in the step's variables, its density must change by as much as the model's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_ums.core.numerics.jit import Array
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading.graphs.rebuilding import quoted
from pymc_ums.reading.scalar.target import ScalarTarget
from pymc_ums.reading.spellings.maps import Point
from pymc_ums.reading.vector.target import VectorTarget
from pymc_ums.step.reference import Reference
from pymc_ums.step.translation import Translator

SPREADS = (0.0, 0.02, 0.2, 1.0)  # of the trial points about the model's initial point
GROWTH = 3  # a chain is checked at its first draw, and whenever its length has grown by this factor
ABSOLUTE, OF_CHANGE, OF_SIZE = 1e-3, 1e-6, 1e-9
"""The tolerance. The second allows for the constants that PyTensor keeps in single precision."""
BLURS, OF_BLUR = 2, 4.0  # evaluations with random rounding, and the multiple of it that is allowed
FAR_TAIL = -100.0  # a term's log density, below which the step's may have underflowed


class _Densities(NamedTuple):
    point: Point  # the user's
    ours: float
    terms: list[Array]  # the model's

    @property
    def theirs(self) -> float:
        return float(sum(x.sum() for x in self.terms))


class Guard:
    """For one step. It draws no random number of the chain's, and never changes a draw."""

    def __init__(
        self, target: ScalarTarget | VectorTarget, translator: Translator, reference: Reference
    ) -> None:
        self._target, self._translator, self._reference = target, translator, reference
        respelling = translator.respelling
        self._paths = quoted([respelling.original.values_to_rvs[x] for x in translator.path_vars])
        self._positions = reference.seeing(translator.written)
        # The step integrates missing values out, so of their terms only the bounds count. But a
        # respelt one has a share in the Jacobian, so its term is added to the step's density.
        leaves = [rv.name for rv in target.leaves]
        self._missing = [x for x in leaves if x not in respelling.paths]
        respelt = Reference(respelling.model) if leaves != self._missing else None
        self._respelt = respelt and (
            respelt,
            [respelt.names.index(x) for x in leaves if x in respelling.paths],
        )
        self._moved = [*target.point_of(target.default, target.start)]
        self._moved += [respelling.model.rvs_to_values[rv].name for rv in target.leaves]
        self.begin()

    def begin(self) -> None:
        """A new chain, or new data."""
        self._draws, self._due = 0, 1
        self._checked: Point = {}
        self._read = [(x, x.container.storage[0]) for x in self._reference.containers]

    def probe(self) -> None:
        """Raise an `UnsupportedModelError` for a mismatch about the model's initial point."""
        rng, start = np.random.default_rng(0), self._target.point
        floats = [name for name in self._moved if start[name].dtype.kind == "f"]
        trials = [
            start | {x: np.asarray(rng.normal(start[x], spread), start[x].dtype) for x in floats}
            for spread in SPREADS
        ]
        self._compare(self._translator.users(start), trials, "near the model's initial point")

    def visit(self, point: Point, before: Point, after: Point) -> None:
        """Note a draw from ``point``, in the respelt model's variables, and check it if it is due.

        It is compared with the last one that was checked, given today's values of other steps.
        """
        if any(x.container.storage[0] is not old for x, old in self._read):
            self.begin()
        if self._draws + 1 >= self._due:
            where = "between points that the chain has visited"
            self._compare(point, [before | self._checked, after], where)
            self._checked = {name: after[name].copy() for name in self._moved}
            self._due *= GROWTH
        self._draws += 1

    def _compare(self, point: Point, inners: Sequence[Point], where: str) -> None:
        rng = np.random.default_rng(self._draws)
        with np.errstate(all="ignore"):
            found = [self._at(self._translator.outward(rng, x, point)[0]) for x in inners]
            sound = [x for x in found if np.isfinite([x.ours, x.theirs]).all()]
            base = min(sound, key=lambda x: abs(x.theirs), default=None)
            for other in found:
                if other is not base and (fault := self._fault(rng, base, other)):
                    raise UnsupportedModelError(
                        f"UnifiedMixtureStep cannot sample {self._paths}, for "
                        f"it has misread the model: {where}, {fault}. If pm.set_data has been "
                        "called, build the step again. Or sample this model with pm.NUTS."
                    )

    def _fault(
        self, rng: np.random.Generator, base: _Densities | None, other: _Densities
    ) -> str | None:
        """How the densities disagree at ``other``. Both are finite at ``base``."""
        names = [self._reference.names[i] for i in self._positions]
        if not np.isfinite(other.theirs):
            if not np.isfinite(other.ours):
                return None
            barred = [~np.isfinite(x) for x in other.terms]
            for blurred in (self._terms(other.point, rng) for _ in range(BLURS)):
                barred = [a & ~np.isfinite(b) for a, b in zip(barred, blurred, strict=True)]
            culprits = [f"'{name}'" for name, x in zip(names, barred, strict=True) if x.any()]
            return f"it allows values that {culprits[0]} rules out" if culprits else None
        if base is None:
            return None
        if not np.isfinite(other.ours):
            is_far = any(x.min(initial=0) < FAR_TAIL for x in other.terms)
            return None if is_far else "it rules out values that the model allows"
        ours, theirs = other.ours - base.ours, other.theirs - base.theirs
        error = abs(ours - theirs) - ABSOLUTE
        for a, b in zip(base.terms, other.terms, strict=True):
            error -= OF_CHANGE * np.abs(a - b if a.shape == b.shape else a.sum() - b.sum()).sum()
            error -= OF_SIZE * (np.abs(a).sum() + np.abs(b).sum())
        if error <= 0 or error <= OF_BLUR * (self._blur(rng, base) + self._blur(rng, other)):
            return None
        return f"its log density changes by {ours:.8g}, but model.logp by {theirs:.8g}"

    def _blur(self, rng: np.random.Generator, at: _Densities) -> float:
        """What rounding may do to the model's log density: much, far from 0 or in a far tail."""
        total = 0.0
        for _ in range(BLURS):
            for a, b in zip(at.terms, self._terms(at.point, rng), strict=True):
                total += np.abs(a - b).sum() if a.shape == b.shape else 0.0
        return total / BLURS if total < np.inf else np.inf

    def _at(self, point: Point) -> _Densities:
        target, inner = self._target, self._translator.inward(point, None)
        model, h = target.evaluate(target.pack(inner)), target.states_at(inner)
        ours = model.log_prior + model.prior.log_density(h).sum() + model.log_likelihood(h).sum()
        ours += self._translator.log_density(point, inner)
        if self._respelt:
            ours += sum(x.sum() for x in self._respelt[0](inner, self._respelt[1]))
        return _Densities(point, float(ours), self._terms(point))

    def _terms(self, point: Point, blur: np.random.Generator | None = None) -> list[Array]:
        names = self._reference.names
        try:
            terms = self._reference(point, self._positions, blur)
        except np.linalg.LinAlgError:
            return [np.array(np.nan) for _ in self._positions]
        return [
            np.where(np.isnan(x), x, 0.0) if names[i] in self._missing else x
            for i, x in zip(self._positions, terms, strict=True)
        ]
