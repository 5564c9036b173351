"""Many quantiles and the bootstrap on large data, against quantreg's preprocessing for them."""

import numpy as np
import pandas as pd

from qavg import check_loss, rq
from validation.bench.peers import r_call
from validation.bench.rq import normal_data
from validation.bench.timing import ONE_THREAD, best_times, python
from validation.report import Report
from validation.rlink import to_r

DRAWS = 200


def _quantiles(report: Report, n: int, p: int) -> None:
    y, X = normal_data(n, p)
    taus = np.arange(1, 100) / 100
    given = {"X": to_r(X), "y": to_r(y), "taus": to_r(taus)}
    fits = {"qavg": lambda: rq(y, X, taus, **ONE_THREAD).params}
    for name in ("pfnb", "ppro"):
        fits[name] = r_call(f"rq.fit.{name}(X, y, taus)$coefficients", **given)
    coefs = {}
    clocks = [python(lambda name=name: coefs.update({name: fits[name]()})) for name in fits]
    times = best_times(*clocks)

    def total_loss(coef: object) -> float:
        planes = (X @ np.asarray(coef)).T
        return sum(check_loss(y, plane, tau) for plane, tau in zip(planes, taus, strict=True))

    losses = [total_loss(coefs[name]) for name in fits]
    report.heading(f"{len(taus)} quantiles at {n:,} x {p}")
    shown = [f"{loss:.12f}" for loss in losses]
    report.table(pd.DataFrame({"solver": list(fits), "seconds": times, "sum of losses": shown}))
    report.check(losses[0] <= min(losses) * (1 + 1e-12), "no peer has a lower loss")
    lead = min(times[1:]) / times[0]
    report.check(lead >= 3, f"{lead:.1f} times as fast as the faster (limit 3)")


def _bootstrap(report: Report, n: int, p: int) -> None:
    y, X = normal_data(n, p)
    code = f"""boot.rq(X, y, 0.5, R = {DRAWS}, bsmethod = "pxy",
                       coef = rq.fit.pfn(X, y, 0.5)$coefficients)$B"""
    ours, theirs = best_times(
        python(lambda: rq(y, X, se="boot", draws=DRAWS, **ONE_THREAD).bse),
        python(r_call(code, X=to_r(X), y=to_r(y))),
    )
    report.heading(f"{DRAWS} bootstrap draws at {n:,} x {p}")
    figures = f"qavg {ours:.3g} s, boot.rq's pxy {theirs:.3g} s: {theirs / ours:.1f} times"
    report.check(theirs / ours >= 4, f"{figures} (limit 4)")


def run(report: Report, quick: bool) -> None:
    if not quick:
        _quantiles(report, 50_000, 20)
    _bootstrap(report, 20_000, 10)
