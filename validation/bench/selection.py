"""Screening and the lasso at n = 200, p = 1,000, against loops in R."""

from functools import partial

import numpy as np

from qavg import datasets, lasso, screen
from validation.bench.timing import ONE_THREAD, best_times, in_new_process, in_r, python, race
from validation.report import Report

SAMPLE = 100  # candidates that R is timed on, at each step
STEPS = """for (d in sizes) for (j in candidates) {
  Z <- cbind(1, X[, setdiff(c(path[seq_len(d)], near[j, seq_len(m)]), j)])
  psi <- tau - (rq.fit.br(Z, y, tau)$residuals < -1e-10)
  rest <- .lm.fit(Z, X[, j])$residuals
  mean(psi * rest) / sqrt(tau * (1 - tau) * mean(rest^2))
}"""
LASSO = "for (a in alphas) rq.fit.lasso(cbind(1, X), y, tau, c(0, rep(400 * a, 1000)))"


def run(report: Report, quick: bool) -> None:
    data = datasets.make_chen_lee().data
    X = data.drop(columns="y")
    given = {"X": X.to_numpy(), "y": data.y, "tau": 0.5}
    near = np.argsort(-np.abs(np.corrcoef(X.T)), axis=1)[:, 1:7] + 1
    report.heading("n = 200, p = 1,000")
    for method, m, limit in (("qpcfr", 0, 200), ("qpcs", 6, 15)):
        ours = partial(screen, "y ~ .", data, method=method, **ONE_THREAD)
        path = X.columns.get_indexer(ours().path.variable) + 1
        more = {"near": near, "m": m, "candidates": np.arange(SAMPLE) * 10 + 5, "path": path}
        loop = partial(in_r, STEPS, 1000 / SAMPLE, **more, **given)
        # The paper's QPCS ranks at every step, though from the seventh on nothing changes.
        race(report, method, python(ours), loop(sizes=np.minimum(range(37), m or 37)), limit)
    mine, frugal = best_times(python(ours), loop(sizes=range(7)))
    report.text(f"  against an R loop that skips those repeats: {frugal / mine:.0f} times")
    ours = partial(lasso, "y ~ .", data, standardize=False, **ONE_THREAD)
    alphas = ours().path.alpha
    theirs = in_r(LASSO, len(alphas), alphas=[alphas.median()], **given)
    race(report, f"lasso path of {len(alphas)} penalties", python(ours), theirs, 100, rounds=2)
    if not quick:
        _scaling(report)


def _scaling(report: Report) -> None:
    frames = (datasets.make_chen_lee(p=p).data for p in (2000, 20_000))
    less, more = best_times(*(python(partial(screen, "y ~ .", d, **ONE_THREAD)) for d in frames))
    report.text(
        f"qpcfr from p = 2,000 to 20,000: {less:.3g} s to {more:.3g} s, {more / less:.1f} times"
    )
    for call in ("screen('y ~ .', d)", "screen('y ~ .', d, method='qpcs')", "lasso('y ~ .', d)"):
        seconds, memory = in_new_process(
            f"from qavg import *\nd = datasets.make_chen_lee(p=20_000).data\n{call}"
        )
        report.check(
            memory < 1024, f"p = 20,000, {call}: {seconds:.1f} s, {memory:.0f} MB (limit 1,024)"
        )
