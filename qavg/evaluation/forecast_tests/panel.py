"""Standard errors and tests for forecasts of a panel, whose rows of one date may be dependent.

These are the counterparts of `accuracy` and `coverage`, clustered by date: each row counts once in
a mean, and each date once in its variance. Values, hits and forecasts are (rows,) arrays. `dates`
is too, and numbers the rows' dates from 0, with no number skipped.

A hit is 1 for a violation (a response below its forecast), 0 for none, and a fraction for a tie.
The "variance inflation" is the variance of the violation rate over that for independent rows.
Forecasts `horizon` dates ahead are correlated over horizon - 1 dates.
"""

import numpy as np

from qavg.core import limits
from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints
from qavg.core.lazy_scipy import special
from qavg.core.random import independent_rng
from qavg.evaluation.forecast_tests import accuracy
from qavg.evaluation.forecast_tests.accuracy import UNDEFINED, ForecastTest
from qavg.evaluation.forecast_tests.coverage import explained_squares, kupiec_statistic

FEWEST_DATES = 20  # for a regression on the past; with fewer, R-squared is far from chi-squared
_MANY_DATES = 1000  # from which n R-squared is taken as chi-squared
_PERMUTATIONS = 999
_ROUNDING = 1e-12  # dates whose means differ by this share of the values' size do not differ


def mean_variance(values: Floats, dates: Ints, horizon: int) -> float:
    """The variance of the mean, clustered by date and correlated over horizon - 1 dates."""
    sizes = np.bincount(dates)
    count = len(sizes)
    if count < 2 * horizon:
        return np.nan
    sums = np.bincount(dates, values - values.mean())
    if (np.abs(sums) <= _ROUNDING * sizes * np.abs(values).max()).all():
        return 0.0
    # A date pulls the mean towards itself by its share of the rows, which this undoes.
    scaled_sums = sums / sizes.mean() / np.sqrt(1 - sizes / len(dates))
    # The small-sample correction of Harvey, Leybourne and Newbold, relative to that at horizon 1.
    overlap = (count - horizon) * (count - horizon + 1) / (count * (count - 1))
    return accuracy.mean_variance(scaled_sums, horizon) / overlap


def diebold_mariano(
    difference: Floats, dates: Ints, horizon: int, least_variance: float = 0.0
) -> ForecastTest:
    """The t test that the differences in loss have mean 0, with a variance clustered by date.

    If all dates have equally many rows, the statistic is that of the series of the dates' means.
    """
    variance = float(np.maximum(mean_variance(difference, dates, horizon), least_variance))
    if not variance > 0:
        return UNDEFINED if difference.any() else ForecastTest(statistic=0.0, pvalue=1.0)
    statistic = float(difference.mean() / np.sqrt(variance))
    df = _degrees_of_freedom(dates, horizon)
    return ForecastTest(statistic, float(2 * special.stdtr(df, -abs(statistic))))


def kupiec(hits: Floats, dates: Ints, tau: float, horizon: int) -> ForecastTest:
    """An F test of Kupiec's statistic, divided by the variance inflation due to dependence."""
    inflation = _variance_inflation(hits, dates, tau, horizon)
    if np.isnan(inflation):
        return UNDEFINED
    statistic = float(kupiec_statistic(hits.sum(), len(hits), tau)) / inflation
    df = _degrees_of_freedom(dates, horizon)
    return ForecastTest(statistic, float(special.fdtrc(1, df, statistic)))


def conditional_coverage(
    hits: Floats, dates: Ints, tau: float, lags: int, forecast: Floats | None = None
) -> ForecastTest:
    """Test that the violation rate is tau, and that a date's rate cannot be predicted.

    Each date's rate is regressed on the last `lags` rates and, if `forecast` is given, on the
    date's mean forecast. The statistic is n R-squared, plus the chi-squared(1) value that has the
    p-value of `kupiec`. A few dates may hold most violations, so unless the dates are many, the
    null distribution of R-squared comes from permuting them.
    """
    sizes = np.bincount(dates)
    rates = np.bincount(dates, hits) / sizes
    n = len(rates) - lags
    if n < FEWEST_DATES:
        return UNDEFINED
    # A date with few rows has a noisier rate, so each is divided by its standard deviation. That
    # depends on the correlation between the hits of one date, which the inflation implies.
    correlation = (_variance_inflation(hits, dates, tau, 1) - 1) / (_full_inflation(dates, 1) - 1)
    scaled = (rates - hits.mean()) / np.sqrt(correlation + (1 - correlation) / sizes)
    fixed = [np.ones(n)]
    if forecast is not None:
        level = np.bincount(dates, forecast - forecast[0]) / sizes
        fixed.append(level[lags:] / (np.ptp(forecast) or 1.0))
    statistic = float(special.chdtri(1, kupiec(hits, dates, tau, horizon=1).pvalue))
    explained, rank = _n_r_squared(scaled[None], fixed, lags)
    is_constant = np.ptp(rates[lags:]) <= _ROUNDING
    statistic += 0.0 if is_constant else float(explained[0])
    if is_constant or n >= _MANY_DATES:
        return ForecastTest(statistic, float(special.chdtrc(rank, statistic)))
    cells = _PERMUTATIONS * n * (lags + len(fixed))
    limits.require_memory(cells * limits.FLOAT, f"A test with {lags:,} lags", "Lower lags.")
    shuffled = independent_rng().permuted(np.tile(scaled, (_PERMUTATIONS, 1)), axis=1)
    null_draws = np.append(explained, _n_r_squared(shuffled, fixed, lags)[0])
    # The chance that a permuted n R-squared plus a chi-squared(1) value reaches the statistic.
    pvalue = special.chdtrc(1, np.maximum(statistic - null_draws, 0)).mean()
    return ForecastTest(statistic, float(pvalue))


def _n_r_squared(rates: Floats, fixed: list[Floats], lags: int) -> tuple[Floats, int]:
    """n R-squared of each of several series, regressed on its lags and on the `fixed` columns.

    `rates` is (series, lags + n), and each of `fixed` is (n,). The rank of the first series'
    regressors is returned too.
    """
    now = rates[:, lags:] - rates[:, lags:].mean(axis=1, keepdims=True)
    past = [rates[:, lags - lag : -lag] for lag in range(1, lags + 1)]
    X = np.stack(np.broadcast_arrays(*fixed, *past), axis=1)
    explained, rank = explained_squares(X @ X.transpose(0, 2, 1), np.einsum("din,dn->di", X, now))
    return explained / np.maximum(np.mean(now**2, axis=1), LEAST_POSITIVE), rank


def _variance_inflation(hits: Floats, dates: Ints, tau: float, horizon: int) -> float:
    """The variance of the violation rate, over what it would be for independent rows."""
    variance = mean_variance(hits, dates, horizon)
    full = _full_inflation(dates, horizon)
    if np.isnan(variance):
        return np.nan
    if not variance:  # nothing shows how the rows depend on each other
        return full
    row_variance = hits.mean() * (1 - hits.mean())
    measured = max(variance * len(hits) / row_variance, 1.0)
    # In a tail, a few bad dates hold most violations. A sample that has too few violations may
    # have missed those dates, and then understates the dependence too.
    shortage = max(tau * (1 - tau) / row_variance, 1.0)
    return float(max(measured, min(measured * shortage, full)))


def _full_inflation(dates: Ints, horizon: int) -> float:
    """The variance inflation if the rows of each date were perfectly correlated."""
    return horizon * len(dates) / _effective_dates(dates)


def _effective_dates(dates: Ints) -> float:
    """Kish's effective number of dates, (sum of sizes)^2 / (sum of squared sizes)."""
    shares = np.bincount(dates) / len(dates)
    return float(1 / (shares @ shares))


def _degrees_of_freedom(dates: Ints, horizon: int) -> float:
    """The variance's degrees of freedom, which its 2 * horizon - 1 autocovariances share."""
    return (_effective_dates(dates) - 1) / (2 * horizon - 1)
