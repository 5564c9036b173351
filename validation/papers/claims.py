"""Claims that one thing is below another, for simulations that a paper only plots."""

from collections.abc import Sequence

import pandas as pd

from validation.papers import cells, study

LIMIT = 3  # standard errors
TOO_CLOSE = cells.explained(
    "Too close to call",
    f"Our means are in the other order, but by less than {LIMIT} standard errors of their paired "
    "difference, so another draw of the runs could give the paper's order.",
)


def below(
    tally: cells.Tally,
    table: str,
    name: str,
    lower: pd.Series,
    higher: pd.Series,
    exemption: cells.Exemption | None = None,
) -> None:
    """Tally the claim that `lower` has the smaller mean. Both have a value for each run."""
    gap = lower - higher
    if gap.mean() < 0:
        tally.add(table, name, True)
        return
    is_close = gap.mean() <= LIMIT * gap.sem()
    label = f"{name}, by {study.mean_with_error(-gap, 4)}"
    tally.add(table, label, False, TOO_CLOSE if is_close else exemption)


def mostly_below(
    tally: cells.Tally,
    table: str,
    name: str,
    points: Sequence[pd.DataFrame],
    lower: str,
    higher: str,
    exemption: cells.Exemption | None = None,
) -> None:
    """Tally the claim that the column `lower` has the smaller mean at most of the points."""
    gaps = [runs[lower] - runs[higher] for runs in points]
    wins = sum(gap.mean() < 0 for gap in gaps)
    possible_wins = sum(gap.mean() <= LIMIT * gap.sem() for gap in gaps)
    half = len(gaps) / 2
    label = f"{name}, at {wins} of {len(gaps)}"
    tally.add(table, label, wins > half, TOO_CLOSE if possible_wins > half else exemption)
