"""The user's own model as a recipe for draws: what in it runs over time, and along which axis."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.timeseries import EulerMaruyamaRV
from pytensor.graph.basic import Variable
from pytensor.scan.op import Scan

from pymc_ums.analysis.draws import Draw
from pymc_ums.analysis.program import Known
from pymc_ums.analysis.variables import Variables, unsupported
from pymc_ums.reading.evaluation import Evaluator
from pymc_ums.reading.graphs import sources
from pymc_ums.reading.spellings import respell
from pymc_ums.reading.spellings.maps import Stage, VectorStage
from pymc_ums.reading.spellings.rebuilding import Probe
from pymc_ums.reading.time_axis import declared


class Generative:
    """The model with its shocks and its Deterministics as the user wrote them.

    Only a path that is one distribution, such as a ``pm.EulerMaruyama``, is respelt.
    """

    def __init__(self, variables: Variables) -> None:
        self.variables, original = variables, variables.original
        whole = EulerMaruyamaRV | CustomSymbolicDistRV
        hidden = [rv for rv in original.free_RVs if isinstance(rv.owner.op, whole)]
        self.respelling = respell(original, hidden)
        self.model = model = self.respelling.model
        self.random = set(model.basic_RVs)
        self.observed = {declared(model, rv): rv for rv in model.observed_RVs}
        """By the user's names, even if PyMC has split off their missing values."""
        data = Evaluator({})
        self._data = {
            rv: np.array(data(model.rvs_to_values[rv]), ndmin=rv.ndim) for rv in model.observed_RVs
        }

    def sources_of(self, path: Variable) -> list[Variable]:
        """The free variables that make up one of `Variables.paths`."""
        names = set(self.variables.respelling.made_from(path.name))
        return [x for x in self.model.free_RVs if names & {*self.respelling.made_from(x.name)}]

    @cached_property
    def states(self) -> set[Variable]:
        """Those that make up any."""
        return {rv for path in self.variables.paths for rv in self.sources_of(path)}

    def behind(self, *graphs: Variable) -> set[Variable]:
        """The model's variables that go into graphs, directly or through each other."""
        found: set[Variable] = set()
        while new := sources(graphs, self.random) - found:
            found |= new
            graphs = tuple(x for rv in new for x in rv.owner.inputs)
        return found

    def follows_paths(self, x: Variable) -> bool:
        """Is it a path, or does it depend on one?"""
        return bool(self.behind(x) & self.states)

    def has_sequences(self, path: Variable) -> bool:
        """Of a path that was a ``pm.CustomDist``: can its law change over time?"""
        (name,) = self.respelling.made_from(path.name)
        nodes = self.variables.original[name].owner.op.fgraph.apply_nodes
        return any(isinstance(x.op, Scan) and x.op.info.n_seqs for x in nodes)

    def axes(self, task: str) -> dict[Variable, int]:
        """The paths, or the shocks that they are sums of, with their axes of time."""
        found = {}
        for path in self.variables.paths:
            if path.name in self.model.named_vars:
                found[self.model[path.name]] = path.ndim + self.variables.time_axis(path)
        for stage in self.variables.respelling.stages:
            is_path = any(x.name in stage.removed for x in self.states)
            if not is_path or stage.path in self.model.named_vars:
                continue
            found |= self._shock_axes(stage, task)
        return found

    def _shock_axes(self, stage: Stage | VectorStage, task: str) -> dict[Variable, int]:
        """Time runs along the axis in which the shocks of a series' last two states differ."""
        shapes: list[Any]
        if isinstance(stage, VectorStage):
            index, shapes = np.moveaxis(stage.index, 1, -1), list(stage.removed.values())
        else:
            index, *shapes = Probe(stage.model)(stage.index, *stage.removed.values())
        ends, found = np.cumsum([0, *map(math.prod, shapes)]), {}
        for latest in index.reshape(-1, index.shape[-1])[:, -2:]:
            before, last = np.searchsorted(ends, latest, "right") - 1
            name = list(stage.removed)[last]
            if before != last:
                reason = "a Python loop has no variables for later steps. Write the path as"
                raise unsupported(task, name, f"{reason} a cumsum, a scan or a ums.LatentAR1")
            places = np.array(np.unravel_index(latest - ends[last], shapes[last]))
            if name in self.model.named_vars:
                found[self.model[name]] = int(np.argmax(places[:, 0] != places[:, 1]))
        return found

    def point(self, draw: Mapping[str, np.ndarray]) -> dict[Variable, np.ndarray]:
        """The free variables that a draw of the user's ones determines."""
        whole: Draw = self.respelling.complete(draw)
        free = (rv for rv in self.model.free_RVs if rv.name in whole)
        return {rv: np.asarray(whole[rv.name], rv.dtype) for rv in free}

    def at(self, draw: Mapping[str, np.ndarray]) -> Known:
        """The model at a draw. A variable that it lacks has its initial value, for its shape."""
        point = self.point(draw)
        if absent := [rv for rv in self.model.free_RVs if rv not in point]:
            point |= dict(zip(absent, Probe(self.model)(*absent), strict=True))
        return Known(point | self._data)
