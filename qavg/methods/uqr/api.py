"""The function `uqr`, which builds the design and checks the options."""

from typing import TYPE_CHECKING, overload

import numpy as np

from qavg.core import checks
from qavg.core.types import (
    EffectKeywords,
    Engine,
    FormulaOrResponse,
    Frequency,
    Missing,
    NameOrValues,
    Names,
    Quantile,
    Quantiles,
    ReplicateScale,
    ShowProgress,
    Table,
    TimeKey,
    UnitKeywords,
)
from qavg.data.design.design import Design
from qavg.data.entry_point import entry_point
from qavg.exceptions import ArgumentError, DataError, FormulaError, RankWarning, _warn
from qavg.inference import collinearity
from qavg.inference.regression import DEFAULT_DRAWS
from qavg.methods.common import CommonOptions
from qavg.methods.distributional.result import MultiEffects, estimate
from qavg.methods.rq.algorithm import require_rows
from qavg.methods.rq.survey import SurveyOptions
from qavg.methods.uqr.algorithm import RIFRegression, default_bandwidth
from qavg.methods.uqr.result import UQRResult

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _UQRKeywords(EffectKeywords, UnitKeywords, total=False):
    bandwidth: float | None
    intercept: bool


@overload
def uqr(
    formula: FormulaOrResponse, data: Table, tau: Quantile = ..., **options: "Unpack[_UQRKeywords]"
) -> UQRResult: ...
@overload
def uqr(
    formula: FormulaOrResponse, data: Table, tau: Quantiles, **options: "Unpack[_UQRKeywords]"
) -> MultiEffects[UQRResult]: ...
@entry_point
def uqr(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | Quantiles = 0.5,
    *,
    bandwidth: float | None = None,
    weights: NameOrValues | None = None,
    freq_weights: NameOrValues | None = None,
    cluster: NameOrValues | None = None,
    strata: NameOrValues | None = None,
    replicates: Names | Table | None = None,
    replicate_scale: ReplicateScale | None = None,
    draws: int = DEFAULT_DRAWS,
    time: TimeKey | None = None,
    by: TimeKey | None = None,
    freq: Frequency | None = None,
    intercept: bool = True,
    missing: Missing = "drop",
    engine: Engine = "formulaic",
    seed: int = 0,
    n_jobs: int | None = -1,
    progress: ShowProgress = "auto",
) -> UQRResult | MultiEffects[UQRResult]:
    """Estimate how each regressor moves a quantile of the response's overall distribution.

    This is unconditional quantile regression (Firpo, Fortin and Lemieux 2009). With q for the
    response's quantile and f for its density there, it is the least squares regression of
    ``q + (tau - (y <= q)) / f``. `rq`, in contrast, describes the quantile given the regressors.

    Parameters
    ----------
    formula, data : str and DataFrame, or y and X
        As in `rq`. Fixed effects follow a bar, as in ``"y ~ x | firm + year"``.
    tau : float or sequence of float
    bandwidth : float, optional
        The standard deviation of the Gaussian kernel that estimates f, in the response's units. By
        default it is Silverman's, and a quantile at a mass point of the response, such as a top
        code, is refused.
    weights, freq_weights, cluster, strata, replicates, replicate_scale : optional
        As in `rq`. With fixed effects, the clusters are by default their first factor.
    draws : int
        The number of bootstrap draws. Each estimates q and f again.
    time, by, freq, intercept, missing, engine, seed, n_jobs, progress : optional
        As in `rq`. The bootstrap draws a panel's units, or blocks of a series' dates.

    Returns
    -------
    UQRResult
        For a sequence of quantiles, a `MultiEffects` of those.

    Notes
    -----
    In R: ``rifreg::rifreg(formula, data, statistic = "quantiles", probs = tau)``.

    Examples
    --------
    >>> from qavg import datasets
    >>> fits = uqr("lwage ~ educ + exper", datasets.load_wage(), tau=[0.25, 0.9])
    >>> fits.params.loc["educ"].round(3).to_dict()
    {0.25: 0.07, 0.9: 0.129}
    """
    options = CommonOptions.among(locals())
    taus = np.array(checks.quantiles(tau))
    survey = SurveyOptions(cluster, strata, replicates, replicate_scale)
    design = survey.build(formula, data, options)
    _check_design(design)
    if bandwidth is None:
        bandwidth = default_bandwidth(design, taus)
    elif not checks.is_number(bandwidth) or not 0 < bandwidth < np.inf:
        raise ArgumentError(
            f"bandwidth must be a positive number, in the response's units, not {bandwidth!r}."
        )
    kept = collinearity.independent_columns(design)
    if note := collinearity.dropped_note(design, kept, predicts=False):
        _warn(note, RankWarning)
    if not len(design.shown_of(kept)):
        raise DataError(
            "No coefficient can be estimated. Add a regressor that varies in the groups."
        )
    estimator = RIFRegression(design=design, taus=taus, kept=kept, bandwidth=float(bandwidth))
    return estimate(UQRResult, estimator, tau, draws, options)


def _check_design(design: Design) -> None:
    """Refuse an offset, a constant response, and too few rows."""
    if design.recipe.offsets:
        raise FormulaError(
            "uqr takes no offset(), since it describes the response's own distribution. To "
            "describe a difference, write it as the response, as in 'I(y - a) ~ x'."
        )
    if not np.ptp(design.y):
        raise DataError(f"{design.response_name!r} is constant, so it has no density.")
    if design.effects is None:
        require_rows(design, "uqr")
