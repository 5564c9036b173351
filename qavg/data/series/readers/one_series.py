"""`OneSeriesReader`: reads the new rows of a lone series.

The `RecursionReader` of `data.series.history` places them, and refuses what is uncertain. This adds
their ticks and clock readings, which `data.series.long` defines.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qavg.core.arrays import Ints, Mask
from qavg.core.stored import stored
from qavg.core.types import Table
from qavg.data.matrix import Rows
from qavg.data.series.history import SeriesRows
from qavg.data.series.long import LongSeries, TimedRows
from qavg.data.series.placement import Placement
from qavg.data.series.readers.base import TimedReader, TrainingRows, as_long
from qavg.data.series.timeline import Future


@stored("one series reader", shared=True)
@dataclass(frozen=True, kw_only=True)
class OneSeriesReader(TimedReader):
    """The `Reader` of a lone series."""

    def read(
        self, newdata: object, more: Mapping[str, object], fitted: TrainingRows | None = None
    ) -> TimedRows:
        rows = self.recursion.read(newdata, more, None if fitted is None else fitted.design)
        assert isinstance(rows, SeriesRows)
        assert rows.placed is not None
        is_ahead = bool(more.get("ahead"))
        # The history has any training rows before the new ones, and the row ahead after them.
        stop = len(rows.history.y) - is_ahead
        start = stop - len(rows.placed.steps)
        if self.timeline.is_regular:
            ticks, clock = self._on_calendar(rows.placed, follows=bool(more.get("follows")))
            if fitted is not None:
                ticks = np.append(fitted.long.ticks[:start], ticks)
                clock = np.append(fitted.long.clock[:start], clock)
        elif rows.history.resumes:
            ticks = clock = rows.placed.steps
        else:
            ticks = clock = self.timeline.first_ticks + np.arange(stop)
        long = as_long(rows.history, np.zeros(stop, np.int64), ticks, clock)
        targets = long.take(slice(start, None))
        last_ticks, last_times = self._end(targets, rows.placed)
        timed = TimedRows(
            matrix=rows.matrix,
            offset=rows.offset,
            index=rows.index,
            targets=targets,
            order=rows.placed.order,
            observed=long.known(),
            resumes=np.array([rows.history.resumes]),
            units=None,
            last_times=last_times,
            last_ticks=last_ticks,
        )
        if is_ahead:
            return replace(self.next_rows(timed, np.zeros(1, np.int64)), index=rows.index)
        return timed

    def rows_ahead(
        self, predictors: Table | None, rows: TimedRows | None, series: Ints, future: Future
    ) -> Rows:
        reader = self.recursion
        if rows is not None and self.timeline.is_regular:
            span = reader.end.span[:1].append(rows.last_times)
            reader = replace(reader, end=replace(reader.end, span=span))
        table = reader.rows_ahead(len(future.labels), predictors)
        return self.series.recipe.rows_of(self.series.frame_of(table))

    def numbered(self, table: pd.DataFrame, has_response: Mask) -> tuple[Ints, None]:
        return np.zeros(len(table), np.int64), None

    def _on_calendar(self, placed: Placement, follows: bool) -> tuple[Ints, Ints]:
        """The new rows' ticks and clock. Rows that are said to follow the fit leave no gap."""
        timeline = self.timeline
        if placed.times is None:
            _, last_reading = timeline.locate(timeline.last_times)
            return placed.steps, last_reading + placed.steps
        ticks, clock = timeline.locate(placed.times)
        return placed.steps if follows else ticks, clock

    def _end(self, new: LongSeries, placed: Placement) -> tuple[Ints, pd.Index]:
        """The tick and the time of the last response: of the new rows, or else of the fit."""
        timeline = self.timeline
        last = np.flatnonzero(~np.isnan(new.y))[-1:]
        if not len(last):
            return timeline.last_ticks, timeline.last_times
        ticks = new.ticks[last]
        if not timeline.is_regular:
            return ticks, timeline.last_times
        if placed.times is None:
            return ticks, timeline.end.calendar.after(timeline.last_times, int(ticks[0]))
        return ticks, placed.times[last]
