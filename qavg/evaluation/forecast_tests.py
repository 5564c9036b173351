"""Tests of quantile forecasts. Each returns a statistic and its p-value."""

from typing import Any

import numpy as np
from scipy.special import chdtrc, stdtr, xlogy

from qavg.design.values import Floats

Test = tuple[float, float]


def _log_likelihood(hits: Any, rate: float | None = None) -> float:
    rate = (hits.mean() if len(hits) else 0.0) if rate is None else rate
    return float(xlogy(hits.sum(), rate) + xlogy(len(hits) - hits.sum(), 1 - rate))


def _chi_squared(statistic: float, df: int) -> Test:
    return max(statistic, 0.0), float(chdtrc(df, max(statistic, 0.0)))


def kupiec(hits: Any, tau: float) -> Test:
    """Kupiec (1995): is the violation rate tau?"""
    return _chi_squared(2 * (_log_likelihood(hits) - _log_likelihood(hits, tau)), 1)


def christoffersen(hits: Any, tau: float) -> Test:
    """Christoffersen (1998): is the rate tau, and the same after a violation as after none?"""
    before, after = hits[:-1], hits[1:]
    markov = _log_likelihood(after[before]) + _log_likelihood(after[~before])
    return _chi_squared(kupiec(hits, tau)[0] + 2 * (markov - _log_likelihood(after)), 2)


def dynamic_quantile(hits: Any, forecast: Floats, tau: float, lags: int, horizon: int) -> Test:
    """Engle and Manganelli (2004): can known violations, or the forecast, predict a violation?"""
    centred, n, first = hits - tau, len(hits), lags + horizon - 1
    if n <= first + lags + 2:
        return np.nan, np.nan
    past = [centred[first - lag : n - lag] for lag in range(horizon, first + 1)]
    level = (forecast[first:] - forecast[first]) / (np.ptp(forecast) or 1.0)
    X = np.column_stack([np.ones(n - first), *past, level])
    coef, _, rank, _ = np.linalg.lstsq(X, centred[first:], rcond=1e-10)
    return _chi_squared(np.sum((X @ coef) ** 2) / (tau * (1 - tau)), int(rank))


def mean_variance(values: Floats, horizon: int) -> float:
    """The variance of the mean of a series that is correlated over horizon - 1 steps."""
    gaps, n = values - values.mean(), len(values)
    if n < 2:
        return np.nan
    lags = np.arange(1, min(horizon, n))
    products = np.array([gaps[lag:] @ gaps[:-lag] for lag in lags])
    total = gaps @ gaps + 2 * products.sum()
    # Where the plain sum is not positive, Bartlett's weights make it so.
    return float((total if total > 0 else gaps @ gaps + 2 * products @ (1 - lags / horizon)) / n**2)


def diebold_mariano(difference: Floats, horizon: int) -> Test:
    """Diebold and Mariano (1995), as corrected by Harvey, Leybourne and Newbold (1997)."""
    n, variance = len(difference), mean_variance(difference, horizon)
    if n <= horizon or variance <= 0:
        return (np.nan, np.nan) if difference.any() else (0.0, 1.0)
    correction = (n + 1 - 2 * horizon + horizon * (horizon - 1) / n) / n
    statistic = float(difference.mean() * np.sqrt(correction / variance))
    return statistic, float(2 * stdtr(n - 1, -abs(statistic)))
