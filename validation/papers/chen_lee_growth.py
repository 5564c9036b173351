"""Chen and Lee's section 5: what screening selects on FRED-QD, and how well that forecasts."""

from collections import Counter
from functools import partial

import pandas as pd

import qavg
from validation.papers import fred
from validation.papers.chen_lee_printed import FAVOURITES, NFCI
from validation.report import Report

PERIODS = {11: ("2007Q3", "2022Q3"), 12: ("2007Q3", "2009Q2"), 13: ("2020Q1", "2022Q3")}
OTHERS = {"lasso": qavg.lasso, "csa, k ≤ 3": partial(qavg.csa, k=[1, 2, 3]), "NFCI": fred.on_nfci}
Selections = dict[tuple[str, int], pd.Series]  # by method and window: a list of names a quarter


def run(report: Report, windows: tuple[int, ...]) -> None:
    data = fred.load()
    report.heading("Section 5: growth at risk on FRED-QD, tau = 0.05")
    shape = (len(data), data.shape[1] - 2)
    report.check(shape == (141, 243), f"the quarters and series are {shape} (paper: (141, 243))")
    without = {}
    beside = {}
    for window in windows:
        selected, result = _select(data, window, fred.FORMULA, OTHERS)
        without |= selected
        beside |= _select(data, window, "growth ~ .", {})[0]
        report.text(f"Window {window}: {fred.benchmark(result)} The paper gives no scores.")
        report.table(fred.scores(result))
    for table in PERIODS:
        _favourites(report, table, without)
    _nfci(report, beside)


def _select(
    data: pd.DataFrame, window: int, formula: str, others: dict
) -> tuple[Selections, qavg.BacktestResult]:
    screens = {m: fred.Remembered(partial(qavg.screen, method=m)) for m in ("qpcs", "qpcfr")}
    result = fred.backtest(screens | others, data, window, formula)
    return {
        (name, window): pd.Series({q: fit.selected for q, fit in each.fits.items()}).sort_index()
        for name, each in screens.items()
    }, result


def _count(selected: pd.Series, table: int) -> tuple[Counter[str], int]:
    during = selected.loc[slice(*PERIODS[table])]
    return Counter(name for names in during for name in names), len(during)


def _favourites(report: Report, table: int, selections: Selections) -> None:
    rows = []
    for (method, window), printed in FAVOURITES[table].items():
        if (method, window) in selections:
            counts, quarters = _count(selections[method, window], table)
            theirs = ", ".join(f"{name} {n}/{counts[name]}" for name, n in printed.items())
            ours = ", ".join(f"{name} {n}" for name, n in counts.most_common(5))
            rows.append([method, window, quarters, theirs, ours])
    if rows:
        report.heading("Table {}: the series selected, {} to {}".format(table, *PERIODS[table]))
        columns = ["method", "window", "quarters", "the paper's five: its count/ours", "our five"]
        report.table(pd.DataFrame(rows, columns=columns))


def _nfci(report: Report, selections: Selections) -> None:
    report.heading("Table 14: the quarters in which the NFCI is selected, when it is offered")
    rows = []
    for table, printed in NFCI.items():
        for key in filter(selections.__contains__, printed):
            counts, quarters = _count(selections[key], table)
            span = f"{max(pd.Period(PERIODS[table][0]), selections[key].index[0])} to "
            rows.append([span + PERIODS[table][1], *key, quarters, printed[key], counts["NFCI"]])
    columns = ["period", "method", "window", "quarters", "paper", "ours"]
    report.table(pd.DataFrame(rows, columns=columns))
