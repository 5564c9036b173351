"""Tests of quantile forecasts. Each returns a statistic and its p-value."""

import numpy as np
from scipy.special import chdtrc, stdtr, xlogy

from qavg.core.arrays import Floats

Test = tuple[float, float]
_ROUNDING = 1e-9


def _log_likelihood(
    hits: Floats, rate: float | None = None, weights: Floats | None = None
) -> float:
    """Of independent hits, at their own rate by default. A hit or a weight may be a share."""
    weights = np.ones(len(hits)) if weights is None else weights
    hit = float(weights @ hits)
    missed = float(weights @ (1 - hits))
    if rate is None:
        rate = hit / (hit + missed) if hit else 0.0
    return float(xlogy(hit, rate) + xlogy(missed, 1 - rate))


def _chi_squared(statistic: float, df: int) -> Test:
    return max(statistic, 0.0), float(chdtrc(df, max(statistic, 0.0)))


def kupiec(hits: Floats, tau: float) -> Test:
    """Kupiec (1995): is the violation rate tau?"""
    return _chi_squared(2 * (_log_likelihood(hits) - _log_likelihood(hits, tau)), 1)


def christoffersen(hits: Floats, tau: float) -> Test:
    """Christoffersen (1998): is the rate tau, and the same after a violation as after none?"""
    before = hits[:-1].astype(float)
    after = hits[1:]
    markov = sum(_log_likelihood(after, weights=state) for state in (before, 1 - before))
    return _chi_squared(kupiec(hits, tau)[0] + 2 * (markov - _log_likelihood(after)), 2)


def dynamic_quantile(hits: Floats, forecast: Floats, tau: float, lags: int, horizon: int) -> Test:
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
    if n < 2 * horizon:  # the autocovariances about the mean then cancel the variance
        return np.nan
    lags = np.arange(1, min(horizon, n))
    products = np.array([gaps[lag:] @ gaps[:-lag] for lag in lags])
    total = gaps @ gaps + 2 * products.sum()
    if total <= _ROUNDING * (gaps @ gaps):  # Bartlett's weights make it positive
        total = gaps @ gaps + 2 * products @ (1 - lags / horizon)
    return float(total / n**2)


def diebold_mariano(difference: Floats, horizon: int) -> Test:
    """Diebold and Mariano (1995), as corrected by Harvey, Leybourne and Newbold (1997)."""
    n, variance = len(difference), mean_variance(difference, horizon)
    if not variance > 0:
        return (np.nan, np.nan) if difference.any() else (0.0, 1.0)
    correction = (n + 1 - 2 * horizon + horizon * (horizon - 1) / n) / n
    statistic = float(difference.mean() * np.sqrt(correction / variance))
    return statistic, float(2 * stdtr(n - 1, -abs(statistic)))
