"""What Xu, Zhang and Chiou's text says of their simulations, whose results are pictures only.

Each function turns the sentences about one figure into tests. A point is one n and one R-squared.
"""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from validation.papers import study
from validation.papers.xu.methods import RIVALS, SELECTION, SEVEN

SIGNIFICANT = 2  # standard errors
LITTLE = 0.1  # a gain of less than this share
BY_FAR = 1.5  # a rival's error over that of averaging


class Claim(NamedTuple):
    figure: str
    text: str
    holds: bool
    evidence: str


def over_ma(errors: pd.DataFrame) -> pd.DataFrame:
    """A row a run: each method's error over MA's, as a mean over the points of `errors`.

    The levels of R-squared share their draws, so the run is the unit of the standard errors.
    """
    points = [point.set_index("run") for _, point in errors.groupby(["n", "r2"])]
    return sum(study.relative(point[SEVEN], point[["MA"]]) for point in points) / len(points)


def _best(errors: pd.DataFrame) -> pd.Series:
    """The best method at each point."""
    return errors.groupby(["n", "r2"])[SEVEN].mean().idxmin(axis=1)


def _order(errors: pd.DataFrame) -> tuple[list[str], str]:
    """The methods from best to worst, and the same with their ratios."""
    ratios = over_ma(errors).mean().sort_values()
    return list(ratios.index), ", ".join(f"{name} {ratio:.2f}" for name, ratio in ratios.items())


def _wins(errors: pd.DataFrame) -> tuple[float, str]:
    wins = _best(errors) == "MA"
    return wins.mean(), f"MA is best at {wins.sum()} of {len(wins)} points"


def _dominates(figure: str, text: str, errors: pd.DataFrame) -> Claim:
    """At each n, MA leads every rival significantly, as a mean over R-squared."""
    leads = [
        study.z_score(over_ma(block)[name] - 1)
        for _, block in errors.groupby("n")
        for name in RIVALS
    ]
    evidence = f"least lead {min(leads):.1f} standard errors; {_wins(errors)[1]}"
    return Claim(figure, text, min(leads) > SIGNIFICANT, evidence)


def _converge(figure: str, errors: pd.DataFrame) -> Iterator[Claim]:
    for tau in (0.5, 0.05):
        block = errors[errors["tau"] == tau]
        ends = (block[block["r2"] == r2] for r2 in block["r2"].agg(["min", "max"]))
        low, high = (ratios.max() - ratios.min() for ratios in (over_ma(e).mean() for e in ends))
        text = f"tau = {tau}: the methods are more alike at a large R²"
        yield Claim(figure, text, high < low, f"the ratios span {low:.2f}, then {high:.2f}")


def _grows(figure: str, errors: pd.DataFrame) -> Claim:
    blocks = errors[errors["tau"] >= 0.05].groupby("tau")
    leads = pd.Series({tau: over_ma(block)[RIVALS].mean(axis=None) for tau, block in blocks})
    evidence = ", ".join(f"{lead:.2f} at {tau}" for tau, lead in leads.items())
    return Claim(figure, "MA's lead grows as tau falls", leads.is_monotonic_decreasing, evidence)


def on_widths(errors: pd.DataFrame) -> Iterator[Claim]:
    """Figures 1 and 2: the gain of each average with d > 0 over the model at its centre."""
    means = errors.groupby(["tau", "K", "d"])[SELECTION].mean()
    gains = (1 - means / means.xs(0, level="d")).query("d > 0")
    for figure, tau in (("Figure 1", 0.5), ("Figure 2", 0.05)):
        least = gains.loc[tau].min(axis=None)
        most = gains.loc[tau].max(axis=None)
        evidence = f"gains of {least:.1%} to {most:.1%}"
        if tau == 0.5:
            yield Claim(figure, "averaging gains little over selection", most < LITTLE, evidence)
        else:
            yield Claim(figure, "averaging gains over selection", least > 0, evidence)


def on_design_1(errors: pd.DataFrame) -> Iterator[Claim]:
    figure = "Figure 3"
    median = errors[errors["tau"] == 0.5]
    tail = errors[errors["tau"] == 0.05]
    yield from _converge(figure, errors)
    best = _best(median).value_counts()
    evidence = "points won: " + ", ".join(f"{name} {count}" for name, count in best.items())
    yield Claim(figure, "tau = 0.5: no method dominates", len(best) > 1, evidence)
    share, evidence = _wins(median[median["n"] <= 200])
    yield Claim(figure, "tau = 0.5: MA is mostly best at n = 100 and 200", share > 0.5, evidence)
    order, evidence = _order(median)
    yield Claim(
        figure, "tau = 0.5: AIC and BIC are worst", {*order[-2:]} == {"AIC", "BIC"}, evidence
    )
    yield _dominates(figure, "tau = 0.05: MA dominates", tail)
    order, evidence = _order(tail[tail["r2"] <= 0.5])
    text = "tau = 0.05, R² ≤ 0.5: SBIC and FVE90 come next"
    yield Claim(figure, text, {*order[1:3]} == {"SBIC", "FVE90"}, evidence)
    yield _grows("Figure S.2", errors)


def on_design_2(errors: pd.DataFrame) -> Iterator[Claim]:
    figure = "Figure 4"
    median = errors[errors["tau"] == 0.5]
    tail = errors[errors["tau"] == 0.05]
    yield from _converge(figure, errors)
    share, evidence = _wins(median[median["n"] == 100])
    yield Claim(figure, "tau = 0.5: MA is sometimes best at n = 100", share > 0, evidence)
    share, evidence = _wins(median[median["n"] > 100])
    yield Claim(figure, "tau = 0.5: MA has no advantage at n = 200 and 400", share <= 0.5, evidence)
    yield _dominates(figure, "tau = 0.05, R² ≤ 0.6: MA dominates", tail[tail["r2"] <= 0.6])
    yield _grows("Figure S.3", errors)


def on_slopes(errors: pd.DataFrame) -> Iterator[Claim]:
    """Figure S.1: the slope's MISE on design II."""
    figure = "Figure S.1"
    order, evidence = _order(errors[errors["tau"] == 0.5])
    yield Claim(figure, "tau = 0.5: FVE90 is best", order[0] == "FVE90", evidence)
    text = "tau = 0.5: AIC and SAIC are worst"
    yield Claim(figure, text, {*order[-2:]} == {"AIC", "SAIC"}, evidence)
    ahead = set(order[: order.index("MA")])
    text = "tau = 0.5: MA has no advantage over BIC, SBIC and FVE95"
    yield Claim(figure, text, ahead >= {"BIC", "SBIC", "FVE95"}, evidence)
    order, evidence = _order(errors[errors["tau"] == 0.05])
    text = "tau = 0.05: MA and FVE90 are best"
    yield Claim(figure, text, {*order[:2]} == {"MA", "FVE90"}, evidence)
    extreme = errors[errors["tau"] == 0.01]
    is_far_ahead = over_ma(extreme)[RIVALS].mean().min() > BY_FAR
    yield Claim(figure, "tau = 0.01: MA is best by far", is_far_ahead, _order(extreme)[1])
