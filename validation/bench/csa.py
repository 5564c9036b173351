"""The whole `csa` call against `rq.fit.br` in a loop over the same subsets and rows."""

from functools import partial

import numpy as np
import pandas as pd

from qavg import csa, datasets
from validation.bench.timing import (
    ONE_THREAD,
    Clock,
    best_times,
    in_new_process,
    in_r,
    python,
    race,
)
from validation.report import Report

WAGE = [
    "profocc",
    "educ",
    "tenure",
    "female",
    "servocc",
    "married",
    "trade",
    "smsa",
    "services",
    "clerocc",
]
LOOP = """for (s in subsets) {
  Z <- cbind(1, X[, s])
  for (i in rows) sum(Z[i, ] * rq.fit.br(Z[-i, ], y[-i], tau)$coefficients)
}"""


def _r_loop(data: pd.DataFrame, tau: float, rows: int) -> Clock:
    """R on every subset, leaving out only `rows` rows, scaled to all of them."""
    X = data.drop(columns="y")
    fit = csa("y ~ .", data, tau)
    subsets = [X.columns.get_indexer(s) + 1 for size in fit.subsets.values() for s in size]
    chosen = np.linspace(1, len(data), rows).round()
    return in_r(
        LOOP, len(data) / rows, X=X.to_numpy(), y=data.y, tau=tau, subsets=subsets, rows=chosen
    )


def _ours(data: pd.DataFrame, tau: float = 0.5, n_jobs: int = 1) -> Clock:
    return python(partial(csa, "y ~ .", data, tau, n_jobs=n_jobs, progress=False))


def _plain(data: pd.DataFrame, tau: float) -> Clock:
    """The same subsets, each fitted once."""
    return python(
        lambda: [csa("y ~ .", data, tau, k=k, **ONE_THREAD) for k in range(1, data.shape[1])]
    )


def run(report: Report, quick: bool) -> None:
    wage = datasets.load_wage()
    small = datasets.make_lee_shin(150).data
    medium = datasets.make_lee_shin(2000, k=10).data
    cases = [
        ("n = 150, K = 20", small, 10, (200, 200)),
        ("wage", wage[WAGE].assign(y=wage.lwage), 8, (150, 150)),
        ("n = 2,000, K = 10", medium, 3, (1000, 1000)),
    ]
    report.heading("csa against R")
    for name, data, rows, limits in cases[: 1 if quick else None]:
        for tau, limit in zip((0.05, 0.5), limits, strict=True):
            race(report, f"{name}, tau = {tau}", _ours(data, tau), _r_loop(data, tau, rows), limit)
            whole, plain = best_times(_ours(data, tau), _plain(data, tau))
            report.text(f"  leave-one-out costs {whole / plain:.1f} times the plain fits")
    if not quick:
        _scaling(report, medium)


def _scaling(report: Report, medium: pd.DataFrame) -> None:
    report.heading("Scaling")
    for tau in (0.05, 0.5):
        less, more = best_times(
            *(_ours(datasets.make_lee_shin(n, k=10).data, tau) for n in (1000, 10_000))
        )
        figures = f"{less:.3g} s to {more:.3g} s, {more / less:.1f} times (limit 15)"
        report.check(more / less <= 15, f"n from 1,000 to 10,000, tau = {tau}: {figures}")
    one, two = best_times(_ours(medium), _ours(medium, n_jobs=2), rounds=7)
    report.check(
        one / two >= 1.7, f"two threads at n = 2,000: {one / two:.2f} times one (limit 1.7)"
    )
    seconds, memory = in_new_process(
        "import qavg\nqavg.csa('y ~ .', qavg.datasets.make_lee_shin(100_000, k=10).data, n_jobs=1)"
    )
    report.check(
        memory < 1024, f"n = 100,000, K = 10: {seconds:.0f} s, {memory:.0f} MB (limit 1,024)"
    )
