"""The space that some sparse columns span, under the rows' weights."""

import numpy as np
import scipy

from qavg.core.arrays import Floats, Sparse
from qavg.data.sparse_matrix import from_dense, side_by_side
from qavg.solver.least_squares import OWN
from qavg.solver.sparse.projection import SparseLeastSquares

# Normal equations square the condition. So a column with a smaller share of its length to itself
# is stored as that part, which spans the same but is dense.
_APART = 0.01
_SETTLED = 1e-13  # of a vector's length: a smaller correction of its residuals is rounding
_MOST_CORRECTIONS = 5  # one is enough, unless a wide term nearly spans another column


class ColumnSpace:
    """It does not change: more columns make a new one. Its memory grows with their non-zeros."""

    def __init__(self, columns: Sparse, weights: Floats, intercept: bool) -> None:
        self._weights = weights
        self._intercept = intercept  # whether column 0 is one
        self._columns = columns
        self._projection = None
        if columns.nnz:
            found = SparseLeastSquares(columns)
            self._columns = columns[:, np.flatnonzero(found.kept)]
            self._projection = found.weighted(weights)

    @staticmethod
    def start(weights: Floats, intercept: bool) -> "ColumnSpace":
        """That of the intercept, or of nothing."""
        n = len(weights)
        columns = from_dense(np.ones((n, 1))) if intercept else scipy.sparse.csc_array((n, 0))
        return ColumnSpace(columns, weights, intercept)

    @property
    def rank(self) -> int:
        return 0 if self._projection is None else self._columns.shape[1]

    def length(self, values: Floats) -> float:
        return float(np.sqrt(values**2 @ self._weights))

    def resid(self, values: Floats) -> Floats:
        """What it leaves of (n,) values."""
        if self._projection is None:
            return values
        rounding = _SETTLED * self.length(values)
        resid = self._projection.resid(values)
        for _ in range(_MOST_CORRECTIONS):
            before = resid
            resid = self._projection.resid(before)
            if self.length(resid - before) <= rounding:
                break
        return resid

    def with_column(self, column: Floats) -> tuple["ColumnSpace", Floats | None]:
        """With a column of unit spread; and the direction that it adds, if any, at unit length."""
        resid = self.resid(column)
        length = self.length(resid)
        if length <= OWN:
            return self, None
        unit = resid / length
        stored = column if length > _APART * self.length(column) else unit
        return self._of([self._columns, from_dense(stored[:, None])]), unit

    def with_term(self, columns: Sparse) -> "ColumnSpace":
        """With many columns. They go first, so that a factor keeps all its dummies."""
        lead = int(self._intercept)
        return self._of([self._columns[:, :lead], columns, self._columns[:, lead:]])

    def _of(self, blocks: list[Sparse]) -> "ColumnSpace":
        return ColumnSpace(side_by_side(blocks), self._weights, self._intercept)
