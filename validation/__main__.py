"""The command line: `python -m validation [suite] [part ...] [--quick]`."""

import argparse
import importlib
import sys

from validation.report import Report, Unavailable

# Each part is a module with `run(report, quick)`, given by its path within the suite.
_MODULES = {
    "quantreg": (
        "fits",
        "inference",
        "averages",
        "selection",
        "regimes",
        "process",
        "smooths",
        "constraints",
        "censored",
        "survey",
        "bridge",
    ),
    "formulas": ("compare",),
    "papers": (
        "lee_shin.run",
        "lu_su.run",
        "chen_lee.run",
        "xu.run",
        "gao.run",
        "engle_manganelli",
    ),
    "beyond": (
        "inference.defaults",
        "inference.hard_cases",
        "inference.bands",
        "inference.coverage",
        "inference.effects",
        "inference.panels",
        "inference.series_errors",
        "inference.smooths",
        "inference.censoring",
        "inference.constraints",
        "effects.published",
        "effects.effect_coverage",
        "accuracy.sizes",
        "accuracy.calibration",
        "accuracy.intervals",
        "accuracy.which",
        "accuracy.distributions",
        "series.growth",
        "series.returns",
        "series.oecd",
        "series.power",
        "series.many_series",
        "series.prices",
        "series.forecast_tests",
        "series.short_series",
        "series.hubs",
        "pages",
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
        "constraints",
        "forecasts",
        "distributional",
        "startup",
    ),
    "stress": ("solver", "routes", "panels", "constraints"),
}
# By name, which is that of the module; or for one called `run`, of its folder.
SUITES = {
    suite: {path.removesuffix(".run").rpartition(".")[2]: path for path in paths}
    for suite, paths in _MODULES.items()
}


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m validation",
        description="Prints a report, saves it in validation/output, and fails if a check does.",
        epilog="; ".join(f"{suite}: {', '.join(parts)}" for suite, parts in SUITES.items()),
    )
    parser.add_argument("suite", nargs="?", default="quantreg", choices=SUITES)
    parser.add_argument("parts", nargs="*", help="by default, all of the suite's")
    parser.add_argument("--quick", action="store_true", help="a short form, with fewer runs")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(SUITES[given.suite]):
        parser.error(f"{given.suite} has no part {unknown.pop()!r}")
    failures = []
    for part in given.parts or SUITES[given.suite]:
        report = Report(f"{given.suite}-{part}")
        try:
            path = SUITES[given.suite][part]
            importlib.import_module(f"validation.{given.suite}.{path}").run(report, given.quick)
        except Unavailable as error:
            sys.exit(f"error: {error}")
        report.save()
        failures += report.failures
    print("\n" + ("\n".join(f"FAILED: {failure}" for failure in failures) or "All checks passed."))
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
