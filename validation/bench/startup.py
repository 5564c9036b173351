"""The time of a whole new process, with an empty cache of compiled kernels and with a full one."""

import os
import tempfile
from pathlib import Path

from validation.bench.timing import in_new_process
from validation.report import Report

QUICKSTART = (Path(__file__).parents[2] / "vignettes" / "quickstart.py").read_text(encoding="utf-8")
ONE_FIT = "import qavg\nqavg.rq('foodexp ~ income', qavg.datasets.load_engel()).summary()"
MOST_MEGABYTES = 400


def _runs(code: str, count: int) -> list[tuple[float, float]]:
    """The seconds and megabytes of so many processes. The first one finds the cache empty."""
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache, "OPENBLAS_NUM_THREADS": "1"}
        return [in_new_process(code, env=env) for _ in range(count)]


def run(report: Report, quick: bool) -> None:
    ((seconds, _),) = _runs(ONE_FIT, 1)
    report.text(f"the first rq, with its summary: {seconds:.2f} s")
    (seconds, _), *later = _runs(QUICKSTART, 6 if quick else 16)
    report.text(f"the first quickstart: {seconds:.2f} s")
    seconds, memory = min(later)
    report.text(f"after that: {seconds:.2f} s")
    report.check(memory < MOST_MEGABYTES, f"its memory: {memory:.0f} MB (limit {MOST_MEGABYTES})")
