"""The simplex method's inner loop: pivot until no reduced cost is negative.

An edge frees one basis row, the leaving row, and moves its fit up or down. The loss then changes
at the edge's reduced cost: ``dual - lower`` upwards and ``upper - dual`` downwards, which are
Koenker's directional derivatives. The ratio test finds how far the loss falls along the edge, past
any number of rows that change sides. The row at which it stops is the entering row.

All this is done in the coordinates of the starting tableau, where the inverse of the basis starts
as the identity. Only its rows that have changed are stored, so the first few pivots cost almost
nothing. That is what makes a leave-one-out refit cheap.

Conditional expressions and products with a comparison stand in the loops over rows, since those
vectorise.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.compile import NIL, hot, inline, inner
from qavg.solver.tableau import FAR, Costs, Vertex
from qavg.solver.vectors import argmax, select

UNBOUNDED = -1
UNFINISHED = -2
_OPTIMAL = -1  # in place of a leaving row

_UNREACHABLE = 1e-200  # a row approached more slowly than this, as those at FAR are, never enters
_DIRECTION_NOISE = 1e-13  # a fit that moves by less, relative to the inverse's entries, stays put
_COEFFICIENT_MARGIN = 100  # the inverse has more rounding than the tableau, so a wider tolerance

# These affect only speed.
_FEW_ROWS = 3.0  # a step that is expected to pass fewer is found by scanning for the nearest
_SCANS = 8  # if so many scans do not find its end, a quickselect takes over
# That looks only at the rows above a cutoff. It is a share of the last step's inverse ratio, since
# one step is much like the next, and it falls until enough rows are in sight.
_WIDENING = 4
_FIRST_CUTOFF = 0.5
_LAST_CUTOFF = 0.02  # below this share, all rows are looked at
_ENOUGH = 1.001  # the rows in sight must give this much of the rise needed, to allow for rounding


class Work(NamedTuple):
    """The state of the pivots, for k basis rows and n rows in all, padding included."""

    # The current basis's inverse, in the coordinates of the starting tableau.
    inverse: Floats  # (k, k): the rows that have changed, in the order of `changed`
    changed: Ints  # (k + 1,): which rows those are; the last entry counts them
    unchanged: Floats  # (k,): 1 where the inverse still has the identity's row
    # At the current basis.
    dual: Floats  # (k,)
    dual_scale: Floats  # (k,)
    coordinates: Floats  # (k,): of one row, such as the entering one
    # Along the current edge.
    direction: Floats  # (n,): the change of each fitted value in a step of 1
    inverse_ratio: Floats  # (n,): direction / residual, so 1 / the step that reaches the row
    cost_rise: Floats  # (n,): what passing each row adds to the reduced cost
    order: Ints  # (n + 1,): the rows passed, the entering row, and in a pivot the leaving row


@inner
def make_work(k: int, n: int) -> Work:
    return Work(
        inverse=np.empty((k, k)),
        changed=np.empty(k + 1, np.int64),
        unchanged=np.empty(k),
        dual=np.empty(k),
        dual_scale=np.empty(k),
        coordinates=np.empty(k),
        direction=np.empty(n),
        inverse_ratio=np.empty(n),
        cost_rise=np.empty(n),
        order=np.empty(n + 1, np.int64),
    )


@hot
def descend(vertex: Vertex, costs: Costs, work: Work, flat: float, limit: int) -> int:
    """Pivot to the optimum; return how many pivots, or UNBOUNDED, or UNFINISHED after `limit`.

    The basis, the residuals and the dual of `vertex` are updated, the last in the coordinates of
    its tableau, which stays as it is. An edge whose relative reduced cost is within `flat` of zero
    is followed if the rule for ties says so.
    """
    k = len(vertex.basis)
    work.changed[k] = 0
    for j in range(k):
        work.unchanged[j] = 1.0
    last_inverse_ratio = 0.0
    for pivots in range(limit):
        leaving, sign, descent = _choose_leaving(vertex, costs, work, flat)
        if leaving == _OPTIMAL:
            return pivots
        # The step ends where the reduced cost is zero within its tolerance, before any flat
        # stretch. On an edge that is flat already, it ends at the first row.
        slack = flat * work.dual_scale[leaving]
        rise = descent - slack if descent > 2 * slack else slack
        is_short = descent * len(costs.lower) < _FEW_ROWS * work.dual_scale[leaving]
        _follow_edge(vertex, work, leaving, sign)
        passed = _ratio_test(costs, work, rise, is_short, last_inverse_ratio)
        if passed < 0:
            return UNBOUNDED
        last_inverse_ratio = work.inverse_ratio[work.order[passed]]
        _pivot(vertex, costs, work, leaving, sign, passed)
    return UNFINISHED


@inline
def _choose_leaving(
    vertex: Vertex, costs: Costs, work: Work, flat: float
) -> tuple[int, float, float]:
    """The edge with the lowest reduced cost, relative to its scale.

    Returns the leaving row's place in the basis, or _OPTIMAL; 1 if its fit goes up, or -1; and
    the rate at which the loss falls.
    """
    dual = work.dual
    scale = work.dual_scale
    basis = vertex.basis
    k = len(basis)
    for j in range(k):
        dual[j] = work.unchanged[j] * vertex.dual[j]
        scale[j] = work.unchanged[j] * vertex.dual_scale[j]
    for t in range(work.changed[k]):
        starting_dual = vertex.dual[work.changed[t]]
        starting_scale = vertex.dual_scale[work.changed[t]]
        for j in range(k):
            dual[j] += starting_dual * work.inverse[t, j]
            scale[j] += starting_scale * abs(work.inverse[t, j])

    leaving = _OPTIMAL
    lowest = 1.0  # above any relative reduced cost that matters
    for j in range(k):
        cost_up = dual[j] - costs.lower[basis[j]]
        cost_down = costs.upper[basis[j]] - dual[j]
        reduced_cost = (cost_up if cost_up < cost_down else cost_down) / scale[j]
        leaving = j if reduced_cost < lowest else leaving
        lowest = reduced_cost if reduced_cost < lowest else lowest
    if lowest < -flat:
        middle = 0.5 * (costs.lower[basis[leaving]] + costs.upper[basis[leaving]])
        return leaving, np.copysign(1.0, middle - dual[leaving]), -lowest * scale[leaving]

    # The loss is least. An edge with a reduced cost of zero leads to another minimiser.
    if lowest <= flat:
        for j in range(k):
            cost_up = dual[j] - costs.lower[basis[j]]
            cost_down = costs.upper[basis[j]] - dual[j]
            if (cost_up if cost_up < cost_down else cost_down) <= flat * scale[j]:
                sign = _tie_direction(vertex, work, j, flat)
                if sign != 0.0 and (cost_up if sign > 0.0 else cost_down) <= flat * scale[j]:
                    return j, sign, 0.0
    return _OPTIMAL, 0.0, 0.0


@inline
def _tie_direction(vertex: Vertex, work: Work, j: int, flat: float) -> float:
    """The sign of the step along edge j that the rule for ties prefers; 0 if it has no view.

    The rule's criteria are ``tie @ fitted``, then each slope, and last the intercept.
    """
    k, p = vertex.inverse.shape
    column = vertex.intercept - 1  # it moves on to the first slope, and wraps round at the end
    for criterion in range(p + 1):
        rates = vertex.inverse[:, column] if criterion else vertex.tie_slope
        rate = work.unchanged[j] * rates[j]
        size = work.unchanged[j]
        for t in range(work.changed[k]):
            rate += work.inverse[t, j] * rates[work.changed[t]]
            size += abs(work.inverse[t, j])
        largest = 0.0
        for m in range(k):
            largest = abs(rates[m]) if abs(rates[m]) > largest else largest
        scale = _COEFFICIENT_MARGIN * size * largest if criterion else work.dual_scale[j]
        if abs(rate) > flat * scale:
            return -1.0 if rate > 0.0 else 1.0
        column = column + 1 if column + 1 < p else 0
    return 0.0


@inline
def _follow_edge(vertex: Vertex, work: Work, leaving: int, sign: float) -> None:
    """Fill `work.direction` and `work.inverse_ratio` for the edge that frees a basis row."""
    tableau = vertex.tableau
    inverse = work.inverse
    changed = work.changed
    direction = work.direction
    k = len(vertex.basis)
    if work.unchanged[leaving]:  # this row of the inverse is about to change, so store it
        for m in range(k):
            inverse[changed[k], m] = 0.0
        inverse[changed[k], leaving] = 1.0
        work.unchanged[leaving] = 0.0
        changed[changed[k]] = leaving
        changed[k] += 1

    noise = 0.0
    count = changed[k]
    for t in range(0, count, 2):  # two rows of the tableau a pass halves the stores
        u = t + (t + 1 < count)
        first = changed[t]
        second = changed[u]
        first_share = sign * inverse[t, leaving]
        second_share = sign * inverse[u, leaving] * (u - t)  # 0 for an odd one out
        noise += _DIRECTION_NOISE * (abs(first_share) + abs(second_share))
        if t == 0:
            for i in range(len(direction)):
                direction[i] = first_share * tableau[first, i] + second_share * tableau[second, i]
        else:
            for i in range(len(direction)):
                direction[i] += first_share * tableau[first, i] + second_share * tableau[second, i]
    for i in range(len(direction)):
        change = direction[i] * (abs(direction[i]) > noise)
        direction[i] = change
        work.inverse_ratio[i] = change / vertex.resid[i]


@inline
def _ratio_test(costs: Costs, work: Work, rise: float, is_short: bool, last: float) -> int:
    """Pass rows, nearest first, until the reduced cost has risen by `rise`: a weighted quantile.

    Returns how many rows are passed, or -1 if it never does. `work.order` then lists them,
    followed by the entering row. `last` is the previous entering row's inverse ratio, or 0.
    """
    inverse_ratio = work.inverse_ratio
    order = work.order
    n = len(costs.lower)
    passed = NIL
    while is_short and passed < _SCANS:
        row = argmax(inverse_ratio)
        if row < 0 or inverse_ratio[row] < _UNREACHABLE:
            return -1
        order[passed] = row
        rise -= (costs.upper[row] - costs.lower[row]) * abs(work.direction[row])
        if rise <= 0.0:
            return passed
        inverse_ratio[row] = 0.0
        passed += 1

    cutoff = _WIDENING * _FIRST_CUTOFF * last
    while True:
        cutoff = cutoff / _WIDENING if cutoff > _LAST_CUTOFF * last + _UNREACHABLE else _UNREACHABLE
        in_sight = 0.0
        for i in range(n):
            cost_rise = (costs.upper[i] - costs.lower[i]) * abs(work.direction[i])
            work.cost_rise[i] = cost_rise
            in_sight += cost_rise * (inverse_ratio[i] > cutoff)
        if in_sight > _ENOUGH * rise or cutoff == _UNREACHABLE:
            break
    count = passed
    for i in range(n):
        order[count] = i
        count += inverse_ratio[i] > cutoff
    place = select(inverse_ratio, work.cost_rise, order, passed, count, rise)
    return place if place < count else -1


@inline
def _pivot(
    vertex: Vertex, costs: Costs, work: Work, leaving: int, sign: float, passed: int
) -> None:
    """Take the step that the ratio test found, and exchange the leaving and the entering row."""
    resid = vertex.resid
    k = len(vertex.basis)
    entering = work.order[passed]
    step = resid[entering] / work.direction[entering]
    for i in range(len(work.direction)):  # signs change only below, where the dual follows
        gap = resid[i] - step * work.direction[i]
        resid[i] = np.copysign(gap + costs.perturbation[i] * (gap == 0.0), resid[i])

    work.order[passed + 1] = vertex.basis[leaving]
    for place in range(passed + 2):
        i = work.order[place]
        if place < passed:  # it changes sides
            dual_change = np.copysign(costs.upper[i] - costs.lower[i], -resid[i])
            resid[i] = -resid[i]
        elif i == entering:
            dual_change = -costs.upper[i] if resid[i] > 0.0 else -costs.lower[i]
            resid[i] = FAR
        else:  # it leaves
            dual_change = costs.lower[i] if sign > 0.0 else costs.upper[i]
            resid[i] = -sign * step
        for m in range(k):
            vertex.dual[m] -= dual_change * vertex.tableau[m, i]

    vertex.basis[leaving] = entering
    express(vertex.tableau, entering, work)
    for t in range(work.changed[k]):
        factor = work.inverse[t, leaving] / work.coordinates[leaving]
        for m in range(k):
            work.inverse[t, m] -= factor * work.coordinates[m]
        work.inverse[t, leaving] = factor


@inline
def express(tableau: Floats, row: int, work: Work) -> None:
    """Write a row's coordinates in the current basis into `work.coordinates`."""
    coordinates = work.coordinates
    k = len(coordinates)
    for j in range(k):
        coordinates[j] = work.unchanged[j] * tableau[j, row]
    for t in range(work.changed[k]):
        entry = tableau[work.changed[t], row]
        for j in range(k):
            coordinates[j] += entry * work.inverse[t, j]
