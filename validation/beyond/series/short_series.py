"""Do `caviar` on a short window, and intervals on rows that drift, hold on later rows?"""

import numpy as np
import pandas as pd
from scipy import signal, stats

from qavg import auto, caviar, check_loss, csa, hinges, rq
from validation.report import Report

QUIET = {"n_jobs": 1, "progress": False}
WINDOWS = [(100, 0.05), (150, 0.25), (250, 0.01), (250, 0.95), (500, 0.05), (1000, 0.01)]
LATER_DAYS = 500
FREEDOM = 6  # of the returns' t distribution
METHODS = {"auto": auto, "hinges": hinges, "csa": csa, "rq": rq}
MONTHS = 300
LATER_MONTHS = 100
BURN_IN = 200
LEAST_COVERAGE = 0.8  # of a 90% interval


def _garch(random: np.random.Generator, n: int, tau: float) -> tuple[pd.DataFrame, np.ndarray]:
    """Returns, and their true quantiles."""
    shock = stats.t(FREEDOM, scale=np.sqrt(1 - 2 / FREEDOM))
    returns = shock.rvs(n, random_state=random)
    spread = np.empty(n)
    variance = 1.0
    for day in range(n):
        spread[day] = np.sqrt(variance)
        returns[day] *= spread[day]
        variance = 0.02 + 0.08 * returns[day] ** 2 + 0.9 * variance
    return pd.DataFrame({"ret": returns}), spread * shock.ppf(tau)


def short_window(random: np.random.Generator, days: int, tau: float) -> dict[str, float]:
    data, true = _garch(random, days + LATER_DAYS, tau)
    later = data[days:]
    forecast = caviar("ret ~ 1", data[:days], tau, **QUIET).predict(later)
    return {
        "share with a forecast on the wrong side": (np.sign(tau - 0.5) * forecast <= 0).any(),
        "loss over the true quantile's": check_loss(later["ret"], forecast, tau)
        / check_loss(later["ret"], true[days:], tau),
    }


def _persistent(random: np.random.Generator, n: int, rho: float) -> np.ndarray:
    """An autoregression with a variance of 1."""
    shocks = np.sqrt(1 - rho**2) * random.normal(size=BURN_IN + n)
    return signal.lfilter([1], [1, -rho], shocks)[BURN_IN:]


def interval(random: np.random.Generator, rho: float) -> dict[str, float]:
    """Four predictors, of which one matters. They and the error have the autocorrelation rho."""
    n = MONTHS + LATER_MONTHS
    months = pd.period_range("1980-01", periods=n, freq="M")
    data = pd.DataFrame({name: _persistent(random, n, rho) for name in "abcd"}, months)
    data["y"] = data["a"] + _persistent(random, n, rho)
    later = data[MONTHS:]
    covered = {}
    for name, method in METHODS.items():
        limits = method("y ~ .", data[:MONTHS], **QUIET).predict_interval(later)
        covered[name] = later["y"].between(limits["lower"], limits["upper"]).mean()
    return covered


def _means(trial, cases: list[tuple], names: list[str], runs: int) -> pd.DataFrame:
    rows = {
        case: pd.DataFrame(trial(np.random.default_rng(seed), *case) for seed in range(runs)).mean()
        for case in cases
    }
    return pd.DataFrame(rows).T.rename_axis(names)


def run(report: Report, quick: bool) -> None:
    runs = 3 if quick else 100
    windows = _means(short_window, WINDOWS, ["days", "tau"], runs)
    report.heading(f"CAViaR on the next {LATER_DAYS} days of a GARCH series, {runs} runs")
    report.table(windows.reset_index(), ".2f")
    wrong = windows.iloc[:, 0].max()
    report.check(wrong == 0, f"{wrong:.0%} of the fits give a quantile on the wrong side; limit 0%")

    covered = _means(interval, [(0.0,), (0.8,), (0.95,)], ["autocorrelation"], runs)
    report.heading(f"The share of the next {LATER_MONTHS} months in a 90% interval, {runs} runs")
    report.table(covered.reset_index(), ".2f")
    if not quick:
        least = covered.min(axis=None)
        report.check(least >= LEAST_COVERAGE, f"at least {least:.2f}; limit {LEAST_COVERAGE}")
