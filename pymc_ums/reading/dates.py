"""Recognise dates among a dimension's labels."""

import datetime
import re
import warnings
from collections.abc import Collection
from contextlib import suppress
from typing import Any, TypeAlias

import pandas as pd
from pandas.tseries.api import guess_datetime_format

Dates: TypeAlias = pd.DatetimeIndex | pd.PeriodIndex

_QUARTER = re.compile(r"\d{4}-?Q[1-4]")
_OTHER_FORMATS = ("%m/%d/%y", "%d/%m/%y", "%d.%m.%y", "%d-%b-%y", "%b %Y", "%b-%y", "%YM%m")


def as_index(labels: Collection[Any]) -> pd.Index:
    """Labels as pandas would hold them, with `datetime.date` and mixed zones as timestamps."""
    index = pd.Index(list(labels), tupleize_cols=False)
    if index.dtype == object and index.size and all(isinstance(x, datetime.date) for x in index):
        with suppress(ValueError):
            return pd.to_datetime(index, utc=getattr(index[0], "tzinfo", None) is not None)
    return index


def as_dates(labels: Collection[Any] | None) -> Dates | None:
    """The labels as dates, if that is what they are.

    Of the readings of a text such as 03/04/2024, the one that turns back least often is
    taken, and then the one with the most even gaps.
    """
    if labels is None or not len(labels):
        return None
    index = as_index(labels)
    if isinstance(index, Dates):
        return index
    if index.inferred_type != "string" or index.hasnans:
        return None
    if all(map(_QUARTER.fullmatch, index)):
        return pd.PeriodIndex(index, freq="Q")
    return min(_readings(index), key=_roughness, default=None)


def _readings(texts: pd.Index) -> list[pd.DatetimeIndex]:
    first = str(texts[0])
    if not re.search(r"\d", first) or (first.isdigit() and len(first) != 8):
        return []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a guess goes against `dayfirst`
        orders = [False] if re.match(r"\d{4}", first) else [False, True]
        guesses = [guess_datetime_format(first, dayfirst=x) for x in orders]
    if re.match(r"\d{4}-\d\d", first):
        guesses.append("ISO8601")
    zoned = any("%z" in x.lower() for x in guesses if x)
    found = []
    for form in dict.fromkeys(filter(None, [*guesses, *_OTHER_FORMATS])):
        with suppress(ValueError):
            found.append(pd.to_datetime(texts, format=form, utc=zoned))
    return found


def _roughness(dates: pd.DatetimeIndex) -> tuple[int, float]:
    gaps = (dates[1:] - dates[:-1]).total_seconds().to_numpy()
    if not gaps.size:
        return 0, 0.0
    return int(min((gaps < 0).sum(), (gaps > 0).sum())), float(gaps.std())
