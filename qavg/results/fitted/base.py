"""`Result`: a model fitted at one quantile, which keeps its training rows.

A result labels what its `Model` computes in arrays. The model has the `method`, the `design` (the
training rows as numbers) and the `fit`. Calibration adds a constant, `shift`, to all predictions;
see `qavg.model.model`. The hooks that begin with an underscore are described in
`qavg.results.estimates` and `qavg.results.predictive`.

`LinearResult` is the subclass for predictions x'b. The functions at the end give the quantiles of a
prediction interval, and check a result that a caller was handed.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.limits import guard
from qavg.core.loss import row_loss
from qavg.core.types import ShowProgress, Table
from qavg.data.design.design import Design
from qavg.data.design.effects import EffectCoding
from qavg.data.design.recipe import Recipe
from qavg.data.matrix import Rows
from qavg.exceptions import ArgumentError
from qavg.inference.regression import DEFAULT_DRAWS
from qavg.model.joint import JointComponent
from qavg.model.method import LinearFit
from qavg.model.model import AnyMethod, AnyModel, Facts, Model
from qavg.model.predictor import Predictor
from qavg.results.description import ModelDescription
from qavg.results.fitted.bootstrap import Bootstrap, draw_models, scheme_for
from qavg.results.plots import canvas
from qavg.results.predictive import PredictiveResult, needs_rows
from qavg.results.saving import disclosure, records
from qavg.results.saving.records import (
    ResultRecord,
    SavedForecasts,
    SavedInference,
    SavedOutcome,
    SaveOptions,
    outcome_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_CHECKED_RESPONSES = 5  # responses that show whether a method fitted the right column


@dataclass(frozen=True, eq=False, repr=False)
class Result(PredictiveResult):
    """A fitted model at one quantile.

    Attributes
    ----------
    shift : float
        What calibration adds to every prediction; 0 without it. It is not part of `params` or of
        `cv_predictions`.
    """

    _model: AnyModel
    shift: float = math.nan  # by default, the model's
    _attributes_for_r = ["fittedvalues", "resid", "objective", "shift"]

    def __post_init__(self) -> None:
        if math.isnan(self.shift):
            object.__setattr__(self, "shift", self._model.shift)
        elif self.shift != self._model.shift:  # from dataclasses.replace(fit, shift=...)
            object.__setattr__(self, "_model", replace(self._model, shift=self.shift))

    @property
    def tau(self) -> float | None:
        """The quantile; None for a model of the mean."""
        return self._model.fit.tau

    @property
    def params(self) -> pd.Series:
        """The coefficients by column name; for an average, the averaged coefficients."""
        return pd.Series(self._model.coef, self._model.labels, name="coef")

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._design)

    @property
    def fittedvalues(self) -> pd.Series:
        """The predictions for the rows used."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return self._by_row(self._model.resid)

    @property
    def objective(self) -> float:
        """The weighted sum of check losses; for a mean, of squared errors."""
        return float(row_loss(self._model.resid, self.tau) @ self._design.weights)

    @property
    def cv_predictions(self) -> pd.Series:
        """Each row's prediction from coefficients fitted without it.

        The model's chosen size, penalty or weights stay fixed, but a screening path or a threshold
        is found again. A row that a splitter in `cv` never leaves out has NaN, and so has one whose
        fixed effect the other rows do not determine. On a large panel, `rq` and `lasso` leave out
        each of ten folds, and not single rows. A model of a series makes every choice anew from
        earlier rows, and has NaN in the first 30% of the rows.
        """
        return self._by_row(self._model.left_out.by_row() + self._design.offset)

    def bootstrap(
        self,
        draws: int = DEFAULT_DRAWS,
        *,
        block: int | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: ShowProgress | None = None,
    ) -> Bootstrap:
        """Fit the model again to resampled rows, making every choice anew in each draw.

        The draws follow the fit: whole clusters or groups of fixed effects, within any strata;
        blocks of dates; or a survey's replicates. A draw has NaN for a coefficient that it cannot
        estimate, as when it has no row of a rare level of a factor.

        Parameters
        ----------
        draws : int
        block : int, optional
            Resample runs of this many consecutive times: rows of a series, or dates of a panel.
            For dated rows, the default follows the persistence of the errors.
        seed, n_jobs, progress : optional
            By default those of the fit.
        """
        return bootstraps([self], draws, block=block, seed=seed, n_jobs=n_jobs, progress=progress)[
            0
        ]

    # What a method's own result may override, besides the hooks of `EstimationResult`.

    def _facts(self) -> Facts:
        return [("Squared error" if self.tau is None else "Check loss", self.objective)]

    def _plot(self, ax: "Axes | None") -> "Axes":
        return canvas.bars(ax, self.params, "coefficient", self._heading())

    def _estimator(self) -> str:
        """The method's short name, for the row "Estimator" of a table."""
        return type(self).__name__.removesuffix("Result").lower()

    def _kind_of_errors(self) -> str:
        """The kind of standard error, for a table; empty if `tidy` has no intervals."""
        return ""

    def _interval_ends(self, level: float) -> list[Predictor]:
        return [self._model.interval_end(tau) for tau in interval_levels(level)]

    def _saved_inference(self, options: SaveOptions) -> SavedInference:
        """What a loaded model needs for confidence intervals and tests; by default nothing."""
        return SavedInference()

    def _predict_observed(self, newdata: Table) -> pd.Series:
        """The predictions that an evaluation scores. Under censoring they are censored too."""
        return self.predict(newdata)

    def _histories(self, units: object) -> list[tuple[object, pd.Series]]:
        """The series for a fan chart of forecasts, each with its unit; None for a lone one."""
        checks.refuse_unused("for a model of one series", units=units is not None)
        design = self._design
        response = pd.Series(design.response, design.time_axis().times, name=design.response_name)
        return [(None, response)]

    # What follows from the model.

    @property
    def _design(self) -> Design:
        return self._model.design

    @property
    def _title(self) -> str:
        return self._model.method.title

    @property
    def _formula(self) -> str:
        return self._design.formula

    @property
    def _description(self) -> ModelDescription:
        table = self._coefficient_table()
        # A table of one column lists the coefficients to show, which may be only the selected ones.
        shown = table.index if table.shape[1] == 1 else self.params.index
        return ModelDescription.of(
            self._design,
            list(shown),
            self._estimator(),
            self._kind_of_errors(),
            is_nearest_plane=isinstance(self._model.fit.rule, JointComponent),
        )

    @property
    def _predictor(self) -> Predictor:
        return self._model.predictor

    @property
    def _recipe(self) -> Recipe:
        return self._design.recipe

    @property
    def _effect_coding(self) -> EffectCoding | None:
        return self._design.recipe.effects

    def _all_facts(self) -> Facts:
        return [*self._model.facts(), *self._facts()]

    def _read(self, newdata: object, more: Mapping[str, object]) -> Rows:
        return self._model.read(newdata, more)

    def _by_row(self, values: Floats) -> pd.Series:
        """Label (n,) values, one for each row of the design, and put them in the data's order."""
        design = self._design
        # A model of a series keeps its rows in time order; `rows` are their places in the data.
        order = (
            np.argsort(design.rows, kind="stable")
            if self._model.method.follows_time
            else slice(None)
        )
        return pd.Series(values[order], design.index[order], name=design.response_name, copy=True)

    def _to_record(self, options: SaveOptions) -> ResultRecord:
        """Compute all that a file keeps and that needs the training rows.

        A warning or an error in computing a value is recorded with it. But a model that would
        reveal rows, or that no file can hold, is refused now, as are `steps` that cannot be
        forecast.
        """
        if not options.reveal_rows:
            disclosure.refuse_thresholds(self._model.fit.revealed_rows)
        # The quantiles of one model share `options.intervals`, which the first of them fills.
        if not options.intervals:
            records.encoded(self._predictor)  # refuses what no file can hold, before the slow steps
        forecasts = self._saved_forecasts(options)
        for level in [] if self.tau is None else options.levels:
            if level not in options.intervals:
                options.intervals[level] = outcome_of(partial(self._interval_ends, level))
        kept = sorted(self._declared("_attributes_to_save"))
        public = [name for name in dir(type(self)) if not name.startswith("_")]
        return ResultRecord(
            kind=type(self).__name__,
            tau=self.tau,
            about=self._description,
            predictor=self._predictor,
            effects=self._effect_coding,
            attributes={name: outcome_of(partial(getattr, self, name)) for name in kept},
            lacking=[name for name in public if name not in kept],
            summary=outcome_of(self.summary),
            tidy=outcome_of(self.tidy),
            inference=self._saved_inference(options),
            intervals=options.intervals,
            forecasts=forecasts,
        )

    def _saved_forecasts(self, options: SaveOptions) -> SavedForecasts:
        """The first forecasts, by default one; None if the result has no `forecast`."""
        steps = options.steps
        forecast = getattr(self, "forecast", None)
        if forecast is None:
            checks.refuse_unused("for a model that has no forecast()", steps=steps is not None)
            return None
        forecasts: SavedOutcome[pd.Series] = outcome_of(partial(forecast, steps or 1))
        if steps is not None and forecasts.error is not None:
            forecasts.replay()  # they were asked for, so this is the time to raise the error
        return forecasts


@dataclass(frozen=True, eq=False, repr=False)
class LinearResult(Result):
    """A fit at a quantile whose predictions are linear in the columns: x'b."""

    _model: Model[AnyMethod, LinearFit]

    @property
    def tau(self) -> float:
        """The quantile."""
        return self._model.fit.tau


def bootstraps(
    results: Sequence[Result],
    draws: int,
    *,
    block: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: ShowProgress | None = None,
) -> list[Bootstrap]:
    """`Result.bootstrap` for one result, or for the linked quantiles of one fit together."""
    models = [result._model for result in results]
    default = models[0].method.runner
    runner = replace(
        default,
        seed=default.seed if seed is None else seed,
        n_jobs=default.n_jobs if n_jobs is None else n_jobs,
        progress=default.progress if progress is None else progress,
    )
    with guard():
        scheme = scheme_for(models[0], draws, block)
        each = zip(results, draw_models(models, scheme, runner), strict=True)
        return [
            Bootstrap._of(own._model, own.params, repr(own), scheme, fits) for own, fits in each
        ]


def interval_levels(level: float) -> list[float]:
    """The quantiles at the two ends of a central interval: 0.05 and 0.95 for a level of 0.9."""
    tail = (1 - checks.fraction("level", level)) / 2
    return [round(tau, checks.TAU_DIGITS) for tau in (tail, 1 - tail)]


def with_rows(result: PredictiveResult) -> Result:
    """Return a result that has its training rows, and refuse one that was loaded from a file."""
    if not isinstance(result, Result):
        raise needs_rows()
    return result


def check_target(fit: object, response: Floats, name: object, tau: float | None) -> None:
    """Refuse what a user's function returned, if it fitted another response or another quantile.

    `response` is the (n,) column, called `name`, that it was asked to fit. Only the fit's last few
    responses are looked up in it. Another package's result cannot be checked, and passes.
    """
    if not isinstance(fit, PredictiveResult):
        return
    design = with_rows(fit)._design
    if fit.tau != tau or not np.isin(design.response[-_CHECKED_RESPONSES:], response).all():
        raise ArgumentError(
            f"it fitted {design.response_name!r} at tau={fit.tau}, but is scored on "
            f"{name!r} at tau={tau}. Pass on the formula's response, and tau."
        )
