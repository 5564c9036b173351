"""Lee and Shin's Table 2: random splits of the wage data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg import datasets
from qavg.ensemble.folds import Scheme
from validation.papers import applications as real, cells, claims, study
from validation.papers.lee_shin.splits import one_block
from validation.papers.lee_shin.tables import TABLE_2, Row
from validation.papers.resume import Runs
from validation.report import Report

FORMULA = f"lwage ~ {real.WAGE_TERMS}"
SECONDS = 300  # of CPU time: the limit for the paper's 200 splits
FOLDS = 10
Splits = dict[tuple[float, int], pd.DataFrame]  # by (tau, n1): a row a split
TEN_FOLDS = cells.explained(
    "Ten folds",
    "Leaving one row out, as the paper's Algorithm 1 does, gives a larger mean k at the median "
    "than it prints. With ten folds, which it offers as an extension, these cells agree; see the "
    "second table under Table 2. The paper does not say that its table used folds: that is "
    "inferred from its figures, and was tried after seeing the gap.",
)


class Form(NamedTuple):
    blocks: int = 10
    ten_fold_blocks: int = 5
    block_size: int = 100  # splits
    train_sizes: Sequence[int] = real.TRAIN_SIZES


def table_2(report: Report, tally: cells.Tally, runs: Runs, form: Form) -> None:
    splits = form.blocks * form.block_size
    report.heading(f"Lee and Shin, Table 2: out-of-sample R² for log wages, {splits} splits")
    report.text(
        "Each cell is the paper's figure / ours (its standard error), and then z, their distance "
        f"in standard errors of the difference. A cell agrees if |z| is at most {real.LIMIT}."
    )
    before = runs.seconds
    found = make_splits(runs, form, form.blocks, "loo")
    seconds = (runs.seconds - before) * real.PAPER_SPLITS / splits
    report.table(beside(found))
    if form.train_sizes == real.TRAIN_SIZES:
        report.check(
            seconds < SECONDS,
            f"the paper's {real.PAPER_SPLITS} splits take {seconds:.0f} s of CPU time; limit "
            f"{SECONDS} s",
        )
    ten_fold: Splits = {}
    if form.ten_fold_blocks:
        ten_fold = make_splits(runs, form, form.ten_fold_blocks, FOLDS)
        report.text(
            f"With k chosen by ten folds, on the first {form.ten_fold_blocks * form.block_size} of "
            "those splits:"
        )
        report.table(beside(ten_fold).drop(columns="JMA"))
    for (tau, size), each in found.items():
        place = f"at τ = {tau}, n1 = {size}"
        paper = TABLE_2[tau][size]
        folded = distances(paper, ten_fold.get((tau, size), each))
        for name, z in distances(paper, each).items():
            is_explained = name == "mean k" and abs(folded[name]) <= real.LIMIT
            exemption = TEN_FOLDS if is_explained else None
            tally.add("Table 2", f"{name} {place}", abs(z) <= real.LIMIT, exemption)
        claims.below(tally, "Table 2", f"CSA is ahead {place}", each["JMA"], each["CSA"])


def make_splits(runs: Runs, form: Form, blocks: int, cv: Scheme) -> Splits:
    wage = datasets.load_wage()
    found = {}
    for tau in TABLE_2:
        for size in form.train_sizes:
            parts = runs(one_block, blocks, FORMULA, wage, tau, size, form.block_size, cv)
            found[tau, size] = pd.concat(parts, ignore_index=True)
    return found


def distances(paper: Row, splits: pd.DataFrame) -> dict[str, float]:
    return {
        "JMA": real.distance(paper.jma, splits["JMA"]),
        "CSA": real.distance(paper.csa, splits["CSA"]),
        "mean k": real.distance(paper.mean_k, splits["k"]),
        "median k": median_distance(paper.median_k, splits["k"]),
    }


def median_distance(paper: int, k: pd.Series) -> float:
    """How far our share of k on one side of the paper's median is over a half, as a z."""
    error = np.sqrt(1 / len(k) + 1 / real.PAPER_SPLITS) / 2
    too_high = max((k > paper).mean() - 0.5, 0)
    too_low = max((k < paper).mean() - 0.5, 0)
    return float((too_high - too_low) / error)


def beside(found: Splits) -> pd.DataFrame:
    rows = []
    for (tau, size), splits in found.items():
        paper = TABLE_2[tau][size]
        figures = {
            "JMA": f"{paper.jma:.3f} / {study.mean_with_error(splits['JMA'])}",
            "CSA": f"{paper.csa:.3f} / {study.mean_with_error(splits['CSA'])}",
            "mean k": f"{paper.mean_k} / {study.mean_with_error(splits['k'], 2)}",
            "median k": f"{paper.median_k} / {splits['k'].median():g}",
        }
        z = distances(paper, splits)
        with_z = {name: f"{text}, {z[name]:+.1f}" for name, text in figures.items()}
        rows.append({"tau": tau, "n1": size} | with_z)
    return pd.DataFrame(rows)
