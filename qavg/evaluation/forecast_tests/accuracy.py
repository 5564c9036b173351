"""Tests that compare the losses of forecasts of one series.

`diebold_mariano` tests whether two methods have the same expected loss, and `model_confidence_set`
finds the methods that cannot be told from the best. Forecasts h steps ahead overlap, so their
losses are correlated over h - 1 steps, which `mean_variance` allows for.

There are n forecasts of the tau-quantile, or of the mean if tau is None, and h is the `horizon`. A
violation is a response beyond its forecast, in the tail of tau.

References
----------
Diebold and Mariano (1995), Comparing Predictive Accuracy.
Harvey, Leybourne and Newbold (1997), Testing the Equality of Prediction Mean Squared Errors.
Hansen, Lunde and Nason (2011), The Model Confidence Set.
Götze and Künsch (1996), Second-Order Correctness of the Blockwise Bootstrap.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from qavg.core import limits
from qavg.core.arrays import Floats, Ints
from qavg.core.lazy_scipy import special
from qavg.core.parallel.tasks import checkpoint
from qavg.inference.schemes import times_drawn

_FAR_TAIL = 0.1  # a quantile at this or further out is in a far tail
_ENOUGH_VIOLATIONS = 10  # with fewer independent violations expected, the variance gets a floor
_ROUNDING = 1e-9  # a long-run variance that is this share of the plain one counts as 0

_PAIR_COPIES = 3  # (draws, methods, methods) arrays: raw, standardised, and of the surviving set
_RANGE_ROUNDING = 1e-12  # mean losses that differ by this share of their size are equal
_TIED = 1e-9  # a draw's statistic that is this near the sample's equals it
_BLOCK_POWER = 1 / 3  # the rate at which the best block for a variance grows with the dates
_ENOUGH_BLOCKS = 20  # with this many blocks, a bootstrap standard error is taken as known


class ForecastTest(NamedTuple):
    """A test's statistic and p-value. Both are NaN if the forecasts are too few or too alike."""

    statistic: float
    pvalue: float


UNDEFINED = ForecastTest(np.nan, np.nan)


def mean_variance(values: Floats, horizon: int) -> float:
    """The variance of the mean of (n,) values that are correlated over h - 1 steps.

    It is (S_0 + 2 (S_1 + ... + S_{h-1})) / n^2, where S_j sums the products of the centred values
    at lag j, and h is the horizon. It is NaN if n < 2 h.
    """
    n = len(values)
    centred = values - values.mean()
    if n < 2 * horizon:  # the autocovariances about the mean then cancel the variance
        return np.nan
    lags = np.arange(1, horizon)
    products = np.array([centred[lag:] @ centred[:-lag] for lag in lags])
    squares = centred @ centred
    total = squares + 2 * products.sum()
    if total <= _ROUNDING * squares:  # Bartlett's weights make it positive
        total = squares + 2 * products @ (1 - lags / horizon)
    return float(total / n**2)


def least_variance(gaps: Floats, tau: float | None, horizon: int) -> float:
    """A floor on the variance of the mean difference between two methods' losses.

    `gaps` (n,) is what a violation would add to each difference. For check losses, that is the
    distance between the two forecasts.

    In a far tail, a few violations hold nearly all of the variance, and a short sample often lacks
    them. The floor is then the variance that violations at the rate tau would give, h tau (1 - tau)
    mean(gaps^2) / n. Otherwise it is 0.
    """
    if tau is None:
        return 0.0
    n = len(gaps)
    tail = min(tau, 1 - tau)
    if tail > _FAR_TAIL or n * tail >= _ENOUGH_VIOLATIONS * horizon:
        return 0.0
    return float(np.mean(gaps**2) * tau * (1 - tau) * horizon / n)


def diebold_mariano(difference: Floats, horizon: int, least_variance: float = 0.0) -> ForecastTest:
    """Test that the (n,) differences in loss have mean 0, against a two-sided alternative.

    The statistic has the small-sample correction of Harvey, Leybourne and Newbold, and is referred
    to the t distribution with n - 1 degrees of freedom.
    """
    n = len(difference)
    variance = float(np.maximum(mean_variance(difference, horizon), least_variance))
    if not variance > 0:
        return UNDEFINED if difference.any() else ForecastTest(statistic=0.0, pvalue=1.0)
    correction = (n + 1 - 2 * horizon + horizon * (horizon - 1) / n) / n
    statistic = float(difference.mean() * np.sqrt(correction / variance))
    return ForecastTest(statistic, float(2 * special.stdtr(n - 1, -abs(statistic))))


def default_block(dates: int, horizon: int) -> int:
    """The bootstrap's block length for this many dates: (dates h^2)^(1/3), and at least 2 h - 1."""
    return max(math.ceil((dates * horizon**2) ** _BLOCK_POWER), 2 * horizon - 1)


def model_confidence_set(
    losses: Floats,
    dates: Ints,
    horizon: int,
    block: int,
    draws: int,
    random: np.random.Generator,
    least_errors: Floats,
) -> Floats:
    """Return the (methods,) p-values of the model confidence set, by the range statistic.

    That statistic is the largest t statistic of a difference in mean loss within the set. Hansen,
    Lunde and Nason's bootstrap takes the standard errors as known. Where forecasts overlap, or the
    blocks are few, those errors are too small and noisy, and equally good methods would be dropped.
    There each draw is studentised by its own standard errors, as in Götze and Künsch, unless some
    of `least_errors` are positive.

    Parameters
    ----------
    losses : (n, methods)
    dates : (n,)
        The number of each row's date, from 0. The bootstrap draws `block` dates at a time.
    least_errors : (methods, methods)
        A floor on the standard error of each pair's difference; see `least_variance`.
    """
    methods = losses.shape[1]
    limits.require_memory(
        _PAIR_COPIES * draws * methods**2 * limits.FLOAT,
        f"{draws:,} draws of {methods:,} methods",
        "Lower draws.",
    )
    means = losses.mean(axis=0)
    # Each draw's deviation from the mean losses, and then its difference for each pair of methods.
    noise = _drawn_means(losses, dates, block, draws, random) - means
    noise = noise[:, :, None] - noise[:, None, :]
    gaps = means[:, None] - means
    rounding = _RANGE_ROUNDING * np.abs(losses).mean() or 1.0
    errors = np.maximum(np.sqrt(np.mean(noise**2, axis=0)), rounding)
    t = np.where(np.abs(gaps) > rounding, gaps / np.maximum(errors, least_errors), 0.0)
    are_errors_noisy = horizon > 1 or dates.max() + 1 < _ENOUGH_BLOCKS * block
    # `least_errors` are positive only if few violations are expected. A draw may then have none,
    # so that its own standard errors are useless, and the floor guards the test instead.
    if are_errors_noisy and not np.any(least_errors):
        noise = _studentised_draws(losses - means, dates, block, draws, random, rounding)
    else:
        noise /= errors

    # The loser of the pair with the largest t leaves the set, with the largest p-value so far.
    pvalues = np.ones(methods)
    alive = np.arange(methods)
    largest = 0.0
    while len(alive) > 1:
        t_alive = t[np.ix_(alive, alive)]
        null_statistics = noise[:, alive[:, None], alive].max(axis=(1, 2))
        largest = max(largest, float(np.mean(null_statistics >= t_alive.max() - _TIED)))
        worst = t_alive.max(axis=1).argmax()
        pvalues[alive[worst]] = largest
        alive = np.delete(alive, worst)
    return pvalues


def _drawn_means(
    losses: Floats, dates: Ints, block: int, draws: int, random: np.random.Generator
) -> Floats:
    """The (draws, methods) mean losses of a circular block bootstrap of whole dates."""
    sizes = np.bincount(dates)
    sums = np.column_stack([np.bincount(dates, column) for column in losses.T])
    means = np.empty((draws, losses.shape[1]))
    for draw in range(draws):
        checkpoint()
        times = times_drawn(len(sizes), block, random)
        means[draw] = times @ sums / (times @ sizes)
    return means


def _studentised_draws(
    centred: Floats,
    dates: Ints,
    block: int,
    draws: int,
    random: np.random.Generator,
    rounding: float,
) -> Floats:
    """The (draws, methods, methods) bootstrap t statistics of each pair's difference in loss.

    `centred` is the (n, methods) losses less their means. A draw's standard errors come from the
    variation among its own blocks, and are at least `rounding`.
    """
    sums = np.column_stack([np.bincount(dates, column) for column in centred.T])
    count = math.ceil(len(sums) / block)
    # The sum over the circular block of dates around each date. It is then scaled so that the mean
    # of `count` blocks estimates the mean loss of a row.
    block_sums = scipy.ndimage.uniform_filter1d(sums, block, axis=0, mode="wrap") * block
    block_means = block_sums * count / len(dates)
    statistics = np.empty((draws, centred.shape[1], centred.shape[1]))
    for draw in range(draws):
        checkpoint()
        drawn = block_means[random.integers(len(sums), size=count)]
        gaps = drawn[:, :, None] - drawn[:, None, :]
        errors = gaps.std(axis=0) / math.sqrt(count)
        statistics[draw] = gaps.mean(axis=0) / np.maximum(errors, rounding)
    return statistics
