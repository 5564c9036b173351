"""The base classes of all results: estimates, with or without standard errors.

Nothing here needs a predictor or training rows. The results form this tree:

    EstimationResult        params, summary(), tidy(), plot(), to_r()
    ├── InferenceResult     adds bse, pvalues and conf_int(); a mixin beside any of those below
    │   └── EffectResult    of uqr, qte and decompose, which predict nothing
    └── PredictiveResult    adds predict(), predict_interval() and save()
        ├── Result          a fitted model, with its training rows: resid, bootstrap()
        └── SavedResult     a model that was loaded from a file

A member with a leading underscore is hidden from users, but it is the package's own interface to a
result: subclasses override it, and tables, plots and `MultiResult` call it.

A "tidy" frame has a row for each coefficient, and plain columns such as `term` and `estimate`. The
file ends with `MissingAttributeError`, for an attribute that a result does not have.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeAlias, TypeVar

import pandas as pd

from qavg.bridge import session
from qavg.core.threads import OnOneThread
from qavg.data.design.recipe import Recipe
from qavg.exceptions import ArgumentError
from qavg.inference.covariance import WEAK_INTERVALS
from qavg.inference.intervals import Uncertainty
from qavg.inference.joint import JointInference
from qavg.model.model import Facts
from qavg.results import inference
from qavg.results.description import EstimateTable, ModelDescription, TermSelector
from qavg.results.inference import DEFAULT_ALPHA
from qavg.results.plots import canvas, coefficients, event_study
from qavg.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Tables: TypeAlias = list[tuple[str, pd.DataFrame]]  # each with its caption
Same = TypeVar("Same", bound="EstimationResult")

_LONGEST_FORMULA = 60  # characters in a repr

# What to tell a user who asks for an attribute that results have in other packages.
_HINTS = {
    "fit": "It is fitted already: rq(formula, data, tau=0.5) takes the place of "
    "quantreg(formula, data).fit(q=0.5). For fit(X, y), see qavg.sklearn.",
    "forecast": "Only tar, caviar and auto(series=True) forecast some steps ahead; "
    "use predict(newdata).",
    "get_prediction": "Use predict_interval(), or for rq predict_band().",
    "coef": "Use params.",
    "coef_": "Use params, or the estimators in qavg.sklearn.",
    "coefficients": "Use params.",
    "intercept_": "Use params, or the estimators in qavg.sklearn.",
    "residuals": "Use resid.",
    "fitted": "Use fittedvalues.",
    "q": "Use tau.",
    "expected_shortfall": "Fit that quantile and some beyond it, such as tau=[0.005, 0.01, 0.025].",
    "update": "A model of a series reads newer rows in predict(newdata, ahead=True).",
    "distribution": "Fit several quantiles, such as tau=np.arange(1, 100) / 100.",
}
_HINTS |= dict.fromkeys(
    ["bse", "pvalues", "tvalues", "conf_int"],
    "Only rq, crq, caviar and the effects on a distribution have standard errors; for the spread "
    "of another method, use bootstrap().",
)
_HINTS |= dict.fromkeys(
    ["predict", "save"], "It estimates an effect and predicts nothing. Its numbers are in tidy()."
)


class EstimationResult(OnOneThread, ABC):
    """Named estimates at one quantile, with their summary, tidy frame, plot and R object.

    A subclass gives `tau`, `params`, `nobs`, `_title`, `_formula` and `_description`. It may extend
    the summary through `_facts`, `_tables` and `_notes`. It lists those of its own public
    attributes that a saved model keeps in `_attributes_to_save`, and those that `to_r` sends in
    `_attributes_for_r`; the lists of its base classes are added to them.
    """

    # None of these may have a value for each row, since a file holds no rows.
    _attributes_to_save: ClassVar[list[str]] = ["nobs", "params"]
    _attributes_for_r: ClassVar[list[str]] = ["tau", "nobs", "params"]

    @property
    @abstractmethod
    def tau(self) -> float | None:
        """The quantile; None for a model of the mean."""

    @property
    @abstractmethod
    def params(self) -> pd.Series:
        """The estimates, by name."""

    @property
    @abstractmethod
    def nobs(self) -> int:
        """The number of rows used."""

    def tidy(self) -> pd.DataFrame:
        """A plain frame with a row a coefficient: `term`, `tau` and `estimate`."""
        params = self.params
        columns = {"term": list(params.index), "tau": self.tau, "estimate": params.to_numpy()}
        return pd.DataFrame(columns)

    def summary(self) -> Summary:
        """The fit in tables. It prints as text, shows as HTML, and has `as_latex()`."""
        return Summary(
            title=self._title,
            subtitle=f"Formula: {self._formula}",
            facts=self._all_facts(),
            tables=self._all_tables(),
            notes=self._notes(),
        )

    def plot(self, ax: "Axes | None" = None, *, terms: TermSelector | None = None) -> "Axes":
        """The picture that suits the method, or the coefficients of `terms`; returns its Axes."""
        if terms is None:
            return self._plot(ax)
        return coefficients.at_one_tau(ax, self._estimates(), terms)

    def iplot(self, ax: "Axes | None" = None, *, term: str | None = None) -> "Axes":
        """Draw an event study: the coefficients of a term ``i(time, treated, ref=)`` against time.

        `term` chooses among several, by a name such as "i(year):treated". Returns the Axes.
        """
        return event_study.draw(ax, [self._estimates()], self._recipe, term)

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
            if name in _HINTS and not hasattr(type(self), name):
                raise missing_attribute(type(self).__name__, name)
            return object.__getattribute__(self, name)

    # What describes the estimates.

    @property
    @abstractmethod
    def _title(self) -> str:
        """The name of the method, as the summary's heading."""

    @property
    @abstractmethod
    def _formula(self) -> str:
        """The model, as the user wrote it."""

    @property
    @abstractmethod
    def _description(self) -> ModelDescription:
        """What a table or a plot says beside the numbers. It may compute standard errors."""

    @property
    def _recipe(self) -> Recipe | None:
        """How the formula's columns were built; None if that is not known."""
        return None

    @property
    def _loss(self) -> float | None:
        """The value for the row "Loss" of `coefficient_table`, if a loss was minimised."""
        return None

    def _estimates(self, alpha: float = DEFAULT_ALPHA) -> EstimateTable:
        """The rows that a table or a plot shows, with any intervals at level 1 - alpha."""
        description = self._description
        table = self.params.to_frame("estimate")
        if description.errors:  # the kind of standard error; if there is one, `tidy` takes alpha
            tidy: Callable[..., pd.DataFrame] = self.tidy
            table = tidy(alpha).set_index("term").drop(columns="tau")
        if description.errors == WEAK_INTERVALS:  # a table then shows the intervals
            table = table.drop(columns=["std_error", "statistic"])
        return EstimateTable(description, self.tau, table.loc[description.shown])

    @classmethod
    def _declared(cls, listing: Literal["_attributes_to_save", "_attributes_for_r"]) -> list[str]:
        """The names in one of the two lists, from the base classes down to this one."""
        return [name for base in reversed(cls.__mro__) for name in vars(base).get(listing, ())]

    # The parts of the summary, the plot and the R object, for a subclass to override.

    def _facts(self) -> Facts:
        """The (label, value) lines that this kind of result adds to the summary's head."""
        return []

    def _all_facts(self) -> Facts:
        """All the lines of the summary's head."""
        return self._facts()

    def _coefficient_table(self) -> pd.DataFrame:
        """The summary's first table."""
        return self.params.to_frame()

    def _tables(self) -> Tables:
        """The tables that follow the coefficients in the summary."""
        return []

    def _all_tables(self) -> Tables:
        """All the tables of the summary."""
        return [("", self._coefficient_table()), *self._tables()]

    def _notes(self) -> list[str]:
        """The sentences at the foot of the summary."""
        return []

    def _plot(self, ax: "Axes | None") -> "Axes":
        """Draw the default plot, on new Axes if `ax` is None."""
        return coefficients.at_one_tau(ax, self._estimates())

    def _least_squares(self) -> pd.Series | None:
        """The least squares coefficients, drawn as a reference line in plots against tau."""
        return None

    def _for_r(self) -> object:
        """A dict that becomes a named list, or else a finished R object."""
        return {name: getattr(self, name) for name in self._r_names()}

    def _r_names(self) -> list[str]:
        """The attributes that go into that dict."""
        return self._declared("_attributes_for_r")

    # The same parts at several quantiles. They are called on the first of `fits`.

    def _tables_together(self: Same, fits: Sequence[Same]) -> Tables:
        """The tables that take the place of the coefficients in the summary, if any do."""
        return []

    def _tables_beside(self: Same, fits: Sequence[Same]) -> Tables:
        """The tables that follow the coefficients, or `_tables_together`, in the summary."""
        return []

    def _plot_together(self: Same, fits: Sequence[Same], ax: "canvas.Panels | None") -> canvas.Grid:
        """Draw the default plot: unless overridden, each quantile's own in a panel."""
        return canvas.panel_for_each(fits, ax)

    def _plot_terms(
        self: Same, fits: Sequence[Same], ax: "canvas.Panels | None", terms: TermSelector | None
    ) -> canvas.Grid:
        """Draw the coefficients of `terms`, or all of them, against tau."""
        each = [fit._estimates() for fit in fits]
        return coefficients.along_tau(ax, each, terms, self._least_squares())

    def _joint_inference(self: Same, fits: Sequence[Same]) -> JointInference:
        """The coefficients with their joint covariance, for inference across the quantiles."""
        raise ArgumentError(
            "Inference across quantiles is for `rq` and `crq`, and the effects on a distribution. "
            "For this model, see bootstrap(), whose draws are joint over the quantiles."
        )

    def _together_for_r(self: Same, fits: Sequence[Same]) -> object:
        """`_for_r` for fits at rising quantiles."""
        return {f"{fit.tau}": fit._for_r() for fit in fits}


class InferenceResult(EstimationResult):
    """Estimates with standard errors. A subclass gives `_uncertainty`, and the rest follows."""

    _attributes_to_save = ["bse", "pvalues", "tvalues"]

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(self._uncertainty().errors, self.params.index, name="std err")

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return inference.tvalues(self.params, self._uncertainty())

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, which are below alpha where `conf_int` excludes 0."""
        return inference.pvalues(self.params, self._uncertainty())

    def conf_int(self, alpha: float = DEFAULT_ALPHA) -> pd.DataFrame:
        """Confidence intervals at level 1 - alpha: `lower` and `upper`."""
        return inference.intervals(self.params, self._uncertainty(), alpha)

    def tidy(self, alpha: float = DEFAULT_ALPHA) -> pd.DataFrame:
        """A row a coefficient, with its standard error, test and interval if it has them."""
        return self._with_inference(super().tidy(), alpha)

    def summary(self, alpha: float = DEFAULT_ALPHA) -> Summary:
        """The fit in tables, with intervals at level 1 - alpha."""
        if not self._has_intervals:
            return super().summary()
        table = inference.for_summary(self.tidy(alpha), alpha)
        return replace(super().summary(), tables=[("", table), *self._tables()])

    @abstractmethod
    def _uncertainty(self) -> Uncertainty:
        """The standard error and the degrees of freedom of each of `params`; NaN if unknown."""

    @property
    def _has_intervals(self) -> bool:
        """False if they could not be computed. The summary then shows the estimates alone."""
        return True

    def _with_inference(self, tidy: pd.DataFrame, alpha: float) -> pd.DataFrame:
        """Add the columns of errors, tests and intervals to the tidy frame of the estimates."""
        return inference.with_inference(tidy, self._uncertainty(), alpha)


class MissingAttributeError(ArgumentError, AttributeError):
    """A result lacks an attribute. It is an AttributeError too, so that `hasattr` works."""


def missing_attribute(kind: str, name: str) -> MissingAttributeError:
    """The error for asking a result of the class called `kind` for `name`, with any hint."""
    article = "An" if kind.startswith("A") else "A"
    return MissingAttributeError(
        f"{article} {kind} has no {name!r}. {_HINTS.get(name, '')}".strip()
    )
