"""One fit from (y, X) on narrow data, against the other solvers."""

import tracemalloc
import warnings
from typing import Any

import numpy as np

from qavg import rq
from validation.bench.peers import contest
from validation.report import Report

# The most rows at which a peer is run; beyond that it takes many times longer than the others.
MOST = {"R br": 5000, "scikit-learn": 5000, "statsmodels": 100_000}


def normal_data(n: int, p: int) -> tuple[Any, Any]:
    random = np.random.default_rng(0)
    X = random.normal(size=(n, p))
    X[:, 0] = 1
    return X.sum(axis=1) + random.normal(size=n), X


def _case(report: Report, n: int, p: int, tau: float) -> None:
    without = {name for name, most in MOST.items() if n > most}
    found = contest(report, *normal_data(n, p), tau, 15 if n < 10**5 else 5, without)
    lead = found.best_exact / found.ours
    report.check(lead >= 2, f"{lead:.1f} times as fast as {found.best_name} (limit 2)")


def run(report: Report, quick: bool) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for n, p in [(5000, 20), (100_000, 20), (1_000_000, 10)][: 1 if quick else None]:
            for tau in (0.1, 0.5):
                _case(report, n, p, tau)
    y, X = normal_data(1_000_000, 10)
    tracemalloc.start()
    rq(y, X)
    ratio = tracemalloc.get_traced_memory()[1] / X.nbytes
    tracemalloc.stop()
    report.check(ratio <= 3, f"1,000,000 x 10 allocates at most {ratio:.1f} times X (limit 3)")
