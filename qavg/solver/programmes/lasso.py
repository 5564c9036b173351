"""L1-penalised quantile regression, on a growing set of active columns.

Each penalty is an extra row with response 0 and one entry that is not zero, scaled to its column.
Only active columns get one. The dual solution shows whether any other would lower the objective.

The lasso on sparse columns.
"""

from abc import ABC, abstractmethod
from typing import TypedDict

import numpy as np
import scipy

from qavg.core.arrays import Floats, Ints, Mask, Sparse
from qavg.solver.simplex.solve import NO_HINT, Solution, power_of_two, solve_costs
from qavg.solver.sparse.fit import solve_sparse
from qavg.solver.sparse.grouped import times
from qavg.solver.sparse.route import as_dense, is_better_dense

# A column whose |gradient| is within rounding of its penalty joins too, since the rule for ties
# has to see every minimiser.
_AT_THE_BOUND = 1 - 1e-9

# These affect only speed.
_LIKELY_NEXT = 0.95  # a column with this share of its penalty stays active for the next call
_FEWEST_JOINING = 10  # in one round; with many active columns, half as many as those
_LEAST_PENALTY = 1e-100  # stands for a penalty of 0 when columns are ranked


class CostArguments(TypedDict):
    """The keywords of `solve_costs`."""

    lower: Floats
    upper: Floats
    tie: Floats
    hint: Ints


class ActiveSet(ABC):
    """Minimises ``sum(weights * check loss) + penalties @ |coef|``.

    The `free` columns have no penalty, and an infinite one keeps a column out. Each call starts
    from the answer of the one before. `sizes` are the (p,) columns' largest absolute values.
    """

    def __init__(self, sizes: Floats, y: Floats, tau: float, free: Ints) -> None:
        self._y = y
        self._tau = tau
        self._unit = power_of_two(sizes)
        self._penalised = np.ones(len(sizes), bool)
        self._penalised[free] = False
        self._active = ~self._penalised
        self._hint = NO_HINT  # rows of X; n + j stands for column j's penalty

    @abstractmethod
    def _solve_rows(self, columns: Ints, places: Ints, y: Floats, costs: CostArguments) -> Solution:
        """On these columns, with a row for the penalty of each of those at `places` among them."""

    @abstractmethod
    def _products(self, values: Floats) -> Floats:
        """``values @ X``."""

    def gradient(self, weights: Floats) -> Floats:
        """Each column's |gradient| with the free columns alone; larger penalties give zeros."""
        self._active = ~self._penalised
        _, gradient = self._solve_active(np.zeros(len(self._active)), weights)
        return gradient

    def solve(self, penalties: Floats, weights: Floats) -> Floats:
        """The (p,) coefficients, with exact zeros. `penalties` is (p,), and `weights` (n,)."""
        self._active &= ~self._penalised | np.isfinite(penalties)
        while True:
            coef, gradient = self._solve_active(penalties, weights)
            waiting = np.flatnonzero(~self._active & (gradient >= penalties * _AT_THE_BOUND))
            if not len(waiting):
                likely = gradient > _LIKELY_NEXT * penalties
                self._active = ~self._penalised | (coef != 0) | likely
                return coef
            excess = gradient[waiting] / np.maximum(penalties[waiting], _LEAST_PENALTY)
            count = max(_FEWEST_JOINING, self._active.sum() // 2)
            joining = waiting[np.argsort(-excess)[:count]]
            self._active[joining] = True
            self._hint = np.append(self._hint, len(self._y) + joining)

    def _solve_active(self, penalties: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Solve on the active columns; return the coefficients and every column's |gradient|."""
        n = len(self._y)
        columns = np.flatnonzero(self._active)
        places = np.flatnonzero(self._penalised[columns])  # among the active columns
        penalised = columns[places]
        row_ids = np.append(np.arange(n), n + penalised)
        prices = penalties[penalised] / self._unit[penalised]
        zeros = np.zeros(len(penalised))
        costs = CostArguments(
            lower=np.append((self._tau - 1) * weights, -prices),
            upper=np.append(self._tau * weights, prices),
            tie=np.append(weights, zeros),
            hint=np.flatnonzero(np.isin(row_ids, self._hint)),
        )
        solution = self._solve_rows(columns, places, np.append(self._y, zeros), costs)
        self._hint = row_ids[solution.basis]
        coef = np.zeros(len(penalties))
        coef[columns] = solution.coef
        coef[penalised[(solution.resid[n:] == 0) & (prices > 0)]] = 0.0
        return coef, np.abs(self._products(solution.dual[:n]))


class DenseLasso(ActiveSet):
    """For an (n, p) array."""

    def __init__(self, X: Floats, y: Floats, tau: float, free: Ints) -> None:
        super().__init__(np.maximum(X.max(axis=0), -X.min(axis=0)), y, tau, free)
        self._X = X

    def _solve_rows(self, columns: Ints, places: Ints, y: Floats, costs: CostArguments) -> Solution:
        n = len(self._X)
        X = np.zeros((len(y), len(columns)), order="F")
        X[:n] = self._X[:, columns]
        X[n + np.arange(len(places)), places] = self._unit[columns[places]]
        return solve_costs(X, y, **costs)

    def _products(self, values: Floats) -> Floats:
        return values @ self._X


class SparseLasso(ActiveSet):
    """X has no stored zeros. A dependence drops another column before one of the `effects`."""

    def __init__(self, X: Sparse, y: Floats, tau: float, free: Ints, effects: Mask) -> None:
        super().__init__(abs(X).max(axis=0).toarray().ravel(), y, tau, free)
        self._X = X
        self._effects = effects

    def _solve_rows(self, columns: Ints, places: Ints, y: Floats, costs: CostArguments) -> Solution:
        entries = (self._unit[columns[places]], (np.arange(len(places)), places))
        penalties = scipy.sparse.csc_array(entries, (len(places), len(columns)))
        X = scipy.sparse.csc_array(
            scipy.sparse.vstack([self._X[:, columns], penalties], format="csc")
        )
        effects = self._effects[columns]
        if is_better_dense(*X.shape, X.nnz):
            solution = solve_costs(as_dense(X), y, **costs)
            if solution.kept[effects].all():
                return solution
        return solve_sparse(
            X, y, lower=costs["lower"], upper=costs["upper"], tie=costs["tie"], yielding=~effects
        ).solution

    def _products(self, values: Floats) -> Floats:
        return times(self._X.T, values)
