"""The sandwich of many sparse columns, whose covariance matrix is never formed unless asked for."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from qavg.core import limits
from qavg.core.arrays import Floats, Mask, SparseRows
from qavg.core.parallel.tasks import checkpoint
from qavg.data.matrix import Matrix
from qavg.data.sparse_matrix import as_compressed, from_dense
from qavg.inference.covariance import CovarianceRoot, weighted_squares
from qavg.solver.sparse.grouped import times
from qavg.solver.sparse.projection import Contrasts, Projection

_CELLS = 1 << 22  # of the dense arrays for a block of contrasts
_FEW_SLOPES = 100  # their own root is then worth holding
_COPIES = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseRoot:
    """The `CovarianceRoot` ``sums @ X @ H^-1``, where H is the Hessian that `projection` holds."""

    projection: Projection
    sums: SparseRows  # (any, n), with its columns in the order of the projection's rows
    lacking: Mask

    def without(self, lacking: Mask) -> CovarianceRoot:
        return replace(self, lacking=self.lacking | lacking)

    def along(self, contrasts: Floats) -> Floats:
        self._require_room(self.sums.shape[1], contrasts.shape[1])
        root = self._times(self.projection.contrasts(from_dense(contrasts).T))
        return np.where((contrasts[self.lacking] != 0).any(axis=0), np.nan, root)

    def squares(self, contrasts: Matrix | None, weights: Floats | None) -> Floats:
        of_coef = self._identity() if contrasts is None else as_compressed(contrasts).tocsr()
        has_few_slopes = len(self.projection.grouped.others) <= _FEW_SLOPES
        find = self._squares_by_parts if has_few_slopes else self._squares_in_blocks
        if weights is None:
            weights = np.ones(self.sums.shape[0])
        squares = find(self.projection.contrasts(of_coef), weights)
        return np.where(abs(of_coef) @ self.lacking > 0, np.nan, squares)

    def products(self, weights: Floats | None) -> Floats:
        p = len(self.lacking)
        self._require_room(p, p)
        contrasts = self.projection.contrasts(self._identity())
        products = np.empty((p, p))
        for block in self._blocks(p):
            root = self._times(_some(contrasts, block))
            weighted = root if weights is None else root * weights[:, None]
            products[:, block] = self.projection.pulled(times(self.sums.T, weighted))
        return np.where(self.lacking | self.lacking[:, None], np.nan, products)

    def _times(self, contrasts: Contrasts) -> Floats:
        return np.asarray(self.sums @ self.projection.influence(contrasts))

    def _squares_in_blocks(self, contrasts: Contrasts, weights: Floats) -> Floats:
        blocks = self._blocks(contrasts.of_means.shape[0])
        roots = (self._times(_some(contrasts, block)) for block in blocks)
        return np.concatenate([[], *(weighted_squares(root, weights) for root in roots)])

    def _squares_by_parts(self, contrasts: Contrasts, weights: Floats) -> Floats:
        """A contrast's root is a sparse part from its groups, and a mixture of the slopes' own."""
        grouped = self.projection.grouped
        m = len(grouped.others)
        self._require_room(self.sums.shape[0], m)
        no_means = scipy.sparse.csr_array((m, grouped.groups))
        of_slopes = self._times(Contrasts(no_means, from_dense(np.eye(m)).T))
        weighted = of_slopes * weights[:, None]
        of_means = (self.sums @ self.projection.mean_influence()).tocsc()
        crossed = of_means.T @ weighted
        among_slopes = of_slopes.T @ weighted

        squares = np.empty(contrasts.of_means.shape[0])
        longest = np.diff(of_means.indptr).max(initial=0)
        step = max(_CELLS // (longest + m + 1), 1)
        for start in range(0, len(squares), step):
            checkpoint()
            block = slice(start, start + step)
            means, slopes = _some(contrasts, block)
            own = of_means @ means.T
            mixture = slopes.toarray()
            shared = mixture * (2 * (means @ crossed) + mixture @ among_slopes)
            squares[block] = own.power(2).T @ weights + shared.sum(axis=1)
        return squares

    def _blocks(self, count: int) -> list[slice]:
        step = max(_CELLS // max(self.sums.shape), 1)
        return [slice(start, start + step) for start in range(0, count, step)]

    def _identity(self) -> SparseRows:
        return scipy.sparse.csr_array(scipy.sparse.identity(len(self.lacking)))

    def _require_room(self, rows: int, columns: int) -> None:
        limits.require_memory(
            _COPIES * rows * columns * limits.FLOAT,
            f"The covariance of {columns:,} coefficients",
            "Put the groups after '|', as in 'y ~ x | firm', which leaves only the slopes.",
        )


def _some(contrasts: Contrasts, block: slice) -> Contrasts:
    checkpoint()
    return Contrasts(contrasts.of_means[block], contrasts.of_slopes[block])
