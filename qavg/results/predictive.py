"""`PredictiveResult`: what a fitted model and a loaded one share. It needs no training rows.

A `Predictor` reads new data, and applies a fitted rule to it (see `qavg.model.predictor`). The
formula's "bar" is the "|" before the fixed effects. A "level" is the coverage of a prediction
interval, except in `fixed_effects`. `needs_rows` is the error for what only a fitted model can do.
"""

from abc import abstractmethod
from collections.abc import Mapping

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.types import Table
from qavg.data.design.effects import EffectCoding
from qavg.data.design.recipe import Recipe
from qavg.data.matrix import Rows
from qavg.exceptions import ArgumentError
from qavg.model.predictor import Predictor
from qavg.model.series import ForecastRequest
from qavg.results.estimates import EstimationResult, MissingAttributeError
from qavg.results.plots import canvas
from qavg.results.saving import records
from qavg.results.saving.records import DEFAULT_LEVEL, Levels, ResultRecord, SaveOptions
from qavg.storage.archive import File


class PredictiveResult(EstimationResult):
    """Estimates with a `Predictor`: they predict new rows, and can be saved to a file."""

    _attributes_to_save = ["objective"]

    @property
    @abstractmethod
    def objective(self) -> float:
        """The weighted sum of check losses; for a mean, of squared errors."""

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """The effect of each group, for each factor after the formula's bar.

        The first factor's effects include the intercept. Each later factor's effect is 0 for its
        first group. If the groups fall into sets that no row connects, it is 0 for one more group
        in each further set.
        """
        coding = self._effect_coding
        return {} if coding is None else coding.by_factor(self._predictor.rule.coef)

    def predict(
        self, newdata: Table | None = None, *, monotone: bool = False, **more: object
    ) -> pd.Series:
        """Predict each row of `newdata`, or the rows used in the fit.

        The response is not needed, and a row with a missing value gives NaN. `monotone` sorts
        each row's quantiles, so at one quantile it changes nothing. `more` is `curves=` for
        `flqr`, or `by=` for a `threshold` model whose `by` was an array. A model of a series does
        read the earlier responses; with ``ahead=True``, it predicts only the row after `newdata`.
        It places new rows by their times; ``follows=True`` says that they come next.
        """
        checks.flag("monotone", monotone)
        return self._predictor.predict(self._read(newdata, more))

    def predict_interval(
        self, newdata: Table | None = None, level: float = 0.9, **more: object
    ) -> pd.DataFrame:
        """Limits between which a new response falls with probability `level`.

        The model is fitted again at both tails, with the same options and data, and calibrated
        on its left-out residuals. Returns a frame with `lower` and `upper`, which never cross.
        """
        if self.tau is None:
            raise ArgumentError("predict_interval needs a quantile model; fit it with tau=0.5.")
        checks.fraction("level", level)
        rows = self._read(newdata, more)
        limits = np.column_stack([end.values(rows) for end in self._interval_ends(level)])
        is_crossed = limits[:, 0] > limits[:, 1]
        limits[is_crossed] = limits[is_crossed, ::-1]
        return pd.DataFrame(limits, rows.index, ["lower", "upper"])

    def save(
        self,
        path: File,
        *,
        levels: Levels = DEFAULT_LEVEL,
        steps: int | None = None,
        reveal_rows: bool = False,
    ) -> None:
        """Write the model to one file, without its rows; `qavg.load` opens it in any later release.

        What needs the rows is computed now: the summary, the standard errors, and the intervals and
        forecasts that `levels` and `steps` ask for.

        Parameters
        ----------
        path : str, PathLike or binary file
            If writing to a path fails, any earlier file there is left as it was.
        levels : float, list of float, or None
            The coverages at which a loaded model can give `predict_interval`, and the confidence
            intervals of ``se="rank"``. Each takes two more fits.
        steps : int, optional
            For a model of a series, how far `forecast` is to reach. The default is 24 steps for
            ``auto(series=True)``, and one for the others.
        reveal_rows : bool
            Write even a model from whose coefficients training rows can be read back.
        """
        records.write(path, self._to_record(SaveOptions.of(levels, steps, reveal_rows)))

    @property
    @abstractmethod
    def _predictor(self) -> Predictor:
        """The plain data from which predictions are made."""

    @property
    @abstractmethod
    def _effect_coding(self) -> EffectCoding | None:
        """Which of the predictor's coefficients are fixed effects; None if there are none."""

    @abstractmethod
    def _read(self, newdata: object, more: Mapping[str, object]) -> Rows:
        """The model matrix of `newdata`. `more` has the further keywords of `predict`."""

    @abstractmethod
    def _interval_ends(self, level: float) -> list[Predictor]:
        """The predictors of the lower and the upper end of a prediction interval."""

    @abstractmethod
    def _to_record(self, options: SaveOptions) -> ResultRecord:
        """All that `save` writes."""

    def _joint_forecasts(self, request: ForecastRequest) -> pd.DataFrame | None:
        """The forecasts at all the quantiles of the fit; None unless it makes them together."""
        return None

    @property
    def _recipe(self) -> Recipe | None:
        reader = self._predictor.reader
        return reader if isinstance(reader, Recipe) else None

    @property
    def _loss(self) -> float:
        return self.objective

    def _heading(self) -> str:
        """The title of a plot: the response and the quantile."""
        return canvas.heading(self._predictor.response_name, self.tau)

    def _r_names(self) -> list[str]:
        effects = [] if self._effect_coding is None else ["fixed_effects"]
        return [*super()._r_names(), *effects]


def needs_rows(action: str = "do this") -> MissingAttributeError:
    """The error for asking a loaded model for something that takes the training rows."""
    return MissingAttributeError(
        f"A loaded model has no training rows, so it cannot {action}. Ask the fit before it is "
        "saved, or fit the model again."
    )
