"""Which thresholds are tried."""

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

_SUM_ROUNDING = 1e-9  # of the weights in a regime


class SortedVariable(NamedTuple):
    """One threshold variable's order, and the thresholds to try on it."""

    order: Ints
    gammas: Floats
    cuts: Ints  # the rows at or below each
    smaller: Floats  # the size of the smaller regime at each

    def leaving(self, rows: float) -> "SortedVariable":
        """The thresholds that leave each regime this many rows, and never none."""
        return self.where(self.smaller >= max(rows - _SUM_ROUNDING, LEAST_POSITIVE))

    def where(self, ok: Mask) -> "SortedVariable":
        return self._replace(gammas=self.gammas[ok], cuts=self.cuts[ok], smaller=self.smaller[ok])


@dataclass(frozen=True, kw_only=True)
class ThresholdGrid:
    """The options `gamma`, `grid` and `rows_per_coef`."""

    gamma: Gamma
    levels: list[float] | None
    rows_per_coef: float

    @staticmethod
    def of(gamma: Gamma, grid: object, rows_per_coef: float) -> "ThresholdGrid":
        if checks.is_number(gamma):
            checks.unused("when gamma is a number", grid=grid is not None)
        elif not isinstance(gamma, str) or gamma not in ("estimate", "average"):
            raise ArgumentError(f"gamma must be 'estimate', 'average' or a number, not {gamma!r}.")
        if not checks.is_number(rows_per_coef) or rows_per_coef < 1:
            raise ArgumentError(f"rows_per_coef must be at least 1, not {rows_per_coef!r}.")
        levels = None
        if grid is not None:
            given = np.asarray(grid).ravel().tolist()
            levels = [checks.fraction("A quantile in grid", level) for level in given]
        return ThresholdGrid(gamma=gamma, levels=levels, rows_per_coef=rows_per_coef)

    def needed(self, columns: list[int]) -> int:
        """The rows that each regime of this model needs."""
        return math.ceil(self.rows_per_coef * len(columns))

    def sort_each(self, design: Design) -> list[SortedVariable]:
        return [self.sort(by, design.counts) for by in threshold_variables(design).T]

    def sort(self, by: Floats, counts: Floats) -> SortedVariable:
        if not isinstance(self.gamma, str):
            gammas = np.array([_fixed_threshold(self.gamma, by)])
        elif self.levels is not None:
            gammas = np.unique([quantile(by, level, counts) for level in self.levels])
        else:
            gammas = np.unique(by)
        order = np.argsort(by, kind="stable")
        cuts = np.searchsorted(by[order], gammas, "right")
        below = np.append(0, counts[order].cumsum())
        smaller = np.minimum(below[cuts], below[-1] - below[cuts])
        return SortedVariable(order=order, gammas=gammas, cuts=cuts, smaller=smaller)


def _fixed_threshold(gamma: float, by: Floats) -> float:
    """A float32 0.2 holds a little more than 0.2, and still belongs at or below that threshold."""
    written = checks.as_written(gamma)
    with np.errstate(over="ignore"):
        stored = float(np.float32(written))
        is_float32 = (by == stored).any() and (by.astype(np.float32) == by).all()
    # A whole number is exact in float32, so a threshold just below one is meant to be.
    return max(written, stored) if is_float32 and not stored.is_integer() else written
