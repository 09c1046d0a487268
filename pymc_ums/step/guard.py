"""When and where the direct route's density is compared with the user's whole ``model.logp``."""

from collections.abc import Sequence

import numpy as np

from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading.graphs.rebuilding import quoted
from pymc_ums.reading.graphs.staging import Snapshot
from pymc_ums.reading.lowering.target import BlockTarget
from pymc_ums.reading.reference import Reference
from pymc_ums.reading.spellings.maps import Point
from pymc_ums.reading.verifier import Trial, Verifier, log_density, near_the_data
from pymc_ums.step.translation import Translator

SPREADS = (0.0, 0.02, 0.2, 1.0)  # of the trial points about the model's initial point
GROWTH = 3  # a chain is checked at its first draw, and whenever its length has grown by this factor


class Guard:
    """For one step. It draws no random number of the chain's, and never changes a draw."""

    def __init__(self, target: BlockTarget, translator: Translator, reference: Reference) -> None:
        self._target, self._translator, self._reference = target, translator, reference
        respelling = translator.respelling
        self._paths = quoted([respelling.original.values_to_rvs[x] for x in translator.path_vars])
        # The step integrates missing values out, so of their terms only the bounds count. But a
        # respelt one has a share in the Jacobian, so its term is added to the step's density.
        leaves = [rv.name for rv in target.leaves]
        missing = [x for x in leaves if x not in respelling.paths]
        self._verifier = Verifier(reference, reference.seeing(translator.written), missing)
        respelt = Reference(respelling.model) if leaves != missing else None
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
        self._data = Snapshot(self._reference.containers)

    def probe(self) -> None:
        """Raise for a mismatch, or a density that is never finite, before any draw."""
        rng, start = np.random.default_rng(0), self._target.point
        floats = [name for name in self._moved if start[name].dtype.kind == "f"]
        scattered = [
            start | {x: np.asarray(rng.normal(start[x], spread), start[x].dtype) for x in floats}
            for spread in SPREADS
        ]
        with np.errstate(all="ignore"):
            near = list(near_the_data(self._target))  # in which other steps' variables move too
            near = [near[1] | {name: x[name] for name in self._moved} for x in near]
            groups = [self._trials(self._translator.users(x[0]), x) for x in (scattered, near)]
        self._verifier.check_finite([*groups[0], *groups[1]])
        for trials, where in zip(groups, ("the model's initial point", "the data"), strict=True):
            self._compare(trials, f"near {where}")

    def visit(self, point: Point, before: Point, after: Point) -> None:
        """Note a draw from ``point``, in the respelt model's variables, and check it if it is due.

        It is compared with the last one that was checked, given today's values of other steps.
        """
        if self._data.changed():
            self.begin()
        if self._draws + 1 >= self._due:
            trials = self._trials(point, [before | self._checked, after])
            self._compare(trials, "between points that the chain has visited")
            self._checked = {name: after[name].copy() for name in self._moved}
            self._due *= GROWTH
        self._draws += 1

    def _trials(self, point: Point, inners: Sequence[Point]) -> list[Trial]:
        rng, translator, trials = np.random.default_rng(self._draws), self._translator, []
        for users in (translator.outward(rng, x, point)[0] for x in inners):
            inner = translator.inward(users, None)
            ours = log_density(self._target, inner) + translator.log_density(users, inner)
            if self._respelt:
                ours += sum(x.sum() for x in self._respelt[0](inner, self._respelt[1]))
            trials.append(Trial(users, ours))
        return trials

    def _compare(self, trials: Sequence[Trial], where: str) -> None:
        if fault := self._verifier.in_changes(trials):
            self._translator.blame_new_data(f"the model is not what was read ({fault})")
            raise UnsupportedModelError(
                f"UnifiedMixtureStep cannot sample {self._paths}, for it has misread the model: "
                f"{where}, {fault}. If pm.set_data has been called, build the step again. Or "
                "sample this model with pm.NUTS."
            )
