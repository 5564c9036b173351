"""The time of a default summary, beside nid's and that of quantreg's bootstrap."""

from functools import partial
from typing import Any

import pandas as pd

from qavg import rq
from validation.bench.rq import normal_data
from validation.bench.timing import ONE_THREAD, best_times, in_r, python, race
from validation.report import Report

AS_LONG = 1.03  # times; the two do the same work, up to the clock's noise


def _summary(y: Any, X: Any, tau: float, **options: Any) -> Any:
    return rq(y, X, tau, **options, **ONE_THREAD).summary()


def run(report: Report, quick: bool) -> None:
    rows = []
    for n, tau in [(1000, 0.5), (1000, 0.1), (20_000, 0.01), (1_000_000, 0.5)][
        : 2 if quick else None
    ]:
        summary = partial(_summary, *normal_data(n, 10), tau)
        times = best_times(python(summary), python(partial(summary, se="nid")), rounds=5)
        rows.append((n, str(tau), dict(summary().facts)["Standard errors"], *times))
    table = pd.DataFrame(rows, columns=["rows", "tau", "chosen", "default, s", "nid, s"])
    report.heading("A fit and its summary, with 10 columns, on one thread")
    report.table(table, ".3g")
    for _, row in table[table.chosen == "nid"].iterrows():
        ratio = row["default, s"] / row["nid, s"]
        report.check(ratio <= AS_LONG, f"on {row.rows:,} rows, {ratio:.2f} times nid's time")

    y, X = normal_data(1000, 10)
    theirs = in_r("summary(rq(y ~ X - 1, 0.1), se = 'boot')", y=y, X=X)
    race(report, "200 draws of 1,000 x 10", python(partial(_summary, y, X, 0.1)), theirs, limit=2)
