"""The exact quantile regressions of every bag, on its first so many regressors.

The direct forecast: quantile regressions of several sizes in each bag of rows, averaged.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.loss import effective_rows, mean_loss, without_outliers
from qavg.core.parallel.runner import Runner
from qavg.core.parallel.tasks import checkpoint
from qavg.data.matrix import Matrix
from qavg.ensemble.weights import rows_in_tail, size_weights, without_slivers
from qavg.exceptions import SolverError
from qavg.methods.hinges.basis import BaggedSurface, HingeBasis, grow
from qavg.solver.fit import fit
from qavg.solver.simplex.solve import solve_subsets

_NESTED_ROWS = 2000  # up to here, it is quickest to start each size from the last one's solution

_PARTS = 4  # of the rows, of which a bag leaves out one
_ENOUGH_ROWS = 5000  # in a bag. With more, time is better spent on further bags, up to:
_MOST_APART = 20  # bags that share no row
_FEWEST_BAGS = 8
_ROWS_PER_REGRESSOR = 3
_SIZE_PER_ROOT = 3  # beyond 81 rows, the largest size grows with their square root
_SIZE_STEP = 1.6  # from one size to the next
_SMALL = 25  # regressors; a larger model needs as many rows beyond its quantile
_LOOK_BACK = 2  # sizes, over which the loss must have fallen for larger ones to be tried
_GAIN = 0.3  # by this share, over the root of the rows beyond the quantile: more than by chance


class BaggingSample(NamedTuple):
    """n rows in random order."""

    matrix: Matrix
    y: Floats
    weights: Floats
    blocks: Ints  # of rows that are left out together

    def take(self, rows: Ints) -> "BaggingSample":
        return BaggingSample(
            self.matrix.take(rows), self.y[rows], self.weights[rows], self.blocks[rows]
        )


class Bag(NamedTuple):
    rows: Ints
    unseen: Mask  # the others
    basis: HingeBasis


class BagFits(NamedTuple):
    """Of rising sizes, at one quantile."""

    coefs: list[Floats]  # for each bag, (sizes, its regressors)
    left_out: Floats  # (sizes, n)


def fit_bags(
    sample: BaggingSample, tau: float, bags: list[Bag], sizes: Ints, runner: Runner
) -> BagFits:
    coefs = []
    total = np.zeros((len(sizes), len(sample.y)))
    for coef, predictions in runner.map(partial(_fit_bag, sample, tau, sizes), bags, "bags"):
        coefs.append(coef)
        total += predictions
    return BagFits(coefs, total / sum(bag.unseen for bag in bags))


def _fit_bag(sample: BaggingSample, tau: float, sizes: Ints, bag: Bag) -> tuple[Floats, Floats]:
    """By size, the coefficients, and the predictions of the rows left out, with 0 for the rest."""
    own = sample.take(bag.rows)
    X = bag.basis.values(own.matrix).T
    widths, place = np.unique(np.minimum(sizes + 1, len(bag.basis)), return_inverse=True)
    coef = _nested_fits(X, own.y, tau, own.weights, widths)[place]
    return coef, bag.basis.times(coef, sample.matrix) * bag.unseen


def _nested_fits(X: Floats, y: Floats, tau: float, weights: Floats, widths: Ints) -> Floats:
    """The coefficients of the first so many columns, a row for each width."""
    if len(X) <= _NESTED_ROWS:
        with contextlib.suppress(SolverError):
            nested = [range(width) for width in widths]
            return solve_subsets(X, y, tau, weights, nested).coef(X.shape[1])
    coef = np.zeros((len(widths), X.shape[1]))
    for row, width in enumerate(widths):
        checkpoint()
        own = _widest_fit(X[:, :width], y, tau, weights)
        coef[row, : len(own)] = own
    return coef


def _widest_fit(X: Floats, y: Floats, tau: float, weights: Floats) -> Floats:
    """If the regressors are too nearly dependent to certify a fit, the last ones go."""
    for width in range(X.shape[1], 1, -1):
        with contextlib.suppress(SolverError):
            return fit(X[:, :width], y, tau, weights).coef
    return fit(X[:, :1], y, tau, weights).coef


class SearchSettings(NamedTuple):
    """How hard to search."""

    stream: int  # of random numbers
    largest: int  # regressors in a model
    bags: int  # at most
    rows: int  # in all bags together; fewer bags of more rows are as steady


@dataclass(frozen=True, kw_only=True)
class SizeScores:
    """How the sizes of model fared at one quantile."""

    sizes: Ints
    cv_loss: Floats
    weights: Floats


@dataclass(frozen=True, kw_only=True)
class BaggedFit:
    """The average at m quantiles, on n rows."""

    surface: BaggedSurface
    left_out: Floats  # (m, n)
    unseen: Mask  # (bags, n): the rows that each bag left out
    sizes: list[SizeScores]  # by quantile


def bagged(
    sample: BaggingSample, taus: list[float], effort: SearchSettings, runner: Runner
) -> BaggedFit:
    """All quantiles share the bags and their regressors."""
    sizes = _sizes(effective_rows(sample.weights), effort.largest)
    windows = _windows(sample.blocks, effort, runner.random(effort.stream))

    def grown(sizes: Ints, place: int) -> Bag:
        """With more sizes, a bag's first regressors are the same."""
        unseen = np.ones(len(sample.y), bool)
        unseen[windows[place]] = False
        own = sample.take(windows[place][:_ENOUGH_ROWS])
        random = runner.random(effort.stream, place + 1)
        return Bag(windows[place], unseen, grow(own.matrix, own.y, own.weights, sizes, random))

    def bags_for(sizes: Ints) -> list[Bag]:
        return list(runner.map(partial(grown, sizes), range(len(windows)), "bags"))

    # The large sizes take most of the time, and are of no use once the loss has begun to rise.
    small = sizes[sizes <= _SMALL]
    small_bags = bags_for(small)
    large_bags: list[Bag] = []
    averages = []
    for tau in taus:
        fits = fit_bags(sample, tau, small_bags, small, runner)
        large = sizes[(sizes > _SMALL) & (sizes <= rows_in_tail(tau, sample.weights))]
        if len(large) and _is_falling(sample, tau, fits.left_out):
            large_bags = large_bags or bags_for(sizes)
            more = fit_bags(sample, tau, large_bags, large, runner)
            coefs = [_stacked(both) for both in zip(fits.coefs, more.coefs, strict=True)]
            fits = BagFits(coefs, np.vstack([fits.left_out, more.left_out]))
        averages.append(_average(sample, tau, sizes[: len(fits.left_out)], fits))

    by_bag = zip(*(average.coefs for average in averages), strict=True)
    bases = [bag.basis for bag in large_bags or small_bags]
    return BaggedFit(
        surface=BaggedSurface.trimmed(bases, [_stacked(coefs) for coefs in by_bag]),
        left_out=np.array([average.left_out for average in averages]),
        unseen=np.array([bag.unseen for bag in small_bags]),
        sizes=[average.sizes for average in averages],
    )


def _stacked(coefs: Sequence[Floats]) -> Floats:
    """Rows of coefficients, with 0 for the later regressors that some lack."""
    width = max(coef.shape[1] for coef in coefs)
    return np.vstack([np.pad(coef, ((0, 0), (0, width - coef.shape[1]))) for coef in coefs])


def _is_falling(sample: BaggingSample, tau: float, left_out: Floats) -> bool:
    loss = mean_loss(without_outliers(sample.y - left_out), tau, sample.weights)
    gain = _GAIN / math.sqrt(rows_in_tail(tau, sample.weights))
    return bool(loss[-1] < (1 - gain) * loss[-_LOOK_BACK - 1])


def _sizes(rows: float, largest: int) -> Ints:
    """From the constant alone, in equal ratios."""
    top = round(min(rows / _ROWS_PER_REGRESSOR, _SIZE_PER_ROOT * math.sqrt(rows), largest)) or 1
    count = math.ceil(math.log(top, _SIZE_STEP)) + 1
    return np.unique(np.append(0, np.geomspace(1, top, count).round())).astype(np.int64)


def _windows(blocks: Ints, effort: SearchSettings, random: np.random.Generator) -> list[Ints]:
    """Each bag's rows: windows that go evenly round one random circle of blocks after another."""
    _, block = np.unique(blocks, return_inverse=True)
    count = block.max() + 1
    share = max(_ENOUGH_ROWS / len(blocks), 1 / _MOST_APART)
    width = min(count * (_PARTS - 1) // _PARTS, math.ceil(share * count))
    in_circle = max(_PARTS, math.ceil(count / width))
    wanted = min(max(effort.rows / (len(blocks) * width / count), _FEWEST_BAGS), effort.bags)
    windows = []
    for _ in range(max(round(wanted / in_circle), 1)):
        place = random.permutation(count)[block]
        for turn in range(in_circle):
            is_inside = (place - count * turn // in_circle) % count < width
            windows.append(random.permutation(np.flatnonzero(is_inside)))
    return windows


class _SizeAverage(NamedTuple):
    """At one quantile."""

    coefs: list[Floats]  # for each bag, one row
    left_out: Floats
    sizes: SizeScores


def _average(sample: BaggingSample, tau: float, sizes: Ints, fits: BagFits) -> _SizeAverage:
    """Weigh the sizes by their left-out loss."""
    counts = sample.weights * effective_rows(sample.weights) / sample.weights.sum()
    resid = sample.y - fits.left_out
    weights = without_slivers(size_weights(without_outliers(resid), tau, counts))
    return _SizeAverage(
        coefs=[weights[None] @ coef for coef in fits.coefs],
        left_out=weights @ fits.left_out,
        sizes=SizeScores(sizes=sizes, cv_loss=mean_loss(resid, tau, counts), weights=weights),
    )
