"""One design's lasso at any alpha and row weights, each solved from the answer before."""

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.parallel.piece import checkpoint
from qavg.data.design import Design
from qavg.solver.compile import ints
from qavg.solver.lasso import Lasso

_COPIES = 3  # of the model matrix: shifted, as the solver takes it, and centred
_CLEARLY_ABOVE = 1 + 1e-6  # at the bound itself, the rule for ties could let a column in


class Path:
    """The `free` columns have no penalty."""

    def __init__(self, design: Design, tau: float, free: list[int], standardize: bool) -> None:
        design.require_copies(_COPIES, "The lasso")
        X = design.matrix.dense()
        self.free = free
        self._standardize = standardize
        self._has_intercept = design.intercept
        # Measuring from one row changes only the intercept, and spares digits.
        self._origin = np.zeros(design.width)
        if design.intercept:
            self._origin[1:] = X[0, 1:]
        self._X = X - self._origin
        self._solver = Lasso(self._X, design.y, tau, ints(free))
        self.use(design.counts)

    def use(self, weights: Floats) -> None:
        """Take these weights, and the columns' scales under them."""
        self._weights = weights
        self._scale = np.full(self._X.shape[1], weights.sum())
        if self._standardize:
            centred = self._X - self._X[weights.argmax()]  # a constant column is exactly zero
            centred -= weights @ centred / weights.sum()
            spread = np.sqrt(np.einsum("i,ij,ij->j", weights, centred, centred) / weights.sum())
            self._scale *= np.where(spread > 0, spread, np.inf)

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
        if self._has_intercept:
            coef[0] -= coef @ self._origin / self._X[0, 0]
        return coef
