"""The test that two forecasts of a series have the same loss, and the variance of a mean."""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.deferred import special

_FAR = 0.1  # a quantile at this or further out is in a far tail
_FEW_BEYOND = 10  # violations to expect, of those that are independent
_ROUNDING = 1e-9  # a long-run variance that is this share of the plain one counts as 0
DEPENDENT = 1e-10  # a singular value at this share of the largest adds no degree of freedom


class ForecastTest(NamedTuple):
    """Both are NaN if the forecasts are too few or too alike for the test."""

    statistic: float
    pvalue: float


UNDEFINED = ForecastTest(np.nan, np.nan)


def mean_variance(values: Floats, horizon: int) -> float:
    """The variance of the mean of a series that is correlated over horizon - 1 steps."""
    n = len(values)
    gaps = values - values.mean()
    if n < 2 * horizon:  # the autocovariances about the mean then cancel the variance
        return np.nan
    lags = np.arange(1, horizon)
    products = np.array([gaps[lag:] @ gaps[:-lag] for lag in lags])
    squares = gaps @ gaps
    total = squares + 2 * products.sum()
    if total <= _ROUNDING * squares:  # Bartlett's weights make it positive
        total = squares + 2 * products @ (1 - lags / horizon)
    return float(total / n**2)


def least_variance(gaps: Floats, tau: float | None, horizon: int) -> float:
    """Of the mean difference between two losses, which a violation would change by `gaps`.

    For check losses, those are the distances between the forecasts.

    In a far tail, a few violations hold nearly all of that variance, and a short sample often lacks
    them. It then gets the variance that violations at the rate tau would give; a longer one, 0.
    """
    n = len(gaps)
    if tau is None or min(tau, 1 - tau) > _FAR or n * min(tau, 1 - tau) >= _FEW_BEYOND * horizon:
        return 0.0
    return float(np.mean(gaps**2) * tau * (1 - tau) * horizon / n)


def diebold_mariano(difference: Floats, horizon: int, least_variance: float = 0.0) -> ForecastTest:
    """Diebold and Mariano (1995), as corrected by Harvey, Leybourne and Newbold (1997)."""
    n = len(difference)
    variance = float(np.maximum(mean_variance(difference, horizon), least_variance))
    if not variance > 0:
        return UNDEFINED if difference.any() else ForecastTest(statistic=0.0, pvalue=1.0)
    correction = (n + 1 - 2 * horizon + horizon * (horizon - 1) / n) / n
    statistic = float(difference.mean() * np.sqrt(correction / variance))
    return ForecastTest(statistic, float(2 * special.stdtr(n - 1, -abs(statistic))))
