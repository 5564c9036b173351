"""The public function `hinges`."""

from typing import TYPE_CHECKING, overload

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
from qavg.data.entry_point import entry_point
from qavg.ensemble.shuffle import check_clusters
from qavg.methods.common import CommonOptions, run_together
from qavg.methods.hinges.algorithm import Hinges, require_intercept
from qavg.methods.hinges.result import HingesResult
from qavg.results.many import MultiResult

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _HingesKeywords(ModelKeywords, total=False):
    cluster: NameOrValues | None
    calibrate: bool


@overload
def hinges(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile = ...,
    **options: "Unpack[_HingesKeywords]",
) -> HingesResult: ...
@overload
def hinges(
    formula: FormulaOrResponse, data: Table, tau: Quantiles, **options: "Unpack[_HingesKeywords]"
) -> MultiResult[HingesResult]: ...
@entry_point
def hinges(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | Quantiles = 0.5,
    *,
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
) -> HingesResult | MultiResult[HingesResult]:
    """Average many small quantile regressions on hinges, max(±(x − knot), 0), and their products.

    Each of several bags, or random subsamples of the rows, orders its own regressors and fits the
    first k of them exactly. The sizes k are weighted by their left-out check loss. That direct
    forecast is mixed with the fitted median plus a multiple of the fitted spread, which needs fewer
    rows in a tail.

    Parameters
    ----------
    formula, data, tau
        As in `rq`. Name the predictors as they are: bends and interactions are searched for.
    cluster : str or array, optional
        Groups of rows, such as one firm's, that are left out together. Give it to predict new
        groups, or else the fit is rewarded for remembering the old ones. Without it, a row with
        copies counts as one row with their weight.
    calibrate : bool
        As in `csa`.
    weights
        As in `rq`, but only their ratios matter: a row is one observation, however heavy.
    half_life
        As in `rq`.
    intercept : bool
        There must be one.
    seed : int
        Draws the bags and the knots.
    missing, engine, n_jobs, progress
        As in `rq`.

    Returns
    -------
    HingesResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    No prediction lies more than half the response's range beyond that range, so a trend is not
    carried on far outside the data. R has no equivalent; ``earth`` fits one such model to the mean.

    References
    ----------
    Friedman, J. H. (1991). Multivariate adaptive regression splines.

    Examples
    --------
    >>> from qavg import datasets
    >>> fit = hinges("lwage ~ educ + exper + female + nonwhite", datasets.load_wage(), tau=0.9)
    >>> fit.importance().index[-1]
    'nonwhite'
    """
    options = CommonOptions.among(locals())
    design = build(formula, data, options, extras={"cluster": cluster})
    design.refuse_effects("hinges")
    require_intercept(design, "hinges")
    check_clusters(design, cluster)
    return run_together(HingesResult, Hinges(runner=options.runner), design, tau, options)
