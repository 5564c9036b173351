"""The direct forecast of `hinges`: quantile regressions on subsamples, averaged.

Start at `bagged`. It draws subsamples without replacement, called bags. Each bag orders its own
regressors (`basis.grow`), and fits the exact quantile regression on the first k of them, for
several sizes k. The fits of one size are averaged over the bags, and the sizes are weighted by the
check loss of their out-of-bag predictions.

The regressors are hinges, max(±(x - knot), 0), and their products. "Direct" means fitted at the
quantile itself. A row's out-of-bag prediction is the mean over the bags that do not hold it.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.loss import effective_sample_size, mean_loss, without_outliers
from qavg.core.parallel.runner import Runner
from qavg.core.parallel.tasks import checkpoint
from qavg.data.matrix import Matrix
from qavg.ensemble.weights import rows_in_tail, size_weights, without_tiny_weights
from qavg.exceptions import SolverError
from qavg.methods.hinges.basis import BaggedSurface, HingeBasis, grow
from qavg.solver.fit import fit
from qavg.solver.simplex.solve import solve_subsets

_NESTED_ROWS = 2000  # up to this many rows, it is quickest to start each size from the last

_PARTS = 4  # a bag leaves out at least one in this many of the blocks
_ENOUGH_ROWS = 5000  # in a bag; beyond that, time is better spent on further bags
_MOST_DISJOINT = 20  # however many rows there are, a bag has at least one in this many of them
_FEWEST_BAGS = 8
_ROWS_PER_REGRESSOR = 3
_SIZE_PER_ROOT = 3  # beyond 81 rows, the largest size grows with their square root
_SIZE_STEP = 1.6  # from one size to the next
_SMALL = 25  # regressors; a larger model needs as many rows beyond the quantile as regressors
# Larger sizes are tried only if, over the last _LOOK_BACK small ones, the loss fell by more than
# chance would explain: by the share _GAIN / sqrt(rows beyond the quantile).
_LOOK_BACK = 2
_GAIN = 0.3


class BaggingSample(NamedTuple):
    """The n training rows, in random order."""

    matrix: Matrix
    y: Floats
    weights: Floats
    blocks: Ints  # (n,): rows with the same number are left out together

    def take(self, rows: Ints) -> "BaggingSample":
        return BaggingSample(
            self.matrix.take(rows), self.y[rows], self.weights[rows], self.blocks[rows]
        )


class SearchSettings(NamedTuple):
    """Limits on the work of one bagged fit."""

    stream: int  # which of the runner's independent streams of random numbers to use
    largest: int  # the most regressors in a model
    bags: int  # the most bags
    rows: int  # the rows to aim for in all bags together, so that larger bags are fewer


@dataclass(frozen=True, kw_only=True)
class SizeScores:
    """The out-of-bag loss and the weight of each size of model, at one quantile."""

    sizes: Ints  # the numbers of regressors besides the constant, rising
    cv_loss: Floats
    weights: Floats


@dataclass(frozen=True, kw_only=True)
class BaggedFit:
    """The average over bags and sizes, at m quantiles and on n rows."""

    surface: BaggedSurface
    left_out: Floats  # (m, n): the out-of-bag predictions
    out_of_bag: Mask  # (bags, n): the rows that each bag left out
    sizes: list[SizeScores]  # by quantile


class Bag(NamedTuple):
    """One subsample, and the regressors that were selected on it."""

    rows: Ints  # the indices of its rows, in random order
    out_of_bag: Mask  # (n,): True for the other rows
    basis: HingeBasis


class BagFits(NamedTuple):
    """All the bags' regressions of several sizes, at one quantile."""

    coefs: list[Floats]  # for each bag, (sizes, its regressors)
    left_out: Floats  # (sizes, n): each row's mean prediction by the bags that left it out


def bagged(
    sample: BaggingSample, taus: list[float], settings: SearchSettings, runner: Runner
) -> BaggedFit:
    """Fit the direct forecast at each quantile. All of them share the bags and their regressors."""
    sizes = _model_sizes(effective_sample_size(sample.weights), settings.largest)
    bag_rows = _draw_bags(sample.blocks, settings, runner.random(settings.stream))

    def grow_bag(sizes: Ints, place: int) -> Bag:
        """Select one bag's regressors. With more sizes, its first regressors stay the same."""
        out_of_bag = np.ones(len(sample.y), bool)
        out_of_bag[bag_rows[place]] = False
        in_bag = sample.take(bag_rows[place][:_ENOUGH_ROWS])
        random = runner.random(settings.stream, place + 1)
        basis = grow(in_bag.matrix, in_bag.y, in_bag.weights, sizes, random)
        return Bag(bag_rows[place], out_of_bag, basis)

    def bags_for(sizes: Ints) -> list[Bag]:
        return list(runner.map(partial(grow_bag, sizes), range(len(bag_rows)), "bags"))

    # The large sizes take most of the time, and are of no use once the loss has begun to rise.
    small = sizes[sizes <= _SMALL]
    small_bags = bags_for(small)
    large_bags: list[Bag] = []
    averages = []
    for tau in taus:
        fits = _fit_bags(sample, tau, small_bags, small, runner)
        large = sizes[(sizes > _SMALL) & (sizes <= rows_in_tail(tau, sample.weights))]
        if len(large) and _is_falling(sample, tau, fits.left_out):
            large_bags = large_bags or bags_for(sizes)
            more = _fit_bags(sample, tau, large_bags, large, runner)
            coefs = [_stacked(both) for both in zip(fits.coefs, more.coefs, strict=True)]
            fits = BagFits(coefs, np.vstack([fits.left_out, more.left_out]))
        averages.append(_average_sizes(sample, tau, sizes[: len(fits.left_out)], fits))

    by_bag = zip(*(average.coefs for average in averages), strict=True)
    bases = [bag.basis for bag in large_bags or small_bags]
    return BaggedFit(
        surface=BaggedSurface.trimmed(bases, [_stacked(coefs) for coefs in by_bag]),
        left_out=np.array([average.left_out for average in averages]),
        out_of_bag=np.array([bag.out_of_bag for bag in small_bags]),
        sizes=[average.sizes for average in averages],
    )


def _model_sizes(rows: float, largest: int) -> Ints:
    """The numbers of regressors to try: 0, and then a geometric sequence from 1."""
    top = round(min(rows / _ROWS_PER_REGRESSOR, _SIZE_PER_ROOT * math.sqrt(rows), largest)) or 1
    count = math.ceil(math.log(top, _SIZE_STEP)) + 1
    return np.unique(np.append(0, np.geomspace(1, top, count).round())).astype(np.int64)


def _draw_bags(blocks: Ints, settings: SearchSettings, random: np.random.Generator) -> list[Ints]:
    """Each bag's rows, which are whole blocks.

    The blocks are put round a circle in random order, and the bags are evenly spaced arcs of it, so
    that each row is in some bags and out of others. Further circles give further bags.
    """
    _, block = np.unique(blocks, return_inverse=True)
    count = block.max() + 1
    share = max(_ENOUGH_ROWS / len(blocks), 1 / _MOST_DISJOINT)
    # `width` is the blocks in a bag, `in_circle` the bags on a circle, and `wanted` all the bags.
    width = min(count * (_PARTS - 1) // _PARTS, math.ceil(share * count))
    in_circle = max(_PARTS, math.ceil(count / width))
    wanted = min(max(settings.rows / (len(blocks) * width / count), _FEWEST_BAGS), settings.bags)
    bag_rows = []
    for _ in range(max(round(wanted / in_circle), 1)):
        place = random.permutation(count)[block]
        for turn in range(in_circle):
            is_inside = (place - count * turn // in_circle) % count < width
            bag_rows.append(random.permutation(np.flatnonzero(is_inside)))
    return bag_rows


def _fit_bags(
    sample: BaggingSample, tau: float, bags: list[Bag], sizes: Ints, runner: Runner
) -> BagFits:
    """Fit every size in every bag, and average each row's out-of-bag predictions."""
    coefs = []
    total = np.zeros((len(sizes), len(sample.y)))
    for coef, predictions in runner.map(partial(_fit_bag, sample, tau, sizes), bags, "bags"):
        coefs.append(coef)
        total += predictions
    return BagFits(coefs, total / sum(bag.out_of_bag for bag in bags))


def _fit_bag(sample: BaggingSample, tau: float, sizes: Ints, bag: Bag) -> tuple[Floats, Floats]:
    """One bag's (sizes, regressors) coefficients, and (sizes, n) predictions, 0 inside the bag."""
    in_bag = sample.take(bag.rows)
    X = bag.basis.values(in_bag.matrix).T
    widths, place = np.unique(np.minimum(sizes + 1, len(bag.basis)), return_inverse=True)
    coef = _nested_fits(X, in_bag.y, tau, in_bag.weights, widths)[place]
    return coef, bag.basis.times(coef, sample.matrix) * bag.out_of_bag


def _nested_fits(X: Floats, y: Floats, tau: float, weights: Floats, widths: Ints) -> Floats:
    """The (widths, p) coefficients of the regressions on ``X[:, :width]``, padded with 0."""
    if len(X) <= _NESTED_ROWS:
        with contextlib.suppress(SolverError):
            nested = [range(width) for width in widths]
            return solve_subsets(X, y, tau, weights, nested).coef(X.shape[1])
    coef = np.zeros((len(widths), X.shape[1]))
    for row, width in enumerate(widths):
        checkpoint()
        fitted_coef = _widest_fit(X[:, :width], y, tau, weights)
        coef[row, : len(fitted_coef)] = fitted_coef
    return coef


def _widest_fit(X: Floats, y: Floats, tau: float, weights: Floats) -> Floats:
    """The coefficients on X, whose last columns are dropped until the solver succeeds."""
    for width in range(X.shape[1], 1, -1):
        with contextlib.suppress(SolverError):
            return fit(X[:, :width], y, tau, weights).coef
    return fit(X[:, :1], y, tau, weights).coef


def _is_falling(sample: BaggingSample, tau: float, left_out: Floats) -> bool:
    """Whether the loss of the (sizes, n) predictions still clearly falls at the last sizes."""
    loss = mean_loss(without_outliers(sample.y - left_out), tau, sample.weights)
    gain = _GAIN / math.sqrt(rows_in_tail(tau, sample.weights))
    return bool(loss[-1] < (1 - gain) * loss[-_LOOK_BACK - 1])


class _SizeAverage(NamedTuple):
    """The weighted average over the sizes, at one quantile."""

    coefs: list[Floats]  # for each bag, (1, its regressors)
    left_out: Floats  # (n,)
    sizes: SizeScores


def _average_sizes(sample: BaggingSample, tau: float, sizes: Ints, fits: BagFits) -> _SizeAverage:
    """Average the sizes, with weights from their out-of-bag loss."""
    counts = sample.weights * effective_sample_size(sample.weights) / sample.weights.sum()
    resid = sample.y - fits.left_out
    weights = without_tiny_weights(size_weights(without_outliers(resid), tau, counts))
    return _SizeAverage(
        coefs=[weights[None] @ coef for coef in fits.coefs],
        left_out=weights @ fits.left_out,
        sizes=SizeScores(sizes=sizes, cv_loss=mean_loss(resid, tau, counts), weights=weights),
    )


def _stacked(coefs: Sequence[Floats]) -> Floats:
    """Rows of coefficients, with 0 for the later regressors that some lack."""
    width = max(coef.shape[1] for coef in coefs)
    return np.vstack([np.pad(coef, ((0, 0), (0, width - coef.shape[1]))) for coef in coefs])
