"""`TimeAxis`: each row's time, period and unit, and the frequency of the periods.

Everything that depends on the order of rows in time reads it from here: lags, splits of a sample
and the dates of forecasts. `timing` builds the axis of a table.

`frames.calendar` defines the `Calendar`. Its field `unit` is a unit of time, such as a month, and
is `IRREGULAR` if the times have no frequency. Any other "unit" here is one series of a panel.
"""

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
    """The times of n rows, in the rows' own order.

    A "tick" is the number of a period in the calendar, so ticks skip a period that no row has. A
    "unit" is one series of a panel, such as a firm; in a single series every row has unit 0.
    """

    times: pd.Index  # (n,): dates, numbers or ordered categories
    ticks: Ints  # (n,): each row's period, from 0; -1 if it has no time
    units: Ints  # (n,): each row's unit, from 0; -1 if it has none
    calendar: Calendar
    names: tuple[str, ...] = ()  # of the columns or index levels that hold the times
    unit_names: tuple[str, ...] = ()  # of those that hold the units
    has_times: bool = True  # if not, `times` are the rows' numbers, and `ticks` their positions
    is_declared: bool = True  # False if the times are positions, or `time_guard` found them
    digits: str = ""  # the format of dates that came as numbers, such as 202003

    @property
    def source(self) -> str:
        """Where the times came from, for a message."""
        return (
            " and ".join(name if name == INDEX else repr(name) for name in self.names) or "`time`"
        )

    @lazy
    def order(self) -> Ints:
        """The positions of the rows, sorted by period and then by unit."""
        return np.lexsort([self.units, self.ticks])

    @lazy
    def ranks(self) -> Ints:
        """The rank of each row's period among those that have a row: `ticks` without gaps."""
        return np.unique(self.ticks, return_inverse=True)[1]

    @property
    def periods(self) -> pd.Index:
        """The time of each period that has a row, in rising order."""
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
        """The axis of some rows, each of which must have a time."""
        if not isinstance(rows, slice) and len(rows) and (np.diff(rows) == 1).all():
            rows = slice(rows[0], rows[-1] + 1)  # which keeps the frequency of an index
        undated = np.count_nonzero(self.ticks[rows] < 0)
        if undated:
            raise DataError(
                f"{undated} rows have no date in {self.source}, so their order is not known. "
                "Fill in their dates, or drop them."
            )
        return replace(self, times=self.times[rows], ticks=self.ticks[rows], units=self.units[rows])

    def lagged_rows(self, steps: int) -> Ints:
        """For each row, the position of its unit's row `steps` periods before; -1 if none."""
        rows = self._complete_rows
        positions = self._cells.get_indexer(self._cells_at(self.ticks[rows] - steps))
        lagged = np.full(len(self.ticks), -1)
        # A position of -1, for no such row, picks the -1 that is appended.
        lagged[rows] = np.append(rows, -1)[positions]
        return lagged

    def repeated(self) -> Ints:
        """The positions of the rows that repeat the unit and period of a row above them."""
        cells = np.sort(self._cells)  # with many rows, this is quicker and smaller than hashing
        if (cells[1:] != cells[:-1]).all():
            return np.zeros(0, np.int64)
        return self._complete_rows[self._cells.duplicated()]

    @lazy
    def _complete_rows(self) -> Ints:
        """The rows that have a time and a unit."""
        return np.flatnonzero((self.ticks >= 0) & (self.units >= 0))

    @lazy
    def _cells(self) -> pd.Index:
        """A key for the unit and period of each complete row."""
        return self._cells_at(self.ticks[self._complete_rows])

    def _cells_at(self, ticks: Ints) -> pd.Index:
        """An integer key for each complete row's unit, paired with its entry of `ticks`.

        A tick that no row has gives a key that is not in `_cells`.
        """
        last = int(self.ticks.max(initial=0))
        periods = (
            pd.RangeIndex(last + 1) if last < len(self.ticks) else pd.Index(self.ticks).unique()
        )
        positions = periods.get_indexer(pd.Index(ticks))
        return pd.Index(
            np.asarray(self.units[self._complete_rows] * (len(periods) + 1) + positions, np.int64)
        )

    def refuse_repeats(self, method: str) -> None:
        """Refuse a unit with two rows in one period. `method` is for the message."""
        panel = "Check the units" if self.unit_names else "For a panel, name the units with by="
        for row in self.repeated()[:1]:
            raise DataError(
                f"The rows have the period of {self.times[row]} more than once in {self.source}, "
                f"but {method} needs one row a date. {panel}; otherwise aggregate the repeats, or "
                "give finer times."
            )

    def require_one_series(self, method: str) -> None:
        """Refuse a panel, and a series with two rows in one period."""
        # Without named units, it takes about two rows a period to call the data a panel. Fewer are
        # reported as repeated dates.
        if self.is_panel and (np.ptp(self.units) or self.ranks.max() < len(self.ticks) / 2):
            raise DataError(
                f"{method} follows one series, but the data is a panel. "
                "Fit each unit's rows in turn."
            )
        self.refuse_repeats(method)

    def require_frequency(self) -> None:
        """Refuse times without a regular step, unless the user declared them irregular."""
        if self.calendar.unit == IRREGULAR and self.calendar.is_inferred:
            raise DataError(
                f"The times in {self.source} have no regular step, so a lag is not defined. Give "
                f"their freq=, or freq={IRREGULAR!r} to take each as one step after the last. "
                "Days need their own time zone, and weeks the form 2020-W52."
            )

    def following(self, count: int) -> pd.Index:
        """The labels of the `count` periods after the last, in the form that the data had."""
        times = following(self.times[self.order[-1:]], self.calendar, count)
        # In a zone, a change of the clocks may have moved a date off the index's frequency.
        if isinstance(self.times, pd.DatetimeIndex) and self.times.freq and self.times.tz is None:
            with suppress(ValueError):  # the option `freq` may differ from the index's
                times = pd.DatetimeIndex(times, freq=self.times.freq)
        return as_digits(times, self.digits)


def following(last: pd.Index, calendar: Calendar, count: int) -> pd.Index:
    """The `count` periods after the one time in `last`; 1 to `count` if there is no frequency."""
    if calendar.unit == IRREGULAR or isinstance(last, pd.CategoricalIndex):
        return pd.RangeIndex(1, count + 1, name="step")
    later = [calendar.after(last, step + 1) for step in range(count)]
    return later[0].append(later[1:]).rename(last.name)


def as_digits(times: pd.Index, digits: str) -> pd.Index:
    """Dates as whole numbers in the format `digits`, such as 202003; unchanged if it is empty."""
    if digits and isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        return times.strftime(digits).astype(np.int64)
    return times
