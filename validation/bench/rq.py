"""One fit from (y, X), against quantreg, statsmodels and scikit-learn."""

import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn.linear_model import QuantileRegressor

from qavg import check_loss, rq
from validation.bench.timing import Clock, best_times, python
from validation.report import Report
from validation.rlink import robjects, to_r

# The most rows at which a peer is run; beyond that it takes many times longer than the others.
MOST = {"R br": 5000, "scikit-learn": 5000, "statsmodels": 100_000}


def _data(n: int, p: int) -> tuple[Any, Any]:
    random = np.random.default_rng(0)
    X = random.normal(size=(n, p))
    X[:, 0] = 1
    return X.sum(axis=1) + random.normal(size=n), X


def _peers(y: Any, X: Any, tau: float) -> dict[str, Callable[[], Any]]:
    fit = robjects().r["rq.fit"]
    matrix = to_r(X)
    response = to_r(y)

    def quantreg(method: str) -> Callable[[], Any]:
        return lambda: list(fit(matrix, response, tau=tau, method=method).rx2("coefficients"))

    theirs = QuantileRegressor(quantile=tau, alpha=0, fit_intercept=False)
    peers = {"qavg": lambda: rq(y, X, tau).params}
    peers |= {f"R {method}": quantreg(method) for method in ("br", "fn", "pfn")}
    peers |= {"statsmodels": lambda: sm.QuantReg(y, X).fit(tau).params}
    peers |= {"scikit-learn": lambda: theirs.fit(X, y).coef_}
    return {name: call for name, call in peers.items() if len(y) <= MOST.get(name, len(y))}


def _case(report: Report, n: int, p: int, tau: float) -> None:
    (y, X) = _data(n, p)
    coefs = {}

    def clock(name: str, call: Callable[[], Any]) -> Clock:
        return python(lambda: coefs.update({name: np.asarray(call())}))

    clocks = {name: clock(name, call) for name, call in _peers(y, X, tau).items()}
    times = dict(zip(clocks, best_times(*clocks.values(), rounds=1), strict=True))
    close = ["qavg", *sorted(times.keys() - {"qavg"}, key=times.get)[:2]]
    times |= zip(
        close, best_times(*map(clocks.get, close), rounds=15 if n < 10**5 else 5), strict=True
    )
    losses = [f"{check_loss(y, X @ coefs[name], tau):.12f}" for name in times]
    report.heading(f"{n:,} x {p}, tau = {tau}")
    report.table(pd.DataFrame({"solver": list(times), "seconds": times.values(), "loss": losses}))
    ours = times.pop("qavg")
    best = min(times, key=times.get)
    report.check(
        times[best] >= 2 * ours, f"{times[best] / ours:.1f} times as fast as {best} (bar 2)"
    )


def run(report: Report, quick: bool) -> None:
    robjects().r("options(warn = -1)")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for n, p in [(5000, 20), (100_000, 20), (1_000_000, 10)][: 1 if quick else None]:
            for tau in (0.1, 0.5):
                _case(report, n, p, tau)
    y, X = _data(1_000_000, 10)
    tracemalloc.start()
    rq(y, X)
    ratio = tracemalloc.get_traced_memory()[1] / X.nbytes
    tracemalloc.stop()
    report.check(ratio <= 3, f"1,000,000 x 10 allocates at most {ratio:.1f} times X (bar 3)")
