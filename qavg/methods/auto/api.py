"""The public function `auto`, and the checks that ``series=True`` makes of its data."""

from dataclasses import replace
from typing import TYPE_CHECKING, Literal, overload

import numpy as np

from qavg.core import checks
from qavg.core.types import (
    Engine,
    FormulaOrResponse,
    Frequency,
    Missing,
    ModelKeywords,
    NameOrValues,
    Quantile,
    Quantiles,
    ShowProgress,
    Table,
    TimeKey,
)
from qavg.data.building.build import build
from qavg.data.design.design import Design
from qavg.data.entry_point import entry_point
from qavg.data.panel import with_absorbed
from qavg.data.series.history import as_one_series, series_as_frame
from qavg.ensemble.rolling_origin import require_rows
from qavg.ensemble.shuffle import check_clusters
from qavg.exceptions import DataWarning, FormulaError, _warn
from qavg.methods.auto.algorithm import Auto
from qavg.methods.auto.result import AutoResult, AutoSeriesResult
from qavg.methods.auto.series import AutoSeries
from qavg.methods.common import CommonOptions, run_together
from qavg.methods.hinges.algorithm import require_intercept
from qavg.results.many import MultiResult

if TYPE_CHECKING:
    from typing_extensions import Unpack


_CALLER = "auto(series=True)"  # how messages name the call
_COPIES = 3  # of the design matrix in memory: dense, its earlier rows, and in the solver
# A response is a gross outlier if its distance from the median is over _GROSS times the _BULK
# quantile of the non-zero distances. The stock market crash of 1987 was about 15 times that.
_BULK = 0.9
_GROSS = 40


class _AutoKeywords(ModelKeywords, total=False):
    cluster: NameOrValues | None
    calibrate: bool


@overload
def auto(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile = ...,
    *,
    series: Literal[False] = ...,
    **options: "Unpack[_AutoKeywords]",
) -> AutoResult: ...


@overload
def auto(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantiles,
    *,
    series: Literal[False] = ...,
    **options: "Unpack[_AutoKeywords]",
) -> MultiResult[AutoResult]: ...


@overload
def auto(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile = ...,
    *,
    series: Literal[True],
    **options: "Unpack[_AutoKeywords]",
) -> AutoSeriesResult: ...


@overload
def auto(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantiles,
    *,
    series: Literal[True],
    **options: "Unpack[_AutoKeywords]",
) -> MultiResult[AutoSeriesResult]: ...


@entry_point
def auto(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | Quantiles = 0.5,
    *,
    series: bool = False,
    cluster: NameOrValues | None = None,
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
) -> AutoResult | AutoSeriesResult | MultiResult[AutoResult] | MultiResult[AutoSeriesResult]:
    """The best quantile forecast that this package can make, with nothing to tune.

    On a table, it stacks the forecasts of `hinges` with the linear methods that suit the data's
    shape: `csa`, `rq`, and on many columns `lasso`. On a series, it averages forecasts scaled by a
    fitted volatility, moving averages of the response, and subset averages that forget old rows.
    The weights come from left-out check loss. At several quantiles, the predictions never cross.

    Parameters
    ----------
    formula, data, tau
        As in `rq`. There may be more columns than rows, and fixed effects.
    series : bool
        The rows are one series, and each is to be forecast from those before it.
        Lag the predictors first; ``"ret ~ 1"`` needs none. It takes no clusters or fixed effects.
    cluster, calibrate
        As in `hinges`.
    weights, freq_weights, half_life, time, by, freq
        As in `rq`.
    intercept, missing, engine, seed, n_jobs, progress
        As in `hinges`.

    Returns
    -------
    AutoResult or AutoSeriesResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    Without `series`, the predictions are bounded as those of `hinges` are, and dated rows are
    judged in time order. To choose the methods yourself, use `stack`. R has no equivalent.

    Examples
    --------
    >>> from qavg import datasets
    >>> fit = auto("lwage ~ educ + exper + tenure + female", datasets.load_wage(), tau=0.05)
    >>> list(fit.model_weights.index)
    ['hinges', 'csa', 'location-scale', 'location']
    >>> fit = auto("infl ~ 1", datasets.load_macro(), tau=0.9, series=True)
    >>> fit.model_weights.idxmax()
    'level'
    """
    options = CommonOptions.among(locals())
    if checks.flag("series", series):
        checks.refuse_unused("with series=True", cluster=cluster is not None)
        design = _checked_series(build(formula, series_as_frame(formula, data), options))
        method = AutoSeries(runner=options.runner)
        return run_together(AutoSeriesResult, method, design, tau, options)
    design = with_absorbed(build(formula, data, options, extras={"cluster": cluster}))
    require_intercept(design, "auto")
    check_clusters(design, cluster)
    return run_together(AutoResult, Auto(runner=options.runner), design, tau, options)


def _checked_series(design: Design) -> Design:
    """The design as one series, checked, with weights of which only the ratios matter."""
    design = as_one_series(design, _CALLER)
    if not design.intercept:
        raise FormulaError(
            f"{_CALLER} follows the level of the series, so it needs an intercept. Leave out "
            "intercept=False, and any '0 +' or '- 1' in the formula."
        )
    require_rows(design, 1, _CALLER)
    design.require_copies(_COPIES, _CALLER)
    _warn_of_gross_outlier(design)
    return replace(design, counted=False)


def _warn_of_gross_outlier(design: Design) -> None:
    """Warn of a response so extreme that it would sway a moving average for hundreds of rows."""
    distances = np.abs(design.y - np.median(design.y))
    if not distances.any():
        return
    row = int(distances.argmax())
    if distances[row] > _GROSS * np.quantile(distances[distances > 0], _BULK, method="lower"):
        _warn(
            f"{design.response_name!r} is {design.response[row]:g} at {design.index[row]}, far "
            "beyond its other values, and will sway the level and the volatility long after. If "
            "it is an error, or will not recur, make it NaN.",
            DataWarning,
        )
