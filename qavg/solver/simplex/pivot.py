"""The simplex method's inner loop: pivot until no reduced cost is negative. Start at `descend`.

An edge frees one basis row, the leaving row, and moves its fit up or down. The loss then changes at
the edge's reduced cost: ``dual - lower`` upwards and ``upper - dual`` downwards, which are the
directional derivatives of Koenker (2005, section 6.2). As in Barrodale and Roberts' algorithm, the
ratio test follows the edge for as long as the loss falls, past any number of residuals that change
sign. The row at which it stops is the entering row.

All this is done in the coordinates of the starting tableau, where the inverse of the basis starts
as the identity. Only its rows that have changed are stored, so the first few pivots cost almost
nothing. That is what makes a leave-one-out refit cheap.

`tableau` defines the tableau, the `Vertex`, the `Costs` (`lower`, `upper` and `tie`), and FAR, the
residual of a row that no step can reach. There are n rows, p columns and k basis rows. A row's
*fit* is its fitted value. `qavg.solver.jit.lean` explains the padded arrays and the loops over
`blocks`; `below` is `range`, and INT64_ZERO is 0.
"""

from typing import NamedTuple

from qavg.core.arrays import Floats, Ints
from qavg.solver.jit.compile import INT64_ZERO, inline, lean
from qavg.solver.jit.lean.arrays import as_table, column
from qavg.solver.jit.lean.lanes import (
    broadcast,
    copysign,
    indices,
    largest,
    tag_of,
    tagged,
    total,
    where,
)
from qavg.solver.jit.lean.loops import (
    FOUR,
    LinearCombination,
    argmax,
    combine,
    four_terms,
    index_of_max,
    plus_four,
    start_max,
    update_max,
)
from qavg.solver.jit.lean.ranges import below, blocks
from qavg.solver.jit.lean.workspace import Workspace, filled, unset_table, zero_ints
from qavg.solver.jit.loops import quickselect
from qavg.solver.simplex.tableau import FAR, Costs, Vertex

# What `descend` returns in place of a number of pivots.
_UNBOUNDED = -1
UNFINISHED = -2
_OPTIMAL = -1  # in place of a leaving row

_UNREACHABLE = 1e-200  # a row with a smaller inverse ratio, as at FAR, never enters
_DIRECTION_NOISE = 1e-13  # a smaller change of a fit, relative to the inverse's entries, is 0
_COEFFICIENT_MARGIN = 100  # the inverse has more rounding than the tableau, so a wider tolerance

# These affect only speed.
_FEW_ROWS = 3.0  # a step expected to pass fewer rows is found by scanning for the nearest
_SCANS = 8  # after so many scans, a quickselect takes over
# The quickselect looks only at the rows whose inverse ratio is above a cutoff. That starts as a
# share of the last entering row's, since one step is much like the next, and is divided by
# _WIDENING until enough rows are above it.
_WIDENING = 4
_FIRST_CUTOFF = 0.5
_LAST_CUTOFF = 0.02  # below this share, all rows are looked at
_ENOUGH = 1.001  # the rows above it must give this multiple of the rise needed, for rounding


class PivotState(NamedTuple):
    """The state of the pivots, for k basis rows and n rows in all."""

    # The current basis's inverse, in the coordinates of the starting tableau.
    inverse: Floats  # (k, k): the rows that have changed, in the order of `changed`
    changed: Ints  # (k + 1,): which rows those are; the last entry counts them
    unchanged: Floats  # (k,): 1 where the inverse still has the identity's row
    # At the current basis.
    lower: Floats  # (k,): `Costs.lower` of the basis rows
    upper: Floats  # (k,): `Costs.upper` of the basis rows
    dual: Floats  # (k,): as `Vertex.dual`
    dual_scale: Floats  # (k,): as `Vertex.dual_scale`
    # Along the current edge.
    factors: Floats  # (k,): of the tableau's `changed` rows in `direction`; scratch otherwise
    direction: Floats  # (n,): the change of each fitted value in a step of 1
    inverse_ratio: Floats  # (n,): direction / residual, so 1 / the step that reaches the row
    cost_rise: Floats  # (n,): what passing each row adds to the reduced cost
    order: Ints  # (n + 1,): the rows passed, and then the entering row
    dual_change: Floats  # (k, 1): a pending change of `dual`, in the starting coordinates
    zeros: Floats  # (n,)
    columns: int  # p, which the rule for ties needs


@lean
def make_pivot_state(workspace: Workspace, k: int, n: int, p: int) -> PivotState:
    """Take the arrays from the workspace.

    The entries that pad the basis get a reduced cost of 1, so they are never chosen to leave.
    """
    direction = filled(workspace, n, 0.0)
    return PivotState(
        inverse=unset_table(workspace, k, k),
        changed=zero_ints(workspace, k + 1),
        unchanged=filled(workspace, k, 1.0),
        lower=filled(workspace, k, -1.0),
        upper=filled(workspace, k, 1.0),
        dual=filled(workspace, k, 0.0),
        dual_scale=filled(workspace, k, 0.0),
        factors=filled(workspace, k, 0.0),
        dual_change=as_table(filled(workspace, k, 0.0), k, 1),
        direction=direction,
        inverse_ratio=filled(workspace, n, 0.0),
        cost_rise=filled(workspace, n, 0.0),
        order=zero_ints(workspace, len(direction) + 1),
        zeros=filled(workspace, n, 0.0),
        columns=p,
    )


@inline
def restart(vertex: Vertex, costs: Costs, state: PivotState) -> None:
    """Reset the state to the basis of the vertex's tableau, with the identity as the inverse."""
    k = len(vertex.basis)
    state.changed[k] = 0
    for block in blocks(len(state.dual)):
        state.unchanged[block] = 1.0
        state.dual[block] = vertex.dual[block]
        state.dual_scale[block] = vertex.dual_scale[block]
    for j in below(k):
        state.lower[j] = costs.lower[vertex.basis[j]]
        state.upper[j] = costs.upper[vertex.basis[j]]


@lean
def descend(vertex: Vertex, costs: Costs, state: PivotState, flat: float, limit: int) -> int:
    """Pivot to the optimum; return the number of pivots, or _UNBOUNDED, or UNFINISHED at `limit`.

    `state` must come from `restart` or from an earlier call. Of `vertex`, only the basis and the
    residuals are updated. An edge is flat if its relative reduced cost is within `flat` of zero,
    and is then followed only if the rule for ties prefers it; see `_tie_direction`.
    """
    last_inverse_ratio = 0.0
    for pivots in below(limit):
        leaving, sign, descent = _choose_leaving(vertex, state, flat)
        if leaving == _OPTIMAL:
            return pivots
        # The step ends where the reduced cost is zero within its tolerance, before any flat
        # stretch. On an edge that is flat already, it ends at the first row.
        slack = flat * state.dual_scale[leaving]
        rise = descent - slack if descent > 2 * slack else slack
        # Whether the step is expected to pass fewer than _FEW_ROWS rows.
        is_short = descent * len(costs.lower) < _FEW_ROWS * state.dual_scale[leaving]
        nearest = _follow_edge(vertex, state, leaving, sign)
        passed = _ratio_test(costs, state, rise, nearest if is_short else -1, last_inverse_ratio)
        if passed < 0:
            return _UNBOUNDED
        last_inverse_ratio = state.inverse_ratio[state.order[passed]]
        _pivot(vertex, costs, state, leaving, sign, passed)
    return UNFINISHED


@inline
def _choose_leaving(vertex: Vertex, state: PivotState, flat: float) -> tuple[int, float, float]:
    """Choose the edge with the lowest reduced cost relative to its scale; the first of equal ones.

    Returns the leaving row's position in the basis, or _OPTIMAL; 1 if its fit goes up, or -1; and
    the rate at which the loss falls.
    """
    best = broadcast(-1.0)  # relative reduced costs, negated; a cost above 1 is of no interest
    for block in blocks(len(state.dual)):
        gain_up = state.lower[block] - state.dual[block]
        gain_down = state.dual[block] - state.upper[block]
        gain = where(gain_up > gain_down, gain_up, gain_down) / state.dual_scale[block]
        gain = tagged(gain, block)  # stores each position in the last bits, for `tag_of`
        best = where(gain > best, gain, best)

    steepest = largest(best)
    if steepest > flat:
        leaving = tag_of(steepest)
        middle = 0.5 * (state.lower[leaving] + state.upper[leaving])
        sign = -1.0 if middle < state.dual[leaving] else 1.0
        bound = state.lower[leaving] if sign > 0.0 else state.upper[leaving]
        return leaving, sign, abs(state.dual[leaving] - bound)

    # The loss is least. An edge with a reduced cost of zero leads to another minimiser.
    if steepest >= -flat:
        for j in below(len(vertex.basis)):
            is_flat_up = state.dual[j] - state.lower[j] <= flat * state.dual_scale[j]
            is_flat_down = state.upper[j] - state.dual[j] <= flat * state.dual_scale[j]
            if is_flat_up or is_flat_down:
                sign = _tie_direction(vertex, state, j, flat)
                if (sign > 0.0 and is_flat_up) or (sign < 0.0 and is_flat_down):
                    return j, sign, 0.0
    return _OPTIMAL, 0.0, 0.0


@inline
def _tie_direction(vertex: Vertex, state: PivotState, j: int, flat: float) -> float:
    """The sign of the step along edge j that the rule for ties prefers; 0 if it is indifferent.

    The rule minimises these criteria in lexicographic order: ``tie @ fitted``, then each slope, and
    last the intercept.
    """
    k = len(vertex.basis)
    rates = state.factors  # the derivatives of one criterion by each basis row's fit
    coef_index = vertex.intercept - 1  # advances to the first slope, and wraps round at the end
    for criterion in below(state.columns + 1):
        fastest = 0.0
        for m in below(k):
            rates[m] = vertex.inverse[m, coef_index] if criterion else vertex.tie_slope[m]
            fastest = abs(rates[m]) if abs(rates[m]) > fastest else fastest
        rate = state.unchanged[j] * rates[j]
        norm = state.unchanged[j]
        for t in below(state.changed[k]):
            rate += state.inverse[t, j] * rates[state.changed[t]]
            norm += abs(state.inverse[t, j])
        scale = _COEFFICIENT_MARGIN * norm * fastest if criterion else state.dual_scale[j]
        if abs(rate) > flat * scale:
            return -1.0 if rate > 0.0 else 1.0
        coef_index = coef_index + 1 if coef_index + 1 < state.columns else 0
    return 0.0


@inline
def _follow_edge(vertex: Vertex, state: PivotState, leaving: int, sign: float) -> int:
    """Fill `state.direction` and `state.inverse_ratio` for the edge that frees a basis row.

    Returns the first row whose residual reaches zero along the edge, or -1 if none does.
    """
    changed = state.changed
    direction = state.direction
    k = len(vertex.basis)
    if state.unchanged[leaving]:  # this row of the inverse is about to change, so store it
        for block in blocks(len(state.dual)):
            state.inverse[changed[k], block] = where(indices(block) == leaving, 1.0, 0.0)
        state.unchanged[leaving] = 0.0
        changed[changed[k]] = leaving
        changed[k] += 1

    terms = LinearCombination(rows=changed, factors=state.factors)
    noise = 0.0
    for t in below(changed[k]):
        terms.factors[t] = sign * state.inverse[t, leaving]
        noise += _DIRECTION_NOISE * abs(state.inverse[t, leaving])
    # The last four terms are added in the loop below, whose time goes on its divisions anyway.
    count = changed[k]
    combine(direction, state.zeros, vertex.tableau, terms, count - FOUR)
    start = direction if count > FOUR else state.zeros
    last = four_terms(vertex.tableau, terms, count - FOUR if count > FOUR else 0, count)
    running = start_max()
    for rows in blocks(len(direction)):
        change = plus_four(start, last, rows)
        change = where(abs(change) > noise, change, 0.0)
        direction[rows] = change
        inverse_ratio = change / vertex.resid[rows]
        state.inverse_ratio[rows] = inverse_ratio
        running = update_max(running, inverse_ratio, rows)
    return index_of_max(running)


@inline
def _ratio_test(costs: Costs, state: PivotState, rise: float, nearest: int, last: float) -> int:
    """Pass rows, nearest first, until the reduced cost has risen by `rise`: a weighted quantile.

    Returns how many rows are passed, or -1 if the edge is unbounded. `state.order` then lists them,
    followed by the entering row. `nearest` is the first row reached, or -1 to skip the scans if
    many rows are expected. `last` is the previous entering row's inverse ratio, or 0.
    """
    inverse_ratio = state.inverse_ratio
    order = state.order
    n = len(inverse_ratio)
    passed = INT64_ZERO
    while nearest >= 0 and passed < _SCANS and inverse_ratio[nearest] > _UNREACHABLE:
        order[passed] = nearest
        rise -= (costs.upper[nearest] - costs.lower[nearest]) * abs(state.direction[nearest])
        if rise <= 0.0:
            return passed
        inverse_ratio[nearest] = 0.0
        passed += 1
        nearest = argmax(inverse_ratio)

    cutoff = _WIDENING * _FIRST_CUTOFF * last
    while True:
        cutoff = cutoff / _WIDENING if cutoff > _LAST_CUTOFF * last + _UNREACHABLE else _UNREACHABLE
        available = broadcast(0.0)
        for rows in blocks(n):
            cost_rise = (costs.upper[rows] - costs.lower[rows]) * abs(state.direction[rows])
            state.cost_rise[rows] = cost_rise
            available += where(inverse_ratio[rows] > cutoff, cost_rise, 0.0)
        if total(available) > _ENOUGH * rise or cutoff == _UNREACHABLE:
            break
    count = passed
    for i in below(n):
        order[count] = i
        count += inverse_ratio[i] > cutoff
    position = quickselect(inverse_ratio, state.cost_rise, order, passed, count, rise)
    return position if position < count else -1


@inline
def _pivot(
    vertex: Vertex, costs: Costs, state: PivotState, leaving: int, sign: float, passed: int
) -> None:
    """Take the step that the ratio test found, and exchange the leaving and the entering row."""
    resid = vertex.resid
    k = len(vertex.basis)
    entering = state.order[passed]
    step = resid[entering] / state.direction[entering]
    # Every residual keeps its sign here. `_flip_signs` changes those of the rows that were passed,
    # together with the dual solution.
    for rows in blocks(len(resid)):
        gap = resid[rows] - step * state.direction[rows]
        resid[rows] = copysign(where(gap == 0.0, costs.perturbation[rows], gap), resid[rows])
    if passed:
        _flip_signs(vertex, costs, state, passed)

    entering_dual = costs.upper[entering] if resid[entering] > 0.0 else costs.lower[entering]
    leaving_dual = state.lower[leaving] if sign > 0.0 else state.upper[leaving]
    resid[entering] = FAR
    resid[vertex.basis[leaving]] = -sign * step
    vertex.basis[leaving] = entering
    state.lower[leaving] = costs.lower[entering]
    state.upper[leaving] = costs.upper[entering]

    # The dual solution goes into the new coordinates as any row of the inverse does.
    pivot = sign * state.direction[entering]
    dual_share = state.dual[leaving] - leaving_dual
    for block in blocks(len(state.dual)):
        is_leaving = indices(block) == leaving
        change = (
            where(is_leaving, -1.0, coordinates(vertex.tableau, entering, state, block)) / pivot
        )
        dual = where(is_leaving, entering_dual, state.dual[block])
        state.dual[block] = dual - dual_share * change
        scale = state.unchanged[block] * vertex.dual_scale[block]
        for t in below(state.changed[k]):
            row = where(is_leaving, 0.0, state.inverse[t, block]) - sign * state.factors[t] * change
            state.inverse[t, block] = row
            scale += vertex.dual_scale[state.changed[t]] * abs(row)
        state.dual_scale[block] = scale


@inline
def _flip_signs(vertex: Vertex, costs: Costs, state: PivotState, passed: int) -> None:
    """Flip the residuals of the rows that a step has passed, and update the dual solution."""
    dual_change = state.dual_change
    for position in below(passed):
        i = state.order[position]
        width = costs.upper[i] - costs.lower[i]
        change = width if vertex.resid[i] > 0.0 else -width
        vertex.resid[i] = -vertex.resid[i]
        for j in below(len(dual_change)):
            dual_change[j, 0] += change * vertex.tableau[j, i]
    add_to_dual(state)


@inline
def add_to_dual(state: PivotState) -> None:
    """Add `state.dual_change` to the dual solution, in the current basis, and clear it."""
    for block in blocks(len(state.dual)):
        state.dual[block] += coordinates(state.dual_change, INT64_ZERO, state, block)
    for j in below(len(state.dual_change)):
        state.dual_change[j, 0] = 0.0


@inline
def coordinates(tableau: Floats, row: int, state: PivotState, block: slice) -> Floats:
    """One block of the k coordinates of ``tableau[:, row]`` in the current basis."""
    values = state.unchanged[block] * column(tableau, block, row)
    for t in below(state.changed[len(tableau)]):
        values += tableau[state.changed[t], row] * state.inverse[t, block]
    return values
