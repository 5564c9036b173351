"""`flqr` on sparse curves of about 11 points, with the bandwidth search and the averaging."""

from functools import partial

from qavg import datasets, flqr
from validation.bench.timing import ONE_THREAD, best_times, python
from validation.report import Report


def run(report: Report, quick: bool) -> None:
    samples = map(datasets.make_xu, (400, 4000))
    calls = (partial(flqr, "y ~ 1", s.data, curves=s.curves, **ONE_THREAD) for s in samples)
    few, many = best_times(*map(python, calls))
    report.check(few < 0.5, f"400 curves: {few:.3f} s (limit 0.5)")
    report.check(many <= 12 * few, f"4,000 curves: {many / few:.1f} times as long (limit 12)")
