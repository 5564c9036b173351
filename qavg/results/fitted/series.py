"""The protocol of the methods that continue one series, and their results."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats, Ints
from qavg.core.types import Table
from qavg.data.design.design import Design
from qavg.data.matrix import Rows
from qavg.data.series.history import RecursionReader, SeriesReader, in_order_given
from qavg.ensemble.rolling_origin import require_rows
from qavg.exceptions import ArgumentError
from qavg.inference.collinearity import Directions
from qavg.model.method import Fit, Method
from qavg.model.model import AnyModel
from qavg.results.fitted.base import Result
from qavg.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

F = TypeVar("F", bound=Fit)


@dataclass(frozen=True, kw_only=True)
class SeriesMethod(Method[F]):
    """A method whose predictions read earlier responses. Its design is in time order."""

    horizon: int = 1  # the steps back to the latest response that a prediction uses
    follows_time = True

    @abstractmethod
    def at_horizon(self, design: Design) -> Design:
        """The design on which to fit a quantile `horizon` steps ahead."""

    @abstractmethod
    def forward(
        self, design: Design, fit: F, later: pd.DataFrame, response: Floats, steps: Ints
    ) -> Floats:
        """With the fit held, predict each later row from the responses `horizon` steps before it.

        `steps` are the rows' periods after the fit's last. They rise, and may skip some.
        """


@dataclass(frozen=True, kw_only=True)
class RecursiveMethod(SeriesMethod[F]):
    """One whose rule is a recursion. Its rows cannot be left out or reordered."""

    def at_horizon(self, design: Design) -> Design:
        require_rows(design, self.horizon, "A forecast")
        return design

    def forward(
        self, design: Design, fit: F, later: pd.DataFrame, response: Floats, steps: Ints
    ) -> Floats:
        reader = SeriesReader.of(design)
        rows = reader.following(reader.frame_of(later), response)
        return np.where(rows.matrix.incomplete(), np.nan, fit.rule.apply(rows) + rows.offset)

    def reader(self, design: Design) -> RecursionReader:
        return RecursionReader.of(design)

    def own_rows(self, design: Design) -> Rows:
        return in_order_given(design)

    def read(self, design: Design, newdata: object, more: Mapping[str, object]) -> Rows:
        return self.reader(design).read(newdata, more, fitted=design)

    def resample(self, design: Design, times: Floats) -> Design:
        """A row that is not drawn adds nothing to the loss, but still feeds the recursion."""
        return design.reweighted(times)

    def null_directions(self, design: Design, fit: F) -> Directions:
        return np.zeros((design.width, 0))


def follows_time(fit: object) -> bool:
    return isinstance(fit, Result) and fit._model.method.follows_time


def forward(
    model: AnyModel, later: pd.DataFrame, response: Floats, steps: Ints, horizon: int
) -> Floats:
    """`SeriesMethod.forward` at any horizon. A quantile does not iterate, so it is fitted again."""
    method = replace(cast(SeriesMethod[Any], model.method), horizon=horizon)
    if horizon > 1 and model.fit.tau is not None:
        model = replace(model, method=method).refit(method.at_horizon(model.design))
    return method.forward(model.design, model.fit, later, response, steps) + model.shift


def forecast(model: AnyModel, later: pd.DataFrame) -> Floats:
    """The quantile in each of the rows that follow the fit's, from the fit's responses alone."""
    count = len(later)
    replace(cast(SeriesMethod[Any], model.method), horizon=count).at_horizon(model.design)
    values = []
    for step in model.method.runner.track(range(1, count + 1), count, "horizons"):
        # Any responses will do, since none of them is far enough back to be read.
        steps = np.arange(1, step + 1)
        values.append(forward(model, later.iloc[:step], np.zeros(step), steps, step)[-1])
    return np.array(values)


def checked_steps(steps: object) -> int:
    if isinstance(steps, pd.DataFrame | pd.Series):
        raise ArgumentError(
            "forecast() takes a number of steps. For the step after some newer rows, use "
            "predict(newdata, ahead=True)."
        )
    return checks.repeats("steps", steps)


def _rows_ahead(design: Design, steps: int, predictors: Table | None) -> pd.DataFrame:
    """Those of the `predictors` in time order."""
    reader = RecursionReader.of(design)
    if not reader.series.has_predictors:
        checks.unused("for a model without predictors", predictors=predictors is not None)
        return pd.DataFrame(index=range(steps))
    table = None if predictors is None else reader.series.frame_of(predictors).table
    if table is None or len(table) != steps:
        raise ArgumentError(
            "forecast() does not know the next values of the predictors. Give them as "
            f"`predictors`, in {steps} rows, one for each step."
        )
    placed = reader.end.place(table, follows=False) if reader.end.has_times else None
    if placed is None:
        return table
    if placed.steps[0] <= 0:
        raise ArgumentError(
            f"`predictors` must be those of the periods after {reader.end.span[-1]}."
        )
    reader.end.refuse_gaps(placed)
    return table.iloc[placed.order]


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
        x = canvas.on_axis(ax, canvas.positions(design.time_axis().times))
        ax.plot(x, design.response, color="0.6", linewidth=0.8, label="actual")
        ax.plot(x, self._predictor.values(design), linewidth=1.2, label="fitted quantile")
        canvas.tick_for(ax, x)
        canvas.legend(ax)
        return ax
