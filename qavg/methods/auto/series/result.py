"""`AutoSeriesResult`: the fit of ``auto(series=True)`` to one series or to many.

The hooks that begin with an underscore are described in `qavg.results.estimates`,
`qavg.results.predictive` and `qavg.results.fitted.averages`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.core.types import Table
from qavg.data.series.design import SeriesDesign
from qavg.data.series.units import chosen_series
from qavg.exceptions import LimitError
from qavg.methods.auto.series import report
from qavg.methods.auto.series.algorithm import AutoSeries, AutoSeriesFit, SeriesSample
from qavg.methods.auto.series.forecaster import Forecaster, floor_with_offset, require_memory
from qavg.model.joint import JointComponent
from qavg.model.model import Facts, Model
from qavg.model.predictor import Predictor
from qavg.model.series import ForecastRequest
from qavg.results.estimates import Tables
from qavg.results.fitted.averages import MixtureResult
from qavg.results.fitted.base import interval_levels
from qavg.results.fitted.series import SeriesResult, checked_request, one_column
from qavg.results.saving.records import SaveOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STEPS = 10_000
_SAVED_STEPS = 24  # by default
_WEIGHT_DIGITS = 3
_PLOTTED_SERIES = 4  # by default


@dataclass(frozen=True, eq=False, repr=False)
class AutoSeriesResult(SeriesResult, MixtureResult):
    """Forecasts of one series or of many, from candidates that pooled regressions have weighted.

    `forecast` looks beyond the end of each series. `predict(newdata)` carries the series on through
    later rows, and a new row's own response never enters its prediction. After a fit to ``(y, X)``,
    give the new responses as ``y=``.
    """

    _model: Model[AutoSeries, AutoSeriesFit]
    _attributes_to_save = ["seasons", "effects"]
    _attributes_for_r = ["seasons"]

    @property
    def seasons(self) -> pd.Series:
        """For each season that was looked for, by its period, the share of the series with it."""
        return report.season_shares(self._sample.training)

    @property
    def effects(self) -> pd.DataFrame:
        """A row a series and a column a predictor: what one unit of it adds to a forecast.

        Where the predictors multiply a series, that is their effect at its median.
        """
        coef = self._sample.training.fitted.local.effects.coef
        return pd.DataFrame(coef, self._design.timeline.units, self._design.names[1:], copy=True)

    def forecast(
        self,
        steps: int = 1,
        predictors: Table | None = None,
        cumulative: bool = False,
        *,
        newdata: Table | None = None,
        units: object = None,
        **more: object,
    ) -> pd.Series:
        """The quantile of each of the next `steps` values of each series.

        Parameters
        ----------
        steps : int
        predictors : DataFrame, optional
            Their values in a row for each step. For many series, each row has its unit and time.
        cumulative : bool
            Forecast the sum of the values up to each step, such as the demand over a lead time.
        newdata : DataFrame, optional
            Rows that came after the fit, as for `predict`, with its keywords in `more`. The
            forecasts then follow those rows, and are of their series. Nothing is fitted again.
        units : label or list of labels, optional
            Forecast only these series.

        Returns
        -------
        Series
            Indexed by time; for many series, by unit and time.
        """
        request = checked_request(steps, predictors, cumulative, newdata, units, more)
        return one_column(self._joint_forecasts(request), self.tau, self._design.response_name)

    @property
    def _design(self) -> SeriesDesign:
        return cast(SeriesDesign, self._model.design)

    @property
    def _sample(self) -> SeriesSample:
        return self._model.fit.sample

    def _joint_forecasts(self, request: ForecastRequest) -> pd.DataFrame:
        self._require_room(
            request.steps, 0 if request.units is not None else len(self._sample.taus)
        )
        with self._model.working("forecast"):
            forecaster = self._forecaster(request.steps, not request.cumulative, request.cumulative)
            return forecaster.forecast(request, self._design, self._model.method.runner)

    def _require_room(self, steps: int, quantiles: int) -> None:
        """Refuse too many steps before any of their regressions are fitted."""
        if steps > _MOST_STEPS:
            raise LimitError(
                f"Each of {steps:,} steps needs its own regressions, and the limit is "
                f"{_MOST_STEPS:,}. Aggregate the series to longer periods."
            )
        if quantiles:
            require_memory(len(self._sample.training.fitted), steps, quantiles)

    def _forecaster(self, steps: int, with_steps: bool, with_sums: bool) -> Forecaster:
        """A forecaster up to `steps` ahead, of single steps or of sums or of both."""
        sample = self._sample
        every = range(1, steps + 1)
        is_calibrated = self._model.calibrated_on is not None
        with_sums = with_sums and not is_calibrated
        return Forecaster(
            reader=self._design.reader,
            fitted=sample.training.fitted,
            taus=sample.taus,
            steps=sample.training.horizons(sample.taus, every, False) if with_steps else [],
            sums=sample.training.horizons(sample.taus, every, True) if with_sums else [],
            floor=floor_with_offset(self._design),
            shifts=self._shifts(steps if with_steps else 0) if is_calibrated else None,
        )

    def _shifts(self, steps: int) -> Floats:
        """The (steps, k) shifts that calibrate each quantile at each horizon."""
        model = self._model
        taus = self._sample.taus
        at_each = [replace(model, fit=replace(model.fit, tau=tau)) for tau in taus]
        methods = [replace(model.method, horizon=step + 1) for step in range(steps)]
        shifts = [[method.refitted(each).shift for each in at_each] for method in methods]
        return np.reshape(shifts, (steps, len(taus)))

    def _saved_forecasts(self, options: SaveOptions) -> Forecaster:
        # The quantiles of one model share it, and the first to be saved makes it.
        if not options.forecasters:
            steps = options.steps or (1 if self._model.calibrated_on is not None else _SAVED_STEPS)
            self._require_room(steps, 0)
            options.forecasters.append(self._forecaster(steps, with_steps=True, with_sums=True))
        return cast(Forecaster, options.forecasters[0])

    def _interval_ends(self, level: float) -> list[Predictor]:
        """The quantiles at both ends. Their errors were out of sample, so they need no shift."""
        if self._model.calibrated_on is not None:  # but the user asked for one
            return super()._interval_ends(level)
        rule = self._sample.rule(interval_levels(level))
        coef = self._model.fit.rule.coef
        ends = [JointComponent(joint=rule, place=place, coef=coef) for place in range(2)]
        return [replace(self._predictor, rule=end, shift=0.0) for end in ends]

    def _histories(self, units: object) -> list[tuple[object, pd.Series]]:
        design = self._design
        known = design.timeline.units
        if known is None:
            return super()._histories(units)
        timed = design.timed_rows
        series = np.arange(len(known))[:_PLOTTED_SERIES]
        if units is not None:
            series = chosen_series(known, units)
        positions = np.arange(len(design))[timed.order]
        times = design.time_axis().times
        histories = []
        for number, start, stop in zip(series, *timed.observed.spans(series), strict=True):
            rows = positions[start:stop]
            labels = times[rows] if design.timeline.is_regular else range(1 - len(rows), 1)
            response = pd.Series(design.response[rows], labels, name=design.response_name)
            histories.append((known[number], response))
        return histories

    def _weights(self) -> pd.Series:
        return self._sample.weights.copy()

    def _scores(self) -> pd.DataFrame:
        sample = self._sample
        return report.group_scores(sample.training, sample.taus, self._model.fit.place)

    def _facts(self) -> Facts:
        training = self._sample.training
        count = len(training.fitted)
        is_many = self._design.timeline.units is not None
        found = [
            f"{period:g}" + (f" (in {share:.0%})" if is_many else "")
            for period, share in self.seasons.items()
            if share
        ]
        facts: Facts = [("Series", count)] if is_many else []
        facts.append(("Seasons found", ", ".join(found) or "none"))
        return [*facts, ("Earlier forecasts", len(training.pool.series))]

    def _tables(self) -> Tables:
        effects = self.effects
        if effects.empty:
            return []
        if len(effects) == 1:
            return [("Effects of the predictors", effects.T.set_axis(["effect"], axis=1))]
        quartiles = effects.quantile([0.25, 0.5, 0.75]).T
        headings = ["lower quartile", "median", "upper quartile"]
        return [
            ("Effects of the predictors, over the series", quartiles.set_axis(headings, axis=1))
        ]

    def _all_tables(self) -> Tables:
        return [*self._tables_together([self]), *self._tables()]

    def _tables_together(self, fits: Sequence["AutoSeriesResult"]) -> Tables:
        """The candidates' weights, which all quantiles share, and their mean losses."""
        losses = pd.concat([fit.candidates["cv_loss"] for fit in fits], axis=1).mean(axis=1)
        columns = {"weight": self.model_weights.round(_WEIGHT_DIGITS), "loss alone": losses}
        return [("Candidates", pd.DataFrame(columns).rename_axis(None))]

    def _tables_beside(self, fits: Sequence["AutoSeriesResult"]) -> Tables:
        return self._tables()

    def _notes(self) -> list[str]:
        notes = [
            "The weights are those of the forecast one step ahead. A candidate's loss is that of "
            "its earlier forecasts; to score the whole model, use backtest."
        ]
        if len(self._sample.training.fitted) > 1:
            notes.append("Losses are in units of each series' own errors.")
        return notes

    def _plot(self, ax: "Axes | None") -> "Axes":
        """A lone series with its fitted quantile; for many, the candidates' weights."""
        if self._design.timeline.units is None:
            return SeriesResult._plot(self, ax)
        return MixtureResult._plot(self, ax)
