"""Carry a point between the user's model and the respelt one."""

import math
import operator
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pymc import Model
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.reading.graphs import functions
from pymc_ums.reading.graphs.rebuilding import Rebuilder
from pymc_ums.reading.graphs.staging import shared_data
from pymc_ums.reading.spellings.chain import accumulate
from pymc_ums.reading.spellings.vector_chain import is_diagonal, pushes_of, times_vector, unroll

Point = dict[str, np.ndarray]
UNCOMPILED = {"mode": Mode(linker="py", optimizer="None")}


class Stage(NamedTuple):
    """One change of variables: x_t = gain_t x_{t-1} + offset_t + slope_t w_t.

    w is the ``removed`` variables, laid end to end, at ``index``. What it leaves of them is the
    variable ``rest``, once standardised. The graphs are of the random variables of ``model``.
    """

    model: Model  # after the change
    path: str
    rest: str | None
    removed: dict[str, Variable]  # their shapes
    index: Variable
    columns: list[Variable]  # first offset and slope; gain, offset, slope. Empty if x is w.
    rest_law: Sequence[Variable] = ()  # the mean and sd of what ``rest`` stands for


class VectorStage(NamedTuple):
    """One change of variables, to a `VectorChainRV`.

    Its ε is the ``removed`` variables, standardised and laid end to end, at ``index``. What that
    leaves of them is the variable ``rest``.
    """

    model: Model  # after the change
    path: str
    rest: str | None
    removed: dict[str, tuple[int, ...]]  # their shapes
    laws: list[Variable]  # the mean and the root of each in turn
    index: Index  # type: ignore[assignment]
    lags: Index
    columns: list[Variable]  # before, gains, drift, and a root that need not be triangular


class _Function:
    """From a point to the values of some graphs. It is compiled only if the point matters."""

    def __init__(
        self, model: Model, graphs: Sequence[Variable], by_value: bool, options: dict[str, Any]
    ) -> None:
        if by_value:
            inputs, graphs = model.value_vars, model.replace_rvs_by_values(list(graphs))
        else:
            inputs = [rv.type(name=rv.name) for rv in model.free_RVs]
            graphs = list(map(Rebuilder(dict(zip(model.free_RVs, inputs, strict=True))), graphs))
        used = set(ancestors(graphs))
        inputs = [x for x in inputs if x in used]
        self.types = {x.name: x.dtype for x in inputs}
        self.data = shared_data(graphs)
        options = options if inputs else UNCOMPILED
        self._function = functions.function(inputs, graphs, **options)
        self._function.trust_input = True
        self._fixed: tuple[list[Any], list[Array]] | None = None

    def __call__(self, point: Mapping[str, np.ndarray]) -> list[Array]:
        if self.types:
            return self._function(*(np.asarray(point[k], kind) for k, kind in self.types.items()))
        data = [x.get_value(borrow=True) for x in self.data]
        if self._fixed is None or any(map(operator.is_not, data, self._fixed[0])):
            self._fixed = data, self._function()
        return self._fixed[1]


class StageMap:
    """A `Stage` on NumPy arrays: of the value variables, or else of the random variables."""

    def __init__(self, stage: Stage, by_value: bool, compile_kwargs: dict[str, Any]) -> None:
        self.path, self.rest, self.removed = stage.path, stage.rest, list(stage.removed)
        layout = [stage.index, *stage.removed.values()]
        self._layout = _Function(stage.model, layout, by_value, UNCOMPILED)
        self._columns, self._rest_law = (
            _Function(stage.model, graphs, by_value, compile_kwargs) if graphs else None
            for graphs in (stage.columns, stage.rest_law)
        )
        self._functions = [x for x in (self._layout, self._columns, self._rest_law) if x]
        self.needs = {name for x in self._functions for name in x.types} - {self.rest}
        self._data = [x for function in self._functions for x in function.data]
        self._read: list[Any] | None = None

    def _load(self, point: Mapping[str, np.ndarray]) -> None:
        """Find where each element goes, the first time and after ``pm.set_data``."""
        data = [x.get_value(borrow=True) for x in self._data]
        if self._read is not None and all(a is b for a, b in zip(data, self._read, strict=True)):
            return
        index, *shapes = self._layout(point)
        self._index: Index = np.ascontiguousarray(index)
        self._shapes = [tuple(map(int, shape)) for shape in shapes]
        self._ends = np.cumsum([0, *map(math.prod, self._shapes)]).tolist()
        self._unused = np.setdiff1d(np.arange(self._ends[-1]), index)
        if index.size + self._unused.size != self._ends[-1] or (
            self._unused.size and not self.rest
        ):
            raise ValueError(
                f"With the new data, the path uses other elements of '{self.removed[0]}' than "
                "before. Build the step again."
            )
        self._read = data

    def forward(self, point: Point) -> None:
        """Put the new variables in place of the removed ones."""
        self._load(point)
        parts = [point.pop(name) for name in self.removed]
        for name, part, shape in zip(self.removed, parts, self._shapes, strict=True):
            if np.shape(part) != shape:
                raise ValueError(f"'{name}' has shape {np.shape(part)}; the model's is {shape}.")
        pool = np.concatenate(parts, axis=None, dtype=np.float64)
        if self.rest and self._rest_law:
            mean, sd = self._rest_law(point)
            point[self.rest] = (pool[self._unused] - mean) / sd
        x = pool[self._index]
        if self._columns:
            first_offset, first_slope, gain, offset, slope = self._columns(point)
            x[..., :1] = first_offset + first_slope * x[..., :1]
            x[..., 1:] = offset + slope * x[..., 1:]
            x = accumulate(gain, x)
        point[self.path] = x

    def backward(self, point: Point) -> None:
        """The inverse of `forward`."""
        self._load(point)
        w = x = point.pop(self.path)
        if self._columns:
            first_offset, first_slope, gain, offset, slope = self._columns(point)
            w = np.empty(x.shape)
            w[..., :1] = (x[..., :1] - first_offset) / first_slope
            w[..., 1:] = (x[..., 1:] - gain * x[..., :-1] - offset) / slope
        pool = np.empty(self._ends[-1])
        pool[self._index] = w
        if self.rest and self._rest_law:
            mean, sd = self._rest_law(point)
            pool[self._unused] = mean + sd * point.pop(self.rest)
        for name, shape, (start, end) in zip(
            self.removed, self._shapes, pairwise(self._ends), strict=True
        ):
            point[name] = pool[start:end].reshape(shape)

    def log_jacobian(self, point: Mapping[str, np.ndarray]) -> float:
        """Of `forward`, at its result."""
        slopes, sds = np.ones(self._index.shape), np.ones(self._unused.shape)
        if self._columns:
            slopes[..., :1], slopes[..., 1:] = self._columns(point)[1::3]
        if self._rest_law:
            sds[:] = self._rest_law(point)[1]
        return float(np.log(np.abs(slopes)).sum() - np.log(sds).sum())


class VectorStageMap:
    """A `VectorStage`, likewise."""

    def __init__(self, stage: VectorStage, by_value: bool, compile_kwargs: dict[str, Any]) -> None:
        self.path, self.rest, self.removed = stage.path, stage.rest, list(stage.removed)
        self._shapes, self._index, self._lags = stage.removed, stage.index, stage.lags
        self._laws, self._columns = (
            _Function(stage.model, graphs, by_value, compile_kwargs)
            for graphs in (stage.laws, stage.columns)
        )
        self.needs = {*self._laws.types, *self._columns.types} - {self.rest}
        self._ends = np.cumsum([0, *map(math.prod, self._shapes.values())]).tolist()
        self._unused = np.setdiff1d(np.arange(self._ends[-1]), self._index)

    def forward(self, point: Point) -> None:
        """Put the new variables in place of the removed ones."""
        for name, shape in self._shapes.items():
            if np.shape(point[name]) != shape:
                raise ValueError(
                    f"'{name}' has shape {np.shape(point[name])}, but had {shape} when its scan "
                    "was read. Build the step again."
                )
        laws = self._laws(point)
        parts = [
            times_vector(_inverse(root), point.pop(name) - mean)
            for name, mean, root in zip(self.removed, laws[::2], laws[1::2], strict=True)
        ]
        pool = np.concatenate(parts, axis=None)
        if self.rest:
            point[self.rest] = pool[self._unused]
        before, gains, drift, root = self._columns(point)
        pushes = drift + times_vector(root, pool[self._index])
        point[self.path] = unroll(before, gains, self._lags, pushes)

    def backward(self, point: Point) -> None:
        """The inverse of `forward`."""
        before, gains, drift, root = self._columns(point)
        pushes, pool = (
            pushes_of(before, gains, self._lags, point.pop(self.path)),
            np.empty(self._ends[-1]),
        )
        pool[self._index] = times_vector(_inverse(root), pushes - drift)
        if self.rest:
            pool[self._unused] = point.pop(self.rest)
        laws = self._laws(point)
        for i, (name, shape) in enumerate(self._shapes.items()):
            shocks = pool[self._ends[i] : self._ends[i + 1]].reshape(shape)
            point[name] = laws[2 * i] + times_vector(laws[2 * i + 1], shocks)

    def log_jacobian(self, point: Mapping[str, np.ndarray]) -> float:
        """Of `forward`, at its result."""
        standardising = map(_log_det, self._laws(point)[1::2], self._shapes.values())
        return _log_det(self._columns(point)[3], self._index.shape) - sum(standardising)


def _inverse(root: Array) -> Array:
    return 1 / root if is_diagonal(root) else np.linalg.inv(root)


def _log_det(root: Array, shape: tuple[int, ...]) -> float:
    """Of multiplying an array of that shape by ``root``."""
    if is_diagonal(root):
        return float(np.broadcast_to(np.log(np.abs(root[..., 0])), shape).sum())
    return float(np.broadcast_to(np.linalg.slogdet(root)[1], shape[:-1]).sum())


def stage_map(
    stage: Stage | VectorStage, by_value: bool, compile_kwargs: dict[str, Any]
) -> StageMap | VectorStageMap:
    """The map of either kind of stage."""
    if isinstance(stage, VectorStage):
        return VectorStageMap(stage, by_value, compile_kwargs)
    return StageMap(stage, by_value, compile_kwargs)


class PointMap:
    """A bijection between the points of the user's model and those of the respelt one."""

    def __init__(
        self, stages: Sequence[Stage | VectorStage], compile_kwargs: dict[str, Any] | None = None
    ) -> None:
        self._stages = [stage_map(stage, True, compile_kwargs or {}) for stage in stages]

    def inward(self, point: Mapping[str, np.ndarray]) -> Point:
        """From the user's point."""
        result = dict(point)
        for stage in self._stages:
            stage.forward(result)
        return result

    def outward(self, point: Mapping[str, np.ndarray]) -> Point:
        """To the user's point, with its keys in no particular order."""
        result = dict(point)
        for stage in reversed(self._stages):
            stage.backward(result)
        return result

    def log_jacobian(self, point: Mapping[str, np.ndarray]) -> float:
        """Of `inward`, at the user's point."""
        result, total = dict(point), 0.0
        for stage in self._stages:
            stage.forward(result)
            total += stage.log_jacobian(result)
        return total

    def touched(self, moved: Collection[str]) -> set[str]:
        """The user's value variables that change when those of the respelt model do."""
        names = set(moved)
        for stage in reversed(self._stages):
            if names & {stage.path, stage.rest, *stage.needs}:
                names = (names - {stage.path, stage.rest}) | set(stage.removed)
        return names
