"""`PanelBacktestResult`: the result of a backtest that has several rows on a date.

It replaces the standard errors and tests of `BacktestResult` by those of
`qavg.evaluation.forecast_tests.panel`, which are clustered by date.

A violation is a response below its forecast, and `hits` mark them; see `Evaluation._hits`. An
exception is a response beyond its forecast, in the tail of tau. `_dates.ranks` numbers each row's
date from 0, and `_dates.periods` lists the distinct dates.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints
from qavg.evaluation.forecast_tests import panel
from qavg.evaluation.forecast_tests.accuracy import UNDEFINED, ForecastTest
from qavg.evaluation.forecast_tests.coverage import BASEL_DAYS
from qavg.evaluation.results.backtest import BacktestResult
from qavg.exceptions import ArgumentError
from qavg.frames.time_axis import TimeAxis
from qavg.results.estimates import Tables
from qavg.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PanelBacktestResult(BacktestResult):
    """Forecasts of a panel's rows, in the data's order. Errors and tests are clustered by date."""

    _dates: TimeAxis  # of the rows that were forecast
    _scales: Floats | None = None  # of those rows, if their units are named; see `scaled_losses`

    @property
    def scores(self) -> pd.DataFrame:
        """As for one series. With named units, it has `scaled_loss` too, with its error."""
        scores = super().scores
        if self._scales is None:
            return scores
        has_scale = ~np.isnan(self._scales)
        dates = self._dates.take(np.flatnonzero(has_scale)).ranks
        rows = {}
        for name, losses in self.scaled_losses[has_scale].drop(columns="benchmark").items():
            variance = panel.mean_variance(losses.to_numpy(), dates, self.horizon)
            rows[name] = [losses.mean(), np.sqrt(variance)]
        means = pd.DataFrame(rows, ["scaled_loss", "scaled_loss_se"]).T
        return scores.join(means)

    def _row_scales(self) -> Floats:
        return super()._row_scales() if self._scales is None else self._scales

    def _tables(self) -> Tables:
        if self._scales is None:
            return super()._tables()
        scaled = self.scores[["scaled_loss", "scaled_loss_se"]].rename_axis(None)
        return [("", scaled.set_axis(["scaled loss", "std err"], axis=1)), *super()._tables()]

    def traffic_light(self, days: int | None = BASEL_DAYS) -> pd.DataFrame:
        """Raise an error: the exceptions of one date in a panel are not independent."""
        raise ArgumentError(
            "The traffic light counts the independent exceptions of one series, and those of a "
            "date are not independent. Give each unit's forecasts to score(), or read "
            "coverage_tests()."
        )

    def _traffic_light_tables(self) -> Tables:
        return []

    @property
    def _date_numbers(self) -> Ints:
        return self._dates.ranks

    def _error_of_mean(self, values: Floats) -> float:
        return float(np.sqrt(panel.mean_variance(values, self._dates.ranks, self.horizon)))

    def _test_zero_mean(self, gap: Floats, least_variance: float = 0.0) -> ForecastTest:
        return panel.diebold_mariano(gap, self._dates.ranks, self.horizon, least_variance)

    def _coverage(
        self, hits: Floats, level_hits: Floats, forecast: Floats, tau: float, lags: int
    ) -> list[ForecastTest]:
        dates = self._dates.ranks
        rate = panel.kupiec(hits, dates, tau, self.horizon)
        if self.horizon > 1:
            return [rate, UNDEFINED, UNDEFINED]
        return [
            rate,
            panel.conditional_coverage(hits, dates, tau, lags=1),
            panel.conditional_coverage(level_hits, dates, tau, lags, forecast),
        ]

    def _notes(self) -> list[str]:
        own = "mean" if self.tau is None else "quantile"
        notes = [
            self._benchmark_note or f"The benchmark is each window's own {own}, over all units.",
            *self._shortfall_notes(),
            "Standard errors and tests are clustered by date.",
        ]
        if self._scales is not None:
            notes.append(
                "A scaled loss is divided by its unit's mean seasonal naive error in the window."
            )
        if not self._dates.has_times:  # `score` found no dates, and took all rows as one date
            notes.append("To get them, name the index level of the dates with time=.")
        elif len(self._dates.periods) < 2 * self.horizon:
            notes.append("They need at least twice as many dates forecast as the horizon.")
        elif self.tau is not None and self.coverage_tests().isna().any(axis=None):
            notes.append(
                "The Christoffersen and dynamic quantile tests need a horizon of 1, and "
                f"{panel.FEWEST_DATES} dates forecast besides their lags."
            )
        return notes

    def _plot(self, ax: "Axes | None") -> "Axes":
        """Plot each date's share of violations, or for forecasts of a mean its squared error."""
        values = self.losses if self.tau is None else self._hits
        shown = "mean squared error" if self.tau is None else "share of violations"
        ax = canvas.axes(ax, y=f"{shown} on each date", title=self._heading())
        x = canvas.positions(self._dates.periods)
        by_date = pd.DataFrame(values.groupby(self._dates.ranks).mean())
        for name, line in by_date.items():
            ax.plot(
                x, line.to_numpy(), ".-", linewidth=1.2, label=canvas.text(canvas.abridge(name))
            )
        if self.tau is not None:
            ax.axhline(self.tau, color="grey", linewidth=0.8, linestyle="--", label="tau")
        canvas.set_x_ticks(ax, x)
        canvas.legend(ax)
        return ax
