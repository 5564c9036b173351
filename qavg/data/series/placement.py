"""Where new rows of a series lie in time, relative to the training sample.

`SeriesEnd` is what a model keeps of that sample: its first and last times, its calendar, and hashes
of its last responses. So a fitted model and a loaded one follow one rule. `SeriesEnd.place` gives a
`Placement`, which counts periods from the last training row.

Dates, and times that the user declared with the option `time`, place the rows. Row numbers may
start again in new data, so where they point into the training sample, the responses must match it
too. What is uncertain is refused.

A "tick" is the number of a period in the `Calendar`, and a "step" is a tick less that of the last
training row. On an `IRREGULAR` calendar, each time in the data is one period after the one before.
"""

import hashlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints
from qavg.core.stored import stored
from qavg.exceptions import DataError
from qavg.frames.calendar import IRREGULAR, NANOSECOND, Calendar, as_periods, in_zone_of
from qavg.frames.dates import is_dated
from qavg.frames.keys import INDEX
from qavg.frames.time_axis import TimeAxis, as_digits, following
from qavg.frames.time_guard import ColumnRoles
from qavg.frames.timing import TimeKeys, labels_of, time_axis

FOLLOWS = "If they come straight after the fit's last row, one after another, pass follows=True."
_CHECKED = 30  # the last k responses are hashed for each k up to this, and then for doublings of k
# Hashes for consecutive k reveal the responses one by one, by trial. So the k up to which all are
# hashed is also capped at this share of the rows.
_CHECKED_SHARE = 0.1
_CHECKSUM_DIGITS = 4  # hexadecimal; too few to recover a longer run of responses


class Placement(NamedTuple):
    """The positions in time of m new rows."""

    order: Ints  # (m,): the permutation that sorts them by time
    steps: Ints  # (m,): in that order, the periods since the fit's last row
    times: pd.Index | None  # in that order; None if they have none on the fit's scale
    start: int  # the step of the fit's first row


@stored("series end")
@dataclass(frozen=True, kw_only=True)
class SeriesEnd:
    """What is needed to align new rows with a training sample, without holding its rows."""

    names: tuple[str, ...]  # of the columns or index levels of the times
    span: pd.Index  # the first time and the last
    calendar: Calendar
    digits: str  # the format of dates that came as numbers, such as 202003; or empty
    has_times: bool  # False for numbers that nobody declared to be times
    has_gaps: bool  # whether the training sample skips a period
    checksums: dict[int, str]  # for some lengths k, a hash of the last k responses
    # Whether the responses were hashed as float32, so that rounding in a text file does not change
    # the hash. It is False only for models from older files.
    is_rounded: bool = True

    @staticmethod
    def of(axis: TimeAxis, response: Floats | None = None) -> "SeriesEnd":
        """Summarise a training sample whose rows are in time order."""
        n = len(axis.ticks)
        # Ordered categories have no scale for new rows, so they are treated as row numbers from 0.
        is_ranked = isinstance(axis.times, pd.CategoricalIndex)
        return SeriesEnd(
            names=() if is_ranked else axis.names,
            span=pd.Index([0, n - 1]) if is_ranked else axis.times[[0, -1]],
            calendar=axis.calendar,
            digits=axis.digits,
            has_times=is_dated(axis.times) or (axis.is_declared and not is_ranked),
            has_gaps=bool((np.diff(axis.ticks) > 1).any()),
            checksums={} if response is None else _checksums(response),
        )

    def place(
        self, table: pd.DataFrame, follows: bool, measured: Collection[str] = ()
    ) -> Placement | None:
        """Place a table's rows by their times, or straight after the fit if `follows` is set.

        Returns None if neither is possible. `measured` names the columns that hold the series'
        values, which are not to be taken for times.
        """
        times = self.times_of(table) if self.has_times or not follows else None
        if times is None and (follows or not len(table)):
            axis = time_axis(table, TimeKeys(), ColumnRoles(measured))
            return Placement(axis.order, np.arange(len(table)) + 1, None, start=0)
        if times is None:
            return None
        if not self.has_times and not times.is_monotonic_increasing:
            raise DataError("The rows of `newdata` are not in order of their numbers; sort them.")
        order = times.argsort(kind="stable")
        times = times[order]
        ticks = self.ticks(times, self.span)
        # The first two ticks are those of the fit's first and last rows.
        start = int(ticks[0] - ticks[1])
        steps = ticks[2:] - ticks[1]
        if (np.diff(steps) == 0).any():
            raise DataError(
                f"`newdata` has the period of {times[int(np.diff(steps).argmin())]} more than "
                "once, but the model follows one series. Give one row a period."
            )
        if follows and steps[0] <= 0:
            raise DataError(f"follows=True, but {times[0]} is not after the fit's {self.span[-1]}.")
        return Placement(order, np.arange(len(steps)) + 1 if follows else steps, times, start)

    def ticks(self, times: pd.Index, fitted: pd.Index) -> Ints:
        """The period numbers of the training times `fitted`, and then of the new `times`."""
        return self._calendar_for(times).ticks(fitted.append(times))

    def adjoins(self, placed: Placement) -> bool:
        """Whether `placed.steps` can be trusted without comparing responses.

        They cannot after the end of an irregular series, nor for mere row numbers that point into
        the training sample.
        """
        if placed.times is None:
            return True
        if placed.steps[0] > 0:
            return self.calendar.unit != IRREGULAR
        return self.has_times

    def refuse_gaps(self, placed: Placement) -> None:
        """Refuse new rows that skip a period, since a recursion needs every row.

        Gaps within the training sample pass if that sample had gaps itself.
        """
        if placed.times is None:
            return
        is_unknown = placed.steps[0] > 0 and not self.adjoins(placed)
        skips = np.diff(placed.steps, prepend=min(placed.steps[0] - 1, 0)) > 1
        skips &= (placed.steps > 0) | (not self.has_gaps)
        if skips.any() or is_unknown:
            raise DataError(
                f"The fit ends at {self.span[-1]}, and `newdata` may lack rows before "
                f"{placed.times[int(skips.argmax())]}. Give every row from the fit's last on, with "
                f"NaN for a response that was not observed. {FOLLOWS}"
            )

    def ends_with(self, responses: Floats) -> bool | None:
        """Whether these are the fit's last responses; None if they are too few to tell."""
        length = max((k for k in self.checksums if k <= len(responses)), default=None)
        if length is None:
            return None
        return _checksum(responses[-length:], self.is_rounded).startswith(self.checksums[length])

    def label_after(self, placed: Placement, table: pd.DataFrame) -> pd.Index:
        """The label of the period after the table's rows, in their time zone."""
        if placed.times is None:
            later = following(self.span[-1:], self.calendar, len(placed.steps) + 1)
        else:
            later = following(placed.times[-1:], self.calendar, 1)
            labels = labels_of(table, self.names)
            if isinstance(later, pd.DatetimeIndex) and isinstance(labels, pd.DatetimeIndex):
                later = in_zone_of(later, labels)
        return as_digits(later[-1:], self.digits)

    def times_of(self, table: pd.DataFrame) -> pd.Index | None:
        """The table's times, converted to the type of the fit's; None if it has no such times."""
        times = labels_of(table, self.names)
        span = self.span
        if times is None and not self.has_times and span[0] == 0:  # an index of names, say
            times = pd.RangeIndex(len(table))
        if times is None or not len(times):
            return None
        if not is_dated(span):
            is_named = self.names == (INDEX,) or times.name in self.names
            return times if times.dtype.kind in "iuf" and is_named else None
        if isinstance(times, pd.PeriodIndex) and times.dtype != span.dtype:
            times = times.to_timestamp()
        if isinstance(times, pd.DatetimeIndex) and isinstance(span, pd.PeriodIndex):
            return as_periods(times, span)
        if isinstance(times, pd.DatetimeIndex) and isinstance(span, pd.DatetimeIndex):
            # The calendar counts in nanoseconds where the time of day matters.
            if (times.tz is None) != (span.tz is None) and self.calendar.unit == NANOSECOND:
                raise DataError(
                    "Either the fit's times or those of `newdata` lack a time zone, so it is not "
                    "known how their hours line up. Make them alike with tz_localize()."
                )
            return times if times.tz == span.tz else in_zone_of(times, span)
        return times if type(times) is type(span) else None

    def _calendar_for(self, times: pd.Index) -> Calendar:
        """The fit's calendar, extended with the holidays that the new times imply.

        If holidays were inferred from missing dates, so are those among the new rows. Between the
        fit and the new rows, a missing day counts as a holiday only if the same day of the year was
        one in the fit.
        """
        calendar = self.calendar
        if not (calendar.is_inferred and calendar.holidays):
            return calendar
        first, last = self.span
        for outside in (times[times <= first], times[times >= last]):
            calendar = calendar.with_holidays(outside)
        between = self.calendar.with_holidays(self.span[-1:].append(times[times >= last][:1]))
        known = set(map(_day_of_year, self.calendar.holidays))
        recurring = [day for day in between.holidays if _day_of_year(day) in known]
        return replace(calendar, holidays=tuple(sorted({*calendar.holidays, *recurring})))


def _day_of_year(day: int) -> str:
    """The month and day, as in '12-25', of a number of days since 1970."""
    return str(np.datetime64(day, "D"))[-len("01-01") :]


def _checksums(response: Floats) -> dict[int, str]:
    """Short hashes of the last k responses, for k = 1, 2, 3, ... and then doubling up to n."""
    n = len(response)
    every = max(min(_CHECKED, int(_CHECKED_SHARE * n)), 1)
    doubles = (min(every * 2**power, n) for power in range(n.bit_length() + 1))
    return {
        length: _checksum(response[-length:], is_rounded=True)[:_CHECKSUM_DIGITS]
        for length in sorted({*range(1, every), *doubles})
    }


def _checksum(responses: Floats, is_rounded: bool) -> str:
    with np.errstate(over="ignore", under="ignore"):
        values = responses.astype("<f4" if is_rounded else "<f8") + 0  # so that -0.0 is 0.0
    return hashlib.blake2b(values.tobytes(), digest_size=8).hexdigest()
