"""Xu, Zhang and Chiou's section 6: tomorrow's largest hourly return of Bitcoin."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import qavg
from validation.papers import study
from validation.papers.cells import Tally, explained, unknown
from validation.papers.xu import bitcoin_runs as runs
from validation.papers.xu.methods import RIVALS, SELECTION, SEVEN, as_flqr
from validation.papers.xu.runs import repeat
from validation.report import Report, data_file

PAPER_SPLITS = 200
LIMIT = 3  # standard errors of the difference
SLIGHT = 0.1  # a change in the FPE of less than this share
WIDE = 10  # the d from which the paper finds a large centre repaired
# The mean and the standard deviation of J over 200 splits.
TABLE_1 = {
    0.5: {"AIC": (15.160, 5.831), "BIC": (0.910, 1.085), "FVE90": (17.345, 0.477),
          "FVE95": (19.875, 0.332)},
    0.05: {"AIC": (14.670, 5.360), "BIC": (2.055, 1.911), "FVE90": (17.335, 0.473),
           "FVE95": (19.870, 0.337)},
    0.01: {"AIC": (17.545, 3.950), "BIC": (6.820, 2.625), "FVE90": (17.290, 0.466),
           "FVE95": (19.865, 0.343)},
}  # fmt: skip
Blocks = dict[float, pd.DataFrame]

CONVENTIONS = explained(
    "fdapace's conventions",
    "qavg weighs the hours by the trapezoid rule, counts all 24 components in the FVE, and lets "
    "AIC and BIC search 20. fdapace weighs the hours alike and keeps 22 components, which is the "
    "paper's largest d. With those conventions, tried after seeing the gap, these cells agree.",
)
SLOW_REPAIR = unknown(
    "The repair at d = 10",
    "The text has the large centres 'much improved' from d = 10, which is read here as half of "
    "their excess loss. At tau = 0.5 and 0.05 that takes a wider set: around the FVE's choices, "
    "d = 10 still holds no small model. The paper's picture has no numbers to settle its meaning.",
)


def run(report: Report, tally: Tally, splits: int, other_splits: int) -> None:
    """`other_splits` are made with 4 and with 10 folds."""
    data = pd.read_csv(data_file("bitcoin_hourly_917.csv"))
    blocks = _by_tau(repeat(runs.losses_run, splits, data, 2))
    report.heading(f"Table 1: the components selected on Bitcoin, {splits} splits")
    _sizes(report, tally, blocks, _by_tau(repeat(runs.fdapace_sizes_run, splits, data)))
    report.heading("Figure 7: FPE × 100 by the width d of the candidate set, with 2 folds")
    _widths(report, blocks)
    _claims_on_widths(report, tally, blocks)
    report.heading(f"Figure S.4: the same with 4 and 10 folds, {other_splits} splits")
    _folds(report, tally, blocks, [repeat(runs.losses_run, other_splits, data, k) for k in (4, 10)])
    report.heading("Figure 8: FPE × 100 of MA(BIC ± 8) with 2 folds, and of the others")
    _seven(report, blocks)
    for tau in (0.05, 0.01):
        best = blocks[tau][SEVEN].mean().idxmin()
        tally.add("Figure 8", f"tau = {tau}: MA is best", best == "MA")
    _same_as_flqr(report, data, blocks[0.01].iloc[0])


def _by_tau(records: pd.DataFrame) -> Blocks:
    return {tau: records[records["tau"] == tau] for tau in runs.TAUS}


def _sizes(report: Report, tally: Tally, blocks: Blocks, as_fdapace: Blocks) -> None:
    rows = []
    for tau, block in blocks.items():
        for name, printed in TABLE_1[tau].items():
            ours = _mean_and_spread(block[f"J {name}"])
            others = _mean_and_spread(as_fdapace[tau][name])
            for what, paper, own, other in zip(("mean", "sd"), printed, ours, others, strict=True):
                agrees = _agrees(paper, *own, len(block))
                is_explained = _agrees(paper, *other, len(block))
                exemption = CONVENTIONS if is_explained else None
                tally.add("Table 1", f"{name} {tau} {what}", agrees, exemption)
                shown = [
                    study.with_error(*own, 2) + ("" if agrees else "*"),
                    study.with_error(*other, 2) + ("" if is_explained else "*"),
                ]
                rows.append([tau, name, what, f"{paper:.3f}", *shown])
    report.table(pd.DataFrame(rows, columns=["tau", "by", "of J", "paper", "ours", "as fdapace"]))
    report.text(
        f"A star marks a gap above {LIMIT} standard errors of the difference, which count the "
        f"paper's {PAPER_SPLITS} splits too."
    )


def _mean_and_spread(sizes: pd.Series) -> list[tuple[float, float]]:
    """The mean and the standard deviation, each with its standard error."""
    spread = sizes.std()
    squares = (sizes - sizes.mean()) ** 2
    return [(sizes.mean(), sizes.sem()), (spread, squares.sem() / (2 * spread) if spread else 0.0)]


def _agrees(paper: float, ours: float, error: float, splits: int) -> bool:
    return bool(abs(ours - paper) <= LIMIT * error * np.sqrt(1 + splits / PAPER_SPLITS))


def _at_width(block: pd.DataFrame, d: int) -> pd.DataFrame:
    """A column for each centre."""
    return block[[f"{name} {d}" for name in SELECTION]].set_axis(SELECTION, axis=1)


def _claims_on_widths(report: Report, tally: Tally, blocks: Blocks) -> None:
    rows = []
    for tau, block in blocks.items():
        means = pd.DataFrame({d: _at_width(block, d).mean() for d in runs.WIDTHS})
        selected = means[0]
        gain = 1 - means.loc["BIC"].min() / selected["BIC"]
        excess = means.drop("BIC") - means.min(axis=None)
        repaired = (1 - excess.loc[:, WIDE:].max(axis=1) / excess[0]).min()
        claims = {
            "BIC selects best": selected.idxmin() == "BIC",
            "averaging improves on BIC slightly": 0 < gain < SLIGHT,
        }
        for claim, holds in claims.items():
            tally.add("Figure 7", f"tau = {tau}: {claim}", holds)
        claim = f"tau = {tau}: d ≥ {WIDE} repairs most of the others' excess"
        tally.add("Figure 7", claim, repaired > 0.5, SLOW_REPAIR if tau > 0.01 else None)
        rows.append([tau, selected.idxmin(), f"{gain:.1%}", f"{repaired:.0%}"])
    columns = ["tau", "best at d = 0", "gain over BIC", f"least excess repaired at d ≥ {WIDE}"]
    report.table(pd.DataFrame(rows, columns=columns))


def _folds(report: Report, tally: Tally, blocks: Blocks, others: list[pd.DataFrame]) -> None:
    columns = [f"{name} {d}" for name in SELECTION for d in runs.WIDTHS]
    rows = []
    for tau, block in blocks.items():
        changes = []
        for other in (_by_tau(records)[tau] for records in others):
            same_splits = block.head(len(other))
            changes.append((other[columns].mean() / same_splits[columns].mean() - 1).abs().max())
        tally.add("Figure S.4", f"tau = {tau}: the folds matter little", max(changes) < SLIGHT)
        rows.append([tau, *(f"{change:.1%}" for change in changes)])
    report.table(pd.DataFrame(rows, columns=["tau", "largest change with 4 folds", "with 10"]))


def _widths(report: Report, blocks: Blocks) -> None:
    panels = {}
    for tau, block in blocks.items():
        curve = {d: _at_width(block, d) for d in runs.WIDTHS}
        panels[f"tau = {tau}"] = curve
        rows = [
            {"tau": tau, "d": d} | {name: study.mean_with_error(cell[name], 4) for name in cell}
            for d, cell in curve.items()
        ]
        report.table(pd.DataFrame(rows))
    study.draw(report, "xu-figure-7", panels, ("d", "FPE × 100"), 3)


def _seven(report: Report, blocks: Blocks) -> None:
    rows = []
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    for ax, (tau, block) in zip(figure.subplots(1, 3), blocks.items(), strict=True):
        ax.boxplot(block[SEVEN].to_numpy())
        ax.set(title=f"tau = {tau}", ylabel="FPE × 100", xticklabels=SEVEN)
        rows += [
            {"tau": tau, "method": name, "FPE × 100": study.mean_with_error(block[name], 4)}
            | {"less MA's": study.mean_with_error(block[name] - block["MA"], 5)}
            for name in SEVEN
        ]
    report.table(pd.DataFrame(rows))
    figure.savefig(report.path("xu-figure-8.png"), dpi=90)
    report.text("![xu-figure-8](xu-figure-8.png)")
    tail = blocks[0.01]
    lead = min(study.z_score(tail[name] - tail["MA"]) for name in RIVALS)
    limit = (
        0 if len(tail) >= PAPER_SPLITS else -2
    )  # few splits can only show that it is not clearly behind
    claim = f"at tau = 0.01, MA leads each rival by {lead:.1f} or more standard errors"
    report.check(lead > limit, f"{claim} (limit: above {limit})")


def _same_as_flqr(report: Report, data: pd.DataFrame, record: pd.Series) -> None:
    train, test = runs.split(data, int(record["run"]))
    tau = record["tau"]
    gaps = []
    common = {"curves": list(data.columns.drop(runs.RESPONSE)), "cv": 2} | study.ALONE
    for name, options in as_flqr({"center": "bic", "d": 8}).items():
        fit = qavg.flqr(f"{runs.RESPONSE} ~ 1", train, tau, **options, **common)
        loss = qavg.check_loss(test[runs.RESPONSE], fit.predict(test), tau)
        gaps.append(100 * loss - record[name])
    gap = np.abs(gaps).max()
    report.check(gap < 1e-8, f"seven calls to flqr give a split's FPEs to {gap:.0e} (limit: 1e-8)")
