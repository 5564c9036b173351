"""What a bootstrap draw cannot estimate, because it lacks some rows."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.data.design import Design
from qavg.data.matrix import Matrix
from qavg.inference.dependence import null_directions

if TYPE_CHECKING:  # importing it changes the warning filters, so that waits for a bootstrap
    from scipy import sparse

Sparse: TypeAlias = "sparse.csc_array[np.float64]"
Directions: TypeAlias = "Floats | Sparse"  # (p, any): changes of the coefficients

_ROUNDING = 1e-9  # a prediction that moves by less, relative to its terms, stays where it is


@dataclass(frozen=True)
class Unseen:
    """Changes of the coefficients that change no fitted value of a draw."""

    directions: Sparse

    @staticmethod
    def of(candidates: Directions, design: Design) -> "Unseen":
        """Of the `candidates`, those that the whole data does tell apart."""
        from scipy import sparse

        directions = sparse.csc_array(candidates)
        told_apart = np.flatnonzero(_moved(design.matrix, directions).any(axis=0))
        return Unseen(directions[:, told_apart])

    def rows(self, matrix: Matrix) -> Mask:
        """The rows that the draw has no prediction for."""
        return np.asarray(_moved(matrix, self.directions).any(axis=1))

    def columns(self) -> Mask:
        """The coefficients that the draw has no estimate of."""
        return np.isin(np.arange(self.directions.shape[0]), self.directions.indices)


def by_term(sample: Design) -> Sparse:
    """The directions within each term and the intercept, which hold for any method.

    A column may be constant in the sample, or a factor may lack one of its levels.
    """
    from scipy import sparse

    found = [_of_constant_columns(sample)]
    for place, term in enumerate(sample.terms):
        if 1 < len(term.columns) < len(sample):
            columns = sample.columns([place])
            block = sample.matrix.select(columns)
            # Any fit shows which columns depend on others, and one to zeros is the quickest.
            solution = block.fit(np.zeros(len(sample)), 0.5, sample.weights, route="simplex")
            null = null_directions(block.dense(), solution)
            directions = np.zeros((sample.width, null.shape[1]))
            directions[columns] = null
            found.append(sparse.csc_array(directions))
    return sparse.csc_array(sparse.hstack(found))


def _of_constant_columns(sample: Design) -> Sparse:
    """For a column of zeros, itself; for another constant one, itself less the intercept."""
    from scipy import sparse

    X = sample.matrix.dense()
    level = X[0] if sample.intercept else np.zeros(sample.width)
    is_constant = np.asarray(np.equal(X, level).all(axis=0))
    is_constant[: int(sample.intercept)] = False
    constant = np.flatnonzero(is_constant)
    places = np.arange(len(constant))
    shape = (sample.width, len(constant))
    own = sparse.csc_array((np.ones(len(constant)), (constant, places)), shape)
    if not sample.intercept:
        return own
    multiples = level[constant] / level[0]
    return own - sparse.csc_array((multiples, (np.zeros_like(places), places)), shape)


def _moved(matrix: Matrix, directions: Sparse) -> Mask:
    """For each row and direction, whether the direction changes the row's prediction."""
    used = np.unique(directions.indices).astype(np.int64)
    columns = matrix.dense(used)
    changes = directions[used]
    moves = np.asarray(columns @ changes)
    terms = np.asarray(np.abs(columns) @ abs(changes))
    return np.asarray(np.abs(moves) > _ROUNDING * terms)
