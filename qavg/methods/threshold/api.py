"""The public functions `threshold` and `tar`, and the check of their criterion."""

from typing import TYPE_CHECKING, TypedDict, overload

from qavg.core import checks
from qavg.core.types import (
    Counts,
    Criterion,
    Engine,
    FormulaKeywords,
    FormulaOrResponse,
    Frequency,
    Gamma,
    Missing,
    Models,
    NameOrValues,
    Names,
    Order,
    Quantile,
    Quantiles,
    SeriesKeywords,
    ShowProgress,
    Table,
    TimeKey,
    UnitKeywords,
    Vector,
)
from qavg.data.building.build import build
from qavg.data.entry_point import entry_point, series_method, splitting_method
from qavg.data.series.autoregression import LaggedSeries
from qavg.ensemble.candidates import CandidateOptions
from qavg.ensemble.criteria import FOR_MEAN, FOR_QUANTILES
from qavg.exceptions import ArgumentError
from qavg.methods.common import CommonOptions, run, run_for_mean
from qavg.methods.threshold.algorithm import TAR, Threshold
from qavg.methods.threshold.grid import ThresholdGrid
from qavg.methods.threshold.result import TARResult, ThresholdResult
from qavg.results.many import MultiResult

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _SearchKeywords(TypedDict, total=False):
    gamma: Gamma
    criterion: Criterion | None
    grid: Quantile | Quantiles | None
    rows_per_coef: float


class _ThresholdRequired(FormulaKeywords):
    by: NameOrValues


class _ThresholdKeywords(_ThresholdRequired, _SearchKeywords, total=False):
    models: Models
    order: Order
    keep: Names


@overload
def threshold(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | None = ...,
    **options: "Unpack[_ThresholdKeywords]",
) -> ThresholdResult: ...
@overload
def threshold(
    formula: FormulaOrResponse, data: Table, tau: Quantiles, **options: "Unpack[_ThresholdKeywords]"
) -> MultiResult[ThresholdResult]: ...
@splitting_method
@entry_point
def threshold(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | Quantiles | None = None,
    *,
    by: NameOrValues,
    gamma: Gamma = "estimate",
    models: Models = "nested",
    criterion: Criterion | None = None,
    grid: Quantile | Quantiles | None = None,
    rows_per_coef: float = 3,
    order: Order = "formula",
    keep: Names = (),
    weights: NameOrValues | None = None,
    freq_weights: NameOrValues | None = None,
    half_life: float | None = None,
    time: TimeKey | None = None,
    freq: Frequency | None = None,
    intercept: bool = True,
    missing: Missing = "drop",
    engine: Engine = "formulaic",
    seed: int = 0,
    n_jobs: int | None = -1,
    progress: ShowProgress = "auto",
) -> ThresholdResult | MultiResult[ThresholdResult]:
    """Average regressions whose coefficients change where one variable passes a threshold.

    A candidate is ``x @ low`` where ``by <= gamma`` and ``x @ high`` elsewhere; those two sets of
    rows are its regimes. For the mean, the default weights give the global minimum of
    ``squared error * (1 + 2 * size / n)``, where size is the candidates' weighted mean number of
    coefficients.

    Parameters
    ----------
    formula, data
        As in `rq`.
    tau : float, sequence of float or None
        The quantile, or None for the mean by least squares.
    by : str or array
        The threshold variable. It is a regressor only if the formula names it.
    gamma : "estimate", "average" or float
        Find each candidate's best threshold, average over the thresholds too, or fix it.
    models, order, keep
        As in `jma`.
    criterion : str, optional
        For the mean: "amma" (the default, the adjusted Mallows criterion above), "mma" (Mallows
        model averaging), "saic", "sbic" (smoothed AIC and BIC), "aic" or "bic". For a quantile,
        those of `jma`; each candidate keeps its threshold when a row is left out.
    grid : sequence of float, optional
        The quantiles of `by` to try, between 0 and 1. By default, every value.
    rows_per_coef : float
        The rows that a regime needs for each of its coefficients. A candidate is dropped if no
        threshold gives both regimes enough.
    weights, freq_weights, half_life, time, freq
        As in `rq`.
    intercept, missing, engine, seed, n_jobs, progress
        As in `rq`.

    Returns
    -------
    ThresholdResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    In R, one candidate is a loop over ``lm.fit`` or ``quantreg::rq.fit`` at each threshold.

    References
    ----------
    Gao, Y., Zhang, X., Wang, S., Chong, T. T. and Zou, G. Frequentist model averaging for
    threshold models.

    Examples
    --------
    >>> import numpy as np
    >>> x = np.arange(40.0)
    >>> threshold("y ~ x", {"x": x, "y": np.where(x <= 24, x, 90 - x)}, by="x").gamma
    24.0
    """
    options = CommonOptions.among(locals() | {"by": None})  # here `by` is not a panel's units
    candidates = CandidateOptions(models=models, order=order, keep=checks.names(keep))
    if by is None:
        raise ArgumentError("by must name the threshold variable, or give its values.")
    design = build(formula, data, options, extras={"by": by}, candidates=candidates.formulas)
    design.refuse_effects("threshold")
    method = Threshold(
        candidates=candidates,
        grid=ThresholdGrid.of(gamma, grid, rows_per_coef),
        criterion=_check_criterion(criterion, tau is None, gamma),
        variables=[by if isinstance(by, str) else None],
        runner=options.runner,
    )
    if tau is None:
        return run_for_mean(ThresholdResult, method, design)
    return run(ThresholdResult, method, design, tau, options)


class _TARKeywords(SeriesKeywords, UnitKeywords, _SearchKeywords, total=False):
    max_lag: int
    delays: Counts | None


@overload
def tar(y: Vector, tau: Quantile | None = ..., **options: "Unpack[_TARKeywords]") -> TARResult: ...
@overload
def tar(y: Vector, tau: Quantiles, **options: "Unpack[_TARKeywords]") -> MultiResult[TARResult]: ...
@series_method
@entry_point
def tar(
    y: Vector,
    tau: Quantile | Quantiles | None = None,
    *,
    max_lag: int = 12,
    delays: Counts | None = None,
    criterion: Criterion | None = None,
    gamma: Gamma = "estimate",
    grid: Quantile | Quantiles | None = None,
    rows_per_coef: float = 3,
    weights: NameOrValues | None = None,
    freq_weights: NameOrValues | None = None,
    half_life: float | None = None,
    time: TimeKey | None = None,
    by: TimeKey | None = None,
    freq: Frequency | None = None,
    intercept: bool = True,
    missing: Missing = "drop",
    seed: int = 0,
    n_jobs: int | None = -1,
    progress: ShowProgress = "auto",
) -> TARResult | MultiResult[TARResult]:
    """Average threshold autoregressions of orders 1 to `max_lag`.

    Each order finds its own delay d and threshold; the regime at t is set by ``y[t - d]``. All
    candidates use the same rows.

    Parameters
    ----------
    y : Series, array or DataFrame
        The values; a table has them beside the column that `time` names. A row whose lags reach
        into a gap is dropped.
    tau : float, sequence of float or None
        The quantile, or None for the mean.
    max_lag : int
        The largest order.
    delays : int or sequence of int, optional
        The delays to try; by default 1 to `max_lag`.
    criterion, gamma, grid, rows_per_coef
        As in `threshold`.
    weights, freq_weights : array, optional
        A number for each value of the series.
    half_life, time, by, freq, intercept, missing, seed, n_jobs, progress
        As in `rq`.

    Returns
    -------
    TARResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    In R, one candidate for the mean is ``tsDyn::setar``.

    Examples
    --------
    >>> from qavg import datasets
    >>> fit = tar(datasets.load_macro()["unemp"], max_lag=4)
    >>> [str(quarter) for quarter in fit.forecast(2).index]
    ['2009Q4', '2010Q1']
    """
    options = CommonOptions.among(locals())
    max_lag = checks.count("max_lag", max_lag)
    delays = None if delays is None else checks.counts("delays", delays)
    lagged = LaggedSeries.of(y, max_lag, delays, options)
    method = TAR(
        lagged=lagged,
        candidates=CandidateOptions(),
        grid=ThresholdGrid.of(gamma, grid, rows_per_coef),
        criterion=_check_criterion(criterion, tau is None, gamma),
        variables=[f"lag{delay}" for delay in lagged.lags.delays],
        runner=options.runner,
    )
    design = lagged.design()
    if tau is None:
        return run_for_mean(TARResult, method, design)
    return run(TARResult, method, design, tau, options)


def _check_criterion(criterion: Criterion | None, for_mean: bool, gamma: Gamma) -> Criterion:
    """The criterion, if it suits the mean or a quantile as asked; the default if it is None."""
    allowed = FOR_MEAN if for_mean else FOR_QUANTILES
    if criterion is None:
        return allowed[0]
    if criterion == "mma" and gamma == "average":
        raise ArgumentError(
            "Mallows' criterion takes the error variance from the largest model, and with "
            "gamma='average' there is one for each threshold. Use criterion='amma'."
        )
    if criterion not in allowed and criterion in (*FOR_MEAN, *FOR_QUANTILES):
        raise ArgumentError(
            f"criterion={criterion!r} is not for {'the mean' if for_mean else 'a quantile'}; "
            f"use one of {', '.join(map(repr, allowed))}."
        )
    return checks.choice("criterion", criterion, allowed)
