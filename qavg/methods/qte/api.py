"""The function `qte`, which checks the options and the overlap."""

from typing import TYPE_CHECKING, get_args, overload

import numpy as np

from qavg.core import checks
from qavg.core.types import (
    EffectKeywords,
    Engine,
    Frequency,
    Missing,
    NameOrValues,
    Names,
    Quantile,
    Quantiles,
    ReplicateScale,
    RObject,
    ShowProgress,
    Table,
    Target,
    TimeKey,
    UnitKeywords,
)
from qavg.data.entry_point import entry_point
from qavg.inference.regression import DEFAULT_DRAWS
from qavg.methods.common import CommonOptions
from qavg.methods.distributional.result import MultiEffects, estimate
from qavg.methods.qte.algorithm import PropensityWeighting
from qavg.methods.qte.compliers import ComplierWeighting
from qavg.methods.qte.design import TreatmentFormula
from qavg.methods.qte.diagnostics import require_compliers, require_overlap
from qavg.methods.qte.result import QTEResult
from qavg.methods.rq.survey import SurveyOptions

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _QTEKeywords(EffectKeywords, UnitKeywords, total=False):
    controls: Names | None
    target: Target


@overload
def qte(
    formula: str | RObject, data: Table, tau: Quantile = ..., **options: "Unpack[_QTEKeywords]"
) -> QTEResult: ...
@overload
def qte(
    formula: str | RObject, data: Table, tau: Quantiles, **options: "Unpack[_QTEKeywords]"
) -> MultiEffects[QTEResult]: ...
@entry_point
def qte(
    formula: str | RObject,
    data: Table,
    tau: Quantile | Quantiles = 0.5,
    *,
    controls: Names | None = None,
    target: Target = "all",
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
    missing: Missing = "drop",
    engine: Engine = "formulaic",
    seed: int = 0,
    n_jobs: int | None = -1,
    progress: ShowProgress = "auto",
) -> QTEResult | MultiEffects[QTEResult]:
    """Estimate a quantile treatment effect: a quantile with the treatment, less that without it.

    With controls, each group is weighted by a logit's propensity score, so that it resembles the
    target (Firpo 2007). With an instrument, the effect is that on the compliers, who take the
    treatment only if the instrument says so (Frölich and Melly 2013).

    Parameters
    ----------
    formula : str
        ``"y ~ d"``, where d has two values. The treated rows have the larger number, or True.
        Labels must say which group is which, as "yes" and "no" or "control" do; otherwise the later
        level of a categorical is the treated one. For an instrument z with two values, write
        ``"y ~ 1 | d ~ z"``.
    data : DataFrame
    tau : float or sequence of float
    controls : str or list of str, optional
        The terms given which the treatment, or the instrument, is as good as random: the right side
        of a formula, such as ``"age + I(age**2) + region"``, or a list of columns.
    target : {"all", "treated"}
        Whose distribution is compared with and without the treatment. With an instrument, that is
        all the compliers, or the treated ones.
    weights, freq_weights, cluster, strata, replicates, replicate_scale : optional
        As in `rq`.
    draws : int
        The number of bootstrap draws. Each fits the propensity score again.
    time, by, freq, missing, engine, seed, n_jobs, progress : optional
        As in `rq`. The bootstrap draws a panel's units, or blocks of a series' dates.

    Returns
    -------
    QTEResult
        For a sequence of quantiles, a `MultiEffects` of those.

    Raises
    ------
    DataError
        If too much of the target has no counterpart in one of the groups.

    Notes
    -----
    In R: ``qte::ci.qte``, or ``qte::ci.qtet`` for the treated.

    Examples
    --------
    >>> from qavg import datasets
    >>> fit = qte("lwage ~ married", datasets.load_wage(), controls="educ + female")
    >>> fit.params.round(3).to_dict()
    {'married': 0.223}
    """
    options = CommonOptions.among(locals())
    taus = np.array(checks.quantiles(tau))
    checks.choice("target", target, get_args(Target))
    survey = SurveyOptions(cluster, strata, replicates, replicate_scale)
    model = TreatmentFormula.of(formula, controls)
    design = survey.build(model.text, data, options, takes_instruments=True)
    design, treatment = model.find_treatment(design)
    weighting = PropensityWeighting if design.instruments is None else ComplierWeighting
    estimator = weighting(design=design, taus=taus, treatment=treatment, target=target)
    require_overlap(estimator)
    require_compliers(estimator)
    return estimate(QTEResult, estimator, tau, draws, options)
