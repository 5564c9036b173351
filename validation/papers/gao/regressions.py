"""Gao et al.'s simulations I and II, Figures 1 to 6, against what their text says of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg import datasets
from validation.papers import cells, claims, study
from validation.papers.gao import runs as gao_runs
from validation.papers.gao.runs import CRITERIA
from validation.papers.resume import Runs
from validation.report import Report

RATIO = 1.5  # of the two regimes' coefficients: the paper's a
ZETA = (0.25, 0.5, 0.75)
FIGURES = {
    "I": dict(zip(ZETA, (1, 2, 3), strict=True)),
    "II": dict(zip(ZETA, (4, 5, 6), strict=True)),
}
GAMMA = {"I": "estimate", "II": "average"}
RIVALS = {"I": ("mma", "ARM"), "II": ("ARM",)}  # that the paper has ahead of AMMA at a low R²
SELECTION = {"saic": "aic", "sbic": "bic"}
ROUNDING = 1e-6  # the adjusted Mallows weights come from a search
Curve = dict[float, pd.DataFrame]  # by R-squared: a row a run and a column a method
Curves = dict[tuple[float, int], Curve]  # by (zeta, n)
WIDER_WITH_N = cells.unknown(
    "The trend in n",
    "The paper says that the range of R² in which AMMA beats MMA and ARM widens as n falls. Here "
    "it narrows, as the tables of counts show, while the same sentence's trend in ζ holds. The "
    "paper's plots are not to hand, so its text could not be checked against them.",
)


class Form(NamedTuple):
    runs: int = 500
    sizes: Sequence[int] = (60, 100, 250, 400)
    zeta: Sequence[float] = ZETA
    r2: Sequence[float] = tuple(j / 10 for j in range(1, 10))


def simulations(report: Report, tally: cells.Tally, runs: Runs, form: Form) -> None:
    points = tuple((zeta, r2) for zeta in form.zeta for r2 in form.r2)
    found = {n: runs(gao_runs.one_regression, form.runs, n, RATIO, points) for n in form.sizes}
    for name in CRITERIA:
        curves: Curves = {(zeta, n): {} for zeta in form.zeta for n in form.sizes}
        for n, batch in found.items():
            for place, (zeta, r2) in enumerate(points):
                curves[zeta, n][r2] = relative_risks(name, batch, place)
        for zeta in form.zeta:
            figure(report, tally, name, zeta, {n: curves[zeta, n] for n in form.sizes})
        if len(form.sizes) > 1:
            trends(report, tally, name, curves, form)
    gap = max(gap_from_threshold(n, points[0], batch[0]) for n, batch in found.items())
    report.check(
        gap < ROUNDING,
        f"the shared fits give threshold's own first risks, to a share of {gap:.0e}; the limit is "
        f"{ROUNDING}",
    )


def relative_risks(name: str, batch: list[dict[str, gao_runs.Risks]], place: int) -> pd.DataFrame:
    methods = np.array([run[name].methods[place] for run in batch])
    singles = np.array([run[name].singles[place] for run in batch])
    columns = [*CRITERIA[name], "ARM"]
    return study.relative(pd.DataFrame(methods, columns=columns), pd.DataFrame(singles))


def gap_from_threshold(
    n: int, point: tuple[float, float], first: dict[str, gao_runs.Risks]
) -> float:
    zeta, r2 = point
    truth = datasets.make_gao(n, r2=r2, zeta=zeta, ratio=RATIO, seed=0)
    gaps = []
    for name, criteria in CRITERIA.items():
        for criterion, shared in zip(criteria, first[name].methods[0, :-1], strict=True):
            fit = gao_runs.fit_threshold(truth, gamma=GAMMA[name], criterion=criterion)
            risk = ((fit.predict(truth.data) - truth.location) ** 2).sum()
            gaps.append(abs(shared / risk - 1))
    return max(gaps)


def figure(
    report: Report, tally: cells.Tally, name: str, zeta: float, curves: dict[int, Curve]
) -> None:
    number = FIGURES[name][zeta]
    panels: study.Panels = {}
    for n, curve in curves.items():
        tally_panel(tally, f"Figure {number}", name, n, curve)
        selections = list(SELECTION.values())
        panels[f"n = {n}"] = {r2: risks.drop(columns=selections) for r2, risks in curve.items()}
    report.heading(
        f"Gao et al., Figure {number}: simulation {name}, risk over the best single model's, "
        f"ζ = {zeta}, {len(curve[min(curve)])} runs"
    )
    report.table(study.panel_table(panels, "R²"))
    study.draw(report, f"gao-figure-{number}", panels, ("R²", "relative risk"))


def tally_panel(tally: cells.Tally, figure: str, name: str, n: int, curve: Curve) -> None:
    points = list(curve.values())
    for rival in SELECTION:
        claim = f"amma is mostly below {rival} at n = {n}"
        claims.mostly_below(tally, figure, claim, points, "amma", rival)
    for rival in RIVALS[name]:
        for r2, lower, higher in ((max(curve), "amma", rival), (min(curve), rival, "amma")):
            claim = f"{lower} is below {higher} at n = {n}, R² = {r2}"
            claims.below(tally, figure, claim, curve[r2][lower], curve[r2][higher])
    for average, selection in SELECTION.items():
        closest = max(points, key=lambda risks: (risks[average] - risks[selection]).mean())
        claim = f"{average} is always below {selection} at n = {n}"
        claims.below(tally, figure, claim, closest[average], closest[selection])


def trends(report: Report, tally: cells.Tally, name: str, curves: Curves, form: Form) -> None:
    """The claims that compare panels, each between the ends of the grid."""
    table = f"Simulation {name}, trends"
    small = min(form.sizes)
    large = max(form.sizes)
    for rival in RIVALS[name]:
        wins = pd.Series({place: wins_over(rival, curve) for place, curve in curves.items()})
        wins = wins.unstack()
        report.text(f"Simulation {name}: the values of R² at which AMMA is below {rival}, by n.")
        report.table(wins.reset_index(names="ζ"))
        claim = f"amma is below {rival} more widely"
        is_wider = wins[small].sum() > wins[large].sum()
        tally.add(table, f"{claim} as n falls", is_wider, WIDER_WITH_N)
        by_zeta = wins.sum(axis=1)
        tally.add(table, f"{claim} as ζ falls", by_zeta.iloc[0] > by_zeta.iloc[-1])
    if "mma" in RIVALS[name]:
        for zeta in form.zeta:
            is_closer = apart(curves[zeta, large]) < apart(curves[zeta, small])
            tally.add(table, f"amma nears mma as n grows, at ζ = {zeta}", is_closer)


def wins_over(rival: str, curve: Curve) -> int:
    return sum(risks["amma"].mean() < risks[rival].mean() for risks in curve.values())


def apart(curve: Curve) -> float:
    """The mean distance between the curves of AMMA and MMA."""
    return np.mean([abs((risks["amma"] - risks["mma"]).mean()) for risks in curve.values()])
