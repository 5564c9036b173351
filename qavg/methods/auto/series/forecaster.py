"""The plain data with which ``auto(series=True)`` predicts and forecasts, and which a file keeps.

`OneStepRule` predicts given rows, each from the responses before it. `Forecaster` looks some steps
beyond the end of each series. Both serve k quantiles at once.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qavg.core import checks, limits
from qavg.core.arrays import Floats, Ints
from qavg.core.parallel.runner import Runner
from qavg.core.stored import stored
from qavg.data.matrix import Rows
from qavg.data.series.design import SeriesDesign
from qavg.data.series.long import TimedRows
from qavg.data.series.readers.base import TimedReader
from qavg.data.series.units import chosen_series
from qavg.exceptions import ArgumentError
from qavg.methods.auto.series.fitted import Beyond, FittedSeries, Lookback
from qavg.methods.auto.series.pooled.horizon import Horizon
from qavg.methods.auto.series.records import nbytes
from qavg.model.joint import sort_quantiles
from qavg.model.series import ForecastRequest

_FLOATS_PER_ROW = 8  # of a forecast, besides its quantiles and predictors


@stored("one step rule", shared=True)
@dataclass(frozen=True, eq=False, kw_only=True)
class OneStepRule:
    """The `JointRule` of ``auto(series=True)``."""

    fitted: FittedSeries
    horizon: Horizon
    taus: list[float]
    floor: float  # see `floor_with_offset`

    @property
    def nbytes(self) -> int:
        return nbytes((self.fitted.local, self.fitted.state, self.horizon))

    def apply_all(self, rows: Rows) -> Floats:
        timed = rows.timed_rows if isinstance(rows, SeriesDesign) else rows
        assert isinstance(timed, TimedRows)
        if self not in timed.predicted:
            lookback = Lookback(known_until=timed.targets.ticks - 1)
            quantiles = self.fitted.along(timed, self.horizon, self.taus, lookback)
            timed.predicted[self] = np.maximum(quantiles, self.floor - timed.offset, out=quantiles)
        return timed.predicted[self]


@stored("forecaster", shared=True)
@dataclass(frozen=True, eq=False, kw_only=True)
class Forecaster:
    """The `SeriesForecaster` of ``auto(series=True)``, up to some number of steps."""

    reader: TimedReader
    fitted: FittedSeries
    taus: list[float]
    steps: list[Horizon]
    sums: list[Horizon]  # for the sums up to each step
    floor: float  # see `floor_with_offset`
    shifts: Floats | None  # (steps, k): what calibration adds, if the model is calibrated

    def forecast(
        self,
        request: ForecastRequest,
        design: SeriesDesign | None = None,
        runner: Runner | None = None,
    ) -> pd.DataFrame:
        """The quantiles, with a column for each. `design` is the training sample, if at hand."""
        horizons = self._horizons(request)
        for name in set(request.keywords) - (set(self.reader.keywords) - {"ahead"}):
            raise ArgumentError(
                f"forecast() has no argument `{name}`. Its horizon is `steps`, and its quantiles "
                "are the fit's `tau`, such as [0.1, 0.5, 0.9] for a median and an 80% interval."
            )
        rows = None
        if request.newdata is not None:
            rows = (design or self.reader).read(request.newdata, request.keywords)
        else:
            checks.refuse_unused("without `newdata`", **dict.fromkeys(request.keywords, True))
        series = self._series(rows, request.units)
        require_memory(len(series), request.steps, len(self.taus) + self.reader.series.recipe.width)

        future = self.reader.timeline.future(rows, series, request.steps)
        ahead = self.reader.rows_ahead(request.predictors, rows, series, future)
        shape = future.ticks.shape
        X = ahead.matrix.dense()[:, 1:].reshape(*shape, ahead.matrix.shape[1] - 1)
        beyond = Beyond(series, future, X, horizons, request.cumulative)
        quantiles = self.fitted.beyond(rows, beyond, self.taus, runner or Runner())
        offset = ahead.offset.reshape(shape)
        quantiles += (offset.cumsum(axis=1) if request.cumulative else offset)[..., None]
        np.maximum(quantiles, self.floor, out=quantiles)
        if self.shifts is not None:
            quantiles = sort_quantiles(self.taus, (quantiles + self.shifts[: shape[1]]).T).T
        values = quantiles.reshape(-1, len(self.taus))
        return pd.DataFrame(values, future.labels, pd.Index(self.taus, name="tau"), copy=False)

    def _horizons(self, request: ForecastRequest) -> list[Horizon]:
        checks.refuse_unused(
            "with calibrate=True", cumulative=request.cumulative and self.shifts is not None
        )
        horizons = self.sums if request.cumulative else self.steps
        if request.steps > len(horizons):
            raise ArgumentError(
                f"The model was saved with steps={len(horizons)}, and a further one needs its "
                f"rows. Save the fit with steps={request.steps}."
            )
        return horizons[: request.steps]

    def _series(self, rows: TimedRows | None, units: object) -> Ints:
        """The series to forecast: the chosen ones, those of the newer rows, or else all."""
        ends = self.reader.timeline if rows is None else rows
        if units is not None:
            return chosen_series(ends.units, units)
        if rows is None or ends.units is None:
            return np.arange(len(ends.last_ticks))
        series = np.unique(rows.targets.series)
        return series[series < len(ends.last_ticks)]


def floor_with_offset(design: SeriesDesign) -> float:
    """0 if the model has an offset, and the responses go down to 0 but no further; else -inf.

    The series' own bounds are those of the response less the offset, and so would miss this one.
    """
    return 0.0 if design.recipe.offsets and design.response.min() == 0 else -np.inf


def require_memory(series: int, steps: int, columns: int) -> None:
    """Refuse forecasts that would not fit in memory. `columns` counts quantiles and predictors."""
    limits.require_memory(
        series * steps * (columns + _FLOATS_PER_ROW) * limits.FLOAT,
        f"{steps:,} steps of {series:,} series",
        "Ask for fewer steps or quantiles, or for some series at a time with units=.",
    )
