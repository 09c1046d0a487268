"""The direct route as a step sees it: a point in, a point out."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pymc import Model
from pymc.blocking import PointType
from pytensor.graph.basic import Variable

from pymc_ums.core.numerics.jit import Array
from pymc_ums.core.sampler.adaptive import AdaptiveSampler
from pymc_ums.core.sampler.chain import DrawInfo, Sampler
from pymc_ums.core.sampler.paper import PaperSampler
from pymc_ums.core.tuning.learnt import Memory
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading.division import Target, divide
from pymc_ums.reading.gaps import check_gaps
from pymc_ums.reading.graphs.start import initial_point
from pymc_ums.reading.lowering.scalar import ScalarTarget
from pymc_ums.reading.missing import Imputer
from pymc_ums.reading.reference import Reference
from pymc_ums.reading.spellings import PointMap
from pymc_ums.step import stalls
from pymc_ums.step.checksum import Checksum
from pymc_ums.step.compilation import announcing
from pymc_ums.step.guard import Guard
from pymc_ums.step.translation import Translator, Written

SAMPLERS: dict[str, type[Sampler]] = {"adaptive": AdaptiveSampler, "paper": PaperSampler}


class DirectRoute:
    """For one scalar path or one block. It holds no chain: that is a point and a `Memory`."""

    def __init__(self, target: Target, translator: Translator, guard: Guard, method: str) -> None:
        self.target, self.translator, self.guard = target, translator, guard
        self.vars, self.path_vars = translator.vars, translator.path_vars
        self.sampler, self._is_probed = SAMPLERS[method](target), True
        self.earlier: Array | None = None
        self._imputer = Imputer(target.structure, target.leaves) if target.leaves else None
        names, missing = (
            translator.respelling.original.values_to_rvs,
            {x.name for x in target.leaves},
        )
        self.sampled = {x.name: names[x].name for x in self.vars if names[x].name not in missing}
        """The user's name for each of `vars`, but for missing values, which are drawn afresh."""

    @cached_property
    def checksum(self) -> float:
        """Of the model's present data."""
        return float(self._checksums()[-1]) if self._checksums else np.nan

    @cached_property
    def _checksums(self) -> Checksum | None:
        target, idle = self.target, self.translator.respelling.idle
        return Checksum(target, idle) if isinstance(target, ScalarTarget) else None

    def rehearse(self) -> None:
        """Compile the kernels, which each worker process would otherwise do for itself."""
        with announcing(), np.errstate(all="ignore"):
            type(self.sampler)(self.target).rehearse()

    def recall(self, points: Sequence[PointType]) -> None:
        """Let tuning start from draws of some variables, given fewer data."""
        self.earlier = np.array([self.target.pack(self.target.point | x) for x in points])

    def is_due(self, memory: Memory | None) -> bool:
        """For `refreshed`. A chain that goes on leaves new data of a plain path to its guard."""
        is_trusted = self._is_probed or (memory and not self.translator.respelling.stages)
        return self.target.stale or not is_trusted

    def refreshed(self, memory: Memory | None) -> Memory | None:
        """After ``pm.set_data``. What was learnt stays valid for data of the same shape."""
        target = self.target
        with self.translator.respelling.naming():
            if target.stale:
                before, self._is_probed = target.signature, False
                self.translator.check()
                check_gaps(target.structure, target.own, initial_point(target.structure.model))
                target.reload()
                vars(self).pop("checksum", None)
                self.sampler = type(self.sampler)(target)
                memory = memory if target.signature == before else None
        if self.is_due(memory):
            self.guard.begin()
            self.guard.probe()
            self._is_probed = True
        return memory

    def has_no_data_yet(self, point: PointType) -> bool:
        """Are the path's data latent, and still where the model starts them?

        A trend whose shocks are all 0 would send the warm start of their log variance far down.
        """
        target, structure = self.target, self.target.structure
        model, ours = structure.model, {*target.own, *structure.members}
        names = [
            model.rvs_to_values[rv].name
            for rv in structure.children
            if rv in model.free_RVs and rv not in ours and rv not in structure.leaves
        ]
        inner = self.translator.inward(point, None) if names else point
        return any(np.allclose(inner[name], target.point[name]) for name in names)

    def draw(
        self,
        rng: np.random.Generator,
        memory: Memory | None,
        written: Written | None,
        point: PointType,
        tune: bool,
    ) -> tuple[PointType, DrawInfo, Memory, Written | None]:
        """The next point, with its keys in the same order."""
        target, inner = self.target, self.translator.inward(point, written)
        self.sampler.earlier = self.earlier
        state, info, memory = self.sampler.draw(
            rng, memory, target.pack(inner), target.states_at(inner), tune
        )
        new, self._h = inner | target.point_of(state.values, state.h), state.h
        if self._imputer is not None:
            new.update(self._imputer(rng, new))
        self.guard.visit(point, inner, new)
        new, written = self.translator.outward(rng, new, point)
        return new, info, memory, written

    def watched(
        self, watch: stalls.Watch | None, memory: Memory, info: DrawInfo
    ) -> tuple[stalls.Watch | None, str | None]:
        """Note the last draw, and give a warning if the chain has stalled."""
        watch, message = stalls.watch(watch, memory, self.target, self._h, info)
        return watch, message and self.translator.respelling.in_users_words(message)


def prepare(
    model: Model,
    allowed: Sequence[Variable],
    explicit: bool,
    method: str,
    compile_kwargs: dict[str, Any] | None,
) -> list[DirectRoute] | UnsupportedModelError:
    """A route for each part of the `Division`. Each has passed its guard."""
    with announcing():
        found = divide(model, allowed, explicit, method == "paper", compile_kwargs)
        if isinstance(found, UnsupportedModelError):
            return found
        respelling, routes, reference = found.respelling, [], Reference(model)
        points = PointMap(respelling.stages, compile_kwargs)
        for target, own in found.parts:
            with respelling.naming():
                check_gaps(block := target.structure, own, target.point)
                target.bind(own)
            translator = Translator(respelling, points, block.paths, [*own, *block.effects])
            translator.check()
            guard = Guard(target, translator, reference)
            guard.probe()
            routes.append(DirectRoute(target, translator, guard, method))
        return routes
