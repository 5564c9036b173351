"""The simplex method as Python calls it: these functions prepare arrays and call `kernels`.

- `simplex` fits one quantile regression, and returns a `Solution`.
- `solve_costs` does so for any slopes of the loss in each row, as penalties and constraints need.
- `solve_subsets` fits many subsets of the columns, with leave-one-out predictions if asked for.

The *basis* h of a solution is the set of rows that it fits exactly, and a `hint` lists rows to try
first for it. The kernels work in *rounds* of pivots; see `optimise`. `power_of_two` is a helper
with which callers scale their data without rounding.

`qavg.solver.fit` has faster routes to the same solution for large data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, chain
from typing import Literal

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.exceptions import SolverError
from qavg.solver.jit.compile import floats, ints
from qavg.solver.simplex import kernels
from qavg.solver.simplex.kernels import BatchInput, BatchOutput
from qavg.solver.simplex.optimise import ROUNDS, StartingPoint, allocate_workspace
from qavg.solver.simplex.tableau import FAR

NO_HINT = np.empty(0, np.int64)
# What `solve_subsets` computes beside losses and ranks. "loss_only" needs the same columns in every
# subset, and rising `stops` (numbers of rows). All the others include the coefficients.
Want = Literal["loss_only", "coefficients", "residuals", "left_out"]
_LONG_FIT = 1e7  # above this n * p**2, each round returns to Python, so that Ctrl-C is seen
FAILURE = (
    "The solver could not certify an optimum. Columns that are almost dependent, or weights "
    "that differ by more than a factor of 1e10, cause this; drop or combine such columns, or "
    "trim the weights."
)


@dataclass(frozen=True)
class Solution:
    """An optimal vertex for n rows and p columns."""

    coef: Floats  # (p,): 0 for a column that depends on earlier ones
    kept: Mask  # (p,): False for such a column
    basis: Ints  # (rank,): the interpolated rows; a warm start for a similar problem
    resid: Floats  # (n,): exactly 0 for an interpolated row, and for a row of no weight
    dual: Floats  # (n,): the dual solution, with X' dual = 0; off the basis, the loss's slope

    @property
    def kept_coef(self) -> Floats:
        """The (rank,) coefficients of the independent columns."""
        return self.coef[self.kept]

    def embedded_in(self, columns: Mask) -> "Solution":
        """Embed the solution in a wider matrix, in which the mask marks the solution's columns.

        The other columns get a coefficient of 0, and count as dropped.
        """
        coef = np.zeros(len(columns))
        coef[columns] = self.coef
        kept = columns.copy()
        kept[columns] = self.kept
        return replace(self, coef=coef, kept=kept)

    def null_space(self, basis_rows: Floats) -> Floats:
        """For each dropped column, a change of the coefficients that moves no fit on the basis.

        `basis_rows` is the (rank, p) matrix X(h), and the result is (p, dropped).
        """
        kept = self.kept
        dropped = int((~kept).sum())
        null = np.zeros((len(kept), dropped))
        null[~kept] = np.eye(dropped)
        if kept.any():
            null[kept] = -np.linalg.solve(basis_rows[:, kept], basis_rows[:, ~kept])
        return null


@dataclass(frozen=True)
class BatchSolution:
    """The solutions of m problems on subsets of p columns."""

    columns: Ints  # the indices of each subset's columns, concatenated
    edges: Ints  # (m + 1,): where each subset begins in `columns` and `values`
    values: Floats  # the coefficients, laid out like `columns`
    loss: Floats  # (m,): the weighted sums of check losses
    rank: Ints  # (m,)
    rows: Floats  # (m, n): residuals or left-out predictions, if asked for

    def coef(self, p: int) -> Floats:
        """The coefficients as an (m, p) matrix, with 0 for an absent column."""
        dense = np.zeros((len(self.loss), p))
        owners = np.repeat(np.arange(len(dense)), np.diff(self.edges))
        dense[owners, self.columns] = self.values
        return dense


def simplex(X: Floats, y: Floats, tau: float, weights: Floats, hint: Ints = NO_HINT) -> Solution:
    """Minimise the weighted check loss. X is (n, p); y and `weights` are (n,)."""
    return solve_costs(X, y, lower=(tau - 1) * weights, upper=tau * weights, tie=weights, hint=hint)


def solve_costs(
    X: Floats, y: Floats, *, lower: Floats, upper: Floats, tie: Floats, hint: Ints = NO_HINT
) -> Solution:
    """Minimise the sum of ``upper * r`` over positive residuals and ``lower * r`` over the others.

    Among minimisers, take the one with the lowest ``tie @ fitted``, and then the lexicographically
    smallest slopes; this is the *rule for ties*. X is (n, p); the other arrays are (n,), with
    ``lower <= 0 <= upper``. The rows in `hint` are tried first as a basis, only for speed.
    """
    n, p = X.shape
    problem = BatchInput(
        Xt=floats(X.T),
        y=floats(y),
        lower=floats(lower),
        upper=floats(upper),
        tie=floats(tie),
        columns=ints(np.arange(p)),
        edges=ints([0, p]),
        stops=ints([n]),
    )
    output = BatchOutput(
        coef=np.zeros(p),
        loss=np.empty(1),
        rank=np.empty(1, np.int64),
        rows=np.empty((1, n)),
        basis=np.empty(p, np.int64),
        dual=np.empty(p),
    )
    kept = np.empty(p, np.int64)
    signs = np.full(n, FAR)  # the residuals' signs, positive at first; the kernel updates them
    basis = ints(hint)
    rounds = 1 if n * p * p > _LONG_FIT else ROUNDS
    for first in range(0, ROUNDS, rounds):
        start = StartingPoint(round=first, basis=basis, kept=kept, signs=signs)
        optimal = kernels.solve(problem, output, start, first + rounds, allocate_workspace(n, p))
        basis = output.basis[: output.rank[0]].copy()
        if optimal:
            dual = np.where(signs > 0, upper, lower)
            dual[basis] = output.dual[: len(basis)]
            return Solution(
                coef=output.coef,
                kept=kept.astype(bool),
                basis=basis,
                resid=output.rows[0],
                dual=dual,
            )
    raise SolverError(FAILURE)


def solve_subsets(
    X: Floats,
    y: Floats,
    tau: float,
    weights: Floats,
    subsets: Sequence[Sequence[int]],
    want: Want = "coefficients",
    *,
    stops: Ints | None = None,
    hint: Ints = NO_HINT,
    only: Mask | None = None,
) -> BatchSolution:
    """Fit a quantile regression on each of m subsets of X's columns.

    X is (n, p), and y and `weights` are (n,). Subset j uses the first ``stops[j]`` rows, or all of
    them. The first fit starts from the rows in `hint`, and each later one from the basis before it.
    With ``want="left_out"``, the (n,) mask `only` restricts the rows that are left out in turn; the
    others get their fitted values.
    """
    m = len(subsets)
    n = len(y)
    widths = list(map(len, subsets))
    edges = ints(list(accumulate(widths, initial=0)))
    problems = BatchInput(
        Xt=floats(X.T),
        y=floats(y),
        lower=floats((tau - 1) * weights),
        upper=floats(tau * weights),
        tie=floats(weights),
        columns=np.fromiter(chain.from_iterable(subsets), np.int64, edges[-1]),
        edges=edges,
        stops=np.full(m, n, np.int64) if stops is None else ints(stops),
    )
    widest = max(widths, default=0)
    output = BatchOutput(
        coef=np.zeros(edges[-1]),
        loss=np.empty(m),
        rank=np.empty(m, np.int64),
        rows=np.zeros((m, n if want in ("residuals", "left_out") else 0)),
        basis=np.empty(widest, np.int64),
        dual=np.empty(0),
    )
    start = StartingPoint(
        round=0, basis=ints(hint), kept=np.empty(widest, np.int64), signs=np.empty(0)
    )
    if want == "left_out":
        wanted = floats(weights if only is None else weights * only)
        workspace = allocate_workspace(n, widest, tableaux=2)
        optimal = kernels.solve_left_out(problems, output, start, wanted, workspace)
    elif want == "loss_only":
        optimal = kernels.solve_prefixes(
            problems, output, start.basis, allocate_workspace(n, widest)
        )
    else:
        optimal = kernels.solve(problems, output, start, ROUNDS, allocate_workspace(n, widest))
    if not optimal:
        raise SolverError(FAILURE)
    # The kernel writes FAR, a huge number, for a left-out prediction that needs a fresh fit.
    if output.rows.size and output.rows.max() == FAR:
        for j, row in np.argwhere(output.rows == FAR):
            X_subset = X[: problems.stops[j], subsets[j]]
            output.rows[j, row] = _cold_left_out(X_subset, y, tau, weights, row)
    return BatchSolution(
        columns=problems.columns,
        edges=edges,
        values=output.coef,
        loss=output.loss,
        rank=output.rank,
        rows=output.rows,
    )


def _cold_left_out(X: Floats, y: Floats, tau: float, weights: Floats, row: int) -> float:
    """A row's prediction from a fresh fit to the other rows of X, which may have a lower rank."""
    others = weights[: len(X)].copy()
    others[row] = 0.0
    return float(X[row] @ simplex(X, y[: len(X)], tau, others).coef)


def power_of_two(magnitude: Floats) -> Floats:
    """The power of two just above each magnitude, or 1 for 0. Dividing by it loses no digit."""
    return np.asarray(np.ldexp(1.0, np.frexp(magnitude)[1]))
