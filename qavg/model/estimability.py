"""Finds the coefficients and predictions that a bootstrap draw cannot estimate.

A draw may lack every row of a rare level, so that its design matrix X has a null direction: a
vector d with X d = 0. The coefficients b and b + d then fit the draw equally well. Coefficient j is
estimable only if d[j] = 0 for every such d, and the prediction of a row x only if x'd = 0.

`null_directions_by_term` finds such directions, and `NonEstimable` marks what they affect. In
shapes such as (p, d), p counts the columns of X, and d the directions.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from qavg.core.arrays import Mask, Sparse
from qavg.data.design.design import Design
from qavg.data.matrix import Matrix
from qavg.data.sparse_matrix import SparseColumns, as_compressed, extremes, side_by_side
from qavg.inference.collinearity import Directions, null_directions

_ROUNDING = 1e-9  # x'd counts as 0 if it is below this share of the sum of |x[j] d[j]|


@dataclass(frozen=True)
class NonEstimable:
    """The null directions of a draw's design matrix that the whole sample does not have."""

    directions: Sparse  # (p, d): a direction in each column

    @staticmethod
    def of(candidates: Directions, design: Design) -> "NonEstimable":
        """Keep those of a draw's (p, d) directions that change a fitted value of `design`."""
        directions = scipy.sparse.csc_array(candidates)
        identified = np.flatnonzero(_changes_prediction(design.matrix, directions).sum(axis=0))
        return NonEstimable(directions[:, identified])

    def rows(self, matrix: Matrix) -> Mask:
        """An (n,) mask of the rows of an (n, p) matrix that the draw cannot predict."""
        return np.ravel(_changes_prediction(matrix, self.directions).sum(axis=1)) > 0

    def columns(self) -> Mask:
        """A (p,) mask of the coefficients that the draw cannot estimate."""
        return np.isin(np.arange(self.directions.shape[0]), self.directions.indices)


def null_directions_by_term(sample: Design) -> Sparse:
    """The (p, d) null directions that involve only one term and the intercept.

    They arise where a column is constant in the sample, or a factor lacks one of its levels. Since
    a term enters a model whole, they hold whatever the method. With fixed effects in a sparse
    matrix, the directions are those of the whole matrix.
    """
    matrix = sample.matrix
    if isinstance(matrix, SparseColumns) and sample.effects is not None:
        return matrix.independent().null
    directions = [_constant_column_directions(sample)]
    for place, term in enumerate(sample.terms):
        if 1 < len(term.columns) < len(sample):
            columns = np.array(sample.columns([place]))
            block = matrix.select(columns)
            # Any fit shows which columns depend on others, and one to zeros is the quickest.
            solution = block.fit(np.zeros(len(sample)), 0.5, sample.weights, route="simplex")
            null = scipy.sparse.csc_array(null_directions(block, solution))
            placed = (null.data, columns[null.indices], null.indptr)
            directions.append(scipy.sparse.csc_array(placed, (sample.width, null.shape[1])))
    return side_by_side(directions)


def _constant_column_directions(sample: Design) -> Sparse:
    """The (p, d) null directions of the d constant columns other than the intercept.

    Column j, with the value c, gives e[j] - (c / c0) e[0], where e[j] is a unit vector and c0 the
    value of the intercept's column. Without an intercept, only a column of zeros gives one: e[j].
    """
    lowest, highest = extremes(sample.matrix)
    is_constant = (lowest == highest) & (sample.intercept | (highest == 0))
    is_constant[: int(sample.intercept)] = False
    constant = np.flatnonzero(is_constant)
    places = np.arange(len(constant))
    shape = (sample.width, len(constant))
    units = scipy.sparse.csc_array((np.ones(len(constant)), (constant, places)), shape)
    if not sample.intercept:
        return units
    multiples = highest[constant] / highest[0]
    return units - scipy.sparse.csc_array((multiples, (np.zeros_like(places), places)), shape)


def _changes_prediction(matrix: Matrix, directions: Sparse) -> "scipy.sparse.csr_array[np.bool_]":
    """An (n, d) mask of whether x'd differs from 0, for each row x and each direction d."""
    used = np.unique(directions.indices).astype(np.int64)
    columns = as_compressed(matrix.select(used))
    changes = directions[used]
    return abs(columns @ changes) > _ROUNDING * (abs(columns) @ abs(changes))
