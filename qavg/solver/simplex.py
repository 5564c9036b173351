"""The simplex method, as Python sees it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from qavg.core.arrays import Floats, Ints
from qavg.exceptions import SolverError
from qavg.solver import kernels
from qavg.solver.compile import floats, ints
from qavg.solver.optimise import ROUNDS
from qavg.solver.tableau import FAR

NO_HINT = np.empty(0, np.int64)
Want = Literal["loss_only", "nothing", "residuals", "left_out"]
_WANT = {
    "loss_only": kernels.LOSS_ONLY,  # for ranking one set of columns at rising stops
    "nothing": kernels.NOTHING,
    "residuals": kernels.RESIDUALS,
    "left_out": kernels.LEFT_OUT,
}
_FAILURE = (
    "The solver could not certify an optimum. Columns that are almost dependent, or weights "
    "that differ by more than a factor of 1e10, cause this; drop or combine such columns, or "
    "trim the weights."
)


@dataclass(frozen=True)
class Solution:
    """An optimal vertex for n rows and p columns."""

    coef: Floats  # (p,): 0 for a column that depends on earlier ones
    kept: NDArray[np.bool_]  # (p,): False for such a column
    basis: Ints  # (rank,): the interpolated rows; a warm start for a similar problem
    resid: Floats  # (n,): exactly 0 on the plane
    dual: Floats  # (n,): each row's slope of the loss; X' dual = 0


@dataclass(frozen=True)
class Batch:
    """The solutions of m problems on subsets of p columns."""

    columns: Ints  # the subsets, end to end
    edges: Ints  # (m + 1,): where each begins in `columns` and `values`
    values: Floats  # the coefficients, laid out like `columns`
    loss: Floats  # (m,)
    rank: Ints  # (m,)
    rows: Floats  # (m, n): residuals or left-out predictions, if asked for

    def coef(self, p: int) -> Floats:
        """The coefficients as an (m, p) matrix, with 0 for an absent column."""
        dense = np.zeros((len(self.loss), p))
        dense[np.repeat(np.arange(len(dense)), np.diff(self.edges)), self.columns] = self.values
        return dense


def power_of_two(size: Floats) -> Floats:
    """The power of two just above each size, or 1 for 0. Dividing by it loses no digit."""
    return np.asarray(np.ldexp(1.0, np.frexp(size)[1]))


def solve_costs(
    X: Floats, y: Floats, lo: Floats, hi: Floats, tie: Floats, hint: Ints = NO_HINT
) -> Solution:
    """Minimise the sum of ``hi * r`` over positive residuals and ``lo * r`` over negative ones.

    Among minimisers, take the one with the lowest ``tie @ fitted``, and then the
    lexicographically smallest slopes. X is (n, p); the other arrays are (n,), with
    ``lo <= 0 <= hi``. The rows in `hint` are tried first as a basis, which affects only speed.
    """
    n, p = X.shape
    problem = floats(X.T), floats(y), floats(lo), floats(hi), floats(tie)
    layout = ints(np.arange(p)), ints([0, p]), ints([n])
    coef, resid, signs, pull = np.zeros(p), np.empty((1, n)), np.full(n, FAR), np.empty(p)
    kept, basis, rank = np.empty(p, np.int64), np.empty(p, np.int64), np.empty(1, np.int64)
    stride = 1 if n * p * p > 1e7 else ROUNDS  # a long fit comes back for Ctrl-C
    for start in range(0, ROUNDS, stride):
        optimal = kernels.solve(
            *problem, *layout, ints(hint), kept, start, start + stride, kernels.RESIDUALS, signs,
            coef, np.empty(1), rank, resid, basis, signs, pull,
        )  # fmt: skip
        hint = basis[: rank[0]].copy()
        if optimal:
            dual = np.where(signs > 0, hi, lo)
            dual[hint] = -pull[: len(hint)]
            return Solution(coef, kept.astype(bool), hint, resid[0], dual)
    raise SolverError(_FAILURE)


def simplex(X: Floats, y: Floats, tau: float, weights: Floats, hint: Ints = NO_HINT) -> Solution:
    """Minimise the weighted check loss. X is (n, p); y and `weights` are (n,)."""
    return solve_costs(X, y, (tau - 1) * weights, tau * weights, weights, hint)


def solve_subsets(
    X: Floats,
    y: Floats,
    tau: float,
    weights: Floats,
    subsets: Sequence[Sequence[int]],
    want: Want = "nothing",
    *,
    stops: Ints | None = None,
    hint: Ints = NO_HINT,
    only: NDArray[np.bool_] | None = None,
) -> Batch:
    """Fit each subset of X's columns, on the rows before its entry of `stops` or on all.

    With `only`, just those rows are left out in turn; the others get their fitted values.
    """
    m, n = len(subsets), len(y)
    edges = ints(np.cumsum([0, *map(len, subsets)]))
    columns = np.fromiter(chain.from_iterable(subsets), np.int64, edges[-1])
    stops = np.full(m, n, np.int64) if stops is None else ints(stops)
    rows = np.zeros((m, n if want in ("residuals", "left_out") else 0))
    batch = Batch(columns, edges, np.zeros(len(columns)), np.empty(m), np.empty(m, np.int64), rows)
    wanted = weights if only is None else weights * only
    optimal = kernels.solve(
        floats(X.T), floats(y), floats((tau - 1) * weights), floats(tau * weights),
        floats(weights), columns, edges, stops, ints(hint), np.empty(len(columns), np.int64),
        0, ROUNDS, _WANT[want], floats(wanted), batch.values, batch.loss, batch.rank, rows,
        NO_HINT, np.empty(0), np.empty(0),
    )  # fmt: skip
    if not optimal:
        raise SolverError(_FAILURE)
    if rows.size and rows.max() == FAR:
        for place, i in np.argwhere(rows == FAR):
            own, rest = X[: stops[place], subsets[place]], weights[: stops[place]].copy()
            rest[i] = 0.0
            rows[place, i] = own[i] @ simplex(own, y[: len(rest)], tau, rest).coef
    return batch
