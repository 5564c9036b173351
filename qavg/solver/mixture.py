"""The convex combination of predictions with the least check loss.

With one weight written as 1 less the others, this is a quantile regression. A weight's bound is
a row whose violation costs more than any fit can gain, so it holds exactly. Candidates join as
the dual solution calls for them, so thousands cost little.
"""

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.simplex import NO_HINT, power_of_two, solve_costs


def best_mixture(resid: Floats, tau: float, weights: Floats, costs: Floats) -> Floats:
    """Minimise ``sum(weights * check(w @ resid)) + costs @ w`` over the unit simplex.

    `resid` is (m, n), a row a candidate; `costs` is (m,). Of equal candidates the first wins.
    """
    m, n = resid.shape
    # The bounds' rows hold ones, so the residuals must be of about that size too.
    unit = power_of_two(np.abs(resid).mean())
    costs = (costs - costs.min()) / unit
    resid = _without_rounding(resid, resid)
    resid /= unit
    alone = np.maximum(tau * resid, (tau - 1) * resid) @ weights + costs
    active, hint = np.argmin(alone, keepdims=True), NO_HINT
    slack = 1e-11 * alone.min()
    while True:
        share, dual, hint = _on_active(resid, tau, weights, costs, active, hint)
        price = resid @ dual + costs
        waiting = np.setdiff1d(np.flatnonzero(price <= share @ price[active] + slack), active)
        if not len(waiting) or alone.min() == 0:
            mixture = np.zeros(m)
            mixture[active] = share / share.sum()
            return mixture
        joining = waiting[np.argsort(price[waiting], kind="stable")[:20]]
        active, hint = np.union1d(active, joining), np.append(hint, n + joining)


def _without_rounding(values: Floats, resid: Floats) -> Floats:
    """Where candidates interpolate a row, or agree on it, only rounding is left. Make that 0."""
    return np.where(np.abs(values) > 1e-12 * np.abs(resid).mean(), values, 0.0)


def _on_active(
    resid: Floats, tau: float, weights: Floats, costs: Floats, active: Ints, hint: Ints
) -> tuple[Floats, Floats, Ints]:
    """The active candidates' weights, the data rows' duals, and the basis (n + j: a bound)."""
    n, k = resid.shape[1], len(active)
    base = resid[active[0]]
    if k == 1:
        return np.ones(1), weights * (tau - (base < 0)), hint
    # Later candidates stand first, so that the rule for ties takes weight from them.
    others = active[:0:-1]
    gains = _without_rounding(base - resid[others], resid[active])
    wall = 4 * ((np.abs(gains) @ weights).max() + costs[active].max()) or 1.0
    names = np.concatenate([np.arange(n), n + others, n + active[:1]])
    solution = solve_costs(
        np.hstack([gains, np.eye(k - 1), -np.ones((k - 1, 1))]).T,
        np.concatenate([base, np.zeros(k - 1), [-1.0]]),
        np.concatenate([(tau - 1) * weights, -costs[active[::-1]]]),
        np.concatenate([tau * weights, np.full(k, wall)]),
        np.append(weights, np.zeros(k)),
        np.flatnonzero(np.isin(names, hint)),
    )
    return np.maximum(-solution.resid[n:][::-1], 0.0), solution.dual[:n], names[solution.basis]
