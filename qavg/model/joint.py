"""Prediction rules that serve several quantiles in one pass, as in `hinges`, `stack` and `auto`.

A `JointRule` predicts at k quantiles together. Each quantile's result holds a `JointComponent`,
which picks its own row of those predictions. `Rearranged` sorts them so that they never cross (the
rearrangement of Chernozhukov, Fernández-Val and Galichon 2010).

Such rules need not be linear, so they have no coefficients. `params` shows those of the "nearest
plane" instead: the least squares regression of the fitted values on the design's columns.

A "shift" is the constant that calibration adds to all predictions at one quantile (see `model`).
`PredictionRule` and `Predictor` are in `predictor`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.stored import stored
from qavg.data.design.design import Design
from qavg.data.matrix import Rows
from qavg.data.sparse_matrix import SparseColumns
from qavg.model.predictor import PredictionRule
from qavg.solver.simplex.tableau import DEPENDENT
from qavg.solver.sparse.projection import SparseLeastSquares


class JointRule(Protocol):
    """Plain data that gives each row a prediction at each of k quantiles."""

    @property
    def nbytes(self) -> int:
        """The memory that the rule takes, in bytes."""

    def apply_all(self, rows: Rows) -> Floats:
        """The (k, n) predictions, without the offset."""


@stored("level")
@dataclass(frozen=True, kw_only=True)
class JointComponent:
    """The `PredictionRule` for one of the quantiles of a `JointRule`."""

    joint: JointRule
    place: int  # the quantile's position among the k of `joint`
    coef: Floats  # (p,): of the nearest plane; predictions do not use it

    @property
    def nbytes(self) -> int:
        return self.joint.nbytes + self.coef.nbytes

    def labels(self, columns: list[str]) -> list[str]:
        return columns

    def apply(self, rows: Rows) -> Floats:
        return np.asarray(self.joint.apply_all(rows)[self.place])


def apply_each(rules: Sequence[PredictionRule], rows: Rows) -> Floats:
    """The (k, n) predictions of k rules. A `JointRule` that they share is applied once."""
    applied: dict[int, Floats] = {}
    each = []
    for rule in rules:
        if not isinstance(rule, JointComponent):
            each.append(rule.apply(rows))
            continue
        if id(rule.joint) not in applied:
            applied[id(rule.joint)] = rule.joint.apply_all(rows)
        each.append(applied[id(rule.joint)][rule.place])
    return np.array(each)


def sort_quantiles(taus: Sequence[float], values: Floats) -> Floats:
    """Sort the (k, n) predictions of each row, so that they rise with the k `taus`.

    The quantiles may be in any order, and the result keeps that order.
    """
    ranks = np.argsort(np.argsort(taus))
    return np.sort(values, axis=0)[ranks]


@stored("uncrossed", shared=True)
@dataclass(frozen=True, kw_only=True)
class Rearranged:
    """A `JointRule` that sorts the predictions of k rules, so that the quantiles never cross.

    It is the calibrated predictions that must not cross. So the shifts are added before sorting,
    and taken off afterwards, since each `Predictor` adds its own again.
    """

    levels: list[JointComponent]  # the unsorted rule at each of `taus`
    taus: list[float]
    shifts: Floats  # (k,): the calibration shift at each of `taus`

    @property
    def nbytes(self) -> int:
        return sum({id(level.joint): level.nbytes for level in self.levels}.values())

    def apply_all(self, rows: Rows) -> Floats:
        shifts = self.shifts[:, None]
        return sort_quantiles(self.taus, apply_each(self.levels, rows) + shifts) - shifts


def without_crossing(
    rules: list[JointComponent], taus: Sequence[float], shifts: Floats
) -> list[JointComponent]:
    """Replace the rule at each of `taus` with its component of one `Rearranged` rule."""
    joint = Rearranged(levels=rules, taus=list(taus), shifts=shifts)
    return [replace(rule, joint=joint, place=place) for place, rule in enumerate(rules)]


def nearest_planes(design: Design, fitted: Floats) -> Floats:
    """Regress (k, n) fitted values on the design's columns, by weighted least squares.

    Returns the (k, p) coefficients, which are NaN if there are more columns than rows.
    """
    if design.width > len(design):
        return np.full((len(fitted), design.width), np.nan)
    matrix = design.matrix
    if not isinstance(matrix, SparseColumns):
        return _dense_least_squares(design, fitted)
    coef = np.zeros((len(fitted), design.width))
    # Only linearly independent columns are fitted; the others keep a coefficient of 0.
    kept = np.flatnonzero(matrix.independent().kept)
    if len(kept):
        columns = SparseLeastSquares(matrix.values[:, kept])
        projection = columns.weighted(design.weights)
        coef[:, kept[columns.kept]] = [projection.coef(values) for values in fitted]
    return coef


def _dense_least_squares(design: Design, fitted: Floats) -> Floats:
    """`nearest_planes` for a dense matrix. Collinear columns get the solution of least norm."""
    X = design.matrix.dense()
    origin = np.zeros(design.width)
    if design.intercept:  # subtracting the first row avoids cancellation in columns such as dates
        origin[1:] = X[0, 1:]
    root_weights = np.sqrt(design.counts)[:, None]
    weighted = root_weights * (X - origin)
    scale = np.abs(weighted).max(axis=0)
    scale[scale == 0] = np.inf
    coef = np.linalg.lstsq(weighted / scale, root_weights * fitted.T, rcond=DEPENDENT)[0].T / scale
    if design.intercept:
        coef[:, 0] -= coef @ origin / X[0, 0]
    return np.asarray(coef)
