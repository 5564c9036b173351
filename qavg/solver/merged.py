"""A smaller problem in which the far rows on each side of a plane are merged into one.

Merging can only lower the loss, and leaves it unchanged where every far row is on its side. So
such a solution is the full problem's, ties included (Portnoy and Koenker 1997).
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.solver.geometry import Geometry

_ON_THE_PLANE = 4e-16  # two roundings, relative to the largest that a fitted value's terms can be


class ReducedProblem(NamedTuple):
    """The near rows in their order, then those above as one, then those below."""

    X: Floats
    y: Floats
    weights: Floats


class ProblemReducer:
    """For an (n, p) X, with (n,) y and `weights`."""

    def __init__(self, geometry: Geometry, y: Floats, weights: Floats) -> None:
        self._geometry = geometry
        self._X = geometry.X
        self._y = y
        self._weights = weights

    def small(self, near: Mask, above: Mask) -> ReducedProblem:
        rows = np.flatnonzero(near)
        X = np.empty((len(rows) + 2, self._X.shape[1]), order="F")
        for column, whole in zip(X.T, self._X.T, strict=True):
            column[:-2] = whole[rows]
        y = np.append(self._y[rows], [0, 0])
        weights = np.append(self._weights[rows], [0, 0])
        for place, side in ((-2, above), (-1, ~above)):
            share = self._weights * (side & ~near)
            weights[place] = share.sum()
            share *= 1 / (weights[place] or 1.0)
            X[place] = self.mean_row(share)
            y[place] = share @ self._y
        return ReducedProblem(X=X, y=y, weights=weights)

    def mean_row(self, share: Floats) -> Floats:
        """A constant column stays exactly constant, or it would no longer be the intercept."""
        highest = self._geometry.highest
        return np.where(highest == self._geometry.lowest, highest, share @ self._X)

    def resid(self, coef: Floats) -> Floats:
        """The (n,) residuals of (p,) coefficients, with 0 for one that is only rounding."""
        resid = self._y - self._X @ coef
        resid[np.abs(resid) <= _ON_THE_PLANE * (self._geometry.column_size @ np.abs(coef))] = 0.0
        return resid
