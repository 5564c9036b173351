"""The lasso on sparse columns."""

import numpy as np
import scipy

from qavg.core.arrays import Floats, Ints, Mask, Sparse
from qavg.solver.lasso import ActiveSet, CostArguments
from qavg.solver.simplex import Solution, solve_costs
from qavg.solver.sparse.compressed import times
from qavg.solver.sparse.fit import solve_sparse
from qavg.solver.sparse.route import as_dense, is_better_dense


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
