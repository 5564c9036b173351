"""The price track of GEFCom2014 (Hong, Pinson, Fan, Zareipour, Troccoli and Hyndman 2016).

For each of twelve days, the task was to give 99 percentiles of each hour's price, from all earlier
prices and two forecasts of the load. The score is the mean check loss. Twelve days are few, and the
teams did not see them beforehand, as we did.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from qavg import auto, check_loss
from validation.report import Report, data_file

TAUS = (np.arange(1, 100) / 100).tolist()
TASKS = range(4, 16)  # the first three were for practice
LOADS = ["total_load_forecast", "zonal_load_forecast"]
HOURS = 24
# Each gives the quantiles of a day's hours, from the earlier rows and that day's loads.
Forecaster = Callable[[pd.DataFrame, pd.DataFrame], pd.DataFrame]


def forecast(past: pd.DataFrame, day: pd.DataFrame, by_hour: bool, on_logs: bool) -> pd.DataFrame:
    """`auto` on one hourly series, or on a daily series for each hour."""
    formula = f"{'log(price)' if on_logs else 'price'} ~ {' + '.join(LOADS)}"
    keys = {"time": "day", "by": "hour"} if by_hour else {"time": "time"}
    fit = auto(formula, past, TAUS, series=True, progress=False, **keys)
    quantiles = fit.forecast(1 if by_hour else HOURS, day.drop(columns="price"))
    return np.exp(quantiles) if on_logs else quantiles


FORECASTERS: dict[str, Forecaster] = {
    "log price, a series for each hour": partial(forecast, by_hour=True, on_logs=True),
    "log price, one hourly series": partial(forecast, by_hour=False, on_logs=True),
    "price, a series for each hour": partial(forecast, by_hour=True, on_logs=False),
    "price, one hourly series": partial(forecast, by_hour=False, on_logs=False),
}


def _loss(forecaster: Forecaster, data: pd.DataFrame, task: int) -> float:
    day = data[data["task"] == task]
    quantiles = forecaster(data[data["time"] < day["time"].min()], day)
    actual = day["price"].to_numpy()
    return float(np.mean([check_loss(actual, quantiles[tau].to_numpy(), tau) for tau in TAUS]))


def run(report: Report, quick: bool) -> None:
    data = pd.read_csv(data_file("gefcom2014_price.csv"), parse_dates=["time"])
    data = data.assign(day=data["time"].dt.normalize(), hour=data["time"].dt.hour)
    tasks = TASKS[:1] if quick else TASKS
    teams = pd.read_csv(data_file("gefcom2014_price_leaderboard.csv"), index_col=0)
    teams = teams[[f"task{task}" for task in tasks]]
    # Only the teams that entered every task are ranked, and the organisers' benchmark is not.
    losses = teams.dropna().drop(index="Benchmark - Price").mean(axis=1).sort_values()
    report.text(f"The best of {len(losses)} teams: " + ", ".join(f"{x:.2f}" for x in losses[:6]))
    rows = []
    for name, forecaster in FORECASTERS.items():
        loss = float(np.mean([_loss(forecaster, data, task) for task in tasks]))
        rows.append({"auto on": name, "loss": loss, "rank": 1 + int((losses < loss).sum())})
    report.table(pd.DataFrame(rows), ".2f")
