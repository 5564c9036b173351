"""Hansen, Lunde and Nason (2011), The Model Confidence Set, with their range statistic.

Their bootstrap takes the standard errors as known. Where forecasts overlap, or the blocks are few,
those are too small and noisy, and equally good methods are dropped. There each draw is studentised
by errors of its own (Götze and Künsch 1996).
"""

import math

import numpy as np
import scipy

from qavg.core import limits
from qavg.core.arrays import Floats, Ints
from qavg.core.parallel.piece import checkpoint
from qavg.inference.schemes import times_drawn

_PAIR_COPIES = 3  # of every draw's differences: as they are, standardised, and of the survivors
_ROUNDING = 1e-12  # mean losses that differ by this share of their size are equal
_TIED = 1e-9  # a draw's statistic that is this near the sample's equals it
_BLOCK_POWER = 1 / 3  # the rate at which the best block for a variance grows with the dates
_ENOUGH_BLOCKS = 20  # for a standard error to pass as known


def default_block(dates: int, horizon: int) -> int:
    """It grows with the overlap of the forecasts too, and always spans that."""
    return max(math.ceil((dates * horizon**2) ** _BLOCK_POWER), 2 * horizon - 1)


def pvalues(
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
    rounding = _ROUNDING * np.abs(losses).mean() or 1.0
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
