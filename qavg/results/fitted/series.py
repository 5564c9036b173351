"""`SeriesResult`: a fitted model of one series, with `forecast`.

The forecasts themselves are made in `qavg.model.series`. The functions here recognise such a model,
and check the arguments of `forecast`.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from qavg.core import checks
from qavg.core.types import Table
from qavg.data.design.design import Design
from qavg.data.series.history import RecursionReader
from qavg.exceptions import ArgumentError
from qavg.model.series import forecast
from qavg.results.fitted.base import Result
from qavg.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class SeriesResult(Result):
    """A model of one series, whose predictions read the earlier responses."""

    def forecast(self, steps: int = 1, *, predictors: Table | None = None) -> pd.Series:
        """The quantile of each of the next `steps` values, indexed by the dates that follow.

        Each horizon gets a fit of its own. A model with `predictors` needs their values, in a row
        for each step.
        """
        steps = checked_steps(steps)
        design = self._design
        later = _rows_ahead(design, steps, predictors)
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


def checked_steps(steps: object) -> int:
    """Check the `steps` of `forecast`, with a hint for a user who passed new data instead."""
    if isinstance(steps, pd.DataFrame | pd.Series):
        raise ArgumentError(
            "forecast() takes a number of steps. For the step after some newer rows, use "
            "predict(newdata, ahead=True)."
        )
    return checks.repeats("steps", steps)


def _rows_ahead(design: Design, steps: int, predictors: Table | None) -> pd.DataFrame:
    """A row of predictors for each of the next `steps` periods, in time order.

    The frame has no columns if the model has no predictors. Dated rows must follow the fit's last
    period without a gap.
    """
    reader = RecursionReader.of(design)
    if not reader.series.has_predictors:
        checks.refuse_unused("for a model without predictors", predictors=predictors is not None)
        return pd.DataFrame(index=range(steps))
    table = None if predictors is None else reader.series.frame_of(predictors).table
    if table is None or len(table) != steps:
        raise ArgumentError(
            "forecast() does not know the next values of the predictors. Give them as "
            f"`predictors`, in {steps} rows, one for each step."
        )
    # `reader.end` knows the fit's last period. It sorts the new rows by their times, and gives as
    # `steps` each one's number of periods after that. Rows without times are taken in order.
    placed = reader.end.place(table, follows=False) if reader.end.has_times else None
    if placed is None:
        return table
    if placed.steps[0] <= 0:
        raise ArgumentError(
            f"`predictors` must be those of the periods after {reader.end.span[-1]}."
        )
    reader.end.refuse_gaps(placed)
    return table.iloc[placed.order]
