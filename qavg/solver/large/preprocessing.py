"""A smaller problem in which the far rows on each side of a plane are merged into one.

Merging can only lower the loss, and leaves it unchanged where every far row is on its side. So
such a solution is the full problem's, ties included (Portnoy and Koenker 1997).

The exact fit, from a plane that is close to it: only the rows near that are solved for.

A large fit from the basis of a similar one: at the next quantile, or in a bootstrap draw.

The plane through that basis is close, so the rows near it are all that need solving for. How many
those are follows from the gradient there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.parallel.tasks import checkpoint
from qavg.exceptions import SolverError
from qavg.solver.large.geometry import Geometry
from qavg.solver.simplex.solve import NO_HINT, Solution, simplex

_ON_THE_PLANE = 4e-16  # two roundings, relative to the largest that a fitted value's terms can be

_REPAIRS = 10  # times that rows on the wrong side are added; it affects only speed
_SPANNED = 1e-12  # a row keeps to a dependence among columns if it misses by this share or less

# These affect only speed.
_FULL_ENOUGH = 0.9  # a hint with fewer rows for each column gives no useful plane
_REACH = 3.0  # the near rows reach so many times as far as the plane typically moves, on each side
_SPARE_PER_COLUMN = 4  # rows
_GROWTH = 3  # of the near rows, if they prove too few
# A fresh start is quicker than pivots on a larger share of the rows, or on more work than this
# many passes over X; a pivot's work grows with the columns, and so does their number.
_MOST_ROWS = 0.5
_MOST_PASSES = 40


class ReducedProblem(NamedTuple):
    """The near rows in their order, then those above as one, then those below."""

    X: Floats
    y: Floats
    weights: Floats


class ProblemReducer:
    """For an (n, p) X, with (n,) y and `weights`."""

    def __init__(self, geometry: Geometry, y: Floats, weights: Floats) -> None:
        self._geometry = geometry
        self._X = geometry.X
        self._y = y
        self._weights = weights

    def small(self, near: Mask, above: Mask) -> ReducedProblem:
        rows = np.flatnonzero(near)
        X = np.empty((len(rows) + 2, self._X.shape[1]), order="F")
        for column, whole in zip(X.T, self._X.T, strict=True):
            column[:-2] = whole[rows]
        y = np.append(self._y[rows], [0, 0])
        weights = np.append(self._weights[rows], [0, 0])
        for place, side in ((-2, above), (-1, ~above)):
            share = self._weights * (side & ~near)
            weights[place] = share.sum()
            share *= 1 / (weights[place] or 1.0)
            X[place] = self.mean_row(share)
            y[place] = share @ self._y
        return ReducedProblem(X=X, y=y, weights=weights)

    def mean_row(self, share: Floats) -> Floats:
        """A constant column stays exactly constant, or it would no longer be the intercept."""
        highest = self._geometry.highest
        return np.where(highest == self._geometry.lowest, highest, share @ self._X)

    def resid(self, coef: Floats) -> Floats:
        """The (n,) residuals of (p,) coefficients, with 0 for one that is only rounding."""
        resid = self._y - self._X @ coef
        resid[np.abs(resid) <= _ON_THE_PLANE * (self._geometry.column_size @ np.abs(coef))] = 0.0
        return resid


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


def solve_warm(problem: LargeRegression, hint: Ints) -> Solution | None:
    """None if the hint is not close enough to be of use."""
    X = problem.X
    n, p = X.shape
    rows = np.asarray(hint, np.int64)
    if not _FULL_ENOUGH * p <= len(rows) <= p or rows.max() >= n:
        return None
    ones = np.ones(len(rows))
    try:
        plane = simplex(X[rows], problem.y[rows], problem.tau, ones, np.arange(len(rows)))
    except SolverError:
        return None
    resid = problem.y - X @ plane.coef
    scores = _scores(problem, resid)
    lacking = scores.sum()  # rows below the plane
    if abs(lacking) > p and problem.geometry.has_intercept:
        # Most of the move to another quantile is that of the intercept.
        rank = int(np.clip(np.count_nonzero(resid < 0) + lacking, 0, n - 1))
        resid -= at_rank(resid, rank)
        scores = _scores(problem, resid)

    distance = np.abs(resid) / problem.geometry.root_leverage
    count = _rows_in_doubt(problem.geometry, scores) + _SPARE_PER_COLUMN * p
    while count < n * min(_MOST_ROWS, _MOST_PASSES / p):
        within = nearest(distance, count)
        near = within & (problem.weights > 0)
        rows = np.flatnonzero(near)
        start = rows[nearest(distance[rows], p - 1)] if len(rows) else rows
        solution = solve_near(problem, near, resid > 0, start)
        if solution is not None:
            return solution
        count = _GROWTH * np.count_nonzero(within)
    return None


def _scores(problem: LargeRegression, resid: Floats) -> Floats:
    """The slope of each row's loss, with weights that have a mean of 1."""
    scores: Floats = np.subtract(problem.tau, resid < 0)
    scores *= problem.weights
    scores *= len(resid) / problem.weights.sum()
    return scores


def _rows_in_doubt(geometry: Geometry, scores: Floats) -> int:
    """With orthonormal columns, the optimum is the gradient over the density away.

    A row's fit moves by about 1 / sqrt(n) of that, and a stretch d holds ``n * density * d`` rows.
    """
    gradient = (scores @ geometry.X) @ geometry.whiten
    return int(2 * _REACH * np.linalg.norm(gradient) * np.sqrt(len(scores)))
