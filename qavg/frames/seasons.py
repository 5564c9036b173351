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


def ticks_and_clock(times: pd.Index, calendar: Calendar) -> tuple[Ints, Ints]:
    """Two ways to number the periods of some times, each from an arbitrary start.

    Unlike those of `Calendar.ticks`, these ticks count holidays, which would put a week out of
    step. The clock is the same array, unless summer time puts a day out of step. It then follows
    the local time, and so may skip or repeat a number.
    """
    ticks = replace(calendar, holidays=()).ticks(times)
    if calendar.unit != NANOSECOND or getattr(times, "tz", None) is None:
        return ticks, ticks
    local = calendar.counts(cast(pd.DatetimeIndex, times).tz_localize(None))
    return ticks, np.asarray(local // int(calendar.step), np.int64)
