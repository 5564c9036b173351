"""The frequency of a series, which numbers its periods and gives the dates of later ones.

A `Calendar` is a unit, such as a month or a working day, and a step of so many units. `Calendar.of`
builds one from the option `freq`, or else tries the calendars of `_candidates` and takes the one
that leaves the fewest gaps. `Calendar.ticks` then numbers the periods, so that a missing period
shows as a jump, and `Calendar.after` gives the dates of forecasts.

A "tick" is the number of a period, and a "gap" is a jump of more than one tick between consecutive
times. The "anchor" of monthly, quarterly or yearly dates is their place in the month: its first or
last day, or its first or last working day.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.tseries.frequencies import to_offset

from qavg.core import checks
from qavg.core.arrays import Floats, Ints
from qavg.core.stored import stored
from qavg.exceptions import ArgumentError, DataError
from qavg.frames.dates import is_dated

IRREGULAR = "irregular"  # each time in the data is one step after the one before
_NUMBER = "number"  # the unit of times that are numbers, pandas Periods or ordered categories
NANOSECOND = "nanosecond"
WORKING_DAY = "working day"
_DAYS_IN = {"day": 1, "week": 7}
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_MONTH_ANCHORS = ("ME", "MS", "BME", "BMS")  # pandas' names for where in a month its date lies
_HALF_MONTHS = {"SMS": (1, 15), "SME": (15, 28, 29, 30, 31)}  # twice a month, on these days
_OLD_NAMES = {"M": "MS", "Q": "QS", "Y": "YS", "A": "YS", "H": "h"}  # which pandas 3 refuses
_WEEKDAYS = "1111100"
_A_MONDAY = np.datetime64("1970-01-05")

_MIN_ANCHORED_SHARE = 0.8  # of dates on an anchor; holidays move a few off it
_RECENT_DATES = 60  # the latest dates, from which the anchor is inferred
_LONGEST_CLOSURE = 4  # working days in a row that may be a market's holidays
_MAX_HOLIDAY_SHARE = 0.125  # as a share of the working days
_MIN_DAYS = 15  # needed to infer holidays, or a working week other than Monday to Friday
_MAX_GAP_SHARE = 0.9  # with a gap after more of its times, a series has no frequency
_MIN_STEPS = 10  # needed to apply that limit
_FIRST_WEEK = 170001  # the smallest number that is taken for a year and a week, as in 202052
_OVER_NEW_YEAR = (48, 49)  # the step from week 53 or 52 to the next year's first
_STEP_TOLERANCE = 0.1  # of a step: fractions of a year are rounded, and so not quite even


@stored("calendar")
@dataclass(frozen=True, kw_only=True)
class Calendar:
    """A frequency: each period is `step` units long."""

    unit: str  # a constant above, a key of _DAYS_IN or _MONTHS_IN, or a frequency of pandas
    step: float = 1
    anchor: str = ""  # one of _MONTH_ANCHORS; empty if later dates keep the day of the month
    weekmask: str = _WEEKDAYS  # a 1 for each working day of the week, from Monday
    holidays: tuple[int, ...] = ()  # in days since 1970
    is_inferred: bool = True  # not declared, so the holidays are only those that the data showed

    @staticmethod
    def of(times: pd.Index, freq: object, pairs: Ints | None = None) -> "Calendar":
        """The calendar that `freq` or the index declares, or else the one with the fewest gaps.

        `times` are distinct and rising. `pairs` is (2, m): the positions in `times` of each two
        consecutive observations of one series in a panel, between which gaps are counted. By
        default all the times are one series. If no calendar fits, the unit is `IRREGULAR`.
        """
        if freq is not None:
            return _declared_calendar(times, freq)
        if isinstance(times, pd.DatetimeIndex) and times.freq is not None:
            with suppress(ArgumentError):  # for a DateOffset, which has no name
                return _declared_calendar(times, times.freq)
        if pairs is None:
            pairs = np.array([np.arange(len(times) - 1), np.arange(1, len(times))])
        best = Calendar(unit=IRREGULAR)
        fewest_gaps = _MAX_GAP_SHARE * pairs.shape[1] if pairs.shape[1] >= _MIN_STEPS else np.inf
        for calendar in _candidates(times):
            counts = calendar.counts(times)
            calendar = replace(calendar, step=_common_step(counts))
            ticks = calendar.in_steps(counts)
            # Skip a calendar that misses a time, or puts two times of one series in one period.
            if ticks is None or (ticks[pairs[1]] == ticks[pairs[0]]).any():
                continue
            gaps = np.count_nonzero(ticks[pairs[1]] - ticks[pairs[0]] > 1)
            if gaps < fewest_gaps:
                best, fewest_gaps = calendar, gaps
            if not gaps:
                break
        return best.anchored(times)

    def ticks(self, times: pd.Index) -> Ints:
        """The number of each time's period, with 0 for the earliest."""
        ticks = self.in_steps(self.counts(times))
        if ticks is None:
            raise DataError(
                f"Some of the times from {times.min()} to {times.max()} fall between the steps of "
                f"the frequency. Check them, or give a finer freq=, or freq={IRREGULAR!r}."
            )
        return ticks

    def after(self, times: pd.Index, steps: int) -> pd.Index:
        """Each of the times, moved `steps` periods later."""
        count = self.step * steps
        if self.unit == IRREGULAR or isinstance(times, pd.CategoricalIndex):
            raise DataError("The times have no frequency, so the next are not known. Give freq=.")
        if isinstance(times, pd.PeriodIndex) and self.unit == _NUMBER:
            return times + int(count) // cast(pd.offsets.BaseOffset, times.freq).n
        if isinstance(times, pd.PeriodIndex):
            later = cast(pd.DatetimeIndex, self.after(times.to_timestamp(), steps))
            return as_periods(later, times)
        if self.unit == _NUMBER:
            return pd.Index(_numbers(times) + count, name=times.name)
        dates = cast(pd.DatetimeIndex, times)
        if self.unit == NANOSECOND:
            return (dates + pd.Timedelta(int(count))).as_unit(dates.unit)
        moved = self._shifted(dates.tz_localize(None), int(count))
        return in_zone_of(moved, dates).as_unit(dates.unit)

    def with_holidays(self, times: pd.Index) -> "Calendar":
        """A copy in which each short run of working days that `times` skip is a holiday too."""
        days = np.unique(_days(times))
        missed = np.busday_count(days[:-1] + 1, days[1:], self.weekmask)
        starts = np.flatnonzero((missed > 0) & (missed <= _LONGEST_CLOSURE))
        skipped = [np.arange(days[start] + 1, days[start + 1]) for start in starts]
        closed = np.concatenate([days[:0], *skipped])
        closed = closed[np.is_busday(closed, self.weekmask)].astype(np.int64)
        return replace(self, holidays=tuple(sorted({*self.holidays, *closed.tolist()})))

    def counts(self, times: pd.Index) -> Ints | Floats:
        """The times counted in units from an arbitrary origin; NaN for one off the calendar."""
        if self.unit == IRREGULAR:
            return times.factorize(sort=True)[0]
        if self.unit == _NUMBER:
            return _numbers(times)
        if self.unit == NANOSECOND:
            moments = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
            return cast(pd.DatetimeIndex, moments).as_unit("ns").asi8
        days = _days(times)
        if self.unit == WORKING_DAY:
            working = self._busday_calendar
            counts = np.busday_count(days.min(), days, busdaycal=working)
            is_open = np.is_busday(days, busdaycal=working)
            return counts if is_open.all() else np.where(is_open, counts, np.nan)
        if self.unit in _DAYS_IN:
            return np.asarray((days - _A_MONDAY).astype(np.int64) // _DAYS_IN[self.unit])
        if self.unit in _MONTHS_IN:
            return days.astype("datetime64[M]").astype(np.int64) // _MONTHS_IN[self.unit]
        local = _local(times)
        positions = pd.date_range(local.min(), local.max(), freq=self.unit).get_indexer(local)
        return positions if positions.min() >= 0 else np.where(positions >= 0, positions, np.nan)

    def in_steps(self, counts: Ints | Floats) -> Ints | None:
        """Convert `counts` of units to steps since the earliest; None if any is between steps."""
        elapsed = counts - counts.min()
        if elapsed.dtype.kind != "f" and self.step % 1 == 0:
            ticks, remainder = np.divmod(elapsed, int(self.step))
            return None if remainder.any() else ticks.astype(np.int64)
        ticks = np.rint(elapsed / self.step)
        is_on_step = np.abs(elapsed / self.step - ticks) <= _STEP_TOLERANCE
        return ticks.astype(np.int64) if is_on_step.all() else None

    def _shifted(self, local: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
        """Dates without a time zone, moved `count` units later."""
        if self.unit == WORKING_DAY:
            days = _days(local)
            return local + (
                np.busday_offset(days, count, "backward", busdaycal=self._busday_calendar) - days
            )
        if self.unit in _DAYS_IN:
            return local + pd.Timedelta(days=count * _DAYS_IN[self.unit])
        if self.unit not in _MONTHS_IN:
            return pd.DatetimeIndex([date + to_offset(self.unit) * count for date in local])
        later = local + pd.DateOffset(months=count * _MONTHS_IN[self.unit])
        if not self.anchor:
            return later
        anchor = to_offset(self.anchor)
        return pd.DatetimeIndex([anchor.rollforward(date.replace(day=1)) for date in later])

    def anchored(self, times: pd.Index) -> "Calendar":
        """A copy with the anchor, such as the month's end, that most recent times lie on."""
        if self.unit not in _MONTHS_IN or isinstance(times, pd.PeriodIndex):
            return self
        recent = list(_local(times[-_RECENT_DATES:]))
        shares = {
            name: np.mean(list(map(to_offset(name).is_on_offset, recent)))
            for name in _MONTH_ANCHORS
        }
        best = max(shares, key=lambda name: shares[name])
        return replace(self, anchor=best) if shares[best] >= _MIN_ANCHORED_SHARE else self

    @property
    def _busday_calendar(self) -> np.busdaycalendar:
        return np.busdaycalendar(self.weekmask, np.array(self.holidays, "datetime64[D]"))


def as_periods(dates: pd.DatetimeIndex, template: pd.PeriodIndex) -> pd.PeriodIndex:
    """The periods that the dates fall in, at the frequency of `template`."""
    return dates.tz_localize(None).to_period(template.freqstr)


def in_zone_of(dates: pd.DatetimeIndex, template: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The dates in the time zone of `template`. If either has no zone, the local times stay."""
    if dates.tz is not None and template.tz is not None:
        return dates.tz_convert(template.tz)
    # An hour that occurs twice, when the clocks go back, is read as standard time.
    is_summer = np.zeros(len(dates), bool)
    return dates.tz_localize(template.tz, ambiguous=is_summer, nonexistent="shift_forward")


def _declared_calendar(times: pd.Index, freq: object) -> Calendar:
    """The calendar that `freq` stands for: `IRREGULAR`, a number or a frequency of pandas."""

    def calendar(unit: str, step: float) -> Calendar:
        return Calendar(unit=unit, step=step, is_inferred=False)

    if isinstance(freq, str) and freq == IRREGULAR:
        return calendar(IRREGULAR, 1)
    if checks.is_number(freq) and freq > 0 and not is_dated(times):
        return calendar(_NUMBER, freq)
    offset = _as_offset(freq)
    # The unit is read off the offset's class: BusinessMonthEnd and MonthBegin are both "month".
    unit = re.sub("Custom|Business|Begin|End|^B", "", type(offset).__name__).lower()
    if not is_dated(times):
        if unit != "year":
            raise ArgumentError(f"The times are numbers, so freq must be their step, not {freq!r}.")
        return calendar(_NUMBER, offset.n)
    if isinstance(offset, pd.offsets.BusinessDay):
        working = getattr(offset, "calendar", None) or np.busdaycalendar()
        weekmask = "".join(map(str, working.weekmask.astype(int)))
        holidays = tuple(working.holidays.astype(np.int64).tolist())
        return replace(calendar(WORKING_DAY, offset.n), weekmask=weekmask, holidays=holidays)
    if unit in _DAYS_IN | _MONTHS_IN and not isinstance(times, pd.TimedeltaIndex):
        return calendar(unit, offset.n).anchored(times)
    if isinstance(offset, pd.offsets.Tick | pd.offsets.Day):
        return calendar(NANOSECOND, offset.nanos)
    name = offset.base.freqstr
    # Only the offset's name is kept. That fails for one with settings, such as a market's hours.
    is_named = to_offset(name) == offset.base
    return calendar(name, offset.n) if is_named else calendar(IRREGULAR, 1)


def _as_offset(freq: object) -> pd.offsets.BaseOffset:
    """Parse `freq` as a pandas offset that moves forward."""
    try:
        offset = to_offset(_OLD_NAMES.get(freq, freq))  # type: ignore[call-overload]
    except (ValueError, TypeError):
        offset = None
    if offset is None or offset.n < 1 or type(offset) is pd.DateOffset:
        raise ArgumentError(
            f"freq must be a frequency of pandas, such as 'D', 'B' or 'MS'; or the step between "
            f"times that are numbers; or {IRREGULAR!r}. It is {freq!r}."
        )
    return cast(pd.offsets.BaseOffset, offset)


def _candidates(times: pd.Index) -> Iterator[Calendar]:
    """The calendars that the times may follow, the likelier ones first."""
    if _has_false_gaps(times):
        return
    if isinstance(times, pd.PeriodIndex) and times.freqstr == "D":
        yield from _working_weeks(times)
    if isinstance(times, pd.DatetimeIndex):
        yield from (Calendar(unit=unit) for unit in ("month", "week"))
        yield from _working_weeks(times)
        yield from (Calendar(unit=unit) for unit in ("day", "quarter", "year"))
        yield from (
            Calendar(unit=n) for n, days in _HALF_MONTHS.items() if times.day.isin(days).all()
        )
    is_clock = isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex)
    yield Calendar(unit=NANOSECOND if is_clock else _NUMBER)


def _has_false_gaps(times: pd.Index) -> bool:
    """Whether the times are written in a way that would show gaps where there are none.

    That is so for midnights that summer time moves to 23:00 of the day before, and for weeks that
    are written as numbers, which jump from 202052 to 202101.
    """
    if isinstance(times, pd.DatetimeIndex):
        return set(times.hour.unique()) == {23, 0} and _local(times).round("D").is_unique
    if times.dtype.kind not in "iuf" or times.min() < _FIRST_WEEK:
        return False
    steps = np.diff(times)
    return bool(np.isin(steps, _OVER_NEW_YEAR).any() and np.isin(times % 100, range(1, 54)).all())


def _working_weeks(times: pd.Index) -> Iterator[Calendar]:
    """Calendars of working days, if the times leave out a day or two of every week.

    The first has no holidays. A second, with the skipped days as holidays, follows if they are few.
    """
    days = np.unique(_days(times))
    is_seen = np.isin(np.arange(7), (days - _A_MONDAY).astype(np.int64) % 7)
    weekmask = "".join(map(str, is_seen.astype(int)))
    has_enough_days = len(days) >= _MIN_DAYS
    if np.is_busday(days).all():
        weekmask = _WEEKDAYS
    elif not has_enough_days or not 1 <= weekmask.count("0") <= 2:
        return
    without_holidays = Calendar(unit=WORKING_DAY, weekmask=weekmask)
    yield without_holidays
    with_holidays = without_holidays.with_holidays(times)
    if has_enough_days and len(with_holidays.holidays) <= _MAX_HOLIDAY_SHARE * len(days):
        yield with_holidays


def _common_step(counts: Ints | Floats) -> float:
    """The greatest common divisor of the differences of rising counts, allowing for rounding."""
    steps = np.diff(counts)
    steps = steps[steps != 0]
    if not len(steps) or np.isnan(steps).any():
        return 1
    if (steps == np.rint(steps)).all():
        return int(np.gcd.reduce(steps.astype(np.int64)))
    shortest = np.mean(steps[steps < (1 + 2 * _STEP_TOLERANCE) * steps.min()])
    return float(steps.sum() / np.rint(steps / shortest).sum())


def _numbers(times: pd.Index) -> Ints | Floats:
    """Numeric times as an array; categories by their codes, and periods by their ordinals."""
    if isinstance(times, pd.CategoricalIndex):
        return np.asarray(times.codes, np.int64)
    if isinstance(times, pd.PeriodIndex):
        return times.asi8
    return times.to_numpy(np.float64) if times.dtype.kind == "f" else times.to_numpy(np.int64)


def _local(times: pd.Index) -> pd.DatetimeIndex:
    """Dates, or the starts of periods, as local times without a zone."""
    dates = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    return cast(pd.DatetimeIndex, dates).tz_localize(None)


def _days(times: pd.Index) -> NDArray[np.datetime64]:
    """The local day of each date, or the first day of each period."""
    if isinstance(times, pd.PeriodIndex):
        return times.asfreq("D", "S").asi8.astype("datetime64[D]")
    return _local(times).to_numpy().astype("datetime64[D]")
