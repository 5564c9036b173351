"""Rules that predict several quantiles in one pass, and the rule for each of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.data.rows import Rows
from qavg.results.predictor import Predictor


class Joint(Protocol):
    """Plain data that gives each row a prediction at each of k quantiles."""

    @property
    def nbytes(self) -> int: ...

    def apply_all(self, rows: Rows) -> Floats:
        """The (k, n) predictions, without the offset."""


@dataclass(frozen=True, kw_only=True)
class Level:
    """The `Rule` for one of the quantiles of a `Joint`."""

    joint: Joint
    place: int
    coef: Floats  # of the nearest plane; predictions do not use it

    @property
    def nbytes(self) -> int:
        return self.joint.nbytes + self.coef.nbytes

    def labels(self, columns: list[str]) -> list[str]:
        return columns

    def apply(self, rows: Rows) -> Floats:
        return np.asarray(self.joint.apply_all(rows)[self.place])


@dataclass(frozen=True, kw_only=True)
class Uncrossed:
    """A `Joint` whose quantiles are sorted, as they will be once each has its shift."""

    crossing: Joint
    ranks: Ints  # (k,): of the quantiles
    shifts: Floats  # (k,): of calibration

    @property
    def nbytes(self) -> int:
        return self.crossing.nbytes

    def apply_all(self, rows: Rows) -> Floats:
        shifts = self.shifts[:, None]
        return np.sort(self.crossing.apply_all(rows) + shifts, axis=0)[self.ranks] - shifts


def uncrossed(levels: Sequence[Level], taus: Sequence[float], shifts: Floats) -> list[Level]:
    """All the levels of one `Joint`, in their order, made never to cross."""
    joint = Uncrossed(crossing=levels[0].joint, ranks=np.argsort(np.argsort(taus)), shifts=shifts)
    return [replace(level, joint=joint) for level in levels]


def predict_together(predictors: Sequence[Predictor], rows: Rows) -> Floats:
    """The (n, k) values of k predictors. A `Joint` that they share is applied once."""
    applied: dict[int, Floats] = {}
    columns = []
    for predictor in predictors:
        rule = predictor.rule
        if not isinstance(rule, Level):
            columns.append(predictor.values(rows))
            continue
        if id(rule.joint) not in applied:
            applied[id(rule.joint)] = rule.joint.apply_all(rows)
        columns.append(predictor.finished(applied[id(rule.joint)][rule.place], rows))
    return np.column_stack(columns)
