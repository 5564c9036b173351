"""What the fixed effects leave of other columns, by weighted least squares."""

from dataclasses import replace

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask, Places
from qavg.data.design import Design
from qavg.data.sparse_matrix import non_zeros
from qavg.exceptions import RankWarning, _warn
from qavg.solver.sparse.projection import SparseLeastSquares
from qavg.solver.tableau import DEPENDENT

_ROUNDING = 1e-14  # of a column's size: what is left of it if it is constant in groups but for that
_BLOCK = 20  # columns that are made dense at a time


class WithinTransform:
    """Removes a design's effects from values, under its own weights or under others."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._places = design.columns([])  # the intercept, and the dummies
        effects = non_zeros(design.matrix.select(self._places))
        assert effects is not None
        self._columns = SparseLeastSquares(effects)
        self._plain = self._columns.weighted(design.weights)

    @property
    def rank(self) -> int:
        """The number of effects that can be told apart."""
        return int(self._columns.kept.sum())

    def resid(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Of (n,) or (n, k) values."""
        projection = self._plain if weights is None else self._columns.weighted(weights)
        return projection.resid(values - np.median(values, axis=0))  # a level would cost digits

    def pulled(self, pull: Floats, weights: Floats) -> Floats:
        """The fit of ``pull / weights``. Those may be 0, if the other rows tell every effect."""
        return self._columns.weighted(weights).fitted(pull)

    def columns(self, places: Places) -> Floats:
        """Of some of the design's columns."""
        return self.resid(self._design.matrix.dense(places))

    def coef(self, values: Floats) -> Floats:
        """The effects of (n,) values, as coefficients of all the design's columns."""
        coef = np.zeros(self._design.width)
        coef[np.array(self._places)[self._columns.kept]] = self._plain.coef(values)
        return coef

    def absorbs(self, places: Places) -> Mask:
        """For each of some columns, whether the effects leave nothing of it."""
        absorbed = np.zeros(len(places), bool)
        for start in range(0, len(places), _BLOCK):
            X = self._design.matrix.dense(places[start : start + _BLOCK])
            negligible = DEPENDENT * np.ptp(X, axis=0) + _ROUNDING * np.abs(X).max(axis=0)
            absorbed[start : start + _BLOCK] = np.abs(self.resid(X)).max(axis=0) <= negligible
        return absorbed


def with_absorbed(design: Design) -> Design:
    """With the columns marked that its effects absorb, if it has any; a warning names them."""
    if design.effects is None:
        return design
    slopes = np.arange(len(design.names))[design.shown]
    absorbed = slopes[WithinTransform(design).absorbs(slopes)]
    if len(absorbed):
        _warn(absorbed_note(design, absorbed), RankWarning)
    return replace(design, absorbed=tuple(absorbed.tolist()))


def absorbed_note(design: Design, columns: Ints) -> str:
    return (
        "The fixed effects absorb these columns, as they do any that is constant within groups, "
        f"so their coefficients are NaN: {design.listed(columns)}. Predictions take them as 0."
    )
