"""One time series as a regression on its own lags, for the threshold autoregression `tar`.

`LaggedSeries.of` reads the series, and its `design` regresses y[t] on y[t - 1], ..., y[t -
max_lag], with y[t - d] as a threshold variable for each delay d. `LagReader` builds the same
columns for new values, and is saved with the model. Lags follow the time axis, so a row whose lags
fall in a gap is dropped from a fit, and predicted as NaN.

"Steps" count periods from the fit's last row, which is step 0, and `placement` finds those of new
rows. On a `TimeAxis` (see `frames.time_axis`), a row's "tick" is the number of its period.
"""

from collections.abc import Mapping, Sized
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from qavg.core import checks, limits
from qavg.core.arrays import Floats, Ints
from qavg.core.stored import stored
from qavg.data.building import specification
from qavg.data.building.build import DataOptions, build
from qavg.data.design.design import Design
from qavg.data.design.recipe import refuse_infinite
from qavg.data.matrix import DenseMatrix, Rows
from qavg.data.series.placement import FOLLOWS, Placement, SeriesEnd
from qavg.exceptions import ArgumentError, DataError
from qavg.frames.columns import as_numbers
from qavg.frames.frame import Frame
from qavg.frames.tables import has_names, refuse_lazy, to_pandas
from qavg.frames.time_axis import TimeAxis
from qavg.frames.time_guard import ColumnRoles
from qavg.frames.timing import TimeKeys, time_axis

_COPIES = 4  # of the lags: as regressors, as threshold variables, in a frame and in the design
_FEWEST_ROWS = 2  # to build a design on
# The rows that a message asks for. The smallest model has 2 coefficients on each side of the
# threshold, and needs 3 rows for each coefficient.
_USEFUL_ROWS = 12


@stored("autoregression reader")
@dataclass(frozen=True, kw_only=True)
class LagReader:
    """Turns a new series into lags and threshold variables. It is a `qavg.data.matrix.Reader`."""

    name: str  # of the series
    max_lag: int
    delays: list[int]  # the lags that are candidates for the threshold variable
    intercept: bool
    end: SeriesEnd | None  # None if it is not known where the fit ended
    latest: Floats  # (depth,): the fit's last values, the latest first; NaN for one it lacks
    keywords: ClassVar[tuple[str, ...]] = ("ahead", "follows")

    @property
    def depth(self) -> int:
        """The number of past values that one row needs."""
        return max(self.max_lag, *self.delays)

    def is_sound(self) -> bool:
        """Whether the fields that were read from a file agree with each other."""
        return self.latest.shape == (self.depth,)

    def read(self, newdata: object, more: Mapping[str, object]) -> Rows:
        """The lags of each new value, or with `ahead`, those of the period after the last.

        The first rows take their lags from the training sample if they are known to adjoin it, and
        are NaN otherwise. `newdata` is the series. `more` has the further keywords of `predict`:
        `ahead`, and `follows`, by which the user says that values without times come straight
        after the sample.
        """
        is_ahead = checks.flag("ahead", more.get("ahead", False))
        follows = checks.flag("follows", more.get("follows", False))
        keys = [] if self.end is None else list(self.end.names)
        table, series = _read([] if newdata is None else newdata, keys, self.name)
        placed = None if self.end is None else self.end.place(table, follows, [self.name])
        label = None
        if self.end is None or placed is None or not self.end.adjoins(placed):
            axis = time_axis(table, TimeKeys(), ColumnRoles([self.name])).take(slice(None))
            axis.require_one_series("tar")
            placed = placed or Placement(axis.order, axis.ticks[axis.order], None, start=0)
            # The rows are not known to adjoin the fit, so put them so far after it that no lag
            # reaches one of its values.
            steps = placed.steps - placed.steps.min(initial=0) + self.depth + 1
            label = axis.following(1) if len(table) else None
        else:
            steps = placed.steps
        values = series.to_numpy()[placed.order]
        if not is_ahead:
            past = self.past(values, steps, steps - 1)
            return self.rows(past[np.argsort(placed.order)], series.index)

        past = self.past(values, steps, steps[-1:] if len(steps) else np.zeros(1, np.int64))
        if np.isnan(past).any():
            raise DataError(
                f"ahead=True needs the last {self.depth} values of {self.name!r} without a gap. "
                f"Give so many, or all since the fit's last row. {FOLLOWS}"
            )
        if self.end is not None and (label is None or placed.times is not None):
            label = self.end.label_after(placed, table)
        return self.rows(past, label)

    def past(self, values: Floats, steps: Ints, origins: Ints) -> Floats:
        """The (len(origins), depth) values up to each origin, latest first; NaN where unknown.

        `values` are observed at `steps`, and `latest` fills in the end of the training sample.
        Steps and origins count periods from the fit's last row.
        """
        known = pd.Series(np.append(values, self.latest), np.append(steps, -np.arange(self.depth)))
        # Where the new values overlap the training sample, the new ones win.
        known = known[~known.index.duplicated()]
        wanted = origins[:, None] - np.arange(self.depth)
        return np.asarray(known.reindex(wanted.ravel())).reshape(wanted.shape)

    def delayed(self, past: Floats) -> Floats:
        """The threshold variables among an (n, depth) array of earlier values."""
        return past[:, np.array(self.delays) - 1]

    def rows(self, past: Floats, index: pd.Index | None = None) -> Rows:
        """The model's rows for an (n, depth) array of earlier values."""
        n = len(past)
        ones = np.ones((n, int(self.intercept)))
        return Rows(
            matrix=DenseMatrix(np.column_stack([ones, past[:, : self.max_lag]])),
            offset=np.zeros(n),
            index=pd.RangeIndex(n) if index is None else index,
            by=self.delayed(past),
        )


@dataclass(frozen=True, kw_only=True)
class LaggedSeries:
    """The known values of a series, in the order given, and the lags that a model of it uses."""

    series: pd.Series
    axis: TimeAxis
    lags: LagReader
    weights: dict[str, Floats]  # by the option that gave them
    missing: int  # the number of missing values that were dropped
    data_options: DataOptions

    @staticmethod
    def of(
        y: object, max_lag: int, delays: list[int] | None, data_options: DataOptions
    ) -> "LaggedSeries":
        """Read and check a series. By default, the delays are 1 to `max_lag`."""
        keys = data_options.time_keys
        table, whole = _read(y, keys.names)
        depth = max(max_lag, *(delays or [1]))
        _require_length(len(whole), depth)
        known = np.flatnonzero(whole.notna())
        if not len(known):
            raise DataError(f"{whole.name!r} has no values at all.")
        axis = time_axis(table, keys, ColumnRoles([str(whole.name)]))
        _check_axis(axis)
        axis = axis.take(known)
        axis.require_one_series("tar")
        if data_options.missing == "raise" and (len(known) < len(whole) or axis.has_gaps):
            raise DataError("The series has a gap. Fill it, or pass missing='drop'.")
        weights = {}
        for option, value in data_options.weight_options.items():
            if value is not None:
                column = specification.per_row(value, option, Frame(whole.to_frame()))
                weights[option] = np.array(as_numbers(column, option)[known])

        series = whole.iloc[known]
        by_age = pd.Series(series.to_numpy(), axis.ticks.max() - axis.ticks)
        lags = LagReader(
            name=str(series.name),
            max_lag=max_lag,
            delays=delays or list(range(1, max_lag + 1)),
            intercept=data_options.intercept,
            end=SeriesEnd.of(axis.take(axis.order)),
            latest=np.asarray(by_age.reindex(range(depth)), np.float64),
        )
        return LaggedSeries(
            series=series,
            axis=axis,
            lags=lags,
            weights=weights,
            missing=len(whole) - len(known),
            data_options=replace(data_options, weights=None, freq_weights=None),
        )

    @property
    def latest(self) -> Floats:
        """The (1, depth) last values, latest first, from which a forecast starts."""
        if np.isnan(self.lags.latest).any():
            raise DataError(
                f"A forecast needs the last {self.lags.depth} values, but they have a gap. Fill "
                "it, or lower max_lag."
            )
        return self.lags.latest[None]

    def design(self, horizon: int = 1) -> Design:
        """The regression of each value on those from `horizon` steps back, in time order."""
        lags = self.lags
        first = lags.depth + horizon - 1
        _require_length(len(self.series), first)
        limits.require_memory(
            _COPIES * len(self.series) * lags.depth * limits.FLOAT,
            f"{lags.depth:,} lags of {len(self.series):,} values",
            "Lower max_lag.",
        )
        steps = self.axis.ticks - self.axis.ticks.max()
        past = lags.past(self.series.to_numpy(), steps, steps - horizon)
        rows = np.flatnonzero(~np.isnan(past).any(axis=1))
        if len(rows) < _FEWEST_ROWS:
            raise DataError(
                f"The gaps in the series leave {len(rows)} rows with all {lags.depth} lags. Lower "
                "max_lag; or if its rows are consecutive, pass freq='irregular'."
            )
        names = [f"lag{lag + horizon}" for lag in range(lags.max_lag)]
        table = pd.DataFrame(past[rows, : lags.max_lag], self.series.index[rows], names)
        table["y"] = self.series.to_numpy()[rows]
        weights = {option: values[rows] for option, values in self.weights.items()}
        data_options = replace(
            self.data_options,
            weights=weights.get("weights"),
            freq_weights=weights.get("freq_weights"),
            time_keys=TimeKeys(time=self.axis.take(rows)),
        )
        design = build("y ~ .", table, data_options)
        design = replace(
            design,
            by=lags.delayed(past[rows])[design.rows],
            response_name=lags.name,
            formula=f"{lags.name} ~ lags 1 to {lags.max_lag}",
            dropped=design.dropped + self.missing + len(self.series) - first - len(rows),
        )
        return design.in_time_order()


def _check_axis(axis: TimeAxis) -> None:
    """Refuse times without a frequency, and gaps in labels that were not declared to be times."""
    if axis.is_declared:
        axis.require_frequency()
    # The labels span more periods than there are rows.
    elif np.ptp(axis.calendar.ticks(axis.times.dropna())) >= len(axis.times):
        raise DataError(
            f"The series has a gap in {axis.source}. If those are its times, name them with time=. "
            "To take the values as consecutive, pass them alone."
        )


def _read(y: object, keys: list[str], name: str | None = None) -> tuple[pd.DataFrame, pd.Series]:
    """A table with the series' times, and its values as floats.

    Of a table, the series is the column `name`, or the only one besides the `keys`.
    """
    refuse_lazy(y, "y")
    if isinstance(y, str) or not isinstance(y, Sized):
        raise ArgumentError(
            "Give a series of values, such as data['y']. To look ahead, use forecast()."
        )
    if has_names(y) and not isinstance(y, pd.Series):
        frame = Frame(to_pandas(y, "y"))
        others = [column for column in frame.names if column not in keys]
        if len(others) != 1 and name not in others:
            raise DataError(
                f"The table has the columns {checks.first_few(list(map(repr, others)), 5)}, but "
                "one series is needed. Give its values alone, or with a column that time= names."
            )
        y = frame.series(name if name in others else others[0])
    else:
        frame = Frame(pd.DataFrame(index=y.index if isinstance(y, pd.Series) else range(len(y))))
    label = specification.response_name(y)
    values = as_numbers(specification.per_row(y, "y", frame), label)
    refuse_infinite(values[:, None], [label], {}, slice(None))
    return frame.table, pd.Series(values, frame.index, name=label, copy=True)


def _require_length(length: int, depth: int) -> None:
    """Refuse a series that is too short for lags up to `depth`."""
    if length < depth + _FEWEST_ROWS:
        raise DataError(
            f"The series has {length} values, but lags up to {depth} need at least "
            f"{depth + _USEFUL_ROWS}. Lower max_lag, or use a longer series."
        )
