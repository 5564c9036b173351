"""What a bootstrap draw cannot estimate, because it lacks some rows."""

from dataclasses import dataclass

import numpy as np
import scipy

from qavg.core.arrays import Mask, Sparse
from qavg.data.design.design import Design
from qavg.data.matrix import Matrix
from qavg.data.sparse_matrix import (
    SparseColumns,
    as_compressed,
    extremes,
    side_by_side,
)
from qavg.inference.collinearity import Directions, null_directions

_ROUNDING = 1e-9  # a prediction that moves by less, relative to its terms, stays where it is


@dataclass(frozen=True)
class NonEstimable:
    """Changes of the coefficients that change no fitted value of a draw."""

    directions: Sparse

    @staticmethod
    def of(candidates: Directions, design: Design) -> "NonEstimable":
        """Of the `candidates`, those that the whole data does tell apart."""
        directions = scipy.sparse.csc_array(candidates)
        told_apart = np.flatnonzero(_moved(design.matrix, directions).sum(axis=0))
        return NonEstimable(directions[:, told_apart])

    def rows(self, matrix: Matrix) -> Mask:
        """The rows that the draw has no prediction for."""
        return np.ravel(_moved(matrix, self.directions).sum(axis=1)) > 0

    def columns(self) -> Mask:
        """The coefficients that the draw has no estimate of."""
        return np.isin(np.arange(self.directions.shape[0]), self.directions.indices)


def by_term(sample: Design) -> Sparse:
    """The directions within each term and the intercept, which hold for any method.

    A column may be constant in the sample, or a factor may lack one of its levels. With fixed
    effects, the directions are those of the whole model.
    """
    matrix = sample.matrix
    if isinstance(matrix, SparseColumns) and sample.effects is not None:
        return matrix.independent().null
    found = [_of_constant_columns(sample)]
    for place, term in enumerate(sample.terms):
        if 1 < len(term.columns) < len(sample):
            columns = np.array(sample.columns([place]))
            block = matrix.select(columns)
            # Any fit shows which columns depend on others, and one to zeros is the quickest.
            solution = block.fit(np.zeros(len(sample)), 0.5, sample.weights, route="simplex")
            null = scipy.sparse.csc_array(null_directions(block, solution))
            placed = (null.data, columns[null.indices], null.indptr)
            found.append(scipy.sparse.csc_array(placed, (sample.width, null.shape[1])))
    return side_by_side(found)


def _of_constant_columns(sample: Design) -> Sparse:
    """For a column of zeros, itself; for another constant one, itself less the intercept."""
    lowest, level = extremes(sample.matrix)
    is_constant = (lowest == level) & (sample.intercept | (level == 0))
    is_constant[: int(sample.intercept)] = False
    constant = np.flatnonzero(is_constant)
    places = np.arange(len(constant))
    shape = (sample.width, len(constant))
    own = scipy.sparse.csc_array((np.ones(len(constant)), (constant, places)), shape)
    if not sample.intercept:
        return own
    multiples = level[constant] / level[0]
    return own - scipy.sparse.csc_array((multiples, (np.zeros_like(places), places)), shape)


def _moved(matrix: Matrix, directions: Sparse) -> "scipy.sparse.csr_array[np.bool_]":
    """For each row and direction, whether the direction changes the row's prediction."""
    used = np.unique(directions.indices).astype(np.int64)
    columns = as_compressed(matrix.select(used))
    changes = directions[used]
    return abs(columns @ changes) > _ROUNDING * (abs(columns) @ abs(changes))
