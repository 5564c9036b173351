"""The convex combination of predictions with the least check loss.

With one weight written as 1 less the others, this is a quantile regression. A weight's bound is
a row whose violation costs more than any fit can gain, so it holds exactly. Candidates join as
the dual solution calls for them, so thousands cost little.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.simplex.solve import NO_HINT, power_of_two, solve_costs

_FLAT = 1e-11  # a reduced cost within this share of the best single loss is zero
_ROUNDING = 1e-12  # a residual within this share of their mean size is zero
_WALL = 4  # a bound's price, over the most that a unit of weight can gain: a safe margin
_JOINING = 20  # candidates in one round; it affects only speed


class _RestrictedOptimum(NamedTuple):
    """The optimum over k active candidates, on n rows."""

    shares: Floats  # (k,)
    dual: Floats  # (n,)
    basis: Ints  # n + j stands for candidate j's bound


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
    slack = _FLAT * alone.min()
    active = np.argmin(alone, keepdims=True)
    hint = NO_HINT
    while True:
        best = _on_active(resid, tau, weights, costs, active, hint)
        prices = resid @ best.dual + costs
        no_dearer = np.flatnonzero(prices <= best.shares @ prices[active] + slack)
        waiting = np.setdiff1d(no_dearer, active)
        if not len(waiting) or alone.min() == 0:
            mixture = np.zeros(m)
            mixture[active] = best.shares / best.shares.sum()
            return mixture
        joining = waiting[np.argsort(prices[waiting], kind="stable")[:_JOINING]]
        active = np.union1d(active, joining)
        hint = np.append(best.basis, n + joining)


def _without_rounding(values: Floats, resid: Floats) -> Floats:
    """Where candidates interpolate a row, or agree on it, only rounding is left. Make that 0."""
    return np.where(np.abs(values) > _ROUNDING * np.abs(resid).mean(), values, 0.0)


def _on_active(
    resid: Floats, tau: float, weights: Floats, costs: Floats, active: Ints, hint: Ints
) -> _RestrictedOptimum:
    """Regress the first active candidate's residuals on what each of the others gains over it."""
    n = resid.shape[1]
    k = len(active)
    first = resid[active[0]]
    if k == 1:
        return _RestrictedOptimum(shares=np.ones(1), dual=weights * (tau - (first < 0)), basis=hint)
    # Later candidates stand first, so that the rule for ties takes weight from them.
    backwards = active[::-1]
    gains = _without_rounding(first - resid[backwards[:-1]], resid[active])
    most_gained = (np.abs(gains) @ weights).max() + costs[active].max()
    wall = _WALL * most_gained or 1.0
    # After the data comes a row for each candidate, whose residual is minus its weight.
    row_ids = np.append(np.arange(n), n + backwards)
    solution = solve_costs(
        np.hstack([gains, np.eye(k - 1), -np.ones((k - 1, 1))]).T,
        np.concatenate([first, np.zeros(k - 1), [-1.0]]),
        lower=np.append((tau - 1) * weights, -costs[backwards]),
        upper=np.append(tau * weights, np.full(k, wall)),
        tie=np.append(weights, np.zeros(k)),
        hint=np.flatnonzero(np.isin(row_ids, hint)),
    )
    return _RestrictedOptimum(
        shares=np.maximum(-solution.resid[n:][::-1], 0.0),
        dual=solution.dual[:n],
        basis=row_ids[solution.basis],
    )
