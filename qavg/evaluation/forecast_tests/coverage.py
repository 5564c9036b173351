"""Tests that a quantile's forecasts are violated at the right rate, and at random.

The statistics are the papers'. Their chi-squared limits need many more violations than a year of
value at risk has, so the p-values come from the binomial distribution, or from simulated violations
(Dufour 2006).

At a horizon h, right forecasts have violations that are independent only h rows apart.

The Basel Committee's (1996) zones for the number of exceptions to a value at risk.
"""

from collections.abc import Callable

import numpy as np
import scipy

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints, Mask, SparseRows
from qavg.core.lazy_scipy import special
from qavg.core.random import own_random
from qavg.evaluation.forecast_tests.accuracy import DEPENDENT, UNDEFINED, ForecastTest

_DRAWS = 4999  # a p-value near 0.05 is then right to about 0.003
_ENOUGH_PAIRS = 10  # of neighbouring violations to expect, for the chi-squared limit to hold
_MOST_SUBSERIES = 10  # that are tested, of those that take every h-th row
_TIED = 1e-9  # a statistic that is this near the sample's equals it
_SPARE_DEVIATIONS = 8  # of a draw's number of violations, above its mean

BASEL_DAYS = 250
_BASEL_TAIL = 0.01
_ZONES = ("green", "yellow", "red")
# A zone starts where a right model has this chance of no more exceptions.
_YELLOW = 0.95
_RED = 0.9999
# What so many exceptions add to the capital multiplier of 3; from 10 on it is 1.
_PLUS_FACTORS = (0.0, 0.0, 0.0, 0.0, 0.0, 0.4, 0.5, 0.65, 0.75, 0.85, 1.0)


def kupiec_statistic(count: Floats | float, n: float, tau: float) -> Floats:
    """The likelihood ratio of a rate of tau, for so many violations in n."""
    ratio = 2 * (_log_likelihood(count, n) - _log_likelihood(count, n, tau))
    return np.asarray(np.maximum(ratio, 0.0))  # rounding can leave it just below


def kupiec(hits: Floats, tau: float, horizon: int = 1) -> ForecastTest:
    """Kupiec (1995): is the violation rate tau?

    The rate varies at most as much as that of n / horizon independent rows, which is taken here.
    """
    n = len(hits) // horizon
    if not n:
        return UNDEFINED
    statistic = float(kupiec_statistic(hits.mean() * n, n, tau))
    counts = np.arange(n + 1.0)
    ways = special.gammaln(n + 1) - special.gammaln(counts + 1) - special.gammaln(n - counts + 1)
    chances = np.exp(ways + _log_likelihood(counts, n, tau))
    is_as_far = kupiec_statistic(counts, n, tau) >= statistic - _TIED
    return ForecastTest(statistic, min(float(chances[is_as_far].sum()), 1.0))


def christoffersen(hits: Floats, tau: float, horizon: int = 1) -> ForecastTest:
    """Christoffersen (1998): is the rate tau, and the same after a violation as after none?"""

    def test(rows: slice) -> ForecastTest:
        if len(hits[rows]) < 2:
            return UNDEFINED
        return _with_pvalue(lambda each, rate: (_christoffersen(each, rate), 2), hits[rows], tau)

    return _over_subseries(test, horizon)


def dynamic_quantile(
    hits: Floats, forecast: Floats, tau: float, lags: int, horizon: int
) -> ForecastTest:
    """Engle and Manganelli (2004): can known violations, or the forecast, predict a violation?"""

    def test(rows: slice) -> ForecastTest:
        own = forecast[rows]
        if len(own) - lags <= lags + 2:  # the regressors, with the constant and the forecast
            return UNDEFINED
        level = (own[lags:] - own[lags]) / (np.ptp(own) or 1.0)
        return _with_pvalue(lambda each, rate: _explained(each, rate, level), hits[rows], tau)

    return _over_subseries(test, horizon)


def _over_subseries(test: Callable[[slice], ForecastTest], horizon: int) -> ForecastTest:
    """Of the series that take every h-th row, the median statistic, and twice the median p-value.

    That is a p-value however the series depend on each other (Rüger 1978).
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
    """`statistics` takes a row of hits for each sample, and gives the degrees of freedom too."""
    if tau > 0.5:  # the statistics are the same for the other outcome, which is the rare one
        hits = 1 - hits
        tau = 1 - tau
    n = len(hits)
    own, freedom = statistics(scipy.sparse.csr_array(hits[None].astype(float)), tau)
    statistic = float(own[0])
    if n * tau**2 >= _ENOUGH_PAIRS:
        return ForecastTest(statistic, float(special.chdtrc(freedom, statistic)))
    by_chance, _ = statistics(_independent_hits(n, tau), tau)
    as_large = np.count_nonzero(by_chance >= statistic - _TIED * (1 + statistic))
    return ForecastTest(statistic, (1 + as_large) / (1 + _DRAWS))


def _independent_hits(n: int, tau: float) -> SparseRows:
    """A (draws, n) matrix, in which each entry is 1 with chance tau."""
    most = int(n * tau + _SPARE_DEVIATIONS * (np.sqrt(n * tau) + 1))
    places = own_random().geometric(tau, (_DRAWS, most)).cumsum(axis=1) - 1
    is_inside = places < n
    starts = np.append(0, is_inside.sum(axis=1).cumsum())
    return scipy.sparse.csr_array((np.ones(starts[-1]), places[is_inside], starts), (_DRAWS, n))


def _christoffersen(hits: SparseRows, tau: float) -> Floats:
    n = hits.shape[1]
    before = _sums(hits[:, :-1])
    after = _sums(hits[:, 1:])
    both = _sums(hits[:, :-1] * hits[:, 1:])
    markov = _log_likelihood(both, before) + _log_likelihood(after - both, n - 1 - before)
    independence = np.maximum(2 * (markov - _log_likelihood(after, n - 1)), 0.0)
    return np.asarray(kupiec_statistic(_sums(hits), n, tau) + independence)


def _explained(hits: SparseRows, tau: float, level: Floats) -> tuple[Floats, int]:
    """Of the regression of hit - tau on a constant, the forecast's `level` and the last hits.

    It gives the explained squares over tau (1 - tau), and the first sample's regressors.
    """
    n = len(level)
    lags = hits.shape[1] - n
    now, *past = (hits[:, lags - lag : lags - lag + n] for lag in range(lags + 1))
    fixed = np.column_stack([np.ones(n), level])
    products = np.empty((hits.shape[0], lags + 2, lags + 2))
    products[:, :2, :2] = fixed.T @ fixed
    with_hits = np.empty((hits.shape[0], lags + 2))
    with_hits[:, :2] = now @ fixed
    for row, one in enumerate(past, 2):
        products[:, row, :2] = products[:, :2, row] = one @ fixed
        with_hits[:, row] = _sums(one * now)
        for column, other in enumerate(past[: row - 1], 2):
            products[:, row, column] = products[:, column, row] = _sums(one * other)
    explained, rank = explained_squares(products, with_hits - tau * products[:, 0])
    return explained / (tau * (1 - tau)), rank


def explained_squares(products: Floats, with_response: Floats) -> tuple[Floats, int]:
    """Of d regressions, from X'X, (d, k, k), and X'y, (d, k); and the rank of the first."""
    values, vectors = np.linalg.eigh(products)
    is_told = values > DEPENDENT * values[:, -1:]
    along = np.einsum("dij,di->dj", vectors, with_response)
    explained = np.sum(along**2 / np.where(is_told, values, np.inf), axis=1)
    return explained, int(is_told[0].sum())


def _sums(hits: SparseRows) -> Floats:
    return np.ravel(hits.sum(axis=1))


def _log_likelihood(count: Floats | float, n: Floats | float, rate: float | None = None) -> Floats:
    """Of so many independent hits in n, at their own rate by default. A count may be a fraction."""
    missed = np.maximum(n - count, 0.0)
    own = count / np.maximum(count + missed, LEAST_POSITIVE) if rate is None else rate
    return np.asarray(
        special.xlogy(count, own) + special.xlogy(missed, np.maximum(1 - own, LEAST_POSITIVE))
    )


def traffic_light(is_beyond: Mask, tail: float, horizon: int = 1) -> dict[str, object]:
    """For one method's exceptions, a day each.

    Overlapping forecasts count as so many independent ones as there are horizons in the days.
    Exceptions a whole horizon apart are independent too, and count against all the days.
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
    """Its place among the zones, and a right model's chance of no more events."""
    probability = float(special.bdtr(events, trials, tail))
    if not events:  # over a few days, even none reaches the chance of yellow
        return 0, probability
    return (probability >= _YELLOW) + (probability >= _RED), probability


def _count_apart(days: Ints, horizon: int) -> int:
    """The most of these rising days that lie at least a horizon from each other."""
    count = 0
    earliest = 0
    for day in days.tolist():
        if day >= earliest:
            count += 1
            earliest = day + horizon
    return count
