"""A random order of the rows that depends on their values, and not on where they stand."""

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.data.design import Design
from qavg.data.matrix import Matrix
from qavg.data.sparse_matrix import extremes, non_zeros

_SYMMETRIC = 1e-9  # a column's mean is at the middle of its range if it is this near, as a share


def shuffled_rows(design: Design, random: np.random.Generator) -> Ints:
    """The same rows come at the same places, whatever their order and the columns' units."""
    keys = (design.weights, design.y, _fingerprints(design.matrix))
    return np.lexsort(keys)[random.permutation(len(design))]


def _fingerprints(matrix: Matrix) -> Floats:
    """A number for each row: the same bits for equal rows, and another for any other."""
    n, p = matrix.shape
    lowest, highest = extremes(matrix)
    spread = np.where(highest > lowest, highest - lowest, np.inf)
    columns = non_zeros(matrix)
    sums = matrix.dense().sum(axis=0) if columns is None else np.ravel(columns.sum(axis=0))
    # Each column is turned so that its longer tail points up, which a change of sign leaves alone.
    leans_down = (sums / n - lowest) / spread > 0.5 + _SYMMETRIC
    factors = np.random.default_rng(0).uniform(1, 2, p) * np.where(leans_down, -1, 1) / spread
    if columns is not None:
        return np.asarray(columns @ factors)
    total = np.zeros(n)
    for column, origin, factor in zip(matrix.dense().T, lowest, factors, strict=True):
        total += (column - origin) * factor  # a matrix product could round equal rows differently
    return total
