"""A wide fit with BLAS left at its default threads, on a quiet machine and on a busy one."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd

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


def _seconds(threads: int) -> float:
    env = os.environ | {"OPENBLAS_NUM_THREADS": str(threads)}
    done = subprocess.run([sys.executable, "-c", FIT], check=True, capture_output=True, env=env)
    return float(done.stdout)


def run(report: Report, quick: bool) -> None:
    cores = os.cpu_count() or 1
    seconds = {}
    # With ours that makes two on every core, so no placement is luckier than another.
    for load, processes in (("quiet", 0), ("busy", 2 * cores - 1)):
        with _other_work(processes):
            seconds[f"{load}, 1 thread"] = _seconds(1)
            seconds[f"{load}, default"] = _seconds(cores)
    report.heading("Seconds at 20,000 x 200, by BLAS's threads; busy is other work on every core")
    report.table(pd.DataFrame([seconds]), ".3g")
    ratio = seconds["busy, default"] / seconds["busy, 1 thread"]
    report.check(ratio <= 1.5, f"when busy, the default is {ratio:.2f} times as slow (limit 1.5)")
