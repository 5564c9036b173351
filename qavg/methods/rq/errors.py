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
from qavg.data.within import WithinTransform
from qavg.exceptions import InferenceError, InferenceWarning, _warn
from qavg.inference.assumptions import doubts
from qavg.inference.covariance import Covariance
from qavg.inference.forgetting import check_request, with_effective_freedom
from qavg.inference.intervals import Uncertainty
from qavg.inference.leverage import Leverage
from qavg.inference.problem import (
    RESAMPLED_KINDS,
    CovarianceOptions,
    SolvedRegression,
    WeightedQR,
    orthonormal,
    require_residuals,
)
from qavg.inference.rank import rank_intervals
from qavg.methods.rq import standard_errors
from qavg.methods.rq.algorithm import RQ, RQFit
from qavg.methods.rq.regression import Regression, RegressionEstimator, RegressionFit
from qavg.results.estimates import Coefficients
from qavg.results.model import Model

RegressionModel: TypeAlias = Model[Regression[Any], RegressionFit]

_DRAWS_EACH = 10  # for each restriction of a joint test


@dataclass(frozen=True, eq=False)
class RegressionInference:
    """Its arrays have an entry for each of `columns`."""

    model: RegressionModel

    @property
    def request(self) -> CovarianceOptions:
        return self.model.method.request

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
        design = self.model.design
        if design.effects is None:
            return self.problem.X
        return WithinTransform(design).columns(self.columns)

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
        return int(self.model.fit.kept.sum())

    @property
    def df_resid(self) -> int:
        return self.model.design.freedom(self.rank)

    @lazy
    def spread(self) -> Covariance | str:
        """The covariance, or the reason that there is none."""
        try:
            with self.model.working("standard errors"):
                spread = self._estimate()
        except InferenceError as error:
            return str(error)
        return with_effective_freedom(spread, self.model.design, self.request, self.df_resid)

    def _estimate(self) -> Covariance:
        method = self.model.method
        assert isinstance(method, RegressionEstimator)
        return standard_errors.spread(method, self.model.design, self.model.fit)

    @lazy
    def _uncertainty(self) -> Uncertainty:
        assert isinstance(self.spread, Covariance)
        with self.model.working("standard errors"):
            return self.spread.uncertainty()

    def uncertainty(self) -> Uncertainty:
        """With its warnings, and an entry for each of `params`. An error that is lacking is NaN."""
        spread = self.spread_or_nan()
        known = self._uncertainty if spread is self.spread else spread.uncertainty()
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
        for doubt in doubts(self.request, Leverage(design, fit.kept), fit.resid, fit.tau):
            _warn(doubt, InferenceWarning)
        return intervals

    @property
    def has_intervals(self) -> bool:
        if self.request.kind == "rank":
            return len(self.coef) > 1 and bool(self.model.fit.resid.any())
        return isinstance(self.spread, Covariance)

    @property
    def df(self) -> int:
        """Of the t distribution."""
        return self.spread.df if isinstance(self.spread, Covariance) else 1

    def spread_or_raise(self) -> Covariance:
        if isinstance(self.spread, str):
            raise InferenceError(self.spread)
        for doubt in self.spread.doubts:
            _warn(doubt, InferenceWarning)
        return self.spread

    def spread_or_nan(self) -> Covariance:
        if isinstance(self.spread, Covariance):
            return self.spread_or_raise()
        _warn(self.spread, InferenceWarning)
        return Covariance.unknown(len(self.coef))

    def coefficients(self) -> Coefficients:
        """For tests; or else an `InferenceError`."""
        return Coefficients(
            tau=self.model.fit.tau,
            labels=self.model.labels,
            names=self.names,
            values=self.coef,
            spread=self.spread_or_raise(),
        )

    def least_squares(self) -> pd.Series:
        """The coefficients of the mean; with fixed effects, the within estimator."""
        design = self.model.design
        root = np.sqrt(design.weights)
        Q, R = np.linalg.qr(self.X * root[:, None])
        return pd.Series(np.linalg.solve(R, Q.T @ (design.y * root)), self.names)

    def of_fits(self, matrix: Matrix) -> Uncertainty:
        """That of the predictions for some rows."""
        return self.spread_or_nan().uncertainty(matrix.select(self.columns))

    def effects(self, changes: Sequence[ColumnChange]) -> tuple[Floats, Uncertainty]:
        """What each change adds to the mean prediction, and how uncertain that is."""
        gradients = self.gradients(changes)
        return gradients @ self.coef, self.spread_or_nan().uncertainty(DenseMatrix(gradients))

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


def asking(model: RegressionModel, request: CovarianceOptions) -> RegressionModel:
    """The same fit with other standard errors. Its bootstrap follows their clusters."""
    check_request(model.design, request)
    keeps_replicates = request.kind in RESAMPLED_KINDS and request.clusters is None
    design = replace(
        model.design,
        clusters=request.clusters,
        strata=request.strata,
        replicates=model.design.replicates if keeps_replicates else None,
    )
    return replace(model, method=replace(model.method, request=request), design=design)


def joint_spreads(fits: Sequence[RegressionInference], restrictions: int = 1) -> list[Covariance]:
    """Those of one model at several quantiles, made alike so that `covariance.joint` can join them.

    They need the same lags, the same choice of se="auto", and the clusters in the same order. That
    choice takes enough draws for a test of so many restrictions.
    """
    request = fits[0].request
    spreads = [fit.spread_or_raise() for fit in fits]
    lags = {spread.lags for spread in spreads}
    choices = {spread.adjustment and spread.adjustment.is_resampled for spread in spreads}
    if len(lags) > 1:
        request = replace(request, lags=max(own or 0 for own in lags))
    if len(choices) > 1 or (len(lags) > 1 and request.kind == "auto"):
        request = replace(request, resamples=True in choices)
    if len({spread.signs is None for spread in spreads}) > 1:
        request = replace(request, resamples=False, by_date_too=True)
    draws = _DRAWS_EACH * restrictions
    takes_draws = True in choices and request.resamples is not False
    if takes_draws and draws > request.draws and fits[0].model.design.replicates is None:
        request = replace(request, draws=draws)
    alike = (
        fit if _asks_for(fit, request) else type(fit)(asking(fit.model, request)) for fit in fits
    )
    return [fit.spread_or_raise() for fit in alike]


def _asks_for(fit: RegressionInference, request: CovarianceOptions) -> bool:
    return repr(fit.request) == repr(request) and fit.request.clusters is request.clusters
