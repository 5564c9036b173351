"""What a fit comes down to: a rule from rows to predictions."""

from dataclasses import dataclass

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.data.design import Design
from qavg.data.rows import Rows


@dataclass(frozen=True)
class Plane:
    """One coefficient for each column."""

    coef: Floats

    def __call__(self, rows: Rows) -> Floats:
        return rows.X @ self.coef


@dataclass(frozen=True)
class Regimes:
    """A weighted average of m threshold models."""

    weights: Floats  # (m,)
    variable: Ints  # (m,): which column of the rows' threshold variables each splits on
    gamma: Floats  # (m,)
    low: Floats  # (m, p)
    high: Floats  # (m, p)

    @property
    def coef(self) -> Floats:
        """The coefficients below every threshold, then those above."""
        return np.append(self.weights @ self.low, self.weights @ self.high)

    def each(self, rows: Rows) -> Floats:
        """The (m, n) predictions of the single models."""
        by = threshold_variables(rows).T[self.variable]
        gamma = self.gamma if isinstance(rows, Design) else _in_either_precision(self.gamma)
        return np.where(by <= gamma[:, None], self.low @ rows.X.T, self.high @ rows.X.T)

    def take(self, models: Ints) -> "Regimes":
        return Regimes(*(values[models] for values in vars(self).values()))

    def __call__(self, rows: Rows) -> Floats:
        used = np.flatnonzero(self.weights)
        blocks = np.array_split(used, len(used) * len(rows.X) // 4_000_000 + 1)
        total = sum(self.weights[block] @ self.take(block).each(rows) for block in blocks)
        return np.where(np.isnan(threshold_variables(rows)).any(axis=1), np.nan, total)


def _in_either_precision(gamma: Floats) -> Floats:
    """The larger of each threshold's float32 and float64 forms, since new rows may have either."""
    with np.errstate(over="ignore"):
        stored = gamma.astype(np.float32)
    written = stored.astype(str).astype(float)
    has_both = ((gamma == stored) | (gamma == written)) & (stored != np.round(stored))
    return np.where(has_both, np.maximum(stored, written), gamma)


def threshold_variables(rows: Rows) -> Floats:
    """An (n, variables) array."""
    return rows.by
