"""Lee and Shin, Complete subset averaging for quantile regressions: all tables and figures."""

import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd

from qavg import backtest, check_loss, csa, datasets, holdout, jma
from validation.papers import applications as real
from validation.papers import study
from validation.report import Report

# By quantile, and then by sample size: the R-squared of JMA and CSA, and the mean and median k.
TABLE_1 = {
    0.05: [
        (-0.117, -0.071, 7.4, 8), (-0.125, -0.063, 8.1, 8), (-0.023, -0.001, 8.2, 9),
        (-0.020, 0.055, 8.1, 9), (0.053, 0.104, 8.7, 9), (0.045, 0.082, 9.1, 9),
        (0.033, 0.039, 9.6, 10),
    ],
    0.5: [
        (0.076, 0.103, 9.8, 10), (0.079, 0.089, 9.9, 10), (0.067, 0.057, 10.0, 10),
        (0.053, 0.049, 10.3, 11), (0.013, 0.003, 10.5, 11), (-0.002, -0.012, 10.6, 11),
        (0.034, 0.032, 10.5, 11),
    ],
}  # fmt: skip
TABLE_2 = {
    0.05: [
        (-0.034, 0.066, 3.9, 4), (0.073, 0.122, 5.5, 6), (0.112, 0.138, 6.1, 6),
        (0.125, 0.158, 6.6, 7),
    ],
    0.5: [
        (0.233, 0.252, 6.5, 6), (0.276, 0.287, 7.7, 8), (0.293, 0.302, 8.2, 8),
        (0.302, 0.307, 8.4, 9),
    ],
}  # fmt: skip
WAGE_FORMULA = f"lwage ~ {real.WAGE_TERMS}"
TENTHS = tuple(j / 10 for j in range(1, 10))
TEST_ROWS = 1000  # the paper has 100; more give the same mean with less noise


class Form(NamedTuple):
    splits: int = real.PAPER_SPLITS
    train_sizes: Sequence[int] = real.TRAIN_SIZES
    windows: Sequence[int] = real.WINDOWS
    months: int | None = None
    stock_subsets: int = 100
    runs: int = 200
    order_runs: int = 200
    sizes: Sequence[int] = (50, 150)
    r2: Sequence[float] = TENTHS
    tau: Sequence[float] = TENTHS
    rho: Sequence[float] = (0.0, *TENTHS)


FORMS = {
    "full": Form(),
    "short": Form(
        windows=(48, 120),
        stock_subsets=20,
        runs=10,
        r2=TENTHS[::4],
        tau=TENTHS[::4],
        rho=(0, 0.1, 0.5, 0.9),
    ),
    "quick": Form(
        splits=20,
        train_sizes=(50,),
        windows=(48,),
        months=60,
        stock_subsets=20,
        runs=6,
        order_runs=6,
        sizes=(50,),
        r2=(0.5,),
        tau=(0.5,),
        rho=(0, 0.9),
    ),
}


def run(report: Report, quick: bool) -> None:
    form = study.form(quick, FORMS)
    table_2(report, form)
    table_1(report, form)
    figures(report, form)
    order(report, form)


def compete(
    evaluate: Callable[..., Any], *arguments: Any, subsets: int = 100, **options: Any
) -> tuple[pd.DataFrame, pd.Series]:
    """The scores of jma and csa under `holdout` or `backtest`, and the sizes that csa chose."""
    chosen = []

    def recording(formula: str, data: pd.DataFrame, tau: float) -> Any:
        # Each training sample draws its own subsets, so that no one draw colours a whole table.
        fit = csa(formula, data, tau, max_models=subsets, seed=sum(data.index))
        chosen.append(fit.k)
        return fit

    with joblib.parallel_config(backend="threading"):  # the workers share `chosen`
        result = evaluate({"JMA": jma, "CSA": recording}, *arguments, progress=False, **options)
    return result.scores, pd.Series(chosen)


def r2_beside(paper: Sequence[float], scores: pd.DataFrame) -> dict[str, str]:
    row = {}
    for (name, ours), theirs in zip(scores.iterrows(), paper, strict=False):
        row |= {f"{name}, paper": f"{theirs:.3f}", name: study.with_error(ours.r2, ours.r2_se)}
    return row


def beside(paper: Sequence[float], scores: pd.DataFrame, k: pd.Series) -> dict[str, str]:
    """One row of either table."""
    return r2_beside(paper, scores) | {
        "mean k, paper": f"{paper[2]:.1f}",
        "mean k": study.mean_with_error(k, 1),
        "median k, paper": f"{paper[3]}",
        "median k": f"{k.median():g}",
    }


def wage_cells(form: Form) -> Iterator[tuple[float, int, Sequence[float]]]:
    for tau, cells in TABLE_2.items():
        for size, paper in zip(form.train_sizes, cells, strict=False):
            yield tau, size, paper


def table_2(report: Report, form: Form) -> None:
    report.heading(f"Lee and Shin, Table 2: out-of-sample R² for log wages, {form.splits} splits")
    wage = datasets.load_wage()
    rows = []
    began = (time.process_time(), time.perf_counter())
    for tau, size, paper in wage_cells(form):
        scores, k = compete(holdout, WAGE_FORMULA, wage, tau, train_size=size, repeats=form.splits)
        z = real.distances(paper[:2], scores, form.splits)
        rows.append({"tau": str(tau), "n1": size} | beside(paper, scores, k) | z)
    cpu = time.process_time() - began[0]
    wall = time.perf_counter() - began[1]
    report.table(table := pd.DataFrame(rows), ".1f")
    spent = f"{cpu:.0f} s of CPU time, and {wall:.0f} s on {joblib.cpu_count()} core(s)"
    if form.splits == real.PAPER_SPLITS:
        # On a busy machine the wall time says little; the CPU time bounds that of an idle one.
        report.check(min(cpu, wall) < 300, f"the table takes {spent}; the bar is 300 s on two")
    else:
        report.text(f"In this form the table takes {spent}.")
    report.check(*real.agreement(table["CSA z"], "CSA"))
    known = (table["tau"] == "0.05") & (table["n1"] == 200)
    report.check(*real.agreement(table["JMA z"][~known], "JMA, but for τ = 0.05 at n1 = 200"))
    for z in table["JMA z"][known]:
        report.text(f"Known shortfall: JMA at τ = 0.05 and n1 = 200 has z = {z:.1f}; the bar is 3.")
    learned_order(report, form)


def learned_order(report: Report, form: Form) -> None:
    report.text(
        "The paper does not say how JMA's regressors are ordered, and the order moves a cell by "
        "about as much as that gap. Above it is Lu and Su's, which comes from all 526 rows. Here "
        "it is by correlation in each training sample, on the same splits."
    )
    method = {"JMA": functools.partial(jma, order="correlation")}
    rows = []
    for tau, size, paper in wage_cells(form):
        scores = holdout(
            method,
            WAGE_FORMULA,
            datasets.load_wage(),
            tau,
            train_size=size,
            repeats=form.splits,
            progress=False,
        ).scores
        z = real.distances(paper[:1], scores, form.splits)
        rows.append({"tau": str(tau), "n1": size} | r2_beside(paper, scores) | z)
    report.table(table := pd.DataFrame(rows), ".1f")
    report.text(real.agreement(table["JMA z"], "JMA, ordered in each sample")[1] + ".")


def table_1(report: Report, form: Form) -> None:
    stock = real.load_stock(form.months)
    rows = []
    report.heading(
        f"Lee and Shin, Table 1: out-of-sample R² for stock returns, {len(stock)} months, at most "
        f"{form.stock_subsets} subsets a size"
    )
    for tau, cells in TABLE_1.items():
        for window in form.windows:
            paper = cells[real.WINDOWS.index(window)]
            scores, k = compete(
                backtest, real.STOCK_FORMULA, stock, tau, subsets=form.stock_subsets, window=window
            )
            # Windows overlap, so the usual standard error of the mean k does not apply.
            row = beside(paper, scores, k) | {"mean k": f"{k.mean():.1f}"}
            rows.append({"tau": tau, "T1": window} | row)
    report.table(pd.DataFrame(rows))
    report.text(real.STOCK_NOTE)


def one_run(seed: int, n: int, r2: float, tau: float, rho: float) -> dict[str, float]:
    """Each method's final prediction error. The paper's 20 regressors include the constant."""
    data = datasets.make_lee_shin(n + TEST_ROWS, r2=r2, rho=rho, k=19, seed=seed).data
    train = data[:n]
    test = data[n:]
    return {
        name: check_loss(
            test["y"], method("y ~ .", train, tau, seed=seed, **study.ALONE).predict(test), tau
        )
        for name, method in (("JMA", jma), ("CSA", csa))
    }


@functools.cache  # the three figures share a point
def errors(runs: int, n: int, r2: float, tau: float, rho: float) -> pd.DataFrame:
    return pd.DataFrame(study.monte_carlo(one_run, runs, n, r2, tau, rho))


def figures(report: Report, form: Form) -> None:
    runs = form.runs
    sizes = form.sizes
    by_r2 = {
        f"n = {n}, τ = {tau}": {r2: errors(runs, n, r2, tau, 0.9) for r2 in form.r2}
        for tau in (0.05, 0.5)
        for n in sizes
    }
    figure(report, 1, "R²", by_r2, "At ρ = 0.9, CSA is below JMA at every R².")
    by_tau = {f"n = {n}": {tau: errors(runs, n, 0.5, tau, 0.9) for tau in form.tau} for n in sizes}
    figure(report, 2, "τ", by_tau, "At ρ = 0.9 and R² = 0.5, CSA is below JMA at every τ.")
    by_rho = {f"n = {n}": {rho: errors(runs, n, 0.5, 0.5, rho) for rho in form.rho} for n in sizes}
    figure(report, 3, "ρ", by_rho, "At τ = 0.5 and R² = 0.5, JMA is below CSA only at ρ = 0.")


def figure(report: Report, number: int, axis: str, panels: study.Panels, claim: str) -> None:
    gaps = {
        title: {x: e.assign(**{"JMA - CSA": e["JMA"] - e["CSA"]}) for x, e in curve.items()}
        for title, curve in panels.items()
    }
    points = [e for curve in panels.values() for e in curve.values()]
    lower = np.sum([e["CSA"].mean() < e["JMA"].mean() for e in points])
    report.heading(f"Lee and Shin, Figure {number}: prediction error, {len(points[0])} runs")
    report.table(study.panel_table(gaps, axis))
    report.text(f"The paper: {claim} Here CSA is lower at {lower} of {len(points)} points.")
    study.draw(report, f"lee-shin-figure-{number}", panels, (axis, "prediction error"))


def order(report: Report, form: Form) -> None:
    report.heading(f"The order of the methods: n = 50, τ = 0.5, R² = 0.5, {form.order_runs} runs")
    ends = {rho: errors(form.order_runs, 50, 0.5, 0.5, rho) for rho in (0.9, 0)}
    report.table(study.panel_table({"n = 50": ends}, "ρ"))
    # A few runs cannot show an order, but they can contradict one.
    bar = 2 if form.order_runs >= 100 else -2
    for rho, (better, worse) in {0.9: ("CSA", "JMA"), 0: ("JMA", "CSA")}.items():
        gap = ends[rho][worse] - ends[rho][better]
        report.check(
            study.z_score(gap) > bar,
            f"at ρ = {rho}, {worse} less {better} is {study.mean_with_error(gap, 4)}; the bar is "
            f"{bar} standard errors",
        )
