"""Reads new rows of one series or of many as `TimedRows`, for a model that follows their calendar.

`OneSeriesReader` leaves the placing of new rows to the `RecursionReader` of `history`.
`ManySeriesReader` places each row by its unit and its time. Unlike a lone series, a unit may skip
periods, since one that is not observed for a while is common among many.

`long` defines "ticks" and the "clock", and `timeline` the "units". `fitted` is the training sample,
which a loaded model lacks.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.stored import stored
from qavg.core.types import Table
from qavg.data.design.design import Design
from qavg.data.matrix import DenseMatrix, Rows
from qavg.data.series.history import RecursionReader, SeriesReader, SeriesRows
from qavg.data.series.long import LongSeries, TimedRows, sorted_rows
from qavg.data.series.placement import FOLLOWS
from qavg.data.series.timeline import Future, Timeline, unit_labels
from qavg.exceptions import ArgumentError, DataError, DataWarning, _warn

_SAME = 1e-6  # responses this close, relatively, are equal: a text file may have rounded them


class TrainingRows(NamedTuple):
    """The training sample, in both its forms."""

    design: Design
    long: LongSeries


@stored("one series reader", shared=True)
@dataclass(frozen=True, kw_only=True)
class OneSeriesReader:
    """The `Reader` of a lone series."""

    series: SeriesReader
    timeline: Timeline

    @property
    def keywords(self) -> tuple[str, ...]:
        return self.recursion.keywords

    def read(
        self, newdata: object, more: Mapping[str, object], fitted: TrainingRows | None = None
    ) -> TimedRows:
        """Read new rows, by the rules and with the keywords of `RecursionReader.read`."""
        rows = self.recursion.read(newdata, more, None if fitted is None else fitted.design)
        assert isinstance(rows, SeriesRows)
        assert rows.placed is not None
        history, placed = rows.history, rows.placed
        is_ahead = bool(more.get("ahead"))
        # The history has any training rows before the new ones, and the row ahead after them.
        stop = len(history.y) - is_ahead
        start = stop - len(placed.steps)
        timeline = self.timeline

        ticks = clock = placed.steps
        if not timeline.is_regular and not history.resumes:
            ticks = clock = timeline.first_ticks + np.arange(stop)
        elif timeline.is_regular and placed.times is not None:
            located, clock = timeline.locate(placed.times)
            ticks = placed.steps if more.get("follows") else located
        elif timeline.is_regular:
            clock = placed.steps + timeline.locate(timeline.last_times)[1]
        if timeline.is_regular and start:
            assert fitted is not None
            earlier = fitted.long
            ticks = np.append(earlier.ticks[:start], ticks)
            clock = np.append(earlier.clock[:start], clock)
        long = LongSeries(
            np.zeros(stop, np.int64),
            ticks,
            clock,
            history.y[:stop],
            history.X[:stop, 1:],
            np.ones(stop),
        )

        last_ticks, last_times = timeline.last_ticks, timeline.last_times
        if len(last := np.flatnonzero(~np.isnan(long.y[start:]))[-1:]):
            last_ticks = long.ticks[start + last]
            if timeline.is_regular and placed.times is not None:
                last_times = placed.times[last]
            elif timeline.is_regular:
                last_times = timeline.end.calendar.after(last_times, int(last_ticks[0]))
        timed = TimedRows(
            matrix=rows.matrix,
            offset=rows.offset,
            index=rows.index,
            targets=long.take(slice(start, None)),
            order=placed.order,
            observed=long.known(),
            resumes=np.array([history.resumes]),
            units=None,
            last_times=last_times,
            last_ticks=last_ticks,
        )
        if is_ahead:
            return replace(_next_rows(timeline, timed, np.zeros(1, np.int64)), index=rows.index)
        return timed

    def later(self, table: pd.DataFrame, response: Floats, steps: Ints) -> TimedRows:
        """Read rows that are known to follow the fit, `steps` periods after its last."""
        return _later(self, table, response, steps, np.zeros(len(table), np.int64), None)

    def rows_ahead(
        self, predictors: Table | None, rows: TimedRows | None, series: Ints, future: Future
    ) -> Rows:
        """The model's rows for the `future`, which follows the fit or else the newer `rows`."""
        reader = self.recursion
        if rows is not None and self.timeline.is_regular:
            span = reader.end.span[:1].append(rows.last_times)
            reader = replace(reader, end=replace(reader.end, span=span))
        table = reader.rows_ahead(len(future.labels), predictors)
        return self.series.recipe.rows_of(self.series.frame_of(table))

    @property
    def recursion(self) -> RecursionReader:
        return RecursionReader(series=self.series, end=self.timeline.end)


@stored("many series reader", shared=True)
@dataclass(frozen=True, kw_only=True)
class ManySeriesReader:
    """The `Reader` of many series."""

    series: SeriesReader
    timeline: Timeline
    last_responses: Floats  # (s,): less the offset; they show whether new rows agree with the fit

    @property
    def keywords(self) -> tuple[str, ...]:
        return self.recursion.keywords

    def read(
        self, newdata: object, more: Mapping[str, object], fitted: TrainingRows | None = None
    ) -> TimedRows:
        """Read new rows of any of the series, and of new ones.

        A series whose rows overlap its training rows starts anew, with those put before them. A
        loaded model can do that only if the rows go back to the series' first. Otherwise it skips
        the overlap, whose predictions are NaN.
        """
        is_ahead = self.recursion.looks_ahead(newdata, more)
        timeline = self.timeline
        if newdata is None:
            return _next_rows(timeline, None, np.arange(len(timeline.last_ticks)))
        frame = self.series.frame_of(newdata)
        rows = self.series.following(frame, self.series.responses(frame, more.get("y")))
        series, units = self._series_of(frame.table, has_response=~np.isnan(rows.history.y))
        follows = checks.flag("follows", more.get("follows", False))
        times, ticks, clock = self._place(frame.table, series, follows)
        order = sorted_rows(series, ticks)
        history = rows.history
        long = LongSeries(series, ticks, clock, history.y, history.X[:, 1:], np.ones(len(ticks)))
        long = long.take(order)
        self._check(long, units, times[order], is_ahead)

        observed, resumes = self._observed(long, len(units), fitted)
        last_ticks, last_times = self._ends(long, times[order], len(units))
        timed = TimedRows(
            matrix=rows.matrix,
            offset=rows.offset,
            index=rows.index,
            targets=long,
            order=order,
            observed=observed,
            resumes=resumes,
            units=units[: len(last_ticks)],
            last_times=last_times,
            last_ticks=last_ticks,
        )
        return _next_rows(timeline, timed, np.unique(series)) if is_ahead else timed

    def later(self, table: pd.DataFrame, response: Floats, steps: Ints) -> TimedRows:
        """Read rows that are known to follow the fit, `steps` periods after its last."""
        series, units = self._numbered(self._labels(table), ~np.isnan(response))
        return _later(self, table, response, steps, series, units)

    def rows_ahead(
        self, predictors: Table | None, rows: TimedRows | None, series: Ints, future: Future
    ) -> Rows:
        """The model's rows for the `future` of these series, picked out of `predictors`."""
        recipe = self.series.recipe
        if not self.series.has_predictors:
            checks.refuse_unused(
                "for a model without predictors", predictors=predictors is not None
            )
            return _intercepts(future.labels)
        if predictors is None:
            raise ArgumentError(
                "forecast() does not know the next values of the predictors. Give them as "
                "`predictors`, in a row for each step of each series, with its unit and its time."
            )
        table = self.series.frame_of(predictors).table
        units = (self.timeline if rows is None else rows).units
        assert units is not None
        given = _positions(units, self._labels(table))
        if self.timeline.is_regular:
            ticks, _ = self.timeline.locate(future.times.append(self._times(table)))
            wanted, ticks = ticks[future.positions], ticks[len(future.times) :]
        else:
            wanted, ticks = future.positions, _count_within(given, np.arange(len(given)))
        keys = pd.MultiIndex.from_arrays([given, ticks])[given >= 0]
        if keys.has_duplicates:
            raise DataError("`predictors` has two rows for one series and time. Give one.")
        steps = wanted.shape[1]
        found = keys.get_indexer(pd.MultiIndex.from_arrays([series.repeat(steps), wanted.ravel()]))
        if (found < 0).any():
            raise DataError(
                f"`predictors` lacks {(found < 0).sum():,} of the rows to forecast, such as "
                f"{', '.join(map(str, future.labels[int(found.argmin())]))}. Give one for each of "
                f"the {steps} steps after each series' last response, or choose some with units=."
            )
        return recipe.rows_of(self.series.frame_of(table[given >= 0].iloc[found]))

    @property
    def recursion(self) -> RecursionReader:
        return RecursionReader(series=self.series, end=self.timeline.end)

    def _labels(self, table: pd.DataFrame) -> pd.Index:
        if not self.timeline.unit_names:
            raise ArgumentError(
                "The fit's `by` was not the name of a column, so the series of new rows are not "
                "known. Put the units in a column, and fit again."
            )
        labels = unit_labels(table, list(self.timeline.unit_names), slice(None))
        if labels.to_frame().isna().any(axis=None):
            raise DataError("Some of the new rows have no unit in `by`. Fill it in, or drop them.")
        return labels

    def _series_of(self, table: pd.DataFrame, has_response: Mask) -> tuple[Ints, pd.Index]:
        """`_numbered` for a table, with a warning if it has new units."""
        series, units = self._numbered(self._labels(table), has_response)
        if len(new := units[len(self.timeline.last_ticks) :]):
            _warn(
                f"The fit did not see {len(new):,} of the series, such as {new.tolist()[0]!r}. "
                "They are forecast from their new rows, with what the others have in common.",
                DataWarning,
            )
        return series, units

    def _numbered(self, labels: pd.Index, has_response: Mask) -> tuple[Ints, pd.Index]:
        """Each row's series, and all the units: the fit's, and then the new ones.

        Of the new ones, those with a response come first.
        """
        units = self.timeline.units
        assert units is not None
        series = _positions(units, labels)
        is_new = series < 0
        new = labels[is_new & has_response].append(labels[is_new]).unique()
        series[is_new] = len(units) + new.get_indexer(labels[is_new])
        return series, units.append(new).set_names(units.names) if len(new) else units

    def _times(self, table: pd.DataFrame) -> pd.Index:
        times = self.timeline.end.times_of(table) if len(table) else self.timeline.last_times[:0]
        if times is None:
            raise DataError(
                "The new rows have no times like the fit's. Give them those, under the same name."
            )
        return times

    def _place(
        self, table: pd.DataFrame, series: Ints, follows: bool
    ) -> tuple[pd.Index, Ints, Ints]:
        """The rows' times, ticks and clock readings."""
        timeline = self.timeline
        if timeline.is_regular:
            checks.refuse_unused("for many series with regular times", follows=follows)
            times = self._times(table)
            return times, *timeline.locate(times)
        if not follows:
            raise DataError(
                "The fit's times have no frequency, so it is not known where the new rows lie. "
                + FOLLOWS.replace("the fit's", "each series'")
            )
        given = timeline.end.times_of(table) if timeline.end.has_times else None
        order = np.arange(len(table)) if given is None else given.argsort(kind="stable")
        last = np.append(timeline.last_ticks, 0)[np.minimum(series, len(timeline.last_ticks))]
        ticks = last + 1 + _count_within(series, order)
        return pd.RangeIndex(len(table)), ticks, ticks

    def _check(self, long: LongSeries, units: pd.Index, times: pd.Index, is_ahead: bool) -> None:
        """Refuse repeated rows, and rows that are more than one step beyond the known responses."""
        is_same_series = np.diff(long.series) == 0
        for row in np.flatnonzero(is_same_series & (np.diff(long.ticks) == 0))[:1]:
            raise DataError(
                f"`newdata` has the period of {times[row]} more than once for "
                f"{units.tolist()[long.series[row]]!r}. Give each series one row a period."
            )
        is_unknown = np.isnan(long.y)
        lacks_last = is_unknown & np.append(~is_same_series, True)[: len(is_unknown)]
        if not is_ahead:
            lacks_last[1:] &= is_unknown[:-1] & is_same_series
            lacks_last[:1] = False
        for row in np.flatnonzero(lacks_last)[:1]:
            further = ", predictors=newdata" if self.series.has_predictors else ""
            raise DataError(
                f"Each prediction rests on the earlier values of {self.series.response_name!r}, "
                f"which the last rows of {units.tolist()[long.series[row]]!r} lack. Give those; "
                f"or, to look further ahead, use forecast(steps{further})."
            )

    def _observed(
        self, long: LongSeries, count: int, fitted: TrainingRows | None
    ) -> tuple[LongSeries, Mask]:
        """The responses to read, and whether each of the `count` series resumes."""
        timeline = self.timeline
        seen = np.arange(len(timeline.last_ticks))
        resumes = np.zeros(count, bool)
        known = long.known()
        if fitted is None:
            resumes[seen] = known.latest_rows(seen, timeline.first_ticks) < 0
            self._require_same_ends(known, seen[resumes[seen]])
            return known, resumes
        resumes[seen] = long.latest_rows(seen, timeline.last_ticks) < 0
        own = fitted.long
        own = own.take(~resumes[own.series])
        own = own.take(known.rows_at(own.series, own.ticks) < 0)
        both = LongSeries._make(np.concatenate(pair) for pair in zip(own, known, strict=True))
        return both.take(sorted_rows(both.series, both.ticks)), resumes

    def _require_same_ends(self, known: LongSeries, series: Ints) -> None:
        """Refuse rows whose response at the end of a series is not the one that the fit had."""
        rows = known.rows_at(series, self.timeline.last_ticks[series])
        series, rows = series[rows >= 0], rows[rows >= 0]
        differs = ~np.isclose(known.y[rows], self.last_responses[series], rtol=_SAME, atol=0)
        for place in series[differs][:1]:
            assert self.timeline.units is not None
            raise DataError(
                f"At {self.timeline.last_times[place]}, `newdata` has another response for "
                f"{self.timeline.units.tolist()[place]!r} than the fit had. Check its units. If it "
                "was revised, give the series from its start, or fit again."
            )

    def _ends(self, long: LongSeries, times: pd.Index, count: int) -> tuple[Ints, pd.Index]:
        """The tick and the time of the last response of each series that has one."""
        timeline = self.timeline
        is_known = ~np.isnan(long.y)
        series = np.append(np.arange(len(timeline.last_ticks)), long.series[is_known])
        ticks = np.append(timeline.last_ticks, long.ticks[is_known])
        order = np.lexsort([ticks, series])
        last = order[np.diff(series[order], append=count) > 0]
        if not timeline.is_regular:
            return ticks[last], pd.RangeIndex(len(last))
        return ticks[last], timeline.last_times.append(times[is_known])[last]


TimedReader: TypeAlias = OneSeriesReader | ManySeriesReader


def chosen_series(known: pd.Index | None, units: object) -> Ints:
    """The numbers of the series that the option `units` names: one label, or a list of them."""
    if known is None:
        raise ArgumentError("`units` chooses among many series, but this model has no `by`.")
    is_one_tuple = known.nlevels > 1 and isinstance(units, tuple)
    listed = list(units) if checks.is_sequence(units) and not is_one_tuple else [units]
    series = _positions(known, pd.Index(listed))
    for place in np.flatnonzero(series < 0)[:1]:
        raise ArgumentError(
            f"`units` names {listed[place]!r}, which is none of the series, such as "
            f"{known.tolist()[0]!r}."
        )
    return np.asarray(pd.unique(series))


def _positions(units: pd.Index, labels: pd.Index) -> Ints:
    """Each label's position among the units, or -1. A number and its text are the same label."""
    if labels.nlevels != units.nlevels:
        return np.full(len(labels), -1)
    pairs = [
        (units.get_level_values(at), labels.get_level_values(at)) for at in range(units.nlevels)
    ]
    alike = [
        pair if pair[0].dtype.kind == pair[1].dtype.kind or _are_numbers(pair) else _as_text(pair)
        for pair in pairs
    ]
    known, given = (pd.MultiIndex.from_arrays(each) for each in zip(*alike, strict=True))
    return np.asarray(known.get_indexer(given), np.int64)


def _are_numbers(pair: tuple[pd.Index, pd.Index]) -> bool:
    return all(each.dtype.kind in "iuf" for each in pair)


def _as_text(pair: tuple[pd.Index, pd.Index]) -> tuple[pd.Index, pd.Index]:
    return pair[0].astype(str), pair[1].astype(str)


def _count_within(series: Ints, order: Ints) -> Ints:
    """Each row's position among those of its series, when the rows are taken in `order`."""
    counts = np.empty(len(series), np.int64)
    counts[order] = pd.Series(series[order]).groupby(series[order]).cumcount()
    return counts


def _intercepts(index: pd.Index) -> Rows:
    """The rows of a model without predictors."""
    count = len(index)
    return Rows(matrix=DenseMatrix(np.ones((count, 1))), offset=np.zeros(count), index=index)


def _next_rows(timeline: Timeline, rows: TimedRows | None, series: Ints) -> TimedRows:
    """The period after each of these series' last response, for a model without predictors."""
    future = timeline.future(rows, series, 1)
    count = len(series)
    ends = timeline if rows is None else rows
    nothing = LongSeries.empty(0)
    ahead = _intercepts(future.labels)
    return TimedRows(
        matrix=ahead.matrix,
        offset=ahead.offset,
        index=ahead.index,
        targets=LongSeries(
            series=series,
            ticks=future.ticks[:, 0],
            clock=future.clock[:, 0],
            y=np.full(count, np.nan),
            X=np.zeros((count, 0)),
            weights=np.ones(count),
        ),
        order=slice(None),
        observed=nothing if rows is None else rows.observed,
        resumes=np.ones(len(ends.last_ticks), bool) if rows is None else rows.resumes,
        units=ends.units,
        last_times=ends.last_times,
        last_ticks=ends.last_ticks,
    )


def _later(
    reader: TimedReader,
    table: pd.DataFrame,
    response: Floats,
    steps: Ints,
    series: Ints,
    units: pd.Index | None,
) -> TimedRows:
    """The rows of a backtest that follow a window. Their ends are left as those of the fit."""
    timeline = reader.timeline
    rows = reader.series.following(reader.series.frame_of(table), response)
    times = timeline.end.times_of(table) if timeline.is_regular else None
    ticks, clock = (steps, steps) if times is None else timeline.locate(times)
    order = sorted_rows(series, ticks)
    history = rows.history
    long = LongSeries(series, ticks, clock, history.y, history.X[:, 1:], np.ones(len(ticks)))
    long = long.take(order)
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
