"""One time series as a regression on its own past, and lags of any columns."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qavg.design import options, specify
from qavg.design.build import Reading, build
from qavg.design.frame import Frame, as_numbers, to_pandas
from qavg.design.matrix import Design
from qavg.design.recipe import NewRows, refuse_infinite
from qavg.design.values import Floats
from qavg.exceptions import ArgumentError, DataError


def check_order(index: pd.Index) -> None:
    """Refuse dates that are unsorted or repeated, since rows are taken as consecutive."""
    if index.has_duplicates:
        raise DataError(
            f"The index has {index[index.duplicated()][0]} more than once. A series needs one row "
            "a date; aggregate the repeats, or reset the index if it does not hold dates."
        )
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or index.dtype.kind in "iuf"
    iso = not dated and all(str(label)[:4].isdigit() for label in index)
    if (dated or iso) and not index.is_monotonic_increasing:
        place = int(np.argmin(index[1:] > index[:-1]))
        raise DataError(
            f"The index is not in order: {index[place + 1]} follows {index[place]}. Sort the "
            "data with sort_index(), or reset the index if it does not hold dates."
        )


def add_lags(data: Any, columns: Any = None, lags: int | Iterable[int] = 1) -> pd.DataFrame:
    """Add earlier values of some columns, named like ``x_lag1``.

    Parameters
    ----------
    data : DataFrame
        A row a date, in order. It is not changed.
    columns : str or list of str, optional
        By default, all of them.
    lags : int or list of int
        A number p means lags 1 to p. The first rows of a lag are NaN.

    Examples
    --------
    >>> print(add_lags({"y": [1, 2, 3]}, "y", [2]))
       y  y_lag2
    0  1     NaN
    1  2     NaN
    2  3     1.0
    """
    frame = Frame(data)
    check_order(frame.index)
    listed = lags if isinstance(lags, Iterable) else range(1, options.count("lags", lags) + 1)
    steps = [options.count("lags", lag) for lag in listed]
    names = frame.names if columns is None else options.names(columns)
    added = {
        f"{n}_lag{s}": frame.table.iloc[:, frame.require(n)].shift(s) for n in names for s in steps
    }
    if clash := [name for name in added if name in frame]:
        raise DataError(f"The data already has a column {clash[0]!r}; rename it.")
    return pd.concat([frame.table, pd.DataFrame(added)], axis=1)


def _frequency(index: pd.Index) -> Any:
    """The step between the labels, which a gap does not hide; None if they are not dates."""
    if isinstance(index, pd.PeriodIndex):
        return index.freq
    if not isinstance(index, pd.DatetimeIndex):
        return int(np.diff(index).min()) if index.dtype.kind in "iu" and len(index) > 1 else None
    if index.freq or len(index) < 2:
        return index.freq
    if months := int(np.diff(index.year * 12 + index.month).min()):
        for kind in (pd.offsets.MonthEnd, pd.offsets.BMonthEnd, pd.offsets.BMonthBegin):
            if all(map(kind().is_on_offset, index)):
                return kind(months)
        return pd.DateOffset(months=months)
    if len(set(index.time)) > 1:
        return (index[1:] - index[:-1]).min()
    days = np.diff(index.tz_localize(None)).min() // np.timedelta64(1, "D")
    weekdays = days == 1 and index.day_of_week.max() < 5
    return pd.offsets.BDay() if weekdays else pd.DateOffset(days=int(days))


def _read(y: Any, name: str | None = None) -> pd.Series:
    if hasattr(y, "columns") and name is not None and name in (frame := Frame(y, "newdata")):
        y = frame.table.iloc[:, frame.require(name)]
    if isinstance(y, str) or not hasattr(y, "__len__"):
        raise ArgumentError("Give the series itself, as in tar(data['y']).")
    index = to_pandas(y).index if hasattr(y, "columns") else pd.RangeIndex(len(y))
    frame = Frame(pd.DataFrame(index=y.index if isinstance(y, pd.Series) else index))
    values = as_numbers(specify.per_row(y, "y", frame), specify.response_name(y))
    refuse_infinite(values[:, None], [specify.response_name(y)], {}, slice(None))
    check_order(frame.index)
    return pd.Series(values, frame.index, name=specify.response_name(y), copy=True)


@dataclass(frozen=True)
class LaggedSeries:
    """A series without gaps, and the lags that a model of it uses."""

    series: pd.Series
    max_lag: int
    delays: list[int]
    weights: Floats | None
    trimmed: int  # missing values at its ends

    @staticmethod
    def of(y: Any, max_lag: int, delays: list[int], reading: Reading) -> "LaggedSeries":
        series = _read(y)
        known = np.flatnonzero(series.notna())
        if not len(known):
            raise DataError(f"{series.name!r} has no values at all.")
        span = slice(known[0], known[-1] + 1) if reading.missing == "drop" else slice(None)
        weights = None
        if reading.weights is not None:
            given = specify.per_row(reading.weights, "weights", Frame(series.to_frame()))
            weights = np.array(as_numbers(given, "weights")[span])
        lagged = LaggedSeries(
            series.iloc[span], max_lag, delays, weights, len(series) - len(series.iloc[span])
        )
        _refuse_gaps(lagged.series.index, lagged.series.isna().to_numpy())
        return lagged

    @property
    def name(self) -> str:
        return str(self.series.name)

    @property
    def depth(self) -> int:
        return max(self.max_lag, *self.delays)

    def future(self, steps: int) -> pd.Index:
        index, step = self.series.index, _frequency(self.series.index)
        if step is None:
            return pd.RangeIndex(len(index), len(index) + steps)
        return pd.Index(
            [index[-1] + step * ahead for ahead in range(1, steps + 1)], name=index.name
        )

    def rows(self, past: Floats, intercept: bool, index: Any = None) -> NewRows:
        """Rows from an (n, depth) array of earlier values, the latest first."""
        X = np.column_stack([np.ones((len(past), int(intercept))), past[:, : self.max_lag]])
        by = past[:, np.array(self.delays) - 1]
        return NewRows(X, np.zeros(len(X)), index, Frame(pd.DataFrame()), {"by": by})

    def _past(self, series: pd.Series, horizon: int) -> Floats:
        padded = np.append(np.full(self.depth + horizon - 1, np.nan), series)
        return np.lib.stride_tricks.sliding_window_view(padded, self.depth)[: len(series), ::-1]

    def new_rows(self, newdata: Any, intercept: bool) -> NewRows:
        series = _read(newdata, self.name)
        _refuse_gaps(series.index, np.zeros(len(series), bool))
        return self.rows(self._past(series, 1), intercept, series.index)

    def design(self, reading: Reading, horizon: int = 1) -> Design:
        """The regression of each value on those at least `horizon` steps before it."""
        first = self.depth + horizon - 1
        if len(self.series) < first + 2:
            raise DataError(
                f"The series has {len(self.series)} values, but lags up to {first} need at least "
                f"{first + 12}. Lower max_lag, or use a longer series."
            )
        rows = self.rows(self._past(self.series, horizon)[first:], False)
        names = [f"lag{lag + horizon}" for lag in range(self.max_lag)]
        table = pd.DataFrame(rows.X, self.series.index[first:], names).assign(
            y=self.series.iloc[first:]
        )
        weights = None if self.weights is None else self.weights[first:]
        design = build("y ~ .", table, replace(reading, weights=weights))
        return replace(
            design,
            extras={"by": rows.extras["by"][design.rows]},
            response_name=self.name,
            formula=f"{self.name} ~ lags 1 to {self.max_lag}",
            dropped=design.dropped + self.trimmed,
        )


def _refuse_gaps(index: pd.Index, missing: Any) -> None:
    where, step = index[missing], _frequency(index)
    if not len(where) and step is not None:
        expected = index[:-1] + step
        where = expected[expected != index[1:]]
    if len(where):
        raise DataError(
            f"The series has a gap at {where[0]}, and {len(where)} in all, so its lags are not "
            "defined. Fill the gaps, or pass the values alone to take them as consecutive."
        )
