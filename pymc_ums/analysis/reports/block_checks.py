"""The pointwise results of `checks`, for the paths of a block."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.basic import Variable

from pymc_ums.analysis.filters.block_filter import Accuracy, BlockFilter
from pymc_ums.analysis.fitted.draws import Draws
from pymc_ums.analysis.fitted.variables import Variables, unsupported
from pymc_ums.analysis.reports.curves import Curve
from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.reading.blocks import Block
from pymc_ums.reading.spellings import VectorChainRV

PREDICTING = "compute the predictive likelihood"
MOST_TIED = 50  # series in leave-one-out. With 100, one draw takes minutes.
Result = tuple[str, Array, dict[str, Any]]
"""A variable's name, its results as (draws, *its shape) with NaN if missing, and their error."""


def predictive(variables: Variables, block: Block, path: str | None, draws: Draws) -> xr.DataArray:
    """By time, and also by series if nothing ties those together."""
    main = None if path is None else variables.path(path)
    one = BlockFilter(variables, block, PREDICTING, main)
    slots, schedule = one.reader.slots, one.reader.schedule
    ends = np.diff(slots, append=-1) != 0
    found, attributes = one.run(
        draws,
        lambda each, _: each.predictive(ends),
        np.random.default_rng(0),
        aim=Accuracy(0.1, 0.03),
        limit=Accuracy(1.0, 0.5),
    )
    terms = np.zeros((draws.size, schedule.groups, schedule.length))
    terms.reshape(draws.size, -1)[:, slots[ends]] = found[:, ends]

    rows, dims, coords = _series(variables, one.path, one.reader.time_axis(one.path))
    if schedule.by_series is None:
        dims, terms = [], terms.sum(axis=1)
    else:
        terms = terms[:, schedule.by_series[rows]]
    coords = {"time": np.arange(schedule.length)} | {
        dim: labels for dim, labels in coords.items() if dim in (*dims, "time")
    }
    return draws.label(terms, [*dims, "time"], coords).assign_attrs(attributes)


def _series(
    variables: Variables, path: Variable, axis: int
) -> tuple[Index, list[str], dict[str, Any]]:
    """The numbers of a path's series as its user arranged them, their dimensions, all labels."""
    shape = variables.shapes[path.name]
    own = np.arange(np.prod(shape) // shape[axis]).reshape(np.delete(shape, axis))
    dims, coords = Curve(variables, path).axes()[:2]
    rows, dims = own, [x for i, x in enumerate(dims) if i != axis]
    if path.name not in variables.original.named_vars and isinstance(path.owner.op, VectorChainRV):
        rows, dims = own.squeeze(), [x for x, n in zip(dims, own.shape, strict=True) if n > 1]
    if (name := variables.shown(path)) != path.name:
        curve = Curve(variables, variables.model[name])
        names, labels = curve.axes()[:2]
        if curve.axis is not None and curve.shape[curve.axis] >= shape[axis]:
            if labels["time"].dtype.kind != "i" or name in variables.model.named_vars_to_dims:
                coords["time"] = labels["time"][-shape[axis] :]
            numbers = np.broadcast_to(np.expand_dims(own, axis), shape).astype(float)
            found = curve.picks(path, numbers).take(-1, curve.axis)
            if np.array_equal(np.sort(found, axis=None), own.ravel()):
                rows, dims = found.astype(np.intp), [x for x in names if x != "time"]
                coords = labels | {"time": coords["time"]}
    return rows, dims, coords


def residuals(
    variables: Variables, block: Block, draws: Draws, rng: np.random.Generator
) -> Iterator[Result]:
    """Of each observed variable."""
    one = BlockFilter(variables, block, task := "compute residuals", rng=rng)
    found, attributes = one.run(
        draws,
        lambda each, prepared: _joined(each.residuals(prepared.residuals)),
        rng,
        aim=Accuracy(np.inf, 0.01),
        limit=Accuracy(np.inf, 0.1),
    )
    for rv, result in _by_variable(one, found.clip(0, 1), task):
        whole = np.where(np.isnan(result), one.reader.uniforms[rv], result)
        yield *_as_declared(variables, rv, whole), attributes


def leave_one_out(variables: Variables, block: Block, draws: Draws) -> Iterator[Result]:
    """Of each observed variable. A vector is left out as a whole."""
    one = BlockFilter(variables, block, task := "leave observations out")
    schedule = one.reader.schedule
    tied = schedule.place.size // (schedule.length * schedule.groups)
    if tied > MOST_TIED and not one.reader.gaussian:
        reason = f"{tied} series are tied together, and particles can follow only {MOST_TIED}"
        raise unsupported(task, variables.shown(one.path), reason)
    found, attributes = one.run(
        draws,
        lambda each, _: _joined(each.leave_one_out()),
        np.random.default_rng(0),
        aim=Accuracy(0.3, 0.1),
        limit=Accuracy(2.0, 0.5),
    )
    for rv, result in _by_variable(one, found, task):
        yield *_as_declared(variables, rv, result), attributes


def _joined(by_term: list[Array]) -> Array:
    return np.concatenate([np.zeros(0), *by_term])


def _by_variable(one: BlockFilter, found: Array, task: str) -> Iterator[tuple[Variable, Array]]:
    ends = np.cumsum([x.positions.size for x in one.reader.sources])
    for source, own in zip(one.reader.sources, np.split(found, ends, axis=1), strict=False):
        if source.variable in one.variables.fixed:
            if np.isnan(own).any():
                reason = "its law gave NaN. Check its parameters' draws"
                raise unsupported(task, source.variable, reason)
            result = np.full((len(found), *source.shape), np.nan)
            result.reshape(len(found), -1)[:, source.positions] = own
            yield source.variable, result


def _as_declared(variables: Variables, rv: Variable, result: Array) -> tuple[str, Array]:
    """Where PyMC has split off the missing values of a law of numbers, put the gaps back."""
    series = variables.series(rv)
    if series.name == rv.name or isinstance(rv.owner.op, PartialObservedRV):
        return series.name, result
    whole = np.full((len(result), *series.data.shape), np.nan)
    whole.reshape(len(result), -1)[:, series.places] = result
    return series.name, whole
