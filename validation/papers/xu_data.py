"""Functional regression on real data: the paper's Bitcoin study, and medflies in long form."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.integrate import trapezoid

import qavg
from validation.papers import study
from validation.papers import xu_runs as runs
from validation.papers.xu_methods import RIVALS, as_flqr
from validation.report import Report, data_file

# The mean and the standard deviation of J over 200 splits.
TABLE_1 = {
    0.5: {"AIC": (15.160, 5.831), "BIC": (0.910, 1.085), "FVE90": (17.345, 0.477),
          "FVE95": (19.875, 0.332)},
    0.05: {"AIC": (14.670, 5.360), "BIC": (2.055, 1.911), "FVE90": (17.335, 0.473),
           "FVE95": (19.870, 0.337)},
    0.01: {"AIC": (17.545, 3.950), "BIC": (6.820, 2.625), "FVE90": (17.290, 0.466),
           "FVE95": (19.865, 0.343)},
}  # fmt: skip
SEVEN = ["MA", *RIVALS]
Blocks = dict[float, pd.DataFrame]


def bitcoin(report: Report, splits: int) -> None:
    data = pd.read_csv(data_file("bitcoin_hourly_917.csv"))
    records = runs.repeat(runs.bitcoin_run, splits, data)
    blocks = {tau: records[records["tau"] == tau] for tau in TABLE_1}
    report.heading(f"Table 1: the components selected on Bitcoin, {splits} splits")
    _sizes(report, blocks)
    report.heading("Figure 7: FPE × 100 by the width d of the candidate set, with 2 folds")
    _widths(report, blocks)
    report.heading("Figure 8: FPE × 100 of MA(BIC ± 8) with 2 folds, and of the others")
    _seven(report, blocks)
    _same_as_flqr(report, data, blocks[0.01].iloc[0])


def _sizes(report: Report, blocks: Blocks) -> None:
    rows = []
    for tau, block in blocks.items():
        for name, (mean, spread) in TABLE_1[tau].items():
            ours = [study.mean_with_error(block[f"{kind} {name}"], 2) for kind in ("J", "cut")]
            rows.append([tau, name, mean, *ours, spread, block[f"J {name}"].std()])
    columns = ["tau", "by", "paper", "ours", f"ours, of {runs.CUT}", "sd, paper", "sd, ours"]
    report.table(pd.DataFrame(rows, columns=columns))
    report.text(
        "By default FVE counts all 24 components of the sample covariance, and AIC and BIC search "
        "the first 20. The paper does not say how many it keeps. The next column takes the first "
        f"{runs.CUT} for all four, a guess made after seeing the gap; it is the paper's largest d."
    )


def _widths(report: Report, blocks: Blocks) -> None:
    panels = {}
    for tau, block in blocks.items():
        names = list(TABLE_1[tau])
        curve = {d: block[[f"{n} {d}" for n in names]].set_axis(names, axis=1) for d in runs.WIDTHS}
        panels[f"tau = {tau}"] = curve
        rows = [
            {"tau": tau, "d": d} | {name: study.mean_with_error(cell[name], 4) for name in names}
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
    bar = 0 if len(tail) >= 200 else -2  # few splits can only show that it is not clearly behind
    claim = f"at tau = 0.01, MA leads each rival by {lead:.1f} or more standard errors"
    report.check(lead > bar, f"{claim} (bar: above {bar})")


def _same_as_flqr(report: Report, data: pd.DataFrame, record: pd.Series) -> None:
    (train, test) = runs.split(data, int(record["run"]))
    tau = record["tau"]
    gaps = []
    common = {"curves": list(data.columns.drop(runs.RESPONSE)), "cv": 2} | study.ALONE
    for name, options in as_flqr({"center": "bic", "d": 8}).items():
        fit = qavg.flqr(f"{runs.RESPONSE} ~ 1", train, tau, **options, **common)
        loss = qavg.check_loss(test[runs.RESPONSE], fit.predict(test), tau)
        gaps.append(100 * loss - record[name])
    gap = np.abs(gaps).max()
    report.check(gap < 1e-8, f"seven calls to flqr give a split's FPEs to {gap:.0e} (bar: 1e-8)")


def medflies(report: Report, splits: int) -> None:
    report.heading(f"Medflies in long form, {splits} splits")
    report.text(
        "The eggs that a fly has yet to lay, from its daily counts on all of its first 25 days, "
        "or on a few drawn at random; 70% of the 789 flies train. The paper does not use this "
        "data. A match is an eigenfunction's inner product with that of the whole curves."
    )
    points = pd.read_csv(data_file("medfly25.csv")).sample(frac=1, random_state=0)
    flies = points.groupby("ID")[["nEggsRemain"]].first()
    forms = {
        days: qavg.LongCurves(points.groupby("ID").head(days), "ID", "Days", "nEggs")
        for days in (25, 8, 5, 3)
    }
    found = {days: qavg.fpca(curves) for days, curves in forms.items()}
    report.table(pd.DataFrame(_fly_components(d, each, found[25]) for d, each in found.items()))
    methods = {days: partial(qavg.flqr, curves=curves) for days, curves in forms.items()}
    scores = qavg.holdout(
        methods,
        "nEggsRemain ~ 1",
        flies,
        [0.5, 0.9],
        train_size=0.7,
        repeats=splits,
        progress=False,
    ).tidy()
    shown = scores[["tau", "method"]].rename(columns={"method": "days"})
    for name in ("r2", "violation_rate"):
        shown[name] = list(map(study.with_error, scores[name], scores[f"{name}_se"]))
    report.table(shown)
    least = scores.groupby("tau")["r2"].min()
    report.text(
        f"At tau = 0.9 the least R² is {least[0.9]:.3f}. Even whole curves say little about that "
        "quantile. The days are drawn once, so the standard errors leave out the thinning's luck."
    )
    report.check(least[0.5] > 0, f"each R² at the median is {least[0.5]:.3f} or more (bar: over 0)")
    wide = points.pivot(index="ID", columns="Days", values="nEggs")
    long, other = (qavg.flqr("nEggsRemain ~ 1", flies, curves=c) for c in (forms[25], wide))
    gap = (long.fittedvalues - other.fittedvalues).abs().max()
    report.check(gap < 1e-8, f"shuffled long and wide curves fit alike to {gap:.0e} (bar: 1e-8)")


def _fly_components(days: int, found: qavg.FPCAResult, whole: qavg.FPCAResult) -> dict[str, Any]:
    products = (found.eigenfunctions * whole.eigenfunctions)[["PC1", "PC2"]]
    matches = np.abs(trapezoid(products, products.index, axis=0))
    return {
        "days": days,
        "J for 90%": found.n_components(),
        "first eigenvalue": round(found.eigenvalues.iloc[0]),
        "noise variance": round(found.noise_variance),
        "match of PC1": matches[0],
        "match of PC2": matches[1],
    }
