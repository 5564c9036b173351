"""The function `auto`."""

from typing import TYPE_CHECKING, overload

from qavg.core.types import (
    Engine,
    FormulaOrResponse,
    Missing,
    ModelKeywords,
    NameOrValues,
    Quantile,
    Quantiles,
    ShowProgress,
    Table,
)
from qavg.data.build import build
from qavg.data.calls import entry_point
from qavg.data.within import with_absorbed
from qavg.ensemble.shuffle import check_clusters
from qavg.methods.auto.algorithm import Auto
from qavg.methods.auto.result import AutoResult
from qavg.methods.common import Options, run_together
from qavg.methods.hinges.algorithm import require_intercept
from qavg.results.many import MultiResult

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _Keywords(ModelKeywords, total=False):
    cluster: NameOrValues | None
    calibrate: bool


@overload
def auto(
    formula: FormulaOrResponse, data: Table, tau: Quantile = ..., **options: "Unpack[_Keywords]"
) -> AutoResult: ...
@overload
def auto(
    formula: FormulaOrResponse, data: Table, tau: Quantiles, **options: "Unpack[_Keywords]"
) -> MultiResult[AutoResult]: ...
@entry_point
def auto(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | Quantiles = 0.5,
    *,
    cluster: NameOrValues | None = None,
    calibrate: bool = False,
    weights: NameOrValues | None = None,
    intercept: bool = True,
    missing: Missing = "drop",
    engine: Engine = "formulaic",
    seed: int = 0,
    n_jobs: int | None = -1,
    progress: ShowProgress = "auto",
) -> AutoResult | MultiResult[AutoResult]:
    """The best quantile forecast that this package can make from a table, with nothing to tune.

    It stacks the forecasts of `hinges` with the linear methods that suit the data's shape: `csa`,
    `rq`, and on many columns `lasso`. The weights come from left-out check loss. At several
    quantiles, the predictions never cross.

    Parameters
    ----------
    formula, data, tau
        As in `rq`. There may be more columns than rows, and fixed effects.
    cluster, calibrate, weights, intercept, missing, engine, seed, n_jobs, progress
        As in `hinges`.

    Returns
    -------
    AutoResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    The rows are taken as exchangeable, and the predictions are bounded as those of `hinges` are.
    To choose the methods yourself, use `stack`. R has no equivalent.

    Examples
    --------
    >>> from qavg import datasets
    >>> fit = auto("lwage ~ educ + exper + tenure + female", datasets.load_wage(), tau=0.05)
    >>> list(fit.model_weights.index)
    ['hinges', 'csa', 'location-scale', 'location']
    """
    options = Options(
        calibrate=calibrate,
        weights=weights,
        intercept=intercept,
        missing=missing,
        engine=engine,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
    )
    design = with_absorbed(build(formula, data, options, extras={"cluster": cluster}))
    require_intercept(design, "auto")
    check_clusters(design, cluster)
    return run_together(AutoResult, Auto(runner=options.runner), design, tau, options)
