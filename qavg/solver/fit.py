"""One quantile regression, by whichever route is fastest. All end on the same vertex."""

from typing import Literal

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.solver.interior import frisch_newton, whitener
from qavg.solver.merged import Merger, root_leverage
from qavg.solver.simplex import NO_HINT, Solution, simplex

Route = Literal["auto", "simplex", "fn", "pfn"]

# Where another route beats the plain simplex method, as measured on Gaussian data.
_MANY_ROWS = 4000
_MANY_CELLS = 80_000
_MANY_COLUMNS = 80
_ROWS_PER_COLUMN = 5

# The preprocessing. These affect only speed.
_SAMPLE_FACTOR = 2.5  # the proportion in `_sample_size`, which the theory leaves free
_LEAST_VARIANCE = 0.02  # of a sign, tau (1 - tau); far in a tail the sample must not shrink further
_SPARE_ROWS_PER_COLUMN = 5  # so that a small sample still has full rank
_NEAR_PER_SAMPLED = 2  # rows kept near the plane, for each row of the sample
_WORTH_SAMPLING = 4  # a sample of more than one in so many rows saves nothing
_REPAIRS = 10  # times that rows on the wrong side are added, before the sample is doubled

_SPANNED = 1e-12  # a row keeps to a dependence among columns if it misses by this share or less


def fit(
    X: Floats, y: Floats, tau: float, weights: Floats, hint: Ints = NO_HINT, method: Route = "auto"
) -> Solution:
    """Minimise the weighted check loss. X is (n, p); y and `weights` are (n,)."""
    if method == "simplex" or (method == "auto" and not is_large(*X.shape)):
        return simplex(X, y, tau, weights, hint)
    solve = _interior if method == "fn" else _preprocess
    used = np.flatnonzero(weights)
    if len(used) == len(y):
        return solve(X, y, tau, weights, hint)
    part = solve(X[used], y[used], tau, weights[used], NO_HINT)
    resid = np.zeros(len(y))
    resid[used] = part.resid
    dual = np.zeros(len(y))
    dual[used] = part.dual
    return Solution(coef=part.coef, kept=part.kept, basis=used[part.basis], resid=resid, dual=dual)


def is_large(n: int, p: int) -> bool:
    """Whether some other route beats the plain simplex method."""
    return (n > _MANY_ROWS and n * p > _MANY_CELLS) or _is_wide(n, p)


def is_unique(X: Floats, y: Floats, tau: float, weights: Floats, solution: Solution) -> bool:
    """Whether the minimiser is unique: the mirrored problem breaks ties the opposite way."""
    mirrored = fit(X, -y, 1 - tau, weights, solution.basis)
    return not mirrored.resid[solution.basis].any()


def _is_wide(n: int, p: int) -> bool:
    return p > _MANY_COLUMNS and n > _ROWS_PER_COLUMN * p


def _direct(X: Floats, y: Floats, tau: float, weights: Floats, hint: Ints) -> Solution:
    """The faster route that uses every row."""
    solve = _interior if _is_wide(*X.shape) else simplex
    return solve(X, y, tau, weights, hint)


def _interior(X: Floats, y: Floats, tau: float, weights: Floats, hint: Ints) -> Solution:
    """The simplex method, from the rows nearest to an interior point fit, in place of `hint`."""
    resid = frisch_newton(X, y, tau, weights)
    nearest = np.argsort(np.abs(resid))[: X.shape[1]]
    return simplex(X, y, tau, weights, nearest)


def _preprocess(X: Floats, y: Floats, tau: float, weights: Floats, hint: Ints) -> Solution:
    """Portnoy and Koenker (1997): a subsample shows which side most rows are on."""
    n, p = X.shape
    size = _sample_size(n, p, tau)
    while _WORTH_SAMPLING * size < n:
        sample = np.sort(np.random.default_rng(0).integers(n, size=size))
        sampled = X[sample]
        resid = y - X @ _direct(sampled, y[sample], tau, weights[sample], NO_HINT).coef
        distance = np.abs(resid) / root_leverage(X, whitener(sampled))
        count = _NEAR_PER_SAMPLED * size
        near = distance <= np.partition(distance, count)[count]
        solution = _with_far_rows_merged(X, y, tau, weights, near, resid > 0)
        if solution is not None:
            return solution
        size *= 2
    return _direct(X, y, tau, weights, hint)


def _sample_size(n: int, p: int, tau: float) -> int:
    """Portnoy and Koenker's balance between the sample and the rows that it leaves in doubt.

    A fit to m rows leaves about ``n * sqrt(p * tau * (1 - tau) / m)`` rows in doubt. Setting that
    in proportion to m gives the power of two thirds.
    """
    variance = max(tau * (1 - tau), _LEAST_VARIANCE)
    balanced = (_SAMPLE_FACTOR * n * np.sqrt(p * variance)) ** (2 / 3)
    return int(balanced) + _SPARE_ROWS_PER_COLUMN * p


def _with_far_rows_merged(
    X: Floats, y: Floats, tau: float, weights: Floats, near: Mask, above: Mask
) -> Solution | None:
    """Solve with the far rows on each side merged into one; None if many are on the wrong side."""
    merger = Merger(X, y, weights)
    basis = NO_HINT
    for _ in range(_REPAIRS):
        rows = np.flatnonzero(near)
        small = merger.small(near, above)
        solve = simplex if len(basis) else _direct
        part = solve(small.X, small.y, tau, small.weights, np.searchsorted(rows, basis))
        basis = rows[part.basis[part.basis < len(rows)]]
        resid = merger.resid(part.coef)
        wrong = np.where(above, resid < 0, resid > 0)
        if not part.kept.all():
            wrong |= _unspanned(X, small.X[part.basis], part)
        wrong &= ~near
        if not wrong.any():
            resid[rows] = part.resid[:-2]
            dual = weights * (tau - ~above)
            dual[rows] = part.dual[:-2]
            return Solution(coef=part.coef, kept=part.kept, basis=basis, resid=resid, dual=dual)
        if wrong.sum() > len(rows):
            break
        near = near | wrong
    return None


def _unspanned(X: Floats, basis_rows: Floats, part: Solution) -> Mask:
    """The rows of X that contradict a dependence among the columns of the (rank, p) basis rows."""
    column_size = np.abs(basis_rows).max(axis=0, initial=0)
    found = np.zeros(len(X), bool)
    for direction in part.null_space(basis_rows).T:
        found |= np.abs(X @ direction) > _SPANNED * (column_size @ abs(direction))
    return found
