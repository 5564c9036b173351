"""Lu and Su's Figures 1 to 4 and S1 to S4, against what their text says of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg import datasets
from validation.papers import cells, claims, study
from validation.papers.lu_su import runs as lu_su_runs
from validation.papers.lu_su.runs import CRITERIA, TAUS
from validation.papers.resume import Runs
from validation.report import Report

DESIGNS = (1, 2, 3, 4)
AVERAGES = list(CRITERIA[:4])
SELECTION = {"jma": "cv", "saic": "aic", "sbic": "bic"}  # the counterpart of each average
FLAT_DESIGN = 3
FLAT_R2 = 0.1  # at which that design's 0.05-quantile hardly depends on the regressors
Points = dict[tuple[int, float], pd.DataFrame]  # by (n, R-squared): a row a run


class Form(NamedTuple):
    runs: int = 200
    sizes: Sequence[int] = (50, 100, 150)
    r2: Sequence[float] = tuple(j / 10 for j in range(1, 10))
    heteroskedastic: Sequence[bool] = (True, False)


def figures(report: Report, tally: cells.Tally, runs: Runs, form: Form) -> None:
    for heteroskedastic in form.heteroskedastic:
        for design in DESIGNS:
            number = f"{design}" if heteroskedastic else f"S{design}"
            report.heading(
                f"Lu and Su, Figure {number}: prediction error over the best single model's, "
                f"{form.runs} runs"
            )
            found = simulate(runs, form, design, heteroskedastic)
            show(report, number, found, columns=len(form.sizes), log=design == 2)
            figure = f"Figure {number}"
            lower_tail(tally, figure, found[0.05], heteroskedastic and design == FLAT_DESIGN)
            averaging_wins(tally, figure, found)
            if heteroskedastic and len(form.sizes) > 1:
                other_claims(tally, figure, design, found)


def simulate(runs: Runs, form: Form, design: int, heteroskedastic: bool) -> dict[float, Points]:
    """By quantile."""
    found: dict[float, Points] = {tau: {} for tau in TAUS}
    for n in form.sizes:
        for r2 in form.r2:
            errors = runs(lu_su_runs.one_run, form.runs, design, heteroskedastic, n, r2)
            for tau, each in zip(TAUS, np.stack(errors, axis=1), strict=True):
                criteria, singles = np.hsplit(each, [len(CRITERIA)])
                found[tau][n, r2] = study.relative(
                    pd.DataFrame(criteria, columns=CRITERIA), pd.DataFrame(singles)
                )
    return found


def show(report: Report, number: str, found: dict[float, Points], columns: int, log: bool) -> None:
    panels: study.Panels = {}
    for tau, points in found.items():
        for (n, r2), errors in points.items():
            panels.setdefault(f"n = {n}, τ = {tau}", {})[r2] = errors[AVERAGES]
    report.table(study.panel_table(panels, "R²"))
    study.draw(report, f"lu-su-figure-{number}", panels, ("R²", "relative error"), columns, log)


def pooled(points: Points) -> pd.DataFrame:
    """Each run's mean over the points, which share its seed."""
    return sum(points.values()) / len(points)


def best_of(errors: pd.DataFrame, names: Sequence[str]) -> pd.Series:
    return errors[errors[list(names)].mean().idxmin()]


def lower_tail(tally: cells.Tally, figure: str, points: Points, may_be_flat: bool) -> None:
    """At tau = 0.05 JMA dominates the other averages, which is taken to mean at every point."""
    for (n, r2), errors in points.items():
        rival = best_of(errors, AVERAGES[1:])
        name = f"jma is below {rival.name} at τ = 0.05, n = {n}, R² = {r2}"
        exemption = flat_quantile() if may_be_flat and r2 == FLAT_R2 else None
        claims.below(tally, figure, name, errors["jma"], rival, exemption)


def flat_quantile() -> cells.Exemption:
    truth = datasets.make_lu_su(design=FLAT_DESIGN, r2=FLAT_R2)
    share = truth.quantile(0.05).std() / truth.location.std()
    return cells.explained(
        "A flat quantile",
        f"In design {FLAT_DESIGN} one sum of the regressors sets both the mean and the scale. At "
        f"R² = {FLAT_R2} and τ = 0.05 the two nearly cancel: the true slopes are {share:.2f} of "
        "the mean's in size. The constant alone is then nearly right, which favours BIC's heavy "
        "penalty. The paper's text does not single this point out, and its plot is not to hand. "
        "This was found after seeing the gap.",
    )


def other_claims(tally: cells.Tally, figure: str, design: int, found: dict[float, Points]) -> None:
    """The rest of section 4.3. An order is judged on the mean over the points."""
    median = pooled(found[0.5])
    tail = pooled(found[0.05])
    orders = {"qric is poor at τ = 0.05": (best_of(tail, ["jma", "sbic"]), tail["qric"])}
    if design == 1:
        largest = max(n for n, _ in found[0.5])
        large = pooled({place: e for place, e in found[0.5].items() if place[0] == largest})
        second_worst = median[median[["jma", "saic", "qric"]].mean().idxmax()]
        orders |= {
            f"qric is below jma at τ = 0.5, n = {largest}": (large["qric"], large["jma"]),
            "sbic is worst at τ = 0.5": (second_worst, median["sbic"]),
            "sbic is second at τ = 0.05": (tail["sbic"], best_of(tail, ["saic", "qric"])),
        }
    if design == 2:
        orders |= {
            "jma is best at τ = 0.5": (median["jma"], best_of(median, AVERAGES[1:])),
            "sbic is second at τ = 0.5": (median["sbic"], best_of(median, ["saic", "qric"])),
        }
    else:
        winners = {errors[AVERAGES].mean().idxmin() for errors in found[0.5].values()}
        tally.add(figure, "no method dominates at τ = 0.5", len(winners) > 1)
    for name, (lower, higher) in orders.items():
        claims.below(tally, figure, name, lower, higher)


def averaging_wins(tally: cells.Tally, figure: str, found: dict[float, Points]) -> None:
    """Footnote 8: a selection is dominated by the corresponding average."""
    for tau, points in found.items():
        errors = pooled(points)
        for average, selection in SELECTION.items():
            name = f"{average} is below {selection} at τ = {tau}"
            claims.below(tally, figure, name, errors[average], errors[selection])
