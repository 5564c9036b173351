"""The result of ``auto(series=True)``."""

from dataclasses import dataclass

import pandas as pd

from qavg.ensemble.folds import LeftOut
from qavg.methods.auto.series.algorithm import AutoSeries, AutoSeriesFit
from qavg.results.mixture import MixtureResult
from qavg.results.model import Model
from qavg.results.series import SeriesResult


@dataclass(frozen=True, eq=False, repr=False)
class AutoSeriesResult(SeriesResult, MixtureResult):
    """An average of forecasts that follow a series.

    `predict(newdata)` carries it on through later rows, and a row's own response never enters its
    prediction. After a fit to ``(y, X)``, give the new responses as ``y=``.
    """

    _model: Model[AutoSeries, AutoSeriesFit]

    def _weights(self) -> pd.Series:
        return pd.Series(self._model.fit.family_weights)

    def _each_left_out(self) -> list[LeftOut]:
        return self._model.fit.by_family

    def _notes(self) -> list[str]:
        rows = len(self._model.left_out.predictions)
        return [
            f"Each of the last {rows} rows was forecast from a fit to earlier ones. The weights "
            "come from the loss at the quantiles 0.1, 0.5 and 0.9, and serve for all."
        ]
