"""Xu, Zhang and Chiou, Optimal averaging for functional linear quantile regression models."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

import qavg
from validation.papers import study, xu_data
from validation.papers import xu_runs as runs
from validation.papers.xu_methods import RIVALS, as_flqr
from validation.report import Report

SELECTION = ["AIC", "BIC", "FVE90", "FVE95"]
COMPONENTS = ["PC1", "PC2", "PC3"]


class Form(NamedTuple):
    runs: int = 200
    sizes: tuple[int, ...] = (100, 200, 400)
    levels: tuple[float, ...] = tuple(j / 10 for j in range(1, 10))
    growing: tuple[int, ...] = (50, 100, 300, 500, 700, 900, 1100)
    splits: int = 200
    fly_splits: int = 50


FORMS = {
    "full": Form(),
    "short": Form(runs=50),
    "quick": Form(12, (100,), (0.1, 0.5), (100, 1100), splits=12, fly_splits=3),
}


def run(report: Report, quick: bool) -> None:
    form = study.form(quick, FORMS)
    report.text(
        "Standard errors are in brackets. The paper gives Figures 3, 4, 5, 7 and 8 as pictures "
        "only, so they are compared with what its text says of them."
    )
    for design in (1, 2):
        _prediction(report, design, form)
    _consistency(report, form)
    xu_data.bitcoin(report, form.splits)
    xu_data.medflies(report, form.fly_splits)


def _over_ma(errors: pd.DataFrame, methods: list[str]) -> pd.DataFrame:
    return study.relative(errors[methods], errors[["MA"]])


def _prediction(report: Report, design: int, form: Form) -> None:
    report.heading(f"Figure {design + 2}: design {'I' * design}, {form.runs} runs")
    report.text(
        "The EFPE of averaging (MA), and each other method's over it. "
        + (
            "The averages are over FVE90 ± 4. AIC and BIC choose from J = 0 to 20, or 'among' "
            "those same candidates."
            if design == 1
            else "The averages, AIC and BIC use J = 0 to 6."
        )
    )
    errors = pd.concat(
        runs.repeat(runs.prediction_run, form.runs, design, n, form.levels) for n in form.sizes
    )
    methods = [*RIVALS, "AIC among", "BIC among"] if design == 1 else RIVALS
    rows = []
    panels = {}
    for (tau, n, r2), cell in errors.groupby(["tau", "n", "r2"]):
        ratios = _over_ma(cell, methods)
        panels.setdefault(f"tau = {tau}, n = {n}", {})[r2] = ratios[RIVALS]
        own = {"tau": tau, "n": n, "R²": r2, "MA": study.mean_with_error(cell["MA"], 4)}
        rows.append(own | {name: study.mean_with_error(ratios[name], 2) for name in methods})
    report.table(pd.DataFrame(rows))
    labels = ("population R²", "EFPE over that of MA")
    study.draw(report, f"xu-figure-{design + 2}", panels, labels, len(form.sizes))
    _overall(report, errors, methods, check=design == 1)
    _same_as_flqr(report, design, errors.iloc[1])


def _overall(report: Report, errors: pd.DataFrame, methods: list[str], check: bool) -> None:
    """The ratios' means over R-squared. Its levels share their draws, so a run is the unit."""
    rows = []
    tail = []
    for (tau, n), block in errors.groupby(["tau", "n"]):
        cells = [_over_ma(cell.set_index("run"), methods) for _, cell in block.groupby("r2")]
        ratios = sum(cells) / len(cells)
        wins = sum((cell[SELECTION].mean() > 1).all() for cell in cells)
        shown = {name: study.mean_with_error(ratios[name], 2) for name in methods}
        rows.append({"tau": tau, "n": n} | shown | {"MA beats selection": f"{wins}/{len(cells)}"})
        if tau == 0.05:
            tail.append(ratios[SELECTION].mean())
    report.text("Means over R², and the levels of R² at which MA beats AIC, BIC and both FVEs:")
    report.table(pd.DataFrame(rows))
    if check:
        for name, least in pd.DataFrame(tail).min().items():
            claim = f"at tau = 0.05 and each n, {name} has {least:.2f} or more times MA's EFPE"
            report.check(least > 1, f"{claim} (bar: above 1)")


def _same_as_flqr(report: Report, design: int, record: pd.Series) -> None:
    n = int(record["n"])
    tau = record["tau"]
    truth = runs.draw(design, n, record["r2"], int(record["run"]))
    curves = qavg.LongCurves(truth.curves, allow_extra=True)
    gaps = []
    for name, options in as_flqr({} if design == 1 else {"components": runs.FIXED}).items():
        fit = qavg.flqr("y ~ 1", truth.data[:n], tau, curves=curves, **options, **study.ALONE)
        gaps.append(runs.excess(truth, fit.predict(truth.data[n:]).to_numpy(), tau) - record[name])
    gap = np.abs(gaps).max()
    report.check(gap < 1e-8, f"seven calls to flqr give a run's EFPEs to {gap:.0e} (bar: 1e-8)")


def _consistency(report: Report, form: Form) -> None:
    report.heading(f"Figure 5: the slope's MISE on design II, {form.runs} runs")
    levels = (0.1, 0.5, 0.9)
    errors = pd.concat(
        runs.repeat(runs.consistency_run, form.runs, n, levels) for n in form.growing
    )
    wide = errors.pivot(index=["n", "run"], columns=["tau", "r2"], values="slope")
    panels = {
        f"tau = {tau}": {n: wide.loc[n, tau].add_prefix("R² = ") for n in form.growing}
        for tau in runs.TAUS
    }
    report.table(study.panel_table(panels, "n"))
    study.draw(report, "xu-figure-5", panels, ("n", "MISE"), log=True)
    for tau, r2 in product(runs.TAUS, levels):
        _falls(report, f"the MISE at tau = {tau}, R² = {r2}", wide[tau, r2])
    report.heading("The eigenfunctions' integrated squared errors, in the same runs")
    each = errors.groupby(["n", "run"])[COMPONENTS].first()
    panels = {"design II": {n: each.loc[n] for n in form.growing}}
    report.table(study.panel_table(panels, "n"))
    study.draw(report, "xu-eigenfunctions", panels, ("n", "MISE"), 1, log=True)
    for name in COMPONENTS:
        _falls(report, f"the error of {name}", each[name])


def _falls(report: Report, what: str, errors: pd.Series) -> None:
    first = errors.loc[100].mean()
    last = errors.loc[1100].mean()
    report.check(last < first, f"{what} falls from {first:.3f} at n = 100 to {last:.3f} at 1,100")
