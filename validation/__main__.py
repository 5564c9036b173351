"""The command line: `python -m validation [suite] [part ...] [--quick]`."""

import argparse
import importlib
import sys

from validation.report import Report, Unavailable

# Each part is a module with `run(report, quick)`.
SUITES = {
    "quantreg": (
        "fits",
        "inference",
        "averages",
        "selection",
        "regimes",
        "process",
        "smooths",
        "censored",
        "survey",
        "bridge",
    ),
    "formulas": ("compare",),
    "papers": ("lee_shin", "lu_su", "chen_lee", "xu", "gao", "engle_manganelli"),
    "beyond": (
        "defaults",
        "hard_cases",
        "bands",
        "coverage",
        "effects",
        "panels",
        "sizes",
        "calibration",
        "intervals",
        "growth",
        "which",
        "returns",
        "oecd",
        "power",
        "series_errors",
        "forecast_tests",
        "short_series",
        "distributions",
        "smooths",
        "censoring",
    ),
    "bench": (
        "csa",
        "rq",
        "errors",
        "wide",
        "refits",
        "threads",
        "panels",
        "selection",
        "curves",
        "regimes",
        "tables",
        "wholes",
        "startup",
    ),
    "stress": ("solver", "routes", "panels"),
}


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m validation",
        description="Prints a report, saves it in validation/output, and fails on a miss.",
        epilog="; ".join(f"{suite}: {', '.join(parts)}" for suite, parts in SUITES.items()),
    )
    parser.add_argument("suite", nargs="?", default="quantreg", choices=SUITES)
    parser.add_argument("parts", nargs="*", help="by default, all of the suite's")
    parser.add_argument("--quick", action="store_true", help="a short form, with fewer runs")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(SUITES[given.suite]):
        parser.error(f"{given.suite} has no part {unknown.pop()!r}")
    misses = []
    for part in given.parts or SUITES[given.suite]:
        report = Report(f"{given.suite}-{part}")
        try:
            importlib.import_module(f"validation.{given.suite}.{part}").run(report, given.quick)
        except Unavailable as error:
            sys.exit(f"error: {error}")
        report.save()
        misses += report.misses
    print("\n" + ("\n".join(f"MISS: {miss}" for miss in misses) or "All checks passed."))
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(main())
