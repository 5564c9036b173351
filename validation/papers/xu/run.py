"""Xu, Zhang and Chiou, Optimal averaging for functional linear quantile regression models."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

import qavg
from validation.papers import study
from validation.papers.cells import Tally
from validation.papers.xu import bitcoin, claims, medflies, pace, runs as xu_runs
from validation.papers.xu.claims import Claim, over_ma
from validation.papers.xu.exemptions import exemption_for
from validation.papers.xu.methods import RIVALS, SELECTION, as_flqr
from validation.report import Report

COMPONENTS = ["PC1", "PC2", "PC3"]
SLOPE_TAU = 0.01  # only Figure S.1 has it


class Form(NamedTuple):
    runs: int = 200
    other_runs: int = 200  # for Figures 1 and 2, and at fdapace's bandwidths
    sizes: tuple[int, ...] = (100, 200, 400)
    levels: tuple[float, ...] = tuple(j / 10 for j in range(1, 10))
    taus: tuple[float, ...] = (0.5, 0.2, 0.1, 0.05)
    growing: tuple[int, ...] = (50, 100, 300, 500, 700, 900, 1100)
    splits: int = 500
    other_splits: int = 200  # with 4 and 10 folds
    fly_splits: int = 50
    noise_runs: int = 50
    noise_sizes: tuple[int, ...] = (100, 400)


class Errors(NamedTuple):
    """A line for each run of each setting, and a column a method."""

    widths: pd.DataFrame
    design_1: pd.DataFrame
    design_2: pd.DataFrame
    slopes: pd.DataFrame


FORMS = {
    "full": Form(),
    "short": Form(runs=50, other_runs=20, splits=200, other_splits=20),
    "quick": Form(
        runs=6,
        other_runs=2,
        sizes=(100,),
        levels=(0.1, 0.5),
        taus=xu_runs.TAUS,
        growing=(100, 1100),
        splits=6,
        other_splits=1,
        fly_splits=2,
        noise_runs=4,
        noise_sizes=(100,),
    ),
}


def run(report: Report, quick: bool) -> None:
    form = study.form(quick, FORMS)
    report.text(
        "Standard errors are in brackets. The paper gives its figures as pictures only, so they "
        "are compared with what its text says of them."
    )
    tally = Tally(report)
    errors = _simulate(form, form.runs, None)
    _widths(report, errors.widths)
    _prediction(report, 1, errors.design_1)
    _prediction(report, 2, errors.design_2)
    report.heading("Figure S.1: each method's MISE over MA's on design II, as a mean over R²")
    _overall(report, errors.slopes)
    _claims(report, tally, errors, _simulate(form, form.other_runs, xu_runs.FDAPACE_BANDWIDTH))
    _consistency(report, tally, form)
    bitcoin.run(report, tally, form.splits, form.other_splits)
    pace.run(report, form.noise_runs, form.noise_sizes)
    medflies.run(report, form.fly_splits)
    if form == FORMS["full"]:
        tally.close()
    else:
        report.text("Only the full form has the runs to tally the paper's cells.")


def _simulate(form: Form, count: int, bandwidth: xu_runs.Bandwidth) -> Errors:
    def of_design(design: int, taus: tuple[float, ...]) -> pd.DataFrame:
        grid = xu_runs.Grid(form.levels, taus)
        return pd.concat(
            xu_runs.repeat(xu_runs.prediction_run, count, design, n, grid, bandwidth)
            for n in form.sizes
        )

    second = of_design(2, (*form.taus, SLOPE_TAU))
    return Errors(
        widths=xu_runs.repeat(xu_runs.widths_run, form.other_runs, bandwidth),
        design_1=of_design(1, form.taus),
        design_2=second.query("measure == 'EFPE' and tau != @SLOPE_TAU"),
        slopes=second.query("measure == 'MISE'"),
    )


def _widths(report: Report, errors: pd.DataFrame) -> None:
    count = errors["run"].nunique()
    report.heading(f"Figures 1 and 2: the EFPE by centre, folds K and width d, {count} runs")
    rows = [
        {"tau": tau, "K": folds, "d": d} | {k: study.mean_with_error(cell[k], 4) for k in SELECTION}
        for (tau, folds, d), cell in errors.groupby(["tau", "K", "d"])
    ]
    report.table(pd.DataFrame(rows))


def _prediction(report: Report, design: int, errors: pd.DataFrame) -> None:
    figures = f"Figures {design + 2} and S.{design + 1}"
    report.heading(f"{figures}: design {'I' * design}, {errors['run'].nunique()} runs")
    report.text(
        "The EFPE of averaging (MA), and each other method's over it. "
        + (
            "The averages are over FVE90 ± 4. AIC and BIC choose from J = 0 to 20."
            if design == 1
            else "The averages, AIC and BIC use J = 0 to 6."
        )
    )
    rows = []
    panels = {}
    for (tau, n, r2), cell in errors.groupby(["tau", "n", "r2"]):
        ratios = over_ma(cell)
        panels.setdefault(f"tau = {tau}, n = {n}", {})[r2] = ratios[RIVALS]
        own = {"tau": tau, "n": n, "R²": r2, "MA": study.mean_with_error(cell["MA"], 4)}
        rows.append(own | {name: study.mean_with_error(ratios[name], 2) for name in RIVALS})
    report.table(pd.DataFrame(rows))
    labels = ("population R²", "EFPE over that of MA")
    study.draw(report, f"xu-figure-{design + 2}", panels, labels, errors["n"].nunique())
    report.text("Means over R²:")
    _overall(report, errors)
    if design == 1:
        _beats_selection(report, errors[errors["tau"] == 0.05])
    _same_as_flqr(report, design, errors.iloc[1])


def _overall(report: Report, errors: pd.DataFrame) -> None:
    rows = []
    for (tau, n), block in errors.groupby(["tau", "n"]):
        ratios = over_ma(block)
        rows.append({"tau": tau, "n": n} | {k: study.mean_with_error(ratios[k], 2) for k in RIVALS})
    report.table(pd.DataFrame(rows))


def _beats_selection(report: Report, tail: pd.DataFrame) -> None:
    ratios = pd.DataFrame(over_ma(block)[SELECTION].mean() for _, block in tail.groupby("n"))
    for name, least in ratios.min().items():
        claim = f"at tau = 0.05 and each n, {name} has {least:.2f} or more times MA's EFPE"
        report.check(least > 1, f"{claim} (limit: above 1)")


def _same_as_flqr(report: Report, design: int, record: pd.Series) -> None:
    n = int(record["n"])
    tau = record["tau"]
    truth = xu_runs.draw(design, n, record["r2"], int(record["run"]))
    curves = qavg.LongCurves(truth.curves, allow_extra=True)
    gaps = []
    for name, options in as_flqr({} if design == 1 else {"components": xu_runs.FIXED}).items():
        fit = qavg.flqr("y ~ 1", truth.data[:n], tau, curves=curves, **options, **study.ALONE)
        gaps.append(
            xu_runs.excess(truth, fit.predict(truth.data[n:]).to_numpy(), tau) - record[name]
        )
    gap = np.abs(gaps).max()
    report.check(gap < 1e-8, f"seven calls to flqr give a run's EFPEs to {gap:.0e} (limit: 1e-8)")


def _all_claims(errors: Errors) -> list[Claim]:
    return [
        *claims.on_widths(errors.widths),
        *claims.on_design_1(errors.design_1),
        *claims.on_design_2(errors.design_2),
        *claims.on_slopes(errors.slopes),
    ]


def _claims(report: Report, tally: Tally, errors: Errors, as_fdapace: Errors) -> None:
    report.heading("What the text says of those figures")
    report.text(
        "The paper does not give its bandwidths. Ours come from cross-validation; the last columns "
        f"repeat the same runs at fdapace's defaults, {xu_runs.FDAPACE_BANDWIDTH}."
    )
    rows = []
    for ours, other in zip(_all_claims(errors), _all_claims(as_fdapace), strict=True):
        rows.append([*ours, other.holds, other.evidence])
        tally.add(ours.figure, ours.text, ours.holds, exemption_for(ours, other))
    columns = ["figure", "claim", "holds", "evidence", "as fdapace", "evidence"]
    report.table(pd.DataFrame(rows, columns=columns))


def _consistency(report: Report, tally: Tally, form: Form) -> None:
    report.heading(f"Figure 5: the slope's MISE on design II, {form.runs} runs")
    levels = (0.1, 0.5, 0.9)
    errors = pd.concat(
        xu_runs.repeat(xu_runs.consistency_run, form.runs, n, levels) for n in form.growing
    )
    wide = errors.pivot(index=["n", "run"], columns=["tau", "r2"], values="slope")
    panels = {
        f"tau = {tau}": {n: wide.loc[n, tau].add_prefix("R² = ") for n in form.growing}
        for tau in xu_runs.TAUS
    }
    report.table(study.panel_table(panels, "n"))
    study.draw(report, "xu-figure-5", panels, ("n", "MISE"), log=True)
    for tau, r2 in product(xu_runs.TAUS, levels):
        what = f"the MISE at tau = {tau}, R² = {r2}"
        tally.add("Figure 5", f"{what} falls with n", _falls(report, what, wide[tau, r2]))
    for tau in xu_runs.TAUS:
        steps = wide[tau].groupby("n").mean().diff(axis=1).dropna(axis=1)
        tally.add("Figure 5", f"tau = {tau}: the MISE rises with R²", (steps > 0).all(axis=None))
    report.heading("The eigenfunctions' integrated squared errors, in the same runs")
    each = errors.groupby(["n", "run"])[COMPONENTS].first()
    panels = {"design II": {n: each.loc[n] for n in form.growing}}
    report.table(study.panel_table(panels, "n"))
    study.draw(report, "xu-eigenfunctions", panels, ("n", "MISE"), 1, log=True)
    for name in COMPONENTS:
        _falls(report, f"the error of {name}", each[name])


def _falls(report: Report, what: str, errors: pd.Series) -> bool:
    first = errors.loc[100].mean()
    last = errors.loc[1100].mean()
    report.check(last < first, f"{what} falls from {first:.3f} at n = 100 to {last:.3f} at 1,100")
    return bool(last < first)
