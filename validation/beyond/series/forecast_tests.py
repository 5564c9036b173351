"""How often do the tests of forecasts reject right ones, and how often wrong ones?"""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import optimize, stats

from qavg import score
from qavg.core.arrays import Floats
from qavg.evaluation.forecast_tests.coverage import kupiec
from validation.report import Report

LEVEL = 0.05
SPARE_ERRORS = 3  # standard errors, by which a share of the runs may pass the level
CASES = [  # rows, tau, horizon
    (250, 0.01, 1),
    (250, 0.05, 1),
    (4000, 0.05, 1),
    (250, 0.01, 10),
    (1000, 0.01, 10),
    (400, 0.1, 12),
    (120, 0.5, 4),
]
TOO_MILD = 2 / 3  # a wrong forecast has this share of the true spread
SHIFT = 0.3  # of a standard deviation: how far one of two equally good forecasts is too low
EQUALS = 6  # forecasts for the confidence set: the true quantile, each with noise of that size
DRAWS = 300


def _expected_loss(forecast: float, tau: float) -> float:
    """For a standard normal response."""
    return forecast * (stats.norm.cdf(forecast) - tau) + stats.norm.pdf(forecast)


def _equally_good(tau: float) -> dict[str, float]:
    """Two forecasts, to either side of the quantile."""
    quantile = stats.norm.ppf(tau)
    low = quantile - SHIFT
    high = optimize.brentq(
        lambda own: _expected_loss(own, tau) - _expected_loss(low, tau), quantile, quantile + 3
    )
    return {"low": low, "high": high}


def _overlapping(random: np.random.Generator, shape: tuple[int, int], horizon: int) -> Floats:
    """Series of sums over so many steps, with a variance of 1."""
    shocks = random.normal(size=(shape[0], shape[1] + horizon - 1))
    return sliding_window_view(shocks, horizon, axis=1).sum(axis=2) / np.sqrt(horizon)


def trial(random: np.random.Generator, n: int, tau: float, horizon: int) -> dict[str, bool]:
    """Each response is a sum of `horizon` normal values, times a scale that moves slowly."""
    errors = _overlapping(random, (1, n), horizon)[0]
    scale = np.exp(0.3 * np.sin(np.arange(n) / 20 + random.uniform(0, 2 * np.pi)))
    y = scale * errors
    true = scale * stats.norm.ppf(tau)
    right = score(y, true, tau, horizon=horizon)
    pvalues = right.coverage_tests().filter(like="pvalue").iloc[0]
    rivals = {name: scale * own for name, own in _equally_good(tau).items()}
    compared = score(y, rivals, tau, horizon=horizon).diebold_mariano()
    first, *others = true + SHIFT * scale * _overlapping(random, (EQUALS, n), horizon)
    equals = score(y, pd.DataFrame(others).T.add_prefix("m"), tau, horizon=horizon, benchmark=first)
    return {
        **(pvalues < LEVEL).rename(lambda name: name.removesuffix("_pvalue")).to_dict(),
        "diebold_mariano": compared.pvalue["low", "high"] < LEVEL,
        "confidence_set": not equals.confidence_set(LEVEL, draws=DRAWS).included.all(),
        "not green": right.traffic_light(None).zone.item() != "green",
        "too mild, by kupiec": kupiec(y < TOO_MILD * true, tau, horizon).pvalue < LEVEL,
    }


def _chance_of_yellow(days: int, tau: float) -> float:
    """By Basel's rule, for independent days. Its first yellow count takes the chance past 95%."""
    first = max(stats.binom.ppf(1 - LEVEL, days, tau), 1)
    return stats.binom.sf(first - 1, days, tau)


def _limit(chance: float, runs: int) -> float:
    return 100 * (chance + SPARE_ERRORS * np.sqrt(chance * (1 - chance) / runs))


def run(report: Report, quick: bool) -> None:
    runs = 20 if quick else 1000
    shares = {
        case: pd.DataFrame(trial(np.random.default_rng(seed), *case) for seed in range(runs)).mean()
        for case in CASES
    }
    table = 100 * pd.DataFrame(shares).T.rename_axis(["rows", "tau", "horizon"])
    report.heading(f"Rejections at 5%, in percent of {runs:,} runs")
    report.table(table.reset_index().astype({"tau": str}), ".1f")
    most = table.iloc[:, :-2].max(axis=None)
    limit = _limit(LEVEL, runs)
    report.check(
        most <= limit, f"right forecasts are rejected in at most {most:.1f}%; limit {limit:.1f}%"
    )
    for (n, tau, horizon), share in table["not green"].items():
        limit = _limit(_chance_of_yellow(n // horizon, tau), runs)
        report.check(
            share <= limit, f"{n, tau, horizon}: {share:.1f}% are not green; limit {limit:.1f}%"
        )
