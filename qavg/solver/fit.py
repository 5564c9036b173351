"""One quantile regression, by whichever route is fastest. All end on the same vertex."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from qavg.core.arrays import Floats, Ints
from qavg.solver.interior import frisch_newton, whitener
from qavg.solver.simplex import NO_HINT, Solution, simplex

Mask = NDArray[np.bool_]
Route = Literal["auto", "simplex", "fn", "pfn"]
_BLOCK = 16384  # rows at a time, so that no copy of X is made


def is_large(n: int, p: int) -> bool:
    """Whether some other route beats the plain simplex method; measured on Gaussian data."""
    return (n > 4000 and n * p > 80_000) or _is_wide(n, p)


def _is_wide(n: int, p: int) -> bool:
    return p > 80 and n > 5 * p


def fit(
    X: Floats, y: Floats, tau: float, weights: Floats, hint: Ints = NO_HINT, method: str = "auto"
) -> Solution:
    """Minimise the weighted check loss. X is (n, p); y and `weights` are (n,)."""
    if method == "auto":
        method = "pfn" if is_large(*X.shape) else "simplex"
    routes = {"simplex": simplex, "fn": _interior, "pfn": _preprocess}
    used = np.flatnonzero(weights)
    if method == "simplex" or len(used) == len(y):
        return routes[method](X, y, tau, weights, hint)
    part = routes[method](X[used], y[used], tau, weights[used], NO_HINT)
    resid, dual = np.zeros(len(y)), np.zeros(len(y))
    resid[used], dual[used] = part.resid, part.dual
    return Solution(part.coef, part.kept, used[part.basis], resid, dual)


def _direct(X: Floats, y: Floats, tau: float, weights: Floats, hint: Ints) -> Solution:
    return (_interior if _is_wide(*X.shape) else simplex)(X, y, tau, weights, hint)


def _interior(X: Floats, y: Floats, tau: float, weights: Floats, hint: Ints) -> Solution:
    resid = frisch_newton(X, y, tau, weights)
    nearest = np.argsort(np.abs(resid))[: X.shape[1]]
    return simplex(X, y, tau, weights, nearest)


def _preprocess(X: Floats, y: Floats, tau: float, weights: Floats, hint: Ints) -> Solution:
    """Portnoy and Koenker (1997): a subsample shows which side most rows are on."""
    n, p = X.shape
    size = int((2.5 * n * np.sqrt(p * max(tau * (1 - tau), 0.02))) ** (2 / 3)) + 5 * p
    while 4 * size < n:
        sample = np.sort(np.random.default_rng(0).integers(n, size=size))
        part = X[sample]
        resid = y - X @ _direct(part, y[sample], tau, weights[sample], NO_HINT).coef
        distance = np.abs(resid) / _root_leverage(X, whitener(part))
        near = distance <= np.partition(distance, 2 * size)[2 * size]
        solution = _with_far_rows_merged(X, y, tau, weights, near, resid > 0)
        if solution is not None:
            return solution
        size *= 2
    return _direct(X, y, tau, weights, hint)


def _root_leverage(X: Floats, whiten: Floats) -> Floats:
    root = np.empty(len(X))
    for start in range(0, len(X), _BLOCK):
        block = whiten.T @ X[start : start + _BLOCK].T
        root[start : start + _BLOCK] = np.einsum("ji,ji->i", block, block)
    return np.sqrt(root, out=root) + 1e-150


def _with_far_rows_merged(
    X: Floats, y: Floats, tau: float, weights: Floats, near: Mask, above: Mask
) -> Solution | None:
    """Solve with the far rows on each side merged into one; None if many are on the wrong side.

    Merging can only lower the loss, and leaves it unchanged where every far row is on its side.
    So such a solution is the full problem's, ties included.
    """
    hint, top, bottom = NO_HINT, X.max(axis=0), X.min(axis=0)
    reach = np.maximum(top, -bottom)
    for _ in range(10):
        rows = np.flatnonzero(near)
        small = np.empty((len(rows) + 2, X.shape[1]), order="F")
        np.take(X.T, rows, axis=1, out=small.T[:, :-2], mode="clip")
        heights, sizes = np.append(y[rows], [0, 0]), np.append(weights[rows], [0, 0])
        for place, side in ((-2, above), (-1, ~above)):
            share = weights * (side & ~near)
            sizes[place] = total = share.sum()
            share /= total or 1.0
            # A constant column must stay exactly constant, or it is no longer the intercept.
            small[place], heights[place] = np.where(top == bottom, top, share @ X), share @ y
        route = simplex if len(hint) else _direct
        part = route(small, heights, tau, sizes, np.searchsorted(rows, hint))
        hint = rows[part.basis[part.basis < len(rows)]]
        resid = y - X @ part.coef
        resid[np.abs(resid) <= 4e-16 * (reach @ np.abs(part.coef))] = 0.0
        wrong = ~near & (np.where(above, resid < 0, resid > 0) | _unspanned(X, small, part))
        if not wrong.any():
            dual = weights * (tau - ~above)
            resid[rows], dual[rows] = part.resid[:-2], part.dual[:-2]
            return Solution(part.coef, part.kept, hint, resid, dual)
        if wrong.sum() > len(rows):
            break
        near = near | wrong
    return None


def _unspanned(X: Floats, small: Floats, part: Solution) -> Mask | bool:
    """The rows that contradict a dependence among columns which the small problem found."""
    if part.kept.all():
        return False
    corner = small[part.basis]
    null = np.zeros((X.shape[1], int((~part.kept).sum())))
    null[part.kept] = -np.linalg.solve(corner[:, part.kept], corner[:, ~part.kept])
    null[~part.kept] = np.eye(null.shape[1])
    found = np.zeros(len(X), bool)
    for vector in null.T:
        found |= np.abs(X @ vector) > 1e-12 * (np.abs(corner).max(axis=0, initial=0) @ abs(vector))
    return found


def is_unique(X: Floats, y: Floats, tau: float, weights: Floats, solution: Solution) -> bool:
    """Whether the minimiser is unique: the mirrored problem breaks ties the opposite way."""
    mirrored = fit(X, -y, 1 - tau, weights, solution.basis)
    return not mirrored.resid[solution.basis].any()
