"""Lu and Su's Table 5: random splits of the wage data."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import pandas as pd

from qavg import datasets, holdout, jma
from validation.papers import applications as real, cells, study
from validation.papers.lu_su import runs as lu_su_runs
from validation.papers.lu_su.runs import CRITERIA
from validation.papers.lu_su.tables import TABLE_5
from validation.papers.resume import Runs
from validation.report import Report

FORMULA = f"wage ~ {real.WAGE_TERMS}"  # the text says its log, but Tables 4 and 5 are the level's
ROUNDING = 1e-9
CHECKED_SPLITS = 2  # against `holdout` itself
HIGH_ROW = (0.05, 200)
HIGH = cells.unknown(
    "The last wage row",
    "At τ = 0.05 and n1 = 200 every criterion's R² is about 0.01 above the paper's, and JMA's, "
    "which varies least, is beyond the limit. The readings under Table 5 were tried after seeing "
    "the gap. Only a benchmark from all 526 rows closes it, and that puts the median's rows too "
    "low.",
)


class Form(NamedTuple):
    blocks: int = 20
    block_size: int = 100  # splits
    train_sizes: Sequence[int] = real.TRAIN_SIZES


class Losses(NamedTuple):
    """Mean test losses, with a row a split."""

    criteria: pd.DataFrame
    benchmarks: pd.DataFrame

    def r2(self, benchmark: str = "type 1") -> pd.DataFrame:
        return 1 - self.criteria.div(self.benchmarks[benchmark], axis=0)


def correlations() -> pd.Series:
    wage = datasets.load_wage()
    return wage.corrwith(wage["wage"])


def table_5(report: Report, tally: cells.Tally, runs: Runs, form: Form) -> None:
    splits = form.blocks * form.block_size
    report.heading(f"Lu and Su, Table 5: out-of-sample R² for wages, {splits} splits")
    found = {
        (tau, size): make_losses(runs, form, FORMULA, tau, size)
        for tau in TABLE_5
        for size in form.train_sizes
    }
    report.text(
        "Each cell is the paper's figure / ours (its standard error), and then z, their distance "
        f"in standard errors of the difference. A cell agrees if |z| is at most {real.LIMIT}."
    )
    stated = compare(report, found, "type 1")
    for (tau, size, name), z in stated.items():
        exemption = HIGH if (tau, size) == HIGH_ROW and name == "jma" else None
        tally.add("Table 5", f"{name} at τ = {tau}, n1 = {size}", abs(z) <= real.LIMIT, exemption)
    gap = max(gap_from_holdout(*place, losses) for place, losses in found.items())
    report.check(
        gap < ROUNDING,
        f"the shared fits give holdout's own first R², to {gap:.0e}; the limit is {ROUNDING}",
    )
    if HIGH_ROW in found:
        other_readings(report, runs, form, found[HIGH_ROW])
        report.text("The whole table, with the quantile of all 526 rows as the benchmark:")
        compare(report, found, "all rows")


def compare(report: Report, found: dict[tuple[float, int], Losses], benchmark: str) -> pd.Series:
    """Print the table with this benchmark, and return each cell's z."""
    rows = []
    z = {}
    for (tau, size), losses in found.items():
        r2 = losses.r2(benchmark)
        rows.append({"tau": tau, "n1": size} | beside(printed(tau, size), r2))
        for name, paper in printed(tau, size).items():
            z[tau, size, name] = real.distance(paper, r2[name])
    report.table(pd.DataFrame(rows))
    distances = pd.Series(z)
    report.text(
        f"The mean z is {distances[0.5].mean():+.1f} at τ = 0.5 and {distances[0.05].mean():+.1f} "
        f"at τ = 0.05, and the largest |z| is {distances.abs().max():.1f}."
    )
    return distances


def printed(tau: float, size: int) -> dict[str, float]:
    return dict(zip(CRITERIA, TABLE_5[tau][real.TRAIN_SIZES.index(size)], strict=True))


def make_losses(runs: Runs, form: Form, formula: str, tau: float, size: int) -> Losses:
    wage = datasets.load_wage()
    blocks = runs(lu_su_runs.wage_splits, form.blocks, formula, wage, tau, size, form.block_size)
    splits = [split for block in blocks for split in block]
    return Losses(
        criteria=pd.DataFrame([split.criteria for split in splits], columns=CRITERIA),
        benchmarks=pd.DataFrame([split.benchmarks for split in splits]),
    )


def beside(paper: dict[str, float], r2: pd.DataFrame) -> dict[str, str]:
    row = {}
    for name, theirs in paper.items():
        z = real.distance(theirs, r2[name])
        row[name] = f"{theirs:.3f} / {study.mean_with_error(r2[name])}, {z:+.1f}"
    return row


def gap_from_holdout(tau: float, size: int, losses: Losses) -> float:
    result = holdout(
        {name: partial(jma, criterion=name) for name in CRITERIA},
        FORMULA,
        datasets.load_wage(),
        tau,
        train_size=size,
        repeats=CHECKED_SPLITS,
        **study.ALONE,
    )
    return abs(result.split_scores["r2"].to_numpy() - losses.r2()[:CHECKED_SPLITS].to_numpy()).max()


def other_readings(report: Report, runs: Runs, form: Form, losses: Losses) -> None:
    """The row that is farthest from the paper's, under each other reading that was tried."""
    tau, size = HIGH_ROW
    # The lowest minimiser for the negated wage is the highest for the wage.
    mirrored = make_losses(runs, form, f"I(-wage) ~ {real.WAGE_TERMS}", 1 - tau, size)
    readings = {
        "the benchmark is R's type 5 quantile": losses.r2("type 5"),
        "the benchmark is R's type 7 quantile": losses.r2("type 7"),
        "the ratio of the mean losses": 1 - _ratio_of_means(losses),
        "the highest of tied minimisers": losses._replace(criteria=mirrored.criteria).r2(),
    }
    report.text(f"The row for τ = {tau} and n1 = {size}, under other readings of the paper:")
    report.table(
        pd.DataFrame(
            {"reading": name} | beside(printed(tau, size), r2) for name, r2 in readings.items()
        )
    )


def _ratio_of_means(losses: Losses) -> pd.DataFrame:
    return study.relative(losses.criteria, losses.benchmarks[["type 1"]])
