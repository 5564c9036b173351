"""The base classes of the estimators behind `rq` and `crq`.

`Regression` is a method that fits one set of coefficients, and returns a `RegressionFit`.
`RegressionEstimator` adds what `standard_errors` and `automatic` need to estimate their covariance:
a bootstrap statistic, a sandwich and a bias. `refit_folds` cross-validates any of them by
refitting.

The design has n rows and p columns. The terms of inference are defined in `qavg.inference`: a
draw's multipliers in `bootstrap`, the sandwich and nid in `sandwich.estimators`, and effective rows
and clusters in `diagnostics.leverage`.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, TypeVar

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.data.design.design import Design
from qavg.data.panel import places_in_time
from qavg.ensemble.folds import Folds, LeftOut
from qavg.inference import bootstrap
from qavg.inference.covariance import Covariance
from qavg.inference.diagnostics.leverage import Leverage
from qavg.inference.diagnostics.short_panels import IncidentalBias
from qavg.inference.regression import CovarianceOptions
from qavg.inference.sampling import Sampling, block_length
from qavg.inference.schemes import BootstrapScheme
from qavg.model.method import LinearFit, Method
from qavg.model.model import Facts
from qavg.solver.fit import Route


@dataclass(frozen=True, kw_only=True)
class RegressionFit(LinearFit):
    """The coefficients at one quantile, with their residuals."""

    kept: Mask  # (p,): False for a column that was dropped as collinear
    resid: Floats  # (n,): exactly 0 in the rows that the solver's fit passes through

    @property
    def rank(self) -> int:
        """The number of kept columns, with those of fixed effects."""
        return int(self.kept.sum())

    @property
    def exact_resid(self) -> Floats:
        """The residuals that show ties: for a bias-corrected fit, those before the correction."""
        return self.resid


F = TypeVar("F", bound=RegressionFit)


@dataclass(frozen=True, kw_only=True)
class Regression(Method[F]):
    """A method that fits a single regression, with its options for the solver and the errors."""

    route: Route  # the solver
    cov_options: CovarianceOptions  # the standard errors

    @property
    def estimator(self) -> tuple[str, ...]:
        """The estimator's name, in parts. Fits with equal names estimate the same thing."""
        return (self.title,)

    @abstractmethod
    def notes(self, design: Design, fit: F) -> list[str]:
        """The sentences about the estimate that a summary shows below its table."""

    def facts(self, design: Design, fit: F) -> Facts:
        """The labels and values that this estimator adds to the head of a summary."""
        return []

    def resid(self, design: Design, fit: F) -> Floats:
        return fit.resid

    def sampling(self, design: Design, fit: F) -> Sampling:
        """The independent units of the sample, under the options for the standard errors."""
        cov_options = self.cov_options
        if cov_options.boot == "wild":  # it takes the rows to be independent
            return Sampling()
        if cov_options.kind != "hac":
            return Sampling.of(design, fit.resid, fit.tau, cov_options.block)
        # With se="hac", the user says that the rows follow each other in time, even without dates.
        times = places_in_time(design)
        return Sampling(
            times=times, block=cov_options.block or block_length(design, fit.resid, fit.tau, times)
        )


@dataclass(frozen=True, kw_only=True)
class RegressionEstimator(Regression[F]):
    """A regression that can estimate the covariance of the k coefficients that it reports.

    Those are the coefficients of the kept columns, without any fixed effects.
    """

    has_sandwich: ClassVar[bool] = True
    # For se="auto" to trust the sandwich, each coefficient needs so many effective rows times tau
    # (1 - tau), and so many effective clusters.
    sandwich_thresholds: ClassVar[tuple[float, float]] = (50, 50)
    prefers_sandwich: ClassVar[bool] = False  # if so, se="auto" resamples only when it is told to

    @abstractmethod
    def statistic(self, design: Design, fit: F) -> bootstrap.Statistic:
        """The function that maps a bootstrap draw's multipliers to the (k,) coefficients."""

    @abstractmethod
    def sandwich(self, design: Design, fit: F, leverage: Leverage) -> Covariance:
        """The sandwich covariance of the kind in `cov_options`. May raise an `InferenceError`."""

    def leverage(self, design: Design, fit: F) -> Leverage:
        """How the rows bear on the k coefficients."""
        return Leverage(design, fit.kept)

    def nid(self, design: Design, fit: F, leverage: Leverage) -> Covariance | None:
        """The covariance of se="nid", if the estimator has it and it is reliable; else None."""
        return None

    def bias(self, design: Design, fit: F, panel_times: Ints | None) -> IncidentalBias | None:
        """The bias from an effect for each of many short groups; None if it is negligible.

        `panel_times` has each row's rank in time, if the design has fixed effects and its times are
        known. Otherwise it is None.
        """
        return None

    def is_censored(self, design: Design) -> Mask:
        """The (n,) mask of the rows whose response is censored."""
        return np.zeros(len(design), bool)

    def draws(
        self, design: Design, fit: F, scheme: BootstrapScheme, completes: bool = False
    ) -> Floats:
        """The (draws, k) bootstrap coefficients.

        With `completes`, a draw that misses all the rows of a rare level of a factor still
        estimates its coefficient.
        """
        statistic = self.statistic(design, fit)
        if completes:
            statistic = partial(bootstrap.with_rare_levels, statistic)
        return bootstrap.coefficients(statistic, scheme, self.runner, design.matrix.shape)

    def covariance_of(
        self, drawn: Floats, scheme: BootstrapScheme, design: Design, fit: F
    ) -> Covariance:
        """The covariance of the (draws, k) coefficients that `draws` gave."""
        return bootstrap.covariance_of(drawn, scheme, design.df_resid(fit.rank))


def refit_folds(method: Method[F], design: Design, tau: float, folds: Folds) -> LeftOut:
    """Left-out predictions from a whole new fit for each fold."""
    predict = partial(_predict_fold, method, design, tau, folds)
    return LeftOut(folds, np.hstack(list(method.runner.map(predict, range(len(folds)), "folds"))))


def _predict_fold(method: Method[F], design: Design, tau: float, folds: Folds, fold: int) -> Floats:
    used, test = folds.fold(fold)
    return method.fit(design.take(np.flatnonzero(used)), tau).rule.apply(design.take(test))
