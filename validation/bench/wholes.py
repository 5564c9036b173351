"""The whole process, smooths and censored fits: each whole call, against quantreg's."""

from functools import partial

import numpy as np
import pandas as pd

from qavg import crq, rq
from validation.bench.timing import ONE_THREAD, best_times, in_r, python, race
from validation.quantreg.censored import survival
from validation.quantreg.tally import load_loops
from validation.report import Report
from validation.rlink import r

ROWS = 10_000
# With its own settings, rqss runs out of work space on a thousand values of each variable.
_RQSS = """
    room <- sfn.control(tmpmax = 1e7, nsubmax = 1e7, nnzlmax = 2e7)
    rqss(as.formula(formula), data = smooth_data, control = room)
""".strip()


def _process(report: Report) -> None:
    random = np.random.default_rng(0)
    X = random.normal(size=(2000, 4))
    y = X.sum(axis=1) + random.normal(size=2000)
    ours = partial(rq, y, X, "all", **ONE_THREAD)
    ours()
    report.heading("The whole process")
    race(report, "2,000 x 5", python(ours), in_r("rq(y ~ X, -1)", X=X, y=y), limit=1)


def _smooths(report: Report, digits: int | None, constraint: str) -> None:
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.uniform(0, 10, (ROWS, 2)), columns=["x", "z"])
    if digits is not None:
        data = data.round(digits)
    data["u"] = random.normal(size=ROWS)
    data["y"] = np.sin(data.x) + (data.z - 5) ** 2 / 25 + data.u + random.normal(size=ROWS)
    formula = f"y ~ u + qss(x, lambda = 1) + qss(z, lambda = 1, constraint = '{constraint}')"
    r("smooth_data <<- data; 0", data=data)
    ours = partial(rq, formula, data, **ONE_THREAD)
    ours()
    theirs = in_r(
        _RQSS if digits == 2 else "rqss(as.formula(formula), data = smooth_data)", formula=formula
    )
    case = f"{data.x.nunique():,} values of each, constraint {constraint}"
    race(report, case, python(ours), theirs, limit=2, rounds=1 if digits is None else 3)


def _censored(report: Report) -> None:
    data = survival(2000, 0)
    ours = partial(crq, "y ~ x + g", data, np.arange(1, 10) / 10, event="seen", **ONE_THREAD)
    theirs = in_r("crq(Surv(y, seen) ~ x + g, data = data, method = 'PengHuang')", data=data)
    report.heading("Censoring, on 2,000 rows")
    report.text(
        "Peng and Huang: qavg {:.3g} s, R {:.3g} s".format(*best_times(python(ours), theirs))
    )
    data = data.assign(y=data.y.clip(upper=0.5), limit=0.5)
    ours = partial(crq, "y ~ x + g", data, right=0.5, **ONE_THREAD)
    theirs = in_r("crq(Curv(y, limit, 'right') ~ x + g, 0.5, data, method = 'Powell')", data=data)
    report.text(
        "Powell: qavg {:.3g} s, R {:.3g} s from one start".format(*best_times(python(ours), theirs))
    )


def run(report: Report, quick: bool) -> None:
    load_loops()
    _process(report)
    _censored(report)
    report.heading(f"Two smooths on {ROWS:,} rows")
    for digits in (1, 2):
        for constraint in ("N", "V"):
            _smooths(report, digits, constraint)
    if not quick:  # R takes many minutes
        _smooths(report, None, "N")
