"""L1-penalised quantile regression, on a growing set of active columns.

A penalty is a row that is 1 in one column and has response 0. Only active columns get one. The
dual solution shows whether any other column would lower the objective.
"""

import numpy as np

from qavg.solver.compile import Floats, Ints
from qavg.solver.simplex import NO_HINT, solve_costs


class Lasso:
    """Minimises ``sum(weights * check loss) + penalty * sum(|coef[~free]|)``.

    X is (n, p). Each call starts from the answer of the one before.
    """

    def __init__(self, X: Floats, y: Floats, tau: float, free: Ints) -> None:
        self._X, self._y, self._tau = X, y, tau
        self._penalised = np.ones(X.shape[1], bool)
        self._penalised[free] = False
        self._active = ~self._penalised
        self._hint = NO_HINT  # rows of X; n + j stands for column j's penalty

    def largest_penalty(self, weights: Floats) -> float:
        """A penalty from which on every penalised coefficient is 0; call it first."""
        _, pull = self._restricted(0.0, weights)
        return float(pull[self._penalised].max(initial=0.0))

    def solve(self, penalty: float, weights: Floats) -> Floats:
        """The (p,) coefficients, with exact zeros."""
        while True:
            coef, pull = self._restricted(penalty, weights)
            # Columns at the bound join too: the rule for ties has to see every minimiser.
            waiting = np.flatnonzero(~self._active & (pull >= penalty * (1 - 1e-9)))
            if not len(waiting):
                self._active = ~self._penalised | (coef != 0) | (pull > 0.95 * penalty)
                return coef
            joining = waiting[np.argsort(-pull[waiting])[: max(10, self._active.sum() // 2)]]
            self._active[joining] = True
            self._hint = np.append(self._hint, len(self._y) + joining)

    def _restricted(self, penalty: float, weights: Floats) -> tuple[Floats, Floats]:
        """Solve on the active columns; return the coefficients and every column's |gradient|."""
        (n, p), tau = self._X.shape, self._tau
        columns = np.flatnonzero(self._active)
        bound = np.flatnonzero(self._penalised[columns])
        names, extra = np.append(np.arange(n), n + columns[bound]), np.zeros(len(bound))
        rows = np.zeros((len(names), len(columns)), order="F")
        rows[:n] = self._X[:, columns]
        rows[n + np.arange(len(bound)), bound] = 1.0
        solution = solve_costs(
            rows,
            np.append(self._y, extra),
            np.append((tau - 1) * weights, extra - penalty),
            np.append(tau * weights, extra + penalty),
            np.append(weights, extra),
            np.flatnonzero(np.isin(names, self._hint)),
        )
        self._hint = names[solution.basis]
        coef = np.zeros(p)
        coef[columns] = solution.coef
        coef[columns[bound[solution.resid[n:] == 0]]] = 0.0
        return coef, np.abs(solution.dual[:n] @ self._X)
