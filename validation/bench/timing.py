"""Clocks for both languages. A peer and qavg are timed in turn, so that both see the same load."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

from threadpoolctl import threadpool_limits

from validation.report import Report
from validation.rlink import r, robjects

ONE_THREAD: dict[str, Any] = {"n_jobs": 1, "progress": False}
Clock = Callable[[], float]


def python(call: Callable[[], Any]) -> Clock:
    def clock() -> float:
        began = time.perf_counter()
        call()
        return time.perf_counter() - began

    return clock


def in_r(code: str, scale: float = 1.0, **values: Any) -> Clock:
    """Times R code inside R; `scale` extends a sample of the work to the whole."""
    timed = f"began <- Sys.time(); {code}; as.numeric(Sys.time() - began, units = 'secs')"
    return lambda: scale * float(r(timed, **values)[0])


def best_times(*clocks: Clock, rounds: int = 3) -> list[float]:
    """The least time of each over some rounds, with BLAS on one thread."""
    robjects()
    with threadpool_limits(1):
        times = [[clock() for clock in clocks] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def race(
    report: Report, case: str, ours: Clock, theirs: Clock, limit: float, rounds: int = 3
) -> None:
    mine, other = best_times(ours, theirs, rounds=rounds)
    figures = f"qavg {mine:.3g} s, R {other:.3g} s: {other / mine:,.0f} times (limit {limit:,})"
    report.check(other / mine >= limit, f"{case}: {figures}")


def in_new_process(code: str, **environment: Any) -> tuple[float, float]:
    """The seconds and the peak megabytes of a fresh Python. The peak is read from Linux's /proc."""
    peak = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", f"{code}\n{peak}"], check=True, capture_output=True, **environment
    )
    return time.perf_counter() - began, int(done.stdout.split()[-1]) / 1024
