"""Fixed effects: the whole call, against quantreg's sparse solver on its ready-made matrix."""

from functools import partial

from qavg import rq
from validation.bench.panel_data import PERIODS, panel
from validation.bench.timing import ONE_THREAD, best_times, in_new_process, in_r, python
from validation.report import Report
from validation.rlink import r

SLOPES = "x0 + x1 + x2 + x3 + x4"
TAUS = (0.25, 0.5)
MOST_MEGABYTES = 1430  # of 2 ** 20 bytes: 1.5 GB
MOST_GROWTH = 15

_MATRIX = """
    dummies <- new("matrix.csr", ra = rep(1, length(firm)), ja = as.integer(firm + 1),
                   ia = seq_len(length(firm) + 1), dimension = as.integer(c(length(firm), firms)))
    panel_x <<- cbind(SparseM::as.matrix.csr(x), dummies)
    panel_y <<- as.numeric(y)
    0
"""
_FIT = "panel_fit <<- quantreg::rq.fit.sfn(panel_x, panel_y, tau)"
_LOSS = """
    e <- panel_y - as.numeric(panel_x %*% panel_fit$coefficients)
    sum(e * (tau - (e < 0)))
"""
_LARGE = """
from qavg import rq
from validation.bench.panel_data import panel
rq({formula!r}, panel(100_000), n_jobs=1, progress=False).summary()
"""


def _race(report: Report, firms: int, tau: float) -> None:
    data = panel(firms)
    r(_MATRIX, x=data.filter(like="x").to_numpy(), y=data.y, firm=data.firm * 1.0, firms=firms)
    formulas = [f"y ~ {SLOPES} | firm", f"y ~ {SLOPES} + factor(firm)"]
    clocks = [python(partial(rq, formula, data, tau, **ONE_THREAD)) for formula in formulas]
    *ours, theirs = best_times(*clocks, in_r(_FIT, tau=tau), rounds=15 if firms < 5000 else 3)
    their_loss = float(r(_LOSS, tau=tau)[0])
    for formula, mine in zip(formulas, ours, strict=True):
        case = f"{firms:,} firms, tau = {tau}, {formula.removeprefix(f'y ~ {SLOPES} ')}"
        figures = f"qavg {mine:.3g} s, R {theirs:.3g} s: {theirs / mine:.1f} times (limit 2)"
        report.check(theirs >= 2 * mine, f"{case}: {figures}")
        loss = rq(formula, data, tau).objective
        report.check(loss <= their_loss, f"its loss is {loss:.9f}, and R's {their_loss:.9f}")


def _scale(report: Report, effects: str) -> None:
    formula = f"y ~ {SLOPES} {effects}"
    tables = [panel(10_000), panel(100_000)]
    small, large = best_times(
        *(python(partial(rq, formula, each, **ONE_THREAD)) for each in tables)
    )
    report.check(
        large <= MOST_GROWTH * small,
        f"{effects}: a million rows take {large:.2f} s, {large / small:.1f} times as long as "
        f"100,000 (limit {MOST_GROWTH})",
    )
    seconds, megabytes = in_new_process(_LARGE.format(formula=formula))
    report.check(
        megabytes < MOST_MEGABYTES,
        f"a new process that makes them, fits them and builds the summary takes {seconds:.1f} s "
        f"and {megabytes:,.0f} MB (limit {MOST_MEGABYTES:,})",
    )


def run(report: Report, quick: bool) -> None:
    report.heading(f"Five slopes and {PERIODS} periods, against rq.fit.sfn")
    for firms in (1000,) if quick else (1000, 10_000):
        for tau in TAUS:
            _race(report, firms, tau)
    if quick:
        return
    report.heading("100,000 firms")
    for effects in ("| firm", "| firm + year", "+ factor(firm) + factor(year)"):
        _scale(report, effects)
