"""Lu and Su (2015), Jackknife model averaging for quantile regressions: all tables and figures."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg import datasets, holdout, jma, score
from qavg.core.loss import quantile, row_loss
from qavg.core.parallel.runner import Runner
from qavg.data.build import Reading, build
from qavg.data.design import Design
from qavg.ensemble.criteria import Evidence, weigh
from qavg.ensemble.fits import fit_all
from qavg.ensemble.folds import make_folds
from validation.papers import applications as real
from validation.papers import study
from validation.papers.lu_su_tables import CRITERIA, TABLE_2, TABLE_3, TABLE_5
from validation.report import Report

AVERAGES = CRITERIA[:4]
TAUS = (0.5, 0.05)
TEST_ROWS = 100
Panels = dict[tuple[int, float], dict[float, pd.DataFrame]]  # by (n, tau), and then by R-squared


class Form(NamedTuple):
    splits: int = real.PAPER_SPLITS
    train_sizes: Sequence[int] = real.TRAIN_SIZES
    windows: Sequence[int] = real.WINDOWS
    months: int | None = None
    runs: int = 200
    sizes: Sequence[int] = (50, 100, 150)
    r2: Sequence[float] = tuple(j / 10 for j in range(1, 10))


FORMS = {
    "full": Form(),
    "short": Form(runs=100, r2=(0.1, 0.5, 0.9)),
    "quick": Form(
        splits=20, train_sizes=(50,), windows=(48,), months=72, runs=20, sizes=(50,), r2=(0.5,)
    ),
}


def run(report: Report, quick: bool) -> None:
    form = study.form(quick, FORMS)
    table_5(report, form)
    tables_2_and_3(report, form)
    figures(report, form)


def nested(train: Design, tau: float, criteria: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients that `jma` gives by each criterion, and those of the nested candidates.

    These are the steps of `jma`, with the candidates fitted once for all the criteria.
    """
    subsets = [range(size + 1) for size in range(len(train.names))]
    fits = fit_all(train, tau, subsets, make_folds("loo", train), Runner(**study.ALONE))
    evidence = Evidence(
        tau=tau,
        counts=train.counts,
        loss=fits.loss,
        size=fits.rank,
        resid=lambda: train.y - train.matrix.times(fits.coef),
        left_out=train.y - fits.left_out,
        left_out_counts=train.counts,
    )
    return np.array([weigh(name, evidence) for name in criteria]) @ fits.coef, fits.coef


def beside(paper: Sequence[float], scores: pd.DataFrame, score: str) -> dict[str, str]:
    return {
        name: f"{theirs:.3f} / ".replace("nan", "?")
        + study.with_error(ours[score], ours[f"{score}_se"])
        for (name, ours), theirs in zip(scores.iterrows(), paper, strict=True)
    }


def wage_scores(tau: float, size: int, splits: int) -> pd.DataFrame:
    """The paper's text says log wages, but its Tables 4 and 5 are those of the level."""
    methods = {name: partial(jma, criterion=name) for name in CRITERIA}
    return holdout(
        methods,
        f"wage ~ {real.WAGE_TERMS}",
        datasets.load_wage(),
        tau,
        train_size=size,
        repeats=splits,
        progress=False,
    ).scores


def table_5(report: Report, form: Form) -> None:
    report.heading(f"Lu and Su, Table 5: out-of-sample R² for wages, {form.splits} splits")
    rows = []
    distances = []
    for tau, cells in TABLE_5.items():
        for size, paper in zip(form.train_sizes, cells, strict=False):
            scores = wage_scores(tau, size, form.splits)
            label = {"tau": str(tau), "n1": size}
            rows.append(label | beside(paper, scores, "r2"))
            distances.append(label | real.distances(paper, scores, form.splits))
    report.text("Each cell is the paper's figure / ours (its standard error).")
    report.table(pd.DataFrame(rows))
    report.table(table := pd.DataFrame(distances), ".1f")
    z = table.filter(like=" z")
    known = (table["tau"] == "0.05") & (table["n1"] >= 150)
    report.check(*real.agreement(z[~known], "but for τ = 0.05 at n1 = 150 and 200"))
    if known.any():
        report.text(
            f"{real.agreement(z[known], 'Known shortfall, in those two rows')[1]}. The criteria "
            "share their splits, so a row moves as one; vignettes/replications.md has more."
        )


def one_month(start: int, stock: Design, tau: float, window: int) -> np.ndarray:
    coef, _ = nested(stock.take(np.arange(start, start + window)), tau, CRITERIA)
    return coef @ stock.X[start + window]


def stock_scores(months: int | None, tau: float, window: int) -> tuple[pd.DataFrame, float]:
    """Each criterion's scores, and how far its first forecast is from that of `jma` itself."""
    stock = real.load_stock(months)
    design = build(real.STOCK_FORMULA, stock, Reading())
    actual = stock["excess_return"][window:]
    forecasts = study.monte_carlo(one_month, len(actual), design, tau, window)
    plain = [quantile(design.y[start : start + window], tau) for start in range(len(actual))]
    predictions = pd.DataFrame(forecasts, actual.index, list(CRITERIA))
    result = score(actual, predictions, tau, benchmark=plain)
    fits = (jma(real.STOCK_FORMULA, stock[:window], tau, criterion=name) for name in CRITERIA)
    return result.scores, np.abs(forecasts[0] - [fit.predict(stock)[window] for fit in fits]).max()


def tables_2_and_3(report: Report, form: Form) -> None:
    found = {(tau, w): stock_scores(form.months, tau, w) for tau in TAUS for w in form.windows}
    tables = (
        (2, "out-of-sample R²", TABLE_2, "r2"),
        (3, "violation rate", TABLE_3, "violation_rate"),
    )
    for number, title, paper, column in tables:
        report.heading(
            f"Lu and Su, Table {number}: {title}, {form.months or 'all'} months of stock returns"
        )
        report.table(
            pd.DataFrame(
                {"tau": tau, "T1": w} | beside(paper[tau][real.WINDOWS.index(w)], scores, column)
                for (tau, w), (scores, _) in found.items()
            )
        )
    best = sum(scores["r2"].idxmax() == "jma" for scores, _ in found.values())
    report.text(f"{real.STOCK_NOTE} JMA has the highest R² in {best} of {len(found)} rows.")
    gap = max(gap for _, gap in found.values())
    report.check(
        gap < 1e-9, f"the shared fits give jma's own forecasts, to {gap:.0e}; the bar is 1e-9"
    )


def one_run(seed: int, design: int, n: int, r2: float) -> np.ndarray:
    """At each quantile, the prediction errors of the averages and then of the single models."""
    models = int(3 * np.cbrt(n)) if design < 3 else 20
    constant = design != 2
    data = datasets.make_lu_su(
        n + TEST_ROWS, design=design, r2=r2, k=models - constant, seed=seed
    ).data
    rows = build(data["y"], data.drop(columns="y"), Reading(intercept=constant))
    train = rows.take(np.arange(n))
    X = rows.X[n:]
    y = rows.y[n:]
    return np.array(
        [
            row_loss(y - np.vstack(nested(train, tau, AVERAGES)) @ X.T, tau).mean(axis=1)
            for tau in TAUS
        ]
    )


def simulate(design: int, form: Form) -> Panels:
    panels: Panels = {(n, tau): {} for tau in TAUS for n in form.sizes}
    for n in form.sizes:
        for r2 in form.r2:
            errors = np.stack(study.monte_carlo(one_run, form.runs, design, n, r2), axis=1)
            for tau, each in zip(TAUS, errors, strict=True):
                averages, singles = np.hsplit(each, [len(AVERAGES)])
                panels[n, tau][r2] = study.relative(
                    pd.DataFrame(averages, columns=AVERAGES), pd.DataFrame(singles)
                )
    return panels


def figures(report: Report, form: Form) -> None:
    for design in (1, 2, 3, 4):
        report.heading(
            f"Lu and Su, Figure {design}: prediction error over the best single model's, design "
            f"{design}, heteroskedastic, {form.runs} runs"
        )
        panels = simulate(design, form)
        titled = {f"n = {n}, τ = {tau}": curve for (n, tau), curve in panels.items()}
        report.table(study.panel_table(titled, "R²"))
        study.draw(
            report,
            f"lu-su-figure-{design}",
            titled,
            ("R²", "relative error"),
            len(form.sizes),
            log=design == 2,
        )
        lower_tail(report, panels)


def lower_tail(report: Report, panels: Panels) -> None:
    points = {
        f"n = {n}, R² = {r2}": runs
        for (n, tau), curve in panels.items()
        for r2, runs in curve.items()
        if tau == 0.05
    }
    best = {place: runs.mean().idxmin() for place, runs in points.items()}
    others = [f"{name} at {place}" for place, name in best.items() if name != "jma"]
    report.text(
        f"At τ = 0.05 the paper has JMA best throughout. Here it is best at "
        f"{len(best) - len(others)} of {len(best)} points. "
        f"Exceptions: {'; '.join(others) or 'none'}."
    )
    means = pd.concat(points).mean()
    report.check(
        means.idxmin() == "jma",
        f"over those points JMA's mean is {means['jma']:.2f}; the bar is the best rival's, "
        f"{means.drop('jma').min():.2f}",
    )
