"""The exact fit, from a plane that is close to it: only the rows near that are solved for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.parallel.piece import checkpoint
from qavg.exceptions import SolverError
from qavg.solver.geometry import Geometry
from qavg.solver.merged import ProblemReducer, ReducedProblem
from qavg.solver.simplex import NO_HINT, Solution, simplex

_REPAIRS = 10  # times that rows on the wrong side are added; it affects only speed
_SPANNED = 1e-12  # a row keeps to a dependence among columns if it misses by this share or less

SmallSolver: TypeAlias = Callable[[ReducedProblem], Solution]


@dataclass(frozen=True, eq=False)
class LargeRegression:
    """The weighted check loss of y on n rows of p columns."""

    geometry: Geometry
    y: Floats
    tau: float
    weights: Floats

    @property
    def X(self) -> Floats:
        return self.geometry.X

    def simplex(self, hint: Ints) -> Solution:
        return simplex(self.X, self.y, self.tau, self.weights, hint)


def at_rank(values: Floats, rank: int) -> float:
    """The value that has so many before it, in rising order."""
    return float(np.partition(values, rank)[rank])


def nearest(distance: Floats, count: int) -> Mask:
    """So many rows, and any others that are as near as the last."""
    count = min(count, len(distance) - 1)
    return np.asarray(distance <= at_rank(distance, count))


def solve_near(
    problem: LargeRegression,
    near: Mask,
    above: Mask,
    hint: Ints = NO_HINT,
    first: SmallSolver | None = None,
) -> Solution | None:
    """Solve with the far rows on each side merged into one; None if many are on the wrong side.

    The simplex method does that, from the rows in `hint`, unless there is another way for the
    `first` time.
    """
    weights = problem.weights
    merger = ProblemReducer(problem.geometry, problem.y, weights)
    is_used = weights > 0
    basis = hint[near[hint]]
    for _ in range(_REPAIRS):
        checkpoint()
        rows = np.flatnonzero(near)
        small = merger.small(near, above)
        try:
            part = first(small) if first else _by_simplex(small, problem.tau, rows, basis)
        except SolverError:  # the columns may be nearer to dependent on these rows than on all
            break
        first = None
        basis = rows[part.basis[part.basis < len(rows)]]
        resid = merger.resid(part.coef)
        wrong = (above & (resid < 0)) | (~above & (resid > 0))
        if not part.kept.all():
            wrong |= _unspanned(problem.X, small.X[part.basis], part)
        wrong &= is_used & ~near
        if len(basis) < len(part.basis):  # a merged row is on the plane, and so are all of its own
            wrong |= is_used & ~near & (resid == 0)
        elif not wrong.any():
            resid *= is_used
            resid[rows] = part.resid[:-2]
            dual = weights * _far_slopes(problem.tau, small, part, above)
            dual[rows] = part.dual[:-2]
            return Solution(coef=part.coef, kept=part.kept, basis=basis, resid=resid, dual=dual)
        if not 0 < np.count_nonzero(wrong) <= len(rows):
            break
        near = near | wrong
    return None


def _by_simplex(small: ReducedProblem, tau: float, rows: Ints, basis: Ints) -> Solution:
    """`rows` are the near ones, and `basis` some of those."""
    return simplex(small.X, small.y, tau, small.weights, np.searchsorted(rows, basis))


def _far_slopes(tau: float, small: ReducedProblem, part: Solution, above: Mask) -> Floats:
    """For each row, the dual solution of its side's merged row, for a unit of weight."""
    slopes = tau - ~above
    for place, side in ((-2, above), (-1, ~above)):
        # On the plane, a merged row may count as on the other side, and then so do its own.
        if part.resid[place] == 0 and small.weights[place] > 0:
            slopes[side] = part.dual[place] / small.weights[place]
    return np.asarray(slopes)


def _unspanned(X: Floats, basis_rows: Floats, part: Solution) -> Mask:
    """The rows of X that contradict a dependence among the columns of the (rank, p) basis rows."""
    column_size = np.abs(basis_rows).max(axis=0, initial=0)
    directions = part.null_space(basis_rows)
    found = np.zeros(len(X), bool)
    for direction in directions.T:
        found |= np.abs(X @ direction) > _SPANNED * (column_size @ abs(direction))
    return found
