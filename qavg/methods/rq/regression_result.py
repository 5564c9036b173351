"""What the results of `rq` and `crq` share: coefficients with standard errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.deferred import special
from qavg.core.lazy import lazy
from qavg.core.types import ErrorKind, Names, Table
from qavg.inference.covariance import Spread
from qavg.inference.rank import rank_intervals
from qavg.inference.spread import WaldTest, require_residuals
from qavg.methods.rq import pictures
from qavg.methods.rq.derived import combinations
from qavg.methods.rq.derived.combinations import Restrictions, TTest
from qavg.methods.rq.derived.marginal import marginal_effects
from qavg.methods.rq.errors import Inference, RegressionModel
from qavg.results import estimates, plots
from qavg.results.base import LinearResult
from qavg.results.bootstrap import refuse_band
from qavg.results.model import Facts
from qavg.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class RegressionResult(LinearResult):
    _model: RegressionModel

    @property
    def params(self) -> pd.Series:
        """The coefficients; NaN for a column that depends on earlier ones."""
        return self._inference.by_column(self._inference.coef, "coef")

    @property
    def se(self) -> ErrorKind:
        """The kind of standard error."""
        return self._inference.request.kind

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._inference.by_column(self._inference.errors(), "std err")

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return (self.params / self.bse).rename("t")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from the t distribution."""
        return estimates.two_sided(self.tvalues, self._inference.df)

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
            covariance = inference.spread_or_nan().covariance()
        known = pd.DataFrame(covariance, inference.names, inference.names)
        return known.reindex(index=self._model.labels, columns=self._model.labels)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals at level 1 - alpha: `lower` and `upper`."""
        checks.tail_share(alpha)
        inference = self._inference
        if self.se != "rank":
            return estimates.intervals(self.params, self.bse, inference.df, alpha)
        require_residuals(self._model.fit.resid)
        with self._model.working("rank intervals"):
            intervals = rank_intervals(inference.problem, alpha)
        lower = inference.by_column(intervals[:, 0], "lower")
        upper = inference.by_column(intervals[:, 1], "upper")
        return pd.DataFrame({"lower": lower, "upper": upper})

    def predict_band(self, newdata: Table | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Each row's quantile, `fit`, with a pointwise confidence band, `lower` and `upper`.

        The band is for the quantile itself; for a new response, use `predict_interval`.
        """
        refuse_band(self._design)
        rows = self._model.read(newdata, {})
        half = checks.tail_share(alpha)
        fit = self._model.predictor.values(rows)
        with self._model.working("band"):
            margin = self._inference.errors_of_fits(rows.matrix)
        margin *= special.stdtrit(self._inference.df, 1 - half)
        return pd.DataFrame({"fit": fit, "lower": fit - margin, "upper": fit + margin}, rows.index)

    def wald_test(self, restrictions: Restrictions) -> WaldTest:
        """Test linear restrictions together, such as ``"educ = 0.1, tenure = 2 * exper"``."""
        return combinations.wald_test(self._inference, restrictions)

    def t_test(self, restrictions: Restrictions) -> TTest:
        """Estimate and test each of some linear combinations of the coefficients.

        They are written as in statsmodels: ``"educ + 2 * exper"``, which is tested against 0;
        ``"educ = exper, tenure = 0.1"``; a matrix with a column for each of `params`; or that with
        the values to test against, as a pair.
        """
        return combinations.t_test(self._inference, restrictions)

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
        return marginal_effects(self._inference, newdata, variables, alpha)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row a coefficient, with its standard error, test and interval."""
        table = super().tidy()
        if self.se != "rank":
            table = estimates.with_tests(table, self.bse, self._inference.df)
        table[["lower", "upper"]] = self.conf_int(alpha).to_numpy()
        return table

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit in tables, with intervals at level 1 - alpha."""
        if not self._inference.has_intervals:
            return super().summary()
        table = estimates.for_summary(self.tidy(alpha), alpha)
        return replace(super().summary(), tables=[("", table)])

    @lazy
    def _inference(self) -> Inference:
        return Inference(self._model)

    def _errors(self) -> pd.Series | None:
        return self.bse if self.se != "rank" and self._inference.has_intervals else None

    def _facts(self) -> Facts:
        spread = self._inference.spread
        label = spread.label if isinstance(spread, Spread) else "none"
        return [
            *self._model.method.facts(self._design, self._model.fit),
            ("Standard errors", "rank intervals" if self.se == "rank" else label),
            ("Check loss", self.objective),
        ]

    def _notes(self) -> list[str]:
        inference = self._inference
        notes = self._model.method.notes(self._design, self._model.fit)
        if isinstance(inference.spread, Spread):
            notes += [*inference.spread.notes, *inference.spread.doubts]
        elif not inference.has_intervals:
            notes.append(inference.spread)
        return notes

    def _plot(self, ax: "Axes | None") -> "Axes":
        shown = self.params
        if self._inference.has_intercept and len(shown) > 1:
            shown = shown.iloc[1:]
        ax = plots.axes(ax, "coefficient", title=self._heading())
        return pictures.coefficients(ax, shown.dropna(), _intervals_of(self))

    def _plot_together(
        self, fits: Sequence["RegressionResult"], ax: "plots.Panels | None"
    ) -> plots.Grid:
        pictures.require_slopes(self._inference)
        rising = sorted(fits, key=lambda fit: fit.tau)
        coef = pd.DataFrame({fit.tau: fit.params for fit in rising}).loc[self._inference.names]
        panels = plots.panels(len(coef), ax)
        intervals = {fit.tau: _intervals_of(fit) for fit in rising}
        return pictures.process(panels, coef, intervals, self._least_squares())

    def _least_squares(self) -> Floats | None:
        """The coefficients of the mean, for the picture of several quantiles."""
        return None


def inference_of(result: RegressionResult) -> Inference:
    return result._inference  # noqa: SLF001 - the package's one way in


def _intervals_of(result: RegressionResult) -> pd.DataFrame | None:
    """For a picture, which leaves them out in silence if there are none."""
    return result.conf_int() if inference_of(result).has_intervals else None
