"""The result of one quantile regression."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from qavg.core import checks
from qavg.core.lazy import lazy
from qavg.core.loss import mean_loss, quantile, skill
from qavg.core.types import BandwidthRule, BootKind, ErrorKind, Kernel, NameOrValues, Table
from qavg.data.design import Design
from qavg.data.groups import Groups, first_factor
from qavg.data.options import read_clusters
from qavg.exceptions import ArgumentError, DataError
from qavg.frames.frame import Frame
from qavg.inference.covariance import Spread
from qavg.inference.problem import DEFAULT_DRAWS, Request
from qavg.inference.rank import rank_intervals
from qavg.inference.spread import WaldTest, require_residuals, wald
from qavg.methods.rq import pictures
from qavg.methods.rq.errors import Inference, RegressionModel, asking
from qavg.methods.rq.in_r import as_rq_object
from qavg.results import estimates, plots
from qavg.results.base import LinearResult
from qavg.results.bootstrap import refuse_band
from qavg.results.model import Facts
from qavg.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMES_LISTED = 20  # in a message


@dataclass(frozen=True, eq=False, repr=False)
class RQResult(LinearResult):
    """A quantile regression. Standard errors are computed when first asked for.

    Where they cannot be, they are NaN, and an `InferenceWarning` says why.
    """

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

    @property
    def prsquared(self) -> float:
        """Koenker and Machado's pseudo R-squared, against the response's own quantile."""
        y = self._design.y
        weights = self._design.weights
        benchmark = float(mean_loss(y - quantile(y, self.tau, weights), self.tau, weights))
        return skill(self.objective / weights.sum(), benchmark)

    @property
    def llf(self) -> float:
        """The log-likelihood under asymmetric Laplace errors, as R's `logLik`."""
        fading = self._design.fading
        rows = self.nobs if fading is None else fading.sum()
        misfit = np.log(self.objective / rows) if self.objective else -np.inf
        return float(self._design.effective_rows * (np.log(self.tau * (1 - self.tau)) - 1 - misfit))

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self._inference.rank - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return float(np.log(self._design.effective_rows)) * self._inference.rank - 2 * self.llf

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
        columns = rows.matrix.select(self._inference.columns)
        with self._model.working("band"):
            margin = self._inference.spread_or_nan().errors(columns)
        margin *= stdtrit(self._inference.df, 1 - half)
        return pd.DataFrame({"fit": fit, "lower": fit - margin, "upper": fit + margin}, rows.index)

    def with_se(
        self,
        se: ErrorKind,
        *,
        cluster: NameOrValues | None = None,
        bandwidth: BandwidthRule = "hall-sheather",
        kernel: Kernel | None = None,
        boot: BootKind = "pairs",
        draws: int = DEFAULT_DRAWS,
        lags: int | None = None,
        seed: int | None = None,
    ) -> "RQResult":
        """The same fit with another kind of standard error; the options are those of `rq`.

        The kinds "boot" and "cluster" keep the fit's clusters, unless others are given. With fixed
        effects and no clusters, they take the first factor.
        """
        model = self._model
        clusters = None
        if cluster is not None:
            clusters = _read_clusters(model.design, cluster)
        elif se in ("boot", "cluster"):
            clusters = model.design.clusters or first_factor(model.design.effects)
        if seed is not None:
            runner = replace(model.method.runner, seed=seed)
            model = replace(model, method=replace(model.method, runner=runner))
        request = Request(
            kind=se,
            bandwidth=bandwidth,
            kernel=kernel,
            boot=boot,
            draws=draws,
            lags=lags,
            clusters=clusters,
        )
        return RQResult(asking(model, request))

    def wald_test(self, restrictions: str | Sequence[str]) -> WaldTest:
        """Test linear restrictions, such as ``"educ = 0.1, tenure = 2 * exper"``."""
        import patsy

        names = self._inference.names
        try:
            parsed = patsy.DesignInfo(names).linear_constraint(checks.names(restrictions))
        except (patsy.PatsyError, ValueError) as error:
            raise ArgumentError(
                f"The restrictions cannot be read: {error}\nWrite them as 'a = 0, b = 2 * c', "
                f"with names among {names[:_NAMES_LISTED]}."
            ) from None
        gap = parsed.coefs @ self._inference.coef - parsed.constants[:, 0]
        spread = self._inference.spread_or_raise()
        return wald(gap, spread.along(parsed.coefs.T), spread.df)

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
            ("Pseudo R-squared", self.prsquared),
            ("AIC", self.aic),
            ("BIC", self.bic),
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

    def _plot_together(self, fits: Sequence["RQResult"], ax: "plots.Panels | None") -> plots.Grid:
        if not self._inference.names:
            raise ArgumentError("The model has no slopes to plot; see fixed_effects.")
        rising = sorted(fits, key=lambda fit: fit.tau)
        coef = pd.DataFrame({fit.tau: fit.params for fit in rising}).loc[self._inference.names]
        panels = plots.panels(len(coef), ax)
        intervals = {fit.tau: _intervals_of(fit) for fit in rising}
        return pictures.process(panels, coef, intervals, pictures.least_squares(self._inference))

    def _for_r(self) -> object:
        return as_rq_object([self._model])

    def _together_for_r(self, fits: Sequence["RQResult"]) -> object:
        return as_rq_object([inference_of(fit).model for fit in fits])


def inference_of(result: RQResult) -> Inference:
    return result._inference  # noqa: SLF001 - the package's one way in


def _intervals_of(result: RQResult) -> pd.DataFrame | None:
    """For a picture, which leaves them out in silence if there are none."""
    return result.conf_int() if inference_of(result).has_intervals else None


def _read_clusters(design: Design, cluster: NameOrValues) -> Groups:
    factors = read_clusters(cluster, Frame(design.data))
    codes = {name: factor.codes[design.rows] for name, factor in factors.items()}
    missing = np.any([own < 0 for own in codes.values()], axis=0).sum()
    if missing:
        raise DataError(
            f"`cluster` is missing in {missing} rows of the fit. Pass it to rq() itself, which "
            "drops them."
        )
    return Groups.of(codes)
