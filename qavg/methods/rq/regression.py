"""What the estimators behind `rq` share: one plane, with standard errors."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.data.design import Design
from qavg.ensemble.folds import Folds, LeftOut
from qavg.inference.covariance import Spread
from qavg.inference.problem import Request
from qavg.results.method import LinearFit, Method
from qavg.results.model import Facts
from qavg.solver.fit import Route


@dataclass(frozen=True, kw_only=True)
class RegressionFit(LinearFit):
    kept: Mask  # False for a column that has no coefficient of its own
    resid: Floats  # from the solver, exactly 0 on the plane


F = TypeVar("F", bound=RegressionFit)


@dataclass(frozen=True, kw_only=True)
class Regression(Method[F]):
    route: Route
    request: Request  # the standard errors

    @property
    def estimator(self) -> tuple[str, ...]:
        """Tells whether two fits estimate the same thing."""
        return (self.title,)

    @abstractmethod
    def spread(self, design: Design, fit: F) -> Spread:
        """Of the kept coefficients that `params` shows; or else an `InferenceError`."""

    @abstractmethod
    def notes(self, design: Design, fit: F) -> list[str]:
        """What a summary says of the estimate."""

    def facts(self, design: Design, fit: F) -> Facts:
        return []

    def resid(self, design: Design, fit: F) -> Floats:
        return fit.resid


def refitted(method: Method[F], design: Design, tau: float, folds: Folds) -> LeftOut:
    """Left-out predictions from a whole new fit for each fold."""
    predict = partial(_predict_fold, method, design, tau, folds)
    return LeftOut(folds, np.hstack(list(method.runner.map(predict, range(len(folds)), "folds"))))


def _predict_fold(method: Method[F], design: Design, tau: float, folds: Folds, fold: int) -> Floats:
    used, test = folds.fold(fold)
    return method.fit(design.take(np.flatnonzero(used)), tau).rule.apply(design.take(test))
