"""The thresholds that a threshold regression tries.

A threshold regression has two "regimes", each with its own coefficients: the low one is the rows
whose threshold variable is at most the threshold gamma, and the high one is the other rows. A
threshold is "admissible" if it leaves each regime enough rows. A threshold autoregression has
several threshold variables, which are lags of the series.

`ThresholdGrid` holds the user's options. For each threshold variable it makes a `SortedVariable`:
the rows in that variable's order, and where each threshold cuts them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qavg.core import checks
from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints, Mask
from qavg.core.loss import quantile
from qavg.core.types import Gamma
from qavg.data.design.design import Design
from qavg.exceptions import ArgumentError
from qavg.methods.threshold.regimes import threshold_variables

_SUM_ROUNDING = 1e-9  # the rounding error allowed in the sum of a regime's weights


@dataclass(frozen=True, kw_only=True)
class ThresholdGrid:
    """The options `gamma`, `grid` and `rows_per_coef`, checked."""

    gamma: Gamma  # a fixed threshold; or "estimate" the best one, or "average" over all
    levels: list[float] | None  # the quantiles of the variable to try; None for every value
    rows_per_coef: float  # the rows that a regime needs for each of its coefficients

    @staticmethod
    def of(gamma: Gamma, grid: object, rows_per_coef: float) -> "ThresholdGrid":
        if checks.is_number(gamma):
            checks.refuse_unused("when gamma is a number", grid=grid is not None)
        elif not isinstance(gamma, str) or gamma not in ("estimate", "average"):
            raise ArgumentError(f"gamma must be 'estimate', 'average' or a number, not {gamma!r}.")
        if not checks.is_number(rows_per_coef) or rows_per_coef < 1:
            raise ArgumentError(f"rows_per_coef must be at least 1, not {rows_per_coef!r}.")
        levels = None
        if grid is not None:
            given = np.asarray(grid).ravel().tolist()
            levels = [checks.fraction("A quantile in grid", level) for level in given]
        return ThresholdGrid(gamma=gamma, levels=levels, rows_per_coef=rows_per_coef)

    def min_rows(self, columns: list[int]) -> int:
        """The rows that each regime needs, in a model with these columns."""
        return math.ceil(self.rows_per_coef * len(columns))

    def sort_each(self, design: Design) -> list["SortedVariable"]:
        return [self.sort(by, design.counts) for by in threshold_variables(design).T]

    def sort(self, by: Floats, counts: Floats) -> "SortedVariable":
        """Sort the rows by the (n,) variable `by`, and list its thresholds, admissible or not."""
        if not isinstance(self.gamma, str):
            gammas = np.array([_fixed_threshold(self.gamma, by)])
        elif self.levels is not None:
            gammas = np.unique([quantile(by, level, counts) for level in self.levels])
        else:
            gammas = np.unique(by)
        order = np.argsort(by, kind="stable")
        cuts = np.searchsorted(by[order], gammas, "right")
        below = np.append(0, counts[order].cumsum())
        smaller_regime = np.minimum(below[cuts], below[-1] - below[cuts])
        return SortedVariable(order=order, gammas=gammas, cuts=cuts, smaller_regime=smaller_regime)


class SortedVariable(NamedTuple):
    """The rows in the order of one threshold variable, and m thresholds to try on it."""

    order: Ints  # (n,): the rows, by rising value of the variable
    gammas: Floats  # (m,): the thresholds, rising
    cuts: Ints  # (m,): the number of rows at or below each threshold
    smaller_regime: Floats  # (m,): the weighted number of rows in the smaller regime

    def admissible(self, rows: float) -> "SortedVariable":
        """Only the thresholds that leave each regime at least this many rows, and never none."""
        return self.where(self.smaller_regime >= max(rows - _SUM_ROUNDING, LEAST_POSITIVE))

    def where(self, keep: Mask) -> "SortedVariable":
        return self._replace(
            gammas=self.gammas[keep], cuts=self.cuts[keep], smaller_regime=self.smaller_regime[keep]
        )


def _fixed_threshold(gamma: float, by: Floats) -> float:
    """The user's threshold, raised to its float32 value if `by` came as float32 and has that value.

    A float32 0.2 is a little more than 0.2, and still belongs at or below the threshold 0.2.
    """
    written = checks.as_written(gamma)
    with np.errstate(over="ignore"):
        single = float(np.float32(written))
        is_float32 = (by == single).any() and (by.astype(np.float32) == by).all()
    # Whole numbers are exact in float32. So a threshold such as 2.99999999, which rounds to 3, was
    # meant to exclude 3, and is not raised.
    return max(written, single) if is_float32 and not single.is_integer() else written
