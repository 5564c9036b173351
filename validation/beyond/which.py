"""Which method predicts best? Ours beside other packages', on six real data sets."""

from itertools import product

import numpy as np
import pandas as pd

from qavg import compare
from validation.beyond.rivals import RIVALS
from validation.beyond.sources import TAUS, Source, rare_dummies, real
from validation.report import Report

SPLITS = {50: 6, 200: 4, 1000: 3}  # by training rows; small samples are noisier, and cheaper
MOST_ROWS = 2000  # a larger data set is sampled down, to save time in predicting
ORDER = ["csa average", "csa", "jma", "lasso", "screen", "rq", *RIVALS]
CELL = ["n", "tau", "data"]
MAIN = "csa average"


@rare_dummies()
def split_scores(source: Source, n: int, tau: float, split: int) -> pd.DataFrame:
    """A row for each method of `compare`, with the rivals added, on one split."""
    data = source.data.sample(min(MOST_ROWS, len(source.data)), random_state=0)
    settings = {"repeats": 1, "seed": split, "n_jobs": 1, "progress": False}
    result = compare(source.formula, data, tau, train_size=n, also=RIVALS, **settings)
    scores = result.scores[["loss", "r2", "violation_rate"]].reset_index()
    return scores.assign(data=source.name, n=n, tau=tau, split=split)


def _over_data(values: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """For each n and tau, the mean over data sets of values by split, and its standard error."""
    cells = values.groupby(CELL)
    variances = (cells.sem() ** 2).groupby(["n", "tau"])
    return cells.mean().groupby(["n", "tau"]).mean(), np.sqrt(variances.sum()) / variances.count()


def _by_method(table: pd.DataFrame) -> pd.DataFrame:
    headings = [f"{n}, {tau:g}" for n, tau in table.index]
    return table.set_axis(headings).T.rename_axis("n, τ").reset_index()


def _with_errors(mean: pd.DataFrame, error: pd.DataFrame) -> pd.DataFrame:
    return _by_method((100 * mean).map("{:.1f}".format) + (100 * error).map(" ({:.1f})".format))


def _defeats(r2: pd.DataFrame) -> pd.DataFrame:
    """The cells in which a rival has a higher R-squared than each of our methods."""
    rows = []
    for cell, each in r2.groupby(CELL):
        mean = each.mean()
        ours = mean.drop(list(RIVALS)).idxmax()
        rival = mean[list(RIVALS)].idxmax()
        gap = 100 * (each[rival] - each[ours])
        if gap.mean() > 0.05:  # QuantReg is rq, but for its stopping rule
            rows.append((*cell, rival, ours, f"{gap.mean():.1f} ({gap.sem():.1f})"))
    table = pd.DataFrame(rows, columns=[*CELL, "winner", "our best", "lead in 100 R²"])
    return table.astype({"tau": str})


def describe(report: Report, scores: pd.DataFrame) -> None:
    wide = scores.pivot(index=[*CELL, "split"], columns="method")
    r2 = wide["r2"][ORDER]
    crossed = wide["violation_rate"][ORDER]
    report.text("100 times the out-of-sample R², as a mean over data sets (standard error):")
    report.table(_with_errors(*_over_data(r2)))
    report.text(f"The same, less that of {MAIN}, split by split:")
    report.table(_with_errors(*_over_data(r2.sub(r2[MAIN], axis=0).drop(columns=MAIN))))
    report.text("The percentage of held-out rows below the prediction:")
    report.table(_with_errors(*_over_data(crossed)))
    wins = r2.groupby(CELL).mean().idxmax(axis=1).groupby("n").value_counts().unstack("n")
    report.text("The cells (data set and τ) that each method wins, by n:")
    report.table(wins.reindex(ORDER).fillna(0).astype(int).rename_axis("method").reset_index())
    report.text("Where another package beats all of ours:")
    report.table(_defeats(r2))


def check(report: Report, scores: pd.DataFrame) -> None:
    r2 = scores[scores.n == 50].groupby("method").r2.mean()
    report.check(
        r2[MAIN] > r2["rq"],
        f"at n = 50, {MAIN} has a higher mean R² than rq: {r2[MAIN]:.3f} against {r2['rq']:.3f}",
    )


def run(report: Report, quick: bool) -> None:
    splits, taus = ({50: 2}, TAUS[:1]) if quick else (SPLITS, TAUS)
    scores = pd.concat(
        split_scores(source, n, tau, split)
        for source, tau, n in product(real()[: 3 if quick else None], taus, splits)
        for split in range(splits[n])
    )
    scores.to_csv(report.path("beyond-which.csv"), index=False)
    report.heading("Which method?")
    report.text("; ".join(f"{count} splits at n = {n}" for n, count in splits.items()) + ".")
    describe(report, scores)
    check(report, scores)
