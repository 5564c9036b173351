"""Growth at risk on FRED-QD: does any variant forecast the 5% quantile of GDP growth well?

The list was fixed before any of it was scored, and every variant tried is in it.
"""

from functools import partial

import pandas as pd

from qavg import csa, lasso, screen
from validation.papers import fred
from validation.report import Report

# These four are also run calibrated, and calibrated and adaptive.
CORRECTED = {
    "qpcfr, log p": partial(screen, penalty="predictors"),
    "lasso, log p": partial(lasso, penalty="predictors"),
    "csa, k ≤ 3": partial(csa, k=[1, 2, 3]),
    "NFCI": fred.on_nfci,
}
PLAIN = {
    "qpcs": partial(screen, method="qpcs"),
    "qpcfr": screen,
    "qpcfr, then csa": partial(screen, then="csa"),
    "qpcfr, then jma": partial(screen, then="jma"),
    "lasso": lasso,
} | CORRECTED


def run(report: Report, quick: bool) -> None:
    data = fred.load()
    scores = {}
    if quick:
        data = data.loc["1997Q3":"2020Q2"]
    for window in fred.WINDOWS[: 1 if quick else None]:
        report.heading(f"Window of {window} quarters, tau = {fred.TAU}")
        scores[window] = _score(report, data, window)
    _verdict(report, pd.concat(scores, names=["window"]))


def _score(report: Report, data: pd.DataFrame, window: int) -> pd.DataFrame:
    calibrated = {
        f"{name}, calibrated": fred.Remembered(partial(method, calibrate=True))
        for name, method in CORRECTED.items()
    }
    adaptive = {f"{name}, adaptive": method for name, method in calibrated.items()}
    results = [
        fred.backtest(PLAIN | calibrated, data, window),
        fred.backtest(adaptive, data, window, adaptive=True),
    ]
    report.text(fred.benchmark(results[0]))
    report.table(pd.concat(map(fred.scores, results)))
    return pd.concat(result.scores for result in results)


def _verdict(report: Report, scores: pd.DataFrame) -> None:
    """The aim is reported, not checked: the data may not allow it."""
    report.heading("The aim: a violation rate under 10% with a positive R²")
    for window, block in scores.groupby("window"):
        block = block.droplevel("window")
        met = block.index[(block["violation_rate"] < 0.1) & (block["r2"] > 0)]
        best = block.loc[block["r2"].idxmax()]
        report.text(
            f"Window {window}: met by {len(met)} of {len(block)} ({'; '.join(met) or 'none'}). "
            f"The highest R² is {best['r2']:.3f} ({best['r2_se']:.3f}), by '{best.name}', with a "
            f"violation rate of {best['violation_rate']:.3f}."
        )
    report.text("The best of many variants on one short series flatters itself.")
