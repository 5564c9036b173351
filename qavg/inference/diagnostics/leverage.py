"""How many rows and clusters, in effect, determine each coefficient.

A least squares coefficient is a sum ``sum(a * y)`` over the rows. Its effective number of rows is
``sum(a**2)**2 / sum(a**4)``. For clusters, the squares are first added up within each (Carter,
Schnepel and Steigerwald 2017). A dummy of ten rows has about ten, and a very skewed regressor few,
however large the sample.

`Leverage` computes those numbers. It also finds the "lone" coefficients, which rest on a single
cluster: without it they could not be estimated, so their variance is unknown.

The design has n rows and p columns, of which the fit's `params` shows k. `non_zeros` returns a
sparse matrix's array; a design with fixed effects is always sparse.
"""

from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import scipy

from qavg.core.arrays import Floats, Ints, Mask, Sparse
from qavg.core.lazy import lazy
from qavg.core.random import independent_rng
from qavg.data.design.design import Design
from qavg.data.design.groups import Groups
from qavg.data.matrix import DenseMatrix, Matrix
from qavg.data.panel import WithinTransform
from qavg.data.sparse_matrix import non_zeros
from qavg.inference.regression import WeightedQR, stays_sparse, weighted_qr
from qavg.inference.sampling import sum_by_group
from qavg.solver.sparse.projection import SparseLeastSquares

_Squares: TypeAlias = "Floats | Sparse"

_ROUNDING = 1e-9  # a leverage or a share of a variance, both at most 1, is exact to this tolerance
# The rest are the settings of `_sparse_resting_on_one_cluster`.
_RANDOM_FITS = 3  # fits to random responses, which show each coefficient's typical magnitude
# The limit on rounds of sign flips. A coefficient that survives so many has nearly all its
# information from one cluster.
_MAX_FLIPS = 500
_SETTLED_FLIPS = 20  # the search ends after more than this many flips in a row leave no residual
_SURVIVING = 1e-6  # a coefficient survives the flips if it keeps this share of its magnitude


@dataclass(frozen=True, eq=False)
class Leverage:
    """How the rows of a design bear on the k coefficients that a fit reports."""

    design: Design
    kept: Mask  # (p,): the columns that the fit has not dropped
    _lone: dict[Groups | None, Mask] = field(default_factory=dict)  # the answers of `lone` so far

    @lazy
    def columns(self) -> Ints:
        """The (k,) positions in the design of the kept columns that `params` shows."""
        return self.design.shown_of(self.kept)

    @lazy
    def orthonormal(self) -> WeightedQR | None:
        """The weighted QR decomposition of the `regressors`; None if they stay sparse."""
        matrix = regressors(self.design, self.kept)
        return None if stays_sparse(matrix) else weighted_qr(matrix.dense(), self.design.weights)

    @lazy
    def effective_rows(self) -> Floats:
        """The (k,) effective numbers of rows."""
        return _effective_count(self._squares)

    def effective_clusters(self, clusters: Groups | None) -> Floats:
        """The (k,) effective numbers of clusters, or of rows if `clusters` is None.

        With two ways of clustering, each coefficient gets the smaller of its two numbers.
        """
        if clusters is None:
            return self.effective_rows
        by_way = [_effective_count(sum_by_group(codes, self._squares)) for codes in clusters.codes]
        return np.asarray(np.min(by_way, axis=0))

    def lone(self, clusters: Groups | None) -> Mask:
        """The (k,) mask of the coefficients that rest on a single cluster; if None, on one row."""
        if clusters not in self._lone:
            self._lone[clusters] = self._find_lone(clusters)
        return self._lone[clusters]

    def _find_lone(self, clusters: Groups | None) -> Mask:
        design = self.design
        if clusters is None:
            clusters = Groups(("row",), np.arange(len(design))[None])
        if design.effects is None and self.orthonormal is not None:
            Q, inverse = self.orthonormal
            by_way = [_resting_on_one_cluster(Q, inverse, codes) for codes in clusters.codes]
            return np.asarray(np.any(by_way, axis=0))
        values = non_zeros(design.matrix.select(np.flatnonzero(self.kept)))
        assert values is not None
        lone = np.zeros(design.width, bool)
        lone[self.kept] = _sparse_resting_on_one_cluster(SparseLeastSquares(values), clusters)
        return lone[self.columns]

    @lazy
    def _squares(self) -> _Squares:
        """The (n, k) squares of the least squares weights a, up to a factor for each column.

        If the columns stay sparse, each is treated as if it were the only regressor.
        """
        if self.orthonormal is not None:
            Q, inverse = self.orthonormal
            weights = Q @ (inverse / np.linalg.norm(inverse, axis=1)[:, None]).T
            return np.asarray(np.square(weights, out=weights))
        values = non_zeros(self.design.matrix.select(self.columns))
        assert values is not None
        # `counts` has the rows' weights, on the scale of observations.
        weighted = values.data * self.design.counts[values.indices]
        return scipy.sparse.csc_array((weighted**2, values.indices, values.indptr), values.shape)


def regressors(design: Design, kept: Mask) -> Matrix:
    """The (n, k) kept columns that `params` shows, with any fixed effects partialled out."""
    columns = design.shown_of(kept)
    if design.effects is not None:
        return DenseMatrix(WithinTransform(design).columns(columns))
    return design.matrix if kept.all() else design.matrix.select(columns)


def _effective_count(squares: _Squares) -> Floats:
    """For each column s, ``sum(s)**2 / sum(s**2)``."""
    if isinstance(squares, np.ndarray):
        return np.asarray(
            np.einsum("ij->j", squares) ** 2 / np.einsum("ij,ij->j", squares, squares)
        )
    return np.ravel(squares.sum(axis=0)) ** 2 / np.ravel(squares.power(2).sum(axis=0))


def _resting_on_one_cluster(Q: Floats, inverse: Floats, clusters: Ints) -> Mask:
    """The (p,) mask of the coefficients that some one cluster is needed to estimate.

    A cluster's own dummy is an example. The fit makes that cluster's scores sum to zero, so they
    show nothing of their variance. The (n, p) Q and the (p, p) `inverse` of R are from the QR
    decomposition of the rows, and `clusters` has each row's code.
    """
    leverage = np.bincount(clusters, np.einsum("ij,ij->i", Q, Q))
    alone = np.zeros(len(inverse))  # each coefficient's variance from directions in one cluster
    # A singular value of 1 in a cluster's rows of Q is a direction that is 0 in all other rows.
    for cluster in np.flatnonzero(leverage > 1 - _ROUNDING):
        _, lengths, directions = np.linalg.svd(Q[clusters == cluster], full_matrices=False)
        within_cluster = directions[lengths > 1 - _ROUNDING]
        alone += np.sum((inverse @ within_cluster.T) ** 2, axis=1)
    return np.asarray(alone > _ROUNDING * np.sum(inverse**2, axis=1))


def _sparse_resting_on_one_cluster(columns: SparseLeastSquares, clusters: Groups) -> Mask:
    """`_resting_on_one_cluster` for sparse columns, and for all the ways of clustering.

    Fitted values that are non-zero in one cluster only stay in the span of the columns when that
    cluster's signs are flipped. So flip the signs of random clusters and project on the columns,
    again and again. Of a random fit, only the parts within single clusters survive.
    """
    n = len(clusters.codes[0])
    projection = columns.weighted(np.ones(n))
    random = independent_rng()
    starts = random.normal(size=(_RANDOM_FITS, n))
    typical = np.abs([projection.coef(start) for start in starts]).sum(axis=0)
    lone = np.zeros(len(typical), bool)
    for codes in clusters.codes:
        fitted = starts[0]
        settled = 0
        for _ in range(_MAX_FLIPS):
            flipped = fitted * random.choice([-1.0, 1.0], codes.max() + 1)[codes]
            resid = projection.resid(flipped)
            fitted = flipped - resid
            settled = settled + 1 if np.abs(resid).max() < _ROUNDING else 0
            # One flip without a residual proves little: a direction that lies in two clusters is
            # unharmed whenever both get the same sign.
            if settled > _SETTLED_FLIPS or np.abs(fitted).max() < _ROUNDING:
                break
        lone |= np.abs(projection.coef(fitted)) > _SURVIVING * typical
    of_all_columns = np.zeros(len(columns.kept), bool)
    of_all_columns[columns.kept] = lone
    return of_all_columns
