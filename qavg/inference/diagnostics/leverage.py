"""How many rows and clusters stand behind each coefficient, in effect.

With a_i for row i's weight in a least squares coefficient, that is ``sum(a**2)**2 / sum(a**4)``.
For clusters, the squares are first added up within each (Carter, Schnepel and Steigerwald 2017).
A dummy of ten rows has about ten, and a very skewed regressor few, however large the sample.
"""

from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import scipy

from qavg.core.arrays import Floats, Ints, Mask, Sparse
from qavg.core.lazy import lazy
from qavg.core.random import own_random
from qavg.data.design.design import Design
from qavg.data.design.groups import Groups
from qavg.data.matrix import DenseMatrix, Matrix
from qavg.data.panel import WithinTransform
from qavg.data.sparse_matrix import non_zeros
from qavg.inference.regression import WeightedQR, orthonormal, stays_sparse
from qavg.inference.sampling import sum_by_group
from qavg.solver.sparse.projection import SparseLeastSquares

_Squares: TypeAlias = "Floats | Sparse"

_ROUNDING = 1e-9  # a leverage or a share of a variance, both at most 1, is exact to this tolerance
_RANDOM_FITS = 3  # fits to random responses, which show each coefficient's typical magnitude


@dataclass(frozen=True, eq=False)
class Leverage:
    """Of the k coefficients that a fit shows, on the `kept` columns of its design."""

    design: Design
    kept: Mask
    _lone: dict[Groups | None, Mask] = field(default_factory=dict)  # the answers of `lone` so far

    @lazy
    def columns(self) -> Ints:
        return self.design.shown_of(self.kept)

    @lazy
    def orthonormal(self) -> WeightedQR | None:
        """Of those columns, less any fixed effects; None if they are too many to make dense."""
        matrix = regressors(self.design, self.kept)
        return None if stays_sparse(matrix) else orthonormal(matrix.dense(), self.design.weights)

    @lazy
    def rows(self) -> Floats:
        """The (k,) effective numbers of rows."""
        return _effective(self._squares)

    def units(self, units: Groups | None) -> Floats:
        """The (k,) effective numbers of clusters, in the way that has the fewest; or of rows."""
        if units is None:
            return self.rows
        each = [_effective(sum_by_group(codes, self._squares)) for codes in units.codes]
        return np.asarray(np.min(each, axis=0))

    def lone(self, units: Groups | None) -> Mask:
        """The coefficients that rest on a single cluster or row, and so show no spread."""
        if units not in self._lone:
            self._lone[units] = self._find_lone(units)
        return self._lone[units]

    def _find_lone(self, units: Groups | None) -> Mask:
        design = self.design
        if units is None:
            units = Groups(("row",), np.arange(len(design))[None])
        if design.effects is None and self.orthonormal is not None:
            Q, inverse = self.orthonormal
            each = [_resting_on_one_cluster(Q, inverse, own) for own in units.codes]
            return np.asarray(np.any(each, axis=0))
        values = non_zeros(design.matrix.select(np.flatnonzero(self.kept)))
        assert values is not None
        lone = np.zeros(design.width, bool)
        lone[self.kept] = _sparse_resting_on_one_cluster(SparseLeastSquares(values), units)
        return lone[self.columns]

    @lazy
    def _squares(self) -> _Squares:
        """The (n, k) squared weights, each column on a scale of its own.

        Each of many sparse columns is taken as if it stood alone.
        """
        if self.orthonormal is not None:
            Q, inverse = self.orthonormal
            weights = Q @ (inverse / np.linalg.norm(inverse, axis=1)[:, None]).T
            return np.asarray(np.square(weights, out=weights))
        values = non_zeros(self.design.matrix.select(self.columns))
        assert values is not None
        weighted = values.data * self.design.counts[values.indices]
        return scipy.sparse.csc_array((weighted**2, values.indices, values.indptr), values.shape)


def regressors(design: Design, kept: Mask) -> Matrix:
    columns = design.shown_of(kept)
    if design.effects is not None:
        return DenseMatrix(WithinTransform(design).columns(columns))
    return design.matrix if kept.all() else design.matrix.select(columns)


def _effective(squares: _Squares) -> Floats:
    if isinstance(squares, np.ndarray):
        return np.asarray(
            np.einsum("ij->j", squares) ** 2 / np.einsum("ij,ij->j", squares, squares)
        )
    return np.ravel(squares.sum(axis=0)) ** 2 / np.ravel(squares.power(2).sum(axis=0))


def _resting_on_one_cluster(Q: Floats, inverse: Floats, clusters: Ints) -> Mask:
    """The coefficients that cannot be estimated without some cluster, as its own dummy cannot.

    The fit makes that cluster's scores sum to zero, so they show nothing of their spread. Q and
    `inverse`, of R, are from the QR of the rows.
    """
    leverage = np.bincount(clusters, np.einsum("ij,ij->i", Q, Q))
    alone = np.zeros(len(inverse))  # each coefficient's variance from directions in one cluster
    for cluster in np.flatnonzero(leverage > 1 - _ROUNDING):
        _, lengths, directions = np.linalg.svd(Q[clusters == cluster], full_matrices=False)
        own = directions[lengths > 1 - _ROUNDING]
        alone += np.sum((inverse @ own.T) ** 2, axis=1)
    return np.asarray(alone > _ROUNDING * np.sum(inverse**2, axis=1))


def _sparse_resting_on_one_cluster(columns: SparseLeastSquares, clusters: Groups) -> Mask:
    """The same for sparse columns, in any of the ways of clustering.

    A change of the fit within one cluster stays a fit if that cluster's signs are turned. So turn
    clusters at random and project on the columns, again and again: of a random fit, only such
    changes last.
    """
    n = len(clusters.codes[0])
    projection = columns.weighted(np.ones(n))
    random = own_random()
    starts = random.normal(size=(_RANDOM_FITS, n))
    usual = np.abs([projection.coef(start) for start in starts]).sum(axis=0)
    lone = np.zeros(len(usual), bool)
    for codes in clusters.codes:
        fitted = starts[0]
        settled = 0
        for _ in range(_MAX_FLIPS):
            turned = fitted * random.choice([-1.0, 1.0], codes.max() + 1)[codes]
            lost = projection.resid(turned)
            fitted = turned - lost
            settled = settled + 1 if np.abs(lost).max() < _ROUNDING else 0
            # What two clusters share loses nothing in every other turn, by chance.
            if settled > _SETTLED_FLIPS or np.abs(fitted).max() < _ROUNDING:
                break
        lone |= np.abs(projection.coef(fitted)) > _SURVIVING * usual
    found = np.zeros(len(columns.kept), bool)
    found[columns.kept] = lone
    return found
