"""The frequency of a series: it numbers the periods, so that a gap shows, and gives later ones."""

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
_NUMBER = "number"  # of numbers, periods or ordered categories
NANOSECOND = "nanosecond"
WORKING_DAY = "working day"
_DAYS_IN = {"day": 1, "week": 7}
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_MONTH_ANCHORS = ("ME", "MS", "BME", "BMS")  # pandas' names for where in a month its date lies
_HALF_MONTHS = {"SMS": (1, 15), "SME": (15, 28, 29, 30, 31)}  # and their days
_OLD_NAMES = {"M": "MS", "Q": "QS", "Y": "YS", "A": "YS", "H": "h"}  # which pandas 3 refuses
_WEEKDAYS = "1111100"
_A_MONDAY = np.datetime64("1970-01-05")

_ANCHORED = 0.8  # of monthly dates; holidays move a few off the first or last working day
_RECENT = 60  # dates that show where in the month they lie
_LONGEST_CLOSURE = 4  # working days in a row that may be a market's holidays
_MOST_HOLIDAYS = 0.125  # as a share of the working days
_FEWEST_DAYS = 15  # that can show holidays, or a working week
_MOST_GAPS = 0.9  # with a gap after more of its times, a series has no frequency
_FEWEST_STEPS = 10  # that can show this
_FIRST_WEEK = 170001
_OVER_NEW_YEAR = (48, 49)  # the step from week 53 or 52 to the next year's first
_OFF_STEP = 0.1  # of a step: fractions of a year are rounded, and so not quite even


@stored("calendar")
@dataclass(frozen=True, kw_only=True)
class Calendar:
    """A period is `step` units long. A unit is one of those above, or a frequency of pandas."""

    unit: str
    step: float = 1
    anchor: str = ""  # for months, quarters and years; empty if the day of the month is kept
    weekmask: str = _WEEKDAYS  # the working days, from Monday
    holidays: tuple[int, ...] = ()  # in days since 1970
    is_inferred: bool = True  # if so, the holidays are only those that the data showed

    @staticmethod
    def of(times: pd.Index, freq: object, pairs: Ints | None = None) -> "Calendar":
        """For distinct, rising `times`: the calendar `freq`, or the one with the fewest gaps.

        `pairs` is (2, m): the places of the times that follow each other within a unit.
        """
        if freq is not None:
            return _declared(times, freq)
        if isinstance(times, pd.DatetimeIndex) and times.freq is not None:
            with suppress(ArgumentError):  # for a DateOffset, which has no name
                return _declared(times, times.freq)
        if pairs is None:
            pairs = np.array([np.arange(len(times) - 1), np.arange(1, len(times))])
        best = Calendar(unit=IRREGULAR)
        fewest = _MOST_GAPS * pairs.shape[1] if pairs.shape[1] >= _FEWEST_STEPS else np.inf
        for calendar in _candidates(times):
            counts = calendar.counts(times)
            calendar = replace(calendar, step=_common_step(counts))
            ticks = calendar.in_steps(counts)
            if ticks is None or (ticks[pairs[1]] == ticks[pairs[0]]).any():
                continue
            gaps = np.count_nonzero(ticks[pairs[1]] - ticks[pairs[0]] > 1)
            if gaps < fewest:
                best, fewest = calendar, gaps
            if not gaps:
                break
        return best.anchored(times)

    def ticks(self, times: pd.Index) -> Ints:
        """Each time's period, counted from the earliest."""
        ticks = self.in_steps(self.counts(times))
        if ticks is None:
            raise DataError(
                f"Some of the times from {times.min()} to {times.max()} fall between the steps of "
                f"the frequency. Check them, or give a finer freq=, or freq={IRREGULAR!r}."
            )
        return ticks

    def after(self, times: pd.Index, steps: int) -> pd.Index:
        """Each of the times, so many periods later."""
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
        moved = self._moved(dates.tz_localize(None), int(count))
        return in_zone_of(moved, dates).as_unit(dates.unit)

    def with_holidays(self, times: pd.Index) -> "Calendar":
        """With each short run of working days that the `times` skip as holidays too."""
        days = np.unique(_days(times))
        missed = np.busday_count(days[:-1] + 1, days[1:], self.weekmask)
        starts = np.flatnonzero((missed > 0) & (missed <= _LONGEST_CLOSURE))
        skipped = [np.arange(days[start] + 1, days[start + 1]) for start in starts]
        closed = np.concatenate([days[:0], *skipped])
        closed = closed[np.is_busday(closed, self.weekmask)].astype(np.int64)
        return replace(self, holidays=tuple(sorted({*self.holidays, *closed.tolist()})))

    def counts(self, times: pd.Index) -> Ints | Floats:
        """The times in units, from any origin; NaN for one that the calendar does not have."""
        if self.unit == IRREGULAR:
            return times.factorize(sort=True)[0]
        if self.unit == _NUMBER:
            return _numbers(times)
        if self.unit == NANOSECOND:
            moments = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
            return cast(pd.DatetimeIndex, moments).as_unit("ns").asi8
        days = _days(times)
        if self.unit == WORKING_DAY:
            working = self._working_days
            counts = np.busday_count(days.min(), days, busdaycal=working)
            is_open = np.is_busday(days, busdaycal=working)
            return counts if is_open.all() else np.where(is_open, counts, np.nan)
        if self.unit in _DAYS_IN:
            return np.asarray((days - _A_MONDAY).astype(np.int64) // _DAYS_IN[self.unit])
        if self.unit in _MONTHS_IN:
            return days.astype("datetime64[M]").astype(np.int64) // _MONTHS_IN[self.unit]
        local = _local(times)
        places = pd.date_range(local.min(), local.max(), freq=self.unit).get_indexer(local)
        return places if places.min() >= 0 else np.where(places >= 0, places, np.nan)

    def in_steps(self, counts: Ints | Floats) -> Ints | None:
        """None if some are not a whole number of steps from the others."""
        since = counts - counts.min()
        if since.dtype.kind != "f" and self.step % 1 == 0:
            ticks, rest = np.divmod(since, int(self.step))
            return None if rest.any() else ticks.astype(np.int64)
        ticks = np.rint(since / self.step)
        is_on_step = np.abs(since / self.step - ticks) <= _OFF_STEP
        return ticks.astype(np.int64) if is_on_step.all() else None

    def _moved(self, local: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
        if self.unit == WORKING_DAY:
            days = _days(local)
            return local + (
                np.busday_offset(days, count, "backward", busdaycal=self._working_days) - days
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
        """With the place in the month that most of the latest times have."""
        if self.unit not in _MONTHS_IN or isinstance(times, pd.PeriodIndex):
            return self
        recent = list(_local(times[-_RECENT:]))
        shares = {
            name: np.mean(list(map(to_offset(name).is_on_offset, recent)))
            for name in _MONTH_ANCHORS
        }
        best = max(shares, key=lambda name: shares[name])
        return replace(self, anchor=best) if shares[best] >= _ANCHORED else self

    @property
    def _working_days(self) -> np.busdaycalendar:
        return np.busdaycalendar(self.weekmask, np.array(self.holidays, "datetime64[D]"))


def as_periods(dates: pd.DatetimeIndex, model: pd.PeriodIndex) -> pd.PeriodIndex:
    """The periods, of the model's length, that the dates fall in."""
    return dates.tz_localize(None).to_period(model.freqstr)


def in_zone_of(dates: pd.DatetimeIndex, model: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """In the model's time zone, or without one. If either has none, the local times stay."""
    if dates.tz is not None and model.tz is not None:
        return dates.tz_convert(model.tz)
    is_summer = np.zeros(len(dates), bool)
    return dates.tz_localize(model.tz, ambiguous=is_summer, nonexistent="shift_forward")


def _declared(times: pd.Index, freq: object) -> Calendar:
    def counting(unit: str, step: float) -> Calendar:
        return Calendar(unit=unit, step=step, is_inferred=False)

    if isinstance(freq, str) and freq == IRREGULAR:
        return counting(IRREGULAR, 1)
    if checks.is_number(freq) and freq > 0 and not is_dated(times):
        return counting(_NUMBER, freq)
    offset = _as_offset(freq)
    unit = re.sub("Custom|Business|Begin|End|^B", "", type(offset).__name__).lower()
    if not is_dated(times):
        if unit != "year":
            raise ArgumentError(f"The times are numbers, so freq must be their step, not {freq!r}.")
        return counting(_NUMBER, offset.n)
    if isinstance(offset, pd.offsets.BusinessDay):
        working = getattr(offset, "calendar", None) or np.busdaycalendar()
        weekmask = "".join(map(str, working.weekmask.astype(int)))
        holidays = tuple(working.holidays.astype(np.int64).tolist())
        return replace(counting(WORKING_DAY, offset.n), weekmask=weekmask, holidays=holidays)
    if unit in _DAYS_IN | _MONTHS_IN and not isinstance(times, pd.TimedeltaIndex):
        return counting(unit, offset.n).anchored(times)
    if isinstance(offset, pd.offsets.Tick | pd.offsets.Day):
        return counting(NANOSECOND, offset.nanos)
    name = offset.base.freqstr
    is_named = to_offset(name) == offset.base  # a name does not hold a market's own hours
    return counting(name, offset.n) if is_named else counting(IRREGULAR, 1)


def _as_offset(freq: object) -> pd.offsets.BaseOffset:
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
    """Midnights that summer time moves to the day before, or weeks that are written as 202052."""
    if isinstance(times, pd.DatetimeIndex):
        return set(times.hour.unique()) == {23, 0} and _local(times).round("D").is_unique
    if times.dtype.kind not in "iuf" or times.min() < _FIRST_WEEK:
        return False
    steps = np.diff(times)
    return bool(np.isin(steps, _OVER_NEW_YEAR).any() and np.isin(times % 100, range(1, 54)).all())


def _working_weeks(times: pd.Index) -> Iterator[Calendar]:
    """The working days, if daily times leave out a day or two of every week."""
    days = np.unique(_days(times))
    is_seen = np.isin(np.arange(7), (days - _A_MONDAY).astype(np.int64) % 7)
    weekmask = "".join(map(str, is_seen.astype(int)))
    is_long = len(days) >= _FEWEST_DAYS
    if np.is_busday(days).all():
        weekmask = _WEEKDAYS
    elif not is_long or not 1 <= weekmask.count("0") <= 2:
        return
    plain = Calendar(unit=WORKING_DAY, weekmask=weekmask)
    yield plain
    market = plain.with_holidays(times)
    if is_long and len(market.holidays) <= _MOST_HOLIDAYS * len(days):
        yield market


def _common_step(counts: Ints | Floats) -> float:
    """The longest step of which each distance between the rising counts may be a multiple."""
    steps = np.diff(counts)
    steps = steps[steps != 0]
    if not len(steps) or np.isnan(steps).any():
        return 1
    if (steps == np.rint(steps)).all():
        return int(np.gcd.reduce(steps.astype(np.int64)))
    shortest = np.mean(steps[steps < (1 + 2 * _OFF_STEP) * steps.min()])
    return float(steps.sum() / np.rint(steps / shortest).sum())


def _numbers(times: pd.Index) -> Ints | Floats:
    if isinstance(times, pd.CategoricalIndex):
        return np.asarray(times.codes, np.int64)
    if isinstance(times, pd.PeriodIndex):
        return times.asi8
    return times.to_numpy(np.float64) if times.dtype.kind == "f" else times.to_numpy(np.int64)


def _local(times: pd.Index) -> pd.DatetimeIndex:
    dates = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    return cast(pd.DatetimeIndex, dates).tz_localize(None)


def _days(times: pd.Index) -> NDArray[np.datetime64]:
    if isinstance(times, pd.PeriodIndex):
        return times.asfreq("D", "S").asi8.astype("datetime64[D]")
    return _local(times).to_numpy().astype("datetime64[D]")
