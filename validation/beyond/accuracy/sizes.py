"""Does averaging over subset sizes beat choosing one, and by which rule?

The rule was chosen on the simulations and the six real data sets. The wage and stock data, which
are the papers', took no part in that choice.
"""

from itertools import product

import numpy as np
import pandas as pd

from qavg import csa
from validation.beyond.accuracy import sources
from validation.beyond.accuracy.size_fits import fit_sizes, losses
from validation.beyond.accuracy.size_rules import BEST, CHOSEN, RULES
from validation.beyond.accuracy.sources import Source, random_splits
from validation.report import Report

LEE_SHIN = {50: 0.066, 100: 0.122}  # by training rows, their Table 2's R² at tau = 0.05
PAIR = [BEST, CHOSEN]


def split_losses(source: Source, tau: float, n: int, splits: int, names: list[str]) -> pd.DataFrame:
    """The held-out loss: a row a split, and a column for each named rule and the benchmark."""
    rules = [RULES[name] for name in names]
    fits = fit_sizes(source, tau, random_splits(source, n, splits))
    rows = [losses(source, tau, fit, rules) for fit in fits]
    return pd.DataFrame(rows, columns=[*names, "benchmark"])


def window_losses(source: Source, tau: float, window: int) -> pd.DataFrame:
    """The same for one-step forecasts from rolling windows, with 20 subsets a size."""
    windows = [np.arange(t - window, t) for t in range(window, len(source.data))]
    fits = fit_sizes(source, tau, windows, 20)
    rules = [RULES[name] for name in PAIR]
    rows = [losses(source, tau, fit, rules, fit.train[-1:] + 1) for fit in fits]
    return pd.DataFrame(rows, columns=[*PAIR, "benchmark"])


def _with_error(values: pd.Series, digits: int) -> str:
    return f"{values.mean():.{digits}f} ({values.sem():.{digits}f})"


def _rule_table(changes: pd.DataFrame) -> pd.DataFrame:
    """From each rule's percentage change in loss, by cell and split."""
    cells = changes.groupby(["data", "tau", "n"]).mean()
    overall = changes.groupby("split").mean()  # a split's cells share training rows
    columns = {
        "mean change, %": overall.apply(_with_error, digits=2),
        f"cells better, of {len(cells)}": (cells < 0).sum(),
        "worst cell, %": cells.max(),
    }
    return pd.DataFrame(columns).loc[cells.mean().sort_values().index].reset_index(names="rule")


def elsewhere(report: Report, quick: bool) -> None:
    splits, sizes, names = (3, [50], PAIR) if quick else (50, [50, 100, 200], list(RULES))
    cells = {}
    for source, tau, n in product(sources.real() + sources.simulated(), sources.TAUS, sizes):
        loss = split_losses(source, tau, n, splits, names)
        cells[source.name, tau, n] = (
            100 * loss[names[1:]].sub(loss[BEST], axis=0) / loss[BEST].mean()
        )
    changes = pd.concat(cells, names=["data", "tau", "n", "split"])
    report.heading(f"Rules for weighing sizes, {splits} splits a cell")
    report.text("The change in held-out loss from that of the best size (standard error):")
    report.table(_rule_table(changes), ".2f")
    chosen = changes[CHOSEN].groupby(["data", "tau", "n"], sort=False).mean()
    report.text(f"The change for {CHOSEN}, by τ and n, in percent:")
    by_cell = chosen.unstack(["tau", "n"]).rename(columns=str)
    report.table(by_cell.set_axis(map(", ".join, by_cell.columns), axis=1).reset_index(), ".1f")
    if quick:  # a cell of a few splits is mostly noise
        report.check(chosen.mean() < 0, f"the mean change is {chosen.mean():.2f}%; limit below 0")
        return
    better = (chosen < 0).sum()
    report.check(better >= 0.75 * len(chosen), f"better in {better} of {len(chosen)}; limit 3 in 4")
    report.check(chosen.max() <= 2, f"the worst cell is {chosen.max():+.2f}%; limit 2%")


def _r2_cells(r2: pd.DataFrame) -> dict[str, str]:
    table = {"best size": r2[BEST], "averaged": r2[CHOSEN], "gain": r2[CHOSEN] - r2[BEST]}
    return {name: _with_error(values, 3) for name, values in table.items()}


def wages(report: Report, quick: bool) -> None:
    splits = 40 if quick else 1000
    r2 = {}
    for n in LEE_SHIN:
        loss = split_losses(sources.wage(), 0.05, n, splits, PAIR)
        r2[n] = 1 - loss.div(loss["benchmark"], axis=0)
    report.heading(f"Wage data, τ = 0.05, {splits} splits: out-of-sample R²")
    rows = [{"n": n, "Lee and Shin": paper} | _r2_cells(r2[n]) for n, paper in LEE_SHIN.items()]
    report.table(pd.DataFrame(rows))
    for n, paper in LEE_SHIN.items():
        found = r2[n][CHOSEN]
        limit = paper - 2 * found.sem() if quick else paper
        note = ", the paper's less two standard errors" if quick else ""
        report.check(
            found.mean() > limit, f"n = {n}: R² {found.mean():.3f}; limit {limit:.3f}{note}"
        )


def stocks(report: Report) -> None:
    rows = []
    for tau, window in product((0.05, 0.5), (48, 120)):
        loss = window_losses(sources.stock(), tau, window)
        benchmark = loss["benchmark"] / loss["benchmark"].mean()
        ratio = loss / loss["benchmark"].mean()
        # Linearised, so that the mean is the R-squared and the spread gives its standard error.
        r2 = 1 - ratio + np.outer(benchmark - 1, ratio.mean())
        rows.append({"τ": tau, "window": window, "forecasts": len(loss)} | _r2_cells(r2))
    report.heading("Stock data, 20 subsets a size: out-of-sample R²")
    report.table(pd.DataFrame(rows))


def same_as_csa(report: Report) -> None:
    """The shared fits go through internals, so they are held to the public call."""
    source = sources.real()[0]
    gaps = []
    (fit,) = fit_sizes(source, 0.05, random_splits(source, 50, 1))
    for name, select in zip(PAIR, ("best", "average"), strict=True):
        public = csa(source.formula, source.data.iloc[fit.train], 0.05, select=select).params
        own = RULES[name](fit.resid, 0.05, np.ones(50)) @ fit.coef
        gaps.append(np.abs(own - public).max() / public.abs().max())
    report.check(max(gaps) < 1e-10, f"the shared fits match csa to {max(gaps):.0e}; limit 1e-10")


def run(report: Report, quick: bool) -> None:
    same_as_csa(report)
    elsewhere(report, quick)
    wages(report, quick)
    if not quick:
        stocks(report)
