"""The public functions `screen` and `qpcor`, and the check of the option `then`.

`screen` checks its options, builds the design and runs the method `algorithm.Screen`. `qpcor`
reports the quantile partial correlations by which that method ranks the terms.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Literal, TypeAlias, TypedDict, get_args, overload

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.parallel.runner import Runner
from qavg.core.types import (
    Engine,
    FormulaOrResponse,
    Frequency,
    Missing,
    ModelKeywords,
    NameOrValues,
    Names,
    Penalty,
    Quantile,
    Quantiles,
    Screening,
    ShowProgress,
    Table,
    TimeKey,
)
from qavg.data.building.build import DataOptions, build
from qavg.data.entry_point import entry_point
from qavg.exceptions import ArgumentError
from qavg.frames.timing import TimeKeys
from qavg.methods.common import CommonOptions, run
from qavg.methods.csa.api import csa
from qavg.methods.jma.api import jma
from qavg.methods.screen.algorithm import Averager, Screen
from qavg.methods.screen.forward import ForwardSelection
from qavg.methods.screen.result import ScreenResult
from qavg.results.many import MultiResult

if TYPE_CHECKING:
    from typing_extensions import Unpack

PostSelection: TypeAlias = Literal["csa", "jma"] | Callable[..., object]

_AVERAGES: dict[str, Averager] = {"csa": csa, "jma": jma}
# The average in `then` gets the screen's design, so it cannot be given these options itself.
_SCREEN_ONLY_OPTIONS = (
    "weights",
    "freq_weights",
    "half_life",
    "time",
    "by",
    "freq",
    "intercept",
    "missing",
    "engine",
    "keep",
    "calibrate",
)


class _ScreenKeywords(ModelKeywords, total=False):
    method: Screening
    penalty: Penalty
    size: int | None
    max_size: int | None
    neighbors: int | None
    refresh: int | None
    then: PostSelection | None
    keep: Names
    calibrate: bool


@overload
def screen(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile = ...,
    **options: "Unpack[_ScreenKeywords]",
) -> ScreenResult: ...
@overload
def screen(
    formula: FormulaOrResponse, data: Table, tau: Quantiles, **options: "Unpack[_ScreenKeywords]"
) -> MultiResult[ScreenResult]: ...
@entry_point
def screen(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | Quantiles = 0.5,
    *,
    method: Screening = "qpcfr",
    penalty: Penalty = "size",
    size: int | None = None,
    max_size: int | None = None,
    neighbors: int | None = None,
    refresh: int | None = None,
    then: PostSelection | None = None,
    keep: Names = (),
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
) -> ScreenResult | MultiResult[ScreenResult]:
    """Select a few of many predictors by their quantile partial correlation, and fit on those.

    Terms enter one at a time, the one with the largest absolute `qpcor` first. That path is cut
    where the extended BIC (EBIC), ``log(mean loss) + D log(n) / (2 n) * log(D)``, is least, for D
    selected columns and n rows.

    Parameters
    ----------
    formula, data, tau
        As in `rq`. There may be far more terms than rows. A factor or a spline is one term.
    method : {"qpcfr", "qpcs"}
        Quantile partial correlation forward regression ("qpcfr") conditions each term on those
        chosen so far. Quantile partial correlation screening ("qpcs") also conditions it on the
        columns that are most correlated with it.
    penalty : {"size", "predictors"}
        The EBIC's last factor: Chen and Lee's log(D); or log(p) for p columns in all, which
        selects fewer false predictors.
    size : int, optional
        Select this many terms, whatever the EBIC says.
    max_size : int, optional
        The length of the path; by default n / log(n).
    neighbors : int, optional
        For "qpcs": how many correlated columns each term is conditioned on (Chen and Lee's m). By
        default sqrt(n / log(n)).
    refresh : int, optional
        For "qpcs": the remaining terms are ranked anew after each of this many first steps (their
        d*). The rest then enter in the order of the last ranking. By default sqrt(n / log(n)).
    then : {"csa", "jma"}, csa, jma or a partial of one, optional
        Average over the selected terms by that method. To set its options, give a
        ``functools.partial``, such as ``partial(csa, select="average")``. No other function is
        accepted, nor a list of formulas as the `models` of `jma`.
    keep, calibrate
        As in `csa`.
    weights, freq_weights, half_life, time, by, freq
        As in `rq`.
    intercept, missing, engine, seed, n_jobs, progress
        As in `rq`.

    Returns
    -------
    ScreenResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    quantreg has no equivalent but a loop over ``rq.fit``.

    References
    ----------
    Chen, H. and Lee, J. H. (2024). Predictive quantile regression with high-dimensional
    predictors: the variable screening approach.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(100, 500))
    >>> y = 2 * X[:, 7] + np.random.default_rng(1).normal(size=100)
    >>> screen(y, X, penalty="predictors").selected
    ['x8']
    """
    options = CommonOptions.among(locals())
    screening = Screen(
        size=checks.optional_count("size", size),
        max_size=checks.optional_count("max_size", max_size),
        neighbors=checks.optional_count("neighbors", neighbors, 0),
        refresh=checks.optional_count("refresh", refresh, 0),
        method=checks.choice("method", method, get_args(Screening)),
        penalty=checks.choice("penalty", penalty, get_args(Penalty)),
        then=None if then is None else _averager(then, options.runner),
        keep=checks.names(keep),
        runner=options.runner,
    )
    if method == "qpcfr":
        checks.refuse_unused(
            "with method='qpcfr'", neighbors=neighbors is not None, refresh=refresh is not None
        )
    if size and max_size and size > max_size:
        raise ArgumentError(f"size={size} is beyond max_size={max_size}; raise that, or omit it.")
    design = build(formula, data, options)
    design.refuse_effects("screen")
    return run(ScreenResult, screening, design, tau, options)


def _averager(then: PostSelection, runner: Runner) -> Averager:
    """Turn the option `then` into a function, with the screen's seed, threads and progress."""
    function = _AVERAGES.get(then) if isinstance(then, str) else then
    keywords = {}
    if isinstance(function, partial) and not function.args:  # those would be a formula and data
        keywords = function.keywords
        function = function.func
    known = [each for each in _AVERAGES.values() if each is function]
    if not known or not isinstance(keywords.get("models", ""), str):
        raise ArgumentError("then must be 'csa', 'jma', or a partial of one, without formulas.")
    for name in _SCREEN_ONLY_OPTIONS:
        if name in keywords:
            raise ArgumentError(f"Give `{name}` to screen itself, not to the method in `then`.")
    defaults = partial(known[0], seed=runner.seed, n_jobs=runner.n_jobs, progress=runner.progress)
    return partial(defaults, **keywords)


class _CorrelationKeywords(TypedDict, total=False):
    given: Names
    weights: NameOrValues | None
    freq_weights: NameOrValues | None
    half_life: float | None
    time: TimeKey | None
    by: TimeKey | None
    freq: Frequency | None
    intercept: bool
    missing: Missing
    engine: Engine


@overload
def qpcor(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile = ...,
    **options: "Unpack[_CorrelationKeywords]",
) -> pd.Series: ...
@overload
def qpcor(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantiles,
    **options: "Unpack[_CorrelationKeywords]",
) -> pd.DataFrame: ...
@entry_point
def qpcor(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | Quantiles = 0.5,
    *,
    given: Names = (),
    weights: NameOrValues | None = None,
    freq_weights: NameOrValues | None = None,
    half_life: float | None = None,
    time: TimeKey | None = None,
    by: TimeKey | None = None,
    freq: Frequency | None = None,
    intercept: bool = True,
    missing: Missing = "drop",
    engine: Engine = "formulaic",
) -> pd.Series | pd.DataFrame:
    """The quantile partial correlation of the response with each term, given some others.

    It is the correlation between ``tau - (r < 0)``, for the residuals r of the quantile
    regression on the given terms, and the part of a term that those do not explain linearly.
    A term that they explain fully has 0. A term of several columns gets the multiple
    correlation, which is not negative.

    Parameters
    ----------
    formula, data, tau, weights, freq_weights, half_life, time, by, freq, intercept, missing, engine
        As in `rq`.
    given : str or sequence of str
        The terms of the formula to condition on.

    Returns
    -------
    Series by term, or a frame with a column for each quantile

    References
    ----------
    Li, G., Li, Y. and Tsai, C.-L. (2015). Quantile correlations and quantile autoregressive
    modeling. Journal of the American Statistical Association 110.

    Examples
    --------
    >>> from qavg import datasets
    >>> qpcor("lwage ~ educ + tenure", datasets.load_wage(), given="educ").round(1).to_dict()
    {'tenure': 0.3}
    """
    options = DataOptions(
        weights=weights,
        freq_weights=freq_weights,
        half_life=half_life,
        time_keys=TimeKeys(time, by, freq),
        intercept=intercept,
        missing=missing,
        engine=engine,
    )
    design = build(formula, data, options)
    design.refuse_effects("qpcor")
    conditions = design.find_terms("given", given)
    by_level = {}
    for level in checks.quantiles(tau):
        values, rank = ForwardSelection(design, level, conditions).correlations()
        # `rank` is the number of independent columns that a term adds. With several, the
        # correlation is a multiple one, which has no sign.
        by_level[level] = np.where(rank > 1, np.abs(values), values)
    table = pd.DataFrame(by_level, [term.name for term in design.terms]).rename_axis(columns="tau")
    table = table.drop(index=table.index[conditions])
    return table if checks.is_sequence(tau) else table.iloc[:, 0].rename("qpcor")
