"""Chen and Lee's simulations with qavg's default, an intercept, and with the stricter EBIC."""

from itertools import product

import pandas as pd

from validation.papers import study
from validation.papers.chen_lee import cells, runs
from validation.papers.chen_lee.runs import Row
from validation.report import Report

PENALTIES = ("size", "predictors")
WEAKLY_DEPENDENT = {1, 7}  # tables in which the paper always finds all four
Results = dict[tuple[Row, str], pd.DataFrame]  # by row and penalty: a line a run


def run(report: Report, counts: dict[int, int], taus: tuple[float, ...]) -> None:
    """`counts` are the runs, by table."""
    results: Results = {}
    for table, count in counts.items():
        report.heading(f"Table {table} with an intercept")
        rows = [Row(table, tau, method) for tau, method in product(taus, runs.METHODS)]
        for row in rows:
            records = study.monte_carlo(runs.with_intercept, count, row)
            results |= {(row, p): pd.DataFrame(each[p] for each in records) for p in PENALTIES}
        report.table(pd.DataFrame(cells.beside(row, results[row, "size"]) for row in rows))
        report.text('With `penalty="predictors"` too, which the paper does not have:')
        report.table(pd.DataFrame(_line(row, results[row, "predictors"]) for row in rows))
    report.heading("The limits for qavg's defaults")
    for table, method in product(sorted(counts.keys() & WEAKLY_DEPENDENT), ("qpcs", "qpcfr")):
        _finds_all(report, [Row(table, tau, method) for tau in taus], results)
    for tau in taus:
        _selects_exactly(report, tau, results[Row(7, tau, "qpcfr"), "predictors"])
    _same_as_option(report)


def _line(row: Row, ours: pd.DataFrame) -> dict[str, object]:
    means = {name: study.mean_with_error(ours[name], d) for name, d in cells.DIGITS.items()}
    return {"tau": row.tau, "method": row.method} | means


def _finds_all(report: Report, rows: list[Row], results: Results) -> None:
    """QPCS conditions a predictor on its neighbours. Only that may be what hides it."""
    missed = [
        (row, run)
        for row in rows
        for run, found in enumerate(results[row, "size"]["TP"])
        if found < len(runs.TRUE)
    ]
    total = sum(len(results[row, "size"]) for row in rows)
    table, _, method = rows[0]
    claim = f"Table {table}: {method} finds all four in {total - len(missed)} of {total} runs"
    hidden = [each for each in missed if method == "qpcs" and _found_without_neighbors(*each)]
    if hidden:
        claim += f", and in {len(hidden)} more with neighbors=0"
    report.check(len(hidden) == len(missed), f"{claim} (limit: all)")


def _found_without_neighbors(row: Row, run: int) -> bool:
    train, _ = runs.draw(row.table, row.tau, run)
    return set(runs.TRUE) <= set(runs.fit(row.method, train, row.tau, neighbors=0).selected)


def _selects_exactly(report: Report, tau: float, ours: pd.DataFrame) -> None:
    exact = (ours["exact"] > 0).sum()
    limit = len(ours) * 9 // 10
    report.check(
        exact >= limit,
        f"Table 7, tau = {tau}: qpcfr with penalty='predictors' selects just the true set in "
        f"{exact} of {len(ours)} runs (limit: {limit})",
    )


def _same_as_option(report: Report) -> None:
    train = runs.draw(1, 0.2, 0)[0]
    gaps = []
    for method in ("qpcfr", "lasso"):
        read = runs.under_log_p(runs.fit(method, train, 0.2), train)
        asked = runs.fit(method, train, 0.2, penalty="predictors").params
        gaps.append(asked.sub(read, fill_value=0).abs().max())
    claim = f"a fit with penalty='predictors' equals the one read off the path to {max(gaps):.0e}"
    report.check(max(gaps) < 1e-8, f"{claim} (limit: 1e-8)")
