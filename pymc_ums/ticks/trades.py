"""Durations between trades, price moves or amounts of volume."""

import datetime as dt
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_ums.distributions.inputs import as_float_array
from pymc_ums.distributions.validation import check_positive, refuse
from pymc_ums.ticks.sessions import SECOND, assign_sessions, read_hours
from pymc_ums.ticks.thinning import price_events, volume_events
from pymc_ums.ticks.timestamps import read_timestamps

_Session = Sequence[str | dt.time]


def trade_durations(
    times: Any,
    *,
    hours: _Session | Sequence[_Session] | None = None,
    ties: Literal["merge", "keep"] = "merge",
    price: ArrayLike | None = None,
    price_threshold: float | None = None,
    volume: ArrayLike | None = None,
    volume_threshold: float | None = None,
    unit: Literal["s", "ms", "us", "ns"] | None = None,
) -> pd.DataFrame:
    """Compute the durations between trades, within each trading session.

    Parameters
    ----------
    times : array_like
        The time of each trade, in order: pandas, NumPy, polars or Python datetimes of any
        unit, with or without a zone, or ISO 8601 strings.
    hours : pair of str, or list of pairs, optional
        The opening and closing time, such as ``("09:30", "16:00")``, both inclusive and on
        the clock of the timestamps' own zone. Other trades are dropped. Several pairs give
        several sessions a day, as around a lunch break. By default each calendar day is one
        session.
    ties : {"merge", "keep"}
        "merge" makes one trade of those that share a time, with their last price and their
        total volume. "keep" gives durations of zero between them.
    price : array_like, optional
        The price of each trade, for price durations.
    price_threshold : float, optional
        A price duration ends once the price is at least this far from that at its start.
    volume : array_like, optional
        The size of each trade, for volume durations.
    volume_threshold : float, optional
        A volume duration ends once at least this much has traded since its start. Any excess
        is not carried over.
    unit : {"s", "ms", "us", "ns"}, optional
        What `times` count since 1970-01-01 00:00, if they are bare numbers.

    Returns
    -------
    DataFrame
        A row for each duration, none of which spans two sessions, with the columns

        - ``duration``: the elapsed seconds;
        - ``time_of_day``: the clock at its start, in seconds after midnight;
        - ``restart``: True for each session's first duration;
        - ``end``: the timestamp at which it ended.

    Raises
    ------
    ValueError
        If times are missing, out of order, or numbers with no `unit`.

    Examples
    --------
    >>> times = ["2024-03-08 09:30:00", "2024-03-08 09:30:02.5", "2024-03-08 16:00:01"]
    >>> trade_durations(times, hours=("09:30", "16:00"))["duration"].tolist()
    [2.5]
    """
    if ties not in ("merge", "keep"):
        raise ValueError(f"ties is {ties!r}. Give 'merge' or 'keep'.")
    _check_threshold("price", price, price_threshold)
    _check_threshold("volume", volume, volume_threshold)
    if price is not None and volume is not None:
        raise ValueError("Both price and volume are given. Give the one that ends a duration.")
    sessions = read_hours(hours)
    instants, clock = read_timestamps(times, unit)
    ticks = instants.asi8
    trades, opens, time_of_day = assign_sessions(clock, sessions)

    # Trades fall into groups that count as one: those that tie, or else each on its own.
    is_first = np.ones(len(trades), dtype=bool)
    if ties == "merge":
        is_first[1:] = np.diff(ticks[trades]) > 0
    events, opens = trades[is_first], opens[is_first]

    if price_threshold is not None:
        prices = _read_marks("price", price, trades, len(ticks))[np.roll(is_first, -1)]
        ends = price_events(prices, opens, float(price_threshold), _precision(price))
        events, opens = events[ends], opens[ends]
    elif volume_threshold is not None:
        volumes = _read_marks("volume", volume, trades, len(ticks))
        volumes = np.add.reduceat(volumes, np.flatnonzero(is_first))
        ends = volume_events(volumes, opens, float(volume_threshold), _precision(volume))
        events, opens = events[ends], opens[ends]

    within = ~opens[1:]
    start, end = events[:-1][within], events[1:][within]
    ticks_per_second = SECOND // pd.Timedelta(1, instants.unit).value
    return pd.DataFrame(
        {
            # Subtracted as integers: a float cannot hold a date to the nanosecond.
            "duration": (ticks[end] - ticks[start]) / ticks_per_second,
            "time_of_day": time_of_day[start] / SECOND,
            "restart": opens[:-1][within],
            "end": instants[end],
        },
        copy=False,
    )


def _check_threshold(label: str, marks: ArrayLike | None, threshold: float | None) -> None:
    if (marks is None) != (threshold is None):
        raise ValueError(f"`{label}` and `{label}_threshold` go together. Give both, or neither.")
    if threshold is not None:
        check_positive(f"{label}_threshold", np.asarray(float(threshold)))


def _read_marks(label: str, marks: Any, trades: np.ndarray, count: int) -> np.ndarray:
    """Give the prices or volumes of `trades`. Those of trades out of hours may be anything."""
    values = as_float_array(label, marks)
    if values.shape != (count,):
        raise ValueError(
            f"{label} has shape {values.shape}, but there are {count} times. "
            "Give one value for each trade."
        )
    bad = np.zeros(count, dtype=bool)
    used = values[trades]
    bad[trades] = ~np.isfinite(used) | ((used < 0) & (label == "volume"))
    refuse(label, values, bad, "Drop that trade, or correct it.")
    return used


def _precision(marks: Any) -> float:
    is_single = np.asarray(marks).dtype == np.float32
    return float(np.finfo(np.float32).eps) / 2 if is_single else 1e-12
