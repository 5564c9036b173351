"""Forecasts of many series, beside statsforecast and Chronos-2, on the competitions' data.

A competition's series end at different dates, so a method that pools them sees other series' later
years. That cannot happen in a backtest, which goes by date.
"""

import time

import numpy as np
import pandas as pd

from validation.beyond.series.competitions import CAR_PARTS, RIVALS, SeriesSet, load, qavg_together
from validation.report import Report

# The sets, and whether each helped to choose the constants of `auto`.
SETS = {
    "M3 yearly": False,
    "M3 quarterly": False,
    "M3 monthly": True,
    "Tourism yearly": True,
    "Tourism quarterly": True,
    "Tourism monthly": False,
    CAR_PARTS: True,
}
FURTHER_SETS = {"M1 yearly": True, "M1 quarterly": False, "M1 monthly": False}
MEAN_LIMIT = 0.96
WORST_LIMIT = 1.02
COVERAGE = (0.75, 0.86)
ALONE = 300  # series that are fitted one at a time
ALONE_LIMIT = 1.02
ALONE_SECONDS = 0.3
QUICK_SERIES = 40


def _table(sets: dict[str, SeriesSet], losses: dict[str, np.ndarray]) -> pd.DataFrame:
    """Score qavg and its rivals on each set, and put AutoETS's loss on each series in `losses`."""
    rows = []
    for name, series in sets.items():
        rivals = {rival: series.losses(forecast(series)) for rival, forecast in RIVALS.items()}
        losses[name] = rivals["AutoETS"]
        means = {rival: each.mean() for rival, each in rivals.items()}
        quantiles = qavg_together(series)
        own = series.losses(quantiles).mean()
        rows.append(
            {
                "set": name,
                "series": len(series.past),
                "tuned on": "yes" if (SETS | FURTHER_SETS)[name] else "no",
                **means,
                "qavg": own,
                "over the best": own / min(means.values()),
                "80% coverage": series.coverage(quantiles),
            }
        )
    return pd.DataFrame(rows)


def _alone(
    report: Report, sets: dict[str, SeriesSet], ets: dict[str, np.ndarray], count: int
) -> None:
    """Fit some series, drawn at random from all the sets, one at a time."""
    every = [(name, place) for name, series in sets.items() for place in range(len(series.past))]
    rows = []
    for drawn in np.random.default_rng(0).choice(len(every), count, replace=False):
        name, place = every[drawn]
        series = sets[name].take(np.array([place]))
        frame = series.frame()
        began = time.perf_counter()
        quantiles = qavg_together(series, frame)
        seconds = time.perf_counter() - began
        rows.append([name, series.losses(quantiles)[0], ets[name][place], seconds])
    each = pd.DataFrame(rows, columns=["set", "qavg", "AutoETS", "seconds"])
    table = each.groupby("set").mean().assign(series=each["set"].value_counts())
    report.table(table.assign(ratio=table["qavg"] / table["AutoETS"]).reset_index(), ".3f")
    ratio = each["qavg"].mean() / each["AutoETS"].mean()
    slowest = each["seconds"].max()
    report.check(ratio <= ALONE_LIMIT, f"{ratio:.3f} of AutoETS's loss; limit {ALONE_LIMIT}")
    times = f"{each['seconds'].mean():.3f} s a series, and at most {slowest:.3f}"
    report.check(slowest < ALONE_SECONDS, f"{times}; limit {ALONE_SECONDS}")


def run(report: Report, quick: bool) -> None:
    sets = {name: load(name) for name in SETS}
    if quick:
        sets = {name: series.take(np.arange(QUICK_SERIES)) for name, series in sets.items()}
    ets: dict[str, np.ndarray] = {}
    table = _table(sets, ets)
    report.heading("Twice the check loss at 0.1 to 0.9, over the seasonal naive error")
    report.table(table, ".3f")
    if quick:
        return
    ratios = table["over the best"]
    report.check(
        ratios.mean() <= MEAN_LIMIT, f"the mean is {ratios.mean():.3f}; limit {MEAN_LIMIT}"
    )
    report.check(
        ratios.max() <= WORST_LIMIT, f"the worst is {ratios.max():.3f}; limit {WORST_LIMIT}"
    )
    covered = table.loc[table["set"] != CAR_PARTS, "80% coverage"]
    report.check(
        covered.between(*COVERAGE).all(),
        f"counts aside, {covered.min():.1%} to {covered.max():.1%} are covered; limit 75 to 86%",
    )

    report.heading(f"{ALONE} series, each fitted alone")
    _alone(report, sets, ets, ALONE)

    report.heading("Three further sets")
    report.table(_table({name: load(name) for name in FURTHER_SETS}, ets), ".3f")
