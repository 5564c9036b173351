"""Chen and Lee, Predictive quantile regression with high-dimensional predictors: all tables."""

import time
from itertools import product
from typing import NamedTuple

import pandas as pd

from qavg.datasets import make_chen_lee
from validation.papers import fred, study
from validation.papers.cells import Exemption, Tally, explained, unknown
from validation.papers.chen_lee import cells, defaults as chen_lee_defaults, growth, runs
from validation.papers.chen_lee.printed import SECONDS
from validation.papers.chen_lee.runs import PAPER_RUNS, Row
from validation.report import Report

SCREENS = ("qpcs", "qpcfr")
PERSISTENT = (3, 6, 9)  # the tables with phi = 0.8
BREAKDOWNS = (3, 6)  # where the paper's QPCS fails in the tails, and is not said to beat the lasso
SPEED_UP = 20  # of screening over the lasso, in the paper
Results = dict[Row, pd.DataFrame]  # a line a run

# By table and tau.
LASSO_ROWS = {*product((3, 6), runs.TAUS), (2, 0.2), (2, 0.8), (5, 0.2), (9, 0.8)}
LASSO_PENALTY = unknown(
    "The lasso's penalty",
    "Where the predictors are persistent, the paper's lasso keeps fewer false ones than ours and "
    "predicts worse, as a larger penalty would. The table of common penalties puts its cells on "
    "the path of our lasso with an intercept, which points to how a penalty is chosen. The paper "
    "gives no grid. With an intercept, these did not close the gap: raw columns, a coarser or a "
    "shorter grid, a threshold for zero, log p or a doubled penalty in the EBIC, and its loss "
    "taken from a refit or from the objective.",
)
A_TIE = unknown(
    "QPCS beside the lasso in Table 9",
    "Here the two predict about equally well, though each of their losses agrees with the paper's.",
)
CHANCE = explained(
    "Chance in the paper's 50 runs",
    "In section 4.1, x1 to x3 are exchangeable, so their ranks have one expectation, and the "
    "printed ones differ by chance alone. The mean of the three agrees with ours, which was "
    "tested after seeing the gap.",
)
# By table, tau and measure.
LATE_CELLS = {(5, 0.8, "R3"), (6, 0.2, "R4"), (6, 0.8, "R4"), (9, 0.8, "R4")}
LATE_RANKS = unknown(
    "Late ranks under QPCS",
    "In these tails the paper's QPCS takes a true predictor later than ours, on average. The paper "
    "bounds a predictor's number of neighbours but does not say how it is chosen; ours is the "
    "bound. No other number was tried.",
)
OTHER_CODE = explained(
    "Times of other code",
    "The paper times its authors' programs on their machine. qavg's lasso starts each penalty "
    "from the answer to the last, so its whole path costs no more than screening.",
)


class Form(NamedTuple):
    counts: dict[int, int] = dict.fromkeys(runs.SETTINGS, PAPER_RUNS)  # runs, by table
    in_doubt: int = 500  # the runs of a row that is in doubt
    common: int = 100  # the runs at penalties common to all of them
    defaults: dict[int, int] = dict.fromkeys((1, 3, 6, 7), PAPER_RUNS)
    taus: tuple[float, ...] = runs.TAUS
    timings: int = 100
    windows: tuple[int, ...] = fred.WINDOWS
    revisions: int = 10


FORMS = {
    "full": Form(),
    "short": Form(in_doubt=PAPER_RUNS, common=20, timings=20, revisions=2),
    "quick": Form(
        counts={3: 2},
        in_doubt=2,
        defaults={7: 2},
        taus=(0.5,),
        timings=2,
        windows=(120,),
        revisions=0,
    ),
}


def run(report: Report, quick: bool) -> None:
    form = study.form(quick, FORMS)
    report.text(
        "Cells are the paper's figure / ours (standard error). MQE is the check loss over 10 new "
        "periods, 'exact' the selections of just the true set, scaled to 50 runs, and TP and FP "
        "the true and false predictors selected. R1 to R4 are the mean ranks of x1 to x4; NA and a "
        "plus say that one is not always selected. A star marks a gap above 3 standard errors of "
        "the difference, which count the paper's 50 runs too."
    )
    report.text(
        "The paper's equations have no intercept, and nor have these fits. That reading was taken "
        "after Tables 3 and 6 missed with one, as the later tables show."
    )
    tally = Tally(report)
    results: Results = {}
    for table in form.counts:
        results |= _simulate(report, tally, table, form)
    _common_penalty(report, results, form.common)
    _claims(report, tally, results)
    chen_lee_defaults.run(report, form.defaults, form.taus)
    _timing(report, tally, form.timings)
    growth.run(report, tally, form.windows, form.revisions)
    if form == FORMS["full"]:
        tally.close()
    else:
        report.text("Only the full form has the runs to tally the paper's cells.")


def _simulate(report: Report, tally: Tally, table: int, form: Form) -> Results:
    design, rho, phi = runs.SETTINGS[table]
    report.heading(f"Table {table}: section 4.{design}, rho = {rho}, phi = {phi}")
    rows = [Row(table, tau, method) for tau, method in product(form.taus, runs.METHODS)]
    results = {row: _enough_runs(row, form) for row in rows}
    report.table(pd.DataFrame(cells.beside(row, ours) for row, ours in results.items()))
    for row, ours in results.items():
        missed = cells.misses(row, ours)
        for measure in cells.printed(row):
            name = f"{row.method} {row.tau} {measure}"
            exemption = _exemption(row, measure, ours)
            tally.add(f"Table {table}", name, measure not in missed, exemption)
    return results


def _enough_runs(row: Row, form: Form) -> pd.DataFrame:
    """The paper's number, or more for a row that is in doubt or that misses with those."""
    breaks_down = row.table in BREAKDOWNS and row.method == "qpcs" and row.tau != 0.5
    if not breaks_down and row.method != "lasso":
        ours = pd.DataFrame(study.monte_carlo(runs.as_printed, form.counts[row.table], row))
        if len(ours) >= form.in_doubt or not cells.misses(row, ours):
            return ours
    return pd.DataFrame(study.monte_carlo(runs.as_printed, form.in_doubt, row))


def _exemption(row: Row, measure: str, ours: pd.DataFrame) -> Exemption | None:
    if (row.table, row.tau) in LASSO_ROWS and row.method == "lasso":
        return LASSO_PENALTY
    if row.method == "qpcs" and (row.table, row.tau, measure) in LATE_CELLS:
        return LATE_RANKS
    is_exchangeable = runs.SETTINGS[row.table].design == 1 and measure in cells.EXCHANGEABLE
    if is_exchangeable and cells.mean_rank_agrees(row, ours):
        return CHANCE
    return None


def _common_penalty(report: Report, results: Results, count: int) -> None:
    report.heading("The lasso's rows that miss, at one penalty for all runs")
    report.text(
        "Each row's penalty is the one whose FP is nearest to the paper's, so only its other three "
        "cells are evidence. These fits have an intercept: without one, half of the rows still "
        "missed. Both were tried after seeing the gap."
    )
    lines = []
    for row, ours in results.items():
        if row.method == "lasso" and cells.misses(row, ours):
            records = study.monte_carlo(runs.at_each_alpha, count, row)
            fits = {alpha: pd.DataFrame(each[alpha] for each in records) for alpha in runs.ALPHAS}
            false = pd.Series({alpha: fit["FP"].mean() for alpha, fit in fits.items()})
            alpha = (false - cells.printed(row)["FP"]).abs().idxmin()
            lines.append({"table": row.table, "alpha": alpha} | cells.beside(row, fits[alpha]))
    if lines:
        report.table(pd.DataFrame(lines).drop(columns=["method", *cells.RANKS]))


def _claims(report: Report, tally: Tally, results: Results) -> None:
    """What the paper's text concludes from Tables 1 to 9."""
    report.heading("Screening beside the lasso, over all quantiles")
    runs_by_row = pd.concat(results, names=[*Row._fields, "run"])
    lines = []
    for table, block in runs_by_row.groupby("table"):
        losses = block["MQE"].unstack("method")
        found = block["TP"].groupby("method").mean()
        for method in SCREENS:
            lead = (losses["lasso"] - losses[method]).dropna()
            lines.append([table, method, study.mean_with_error(lead), found[method]])
            if table not in BREAKDOWNS:
                claim = f"{method} beats the lasso in Table {table}"
                exemption = A_TIE if (table, method) == (9, "qpcs") else None
                tally.add("Section 4", claim, lead.mean() > 0, exemption)
        if table in PERSISTENT:
            claim = f"QPCS misses more true predictors than QPCFR in Table {table}"
            tally.add("Section 4", claim, found["qpcs"] < found["qpcfr"])
    report.table(pd.DataFrame(lines, columns=["table", "method", "the lasso's extra MQE", "TP"]))


def _timing(report: Report, tally: Tally, count: int) -> None:
    report.heading(f"Table 10: seconds a fit at n = 100, p = 500, {count} runs")
    samples = [make_chen_lee(100, p=500, seed=seed).data for seed in range(count)]
    seconds = pd.DataFrame({m: [_seconds(m, data) for data in samples] for m in SECONDS})
    rows = []
    for method, printed in SECONDS.items():
        ours = seconds[method]
        rows.append({"method": method, "paper": printed, "ours": study.mean_with_error(ours, 4)})
        agrees = abs(ours.mean() - printed) <= cells.LIMIT * ours.sem()
        tally.add("Table 10", method, agrees, OTHER_CODE)
    report.table(pd.DataFrame(rows))
    report.text("Ours are processor times of one thread, at rho = 0.5, phi = 0.2 and tau = 0.5.")
    means = seconds.mean()
    is_faster = means["lasso"] > SPEED_UP * means[list(SCREENS)].max()
    tally.add("Table 10", f"screening is {SPEED_UP} times faster", is_faster, OTHER_CODE)


def _seconds(method: str, data: pd.DataFrame) -> float:
    start = time.thread_time()
    runs.fit(method, data, 0.5, intercept=False)
    return time.thread_time() - start
