"""Coverage of the 95% intervals in a model with a dummy for each group.

Each group has a standard normal effect. x is half of that plus standard normal noise, and
``y = 2 x + effect + error``, with a standard normal error. The interval is for the slope of x.
"""

from functools import partial

import numpy as np
import pandas as pd

from qavg import rq
from validation.beyond.inference.repeated import QUIET, least_coverage, repeated
from validation.report import Report

SLOPE = 2.0
TAUS = (0.25, 0.5)
SHAPES = ((100, 5), (40, 6), (50, 10), (20, 30))  # groups, and rows in each
LOWEST = 92  # percent
KINDS = {
    "default": {},
    "cluster": {"cluster": "group"},
    "ker": {"se": "ker"},
    "nid": {"se": "nid"},
    "iid": {"se": "iid"},
}
HELD_TO_THE_LIMIT = ("default", "cluster")


def panel(groups: int, rows: int, random: np.random.Generator) -> pd.DataFrame:
    group = np.repeat(np.arange(groups), rows)
    effect = random.normal(size=groups)[group]
    x = effect / 2 + random.normal(size=len(group))
    y = SLOPE * x + effect + random.normal(size=len(group))
    return pd.DataFrame({"group": group, "x": x, "y": y})


def covered(groups: int, rows: int, tau: float, random: np.random.Generator) -> dict[str, float]:
    """Whether each kind's interval holds the true slope. No interval counts as a miss."""
    data = panel(groups, rows, random)
    hits = {}
    for kind, options in KINDS.items():
        lower, upper = (
            rq("y ~ x + factor(group)", data, tau, **options, **QUIET).conf_int().loc["x"]
        )
        hits[kind] = lower <= SLOPE <= upper
    return hits


def run(report: Report, quick: bool) -> None:
    runs = 30 if quick else 500
    cells = [(*shape, tau) for shape in SHAPES for tau in TAUS]
    found = repeated([partial(covered, *cell) for cell in cells], runs)
    rows = [
        {"groups": groups, "rows each": size, "tau": str(tau), **100 * hits.mean()}
        for (groups, size, tau), hits in zip(cells, found, strict=True)
    ]
    table = pd.DataFrame(rows)
    report.heading(f"Coverage with group dummies, in percent of {runs:,} runs")
    report.table(table, ".1f")
    limit = least_coverage(LOWEST, runs, quick)
    for kind in HELD_TO_THE_LIMIT:
        lowest = table[kind].min()
        report.check(lowest >= limit, f"{kind} covers at least {lowest:.1f}%; limit {limit:.0f}%")
