"""`ManySeriesReader`: reads the new rows of many series, and places each by its unit and its time.

Unlike a lone series, a unit may skip periods, since among many it is common that one is not
observed for a while. `data.series.long` defines "ticks" and the "clock", and `data.series.units`
the "units".
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.stored import stored
from qavg.core.types import Table
from qavg.data.matrix import Rows
from qavg.data.series.long import LongSeries, TimedRows, sorted_rows
from qavg.data.series.placement import FOLLOWS
from qavg.data.series.readers.base import TimedReader, TrainingRows, as_long, intercepts
from qavg.data.series.timeline import Future
from qavg.data.series.units import positions_among, unit_labels
from qavg.exceptions import ArgumentError, DataError, DataWarning, _warn
from qavg.frames.keys import columns_of
from qavg.frames.timing import labels_of

_SAME = 1e-6  # responses this close, relatively, are equal: a text file may have rounded them


@stored("many series reader", shared=True)
@dataclass(frozen=True, kw_only=True)
class ManySeriesReader(TimedReader):
    """The `Reader` of many series."""

    last_responses: Floats  # (s,): less the offset; they show whether new rows agree with the fit

    def read(
        self, newdata: object, more: Mapping[str, object], fitted: TrainingRows | None = None
    ) -> TimedRows:
        """Read new rows of any of the series, and of new ones.

        A series whose rows overlap its training rows starts anew, with those put before them. A
        loaded model can do that only if the rows span all of those. Otherwise it skips
        the overlap, whose predictions are NaN.
        """
        is_ahead = self.recursion.looks_ahead(newdata, more)
        timeline = self.timeline
        if newdata is None:
            return self.next_rows(None, np.arange(len(timeline.last_ticks)))
        frame = self.series.frame_of(newdata)
        rows = self.series.following(frame, self.series.responses(frame, more.get("y")))
        series, units = self.numbered(frame.table, has_response=~np.isnan(rows.history.y))
        _warn_of_new(units[len(timeline.last_ticks) :])
        follows = checks.flag("follows", more.get("follows", False))
        times, ticks, clock = self._place(frame.table, series, follows)
        order = sorted_rows(series, ticks)
        long = as_long(rows.history, series, ticks, clock).take(order)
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
        return self.next_rows(timed, np.unique(series)) if is_ahead else timed

    def rows_ahead(
        self, predictors: Table | None, rows: TimedRows | None, series: Ints, future: Future
    ) -> Rows:
        """The model's rows for the `future` of these series, picked out of `predictors`."""
        recipe = self.series.recipe
        if not self.series.has_predictors:
            checks.refuse_unused(
                "for a model without predictors", predictors=predictors is not None
            )
            return intercepts(future.labels)
        if predictors is None:
            raise ArgumentError(
                "forecast() does not know the next values of the predictors. Give them as "
                "`predictors`, in a row for each step of each series, with its unit and its time."
            )
        table = self.series.frame_of(predictors).table
        units = (self.timeline if rows is None else rows).units
        assert units is not None
        given = positions_among(units, self._labels(table))
        if self.timeline.is_regular:
            ticks, _ = self.timeline.locate(future.times.append(self._times(table)))
            wanted, ticks = ticks[future.positions], ticks[len(future.times) :]
        else:
            wanted, ticks = future.positions, _count_within(given, self._time_order(table))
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

    def numbered(self, table: pd.DataFrame, has_response: Mask) -> tuple[Ints, pd.Index]:
        """Of the new units, those with a response come first."""
        units = self.timeline.units
        assert units is not None
        labels = self._labels(table)
        series = positions_among(units, labels)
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

    def _time_order(self, table: pd.DataFrame) -> Ints:
        """The order of rows whose times have no calendar: that of any times, or else their own."""
        names = self.timeline.time_names
        if not names or not set(names) <= set(columns_of(table, names)):
            return np.arange(len(table))
        times = labels_of(table, names)
        assert times is not None
        return np.asarray(times.argsort(kind="stable"), np.int64)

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
        last = np.append(timeline.last_ticks, 0)[np.minimum(series, len(timeline.last_ticks))]
        ticks = last + 1 + _count_within(series, self._time_order(table))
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
        is_last = np.diff(long.series, append=-1) != 0
        follows_unknown = np.roll(is_unknown & ~is_last, 1)
        for row in np.flatnonzero(is_last & is_unknown & (is_ahead | follows_unknown))[:1]:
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
            has_start = known.latest_rows(seen, timeline.first_ticks) >= 0
            has_end = known.latest_rows(seen, timeline.last_ticks - 1) < known.spans(seen)[1] - 1
            resumes[seen] = ~(has_start & has_end)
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


def _warn_of_new(units: pd.Index) -> None:
    if len(units):
        _warn(
            f"The fit did not see {len(units):,} of the series, such as {units.tolist()[0]!r}. "
            "They are forecast from their new responses, if any, and from the other series.",
            DataWarning,
        )


def _count_within(series: Ints, order: Ints) -> Ints:
    """Each row's position among those of its series, when the rows are taken in `order`."""
    counts = np.empty(len(series), np.int64)
    counts[order] = pd.Series(series[order]).groupby(series[order]).cumcount()
    return counts
