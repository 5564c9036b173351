"""The exact quantile regressions of every bag, on its first so many regressors."""

import contextlib
from functools import partial
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.parallel.piece import checkpoint
from qavg.core.parallel.runner import Runner
from qavg.data.matrix import Matrix
from qavg.exceptions import SolverError
from qavg.methods.hinges.basis import HingeBasis
from qavg.solver.fit import fit
from qavg.solver.simplex import solve_subsets

_NESTED_ROWS = 2000  # up to here, it is quickest to start each size from the last one's solution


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
