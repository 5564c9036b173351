"""The function `crq`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Literal, get_args, overload

from qavg.core import checks
from qavg.core.types import (
    Engine,
    FormulaOrResponse,
    Frequency,
    Missing,
    ModelKeywords,
    NameOrValues,
    Names,
    Quantile,
    Quantiles,
    ReplicateScale,
    ReweightingKind,
    ShowProgress,
    Table,
    TimeKey,
)
from qavg.data.calls import entry_point
from qavg.exceptions import RankWarning, _warn
from qavg.frames.timing import TimeKeys
from qavg.inference import dependence
from qavg.inference.forgetting import require_effective_rows
from qavg.inference.problem import DEFAULT_DRAWS, RESAMPLED_KINDS, CovarianceOptions
from qavg.methods.common import CommonOptions, gather
from qavg.methods.crq import inputs
from qavg.methods.crq.censored import CensoredRegression
from qavg.methods.crq.peng_huang import PERCENTS, PengHuang, default_grid
from qavg.methods.crq.powell import Powell
from qavg.methods.crq.result import CRQResult, warn_of_unidentified
from qavg.methods.rq.algorithm import require_rows
from qavg.methods.rq.survey import SurveyOptions, check_replicates
from qavg.results.many import MultiResult
from qavg.results.model import Model

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _CRQKeywords(ModelKeywords, total=False):
    event: NameOrValues | None
    left: NameOrValues | float | None
    right: NameOrValues | float | None
    grid: Quantile | Quantiles | None
    se: Literal["auto", "boot"]
    cluster: NameOrValues | None
    strata: NameOrValues | None
    replicates: Names | Table | None
    replicate_scale: ReplicateScale | None
    boot: ReweightingKind | None
    draws: int


@overload
def crq(
    formula: FormulaOrResponse, data: Table, tau: Quantile = ..., **options: "Unpack[_CRQKeywords]"
) -> CRQResult: ...
@overload
def crq(
    formula: FormulaOrResponse, data: Table, tau: Quantiles, **options: "Unpack[_CRQKeywords]"
) -> MultiResult[CRQResult]: ...
@entry_point
def crq(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | Quantiles = 0.5,
    *,
    event: NameOrValues | None = None,
    left: NameOrValues | float | None = None,
    right: NameOrValues | float | None = None,
    grid: Quantile | Quantiles | None = None,
    weights: NameOrValues | None = None,
    freq_weights: NameOrValues | None = None,
    half_life: float | None = None,
    time: TimeKey | None = None,
    by: TimeKey | None = None,
    freq: Frequency | None = None,
    se: Literal["auto", "boot"] = "auto",
    cluster: NameOrValues | None = None,
    strata: NameOrValues | None = None,
    replicates: Names | Table | None = None,
    replicate_scale: ReplicateScale | None = None,
    boot: ReweightingKind | None = None,
    draws: int = DEFAULT_DRAWS,
    intercept: bool = True,
    missing: Missing = "drop",
    engine: Engine = "formulaic",
    seed: int = 0,
    n_jobs: int | None = -1,
    progress: ShowProgress = "auto",
) -> CRQResult | MultiResult[CRQResult]:
    """Fit a linear quantile regression to a censored response.

    With `event`, this is Peng and Huang's (2008) estimator for right censoring at random, as of
    survival times. It takes every lower quantile to be linear too. With `left` or `right`, it is
    Powell's (1986), which minimises the check loss of ``y - clip(X @ b, left, right)``.

    A quantile that the data cannot identify is NaN, and a warning gives the nearest that they can.

    Parameters
    ----------
    formula, data, tau
        As in `rq`, but without fixed effects or smooths.
    event : str or array, optional
        1 or True where the response was seen; 0 or False where it is only known to be larger.
    left, right : float, str or array, optional
        The limits at which the response is cut off, in the units of the formula's left side: one
        number, or a column with a limit for every row, censored or not. Infinity is no limit.
    grid : float or sequence of float, optional
        With `event`: the step between the quantiles that the estimator passes, or those quantiles.
        By default the step is 0.01, or about 0.1 over the root of the rows if that is less.
    weights, freq_weights, half_life
        As in `rq`.
    se : {"auto", "boot"}
        Both come from the bootstrap, which follows clusters, strata and dates. "auto" also allows
        for ties, and for few rows behind a coefficient, as in `rq`.
    cluster, strata, replicates, replicate_scale
        As in `rq`.
    boot : {"exponential", "pairs"}, optional
        Whether a draw gives each row or cluster a random weight, as it does by default, or
        resamples them, as it must with strata.
    draws, intercept, missing, engine
        As in `rq`.
    seed : int
        Fixes the bootstrap, and the starts of Powell's search.
    n_jobs, progress
        As in `rq`.

    Returns
    -------
    CRQResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    In R: ``crq(Surv(y, event) ~ x, method = "PengHuang")``, or
    ``crq(Curv(y, limit, "right") ~ x, tau, method = "Powell")``.

    Examples
    --------
    >>> from qavg import datasets
    >>> fit = crq("pmin(foodexp, 800) ~ income", datasets.load_engel(), right=800)
    >>> fit.params.round(3).to_dict()
    {'Intercept': 38.9, 'income': 0.619}
    """
    options = CommonOptions(
        weights=weights,
        freq_weights=freq_weights,
        half_life=half_life,
        time_keys=TimeKeys(time, by, freq),
        intercept=intercept,
        missing=missing,
        engine=engine,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
    )
    taus = checks.quantiles(tau)
    checks.choice("se", se, RESAMPLED_KINDS)
    if boot is None:
        boot = "exponential" if strata is None and replicates is None else "pairs"
    checks.choice("boot", boot, get_args(ReweightingKind))
    extras = {"event": event, **inputs.by_row(left=left, right=right)}
    survey = SurveyOptions(cluster, strata, replicates, replicate_scale)
    design = survey.build(formula, data, options, extras=extras)
    inputs.check_kind(event, left, right)  # after the formula, whose error explains Surv()
    checks.unused("without `event`", grid=grid is not None and event is None)
    design.refuse_effects("crq")
    require_rows(design, "crq")
    require_effective_rows(design, design.width)
    request = CovarianceOptions(kind=se, boot=boot, draws=draws).on(design)
    check_replicates(design, request)

    method: CensoredRegression
    if event is not None:
        points = default_grid(design.size) if grid is None else inputs.read_grid(grid, max(taus))
        method = PengHuang(
            events=inputs.read_events(design, event),
            grid=points,
            grid_of_draws=PERCENTS if grid is None else points,
            route="simplex",
            request=request,
            runner=options.runner,
        )
    else:
        method = Powell(
            left=inputs.read_limit(design, left, side=-1),
            right=inputs.read_limit(design, right, side=1),
            given=(left, right),
            route="simplex",
            request=request,
            runner=options.runner,
        )
        inputs.require_room(design, method.left, method.right, method.is_censored(design))

    with options.runner.showing("fitting"):
        fits = method.fit_each(design, taus)
        warn_of_unidentified(method, design, fits)
    if note := dependence.dropped_note(design, fits[0].kept):
        _warn(note, RankWarning)
    method = replace(method, asked=tuple(fits))
    return gather([CRQResult(Model(method=method, design=design, fit=fit)) for fit in fits], tau)
