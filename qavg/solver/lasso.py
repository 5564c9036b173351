"""L1-penalised quantile regression, on a growing set of active columns.

A penalty is a row with response 0 and one entry, of the size of its column's others. Only active
columns get one. The dual solution shows whether any other column would lower the objective.
"""

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.simplex import NO_HINT, power_of_two, solve_costs


class Lasso:
    """Minimises ``sum(weights * check loss) + penalties @ |coef|``.

    X is (n, p). The `free` columns have no penalty, and an infinite one keeps a column out. Each
    call starts from the answer of the one before.
    """

    def __init__(self, X: Floats, y: Floats, tau: float, free: Ints) -> None:
        self._X, self._y, self._tau = X, y, tau
        self._unit = power_of_two(np.maximum(X.max(axis=0), -X.min(axis=0)))
        self._penalised = np.ones(X.shape[1], bool)
        self._penalised[free] = False
        self._active = ~self._penalised
        self._hint = NO_HINT  # rows of X; n + j stands for column j's penalty

    def gradient(self, weights: Floats) -> Floats:
        """Each column's |gradient| with the free columns alone; larger penalties give zeros."""
        self._active = ~self._penalised
        return self._restricted(np.zeros(len(self._active)), weights)[1]

    def solve(self, penalties: Floats, weights: Floats) -> Floats:
        """The (p,) coefficients, with exact zeros."""
        self._active &= ~self._penalised | np.isfinite(penalties)
        while True:
            coef, pull = self._restricted(penalties, weights)
            # Columns at the bound join too: the rule for ties has to see every minimiser.
            waiting = np.flatnonzero(~self._active & (pull >= penalties * (1 - 1e-9)))
            if not len(waiting):
                self._active = ~self._penalised | (coef != 0) | (pull > 0.95 * penalties)
                return coef
            urge = pull[waiting] / np.maximum(penalties[waiting], 1e-100)
            joining = waiting[np.argsort(-urge)[: max(10, self._active.sum() // 2)]]
            self._active[joining] = True
            self._hint = np.append(self._hint, len(self._y) + joining)

    def _restricted(self, penalties: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Solve on the active columns; return the coefficients and every column's |gradient|."""
        (n, p), tau = self._X.shape, self._tau
        columns = np.flatnonzero(self._active)
        bound = np.flatnonzero(self._penalised[columns])
        names, extra = np.append(np.arange(n), n + columns[bound]), np.zeros(len(bound))
        rows = np.zeros((len(names), len(columns)), order="F")
        rows[:n] = self._X[:, columns]
        unit = self._unit[columns[bound]]
        rows[n + np.arange(len(bound)), bound] = unit
        prices = penalties[columns[bound]] / unit
        solution = solve_costs(
            rows,
            np.append(self._y, extra),
            np.append((tau - 1) * weights, -prices),
            np.append(tau * weights, prices),
            np.append(weights, extra),
            np.flatnonzero(np.isin(names, self._hint)),
        )
        self._hint = names[solution.basis]
        coef = np.zeros(p)
        coef[columns] = solution.coef
        coef[columns[bound[(solution.resid[n:] == 0) & (prices > 0)]]] = 0.0
        return coef, np.abs(solution.dual[:n] @ self._X)
