"""The series that users hold: their containers, their dates and their missing rows."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.typing import DataFrameGroupBy, Resampler, SeriesGroupBy

from pymc_ums.reading.dates import Dates, as_dates


def is_polars(data: Any, *kinds: str) -> bool:
    """Is it of a polars class whose name ends in one of ``kinds``? polars need not be installed."""
    return type(data).__module__.startswith("polars.") and type(data).__name__.endswith(kinds)


def by_key(series: Any) -> dict[Hashable, Any]:
    """Each series under its name, its group's key or its position."""
    if is_polars(series, "LazyFrame"):
        series = series.collect()
    if isinstance(series, Mapping | pd.DataFrame):
        pairs = list(series.items())
    elif is_polars(series, "DataFrame"):
        pairs = list(series.to_dict().items())
    elif isinstance(series, DataFrameGroupBy | SeriesGroupBy) or is_polars(series, "GroupBy"):
        pairs = list(series)
    elif isinstance(series, Resampler):
        pairs = [(key, group) for key, group in series if len(group)]
    else:
        pairs = list(enumerate(series))
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("series has two columns of one name. Give each its own.")
    return found


def count_falls(dates: Dates) -> tuple[int, int]:
    """How often the dates go back, and how often forward."""
    gaps = np.diff(dates.dropna().asi8)
    return int((gaps < 0).sum()), int((gaps > 0).sum())


def time_column(data: Any) -> Dates | None:
    """The dates of the rows: those of the index, or else of the column that is best in order."""
    if isinstance(data, xr.DataArray) and data.ndim:
        return _dates(data.get_index(data.dims[0]))
    columns = []
    if isinstance(data, pd.Series | pd.DataFrame):
        columns = [data.index.get_level_values(i) for i in range(data.index.nlevels)]
    if isinstance(data, pd.DataFrame) and all(_dates(x) is None for x in columns):
        columns = [pd.Index(x) for _, x in data.items()]
    elif is_polars(data, "DataFrame"):
        columns = [pd.Index(x.to_numpy()) for x in data.get_columns() if not x.dtype.is_nested()]
    found = [x for x in map(_dates, columns) if x is not None and any(count_falls(x))]
    return min(found, key=lambda x: count_falls(x)[0], default=None)


def _dates(labels: pd.Index) -> Dates | None:
    if isinstance(labels, Dates):
        return labels
    return as_dates(labels) if labels.dtype.kind in "OM" else None


def newest_first(dates: Dates | None) -> bool:
    """Do the dates mostly go back?"""
    falls, rises = (0, 0) if dates is None else count_falls(dates)
    return falls > rises


def missing(data: Any) -> np.ndarray:
    """Which entries of a series or frame are null, NaN or masked. Empty for other objects."""
    if is_polars(data, "DataFrame"):
        return np.column_stack([missing(x) for x in data.get_columns()])
    if isinstance(data, pd.Series | pd.DataFrame):
        return data.isna().to_numpy()
    if isinstance(data, np.ndarray | xr.DataArray) or is_polars(data, "Series"):
        return np.atleast_1d(pd.isna(np.asarray(data)) | np.ma.getmask(data))
    return np.zeros(0, dtype=bool)


def rows(data: Any, part: slice) -> Any:
    """A copy of some rows."""
    chosen = getattr(data, "iloc", data)[part]
    return chosen.clone() if is_polars(data, "DataFrame", "Series") else chosen.copy()


def without_missing_ends(data: Any) -> Any:
    """Drop the rows before the first complete one, and after the last."""
    absent = missing(data)
    complete = np.flatnonzero(~absent.any(axis=tuple(range(1, absent.ndim))))
    return rows(data, slice(complete[0], complete[-1] + 1)) if complete.size else data


def filled(data: Any, value: float) -> Any:
    """A copy with ``value`` for each missing number."""
    if isinstance(data, pd.DataFrame):
        return data.fillna(dict.fromkeys(data.select_dtypes("number").columns, value))
    if isinstance(data, pd.Series | xr.DataArray):
        return data.fillna(value)
    if isinstance(data, np.ndarray):
        return np.where(missing(data), value, np.asarray(data))
    return data.fill_nan(None).fill_null(value)
