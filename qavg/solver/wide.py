"""A fit with many columns, where each pivot is dear and many are needed.

A smoothed fit shows which rows are near the plane. With hundreds of columns, an interior point
method on those then shows which are on it, and the simplex method needs hardly more rows than
columns.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.solver.geometry import Geometry
from qavg.solver.interior import frisch_newton
from qavg.solver.merged import ReducedProblem
from qavg.solver.near import LargeRegression, nearest, solve_near
from qavg.solver.simplex import Solution
from qavg.solver.smoothed import smoothed_resid

# These affect only speed.
_INTERIOR_COLUMNS = 160  # with fewer, the simplex method is the quicker on the near rows
_NEAR_PER_COLUMN = 3.5  # rows near the smoothed plane, at first
_ON_PER_COLUMN = 1.25  # rows near that of the interior point method
_SPARE_ROWS = 32  # for either
_GROWTH = 3  # of those rows, if they prove too few
_WORTH_MERGING = 0.75  # with a larger share of the rows near, all are taken
_ON_THE_PLANE = 1e-6  # of the mean residual; so near a row may be on it, as far as a start can tell


def solve_wide(problem: LargeRegression) -> Solution:
    """Every row counts in the start, so those of no weight had better be gone."""
    p = problem.X.shape[1]
    resid = smoothed_resid(problem.geometry, problem.y, problem.tau, problem.weights)
    distance = np.abs(resid) / problem.geometry.root_leverage
    hint = np.flatnonzero(nearest(distance, p - 1))
    for near in _widening(distance, int(_NEAR_PER_COLUMN * p) + _SPARE_ROWS):
        first = None if p < _INTERIOR_COLUMNS else partial(_solve_small, problem, resid, near)
        solution = solve_near(problem, near, resid > 0, hint, first)
        if solution is not None:
            return solution
    if p < _INTERIOR_COLUMNS:
        return problem.simplex(hint)
    return by_interior_point(problem, problem.geometry.whitened(problem.X), resid)


def _widening(distance: Floats, count: int) -> Iterator[Mask]:
    """The nearest rows, and ever more of them, while merging the rest is worth it."""
    near = nearest(distance, count)
    while near.sum() < _WORTH_MERGING * len(distance):
        yield near
        near = nearest(distance, _GROWTH * int(near.sum()))


def _solve_small(
    whole: LargeRegression, resid: Floats, near: Mask, small: ReducedProblem
) -> Solution:
    """`resid` are those of the whole problem's rows."""
    shares = [whole.weights * (side & ~near) for side in (resid > 0, resid <= 0)]
    merged = [share @ resid / (share.sum() or 1.0) for share in shares]
    problem = LargeRegression(Geometry(small.X), small.y, whole.tau, small.weights)
    Z = whole.geometry.whitened(small.X)
    return by_interior_point(problem, Z, np.append(resid[near], merged))


def by_interior_point(problem: LargeRegression, Z: Floats, resid: Floats) -> Solution:
    """From the residuals of some plane. Z has the columns, whitened."""
    n, p = Z.shape
    is_used = problem.weights > 0  # a side that has no far rows is merged into one of no weight
    used = slice(None) if is_used.all() else is_used
    closer = np.full(n, np.inf)
    closer[used] = frisch_newton(
        np.asfortranarray(Z[used]), resid[used], problem.tau, problem.weights[used]
    )
    distance = np.abs(closer)
    hint = np.argsort(distance)[:p]
    distance[distance < _ON_THE_PLANE * distance[used].mean()] = 0.0
    for near in _widening(distance, int(_ON_PER_COLUMN * p) + _SPARE_ROWS):
        solution = solve_near(problem, near & is_used, closer > 0, hint)
        if solution is not None:
            return solution
    return problem.simplex(hint)
