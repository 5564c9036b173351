"""The public function `csa`: it checks the options, builds the design and runs `CSA`."""

from typing import TYPE_CHECKING, get_args, overload

from qavg.core import checks
from qavg.core.types import (
    Counts,
    CrossValidation,
    Engine,
    FormulaOrResponse,
    Frequency,
    Missing,
    ModelKeywords,
    NameOrValues,
    Names,
    Quantile,
    Quantiles,
    Select,
    ShowProgress,
    Table,
    TimeKey,
)
from qavg.data.building.build import build
from qavg.data.entry_point import entry_point
from qavg.data.panel import with_absorbed
from qavg.ensemble.folds import check_cv
from qavg.methods.common import CommonOptions, run
from qavg.methods.csa.algorithm import CSA
from qavg.methods.csa.result import CSAResult
from qavg.results.many import MultiResult

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _CSAKeywords(ModelKeywords, total=False):
    k: Counts | None
    select: Select
    max_models: int | None
    keep: Names
    cv: CrossValidation
    calibrate: bool


@overload
def csa(
    formula: FormulaOrResponse, data: Table, tau: Quantile = ..., **options: "Unpack[_CSAKeywords]"
) -> CSAResult: ...
@overload
def csa(
    formula: FormulaOrResponse, data: Table, tau: Quantiles, **options: "Unpack[_CSAKeywords]"
) -> MultiResult[CSAResult]: ...
@entry_point
def csa(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | Quantiles = 0.5,
    *,
    k: Counts | None = None,
    select: Select = "best",
    max_models: int | None = 100,
    keep: Names = (),
    cv: CrossValidation = "loo",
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
) -> CSAResult | MultiResult[CSAResult]:
    """Average the quantile regressions on all subsets of k terms, choosing k by cross-validation.

    For each size k, the predictions of the subsets' regressions get equal weights. The size whose
    average has the least left-out check loss is chosen; ties go to the smaller.

    Parameters
    ----------
    formula, data, tau
        As in `rq`. A factor or a spline is one term. The intercept is in every subset, and so
        are any fixed effects.
    k : int or sequence of int, optional
        The size, or the sizes to choose among. By default, all that the rows can support.
    select : {"best", "average"}
        Take the best size, as the paper does, or average over sizes by their left-out loss.
    max_models : int or None
        If a size has more subsets than this, this many are drawn at random. None takes all.
    keep : str or sequence of str
        Terms that are in every subset, and do not count in k.
    cv : "loo", int, splitter or list of (train, test)
        Leave one out, that many contiguous folds, or scikit-learn style splits. With fixed
        effects, a number of folds splits the rows within each group.
    calibrate : bool
        Shift the predictions so that a share tau of the left-out residuals is below zero.
    weights, freq_weights, half_life, time, by, freq
        As in `rq`.
    intercept, missing, engine, seed, n_jobs, progress
        As in `rq`.

    Returns
    -------
    CSAResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    R has no equivalent but a loop over ``quantreg::rq.fit``.

    References
    ----------
    Lee, J. H. and Shin, Y. Complete subset averaging for quantile regressions.

    Examples
    --------
    >>> from qavg import datasets
    >>> fit = csa("lwage ~ educ + tenure + female + married", datasets.load_wage(), tau=0.05)
    >>> list(fit.cv_loss.index)
    [1, 2, 3, 4]
    """
    options = CommonOptions.among(locals())
    sizes = None if k is None else checks.counts("k", k)
    if sizes is not None and len(sizes) == 1:
        checks.refuse_unused("with one size in `k`", select=select == "average")
    method = CSA(
        k=sizes,
        select=checks.choice("select", select, get_args(Select)),
        max_models=checks.optional_count("max_models", max_models),
        keep=checks.names(keep),
        cv=check_cv(cv),
        runner=options.runner,
    )
    design = with_absorbed(build(formula, data, options))
    return run(CSAResult, method, design, tau, options)
