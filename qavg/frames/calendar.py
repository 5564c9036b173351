"""The step between rising dates or numbers, which a gap does not hide."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints, Mask

Label: TypeAlias = pd.Timestamp | pd.Period | pd.Timedelta | float
Advance: TypeAlias = Callable[[int, float], Label]  # the label at a place, so many units later

_MONTH_ANCHORS = (
    pd.offsets.MonthEnd(),
    pd.offsets.MonthBegin(),
    pd.offsets.BMonthEnd(),
    pd.offsets.BMonthBegin(),
)
_MOSTLY = 0.8  # holidays move a few dates off the month's last or first working day
_SAMPLE = 200  # dates that show where in the month the labels lie
_LONGEST_HOLIDAY = 7  # working days on which a market may be closed in a row
_LONGEST_STEP = 1.5  # times the shortest, since fractions of a year are not quite even
_A_MONDAY = np.datetime64("1970-01-05")
_SATURDAY = 5  # with Monday as 0
_MID_MONTH = 15


@dataclass(frozen=True)
class Steps:
    """How a series of labels moves through time."""

    advance: Advance
    size: float  # of one step, in the units of `advance`
    breaks: Ints  # the places of the labels that a gap follows
    holidays: Mask  # for each gap, whether it is a few working days

    def after(self, place: int, steps: int = 1) -> Label:
        """The label that is due so many steps after the one at this place."""
        return self.advance(place, self.size * steps)


class _Calendar(NamedTuple):
    """One way to number the labels, with how to move a label on."""

    numbers: Ints | Floats
    advance: Advance
    in_working_days: bool = False


def fit(labels: pd.Index, linked: Mask | None = None) -> Steps | None:
    """The calendar that leaves the fewest gaps; None if the labels have none.

    `linked` marks the neighbours that belong to one series, and is all of them by default.
    """
    if linked is None:
        linked = np.ones(max(len(labels) - 1, 0), bool)
    best = None
    for calendar in _calendars(labels):
        found = _measure(calendar, linked)
        if found is None:
            continue
        if not len(found.breaks):
            return found
        if best is None or len(found.breaks) < len(best.breaks):
            best = found
    return best


def _measure(calendar: _Calendar, linked: Mask) -> Steps | None:
    """The steps in one calendar; None unless every label is later in it than the one before."""
    moves = np.diff(calendar.numbers)
    if not linked.any() or moves[linked].min() <= 0:
        return None
    size = moves[linked].min().item()
    longest = _LONGEST_STEP * size if isinstance(size, float) else size
    breaks = np.flatnonzero(linked & (moves > longest))
    is_daily = calendar.in_working_days and size == 1
    holidays = is_daily & (moves[breaks] <= _LONGEST_HOLIDAY + 1)
    return Steps(advance=calendar.advance, size=size, breaks=breaks, holidays=holidays)


def _calendars(labels: pd.Index) -> Iterator[_Calendar]:
    """The calendars that the labels may follow, the likelier ones first."""
    if isinstance(labels, pd.PeriodIndex):
        yield from _period_calendars(labels)
    elif isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        yield from _clock_calendars(labels)
    elif labels.dtype.kind in "iuf":
        yield _Calendar(np.asarray(labels.tolist()), lambda place, count: labels[place] + count)


def _period_calendars(periods: pd.PeriodIndex) -> Iterator[_Calendar]:
    def by_working_days(place: int, count: float) -> pd.Period:
        return _add_working_days(periods[place].start_time, int(count)).to_period("D")

    def by_ordinals(place: int, count: float) -> pd.Period:
        period = periods[place]
        return period + int(count) // period.freq.n

    if periods.freqstr == "D" and (periods.day_of_week < _SATURDAY).all():
        numbers = _working_day_numbers(periods.to_timestamp())
        yield _Calendar(numbers, by_working_days, in_working_days=True)
    yield _Calendar(periods.asi8, by_ordinals)


def _clock_calendars(times: pd.DatetimeIndex | pd.TimedeltaIndex) -> Iterator[_Calendar]:
    """The index's own frequency if it has one; or else the civil calendars, then the clock."""
    frequency = times.freq
    if frequency is not None:
        numbers = np.arange(len(times))
        yield _Calendar(numbers, lambda place, count: times[place] + frequency * int(count))
        return
    if isinstance(times, pd.DatetimeIndex):
        yield from _civil_calendars(times)
    yield _Calendar(times.asi8, lambda place, count: times[place] + pd.Timedelta(count, times.unit))


def _civil_calendars(dates: pd.DatetimeIndex) -> Iterator[_Calendar]:
    def by(add: Callable[[pd.Timestamp, int], pd.Timestamp]) -> Advance:
        return lambda place, count: add(dates[place], int(count))

    local = dates.tz_localize(None)
    months = np.asarray(local.year * 12 + local.month - 1, np.int64)
    days = (local.to_numpy().astype("datetime64[D]") - _A_MONDAY).astype(np.int64)
    by_months = by(partial(_add_months, local[-_SAMPLE:]))
    yield _Calendar(months, by_months)
    if (days % 7 < _SATURDAY).all():
        yield _Calendar(_working_day_numbers(local), by(_add_working_days), in_working_days=True)
    yield _Calendar(days, by(_add_days))
    # A holiday moves a date within its week, and reports come a few days early or late.
    yield _Calendar(days // 7 * 7, by(_add_days))
    yield _Calendar(months // 3 * 3, by_months)
    yield _Calendar(months // 12 * 12, by_months)
    if local.day.isin([1, _MID_MONTH]).all():
        halves = 2 * months + (local.day == _MID_MONTH)
        yield _Calendar(halves, by(partial(_add_offsets, pd.offsets.SemiMonthBegin())))
    if ((local.day == _MID_MONTH) | local.is_month_end).all():
        halves = 2 * months + (local.day > _MID_MONTH)
        yield _Calendar(halves, by(partial(_add_offsets, pd.offsets.SemiMonthEnd())))


def _working_day_numbers(local: pd.DatetimeIndex) -> Ints:
    return np.asarray(np.busday_count(_A_MONDAY, local.to_numpy().astype("datetime64[D]")))


def _add_working_days(date: pd.Timestamp, count: int) -> pd.Timestamp:
    return date + pd.offsets.BDay(count)


def _add_days(date: pd.Timestamp, count: int) -> pd.Timestamp:
    return date + pd.DateOffset(days=count)


def _add_offsets(offset: pd.offsets.BaseOffset, date: pd.Timestamp, count: int) -> pd.Timestamp:
    return date + offset * count


def _add_months(sample: pd.DatetimeIndex, date: pd.Timestamp, count: int) -> pd.Timestamp:
    """A later month's date, at the start or the end of it if that is where the sample lies."""
    later = date + pd.DateOffset(months=count)
    shares = [np.mean([anchor.is_on_offset(each) for each in sample]) for anchor in _MONTH_ANCHORS]
    if max(shares) < _MOSTLY:
        return later
    anchor = _MONTH_ANCHORS[int(np.argmax(shares))]
    return anchor.rollforward(later.replace(day=1))
