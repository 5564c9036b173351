"""The test that two forecasts of a series have the same loss, and the variance of a mean.

Hansen, Lunde and Nason (2011), The Model Confidence Set, with their range statistic.

Their bootstrap takes the standard errors as known. Where forecasts overlap, or the blocks are few,
those are too small and noisy, and equally good methods are dropped. There each draw is studentised
by errors of its own (Götze and Künsch 1996).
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

_FAR = 0.1  # a quantile at this or further out is in a far tail
_FEW_BEYOND = 10  # violations to expect, of those that are independent
_ROUNDING = 1e-9  # a long-run variance that is this share of the plain one counts as 0
DEPENDENT = 1e-10  # a singular value at this share of the largest adds no degree of freedom

_PAIR_COPIES = 3  # of every draw's differences: as they are, standardised, and of the survivors
_RANGE_ROUNDING = 1e-12  # mean losses that differ by this share of their size are equal
_TIED = 1e-9  # a draw's statistic that is this near the sample's equals it
_BLOCK_POWER = 1 / 3  # the rate at which the best block for a variance grows with the dates
_ENOUGH_BLOCKS = 20  # for a standard error to pass as known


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


def default_block(dates: int, horizon: int) -> int:
    """It grows with the overlap of the forecasts too, and always spans that."""
    return max(math.ceil((dates * horizon**2) ** _BLOCK_POWER), 2 * horizon - 1)


def model_confidence_set(
    losses: Floats,
    dates: Ints,
    horizon: int,
    block: int,
    draws: int,
    random: np.random.Generator,
    least_errors: Floats | float = 0.0,
) -> Floats:
    """Of each method's staying in the set. `losses` is (n, methods); `dates` numbers the rows'.

    `least_errors` are those of each pair's difference, where the sample may understate them.
    """
    methods = losses.shape[1]
    limits.require_memory(
        _PAIR_COPIES * draws * methods**2 * limits.FLOAT,
        f"{draws:,} draws of {methods:,} methods",
        "Lower draws.",
    )
    means = losses.mean(axis=0)
    noise = _drawn_means(losses, dates, block, draws, random) - means
    noise = noise[:, :, None] - noise[:, None, :]
    gaps = means[:, None] - means
    rounding = _RANGE_ROUNDING * np.abs(losses).mean() or 1.0
    errors = np.maximum(np.sqrt(np.mean(noise**2, axis=0)), rounding)
    t = np.where(np.abs(gaps) > rounding, gaps / np.maximum(errors, least_errors), 0.0)
    are_errors_noisy = horizon > 1 or dates.max() + 1 < _ENOUGH_BLOCKS * block
    # In a short tail, a draw may have no violation, and so no errors; the least errors serve there.
    if are_errors_noisy and not np.any(least_errors):
        noise = _studentised_draws(losses - means, dates, block, draws, random, rounding)
    else:
        noise /= errors

    # While the widest gap is too wide for chance, the method on its losing side leaves.
    found = np.ones(methods)
    alive = np.arange(methods)
    largest = 0.0
    while len(alive) > 1:
        own = t[np.ix_(alive, alive)]
        by_chance = noise[:, alive[:, None], alive].max(axis=(1, 2))
        largest = max(largest, float(np.mean(by_chance >= own.max() - _TIED)))
        worst = own.max(axis=1).argmax()
        found[alive[worst]] = largest
        alive = np.delete(alive, worst)
    return found


def _drawn_means(
    losses: Floats, dates: Ints, block: int, draws: int, random: np.random.Generator
) -> Floats:
    """The (draws, methods) mean losses over blocks of whole dates."""
    sizes = np.bincount(dates)
    sums = np.column_stack([np.bincount(dates, own) for own in losses.T])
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
    """The (draws, methods, methods) t statistics of each pair's difference, from drawn blocks."""
    sums = np.column_stack([np.bincount(dates, own) for own in centred.T])
    count = math.ceil(len(sums) / block)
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
