"""The result of one quantile regression, with its inference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from qavg.core import checks
from qavg.core.arrays import Floats, Ints
from qavg.core.lazy import lazy
from qavg.core.loss import mean_loss, quantile, skill
from qavg.data.build import column_of
from qavg.data.design import Design
from qavg.exceptions import ArgumentError, DataError, InferenceError, InferenceWarning, _warn
from qavg.frames.columns import group_codes
from qavg.frames.frame import Frame
from qavg.frames.timeline import warn_if_shuffled
from qavg.inference import dependence
from qavg.inference.problem import Problem, Request, Spread
from qavg.inference.rank import rank_intervals
from qavg.inference.spread import WaldTest, estimate, require_residuals, wald
from qavg.results import plots
from qavg.results.base import Facts, Result
from qavg.results.summary import Summary
from qavg.solver.simplex import Solution


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RQResult(Result):
    """A quantile regression. Standard errors are computed when first asked for.

    Where they cannot be, they are NaN, and an `InferenceWarning` says why.
    """

    _solution: Solution
    _request: Request
    _title = "Quantile Regression"

    @property
    def params(self) -> pd.Series:
        """The coefficients; NaN for a column that depends on earlier ones."""
        return self._by_column(self._problem.coef, "coef")

    @property
    def se(self) -> str:
        """The kind of standard error."""
        return self._request.kind

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._by_column(np.linalg.norm(self._spread_or_nan().root, axis=0), "std err")

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return (self.params / self.bse).rename("t")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from the t distribution."""
        return (2 * stdtr(self._df, -self.tvalues.abs())).rename("P>|t|")

    @property
    def df_model(self) -> int:
        """The number of slopes estimated."""
        return len(self._problem.coef) - self._design.intercept

    @property
    def df_resid(self) -> int:
        """The rows less the coefficients estimated."""
        return self.nobs - len(self._problem.coef)

    @property
    def prsquared(self) -> float:
        """Koenker and Machado's pseudo R-squared, against the response's own quantile."""
        y, w = self._design.y, self._design.weights
        return skill(self.objective / w.sum(), mean_loss(y - quantile(y, self.tau, w), self.tau, w))

    @property
    def llf(self) -> float:
        """The log-likelihood under asymmetric Laplace errors, as R's `logLik`."""
        misfit = np.log(self.objective / self.nobs) if self.objective else -np.inf
        return float(self.nobs * (np.log(self.tau * (1 - self.tau)) - 1 - misfit))

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * len(self._problem.coef) - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return float(np.log(self.nobs)) * len(self._problem.coef) - 2 * self.llf

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients."""
        root, kept = self._spread_or_nan().root, self.params.dropna().index
        return pd.DataFrame(root.T @ root, kept, kept).reindex(self._names, columns=self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals at level 1 - alpha: `lower` and `upper`."""
        checks.tail_share(alpha)
        if self.se == "rank":
            require_residuals(self._problem)
            with self._working("rank intervals"):
                intervals = rank_intervals(self._problem, alpha)
            ends = [self._by_column(end, "") for end in intervals.T]
        else:
            margin = self.bse * stdtrit(self._df, 1 - alpha / 2)
            ends = [self.params - margin, self.params + margin]
        return pd.DataFrame({"lower": ends[0], "upper": ends[1]})

    def predict_band(self, newdata: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Each row's quantile, `fit`, with a pointwise confidence band, `lower` and `upper`.

        The band is for the quantile itself; for a new response, use `predict_interval`.
        """
        rows, half = self._rows(newdata), checks.tail_share(alpha)
        fit, spread = self._predict(rows), self._spread_or_nan()
        if not np.isnan(spread.root).any():  # a square root is quicker on many rows
            spread = replace(spread, root=np.asarray(np.linalg.qr(spread.root, mode="r")))
        margin = np.linalg.norm(spread.along(rows.X[:, self._solution.kept].T), axis=0)
        margin *= stdtrit(self._df, 1 - half)
        return pd.DataFrame({"fit": fit, "lower": fit - margin, "upper": fit + margin}, rows.index)

    def with_se(
        self, se: str, *, cluster: Any = None, bandwidth: str = "hall-sheather",
        boot: str = "pairs", draws: int = 200, lags: int | None = None, seed: int | None = None,
    ) -> "RQResult":  # fmt: skip
        """The same fit with another kind of standard error; the options are those of `rq`.

        The kinds "boot" and "cluster" keep the fit's clusters, unless others are given.
        """
        groups = self._clusters if se in ("boot", "cluster") else None
        groups = groups if cluster is None else _read_clusters(self._design, cluster)
        method: Any = self._method
        if seed is not None:
            method = replace(method, runner=replace(method.runner, seed=seed))
        request = Request(se, bandwidth, boot, draws, lags, groups)
        return replace(self, _request=request, _method=method)

    def wald_test(self, restrictions: str | Sequence[str]) -> WaldTest:
        """Test linear restrictions, such as ``"educ = 0.1, tenure = 2 * exper"``."""
        import patsy

        names = list(self.params.dropna().index)
        try:
            parsed = patsy.DesignInfo(names).linear_constraint(checks.names(restrictions))
        except (patsy.PatsyError, ValueError) as error:
            raise ArgumentError(
                f"The restrictions cannot be read: {error}\nWrite them as 'a = 0, b = 2 * c', "
                f"with names among {names[:20]}."
            ) from None
        gap = parsed.coefs @ self._problem.coef - parsed.constants[:, 0]
        spread = self._spread_or_raise()
        return wald(gap, spread.along(parsed.coefs.T), spread.df)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row a coefficient, with its standard error, test and interval."""
        named = {}
        if self.se != "rank":
            named = {"std_error": self.bse, "statistic": self.tvalues, "p_value": self.pvalues}
        named |= dict(self.conf_int(alpha).items())
        return super().tidy().assign(**{name: value.to_numpy() for name, value in named.items()})

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit in tables, with intervals at level 1 - alpha."""
        if not self._has_inference:
            return super().summary()
        table = self.tidy(alpha).set_index("term").drop(columns="tau").rename_axis(None)
        if "p_value" in table:
            table["statistic"] = table["statistic"].map("{:.3f}".format)
            table["p_value"] = table["p_value"].map("{:.3f}".format)
        headings = {
            "estimate": "coef",
            "std_error": "std err",
            "statistic": "t",
            "p_value": "P>|t|",
        }
        headings |= {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
        return replace(super().summary(), tables=[("", table.rename(columns=headings))])

    @property
    def _clusters(self) -> Ints | None:
        return self._request.clusters

    @lazy
    def _problem(self) -> Problem:
        design, kept = self._design, self._solution.kept
        X = design.X if kept.all() else design.X.T[kept].T
        return Problem(X, design.y, design.weights, self.tau, self._solution)

    @lazy
    def _resid(self) -> Floats:
        return self._solution.resid - self.shift

    @lazy
    def _spread(self) -> Spread | str:
        """The covariance, or the reason that there is none."""
        if self.se == "hac":
            warn_if_shuffled(self._design.data.iloc[self._design.rows], "se='hac'")
        try:
            with self._working("standard errors"):
                return estimate(self._design, self._problem, self._request, self._method.runner)
        except InferenceError as error:
            return str(error)

    @property
    def _has_inference(self) -> bool:
        if self.se == "rank":
            return len(self._problem.coef) > 1 and bool(self._solution.resid.any())
        return isinstance(self._spread, Spread)

    @property
    def _df(self) -> int:
        return self._spread.df if isinstance(self._spread, Spread) else 1

    def _spread_or_raise(self) -> Spread:
        if isinstance(self._spread, str):
            raise InferenceError(self._spread)
        if self._spread.doubt:
            _warn(self._spread.doubt, InferenceWarning)
        return self._spread

    def _spread_or_nan(self) -> Spread:
        if isinstance(self._spread, Spread):
            return self._spread_or_raise()
        _warn(self._spread, InferenceWarning)
        return Spread(np.full((1, len(self._problem.coef)), np.nan), 1, "none")

    def _null_directions(self) -> Floats:
        return dependence.null_directions(self._design.X, self._solution)

    def _by_column(self, values: Floats, name: str) -> pd.Series:
        full = np.full(len(self._names), np.nan)
        full[self._solution.kept] = values
        return pd.Series(full, self._names, name=name)

    def _facts(self) -> Facts:
        label = self._spread.label if isinstance(self._spread, Spread) else "none"
        return [
            ("Standard errors", "rank intervals" if self.se == "rank" else label),
            ("Check loss", self.objective),
            ("Pseudo R-squared", self.prsquared),
            ("AIC", self.aic),
            ("BIC", self.bic),
        ]

    def _notes(self) -> list[str]:
        design, notes = self._design, []
        if not self._solution.kept.all():
            notes.append(dependence.note(design, self._solution))
        if not self._problem.is_unique():
            notes.append(
                "The solution is not unique; this is the one with the lowest fitted values."
            )
        if self._request.is_default and self.se == "ker":
            notes.append("With a dummy for each of many small groups, the default errors are ker.")
        if isinstance(self._spread, Spread):
            return notes + [note for note in (*self._spread.notes, self._spread.doubt) if note]
        return notes + [self._spread] * (not self._has_inference)

    def _plot(self, ax: Any) -> Any:
        """The slopes, with their 95% intervals."""
        slopes = self.params.iloc[int(self._design.intercept and len(self._names) > 1) :].dropna()
        ax, places = plots.axes(ax, "coefficient", title=self._heading()), np.arange(len(slopes))
        if self._has_inference:
            ends = self.conf_int().loc[slopes.index]
            ax.hlines(places, ends["lower"], ends["upper"], color="C0")
            ax.set_xlabel("coefficient, with its 95% interval")
        ax.plot(slopes.to_numpy(), places, "o", color="C0")
        ax.axvline(0, color="grey", linewidth=0.8)
        ax.set_yticks(places, [plots.text(name) for name in slopes.index])
        ax.set_ylim(len(slopes) - 0.5, -0.5)
        return ax


def _read_clusters(design: Design, cluster: Any) -> Ints:
    codes = group_codes(column_of(cluster, "cluster", Frame(design.data)), "cluster")[design.rows]
    if (codes < 0).any():
        raise DataError(
            f"`cluster` is missing in {(codes < 0).sum()} rows of the fit. Pass it to rq() "
            "itself, which drops them."
        )
    return np.unique(codes, return_inverse=True)[1]
