"""One time series as a regression on its own past."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qavg.core import limits
from qavg.core.arrays import Floats
from qavg.data import specify
from qavg.data.build import Reading, build
from qavg.data.design import Design
from qavg.data.matrix import DenseMatrix
from qavg.data.recipe import refuse_infinite
from qavg.data.rows import Rows
from qavg.exceptions import ArgumentError, DataError
from qavg.frames.columns import as_numbers
from qavg.frames.frame import Frame
from qavg.frames.tables import refuse_lazy, to_pandas
from qavg.frames.timeline import Timeline

_COPIES = 4  # of the lags: as regressors, as threshold variables, in a frame and in the design


def _read(y: Any, name: str | None = None) -> pd.Series:
    refuse_lazy(y, "y")
    if hasattr(y, "columns") and name is not None and name in (frame := Frame(y, "newdata")):
        timeline = Timeline.of(frame.table)
        timeline.check_order()
        refuse_gaps(timeline.gaps(holidays=False))
        y = frame.series(name)
    if isinstance(y, str) or not hasattr(y, "__len__"):
        raise ArgumentError(
            "Give a series of values, such as data['y']. To look ahead, use forecast()."
        )
    index = to_pandas(y).index if hasattr(y, "columns") else pd.RangeIndex(len(y))
    frame = Frame(pd.DataFrame(index=y.index if isinstance(y, pd.Series) else index))
    values = as_numbers(specify.per_row(y, "y", frame), specify.response_name(y))
    refuse_infinite(values[:, None], [specify.response_name(y)], {}, slice(None))
    Timeline.of(frame.table).check_order()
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
    def of(y: Any, max_lag: int, delays: list[int] | None, reading: Reading) -> "LaggedSeries":
        series = _read(y)
        _require_length(len(series), max(max_lag, *(delays or [1])))
        delays = delays or list(range(1, max_lag + 1))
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
        holes = lagged.series.index[lagged.series.isna()]
        refuse_gaps(list(holes) or _timeline(lagged.series).gaps())
        return lagged

    @property
    def name(self) -> str:
        return str(self.series.name)

    @property
    def depth(self) -> int:
        return max(self.max_lag, *self.delays)

    def future(self, steps: int) -> pd.Index:
        return _timeline(self.series).following(steps)

    def rows(self, past: Floats, intercept: bool, index: Any = None) -> Rows:
        """Rows from an (n, depth) array of earlier values, the latest first."""
        X = np.column_stack([np.ones((len(past), int(intercept))), past[:, : self.max_lag]])
        by = past[:, np.array(self.delays) - 1]
        return Rows(matrix=DenseMatrix(X), offset=np.zeros(len(X)), index=index, by=by)

    def _past(self, series: pd.Series, horizon: int) -> Floats:
        padded = np.append(np.full(self.depth + horizon - 1, np.nan), series)
        return np.lib.stride_tricks.sliding_window_view(padded, self.depth)[: len(series), ::-1]

    def new_rows(self, newdata: Any, intercept: bool) -> Rows:
        series = _read(newdata, self.name)
        refuse_gaps(_timeline(series).gaps())
        return self.rows(self._past(series, 1), intercept, series.index)

    def design(self, reading: Reading, horizon: int = 1) -> Design:
        """The regression of each value on those at least `horizon` steps before it."""
        first = self.depth + horizon - 1
        _require_length(len(self.series), first)
        limits.require_memory(
            _COPIES * len(self.series) * self.depth * limits.FLOAT,
            f"{self.depth:,} lags of {len(self.series):,} values",
            "Lower max_lag.",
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
            by=rows.by[design.rows],
            response_name=self.name,
            formula=f"{self.name} ~ lags 1 to {self.max_lag}",
            dropped=design.dropped + self.trimmed,
        )


def _timeline(series: pd.Series) -> Timeline:
    return Timeline.of(pd.DataFrame(index=series.index))


def _require_length(length: int, depth: int) -> None:
    if length < depth + 2:
        raise DataError(
            f"The series has {length} values, but lags up to {depth} need at least "
            f"{depth + 12}. Lower max_lag, or use a longer series."
        )


def refuse_gaps(where: list[object]) -> None:
    if where:
        raise DataError(
            f"The series has a gap at {where[0]}, and {len(where)} in all, so its lags are not "
            "defined. Fill the gaps, or pass the values alone to take them as consecutive."
        )
