"""Many series as rectangular arrays, a chunk at a time.

The rows of all series come as one `LongSeries`. A "segment" is a run of the rows of one series, and
a `Grid` lays some segments side by side, with a column for each period and NaN where there is no
row. Column 0 is the period before a segment, at which its recursions start or resume.

A "tick" numbers a period, and the "clock" gives its place in the seasons (see `data.series.long`).
"""

from typing import NamedTuple

import numpy as np

from qavg.core import limits
from qavg.core.arrays import Floats, Ints
from qavg.data.series.long import LongSeries, ranges

_CHUNK_CELLS = 1 << 17  # so that a chunk's arrays stay in the processor's cache
_CHUNK_SEGMENTS = 4096
_LONGEST_GAP = 1000  # a longer gap gets only this many columns, to bound the size of a grid
_ARRAYS_PER_CELL = 30  # that exist at once while a grid is fitted


class Segments(NamedTuple):
    """s runs of rows."""

    start: Ints  # (s,): the position of the first row
    stop: Ints  # (s,): one past that of the last; a segment may be empty
    tick_before: Ints  # (s,): of column 0

    @staticmethod
    def from_first_rows(long: LongSeries, start: Ints, stop: Ints) -> "Segments":
        """Segments that are not empty, and begin one period before their first rows."""
        return Segments(start, stop, long.ticks[start] - 1)

    def chunks(self, long: LongSeries) -> list[Ints]:
        """Group the segments' numbers by length, so that each group fills a grid of modest size."""
        rows = self.stop - self.start
        last_ticks = long.ticks[self.stop - 1] if len(long.ticks) else self.tick_before
        periods = np.minimum(np.maximum(last_ticks - self.tick_before, 0), rows * _LONGEST_GAP)
        cells = (1 + periods) * (1 + long.X.shape[1])
        order = np.argsort(-cells, kind="stable")
        chunks = []
        done = 0
        while done < len(order):
            count = int(np.clip(_CHUNK_CELLS // cells[order[done]], 1, _CHUNK_SEGMENTS))
            chunks.append(order[done : done + count])
            done += count
        return chunks


class Grid(NamedTuple):
    """s segments over t periods, with p predictors."""

    y: Floats  # (s, t)
    X: Floats  # (s, t, p): 0 where y is NaN
    weights: Floats  # (s, t): 0 where y is NaN
    ticks: Ints  # (s, t)
    clock: Ints  # (s, t)
    row: Ints  # (s, t): the position in the long series; -1 where there is no row
    length: Ints  # (s,): the columns up to each segment's last row

    @staticmethod
    def of(long: LongSeries, segments: Segments) -> "Grid":
        segment, rows = ranges(segments.start, segments.stop)
        column, length = _columns(long, segments, segment, rows)
        shape = (len(length), int(length.max()))
        predictors = long.X.shape[1]
        limits.require_memory(
            _ARRAYS_PER_CELL * shape[0] * shape[1] * (1 + predictors) * limits.FLOAT,
            f"A series of {shape[1]:,} periods with {predictors:,} predictors",
            "Use its recent rows, or fewer predictors.",
        )
        row = np.full(shape, -1)
        row[segment, column] = rows
        y = np.full(shape, np.nan)
        y[segment, column] = long.y[rows]
        is_known = ~np.isnan(y)
        X = np.zeros((*shape, predictors))
        X[is_known] = long.X[row[is_known]]
        weights = np.zeros(shape)
        weights[is_known] = long.weights[row[is_known]]

        # A period without a row counts on from the last one that has a row.
        columns = np.arange(shape[1])
        latest = np.maximum.accumulate(np.where(row >= 0, columns, 0), axis=1)

        def counted_on(values: Ints) -> Ints:
            offsets = np.repeat(segments.tick_before[:, None], shape[1], axis=1)
            offsets[segment, column] = values[rows] - column
            return np.take_along_axis(offsets, latest, axis=1) + columns

        return Grid(
            y=y,
            X=X,
            weights=weights,
            ticks=counted_on(long.ticks),
            clock=counted_on(long.clock),
            row=row,
            length=length,
        )


def _columns(long: LongSeries, segments: Segments, segment: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """The column of each of the segments' rows, and each segment's number of columns."""
    is_first = rows == segments.start[segment]
    previous = np.where(is_first, segments.tick_before[segment], long.ticks[rows - 1])
    steps = np.minimum(long.ticks[rows] - previous, _LONGEST_GAP)
    periods = np.bincount(segment, steps, len(segments.start)).astype(np.int64)
    return np.cumsum(steps) - (np.cumsum(periods) - periods)[segment], periods + 1
