"""L1-penalised quantile regression, by an active set method.

The penalty on a coefficient is an extra row of the regression, with the response 0 and a single
non-zero, in that coefficient's column. Only the active columns and their rows enter a fit. Its dual
solution d gives the gradient ``X' d`` of every column, and those whose absolute gradient reaches
their penalty join. The fit is optimal when no inactive column does.

`ActiveSet` has the algorithm. `DenseLasso` and `SparseLasso` build and solve the augmented
regression.

That regression is in the form of `simplex.solve.solve_costs`, which defines the costs `lower`,
`upper` and `tie`, and the *rule for ties* that chooses among several minimisers.
"""

from abc import ABC, abstractmethod
from typing import TypedDict

import numpy as np
import scipy

from qavg.core.arrays import Floats, Ints, Mask, Sparse
from qavg.solver.simplex.solve import NO_HINT, Solution, power_of_two, solve_costs
from qavg.solver.sparse.fit import solve_sparse
from qavg.solver.sparse.route import as_dense, is_better_dense

# A column whose |gradient| is within rounding of its penalty joins too, since the rule for ties
# has to see every minimiser.
_AT_THE_BOUND = 1 - 1e-9

# These affect only speed.
_LIKELY_NEXT = 0.95  # a column with this share of its penalty stays active for the next call
_FEWEST_JOINING = 10  # this many columns may join in a round, or half of the active ones if more
_LEAST_PENALTY = 1e-100  # stands for a penalty of 0 when columns are ranked


class _CostArguments(TypedDict):
    """The keywords of `solve_costs`."""

    lower: Floats
    upper: Floats
    tie: Floats
    hint: Ints


class ActiveSet(ABC):
    """Minimises ``sum(weights * check loss) + penalties @ |coef|``.

    The `free` columns have no penalty, and an infinite penalty keeps a column out. Each call starts
    from the solution of the one before. `magnitudes` are the (p,) largest absolute values of the
    columns, to which the penalty rows are scaled.
    """

    _X: "Floats | Sparse"  # (n, p); set by each subclass

    def __init__(self, magnitudes: Floats, y: Floats, tau: float, free: Ints) -> None:
        self._y = y
        self._tau = tau
        self._unit = power_of_two(magnitudes)  # the non-zero of each column's penalty row
        self._penalised = np.ones(len(magnitudes), bool)
        self._penalised[free] = False
        self._active = ~self._penalised
        self._hint = NO_HINT  # the last basis; n + j stands for column j's penalty row

    @abstractmethod
    def _solve(self, columns: Ints, positions: Ints, y: Floats, costs: _CostArguments) -> Solution:
        """Solve on these `columns`, with a penalty row for each of ``columns[positions]``.

        y and the costs already have their entries for those rows, after the n of the data.
        """

    def gradient(self, weights: Floats) -> Floats:
        """Return the (p,) absolute gradients at the fit of the free columns alone.

        Penalties above them set every penalised coefficient to zero.
        """
        self._active = ~self._penalised
        _, gradient = self._solve_active(np.zeros(len(self._active)), weights)
        return gradient

    def solve(self, penalties: Floats, weights: Floats) -> Floats:
        """Return the (p,) coefficients, with exact zeros. `penalties` is (p,), `weights` (n,)."""
        self._active &= ~self._penalised | np.isfinite(penalties)
        while True:
            coef, gradient = self._solve_active(penalties, weights)
            violating = np.flatnonzero(~self._active & (gradient >= penalties * _AT_THE_BOUND))
            if not len(violating):
                likely = gradient > _LIKELY_NEXT * penalties
                self._active = ~self._penalised | (coef != 0) | likely
                return coef
            excess = gradient[violating] / np.maximum(penalties[violating], _LEAST_PENALTY)
            count = max(_FEWEST_JOINING, self._active.sum() // 2)
            joining = violating[np.argsort(-excess)[:count]]
            self._active[joining] = True
            self._hint = np.append(self._hint, len(self._y) + joining)

    def _solve_active(self, penalties: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Solve on the active columns; return the coefficients and every column's |gradient|."""
        n = len(self._y)
        columns = np.flatnonzero(self._active)
        positions = np.flatnonzero(self._penalised[columns])  # among the active columns
        penalised = columns[positions]
        row_ids = np.append(np.arange(n), n + penalised)
        row_costs = penalties[penalised] / self._unit[penalised]
        zeros = np.zeros(len(penalised))
        costs = _CostArguments(
            lower=np.append((self._tau - 1) * weights, -row_costs),
            upper=np.append(self._tau * weights, row_costs),
            tie=np.append(weights, zeros),
            hint=np.flatnonzero(np.isin(row_ids, self._hint)),
        )
        solution = self._solve(columns, positions, np.append(self._y, zeros), costs)
        self._hint = row_ids[solution.basis]
        coef = np.zeros(len(penalties))
        coef[columns] = solution.coef
        # A penalty row that is fitted exactly means a coefficient of exactly 0.
        coef[penalised[(solution.resid[n:] == 0) & (row_costs > 0)]] = 0.0
        return coef, np.abs(np.asarray(solution.dual[:n] @ self._X))


class DenseLasso(ActiveSet):
    """The lasso on a dense (n, p) X."""

    def __init__(self, X: Floats, y: Floats, tau: float, free: Ints) -> None:
        super().__init__(np.maximum(X.max(axis=0), -X.min(axis=0)), y, tau, free)
        self._X: Floats = X

    def _solve(self, columns: Ints, positions: Ints, y: Floats, costs: _CostArguments) -> Solution:
        n = len(self._X)
        X = np.zeros((len(y), len(columns)), order="F")
        X[:n] = self._X[:, columns]
        X[n + np.arange(len(positions)), positions] = self._unit[columns[positions]]
        return solve_costs(X, y, **costs)


class SparseLasso(ActiveSet):
    """The lasso on a sparse (n, p) X, which has no stored zeros.

    Of dependent columns, others are dropped before the fixed effects that the (p,) `effects` marks.
    """

    def __init__(self, X: Sparse, y: Floats, tau: float, free: Ints, effects: Mask) -> None:
        super().__init__(abs(X).max(axis=0).toarray().ravel(), y, tau, free)
        self._X: Sparse = X
        self._effects = effects

    def _solve(self, columns: Ints, positions: Ints, y: Floats, costs: _CostArguments) -> Solution:
        entries = (self._unit[columns[positions]], (np.arange(len(positions)), positions))
        penalties = scipy.sparse.csc_array(entries, (len(positions), len(columns)))
        stacked = scipy.sparse.vstack([self._X[:, columns], penalties], format="csc")
        X = scipy.sparse.csc_array(stacked)
        effects = self._effects[columns]
        if is_better_dense(*X.shape, X.nnz):
            solution = solve_costs(as_dense(X), y, **costs)
            if solution.kept[effects].all():  # no fixed effect was dropped as dependent
                return solution
        return solve_sparse(
            X, y, lower=costs["lower"], upper=costs["upper"], tie=costs["tie"], yielding=~effects
        ).solution
