"""The results that `load` gives."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import pandas as pd

from qavg.core import checks
from qavg.core.limits import guard
from qavg.core.types import Table
from qavg.data.matrix import Rows, refuse_keywords
from qavg.exceptions import ArgumentError
from qavg.inference.intervals import Uncertainty
from qavg.inference.wald import WaldTest
from qavg.model.predictor import Predictor
from qavg.results import combinations, hints
from qavg.results import inference as estimates
from qavg.results.combinations import Restrictions, TTest
from qavg.results.description import ModelDescription
from qavg.results.fitted.base import Result, saved
from qavg.results.fitted.series import checked_steps
from qavg.results.hints import MissingAttributeError
from qavg.results.many import MultiResult, saved_many
from qavg.results.plots import canvas, coefficients
from qavg.results.saving.records import (
    DEFAULT_ALPHA,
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

_SAME = 1e-12  # levels this close are one, written in two ways
_REFIT = "Ask the fit before it is saved, or fit the model again."


class SavedResult(Result):
    """A model that was loaded from a file. It has no training rows.

    It predicts as the fit did, and has its coefficients, summary and intervals, and such attributes
    as `bse`, `k`, `selected` or `model_weights`. What needs the rows, as `resid` and `bootstrap`
    do, raises an error that says so.
    """

    _record: ResultRecord

    def __init__(self, record: ResultRecord) -> None:
        object.__setattr__(self, "_record", record)
        object.__setattr__(self, "shift", record.predictor.shift)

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

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """The effect of each group, for each factor after the formula's bar."""
        coding = self._record.effects
        return {} if coding is None else coding.by_factor(self._predictor.rule.coef)

    def conf_int(self, alpha: float = DEFAULT_ALPHA) -> pd.DataFrame:
        """Confidence intervals at level 1 - alpha. Rank intervals are those that were saved."""
        self._require("conf_int")
        inference = self._record.inference
        tidy = self._record.tidy
        if alpha == DEFAULT_ALPHA and tidy.value is not None and "lower" in tidy.value:
            return tidy.given()[["lower", "upper"]].set_axis(self.params.index)
        if inference.df is not None:
            errors = self._attribute("bse").to_numpy()
            uncertainty = Uncertainty(errors, inference.df, inference.adjustment)
            return estimates.intervals(self.params, uncertainty, alpha)
        level = 1 - 2 * checks.tail_share(alpha)
        by_level = {1 - own: ends for own, ends in inference.conf_ints.items()}
        return _at_level(by_level, level, "rank intervals").copy()

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients."""
        return self._kept("cov_params", self._record.inference.covariance).copy()

    def wald_test(self, restrictions: Restrictions) -> WaldTest:
        """Test linear restrictions together, as `RQResult.wald_test` does."""
        coefficients = self._kept("wald_test", self._record.inference.coefficients)
        return combinations.wald_test(coefficients, restrictions)

    def t_test(self, restrictions: Restrictions) -> TTest:
        """Test each of some linear combinations, as `RQResult.t_test` does."""
        coefficients = self._kept("t_test", self._record.inference.coefficients)
        return combinations.t_test(coefficients, restrictions)

    def predict_band(self, newdata: Table, alpha: float = DEFAULT_ALPHA) -> pd.DataFrame:
        """Each row's quantile, `fit`, with a pointwise confidence band, `lower` and `upper`."""
        inference = self._record.inference
        columns = self._kept("predict_band", inference.band_columns)
        cov = self._kept("predict_band", inference.coefficients).cov
        rows = self._read(newdata, {})
        uncertainty = cov.uncertainty(rows.matrix.select(columns))
        return estimates.band(self._predictor.values(rows), uncertainty, alpha, rows.index)

    def forecast(self, steps: int = 1) -> pd.Series:
        """For a model of a series: the first of the forecasts that were saved.

        They follow the fit's rows. After newer ones, use ``predict(newdata, ahead=True)``.
        """
        forecasts = self._kept("forecast", self._record.forecasts)
        if checked_steps(steps) > len(forecasts):
            raise ArgumentError(
                f"The model was saved with steps={len(forecasts)}, and a further one needs its "
                f"rows. Save the fit with steps={steps}."
            )
        return forecasts.iloc[:steps].copy()

    def tidy(self, alpha: float = DEFAULT_ALPHA) -> pd.DataFrame:
        """A row a coefficient, with its standard error, test and interval if it has them."""
        table = self._record.tidy.given().copy()
        if alpha != DEFAULT_ALPHA and "lower" in table:
            ends = self.conf_int(alpha)
            table[list(ends.columns)] = ends.to_numpy()
        return table

    def summary(self, alpha: float = DEFAULT_ALPHA) -> Summary:
        """The fit's summary, with intervals at level 1 - alpha if it has any."""
        summary = copy.deepcopy(self._record.summary.given())
        if alpha == DEFAULT_ALPHA or not self._about.errors or not self._about.shown:
            return summary
        table = estimates.for_summary(self.tidy(alpha), alpha)
        return replace(summary, tables=[("", table), *summary.tables[1:]])

    def __repr__(self) -> str:
        return super().__repr__().replace(type(self).__name__, f"saved {self._record.kind}", 1)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._record.attributes})

    def __getattr__(self, name: str) -> Any:
        if name == "_record":  # it is not there yet while a copy is made
            raise AttributeError(name)
        if name in self._record.attributes:
            return self._attribute(name)
        if name.startswith("_"):
            raise _needs_rows("do this")
        self._require(name)
        raise _needs_rows(f"give {name!r}")

    @property
    def _model(self) -> NoReturn:
        raise _needs_rows("do this")

    @property
    def _formula(self) -> str:
        return self._about.formula

    @property
    def _predictor(self) -> Predictor:
        return self._record.predictor

    @property
    def _about(self) -> ModelDescription:
        return self._record.about

    def _read(self, newdata: object, more: Mapping[str, object]) -> Rows:
        reader = self._predictor.reader
        refuse_keywords(more, reader.keywords)
        if newdata is None and more.get("curves") is None and not more.get("ahead"):
            raise MissingAttributeError(
                "A loaded model has no training rows to predict. Give it some: predict(newdata)."
            )
        with guard():
            return reader.read(newdata, more)

    def _interval_ends(self, level: float) -> list[Predictor]:
        return _at_level(self._record.intervals, level, "intervals")

    def _saved(self, options: SaveOptions) -> ResultRecord:
        if not options.is_usual:
            raise _needs_rows("be saved with other `levels` or `steps`")
        return self._record

    def _plot(self, ax: "Axes | None") -> "Axes":
        if self._about.is_nearest_plane:
            return canvas.bars(ax, self._attribute("model_weights"), "weight", self._heading())
        return coefficients.at_one(ax, self._estimates())

    def _plot_together(
        self, fits: Sequence["SavedResult"], ax: "canvas.Panels | None"
    ) -> canvas.Grid:
        if self._about.is_nearest_plane:
            return canvas.one_each(fits, ax)
        return self._plot_terms(fits, ax, None)

    def _across(self, fits: Sequence["SavedResult"]) -> NoReturn:
        raise _needs_rows("make inference across quantiles")

    def _attribute(self, name: str) -> Any:
        return copy.deepcopy(self._record.attributes[name].given())

    def _kept(self, name: str, kept: SavedOutcome[T] | None) -> T:
        self._require(name)
        if kept is None:
            raise _needs_rows(f"give {name!r}")
        return kept.given()

    def _require(self, name: str) -> None:
        """Refuse what the fit did not have either."""
        if name not in self._record.lacking:
            raise hints.missing(self._record.kind, name)


@dataclass(frozen=True, eq=False, repr=False)
class SavedMultiResult(MultiResult[SavedResult]):
    """A `MultiResult` that was loaded from a file."""

    _record: MultiResultRecord

    def summary(self) -> Summary:
        """The quantiles side by side."""
        return copy.deepcopy(self._record.summary.given())

    def __repr__(self) -> str:
        return f"<saved MultiResult of {self._record.fits[0].kind}, tau={self.tau}>"

    def _refuse_disclosure(self) -> None:
        """It holds only what its file did."""

    @property
    def _never_crosses(self) -> bool:
        return self._record.never_crosses


def from_record(record: ResultRecord | MultiResultRecord) -> SavedResult | MultiResult[SavedResult]:
    if isinstance(record, ResultRecord):
        return SavedResult(record)
    return SavedMultiResult([SavedResult(fit) for fit in record.fits], record)


def as_loaded(
    fit: Result | MultiResult[Result], levels: Levels, reveal_rows: bool = False
) -> Result | MultiResult[Result]:
    """The fit as `load` would give it. One that is loaded already keeps its own levels."""
    if isinstance(fit, SavedResult | SavedMultiResult):
        return fit
    options = SaveOptions.of(levels, None, reveal_rows)
    with guard():
        return from_record(
            saved_many(fit, options) if isinstance(fit, MultiResult) else saved(fit, options)
        )


def _needs_rows(action: str) -> MissingAttributeError:
    return MissingAttributeError(
        f"A loaded model has no training rows, so it cannot {action}. {_REFIT}"
    )


def _at_level(kept: Mapping[float, SavedOutcome[T]], level: float, what: str) -> T:
    for own, value in kept.items():
        if abs(own - level) < _SAME:
            return value.given()
    levels = [float(f"{own:.12g}") for own in kept]
    raise ArgumentError(
        f"The model was saved with {what} at the levels {levels}, and another needs its rows. Save "
        f"the fit with levels={[*levels, float(f'{level:.12g}')]}."
    )
