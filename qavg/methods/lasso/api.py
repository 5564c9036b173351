"""The function `lasso`, which checks its options and runs the method `algorithm.Lasso`."""

from typing import TYPE_CHECKING, get_args, overload

from qavg.core import checks
from qavg.core.types import (
    Alpha,
    CrossValidation,
    Engine,
    FormulaOrResponse,
    Frequency,
    Missing,
    ModelKeywords,
    NameOrValues,
    Names,
    Penalty,
    Quantile,
    Quantiles,
    ShowProgress,
    Table,
    TimeKey,
)
from qavg.data.building.build import build
from qavg.data.entry_point import entry_point
from qavg.data.panel import with_absorbed
from qavg.ensemble.folds import check_cv
from qavg.exceptions import ArgumentError
from qavg.methods.common import CommonOptions, run
from qavg.methods.lasso.algorithm import Lasso
from qavg.methods.lasso.result import LassoResult
from qavg.results.many import MultiResult

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _LassoKeywords(ModelKeywords, total=False):
    alpha: Alpha
    standardize: bool
    penalty: Penalty
    max_size: int | None
    keep: Names
    cv: CrossValidation | None
    calibrate: bool


@overload
def lasso(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile = ...,
    **options: "Unpack[_LassoKeywords]",
) -> LassoResult: ...
@overload
def lasso(
    formula: FormulaOrResponse, data: Table, tau: Quantiles, **options: "Unpack[_LassoKeywords]"
) -> MultiResult[LassoResult]: ...
@entry_point
def lasso(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | Quantiles = 0.5,
    *,
    alpha: Alpha = "ebic",
    standardize: bool = True,
    penalty: Penalty = "size",
    max_size: int | None = None,
    keep: Names = (),
    cv: CrossValidation | None = None,
    calibrate: bool = False,
    weights: NameOrValues | None = None,
    freq_weights: NameOrValues | None = None,
    half_life: float | None = None,
    time: TimeKey | None = None,
    by: TimeKey | None = None,
    freq: Frequency | None = None,
    intercept: bool = True,
    missing: Missing = "drop",
    engine: Engine = "formulaic",
    seed: int = 0,
    n_jobs: int | None = -1,
    progress: ShowProgress = "auto",
) -> LassoResult | MultiResult[LassoResult]:
    """Fit an L1-penalised quantile regression, exactly, also with far more columns than rows.

    Minimises ``mean check loss + alpha * sum(s * |b|)``, where s is a column's standard
    deviation, or 1 without `standardize`. The intercept and any fixed effects have no penalty.

    Parameters
    ----------
    formula, data, tau
        As in `rq`. Each column is penalised by itself, a factor's dummies too.
    alpha : float, "ebic" or "cv"
        The penalty, or how to choose it along a path of falling ones: by the extended BIC (EBIC),
        or by cross-validation.
    standardize : bool
        Penalise columns as if they had unit variance. `params` is in the data's units either way.
    penalty : {"size", "predictors"}
        The form of the EBIC, as in `screen`.
    max_size : int, optional
        The path stops before it selects more columns. By default n / log(n) for the EBIC, and
        n / 2 for cross-validation.
    keep : str or sequence of str
        Terms that are not penalised.
    cv : optional
        As in `csa`. By default 5 folds choose alpha, and `cv_predictions` leaves out one row at a
        time, or uses ten folds on a large panel.
    calibrate
        As in `csa`.
    weights, freq_weights, half_life, time, by, freq
        As in `rq`.
    intercept, missing, engine, seed, n_jobs, progress
        As in `rq`.

    Returns
    -------
    LassoResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    With ``standardize=False`` this is scikit-learn's ``QuantileRegressor(alpha=alpha)``, and R's
    ``quantreg::rq.fit.lasso(x, y, tau, lambda = 2 * n * alpha)``.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(100, 500))
    >>> y = 2 * X[:, 7] + np.random.default_rng(1).normal(size=100)
    >>> lasso(y, X, penalty="predictors").selected
    ['x8']
    """
    options = CommonOptions.among(locals())
    if checks.is_number(alpha) and alpha >= 0:
        checks.refuse_unused("when alpha is a number", max_size=max_size is not None)
    elif not isinstance(alpha, str) or alpha not in ("ebic", "cv"):
        raise ArgumentError(f"alpha must be 'ebic', 'cv' or a number from 0, not {alpha!r}.")
    method = Lasso(
        alpha=alpha,
        standardize=checks.flag("standardize", standardize),
        penalty=checks.choice("penalty", penalty, get_args(Penalty)),
        max_size=checks.optional_count("max_size", max_size),
        keep=checks.names(keep),
        cv=None if cv is None else check_cv(cv),
        runner=options.runner,
    )
    design = with_absorbed(build(formula, data, options))
    return run(LassoResult, method, design, tau, options)
