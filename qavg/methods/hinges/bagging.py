"""The direct forecast: quantile regressions of several sizes in each bag of rows, averaged."""

import contextlib
import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.loss import effective_rows, mean_loss, without_outliers
from qavg.core.parallel.piece import checkpoint
from qavg.core.parallel.runner import Runner
from qavg.data.matrix import Matrix
from qavg.ensemble.sizes import size_weights
from qavg.ensemble.stacking import without_slivers
from qavg.exceptions import SolverError
from qavg.methods.hinges.basis import Basis, Surface
from qavg.methods.hinges.growth import grow
from qavg.solver.fit import fit
from qavg.solver.simplex import solve_subsets

_PARTS = 4  # of the rows, of which a bag leaves out one
_ENOUGH_ROWS = 5000  # in a bag. With more, time is better spent on further bags, up to:
_MOST_APART = 20  # bags that share no row
_FEWEST_BAGS = 8
_ROWS_PER_REGRESSOR = 3
_SIZE_PER_ROOT = 3  # beyond 81 rows, the largest size grows with their square root
_SIZE_STEP = 1.6  # from one size to the next
_SMALL = 25  # regressors; a larger model needs as many rows beyond its quantile
_LOOK_BACK = 2  # sizes, over which the loss must have fallen for larger ones to be tried
_GAIN = 1e-6  # by more than rounding
_NESTED_ROWS = 2000  # up to here, it is quickest to start each size from the last one's solution


class Effort(NamedTuple):
    """How hard to search."""

    stream: int  # of random numbers
    largest: int  # regressors in a model
    bags: int  # at most
    rows: int  # in all bags together; fewer bags of more rows are as steady


class Sample(NamedTuple):
    """n rows in random order."""

    matrix: Matrix
    y: Floats
    weights: Floats
    blocks: Ints  # of rows that are left out together

    def take(self, rows: Ints) -> "Sample":
        return Sample(self.matrix.take(rows), self.y[rows], self.weights[rows], self.blocks[rows])


@dataclass(frozen=True, kw_only=True)
class Sizes:
    """How the sizes of model fared at one quantile."""

    sizes: Ints
    cv_loss: Floats
    weights: Floats


@dataclass(frozen=True, kw_only=True)
class Bagged:
    """The average at m quantiles, on n rows."""

    surface: Surface
    left_out: Floats  # (m, n)
    unseen: Mask  # (bags, n): the rows that each bag left out
    sizes: list[Sizes]  # by quantile


class _Bag(NamedTuple):
    rows: Ints
    unseen: Mask  # the others
    basis: Basis


def bagged(sample: Sample, taus: list[float], effort: Effort, runner: Runner) -> Bagged:
    """All quantiles share the bags and their regressors."""
    sizes = _sizes(effective_rows(sample.weights), effort.largest)
    windows = _windows(sample.blocks, effort, runner.random(effort.stream))

    def grown(place: int) -> _Bag:
        rows = windows[place]
        unseen = np.ones(len(sample.y), bool)
        unseen[rows] = False
        searched = sample.take(rows[:_ENOUGH_ROWS])
        random = runner.random(effort.stream, place + 1)
        return _Bag(
            rows, unseen, grow(searched.matrix, searched.y, searched.weights, sizes, random)
        )

    bags = list(runner.map(grown, range(len(windows)), "bags"))
    averages = [_average(sample, tau, bags, sizes, runner) for tau in taus]
    coefs = zip(*(average.coefs for average in averages), strict=True)
    return Bagged(
        surface=Surface([bag.basis for bag in bags], [np.array(coef) for coef in coefs]),
        left_out=np.array([average.left_out for average in averages]),
        unseen=np.array([bag.unseen for bag in bags]),
        sizes=[average.sizes for average in averages],
    )


def _sizes(rows: float, largest: int) -> Ints:
    """From the constant alone, in equal ratios."""
    top = round(min(rows / _ROWS_PER_REGRESSOR, _SIZE_PER_ROOT * math.sqrt(rows), largest)) or 1
    count = math.ceil(math.log(top, _SIZE_STEP)) + 1
    return np.unique(np.append(0, np.geomspace(1, top, count).round())).astype(np.int64)


def _windows(blocks: Ints, effort: Effort, random: np.random.Generator) -> list[Ints]:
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


class _Average(NamedTuple):
    """At one quantile."""

    coefs: list[Floats]  # by bag
    left_out: Floats
    sizes: Sizes


def _average(sample: Sample, tau: float, bags: list[_Bag], sizes: Ints, runner: Runner) -> _Average:
    """Average each size over the bags, and weigh the sizes by their left-out loss."""
    rows = effective_rows(sample.weights)
    counts = sample.weights * rows / sample.weights.sum()
    small = sizes[sizes <= _SMALL]
    large = sizes[(sizes > _SMALL) & (sizes <= rows * min(tau, 1 - tau))]
    coefs, left_out = _fit_bags(sample, tau, bags, small, runner)
    loss = mean_loss(without_outliers(sample.y - left_out), tau, counts)

    # The large sizes take most of the time, and are of no use once the loss has begun to rise.
    if len(large) and loss[-1] < (1 - _GAIN) * loss[-_LOOK_BACK - 1]:
        more_coefs, more_left_out = _fit_bags(sample, tau, bags, large, runner)
        coefs = [np.vstack(both) for both in zip(coefs, more_coefs, strict=True)]
        left_out = np.vstack([left_out, more_left_out])

    resid = sample.y - left_out
    weights = without_slivers(size_weights(without_outliers(resid), tau, counts))
    return _Average(
        coefs=[weights @ coef for coef in coefs],
        left_out=weights @ left_out,
        sizes=Sizes(
            sizes=sizes[: len(weights)], cv_loss=mean_loss(resid, tau, counts), weights=weights
        ),
    )


def _fit_bags(
    sample: Sample, tau: float, bags: list[_Bag], sizes: Ints, runner: Runner
) -> tuple[list[Floats], Floats]:
    """Each bag's coefficients by size, and the (sizes, n) left-out predictions."""
    coefs = []
    total = np.zeros((len(sizes), len(sample.y)))
    for coef, predictions in runner.map(partial(_fit_bag, sample, tau, sizes), bags, "bags"):
        coefs.append(coef)
        total += predictions
    return coefs, total / sum(bag.unseen for bag in bags)


def _fit_bag(sample: Sample, tau: float, sizes: Ints, bag: _Bag) -> tuple[Floats, Floats]:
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
