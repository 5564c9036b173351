"""The exact fit from an approximate one, by the preprocessing of Portnoy and Koenker (1997).

An approximate fit predicts the sign of every residual but the smallest. The rows with small
residuals are called *near*. The *far* rows above the fit are merged into one pseudo-observation, a
*glob*, which has their total weight and their weighted means of X and y; so are those below. The
near rows and the two globs form the *reduced problem*.

Globbing can only lower the loss, and leaves it unchanged at coefficients where every far residual
has its predicted sign. So if that holds at the solution of the reduced problem, it is the full
problem's solution too, ties included.

`solve_near` solves the reduced problem and checks the signs; every route for large data ends with
it. `solve_warm` takes the approximate fit from the basis of a similar problem, such as the previous
quantile, or the full sample for a bootstrap draw.

Two properties of X come from `Geometry`. `whiten` is a (p, p) matrix for which ``X @ whiten`` has
orthonormal columns. `root_leverage` holds the (n,) norms of that product's rows, the square roots
of the leverages. A change of the fit can move a residual in proportion to its root leverage, so a
row's *distance* from the fit is ``abs(resid) / root_leverage``, and the near rows are the least
distant.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.parallel.tasks import checkpoint
from qavg.exceptions import SolverError
from qavg.solver.large.geometry import Geometry
from qavg.solver.simplex.solve import NO_HINT, Solution, simplex

# A residual is zero within this share, two rounding errors, of a bound on ``abs(x) @ abs(coef)``.
_ZERO_RESID = 4e-16

_REPAIRS = 10  # the most attempts, each with the wrongly signed rows added; affects only speed
_SPANNED = 1e-12  # the relative tolerance within which a row satisfies a dependence among columns

# These affect only speed.
_FULL_ENOUGH = 0.9  # a hint needs this share of p rows to give a useful approximate fit
_REACH = 3.0  # the near rows extend this multiple of the fit's expected move to each side
_SPARE_PER_COLUMN = 4  # further near rows
_GROWTH = 3  # the factor by which the near rows grow, if they prove too few
# A warm start is given up once the near rows reach the share _MOST_ROWS of all rows, or the share
# _MOST_PASSES / p. The pivots number about p, and each passes over the near rows, so the second
# limit holds their work to about _MOST_PASSES passes over X.
_MOST_ROWS = 0.5
_MOST_PASSES = 40


class ReducedProblem(NamedTuple):
    """The m near rows in their order, then the glob of the rows above, then that of those below."""

    X: Floats  # (m + 2, p)
    y: Floats  # (m + 2,)
    weights: Floats  # (m + 2,): 0 for a glob of no rows


class ProblemReducer:
    """Builds reduced problems of one regression, with (n, p) X and (n,) y and `weights`."""

    def __init__(self, geometry: Geometry, y: Floats, weights: Floats) -> None:
        self._geometry = geometry
        self._X = geometry.X
        self._y = y
        self._weights = weights

    def reduce(self, near: Mask, above: Mask) -> ReducedProblem:
        """Keep the `near` rows, and glob the others by whether they are `above`. Both are (n,)."""
        rows = np.flatnonzero(near)
        X = np.empty((len(rows) + 2, self._X.shape[1]), order="F")
        for column, full_column in zip(X.T, self._X.T, strict=True):
            column[:-2] = full_column[rows]
        y = np.append(self._y[rows], [0, 0])
        weights = np.append(self._weights[rows], [0, 0])
        for glob, side in ((-2, above), (-1, ~above)):
            share = self._weights * (side & ~near)
            weights[glob] = share.sum()
            share *= 1 / (weights[glob] or 1.0)
            X[glob] = self.mean_row(share)
            y[glob] = share @ self._y
        return ReducedProblem(X=X, y=y, weights=weights)

    def mean_row(self, share: Floats) -> Floats:
        """The (p,) weighted mean of X's rows, for (n,) weights `share` that sum to 1.

        A constant column stays exactly constant, or it would no longer be recognised as the
        intercept.
        """
        highest = self._geometry.highest  # each column's maximum
        return np.where(highest == self._geometry.lowest, highest, share @ self._X)

    def resid(self, coef: Floats) -> Floats:
        """The (n,) residuals of (p,) coefficients, with 0 for one that is only rounding."""
        resid = self._y - self._X @ coef
        resid[np.abs(resid) <= _ZERO_RESID * (self._geometry.column_max @ np.abs(coef))] = 0.0
        return resid


@dataclass(frozen=True, eq=False)
class LargeRegression:
    """A quantile regression on n rows and p columns, with the cached `Geometry` of its X."""

    geometry: Geometry
    y: Floats  # (n,)
    tau: float
    weights: Floats  # (n,)

    @property
    def X(self) -> Floats:
        return self.geometry.X

    def simplex(self, hint: Ints) -> Solution:
        """Solve by the plain simplex method on all the rows."""
        return simplex(self.X, self.y, self.tau, self.weights, hint)


def solve_near(
    problem: LargeRegression,
    near: Mask,
    above: Mask,
    hint: Ints = NO_HINT,
    first_solver: Callable[[ReducedProblem], Solution] | None = None,
) -> Solution | None:
    """Solve the full problem exactly through a reduced one; None if the near rows do not suffice.

    The (n,) masks mark the rows to keep, and those whose residuals are predicted to be positive.
    Far rows that turn out to have the wrong sign become near, and the reduced problem is solved
    again, unless they outnumber the near rows.

    The simplex method solves each reduced problem, starting from the rows in `hint`. If
    `first_solver` is given, it solves the first one instead.
    """
    weights = problem.weights
    reducer = ProblemReducer(problem.geometry, problem.y, weights)
    is_used = weights > 0
    basis = hint[near[hint]]
    for _ in range(_REPAIRS):
        checkpoint()
        rows = np.flatnonzero(near)
        reduced = reducer.reduce(near, above)
        try:
            if first_solver:
                fit = first_solver(reduced)
            else:
                start = np.searchsorted(rows, basis)
                fit = simplex(reduced.X, reduced.y, problem.tau, reduced.weights, start)
        except SolverError:  # the columns may be nearer to dependent on these rows than on all
            break
        first_solver = None
        basis = rows[fit.basis[fit.basis < len(rows)]]  # without the globs, which come last
        resid = reducer.resid(fit.coef)
        wrong = (above & (resid < 0)) | (~above & (resid > 0))
        if not fit.kept.all():  # a column was dropped as dependent
            wrong |= _unspanned(problem.X, reduced.X[fit.basis], fit)
        wrong &= is_used & ~near
        if len(basis) < len(fit.basis):  # a glob is interpolated, and then so are all its rows
            wrong |= is_used & ~near & (resid == 0)
        elif not wrong.any():
            resid *= is_used
            resid[rows] = fit.resid[:-2]
            dual = weights * _glob_duals(problem.tau, reduced, fit, above)
            dual[rows] = fit.dual[:-2]
            return Solution(coef=fit.coef, kept=fit.kept, basis=basis, resid=resid, dual=dual)
        if not 0 < np.count_nonzero(wrong) <= len(rows):
            break
        near = near | wrong
    return None


def _glob_duals(tau: float, reduced: ReducedProblem, fit: Solution, above: Mask) -> Floats:
    """For each of the n rows, the dual solution of its side's glob, per unit of weight."""
    slopes = tau - ~above  # tau for a row above the fit, and tau - 1 for one below
    for glob, side in ((-2, above), (-1, ~above)):
        # A glob with a zero residual may count as on the other side, and then so do its rows.
        if fit.resid[glob] == 0 and reduced.weights[glob] > 0:
            slopes[side] = fit.dual[glob] / reduced.weights[glob]
    return np.asarray(slopes)


def _unspanned(X: Floats, basis_rows: Floats, fit: Solution) -> Mask:
    """Mark the rows of X that break a dependence among the columns of the (rank, p) `basis_rows`.

    The reduced problem has dropped a column that such rows need, so they must become near.
    """
    column_max = np.abs(basis_rows).max(axis=0, initial=0)
    directions = fit.null_space(basis_rows)
    is_unspanned = np.zeros(len(X), bool)
    for direction in directions.T:
        is_unspanned |= np.abs(X @ direction) > _SPANNED * (column_max @ abs(direction))
    return is_unspanned


def solve_warm(problem: LargeRegression, hint: Ints) -> Solution | None:
    """Solve from the basis `hint` of a similar problem; None if that is not close enough to help.

    The approximate fit interpolates the rows of `hint`. The gradient of the loss there tells how
    many rows are to be near.
    """
    X = problem.X
    n, p = X.shape
    rows = np.asarray(hint, np.int64)
    if not _FULL_ENOUGH * p <= len(rows) <= p or rows.max() >= n:
        return None
    ones = np.ones(len(rows))
    try:
        hinted = simplex(X[rows], problem.y[rows], problem.tau, ones, np.arange(len(rows)))
    except SolverError:
        return None
    resid = problem.y - X @ hinted.coef
    scores = _scores(problem, resid)
    shortfall = scores.sum()  # how many more residuals should be negative
    if abs(shortfall) > p and problem.geometry.has_intercept:
        # Most of the move to another quantile is that of the intercept.
        rank = int(np.clip(np.count_nonzero(resid < 0) + shortfall, 0, n - 1))
        resid -= order_statistic(resid, rank)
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
    """The (n,) slopes of the loss, ``w * (tau - 1[resid < 0])``, with w scaled to a mean of 1."""
    scores: Floats = np.subtract(problem.tau, resid < 0)
    scores *= problem.weights
    scores *= len(resid) / problem.weights.sum()
    return scores


def _rows_in_doubt(geometry: Geometry, scores: Floats) -> int:
    """Estimate how many residuals may change sign between the approximate and the exact fit.

    With orthonormal columns and an error density f, the optimum is about ``|gradient| / f`` away. A
    fitted value moves by about ``1 / sqrt(n)`` of that, and an interval of length d holds
    ``n * f * d`` residuals, so f cancels.
    """
    gradient = (scores @ geometry.X) @ geometry.whiten
    return int(2 * _REACH * np.linalg.norm(gradient) * np.sqrt(len(scores)))


def nearest(distance: Floats, count: int) -> Mask:
    """Mark the ``count + 1`` rows with the smallest distance, and any that tie with the last."""
    count = min(count, len(distance) - 1)
    return np.asarray(distance <= order_statistic(distance, count))


def order_statistic(values: Floats, rank: int) -> float:
    """``sorted(values)[rank]``, without a full sort."""
    return float(np.partition(values, rank)[rank])
