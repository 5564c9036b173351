"""The properties of X that the routes for large data need, cached for fits on the same columns.

The main ones are a whitening matrix, which makes the columns orthonormal, and the rows' leverages,
which measure how far a change of the coefficients can move each fitted value.

`cholesky` factorises a Gram matrix that may be singular, here and for `interior_point`.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from qavg.core.arrays import Floats
from qavg.core.lazy import lazy
from qavg.core.lazy_scipy import linalg

_BLOCK = 1 << 17  # entries of X that are processed at a time, so that no copy of X is made
_FEWEST_ROWS = 1024  # in such a block, however many the columns
_WORTH_A_TRIANGLE = 64  # columns; with fewer, a full product is quicker than a triangular one
_LEAST_ROOT_LEVERAGE = 1e-30  # keeps a row of zeros from dividing by zero, in float32 too
# Added to a Gram matrix with a diagonal of ones, so that dependent columns do not stop Cholesky's
# method. It grows until that succeeds.
_RIDGE = 1e-13
_RIDGE_GROWTH = 100


class Geometry:
    """Properties of an (n, p) matrix X. Each is computed when first needed."""

    def __init__(self, X: Floats) -> None:
        self.X = X

    @lazy
    def highest(self) -> Floats:
        """The (p,) maxima of the columns."""
        return np.asarray(self.X.max(axis=0))

    @lazy
    def lowest(self) -> Floats:
        """The (p,) minima of the columns."""
        return np.asarray(self.X.min(axis=0))

    @lazy
    def column_max(self) -> Floats:
        """The (p,) largest absolute values of the columns."""
        return np.maximum(self.highest, -self.lowest)

    @property
    def has_intercept(self) -> bool:
        """Whether the first column is a non-zero constant."""
        return bool(self.lowest[0] == self.highest[0] != 0)

    @lazy
    def offset(self) -> Floats:
        """The (p,) offsets to subtract from columns that are far from 0, such as dates.

        Sums over such a column would lose digits. Its offset is its minimum if all its values are
        within a factor of 2 of each other, so that the subtraction is exact (Sterbenz's lemma). The
        offset is 0 for other columns, and for all of them if there is no intercept to absorb it.
        """
        is_exact = (self.highest <= 2 * self.lowest) | (self.lowest >= 2 * self.highest)
        is_exact[0] = False
        return np.where(is_exact & self.has_intercept, self.lowest, 0.0)

    def undo_offset(self, coef: Floats) -> Floats:
        """Convert (m, p) coefficients of X less `offset` to those of X, through the intercept."""
        restored = coef.copy()
        if self.offset.any():
            restored[:, 0] -= coef @ self.offset / self.X[0, 0]
        return restored

    @lazy
    def whiten(self) -> Floats:
        """An upper triangular (p, p) matrix W for which the columns of ``X @ W`` are orthonormal.

        A column that depends on earlier ones comes out near zero instead. Errors in W affect only
        speed.
        """
        p = self.X.shape[1]
        gram = np.zeros((p, p))
        if self.offset.any():
            for rows in self._blocks():
                block = self.X[rows] - self.offset
                gram += block.T @ block
        else:
            gram += self.X.T @ self.X
        length = np.sqrt(gram.diagonal())
        length[length == 0] = 1.0
        root = cholesky(gram / length / length[:, None])
        inverse: Floats = linalg.lapack.dtrtri(root)[0]
        return np.asfortranarray(self.undo_offset(inverse.T / length).T)

    @lazy
    def root_leverage(self) -> Floats:
        """The (n,) square roots of the leverages, which are the norms of the whitened rows."""
        lengths = [_row_norms(self.whitened(self.X[rows])) for rows in self._blocks()]
        return np.concatenate(lengths)

    def whitened(self, rows: Floats) -> Floats:
        """``rows @ whiten``, for (m, p) rows, stored by column."""
        if len(self.whiten) < _WORTH_A_TRIANGLE:
            return (self.whiten.T @ rows.T).T
        return np.asarray(linalg.blas.dtrmm(1.0, self.whiten, rows, side=1))

    def in_single_precision(self) -> NDArray[np.float32]:
        """Return ``X @ whiten`` in float32, and cache `root_leverage` from the same pass."""
        single = np.empty(self.X.shape, np.float32, order="F")
        lengths = np.empty(len(single))
        for rows in self._blocks():
            block = self.whitened(self.X[rows])
            single[rows] = block
            lengths[rows] = _row_norms(block)
        self.root_leverage = lengths
        return single

    def _blocks(self) -> Iterator[slice]:
        """Slices that cut the rows into blocks of a moderate size."""
        n, p = self.X.shape
        step = max(_BLOCK // p, _FEWEST_ROWS)
        return (slice(start, start + step) for start in range(0, n, step))


def _row_norms(rows: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", rows, rows)) + _LEAST_ROOT_LEVERAGE)


def cholesky(gram: NDArray[np.floating]) -> Floats:
    """The upper Cholesky factor of a Gram matrix whose diagonal is at most 1, plus a small ridge.

    Only the upper triangle is read. If no ridge below 1 succeeds, the result is the identity.
    """
    ridge = _RIDGE
    while ridge < 1:
        raised = np.array(gram, float, order="F")
        raised[np.diag_indices_from(raised)] += ridge
        root, failed = linalg.lapack.dpotrf(raised, overwrite_a=True)
        if not failed:
            return np.asarray(root)
        ridge *= _RIDGE_GROWTH
    return np.eye(len(gram), order="F")
