"""Do 90% prediction intervals from 100 rows cover 90% of the other rows?"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qavg import csa, jma, rq
from validation.beyond.accuracy.sources import Source, random_splits, rare_dummies, real
from validation.report import Report

ROWS = 100
LEVEL = 0.9
TAILS = [0.05, 0.95]
LOW = 0.88
HIGH = 0.94
METHODS: dict[str, Callable[..., Any]] = {
    "csa": csa,
    "csa average": partial(csa, select="average"),
    "jma": jma,
    "rq": rq,
}


@rare_dummies()
def _limits(formula: str, train: pd.DataFrame, test: pd.DataFrame) -> dict[str, pd.DataFrame]:
    calibrated = {
        name: method(formula, train, n_jobs=1, progress=False).predict_interval(test, LEVEL)
        for name, method in METHODS.items()
    }
    return calibrated | {"rq, uncalibrated": rq(formula, train, TAILS).predict(test, monotone=True)}


def split_scores(source: Source, splits: int) -> pd.DataFrame:
    """For each split and method, the share of held-out rows covered, and the relative width."""
    response = source.data.columns[0]
    rows = []
    unconditional = np.ptp(source.data[response].quantile(TAILS))
    for train in random_splits(source, ROWS, splits):
        test = source.data.drop(index=source.data.index[train])
        for name, limits in _limits(source.formula, source.data.iloc[train], test).items():
            lower, upper = limits.to_numpy().T
            covered = test[response].between(lower, upper).mean()
            rows.append((source.name, name, covered, (upper - lower).mean() / unconditional))
    return pd.DataFrame(rows, columns=["data", "method", "coverage", "width"])


def _by_data(cells: pd.Series) -> pd.DataFrame:
    return cells.unstack(sort=False).reset_index()


def run(report: Report, quick: bool) -> None:
    splits = 3 if quick else 50
    scores = pd.concat([split_scores(source, splits) for source in real()])
    groups = scores.groupby(["data", "method"], sort=False)
    mean = groups.mean()
    error = groups.sem()
    report.heading(f"{LEVEL:.0%} prediction intervals from {ROWS} rows, {splits} splits")
    report.text("The percentage of held-out rows covered, with its standard error:")
    shown = mean.coverage.combine(error.coverage, lambda m, e: f"{100 * m:.1f} ({100 * e:.1f})")
    report.table(_by_data(shown))
    report.text("The mean width, as a share of the response's own 5 to 95% range:")
    report.table(_by_data(mean.width), ".2f")
    spread = groups.coverage.std().unstack()[list(METHODS)].to_numpy()
    report.text(
        f"From one training sample to another, coverage has a standard deviation of "
        f"{100 * spread.min():.1f} to {100 * spread.max():.1f} points."
    )
    # A few splits are too noisy for a limit on each data set, so the quick form pools them.
    for name in METHODS:
        each = mean.coverage.xs(name, level="method")
        low, high = (each.mean(), each.mean()) if quick else (each.min(), each.max())
        found = f"{low:.1%} over all data sets" if quick else f"{low:.1%} to {high:.1%}"
        report.check(low >= LOW and high <= HIGH, f"{name} covers {found}; limit 88 to 94%")
