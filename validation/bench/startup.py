"""The quickstart in a fresh process, with an empty compile cache and then with a full one."""

import os
import tempfile
from pathlib import Path

from validation.bench.timing import in_new_process
from validation.report import Report


def run(report: Report, quick: bool) -> None:
    code = (Path(__file__).parents[2] / "vignettes" / "quickstart.py").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        first, *later = (in_new_process(code, env=environment) for _ in range(4))
    seconds, memory = min(later)
    compiling = first[0] - seconds
    report.check(compiling < 20, f"the one-time compile: {compiling:.1f} s (bar 20)")
    report.check(seconds < 3, f"the quickstart after it: {seconds:.1f} s (bar 3)")
    report.check(memory < 400, f"its memory: {memory:.0f} MB (bar 400)")
