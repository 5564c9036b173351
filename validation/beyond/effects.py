"""Coverage of the 95% intervals in a model with a dummy for each group.

Each group has a standard normal effect. x is half of that plus standard normal noise, and
``y = 2 x + effect + error``, with a standard normal error. The interval is for the slope of x.
"""

import warnings

import numpy as np
import pandas as pd

from qavg import rq
from qavg.exceptions import InferenceWarning
from validation.report import Report

SLOPE = 2.0
TAUS = (0.25, 0.5)
SHAPES = ((100, 5), (40, 6), (50, 10), (20, 30))  # groups, and rows in each
LOWEST = 0.92
KINDS = {
    "default": {},
    "cluster": {"cluster": "group"},
    "nid": {"se": "nid"},
    "iid": {"se": "iid"},
}
HELD_TO_THE_BAR = ("default", "cluster")


def panel(groups: int, rows: int, seed: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    group = np.repeat(np.arange(groups), rows)
    effect = random.normal(size=groups)[group]
    x = effect / 2 + random.normal(size=len(group))
    y = SLOPE * x + effect + random.normal(size=len(group))
    return pd.DataFrame({"group": group, "x": x, "y": y})


def covered(data: pd.DataFrame, tau: float) -> dict[str, bool]:
    """Whether each kind's interval holds the true slope. No interval counts as a miss."""
    hits = {}
    for kind, options in KINDS.items():
        fit = rq("y ~ x + factor(group)", data, tau, n_jobs=1, progress=False, **options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InferenceWarning)
            lower, upper = fit.conf_int().loc["x"]
        hits[kind] = bool(lower <= SLOPE <= upper)
    return hits


def run(report: Report, quick: bool) -> None:
    runs = 30 if quick else 1000
    rows = []
    for groups, size in SHAPES:
        for tau in TAUS:
            hits = pd.DataFrame(covered(panel(groups, size, seed), tau) for seed in range(runs))
            rows.append({"groups": groups, "rows each": size, "tau": str(tau), **100 * hits.mean()})
    table = pd.DataFrame(rows)
    report.heading(f"Coverage with group dummies, in percent of {runs:,} runs")
    report.table(table, ".1f")
    # The quick form lowers the bar by three standard errors of its fewer runs.
    slack = 3 * np.sqrt(LOWEST * (1 - LOWEST) / runs) if quick else 0.0
    bar = 100 * (LOWEST - slack)
    for kind in HELD_TO_THE_BAR:
        lowest = table[kind].min()
        report.check(lowest >= bar, f"{kind} covers at least {lowest:.1f}%; bar {bar:.0f}%")
