"""Chen and Lee, Predictive quantile regression with high-dimensional predictors: all tables."""

import time
from itertools import chain, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.datasets import make_chen_lee
from validation.papers import chen_lee_growth, fred, study
from validation.papers import chen_lee_runs as runs
from validation.papers.chen_lee_printed import MEASURES, SECONDS, SIMULATIONS
from validation.report import Report

PAPER_RUNS = 50
DIGITS = {"MQE": 3, "exact": 0, "TP": 2, "FP": 2}
RANKS = MEASURES[4:]


class Form(NamedTuple):
    runs: dict[int, int]  # by table
    taus: tuple[float, ...] = runs.TAUS
    timings: int = 100
    windows: tuple[int, ...] = fred.WINDOWS


FORMS = {
    "full": Form(dict.fromkeys(runs.SETTINGS, PAPER_RUNS)),
    "short": Form(dict.fromkeys(runs.SETTINGS, 10) | {1: PAPER_RUNS, 7: PAPER_RUNS}, timings=20),
    "quick": Form({1: 2, 7: 3}, (0.5,), 2, (120,)),
}


def run(report: Report, quick: bool) -> None:
    form = study.form(quick, FORMS)
    report.text(
        "Cells are the paper's figure / ours (standard error). MQE is the check loss over 10 new "
        "periods, 'exact' the selections of just the true set, scaled to 50 runs, and TP and FP "
        "the true and false predictors selected. A star marks a gap above 3 standard errors of "
        "the difference, which count the paper's 50 runs too."
    )
    records = {
        table: _simulate(report, table, count, form.taus) for table, count in form.runs.items()
    }
    report.heading("The bars")
    _bars(report, records)
    _same_as_option(report)
    _timing(report, form.timings)
    chen_lee_growth.run(report, form.windows)


def _simulate(report: Report, table: int, count: int, taus: tuple[float, ...]) -> pd.DataFrame:
    design, rho, phi = runs.SETTINGS[table]
    report.heading(f"Table {table}: section 4.{design}, rho = {rho}, phi = {phi}, {count} runs")
    records = pd.DataFrame(
        record
        for tau in taus
        for record in chain(*study.monte_carlo(runs.one_run, count, table, tau))
    )
    records["exact"] *= PAPER_RUNS
    cells = records.groupby(["tau", "method", "penalty"])
    printed = pd.DataFrame(SIMULATIONS[table], list(product(runs.TAUS, runs.METHODS)), MEASURES)
    rows = []
    strict = []
    for (tau, method), paper in printed.iterrows():
        if tau in taus:
            ours, other = (cells.get_group((tau, method, p)) for p in ("size", "predictors"))
            labels = {"tau": tau, "method": method}
            rows.append(labels | _beside(paper, ours) | {"ranks of x1 to x4": _ranks(paper, ours)})
            strict.append(
                labels | {m: study.mean_with_error(other[m], d) for m, d in DIGITS.items()}
            )
    report.table(pd.DataFrame(rows))
    report.text('With `penalty="predictors"`, which the paper does not have:')
    report.table(pd.DataFrame(strict))
    return records


def _beside(paper: pd.Series, ours: pd.DataFrame) -> dict[str, str]:
    return {
        name: f"{paper[name]:.{digits}f} / {study.mean_with_error(ours[name], digits)}"
        + ("*" if _far(paper[name], ours[name]) else "")
        for name, digits in DIGITS.items()
    }


def _far(printed: float, ours: pd.Series) -> bool:
    """The paper gives no spread, so ours stands in; a count has the binomial's."""
    variance = ours.var()
    count = len(ours)
    if count < 10:  # too few runs to judge by
        return False
    if ours.name in ("TP", "FP"):  # whole numbers with the printed mean vary at least so much
        variance = max(variance, printed % 1 * (1 - printed % 1))
    if ours.name == "exact":
        pooled = (PAPER_RUNS * printed + ours.sum()) / (PAPER_RUNS + count)
        variance = pooled * (PAPER_RUNS - pooled)
    return bool(abs(ours.mean() - printed) > 3 * np.sqrt(variance * (1 / count + 1 / PAPER_RUNS)))


def _ranks(paper: pd.Series, ours: pd.DataFrame) -> str:
    """As in the paper, a predictor that is not always selected has no mean rank."""
    if ours["method"].iloc[0] == "lasso":
        return ""
    both = (paper[RANKS], ours[RANKS].mean(skipna=False))
    return " / ".join(" ".join(f"{rank:.1f}" for rank in ranks) for ranks in both).replace(
        "nan", "-"
    )


def _bars(report: Report, records: dict[int, pd.DataFrame]) -> None:
    for table, method in product((1, 7), ("qpcs", "qpcfr")):
        found = records[table].query("method == @method and penalty == 'size'")["TP"] == 4
        claim = f"Table {table}: {method} finds all four in {found.sum()} of {len(found)} runs"
        if (table, method) == (7, "qpcs"):
            report.text(
                f"- {claim} (paper: all). This is not checked: in this design QPCS conditions a "
                "true predictor on its close neighbours, which on rare occasions hides it."
            )
        else:
            report.check(found.all(), f"{claim} (bar: all)")
    strict = records[7].query("method == 'qpcfr' and penalty == 'predictors'")
    for tau, exact in (strict["exact"] > 0).groupby(strict["tau"]):
        bar = len(exact) * 9 // 10
        report.check(
            exact.sum() >= bar,
            f"Table 7, tau = {tau}: qpcfr with penalty='predictors' selects just the true set in "
            f"{exact.sum()} of {len(exact)} runs (bar: {bar})",
        )


def _same_as_option(report: Report) -> None:
    train = runs.draw(1, 0.2, 0)[0]
    gaps = []
    for method in ("qpcfr", "lasso"):
        read = runs.under_log_p(runs.fit(method, train, 0.2), train)
        asked = runs.fit(method, train, 0.2, penalty="predictors").params
        gaps.append(asked.sub(read, fill_value=0).abs().max())
    claim = f"a fit with penalty='predictors' equals the one read off the path to {max(gaps):.0e}"
    report.check(max(gaps) < 1e-8, f"{claim} (bar: 1e-8)")


def _timing(report: Report, count: int) -> None:
    report.heading(f"Table 10: seconds a fit at n = 100, p = 500, {count} runs")
    samples = [make_chen_lee(100, p=500, seed=seed).data for seed in range(count)]
    rows = []
    for method, printed in SECONDS.items():
        seconds = pd.Series([_seconds(method, data) for data in samples])
        rows.append({"method": method, "paper": printed, "ours": study.mean_with_error(seconds, 4)})
    report.table(pd.DataFrame(rows))
    report.text(
        "Ours are processor times of one thread, at rho = 0.5, phi = 0.2 and tau = 0.5. The "
        "paper's are from its authors' own code and machine, so the ratio is no benchmark."
    )


def _seconds(method: str, data: pd.DataFrame) -> float:
    start = time.thread_time()
    runs.fit(method, data, 0.5)
    return time.thread_time() - start
