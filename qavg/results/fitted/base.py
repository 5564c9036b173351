"""What every fitted model offers to its user.

Whether a user's function fitted what it was asked to.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from qavg.bridge import session
from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.limits import guard
from qavg.core.loss import row_loss
from qavg.core.threads import OnOneThread
from qavg.core.types import ShowProgress, Table
from qavg.data.design.design import Design
from qavg.data.matrix import Rows
from qavg.exceptions import ArgumentError
from qavg.inference.joint import JointInference
from qavg.model.method import LinearFit
from qavg.model.model import AnyMethod, AnyModel, Facts, Model
from qavg.model.predictor import Predictor
from qavg.results import hints
from qavg.results.description import EstimateTable, ModelDescription, TermSelector
from qavg.results.fitted.bootstrap import Bootstrap, resample, scheme_for
from qavg.results.plots import canvas, coefficients
from qavg.results.saving import snapshot
from qavg.results.saving.records import (
    DEFAULT_ALPHA,
    DEFAULT_LEVEL,
    Levels,
    ResultRecord,
    SavedInference,
    SaveOptions,
)
from qavg.results.summary import Summary
from qavg.storage.archive import File

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Tables: TypeAlias = list[tuple[str, pd.DataFrame]]
Same = TypeVar("Same", bound="Result")

_LONGEST_FORMULA = 60  # characters in a repr
# The attributes that go into R's list, where a result has them.
_FOR_R = (
    "tau",
    "nobs",
    "params",
    "fittedvalues",
    "resid",
    "objective",
    "shift",
    "k",
    "cv_loss",
    "size_weights",
    "model_weights",
    "candidates",
    "selected",
    "path",
    "alpha",
    "slope",
    "gamma",
    "regime_params",
    "delay",
    "decay",
    "smooths",
)


_GLANCE = 5  # responses that show whether a method fitted the right column


@dataclass(frozen=True, eq=False, repr=False)
class Result(OnOneThread):
    """A fitted model at one quantile.

    Attributes
    ----------
    shift : float
        What calibration adds to every prediction; 0 without it. It is not part of `params` or of
        `cv_predictions`.
    """

    _model: AnyModel
    shift: float = math.nan  # by default, the model's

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
    def fixed_effects(self) -> dict[str, pd.Series]:
        """The effect of each group, for each factor after the formula's bar.

        The first factor has the intercept. Each later one is 0 at its first level, and at one more
        for each further set of groups that no row connects with the others.
        """
        coding = self._design.recipe.effects
        return {} if coding is None else coding.by_factor(self._model.fit.rule.coef)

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

        The chosen size, penalty or weights are held. A screening path or a threshold is found
        again. A row that a splitter in `cv` never leaves out has NaN, and so has one whose fixed
        effect no other row tells. On a large panel, `rq` and `lasso` leave out ten folds.
        A model of a series makes every choice anew from earlier rows, and has NaN in the first 30%.
        """
        return self._by_row(self._model.left_out.by_row() + self._design.offset)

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

    def bootstrap(
        self,
        draws: int = 200,
        *,
        block: int | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: ShowProgress | None = None,
    ) -> Bootstrap:
        """Fit the model again to resampled rows, making every choice anew in each draw.

        The draws follow the fit: whole clusters or groups of fixed effects, within any strata;
        blocks of dates; or a survey's replicates. A draw that lacks the rows behind a coefficient,
        such as a rare level's, has NaN for it.

        Parameters
        ----------
        draws : int
        block : int, optional
            Resample runs of this many consecutive times: rows of a series, or dates of a panel.
            For dated rows, the default follows the persistence of the errors.
        seed, n_jobs, progress : optional
            By default those of the fit.
        """
        own = self._model.method.runner
        runner = replace(
            own,
            seed=own.seed if seed is None else seed,
            n_jobs=own.n_jobs if n_jobs is None else n_jobs,
            progress=own.progress if progress is None else progress,
        )
        with guard():
            scheme = scheme_for(self._model, draws, block)
            drawn = resample(self._model, scheme, runner)
        return Bootstrap(
            _model=self._model,
            _estimates=self.params,
            _name=repr(self),
            _draws=drawn,
            _scheme=scheme.label,
            _scales=scheme.scales,
        )

    def tidy(self) -> pd.DataFrame:
        """A plain frame with a row a coefficient: `term`, `tau` and `estimate`."""
        columns = {"term": self._model.labels, "tau": self.tau, "estimate": self.params.to_numpy()}
        return pd.DataFrame(columns)

    def summary(self) -> Summary:
        """The fit in tables. It prints as text, shows as HTML, and has `as_latex()`."""
        return Summary(
            title=self._model.method.title,
            subtitle=f"Formula: {self._design.formula}",
            facts=facts_of(self),
            tables=self._all_tables(),
            notes=self._notes(),
        )

    def plot(self, ax: "Axes | None" = None, *, terms: TermSelector | None = None) -> "Axes":
        """The picture that suits the method, or the coefficients of `terms`; returns its Axes."""
        if terms is None:
            return self._plot(ax)
        return coefficients.at_one(ax, self._estimates(), terms)

    def save(
        self,
        path: File,
        *,
        levels: Levels = DEFAULT_LEVEL,
        steps: int | None = None,
        reveal_rows: bool = False,
    ) -> None:
        """Write the model to one file, without its rows; `qavg.load` opens it in any later release.

        What needs the rows is computed now: the summary, standard errors, and these.

        Parameters
        ----------
        path : str, PathLike or binary file
            A path gets the whole file, or keeps what it had.
        levels : float, list of float, or None
            Those of `predict_interval`, and of rank intervals. Each takes two more fits.
        steps : int, optional
            For a model of a series, how far `forecast` is to reach; by default one step.
        reveal_rows : bool
            Write even a model from whose coefficients training rows can be read back.
        """
        snapshot.write(path, self._saved(SaveOptions.of(levels, steps, reveal_rows)))

    def to_r(self) -> Any:
        """The result as an R object: an `rq` fit as R's own, any other as a named list."""
        return session.as_list(self._for_r())

    def __repr__(self) -> str:
        formula = self._formula
        if len(formula) >= _LONGEST_FORMULA:
            formula = formula[: _LONGEST_FORMULA - len(" ...")] + " ..."
        return f"<{type(self).__name__} {formula!r}, tau={self.tau}, nobs={self.nobs}>"

    if not TYPE_CHECKING:  # a type checker would take any name as valid

        def __getattr__(self, name):
            hints.explain(self, name)
            return object.__getattribute__(self, name)

    # What a method's own result may replace.

    def _facts(self) -> Facts:
        """The lines of the summary that follow the common ones."""
        return [("Squared error" if self.tau is None else "Check loss", self.objective)]

    def _coefficient_table(self) -> pd.DataFrame:
        return self.params.to_frame()

    def _estimator(self) -> str:
        """A short name, for a table."""
        return type(self).__name__.removesuffix("Result").lower()

    def _kind_of_errors(self) -> str:
        """For a table; empty if `tidy` has no intervals."""
        return ""

    def _interval_ends(self, level: float) -> list[Predictor]:
        return [self._model.interval_end(tau) for tau in interval_levels(level)]

    def _saved_inference(self, options: SaveOptions) -> SavedInference:
        return SavedInference()

    def _least_squares(self) -> pd.Series | None:
        """The coefficients of the mean, for the picture of several quantiles."""
        return None

    def _tables(self) -> Tables:
        """The tables that follow the coefficients, with their captions."""
        return []

    def _all_tables(self) -> Tables:
        return [("", self._coefficient_table()), *self._tables()]

    def _tables_together(self: Same, fits: Sequence[Same]) -> Tables:
        """What a summary at several quantiles shows in place of the coefficients, if anything."""
        return []

    def _tables_beside(self: Same, fits: Sequence[Same]) -> Tables:
        """What that summary shows after them."""
        return []

    def _recorded(self, newdata: Table) -> pd.Series:
        """The predictions that an evaluation scores against the response as the data has it."""
        return self.predict(newdata)

    def _notes(self) -> list[str]:
        return []

    def _plot(self, ax: "Axes | None") -> "Axes":
        return canvas.bars(ax, self.params, "coefficient", self._heading())

    def _for_r(self) -> object:
        parts = {name: getattr(self, name) for name in _FOR_R if hasattr(self, name)}
        if self.fixed_effects:
            parts["fixed_effects"] = self.fixed_effects
        return parts

    def _plot_together(self: Same, fits: Sequence[Same], ax: "canvas.Panels | None") -> canvas.Grid:
        """The picture of this model at several quantiles."""
        return canvas.one_each(fits, ax)

    def _plot_terms(
        self: Same, fits: Sequence[Same], ax: "canvas.Panels | None", terms: TermSelector | None
    ) -> canvas.Grid:
        """That picture for some terms: by default, their coefficients against tau."""
        each = [estimates_of(fit) for fit in fits]
        return coefficients.along_tau(ax, each, terms, self._least_squares())

    def _across(self: Same, fits: Sequence[Same]) -> JointInference:
        """The joint inference on this model at several quantiles."""
        raise ArgumentError(
            "Inference across quantiles is for `rq` and `crq`. For this model, see bootstrap(), "
            "whose draws are joint over the quantiles."
        )

    def _together_for_r(self: Same, fits: Sequence[Same]) -> object:
        """This model at rising quantiles, for R."""
        return {f"{fit.tau}": fit._for_r() for fit in fits}

    # What those have to work with.

    @property
    def _design(self) -> Design:
        return self._model.design

    def _by_row(self, values: Floats) -> pd.Series:
        """In the order of the data."""
        design = self._design
        order = (
            np.argsort(design.rows, kind="stable")
            if self._model.method.follows_time
            else slice(None)
        )
        return pd.Series(values[order], design.index[order], name=design.response_name, copy=True)

    def _heading(self) -> str:
        return canvas.heading(self._predictor.response_name, self.tau)

    def _estimates(self, alpha: float = DEFAULT_ALPHA) -> EstimateTable:
        about = self._about
        table = self.params.to_frame("estimate")
        if about.errors:
            tidy: Callable[..., pd.DataFrame] = self.tidy
            table = tidy(alpha).set_index("term").drop(columns="tau")
        return EstimateTable(about, self.tau, table.loc[about.shown])

    # A loaded model has these from its file.

    @property
    def _formula(self) -> str:
        return self._design.formula

    @property
    def _predictor(self) -> Predictor:
        return self._model.predictor

    @property
    def _about(self) -> ModelDescription:
        table = self._coefficient_table()
        shown = table.index if table.shape[1] == 1 else self.params.index
        return ModelDescription.of(
            self._model, list(shown), self._estimator(), self._kind_of_errors()
        )

    def _read(self, newdata: object, more: Mapping[str, object]) -> Rows:
        return self._model.read(newdata, more)

    def _saved(self, options: SaveOptions) -> ResultRecord:
        return snapshot.take(
            self,
            self._model,
            options,
            about=self._about,
            inference=self._saved_inference(options),
            interval_ends=self._interval_ends,
        )


@dataclass(frozen=True, eq=False, repr=False)
class LinearResult(Result):
    """A fit at a quantile that comes down to one plane."""

    _model: Model[AnyMethod, LinearFit]

    @property
    def tau(self) -> float:
        """The quantile."""
        return self._model.fit.tau


def interval_levels(level: float) -> list[float]:
    """The quantiles at the two ends of a central interval."""
    tail = (1 - checks.fraction("level", level)) / 2
    return [round(tau, checks.TAU_DIGITS) for tau in (tail, 1 - tail)]


# All that other modules may ask of a result, besides what its user can.


def model_of(result: Result) -> AnyModel:
    return result._model


def facts_of(result: Result) -> Facts:
    return [*result._model.facts(), *result._facts()]


def notes_of(result: Result) -> list[str]:
    return result._notes()


def estimates_of(result: Result, alpha: float = DEFAULT_ALPHA) -> EstimateTable:
    return result._estimates(alpha)


def about_of(result: Result) -> ModelDescription:
    return result._about


def predictor_of(result: Result) -> Predictor:
    return result._predictor


def rows_for(result: Result, newdata: object, more: Mapping[str, object]) -> Rows:
    return result._read(newdata, more)


def saved(result: Result, options: SaveOptions) -> ResultRecord:
    return result._saved(options)


def least_squares_of(result: Result) -> pd.Series | None:
    return result._least_squares()


def plot_together(
    fits: Sequence[Result], ax: "canvas.Panels | None", terms: TermSelector | None
) -> canvas.Grid:
    if terms is None:
        return fits[0]._plot_together(fits, ax)
    return fits[0]._plot_terms(fits, ax, terms)


def tables_together(fits: Sequence[Result]) -> Tables:
    return fits[0]._tables_together(fits)


def tables_beside(fits: Sequence[Result]) -> Tables:
    return fits[0]._tables_beside(fits)


def predict_recorded(result: Result, newdata: Table) -> pd.Series:
    return result._recorded(newdata)


def together_for_r(fits: Sequence[Result]) -> object:
    return fits[0]._together_for_r(fits)


def across(fits: Sequence[Result]) -> JointInference:
    return fits[0]._across(fits)


def check_target(fit: object, response: Floats, name: object, tau: float | None) -> None:
    """Only a result of this package can tell."""
    if not isinstance(fit, Result):
        return
    design = model_of(fit).design
    if fit.tau != tau or not np.isin(design.response[-_GLANCE:], response).all():
        raise ArgumentError(
            f"it fitted {design.response_name!r} at tau={fit.tau}, but is scored on "
            f"{name!r} at tau={tau}. Pass on the formula's response, and tau."
        )
