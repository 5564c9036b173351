"""`threshold` at n = 400, with 22 nested candidates and every threshold, against loops in R."""

import subprocess
import sys
from functools import partial

from qavg import datasets, threshold
from validation.bench.released import Version, side_by_side
from validation.bench.timing import ONE_THREAD, best_times, in_r, python, race
from validation.report import Report

EVERY = 10  # R is timed on every tenth threshold
LOOP = """sorted <- sort(z)
for (k in 3:24) for (cut in seq(3 * k, 400 - 3 * k, by = every)) {{
  low <- z <= sorted[cut]
  Z <- cbind(1, X[, 1:(k - 1)])
  {}
}}"""
FITS = {None: "lm.fit(cbind(Z * low, Z * !low), y)", 0.5: "rq.fit.br(cbind(Z * low, Z * !low), y)"}
BARS = {None: 50, 0.5: 100}
AVERAGE = """
import time, qavg
data = qavg.datasets.make_gao(400).data
data["z"] = data.x3
options = dict(by="z", keep=["x2", "x3"], gamma="average", n_jobs=1, progress=False)
qavg.threshold("y ~ x2 + x3 + x4", data, 0.5, **options)  # which compiles
began = time.perf_counter()
qavg.threshold("y ~ .", data, 0.5, **options)
print(time.perf_counter() - began)
"""


def _average(version: Version) -> float:
    command = [sys.executable, "-c", AVERAGE]
    return float(subprocess.run(command, check=True, capture_output=True, **version.process).stdout)


def _beside_the_release(report: Report) -> None:
    with side_by_side() as versions:
        ours, released = best_times(*(partial(_average, each) for each in versions), rounds=5)
    figures = f"{ours:.2f} s, release 0.1 {released:.2f} s: {ours / released:.2f} of it"
    report.check(ours <= released / 2, f"gamma='average' at the median: {figures} (bar 1/2)")


def run(report: Report, quick: bool) -> None:
    data = datasets.make_gao(400).data
    given = {"X": data.drop(columns="y").to_numpy(), "y": data.y, "z": data.x3, "every": EVERY}
    ours = partial(
        threshold, "y ~ .", data.assign(z=data.x3), by="z", keep=["x2", "x3"], **ONE_THREAD
    )
    for tau, fit in FITS.items():
        theirs = in_r(LOOP.format(fit), EVERY, **given)
        race(report, f"search, tau = {tau}", python(partial(ours, tau)), theirs, BARS[tau])
    for tau in (None,) if quick else (None, 0.05, 0.5):
        (seconds,) = best_times(python(partial(ours, tau, gamma="average")), rounds=2)
        report.check(seconds < 5, f"gamma='average', tau = {tau}: {seconds:.2f} s (bar 5)")
    if not quick:
        _beside_the_release(report)
