"""Threshold autoregressions (Gao et al., section 3.1.2), and their forecasts.

The candidates are the orders. Each delay is one threshold variable, so the search finds a
candidate's delay together with its threshold.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qavg.core import limits
from qavg.core.arrays import Floats, Ints
from qavg.core.parallel.piece import checkpoint
from qavg.data.design import Design
from qavg.data.rows import Reader
from qavg.data.series import LaggedSeries
from qavg.ensemble.candidates import Terms
from qavg.methods.threshold.algorithm import Threshold, ThresholdFit
from qavg.results.series import SeriesMethod

PATHS = 5000
_PATH_COPIES = 4  # of the simulated lags, while a step is taken


@dataclass(frozen=True, kw_only=True)
class TAR(Threshold, SeriesMethod[ThresholdFit]):
    lagged: LaggedSeries
    title = "Threshold Autoregression"

    def models(self, design: Design) -> list[Terms]:
        return [tuple(range(order)) for order in range(1, len(design.terms) + 1)]

    def describe(self, design: Design, terms: Terms) -> str:
        return f"AR({len(terms)})"

    def reader(self, design: Design) -> Reader:
        return self.lagged.lags

    def at_horizon(self, design: Design) -> Design:
        return self.lagged.design(self.horizon)

    def forward(
        self, design: Design, fit: ThresholdFit, later: pd.DataFrame, response: Floats, steps: Ints
    ) -> Floats:
        """A mean beyond one step is simulated. A row whose lags have a gap gets NaN."""
        lags = self.lagged.lags
        past = lags.past(response, steps, steps - self.horizon)
        is_known = ~np.isnan(past).any(axis=1) & (steps >= self.horizon)
        values = np.full(len(steps), np.nan)
        if self.horizon == 1 or fit.tau is not None:
            values[is_known] = fit.rule.apply(lags.rows(past[is_known]))
            return values
        for row in np.flatnonzero(is_known):
            values[row] = self.simulate(design, fit, past[[row]], self.horizon, PATHS)[-1]
        return values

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
