"""One design's lasso at any alpha and row weights, each solved from the answer before."""

from collections.abc import Callable
from functools import partial

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.parallel.piece import checkpoint
from qavg.data.design import Design
from qavg.data.sparse_matrix import SparseColumns, weighted_spread
from qavg.solver.compile import ints
from qavg.solver.lasso import ActiveSet, DenseLasso
from qavg.solver.sparse.lasso import SparseLasso

_COPIES = 3  # of the model matrix: shifted, as the solver takes it, and centred
_CLEARLY_ABOVE = 1 + 1e-6  # at the bound itself, the rule for ties could let a column in


class LassoPath:
    """The `free` columns have no penalty."""

    def __init__(self, design: Design, tau: float, free: list[int], standardize: bool) -> None:
        self.free = free
        self._standardize = standardize
        self._absorbed = list(design.absorbed)
        self._solver: ActiveSet
        self._spread: Callable[[Floats], Floats]
        # Measuring from one row changes only the intercept, and spares digits.
        self._first = design.matrix.take([0]).dense()[0]
        self._origin = np.zeros(design.width)
        if design.intercept:
            self._origin[1:] = self._first[1:]
        if isinstance(design.matrix, SparseColumns):
            columns = design.matrix.values.copy()
            counts = np.diff(columns.indptr)
            self._origin[counts < len(design)] = 0.0  # or its zeros would be lost
            columns.data -= np.repeat(self._origin, counts)
            columns.eliminate_zeros()
            self._solver = SparseLasso(columns, design.y, tau, ints(free), design.matrix.effects)
            self._spread = partial(weighted_spread, columns)
        else:
            design.require_copies(_COPIES, "The lasso")
            X = design.matrix.dense() - self._origin
            self._solver = DenseLasso(X, design.y, tau, ints(free))
            self._spread = partial(_spread, X)
        self.use(design.counts)

    def use(self, weights: Floats) -> None:
        """Take these weights, and the columns' scales under them."""
        self._weights = weights
        self._scale = np.full(len(self._origin), weights.sum())
        if self._standardize:
            spread = self._spread(weights)
            self._scale *= np.where(spread > 0, spread, np.inf)
        self._scale[self._absorbed] = np.inf

    def top(self) -> float:
        """An alpha that selects nothing."""
        ratio = np.delete(self._solver.gradient(self._weights) / self._scale, self.free)
        return float(ratio.max(initial=0.0)) * _CLEARLY_ABOVE

    def at(self, alpha: float) -> Floats:
        """The (p,) coefficients."""
        checkpoint()
        penalties = self._scale.copy()
        penalties[penalties < np.inf] *= alpha  # a constant column stays out at an alpha of 0 too
        coef = self._solver.solve(penalties, self._weights)
        if self._origin.any():
            coef[0] -= coef @ self._origin / self._first[0]
        return coef


def _spread(X: Floats, weights: Floats) -> Floats:
    """Each column's standard deviation."""
    centred = X - X[weights.argmax()]  # a constant column is exactly zero
    centred -= weights @ centred / weights.sum()
    return np.asarray(np.sqrt(np.einsum("i,ij,ij->j", weights, centred, centred) / weights.sum()))
