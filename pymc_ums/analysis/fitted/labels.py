"""Coordinates for results: labels that netCDF can hold, and the dates that follow a model's."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ums.reading.dates import Dates, as_dates, as_index

FEWEST_DATES = 3  # two dates have a gap, but no frequency


def storable(labels: Any) -> np.ndarray:
    """Labels as an array that netCDF can hold. Times with a zone become UTC."""
    index = as_index(labels)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        index = index.tz_convert(None)
    values = index.to_numpy()
    return np.array([str(x) for x in values]) if values.dtype == object else values


def zone_of(dates: Dates | None) -> dict[str, str]:
    """The attribute by which `local_times` undoes the change to UTC."""
    if (zone := getattr(dates, "tz", None)) is not None:
        with suppress(KeyError, ValueError):  # a zone with no name that pandas knows
            pd.Timestamp(0, tz=str(zone))
            return {"time_zone": str(zone)}
    return {}


def later_dates(dates: Dates, steps: int) -> xr.Variable | None:
    """The next dates along ``step``, if the frequency is plain."""
    if dates.hasnans:
        return None
    if isinstance(dates, pd.PeriodIndex):
        gaps = np.unique(np.diff(dates.asi8)) if len(dates) > 1 else [dates.freq.n]
        if len(gaps) == 1 and gaps[0] > 0:
            # A year of months, or two weeks of days, shows the frequency of their starts.
            ordinals = dates.asi8[-1] + gaps[0] * np.arange(-14, 1)
            dates = pd.PeriodIndex.from_ordinals(ordinals, freq=dates.freq)
        dates = dates.to_timestamp()
    if len(dates) < FEWEST_DATES or not (dates[1:] > dates[:-1]).all():
        return None
    months = 12 * (dates[1].year - dates[0].year) + dates[1].month - dates[0].month
    monthly = [f"{months} months"] * (months > 0 and dates[0].day <= 28)
    for frequency in filter(None, [*monthly, _inferred(dates), "B", "SMS", "SME"]):
        with suppress(ValueError):  # a time of day that summer time skips
            whole = pd.date_range(dates[0], periods=len(dates) + steps, freq=_offset(frequency))
            if (whole[:-steps] == dates).all():
                attributes = {"frequency": frequency} | zone_of(dates)
                return xr.Variable("step", storable(whole[-steps:]), attributes)
    return None


def local_times(coordinate: xr.DataArray, earlier: int = 0) -> np.ndarray:
    """A result's times as the model's clock shows them, after ``earlier`` more of its frequency."""
    values = coordinate.to_numpy()
    if values.dtype.kind not in "MOU" or (dates := as_dates(values)) is None:
        return values
    if isinstance(dates, pd.PeriodIndex):
        dates = dates.to_timestamp()
    if zone := coordinate.attrs.get("time_zone"):
        dates = (dates if dates.tz else dates.tz_localize("UTC")).tz_convert(zone)
    if earlier:
        offset = _offset(coordinate.attrs["frequency"])
        dates = pd.date_range(end=dates[0], periods=earlier + 1, freq=offset)[:-1].append(dates)
    return dates.tz_localize(None).to_numpy()


def _inferred(dates: pd.DatetimeIndex) -> str | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a later pandas will return an offset, not its name
        found = pd.infer_freq(dates)
    return getattr(found, "freqstr", found)


def _offset(frequency: str) -> Any:
    """Pandas has no name for a frequency such as the 15th of each month."""
    count, _, unit = frequency.partition(" ")
    return pd.DateOffset(months=int(count)) if unit == "months" else frequency
