"""Take one column from any container, and read numbers that were saved as text."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from pymc_ums.distributions.inputs import as_float_array
from pymc_ums.distributions.validation import refuse

_CURRENCY = r"[A-Z]{0,2}[$€£¥₹₩]|\b[A-Z]{3}\b"
_NUMBER = r"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:{0}\d{{2,3}})*{0}\d{{3}})(?:{1}\d*)?|{1}\d+){2}"
_CONVENTIONS = {
    point: _NUMBER.format(f"[{group} '’]", re.escape(point), r"(?:[eE][+-]?\d+)?")
    for point, group in (".,", ",.")
}


def as_column(label: str, data: Any) -> pd.Index:
    """Give the values of a series, an array, a list or a frame of one column."""
    library = type(data).__module__.split(".")[0]
    if library == "pyarrow":
        return as_column(label, data.to_pandas())
    if hasattr(data, "columns") and getattr(data, "shape", ())[1:] == (1,):
        return as_column(label, data[data.columns[0]])
    if isinstance(data, pd.Series | pd.Index):
        if isinstance(data.dtype, pd.CategoricalDtype):
            return pd.Index(data.dtype.categories.array.take(data.array.codes, allow_fill=True))
        if isinstance(data.dtype, pd.ArrowDtype) and data.dtype.kind in "mM":
            import pyarrow  # Present, since it backs the values; pandas would convert one by one.

            return pd.Index(pyarrow.array(data.array).to_pandas())
        return pd.Index(data)
    if library == "polars" and str(getattr(data, "dtype", "")) == "Time":
        return pd.Index(pd.to_timedelta(data.to_physical().to_numpy(), unit="ns"))

    array = np.asanyarray(data, dtype=object if isinstance(data, list | tuple) else None)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1:
        raise ValueError(
            f"{label} has shape {array.shape}. Give one column, with a value for each trade."
            + (" Join a date and a time as date + ' ' + time." if label == "times" else "")
        )
    if np.ma.is_masked(array):
        return pd.Index(array.tolist(), dtype=object)  # None stands where the mask did.
    array = np.asarray(array, dtype=str if array.dtype.kind == "S" else None)
    if array.dtype.kind in "mM":  # pandas does not read multiples, such as datetime64[10ms].
        array = array.astype(f"{array.dtype.kind}8[{np.datetime_data(array.dtype)[0]}]", copy=False)
    index = pd.Index(array, dtype=object if array.dtype == object else None)
    # polars hands NumPy the instants in UTC, and keeps the zone on its dtype.
    zone = getattr(getattr(data, "dtype", None), "time_zone", None)
    return index.tz_localize("UTC").tz_convert(zone) if zone else index


def plain_numbers(label: str, values: pd.Index) -> pd.Index:
    """Respell text such as "1.100,5 €" as "1100.5". What is no number becomes missing.

    The column as a whole must show whether the comma or the point is the decimal mark.
    """
    text = pd.Index([str(x) for x in values], dtype=object).str.normalize("NFKC")
    text = text.str.replace(_CURRENCY, "", regex=True).str.replace("−", "-").str.strip()
    point, comma = (np.asarray(text.str.fullmatch(x), bool) for x in _CONVENTIONS.values())
    only_point, only_comma = point & ~comma, comma & ~point
    if only_point.any() and only_comma.any():
        i, j = only_point.argmax(), only_comma.argmax()
        raise ValueError(
            f"{label} is {values[i]!r} at position {i}, but {values[j]!r} at position {j}. "
            "Write every number with the same decimal mark."
        )
    if not (only_point | only_comma).any():
        marked = point & np.asarray(text.str.contains("[.,]"), bool)
        if marked.any():
            i = marked.argmax()
            raise ValueError(
                f"{label} is {values[i]!r} at position {i}, where the mark may set off thousands "
                "or decimals. Say which, with `thousands=` or `decimal=` of pandas.read_csv."
            )
    if only_comma.any():
        return text.str.replace("[. '’]", "", regex=True).str.replace(",", ".").where(comma)
    return text.str.replace("[, '’]", "", regex=True).where(point)


def read_marks(label: str, marks: Any, trades: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Give the prices or volumes of `trades`, and their relative precision.

    Those of trades out of hours may be anything.
    """
    column = as_column(label, marks)
    if len(column) != count:
        raise ValueError(
            f"{label} has shape {column.shape}, but there are {count} times. "
            "Give one value for each trade."
        )
    try:
        shown = values = as_float_array(label, column)
    except ValueError:
        if column.dtype.kind in "mM":
            raise
        values = as_float_array(label, plain_numbers(label, column))
        shown = np.array([repr(x) for x in column])
    bad = np.zeros(count, dtype=bool)
    used = values[trades]
    bad[trades] = ~np.isfinite(used) | ((used < 0) & (label == "volume"))
    refuse(label, shown, bad, "Drop that trade, or correct it.")
    if label == "volume":
        _warn_of_thousands(used)
    is_single = np.asarray(column).dtype == np.float32
    return used, float(np.finfo(np.float32).eps) / 2 if is_single else 1e-12


def _warn_of_thousands(volume: np.ndarray) -> None:
    """Lots of 100, 300 and 1.200 come from pandas.read_csv as 100, 300 and 1.2."""
    if not len(volume) or volume.min() < 1 or volume.max() >= 1000:
        return
    is_whole = volume == np.rint(volume)
    whole, broken = volume[is_whole], volume[~is_whole]
    if (
        0 < len(broken) <= 2 * len(whole)
        and np.median(whole) > 10 * np.median(broken)
        and np.array_equal(broken, broken.round(3))
    ):
        warnings.warn(
            f"volume holds {broken[0]} among larger whole numbers, none of which reaches 1000. If "
            f"that is {1000 * broken[0]:.0f}, read the file with thousands='.' and decimal=','.",
            stacklevel=4,
        )


def warn_if_shuffled(label: str, marks: Any, times: Any) -> None:
    """Rows are paired by position, so a column that was sorted alone loses its partners."""
    if not all(isinstance(x, pd.Series | pd.DataFrame) for x in (marks, times)):
        return
    ours, theirs = marks.index, times.index
    if len(ours) == len(theirs) and not ours.equals(theirs) and ours.isin(theirs).all():
        warnings.warn(
            f"{label} has the rows of times in another order, and they are paired by position. "
            "Sort the whole frame, or pass arrays if the positions are right.",
            stacklevel=3,
        )
