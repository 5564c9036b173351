"""A wide fit with BLAS left at its default threads, on a quiet machine and on a busy one."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd

from validation.bench.released import Version, side_by_side
from validation.report import Report

FIT = """
import time, numpy as np, qavg
random = np.random.default_rng(0)
X = random.normal(size=(20_000, 200))
y = X.sum(axis=1) + random.standard_t(3, len(X))
times = []
for _ in range(4):
    began = time.perf_counter()
    qavg.rq(y, X, progress=False)
    times.append(time.perf_counter() - began)
print(np.median(times[1:]))
"""
BUSY = "import time\nend = time.monotonic() + 600\nwhile time.monotonic() < end: pass"


@contextmanager
def _other_work(processes: int) -> Iterator[None]:
    others = [subprocess.Popen([sys.executable, "-c", BUSY]) for _ in range(processes)]
    try:
        yield
    finally:
        for other in others:
            other.kill()
            other.wait()


def _seconds(version: Version, threads: int) -> float:
    keywords = version.process
    keywords["env"]["OPENBLAS_NUM_THREADS"] = str(threads)
    done = subprocess.run([sys.executable, "-c", FIT], check=True, capture_output=True, **keywords)
    return float(done.stdout)


def run(report: Report, quick: bool) -> None:
    cores = os.cpu_count() or 1
    rows = []
    with side_by_side() as versions:
        for name, version in zip(("qavg", "release 0.1"), versions, strict=True):
            row = {"version": name}
            # With ours that makes two on every core, so no placement is luckier than another.
            for load, processes in (("quiet", 0), ("busy", 2 * cores - 1)):
                with _other_work(processes):
                    row[f"{load}, 1 thread"] = _seconds(version, 1)
                    row[f"{load}, default"] = _seconds(version, cores)
            rows.append(row)
    report.heading("Seconds at 20,000 x 200, by BLAS's threads; busy is other work on every core")
    report.table(pd.DataFrame(rows), ".3g")
    ratio = rows[0]["busy, default"] / rows[0]["busy, 1 thread"]
    report.check(ratio <= 1.5, f"when busy, the default takes {ratio:.2f} times as long (bar 1.5)")
