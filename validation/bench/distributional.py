"""The time of the effects on a distribution, and how it grows with the rows.

Each call has five controls and three quantiles. "Intervals" is the further time of `conf_int`.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qavg import decompose, qte, rq, uqr
from validation.beyond.effects.published import DECILES, PENSION, pension_data
from validation.report import Report

ONE_THREAD = {"n_jobs": 1, "progress": False}
TAUS = [0.1, 0.5, 0.9]
CONTROLS = "x1 + x2 + x3 + x4 + x5"
ROWS_PER_FIRM = 50
MOST_GROWTH = 20  # of the time, for ten times the rows
CALLS: dict[str, Callable[..., Any]] = {
    "rq, one instrument": partial(rq, f"y ~ {CONTROLS} | dose ~ z1"),
    "rq, two endogenous": partial(rq, f"y ~ {CONTROLS} | dose + other ~ z1 + z2"),
    "uqr": partial(uqr, f"y ~ {CONTROLS}"),
    "uqr, fixed effects": partial(uqr, f"y ~ {CONTROLS} | firm"),
    "qte": partial(qte, "y ~ d", controls=CONTROLS),
    "decompose": partial(decompose, f"y ~ {CONTROLS}", by="d"),
}


def table(rows: int) -> pd.DataFrame:
    random = np.random.default_rng(rows)
    data = pd.DataFrame(random.normal(size=(rows, 7)), columns=[*CONTROLS.split(" + "), "z1", "z2"])
    error = random.standard_t(5, rows)
    data["d"] = 1 * (data["x1"] / 2 + random.logistic(size=rows) > 0)
    data["dose"] = data["z1"] + error / 2 + random.normal(size=rows)
    data["other"] = data["z2"] + error / 2 + random.normal(size=rows)
    data["firm"] = np.arange(rows) // ROWS_PER_FIRM
    return data.assign(y=data.eval(f"{CONTROLS} + d + dose") + error)


def seconds(call: Callable[..., Any], data: pd.DataFrame, taus: Any = TAUS) -> tuple[float, float]:
    """Those of the estimates, and the further ones of their intervals."""
    began = time.perf_counter()
    fits = call(data, taus, **ONE_THREAD)
    fitted = time.perf_counter()
    fits.conf_int()
    return fitted - began, time.perf_counter() - fitted


def run(report: Report, quick: bool) -> None:
    large = 100_000 if quick else 1_000_000
    tables = [table(rows) for rows in (large // 100, large // 10, large)]
    rows = []
    for name, call in CALLS.items():
        _, smaller, larger = (seconds(call, data) for data in tables)  # the first warms up
        rows.append([name, *smaller, *larger, sum(larger) / sum(smaller)])
    sizes = [f"{part}, {len(data):,} rows" for data in tables[1:] for part in ("fit", "intervals")]
    times = pd.DataFrame(rows, columns=["call", *sizes, "growth"])
    report.heading("Effects on a distribution, in seconds on one thread")
    report.table(times, ".3g")
    worst = times["growth"].max()
    report.check(
        worst <= MOST_GROWTH, f"ten times the rows take {worst:.1f} times as long, at most"
    )

    fit, intervals = min(seconds(partial(rq, PENSION), pension_data(), DECILES) for _ in range(3))
    report.text(
        f"Nine quantiles of the 401(k) model take {fit:.2f} s, and intervals {intervals:.2f} s."
    )
