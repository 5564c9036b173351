"""Rules that predict several quantiles in one pass, and the rule for each of them.

The plane nearest to fitted values, which stands in for the coefficients of a bent fit.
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
    def nbytes(self) -> int: ...

    def apply_all(self, rows: Rows) -> Floats:
        """The (k, n) predictions, without the offset."""


@stored("level")
@dataclass(frozen=True, kw_only=True)
class JointComponent:
    """The `PredictionRule` for one of the quantiles of a `JointRule`."""

    joint: JointRule
    place: int
    coef: Floats  # of the nearest plane; predictions do not use it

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


def in_order_of(taus: Sequence[float], values: Floats) -> Floats:
    """The (k, n) predictions at k quantiles, rearranged so that no row's cross."""
    ranks = np.argsort(np.argsort(taus))
    return np.sort(values, axis=0)[ranks]


@stored("uncrossed", shared=True)
@dataclass(frozen=True, kw_only=True)
class Rearranged:
    """A `JointRule` whose quantiles are sorted, as they will be once each has its shift."""

    levels: list[JointComponent]
    taus: list[float]
    shifts: Floats  # (k,): of calibration

    @property
    def nbytes(self) -> int:
        return sum({id(level.joint): level.nbytes for level in self.levels}.values())

    def apply_all(self, rows: Rows) -> Floats:
        shifts = self.shifts[:, None]
        return in_order_of(self.taus, apply_each(self.levels, rows) + shifts) - shifts


def rearranged(
    levels: list[JointComponent], taus: Sequence[float], shifts: Floats
) -> list[JointComponent]:
    """The same rules, made never to cross."""
    joint = Rearranged(levels=levels, taus=list(taus), shifts=shifts)
    return [replace(level, joint=joint, place=place) for place, level in enumerate(levels)]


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
