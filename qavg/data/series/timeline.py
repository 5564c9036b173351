"""`Timeline`: where each series of a training sample ends, and which periods follow.

It is what a model of one series or of many keeps of their times. It turns new times into ticks and
clock readings (see `long`), and labels the periods that are forecast.

A "unit" is the label of one series among many (see `units`).
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import Ints
from qavg.core.stored import stored
from qavg.data.series.long import TimedRows
from qavg.data.series.placement import SeriesEnd
from qavg.frames.seasons import ticks_and_clock
from qavg.frames.time_axis import as_digits


class Future(NamedTuple):
    """The h periods after the end of each of s series."""

    ticks: Ints  # (s, h)
    clock: Ints  # (s, h)
    times: pd.Index  # their distinct times, or nearly so; 1 to h if there is no calendar
    positions: Ints  # (s, h): among `times`
    labels: pd.Index  # (s * h,): for the user, series after series


@stored("timeline")
@dataclass(frozen=True, kw_only=True)
class Timeline:
    """The times and the labels of s series."""

    end: SeriesEnd  # of all the series together
    # Whether the times follow a calendar. If not, a row's tick is its place in the order of time.
    is_regular: bool
    freq: str  # of the index of dates that the data had, if any
    time_names: tuple[str, ...]  # of the columns or index levels that hold the times, if any do
    unit_names: tuple[str, ...]  # of those that hold the units
    units: pd.Index | None  # (s,); None for a lone series
    first_ticks: Ints  # (s,)
    last_ticks: Ints  # (s,)
    last_times: pd.Index  # (s,)

    def locate(self, times: pd.Index) -> tuple[Ints, Ints]:
        """The tick and the clock reading of each time."""
        return locate(self.end, times)

    def future(self, rows: TimedRows | None, series: Ints, steps: int) -> Future:
        """The next `steps` periods of some series, after the fit or else after the newer `rows`."""
        ends = self if rows is None else rows
        ahead = np.arange(1, steps + 1)
        ticks = ends.last_ticks[series, None] + ahead
        clock = ticks
        times: pd.Index = pd.RangeIndex(1, steps + 1, name="step")
        positions = np.tile(ahead - 1, (len(series), 1))
        if self.is_regular:
            codes, distinct = ends.last_times[series].factorize()
            last = pd.Index(distinct)
            later = [self.end.calendar.after(last, step) for step in ahead.tolist()]
            times = later[0].append(later[1:]).rename(self.last_times.name)
            positions = positions * len(last) + codes[:, None]
            located, readings = self.locate(times.append(last))
            ahead = located[positions] - located[len(times) + codes, None]
            ticks = ends.last_ticks[series, None] + ahead
            clock = readings[positions]
        index = as_digits(self._with_freq(times), self.end.digits)
        if ends.units is not None:
            index = _by_unit(ends.units[series], index, positions)
        return Future(ticks=ticks, clock=clock, times=times, positions=positions, labels=index)

    def _with_freq(self, times: pd.Index) -> pd.Index:
        if self.freq and self.is_regular:
            with suppress(ValueError):  # the option `freq` may differ from the index's
                return pd.DatetimeIndex(times, freq=self.freq)
        return times


def locate(end: SeriesEnd, times: pd.Index) -> tuple[Ints, Ints]:
    """The tick and the clock reading of each time, counted from the end of a training sample."""
    positions, uniques = times.factorize()
    ticks, clock = ticks_and_clock(end.span, pd.Index(uniques), end.calendar)
    by_row = ticks[positions]
    return by_row, by_row if clock is ticks else clock[positions]


def _by_unit(units: pd.Index, labels: pd.Index, positions: Ints) -> pd.MultiIndex:
    """The index of each unit with its (s, h) `positions` among the `labels`."""
    repeated = np.repeat(np.arange(len(units)), positions.shape[1])
    by_unit = units if isinstance(units, pd.MultiIndex) else pd.MultiIndex.from_arrays([units])
    codes, distinct = labels.factorize(sort=True)
    levels: list[Any] = [*by_unit.levels, distinct]
    by_level: list[Any] = [*(each[repeated] for each in by_unit.codes), codes[positions.ravel()]]
    return pd.MultiIndex(
        levels, by_level, names=[*units.names, labels.name], verify_integrity=False
    )
