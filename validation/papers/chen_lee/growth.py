"""Chen and Lee's section 5: what screening selects on FRED-QD (Tables 11 to 14)."""

from collections import Counter
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

import qavg
from validation.papers import fred, study
from validation.papers.cells import Tally, unknown
from validation.papers.chen_lee.cells import LIMIT
from validation.papers.chen_lee.printed import FAVOURITES, NFCI
from validation.report import Report

PERIODS = {11: ("2007Q3", "2022Q3"), 12: ("2007Q3", "2009Q2"), 13: ("2020Q1", "2022Q3")}
SCREENS = ("qpcs", "qpcfr")
LISTED = 5  # series in each of the paper's lists
REVISION = 0.25  # the standard deviation of a mock revision, in points of annualised growth
Selections = dict[tuple[str, int], pd.Series]  # by method and window: a list of names a quarter

OTHER_SERIES = unknown(
    "Other series on FRED-QD",
    "Most of the paper's favourite series are not ours, with an intercept or without. For QPCFR, "
    "no better match came from standardising, from a lag of 0 or 2, or from counting interpolated "
    "rows as below the fit. The paper does not name its vintage, and ours runs a year further. "
    "But mock revisions of growth leave most of our lists standing, and do not bring the paper's.",
)


class Reading(NamedTuple):
    intercept: bool = False  # the paper's equation has none
    with_nfci: bool = False
    revision: int | None = None  # the seed of a mock revision of growth


def run(report: Report, tally: Tally, windows: tuple[int, ...], revisions: int) -> None:
    data = fred.load()
    report.heading("Section 5: growth at risk on FRED-QD, tau = 0.05")
    shape = (len(data), data.shape[1] - 2)
    report.check(shape == (141, 243), f"the quarters and series are {shape} (paper: (141, 243))")
    report.text(
        "A series in one of the paper's lists of five is reproduced if it is among our five most "
        "frequent, ties included, without an intercept."
    )
    printed = _select(data, windows, Reading())
    with_intercept = _select(data, windows, Reading(intercept=True))
    for table in PERIODS:
        _favourites(report, tally, table, printed, with_intercept)
    _alike(report, tally, printed)
    _nfci(report, tally, _select(data, windows, Reading(with_nfci=True)))
    if revisions:
        _revised(report, data, printed, min(windows), revisions)


def _select(data: pd.DataFrame, windows: tuple[int, ...], reading: Reading) -> Selections:
    selections = {}
    for method, window in product(SCREENS, windows):
        quarters = data.index[window:]
        names = study.monte_carlo(_in_window, len(quarters), data, method, window, reading)
        selections[method, window] = pd.Series(names, quarters)
    return selections


def _in_window(
    start: int, data: pd.DataFrame, method: str, window: int, reading: Reading
) -> list[str]:
    if reading.revision is not None:
        noise = np.random.default_rng(reading.revision).normal(0, REVISION, len(data))
        data = data.assign(growth=data["growth"] + noise)
    formula = "growth ~ ." if reading.with_nfci else fred.FORMULA
    train = data.iloc[start : start + window]
    options = {"method": method, "intercept": reading.intercept} | study.ALONE
    return list(qavg.screen(formula, train, fred.TAU, **options).selected)


def _during(selected: pd.Series, table: int) -> pd.Series:
    return selected.loc[slice(*PERIODS[table])]


def _count(selected: pd.Series, table: int) -> Counter[str]:
    return Counter(name for names in _during(selected, table) for name in names)


def _most_frequent(counts: Counter[str]) -> set[str]:
    """The first five, and any that tie with the fifth."""
    _, least = counts.most_common(LISTED)[-1]
    return {name for name, count in counts.items() if count >= least}


def _favourites(
    report: Report, tally: Tally, table: int, selections: Selections, with_intercept: Selections
) -> None:
    rows = []
    for key in filter(selections.__contains__, FAVOURITES[table]):
        method, window = key
        printed = FAVOURITES[table][key]
        counts = _count(selections[key], table)
        others = _count(with_intercept[key], table)
        for name in printed:
            agrees = name in _most_frequent(counts)
            tally.add(f"Table {table}", f"{method} {window} {name}", agrees, OTHER_SERIES)
        quarters = len(_during(selections[key], table))
        theirs = ", ".join(f"{k} {n}/{counts[k]}/{others[k]}" for k, n in printed.items())
        ours = ", ".join(f"{name} {n}" for name, n in counts.most_common(LISTED))
        rows.append([method, window, quarters, theirs, ours])
    if rows:
        report.heading("Table {}: the series selected, {} to {}".format(table, *PERIODS[table]))
        theirs = "the paper's five: its count/ours/ours with an intercept"
        columns = ["method", "window", "quarters", theirs, "our five"]
        report.table(pd.DataFrame(rows, columns=columns))


def _alike(report: Report, tally: Tally, selections: Selections) -> None:
    """The paper finds that the two methods select alike."""
    shared = []
    for window in sorted({window for _, window in selections}):
        first, second = (_most_frequent(_count(selections[m, window], 11)) for m in SCREENS)
        shared.append(len(first & second))
    report.text(f"By window, QPCS and QPCFR share {shared} of their five (paper: 4 or 5).")
    tally.add("Table 11", "QPCS and QPCFR select alike", min(shared) > LISTED / 2, OTHER_SERIES)


def _nfci(report: Report, tally: Tally, selections: Selections) -> None:
    report.heading("Table 14: the quarters in which the NFCI is selected, when it is offered")
    rows = []
    for table, printed in NFCI.items():
        for key in filter(selections.__contains__, printed):
            quarters = _during(selections[key], table).index
            ours = _count(selections[key], table)["NFCI"]
            span = f"{quarters[0]} to {quarters[-1]}"
            rows.append([span, *key, len(quarters), printed[key], ours])
            pooled = (printed[key] + ours) / (2 * len(quarters))
            error = np.sqrt(2 * len(quarters) * pooled * (1 - pooled))
            agrees = abs(ours - printed[key]) <= LIMIT * error
            tally.add("Table 14", "{} {}, {}".format(*key, span), agrees)
    columns = ["period", "method", "window", "quarters", "paper", "ours"]
    report.table(pd.DataFrame(rows, columns=columns))
    report.text(f"Two counts agree within {LIMIT} binomial standard errors, which is a weak test.")


def _revised(
    report: Report, data: pd.DataFrame, selections: Selections, window: int, count: int
) -> None:
    report.heading(f"Mock revisions: noise of {REVISION} points in growth, window {window}")
    revised = [_select(data, (window,), Reading(revision=seed)) for seed in range(count)]
    rows = []
    for method in SCREENS:
        key = (method, window)
        before = [name for name, _ in _count(selections[key], 11).most_common(LISTED)]
        lists = [_most_frequent(_count(each[key], 11)) for each in revised]
        kept = pd.Series([len(after.intersection(before)) for after in lists])
        theirs = pd.Series([len(after.intersection(FAVOURITES[11][key])) for after in lists])
        rows.append([method, count, *(study.mean_with_error(n, 1) for n in (kept, theirs))])
    columns = ["method", "revisions", "of our five, still listed", "of the paper's five, listed"]
    report.table(pd.DataFrame(rows, columns=columns))
