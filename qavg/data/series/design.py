"""`SeriesDesign`: a training sample of one series or of many, with its timeline and its reader.

`long` defines "ticks" and the "clock", and `units` the "units".
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from qavg.core.arrays import Ints
from qavg.core.lazy import lazy
from qavg.data.design.design import Design
from qavg.data.matrix import DenseMatrix
from qavg.data.series.history import SeriesReader
from qavg.data.series.long import LongSeries, TimedRows, sorted_rows
from qavg.data.series.placement import SeriesEnd
from qavg.data.series.readers.base import TimedReader, TrainingRows
from qavg.data.series.readers.many_series import ManySeriesReader
from qavg.data.series.readers.one_series import OneSeriesReader
from qavg.data.series.timeline import Timeline, locate
from qavg.data.series.units import unit_labels
from qavg.frames.calendar import IRREGULAR
from qavg.frames.time_axis import TimeAxis


def has_units(design: Design) -> bool:
    """Whether the user named the units of the rows, with `by` or in an index beside their dates."""
    axis = design.timing.axis
    keys = design.timing.keys
    is_named = keys.by is not None and keys.is_declared
    return is_named or (axis.is_declared and bool(axis.unit_names))


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesDesign(Design):
    """A design whose rows are series. A lone series must be in time order."""

    @staticmethod
    def of(design: Design) -> "SeriesDesign":
        """The design as series. Its constant columns are kept as one number, for a large sample."""
        own = {field.name: getattr(design, field.name) for field in fields(design)}
        if not np.ptp(design.weights):
            own["weights"] = np.broadcast_to(design.weights[0], len(design))
        if design.width == 1:
            own["matrix"] = DenseMatrix(
                np.broadcast_to(design.matrix.dense()[0, 0], (len(design), 1))
            )
        return SeriesDesign(**own)

    @property
    def timeline(self) -> Timeline:
        return self._in_time[0]

    @property
    def timed_rows(self) -> TimedRows:
        """Its own rows, as ones to predict."""
        return self._in_time[1]

    @lazy
    def reader(self) -> TimedReader:
        series = SeriesReader.of(self)
        timeline = self.timeline
        if timeline.units is None:
            return OneSeriesReader(series=series, timeline=timeline)
        long = self.timed_rows.observed
        last = long.spans(np.arange(len(timeline.units)))[1] - 1
        return ManySeriesReader(series=series, timeline=timeline, last_responses=long.y[last])

    def read(self, newdata: object, more: Mapping[str, object]) -> TimedRows:
        """Read rows to predict, with this sample at hand for those that overlap it."""
        reader = self.reader
        if newdata is None and not reader.recursion.looks_ahead(None, more):
            return self.timed_rows_as_given
        return reader.read(newdata, more, TrainingRows(self, self.timed_rows.observed))

    @lazy
    def _in_time(self) -> tuple[Timeline, TimedRows]:
        axis = self.time_axis()
        is_many = has_units(self)
        if is_many:
            end = SeriesEnd.of(axis.take(np.array([axis.ticks.argmin(), axis.ticks.argmax()])))
        else:
            end = SeriesEnd.of(axis, self.response)
        # Ordered categories, and the numbers of the rows of several units, have no scale.
        has_scale = not isinstance(axis.times, pd.CategoricalIndex)
        has_scale &= axis.has_times or not is_many
        is_regular = has_scale and axis.calendar.unit != IRREGULAR
        order = sorted_rows(axis.units, axis.ticks)
        long = self._as_long(axis, order, end if is_regular else None)
        start, stop = long.spans(np.arange(long.series[-1] + 1))
        last_rows = stop - 1 if isinstance(order, slice) else order[stop - 1]
        by = list(axis.unit_names) or self.timing.keys.by
        times = axis.times
        has_freq = isinstance(times, pd.DatetimeIndex) and times.tz is None and not is_many
        timeline = Timeline(
            end=end,
            is_regular=is_regular,
            freq=str(getattr(times, "freqstr", None) or "") if has_freq else "",
            time_names=axis.names if axis.has_times else (),
            unit_names=axis.unit_names,
            units=unit_labels(self.data, by, self.rows[last_rows]) if is_many else None,
            first_ticks=long.ticks[start],
            last_ticks=long.ticks[stop - 1],
            last_times=times[last_rows] if has_scale else pd.RangeIndex(len(stop)),
        )
        rows = TimedRows(
            matrix=self.matrix,
            offset=self.offset,
            index=self.index,
            targets=long,
            order=order,
            observed=long,
            resumes=np.zeros(len(stop), bool),
            units=timeline.units,
            last_times=timeline.last_times,
            last_ticks=timeline.last_ticks,
        )
        return timeline, rows

    @lazy
    def timed_rows_as_given(self) -> TimedRows:
        """`timed_rows`, in the order of the user's data."""
        given = self.in_data_order()
        if given is self:
            return self.timed_rows
        order = np.argsort(np.argsort(self.rows))[self.timed_rows.order]
        return replace(
            self.timed_rows,
            matrix=given.matrix,
            offset=given.offset,
            index=given.index,
            order=order,
        )

    def _as_long(self, axis: TimeAxis, order: Ints | slice, end: SeriesEnd | None) -> LongSeries:
        """The rows in that order. `end` has their calendar; without one, ticks only count rows.

        There may be tens of millions, so nothing is copied that need not be.
        """
        if end is None:
            ticks = clock = (axis.ticks - axis.ticks.max())[order]
        else:
            ticks, clock = locate(end, axis.times[order])
        X = np.zeros((len(self), 0))
        if self.width > 1:
            X = self.matrix.dense(range(1, self.width))[order]
        are_equal = not np.ptp(self.weights)
        numbers = np.cumsum(np.bincount(axis.units) > 0) - 1  # a unit may have lost all its rows
        return LongSeries(
            series=numbers[axis.units[order]],
            ticks=ticks,
            clock=clock,
            y=self.y[order],
            X=X,
            weights=self.weights if are_equal else self.weights[order],
        )
