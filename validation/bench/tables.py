"""`auto` at three quantiles: beside tuning LightGBM, and as the rows grow."""

import time
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from qavg import auto, check_loss
from qavg.core.arrays import Floats
from validation.bench.timing import ONE_THREAD, best_times, python
from validation.beyond.accuracy.rivals import boosting
from validation.beyond.accuracy.sources import TAUS
from validation.report import Report

ROWS = (10_000, 100_000, 400_000)
MOST_GROWTH = 1.3  # of the time, over that of the rows


def _friedman(n: int, signal: float = 1.0, seed: int = 0) -> tuple[Floats, Floats]:
    """Friedman's (1991) function of five of ten columns, with noise that grows with a sixth."""
    random = np.random.default_rng(seed)
    X = random.random((n, 10))
    bent = 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2
    centre = bent + 10 * X[:, 3] + 5 * X[:, 4]
    return signal * centre + (0.5 + X[:, 5]) * random.normal(size=n), X


def run(report: Report, quick: bool) -> None:
    report.heading("n = 1,000, 10 predictors")
    # With a weak signal LightGBM's search stops early, which is the harder case to match.
    for case, signal in (("strong signal", 1.0), ("weak signal", 0.1), ("no signal", 0.0)):
        y, X = _friedman(1000, signal)
        ours = python(partial(auto, y, X, TAUS, **ONE_THREAD))
        mine, other = best_times(ours, python(partial(boosting, y, X, TAUS)))
        report.check(mine <= other, f"{case}: auto {mine:.2f} s, tuning LightGBM {other:.2f} s")
    if not quick:
        _scaling(report)


def _scaling(report: Report) -> None:
    report.heading("More rows")
    new_y, new_X = _friedman(20_000, seed=1)
    seconds = []
    for n in ROWS:
        y, X = _friedman(n)
        began = time.perf_counter()
        with threadpool_limits(1):
            fit = auto(y, X, TAUS, **ONE_THREAD)
        seconds.append(time.perf_counter() - began)
        loss = check_loss(new_y, fit.predict(new_X)[0.05], 0.05)
        report.text(f"{n:,} rows: {seconds[-1]:.1f} s, with a loss of {loss:.4f} at τ = 0.05")
    for step in range(1, len(ROWS)):
        more_rows = ROWS[step] / ROWS[step - 1]
        more_time = seconds[step] / seconds[step - 1]
        claim = f"{more_rows:g} times the rows take {more_time:.1f} times as long"
        report.check(more_time <= MOST_GROWTH * more_rows, claim)
