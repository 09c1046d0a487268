"""Read times that are numbers, and check that their unit makes sense."""

import warnings

import numpy as np
import pandas as pd

from pymc_ums.ticks.columns import plain_numbers

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_UNITS = (*_PER_SECOND, "excel")
_DAY = 86_400
_YEAR = 365.2425 * _DAY
_EXCEL_1970 = 25_569  # Spreadsheets count days from 1899-12-30.
_LIKELY_YEARS = (1985, 2100)
_POSSIBLE_YEARS = (1, 2200)


def from_counts(values: pd.Index, unit: str | None, is_numeric: bool) -> pd.DatetimeIndex:
    """Convert numbers, or text that spells them, which count `unit`."""
    numbers = np.asarray(pd.to_numeric(values)) if is_numeric else _from_text(values, unit)
    if (infinite := np.isinf(numbers)).any():
        raise ValueError(f"times is infinite at position {infinite.argmax()}. Drop that trade.")
    ends = np.array([numbers.min(), numbers.max()], dtype=float)
    likely = next((x for x in _UNITS if _within(_years(ends, x), _LIKELY_YEARS)), None)
    hint = f" With unit={likely!r} they start in {_years(ends, likely)[0]:.0f}." if likely else ""
    if unit not in _UNITS:
        raise ValueError(
            f"times are bare numbers, such as {values[0]}, and unit is {unit!r}. Give datetimes, "
            f"or say what they count with `unit=`: one of {tuple(_PER_SECOND)} since 1970-01-01, "
            f"or 'excel' for a spreadsheet's serial days.{hint}"
        )
    years = _years(ends, unit)
    if not _within(years, _POSSIBLE_YEARS):
        raise ValueError(
            f"With unit={unit!r}, times run from the year {years[0]:.0f} to {years[1]:.0f}. Give "
            f"the unit that they count, or give digits such as 20240311093000 as text.{hint}"
        )
    if unit == "excel":  # A serial's last digits are noise: spreadsheets keep milliseconds.
        milliseconds = np.rint((numbers.astype(float) - _EXCEL_1970) * (1000 * _DAY))
        return pd.to_datetime(milliseconds.astype(np.int64), unit="ms")
    # Small counts may be times since midnight or since a start, so these two only warn.
    if likely not in (None, unit, "excel"):
        warnings.warn(f"With unit={unit!r}, times fall in {years[0]:.0f}.{hint}", stacklevel=4)
    elif _are_clock_digits(numbers, _PER_SECOND[unit]):
        warnings.warn(
            f"times such as {values[0]} look like the digits of a clock, HHMMSS, but are read as "
            f"a count with unit={unit!r}. If they are, give them as text such as '09:30:00'.",
            stacklevel=4,
        )
    return pd.to_datetime(numbers, unit=unit)


def _from_text(values: pd.Index, unit: str | None) -> np.ndarray:
    text = values if values.inferred_type == "string" else values[:1]
    numbers = pd.to_numeric(text.astype(str), errors="coerce")
    if numbers.hasnans:
        numbers = pd.to_numeric(plain_numbers("times", text))
    if numbers.hasnans or len(numbers) < len(values):
        position = numbers.isna().argmax()
        raise ValueError(
            f"unit is {unit!r}, but times are not numbers: {values[position]!r} is at position "
            f"{position}. Leave `unit` out, or drop that row."
        )
    return np.asarray(numbers)


def _years(counts: np.ndarray, unit: str) -> np.ndarray:
    seconds = (counts - _EXCEL_1970) * _DAY if unit == "excel" else counts / _PER_SECOND[unit]
    return np.floor(1970 + seconds / _YEAR)


def _within(years: np.ndarray, limits: tuple[int, int]) -> bool:
    return bool(limits[0] <= years[0] and years[1] <= limits[1])


def _are_clock_digits(numbers: np.ndarray, per_second: int) -> bool:
    """A count's last two digits pass 59 four times in ten; a clock's never do."""
    if numbers.min() < 0 or numbers.max() > 240_000 * per_second:
        return False
    seconds = numbers.astype(float) // per_second
    if (seconds % 100 >= 60).any() or (seconds // 100 % 100 >= 60).any():
        return False
    return len(np.unique(seconds // 100)) >= 3 and len(np.unique(seconds % 100)) >= 20
