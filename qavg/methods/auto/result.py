"""The results of `auto`: `AutoResult` for a table, and `AutoSeriesResult` for a series."""

from dataclasses import dataclass

import pandas as pd

from qavg.ensemble.folds import LeftOut
from qavg.methods.auto.series import AutoSeries, AutoSeriesFit
from qavg.methods.hinges.result import FROM_MEDIAN_NOTE, NonlinearResult
from qavg.model.model import Model
from qavg.results.fitted.averages import MixtureResult
from qavg.results.fitted.series import SeriesResult


@dataclass(frozen=True, eq=False, repr=False)
class AutoResult(NonlinearResult):
    """A weighted average of the forecasts that suit the data."""

    def _notes(self) -> list[str]:
        fit = self._model.fit
        # The centre is the fitted median, an average of the methods' own medians (`hinges.blend`).
        # The last two names are forecasts made from the centre, so they have no weight in it.
        each = zip(fit.blend.centre_weights, fit.names, strict=False)
        centre = " + ".join(f"{weight:.2f} {name}" for weight, name in each if weight)
        return [
            f"The last two methods borrow from the centre: {FROM_MEDIAN_NOTE}",
            f"The fitted median is {centre}.",
            *super()._notes(),
        ]


@dataclass(frozen=True, eq=False, repr=False)
class AutoSeriesResult(SeriesResult, MixtureResult):
    """An average of forecasts that follow a series.

    `predict(newdata)` carries it on through later rows, and a row's own response never enters its
    prediction. After a fit to ``(y, X)``, give the new responses as ``y=``.
    """

    _model: Model[AutoSeries, AutoSeriesFit]

    def _weights(self) -> pd.Series:
        # A family is a kind of model, such as "volatility" or "level"; `series` lists them.
        return pd.Series(self._model.fit.family_weights)

    def _each_left_out(self) -> list[LeftOut]:
        return self._model.fit.by_family

    def _notes(self) -> list[str]:
        rows = len(self._model.left_out.predictions)
        return [
            f"Each of the last {rows} rows was forecast from a fit to earlier ones. The weights "
            "come from the loss at the quantiles 0.1, 0.5 and 0.9, and serve for all."
        ]
