"""Regressions on a sparse matrix, each by the quicker of the two solvers. Their answers agree."""

from collections.abc import Sequence
from functools import partial
from itertools import chain

import numpy as np

from qavg.core import limits
from qavg.core.arrays import Floats, Ints, Mask, Sparse
from qavg.core.parallel.tasks import checkpoint
from qavg.solver.fit import Route, fit
from qavg.solver.simplex.solve import BatchSolution, Solution, Want, solve_subsets
from qavg.solver.sparse.fit import FEW_CELLS, SparseSolution, leave_each_out, solve_sparse
from qavg.solver.sparse.grouped import times

# Where the dense solver is the quicker, as measured on panels. It is, too, on columns so full that
# they take about as much memory either way.
_SMALL_FIT = 5e6  # rows times squared columns
_CELLS_AN_ENTRY = 3
# Its refits without each row look at the nearest rows alone, so there it leads for longer.
_FEW_TO_LEAVE_OUT = 300  # columns, on any number of rows
_MOST_TO_LEAVE_OUT = 1000  # columns, if their cells are few
_BETWEEN_CHECKS = 5e8  # rows left out times squared columns, in one compiled call: about a second
_DENSE_COPIES = 3


def is_better_dense(n: int, p: int, entries: float) -> bool:
    return n * p * p <= _SMALL_FIT or n * p <= _CELLS_AN_ENTRY * entries


def leaves_out_densely(n: int, p: int) -> bool:
    return p <= _FEW_TO_LEAVE_OUT or (p <= _MOST_TO_LEAVE_OUT and n * p <= FEW_CELLS)


def as_dense(X: Sparse) -> Floats:
    n, p = X.shape
    limits.require_memory(
        _DENSE_COPIES * n * p * limits.FLOAT,
        f"The dense form of {p:,} sparse columns on {n:,} rows",
        "Use fewer rows or columns.",
    )
    return np.asarray(X.toarray(order="F"))


def fit_sparse(
    X: Sparse, y: Floats, tau: float, weights: Floats, hint: Ints, route: Route, effects: Mask
) -> Solution:
    """As `fit.fit`, but a dependence drops another column before it drops one of the `effects`."""
    if is_better_dense(*X.shape, X.nnz):
        solution = fit(as_dense(X), y, tau, weights, hint, route)
        if solution.kept[effects].all():
            return solution
    return _solved(X, y, tau, weights, effects).solution


def _solved(X: Sparse, y: Floats, tau: float, weights: Floats, effects: Mask) -> SparseSolution:
    lower = (tau - 1) * weights
    return solve_sparse(X, y, lower=lower, upper=tau * weights, tie=weights, yielding=~effects)


def fit_sparse_subsets(
    X: Sparse,
    y: Floats,
    tau: float,
    weights: Floats,
    subsets: Sequence[Sequence[int]],
    want: Want,
    *,
    stops: Ints | None,
    hint: Ints,
    only: Mask | None,
    effects: Mask,
) -> BatchSolution:
    """As `simplex.solve_subsets`, with `effects` as in `fit_sparse`."""
    n = len(y)
    columns = np.fromiter(chain.from_iterable(subsets), np.int64)
    edges = np.cumsum([0, *map(len, subsets)])
    batch = BatchSolution(
        columns=columns,
        edges=edges,
        values=np.zeros(len(columns)),
        loss=np.empty(len(subsets)),
        rank=np.empty(len(subsets), np.int64),
        rows=np.zeros((len(subsets), n if want in ("residuals", "left_out") else 0)),
    )
    marked = weights > 0 if only is None else only
    for place, subset in enumerate(subsets):
        checkpoint()
        own = np.asarray(subset, np.int64)
        rows = slice(n if stops is None else stops[place])
        part = X[:, own] if stops is None else X[:, own][rows]
        problem = (part, y[rows], tau, weights[rows])
        if want == "left_out":
            solution, values = _left_out(*problem, hint, marked[rows], effects[own])
        else:
            solution = fit_sparse(*problem, hint, "auto", effects[own])
            values = solution.resid
        hint = solution.basis
        batch.values[edges[place] : edges[place + 1]] = solution.coef
        batch.loss[place] = solution.resid @ (weights[rows] * (tau - (solution.resid < 0)))
        batch.rank[place] = len(solution.basis)
        if batch.rows.size:
            batch.rows[place, rows] = values
    return batch


def _left_out(
    X: Sparse, y: Floats, tau: float, weights: Floats, hint: Ints, only: Mask, effects: Mask
) -> tuple[Solution, Floats]:
    """The fit, and the (n,) predictions without each row that `only` marks."""
    if leaves_out_densely(*X.shape) or is_better_dense(*X.shape, X.nnz):
        solution = fit_sparse(X, y, tau, weights, hint, "auto", effects)
        dense = as_dense(X[:, np.flatnonzero(solution.kept)])
        return solution, _dense_left_out(dense, y, tau, weights, solution, only)
    solved = _solved(X, y, tau, weights, effects)
    cold = partial(_cold_left_out, X, y, tau, weights, effects)
    return solved.solution, leave_each_out(solved, times(X, solved.solution.coef), only, cold)


def _dense_left_out(
    X: Floats, y: Floats, tau: float, weights: Floats, solution: Solution, only: Mask
) -> Floats:
    n, p = X.shape
    predictions = X @ solution.kept_coef
    step = max(int(_BETWEEN_CHECKS / max(p, 1) ** 2), 1)
    for first in range(0, n, step):
        checkpoint()
        some = only & (np.arange(n) // step == first // step)
        batch = solve_subsets(
            X, y, tau, weights, [range(p)], "left_out", hint=solution.basis, only=some
        )
        predictions[some] = batch.rows[0, some]
    return predictions


def _cold_left_out(
    X: Sparse, y: Floats, tau: float, weights: Floats, effects: Mask, row: int
) -> float:
    others = weights * (np.arange(len(y)) != row)
    return float(times(X, _solved(X, y, tau, others, effects).solution.coef)[row])
