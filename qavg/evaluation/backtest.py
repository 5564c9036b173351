"""Evaluation on rolling or expanding windows of a time series."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, overload

import numpy as np
import pandas as pd

from qavg.core import checks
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
from qavg.evaluation.adaptive import adapt
from qavg.evaluation.backtest_result import BacktestResult
from qavg.evaluation.job import Learners, Prepared, prepare
from qavg.evaluation.leaks import warn_of_short_lags
from qavg.evaluation.scores import MultiEvaluation, at_each
from qavg.evaluation.trials import Trial, run_trials
from qavg.exceptions import ArgumentError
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
    missing: Missing = "drop",
    n_jobs: int | None = -1,
    progress: ShowProgress = "auto",
) -> BacktestResult | MultiEvaluation[BacktestResult]:
    """Score methods by forecasting each row from a window of earlier rows.

    A row's predictors are taken as known when its forecast is made, so lag them first, by at
    least the horizon; see `add_lags`. Everything is learned again in each window.

    Parameters
    ----------
    methods, formula, data, tau
        As in `holdout`. The rows must be in time order. `tar` gets the response alone.
    window : int
        The rows in a training sample; with `expanding`, in the first.
    expanding : bool
        Keep all earlier rows.
    horizon : int
        The last ``horizon - 1`` responses before a row are not yet known when it is forecast.
    adaptive : bool
        Add an offset that moves, after each known outcome, by ``0.1 * (tau - violated)`` standard
        deviations of that window's left-out residuals.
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
    return run_backtest(prepared, tau, schedule, runner)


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
        """The first row that is forecast."""
        return int(self.window) + int(self.horizon) - 1

    def trials(self, dates: pd.Index) -> list[Trial]:
        if self.first >= len(dates):
            raise ArgumentError(
                f"window={self.window} and horizon={self.horizon} need at least {self.first + 1} "
                f"complete rows, but there are {len(dates)}. Use a shorter window."
            )
        trials = []
        for row in range(self.first, len(dates)):
            start = 0 if self.expanding else row - self.first
            last = row - int(self.horizon)
            name = f"the window {dates[start]} to {dates[last]}, for {dates[row]}"
            trials.append(Trial(name=name, train=slice(start, last + 1), test=slice(row, row + 1)))
        return trials

    def facts(self) -> Facts:
        kind = "expanding from" if self.expanding else "rolling,"
        horizon = f"{self.horizon}, adaptive" if self.adaptive else str(self.horizon)
        return [("Window", f"{kind} {self.window}"), ("Horizon", horizon)]


def run_backtest(
    prepared: Prepared, tau: Quantile | Quantiles | None, schedule: Schedule, runner: Runner
) -> BacktestResult | MultiEvaluation[BacktestResult]:
    job = prepared.job
    checks.unused("for a mean", adaptive=schedule.adaptive and tau is None)
    _check_time(prepared, schedule.horizon)
    trials = schedule.trials(job.data.index)
    actual = job.response.iloc[schedule.first :]
    facts = schedule.facts()
    facts += [("Forecasts", len(trials)), ("Rows dropped", prepared.design.dropped)]

    def evaluate(level: float | None) -> BacktestResult:
        outcomes = run_trials(job, trials, level, runner, spreads=schedule.adaptive)
        forecasts = np.vstack([outcome.predictions for outcome in outcomes])
        if schedule.adaptive and level is not None:
            spreads = np.array([outcome.spreads for outcome in outcomes])
            for m in range(len(job.methods)):
                forecasts[:, m] = adapt(
                    forecasts[:, m],
                    actual.to_numpy(),
                    spreads[:, m],
                    level,
                    schedule.horizon,
                    schedule.window,
                )
        return BacktestResult(
            tau=level,
            horizon=int(schedule.horizon),
            actual=actual,
            predictions=pd.DataFrame(forecasts, actual.index, list(job.methods)),
            benchmark=pd.Series([outcome.benchmark for outcome in outcomes], actual.index),
            _formula=str(job.formula),
            _facts=facts,
        )

    return at_each(evaluate, tau)


def _check_time(prepared: Prepared, horizon: int) -> None:
    job = prepared.job
    timeline = Timeline.of(job.data)
    timeline.check_order()
    series = [takes_series(method) for method in job.methods.values()]
    if any(series) and timeline.column is not None:  # they see only the index
        refuse_gaps(timeline.gaps(holidays=False))
    if not all(series):
        warn_of_short_lags(prepared.design, prepared.predictors, horizon)
