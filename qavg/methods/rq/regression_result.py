"""`RegressionResult`, the base of the results of `rq` and `crq`: coefficients and their errors.

It labels and presents what `RegressionInference` computes: intervals, tests, bands and average
marginal effects. Those effects are linear in the coefficients, so the delta method is exact. The
private methods fill in the hooks of `qavg.results`, for summaries, plots and saving.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.lazy import lazy
from qavg.core.types import ErrorKind, Names, Table
from qavg.data.changes import ChangeCalculator
from qavg.exceptions import ArgumentError
from qavg.inference.covariance import Covariance
from qavg.inference.intervals import Uncertainty
from qavg.inference.joint import JointInference
from qavg.inference.wald import WaldTest
from qavg.methods.rq.inference import RegressionInference, RegressionModel, joint_covariances
from qavg.model.model import Facts
from qavg.results import combinations
from qavg.results.combinations import Restrictions, TTest
from qavg.results.estimates import InferenceResult
from qavg.results.fitted.base import LinearResult
from qavg.results.fitted.bootstrap import refuse_band
from qavg.results.inference import DEFAULT_ALPHA, Coefficients, band, with_inference
from qavg.results.plots import canvas, coefficients
from qavg.results.saving.records import SavedInference, SaveOptions, outcome_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_SAVED = 500  # coefficients; of more, a saved model keeps the errors but not the covariance


@dataclass(frozen=True, eq=False, repr=False)
class RegressionResult(InferenceResult, LinearResult):
    """A linear quantile regression with standard errors: the base of `RQResult` and `CRQResult`."""

    _model: RegressionModel
    _attributes_to_save = ["df_model", "df_resid", "se"]

    @property
    def params(self) -> pd.Series:
        """The coefficients; NaN for a column that depends on earlier ones."""
        return self._inference.by_column(self._inference.coef, "coef")

    @property
    def se(self) -> ErrorKind:
        """The kind of standard error."""
        return self._inference.cov_options.kind

    @property
    def df_model(self) -> int:
        """The number of slopes estimated."""
        return len(self._inference.coef) - self._inference.has_intercept

    @property
    def df_resid(self) -> int:
        """The rows, or with `half_life` the effective rows, less the coefficients and effects."""
        return self._inference.df_resid

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients."""
        inference = self._inference
        with self._model.working("covariance"):
            covariance = inference.cov_or_nan().matrix()
        known = pd.DataFrame(covariance, inference.names, inference.names)
        return known.reindex(index=self._model.labels, columns=self._model.labels)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals at level 1 - alpha: `lower` and `upper`."""
        checks.tail_probability(alpha)
        if self.se != "rank":
            return super().conf_int(alpha)
        inference = self._inference
        intervals = inference.rank_intervals(alpha)
        lower = inference.by_column(intervals[:, 0], "lower")
        upper = inference.by_column(intervals[:, 1], "upper")
        return pd.DataFrame({"lower": lower, "upper": upper})

    def predict_band(self, newdata: Table | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Each row's quantile, `fit`, with a pointwise confidence band, `lower` and `upper`.

        The band is for the quantile itself; for a new response, use `predict_interval`.
        """
        refuse_band(self._design)
        rows = self._model.read(newdata, {})
        checks.tail_probability(alpha)
        fit = self._model.predictor.values(rows)
        with self._model.working("band"):
            uncertainty = self._inference.prediction_uncertainty(rows.matrix)
        return band(fit, uncertainty, alpha, rows.index)

    def wald_test(self, restrictions: Restrictions) -> WaldTest:
        """Test linear restrictions together, such as ``"educ = 0.1, tenure = 2 * exper"``."""
        return combinations.wald_test(self._inference.coefficients(), restrictions)

    def t_test(self, restrictions: Restrictions) -> TTest:
        """Estimate and test each of some linear combinations of the coefficients.

        They are written as in statsmodels: ``"educ + 2 * exper"``, which is tested against 0;
        ``"educ = exper, tenure = 0.1"``; a matrix with a column for each of `params`; or that with
        the values to test against, as a pair.
        """
        return combinations.t_test(self._inference.coefficients(), restrictions)

    def marginal_effects(
        self, newdata: Table | None = None, *, variables: Names | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Each variable's mean effect on the quantile, through all the terms that it is in.

        A number has its derivative, "dY/dX". A factor, and a number that is 0 or 1, has the change
        from its first level to each other one. The errors come from the delta method.

        Parameters
        ----------
        newdata : DataFrame, optional
            The rows to average over. By default they are those of the fit, with their weights.
        variables : str or list of str, optional
            Columns of the data; by default all that the terms use.
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            A row an effect: `term`, `contrast`, and the columns of `tidy`.

        Notes
        -----
        In R: ``marginaleffects::avg_slopes(fit)``.
        """
        checks.tail_probability(alpha)
        model = self._model
        with model.working("marginal effects"):
            calculator = ChangeCalculator(model.design, newdata)
            names = _chosen(calculator, variables)
            changes = [change for name in names for change in calculator.changes(name)]
            effects, uncertainty = self._inference.effects(changes)

        # An effect is unknown if it moves a dropped column, whose coefficient of 0 is no estimate.
        # `offset` is the mean change of the formula's offset, and NaN if the effect is undefined.
        is_unknown = [
            np.isnan(change.offset) or change.mean[~model.fit.kept[change.columns]].any()
            for change in changes
        ]
        offsets = [change.offset for change in changes]
        table = pd.DataFrame(
            {
                "term": [change.variable for change in changes],
                "contrast": [change.contrast for change in changes],
                "tau": model.fit.tau,
                "estimate": np.where(is_unknown, np.nan, effects + offsets),
            }
        )
        errors = np.where(is_unknown, np.nan, uncertainty.errors)
        return with_inference(table, replace(uncertainty, errors=errors), alpha)

    @lazy
    def _inference(self) -> RegressionInference:
        return RegressionInference(self._model)

    def _uncertainty(self) -> Uncertainty:
        return self._inference.uncertainty()

    @property
    def _has_intervals(self) -> bool:
        return self._inference.has_intervals

    def _with_inference(self, tidy: pd.DataFrame, alpha: float) -> pd.DataFrame:
        """Rank intervals come without standard errors or tests."""
        if self.se != "rank":
            return super()._with_inference(tidy, alpha)
        tidy[["lower", "upper"]] = self.conf_int(alpha).to_numpy()
        return tidy

    def _kind_of_errors(self) -> str:
        inference = self._inference
        if self.se == "auto" and isinstance(inference.cov, Covariance):
            return inference.cov.kind_for_tables
        return self.se if inference.has_intervals else ""

    def _saved_inference(self, options: SaveOptions) -> SavedInference:
        # Rank intervals cannot be derived from a covariance, so save them at each level.
        # `outcome_of` records a value with its warnings, or the error that it raised.
        if self.se == "rank":
            alphas = [DEFAULT_ALPHA, *(1 - level for level in options.levels)]
            conf_ints = {alpha: outcome_of(partial(self.conf_int, alpha)) for alpha in alphas}
            saved = SavedInference(conf_ints=conf_ints)
        else:
            uncertainty = outcome_of(self._inference.uncertainty).value
            adjustment = None if uncertainty is None else uncertainty.adjustment
            saved = SavedInference(df=self._inference.df, adjustment=adjustment)
        if len(self.params) > _MOST_SAVED:
            return saved
        return replace(
            saved,
            covariance=outcome_of(self.cov_params),
            coefficients=outcome_of(self._compact_coefficients),
            band_columns=None if self._design.smooths else outcome_of(self._band_columns),
        )

    def _compact_coefficients(self) -> Coefficients:
        """The coefficients for a saved model's tests, with a covariance that hides the rows."""
        coefficients = self._inference.coefficients()
        return replace(coefficients, spread=coefficients.spread.compact())

    def _band_columns(self) -> list[int]:
        """The design's columns that a saved model needs for `predict_band`."""
        refuse_band(self._design)
        return [int(column) for column in self._inference.columns]

    def _facts(self) -> Facts:
        cov = self._inference.cov
        without = [("Standard errors", "rank intervals" if self.se == "rank" else "none")]
        return [
            *self._model.method.facts(self._design, self._model.fit),
            *(cov.facts() if isinstance(cov, Covariance) else without),
            ("Check loss", self.objective),
        ]

    def _notes(self) -> list[str]:
        inference = self._inference
        notes = self._model.method.notes(self._design, self._model.fit)
        if isinstance(inference.cov, Covariance):
            notes += [*inference.cov.notes, *inference.cov.doubts]
        elif not inference.has_intervals:
            notes.append(inference.cov)  # a string: the reason that there is no covariance
        return notes

    def _joint_inference(self, fits: Sequence["RegressionResult"]) -> JointInference:
        inferences = [fit._inference for fit in fits]
        with self._model.working("joint covariance"):
            covs = joint_covariances(inferences)
        return JointInference(
            taus=[fit.tau for fit in fits],
            names=self._inference.names,
            coef=np.array([inference.coef for inference in inferences]),
            pointwise=[inference.cov_or_raise().uncertainty() for inference in inferences],
            covs=covs,
            seed=self._model.method.runner.seed,
        )

    def _plot(self, ax: "Axes | None") -> "Axes":
        return coefficients.at_one_tau(ax, self._estimates())

    def _plot_together(
        self, fits: Sequence["RegressionResult"], ax: "canvas.Panels | None"
    ) -> canvas.Grid:
        return self._plot_terms(fits, ax, None)


def _chosen(calculator: ChangeCalculator, variables: Names | None) -> list[str]:
    """The names in `variables`, checked against the model's; by default all of those."""
    known = calculator.variables
    if not known:
        raise ArgumentError("The model has no variable that could change; add a term.")
    names = known if variables is None else checks.names(variables)
    for name in names or [""]:  # an empty list is refused too
        if name not in known:
            raise ArgumentError(
                f"`variables` names {name!r}, which is no column that the terms use, outside the "
                f"fixed effects.{checks.suggestion(name, known)}"
            )
    return names
