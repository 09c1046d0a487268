"""Evaluate a model's graphs beyond the end of its data.

Paths and data containers are lengthened, and not replaced, so that trends and lags carry on.
A graph whose past would change by that, such as ``x - x.mean()``, is refused.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_ums.analysis.draws import Draw
from pymc_ums.analysis.evaluation import on_numpy, substitute
from pymc_ums.analysis.variables import Variables, unsupported
from pymc_ums.reading.graphs import sources
from pymc_ums.reading.staging import shared_data
from pymc_ums.reading.time_axis import declared

FIXED_LENGTH = (
    "Put each regressor, exposure or index that varies over time in pm.Data, and give its future "
    "values in `data`"
)


class Future:
    """The model's data containers, as they are and with ``steps`` more time points."""

    def __init__(self, variables: Variables, steps: int, data: Mapping[str, Any]) -> None:
        self.variables, self.steps, model = variables, steps, variables.model
        self.containers = {x.name: x for x in model.data_vars}
        self._times = {variables.shapes[rv.name][-1] for rv in variables.paths}
        self._lengths, dims = set(self._times), model.named_vars_to_dims
        self._time_dims = {dims[rv.name][-1] for rv in variables.paths if dims.get(rv.name)}
        self._path_dims = set(self._time_dims)
        for structure in variables.structures:
            for rv in set(structure.children) & set(model.observed_RVs):
                series = variables.series(rv)
                shape = series.data.shape
                axes = [i for i, n in enumerate(shape) if n in self._times] or range(len(shape))
                for axis in axes[-1:]:
                    self._lengths.add(shape[axis])
                    self._time_dims |= set(dims.get(series.name, ())[axis : axis + 1])
        children = {rv for structure in variables.structures for rv in structure.children}
        self.timeless = {  # such as a parameter that pm.observe has fixed
            rv: value
            for rv, value in variables.fixed.items()
            if rv not in children
            and not self._axes(declared(model, rv), variables.series(rv).data.shape)
        }
        if unknown := sorted(set(data) - set(self.containers)):
            raise ValueError(
                f"data has {unknown}, but the model's pm.Data are {sorted(self.containers)}. "
                f"{FIXED_LENGTH}."
            )
        self._longer = {self.containers[k]: self._lengthen(k, new) for k, new in data.items()}

    def time_axes(self, x: Variable) -> list[int]:
        """The axes of a container that may run over time."""
        return self._axes(x.name, self.past(x).shape)

    def _axes(self, name: str, shape: tuple[int, ...]) -> list[int]:
        dims = self.variables.model.named_vars_to_dims.get(name) or (None,) * len(shape)
        if named := [axis for axis, dim in enumerate(dims) if dim in self._time_dims - {None}]:
            return named
        return [
            axis
            for axis, dim in enumerate(dims)
            if shape[axis] in self._lengths and (dim is None or not self._time_dims)
        ]

    def lacking(self, outputs: Sequence[Variable]) -> list[str]:
        """The containers whose future values ``outputs`` need, and have not been given."""
        used = sources(outputs, {*self.variables.model.basic_RVs, *self.containers.values()})
        return [
            name
            for name, x in self.containers.items()
            if x in used and self.time_axes(x) and x not in self._longer
        ]

    def past(self, x: Variable) -> np.ndarray:
        """The value of a shared variable, or of a container that was frozen."""
        value = x.data if isinstance(x, Constant) else x.get_value(borrow=True)
        return np.ma.filled(value, np.nan) if np.ma.is_masked(value) else np.asarray(value)

    def longer(self, x: Variable) -> np.ndarray:
        """Its value with the future. One that lends only its shape is padded."""
        value, model = self.past(x), self.variables.model
        if any(x is model.dim_lengths.get(dim) for dim in self._path_dims):
            return value + self.steps
        if x not in self._longer and x in self.containers.values() and (axes := self.time_axes(x)):
            pads = [(0, self.steps * (axis == axes[-1])) for axis in range(value.ndim)]
            return np.pad(value, pads)
        return self._longer.get(x, value)

    def _lengthen(self, name: str, given: Any) -> np.ndarray:
        x = self.containers[name]
        old, axes = self.past(x), self.time_axes(x)
        if not axes:
            raise ValueError(f"data has '{name}', which does not vary over time. Leave it out.")
        new: np.ndarray = np.ma.filled(np.ma.asarray(np.asanyarray(given), dtype=float), np.nan)
        shapes = [(*old.shape[:a], self.steps, *old.shape[a + 1 :]) for a in axes]
        new = np.broadcast_to(new, shapes[-1]) if new.ndim == 0 and len(axes) == 1 else new
        fitting = [a for a, shape in zip(axes, shapes, strict=True) if new.shape == shape]
        if not fitting and new.ndim == old.ndim and self._may_differ(old, axes):
            fitting = [a for a in axes if np.array_equal(*np.delete([new.shape, old.shape], a, 1))]
        if len(fitting) != 1:
            raise ValueError(
                f"data['{name}'] has shape {new.shape}. Give its future values only, with shape "
                f"{shapes[-1]}. If two axes could be time, name them with `dims=` in the model."
            )
        if not np.isfinite(new).all() or (
            old.dtype.kind != "f" and np.any(new != new.astype(old.dtype))
        ):
            raise ValueError(f"data['{name}'] must hold finite values of type {old.dtype}.")
        return np.concatenate([old, new.astype(old.dtype)], fitting[0])

    def _may_differ(self, old: np.ndarray, axes: list[int]) -> bool:
        """Might a container run over observations that pick their states by an index?"""
        indexed = any(
            x.dtype.startswith(("int", "uint")) and self.time_axes(x)
            for x in self.containers.values()
        )
        return indexed or any(old.shape[axis] not in self._times for axis in axes)


class Continuation:
    """The future part of some graphs that broadcast together, such as one law's parameters."""

    def __init__(self, future: Future, name: str, outputs: Sequence[Variable]) -> None:
        self.name, self._future, variables = name, future, future.variables
        model = variables.model
        self._drawn = [*variables.parameters, *variables.paths]
        outputs = substitute(outputs, {rv: rv for rv in model.basic_RVs} | future.timeless)
        for rv in sources(outputs, set(model.basic_RVs)) - set(self._drawn):
            raise self._refusal(f"it depends on '{rv.name}', whose future is not known")
        data = set(
            shared_data([x for rv, x in variables.fixed.items() if rv not in future.timeless])
        )
        for x in sources(outputs, data | set(model.basic_RVs)) & data:
            raise self._refusal(
                f"it depends on the observations '{x.name}', whose future is not known"
            )
        reached = set(ancestors(outputs, self._drawn))
        frozen = [x for x in future.containers.values() if isinstance(x, Constant)]
        self._shared = [x for x in (*shared_data(outputs), *frozen) if x in reached]
        inputs = [*self._drawn, *self._shared]
        loose = [
            pt.tensor(dtype=x.dtype, shape=[n if n == 1 else None for n in x.type.shape])
            if x not in variables.parameters
            else x.type()
            for x in inputs
        ]
        outputs = substitute(outputs, dict(zip(inputs, loose, strict=True)), strict=False)
        if any(x.owner and isinstance(x.owner.op, RNGConsumerOp) for x in ancestors(outputs)):
            raise self._refusal(f"its length is that of another variable. {FIXED_LENGTH}")
        self._function = on_numpy(loose, outputs)
        self._longer = [future.longer(x) for x in self._shared]
        self.axis: int | None = None  # counted from the end; None if nothing grows
        self.length = 0  # along it, in the past

    def check(self, draw: Draw) -> None:
        """Find the axis of time, and make sure that the future leaves the past as it was."""
        rng, short, long = np.random.default_rng(0), dict(draw), dict(draw)
        for rv in self._future.variables.paths:
            *batch, n = self._future.variables.shapes[rv.name]
            long[rv.name] = rng.standard_normal((*batch, n + self._future.steps))
            short[rv.name] = long[rv.name][..., :n]
        before = self._call(short, [self._future.past(x) for x in self._shared])
        try:
            after = self._call(long, self._longer)
        except (ValueError, IndexError, AssertionError, TypeError) as error:
            raise self._refusal(
                f"its parts do not reach the same length. {FIXED_LENGTH}, for {self._future.steps} "
                "steps; an index counts from the start of the fitted path"
            ) from error
        old, new = before[0].shape, after[0].shape
        grown = [axis for axis in range(-len(old), 0) if old[axis] != new[axis]]
        past = tuple(map(slice, old))
        if len(grown) > 1 or not all(
            np.allclose(a[past], b, rtol=1e-9, atol=0, equal_nan=True)
            for a, b in zip(after, before, strict=True)
        ):
            raise self._refusal(
                "its past values change when the future is added, as those of x - x.mean() do. "
                "Do such steps before the data go into pm.Data"
            )
        self.axis, self.length = (grown[0], old[grown[0]]) if grown else (None, 0)

    def __call__(self, draw: Draw) -> list[np.ndarray]:
        """The new part of each graph. The paths in ``draw`` include the future."""
        results = self._call(draw, self._longer)
        if self.axis is None:
            return results
        return [np.take(x, range(self.length, x.shape[self.axis]), self.axis) for x in results]

    def _call(self, draw: Draw, data: list[np.ndarray]) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            drawn = (draw[rv.name].astype(rv.dtype, copy=False) for rv in self._drawn)
            return list(np.broadcast_arrays(*self._function(*drawn, *data)))

    def _refusal(self, reason: str) -> ValueError:
        return unsupported("forecast", self.name, reason)
