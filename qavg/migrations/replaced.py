"""Reads saved models of file format 1: the stored classes that format 2 replaced.

Each class keeps the stored name and the fields that it had in format 1. Its ``restored`` method,
which `storage.decode` calls, returns the current object; that class explains the fields. A class
without the method is only a part of another one here. Nothing in this module is ever written.

`core.stored` explains stored classes. The last four classes and the two functions convert what a
recursive model, such as CAViaR, kept of the end of its training series into a `SeriesEnd`, with
which `data.series.placement` lines up new rows in time.
"""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.core.stored import stored
from qavg.data.series.autoregression import LagReader
from qavg.data.series.history import RecursionReader, SeriesReader
from qavg.data.series.placement import SeriesEnd
from qavg.formula.functions.base import Transform
from qavg.formula.state import SavedTransformState, TransformState
from qavg.formula.syntax import Node
from qavg.frames.calendar import WORKING_DAY, Calendar, as_periods
from qavg.frames.dates import DIGIT_FORMATS, is_dated
from qavg.frames.keys import INDEX
from qavg.frames.values import Level
from qavg.inference.covariance import Covariance, CovarianceRoot
from qavg.results.inference import Coefficients
from qavg.results.saving.records import SavedInference, SavedOutcome

_DATES = "<dates>"  # the `kind` of a time range whose times are dates, in microseconds
_DAY = 86_400e6  # microseconds
_NEW_YEAR_1970 = 0  # 1 January 1970, as `Calendar.holidays` counts days; see `_date_range`
_WEEKEND = 3  # days from a Friday to a Monday


@stored("memory")
@dataclass(frozen=True, kw_only=True)
class _TransformStateV1:
    """A `TransformState` without `whole_column` and `narrow`."""

    constants: dict[Node, object]
    transforms: dict[Node, Transform[Any]]
    functions: dict[Node, object]
    is_text: dict[str, bool]
    orders: dict[str, list[Level]]

    def restored(self) -> TransformState:
        return SavedTransformState(**vars(self), whole_column={}, narrow=[]).restored()


@stored("lags reader")
@dataclass(frozen=True, kw_only=True)
class _LagReaderV1:
    """A `LagReader` without the times of the fit and its last values."""

    name: str
    max_lag: int
    delays: list[int]
    intercept: bool

    def restored(self) -> LagReader:
        """Return the reader, with NaN for the last values."""
        unknown = np.full(max(self.max_lag, *self.delays), np.nan)
        return LagReader(**vars(self), end=None, latest=unknown)


@stored("spread")
@dataclass(frozen=True, kw_only=True)
class _CovarianceV1:
    """A `Covariance` without `adjustment`."""

    root: CovarianceRoot
    df: int
    label: str
    signs: Floats | None
    bridge: bool
    notes: tuple[str, ...]
    lags: int | None
    doubts: tuple[str, ...]

    def restored(self) -> Covariance:
        return Covariance(**vars(self))


@stored("inference")
@dataclass(frozen=True, kw_only=True)
class _SavedInferenceV1:
    """A `SavedInference` without `adjustment`."""

    df: int | None
    conf_ints: dict[float, SavedOutcome[pd.DataFrame]]
    covariance: SavedOutcome[pd.DataFrame] | None
    coefficients: SavedOutcome[Coefficients] | None
    band_columns: SavedOutcome[list[int]] | None

    def restored(self) -> SavedInference:
        return SavedInference(**vars(self))


@stored("span")
@dataclass(frozen=True, kw_only=True)
class _TimeRangeV1:
    """The first and the last time of the training sample, and the steps between its times."""

    kind: str | None  # _DATES, or the column that has numbered times; None if the index has them
    first: float
    last: float
    offset: float | None  # no longer used
    last_label: str  # no longer used
    shortest_step: float  # between consecutive times
    longest_step: float


@stored("ending")
@dataclass(frozen=True, kw_only=True)
class _FutureIndexV1:
    """The labels at the end of the training sample, from which forecasts were labelled."""

    recent: pd.Index  # the last 30 times; empty if they were only the rows' numbers
    following: pd.Index  # the label of the period after the sample


@stored("trace")
@dataclass(frozen=True, kw_only=True)
class _ResponseHashesV1:
    """The times and hashes with which new rows were aligned with the training sample."""

    span: _TimeRangeV1 | None  # if None, the times are taken to be the rows' numbers from 0
    ending: _FutureIndexV1
    openings: dict[int, str]  # checksums of the first responses; no longer used
    endings: dict[int, str]  # checksums of the last k responses, by k


@stored("continuing reader")
@dataclass(frozen=True, kw_only=True)
class _RecursionReaderV1:
    """A `RecursionReader` whose `trace` has since become a `SeriesEnd`."""

    series: SeriesReader
    trace: _ResponseHashesV1

    def restored(self) -> RecursionReader:
        span = self.trace.span
        recent = self.trace.ending.recent
        following = self.trace.ending.following
        if span is not None and span.kind == _DATES:
            times, calendar = _date_range(span, recent)
            name = None if recent.name is None else str(recent.name)
        else:
            times, calendar = _number_range(span, following)
            name = None if span is None else span.kind
        # Dates that came as whole numbers, such as 202003, are to be labelled that way again.
        spells_dates = is_dated(times) and following.dtype.kind in "iu"
        end = SeriesEnd(
            names=(name or INDEX,),
            span=times,
            calendar=calendar,
            digits=DIGIT_FORMATS[len(str(following[0]))] if spells_dates else "",
            has_times=is_dated(times) or name is not None,
            has_gaps=True,  # the file does not say
            checksums=self.trace.endings,
            is_rounded=False,  # format 1 hashed the responses without rounding them to float32
        )
        return RecursionReader(series=self.series, end=end)


def _date_range(span: _TimeRangeV1, recent: pd.Index) -> tuple[pd.Index, Calendar]:
    """Return the first and the last date, and the calendar inferred from the recent dates."""
    last = cast(pd.DatetimeIndex | pd.PeriodIndex, recent[-1:])
    length = pd.Timedelta(microseconds=span.last - span.first)
    if isinstance(last, pd.PeriodIndex):
        first: pd.Index = as_periods(last.to_timestamp() - length, last)
    else:
        first = last - length
    # The file has only the name of the frequency, which lacks any holidays.
    calendar = Calendar.of(pd.Index(list(recent)), None)
    is_daily = calendar.unit == WORKING_DAY and calendar.step == 1
    if is_daily and span.longest_step > (_WEEKEND + 0.5) * _DAY:
        # A step longer than a weekend shows that the series had holidays, though perhaps none among
        # the recent dates. `SeriesEnd` takes days that new rows skip for holidays only if its
        # calendar has at least one. So add a made-up one: a New Year's Day, long ago.
        calendar = replace(calendar, holidays=(_NEW_YEAR_1970, *calendar.holidays))
    return first.append(last), calendar


def _number_range(span: _TimeRangeV1 | None, following: pd.Index) -> tuple[pd.Index, Calendar]:
    """Return the first and the last of numbered times, and a calendar of their shortest step."""
    ends = pd.Index([0, following[0] - 1] if span is None else [span.first, span.last])
    step = 1 if span is None else span.shortest_step
    if (ends % 1 == 0).all() and step % 1 == 0:
        return ends.astype(np.int64), Calendar.of(ends, int(step))
    return ends, Calendar.of(ends, step)
