"""Growth at risk in 24 countries, on the data of Brownlees and Souza (2021).

Each country's 5% quantile is forecast from 1984 to 2016, by fits to all its earlier quarters that
are renewed once a year. Their published losses are not like for like: their GARCH pools the
countries, starts in 1961, and is refitted every quarter.
"""

from functools import partial

import pandas as pd

from qavg import add_lags, auto, backtest, caviar, csa, rq, score, screen
from validation.report import Report, data_file

TAU = 0.05
FIRST_WINDOW = 43  # 1973Q2 to 1983Q4
FORMULA = "growth ~ growth_lag1 + nfci_lag1"
PUBLISHED_GARCH = 0.1231
PUBLISHED_BEST = 0.1190
VIOLATIONS = (0.035, 0.07)
MODELS = {
    "auto": (partial(auto, series=True), FORMULA),
    "auto, no predictors": (partial(auto, series=True), "growth ~ 1"),
    "rq": (rq, FORMULA),
    "rq, half-life 34": (partial(rq, half_life=34), FORMULA),
    "screen": (screen, FORMULA),
    "csa, k = 1": (partial(csa, k=1), FORMULA),
    "csa, k = 1, half-life 34": (partial(csa, k=1, half_life=34), FORMULA),
    "caviar, symmetric, average": (partial(caviar, model="symmetric", decay="average"), FORMULA),
    "the historical quantile": (rq, "growth ~ 1"),
}


def forecasts(country: pd.DataFrame) -> pd.DataFrame:
    data = add_lags(country, ["growth", "nfci"], 1)
    methods = {name: method for name, (method, _) in MODELS.items()}
    formulas = {name: formula for name, (_, formula) in MODELS.items()}
    options = {"window": FIRST_WINDOW, "expanding": True, "refit_every": 4}
    return backtest(methods, formulas, data, TAU, n_jobs=1, progress=False, **options).predictions


def pooled_forecasts(data: pd.DataFrame) -> pd.Series:
    """Those of `auto` when it is given all the countries at once."""
    keys = {"time": "quarter", "by": "country"}
    lagged = add_lags(data, ["growth", "nfci"], 1, **keys)
    options = {"window": FIRST_WINDOW, "expanding": True, "refit_every": 4, "progress": False}
    result = backtest(partial(auto, series=True), FORMULA, lagged, TAU, **options, **keys)
    return result.predictions["auto"]


def run(report: Report, quick: bool) -> None:
    data = pd.read_csv(data_file("oecd_growth.csv")).set_index(["country", "quarter"])
    countries = data.index.unique("country")[: 2 if quick else None]
    predictions = pd.concat({name: forecasts(data.loc[name]) for name in countries})
    predictions["auto, all countries at once"] = pooled_forecasts(data.loc[countries])
    benchmark = predictions.pop("the historical quantile")
    result = score(data["growth"], predictions, TAU, benchmark=benchmark)

    report.heading(f"{len(countries)} countries, {len(result.actual):,} forecasts")
    scores = result.scores[["loss", "r2", "r2_se", "violation_rate"]]
    scores["confidence set, p"] = result.confidence_set()["pvalue"]
    report.table(scores.reset_index(), ".4f")
    report.text(f"The historical quantile has a loss of {result.losses['benchmark'].mean():.4f}.")
    if quick:
        return
    loss = scores.loc["auto", "loss"]
    rate = scores.loc["auto", "violation_rate"]
    report.check(loss <= PUBLISHED_BEST, f"auto's loss is {loss:.4f}; limit {PUBLISHED_BEST}")
    report.check(VIOLATIONS[0] <= rate <= VIOLATIONS[1], f"{rate:.1%} violations; limit 3.5 to 7%")
    report.text(
        f"The published losses are {PUBLISHED_GARCH:.4f} for GARCH and {PUBLISHED_BEST:.4f} for "
        "the best model; they are not like for like."
    )
