"""The seasons that a frequency suggests, and each time's place in them.

A season's "period" is its length in steps of the `Calendar`, such as 12 for monthly data.
"""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from qavg.core.arrays import Ints
from qavg.frames.calendar import IRREGULAR, NANOSECOND, WORKING_DAY, Calendar
from qavg.frames.dates import is_dated

# A period that is not whole puts a time in the phase (clock + LEAP_OFFSET) % period. With the clock
# of days counted from `_FIRST_DAY`, each date of the year then keeps its phase, leap years or not.
LEAP_OFFSET = 0.25
_FIRST_DAY = pd.Timestamp("2002-03-01")

_DAYS_IN_WEEK = 7
_DAYS_IN_YEAR = 365.25
_CYCLES = (1, _DAYS_IN_WEEK, _DAYS_IN_YEAR)  # in days
_HOUR = 1 / 24  # the cycle of data that is too fine for that of a day
_LONGEST_PERIOD = 1500
_MOST_SEASONS = 2
# A step of over so many days goes by the months, unless its unit has a fixed length. A year then
# holds one of these numbers of steps.
_LONG_STEP = 13
_EVEN_UNITS = ("day", "week", NANOSECOND, WORKING_DAY)
_STEPS_IN_YEAR = np.array([1, 2, 3, 4, 6, 12, 24])
_STEPS_MEASURED = 2  # the halves of a month differ, so a step's length is the mean of two


def season_periods(times: pd.Index, calendar: Calendar) -> list[float] | None:
    """The periods of up to two seasons, from the shortest; None unless the times are regular dates.

    Hours have a day and a week, days a week and a year, and longer steps only a year.
    """
    if calendar.unit == IRREGULAR or not is_dated(times):
        return None
    if calendar.unit == WORKING_DAY:
        days = calendar.step * _DAYS_IN_WEEK / calendar.weekmask.count("1")
    else:
        both = times[:1].append(calendar.after(times[:1], _STEPS_MEASURED))
        if isinstance(both, pd.PeriodIndex):
            both = both.to_timestamp()
        if isinstance(both, pd.DatetimeIndex) and calendar.unit != NANOSECOND:
            both = both.tz_localize(None)
        days = (both[1] - both[0]) / pd.Timedelta(days=_STEPS_MEASURED)
    if days > _LONG_STEP and calendar.unit not in _EVEN_UNITS:
        periods = [_steps_in_year(days)]
    elif 1 / days > _LONGEST_PERIOD:
        periods = [round(_HOUR / days, 2)]
    else:
        periods = [round(cycle / days, 2) for cycle in _CYCLES]
    return [period for period in periods if 2 <= period <= _LONGEST_PERIOD][:_MOST_SEASONS]


def _steps_in_year(days: float) -> float:
    """The whole number of steps in a year, from a step's rough length."""
    return float(_STEPS_IN_YEAR[np.abs(np.log(_STEPS_IN_YEAR * days / _DAYS_IN_YEAR)).argmin()])


def ticks_and_clock(span: pd.Index, times: pd.Index, calendar: Calendar) -> tuple[Ints, Ints]:
    """Two ways to number the periods of some times. `span` has a sample's first and last time.

    The ticks count from the sample's last time. Unlike those of `Calendar.ticks`, they count
    holidays too, which would otherwise put a week out of step. The clock is the same array, with
    two exceptions: for days it counts from a fixed date, and within a day it follows summer time.
    """
    every = span.append(times)
    counted = replace(calendar, holidays=()).ticks(every)
    ticks = counted[2:] - counted[1]
    if calendar.unit == NANOSECOND and getattr(every, "tz", None) is not None:
        local = calendar.counts(cast(pd.DatetimeIndex, every).tz_localize(None))
        return ticks, np.asarray((local[2:] - local[1]) // int(calendar.step), np.int64)
    if season_periods(span, calendar) == [_DAYS_IN_WEEK, _DAYS_IN_YEAR]:
        last = span.to_timestamp()[1] if isinstance(span, pd.PeriodIndex) else span[1]
        return ticks, ticks + (last.tz_localize(None).normalize() - _FIRST_DAY).days
    return ticks, ticks
