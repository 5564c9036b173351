"""The one time axis: each row's time, its unit, and the frequency."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qavg.core.arrays import Ints
from qavg.core.lazy import lazy
from qavg.exceptions import DataError
from qavg.frames.calendar import IRREGULAR, Calendar
from qavg.frames.keys import INDEX


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeAxis:
    """The times of n rows, in the rows' own order."""

    times: pd.Index  # dates, numbers or ordered categories
    ticks: Ints  # each row's period, from 0; -1 if it has no time
    units: Ints  # each row's unit, from 0; -1 if it has none
    calendar: Calendar
    names: tuple[str, ...] = ()  # of the columns or index levels that hold the times
    unit_names: tuple[str, ...] = ()
    has_times: bool = True  # if not, `times` are the rows' numbers, and `ticks` their positions
    is_declared: bool = True  # False for a column that the guard found in order
    digits: str = ""  # the format of dates that came as numbers, such as 202003

    @property
    def source(self) -> str:
        """Where the times came from, for a message."""
        return (
            " and ".join(name if name == INDEX else repr(name) for name in self.names) or "`time`"
        )

    @lazy
    def order(self) -> Ints:
        """The rows by time, and within a period by unit."""
        return np.lexsort([self.units, self.ticks])

    @lazy
    def ranks(self) -> Ints:
        """Each row's place among the periods that have a row."""
        return np.unique(self.ticks, return_inverse=True)[1]

    @property
    def periods(self) -> pd.Index:
        """The time of each of those periods."""
        periods: pd.Index = self.times[np.unique(self.ticks, return_index=True)[1]]
        return periods

    @property
    def is_panel(self) -> bool:
        """Whether the rows are of several units, or some share their period."""
        return bool(np.ptp(self.units) or self.ranks.max() + 1 < len(self.ticks))

    @property
    def has_gaps(self) -> bool:
        """Whether some unit lacks a period between its first and its last."""
        rows = np.lexsort([self.ticks, self.units])
        rows = rows[self.units[rows] >= 0]
        return bool((np.diff(self.ticks[rows])[np.diff(self.units[rows]) == 0] > 1).any())

    def take(self, rows: Ints | slice) -> "TimeAxis":
        """Some rows, each of which must have a time."""
        if not isinstance(rows, slice) and len(rows) and (np.diff(rows) == 1).all():
            rows = slice(rows[0], rows[-1] + 1)  # which keeps the frequency of an index
        undated = np.count_nonzero(self.ticks[rows] < 0)
        if undated:
            raise DataError(
                f"{undated} rows have no date in {self.source}, so their order is not known. "
                "Fill in their dates, or drop them."
            )
        return replace(self, times=self.times[rows], ticks=self.ticks[rows], units=self.units[rows])

    def earlier(self, steps: int) -> Ints:
        """For each row, its unit's row so many periods before; -1 if there is none."""
        rows = self._placed
        places = self._cells.get_indexer(self._cells_at(self.ticks[rows] - steps))
        found = np.full(len(self.ticks), -1)
        found[rows] = np.append(rows, -1)[places]
        return found

    def repeated(self) -> Ints:
        """The rows whose unit has another above them in the same period."""
        return self._placed[self._cells.duplicated()]

    @lazy
    def _placed(self) -> Ints:
        """The rows that have a time and a unit."""
        return np.flatnonzero((self.ticks >= 0) & (self.units >= 0))

    @lazy
    def _cells(self) -> pd.Index:
        return self._cells_at(self.ticks[self._placed])

    def _cells_at(self, ticks: Ints) -> pd.Index:
        """A number for each pair of a placed row's unit and one of these periods."""
        last = int(self.ticks.max(initial=0))
        periods = (
            pd.RangeIndex(last + 1) if last < len(self.ticks) else pd.Index(self.ticks).unique()
        )
        places = periods.get_indexer(pd.Index(ticks))
        return pd.Index(
            np.asarray(self.units[self._placed] * (len(periods) + 1) + places, np.int64)
        )

    def refuse_repeats(self, user: str) -> None:
        for row in self.repeated()[:1]:
            raise DataError(
                f"The rows have the period of {self.times[row]} more than once in {self.source}, "
                f"but {user} needs one row a date. For a panel, name the units with by=; otherwise "
                "aggregate the repeats, or give finer times."
            )

    def require_one_series(self, user: str) -> None:
        if self.is_panel and (np.ptp(self.units) or self.ranks.max() < len(self.ticks) / 2):
            raise DataError(
                f"{user} follows one series, but the data is a panel. Fit each unit's rows in turn."
            )
        self.refuse_repeats(user)

    def require_frequency(self) -> None:
        if self.calendar.unit == IRREGULAR and self.calendar.is_inferred:
            raise DataError(
                f"The times in {self.source} have no regular step, so a lag is not defined. Give "
                f"their freq=, or freq={IRREGULAR!r} to take each as one step after the last. "
                "Days need their own time zone, and weeks the form 2020-W52."
            )

    def following(self, count: int) -> pd.Index:
        """The labels of the periods after the last."""
        times = following(self.times[self.order[-1:]], self.calendar, count)
        # In a zone, a change of the clocks may have moved a date off the index's frequency.
        if isinstance(self.times, pd.DatetimeIndex) and self.times.freq and self.times.tz is None:
            with suppress(ValueError):  # `freq` may have been another
                times = pd.DatetimeIndex(times, freq=self.times.freq)
        return as_digits(times, self.digits)


def following(last: pd.Index, calendar: Calendar, count: int) -> pd.Index:
    """So many periods after the one time in `last`; or their numbers, if it has no frequency."""
    if calendar.unit == IRREGULAR or isinstance(last, pd.CategoricalIndex):
        return pd.RangeIndex(1, count + 1, name="step")
    later = [calendar.after(last, step + 1) for step in range(count)]
    return later[0].append(later[1:]).rename(last.name)


def as_digits(times: pd.Index, digits: str) -> pd.Index:
    if digits and isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        return times.strftime(digits).astype(np.int64)
    return times
