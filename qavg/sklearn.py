"""scikit-learn estimators. Each wraps the function of the same name, and takes its options.

`score` is the negative mean check loss, so that larger is better. After `fit`, `result_` holds
the full result, with columns named x1, x2 and so on, and `coef_` and `intercept_` the plane.

Examples
--------
>>> X = np.random.default_rng(0).normal(size=(60, 3))
>>> RQRegressor(tau=0.9).fit(X, X @ [1, 2, 3]).coef_.round(6).tolist()
[1.0, 2.0, 3.0]
"""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.parallel.runner import Runner
from qavg.data.build import Reading, build
from qavg.data.design import Design
from qavg.data.recipe import default_names
from qavg.evaluation.scores import check_loss
from qavg.exceptions import DataError, DependencyError
from qavg.frames.tables import densify
from qavg.inference.problem import Request, default_kind
from qavg.models.csa import csa
from qavg.models.jma import jma
from qavg.models.lasso import lasso
from qavg.models.rq import RQ, check_method
from qavg.models.screen import screen

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise DependencyError(
        "qavg.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn"
    ) from error

__all__ = ["CSARegressor", "JMARegressor", "LassoRegressor", "RQRegressor", "ScreenRegressor"]


class _Regressor(RegressorMixin, BaseEstimator):
    _function: ClassVar[Callable[..., Any]]
    tau: float
    fit_intercept: bool

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "_Regressor":
        """Fit to a numeric matrix, dense or sparse, without missing values."""
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=True, ensure_min_samples=2
        )
        X = densify(X) if sparse.issparse(X) else X
        checks.fraction("tau", self.tau)
        weights = None if sample_weight is None else np.asarray(sample_weight, float)
        if weights is not None and not weights.ndim:
            weights = np.full(len(y), weights)
        if weights is not None and not weights.any():
            raise DataError("Every sample weight is zero; at least one must be positive.")
        data = pd.DataFrame(X, columns=default_names(X.shape[1])).assign(y=y)
        design = build("y ~ .", data, Reading(weights, "raise", intercept=self.fit_intercept))
        given = self.get_params(deep=False)
        del given["fit_intercept"]
        self.result_ = type(self)._function(design, None, **given)
        coef = self.result_._rule.coef
        self.coef_ = coef[int(design.intercept) :].copy()
        self.intercept_ = float(coef[0] * design.intercept + self.result_.shift)
        return self

    def predict(self, X: Any) -> Floats:
        """The predicted quantile of each row."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        return np.asarray(X @ self.coef_ + self.intercept_)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The negative of the mean check loss."""
        return -check_loss(np.ravel(y), self.predict(X), self.tau, weights=sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # the score is not an R-squared
        tags.input_tags.sparse = True
        return tags

    def _store(self, given: dict[str, Any]) -> None:
        for name in given.keys() - {"self"}:
            setattr(self, name, given[name])


def _rq(design: Design, _: None, tau: float, method: str) -> Any:
    """`rq` without its demand for enough rows, which scikit-learn's estimators do not make."""
    request = Request(default_kind(design, clustered=False), is_default=True)
    return RQ(check_method(method), request, Runner()).fit(design, tau)


def _jma(design: Design, _: None, models: str, **given: Any) -> Any:
    return jma(design, None, models=checks.choice("models", models, ("nested", "all")), **given)


class RQRegressor(_Regressor):
    """`qavg.rq`. A column that depends on earlier ones gets the coefficient 0."""

    _function = _rq

    def __init__(
        self, tau: float = 0.5, *, method: str = "auto", fit_intercept: bool = True
    ) -> None:
        self._store(locals())


class CSARegressor(_Regressor):
    """`qavg.csa`."""

    _function = csa

    def __init__(
        self, tau: float = 0.5, *, k: Any = None, select: str = "best",
        max_models: int | None = 100, cv: Any = "loo", calibrate: bool = False,
        fit_intercept: bool = True, seed: int = 0, n_jobs: int | None = -1,
    ) -> None:  # fmt: skip
        self._store(locals())


class JMARegressor(_Regressor):
    """`qavg.jma`, with `models` "nested" or "all"."""

    _function = _jma

    def __init__(
        self, tau: float = 0.5, *, models: str = "nested", order: str = "formula",
        criterion: str = "jma", cv: Any = "loo", calibrate: bool = False,
        fit_intercept: bool = True, n_jobs: int | None = -1,
    ) -> None:  # fmt: skip
        self._store(locals())


class LassoRegressor(_Regressor):
    """`qavg.lasso`."""

    _function = lasso

    def __init__(
        self, tau: float = 0.5, *, alpha: float | str = "ebic", standardize: bool = True,
        penalty: str = "size", max_size: int | None = None, cv: Any = None,
        calibrate: bool = False, fit_intercept: bool = True, n_jobs: int | None = -1,
    ) -> None:  # fmt: skip
        self._store(locals())


class ScreenRegressor(SelectorMixin, _Regressor):
    """`qavg.screen`. It is a feature selector too: `transform` keeps the selected columns."""

    _function = screen

    def __init__(
        self, tau: float = 0.5, *, method: str = "qpcfr", penalty: str = "size",
        size: int | None = None, max_size: int | None = None, neighbors: int | None = None,
        refresh: int | None = None, then: Any = None, calibrate: bool = False,
        fit_intercept: bool = True, seed: int = 0, n_jobs: int | None = -1,
    ) -> None:  # fmt: skip
        self._store(locals())

    def _get_support_mask(self) -> Any:
        check_is_fitted(self)
        return np.isin(default_names(self.n_features_in_), self.result_.selected)
