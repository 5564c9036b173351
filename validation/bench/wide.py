"""One fit with hundreds of columns, against the approximate conquer and the exact solvers."""

import warnings
from typing import Any

import numpy as np

from validation.bench.peers import IN_PYTHON, IN_R, contest
from validation.report import Report
from validation.rlink import robjects

# Rows, columns, and the limit for our time over conquer's.
SIZES = [(5000, 100, 1.5), (20_000, 200, 1.5), (5000, 500, 3)]
TOO_SLOW = {"R br", "scikit-learn", "statsmodels"}
# On other columns, only the quickest exact peers are run.
KEPT = {"conquer", "pyqreg2 ipm", "R pfnb"}


def wide_data(n: int, p: int, is_awkward: bool = False) -> tuple[Any, Any]:
    """With t errors of 3 degrees. Awkward columns are correlated, and of many sizes."""
    random = np.random.default_rng(0)
    X = random.normal(size=(n, p))
    if is_awkward:
        X = np.cumsum(X, axis=1) / np.sqrt(np.arange(1, p + 1))
    X[:, 0] = 1
    y = X.sum(axis=1) + random.standard_t(3, n)
    if is_awkward:
        X[:, 1:] *= 10.0 ** random.integers(-3, 4, p - 1)
    return y, X


def run(report: Report, quick: bool) -> None:
    report.text(f"R's BLAS is {robjects().r('sessionInfo()$BLAS')[0]}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for n, p, limit in SIZES[: 1 if quick else None]:
            found = contest(report, *wide_data(n, p), 0.5, rounds=7, without=TOO_SLOW)
            ratio = found.ours / found.approximate
            report.check(ratio <= limit, f"{ratio:.2f} times conquer's time (limit {limit})")
            report.text(f"  {found.best_exact / found.ours:.1f} times as fast as {found.best_name}")
        report.heading("Correlated columns of many sizes, in a tail")
        without = {*IN_R, *IN_PYTHON} - KEPT
        found = contest(report, *wide_data(5000, 100, is_awkward=True), 0.1, 3, without)
        report.text(f"  {found.ours / found.approximate:.2f} times conquer's time")
