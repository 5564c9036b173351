"""The function `rq`."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, get_args, overload

from qavg.core import checks
from qavg.core.types import (
    BandwidthRule,
    BootKind,
    Effects,
    Engine,
    ErrorKind,
    FormulaOrResponse,
    Kernel,
    Missing,
    ModelKeywords,
    NameOrValues,
    Quantile,
    Quantiles,
    ShowProgress,
    Solver,
    Table,
)
from qavg.data.build import build
from qavg.data.calls import entry_point
from qavg.data.design import Design
from qavg.exceptions import ArgumentError, InferenceWarning, RankWarning, _warn
from qavg.frames.frame import Frame
from qavg.inference.forgetting import check_request, require_effective_rows
from qavg.inference.problem import DEFAULT_DRAWS, DEFAULT_KIND, Request, default_kind
from qavg.methods.common import Options, gather, run
from qavg.methods.rq.algorithm import RQ, regression_quantiles
from qavg.methods.rq.jackknife import Jackknifed
from qavg.methods.rq.location_scale import LocationScale
from qavg.methods.rq.panel import Panel, QuantileEffects, dropped_notes
from qavg.methods.rq.result import RQResult, inference_of
from qavg.results.many import MultiResult
from qavg.solver.fit import Route

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _Keywords(ModelKeywords, total=False):
    se: ErrorKind
    method: Solver
    cluster: NameOrValues | None
    bandwidth: BandwidthRule
    kernel: Kernel | None
    boot: BootKind
    draws: int
    lags: int | None
    effects: Effects
    jackknife: bool


@overload
def rq(
    formula: FormulaOrResponse, data: Table, tau: Quantile = ..., **options: "Unpack[_Keywords]"
) -> RQResult: ...
@overload
def rq(
    formula: FormulaOrResponse, data: Table, tau: Quantiles, **options: "Unpack[_Keywords]"
) -> MultiResult[RQResult]: ...
@entry_point
def rq(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | Quantiles = 0.5,
    *,
    weights: NameOrValues | None = None,
    half_life: float | None = None,
    se: ErrorKind = DEFAULT_KIND,
    method: Solver = "auto",
    cluster: NameOrValues | None = None,
    bandwidth: BandwidthRule = "hall-sheather",
    kernel: Kernel | None = None,
    boot: BootKind = "pairs",
    draws: int = DEFAULT_DRAWS,
    lags: int | None = None,
    effects: Effects = "quantile",
    jackknife: bool = False,
    intercept: bool = True,
    missing: Missing = "drop",
    engine: Engine = "formulaic",
    seed: int = 0,
    n_jobs: int | None = -1,
    progress: ShowProgress = "auto",
) -> RQResult | MultiResult[RQResult]:
    """Fit a linear quantile regression, exactly.

    Minimises ``sum(w * r * (tau - (r < 0)))`` over the residuals ``r = y - X @ b``. If several
    coefficient vectors do, the one with the lowest fitted values is returned.

    Parameters
    ----------
    formula, data : str and DataFrame, or y and X
        An R formula and its data; or a response and a matrix or frame of predictors, dense or
        sparse. Fixed effects follow a bar, as in ``"y ~ x | firm + year"``.
    tau : float or sequence of float
        The quantile, strictly between 0 and 1.
    weights : str or array, optional
        A column's name, or a number for each row. A weight of 0 removes the row.
    half_life : float, optional
        Rows lose half their weight every so many rows back from the last; in a panel, every so
        many dates. Criteria, calibration and standard errors then use the effective number of
        rows, which in a long series is about 2.9 half-lives.
    se : {"nid", "iid", "ker", "rank", "boot", "cluster", "hac"}
        The kind of standard error. If it is not given, it is "cluster" with `cluster` or fixed
        effects, "ker" with a dummy for each of many small groups, and otherwise "nid". Fixed
        effects take "cluster", "boot" or "ker". `RQResult.with_se` gives another without a refit.
    method : {"auto", "simplex", "fn", "pfn"}
        The simplex method (also "br"), the Frisch-Newton interior point method, or Portnoy and
        Koenker's preprocessing. All give the same answer. Many sparse columns have one route.
    cluster : str or array, or a list of two, optional
        The groups for cluster errors, or for a cluster bootstrap with ``se="boot"``. With fixed
        effects, by default their first factor. Two give two-way clustered errors.
    bandwidth : {"hall-sheather", "bofinger", "chamberlain"}
        The rule for estimating the errors' density.
    kernel : str, optional
        Estimates that density as Stata's ``qreg`` does, for ``se="iid"`` or ``se="ker"``:
        "epanechnikov", "epan2", "biweight", "cosine", "gaussian", "parzen", "rectangle" or
        "triangle". Without it, both kinds are those of R's quantreg.
    boot : {"pairs", "wild", "exponential"}
        How ``se="boot"`` resamples.
    draws : int
        The number of bootstrap draws.
    lags : int, optional
        The lags for ``se="hac"``; by default from Andrews' rule.
    effects : {"quantile", "location-scale"}
        Whether each group has its own effect at each quantile, or a location and a scale for all
        quantiles, as in Machado and Santos Silva (2019).
    jackknife : bool
        Correct the bias of fixed effects in a short panel, from each group's earlier and later
        half (Dhaene and Jochmans 2015).
    intercept : bool
        False leaves out the intercept, as ``- 1`` does in a formula.
    missing : {"drop", "raise"}
        What to do about rows with a missing value.
    engine : {"formulaic", "patsy"}
        The library that codes factors and names their columns.
    seed : int
        Fixes every random draw.
    n_jobs : int
        The number of threads; -1 for all cores. It never changes a result.
    progress : "auto" or bool
        Whether to show a progress bar; "auto" shows one on long work.

    Returns
    -------
    RQResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    In R: ``summary(quantreg::rq(formula, tau, data), se = "nid")``. With fixed effects,
    ``quantreg::rq.fit.sfn`` on their dummies.

    Examples
    --------
    >>> from qavg import datasets
    >>> fit = rq("foodexp ~ income", datasets.load_engel(), tau=0.5)
    >>> fit.params.round(4).to_dict()
    {'Intercept': 81.4822, 'income': 0.5602}
    """
    options = Options(
        weights=weights,
        half_life=half_life,
        intercept=intercept,
        missing=missing,
        engine=engine,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
    )
    taus = checks.quantiles(tau)
    design = build(formula, data, options, extras={"cluster": cluster})
    route = check_route(method)
    is_default = se is DEFAULT_KIND
    kind = default_kind(design) if is_default else se
    if cluster is None and kind not in ("cluster", "boot"):  # they are those of the effects
        design = replace(design, clusters=None)
    request = Request(
        kind=kind,
        bandwidth=bandwidth,
        kernel=kernel,
        boot=boot,
        draws=draws,
        lags=lags,
        clusters=design.clusters,
        is_default=is_default,
    )
    checks.choice("effects", effects, get_args(Effects))
    if checks.flag("jackknife", jackknife) and design.forgetting is not None:
        raise ArgumentError(
            "jackknife=True needs two halves of equal weight, so it does not go with half_life; "
            "leave one of them out."
        )
    check_request(design, request)
    require_effective_rows(design, design.width)
    if design.effects is None:
        checks.unused(
            "without '|' in the formula", effects=effects != "quantile", jackknife=jackknife
        )
        regression = RQ(route=route, request=request, runner=options.runner)
        models = regression_quantiles(design, taus, regression)
        return gather([RQResult(model) for model in models], tau)

    checks.unused("with effects='location-scale'", method=effects != "quantile" and route != "auto")
    estimator = QuantileEffects if effects == "quantile" else LocationScale
    panel: Panel[Any] = estimator(route=route, request=request, runner=options.runner)
    if jackknife:
        panel = Jackknifed(inner=panel, route=route, request=request, runner=options.runner)
    panel.check_groups(design)
    result = run(RQResult, panel, design, tau, options)
    _warn_of(panel, design, result if isinstance(result, MultiResult) else [result])
    return result


def _warn_of(panel: Panel[Any], design: Design, results: Iterable[RQResult]) -> None:
    """Each warning once, however many quantiles it holds at."""
    fits = [inference_of(result).model.fit for result in results]
    for note in dropped_notes(design, fits[0]):
        _warn(note, RankWarning)
    if Frame(design.data).is_part:  # an evaluation reads no slopes, and scores the bias itself
        return
    for caution in dict.fromkeys(text for fit in fits for text in panel.cautions(design, fit)):
        _warn(caution, InferenceWarning)


def check_route(method: Solver) -> Route:
    """The option `method`. R calls the simplex method "br", for Barrodale and Roberts."""
    checks.choice("method", method, get_args(Solver))
    return "simplex" if method == "br" else method
