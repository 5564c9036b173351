"""Evaluation on rolling or expanding windows of a time series or a panel."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, overload

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats, Ints
from qavg.core.parallel.runner import Runner
from qavg.core.types import (
    FormulaOrResponse,
    Formulas,
    Missing,
    Quantile,
    Quantiles,
    RunKeywords,
    ShowProgress,
    Table,
)
from qavg.data.calls import entry_point, takes_series
from qavg.data.series import refuse_gaps
from qavg.ensemble.learners import Learners
from qavg.evaluation import shortfall_forecasts
from qavg.evaluation.adaptive import adapt
from qavg.evaluation.axis import find_panel
from qavg.evaluation.backtest_result import BacktestResult
from qavg.evaluation.forecasts import Forecasts, forecast
from qavg.evaluation.job import Job, Prepared, prepare
from qavg.evaluation.leaks import warn_of_short_lags
from qavg.evaluation.many import MultiEvaluation, at_each
from qavg.evaluation.panel_result import PanelBacktestResult
from qavg.evaluation.schedule import Schedule
from qavg.evaluation.trial import ONE_SERIES
from qavg.exceptions import ArgumentError
from qavg.frames.frame import TIME
from qavg.frames.panel import Panel
from qavg.frames.panel_dates import Dates
from qavg.frames.timeline import Timeline
from qavg.results.model import Facts

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _Required(RunKeywords):
    window: int


class _Keywords(_Required, total=False):
    expanding: bool
    horizon: int
    refit_every: int
    adaptive: bool
    shortfall: bool
    time: str | None


@overload
def backtest(
    methods: Learners,
    formula: FormulaOrResponse | Formulas,
    data: Table,
    tau: Quantile | None = ...,
    **options: "Unpack[_Keywords]",
) -> BacktestResult: ...
@overload
def backtest(
    methods: Learners,
    formula: FormulaOrResponse | Formulas,
    data: Table,
    tau: Quantiles,
    **options: "Unpack[_Keywords]",
) -> MultiEvaluation[BacktestResult]: ...
@entry_point
def backtest(
    methods: Learners,
    formula: FormulaOrResponse | Formulas,
    data: Table,
    tau: Quantile | Quantiles | None = 0.5,
    *,
    window: int,
    expanding: bool = False,
    horizon: int = 1,
    refit_every: int = 1,
    adaptive: bool = False,
    shortfall: bool = False,
    time: str | None = None,
    missing: Missing = "drop",
    n_jobs: int | None = -1,
    progress: ShowProgress = "auto",
) -> BacktestResult | MultiEvaluation[BacktestResult]:
    """Score methods by forecasting each row from a window of earlier rows.

    A row's predictors are taken as known when its forecast is made, so lag them first, by at
    least the horizon; see `add_lags`. Everything is learned again in each window.

    A panel goes by date: all rows of a date are forecast from the rows of earlier dates. That is
    so with `time`, with ``|`` in the formula, and where dates repeat beside a column or index
    level of units. A row whose group after ``|`` is not in its window is left out of all scores,
    with a warning.

    Parameters
    ----------
    methods, formula, data, tau
        As in `holdout`. The rows of a series must be in time order, and `tar` gets its response
        alone. Those of a panel may be in any order.
    window : int
        The rows in a training sample, or a panel's dates; with `expanding`, in the first.
    expanding : bool
        Keep all earlier rows.
    horizon : int
        The last ``horizon - 1`` responses before a row are not yet known when it is forecast.
    refit_every : int
        Fit again only after so many rows, or a panel's dates. In between, the coefficients are
        held, and a model of a series goes on reading the responses as they become known.
    adaptive : bool
        Add an offset that moves, after each known outcome, by ``0.1 * (tau - violated)`` standard
        deviations of that window's left-out residuals. In a panel, `violated` is a date's share.
    shortfall : bool
        Forecast the expected shortfall beyond `tau` too, from fits at three further quantiles.
    time : str, optional
        The column or index level of the dates, by which to go. By default they are looked for.
    missing, n_jobs, progress
        As in `holdout`.

    Returns
    -------
    BacktestResult, or MultiEvaluation for a sequence of quantiles

    Notes
    -----
    In R: a loop over ``rsample::rolling_origin``.

    Examples
    --------
    >>> from qavg import add_lags, datasets, rq
    >>> macro = add_lags(datasets.load_macro(), "infl", 1)
    >>> result = backtest(rq, "infl ~ infl_lag1", macro, tau=0.9, window=180)
    >>> len(result.predictions)
    22
    """
    runner = Runner(n_jobs=n_jobs, progress=progress)
    prepared = prepare(methods, formula, data, missing)
    schedule = Schedule(
        window=window,
        expanding=expanding,
        horizon=horizon,
        adaptive=adaptive,
        refit_every=refit_every,
    )
    panel = find_panel(prepared, time)
    return run_backtest(prepared, panel, tau, schedule, runner, checks.flag("shortfall", shortfall))


def run_backtest(
    prepared: Prepared,
    panel: Panel | None,
    tau: Quantile | Quantiles | None,
    schedule: Schedule,
    runner: Runner,
    shortfall: bool = False,
) -> BacktestResult | MultiEvaluation[BacktestResult]:
    job = prepared.job
    if tau is None:
        checks.unused("for a mean", adaptive=schedule.adaptive, shortfall=shortfall)
    _check_time(prepared, panel, schedule.horizon)
    dates = None if panel is None else panel.dates.take(job.rows)
    if dates is None:
        trials = schedule.trials(job.data.index)
        steps = np.arange(len(job.rows))
    else:
        trials = schedule.trials_by_date(dates)
        steps = dates.ranks
        job = _told_of(job, dates)
    fitted_at = shortfall_forecasts.levels_for(checks.quantiles(tau)) if shortfall else tau
    remedy = _remedy(dates)
    adapted_at = checks.quantiles(tau) if schedule.adaptive else []
    forecasts = forecast(job, trials, fitted_at, runner, remedy=remedy, spreads_at=adapted_at)

    scored = None if dates is None else dates.take(forecasts.rows)
    has_repeats = scored is not None and len(scored.labels) < len(scored.ranks)
    order = np.argsort(forecasts.rows) if has_repeats else np.arange(len(forecasts.rows))
    actual = job.response.iloc[forecasts.rows[order]]
    facts = _facts(schedule, scored, len(actual))
    facts += [("Rows dropped", prepared.dropped), *forecasts.facts()]
    result: Callable[..., BacktestResult] = BacktestResult
    if scored is not None and has_repeats:
        result = partial(PanelBacktestResult, _dates=scored.take(order))

    def as_frame(values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values[order], actual.index, list(job.methods))

    def evaluate(level: float | None) -> BacktestResult:
        predicted = forecasts.at[level]
        predictions = predicted.predictions
        if schedule.adaptive and level is not None:
            predictions = _adapted(forecasts, job.response, steps, level, schedule)
        beyond = None
        if shortfall and level is not None:
            beyond = as_frame(predictions + shortfall_forecasts.gaps(forecasts.at, level))
        return result(
            tau=level,
            horizon=int(schedule.horizon),
            actual=actual,
            predictions=as_frame(predictions),
            shortfall=beyond,
            benchmark=pd.Series(predicted.benchmark[order], actual.index),
            _subtitle=job.subtitle,
            _facts=facts,
        )

    return at_each(evaluate, tau)


def _told_of(job: Job, dates: Dates) -> Job:
    """So that a method's `half_life` goes by the same dates."""
    if len(dates.names) != 1:
        return job
    data = job.data.copy(deep=False)
    data.attrs = {**data.attrs, TIME: dates.names[0]}
    return replace(job, data=data)


def _adapted(
    forecasts: Forecasts, response: pd.Series, steps: Ints, tau: float, schedule: Schedule
) -> Floats:
    """`steps` numbers the dates of all usable rows."""
    predicted = forecasts.at[tau]
    actual = response.to_numpy()[forecasts.rows]
    dates = steps[forecasts.rows] - schedule.first
    correct = partial(adapt, tau=tau, horizon=int(schedule.horizon), window=int(schedule.window))
    methods = zip(predicted.predictions.T, predicted.spreads.T, strict=True)
    return np.column_stack([correct(plain, actual, spreads, dates) for plain, spreads in methods])


def _facts(schedule: Schedule, scored: Dates | None, forecasts: int) -> Facts:
    if scored is None:
        return [*schedule.facts(), ("Forecasts", forecasts)]
    return [
        *schedule.facts(" dates"),
        ("Dates from", scored.source),
        ("Dates forecast", len(scored.labels)),
        ("Forecasts", forecasts),
    ]


def _remedy(dates: Dates | None) -> str:
    """For a backtest in which no row's effects are known, which goes by date."""
    if dates is None:
        return ""
    return (
        "A date's own effect cannot be known from earlier dates: leave the time out of the factors "
        f"after '|', or use holdout. The dates came from {dates.source}; time= names others."
    )


def _check_time(prepared: Prepared, panel: Panel | None, horizon: int) -> None:
    job = prepared.job
    series = [name for name, method in job.methods.items() if takes_series(method)]
    if panel is None:
        timeline = Timeline.of(job.data)
        timeline.check_order(for_panel="name the column or index level of the dates with time=")
        if series and timeline.column is not None:  # they see only the index
            refuse_gaps(timeline.gaps(holidays=False))
    elif series:
        raise ArgumentError(f"{series[0]!r} {ONE_SERIES}")
    for stated in prepared.stated:
        if not all(map(takes_series, stated.methods.values())):
            warn_of_short_lags(stated.design, stated.predictors, horizon, panel)
