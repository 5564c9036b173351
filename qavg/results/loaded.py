"""`SavedResult` and `SavedMultiResult`: the results that `load` gives.

Each wraps a record of `qavg.results.saving.records`. Predictions, tests and most confidence
intervals are computed from the record. Whatever needed the training rows was computed when the
model was saved, and is replayed here with its warnings or its error.

The record has the values of some of the original fit's public names in `attributes`. Its `lacking`
lists all the fit's other public names, methods included. So a name that is in neither did not exist
on the fit.

A "level" is the coverage of an interval, such as 0.9. Rank intervals, from ``se="rank"``, invert a
test on the training rows, so they exist only at the levels that were saved. The hooks that begin
with an underscore are described in `qavg.results.estimates` and `qavg.results.predictive`.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar, cast

import pandas as pd

from qavg.core import checks
from qavg.core.limits import guard
from qavg.core.types import ShowProgress, Table
from qavg.data.design.effects import EffectCoding
from qavg.data.matrix import Rows, refuse_keywords
from qavg.exceptions import ArgumentError
from qavg.inference.intervals import Uncertainty
from qavg.inference.regression import DEFAULT_DRAWS
from qavg.inference.wald import WaldTest
from qavg.model.predictor import Predictor
from qavg.model.series import ForecastRequest
from qavg.results import combinations, inference
from qavg.results.combinations import Restrictions, TTest
from qavg.results.description import ModelDescription
from qavg.results.estimates import MissingAttributeError, missing_attribute
from qavg.results.fitted.series import checked_request, one_column
from qavg.results.inference import DEFAULT_ALPHA
from qavg.results.many import MultiResult
from qavg.results.plots import canvas
from qavg.results.predictive import PredictiveResult, needs_rows
from qavg.results.saving.records import (
    Levels,
    MultiResultRecord,
    ResultRecord,
    SavedOutcome,
    SaveOptions,
)
from qavg.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

T = TypeVar("T")

_SAME_LEVEL = 1e-12  # levels this close are one, written in two ways


@dataclass(frozen=True, eq=False, repr=False)
class SavedResult(PredictiveResult):
    """A model that was loaded from a file. It has no training rows.

    It predicts as the fit did, and has its coefficients, summary and intervals, and such attributes
    as `bse`, `k`, `selected` or `model_weights`. What needs the rows, as `resid` and `bootstrap`
    do, raises an error that says so.
    """

    _record: ResultRecord
    _attributes_for_r = ["objective", "shift"]  # `_r_names` adds the saved attributes

    @property
    def shift(self) -> float:
        """What calibration adds to every prediction; 0 without it."""
        return self._predictor.shift

    @property
    def tau(self) -> float | None:
        """The quantile; None for a model of the mean."""
        return self._record.tau

    @property
    def params(self) -> pd.Series:
        """The coefficients by column name."""
        params: pd.Series = self._attribute("params")
        return params

    @property
    def nobs(self) -> int:
        """The number of rows that the fit used."""
        return int(self._attribute("nobs"))

    @property
    def objective(self) -> float:
        """The fit's weighted sum of check losses; for a mean, of squared errors."""
        return float(self._attribute("objective"))

    def conf_int(self, alpha: float = DEFAULT_ALPHA) -> pd.DataFrame:
        """Confidence intervals at level 1 - alpha. Rank intervals are those that were saved."""
        self._require("conf_int")
        saved = self._record.inference
        tidy = self._record.tidy
        if alpha == DEFAULT_ALPHA and tidy.value is not None and "lower" in tidy.value:
            return tidy.replay()[["lower", "upper"]].set_axis(self.params.index)
        if saved.df is not None:  # t intervals, which follow from the standard errors at any alpha
            errors = self._attribute("bse").to_numpy()
            uncertainty = Uncertainty(errors, saved.df, saved.adjustment)
            return inference.intervals(self.params, uncertainty, alpha)
        level = 1 - 2 * checks.tail_probability(alpha)
        by_level = {1 - saved_alpha: ends for saved_alpha, ends in saved.conf_ints.items()}
        return _at_level(by_level, level, "rank intervals").copy()

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients."""
        return self._saved_value("cov_params", self._record.inference.covariance).copy()

    def wald_test(self, restrictions: Restrictions) -> WaldTest:
        """Test linear restrictions together, as `RQResult.wald_test` does."""
        coefficients = self._saved_value("wald_test", self._record.inference.coefficients)
        return combinations.wald_test(coefficients, restrictions)

    def t_test(self, restrictions: Restrictions) -> TTest:
        """Test each of some linear combinations, as `RQResult.t_test` does."""
        coefficients = self._saved_value("t_test", self._record.inference.coefficients)
        return combinations.t_test(coefficients, restrictions)

    def predict_band(self, newdata: Table, alpha: float = DEFAULT_ALPHA) -> pd.DataFrame:
        """Each row's quantile, `fit`, with a pointwise confidence band, `lower` and `upper`."""
        saved = self._record.inference
        columns = self._saved_value("predict_band", saved.band_columns)
        cov = self._saved_value("predict_band", saved.coefficients).spread
        rows = self._read(newdata, {})
        uncertainty = cov.uncertainty(rows.matrix.select(columns))
        return inference.band(self._predictor.values(rows), uncertainty, alpha, rows.index)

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
        """For a model of a series: the next `steps` values, as far as it was saved to reach.

        A model of ``auto(series=True)`` takes all the arguments that its fit does. Any other has
        only the forecasts that follow its own rows; after newer ones, use
        ``predict(newdata, ahead=True)``.
        """
        request = checked_request(steps, predictors, cumulative, newdata, units, more)
        if (together := self._joint_forecasts(request)) is not None:
            return one_column(together, self.tau, self._predictor.response_name)
        saved = cast(SavedOutcome[pd.Series] | None, self._record.forecasts)
        forecasts = self._saved_value("forecast", saved)
        checks.refuse_unused(
            "for this loaded model, which holds only its next forecasts",
            predictors=predictors is not None,
            cumulative=cumulative,
            newdata=newdata is not None,
            units=units is not None,
            **dict.fromkeys(more, True),
        )
        if request.steps > len(forecasts):
            raise ArgumentError(
                f"The model was saved with steps={len(forecasts)}, and a further one needs its "
                f"rows. Save the fit with steps={steps}."
            )
        return forecasts.iloc[:steps].copy()

    def tidy(self, alpha: float = DEFAULT_ALPHA) -> pd.DataFrame:
        """A row a coefficient, with its standard error, test and interval if it has them."""
        table = self._record.tidy.replay().copy()
        if alpha != DEFAULT_ALPHA and "lower" in table:
            ends = self.conf_int(alpha)
            table[list(ends.columns)] = ends.to_numpy()
        return table

    def summary(self, alpha: float = DEFAULT_ALPHA) -> Summary:
        """The fit's summary, with intervals at level 1 - alpha if it has any."""
        summary = copy.deepcopy(self._record.summary.replay())
        # Without standard errors, or without coefficients to show, no interval depends on alpha.
        if alpha == DEFAULT_ALPHA or not self._description.errors or not self._description.shown:
            return summary
        table = inference.for_summary(self.tidy(alpha), alpha)
        return replace(summary, tables=[("", table), *summary.tables[1:]])

    # Every fit has these four names. They are declared here so that an editor and a type checker
    # can tell that a loaded model refuses them; `__getattr__` refuses those of particular methods.

    def bootstrap(
        self,
        draws: int = DEFAULT_DRAWS,
        *,
        block: int | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: ShowProgress | None = None,
    ) -> NoReturn:
        """Not available: it needs the training rows."""
        raise needs_rows()

    @property
    def fittedvalues(self) -> NoReturn:
        """Not available: it needs the training rows."""
        raise needs_rows()

    resid = cv_predictions = fittedvalues

    def __repr__(self) -> str:
        return super().__repr__().replace(type(self).__name__, f"saved {self._record.kind}", 1)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._record.attributes})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # such as `_record` itself, while a copy is made
            raise AttributeError(name)
        if name in self._record.attributes:
            return self._attribute(name)
        self._require(name)
        raise needs_rows(f"give {name!r}")

    @property
    def _title(self) -> str:
        return self.summary().title

    @property
    def _effect_coding(self) -> EffectCoding | None:
        return self._record.effects

    @property
    def _formula(self) -> str:
        return self._description.formula

    @property
    def _predictor(self) -> Predictor:
        return self._record.predictor

    @property
    def _description(self) -> ModelDescription:
        return self._record.about

    def _read(self, newdata: object, more: Mapping[str, object]) -> Rows:
        reader = self._predictor.reader
        refuse_keywords(more, reader.keywords)
        # `curves` (for `flqr`) and `ahead` (for a series) say what to predict without `newdata`.
        if newdata is None and more.get("curves") is None and not more.get("ahead"):
            raise MissingAttributeError(
                "A loaded model has no training rows to predict. Give it some: predict(newdata)."
            )
        with guard():
            return reader.read(newdata, more)

    def _joint_forecasts(self, request: ForecastRequest) -> pd.DataFrame | None:
        forecaster = self._record.forecasts
        if forecaster is None or isinstance(forecaster, SavedOutcome):
            return None
        with guard():
            return forecaster.forecast(request)

    def _interval_ends(self, level: float) -> list[Predictor]:
        return _at_level(self._record.intervals, level, "intervals")

    def _to_record(self, options: SaveOptions) -> ResultRecord:
        if not options.is_default:
            raise needs_rows("be saved with other `levels` or `steps`")
        return self._record

    def _r_names(self) -> list[str]:
        """The usual names for R, and each attribute saved without an error or a warning."""
        outcomes = self._record.attributes.items()
        sound = [name for name, saved in outcomes if saved.error is None and not saved.warnings]
        return [*super()._r_names(), *sound]

    def _plot(self, ax: "Axes | None") -> "Axes":
        # The coefficients of `hinges`, `stack` and `auto` only describe the plane nearest to their
        # fitted values, so the weights of their forecasts are drawn instead.
        if self._description.is_nearest_plane:
            return canvas.bars(ax, self._attribute("model_weights"), "weight", self._heading())
        return super()._plot(ax)

    def _plot_together(
        self, fits: Sequence["SavedResult"], ax: "canvas.Panels | None"
    ) -> canvas.Grid:
        if self._description.is_nearest_plane:  # each quantile's weights, as in `_plot`
            return canvas.panel_for_each(fits, ax)
        return self._plot_terms(fits, ax, None)

    def _joint_inference(self, fits: Sequence["SavedResult"]) -> NoReturn:
        raise needs_rows("make inference across quantiles")

    def _attribute(self, name: str) -> Any:
        """A copy of a saved attribute, so that the caller cannot change the record."""
        return copy.deepcopy(self._record.attributes[name].replay())

    def _saved_value(self, name: str, outcome: SavedOutcome[T] | None) -> T:
        """Replay the outcome that the method `name` needs, or explain why there is none."""
        self._require(name)
        if outcome is None:
            raise needs_rows(f"give {name!r}")
        return outcome.replay()

    def _require(self, name: str) -> None:
        """Raise unless the original fit had `name`, which must not be one of the saved attributes.

        `lacking` lists what the fit had and the record's `attributes` lack. So a name in it passes,
        and any other gets the error that the fit itself would have given.
        """
        if name not in self._record.lacking:
            raise missing_attribute(self._record.kind, name)


@dataclass(frozen=True, eq=False, repr=False)
class SavedMultiResult(MultiResult[SavedResult]):
    """A `MultiResult` that was loaded from a file."""

    _record: MultiResultRecord

    def summary(self) -> Summary:
        """The quantiles side by side."""
        return copy.deepcopy(self._record.summary.replay())

    def __repr__(self) -> str:
        return f"<saved MultiResult of {self._record.fits[0].kind}, tau={self.tau}>"

    def _refuse_disclosure(self) -> None:
        """Refuse nothing: saving it again reveals no more than its file did."""

    @property
    def _never_crosses(self) -> bool:
        return self._record.never_crosses


def from_record(record: ResultRecord | MultiResultRecord) -> SavedResult | MultiResult[SavedResult]:
    """Wrap a record in the result of its kind."""
    if isinstance(record, ResultRecord):
        return SavedResult(record)
    return SavedMultiResult([SavedResult(fit) for fit in record.fits], record)


def as_loaded(
    fit: PredictiveResult | MultiResult[PredictiveResult], levels: Levels, reveal_rows: bool = False
) -> PredictiveResult | MultiResult[PredictiveResult]:
    """The fit as `load` would give it. One that is loaded already keeps its own levels."""
    if isinstance(fit, SavedResult | SavedMultiResult):
        return fit
    options = SaveOptions.of(levels, None, reveal_rows)
    with guard():
        return from_record(fit._to_record(options))


def _at_level(saved: Mapping[float, SavedOutcome[T]], level: float, what: str) -> T:
    """Replay the outcome that was saved at `level`. `what` names such outcomes in the error."""
    for saved_level, outcome in saved.items():
        if abs(saved_level - level) < _SAME_LEVEL:
            return outcome.replay()
    levels = [float(f"{saved_level:.12g}") for saved_level in saved]
    raise ArgumentError(
        f"The model was saved with {what} at the levels {levels}, and another needs its rows. Save "
        f"the fit with levels={[*levels, float(f'{level:.12g}')]}."
    )
