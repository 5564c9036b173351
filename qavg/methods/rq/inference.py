"""One regression's inference, computed when first asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints
from qavg.core.lazy import lazy
from qavg.data.changes import ColumnChange
from qavg.data.matrix import DenseMatrix, Matrix
from qavg.exceptions import InferenceError, InferenceWarning, _warn
from qavg.inference.covariance import Covariance
from qavg.inference.diagnostics.assumptions import check_cov_options, doubts, with_effective_freedom
from qavg.inference.diagnostics.leverage import Leverage, regressors
from qavg.inference.intervals import Uncertainty
from qavg.inference.rank import rank_intervals
from qavg.inference.regression import (
    RESAMPLED_KINDS,
    CovarianceOptions,
    SolvedRegression,
    WeightedQR,
    orthonormal,
    require_residuals,
)
from qavg.methods.rq import standard_errors
from qavg.methods.rq.algorithm import RQ, RQFit
from qavg.methods.rq.regression import Regression, RegressionEstimator, RegressionFit
from qavg.model.model import Model
from qavg.results.inference import Coefficients

RegressionModel: TypeAlias = Model[Regression[Any], RegressionFit]

_DRAWS_EACH = 10  # for each restriction of a joint test


@dataclass(frozen=True, eq=False)
class RegressionInference:
    """Its arrays have an entry for each of `columns`."""

    model: RegressionModel

    @property
    def cov_options(self) -> CovarianceOptions:
        return self.model.method.cov_options

    @lazy
    def columns(self) -> Ints:
        """Those that have a coefficient in `params`."""
        return self.model.design.shown_of(self.model.fit.kept)

    @property
    def has_intercept(self) -> bool:
        """Whether the first of them is one."""
        return self.model.design.intercept and self.model.design.effects is None

    @lazy
    def X(self) -> Floats:
        """Their values, less what any fixed effects explain."""
        return regressors(self.model.design, self.model.fit.kept).dense()

    def orthonormal(self) -> WeightedQR:
        return orthonormal(self.X, self.model.design.weights)

    @lazy
    def problem(self) -> SolvedRegression:
        """The linear programme of a fit without fixed effects."""
        assert isinstance(self.model.fit, RQFit)
        return self.model.fit.problem(self.model.design)

    @property
    def coef(self) -> Floats:
        return self.model.fit.rule.coef[self.columns]

    @property
    def names(self) -> list[str]:
        return [self.model.design.names[column] for column in self.columns]

    @property
    def rank(self) -> int:
        """The coefficients and effects estimated."""
        return self.model.fit.rank

    @property
    def df_resid(self) -> int:
        return self.model.design.freedom(self.rank)

    @lazy
    def cov(self) -> Covariance | str:
        """The covariance, or the reason that there is none."""
        try:
            with self.model.working("standard errors"):
                cov = self._estimate()
        except InferenceError as error:
            return str(error)
        return with_effective_freedom(cov, self.model.design, self.cov_options, self.df_resid)

    def _estimate(self) -> Covariance:
        method = self.model.method
        assert isinstance(method, RegressionEstimator)
        return standard_errors.estimate_covariance(method, self.model.design, self.model.fit)

    @lazy
    def _uncertainty(self) -> Uncertainty:
        assert isinstance(self.cov, Covariance)
        with self.model.working("standard errors"):
            return self.cov.uncertainty()

    def uncertainty(self) -> Uncertainty:
        """With its warnings, and an entry for each of `params`. An error that is lacking is NaN."""
        cov = self.cov_or_nan()
        known = self._uncertainty if cov is self.cov else cov.uncertainty()
        labels = pd.Index(self.model.labels)
        return known.placed(labels.get_indexer(pd.Index(self.names)), len(labels))

    def rank_intervals(self, alpha: float) -> Floats:
        """The (columns, 2) ends, with their warnings."""
        model = self.model
        require_residuals(model.fit.resid)
        assert isinstance(model.method, RQ)
        with model.working("rank intervals"):
            _, design, fit = standard_errors.on_observations(model.method, model.design, model.fit)
            assert isinstance(fit, RQFit)
            intervals = rank_intervals(fit.problem(design), alpha)
        for doubt in doubts(self.cov_options, Leverage(design, fit.kept), fit.resid, fit.tau):
            _warn(doubt, InferenceWarning)
        return intervals

    @property
    def has_intervals(self) -> bool:
        if self.cov_options.kind == "rank":
            return len(self.coef) > 1 and bool(self.model.fit.resid.any())
        return isinstance(self.cov, Covariance)

    @property
    def df(self) -> int:
        """Of the t distribution."""
        return self.cov.df if isinstance(self.cov, Covariance) else 1

    def cov_or_raise(self) -> Covariance:
        if isinstance(self.cov, str):
            raise InferenceError(self.cov)
        for doubt in self.cov.doubts:
            _warn(doubt, InferenceWarning)
        return self.cov

    def cov_or_nan(self) -> Covariance:
        if isinstance(self.cov, Covariance):
            return self.cov_or_raise()
        _warn(self.cov, InferenceWarning)
        return Covariance.unknown(len(self.coef))

    def coefficients(self) -> Coefficients:
        """For tests; or else an `InferenceError`."""
        return Coefficients(
            tau=self.model.fit.tau,
            labels=self.model.labels,
            names=self.names,
            values=self.coef,
            spread=self.cov_or_raise(),
        )

    def least_squares(self) -> pd.Series:
        """The coefficients of the mean; with fixed effects, the within estimator."""
        design = self.model.design
        root = np.sqrt(design.weights)
        Q, R = np.linalg.qr(self.X * root[:, None])
        return pd.Series(np.linalg.solve(R, Q.T @ (design.y * root)), self.names)

    def of_fits(self, matrix: Matrix) -> Uncertainty:
        """That of the predictions for some rows."""
        return self.cov_or_nan().uncertainty(matrix.select(self.columns))

    def effects(self, changes: Sequence[ColumnChange]) -> tuple[Floats, Uncertainty]:
        """What each change adds to the mean prediction, and how uncertain that is."""
        gradients = self.gradients(changes)
        return gradients @ self.coef, self.cov_or_nan().uncertainty(DenseMatrix(gradients))

    def gradients(self, changes: Sequence[ColumnChange]) -> Floats:
        """The (changes, columns) mean changes of its columns."""
        gradients = np.zeros((len(changes), self.model.design.width))
        for gradient, change in zip(gradients, changes, strict=True):
            gradient[change.columns] = change.mean
        return gradients[:, self.columns]

    def by_column(self, values: Floats, name: str) -> pd.Series:
        """Values by the names of `params`, with NaN for a column that has no coefficient."""
        design = self.model.design
        full = np.full(len(design.names), np.nan)
        full[self.columns] = values
        return pd.Series(full[self.model.places], self.model.labels, name=name)


def asking(model: RegressionModel, cov_options: CovarianceOptions) -> RegressionModel:
    """The same fit with other standard errors. Its bootstrap follows their clusters."""
    check_cov_options(model.design, cov_options)
    keeps_replicates = cov_options.kind in RESAMPLED_KINDS and cov_options.clusters is None
    design = replace(
        model.design,
        clusters=cov_options.clusters,
        strata=cov_options.strata,
        replicates=model.design.replicates if keeps_replicates else None,
    )
    return replace(model, method=replace(model.method, cov_options=cov_options), design=design)


def joint_covariances(
    fits: Sequence[RegressionInference], restrictions: int = 1
) -> list[Covariance]:
    """Those of one model at several quantiles, made alike so that `covariance.joint` can join them.

    They need the same lags, the same choice of se="auto", and the clusters in the same order. That
    choice takes enough draws for a test of so many restrictions.
    """
    cov_options = fits[0].cov_options
    covs = [fit.cov_or_raise() for fit in fits]
    lags = {cov.lags for cov in covs}
    choices = {cov.adjustment and cov.adjustment.is_resampled for cov in covs}
    if len(lags) > 1:
        cov_options = replace(cov_options, lags=max(own or 0 for own in lags))
    if len(choices) > 1 or (len(lags) > 1 and cov_options.kind == "auto"):
        cov_options = replace(cov_options, resamples=True in choices)
    if len({cov.signs is None for cov in covs}) > 1:
        cov_options = replace(cov_options, resamples=False, by_date_too=True)
    draws = _DRAWS_EACH * restrictions
    takes_draws = True in choices and cov_options.resamples is not False
    if takes_draws and draws > cov_options.draws and fits[0].model.design.replicates is None:
        cov_options = replace(cov_options, draws=draws)
    alike = (
        fit if _asks_for(fit, cov_options) else type(fit)(asking(fit.model, cov_options))
        for fit in fits
    )
    return [fit.cov_or_raise() for fit in alike]


def _asks_for(fit: RegressionInference, cov_options: CovarianceOptions) -> bool:
    return (
        repr(fit.cov_options) == repr(cov_options)
        and fit.cov_options.clusters is cov_options.clusters
    )
