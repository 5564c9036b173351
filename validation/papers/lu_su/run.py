"""Lu and Su (2015), Jackknife model averaging for quantile regressions: all tables and figures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg import jma, score
from validation.papers import applications as real, cells, study
from validation.papers.lu_su import figures as lu_su_figures, runs as lu_su_runs, wage as lu_su_wage
from validation.papers.lu_su.runs import CRITERIA, TAUS
from validation.papers.lu_su.tables import TABLE_2, TABLE_3
from validation.papers.resume import Runs
from validation.report import Report

ROUNDING = 1e-9


class Form(NamedTuple):
    wage: lu_su_wage.Form = lu_su_wage.Form()
    figures: lu_su_figures.Form = lu_su_figures.Form()
    windows: Sequence[int] = real.WINDOWS
    months: int | None = None


FORMS = {
    "full": Form(),
    "short": Form(figures=lu_su_figures.Form(runs=100, r2=(0.1, 0.5, 0.9))),
    "quick": Form(
        wage=lu_su_wage.Form(blocks=2, block_size=10, train_sizes=(50,)),
        figures=lu_su_figures.Form(runs=20, sizes=(50,), r2=(0.5,), heteroskedastic=(True,)),
        windows=(48,),
        months=72,
    ),
}


def run(report: Report, quick: bool) -> None:
    form = study.form(quick, FORMS)
    tally = cells.Tally(report)
    runs = Runs()
    correlations(report, tally, "Table 1", real.STOCK_CORRELATIONS, real.stock_correlations())
    tables_2_and_3(report, tally, runs, form)
    correlations(report, tally, "Table 4", real.WAGE_CORRELATIONS, lu_su_wage.correlations())
    lu_su_wage.table_5(report, tally, runs, form.wage)
    lu_su_figures.figures(report, tally, runs, form.figures)
    tally.close()
    report.text(f"The runs took {runs.seconds:.0f} s of CPU time.")


def correlations(
    report: Report, tally: cells.Tally, table: str, paper: dict[str, float], ours: pd.Series
) -> None:
    """A correlation agrees if it rounds to the printed one."""
    report.heading(f"Lu and Su, {table}: correlations with the response")
    both = pd.DataFrame({"paper": paper, "ours": ours[list(paper)]})
    report.table(both.reset_index(names="predictor"), ".3f")
    exemption = real.rebuilt_data() if table == "Table 1" else None
    for name, printed in paper.items():
        tally.add(table, name, round(float(ours[name]), 3) == printed, exemption)


def tables_2_and_3(report: Report, tally: cells.Tally, runs: Runs, form: Form) -> None:
    stock = real.load_stock(form.months)
    forecasts = {
        (tau, window): stock_forecasts(runs, stock, tau, window)
        for tau in TAUS
        for window in form.windows
    }
    scores = {}
    for (tau, window), each in forecasts.items():
        actual = stock["excess_return"][window:]
        result = score(actual, each[list(CRITERIA)], tau, benchmark=each["benchmark"])
        scores[tau, window] = result.scores
    report.heading(f"Lu and Su, Table 2: out-of-sample R², {len(stock)} months of stock returns")
    stock_table(report, tally, "Table 2", TABLE_2, scores, "r2")
    report.heading("Lu and Su, Table 3: their violation rates")
    stock_table(report, tally, "Table 3", TABLE_3, scores, "violation_rate")
    rebuilt = real.rebuilt_data()
    for (tau, window), each in scores.items():
        place = f"at τ = {tau}, T1 = {window}"
        tally.add("Table 2", f"JMA is best {place}", each["r2"].idxmax() == "jma", rebuilt)
        if tau == 0.05:
            nearest = (each["violation_rate"] - tau).abs().idxmin()
            tally.add("Table 3", f"JMA is best {place}", nearest == "jma", rebuilt)
    gap = max(gap_from_jma(stock, *place, each.iloc[0]) for place, each in forecasts.items())
    report.check(
        gap < ROUNDING,
        f"the shared fits give jma's own first forecasts, to {gap:.0e}; the limit is {ROUNDING}",
    )


def stock_forecasts(runs: Runs, stock: pd.DataFrame, tau: float, window: int) -> pd.DataFrame:
    X = stock[list(real.STOCK_CORRELATIONS)].to_numpy()
    y = stock["excess_return"].to_numpy()
    months = runs(lu_su_runs.one_month, len(y) - window, X, y, tau, window)
    return pd.DataFrame(months, stock.index[window:], [*CRITERIA, "benchmark"])


def gap_from_jma(stock: pd.DataFrame, tau: float, window: int, first: pd.Series) -> float:
    fits = {name: jma(real.STOCK_FORMULA, stock[:window], tau, criterion=name) for name in CRITERIA}
    return np.abs([fit.predict(stock)[window] - first[name] for name, fit in fits.items()]).max()


def stock_table(
    report: Report,
    tally: cells.Tally,
    table: str,
    paper: dict[float, list[tuple[float, ...]]],
    scores: dict[tuple[float, int], pd.DataFrame],
    column: str,
) -> None:
    rebuilt = real.rebuilt_data()
    rows = []
    for (tau, window), each in scores.items():
        row: dict[str, object] = {"tau": tau, "T1": window}
        for name, printed in zip(CRITERIA, paper[tau][real.WINDOWS.index(window)], strict=True):
            ours = each[column][name]
            row[name] = f"{printed:.3f} / {study.with_error(ours, each[f'{column}_se'][name])}"
            agrees = abs(ours - printed) <= real.SAME_SCORE
            tally.add(table, f"{name} at τ = {tau}, T1 = {window}", agrees, rebuilt)
        rows.append(row)
    report.text(
        "Each cell is the paper's figure / ours (its standard error over the months), and agrees "
        f"within {real.SAME_SCORE}."
    )
    report.table(pd.DataFrame(rows))
