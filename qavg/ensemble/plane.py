"""The plane nearest to fitted values, which stands in for the coefficients of a bent fit."""

import numpy as np

from qavg.core.arrays import Floats
from qavg.data.design import Design
from qavg.data.sparse_matrix import SparseColumns
from qavg.solver.sparse.projection import SparseLeastSquares
from qavg.solver.tableau import DEPENDENT


def nearest_planes(design: Design, fitted: Floats) -> Floats:
    """The (k, p) least squares coefficients of (k, n) values; NaN with more columns than rows."""
    if design.width > len(design):
        return np.full((len(fitted), design.width), np.nan)
    matrix = design.matrix
    if not isinstance(matrix, SparseColumns):
        return _of_dense(design, fitted)
    coef = np.zeros((len(fitted), design.width))
    kept = np.flatnonzero(matrix.independent().kept)
    if len(kept):
        columns = SparseLeastSquares(matrix.values[:, kept])
        projection = columns.weighted(design.weights)
        coef[:, kept[columns.kept]] = [projection.coef(values) for values in fitted]
    return coef


def _of_dense(design: Design, fitted: Floats) -> Floats:
    """Columns that depend on each other share their part."""
    X = design.matrix.dense()
    origin = np.zeros(design.width)
    if design.intercept:  # measuring from one row spares digits
        origin[1:] = X[0, 1:]
    root = np.sqrt(design.counts)[:, None]
    moved = root * (X - origin)
    size = np.abs(moved).max(axis=0)
    size[size == 0] = np.inf
    coef = np.linalg.lstsq(moved / size, root * fitted.T, rcond=DEPENDENT)[0].T / size
    if design.intercept:
        coef[:, 0] -= coef @ origin / X[0, 0]
    return np.asarray(coef)
