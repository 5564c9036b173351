"""Which thresholds are tried, and the search among them for one set of columns."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qavg.core import checks
from qavg.core.arrays import Floats, Ints
from qavg.core.loss import first_least, quantile
from qavg.data.design import Design
from qavg.ensemble.fits import join
from qavg.exceptions import ArgumentError
from qavg.methods.threshold.sweeps import Splits, sweep
from qavg.solver.simplex import Want


class Sorted(NamedTuple):
    """One threshold variable's order, and the thresholds to try on it."""

    order: Ints
    gammas: Floats
    cuts: Ints  # the rows at or below each
    smaller: Floats  # the size of the smaller regime at each

    def leaving(self, rows: float) -> "Sorted":
        """The thresholds that leave each regime this many rows."""
        ok = self.smaller >= max(rows - 1e-9, 1e-300)
        return Sorted(self.order, self.gammas[ok], self.cuts[ok], self.smaller[ok])


@dataclass(frozen=True)
class Found:
    """The m thresholds kept for one set of columns, and the fits there."""

    variable: Ints
    gamma: Floats
    cut: Ints
    splits: Splits


@dataclass(frozen=True)
class ThresholdGrid:
    """The options `gamma`, `grid` and `rows_per_coef`."""

    gamma: float | str
    levels: list[float] | None
    rows_per_coef: float

    @staticmethod
    def of(gamma: Any, grid: Any, rows_per_coef: Any) -> "ThresholdGrid":
        if checks.is_number(gamma):
            checks.unused("when gamma is a number", grid=grid is not None)
        elif not isinstance(gamma, str) or gamma not in ("estimate", "average"):
            raise ArgumentError(f"gamma must be 'estimate', 'average' or a number, not {gamma!r}.")
        if not checks.is_number(rows_per_coef) or rows_per_coef < 1:
            raise ArgumentError(f"rows_per_coef must be at least 1, not {rows_per_coef!r}.")
        levels = (
            None
            if grid is None
            else [checks.fraction("A quantile in grid", q) for q in np.ravel(grid).tolist()]
        )
        return ThresholdGrid(gamma, levels, rows_per_coef)

    def needed(self, columns: list[int]) -> int:
        return math.ceil(self.rows_per_coef * len(columns))

    def sort(self, by: Floats, counts: Floats) -> Sorted:
        gammas = np.unique(by)
        if not isinstance(self.gamma, str):
            gammas = np.array([_fixed_threshold(self.gamma, by)])
        elif self.levels is not None:
            gammas = np.unique([quantile(by, level, counts) for level in self.levels])
        order = np.argsort(by, kind="stable")
        cuts, below = (
            np.searchsorted(by[order], gammas, "right"),
            np.append(0, counts[order].cumsum()),
        )
        return Sorted(order, gammas, cuts, np.minimum(below[cuts], below[-1] - below[cuts]))


def _fixed_threshold(gamma: float, by: Floats) -> float:
    """A float32 0.2 holds a little more than 0.2, and still belongs at or below that threshold."""
    written = checks.as_written(gamma)
    with np.errstate(over="ignore"):
        stored = float(np.float32(written))
        is_float32 = (by == stored).any() and (by.astype(np.float32) == by).all()
    # A whole number is exact in float32, so a threshold just below one is meant to be.
    return max(written, stored) if is_float32 and not stored.is_integer() else written


def search(
    design: Design, tau: float | None, columns: list[int], sorts: list[Sorted], every: bool,
    left_out: bool = False,
) -> Found | None:  # fmt: skip
    """The fits at `every` threshold of all the variables, or at the best; None if there is none."""
    variable = np.concatenate([np.full(len(s.cuts), v) for v, s in enumerate(sorts)])
    gamma, cut = (
        np.concatenate(parts) for parts in zip(*((s.gammas, s.cuts) for s in sorts), strict=True)
    )
    if not len(cut):
        return None
    want: Want = "left_out" if left_out else "nothing"
    if every:
        sweeps = [sweep(design, tau, columns, s.order, s.cuts, want) for s in sorts if len(s.cuts)]
        return Found(variable, gamma, cut, join(sweeps))
    losses = np.empty(0)
    for each in sorts:
        losses = np.append(losses, _losses(design, tau, columns, each, losses.min(initial=np.inf)))
    best = [first_least(losses)]
    splits = sweep(design, tau, columns, sorts[variable[best[0]]].order, cut[best], want)
    return Found(variable[best], gamma[best], cut[best], splits)


def _losses(
    design: Design, tau: float | None, columns: list[int], sort: Sorted, bound: float
) -> Floats:
    """The loss at each threshold, or infinity where it is certainly not the least.

    A regime's loss cannot fall as it gains rows. So between two thresholds, the loss is at least
    the low regime's at the first plus the high regime's at the second.
    """
    m = len(sort.cuts)
    low, high = np.full(m, np.inf), np.full(m, np.inf)
    step = 1 if tau is None else 8  # least squares is too quick to gain from this
    trying = np.unique(np.r_[0:m:step, m - 1]) if m else np.empty(0, int)
    while len(trying):
        splits = sweep(design, tau, columns, sort.order, sort.cuts[trying], "loss_only")
        low[trying], high[trying] = splits.low_loss, splits.loss - splits.low_loss
        known, bound = np.flatnonzero(low < np.inf), min(bound, splits.loss.min())
        left, right = known[:-1], known[1:]
        open_ = (right - left > 1) & (low[left] + high[right] <= bound * (1 + 1e-9))
        trying = (left + right)[open_] // 2
    return low + high
