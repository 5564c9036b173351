"""`threshold` at n = 400, with 22 nested candidates and every threshold, against loops in R."""

from functools import partial

from qavg import datasets, threshold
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
LIMITS = {None: 50, 0.5: 100}


def run(report: Report, quick: bool) -> None:
    data = datasets.make_gao(400).data
    given = {"X": data.drop(columns="y").to_numpy(), "y": data.y, "z": data.x3, "every": EVERY}
    ours = partial(
        threshold, "y ~ .", data.assign(z=data.x3), by="z", keep=["x2", "x3"], **ONE_THREAD
    )
    for tau, fit in FITS.items():
        theirs = in_r(LOOP.format(fit), EVERY, **given)
        race(report, f"search, tau = {tau}", python(partial(ours, tau)), theirs, LIMITS[tau])
    for tau in (None,) if quick else (None, 0.05, 0.5):
        (seconds,) = best_times(python(partial(ours, tau, gamma="average")), rounds=2)
        report.check(seconds < 5, f"gamma='average', tau = {tau}: {seconds:.2f} s (limit 5)")
