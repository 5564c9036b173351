"""Is a 5% quantile of stock returns crossed 5% of the time, out of sample?"""

from dataclasses import replace
from typing import Any

import pandas as pd

from qavg import backtest, csa
from validation.beyond.accuracy.sources import Source, stock
from validation.report import Report

TAU = 0.05
# By window length, the violation rate of jackknife model averaging in Lu and Su's Table 3.
LU_SU = {48: 0.139, 60: 0.144, 72: 0.128, 96: 0.101, 120: 0.082, 144: 0.070, 180: 0.049}


def forecast_scores(source: Source, window: int) -> pd.DataFrame:
    """The scores of the three variants, which share one fit a window."""
    fits: dict[str, Any] = {}

    def calibrated(formula: str, data: pd.DataFrame, tau: float) -> Any:
        if (end := data.index[-1]) not in fits:
            fits[end] = csa(formula, data, tau, select="average", max_models=20, calibrate=True)
        return fits[end]

    def plain(formula: str, data: pd.DataFrame, tau: float) -> Any:
        return replace(calibrated(formula, data, tau), shift=0.0)

    def scores(methods: dict[str, Any], adaptive: bool) -> pd.DataFrame:
        settings = {"window": window, "adaptive": adaptive, "n_jobs": 1, "progress": False}
        return backtest(methods, source.formula, source.data, TAU, **settings).scores

    fixed = scores({"plain": plain, "calibrated": calibrated}, adaptive=False)
    return pd.concat([fixed, scores({"and adaptive": calibrated}, adaptive=True)])


def _cell(score: pd.Series) -> str:
    rate = f"{score.violation_rate:.1%} ({100 * score.violation_rate_se:.1f})"
    return f"{rate}, {score.r2:.3f} ({score.r2_se:.3f})"


def run(report: Report, quick: bool) -> None:
    source = stock()
    scores = {window: forecast_scores(source, window) for window in ([48] if quick else LU_SU)}
    report.heading("Calibration on the stock data, τ = 0.05")
    report.text(
        "csa with sizes averaged and 20 subsets a size. Cells are the violation rate and the "
        "out-of-sample R², with standard errors in brackets."
    )
    rows = [
        {"window": window, "forecasts": len(source.data) - window}
        | {"Lu and Su's JMA": f"{LU_SU[window]:.1%}"}
        | {name: _cell(score) for name, score in table.iterrows()}
        for window, table in scores.items()
    ]
    report.table(pd.DataFrame(rows))
    for window, table in scores.items():
        rate = table.loc["and adaptive", "violation_rate"]
        report.check(
            0.04 <= rate <= 0.06,
            f"window {window}, calibrated and adaptive: {rate:.1%} violations; limit 4 to 6%",
        )
