"""Dates that a formula compares."""

import datetime
import re
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import TypeAlias

import numpy as np
import pandas as pd

from qavg.frames.dates import as_dates, is_dated

Moment: TypeAlias = pd.Timestamp | pd.Period | pd.Timedelta

_MOMENTS = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    pd.Period,
    np.datetime64,
    np.timedelta64,
)


def is_moment(value: object) -> bool:
    """Whether this is one date, time or duration."""
    return isinstance(value, _MOMENTS)


def is_misordered(*sides: Sequence[object]) -> bool:
    """Whether some of these texts are dates, which their alphabetical order does not follow."""

    def alphabetically(texts: Iterable[object]) -> pd.Index:
        return as_dates(pd.Index(sorted(set(map(str, texts))), dtype=object))

    together = alphabetically(chain(*sides))
    if is_dated(together):
        return not together.is_monotonic_increasing
    dated = [side for side in sides if is_dated(alphabetically(side))]
    return any(not re.match(r"\d{4}", str(text)) for text in chain(*dated))


def like(moment: object, example: object) -> Moment:
    """A date that a formula gives, in a form that compares with an `example` from the column."""
    model = _as_moment(example)
    if isinstance(moment, str) and isinstance(model, pd.Timedelta) and ":" not in moment:
        return pd.Timedelta(moment)
    found = _as_moment(moment)
    if isinstance(model, pd.Timedelta) or isinstance(found, pd.Timedelta):
        return found
    stamp = found.start_time if isinstance(found, pd.Period) else found
    if isinstance(model, pd.Period):
        # The stubs take only some kinds of offset as a frequency.
        period: pd.Period = pd.Period(stamp, model.freq)  # type: ignore[call-overload]
        return period
    return stamp.tz_localize(model.tz) if stamp.tz is None else stamp


def _as_moment(value: object) -> Moment:
    if isinstance(value, pd.Timestamp | pd.Period | pd.Timedelta):
        return value
    # With the year first, the month and the day cannot be confused.
    is_safe = isinstance(value, str) and re.match(r"\d{4}|\d\d?:\d\d", value)
    found = as_dates(pd.Index([value], dtype=object))
    if not (is_safe or is_moment(value)) or not is_dated(found):
        raise ValueError(f"{value!r} is compared with a date; write it as '2020-03-01'")
    moment: Moment = found[0]
    return moment
