"""Lee and Shin, Complete subset averaging for quantile regressions: all tables and figures."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd

from qavg import score
from validation.papers import applications as real, cells, claims, study
from validation.papers.lee_shin import runs as lee_shin_runs, wage as lee_shin_wage
from validation.papers.lee_shin.tables import TABLE_1
from validation.papers.resume import Runs
from validation.report import Report

TENTHS = tuple(j / 10 for j in range(1, 10))
R2 = 0.5  # each of these, unless a figure varies it
TAU = 0.5
RHO = 0.9
Curve = dict[float, pd.DataFrame]  # by place on the axis: a row a run and a column a method
Errors = Callable[[int, float, float, float], pd.DataFrame]  # of n, R-squared, tau and rho


class Form(NamedTuple):
    wage: lee_shin_wage.Form = lee_shin_wage.Form()
    windows: Sequence[int] = real.WINDOWS
    months: int | None = None
    runs: int = 200
    sizes: Sequence[int] = (50, 150)
    r2: Sequence[float] = TENTHS
    tau: Sequence[float] = TENTHS
    rho: Sequence[float] = (0.0, *TENTHS)


FORMS = {
    "full": Form(),
    "short": Form(
        wage=lee_shin_wage.Form(blocks=5, ten_fold_blocks=2),
        windows=(48,),
        runs=10,
        r2=TENTHS[::4],
        tau=TENTHS[::4],
        rho=(0.0, 0.1, 0.5, 0.9),
    ),
    "quick": Form(
        wage=lee_shin_wage.Form(blocks=2, ten_fold_blocks=0, block_size=10, train_sizes=(50,)),
        windows=(48,),
        months=52,
        runs=6,
        sizes=(50,),
        r2=(0.5,),
        tau=(0.5,),
        rho=(0.0, 0.9),
    ),
}


def run(report: Report, quick: bool) -> None:
    form = study.form(quick, FORMS)
    tally = cells.Tally(report)
    runs = Runs()
    table_1(report, tally, runs, form)
    lee_shin_wage.table_2(report, tally, runs, form.wage)

    @functools.cache  # the figures share points
    def errors(n: int, r2: float, tau: float, rho: float) -> pd.DataFrame:
        return pd.DataFrame(runs(lee_shin_runs.one_run, form.runs, n, r2, tau, rho))

    figure_1(report, tally, errors, form)
    figure_2(report, tally, errors, form)
    figure_3(report, tally, errors, form)
    tally.close()
    report.text(f"The runs took {runs.seconds:.0f} s of CPU time.")


def table_1(report: Report, tally: cells.Tally, runs: Runs, form: Form) -> None:
    stock = real.load_stock(form.months)
    rebuilt = real.rebuilt_data()
    report.heading(f"Lee and Shin, Table 1: out-of-sample R², {len(stock)} months of stock returns")
    rows = []
    for tau, printed in TABLE_1.items():
        for window in form.windows:
            paper = printed[window]
            scores, k = stock_scores(runs, stock, tau, window)
            r2 = scores["r2"]
            rows.append(
                {
                    "tau": tau,
                    "T1": window,
                    "JMA": f"{paper.jma:.3f} / {_with_error(scores, 'JMA')}",
                    "CSA": f"{paper.csa:.3f} / {_with_error(scores, 'CSA')}",
                    "mean k": f"{paper.mean_k} / {k.mean():.1f}",
                    "median k": f"{paper.median_k} / {k.median():g}",
                }
            )
            agreements = {
                "JMA": abs(r2["JMA"] - paper.jma) <= real.SAME_SCORE,
                "CSA": abs(r2["CSA"] - paper.csa) <= real.SAME_SCORE,
                "mean k": abs(k.mean() - paper.mean_k) <= real.SAME_K,
                "median k": k.median() == paper.median_k,
                "the order": (r2["CSA"] > r2["JMA"]) == (paper.csa > paper.jma),
            }
            for name, agrees in agreements.items():
                tally.add("Table 1", f"{name} at τ = {tau}, T1 = {window}", agrees, rebuilt)
    report.text(
        "Each cell is the paper's figure / ours (its standard error over the months). An R² agrees "
        f"within {real.SAME_SCORE}, and a mean k within {real.SAME_K}."
    )
    report.table(pd.DataFrame(rows))


def stock_scores(
    runs: Runs, stock: pd.DataFrame, tau: float, window: int
) -> tuple[pd.DataFrame, pd.Series]:
    """The methods' scores, and the k of each month."""
    actual = stock["excess_return"][window:]
    months = runs(lee_shin_runs.one_month, len(actual), real.STOCK_FORMULA, stock, tau, window)
    forecasts = pd.DataFrame(months, actual.index)
    result = score(actual, forecasts[["JMA", "CSA"]], tau, benchmark=forecasts["benchmark"])
    return result.scores, forecasts["k"]


def _with_error(scores: pd.DataFrame, method: str) -> str:
    return study.with_error(scores["r2"][method], scores["r2_se"][method])


def figure_1(report: Report, tally: cells.Tally, errors: Errors, form: Form) -> None:
    panels = {}
    for tau in (0.05, 0.5):
        curves = {n: {r2: errors(n, r2, tau, RHO) for r2 in form.r2} for n in form.sizes}
        panels |= {f"n = {n}, τ = {tau}": curve for n, curve in curves.items()}
        gap_narrows(tally, "Figure 1", f"the gap narrows with n at τ = {tau}", curves)
        if len(form.r2) > 1:
            rise = curves[50][form.r2[-1]] - curves[50][form.r2[0]]
            name = f"CSA rises less with R² than JMA at n = 50, τ = {tau}"
            claims.below(tally, "Figure 1", name, rise["CSA"], rise["JMA"])
    figure(report, tally, 1, "R²", panels)


def figure_2(report: Report, tally: cells.Tally, errors: Errors, form: Form) -> None:
    curves = {n: {tau: errors(n, R2, tau, RHO) for tau in form.tau} for n in form.sizes}
    figure(report, tally, 2, "τ", {f"n = {n}": curve for n, curve in curves.items()})
    gap_narrows(tally, "Figure 2", "the gap narrows with n", curves)
    if len(form.tau) == 1:
        return
    for n, curve in curves.items():
        for method in ("JMA", "CSA"):
            others = pd.DataFrame({tau: curve[tau][method] for tau in curve if tau != TAU})
            name = f"{method}'s error is largest at the median, at n = {n}"
            claims.below(
                tally, "Figure 2", name, others[others.mean().idxmax()], curve[TAU][method]
            )


def figure_3(report: Report, tally: cells.Tally, errors: Errors, form: Form) -> None:
    curves = {n: {rho: errors(n, R2, TAU, rho) for rho in form.rho} for n in form.sizes}
    figure(report, tally, 3, "ρ", {f"n = {n}": curve for n, curve in curves.items()})
    gap_narrows(tally, "Figure 3", "the gap narrows with n", curves)


def figure(
    report: Report, tally: cells.Tally, number: int, axis: str, panels: study.Panels
) -> None:
    """The paper has CSA below JMA at every point, but for uncorrelated regressors."""
    gaps: study.Panels = {title: {} for title in panels}
    for title, curve in panels.items():
        for x, errors in curve.items():
            gaps[title][x] = errors.assign(**{"JMA - CSA": errors["JMA"] - errors["CSA"]})
            lower, higher = ("JMA", "CSA") if (axis, x) == ("ρ", 0) else ("CSA", "JMA")
            name = f"{lower} is lower at {title}, {axis} = {x}"
            claims.below(tally, f"Figure {number}", name, errors[lower], errors[higher])
    report.heading(f"Lee and Shin, Figure {number}: prediction error, {len(errors)} runs")
    report.table(study.panel_table(gaps, axis))
    study.draw(report, f"lee-shin-figure-{number}", panels, (axis, "prediction error"))


def gap_narrows(tally: cells.Tally, table: str, name: str, curves: dict[int, Curve]) -> None:
    """JMA's mean excess over CSA along the curve is less at the larger sample size."""
    if len(curves) == 1:
        return
    gaps = {n: sum(e["JMA"] - e["CSA"] for e in c.values()) / len(c) for n, c in curves.items()}
    claims.below(tally, table, name, gaps[max(gaps)], gaps[min(gaps)])
