"""The inference behind a regression's result, computed when first asked for and then cached.

`RegressionInference` holds one fit's covariance, and derives the uncertainty of coefficients,
predictions and marginal effects from it. `joint_covariances` makes the covariances at several
quantiles compatible, for tests and bands across quantiles.

The design has n rows and p columns. k of them have an estimate in the result's `params`: the others
are fixed effects, smooths, or dropped as collinear. A covariance's `doubts` are the texts of its
warnings.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.lazy import lazy
from qavg.data.changes import ColumnChange
from qavg.data.matrix import DenseMatrix, Matrix
from qavg.exceptions import InferenceError, InferenceWarning, _warn
from qavg.inference.covariance import Covariance, or_nan, or_raise
from qavg.inference.diagnostics.assumptions import doubts
from qavg.inference.diagnostics.leverage import Leverage, regressors
from qavg.inference.forgetting import check_cov_options, with_effective_df
from qavg.inference.intervals import Uncertainty
from qavg.inference.rank import rank_intervals
from qavg.inference.regression import (
    RESAMPLED_KINDS,
    CovarianceOptions,
    SolvedRegression,
    WeightedQR,
    require_residuals,
    weighted_qr,
)
from qavg.methods.rq import standard_errors
from qavg.methods.rq.algorithm import RQ, RQFit
from qavg.methods.rq.regression import Regression, RegressionEstimator, RegressionFit
from qavg.model.model import Model
from qavg.results.inference import Coefficients

RegressionModel: TypeAlias = Model[Regression[Any], RegressionFit]

_DRAWS_EACH = 10  # the bootstrap draws that a joint test needs for each restriction


@dataclass(frozen=True, eq=False)
class RegressionInference:
    """The inference of one fitted model. Its arrays have an entry for each of k `columns`."""

    model: RegressionModel

    @property
    def cov_options(self) -> CovarianceOptions:
        return self.model.method.cov_options

    @lazy
    def columns(self) -> Ints:
        """The (k,) positions in the design of the columns with an estimate in `params`."""
        return self.model.design.shown_of(self.model.fit.kept)

    @property
    def solved(self) -> Mask:
        """The (k,) mask of the coefficients that equality constraints are solved for."""
        return np.zeros(len(self.columns), bool)

    @property
    def has_intercept(self) -> bool:
        """Whether the first of `columns` is an intercept."""
        return self.model.design.intercept and self.model.design.effects is None

    @lazy
    def X(self) -> Floats:
        """The (n, k) values of `columns`, with any fixed effects partialled out."""
        return regressors(self.model.design, self.model.fit.kept).dense()

    def orthonormal(self) -> WeightedQR:
        """The weighted QR decomposition of `X`. Unlike `Leverage`, this makes any X dense."""
        return weighted_qr(self.X, self.model.design.weights)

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
        """The number of coefficients and fixed effects that were estimated."""
        return self.model.fit.rank

    @property
    def df_resid(self) -> int:
        return self.model.design.df_resid(self.rank)

    @lazy
    def cov(self) -> Covariance | str:
        """The covariance, or the reason that there is none."""
        try:
            with self.model.working("standard errors"):
                cov = self._estimate()
        except InferenceError as error:
            return str(error)
        return with_effective_df(cov, self.model.design, self.cov_options, self.df_resid)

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
        """The uncertainty of each of `params`, NaN where there is none. Issues any warnings."""
        cov = self.cov_or_nan()
        # `cov` is another object than `self.cov` only if it is the stand-in of NaN.
        known = self._uncertainty if cov is self.cov else cov.uncertainty()
        labels = pd.Index(self.model.labels)
        return known.placed(labels.get_indexer(pd.Index(self.names)), len(labels))

    def rank_intervals(self, alpha: float) -> Floats:
        """The (k, 2) limits for se="rank", at level 1 - alpha. Issues any warnings."""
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
        """The degrees of freedom of the t distribution; 1 if there is no covariance."""
        return self.cov.df if isinstance(self.cov, Covariance) else 1

    def cov_or_raise(self) -> Covariance:
        """The covariance, after issuing its warnings. Without one, raises an `InferenceError`."""
        return or_raise(self.cov)

    def cov_or_nan(self) -> Covariance:
        """The covariance, after issuing its warnings. Without one, warns and gives NaN."""
        return or_nan(self.cov, len(self.coef))

    def coefficients(self) -> Coefficients:
        """The estimates with their covariance, for tests. May raise an `InferenceError`."""
        return Coefficients(
            tau=self.model.fit.tau,
            labels=self.model.labels,
            names=self.names,
            values=self.coef,
            spread=self.cov_or_raise(),
        )

    def least_squares(self) -> pd.Series:
        """The least squares coefficients; with fixed effects, the within estimator."""
        design = self.model.design
        root = np.sqrt(design.weights)
        Q, R = np.linalg.qr(self.X * root[:, None])
        return pd.Series(np.linalg.solve(R, Q.T @ (design.y * root)), self.names)

    def prediction_uncertainty(self, matrix: Matrix) -> Uncertainty:
        """The uncertainty of the predictions for the rows of an (m, p) design matrix."""
        return self.cov_or_nan().uncertainty(matrix.select(self.columns))

    def effects(self, changes: Sequence[ColumnChange]) -> tuple[Floats, Uncertainty]:
        """What each change adds to the mean prediction, and how uncertain that is."""
        gradients = self.gradients(changes)
        return gradients @ self.coef, self.cov_or_nan().uncertainty(DenseMatrix(gradients))

    def gradients(self, changes: Sequence[ColumnChange]) -> Floats:
        """The (changes, k) mean changes of `columns`: the gradients of the marginal effects."""
        gradients = np.zeros((len(changes), self.model.design.width))
        for gradient, change in zip(gradients, changes, strict=True):
            gradient[change.columns] = change.mean
        return gradients[:, self.columns]

    def by_column(self, values: Floats, name: str) -> pd.Series:
        """Label (k,) values as `params` is, with NaN for a column that has no coefficient."""
        design = self.model.design
        full = np.full(len(design.names), np.nan)
        full[self.columns] = values
        return pd.Series(full[self.model.places], self.model.labels, name=name)


def with_cov_options(model: RegressionModel, cov_options: CovarianceOptions) -> RegressionModel:
    """The same fitted model with other options for its standard errors.

    The design takes the options' clusters and strata, so that `bootstrap()` follows them too.
    """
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
    """The covariances of one model at several quantiles, made alike for `covariance.joint`.

    They need the same lags, the same choice by se="auto", and the clusters in the same order, so
    any that differs is estimated again. If se="auto" resamples, it takes enough draws for a test of
    so many `restrictions`.
    """
    cov_options = fits[0].cov_options
    covs = [fit.cov_or_raise() for fit in fits]
    lags = {cov.lags for cov in covs}
    # True where se="auto" chose the bootstrap, False where it chose a kernel sandwich, and None for
    # nid or a kind that the user named.
    choices = {cov.adjustment and cov.adjustment.is_resampled for cov in covs}
    if len(lags) > 1:
        cov_options = replace(cov_options, lags=max(lag or 0 for lag in lags))
    if len(choices) > 1 or (len(lags) > 1 and cov_options.kind == "auto"):
        cov_options = replace(cov_options, resamples=True in choices)
    # Only two-way clustering has `signs`. If some quantiles were also clustered by date, all must
    # be.
    if len({cov.signs is None for cov in covs}) > 1:
        cov_options = replace(cov_options, resamples=False, by_date_too=True)
    draws = _DRAWS_EACH * restrictions
    takes_draws = True in choices and cov_options.resamples is not False
    if takes_draws and draws > cov_options.draws and fits[0].model.design.replicates is None:
        cov_options = replace(cov_options, draws=draws)
    alike = (
        fit
        if _has_options(fit, cov_options)
        else type(fit)(with_cov_options(fit.model, cov_options))
        for fit in fits
    )
    return [fit.cov_or_raise() for fit in alike]


def _has_options(fit: RegressionInference, cov_options: CovarianceOptions) -> bool:
    """Whether the fit has these very options. Their repr leaves out the clusters."""
    return (
        repr(fit.cov_options) == repr(cov_options)
        and fit.cov_options.clusters is cov_options.clusters
    )
