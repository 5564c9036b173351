"""`SeriesResult`: a fitted model of one series, with `forecast`.

The forecasts themselves are made in `qavg.model.series`. The functions here recognise such a model,
and check the arguments of `forecast`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from qavg.core import checks
from qavg.core.types import Table
from qavg.data.series.history import RecursionReader
from qavg.exceptions import ArgumentError
from qavg.model.series import ForecastRequest, SeriesMethod, forecast, no_sums_error
from qavg.results.fitted.base import Result
from qavg.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class SeriesResult(Result):
    """A model of a series, whose predictions read the earlier responses."""

    def forecast(
        self, steps: int = 1, predictors: Table | None = None, cumulative: bool = False
    ) -> pd.Series:
        """The quantile of each of the next `steps` values, indexed by the dates that follow.

        Each horizon gets a fit of its own. A model with `predictors` needs their values, in a row
        for each step. Only ``auto(series=True)`` takes `cumulative`.
        """
        steps = checked_steps(steps)
        if checks.flag("cumulative", cumulative):
            raise no_sums_error()
        design = self._design
        later = RecursionReader.of(design).rows_ahead(steps, predictors)
        with self._model.working("forecast"):
            values = forecast(self._model, later)
        return pd.Series(values, design.time_axis().following(steps), name=design.response_name)

    def _plot(self, ax: "Axes | None") -> "Axes":
        """The series, and its fitted quantile."""
        design = self._design
        ax = canvas.axes(ax, title=self._heading())
        x = canvas.in_axis_units(ax, canvas.positions(design.time_axis().times))
        ax.plot(x, design.response, color="0.6", linewidth=0.8, label="actual")
        ax.plot(x, self._predictor.values(design), linewidth=1.2, label="fitted quantile")
        canvas.set_x_ticks(ax, x)
        canvas.legend(ax)
        return ax


def follows_time(fit: object) -> bool:
    """Whether `fit` is a fitted model whose predictions read earlier responses."""
    return isinstance(fit, Result) and fit._model.method.follows_time


def follows_panel(fit: object) -> bool:
    """Whether `fit` is such a model, of a kind that can follow many series at once."""
    method = fit._model.method if isinstance(fit, Result) else None
    return isinstance(method, SeriesMethod) and method.takes_panel


def checked_steps(steps: object) -> int:
    """Check the `steps` of `forecast`, with a hint for a user who passed new data instead."""
    if isinstance(steps, pd.DataFrame | pd.Series):
        raise ArgumentError(
            "forecast() takes a number of steps. For the step after some newer rows, use "
            "predict(newdata, ahead=True); or with auto(series=True), forecast(steps, newdata=)."
        )
    return checks.repeats("steps", steps)


def checked_request(
    steps: object,
    predictors: Table | None,
    cumulative: object,
    newdata: Table | None,
    units: object,
    keywords: Mapping[str, object],
) -> ForecastRequest:
    """Check the arguments of `forecast`, for a model that has a `SeriesForecaster`."""
    return ForecastRequest(
        steps=checked_steps(steps),
        predictors=predictors,
        cumulative=checks.flag("cumulative", cumulative),
        newdata=newdata,
        units=units,
        keywords=keywords,
    )


def one_column(forecasts: pd.DataFrame, tau: float | None, name: str) -> pd.Series:
    """One quantile's column of a forecaster's frame, under the name of the response."""
    return forecasts[tau].rename(name)
