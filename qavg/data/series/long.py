"""The rows of one series or of many, as flat arrays in order of series and time.

A "tick" numbers a period, with 0 for the last one of the training sample. A holiday has a tick, and
is a period without a row. The "clock" gives a row's place in the seasons. It moves with the
tick, but may count from another start, and follows summer time (see `frames.seasons`).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.lazy import lazy
from qavg.data.matrix import Rows


class LongSeries(NamedTuple):
    """n rows, sorted by series and then by tick. No two share both."""

    series: Ints  # (n,): from 0
    ticks: Ints  # (n,)
    clock: Ints  # (n,)
    y: Floats  # (n,): the response less the offset
    X: Floats  # (n, p): the predictors, without the intercept
    weights: Floats  # (n,)

    @staticmethod
    def empty(predictors: int) -> "LongSeries":
        whole = np.zeros(0, np.int64)
        return LongSeries(whole, whole, whole, np.zeros(0), np.zeros((0, predictors)), np.zeros(0))

    def take(self, rows: Ints | Mask | slice) -> "LongSeries":
        return LongSeries._make(field[rows] for field in self)

    def known(self) -> "LongSeries":
        """The rows that have a response."""
        return self.take(~np.isnan(self.y))

    def spans(self, series: Ints) -> tuple[Ints, Ints]:
        """For each of these series, the position of its first row and one past that of its last."""
        return np.searchsorted(self.series, series), np.searchsorted(self.series, series, "right")

    def latest_rows(self, series: Ints, ticks: Ints) -> Ints:
        """The position of each series' last row up to its tick; -1 if it has none."""
        return latest_rows(self.series, self.ticks, series, ticks)

    def rows_at(self, series: Ints, ticks: Ints) -> Ints:
        """The position of each series' row at its tick; -1 if it has none."""
        rows = self.latest_rows(series, ticks)
        return np.where(self.ticks[rows] == ticks, rows, -1) if len(self.ticks) else rows


def latest_rows(own_series: Ints, own_ticks: Ints, series: Ints, ticks: Ints) -> Ints:
    """`LongSeries.latest_rows`, among any rows that are sorted by series and tick."""
    if not len(own_ticks):
        return np.full(len(series), -1)
    first = own_ticks.min()
    width = own_ticks.max() - first + 2

    def keys(of_series: Ints, at: Ints) -> Ints:
        return np.asarray(of_series * width + np.clip(at - first + 1, 0, width - 1))

    rows = np.searchsorted(keys(own_series, own_ticks), keys(series, ticks), "right") - 1
    return np.where((rows >= 0) & (own_series[rows] == series), rows, -1)


def ranges(start: Ints, stop: Ints) -> tuple[Ints, Ints]:
    """Several ranges end to end: the number of each entry's range, and the entry itself."""
    lengths = stop - start
    number = np.repeat(np.arange(len(lengths)), lengths)
    skipped = start - (np.cumsum(lengths) - lengths)
    return number, np.arange(len(number)) + skipped[number]


def sorted_rows(series: Ints, ticks: Ints) -> Ints | slice:
    """The order that sorts rows by series and tick. It is a slice if they are sorted already."""
    is_later = (series[1:] == series[:-1]) & (ticks[1:] > ticks[:-1])
    if ((series[1:] > series[:-1]) | is_later).all():
        return slice(None)
    return np.lexsort([ticks, series])


@dataclass(frozen=True, eq=False, kw_only=True)
class TimedRows(Rows):
    """Rows to predict, in the order that they were given in, with the responses that lead to them.

    There are s series: those of the fit, and then any that it did not see.
    """

    targets: LongSeries  # these rows; y is NaN where it is not known
    order: Ints | slice  # sorts the rows as given into `targets`
    observed: LongSeries  # the responses that the recursions are to read
    resumes: Mask  # (s,): whether a series goes on from the fit's end, or starts anew
    units: pd.Index | None  # (s,): the series' labels; None for a lone series
    last_times: pd.Index  # (s,): of each series' last response, in the fit or here
    last_ticks: Ints  # (s,): the same, as ticks

    def as_given(self, values: Floats) -> Floats:
        """Put (..., n) values from the order of `targets` into that of the rows as given."""
        return values if isinstance(self.order, slice) else values[..., np.argsort(self.order)]

    @lazy
    def predicted(self) -> dict[object, Floats]:
        """A cache of their predictions, by the rule that made them, which serves many quantiles."""
        return {}
