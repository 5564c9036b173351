"""The interface of the methods of time series, and their forecasts at any horizon.

`SeriesMethod` is the base of `tar`, and `RecursiveMethod` that of `caviar` and `auto(series=True)`.
Forecasts are direct: a quantile h steps ahead cannot be had by iterating a one-step quantile, so
`forward` fits the model again for each horizon. A `SeriesForecaster` holds such fits as plain data.

In a recursive model, each prediction is computed from the one before it and from earlier responses,
so it depends on all earlier rows. `data.series.history` reads new rows for such a model.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar, cast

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

F = TypeVar("F", bound=Fit)


@dataclass(frozen=True, kw_only=True)
class SeriesMethod(Method[F]):
    """A method whose predictions read earlier responses. Its design is in time order."""

    horizon: int = 1  # the steps back to the latest response that a prediction uses
    cumulative: bool = False  # whether `forward` predicts the sum of the responses since then
    follows_time = True
    takes_panel: ClassVar[bool] = False  # whether it can follow many series at once
    takes_sums: ClassVar[bool] = False  # whether `cumulative` may be set

    def refitted(self, model: AnyModel) -> AnyModel:
        """A quantile's model for this method's `horizon`, from its model for one step."""
        return replace(model, method=self).refit(self.at_horizon(model.design))

    @abstractmethod
    def at_horizon(self, design: Design) -> Design:
        """The design on which to fit a quantile `horizon` steps ahead."""

    @abstractmethod
    def forward(
        self, design: Design, fit: F, later: pd.DataFrame, response: Floats, steps: Ints
    ) -> Floats:
        """Predict m later rows, each from the responses `horizon` steps back, without a refit.

        `later` has the rows' predictors, and `response` their (m,) responses. `steps` gives each
        row's number of periods after the fit's last row; they rise, and may skip some.
        """


@dataclass(frozen=True, kw_only=True)
class RecursiveMethod(SeriesMethod[F]):
    """A series method whose rule is a recursion, so that rows cannot be left out or reordered."""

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

    def training_rows(self, design: Design) -> Rows:
        return in_order_given(design)

    def read(self, design: Design, newdata: object, more: Mapping[str, object]) -> Rows:
        return self.reader(design).read(newdata, more, fitted=design)

    def resample(self, design: Design, times: Floats) -> Design:
        """A row that is not drawn adds nothing to the loss, but still feeds the recursion."""
        return design.reweighted(times)

    def null_directions(self, design: Design, fit: F) -> Directions:
        """No directions: every coefficient of a bootstrap draw is taken to be estimable."""
        return np.zeros((design.width, 0))


class ForecastRequest(NamedTuple):
    """The checked arguments of `forecast`."""

    steps: int
    predictors: Table | None
    cumulative: bool
    newdata: Table | None
    units: object  # a label or a list of labels; None for all
    keywords: Mapping[str, object]  # for reading `newdata`


class SeriesForecaster(Protocol):
    """Plain data that forecasts beyond the end of a model's series, or of newer rows."""

    def forecast(self, request: ForecastRequest) -> pd.DataFrame:
        """The forecasts, with a column for each of the model's quantiles."""


def no_sums_error() -> ArgumentError:
    return ArgumentError(
        "Only auto(series=True) forecasts sums. For another model, make the sum of the next values "
        "a column, and fit that as the response."
    )


def forward(
    model: AnyModel,
    later: pd.DataFrame,
    response: Floats,
    steps: Ints,
    horizon: int,
    cumulative: bool = False,
) -> Floats:
    """`SeriesMethod.forward` with calibration. A quantile is fitted again for a horizon above 1."""
    method = cast(SeriesMethod[Any], model.method)
    if cumulative and not method.takes_sums:
        raise no_sums_error()
    checks.refuse_unused(
        "with calibrate=True", cumulative=cumulative and model.calibrated_on is not None
    )
    method = replace(method, horizon=horizon, cumulative=cumulative)
    if horizon > 1 and model.fit.tau is not None:
        model = method.refitted(model)
    return method.forward(model.design, model.fit, later, response, steps) + model.shift


def forecast(model: AnyModel, later: pd.DataFrame) -> Floats:
    """Forecast the m periods after the fit's last, from the fit's own responses.

    `later` has a row of predictors for each period. Row h is forecast at the horizon h.
    """
    count = len(later)
    # Refuse a horizon that the series is too short for, before fitting the shorter ones.
    replace(cast(SeriesMethod[Any], model.method), horizon=count).at_horizon(model.design)
    values = []
    for step in model.method.runner.track(range(1, count + 1), count, "horizons"):
        # Any responses will do, since none of them is far enough back to be read.
        steps = np.arange(1, step + 1)
        values.append(forward(model, later.iloc[:step], np.zeros(step), steps, step)[-1])
    return np.array(values)
