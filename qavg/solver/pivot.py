"""The simplex method's inner loop: pivot until no reduced cost is negative.

An edge frees one basis row, the leaving row, and moves its fit up or down. The loss then changes
at the edge's reduced cost: ``dual - lower`` upwards and ``upper - dual`` downwards, which are
Koenker's directional derivatives. The ratio test finds how far the loss falls along the edge, past
any number of rows that change sides. The row at which it stops is the entering row.

All this is done in the coordinates of the starting tableau, where the inverse of the basis starts
as the identity. Only its rows that have changed are stored, so the first few pivots cost almost
nothing. That is what makes a leave-one-out refit cheap.
"""

from typing import NamedTuple

from qavg.core.arrays import Floats, Ints
from qavg.solver.compile import NIL, inline, lean
from qavg.solver.lean.counting import below, blocks
from qavg.solver.lean.lanes import (
    copysign,
    each,
    largest,
    places,
    tag_of,
    tagged,
    total,
    where,
)
from qavg.solver.lean.loops import (
    FOUR,
    LinearCombination,
    argmax,
    challenged,
    combine,
    four_terms,
    no_leader,
    plus_four,
    winner,
)
from qavg.solver.lean.room import Workspace, filled, unset_table, zero_ints
from qavg.solver.lean.spans import as_table, column
from qavg.solver.tableau import FAR, Costs, Vertex
from qavg.solver.vectors import select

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


class PivotState(NamedTuple):
    """The state of the pivots, for k basis rows and n rows in all."""

    # The current basis's inverse, in the coordinates of the starting tableau.
    inverse: Floats  # (k, k): the rows that have changed, in the order of `changed`
    changed: Ints  # (k + 1,): which rows those are; the last entry counts them
    unchanged: Floats  # (k,): 1 where the inverse still has the identity's row
    # At the current basis.
    lower: Floats  # (k,): this and the next are the basis rows' costs
    upper: Floats  # (k,)
    dual: Floats  # (k,)
    dual_scale: Floats  # (k,)
    # Along the current edge.
    shares: Floats  # (k,): of the tableau's `changed` rows, in `direction`
    direction: Floats  # (n,): the change of each fitted value in a step of 1
    inverse_ratio: Floats  # (n,): direction / residual, so 1 / the step that reaches the row
    cost_rise: Floats  # (n,): what passing each row adds to the reduced cost
    order: Ints  # (n + 1,): the rows passed, and then the entering row
    summed: Floats  # (k, 1): a change of the dual solution, as a row of the tableau
    zeros: Floats  # (n,)
    columns: int  # p, for the rule for ties


@lean
def make_pivot_state(room: Workspace, k: int, n: int, p: int) -> PivotState:
    """The padding of the basis gets a reduced cost of 1, so it never leaves."""
    direction = filled(room, n, 0.0)
    return PivotState(
        inverse=unset_table(room, k, k),
        changed=zero_ints(room, k + 1),
        unchanged=filled(room, k, 1.0),
        lower=filled(room, k, -1.0),
        upper=filled(room, k, 1.0),
        dual=filled(room, k, 0.0),
        dual_scale=filled(room, k, 0.0),
        shares=filled(room, k, 0.0),
        summed=as_table(filled(room, k, 0.0), k, 1),
        direction=direction,
        inverse_ratio=filled(room, n, 0.0),
        cost_rise=filled(room, n, 0.0),
        order=zero_ints(room, len(direction) + 1),
        zeros=filled(room, n, 0.0),
        columns=p,
    )


@inline
def restart(vertex: Vertex, costs: Costs, work: PivotState) -> None:
    """Stand at the basis of the tableau."""
    k = len(vertex.basis)
    work.changed[k] = 0
    for block in blocks(len(work.dual)):
        work.unchanged[block] = 1.0
        work.dual[block] = vertex.dual[block]
        work.dual_scale[block] = vertex.dual_scale[block]
    for j in below(k):
        work.lower[j] = costs.lower[vertex.basis[j]]
        work.upper[j] = costs.upper[vertex.basis[j]]


@lean
def descend(vertex: Vertex, costs: Costs, work: PivotState, flat: float, limit: int) -> int:
    """Pivot to the optimum; return how many pivots, or UNBOUNDED, or UNFINISHED after `limit`.

    Of `vertex`, only the basis and the residuals are updated. An edge whose relative reduced cost
    is within `flat` of zero is followed if the rule for ties says so.
    """
    last_inverse_ratio = 0.0
    for pivots in below(limit):
        leaving, sign, descent = _choose_leaving(vertex, work, flat)
        if leaving == _OPTIMAL:
            return pivots
        # The step ends where the reduced cost is zero within its tolerance, before any flat
        # stretch. On an edge that is flat already, it ends at the first row.
        slack = flat * work.dual_scale[leaving]
        rise = descent - slack if descent > 2 * slack else slack
        is_short = descent * len(costs.lower) < _FEW_ROWS * work.dual_scale[leaving]
        nearest = _follow_edge(vertex, work, leaving, sign)
        passed = _ratio_test(costs, work, rise, nearest if is_short else -1, last_inverse_ratio)
        if passed < 0:
            return UNBOUNDED
        last_inverse_ratio = work.inverse_ratio[work.order[passed]]
        _pivot(vertex, costs, work, leaving, sign, passed)
    return UNFINISHED


@inline
def _choose_leaving(vertex: Vertex, work: PivotState, flat: float) -> tuple[int, float, float]:
    """The edge with the lowest reduced cost, relative to its scale; the first of equal ones.

    Returns the leaving row's place in the basis, or _OPTIMAL; 1 if its fit goes up, or -1; and
    the rate at which the loss falls.
    """
    best = each(-1.0)  # relative reduced costs, negated; one of 1 does not matter
    for block in blocks(len(work.dual)):
        gain_up = work.lower[block] - work.dual[block]
        gain_down = work.dual[block] - work.upper[block]
        gain = where(gain_up > gain_down, gain_up, gain_down) / work.dual_scale[block]
        gain = tagged(gain, block)
        best = where(gain > best, gain, best)

    steepest = largest(best)
    if steepest > flat:
        leaving = tag_of(steepest)
        middle = 0.5 * (work.lower[leaving] + work.upper[leaving])
        sign = -1.0 if middle < work.dual[leaving] else 1.0
        bound = work.lower[leaving] if sign > 0.0 else work.upper[leaving]
        return leaving, sign, abs(work.dual[leaving] - bound)

    # The loss is least. An edge with a reduced cost of zero leads to another minimiser.
    if steepest >= -flat:
        for j in below(len(vertex.basis)):
            is_flat_up = work.dual[j] - work.lower[j] <= flat * work.dual_scale[j]
            is_flat_down = work.upper[j] - work.dual[j] <= flat * work.dual_scale[j]
            if is_flat_up or is_flat_down:
                sign = _tie_direction(vertex, work, j, flat)
                if (sign > 0.0 and is_flat_up) or (sign < 0.0 and is_flat_down):
                    return j, sign, 0.0
    return _OPTIMAL, 0.0, 0.0


@inline
def _tie_direction(vertex: Vertex, work: PivotState, j: int, flat: float) -> float:
    """The sign of the step along edge j that the rule for ties prefers; 0 if it has no view.

    The rule's criteria are ``tie @ fitted``, then each slope, and last the intercept.
    """
    k = len(vertex.basis)
    rates = work.shares  # of one criterion, with each basis row's fit
    slope = vertex.intercept - 1  # it moves on to the first slope, and wraps round at the end
    for criterion in below(work.columns + 1):
        fastest = 0.0
        for m in below(k):
            rates[m] = vertex.inverse[m, slope] if criterion else vertex.tie_slope[m]
            fastest = abs(rates[m]) if abs(rates[m]) > fastest else fastest
        rate = work.unchanged[j] * rates[j]
        size = work.unchanged[j]
        for t in below(work.changed[k]):
            rate += work.inverse[t, j] * rates[work.changed[t]]
            size += abs(work.inverse[t, j])
        scale = _COEFFICIENT_MARGIN * size * fastest if criterion else work.dual_scale[j]
        if abs(rate) > flat * scale:
            return -1.0 if rate > 0.0 else 1.0
        slope = slope + 1 if slope + 1 < work.columns else 0
    return 0.0


@inline
def _follow_edge(vertex: Vertex, work: PivotState, leaving: int, sign: float) -> int:
    """Fill `work.direction` and `work.inverse_ratio` for the edge that frees a basis row.

    Returns the first row that it reaches, or -1.
    """
    changed = work.changed
    direction = work.direction
    k = len(vertex.basis)
    if work.unchanged[leaving]:  # this row of the inverse is about to change, so store it
        for block in blocks(len(work.dual)):
            work.inverse[changed[k], block] = where(places(block) == leaving, 1.0, 0.0)
        work.unchanged[leaving] = 0.0
        changed[changed[k]] = leaving
        changed[k] += 1

    terms = LinearCombination(rows=changed, factors=work.shares)
    noise = 0.0
    for t in below(changed[k]):
        terms.factors[t] = sign * work.inverse[t, leaving]
        noise += _DIRECTION_NOISE * abs(work.inverse[t, leaving])
    # The last four terms are added in the pass that divides, which has time to spare.
    count = changed[k]
    combine(direction, work.zeros, vertex.tableau, terms, count - FOUR)
    start = direction if count > FOUR else work.zeros
    last = four_terms(vertex.tableau, terms, count - FOUR if count > FOUR else 0, count)
    leader = no_leader()
    for rows in blocks(len(direction)):
        change = plus_four(start, last, rows)
        change = where(abs(change) > noise, change, 0.0)
        direction[rows] = change
        inverse_ratio = change / vertex.resid[rows]
        work.inverse_ratio[rows] = inverse_ratio
        leader = challenged(leader, inverse_ratio, rows)
    return winner(leader)


@inline
def _ratio_test(costs: Costs, work: PivotState, rise: float, nearest: int, last: float) -> int:
    """Pass rows, nearest first, until the reduced cost has risen by `rise`: a weighted quantile.

    Returns how many rows are passed, or -1 if it never does. `work.order` then lists them,
    followed by the entering row. `nearest` is the first row reached, or -1 if many are expected.
    `last` is the previous entering row's inverse ratio, or 0.
    """
    inverse_ratio = work.inverse_ratio
    order = work.order
    n = len(inverse_ratio)
    passed = NIL
    while nearest >= 0 and passed < _SCANS and inverse_ratio[nearest] > _UNREACHABLE:
        order[passed] = nearest
        rise -= (costs.upper[nearest] - costs.lower[nearest]) * abs(work.direction[nearest])
        if rise <= 0.0:
            return passed
        inverse_ratio[nearest] = 0.0
        passed += 1
        nearest = argmax(inverse_ratio)

    cutoff = _WIDENING * _FIRST_CUTOFF * last
    while True:
        cutoff = cutoff / _WIDENING if cutoff > _LAST_CUTOFF * last + _UNREACHABLE else _UNREACHABLE
        in_sight = each(0.0)
        for rows in blocks(n):
            cost_rise = (costs.upper[rows] - costs.lower[rows]) * abs(work.direction[rows])
            work.cost_rise[rows] = cost_rise
            in_sight += where(inverse_ratio[rows] > cutoff, cost_rise, 0.0)
        if total(in_sight) > _ENOUGH * rise or cutoff == _UNREACHABLE:
            break
    count = passed
    for i in below(n):
        order[count] = i
        count += inverse_ratio[i] > cutoff
    place = select(inverse_ratio, work.cost_rise, order, passed, count, rise)
    return place if place < count else -1


@inline
def _pivot(
    vertex: Vertex, costs: Costs, work: PivotState, leaving: int, sign: float, passed: int
) -> None:
    """Take the step that the ratio test found, and exchange the leaving and the entering row."""
    resid = vertex.resid
    k = len(vertex.basis)
    entering = work.order[passed]
    step = resid[entering] / work.direction[entering]
    for rows in blocks(len(resid)):  # signs change only below, where the dual follows
        gap = resid[rows] - step * work.direction[rows]
        resid[rows] = copysign(where(gap == 0.0, costs.perturbation[rows], gap), resid[rows])
    if passed:
        _change_sides(vertex, costs, work, passed)

    entering_dual = costs.upper[entering] if resid[entering] > 0.0 else costs.lower[entering]
    leaving_dual = work.lower[leaving] if sign > 0.0 else work.upper[leaving]
    resid[entering] = FAR
    resid[vertex.basis[leaving]] = -sign * step
    vertex.basis[leaving] = entering
    work.lower[leaving] = costs.lower[entering]
    work.upper[leaving] = costs.upper[entering]

    # The dual solution goes into the new coordinates as any row of the inverse does.
    pivot = sign * work.direction[entering]
    dual_share = work.dual[leaving] - leaving_dual
    for block in blocks(len(work.dual)):
        is_leaving = places(block) == leaving
        change = where(is_leaving, -1.0, coordinates(vertex.tableau, entering, work, block)) / pivot
        dual = where(is_leaving, entering_dual, work.dual[block])
        work.dual[block] = dual - dual_share * change
        scale = work.unchanged[block] * vertex.dual_scale[block]
        for t in below(work.changed[k]):
            row = where(is_leaving, 0.0, work.inverse[t, block]) - sign * work.shares[t] * change
            work.inverse[t, block] = row
            scale += vertex.dual_scale[work.changed[t]] * abs(row)
        work.dual_scale[block] = scale


@inline
def _change_sides(vertex: Vertex, costs: Costs, work: PivotState, passed: int) -> None:
    """Take the rows that a step has passed to the other side, in the dual solution too."""
    summed = work.summed
    for place in below(passed):
        i = work.order[place]
        width = costs.upper[i] - costs.lower[i]
        change = width if vertex.resid[i] > 0.0 else -width
        vertex.resid[i] = -vertex.resid[i]
        for j in below(len(summed)):
            summed[j, 0] += change * vertex.tableau[j, i]
    add_to_dual(work)


@inline
def add_to_dual(work: PivotState) -> None:
    """Add `work.summed` to the dual solution, and clear it."""
    for block in blocks(len(work.dual)):
        work.dual[block] += coordinates(work.summed, NIL, work, block)
    for j in below(len(work.summed)):
        work.summed[j, 0] = 0.0


@inline
def coordinates(tableau: Floats, row: int, work: PivotState, block: slice) -> Floats:
    """A block of a row's coordinates in the current basis."""
    found = work.unchanged[block] * column(tableau, block, row)
    for t in below(work.changed[len(tableau)]):
        found += tableau[work.changed[t], row] * work.inverse[t, block]
    return found
