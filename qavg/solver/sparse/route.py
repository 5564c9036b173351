"""Regressions on a sparse matrix, each by the quicker of the dense and the sparse solver.

Their answers agree. `fit_sparse` makes one fit, and `fit_sparse_subsets` one for each of many
subsets of the columns. In both, X is (n, p), y and the weights are (n,), and the (p,) mask
`effects` marks the dummies of fixed effects.

A `hint` holds the basis rows of a similar problem, and a `Route` chooses the dense solver's
algorithm; see `qavg.solver.fit`. Both affect only speed. The rules for choosing a solver,
`is_better_dense` and `leaves_out_densely`, and the conversion `as_dense` are public too.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from qavg.core import limits
from qavg.core.arrays import Floats, Ints, Mask, Sparse
from qavg.core.parallel.tasks import checkpoint
from qavg.solver.fit import Route, fit
from qavg.solver.simplex.solve import BatchSolution, Solution, Want, solve_subsets
from qavg.solver.sparse.fit import MAX_DENSE_CELLS, SparseSolution, leave_each_out, solve_sparse
from qavg.solver.sparse.grouped import times

# The dense solver is the quicker on small problems, as measured on panels, and on columns so full
# that they take about as much memory either way.
_SMALL_FIT = 5e6  # rows times squared columns
_CELLS_PER_ENTRY = 3
# The dense solver's leave-one-out refits pivot on the rows with the smallest residuals alone, so
# they are the quicker up to these numbers of columns.
_FEW_TO_LEAVE_OUT = 300  # on any number of rows
_MOST_TO_LEAVE_OUT = 1000  # within MAX_DENSE_CELLS
_BETWEEN_CHECKS = 5e8  # rows left out times squared columns, in one compiled call: about a second
_DENSE_COPIES = 3  # the memory that a dense fit needs, in copies of X


def fit_sparse(
    X: Sparse, y: Floats, tau: float, weights: Floats, hint: Ints, route: Route, effects: Mask
) -> Solution:
    """As `solver.fit.fit`, but of dependent columns, others are dropped before the `effects`."""
    if is_better_dense(*X.shape, X.nnz):
        solution = fit(as_dense(X), y, tau, weights, hint, route)
        if solution.kept[effects].all():  # no fixed effect was dropped as dependent
            return solution
    return _solve(X, y, tau, weights, effects).solution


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
    """As `simplex.solve.solve_subsets`, with `effects` as in `fit_sparse`."""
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
    for number, subset in enumerate(subsets):
        checkpoint()
        indices = np.asarray(subset, np.int64)
        rows = slice(n if stops is None else stops[number])
        part = X[:, indices] if stops is None else X[:, indices][rows]
        problem = (part, y[rows], tau, weights[rows])
        if want == "left_out":
            solution, values = _left_out(*problem, hint, marked[rows], effects[indices])
        else:
            solution = fit_sparse(*problem, hint, "auto", effects[indices])
            values = solution.resid
        hint = solution.basis
        batch.values[edges[number] : edges[number + 1]] = solution.coef
        batch.loss[number] = solution.resid @ (weights[rows] * (tau - (solution.resid < 0)))
        batch.rank[number] = len(solution.basis)
        if batch.rows.size:
            batch.rows[number, rows] = values
    return batch


def is_better_dense(n: int, p: int, entries: float) -> bool:
    """Whether the dense solver is quicker on an (n, p) matrix with this many non-zeros."""
    return n * p * p <= _SMALL_FIT or n * p <= _CELLS_PER_ENTRY * entries


def leaves_out_densely(n: int, p: int) -> bool:
    """Whether the dense solver is quicker at the leave-one-out refits of an (n, p) matrix."""
    return p <= _FEW_TO_LEAVE_OUT or (p <= _MOST_TO_LEAVE_OUT and n * p <= MAX_DENSE_CELLS)


def as_dense(X: Sparse) -> Floats:
    """Return X as a dense array, after checking that a fit on it has enough memory."""
    n, p = X.shape
    limits.require_memory(
        _DENSE_COPIES * n * p * limits.FLOAT,
        f"The dense form of {p:,} sparse columns on {n:,} rows",
        "Use fewer rows or columns.",
    )
    return np.asarray(X.toarray(order="F"))


def _solve(X: Sparse, y: Floats, tau: float, weights: Floats, effects: Mask) -> SparseSolution:
    """Minimise the weighted check loss with the sparse solver."""
    lower = (tau - 1) * weights
    return solve_sparse(X, y, lower=lower, upper=tau * weights, tie=weights, yielding=~effects)


def _left_out(
    X: Sparse, y: Floats, tau: float, weights: Floats, hint: Ints, only: Mask, effects: Mask
) -> tuple[Solution, Floats]:
    """Return the fit and its (n,) fitted values, which are leave-one-out where `only` is True."""
    if leaves_out_densely(*X.shape) or is_better_dense(*X.shape, X.nnz):
        solution = fit_sparse(X, y, tau, weights, hint, "auto", effects)
        dense = as_dense(X[:, np.flatnonzero(solution.kept)])
        return solution, _dense_left_out(dense, y, tau, weights, solution, only)
    solved = _solve(X, y, tau, weights, effects)

    def predict_cold(row: int) -> float:
        others = weights * (np.arange(len(y)) != row)
        return float(times(X, _solve(X, y, tau, others, effects).solution.coef)[row])

    fitted = times(X, solved.solution.coef)
    return solved.solution, leave_each_out(solved, fitted, only, predict_cold)


def _dense_left_out(
    X: Floats, y: Floats, tau: float, weights: Floats, solution: Solution, only: Mask
) -> Floats:
    """Compute the values of `_left_out` densely, in batches so that Ctrl-C can interrupt it."""
    n, p = X.shape
    predictions = X @ solution.kept_coef
    step = max(int(_BETWEEN_CHECKS / max(p, 1) ** 2), 1)
    for first in range(0, n, step):
        checkpoint()
        in_batch = only & (np.arange(n) // step == first // step)
        batch = solve_subsets(
            X, y, tau, weights, [range(p)], "left_out", hint=solution.basis, only=in_batch
        )
        predictions[in_batch] = batch.rows[0, in_batch]
    return predictions
