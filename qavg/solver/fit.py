"""One quantile regression on dense columns, by whichever route is fastest.

Every route ends with the simplex method, and so at the same vertex. With ``method="auto"``, `solve`
takes the first of these that applies:

- A small problem goes straight to the simplex method.
- The basis of a similar problem gives a warm start (`solve_warm`).
- With many rows per column, a subsample gives the start (`_preprocess`), as in Portnoy and Koenker
  (1997).
- With many columns, a smoothed loss gives the start (`solve_wide`).

A *basis* is the set of rows that a vertex fits exactly. `large.preprocessing` defines the *near*
rows, the *globs* into which the others are merged, and the *reduced problem* that these form.

The other methods force a route: "simplex", "fn" for Frisch-Newton on all the rows, and "pfn" for
the last two above, whatever the size of the problem.
"""

from functools import partial
from typing import Literal

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.random import independent_rng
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
_LEAST_VARIANCE = 0.02  # a floor on tau (1 - tau), so that the sample stays large enough in a tail
_SPARE_ROWS_PER_COLUMN = 5  # so that a small sample still has full rank
_NEAR_ROWS_PER_SAMPLED = 2.5  # rows of the reduced problem, for each row of the sample
_WORTH_SAMPLING = 4  # a sample saves nothing unless n is over this multiple of its size
_WORTH_SAMPLING_WIDE = 12  # the same, where the alternative is `solve_wide`


def fit(
    X: Floats, y: Floats, tau: float, weights: Floats, hint: Ints = NO_HINT, method: Route = "auto"
) -> Solution:
    """Minimise the weighted check loss. X is (n, p); y and `weights` are (n,).

    `hint` is the basis of a similar problem, and affects only speed.
    """
    return solve(LargeRegression(Geometry(X), y, tau, weights), hint, method)


def solve(problem: LargeRegression, hint: Ints = NO_HINT, method: Route = "auto") -> Solution:
    """Like `fit`, for a problem whose `Geometry` may be shared with other fits on the same X."""
    n, p = problem.X.shape
    if method == "simplex" or not p or (method == "auto" and not is_large(n, p)):
        return problem.simplex(hint)
    if method == "auto" and (solution := solve_warm(problem, hint)) is not None:
        return solution
    used = np.flatnonzero(problem.weights)
    if len(used) == n:
        return _solve_cold(problem, hint, method)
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
    """Whether there are so many columns that `solve_wide` beats the plain simplex method."""
    return p >= _MANY_COLUMNS and n > _ROWS_PER_COLUMN * p and n * p**1.5 > _MUCH_PIVOTING


def _on_rows(problem: LargeRegression, rows: Ints) -> LargeRegression:
    """The problem on some of its rows, with X stored by column."""
    X = np.take(problem.X.T, rows, axis=1).T
    return LargeRegression(Geometry(X), problem.y[rows], problem.tau, problem.weights[rows])


def _solve_cold(problem: LargeRegression, hint: Ints, method: Route) -> Solution:
    """Solve without a warm start. All weights must be positive."""
    if method == "fn":
        Z = problem.geometry.whitened(problem.X)
        # Z has orthonormal columns, so this starts from the least squares residuals.
        return by_interior_point(problem, Z, problem.y - Z @ (problem.y @ Z))
    return _preprocess(problem) or _solve_all_rows(problem, hint)


def _solve_all_rows(problem: LargeRegression, hint: Ints = NO_HINT) -> Solution:
    """Solve without subsampling: by `solve_wide` or the simplex method, whichever is faster."""
    return solve_wide(problem) if _is_wide(*problem.X.shape) else problem.simplex(hint)


def _preprocess(problem: LargeRegression) -> Solution | None:
    """Solve by Portnoy and Koenker's preprocessing; None if the sample would be too large to pay.

    The fit to a subsample predicts the signs of most residuals. `solve_near` globs those rows and
    solves for the rest. If too many signs prove wrong, the sample is doubled.
    """
    n, p = problem.X.shape
    size = _sample_size(n, p, problem.tau)
    min_ratio = _WORTH_SAMPLING_WIDE if _is_wide(n, p) else _WORTH_SAMPLING
    while min_ratio * size < n:
        sample = np.sort(independent_rng().integers(n, size=size))
        sample_fit = _solve_all_rows(_on_rows(problem, sample))
        resid = problem.y - problem.X @ sample_fit.coef
        count = int(_NEAR_ROWS_PER_SAMPLED * size)
        # A row's root leverage scales how far a change of the fit can move its residual.
        near = nearest(np.abs(resid) / problem.geometry.root_leverage, count)
        first_solver = partial(_solve_reduced_wide, problem.tau) if _is_wide(count, p) else None
        solution = solve_near(problem, near, resid > 0, sample[sample_fit.basis], first_solver)
        if solution is not None:
            return solution
        size *= 2
    return None


def _solve_reduced_wide(tau: float, reduced: ReducedProblem) -> Solution:
    return solve_wide(LargeRegression(Geometry(reduced.X), reduced.y, tau, reduced.weights))


def _sample_size(n: int, p: int, tau: float) -> int:
    """The size m of the subsample, which balances its cost with that of the reduced problem.

    A fit to m rows leaves the signs of about ``n * sqrt(p * tau * (1 - tau) / m)`` residuals in
    doubt. Setting that in proportion to m gives Portnoy and Koenker's power of two thirds.
    """
    variance = max(tau * (1 - tau), _LEAST_VARIANCE)
    balanced = (_SAMPLE_FACTOR * n * np.sqrt(p * variance)) ** (2 / 3)
    return int(balanced) + _SPARE_ROWS_PER_COLUMN * p
