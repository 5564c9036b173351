"""`TimedReader`: what the readers of one series and of many share.

`data.series.long` defines "ticks" and the "clock", and `data.series.units` the "units".
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.types import Table
from qavg.data.design.design import Design
from qavg.data.matrix import DenseMatrix, Rows
from qavg.data.series.history import History, RecursionReader, SeriesReader
from qavg.data.series.long import LongSeries, TimedRows, sorted_rows
from qavg.data.series.timeline import Future, Timeline


class TrainingRows(NamedTuple):
    """The training sample, in both its forms. A loaded model lacks it."""

    design: Design
    long: LongSeries


@dataclass(frozen=True, kw_only=True)
class TimedReader(ABC):
    """The `Reader` of a model of series that knows their seasons."""

    series: SeriesReader
    timeline: Timeline

    @property
    def recursion(self) -> RecursionReader:
        """The reader of a recursive model with the same times, whose keywords this one has."""
        return RecursionReader(series=self.series, end=self.timeline.end)

    @property
    def keywords(self) -> tuple[str, ...]:
        return self.recursion.keywords

    @abstractmethod
    def read(
        self, newdata: object, more: Mapping[str, object], fitted: TrainingRows | None = None
    ) -> TimedRows:
        """Read new rows, with the keywords of `RecursionReader.read` in `more`."""

    @abstractmethod
    def rows_ahead(
        self, predictors: Table | None, rows: TimedRows | None, series: Ints, future: Future
    ) -> Rows:
        """The model's rows for the `future` of some series, after the fit or the newer `rows`."""

    @abstractmethod
    def numbered(self, table: pd.DataFrame, has_response: Mask) -> tuple[Ints, pd.Index | None]:
        """Each row's series, and all the units: the fit's, and then any new ones."""

    def later(self, table: pd.DataFrame, response: Floats, steps: Ints) -> TimedRows:
        """Read the rows of a backtest that follow its window, `steps` periods after its last.

        The series' last times are left as those of the fit.
        """
        timeline = self.timeline
        series, units = self.numbered(table, ~np.isnan(response))
        rows = self.series.following(self.series.frame_of(table), response)
        times = timeline.end.times_of(table) if timeline.is_regular else None
        ticks, clock = (steps, steps) if times is None else timeline.locate(times)
        order = sorted_rows(series, ticks)
        long = as_long(rows.history, series, ticks, clock).take(order)
        seen = len(timeline.last_ticks)
        return TimedRows(
            matrix=rows.matrix,
            offset=rows.offset,
            index=rows.index,
            targets=long,
            order=order,
            observed=long.known(),
            resumes=np.arange(seen if units is None else len(units)) < seen,
            units=units,
            last_times=timeline.last_times,
            last_ticks=timeline.last_ticks,
        )

    def next_rows(self, rows: TimedRows | None, series: Ints) -> TimedRows:
        """The period after each of these series' last response, for a model without predictors."""
        future = self.timeline.future(rows, series, 1)
        ends = self.timeline if rows is None else rows
        ahead = intercepts(future.labels)
        unknown = History(X=ahead.matrix.dense(), y=np.full(len(series), np.nan))
        return TimedRows(
            matrix=ahead.matrix,
            offset=ahead.offset,
            index=ahead.index,
            targets=as_long(unknown, series, future.ticks[:, 0], future.clock[:, 0]),
            order=slice(None),
            observed=LongSeries.empty(0) if rows is None else rows.observed,
            resumes=np.ones(len(ends.last_ticks), bool) if rows is None else rows.resumes,
            units=ends.units,
            last_times=ends.last_times,
            last_ticks=ends.last_ticks,
        )


def as_long(history: History, series: Ints, ticks: Ints, clock: Ints) -> LongSeries:
    """The first rows of a history, one for each of the `ticks`, in their own order."""
    count = len(ticks)
    return LongSeries(
        series, ticks, clock, history.y[:count], history.X[:count, 1:], np.ones(count)
    )


def intercepts(index: pd.Index) -> Rows:
    """The rows of a model without predictors."""
    count = len(index)
    return Rows(matrix=DenseMatrix(np.ones((count, 1))), offset=np.zeros(count), index=index)
