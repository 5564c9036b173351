"""What the estimators behind `rq` share: one plane, with standard errors."""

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
    kept: Mask  # False for a column that has no coefficient of its own
    resid: Floats  # from the solver, exactly 0 on the plane

    @property
    def rank(self) -> int:
        return int(self.kept.sum())

    @property
    def exact_resid(self) -> Floats:
        """Those of the exact fit, where this one is a correction of it."""
        return self.resid


F = TypeVar("F", bound=RegressionFit)


@dataclass(frozen=True, kw_only=True)
class Regression(Method[F]):
    route: Route
    cov_options: CovarianceOptions  # the standard errors

    @property
    def estimator(self) -> tuple[str, ...]:
        """Tells whether two fits estimate the same thing."""
        return (self.title,)

    @abstractmethod
    def notes(self, design: Design, fit: F) -> list[str]:
        """What a summary says of the estimate."""

    def facts(self, design: Design, fit: F) -> Facts:
        return []

    def resid(self, design: Design, fit: F) -> Floats:
        return fit.resid

    def sampling(self, design: Design, fit: F) -> Sampling:
        cov_options = self.cov_options
        if cov_options.boot == "wild":
            return Sampling()
        if cov_options.kind != "hac":
            return Sampling.of(design, fit.resid, fit.tau, cov_options.block)
        # These errors say that the rows follow each other in time, even without dates.
        times = places_in_time(design)
        return Sampling(
            times=times, block=cov_options.block or block_length(design, fit.resid, fit.tau, times)
        )


@dataclass(frozen=True, kw_only=True)
class RegressionEstimator(Regression[F]):
    """A regression with standard errors of its own. They are those of its k shown, kept columns."""

    has_sandwich: ClassVar[bool] = True
    # What that needs behind each coefficient: effective rows times tau (1 - tau), and clusters.
    needs: ClassVar[tuple[float, float]] = (50, 50)

    @abstractmethod
    def statistic(self, design: Design, fit: F) -> bootstrap.Statistic:
        """What gives the (k,) coefficients of a bootstrap draw."""

    @abstractmethod
    def sandwich(self, design: Design, fit: F, leverage: Leverage) -> Covariance:
        """The request's kind of covariance, unless it is a bootstrap; or an `InferenceError`."""

    def nid(self, design: Design, fit: F, leverage: Leverage) -> Covariance | None:
        """That covariance, if the estimator has it and it is reliable."""
        return None

    def bias(self, design: Design, fit: F, panel_times: Ints | None) -> IncidentalBias | None:
        """That which short groups with an effect each give the coefficients, if it may matter."""
        return None

    def is_censored(self, design: Design) -> Mask:
        return np.zeros(len(design), bool)

    def draws(
        self, design: Design, fit: F, scheme: BootstrapScheme, completes: bool = False
    ) -> Floats:
        """The (draws, k) coefficients. If it `completes` them, no draw lacks a rare level's."""
        statistic = self.statistic(design, fit)
        if completes:
            statistic = partial(bootstrap.completed, statistic)
        return bootstrap.coefficients(statistic, scheme, self.runner, design.matrix.shape)

    def covariance_of(
        self, drawn: Floats, scheme: BootstrapScheme, design: Design, fit: F
    ) -> Covariance:
        """The covariance of those draws."""
        return bootstrap.covariance_of(drawn, scheme, design.freedom(fit.rank))


def refitted(method: Method[F], design: Design, tau: float, folds: Folds) -> LeftOut:
    """Left-out predictions from a whole new fit for each fold."""
    predict = partial(_predict_fold, method, design, tau, folds)
    return LeftOut(folds, np.hstack(list(method.runner.map(predict, range(len(folds)), "folds"))))


def _predict_fold(method: Method[F], design: Design, tau: float, folds: Folds, fold: int) -> Floats:
    used, test = folds.fold(fold)
    return method.fit(design.take(np.flatnonzero(used)), tau).rule.apply(design.take(test))
