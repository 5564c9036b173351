"""A scikit-learn estimator for each method.

scikit-learn reads an estimator's options from the signature of `__init__`, which must store each
one unchanged. So every class lists its options in full, and `base` does the rest: it calls
the class's `_function` with them.
"""

from typing import Literal

import numpy as np
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from qavg.core import checks
from qavg.core.arrays import Mask
from qavg.core.parallel.runner import Runner
from qavg.core.types import (
    Alpha,
    Counts,
    CrossValidation,
    Order,
    Penalty,
    Quantile,
    QuantileCriterion,
    Quantiles,
    Screening,
    Select,
    Solver,
)
from qavg.data.design.design import Design
from qavg.inference.regression import CovarianceOptions
from qavg.methods.auto.api import auto
from qavg.methods.auto.result import AutoResult
from qavg.methods.common import CommonOptions, run
from qavg.methods.csa.api import csa
from qavg.methods.csa.result import CSAResult
from qavg.methods.jma.api import jma
from qavg.methods.jma.result import JMAResult
from qavg.methods.lasso.api import lasso
from qavg.methods.lasso.result import LassoResult
from qavg.methods.rq.algorithm import RQ
from qavg.methods.rq.api import check_route
from qavg.methods.rq.result import RQResult
from qavg.methods.screen.api import PostSelection, screen
from qavg.methods.screen.result import ScreenResult
from qavg.results.many import MultiResult
from qavg.sklearn.base import BaseRegressor, Fitted, LinearRegressor


class RQRegressor(LinearRegressor):
    """Linear quantile regression, by `qavg.rq`.

    A column that depends on earlier ones gets the coefficient 0.

    The options are those of `qavg.rq`, such as `method`, the algorithm of the solver.
    `fit_intercept` is its `intercept`. With `keep_names`, `result_` names the columns as X does,
    and not x1, x2 and so on.
    """

    result_: RQResult | MultiResult[RQResult]

    def __init__(
        self,
        tau: Quantile | Quantiles = 0.5,
        *,
        method: Solver = "auto",
        fit_intercept: bool = True,
        half_life: float | None = None,
        keep_names: bool = False,
    ) -> None:
        self.tau = tau
        self.half_life = half_life
        self.keep_names = keep_names
        self.method = method
        self.fit_intercept = fit_intercept

    def _fit(self, design: Design) -> Fitted:
        """Fit without `rq`'s check for enough rows, which scikit-learn's estimators do not make."""
        method = RQ(
            route=check_route(self.method), cov_options=CovarianceOptions(), runner=Runner()
        )
        return run(RQResult, method, design, self.tau, CommonOptions())


class CSARegressor(LinearRegressor):
    """Complete subset averaging, by `qavg.csa`.

    The options are those of `qavg.csa`, such as the subset size `k`, and `select`, which takes the
    best size or averages over sizes. `fit_intercept` is its `intercept`. With `keep_names`,
    `result_` names the columns as X does, and not x1, x2 and so on.
    """

    result_: CSAResult | MultiResult[CSAResult]
    _function = staticmethod(csa)

    def __init__(
        self,
        tau: Quantile | Quantiles = 0.5,
        *,
        k: Counts | None = None,
        select: Select = "best",
        max_models: int | None = 100,
        cv: CrossValidation = "loo",
        calibrate: bool = False,
        fit_intercept: bool = True,
        seed: int = 0,
        n_jobs: int | None = -1,
        half_life: float | None = None,
        keep_names: bool = False,
    ) -> None:
        self.tau = tau
        self.half_life = half_life
        self.keep_names = keep_names
        self.k = k
        self.select = select
        self.max_models = max_models
        self.cv = cv
        self.calibrate = calibrate
        self.fit_intercept = fit_intercept
        self.seed = seed
        self.n_jobs = n_jobs


class JMARegressor(LinearRegressor):
    """Jackknife model averaging, by `qavg.jma`, with `models` "nested" or "all".

    The options are those of `qavg.jma`, such as the candidate `models`, and the `criterion` that
    weights them. `fit_intercept` is its `intercept`. With `keep_names`, `result_` names the columns
    as X does, and not x1, x2 and so on.
    """

    result_: JMAResult | MultiResult[JMAResult]
    _function = staticmethod(jma)

    def __init__(
        self,
        tau: Quantile | Quantiles = 0.5,
        *,
        models: Literal["nested", "all"] = "nested",
        order: Order = "formula",
        criterion: QuantileCriterion = "jma",
        cv: CrossValidation = "loo",
        calibrate: bool = False,
        fit_intercept: bool = True,
        n_jobs: int | None = -1,
        half_life: float | None = None,
        keep_names: bool = False,
    ) -> None:
        self.tau = tau
        self.half_life = half_life
        self.keep_names = keep_names
        self.models = models
        self.order = order
        self.criterion = criterion
        self.cv = cv
        self.calibrate = calibrate
        self.fit_intercept = fit_intercept
        self.n_jobs = n_jobs

    def _fit(self, design: Design) -> Fitted:
        checks.choice("models", self.models, ("nested", "all"))
        return super()._fit(design)


class LassoRegressor(LinearRegressor):
    """L1-penalised quantile regression, by `qavg.lasso`.

    The options are those of `qavg.lasso`, such as the penalty `alpha`, which may be a number or the
    name of a rule that chooses it. `fit_intercept` is its `intercept`. With `keep_names`, `result_`
    names the columns as X does, and not x1, x2 and so on.
    """

    result_: LassoResult | MultiResult[LassoResult]
    _function = staticmethod(lasso)

    def __init__(
        self,
        tau: Quantile | Quantiles = 0.5,
        *,
        alpha: Alpha = "ebic",
        standardize: bool = True,
        penalty: Penalty = "size",
        max_size: int | None = None,
        cv: CrossValidation | None = None,
        calibrate: bool = False,
        fit_intercept: bool = True,
        n_jobs: int | None = -1,
        half_life: float | None = None,
        keep_names: bool = False,
    ) -> None:
        self.tau = tau
        self.half_life = half_life
        self.keep_names = keep_names
        self.alpha = alpha
        self.standardize = standardize
        self.penalty = penalty
        self.max_size = max_size
        self.cv = cv
        self.calibrate = calibrate
        self.fit_intercept = fit_intercept
        self.n_jobs = n_jobs


class ScreenRegressor(SelectorMixin, LinearRegressor):
    """Variable screening, by `qavg.screen`.

    It is a feature selector too: `transform` keeps the selected columns. With several quantiles, it
    keeps those that any of them selects.

    The options are those of `qavg.screen`, such as the number of columns to select, `size`, and the
    method that `then` averages them. `fit_intercept` is its `intercept`. With `keep_names`,
    `result_` names the columns as X does, and not x1, x2 and so on.
    """

    result_: ScreenResult | MultiResult[ScreenResult]
    _function = staticmethod(screen)

    def __init__(
        self,
        tau: Quantile | Quantiles = 0.5,
        *,
        method: Screening = "qpcfr",
        penalty: Penalty = "size",
        size: int | None = None,
        max_size: int | None = None,
        neighbors: int | None = None,
        refresh: int | None = None,
        then: PostSelection | None = None,
        calibrate: bool = False,
        fit_intercept: bool = True,
        seed: int = 0,
        n_jobs: int | None = -1,
        half_life: float | None = None,
        keep_names: bool = False,
    ) -> None:
        self.tau = tau
        self.half_life = half_life
        self.keep_names = keep_names
        self.method = method
        self.penalty = penalty
        self.size = size
        self.max_size = max_size
        self.neighbors = neighbors
        self.refresh = refresh
        self.then = then
        self.calibrate = calibrate
        self.fit_intercept = fit_intercept
        self.seed = seed
        self.n_jobs = n_jobs

    def _get_support_mask(self) -> Mask:
        check_is_fitted(self)
        fits = self.result_ if isinstance(self.result_, MultiResult) else [self.result_]
        selected = [name for fit in fits for name in fit.selected]
        return np.isin(self._input_names(), selected)


class AutoRegressor(BaseRegressor):
    """The automatic model of `qavg.auto`. Several quantiles never cross.

    The options are those of `qavg.auto`, such as `calibrate`, which shifts the predictions to the
    right violation rate. With `keep_names`, `result_` names the columns as X does, and not x1, x2
    and so on.
    """

    result_: AutoResult | MultiResult[AutoResult]
    _function = staticmethod(auto)

    def __init__(
        self,
        tau: Quantile | Quantiles = 0.5,
        *,
        calibrate: bool = False,
        seed: int = 0,
        n_jobs: int | None = -1,
        half_life: float | None = None,
        keep_names: bool = False,
    ) -> None:
        self.tau = tau
        self.half_life = half_life
        self.keep_names = keep_names
        self.calibrate = calibrate
        self.seed = seed
        self.n_jobs = n_jobs
