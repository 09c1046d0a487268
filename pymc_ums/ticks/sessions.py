"""Assign each trade to a trading session."""

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

SECOND = 10**9
_DAY = 86_400 * SECOND
_TIME = re.compile(r"(\d\d?):([0-5]\d)(?::([0-5]\d)(?:\.(\d{1,9}))?)?")


def read_hours(hours: Any) -> np.ndarray:
    """Give a row of (open, close) for each session, in nanoseconds after midnight."""
    if hours is None:
        return np.array([[0, _DAY]])
    pairs = np.atleast_2d(np.array(hours, dtype=object))
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise ValueError(
            f"hours is {hours!r}. Give a pair such as ('09:30', '16:00'), or a list of pairs."
        )
    bounds = np.array([_nanoseconds(time) for time in pairs.flat])
    if (np.diff(bounds) <= 0).any():
        raise ValueError(
            f"hours is {hours!r}, but each time must be later than the one before. For a session "
            "that spans midnight, convert the times to a zone in which it does not."
        )
    return bounds.reshape(-1, 2)


def _nanoseconds(time: Any) -> int:
    text = time.isoformat() if isinstance(time, dt.time) else time
    if isinstance(text, str) and (match := _TIME.fullmatch(text)):
        hour, minute, second, fraction = match.groups("0")
        whole = 3600 * int(hour) + 60 * int(minute) + int(second)
        if (total := whole * SECOND + int(fraction.ljust(9, "0"))) <= _DAY:
            return total
    raise ValueError(
        f"hours holds {time!r}. Give times of day with no zone, such as '09:30' or '16:00:00'."
    )


def assign_sessions(
    clock: pd.DatetimeIndex, hours: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the trades within `hours`.

    Returns
    -------
    positions : ndarray of int
        Where those trades are in `clock`.
    opens : ndarray of bool
        For each of them, whether it is the first of its session.
    time_of_day : ndarray of int
        For every trade in `clock`, the nanoseconds that the clock shows since midnight.
    """
    tick = pd.Timedelta(1, clock.unit).value
    session, time_of_day = np.divmod(clock.asi8, _DAY // tick)
    time_of_day *= tick
    part = np.searchsorted(hours[:, 0], time_of_day, side="right") - 1
    positions = np.flatnonzero((part >= 0) & (time_of_day <= hours[part, 1]))
    session = (session * len(hours) + part)[positions]
    opens = np.ones(len(positions), dtype=bool)
    opens[1:] = session[1:] != session[:-1]
    return positions, opens, time_of_day
