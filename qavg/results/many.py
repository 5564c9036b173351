"""The frames that a result at several quantiles makes of its `JointInference`.

One model at several quantiles.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar, cast, get_args, overload

import numpy as np
import pandas as pd

from qavg.bridge import session
from qavg.core import checks
from qavg.core.lazy import lazy
from qavg.core.types import Quantile, Quantiles, SupNull, Table
from qavg.exceptions import ArgumentError, InferenceWarning, _warn
from qavg.inference.joint import JointInference
from qavg.inference.regression import DEFAULT_DRAWS
from qavg.model.joint import apply_each, in_order_of
from qavg.model.method import JointMethod
from qavg.results import inference
from qavg.results.by_quantile import ByQuantile
from qavg.results.description import TermSelector, all_names
from qavg.results.distribution.distribution import Distribution, expected_shortfall, without_levels
from qavg.results.fitted import base
from qavg.results.fitted.base import Result, Tables, model_of
from qavg.results.fitted.bootstrap import Bootstrap
from qavg.results.plots import canvas, coefficients, fan
from qavg.results.saving import disclosure, snapshot
from qavg.results.saving.records import (
    DEFAULT_ALPHA,
    DEFAULT_LEVEL,
    Levels,
    MultiResultRecord,
    SaveOptions,
    outcome_of,
)
from qavg.results.summary import Summary, cell
from qavg.results.tables.cells import CellStyle
from qavg.storage.archive import File

if TYPE_CHECKING:
    import typing_extensions
    from matplotlib.axes import Axes

    # The default lets users write a plain `MultiResult`.
    R = typing_extensions.TypeVar("R", bound=Result, covariant=True, default=Result)
else:
    R = TypeVar("R", bound=Result, covariant=True)

_CROSSING = 1e-12  # quantiles that cross by less, relative to the largest, only touch


def _uniform_bands(across: JointInference, labels: pd.Index, alpha: float) -> list[pd.DataFrame]:
    """For each quantile, the `lower` and `upper` ends of the uniform bands, by coefficient."""
    alphas = across.band_alphas(alpha)
    return [
        inference.intervals(pd.Series(coef, across.names), own, alphas).reindex(labels)
        for coef, own in zip(across.coef, across.own, strict=True)
    ]


def _difference_table(across: JointInference, labels: pd.Index, alpha: float) -> pd.DataFrame:
    """The first of two quantiles less the second, as a tidy frame."""
    checks.tail_share(alpha)
    estimate, uncertainty = across.difference()
    table = inference.with_inference(pd.DataFrame({"estimate": estimate}), uncertainty, alpha)
    return table.set_axis(across.names).reindex(labels).rename_axis("term")


def _sup_test_table(across: JointInference, labels: pd.Index, null: SupNull) -> pd.DataFrame:
    is_zero = checks.choice("null", null, get_args(SupNull)) == "zero"
    tests = across.test_zero() if is_zero else across.test_constant()
    table = pd.DataFrame(np.reshape(tests, (-1, 2)), across.names, ["statistic", "pvalue"])
    return table.reindex(labels).rename_axis("term")


@dataclass(frozen=True, eq=False, repr=False)
class MultiResult(ByQuantile[R]):
    """A model fitted at several quantiles. ``fit[0.05]`` is the result at one of them, and
    ``fit[[0.05, 0.5]]`` at some.

    It has every attribute and method of that result, with the quantiles side by side: a Series
    becomes a frame with a column a quantile, a number becomes a Series, a frame gains `tau` as
    the outer level of its columns, and anything else becomes a dict by quantile.
    """

    _shared = (
        "nobs",
        "fpca",
        "se",
        "criterion",
        "subsets",
        "df_model",
        "df_resid",
        "predict_interval",
    )
    _tidy = ("marginal_effects",)

    if TYPE_CHECKING:  # what `__getattr__` gives for the attributes that all results have

        @property
        def params(self) -> pd.DataFrame: ...
        @property
        def fittedvalues(self) -> pd.DataFrame: ...
        @property
        def resid(self) -> pd.DataFrame: ...
        @property
        def cv_predictions(self) -> pd.DataFrame: ...
        @property
        def objective(self) -> pd.Series: ...
        @property
        def shift(self) -> pd.Series: ...
        @property
        def nobs(self) -> int: ...
        def predict_interval(
            self, newdata: Table | None = None, level: float = 0.9, **more: object
        ) -> pd.DataFrame: ...

    @overload
    def __getitem__(self, tau: Quantile) -> R: ...
    @overload
    def __getitem__(self, tau: Quantiles) -> "MultiResult[R]": ...
    def __getitem__(self, tau: Quantile | Quantiles) -> "R | MultiResult[R]":
        if checks.is_sequence(tau):
            return MultiResult([self[level] for level in checks.quantiles(tau)])
        return super().__getitem__(cast(Quantile, tau))

    @property
    def fixed_effects(self) -> dict[str, pd.DataFrame]:
        """For each factor after the formula's bar, its effects with a column a quantile."""
        each = [fit.fixed_effects for fit in self]
        levels = pd.Index(self.tau, name="tau")
        return {
            name: pd.concat([effects[name] for effects in each], axis=1, keys=levels)
            for name in each[0]
        }

    def predict(
        self, newdata: Table | None = None, *, monotone: bool = False, **more: object
    ) -> pd.DataFrame:
        """A column a quantile. `monotone` sorts each row, so that quantiles do not cross."""
        predictors = [base.predictor_of(fit) for fit in self]
        rows = base.rows_for(self._fits[0], newdata, more)
        of_rules = apply_each([predictor.rule for predictor in predictors], rows)
        each = zip(predictors, of_rules, strict=True)
        values = np.column_stack([predictor.finished(own, rows) for predictor, own in each])
        frame = pd.DataFrame(values, rows.index, pd.Index(self.tau, name="tau"))
        return self._sorted(frame, monotone)

    def forecast(self, steps: int = 1, *, monotone: bool = False, **more: object) -> pd.DataFrame:
        """For a model of a series: the next `steps` values, with a column a quantile."""
        forecasts = self._each("forecast")(steps, **more)
        return self._sorted(forecasts, checks.flag("monotone", monotone) or self._never_crosses)

    def distribution(self, newdata: Table | None = None, **more: Any) -> Distribution:
        """The whole distribution of the response in each row of `newdata`, or of the fit."""
        predictions = self.predict(newdata, **more)
        each = zip(self.tau, map(base.predictor_of, self), strict=True)
        lacking = [tau for tau, predictor in each if np.isnan(predictor.rule.coef).all()]
        if not lacking:
            return Distribution(predictions)
        _warn(
            f"The data do not identify {len(lacking)} of the quantiles, so the distribution is "
            "made of the others, and is not extrapolated into a tail that is hidden.",
            InferenceWarning,
        )
        return without_levels(predictions, lacking)

    def expected_shortfall(
        self, newdata: Table | None = None, tau: float = 0.05, **more: Any
    ) -> pd.Series:
        """The mean of the response beyond its tau-quantile: below it, or above it if tau > 0.5.

        `tau` and at least one quantile beyond it must have been fitted. It is the shortfall of a
        `Distribution` through those quantiles alone, so that the others have no say. Where they
        cross, the result is still at least as severe as the prediction at `tau`.
        """
        tau = checks.fraction("tau", tau)
        return expected_shortfall(self.predict(newdata, **more), tau)

    def conf_int(self, alpha: float = DEFAULT_ALPHA, *, uniform: bool = False) -> pd.DataFrame:
        """Confidence intervals at level 1 - alpha, with `lower` and `upper` under each quantile.

        With `uniform`, they form a band that holds a coefficient at all the quantiles at once.
        """
        if not checks.flag("uniform", uniform):
            return cast(pd.DataFrame, self._each("conf_int")(alpha))
        return cast(pd.DataFrame, self._stack(self._bands(alpha)))

    def tidy(self, alpha: float | None = None, *, uniform: bool = False) -> pd.DataFrame:
        """A plain frame with a row for each coefficient at each quantile.

        `uniform` gives the intervals of `conf_int`; the p-values stay those of single tests.
        """
        given = [] if alpha is None else [alpha]
        table = pd.concat([fit.tidy(*given) for fit in self], ignore_index=True)
        if checks.flag("uniform", uniform):
            table[["lower", "upper"]] = np.vstack(self._bands(*given))
        return table

    def difference(
        self, upper: Quantile, lower: Quantile, alpha: float = DEFAULT_ALPHA
    ) -> pd.DataFrame:
        """Each coefficient at the quantile `upper` less that at `lower`, as Stata's ``iqreg``.

        Returns a row a coefficient, with the errors, tests and intervals of `tidy`.
        """
        pair = [self[upper], self[lower]]
        if pair[0] is pair[1]:
            raise ArgumentError(f"A difference needs two quantiles, but both are {upper}.")
        return _difference_table(base.across(pair), self._labels, alpha)

    def sup_test(self, null: SupNull = "zero") -> pd.DataFrame:
        """Test each coefficient by its largest t statistic over the quantiles.

        Parameters
        ----------
        null : {"zero", "constant"}
            That the coefficient is 0 at every quantile, or that it is the same at all. The first
            is rejected where the uniform band of `conf_int` leaves out 0.

        Returns
        -------
        DataFrame
            A row a coefficient, with `statistic`, on the scale of a normal, and `pvalue`.
        """
        if null == "constant" and len(self) < 2:
            raise ArgumentError("A test of a constant effect needs two quantiles or more.")
        return _sup_test_table(self._across(), self._labels, null)

    def bootstrap(
        self, draws: int = DEFAULT_DRAWS, *, block: int | None = None, **options: Any
    ) -> dict[float, Bootstrap]:
        """`Result.bootstrap` at each quantile, by quantile. A draw has the same rows at all."""
        models = [model_of(fit) for fit in self]
        each = [model.method.sampling(model.design, model.fit) for model in models]
        if block is None and each[0].times is not None:
            block = max(sampling.block for sampling in each)
        return cast(dict[float, Bootstrap], self._each("bootstrap")(draws, block=block, **options))

    def summary(self) -> Summary:
        """The quantiles side by side."""
        model = model_of(self._fits[0])
        fits = {f"{fit.tau:g}": fit for fit in self}
        facts = pd.DataFrame({label: _facts_as_text(fit) for label, fit in fits.items()})
        is_shared = facts.nunique(axis=1) == 1
        shared = [(str(name), text) for name, text in facts[is_shared].iloc[:, 0].items()]
        crossing = self._rows_that_cross()
        notes = _notes(fits)
        tables: Tables = base.tables_together(self._fits)
        if not tables:
            each = [base.estimates_of(fit) for fit in self]
            names = all_names(each)
            body = CellStyle().body(each, names).set_axis(list(fits), axis=1)
            tables = [("", body.rename_axis("tau"))]
            notes = [*CellStyle().notes(each, names), *notes]
        tables += base.tables_beside(self._fits)
        if not is_shared.all():
            tables.append(("", facts[~is_shared].rename_axis("tau")))
        if crossing:
            notes.append("predict(monotone=True) sorts quantiles that cross.")
        return Summary(
            title=model.method.title,
            subtitle=f"Formula: {model.design.formula}",
            facts=[*shared, ("Rows that cross", crossing)],
            tables=tables,
            notes=notes,
        )

    def plot(
        self,
        ax: "canvas.Panels | None" = None,
        *,
        terms: TermSelector | None = None,
        uniform: bool = False,
    ) -> canvas.Grid:
        """For `rq`, each coefficient against tau, with its 95% band and the least squares line.

        For another method, its own picture at each quantile, or the coefficients of `terms`. There
        are at most twelve panels, unless more are named or given. Returns an array of Axes.
        With `uniform`, the band holds the whole curve, as in `conf_int`.
        """
        if not checks.flag("uniform", uniform):
            return base.plot_together(self._fits, ax, terms)
        each = [base.estimates_of(fit) for fit in self]
        for own, band in zip(each, self._bands(), strict=True):
            own.table[["lower", "upper"]] = band
        means = base.least_squares_of(self._fits[0])
        return coefficients.along_tau(ax, each, terms, means, "uniform 95% band")

    def plot_fan(
        self,
        newdata: Table | None = None,
        *,
        x: str | None = None,
        steps: int | None = None,
        ax: "Axes | None" = None,
        **more: object,
    ) -> "Axes":
        """A fan chart of the sorted quantiles; returns its Axes.

        It runs along the dates or the index; many rows of a cross-section are sorted by their
        predictions, and one row, or rows with names, get a bar each. The responses are drawn
        too, where the data has them. With the column `x` and no `newdata`, it runs along that, with
        the other columns held at their medians or most frequent values. For a model of a series,
        `steps` draws that many forecasts after its end.
        """
        first = self._fits[0]
        if steps is not None:
            checks.unused("with `steps`", newdata=newdata is not None, x=x is not None)
            forecasts = self.forecast(steps, monotone=True, **more)
            design = model_of(first).design
            history = pd.Series(design.response, design.time_axis().times)
            return fan.after(ax, history.rename(design.response_name), forecasts)
        name = base.predictor_of(first).response_name
        if newdata is None and not more:
            design = model_of(first).design.in_data_order()
            seen: fan.Observations | None = fan.Observations(design.response, design.used_data)
            newdata = None if x is None else fan.typical_rows(design, x)
        else:
            seen = fan.Observations.within(newdata, name)
        if len(self) == 1:  # a line, and no distribution
            quantiles = self.predict(newdata, monotone=False, **more)
        else:
            quantiles = self.distribution(newdata, **more).quantiles
        return fan.along(
            canvas.axes(ax, x or "", canvas.abridge(name)), quantiles, newdata, x, seen
        )

    def save(
        self,
        path: File,
        *,
        levels: Levels = DEFAULT_LEVEL,
        steps: int | None = None,
        reveal_rows: bool = False,
    ) -> None:
        """Write the model at all its quantiles to one file, as `Result.save` does.

        Exact fits at many quantiles meet in training rows, which can then be read back. Where that
        is more than a few, it needs ``reveal_rows=True``.
        """
        snapshot.write(path, saved_many(self, SaveOptions.of(levels, steps, reveal_rows)))

    def to_r(self) -> Any:
        """The result as an R object: `rq` fits as R's own `rqs`, others as a list of lists."""
        rising = [self._fits[place] for place in np.argsort(self.tau)]
        return session.as_list(base.together_for_r(rising))

    @property
    def _labels(self) -> pd.Index:
        return self._fits[0].params.index

    def _across(self) -> JointInference:
        """It is made once. A property would hide a loaded model's error behind `__getattr__`."""
        if not self._made:
            self._made.append(base.across(self._fits))
        return self._made[0]

    @lazy
    def _made(self) -> list[JointInference]:
        return []

    def _bands(self, alpha: float = DEFAULT_ALPHA) -> list[pd.DataFrame]:
        return _uniform_bands(self._across(), self._labels, alpha)

    @property
    def _never_crosses(self) -> bool:
        method = model_of(self._fits[0]).method
        return isinstance(method, JointMethod) and method.never_crosses

    def _refuse_disclosure(self) -> None:
        disclosure.refuse_many([model_of(fit) for fit in self])

    def _sorted(self, frame: pd.DataFrame, monotone: bool) -> pd.DataFrame:
        if not checks.flag("monotone", monotone):
            return frame
        values = frame.to_numpy(copy=True)
        known = ~np.isnan(values).all(axis=0)
        values[:, known] = in_order_of(np.array(self.tau)[known].tolist(), values[:, known].T).T
        return pd.DataFrame(values, frame.index, frame.columns)

    def _rows_that_cross(self) -> int:
        values = self.predict().dropna(axis=1, how="all").sort_index(axis=1).to_numpy()
        falls = np.diff(values, axis=1) < -_CROSSING * np.abs(values).max(initial=0)
        return int(falls.any(axis=1).sum())


def saved_many(result: MultiResult[Result], options: SaveOptions) -> MultiResultRecord:
    if not options.reveal_rows:
        result._refuse_disclosure()
    fits = [base.saved(fit, options) for fit in result]
    never_crosses = result._never_crosses
    return MultiResultRecord(
        fits=fits, summary=outcome_of(result.summary), never_crosses=never_crosses
    )


def _facts_as_text(fit: Result) -> dict[str, str]:
    return {name: cell(value) for name, value in base.facts_of(fit) if name != "Quantile"}


def _notes(fits: dict[str, R]) -> list[str]:
    """Each note once, with its quantiles if it does not hold at all of them."""
    where: dict[str, list[str]] = {}
    for label, fit in fits.items():
        for note in base.notes_of(fit):
            where.setdefault(note, []).append(label)
    return [
        note if len(labels) == len(fits) else f"At {', '.join(labels)}: {note}"
        for note, labels in where.items()
    ]
