"""The times that the column labels of wide curves stand for."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.exceptions import DataError
from qavg.frames.dates import as_dates, is_dated

_MOSTLY = 0.75  # the share of labels that make a pattern
_FEWEST_ALIKE = 3  # labels, since fewer have no two steps to compare
# Steps may differ by this share of the shortest: labels rounded to whole numbers may be off by one.
_UNEVEN = 0.5
_DAY = pd.Timedelta(days=1)
_ID = re.compile(r"(.*[ _.])?id|index|unnamed: 0", re.IGNORECASE)
_NUMBERED = r"^(?P<before>.*?)(?P<number>\d+(?:\.\d+)?)(?P<after>\D*)$"


class CurveTimes(NamedTuple):
    """The times of curves' points, as numbers."""

    values: Floats
    origin: pd.Timestamp | None = None  # if they are days since a date


def in_days(moments: pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex) -> CurveTimes:
    """Dates as days since the first, and durations as days."""
    if isinstance(moments, pd.TimedeltaIndex):
        return CurveTimes(np.asarray(moments / _DAY))
    stamps = moments.to_timestamp() if isinstance(moments, pd.PeriodIndex) else moments
    origin = stamps.min()
    return CurveTimes(np.asarray((stamps - origin) / _DAY), origin)


def from_numbers(numbers: Floats) -> CurveTimes:
    """Numbers as they are, unless they spell dates, as 20200301 does."""
    moments = as_dates(pd.Index(numbers))
    return in_days(moments) if is_dated(moments) and not moments.hasnans else CurveTimes(numbers)


def times_of(labels: list[str]) -> CurveTimes | None:
    """The labels as numbers, dates or durations; None if they are just names."""
    numbers = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").to_numpy(float)
    if np.isfinite(numbers).all():
        return from_numbers(numbers)
    moments = as_dates(pd.Index(labels))
    return in_days(moments) if is_dated(moments) else None


def _strays(labels: list[str]) -> list[str]:
    """The labels that name an id; or else those that are no times, if most others are."""
    ids = [label for label in labels if _ID.fullmatch(label)]
    if ids or times_of(labels) is not None:
        return ids
    timeless = [label for label in labels if times_of([label]) is None]
    return timeless if 2 * len(timeless) < len(labels) else []


def refuse_strays(labels: list[str]) -> None:
    """Refuse a column that is no point of the curves."""
    strays = _strays(labels)
    if strays:
        raise DataError(
            f"The column {strays[0]!r} is not labelled by a time, as the curves' points are. Make "
            "it the index, or leave it out; if it is a point, give every column's time in grid=."
        )


def refuse_uneven(labels: list[str]) -> None:
    """Names such as day1, day2, day7 suggest times, where even steps would be taken."""
    parts = pd.Series(labels, dtype=object).str.extract(_NUMBERED)
    forms = parts["before"] + "#" + parts["after"]
    alike = forms.isin(forms.mode()[:1])
    if alike.sum() < max(_FEWEST_ALIKE, _MOSTLY * len(labels)):
        return
    if not alike.all():
        raise DataError(
            f"The column {labels[alike.argmin()]!r} is not named like the others, so it may be "
            "no point of the curves. Leave it out, or give their times in grid=."
        )
    steps = np.diff(parts["number"].astype(float))
    if np.ptp(steps) > _UNEVEN * np.abs(steps).min():
        raise DataError(
            f"The curves' columns, {labels[0]!r} to {labels[-1]!r}, have numbers in their names "
            "that are not evenly spaced. Give their times in grid=."
        )
