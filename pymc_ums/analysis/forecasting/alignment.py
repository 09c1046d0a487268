"""Arrange future data that have labels as the model's coordinates and dates are."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ums.analysis.fitted.labels import later_dates, storable
from pymc_ums.reading.dates import as_dates, as_index

BY_POSITION = "Correct the labels, or give a plain array to have it read by position"


class Axis(NamedTuple):
    """Of a container, or of what is given for it."""

    dim: Any
    labels: Any  # None if it has none


class Aligned(NamedTuple):
    """An array in the container's order, and the dates of its rows if it had some."""

    values: Any
    dates: pd.Index | None = None


def aligned(name: str, given: Any, axes: Sequence[Axis], time: int, steps: int | None) -> Aligned:
    """``axes`` are the container's. ``steps`` is None if a step may have any number of rows."""
    if (own := _axes_of(given)) is None or len(own) != len(axes):
        return Aligned(given)
    order = _order(name, own, axes, time, by_name=isinstance(given, xr.DataArray))
    values, dates = np.transpose(np.asarray(given), order), None
    for i, (axis, labels) in enumerate(zip(axes, (own[k].labels for k in order), strict=True)):
        if labels is None:
            continue
        if i == time:
            places = _times(name, as_index(labels), axis, steps)
            dates = (
                None if (found := as_dates(labels)) is None else pd.Index(storable(found))[places]
            )
        else:
            places = _places(name, as_index(labels), axis)
        values = values.take(places, i)
    return Aligned(values, dates)


def _axes_of(given: Any) -> list[Axis] | None:
    if isinstance(given, xr.DataArray):
        return [Axis(dim, given.indexes.get(dim)) for dim in given.dims]
    if isinstance(given, pd.Series | pd.DataFrame):
        return [Axis(x.name, x) for x in given.axes]
    return [Axis(None, None), Axis(None, given.columns)] if hasattr(given, "columns") else None


def _order(
    name: str, own: Sequence[Axis], axes: Sequence[Axis], time: int, by_name: bool
) -> list[int]:
    """For each of the container's axes, the given one: by its name, else its labels, else place."""
    found: dict[int, int] = {}

    def same_name(i: int, k: int) -> bool:
        return axes[i].dim is not None and own[k].dim == axes[i].dim

    def same_labels(i: int, k: int) -> bool:
        ours, theirs = axes[i].labels, own[k].labels
        if i == time or ours is None or theirs is None or _are_positions(as_index(theirs)):
            return False
        return _has(as_index(theirs), as_index(ours))

    def dated(i: int, k: int) -> bool:
        return i == time and as_dates(own[k].labels) is not None

    for fits in (same_name, same_labels, dated):
        for i in (i for i in range(len(axes)) if i not in found):
            if (
                len(ks := [k for k in range(len(own)) if k not in found.values() and fits(i, k)])
                == 1
            ):
                found[i] = ks[0]
    left = [i for i in range(len(axes)) if i not in found]
    rest = [k for k in range(len(own)) if k not in found.values()]
    named = all(axes[i].dim for i in left) and any(own[k].dim != f"dim_{k}" for k in rest)
    if by_name and named and len(left) > 1:
        raise ValueError(
            f"data['{name}'] has the dimensions {tuple(x.dim for x in own)}, but the model's are "
            f"{tuple(x.dim for x in axes)}. Rename them."
        )
    found.update(zip(left, rest, strict=True))
    return [found[i] for i in range(len(axes))]


def _has(labels: pd.Index, wanted: pd.Index) -> bool:
    return set(wanted) <= set(labels)


def _are_positions(labels: pd.Index, start: int = 0) -> bool:
    """As pandas makes up for a frame that was given none."""
    return labels.dtype.kind in "iu" and np.array_equal(labels, start + np.arange(len(labels)))


def _places(name: str, labels: pd.Index, axis: Axis) -> np.ndarray:
    if axis.labels is not None:
        wanted = as_index(axis.labels)
        if not labels.equals(wanted) and (_has(labels, wanted) or not _are_positions(labels)):
            return _find(name, labels, wanted, f"the model's '{axis.dim}'")
    return np.arange(len(labels))


def _find(name: str, labels: pd.Index, wanted: pd.Index, whose: str) -> np.ndarray:
    if not labels.is_unique:
        twice = labels[labels.duplicated()][0]
        raise ValueError(f"data['{name}'] has the label {twice!r} twice. {BY_POSITION}.")
    if ((places := labels.get_indexer(wanted)) < 0).any():
        raise ValueError(
            f"data['{name}'] lacks the label {wanted[places < 0].tolist()[0]!r} of {whose}: its "
            f"own run from {labels[0]} to {labels[-1]}. {BY_POSITION}."
        )
    return places


def _times(name: str, labels: pd.Index, axis: Axis, steps: int | None) -> np.ndarray:
    """The steps' own rows if their labels are plain. Otherwise all, which must follow the past."""
    past, dates, rows = as_dates(axis.labels), as_dates(labels), np.arange(len(labels))
    if not len(labels):
        return rows
    if dates is not None:
        times = pd.Index(storable(dates))
        if past is not None and (later := later_dates(past, steps or len(labels))) is not None:
            return _find(name, times, pd.Index(later.to_numpy()), "the steps to come")
        if past is not None and times.min() < (last := storable(past).max()) + _gap(past):
            raise ValueError(
                f"data['{name}'] starts at {times.min()}, but the fitted data end at "
                f"{pd.Timestamp(last)}. Give its future values only. {BY_POSITION}."
            )
        if not times.is_monotonic_increasing and (past is None or past.is_monotonic_increasing):
            raise ValueError(f"The dates of data['{name}'] are not in rising order. Sort them.")
    elif labels.dtype.kind in "iu" and axis.labels is not None and past is None:
        old = as_index(axis.labels)
        gaps = np.unique(np.diff(old) if old.dtype.kind in "iu" else np.zeros(0))
        if len(gaps) == 1 and gaps[0] > 0 and (steps or not _are_positions(old)):
            wanted = pd.Index(old[-1] + gaps[0] * np.arange(1, (steps or len(labels)) + 1))
            counted = _are_positions(labels) or _are_positions(labels, len(old))
            if _has(labels, wanted) or not counted:
                return _find(name, labels, wanted, "the steps to come")
    return rows


def _gap(past: pd.Index) -> np.timedelta64:
    """Where observations share dates, more may come on the last one."""
    return np.timedelta64(int(past.is_unique), "us")
