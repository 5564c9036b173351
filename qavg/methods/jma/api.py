"""The public function `jma`: it checks the options, builds the design and runs `JMA`."""

from typing import TYPE_CHECKING, overload

from qavg.core import checks
from qavg.core.types import (
    CrossValidation,
    Engine,
    FormulaOrResponse,
    Frequency,
    Missing,
    ModelKeywords,
    Models,
    NameOrValues,
    Names,
    Order,
    Quantile,
    QuantileCriterion,
    Quantiles,
    ShowProgress,
    Table,
    TimeKey,
)
from qavg.data.building.build import build
from qavg.data.entry_point import entry_point
from qavg.data.panel import with_absorbed
from qavg.ensemble.candidates import CandidateOptions
from qavg.ensemble.criteria import FOR_QUANTILES
from qavg.ensemble.folds import check_cv
from qavg.methods.common import CommonOptions, run
from qavg.methods.jma.algorithm import JMA
from qavg.methods.jma.result import JMAResult
from qavg.results.many import MultiResult

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _JMAKeywords(ModelKeywords, total=False):
    models: Models
    order: Order
    criterion: QuantileCriterion
    keep: Names
    cv: CrossValidation
    calibrate: bool


@overload
def jma(
    formula: FormulaOrResponse, data: Table, tau: Quantile = ..., **options: "Unpack[_JMAKeywords]"
) -> JMAResult: ...
@overload
def jma(
    formula: FormulaOrResponse, data: Table, tau: Quantiles, **options: "Unpack[_JMAKeywords]"
) -> MultiResult[JMAResult]: ...
@entry_point
def jma(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | Quantiles = 0.5,
    *,
    models: Models = "nested",
    order: Order = "formula",
    criterion: QuantileCriterion = "jma",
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
) -> JMAResult | MultiResult[JMAResult]:
    """Average quantile regressions, with weights chosen by cross-validation.

    The weights are not negative, sum to 1, and minimise the check loss of the weighted average
    of the candidates' left-out predictions.

    Parameters
    ----------
    formula, data, tau
        As in `rq`. Any fixed effects are in every candidate.
    models : "nested", "all" or list of str
        The candidates: the intercept alone and then one more term at a time; every subset of the
        terms; or formulas such as ``"educ + tenure"``, where a dot is the main formula's terms.
    order : {"formula", "correlation"}
        The order of nested candidates: as written, or by absolute correlation with the response.
    criterion : {"jma", "qric", "saic", "sbic", "cv", "aic", "bic"}
        The first four average: by cross-validation (jackknife model averaging), by the
        Mallows-type quantile regression information criterion, or by smoothed AIC or BIC. The last
        three choose one model.
    keep, cv, calibrate
        As in `csa`.
    weights, freq_weights, half_life, time, by, freq
        As in `rq`.
    intercept, missing, engine, seed, n_jobs, progress
        As in `rq`.

    Returns
    -------
    JMAResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    R has no equivalent but a loop over ``quantreg::rq.fit`` and a linear programme.

    References
    ----------
    Lu, X. and Su, L. (2015). Jackknife model averaging for quantile regressions. Journal of
    Econometrics 188(1), 40-58.

    Examples
    --------
    >>> from qavg import datasets
    >>> fit = jma("lwage ~ educ + tenure", datasets.load_wage(), tau=0.05)
    >>> list(fit.model_weights.index)
    ['1', 'educ', 'educ + tenure']
    """
    options = CommonOptions.among(locals())
    method = JMA(
        candidates=CandidateOptions(models=models, order=order, keep=checks.names(keep)),
        criterion=checks.choice("criterion", criterion, FOR_QUANTILES),
        cv=check_cv(cv),
        runner=options.runner,
    )
    design = with_absorbed(build(formula, data, options, candidates=method.candidates.formulas))
    return run(JMAResult, method, design, tau, options)
