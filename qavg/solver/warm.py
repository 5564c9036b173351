"""A large fit from the basis of a similar one: at the next quantile, or in a bootstrap draw.

The plane through that basis is close, so the rows near it are all that need solving for. How many
those are follows from the gradient there.
"""

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.exceptions import SolverError
from qavg.solver.geometry import Geometry
from qavg.solver.near import LargeRegression, at_rank, nearest, solve_near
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
