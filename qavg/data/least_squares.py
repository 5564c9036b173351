"""Weighted least squares on a `Matrix`, however it is stored, under many sets of weights.

The first stage of an instrument, a regression of the recentred influence function, and each step of
a logit are such regressions, and a bootstrap repeats them. There are n rows and p columns.
"""

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.data.matrix import Matrix
from qavg.data.sparse_matrix import non_zeros
from qavg.solver.sparse.projection import SparseLeastSquares

_BLOCK = 1 << 17  # values that are weighted at a time, so that they stay in the cache


class LeastSquares:
    """Regressions on the `kept` columns of a matrix, which must be linearly independent.

    Weights may be 0, as long as the other rows identify every coefficient.
    """

    def __init__(self, matrix: Matrix, kept: Mask) -> None:
        self._matrix = matrix
        self._kept = kept
        columns = matrix if kept.all() else matrix.select(np.flatnonzero(kept))
        values = non_zeros(columns)
        self._sparse = None if values is None or not kept.any() else SparseLeastSquares(values)
        if self._sparse is None:
            # On orthonormal columns, the normal equations lose no digits to the columns' units.
            self._Q, self._R = np.linalg.qr(columns.dense())

    def coef(self, values: Floats, weights: Floats) -> Floats:
        """The (m, p) coefficients of (n, m) values; 0 for a column that is not kept."""
        coef = np.zeros((values.shape[1], len(self._kept)))
        if self._sparse is None:
            coef[:, self._kept] = self._dense_coef(values, weights).T
            return coef
        projection = self._sparse.weighted(weights)
        places = np.flatnonzero(self._kept)[self._sparse.kept]
        coef[:, places] = [projection.coef(column) for column in values.T]
        return coef

    def fitted(self, values: Floats, weights: Floats) -> Floats:
        """The (n, m) fitted values of (n, m) values."""
        return self._matrix.times(self.coef(values, weights)).T

    def resid(self, values: Floats, weights: Floats) -> Floats:
        """The (n, m) residuals of (n, m) values."""
        return values - self.fitted(values, weights)

    def _dense_coef(self, values: Floats, weights: Floats) -> Floats:
        n, rank = self._Q.shape
        gram = np.zeros((rank, rank))
        moments = np.zeros((rank, values.shape[1]))
        step = max(_BLOCK // (rank + 1), rank)
        for start in range(0, n, step):
            rows = slice(start, start + step)
            weighted = self._Q[rows].T * weights[rows]
            gram += weighted @ self._Q[rows]
            moments += weighted @ values[rows]
        return np.linalg.solve(self._R, np.linalg.solve(gram, moments))
