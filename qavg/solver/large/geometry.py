"""What the routes for large data know of X alone. Fits on the same columns share it."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from qavg.core.arrays import Floats
from qavg.core.lazy import lazy
from qavg.core.lazy_scipy import linalg

_BLOCK = 1 << 17  # values at a time, so that no copy of X is made
_FEWEST_ROWS = 1024  # in such a block, however many the columns
_WORTH_A_TRIANGLE = 64  # columns; with fewer, a full product is quicker than a triangular one
_LEAST_ROOT_LEVERAGE = 1e-30  # keeps a row of zeros from dividing by zero, in float32 too
# Added to a Gram matrix with a diagonal of ones, so that dependent columns do not stop Cholesky's
# method. It grows until that succeeds.
_RIDGE = 1e-13
_RIDGE_GROWTH = 100


class Geometry:
    """Of an (n, p) X. Each part is computed when first needed."""

    def __init__(self, X: Floats) -> None:
        self.X = X

    @lazy
    def highest(self) -> Floats:
        return np.asarray(self.X.max(axis=0))

    @lazy
    def lowest(self) -> Floats:
        return np.asarray(self.X.min(axis=0))

    @lazy
    def column_size(self) -> Floats:
        return np.maximum(self.highest, -self.lowest)

    @property
    def has_intercept(self) -> bool:
        """Whether the first column is constant."""
        return bool(self.lowest[0] == self.highest[0] != 0)

    @lazy
    def level(self) -> Floats:
        """For each column, a level whose size would cost a sum digits, as that of dates does.

        It is 0 without an intercept, and subtracting it loses no digit (Sterbenz).
        """
        is_exact = (self.highest <= 2 * self.lowest) | (self.lowest >= 2 * self.highest)
        is_exact[0] = False
        return np.where(is_exact & self.has_intercept, self.lowest, 0.0)

    def at_level(self, coef: Floats) -> Floats:
        """The (m, p) coefficients of ``X - level``, as those of X."""
        restored = coef.copy()
        if self.level.any():
            restored[:, 0] -= coef @ self.level / self.X[0, 0]
        return restored

    @lazy
    def whiten(self) -> Floats:
        """An upper triangular W for which the columns of ``X @ W`` are orthonormal.

        One that depends on earlier ones comes out near zero instead. No answer needs W to be exact.
        """
        p = self.X.shape[1]
        gram = np.zeros((p, p))
        if self.level.any():
            for rows in self._blocks():
                block = self.X[rows] - self.level
                gram += block.T @ block
        else:
            gram += self.X.T @ self.X
        length = np.sqrt(gram.diagonal())
        length[length == 0] = 1.0
        root = cholesky(gram / length / length[:, None])
        inverse: Floats = linalg.lapack.dtrtri(root)[0]
        return np.asfortranarray(self.at_level(inverse.T / length).T)

    @lazy
    def root_leverage(self) -> Floats:
        """The (n,) lengths of the whitened rows: how far a move of the plane shifts each."""
        lengths = [_lengths(self.whitened(self.X[rows])) for rows in self._blocks()]
        return np.concatenate(lengths)

    def whitened(self, rows: Floats) -> Floats:
        """``rows @ whiten``, for (m, p) rows, stored by column."""
        if len(self.whiten) < _WORTH_A_TRIANGLE:
            return (self.whiten.T @ rows.T).T
        return np.asarray(linalg.blas.dtrmm(1.0, self.whiten, rows, side=1))

    def in_single_precision(self) -> NDArray[np.float32]:
        """All the whitened rows. That gives their `root_leverage` too."""
        single = np.empty(self.X.shape, np.float32, order="F")
        lengths = np.empty(len(single))
        for rows in self._blocks():
            block = self.whitened(self.X[rows])
            single[rows] = block
            lengths[rows] = _lengths(block)
        self.root_leverage = lengths
        return single

    def _blocks(self) -> Iterator[slice]:
        n, p = self.X.shape
        step = max(_BLOCK // p, _FEWEST_ROWS)
        return (slice(start, start + step) for start in range(0, n, step))


def _lengths(rows: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", rows, rows)) + _LEAST_ROOT_LEVERAGE)


def cholesky(gram: NDArray[np.floating]) -> Floats:
    """The upper factor of a matrix whose diagonal is at most 1, from its upper triangle."""
    ridge = _RIDGE
    while ridge < 1:
        raised = np.array(gram, float, order="F")
        raised[np.diag_indices_from(raised)] += ridge
        root, failed = linalg.lapack.dpotrf(raised, overwrite_a=True)
        if not failed:
            return np.asarray(root)
        ridge *= _RIDGE_GROWTH
    return np.eye(len(gram), order="F")
