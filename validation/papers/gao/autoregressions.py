"""Gao et al.'s simulation III, Figures 7 to 9, against what their text says of them."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from validation.papers import cells, claims, study
from validation.papers.gao import series
from validation.papers.resume import Runs
from validation.report import Report

METHODS = [*series.SIMULATED_CRITERIA, "AFTER"]
FIGURES = {0.5: 7, 1.0: 8, 2.0: 9}  # by the variance of the errors
SMALL_SIZES = (60, 100)  # at which the paper has MMA ahead of AMMA


class Form(NamedTuple):
    runs: int = 500
    sizes: Sequence[int] = (60, 100, 250, 400)
    variance: Sequence[float] = tuple(FIGURES)
    phi: Sequence[float] = (0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9)


def simulation(report: Report, tally: cells.Tally, runs: Runs, form: Form) -> None:
    for variance in form.variance:
        figure = f"Figure {FIGURES[variance]}"
        report.heading(
            f"Gao et al., {figure}: simulation III, mean squared forecast error, "
            f"σ² = {variance:g}, {form.runs} runs"
        )
        panels: study.Panels = {}
        for n in form.sizes:
            curve = {}
            for phi in form.phi:
                errors = runs(series.one_series, form.runs, n, variance, phi)
                curve[phi] = pd.DataFrame(errors, columns=METHODS)
            panels[f"n = {n}"] = curve
            tally_panel(tally, figure, n, curve)
        report.table(study.panel_table(panels, "φ"))
        labels = ("φ", "mean squared forecast error")
        study.draw(report, f"gao-figure-{FIGURES[variance]}", panels, labels)


def tally_panel(tally: cells.Tally, figure: str, n: int, curve: dict[float, pd.DataFrame]) -> None:
    """The paper's claims are about most values of phi."""
    pairs = [(ours, rival) for ours in ("amma", "mma") for rival in ("saic", "sbic", "AFTER")]
    pairs.append(("mma", "amma") if n in SMALL_SIZES else ("amma", "mma"))
    for lower, higher in pairs:
        name = f"{lower} is mostly below {higher} at n = {n}"
        claims.mostly_below(tally, figure, name, list(curve.values()), lower, higher)
