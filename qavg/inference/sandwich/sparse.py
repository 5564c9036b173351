"""The sandwich of many sparse columns, whose (p, p) covariance is formed only on request.

`SparseRoot` keeps the Hessian factored, and computes the variances of contrasts a block at a time.
The sandwich and its Hessian H are defined in `estimators`, and the methods of a root in
`qavg.inference.covariance`. A contrast is a linear combination of the p coefficients.

As in `qavg.solver.sparse.projection`, the columns of the (n, p) X are split into the dummies of
disjoint groups and the m other columns, called slopes. `projection.grouped` holds that split:
`groups` counts the groups, and `others` lists the slopes. `Contrasts` holds each contrast as
weights on the groups' mean fitted values, `of_means`, and weights on the slopes, `of_slopes`.
"""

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

_CELLS = 1 << 22  # the size of the dense arrays for one block of contrasts
_FEW_SLOPES = 100  # up to so many slopes, their dense root is computed once for all contrasts
_COPIES = 3  # of a dense result, held while it is computed


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseRoot:
    """A square root R of the covariance ``R' R``, kept as the product ``sums @ X @ H^-1``.

    H is the Hessian that `projection` holds. R is (r, p), with a row for each independent unit: an
    observation, a cluster or a block of dates. The `weights` of the methods are signs, which are
    negative for the rows that two-way clustering subtracts; None stands for all 1.
    """

    projection: Projection
    sums: SparseRows  # (r, n): each unit's residual scores, in the columns of its observations
    lacking: Mask  # (p,): the coefficients without a standard error

    def without(self, lacking: Mask) -> CovarianceRoot:
        """The same root, in which the coefficients of a (p,) mask have no errors either."""
        return replace(self, lacking=self.lacking | lacking)

    def along(self, contrasts: Floats) -> Floats:
        """The (r, k) product ``R @ contrasts``, for (p, k) combinations of the coefficients."""
        self._require_memory(self.sums.shape[1], contrasts.shape[1])
        root = self._times(self.projection.contrasts(from_dense(contrasts).T))
        return np.where((contrasts[self.lacking] != 0).any(axis=0), np.nan, root)

    def squares(self, contrasts: Matrix | None, weights: Floats | None) -> Floats:
        """The (k,) variances of (k, p) contrasts, with (r,) `weights` on the rows of R."""
        of_coef = self._identity() if contrasts is None else as_compressed(contrasts).tocsr()
        has_few_slopes = len(self.projection.grouped.others) <= _FEW_SLOPES
        find = self._squares_by_parts if has_few_slopes else self._squares_in_blocks
        if weights is None:
            weights = np.ones(self.sums.shape[0])
        squares = find(self.projection.contrasts(of_coef), weights)
        return np.where(abs(of_coef) @ self.lacking > 0, np.nan, squares)

    def products(self, weights: Floats | None) -> Floats:
        """The (p, p) covariance ``R' diag(weights) R``, with (r,) `weights` on the rows of R."""
        p = len(self.lacking)
        self._require_memory(p, p)
        contrasts = self.projection.contrasts(self._identity())
        products = np.empty((p, p))
        for block in self._blocks(p):
            root = self._times(_block_of(contrasts, block))
            weighted = root if weights is None else root * weights[:, None]
            products[:, block] = self.projection.solve(times(self.sums.T, weighted))
        return np.where(self.lacking | self.lacking[:, None], np.nan, products)

    def _times(self, contrasts: Contrasts) -> Floats:
        """The dense (r, k) product of the root with k contrasts."""
        return np.asarray(self.sums @ self.projection.influence(contrasts))

    def _squares_in_blocks(self, contrasts: Contrasts, weights: Floats) -> Floats:
        """`squares`, from the dense root of one block of contrasts at a time."""
        blocks = self._blocks(contrasts.of_means.shape[0])
        roots = (self._times(_block_of(contrasts, block)) for block in blocks)
        return np.concatenate([[], *(weighted_squares(root, weights) for root in roots)])

    def _squares_by_parts(self, contrasts: Contrasts, weights: Floats) -> Floats:
        """`squares` for few slopes, without forming the dense root of any contrast.

        That root is a sparse part from the groups, plus a combination of the slopes' roots. So its
        square is expanded into the squares of both parts and their cross product.
        """
        grouped = self.projection.grouped
        m = len(grouped.others)
        self._require_memory(self.sums.shape[0], m)
        no_means = scipy.sparse.csr_array((m, grouped.groups))
        # Here `of_slopes` and `of_means` are the roots of each single slope, and of each group's
        # mean.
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
            means, slopes = _block_of(contrasts, block)
            group_part = of_means @ means.T
            loadings = slopes.toarray()
            other_terms = loadings * (2 * (means @ crossed) + loadings @ among_slopes)
            squares[block] = group_part.power(2).T @ weights + other_terms.sum(axis=1)
        return squares

    def _blocks(self, count: int) -> list[slice]:
        """Split `count` contrasts into blocks whose dense roots are small."""
        step = max(_CELLS // max(self.sums.shape), 1)
        return [slice(start, start + step) for start in range(0, count, step)]

    def _identity(self) -> SparseRows:
        return scipy.sparse.csr_array(scipy.sparse.identity(len(self.lacking)))

    def _require_memory(self, rows: int, columns: int) -> None:
        limits.require_memory(
            _COPIES * rows * columns * limits.FLOAT,
            f"The covariance of {columns:,} coefficients",
            "Put the groups after '|', as in 'y ~ x | firm', which leaves only the slopes.",
        )


def _block_of(contrasts: Contrasts, block: slice) -> Contrasts:
    """A slice of the contrasts. The work may be interrupted here."""
    checkpoint()
    return Contrasts(contrasts.of_means[block], contrasts.of_slopes[block])
