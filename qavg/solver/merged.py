"""A smaller problem in which the far rows on each side of a plane are merged into one.

Merging can only lower the loss, and leaves it unchanged where every far row is on its side. So
such a solution is the full problem's, ties included (Portnoy and Koenker 1997).
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Mask

_BLOCK = 16384  # rows at a time, so that no copy of X is made
_LEAST_ROOT_LEVERAGE = 1e-150  # keeps a row of zeros from dividing by zero
_ON_THE_PLANE = 4e-16  # two roundings, relative to the largest that a fitted value's terms can be


class Small(NamedTuple):
    """The near rows in their order, then those above as one, then those below."""

    X: Floats
    y: Floats
    weights: Floats


class Merger:
    """For an (n, p) X, with (n,) y and `weights`."""

    def __init__(self, X: Floats, y: Floats, weights: Floats) -> None:
        self._X = X
        self._y = y
        self._weights = weights
        self._highest = X.max(axis=0)
        self._lowest = X.min(axis=0)
        self._column_size = np.maximum(self._highest, -self._lowest)

    def small(self, near: Mask, above: Mask) -> Small:
        rows = np.flatnonzero(near)
        X = np.empty((len(rows) + 2, self._X.shape[1]), order="F")
        np.take(self._X.T, rows, axis=1, out=X.T[:, :-2], mode="clip")
        y = np.append(self._y[rows], [0, 0])
        weights = np.append(self._weights[rows], [0, 0])
        for place, side in ((-2, above), (-1, ~above)):
            share = self._weights * (side & ~near)
            weights[place] = share.sum()
            share /= weights[place] or 1.0
            X[place] = self.mean_row(share)
            y[place] = share @ self._y
        return Small(X=X, y=y, weights=weights)

    def mean_row(self, share: Floats) -> Floats:
        """A constant column stays exactly constant, or it would no longer be the intercept."""
        return np.where(self._highest == self._lowest, self._highest, share @ self._X)

    def resid(self, coef: Floats) -> Floats:
        """The (n,) residuals of (p,) coefficients, with 0 for one that is only rounding."""
        resid = self._y - self._X @ coef
        resid[np.abs(resid) <= _ON_THE_PLANE * (self._column_size @ np.abs(coef))] = 0.0
        return resid


def root_leverage(X: Floats, whiten: Floats) -> Floats:
    """The (n,) lengths of the rows of ``X @ whiten``: how far a move of the plane shifts each."""
    leverage = np.empty(len(X))
    for start in range(0, len(X), _BLOCK):
        block = whiten.T @ X[start : start + _BLOCK].T
        leverage[start : start + _BLOCK] = np.einsum("ji,ji->i", block, block)
    np.sqrt(leverage, out=leverage)
    return leverage + _LEAST_ROOT_LEVERAGE


def common_level(X: Floats) -> Floats:
    """For each column, a level whose size would cost a merged row digits, as that of dates does.

    It is 0 unless the first column is constant, and subtracting it loses no digit (Sterbenz).
    """
    lowest = X.min(axis=0)
    highest = X.max(axis=0)
    is_exact = (highest <= 2 * lowest) | (lowest >= 2 * highest)
    is_exact[0] = False
    has_intercept = lowest[0] == highest[0] != 0
    return np.where(is_exact & has_intercept, lowest, 0.0)


def at_level(coef: Floats, level: Floats, X: Floats) -> Floats:
    """The (m, p) coefficients of ``X - level``, as those of X."""
    restored = coef.copy()
    if level.any():
        restored[:, 0] -= coef @ level / X[0, 0]
    return restored
