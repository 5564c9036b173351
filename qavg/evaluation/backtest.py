"""Evaluation on rolling or expanding windows of a time series or a panel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, overload

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats, Ints
from qavg.core.parallel.runner import Runner
from qavg.core.types import (
    FormulaOrResponse,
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
from qavg.evaluation.adaptive import adapt
from qavg.evaluation.axis import find_panel
from qavg.evaluation.backtest_result import BacktestResult
from qavg.evaluation.forecasts import Forecasts, forecast
from qavg.evaluation.job import Prepared, prepare
from qavg.evaluation.leaks import warn_of_short_lags
from qavg.evaluation.panel_result import PanelBacktestResult
from qavg.evaluation.scores import MultiEvaluation, at_each
from qavg.evaluation.trials import ONE_SERIES, Trial
from qavg.exceptions import ArgumentError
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
    adaptive: bool
    time: str | None


@overload
def backtest(
    methods: Learners,
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | None = ...,
    **options: "Unpack[_Keywords]",
) -> BacktestResult: ...
@overload
def backtest(
    methods: Learners,
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantiles,
    **options: "Unpack[_Keywords]",
) -> MultiEvaluation[BacktestResult]: ...
@entry_point
def backtest(
    methods: Learners,
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | Quantiles | None = 0.5,
    *,
    window: int,
    expanding: bool = False,
    horizon: int = 1,
    adaptive: bool = False,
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
    adaptive : bool
        Add an offset that moves, after each known outcome, by ``0.1 * (tau - violated)`` standard
        deviations of that window's left-out residuals. In a panel, `violated` is a date's share.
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
    schedule = Schedule(window=window, expanding=expanding, horizon=horizon, adaptive=adaptive)
    return run_backtest(prepared, find_panel(prepared, time), tau, schedule, runner)


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """The options that say what is known when each forecast is made."""

    window: int
    horizon: int
    expanding: bool = False
    adaptive: bool = False

    def __post_init__(self) -> None:
        checks.flag("expanding", self.expanding)
        checks.flag("adaptive", self.adaptive)
        checks.count("horizon", self.horizon)
        checks.count("window", self.window)

    @property
    def first(self) -> int:
        """The first row, or date, that is forecast."""
        return int(self.window) + int(self.horizon) - 1

    def trials(self, labels: pd.Index, counted: str = "complete rows") -> list[Trial]:
        """With slices of the labels."""
        if self.first >= len(labels):
            raise ArgumentError(
                f"window={self.window} and horizon={self.horizon} need at least {self.first + 1} "
                f"{counted}, but there are {len(labels)}. Use a shorter window."
            )
        trials = []
        for row in range(self.first, len(labels)):
            start = 0 if self.expanding else row - self.first
            last = row - int(self.horizon)
            name = f"the window {labels[start]} to {labels[last]}, for {labels[row]}"
            trials.append(Trial(name=name, train=slice(start, last + 1), test=slice(row, row + 1)))
        return trials

    def trials_by_date(self, dates: Dates) -> list[Trial]:
        """With all rows of each date, the earliest first."""
        order = np.argsort(dates.ranks, kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(dates.ranks)))

        def rows(span: Ints | slice) -> Ints:
            first = starts[:-1][span][0]
            stop = starts[1:][span][-1]
            return order[first:stop]

        return [
            Trial(name=trial.name, train=rows(trial.train), test=rows(trial.test), by_date=True)
            for trial in self.trials(dates.labels, f"dates in {dates.source} with a complete row")
        ]

    def facts(self, unit: str = "") -> Facts:
        kind = "expanding from" if self.expanding else "rolling,"
        horizon = f"{self.horizon}, adaptive" if self.adaptive else str(self.horizon)
        return [("Window", f"{kind} {self.window}{unit}"), ("Horizon", horizon)]


def run_backtest(
    prepared: Prepared,
    panel: Panel | None,
    tau: Quantile | Quantiles | None,
    schedule: Schedule,
    runner: Runner,
) -> BacktestResult | MultiEvaluation[BacktestResult]:
    job = prepared.job
    checks.unused("for a mean", adaptive=schedule.adaptive and tau is None)
    _check_time(prepared, panel, schedule.horizon)
    dates = None if panel is None else panel.dates.take(job.rows)
    trials = schedule.trials(job.data.index) if dates is None else schedule.trials_by_date(dates)
    remedy = _remedy(dates)
    forecasts = forecast(job, trials, tau, runner, remedy=remedy, spreads=schedule.adaptive)

    scored = None if dates is None else dates.take(forecasts.rows)
    has_repeats = scored is not None and len(scored.labels) < len(scored.ranks)
    order = np.argsort(forecasts.rows) if has_repeats else np.arange(len(forecasts.rows))
    actual = job.response.iloc[forecasts.rows[order]]
    facts = _facts(schedule, scored, len(actual))
    facts += [("Rows dropped", prepared.design.dropped), *forecasts.facts()]
    result: Callable[..., BacktestResult] = BacktestResult
    if scored is not None and has_repeats:
        result = partial(PanelBacktestResult, _dates=scored.take(order))

    def evaluate(level: float | None) -> BacktestResult:
        predicted = forecasts.at[level]
        predictions = predicted.predictions
        if schedule.adaptive and level is not None:
            predictions = _adapted(forecasts, job.response, level, schedule)
        return result(
            tau=level,
            horizon=int(schedule.horizon),
            actual=actual,
            predictions=pd.DataFrame(predictions[order], actual.index, list(job.methods)),
            benchmark=pd.Series(predicted.benchmark[order], actual.index),
            _formula=str(job.formula),
            _facts=facts,
        )

    return at_each(evaluate, tau)


def _adapted(forecasts: Forecasts, response: pd.Series, tau: float, schedule: Schedule) -> Floats:
    predicted = forecasts.at[tau]
    actual = response.to_numpy()[forecasts.rows]
    correct = partial(adapt, tau=tau, horizon=int(schedule.horizon), window=int(schedule.window))
    methods = zip(predicted.predictions.T, predicted.spreads.T, strict=True)
    return np.column_stack(
        [correct(plain, actual, spreads, forecasts.trials) for plain, spreads in methods]
    )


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
    if len(series) < len(job.methods):
        warn_of_short_lags(prepared.design, prepared.predictors, horizon, panel)
