"""What a model's dimensions say about the axis and the direction of a path's time."""

import calendar
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc import Model
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.shape import SpecifyShape

from pymc_ums.reading.dates import Dates, as_dates, as_index
from pymc_ums.reading.graphs.questions import value_inputs
from pymc_ums.reading.graphs.staging import DataFunction
from pymc_ums.reading.paths import read_path

FEWEST_ROWS = 10  # with fewer, a shape says nothing about which axis is time
FEWEST_PERIODS = 4  # from here on it says nothing either: many short series are an ordinary panel

_TIME_WORD = re.compile(
    r"(t|time|timestamp|timestep|date|datetime|year|quarter|month|week|weekday|day|hour|minute"
    r"|second|step|period|wave|visit|tick|trade|slot|bin|age|lag)s?"
)
_SERIES_WORD = re.compile(r"(series|asset|stock|ticker|symbol|firm|unit|group|col|column|id)s?")
_CALENDAR_WORDS = {
    x.lower()
    for x in (*calendar.month_name, *calendar.month_abbr, *calendar.day_name, *calendar.day_abbr)
}
_IN_PLACE = (Elemwise, Alloc, SpecifyShape, ViewOp, CheckAndRaise, RNGConsumerOp)
_INDEXING = (
    subtensor.Subtensor,
    subtensor.AdvancedSubtensor,
    getattr(subtensor, "AdvancedSubtensor1", subtensor.AdvancedSubtensor),  # PyTensor 2 only
)


class Axis(NamedTuple):
    """A named dimension of a path, or of a variable that observes it."""

    owner: str
    dim: str
    labels: Any  # None if it has no coordinates
    dates: Dates | None
    times: np.ndarray | None  # the time point at each label; None if it runs over series

    @property
    def in_order(self) -> bool:
        """Do its labels follow the path's time points one by one?"""
        return self.times is not None and bool(np.all(np.diff(self.times) == 1))


def check_time_axis(model: Model, path: Variable, shape: tuple[int, ...]) -> None:
    """Tell the user if time does not seem to run forwards along the last axis of ``path``.

    Raises
    ------
    ValueError
        If the coordinates prove it. A suspicion from a shape or a name is only a warning.
    """
    axes = named_axes(model, path, shape)
    _check_axis(path.name, tuple(shape), axes)
    for axis in axes:
        if axis.times is not None:
            _check_order(path, shape, axis, axis.times)


def path_dates(model: Model, path: Variable, shape: tuple[int, ...]) -> Axis | None:
    """The first dimension, of the path or else of its observations, with a date for each state."""
    for axis in named_axes(model, path, shape):
        if axis.dates is not None and axis.in_order and len(axis.dates) == shape[-1]:
            return axis
    return None


def named_axes(model: Model, path: Variable, shape: tuple[int, ...]) -> list[Axis]:
    """The dimensions that run over the path's time points or over its series; its own first."""
    found: dict[str, Axis] = {}
    named = [rv for rv in model.observed_RVs if model.named_vars_to_dims.get(declared(model, rv))]
    for rv in (path, *named):
        name = declared(model, rv)
        dims = model.named_vars_to_dims.get(name)
        if dims and (states := states_seen(model, path, shape, rv)) is not None:
            for dim, times in _roles(dims, states, shape):
                labels = model.coords.get(dim)
                if labels is not None and times is not None and len(labels) != len(times):
                    labels = None
                if dim not in found:
                    found[dim] = Axis(name, dim, labels, as_dates(labels), times)
    return list(found.values())


def declared(model: Model, rv: Variable) -> str:
    """The name that the user gave, before PyMC split off any missing values."""
    name = str(rv.name).removesuffix("_observed")
    return name if {name, f"{name}_unobserved"} <= model.named_vars.keys() else str(rv.name)


def states_seen(
    model: Model, path: Variable, shape: tuple[int, ...], rv: Variable
) -> np.ndarray | None:
    """The flat position of the state that each element of ``rv`` sees, if it plainly sees one.

    The result broadcasts against the variable as it was declared.
    """
    seen: dict[Variable, np.ndarray | None] = {path: np.arange(np.prod(shape)).reshape(shape)}
    imputed = declared(model, rv) != rv.name
    others = [x for x in model.basic_RVs if x is not rv]
    for node in toposort([rv], blockers=[path, *others]):
        parts = [seen[x] for x in value_inputs(node.outputs[-1]) if x in seen]
        if parts:
            first: Any = parts[0]
            same = all(x is not None and np.array_equal(x, first) for x in parts)
            states = _through(node, first, imputed) if same else None
            seen.update(dict.fromkeys(node.outputs, states))
    return seen.get(rv)


def _through(node: Apply, states: Any, imputed: bool) -> np.ndarray | None:
    op, rest = node.op, node.inputs[1:]
    if isinstance(op, _IN_PLACE):
        return states
    if not isinstance(op, (DimShuffle, *_INDEXING)):
        return None
    if imputed and any(getattr(x, "dtype", "") == "bool" for x in rest):
        return states  # PyMC's selection of the elements that were observed
    if any(x.owner and isinstance(x.owner.op, RNGConsumerOp) for x in ancestors(rest)):
        return None
    try:
        whole = pt.constant(np.array(states, ndmin=node.inputs[0].ndim))
        return DataFunction([], op.make_node(whole, *rest).outputs)()[0]
    except (IndexError, TypeError, ValueError):  # the path was broadcast before it was indexed
        return None


def _roles(
    dims: tuple[str | None, ...], states: np.ndarray, shape: tuple[int, ...]
) -> Iterator[tuple[str, np.ndarray | None]]:
    """The time points along each dimension that runs over time, and None for one over series."""
    if states.ndim > len(dims) or not states.size:
        return
    series, times = np.divmod(np.array(states, ndmin=len(dims)), shape[-1])
    for i, dim in enumerate(dims):
        along, rows = (np.moveaxis(x, i, -1).reshape(-1, x.shape[i]) for x in (times, series))
        if dim is None:
            continue
        if np.any(rows != rows[:, :1]):
            if np.all(along == along[:, :1]):
                yield dim, None
        elif np.all(along == along[0]) and (np.ptp(along) or shape[-1] == 1 == along.shape[1]):
            yield dim, along[0]


def _check_axis(name: str, shape: tuple[int, ...], axes: list[Axis]) -> None:
    last = [x for x in axes if x.times is not None]
    if any(x.dates is not None or _named(_TIME_WORD, x.dim) for x in last):
        return
    fault = f"Time runs along the last axis of the path '{name}', whose shape is {shape}"
    remedy = (
        "Give a single series as a vector, and transpose a table that has a row for each time. "
        "If the last axis is time, say so by its name: dims=(..., 'time')."
    )
    named_columns = any(_are_names(x.labels) for x in last)
    for axis in (x for x in axes if x.times is None):
        if axis.dates is not None:
            message = f"{fault}, but the dates of '{axis.owner}' lie along '{axis.dim}'. {remedy}"
            if named_columns or shape[-1] == 1:
                raise ValueError(message)
            return _warn(message)
        if _named(_TIME_WORD, axis.dim):
            return _warn(f"{fault}, but '{axis.dim}' of '{axis.owner}' runs over series. {remedy}")
    rows = max(shape[:-1], default=1)
    like_series = named_columns or any(_named(_SERIES_WORD, x.dim) for x in last)
    doubtful = like_series or (not last and shape[-1] < FEWEST_PERIODS)
    if rows > shape[-1] == 1 or (rows >= max(2 * shape[-1], FEWEST_ROWS) and doubtful):
        count = np.prod(shape[:-1])
        _warn(f"{fault}: that is {count} separate series of length {shape[-1]}. {remedy}")


def _check_order(path: Variable, shape: tuple[int, ...], axis: Axis, times: np.ndarray) -> None:
    where = f"along '{axis.dim}' of '{axis.owner}'"
    remedy = f"The path '{path.name}' runs forwards in time: sort the data, oldest first"
    if axis.dates is None:
        if axis.labels is not None and axis.in_order and _named(_TIME_WORD, axis.dim):
            labels = as_index(axis.labels)
            falling = labels.is_monotonic_decreasing and not labels.is_monotonic_increasing
            if falling and labels.dtype.kind in "iufm":
                _warn(f"The labels {where} are in falling order. {remedy}, or give rising labels.")
        return
    order = np.argsort(times, kind="stable")
    order = order[~axis.dates.isna()[order]]
    dates, times = axis.dates[order], times[order]
    moves = np.diff(times) > 0
    falls, rises = moves & (dates[1:] < dates[:-1]), moves & (dates[1:] > dates[:-1])
    # An index may visit the states in any order, as one for the seasons does.
    if not falls.any() or (not axis.in_order and (rises.any() or _overlap(dates, moves))):
        return
    if rises.any() and (law := read_path(path)):  # series may lie end to end, each with a restart
        restart = DataFunction([], [pt.as_tensor(law.restart)])()[0]
        everywhere = np.broadcast_to(restart, shape).reshape(-1, shape[-1]).all(axis=0)
        falls &= ~np.asarray(everywhere)[times[1:]]
    if falls.any():
        i = int(np.argmax(falls))
        message = (
            f"The dates {where} are {'out of' if rises.any() else 'in falling'} order: "
            f"{dates[i + 1]} follows {dates[i]} at position {order[i + 1]}. {remedy}"
        )
        if not rises.any():
            raise ValueError(f"{message}.")
        if not _clocks_went_back(dates, falls):
            raise ValueError(f"{message}, or mark where each series begins with `restart=`.")
        _warn(f"{message}. If the clocks went back there, give the dates their time zone.")


def _overlap(dates: Dates, moves: np.ndarray) -> bool:
    """Has some state an observation no earlier than one of the state before it?"""
    spans = pd.Series(dates).groupby(np.cumsum(np.r_[0, moves])).agg(["min", "max"])
    return bool((spans["max"].array[1:] > spans["min"].array[:-1]).any())


def _clocks_went_back(dates: Dates, falls: np.ndarray) -> bool:
    """Might the end of summer time explain it: by at most an hour, and once a day at most?"""
    if isinstance(dates, pd.PeriodIndex) or dates.tz is not None:
        return False
    before, after = dates[:-1][falls], dates[1:][falls]
    return bool((before - after).max() <= pd.Timedelta(hours=1) and after.normalize().is_unique)


def _named(pattern: re.Pattern[str], dim: str) -> bool:
    return any(pattern.fullmatch(x.lower()) for x in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", dim))


def _are_names(labels: Any) -> bool:
    """Are they words, such as tickers, which cannot be read as times?"""
    return labels is not None and any(
        isinstance(x, str) and not re.search(r"\d", x) and x.lower() not in _CALENDAR_WORDS
        for x in labels
    )


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)
