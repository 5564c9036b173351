"""A large fit from the basis of a similar one: at the next quantile, or in a bootstrap draw.

The plane through that basis is close, so the rows near it are all that need solving for. How many
those are follows from the gradient there.
"""

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.near import Regression, nearest, solve_near
from qavg.solver.simplex import Solution, simplex

# These affect only speed.
_FULL_ENOUGH = 0.9  # a hint with fewer rows for each column gives no useful plane
_REACH = 3.0  # the near rows reach so many times as far as the plane typically moves, on each side
_SPARE_PER_COLUMN = 4  # rows
_GROWTH = 3  # of the near rows, if they prove too few
# A fresh start is quicker than pivots on a larger share of the rows, or on more work than this
# many passes over X; a pivot's work grows with the columns, and so does their number.
_MOST_ROWS = 0.5
_MOST_PASSES = 40


def solve_warm(problem: Regression, hint: Ints) -> Solution | None:
    """None if the hint is not close enough to be of use."""
    X = problem.X
    n, p = X.shape
    rows = np.asarray(hint, np.int64)
    if not _FULL_ENOUGH * p <= len(rows) <= p or rows.max() >= n:
        return None
    plane = simplex(X[rows], problem.y[rows], problem.tau, np.ones(len(rows)), np.arange(len(rows)))
    resid = _recentred(problem, problem.y - X @ plane.coef)

    is_used = problem.weights > 0
    distance = np.where(is_used, np.abs(resid) / problem.geometry.root_leverage, np.inf)
    count = _rows_in_doubt(problem, resid, int(is_used.sum())) + _SPARE_PER_COLUMN * p
    while count < n * min(_MOST_ROWS, _MOST_PASSES / p):
        near = nearest(distance, count) & is_used
        start = np.argpartition(distance, p)[:p]
        solution = solve_near(problem, near, resid > 0, start)
        if solution is not None:
            return solution
        count = _GROWTH * int(near.sum())
    return None


def _scores(problem: Regression, resid: Floats) -> Floats:
    return problem.weights * (problem.tau - (resid < 0))


def _recentred(problem: Regression, resid: Floats) -> Floats:
    """Less about their quantile: most of the move to another tau is that of the intercept."""
    lacking = _scores(problem, resid).sum() / problem.weights.mean()  # rows below the plane
    if abs(lacking) <= problem.X.shape[1] or not problem.geometry.has_intercept:
        return resid
    rank = int(np.clip(np.count_nonzero(resid < 0) + lacking, 0, len(resid) - 1))
    return np.asarray(resid - np.partition(resid, rank)[rank])


def _rows_in_doubt(problem: Regression, resid: Floats, m: int) -> int:
    """Of the m rows in use.

    With orthonormal columns, the optimum is the gradient over the density away. A row's fit moves
    by about 1 / sqrt(m) of that, and a stretch of length d holds ``m * density * d`` rows.
    """
    gradient = (_scores(problem, resid) @ problem.X) @ problem.geometry.whiten
    length = np.linalg.norm(gradient) / problem.weights.mean()
    return int(2 * _REACH * length * m / np.sqrt(len(resid)))
