"""Read timestamps of any form, keeping both the instant and the local clock."""

import datetime as dt
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_OFFSET = re.compile(r"(?:Z|([+-])([01]\d|2[0-3])(?::?([0-5]\d))?)$")
_DATE_LENGTH = len("2000-01-01")
_UNITS = ("s", "ms", "us", "ns")


class Timestamps(NamedTuple):
    """Instants, which give durations, and their zone's clock, which gives days and hours.

    Both keep the input's own unit, so that no precision and no range is lost.
    """

    instants: pd.DatetimeIndex
    clock: pd.DatetimeIndex


def read_timestamps(times: Any, unit: str | None) -> Timestamps:
    """Convert `times`, and refuse them if any is missing or out of order."""
    values = _as_index(times)
    kind = pd.api.types.infer_dtype(values, skipna=True)
    is_numeric = kind in ("integer", "floating", "mixed-integer-float", "integer-na")
    if unit is not None and not is_numeric and len(values):
        raise ValueError(f"unit is {unit!r}, but times are not numbers. Leave `unit` out.")
    if (missing := np.asarray(values.isna())).any():
        raise ValueError(
            f"times is missing at position {missing.argmax()}. Drop the trades without a time."
        )

    if len(values) == 0:
        result = _with_clock(pd.DatetimeIndex([], dtype="datetime64[ns]"))
    elif is_numeric:
        result = _from_numbers(values, unit)
    elif kind == "string":
        result = _from_strings(values)
    elif values.dtype.kind == "M" or kind in ("datetime", "datetime64"):
        result = _from_datetimes(values)
    else:
        raise ValueError(
            f"times holds {kind} values, such as {values[0]!r}. Give dates with times of day, "
            "all as datetimes or all as ISO 8601 strings."
        )
    _check_order(result.instants)
    return result


def _as_index(times: Any) -> pd.Index:
    if isinstance(times, pd.Series | pd.Index):
        is_categorical = isinstance(times.dtype, pd.CategoricalDtype)
        return pd.Index(times.astype(times.dtype.categories.dtype) if is_categorical else times)
    if type(times).__module__.startswith("pyarrow"):
        return _as_index(times.to_pandas())
    array = np.asarray(times, dtype=object if isinstance(times, list | tuple) else None)
    if array.ndim != 1:
        raise ValueError(f"times has shape {array.shape}. Give one column, with a time per trade.")
    if np.ma.is_masked(times):
        return pd.Index(times.tolist(), dtype=object)  # None stands where the mask did.
    if array.dtype.kind == "M":  # pandas does not read multiples, such as datetime64[10ms].
        array = array.astype(f"datetime64[{np.datetime_data(array.dtype)[0]}]", copy=False)
    index = pd.Index(array, dtype=object if array.dtype == object else None)
    # polars hands NumPy the instants in UTC, and keeps the zone on its dtype.
    zone = getattr(getattr(times, "dtype", None), "time_zone", None)
    return index.tz_localize("UTC").tz_convert(zone) if zone else index


def _with_clock(instants: pd.DatetimeIndex) -> Timestamps:
    return Timestamps(instants, instants.tz_localize(None))


def _from_numbers(values: pd.Index, unit: str | None) -> Timestamps:
    if unit not in _UNITS:
        raise ValueError(
            f"times are bare numbers, such as {values[0]}, and unit is {unit!r}. Give datetimes, "
            f"or say what they count since 1970-01-01 with `unit=`, one of {_UNITS}."
        )
    numbers = np.asarray(pd.to_numeric(values))
    if (infinite := np.isinf(numbers)).any():
        raise ValueError(f"times is infinite at position {infinite.argmax()}. Drop that trade.")
    return _with_clock(pd.to_datetime(numbers, unit=unit))


def _from_datetimes(values: pd.Index) -> Timestamps:
    if isinstance(values.dtype, pd.ArrowDtype):
        import pyarrow  # Present, since it backs the values; pandas would convert one by one.

        values = pd.Index(pyarrow.array(values.array).to_pandas())
    try:
        return _with_clock(pd.DatetimeIndex(values))
    except (TypeError, ValueError):  # No one zone: each time has an offset of its own, or none.
        return _from_strings(pd.Index([pd.Timestamp(value).isoformat() for value in values]))


def _from_strings(values: pd.Index) -> Timestamps:
    # Offsets are split off here: pandas parses them slowly, and refuses those that change
    # with daylight saving.
    codes, tails = values.str[-6:].factorize()
    matches = [_OFFSET.search(tail) for tail in tails.tolist()]
    lengths = np.array([len(match[0]) if match else 0 for match in matches])[codes]
    if not lengths.any():
        return _with_clock(_parse(values, values))
    lengths[np.asarray(values.str.len()) <= _DATE_LENGTH] = 0  # A date's "-01" is no offset.
    if (differs := (lengths > 0) != (lengths[0] > 0)).any():
        _parse(values[[differs.argmax()]], values, first=int(differs.argmax()))
        raise ValueError(
            f"times is {values[differs.argmax()]!r} at position {differs.argmax()}, but "
            f"{values[0]!r} at position 0. Give every time a zone, or none."
        )
    if not lengths.any():
        return _with_clock(_parse(values, values))

    local = values.str[: -lengths[0]]
    for length in np.unique(lengths[lengths != lengths[0]]):
        local = local.where(lengths != length, values.str[:-length])
    clock = _parse(local, values)
    minutes = np.array([_offset_minutes(match) for match in matches])
    instants = (clock - (60 * minutes[codes]).astype("timedelta64[s]")).tz_localize("UTC")
    if np.ptp(minutes) == 0:
        instants = instants.tz_convert(dt.timezone(dt.timedelta(minutes=int(minutes[0]))))
    return Timestamps(instants, clock)


def _offset_minutes(match: re.Match[str] | None) -> int:
    if match is None or match[1] is None:
        return 0
    return (-1 if match[1] == "-" else 1) * (60 * int(match[2]) + int(match[3] or 0))


def _parse(strings: pd.Index, originals: pd.Index, first: int = 0) -> pd.DatetimeIndex:
    parsed = pd.to_datetime(strings, format="ISO8601", errors="coerce", cache=False)
    if parsed.hasnans:
        position = first + parsed.isna().argmax()
        raise ValueError(
            f"times is {originals[position]!r} at position {position}, which is no ISO 8601 time "
            "like '2024-03-08 09:30:00'. Convert it with pd.to_datetime(times, format=...)."
        )
    return parsed


def _check_order(instants: pd.DatetimeIndex) -> None:
    ticks = instants.asi8
    if (backwards := ticks[1:] < ticks[:-1]).any():
        position = backwards.argmax() + 1
        raise ValueError(
            f"times is {instants[position]} at position {position}, earlier than the "
            f"{instants[position - 1]} before it. Sort the trades by time, or if the clocks "
            "went back there, give the times their zone."
        )
