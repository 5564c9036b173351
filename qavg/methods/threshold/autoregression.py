"""Threshold autoregressions (Gao et al., section 3.1.2), and their forecasts.

The candidates are the orders. Each delay is one threshold variable, so the search finds a
candidate's delay together with its threshold.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qavg.core import limits
from qavg.core.arrays import Floats
from qavg.core.parallel.piece import checkpoint
from qavg.data.design import Design
from qavg.data.rows import Reader
from qavg.data.series import LaggedSeries
from qavg.ensemble.candidates import Terms
from qavg.methods.threshold.algorithm import Threshold, ThresholdFit

PATHS = 5000
_PATH_COPIES = 4  # of the simulated lags, while a step is taken


@dataclass(frozen=True, kw_only=True)
class TAR(Threshold):
    lagged: LaggedSeries
    title = "Threshold Autoregression"

    def models(self, design: Design) -> list[Terms]:
        return [tuple(range(order)) for order in range(1, len(design.terms) + 1)]

    def describe(self, design: Design, terms: Terms) -> str:
        return f"AR({len(terms)})"

    def reader(self, design: Design) -> Reader:
        return self.lagged.lags

    def forecast_directly(self, fit: ThresholdFit, tau: float, steps: int) -> list[float]:
        """A quantile does not iterate, so each horizon gets its own fit."""
        self.lagged.design(steps)  # refuses a horizon beyond the series at once
        latest = self.lagged.lags.rows(self.lagged.latest)
        forecasts = [fit.rule.apply(latest)[0]]
        for horizon in self.runner.track(range(2, steps + 1), steps - 1, "horizons"):
            further = self.fit(self.lagged.design(horizon), tau)
            forecasts.append(further.rule.apply(latest)[0])
        return forecasts

    def carry_on(self, design: Design, fit: ThresholdFit, later: Floats, horizon: int) -> Floats:
        """With the coefficients held, forecast the `later` values from the `horizon`-th on."""
        lags = self.lagged.lags
        series = pd.Series(np.append(self.lagged.series, later))
        past = lags.past(series, horizon)[len(self.lagged.series) + horizon - 1 :]
        if horizon == 1:
            return fit.rule.apply(lags.rows(past))
        if fit.tau is not None:
            return self.fit(self.lagged.design(horizon), fit.tau).rule.apply(lags.rows(past))
        return np.array([self.simulate(design, fit, own[None], horizon, PATHS)[-1] for own in past])

    def simulate(
        self, design: Design, fit: ThresholdFit, past: Floats, steps: int, paths: int
    ) -> list[float]:
        """The means along paths from a (1, depth) past, with resampled residuals."""
        lags = self.lagged.lags
        limits.require_memory(
            _PATH_COPIES * paths * lags.depth * limits.FLOAT, f"{paths:,} paths", "Lower paths."
        )
        random = self.runner.random()
        resid = self.resid(design, fit)
        errors = resid - np.average(resid, weights=design.weights)
        chances = design.weights / design.weights.sum()
        means = []
        for _ in self.runner.track(range(steps), steps, "horizons"):
            checkpoint()
            # The mean of the paths' conditional means has less noise than that of their values.
            expected = fit.rule.apply(lags.rows(past))
            means.append(float(expected.mean()))
            drawn = expected + random.choice(errors, paths, p=chances)
            past = np.column_stack([drawn, np.broadcast_to(past, (paths, lags.depth))[:, :-1]])
        return means
