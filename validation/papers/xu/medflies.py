"""Functional regression on medflies in long form, which Xu, Zhang and Chiou do not use."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid

import qavg
from validation.papers import study
from validation.report import Report, data_file


def run(report: Report, splits: int) -> None:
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
    report.check(
        least[0.5] > 0, f"each R² at the median is {least[0.5]:.3f} or more (limit: over 0)"
    )
    wide = points.pivot(index="ID", columns="Days", values="nEggs")
    long, other = (qavg.flqr("nEggsRemain ~ 1", flies, curves=c) for c in (forms[25], wide))
    gap = (long.fittedvalues - other.fittedvalues).abs().max()
    report.check(gap < 1e-8, f"shuffled long and wide curves fit alike to {gap:.0e} (limit: 1e-8)")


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
