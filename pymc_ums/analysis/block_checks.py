"""The pointwise results of `checks`, for the paths of a block."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.basic import Variable

from pymc_ums.analysis.block_filter import Accuracy, BlockFilter
from pymc_ums.analysis.draws import Draws
from pymc_ums.analysis.variables import Variables, unsupported
from pymc_ums.core.numerics.jit import Array
from pymc_ums.reading.vector.membership import Block

PREDICTING = "compute the predictive likelihood"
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

    axis, shape = one.reader.time_axis(one.path), list(variables.shapes[one.path.name])
    name = variables.shown(one.path)
    name = name if name in variables.model.named_vars_to_dims else one.path.name
    dims, coords = variables.axes(name, len(shape), {axis: "time"})
    del dims[axis], shape[axis]
    if schedule.by_series is None:
        dims, terms = [], terms.sum(axis=1)
    else:
        terms = terms[:, schedule.by_series].reshape(draws.size, *shape, -1)
    coords = {"time": np.arange(schedule.length)} | {
        dim: labels for dim, labels in coords.items() if dim in (*dims, "time")
    }
    return draws.label(terms, [*dims, "time"], coords).assign_attrs(attributes)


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
