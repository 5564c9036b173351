"""Rules that predict several quantiles in one pass, and the rule for each of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.stored import stored
from qavg.data.rows import Rows
from qavg.results.predictor import PredictionRule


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
