"""How many rows and clusters stand behind each coefficient, in effect.

With a_i for row i's weight in a least squares coefficient, that is ``sum(a**2)**2 / sum(a**4)``.
For clusters, the squares are first added up within each (Carter, Schnepel and Steigerwald 2017).
A dummy of ten rows has about ten, and a very skewed regressor few, however large the sample.
"""

from dataclasses import dataclass
from typing import TypeAlias, cast

import numpy as np
import scipy

from qavg.core.arrays import Floats, Ints, Mask, Sparse
from qavg.core.lazy import lazy
from qavg.data.design.design import Design
from qavg.data.design.groups import Groups
from qavg.data.panel import WithinTransform
from qavg.data.sparse_matrix import non_zeros
from qavg.inference.diagnostics import groups
from qavg.inference.regression import WeightedQR, orthonormal, stays_sparse
from qavg.solver.sparse.projection import SparseLeastSquares

_Squares: TypeAlias = "Floats | Sparse"


@dataclass(frozen=True, eq=False)
class Leverage:
    """Of the k coefficients that a fit shows, on the `kept` columns of its design."""

    design: Design
    kept: Mask

    @lazy
    def columns(self) -> Ints:
        return self.design.shown_of(self.kept)

    @lazy
    def orthonormal(self) -> WeightedQR | None:
        """Of those columns, less any fixed effects; None if they are too many to make dense."""
        design = self.design
        if design.effects is not None:
            return orthonormal(WithinTransform(design).columns(self.columns), design.weights)
        matrix = design.matrix if self.kept.all() else design.matrix.select(self.columns)
        return None if stays_sparse(matrix) else orthonormal(matrix.dense(), design.weights)

    @lazy
    def rows(self) -> Floats:
        """The (k,) effective numbers of rows."""
        return _effective(self._squares)

    def units(self, units: Groups | None) -> Floats:
        """The (k,) effective numbers of clusters, in the way that has the fewest; or of rows."""
        if units is None:
            return self.rows
        n = len(self.design)
        ways = (scipy.sparse.csr_array((np.ones(n), (own, np.arange(n)))) for own in units.codes)
        each = [_effective(cast(_Squares, way @ self._squares)) for way in ways]
        return np.asarray(np.min(each, axis=0))

    def lone(self, units: Groups | None) -> Mask:
        """The coefficients that rest on a single cluster or row, and so show no spread."""
        design = self.design
        if units is None:
            units = Groups(("row",), np.arange(len(design))[None])
        if design.effects is None and self.orthonormal is not None:
            Q, inverse = self.orthonormal
            each = [groups.resting_on_one_cluster(Q, inverse, own) for own in units.codes]
            return np.asarray(np.any(each, axis=0))
        values = non_zeros(design.matrix.select(np.flatnonzero(self.kept)))
        assert values is not None
        lone = np.zeros(design.width, bool)
        lone[self.kept] = groups.sparse_resting_on_one_cluster(SparseLeastSquares(values), units)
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


def _effective(squares: _Squares) -> Floats:
    if isinstance(squares, np.ndarray):
        return np.asarray(
            np.einsum("ij->j", squares) ** 2 / np.einsum("ij,ij->j", squares, squares)
        )
    return np.ravel(squares.sum(axis=0)) ** 2 / np.ravel(squares.power(2).sum(axis=0))
