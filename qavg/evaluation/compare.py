"""The function `compare`, which runs the methods that suit the data, and ranks them.

It first chooses between a backtest and random splits. Then `_with_suited` chooses the methods, from
the number of terms and the size of the smallest training sample.

A term is one part of the formula, and may have several columns, as a factor has. "Effects" are the
fixed effects after the formula's "|". The methods are those of `qavg.methods`.
"""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, TypeAlias, overload

import numpy as np

from qavg.core import checks
from qavg.core.arrays import Ints
from qavg.core.parallel.runner import Runner
from qavg.core.types import (
    FormulaOrResponse,
    Frequency,
    Missing,
    Names,
    Quantile,
    Quantiles,
    RunKeywords,
    ShowProgress,
    Table,
)
from qavg.data.design.design import Design
from qavg.data.entry_point import entry_point
from qavg.ensemble.folds import FEW_FOLDS
from qavg.ensemble.learners import ByName, Learners
from qavg.ensemble.rolling_origin import fewest_rows
from qavg.ensemble.shuffle import FEWEST_BLOCKS
from qavg.evaluation.backtest import run_backtest
from qavg.evaluation.holdout import HoldoutResult, run_holdout, training_rows
from qavg.evaluation.results.backtest import BacktestResult
from qavg.evaluation.results.base import ranked
from qavg.evaluation.results.many import MultiEvaluation
from qavg.evaluation.splitting.data import PreparedEvaluation, are_formulas, prepare, read_methods
from qavg.evaluation.splitting.schedule import Schedule
from qavg.exceptions import ArgumentError
from qavg.frames.calendar import IRREGULAR
from qavg.frames.timing import TimeKeys
from qavg.methods.auto.api import auto
from qavg.methods.csa.api import csa
from qavg.methods.hinges.api import hinges
from qavg.methods.jma.api import jma
from qavg.methods.lasso.api import lasso
from qavg.methods.rq.api import rq
from qavg.methods.screen.api import screen

if TYPE_CHECKING:
    from typing_extensions import Unpack

Ranking: TypeAlias = HoldoutResult | BacktestResult

_REPEATS = 50
_TRAINING_SHARE = 0.7  # of the rows, in a random split
_WINDOW_SHARE = 0.6  # of the rows of a series, or of the dates of a panel
_FEW_TERMS = 30  # above this, subsets of all terms are slow and screening comes first
_SCREENED_TERMS = 8  # few enough for csa to take nearly all their subsets
_ROWS_PER_COLUMN = 2  # with fewer, one regression on all columns all but interpolates
_LASSO_ROWS = 10  # the fewest training rows for the lasso: two for each of its folds


class _CompareKeywords(RunKeywords, total=False):
    train_size: float | None
    repeats: int
    window: int | None
    horizon: int
    time: Names | None
    by: Names | None
    freq: Frequency | None
    also: Learners | None
    seed: int


@overload
def compare(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile = ...,
    **options: "Unpack[_CompareKeywords]",
) -> Ranking: ...
@overload
def compare(
    formula: FormulaOrResponse, data: Table, tau: Quantiles, **options: "Unpack[_CompareKeywords]"
) -> MultiEvaluation[Ranking]: ...
@entry_point
def compare(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | Quantiles = 0.5,
    *,
    train_size: float | None = None,
    repeats: int = _REPEATS,
    window: int | None = None,
    horizon: int = 1,
    time: Names | None = None,
    by: Names | None = None,
    freq: Frequency | None = None,
    also: Learners | None = None,
    missing: Missing = "drop",
    seed: int = 0,
    n_jobs: int | None = -1,
    progress: ShowProgress = "auto",
) -> Ranking | MultiEvaluation[Ranking]:
    """Run the methods that suit the data on the same splits, and rank them by their loss.

    With a `window` or `time`, it runs a `backtest`. So it does for data with dates as its index,
    unless `train_size` is given. Otherwise it runs `holdout`.

    Parameters
    ----------
    formula, data, tau
        As in `rq`.
    train_size, repeats
        As in `holdout`; by default 70% of the rows train.
    window, horizon, time, by, freq
        As in `backtest`; by default the window is 60% of the rows, or of a panel's dates.
    also : callable, or dict of them by name, optional
        More methods to rank.
    missing, seed, n_jobs, progress
        As in `holdout`.

    Returns
    -------
    HoldoutResult or BacktestResult, with the best method first in `scores`

    Examples
    --------
    >>> from qavg import datasets
    >>> ranking = compare("lwage ~ educ + tenure + female", datasets.load_wage(), repeats=5)
    >>> sorted(ranking.scores.index)
    ['auto', 'csa', 'csa average', 'hinges', 'jma', 'lasso', 'rq', 'screen']
    """
    checks.quantiles(tau)
    runner = Runner(seed=seed, n_jobs=n_jobs, progress=progress)
    extra = {} if also is None else read_methods(also)
    if are_formulas(formula):
        raise ArgumentError("compare takes one formula. For several, use holdout or backtest.")
    # The methods depend on the prepared data, so `rq` stands in until they are chosen.
    prepared = prepare(extra or rq, formula, data, missing, TimeKeys(time, by, freq))
    n = len(prepared.evaluation.rows)
    # `declared` is the time axis from `time` or an index of dates, not one that was guessed.
    has_dates = prepared.timing.declared is not None and prepared.samples[0].design.dates()
    is_series = has_dates and train_size is None
    result: Ranking | MultiEvaluation[Ranking]
    if is_series or window is not None or time is not None:
        checks.refuse_unused(
            "for a series", train_size=train_size is not None, repeats=repeats != _REPEATS
        )
        axis = prepared.timing.axis.take(prepared.evaluation.rows)
        dates = axis.ranks
        if window is None:
            window = int(_WINDOW_SHARE * (dates.max() + 1))
        schedule = Schedule(window=window, horizon=horizon)
        rows = _smallest_window(dates, schedule)
        design = prepared.samples[0].design
        if not axis.is_panel or (by is not None and axis.calendar.unit != IRREGULAR):
            extra = _suited_to_series(design, min(rows, window), horizon, seed) | extra
        suited = _with_suited(prepared, rows, seed, extra)
        result = run_backtest(suited, tau, schedule, runner)
    else:
        checks.refuse_unused("for random splits", horizon=horizon != 1)
        rows = training_rows(_TRAINING_SHARE if train_size is None else train_size, n)
        result = run_holdout(_with_suited(prepared, rows, seed, extra), tau, rows, repeats, runner)
    if isinstance(result, MultiEvaluation):
        return MultiEvaluation([ranked(each) for each in result])
    return ranked(result)


def _smallest_window(dates: Ints, schedule: Schedule) -> int:
    """The fewest rows in any rolling window. `dates` numbers each row's date, from 0."""
    # The first row of each date. The last `horizon` dates are in no training window.
    starts = np.append(0, np.cumsum(np.bincount(dates)))[: -int(schedule.horizon)]
    sizes = starts[schedule.window :] - starts[: -int(schedule.window)]
    return int(sizes.min(initial=len(dates)))


def _with_suited(
    prepared: PreparedEvaluation, rows: int, seed: int, extra: ByName
) -> PreparedEvaluation:
    """Give the evaluation the methods that suit `rows` training rows, and the extra ones."""
    (sample,) = prepared.samples
    design = sample.design
    widths = [len(term.columns) for term in design.terms]
    suited = _suited if design.effects is None else _suited_to_effects
    methods = suited(widths, rows, seed)
    # These two judge their fits on left-out blocks of rows, and need a row for each block.
    if design.terms and design.intercept and rows >= FEWEST_BLOCKS:
        if design.effects is None:
            methods["hinges"] = partial(hinges, seed=seed)
        methods["auto"] = partial(auto, seed=seed)
    methods |= extra
    evaluation = replace(
        prepared.evaluation, methods=methods, formulas=dict.fromkeys(methods, sample.formula)
    )
    return PreparedEvaluation(evaluation=evaluation, samples=[sample._replace(methods=methods)])


def _suited_to_series(design: Design, rows: int, horizon: int, seed: int) -> ByName:
    """The series form of `auto`, by name, if windows of `rows` dates allow it; or else nothing."""
    if not design.intercept or design.effects is not None or rows < fewest_rows(horizon):
        return {}
    return {"auto series": partial(auto, series=True, seed=seed)}


def _suited(widths: list[int], rows: int, seed: int) -> ByName:
    """The linear methods that suit `rows` training rows. `widths` counts each term's columns."""
    terms = len(widths)
    average = partial(csa, select="average", seed=seed)
    methods: ByName = {}
    if _ROWS_PER_COLUMN * (sum(widths) + 1) <= rows:
        methods["rq"] = rq
    if 1 < terms <= _FEW_TERMS:
        methods["csa"] = partial(csa, seed=seed)
        methods["csa average"] = average
    if terms <= _FEW_TERMS:
        methods["jma"] = partial(jma, order="correlation")
    if terms > 1 and rows >= _LASSO_ROWS:
        methods["lasso"] = partial(lasso, alpha="cv")
    if terms > 1:
        methods["screen"] = partial(screen, penalty="predictors" if terms > rows else "size")
    if terms > _FEW_TERMS:
        methods["screen + csa"] = partial(screen, size=_SCREENED_TERMS, then=average)
    return methods


def _suited_to_effects(widths: list[int], rows: int, seed: int) -> ByName:
    """The methods of `_suited`, less `screen`, which takes no fixed effects.

    `csa` and `jma` get folds, since leaving out each row in turn would be slow on a panel.
    """
    methods: ByName = {}
    for name, method in _suited(widths, rows, seed).items():
        function = getattr(method, "func", method)
        if function in (csa, jma):
            methods[name] = partial(method, cv=FEW_FOLDS)
        elif function is not screen:
            methods[name] = method
    return methods
