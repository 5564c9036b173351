"""The function `rq`, which builds the design and checks the options.

`call.RQCall` then picks the estimator. A `Design` is the regression in numbers; its `forgetting` is
None unless `half_life` is given.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Literal, get_args, overload

from qavg.core import checks
from qavg.core.types import (
    BandwidthRule,
    BootKind,
    Effects,
    Engine,
    ErrorKind,
    FormulaOrResponse,
    Frequency,
    Kernel,
    Missing,
    ModelKeywords,
    NameOrValues,
    Names,
    Quantile,
    Quantiles,
    ReplicateScale,
    ShowProgress,
    Solver,
    Table,
    TimeKey,
)
from qavg.data.entry_point import entry_point
from qavg.exceptions import ArgumentError
from qavg.inference.forgetting import check_cov_options, require_effective_rows
from qavg.inference.regression import DEFAULT_DRAWS, GROUPED_KINDS, CovarianceOptions
from qavg.methods.common import CommonOptions
from qavg.methods.rq.call import RQCall
from qavg.methods.rq.constrained.parsing import read_constraints
from qavg.methods.rq.process import ProcessResult
from qavg.methods.rq.result import RQResult
from qavg.methods.rq.survey import SurveyOptions, check_replicates
from qavg.results.many import MultiResult
from qavg.solver.fit import Route

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _RQKeywords(ModelKeywords, total=False):
    se: ErrorKind
    method: Solver
    cluster: NameOrValues | None
    strata: NameOrValues | None
    replicates: Names | Table | None
    replicate_scale: ReplicateScale | None
    bandwidth: BandwidthRule
    kernel: Kernel | None
    boot: BootKind
    draws: int
    lags: int | None
    effects: Effects
    jackknife: bool
    constraints: Names | None
    noncrossing: bool


@overload
def rq(
    formula: FormulaOrResponse, data: Table, tau: Literal["all"], **options: "Unpack[_RQKeywords]"
) -> ProcessResult: ...
@overload
def rq(
    formula: FormulaOrResponse, data: Table, tau: Quantile = ..., **options: "Unpack[_RQKeywords]"
) -> RQResult: ...
@overload
def rq(
    formula: FormulaOrResponse, data: Table, tau: Quantiles, **options: "Unpack[_RQKeywords]"
) -> MultiResult[RQResult]: ...
@entry_point
def rq(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | Quantiles | Literal["all"] = 0.5,
    *,
    weights: NameOrValues | None = None,
    freq_weights: NameOrValues | None = None,
    half_life: float | None = None,
    time: TimeKey | None = None,
    by: TimeKey | None = None,
    freq: Frequency | None = None,
    se: ErrorKind = "auto",
    method: Solver = "auto",
    cluster: NameOrValues | None = None,
    strata: NameOrValues | None = None,
    replicates: Names | Table | None = None,
    replicate_scale: ReplicateScale | None = None,
    bandwidth: BandwidthRule = "hall-sheather",
    kernel: Kernel | None = None,
    boot: BootKind = "pairs",
    draws: int = DEFAULT_DRAWS,
    lags: int | None = None,
    effects: Effects = "quantile",
    jackknife: bool = False,
    constraints: Names | None = None,
    noncrossing: bool = False,
    intercept: bool = True,
    missing: Missing = "drop",
    engine: Engine = "formulaic",
    seed: int = 0,
    n_jobs: int | None = -1,
    progress: ShowProgress = "auto",
) -> RQResult | MultiResult[RQResult] | ProcessResult:
    """Fit a linear quantile regression, exactly.

    Minimises ``sum(w * r * (tau - (r < 0)))`` over the residuals ``r = y - X @ b``. If several
    coefficient vectors do, the one with the lowest fitted values is returned.

    Parameters
    ----------
    formula, data : str and DataFrame, or y and X
        An R formula and its data; or a response and a matrix or frame of predictors, dense or
        sparse. Fixed effects follow a bar, as in ``"y ~ x | firm + year"``. A term
        ``qss(x, lambda=1, constraint="I")`` is a piecewise linear smooth: lambda / 2 times the
        variation of its slope is added to the loss. Without `lambda`, the BIC chooses it.
        Instruments come last, as in ``"y ~ x | d ~ z"`` or ``"y ~ x | firm | d ~ z"``, for one or
        two endogenous columns d (Chernozhukov and Hansen 2006).
    tau : float, sequence of float, or "all"
        The quantile, strictly between 0 and 1; "all" gives the solution at every one.
    weights : str or array, optional
        Sampling weights: a column's name, or a number for each row. Only their ratios matter, and
        a weight of 0 removes the row.
    freq_weights : str or array, optional
        How many observations each row stands for, as whole numbers.
    half_life : float, optional
        Rows lose half their weight every so many periods back from the last. Criteria,
        calibration and standard errors then use the effective number of rows, which in a long
        series is about 2.9 half-lives.
    time : str or array, optional
        The column or index level that holds each row's time: dates, numbers or ordered categories;
        or two, as in ``["year", "month"]``. An index of dates serves by default. With either, the
        rows may be in any order. A formula's dot, as in ``y ~ .``, leaves it out.
    by : str, list of str, or array, optional
        The units of a panel, each of which has one row a period. The dot leaves it out too.
    freq : str, number or pandas offset, optional
        The length of a period, such as "MS", "B" or a `CustomBusinessDay` with holidays; for times
        that are numbers, their step; or "irregular", if each time in the data is one step after the
        last. By default the times show it.
    se : {"auto", "nid", "iid", "ker", "rank", "boot", "cluster", "hac"}
        The kind of standard error. "auto" chooses one from the number of rows that inform each
        coefficient, and from the data's ties, clusters, dates and fixed effects; the summary says
        which, and why. "nid", "iid", "ker" and "rank" are R's. Fixed effects and instruments take
        "auto", "cluster", "boot", "ker" or "hac". With weak instruments, the intervals of "auto"
        come from a test that allows for that, and may be unbounded. `RQResult.with_se` gives
        another kind without a refit.
    method : {"auto", "simplex", "fn", "pfn"}
        The simplex method (also "br"), the Frisch-Newton interior point method, or Portnoy and
        Koenker's preprocessing. All give the same answer. Many sparse columns have a solver of
        their own.
    cluster : str or array, or a list of two, optional
        The groups within which rows may depend on each other. With fixed effects, by default their
        first factor. Two give two-way clustered errors.
    strata : str or array, optional
        The strata of a survey. Clusters are nested in them, so their labels may repeat.
    replicates : list of str, or table, optional
        A survey's replicate weights, each of which stands in for `weights` in turn.
    replicate_scale : float or sequence of float, optional
        What each replicate's squared deviation from their mean counts for in a variance.
    bandwidth : {"hall-sheather", "bofinger", "chamberlain"}
        The rule for estimating the errors' density. Any but the default makes ``se="auto"`` use a
        sandwich, and not the bootstrap.
    kernel : str, optional
        Estimates that density as Stata's ``qreg`` does, for ``se="iid"`` or ``se="ker"``:
        "epanechnikov", "epan2", "biweight", "cosine", "gaussian", "parzen", "rectangle" or
        "triangle". Without it, both kinds are those of R's quantreg. With instruments, a
        kernel gives the errors of Stata's ``ivqregress``.
    boot : {"pairs", "wild", "exponential"}
        How ``se="boot"`` resamples.
    draws : int
        The number of bootstrap draws. Any number but the default makes ``se="auto"`` use the
        bootstrap.
    lags : int, optional
        The lags for ``se="hac"``; by default from Andrews' rule. A bootstrap draws blocks of
        ``lags + 1`` dates.
    effects : {"quantile", "location-scale"}
        Whether each group has its own effect at each quantile, or a location and a scale for all
        quantiles, as in Machado and Santos Silva (2019).
    jackknife : bool
        Correct the bias of fixed effects in a short panel, from each group's earlier and later
        half (Dhaene and Jochmans 2015).
    constraints : str or list of str, optional
        Linear constraints on the coefficients, by their names in `params`, as in
        ``"x >= 0, a + b = 1"`` or ``"0 <= x <= 1"``. They hold at each quantile, and ``>`` means
        ``>=``. They do not go with smooths.
    noncrossing : bool
        Fit a sequence of quantiles jointly, so that they are in order at every row of the data
        (Bondell, Reich and Wang 2010).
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
    RQResult
        With instruments, an `IVResult`; with smooths, a `SmoothResult`; otherwise, with
        `constraints` or `noncrossing`, a `ConstrainedResult`. For a sequence of quantiles, a
        `MultiResult` of those, and for "all" a `ProcessResult`.

    Notes
    -----
    In R: ``summary(quantreg::rq(formula, tau, data), se = "nid")``. With fixed effects,
    ``quantreg::rq.fit.sfn`` on their dummies; with smooths, ``rqss``; with constraints,
    ``rq.fit.fnc``; and for "all", ``tau = -1``.

    Examples
    --------
    >>> from qavg import datasets
    >>> fit = rq("foodexp ~ income", datasets.load_engel(), tau=0.5)
    >>> fit.params.round(4).to_dict()
    {'Intercept': 81.4822, 'income': 0.5602}
    """
    options = CommonOptions.among(locals())
    is_all = isinstance(tau, str) and tau == "all"
    levels = [] if is_all else checks.quantiles(tau)
    survey = SurveyOptions(cluster, strata, replicates, replicate_scale)
    design = survey.build(formula, data, options, takes_smooths=True, takes_instruments=True)
    route = check_route(method)
    # Without `cluster`, any clusters of the design are those that its fixed effects imply. Drop
    # them for a kind of standard error that takes none.
    if cluster is None and se not in GROUPED_KINDS:
        design = replace(design, clusters=None)
    cov_options = CovarianceOptions(
        kind=se,
        bandwidth=bandwidth,
        kernel=kernel,
        boot=boot,
        draws=draws,
        lags=lags,
        clusters=design.clusters,
        strata=design.strata,
    )
    checks.choice("effects", effects, get_args(Effects))
    if checks.flag("jackknife", jackknife) and design.forgetting is not None:
        raise ArgumentError(
            "jackknife=True needs two halves of equal weight, so it does not go with half_life; "
            "leave one of them out."
        )
    check_cov_options(design, cov_options)
    check_replicates(design, cov_options)
    require_effective_rows(design, design.width)
    call = RQCall(
        design=design,
        route=route,
        cov_options=cov_options,
        effects=effects,
        jackknife=jackknife,
        constraints=read_constraints(constraints, design),
        noncrossing=checks.flag("noncrossing", noncrossing),
        options=options,
    )
    if is_all:
        return call.at_every_quantile()
    return call.at(levels if checks.is_sequence(tau) else levels[0])


def check_route(method: Solver) -> Route:
    """Check the option `method`, and return the solver's name for it. R's "br" is the simplex."""
    checks.choice("method", method, get_args(Solver))
    return "simplex" if method == "br" else method
