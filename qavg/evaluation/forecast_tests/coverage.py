"""Tests that the forecasts of a quantile are violated at the rate tau, and independently.

The tests are `kupiec`, `christoffersen` and `dynamic_quantile`. Each takes `hits`, which is (n,): 1
where the response fell below its forecast, 0 where above, and a fraction for a tie. At a horizon h,
correct forecasts have violations that are independent only h rows apart.

The statistics are those of Kupiec (1995), Christoffersen (1998), and Engle and Manganelli (2004).
Their chi-squared limits need many more violations than a year of value at risk has. So Kupiec's
p-value comes from the binomial distribution, and unless violations are many, the other two come
from simulated violations (Dufour 2006). Those statistics are therefore computed for many samples at
once, from a sparse (samples, n) matrix of hits.

`traffic_light` gives the Basel Committee's (1996) zones for the exceptions to a value at risk. An
exception is a response beyond its forecast in the tail of tau: below it, or above it if tau > 0.5.
"""

from collections.abc import Callable

import numpy as np
import scipy

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints, Mask, SparseRows
from qavg.core.lazy_scipy import special
from qavg.core.random import independent_rng
from qavg.evaluation.forecast_tests.accuracy import UNDEFINED, ForecastTest

_DRAWS = 4999  # a p-value near 0.05 is then right to about 0.003
_ENOUGH_PAIRS = 10  # the chi-squared limit is used if this many consecutive violations are expected
_MOST_SUBSERIES = 10  # of the h series that take every h-th row, at most this many are tested
_TIED = 1e-9  # a statistic that is this near the sample's equals it
_SPARE_DEVIATIONS = 8  # a draw has at most the mean number of violations plus so many deviations
_DEPENDENT = 1e-10  # an eigenvalue at this share of the largest adds no degree of freedom

BASEL_DAYS = 250
_BASEL_TAIL = 0.01
_ZONES = ("green", "yellow", "red")
# A zone starts where a correct model would have at most that many exceptions with this probability.
_YELLOW = 0.95
_RED = 0.9999
# What 0, 1, 2, ... exceptions add to the capital multiplier of 3; from 10 on it is 1.
_PLUS_FACTORS = (0.0, 0.0, 0.0, 0.0, 0.0, 0.4, 0.5, 0.65, 0.75, 0.85, 1.0)


def kupiec_statistic(count: Floats | float, n: float, tau: float) -> Floats:
    """The likelihood ratio statistic for a rate of tau, given `count` violations in n trials."""
    ratio = 2 * (_log_likelihood(count, n) - _log_likelihood(count, n, tau))
    return np.asarray(np.maximum(ratio, 0.0))  # rounding can leave it just below


def kupiec(hits: Floats, tau: float, horizon: int = 1) -> ForecastTest:
    """Kupiec's (1995) test that the violation rate is tau, with an exact binomial p-value.

    Overlapping forecasts count as n // horizon independent trials, which is conservative.
    """
    n = len(hits) // horizon
    if not n:
        return UNDEFINED
    statistic = float(kupiec_statistic(hits.mean() * n, n, tau))
    counts = np.arange(n + 1.0)
    # The log of the binomial coefficient.
    ways = special.gammaln(n + 1) - special.gammaln(counts + 1) - special.gammaln(n - counts + 1)
    probabilities = np.exp(ways + _log_likelihood(counts, n, tau))
    is_as_extreme = kupiec_statistic(counts, n, tau) >= statistic - _TIED
    return ForecastTest(statistic, min(float(probabilities[is_as_extreme].sum()), 1.0))


def christoffersen(hits: Floats, tau: float, horizon: int = 1) -> ForecastTest:
    """Christoffersen's (1998) test that the rate is tau, and the same after a violation or none."""

    def test(rows: slice) -> ForecastTest:
        if len(hits[rows]) < 2:
            return UNDEFINED
        return _with_pvalue(lambda each, rate: (_christoffersen(each, rate), 2), hits[rows], tau)

    return _over_subseries(test, horizon)


def dynamic_quantile(
    hits: Floats, forecast: Floats, tau: float, lags: int, horizon: int
) -> ForecastTest:
    """Engle and Manganelli's (2004) test that violations cannot be predicted.

    It regresses hit - tau on a constant, the (n,) forecast and the last `lags` hits.
    """

    def test(rows: slice) -> ForecastTest:
        quantiles = forecast[rows]
        # The regression needs more rows than its lags + 2 regressors.
        if len(quantiles) - lags <= lags + 2:
            return UNDEFINED
        scaled = (quantiles[lags:] - quantiles[lags]) / (np.ptp(quantiles) or 1.0)
        return _with_pvalue(lambda each, rate: _dq_statistics(each, rate, scaled), hits[rows], tau)

    return _over_subseries(test, horizon)


def _over_subseries(test: Callable[[slice], ForecastTest], horizon: int) -> ForecastTest:
    """Run a test on the subseries that take every h-th row, and combine the p-values.

    Of m p-values, the k-th smallest times m / k is a valid p-value however the subseries depend on
    each other (Rüger 1978). The median is taken, with the statistic of its subseries.
    """
    if horizon == 1:
        return test(slice(None))
    starts = np.unique(np.arange(_MOST_SUBSERIES) * horizon // _MOST_SUBSERIES)
    each = np.array([test(slice(start, None, horizon)) for start in starts])
    if np.isnan(each).any():
        return UNDEFINED
    place = (len(each) - 1) // 2
    statistic, pvalue = each[np.argsort(each[:, 1])[place]]
    return ForecastTest(float(statistic), min(float(pvalue) * len(each) / (place + 1), 1.0))


def _with_pvalue(
    statistics: Callable[[SparseRows, float], tuple[Floats, int]], hits: Floats, tau: float
) -> ForecastTest:
    """Compute a statistic of the (n,) hits, with a chi-squared or a Monte Carlo p-value.

    `statistics` maps (samples, n) hits and their rate under the null hypothesis to the (samples,)
    statistics and the degrees of freedom.
    """
    if tau > 0.5:  # the statistics are the same for the other outcome, which is the rare one
        hits = 1 - hits
        tau = 1 - tau
    n = len(hits)
    observed, df = statistics(scipy.sparse.csr_array(hits[None].astype(float)), tau)
    statistic = float(observed[0])
    if n * tau**2 >= _ENOUGH_PAIRS:
        return ForecastTest(statistic, float(special.chdtrc(df, statistic)))
    simulated, _ = statistics(_independent_hits(n, tau), tau)
    as_large = np.count_nonzero(simulated >= statistic - _TIED * (1 + statistic))
    return ForecastTest(statistic, (1 + as_large) / (1 + _DRAWS))


def _independent_hits(n: int, tau: float) -> SparseRows:
    """Simulate (draws, n) independent hits at the rate tau, from their geometric gaps."""
    most = int(n * tau + _SPARE_DEVIATIONS * (np.sqrt(n * tau) + 1))
    places = independent_rng().geometric(tau, (_DRAWS, most)).cumsum(axis=1) - 1
    is_inside = places < n
    starts = np.append(0, is_inside.sum(axis=1).cumsum())
    return scipy.sparse.csr_array((np.ones(starts[-1]), places[is_inside], starts), (_DRAWS, n))


def _christoffersen(hits: SparseRows, tau: float) -> Floats:
    """Christoffersen's statistic for each row of the (samples, n) hits.

    It adds to Kupiec's the likelihood ratio of a first-order Markov chain against independence.
    """
    n = hits.shape[1]
    before = _row_sums(hits[:, :-1])
    after = _row_sums(hits[:, 1:])
    both = _row_sums(hits[:, :-1] * hits[:, 1:])
    markov = _log_likelihood(both, before) + _log_likelihood(after - both, n - 1 - before)
    independence = np.maximum(2 * (markov - _log_likelihood(after, n - 1)), 0.0)
    return np.asarray(kupiec_statistic(_row_sums(hits), n, tau) + independence)


def _dq_statistics(hits: SparseRows, tau: float, forecast: Floats) -> tuple[Floats, int]:
    """The dynamic quantile statistic of each sample, and the rank of the first one's regressors.

    `hits` is (samples, lags + n), and `forecast` is (n,). With H = hit - tau, and X holding a
    constant, the forecast and the lagged hits, DQ = H'X (X'X)^-1 X'H / (tau (1 - tau)).
    """
    n = len(forecast)
    lags = hits.shape[1] - n
    now, *past = (hits[:, lags - lag : lags - lag + n] for lag in range(lags + 1))
    fixed = np.column_stack([np.ones(n), forecast])
    XtX = np.empty((hits.shape[0], lags + 2, lags + 2))
    XtX[:, :2, :2] = fixed.T @ fixed
    Xt_hits = np.empty((hits.shape[0], lags + 2))
    Xt_hits[:, :2] = now @ fixed
    for row, one in enumerate(past, 2):
        XtX[:, row, :2] = XtX[:, :2, row] = one @ fixed
        Xt_hits[:, row] = _row_sums(one * now)
        for column, other in enumerate(past[: row - 1], 2):
            XtX[:, row, column] = XtX[:, column, row] = _row_sums(one * other)
    explained, rank = explained_squares(XtX, Xt_hits - tau * XtX[:, 0])
    return explained / (tau * (1 - tau)), rank


def explained_squares(XtX: Floats, Xty: Floats) -> tuple[Floats, int]:
    """The explained sums of squares y'X (X'X)^+ X'y of d regressions, and the rank of the first.

    `XtX` is (d, k, k), and `Xty` is (d, k). Collinear directions are left out.
    """
    values, vectors = np.linalg.eigh(XtX)
    is_identified = values > _DEPENDENT * values[:, -1:]
    along = np.einsum("dij,di->dj", vectors, Xty)
    explained = np.sum(along**2 / np.where(is_identified, values, np.inf), axis=1)
    return explained, int(is_identified[0].sum())


def _row_sums(hits: SparseRows) -> Floats:
    return np.ravel(hits.sum(axis=1))


def _log_likelihood(count: Floats | float, n: Floats | float, rate: float | None = None) -> Floats:
    """The Bernoulli log likelihood of `count` hits in n, at `rate` or by default at count / n.

    A count may be a fraction, because of ties.
    """
    missed = np.maximum(n - count, 0.0)
    p = count / np.maximum(count + missed, LEAST_POSITIVE) if rate is None else rate
    return np.asarray(
        special.xlogy(count, p) + special.xlogy(missed, np.maximum(1 - p, LEAST_POSITIVE))
    )


def traffic_light(is_beyond: Mask, tail: float, horizon: int = 1) -> dict[str, object]:
    """One method's row of `BacktestResult.traffic_light`.

    `is_beyond` marks the days with an exception, whose nominal probability is `tail`. At a horizon
    h above 1, one bad day can cause a run of h exceptions, so the worse of two zones is taken. The
    first divides both the exceptions and the days by h. The second keeps all the days, but counts
    only exceptions that lie at least h days apart.
    """
    days = len(is_beyond)
    exceptions = int(is_beyond.sum())
    runs = exceptions // horizon
    apart = _count_apart(np.flatnonzero(is_beyond), horizon)
    zone, probability = max(
        _zone(runs, max(days // horizon, runs, 1), tail), _zone(apart, days, tail)
    )
    plus_factor = np.nan
    if days == BASEL_DAYS and horizon == 1 and np.isclose(tail, _BASEL_TAIL):
        plus_factor = _PLUS_FACTORS[min(exceptions, len(_PLUS_FACTORS) - 1)]
    return {
        "days": days,
        "exceptions": exceptions,
        "expected": days * tail,
        "probability": probability,
        "zone": _ZONES[zone],
        "plus_factor": plus_factor,
    }


def _zone(events: int, trials: int, tail: float) -> tuple[int, float]:
    """The position in `_ZONES`, and the binomial probability of at most `events` in `trials`."""
    probability = float(special.bdtr(events, trials, tail))
    if not events:  # always green, though over few days this probability may exceed `_YELLOW`
        return 0, probability
    return (probability >= _YELLOW) + (probability >= _RED), probability


def _count_apart(days: Ints, horizon: int) -> int:
    """The size of the largest subset of the sorted `days` that are all a horizon or more apart."""
    count = 0
    earliest = 0
    for day in days.tolist():
        if day >= earliest:
            count += 1
            earliest = day + horizon
    return count
