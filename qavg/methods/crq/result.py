"""`CRQResult`, the result of `crq` at one quantile, and the warning of unidentified quantiles."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.loss import row_loss
from qavg.core.types import Table
from qavg.data.design.design import Design
from qavg.exceptions import ArgumentError, DataError, InferenceWarning, _warn
from qavg.frames.columns import as_numbers
from qavg.frames.frame import Frame
from qavg.methods.crq.base import CensoredRegression, is_identified
from qavg.methods.crq.powell import Powell
from qavg.methods.rq.regression import RegressionFit
from qavg.methods.rq.regression_result import RegressionResult
from qavg.model.model import Model
from qavg.model.predictor import Predictor
from qavg.results.fitted.base import interval_levels

_LISTED = 5  # quantiles in a message


@dataclass(frozen=True, eq=False, repr=False)
class CRQResult(RegressionResult):
    """A censored quantile regression. Its standard errors come from the bootstrap, when first read.

    Predictions and effects are those of the response before censoring. At a quantile that the data
    do not identify, everything is NaN.
    """

    _model: Model[CensoredRegression, RegressionFit]

    @property
    def censored(self) -> pd.Series:
        """Whether each row's response is censored."""
        marks = self._model.method.is_censored(self._design)
        return pd.Series(marks, self._design.index, name="censored")

    @property
    def objective(self) -> float:
        """Powell's loss, which his estimator minimises.

        Peng and Huang's minimises none. For it, this is the check loss with each censored response
        as its own limit.
        """
        design = self._design
        method = self._model.method
        if isinstance(method, Powell):
            return method.loss(design, design.X, self.tau).at(self._model.fit.rule.coef)
        resid = self._model.resid
        known = np.where(method.is_censored(design), np.maximum(resid, 0), resid)
        return float(row_loss(known, self.tau) @ design.weights)

    def predict_interval(
        self, newdata: Table | None = None, level: float = 0.9, **more: object
    ) -> pd.DataFrame:
        """Limits between which a new response, before censoring, falls with probability `level`.

        They are the fits at both tails. Censoring hides the residuals that would calibrate them. An
        end that the data do not identify is NaN, with a warning.
        """
        return super().predict_interval(newdata, level, **more)

    def _interval_ends(self, level: float) -> list[Predictor]:
        model = self._model
        with model.working("interval"):
            fits = model.method.fit_each(self._design, interval_levels(level))
        warn_of_unidentified(model.method, self._design, fits)
        return [replace(model.predictor, rule=fit.rule) for fit in fits]

    # The predictions that an evaluation, such as `holdout`, scores against the censored responses.
    def _predict_observed(self, newdata: Table) -> pd.Series:
        method = self._model.method
        if not is_identified(self._model.fit):
            raise DataError(f"its training rows do not identify tau={self.tau:g}. Try another.")
        if isinstance(method, Powell):
            left, right = (_limit_in(newdata, option) for option in method.limit_options)
            return self.predict(newdata).clip(left, right)
        if method.is_censored(self._design).any():
            raise DataError(
                "it predicts the times before censoring, and a score against the censored ones "
                "would favour methods that predict too low. If each row's time of censoring is "
                "known, give it as right= in place of event=."
            )
        return self.predict(newdata)


def _limit_in(newdata: Table, option: object) -> Floats | None:
    """The (n,) limits of new rows, from the option `left` or `right`; None if it was not given."""
    if option is None:
        return None
    frame = Frame(newdata)
    if not isinstance(option, str | Real):
        raise ArgumentError("its limits cannot be matched to the test rows. Name their column.")
    limit = as_numbers(frame.column_or_level(option), option) if isinstance(option, str) else option
    return np.full(len(frame), limit, float)


def warn_of_unidentified(
    method: CensoredRegression, design: Design, fits: list[RegressionFit]
) -> None:
    """Warn if any of the fits is NaN, and say which quantiles the data do identify."""
    taus = [fit.tau for fit in fits if not is_identified(fit)]
    # `is_part` marks the training rows of a split, as in `holdout`. There, scoring an unidentified
    # fit raises an error of its own.
    if not taus or Frame(design.data).is_part:
        return
    X = design.matrix.dense(np.flatnonzero(fits[0].kept))
    listed = checks.first_few([f"{tau:g}" for tau in sorted(taus)], _LISTED)
    _warn(
        f"With this censoring, the data do not identify tau = {listed}, so the fit there is NaN. "
        + method.identified_range(design, X, taus),
        InferenceWarning,
    )
