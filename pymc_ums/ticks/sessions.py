"""Assign each trade to a trading session."""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

from pymc_ums.ticks.layouts import CLOCK

SECOND = 10**9
_DAY = 86_400 * SECOND


def read_hours(hours: Any) -> np.ndarray | None:
    """Give a row of (open, close) for each session, or None for one session with no end.

    The times are nanoseconds after the midnight before the open, and the opens are in order.
    """
    if hours is None:
        return np.array([[0, _DAY]])
    if isinstance(hours, str) and hours == "continuous":
        return None
    pairs = np.atleast_2d(np.array(hours, dtype=object))
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise ValueError(
            f"hours is {hours!r}. Give a pair such as ('09:30', '16:00'), a list of pairs, "
            "or 'continuous'."
        )
    bounds = np.array([_nanoseconds(time) for time in pairs.flat]).reshape(-1, 2)
    bounds[:, 0] %= _DAY
    bounds[bounds[:, 1] <= bounds[:, 0], 1] += _DAY
    bounds = bounds[np.argsort(bounds[:, 0])]
    if (bounds[:, 1] > np.append(bounds[1:, 0], bounds[0, 0] + _DAY)).any():
        raise ValueError(
            f"hours is {hours!r}, in which sessions overlap. Each must open later than the one "
            "before it closes."
        )
    return bounds


def crosses_midnight(sessions: np.ndarray | None) -> bool:
    """Whether a session goes on into the next day."""
    return sessions is None or bool(sessions[-1, 1] > _DAY)


def _nanoseconds(time: Any) -> int:
    text = time.isoformat() if isinstance(time, dt.time) else time
    if isinstance(text, str) and (match := CLOCK.fullmatch(text.strip())):
        hour, minute, second = (int(match[x] or 0) for x in ("hour", "minute", "second"))
        is_valid = max(minute, second) < 60 and (not match["half"] or 1 <= hour <= 12)
        if match["half"]:
            hour = hour % 12 + 12 * (match["half"] in "Pp")
        fraction = int((match["fraction"] or "").ljust(9, "0")[:9])
        total = (3600 * hour + 60 * minute + second) * SECOND + fraction
        if is_valid and total <= _DAY:
            return total
    raise ValueError(
        f"hours holds {time!r}. Give times of day with no zone, such as '09:30' or '16:00:00'."
    )


def assign_sessions(
    clock: pd.DatetimeIndex, hours: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the trades within `hours`.

    Returns
    -------
    positions : ndarray of int
        Where those trades are in `clock`.
    sessions : ndarray of int
        For each of them, a number that stands for its session.
    time_of_day : ndarray of int
        For every trade in `clock`, the nanoseconds that the clock shows since midnight.
    """
    tick = pd.Timedelta(1, clock.unit).value
    day, time_of_day = np.divmod(clock.asi8, _DAY // tick)
    time_of_day *= tick
    if hours is None:
        return np.arange(len(clock)), np.zeros(len(clock), dtype=np.int8), time_of_day
    # Before the day's first open, the part is -1: the last session of the day before.
    part = np.searchsorted(hours[:, 0], time_of_day, side="right") - 1
    closes = np.append(hours[:, 1], hours[-1, 1] - _DAY)
    if not crosses_midnight(hours):
        closes[-1] = -1  # A close at 24:00 ends with its own day.
    positions = np.flatnonzero(time_of_day <= closes[part])
    return positions, (day * len(hours) + part)[positions], time_of_day
