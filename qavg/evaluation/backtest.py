"""Evaluation on rolling or expanding windows of a time series."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.loss import skill
from qavg.core.parallel.runner import Runner
from qavg.core.violations import hits_by_level
from qavg.data.calls import entry_point
from qavg.data.series import refuse_gaps
from qavg.evaluation import forecast_tests as testing
from qavg.evaluation.adaptive import adapt
from qavg.evaluation.leaks import warn_of_short_lags
from qavg.evaluation.scores import SCORES, Evaluation, at_each
from qavg.evaluation.trials import Prepared, Trial, prepare, takes_series
from qavg.exceptions import ArgumentError
from qavg.frames.timeline import Timeline
from qavg.results import plots


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BacktestResult(Evaluation):
    """Forecasts through time, with a row for each date forecast.

    Attributes
    ----------
    horizon : int
        The steps from a window's last row to the row forecast.
    """

    horizon: int

    @property
    def scores(self) -> pd.DataFrame:
        losses, hits, rows = self.losses, self._hits, {}
        plain = losses["benchmark"].to_numpy()
        for name in self.predictions:
            loss, hit = losses[name].to_numpy(), hits[name].to_numpy(float)
            r2 = skill(loss.mean(), plain.mean())
            linearised = (loss - (1 - r2) * plain) / (plain.mean() or np.nan)
            errors = [
                np.sqrt(testing.mean_variance(v, self.horizon)) for v in (loss, linearised, hit)
            ]
            errors[-1] = errors[-1] or np.nan  # no violation yet says nothing of their spread
            rows[name] = [loss.mean(), r2, hit.mean(), *errors]
        columns = SCORES + [f"{name}_se" for name in SCORES]
        return pd.DataFrame(rows, columns).T.rename_axis("method")

    def coverage_tests(self, lags: int = 4) -> pd.DataFrame:
        """A row a method: Kupiec's, Christoffersen's and the dynamic quantile test.

        The columns are `kupiec`, `christoffersen` and `dq`, each with its `_pvalue`. The last
        uses `lags` known violations and the forecast. The tests take violations as independent,
        which they need not be at a horizon above 1. Ties count as in `scores`, and make the tests
        conservative.
        """
        if self.tau is None:
            raise ArgumentError("Coverage tests are for quantile forecasts; set tau.")
        lags, rows = checks.count("lags", lags, 0), {}
        for name, forecast in self.predictions.items():
            hits, values = self._hits[name].to_numpy(), forecast.to_numpy()
            side = self._sides[name].to_numpy()
            levelled = hits_by_level(side, self.actual.to_numpy(), values, self.tau)
            rows[name] = [
                *testing.kupiec(hits, self.tau),
                *testing.christoffersen(hits, self.tau),
                *testing.dynamic_quantile(levelled, values, self.tau, lags, self.horizon),
            ]
        columns = [n + end for n in ("kupiec", "christoffersen", "dq") for end in ("", "_pvalue")]
        return pd.DataFrame(rows, columns).T.rename_axis("method")

    def diebold_mariano(self) -> pd.DataFrame:
        """For each pair of methods and the benchmark, a test that their mean losses are equal.

        A negative `difference` and `statistic` favour the first; `pvalue` is two-sided.
        """
        losses, rows = self.losses, {}
        for pair in combinations(losses.columns, 2):
            gap = losses[pair[0]].to_numpy() - losses[pair[1]].to_numpy()
            rows[pair] = [gap.mean(), *testing.diebold_mariano(gap, self.horizon)]
        return pd.DataFrame(rows, ["difference", "statistic", "pvalue"]).T.rename_axis(
            ["first", "second"]
        )

    def _describe(self) -> tuple[str, list[tuple[str, pd.DataFrame]], list[str]]:
        best, pairs = self.scores["loss"].idxmin(), self.diebold_mariano()
        pairs = pairs[[best in pair for pair in pairs.index]]
        pairs = pairs.set_axis([" - ".join(pair) for pair in pairs.index])
        tables = [
            (
                "Diebold-Mariano tests of equal loss",
                pairs.assign(pvalue=pairs["pvalue"].map("{:.3f}".format)),
            )
        ]
        if self.tau is not None:
            p = self.coverage_tests().filter(like="pvalue").rename_axis(None).map("{:.3f}".format)
            headings = ["Kupiec", "Christoffersen", "dynamic quantile"]
            tables.insert(0, ("Coverage tests, p-values", p.set_axis(headings, axis=1)))
        own = "mean" if self.tau is None else "quantile"
        notes = [f"The benchmark is each window's own {own}."]
        if len(self.actual) < 2 * self.horizon:
            notes.append("Standard errors need at least twice as many forecasts as the horizon.")
        return "Backtest", tables, notes

    def _plot(self, ax: Any) -> Any:
        ax, x = plots.axes(ax, title=self._heading()), plots.positions(self.actual.index)
        ax.plot(x, self.actual.to_numpy(), color="0.6", linewidth=0.8, label="actual")
        for place, (name, forecast) in enumerate(self.predictions.items()):
            line = ax.plot(x, forecast.to_numpy(), linewidth=1.2, label=plots.text(name))[0]
            if self.tau is not None:  # the rarer side
                hit = self.violations[name].to_numpy() ^ (self.tau > 0.5)
                style = {
                    "color": line.get_color(),
                    "fillstyle": "none",
                    "markersize": 4 + 3 * place,
                }
                ax.plot(x[hit], self.actual.to_numpy()[hit], "o", **style)
        ax.legend(frameon=False, ncols=3)
        return ax


@entry_point
def backtest(
    methods: Any, formula: Any, data: Any, tau: Any = 0.5, *, window: int, expanding: bool = False,
    horizon: int = 1, adaptive: bool = False, missing: str = "drop", n_jobs: int = -1,
    progress: bool | str = "auto",
) -> Any:  # fmt: skip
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
    runner = Runner(0, n_jobs, progress)
    prepared = prepare(methods, formula, data, missing)
    return run_backtest(prepared, tau, window, expanding, horizon, adaptive, runner)


def run_backtest(
    prepared: Prepared,
    tau: Any,
    window: int,
    expanding: bool,
    horizon: int,
    adaptive: bool,
    runner: Runner,
) -> Any:
    job = prepared.job
    dates, expanding = job.data.index, checks.flag("expanding", expanding)
    adaptive = checks.flag("adaptive", adaptive)
    checks.unused("for a mean", adaptive=adaptive and tau is None)
    _check_time(prepared, checks.count("horizon", horizon))
    first = checks.count("window", window) + checks.count("horizon", horizon) - 1
    if first >= len(dates):
        raise ArgumentError(
            f"window={window} and horizon={horizon} need at least {first + 1} complete rows, but "
            f"there are {len(dates)}. Use a shorter window."
        )
    trials = []
    for t in range(first, len(dates)):
        train = slice(0 if expanding else t - first, t - horizon + 1)
        name = f"the window {dates[train.start]} to {dates[train.stop - 1]}, for {dates[t]}"
        trials.append(Trial(name, train, slice(t, t + 1)))
    actual = job.response.iloc[first:]
    facts = [
        ("Window", f"{'expanding from' if expanding else 'rolling,'} {window}"),
        ("Horizon", f"{horizon}{', adaptive' * adaptive}"),
        ("Forecasts", len(trials)),
        ("Rows dropped", prepared.design.dropped),
    ]

    def evaluate(level: Any) -> BacktestResult:
        outcomes = job.run(trials, level, runner, spreads=adaptive)
        forecasts = np.vstack([outcome.predictions for outcome in outcomes])
        if adaptive:
            spreads = np.array([outcome.spreads for outcome in outcomes])
            for m in range(len(job.methods)):
                forecasts[:, m] = adapt(
                    forecasts[:, m], actual.to_numpy(), spreads[:, m], level, horizon, window
                )
        return BacktestResult(
            tau=level, horizon=horizon, actual=actual, _formula=str(job.formula), _facts=facts,
            predictions=pd.DataFrame(forecasts, actual.index, list(job.methods)),
            benchmark=pd.Series([outcome.benchmark for outcome in outcomes], actual.index),
        )  # fmt: skip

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
