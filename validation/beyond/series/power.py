"""German day-ahead power prices: quantiles from four ready-made point forecasts.

Quantile regression averaging (Nowotarski and Weron 2015) is `rq` on all four. Each hour of the day
is a series of its own, and all windows are scored on the same days.
"""

from functools import partial

import pandas as pd
from joblib import Parallel, delayed

from qavg import auto, backtest, csa, rq, score
from validation.report import Report, data_file

TAUS = [0.05, 0.5, 0.95]
WINDOWS = (56, 364)  # days
FORMULA = "price ~ f1 + f2 + f3 + f4"
QRA = "QRA"
METHODS = {QRA: rq, "csa": csa, "csa average": partial(csa, select="average"), "their mean": rq}
FORMULAS = dict.fromkeys(METHODS, FORMULA) | {"their mean": "price ~ I(f1 + f2 + f3 + f4)"}
WEEK = 7


def forecasts(hour: pd.DataFrame, window: int) -> pd.DataFrame:
    data = hour.iloc[max(WINDOWS) - window :]
    run = partial(backtest, data=data, tau=TAUS, window=window, n_jobs=1, progress=False)
    predictions = run(METHODS, FORMULAS, refit_every=WEEK).predictions
    if window < max(WINDOWS):
        return predictions
    monthly = run(
        {"auto, every 4 weeks": partial(auto, series=True)}, FORMULA, refit_every=4 * WEEK
    )
    return predictions.join(monthly.predictions)


def run(report: Report, quick: bool) -> None:
    data = pd.read_csv(data_file("epex.csv"), parse_dates=["date"]).set_index(["hour", "date"])
    hours = data.index.unique("hour")[: 1 if quick else None]
    for window in WINDOWS:
        each = Parallel(-1)(delayed(forecasts)(data.loc[hour], window) for hour in hours)
        predictions = pd.concat(each, keys=hours)
        rival = predictions.xs(QRA, axis=1, level=1)
        others = predictions.drop(columns=QRA, level=1)
        results = score(data["price"], others, TAUS, benchmark=rival, time="date")
        table = results.tidy()
        table["over QRA"] = 1 - table["r2"]
        table = table.rename(columns={"r2_se": "std err"}).astype({"tau": str})
        report.heading(f"A window of {window} days, {len(results.actual):,} forecasts")
        report.table(
            table[["tau", "method", "loss", "over QRA", "std err", "violation_rate"]], ".3f"
        )
        rates = rival.gt(results.actual.reindex(rival.index), axis=0).mean()
        report.text("QRA's violation rates: " + ", ".join(f"{rate:.3f}" for rate in rates))
