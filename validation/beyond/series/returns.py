"""Value at risk of daily returns, beside GJR-GARCH with filtered historical simulation.

Each model is fitted to 1,000 days and held for the next 250, reading each return as it comes. For
the ten-day return, GARCH simulates paths from its standardised returns.
"""

from functools import partial

import numpy as np
import pandas as pd
from arch import arch_model
from arch.data import nasdaq, sp500, wti

from qavg import auto, backtest, caviar, rq, score
from validation.report import Report, data_file

WINDOW = 1000
REFIT_EVERY = 250
TAUS = [0.01, 0.05]
MEAN_LIMIT = 0.98
OTHER_MEAN_LIMIT = 1.005
WORST_LIMIT = 1.03
DAYS = 10  # in the longer value at risk
PATHS = 5000  # that GARCH simulates from each day
METHODS = {
    "auto": partial(auto, series=True),
    "caviar": caviar,
    "symmetric": partial(caviar, model="symmetric"),
    "average": partial(caviar, decay="average"),
    "forgetting": partial(rq, half_life=100),
}


def garch(returns: pd.Series) -> pd.DataFrame:
    """A column a quantile: the mean, plus the volatility times the standardised returns'."""
    blocks = []
    for start in range(WINDOW, len(returns), REFIT_EVERY):
        span = returns.iloc[start - WINDOW : start + REFIT_EVERY]
        fit = arch_model(span, p=1, o=1, q=1, rescale=False).fit(last_obs=WINDOW, disp="off")
        variance = fit.forecast(start=WINDOW - 1, reindex=False).variance["h.1"].to_numpy()[:-1]
        standardised = np.nanquantile(fit.std_resid, TAUS)
        quantiles = fit.params["mu"] + np.outer(np.sqrt(variance), standardised)
        blocks.append(pd.DataFrame(quantiles, span.index[WINDOW:], TAUS))
    return pd.concat(blocks)


def over_garch(name: str, returns: pd.Series) -> list[dict[str, object]]:
    data = returns.to_frame("ret")
    ours = backtest(
        METHODS, "ret ~ 1", data, TAUS, window=WINDOW, refit_every=REFIT_EVERY, progress=False
    )
    results = score(returns, ours.predictions, TAUS, benchmark=garch(returns))
    return [
        {
            "series": name,
            "tau": str(result.tau),
            **(1 - result.scores["r2"]),
            "auto's std err": result.scores.loc["auto", "r2_se"],
            "auto's violations": result.scores.loc["auto", "violation_rate"],
        }
        for result in results
    ]


def simulated_garch(returns: pd.Series) -> pd.DataFrame:
    """A column a quantile of the sum over `DAYS` days, labelled by the last of them."""
    random = np.random.default_rng(0)
    blocks = []
    for start in range(WINDOW, len(returns), REFIT_EVERY):
        span = returns.iloc[start - WINDOW : start + REFIT_EVERY]
        fit = arch_model(span, p=1, o=1, q=1, rescale=False).fit(last_obs=WINDOW, disp="off")
        mean, omega, alpha, gamma, beta = fit.params
        first = fit.forecast(start=WINDOW - 1, reindex=False).variance["h.1"].to_numpy()[:-1]
        variance = np.repeat(first[:, None], PATHS, axis=1)
        total = np.zeros(variance.shape)
        for _ in range(DAYS):
            shock = np.sqrt(variance) * random.choice(fit.std_resid.dropna(), PATHS)
            total += mean + shock
            variance = omega + (alpha + gamma * (shock < 0)) * shock**2 + beta * variance
        blocks.append(np.quantile(total, TAUS, axis=1).T)
    ends = returns.index[WINDOW + DAYS - 1 :]
    return pd.DataFrame(np.vstack(blocks)[: len(ends)], ends, TAUS)


def over_simulated_garch(name: str, returns: pd.Series) -> list[dict[str, object]]:
    ours = backtest(
        {"auto": METHODS["auto"]},
        "ret ~ 1",
        returns.to_frame("ret"),
        TAUS,
        window=WINDOW,
        refit_every=REFIT_EVERY,
        horizon=DAYS,
        cumulative=True,
        progress=False,
    )
    results = score(ours.actual, ours.predictions, TAUS, benchmark=simulated_garch(returns))
    return [
        {
            "series": name,
            "tau": str(result.tau),
            "auto": 1 - result.scores.loc["auto", "r2"],
            "violations": result.scores.loc["auto", "violation_rate"],
        }
        for result in results
    ]


def _bundled_with_arch() -> dict[str, pd.Series]:
    prices = {
        "S&P 500, 1999-2018": sp500.load()["Adj Close"],
        "Nasdaq, 1999-2018": nasdaq.load()["Adj Close"],
        "WTI oil, 1986-2019": wti.load().iloc[:, 0].dropna(),
    }
    return {name: 100 * np.log(own).diff().dropna() for name, own in prices.items()}


def _table(report: Report, series: dict[str, pd.Series]) -> pd.DataFrame:
    table = pd.DataFrame([row for name, own in series.items() for row in over_garch(name, own)])
    report.table(table, ".3f")
    means = table[list(METHODS)].mean()
    report.text("Mean: " + ", ".join(f"{name} {mean:.3f}" for name, mean in means.items()))
    return table


def run(report: Report, quick: bool) -> None:
    report.heading("Loss over GJR-GARCH's, on Engle and Manganelli's series")
    series = dict(pd.read_csv(data_file("caviar_returns.csv")).items())
    ratios = _table(report, series)["auto"]
    report.check(
        ratios.mean() <= MEAN_LIMIT, f"auto's mean is {ratios.mean():.3f}; limit {MEAN_LIMIT}"
    )
    report.check(
        ratios.max() <= WORST_LIMIT, f"its worst is {ratios.max():.3f}; limit {WORST_LIMIT}"
    )
    if quick:
        return
    report.heading("On three other series")
    others = _bundled_with_arch()
    mean = _table(report, others)["auto"].mean()
    report.check(mean <= OTHER_MEAN_LIMIT, f"auto's mean is {mean:.3f}; limit {OTHER_MEAN_LIMIT}")

    report.heading(f"The return over {DAYS} days: loss over simulated GJR-GARCH's")
    each = (series | others).items()
    table = pd.DataFrame([row for name, own in each for row in over_simulated_garch(name, own)])
    report.table(table, ".3f")
    mean = table["auto"].mean()
    report.check(mean <= 1, f"auto's mean is {mean:.3f}; limit 1")
