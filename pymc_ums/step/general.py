"""The general route as a step sees it: a point in, a point out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc import Model
from pymc.blocking import PointType
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_ums.core.hamiltonian.chain import Chain, Memory
from pymc_ums.core.hamiltonian.trajectories import Journey
from pymc_ums.core.numerics.jit import Array
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.general.target import GeneralTarget
from pymc_ums.pymc_private import for_the_caller
from pymc_ums.reading.graphs.rebuilding import quoted
from pymc_ums.reading.graphs.staging import Snapshot
from pymc_ums.reading.graphs.start import initial_point
from pymc_ums.reading.reference import Reference
from pymc_ums.reading.verifier import Trial, Verifier
from pymc_ums.step import guard
from pymc_ums.step.compilation import announcing
from pymc_ums.step.translation import Written


class GeneralRoute:
    """For the continuous and the missing among ``allowed``. New data are compiled in anew."""

    def __init__(
        self,
        model: Model,
        allowed: Sequence[Variable],
        compile_kwargs: dict[str, Any] | None,
        needs_latent: bool = True,
    ) -> None:
        self._model, self._options = model, compile_kwargs
        self._allowed = {rv.name for rv in allowed}
        self._chain: Chain | None = None
        self._earlier: Array | None = None
        self._read(needs_latent)
        target, values = self.target, model.rvs_to_values
        own = [x for rv, x in values.items() if x.name in target.moved or rv.name in target.missing]
        self.path_vars = [x for x in own if x.name in target.paths]
        self.vars = [x for x in own if x not in self.path_vars] + self.path_vars
        self.sampled = {x.name: model.values_to_rvs[x].name for x in own if x.name in target.moved}
        """The user's name for each variable that the chain moves."""

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_chain": None}

    def _read(self, needs_latent: bool) -> None:
        with announcing(), np.errstate(all="ignore"):
            self.target = GeneralTarget(self._model, self._allowed, self._options, needs_latent)
            self._reference = Reference(self._model)
            self._data, self._chain = Snapshot(self._reference.containers), None
            self._terms = [
                i for i, x in enumerate(self._reference.names) if x not in self.target.missing
            ]
            start = self.start = initial_point(self._model)
            marked, plain = (self._reference(start, self._terms, gap=x) for x in (np.nan, 0.0))
            for i, a, b in zip(self._terms, marked, plain, strict=True):
                if np.isnan(a).sum() > np.isnan(b).sum():
                    raise UnsupportedModelError(
                        f"The data of '{self._reference.names[i]}' hold NaN, so the model's logp "
                        "is NaN. Pass them to observed= as an array, and PyMC imputes them."
                    )
            self._check(start, self.target.pack(start, np.random.default_rng(0)))
            Chain(self.target.posterior).rehearse()

    def recall(self, points: Sequence[PointType]) -> None:
        """Let tuning start from draws of some variables, given fewer data."""
        unknown = np.full(self.target.posterior.variables.size, np.nan)
        self._earlier = np.array([self.target.with_values(unknown, x) for x in points])

    def describe(self) -> str:
        """What it whitens, for the log."""
        if self.target.problem:
            return f"It whitens nothing ({self.target.problem})"
        by_value = {x.name: self._model.values_to_rvs[x] for x in self.vars}
        layers = (quoted([by_value[x] for x in layer]) for layer in self.target.layers[::-1])
        return f"It whitens {', within '.join(layers) or 'nothing'}"

    def refreshed(self, memory: Memory | None) -> Memory | None:
        """After ``pm.set_data``. What was learnt stays valid for data of the same shape."""
        if not self._data.changed():
            return memory
        before = self.target.signature
        self._read(needs_latent=False)
        return Memory(memory.tuning) if memory and self.target.signature == before else None

    def draw(
        self,
        rng: np.random.Generator,
        memory: Memory | None,
        written: Written | None,
        point: PointType,
        tune: bool,
    ) -> tuple[PointType, Journey, Memory, Written]:
        """The next point, with its keys in the same order."""
        target = self.target
        self._chain = self._chain or Chain(target.posterior, self._earlier)
        is_ours = memory and memory.resting and written and np.array_equal(_flat(point), written[0])
        variables = written.new[0] if is_ours and written else target.pack(point, rng)
        variables, journey, memory = self._chain.draw(rng, memory, variables, tune)
        if not journey.steps:
            raise for_the_caller(SamplingError(self._bad_start(point)))
        new = target.unpack(variables)
        new = point | {name: np.asarray(new[name]) for name in target.moved}
        if _is_due(memory.draws):
            self._check(new, variables)
        if target.imputer is not None:
            drawn = target.imputer(rng, new)
            new, variables = new | drawn, target.with_values(variables, drawn)
            memory = memory.given(variables)
        return new, journey, memory, Written(_flat(new), (variables,))

    def _bad_start(self, point: PointType) -> str:
        terms = zip(self._terms, self._reference(point, self._terms), strict=True)
        names = [f"'{self._reference.names[i]}'" for i, x in terms if not np.isfinite(x).all()]
        what = f"the logp of {', '.join(names)}" if names else "the gradient of the model's logp"
        return f"UnifiedMixtureStep cannot move, for {what} is not finite here. Check initvals."

    def _check(self, point: PointType, variables: Array) -> None:
        """The compiled logp has been folded and unwound, so it too is compared with the user's."""
        trial = Trial(point, self.target.log_density(variables))
        if fault := Verifier(self._reference, self._terms).in_levels([trial]):
            raise UnsupportedModelError(
                f"UnifiedMixtureStep has misread the model: {fault}. If a scan over shocks is "
                "chaotic, make its states the variables. Or sample this model with pm.NUTS."
            )


def _flat(point: PointType) -> Array:
    return np.concatenate(list(point.values()), axis=None)


def _is_due(draws: int) -> bool:
    """At the first draw, and whenever the chain has grown by the guard's factor."""
    while draws > 1 and draws % guard.GROWTH == 0:
        draws //= guard.GROWTH
    return draws == 1
