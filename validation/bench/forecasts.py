"""Forecasts of many series on one thread: beside AutoETS, and as the number of series grows."""

import time
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from validation.bench.timing import in_new_process
from validation.beyond.series.competitions import RIVALS, load, qavg_together
from validation.report import Report

OVER_ETS = 10
SIZES = (1_000, 10_000, 100_000)
GROWTH_LIMIT = 12  # of the time, for ten times the series
MEGABYTES = 2048
QUICK_SERIES = 100

# The series are those of M3 monthly, drawn again and again, each time with some new noise.
_AT_SIZE = """
import numpy as np
from validation.beyond.series.competitions import load, qavg_together
series = load("M3 monthly").take(np.random.default_rng(0).integers(1428, size={size}))
frame = series.frame()
frame["y"] *= np.random.default_rng(1).normal(1, 0.01, len(frame))
qavg_together(series, frame)
"""


def _seconds(call: Callable[[], object]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def run(report: Report, quick: bool) -> None:
    series = load("M3 monthly")
    few = series.take(np.arange(QUICK_SERIES))
    series = few if quick else series
    frame = series.frame()
    qavg_together(few)  # compiles
    with threadpool_limits(1):
        ours = _seconds(lambda: qavg_together(series, frame))
        theirs = {name: _seconds(lambda: rival(series)) for name, rival in RIVALS.items()}  # noqa: B023
    times = ", ".join(f"{name} {seconds:.1f} s" for name, seconds in theirs.items())
    report.text(
        f"{len(series.past):,} monthly series, 18 steps, 9 quantiles: qavg {ours:.1f} s, {times}"
    )
    if quick:
        return
    ratio = theirs["AutoETS"] / ours
    report.check(ratio >= OVER_ETS, f"{ratio:.0f} times as fast as AutoETS; limit {OVER_ETS}")

    runs = [in_new_process(_AT_SIZE.format(size=size)) for size in SIZES]
    for size, (seconds, megabytes) in zip(SIZES, runs, strict=True):
        report.text(f"{size:,} series, in a new process: {seconds:.1f} s and {megabytes:,.0f} MB")
    growth = runs[-1][0] / runs[-2][0]
    report.check(
        growth <= GROWTH_LIMIT, f"the last took {growth:.1f} times as long; limit {GROWTH_LIMIT}"
    )
    report.check(runs[-1][1] <= MEGABYTES, f"it took {runs[-1][1]:,.0f} MB; limit {MEGABYTES:,}")
