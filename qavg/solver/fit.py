"""One quantile regression, by whichever route is fastest. All end on the same vertex."""

from functools import partial
from typing import Literal

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.random import own_random
from qavg.solver.large.geometry import Geometry
from qavg.solver.large.preprocessing import (
    LargeRegression,
    ReducedProblem,
    nearest,
    solve_near,
    solve_warm,
)
from qavg.solver.large.wide import by_interior_point, solve_wide
from qavg.solver.simplex.solve import NO_HINT, Solution

Route = Literal["auto", "simplex", "fn", "pfn"]

# Where another route beats the plain simplex method, as measured on Gaussian data.
_MANY_ROWS = 4000
_MANY_CELLS = 80_000
_MANY_COLUMNS = 10
_ROWS_PER_COLUMN = 3
_MUCH_PIVOTING = 3.5e5  # rows times columns to the power of 1.5, as the pivots' time grows

# The preprocessing. These affect only speed.
_SAMPLE_FACTOR = 2.5  # the proportion in `_sample_size`, which the theory leaves free
_LEAST_VARIANCE = 0.02  # of a sign, tau (1 - tau); far in a tail the sample must not shrink further
_SPARE_ROWS_PER_COLUMN = 5  # so that a small sample still has full rank
_NEAR_PER_SAMPLED = 2.5  # rows kept near the plane, for each row of the sample
_WORTH_SAMPLING = 4  # a sample of more than one in so many rows saves nothing
_WORTH_SAMPLING_WIDE = 12  # the same where the wide route is its rival


def fit(
    X: Floats, y: Floats, tau: float, weights: Floats, hint: Ints = NO_HINT, method: Route = "auto"
) -> Solution:
    """Minimise the weighted check loss. X is (n, p); y and `weights` are (n,).

    `hint` is the basis of a similar problem, and affects only speed.
    """
    return solve(LargeRegression(Geometry(X), y, tau, weights), hint, method)


def solve(problem: LargeRegression, hint: Ints = NO_HINT, method: Route = "auto") -> Solution:
    """`fit`, on columns whose geometry other fits share."""
    n, p = problem.X.shape
    if method == "simplex" or not p or (method == "auto" and not is_large(n, p)):
        return problem.simplex(hint)
    if method == "auto" and (solution := solve_warm(problem, hint)) is not None:
        return solution
    used = np.flatnonzero(problem.weights)
    if len(used) == n:
        return _cold(problem, hint, method)
    part = solve(_on_rows(problem, used), NO_HINT, method)
    resid = np.zeros(n)
    resid[used] = part.resid
    dual = np.zeros(n)
    dual[used] = part.dual
    return Solution(coef=part.coef, kept=part.kept, basis=used[part.basis], resid=resid, dual=dual)


def is_large(n: int, p: int) -> bool:
    """Whether some other route beats the plain simplex method."""
    return (n > _MANY_ROWS and n * p > _MANY_CELLS) or _is_wide(n, p)


def _is_wide(n: int, p: int) -> bool:
    return p >= _MANY_COLUMNS and n > _ROWS_PER_COLUMN * p and n * p**1.5 > _MUCH_PIVOTING


def _on_rows(problem: LargeRegression, rows: Ints) -> LargeRegression:
    X = np.take(problem.X.T, rows, axis=1).T
    return LargeRegression(Geometry(X), problem.y[rows], problem.tau, problem.weights[rows])


def _cold(problem: LargeRegression, hint: Ints, method: Route) -> Solution:
    """For positive weights."""
    if method == "fn":
        Z = problem.geometry.whitened(problem.X)
        return by_interior_point(problem, Z, problem.y - Z @ (problem.y @ Z))
    return _preprocess(problem) or _direct(problem, hint)


def _direct(problem: LargeRegression, hint: Ints = NO_HINT) -> Solution:
    """The faster route that uses every row."""
    return solve_wide(problem) if _is_wide(*problem.X.shape) else problem.simplex(hint)


def _preprocess(problem: LargeRegression) -> Solution | None:
    """Portnoy and Koenker (1997): a subsample shows which side most rows are on."""
    n, p = problem.X.shape
    size = _sample_size(n, p, problem.tau)
    worth = _WORTH_SAMPLING_WIDE if _is_wide(n, p) else _WORTH_SAMPLING
    while worth * size < n:
        sample = np.sort(own_random().integers(n, size=size))
        rough = _direct(_on_rows(problem, sample))
        resid = problem.y - problem.X @ rough.coef
        count = int(_NEAR_PER_SAMPLED * size)
        near = nearest(np.abs(resid) / problem.geometry.root_leverage, count)
        first = partial(_solve_widely, problem.tau) if _is_wide(count, p) else None
        solution = solve_near(problem, near, resid > 0, sample[rough.basis], first)
        if solution is not None:
            return solution
        size *= 2
    return None


def _solve_widely(tau: float, small: ReducedProblem) -> Solution:
    return solve_wide(LargeRegression(Geometry(small.X), small.y, tau, small.weights))


def _sample_size(n: int, p: int, tau: float) -> int:
    """Portnoy and Koenker's balance between the sample and the rows that it leaves in doubt.

    A fit to m rows leaves about ``n * sqrt(p * tau * (1 - tau) / m)`` rows in doubt. Setting that
    in proportion to m gives the power of two thirds.
    """
    variance = max(tau * (1 - tau), _LEAST_VARIANCE)
    balanced = (_SAMPLE_FACTOR * n * np.sqrt(p * variance)) ** (2 / 3)
    return int(balanced) + _SPARE_ROWS_PER_COLUMN * p
