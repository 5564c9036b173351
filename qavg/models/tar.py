"""Threshold autoregression with model averaging (Gao, Zhang, Wang, Chong and Zou)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qavg.core import checks, limits
from qavg.core.parallel.piece import checkpoint
from qavg.core.parallel.runner import Runner
from qavg.data.build import Reading
from qavg.data.calls import entry_point
from qavg.data.design import Design
from qavg.data.series import LaggedSeries
from qavg.ensemble.candidates import CandidateSet, Terms
from qavg.methods.threshold.search import ThresholdGrid
from qavg.models.common import run, run_for_mean
from qavg.models.threshold import Threshold, check_criterion
from qavg.results.threshold import TARResult

_PATH_COPIES = 4  # of the simulated lags, while a step is taken


@entry_point
def tar(
    y: Any, tau: Any = None, *, max_lag: int = 12, delays: Any = None, criterion: str | None = None,
    gamma: float | str = "estimate", grid: Any = None, rows_per_coef: float = 3,
    weights: Any = None, intercept: bool = True, missing: str = "drop", seed: int = 0,
    n_jobs: int = -1, progress: bool | str = "auto",
) -> Any:  # fmt: skip
    """Average threshold autoregressions of orders 1 to `max_lag`.

    Each order finds its own delay d and threshold; the regime at t is set by ``y[t - d]``. All
    candidates use the same rows.

    Parameters
    ----------
    y : Series or array
        Consecutive values. Missing ones at either end are dropped; a gap is an error.
    tau : float, sequence of float or None
        The quantile, or None for the mean.
    max_lag : int
        The largest order.
    delays : int or sequence of int, optional
        The delays to try; by default 1 to `max_lag`.
    criterion, gamma, grid, rows_per_coef
        As in `threshold`.
    weights : array, optional
        A number for each value of the series.
    intercept, missing, seed, n_jobs, progress
        As in `rq`.

    Returns
    -------
    TARResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    In R, one candidate for the mean is ``tsDyn::setar``.

    Examples
    --------
    >>> from qavg import datasets
    >>> fit = tar(datasets.load_macro()["unemp"], max_lag=4)
    >>> [str(quarter) for quarter in fit.forecast(2).index]
    ['2009Q4', '2010Q1']
    """
    max_lag = checks.count("max_lag", max_lag)
    delays = None if delays is None else checks.counts("delays", delays)
    reading = Reading(weights, missing, intercept=intercept)
    lagged = LaggedSeries.of(y, max_lag, delays, reading)
    method = TAR(
        CandidateSet(),
        ThresholdGrid.of(gamma, grid, rows_per_coef),
        check_criterion(criterion, tau, gamma),
        Runner(seed, n_jobs, progress),
        [f"lag{delay}" for delay in lagged.delays],
        lagged,
        reading,
    )
    design = lagged.design(reading)
    design.question_counts("the search for a threshold")
    return run_for_mean(method, design) if tau is None else run(method, design, tau)


tar.takes_series = True  # type: ignore[attr-defined]  # tells `backtest` how to call it


@dataclass(frozen=True)
class TAR(Threshold):
    lagged: LaggedSeries
    reading: Reading

    def _sets(self, design: Design) -> list[Terms]:
        return [tuple(range(order + 1)) for order in range(len(design.terms))]

    def _label(self, design: Design, terms: Terms) -> str:
        return f"AR({len(terms)})"

    def fit(self, design: Design, tau: float | None) -> TARResult:
        fields = self._fields(design, tau)
        fields["_table"].insert(0, "delay", np.array(self.lagged.delays)[fields["_rule"].variable])
        return TARResult(**fields, _lagged=self.lagged)

    def forecast(self, fit: TARResult, steps: int, paths: int) -> list[float]:
        lagged, design = self.lagged, fit._design
        past = lagged.series.to_numpy()[None, : -lagged.depth - 1 : -1]
        if fit.tau is not None:
            lagged.design(self.reading, steps)  # refuses a horizon beyond the series at once
            ahead = self.runner.track(range(2, steps + 1), steps - 1, "horizons")
            later = (self.fit(lagged.design(self.reading, h), fit.tau) for h in ahead)
            return [each._rule(lagged.rows(past, design.intercept))[0] for each in (fit, *later)]
        limits.require_memory(
            _PATH_COPIES * paths * lagged.depth * limits.FLOAT, f"{paths:,} paths", "Lower paths."
        )
        random, means = self.runner.random(), []
        errors = fit._resid - np.average(fit._resid, weights=design.weights)
        for _ in self.runner.track(range(steps), steps, "horizons"):
            checkpoint()
            # The mean of the paths' conditional means has less noise than that of their values.
            expected = fit._rule(lagged.rows(past, design.intercept))
            means.append(float(expected.mean()))
            drawn = expected + random.choice(errors, paths, p=design.weights / design.weights.sum())
            past = np.column_stack([drawn, np.broadcast_to(past, (paths, lagged.depth))[:, :-1]])
        return means
