"""Exact leave-one-out predictions, each refitted from the full sample's vertex.

Deleting a row moves the fit very little, so only the smallest residuals can change sign. A refit
pivots on those *near* rows, and holds the signs of the other, *far* rows fixed. By the
Cauchy-Schwarz inequality, row i's fitted value moves by at most ``sqrt(leverage_i)`` times the norm
of the change in all fitted values. So no far residual has changed sign, and the refit is exact, if

    |change|**2 < min over the far rows of resid_i**2 / leverage_i.

A refit that this does not certify is repeated with more near rows. Start at `leave_one_out`.

`tableau` defines the `Vertex` and the `Costs`. Its constant FAR, which is unrelated to the far
rows, is a huge number: it is the residual of a basis row, and also serves here as infinity and to
mark a failed refit. `pivot` defines the `PivotState` and the rule for ties. `qavg.solver.jit.lean`
explains the padded arrays and the loops over `blocks`; `below` is `range`, and INT64_ZERO is 0.
"""

import math
from typing import NamedTuple

from qavg.core.arrays import Floats, Ints
from qavg.solver.jit.compile import INT64_ZERO, inline
from qavg.solver.jit.lean.arrays import column, copy
from qavg.solver.jit.lean.lanes import broadcast, total, where
from qavg.solver.jit.lean.loops import LinearCombination, add_terms, divide, dot
from qavg.solver.jit.lean.ranges import below, blocks
from qavg.solver.jit.lean.workspace import Workspace, filled, padded, unset_table, zero_ints
from qavg.solver.jit.loops import quickselect
from qavg.solver.simplex.optimise import FLAT
from qavg.solver.simplex.pivot import PivotState, coordinates, descend, make_pivot_state, restart
from qavg.solver.simplex.tableau import FAR, TINY, Costs, RegressionData, Vertex

_CERTAIN = 0.999  # the share of the bound that a change may use, which leaves room for rounding
# A basis row's `Vertex.dual_scale` sums every row's weighted entry in its column of the tableau. If
# the other rows add less than this share to its own weight, deleting it may lower the rank.
_NEARLY_ALONE = 1e-4
_INSIDE = 2 * FLAT  # a dual this far within its bounds is clear of the rule for ties

# These affect only speed.
_NEAR_ROWS = 16  # at first
_NEAR_ROWS_PER_COLUMN = 5
_GROWTH = 3  # the factor by which the near rows grow, for the refits that were not certified
_WORTH_CHOOSING = 0.85  # with more than this share of the rows near, all are taken
_PIVOTS = 50  # a refit that needs more is left to a cold fit
_PIVOTS_PER_COLUMN = 10


class _LocalProblem(NamedTuple):
    """The problem on the m near rows, out of n, with a basis of k rows."""

    rows: Ints  # (m,): the indices of the near rows, without padding
    position: Ints  # (n,): each row's position in `rows`; m or more for a far one
    vertex: Vertex  # on the near rows; every refit overwrites it
    costs: Costs  # on the near rows
    full_resid: Floats  # (m,): their residuals in the full fit
    full_basis: Ints  # (k,): its basis, as positions in `rows`
    triangle: Floats  # (k, k): R of the full tableau's QR, transposed
    bound: float  # no far row changes sides while the squared change of all fits is within this


@inline
def leave_one_out(
    vertex: Vertex,
    data: RegressionData,
    costs: Costs,
    wanted: Floats,
    out: Floats,
    workspace: Workspace,
) -> None:
    """Predict each row whose `wanted` is positive from the fit without it, into `out`.

    `vertex` is the full sample's optimum, with a fresh tableau. `wanted` and `out` have at least n
    entries. Other rows get their fitted values. FAR in `out` marks a row that the caller must refit
    from scratch, because the rank may drop without it or its pivots did not finish.
    """
    n = len(data.y)
    k = len(vertex.basis)
    copy(out[:n], vertex.fitted)
    moves = _may_move(vertex, costs, workspace)
    rows = zero_ints(workspace, n)
    position = zero_ints(workspace, n)
    pending = zero_ints(workspace, n)
    count = INT64_ZERO
    for i in below(n):
        rows[i] = i
        pending[count] = i
        count += moves[i] * wanted[i] > 0.0

    n_near = padded(_NEAR_ROWS + _NEAR_ROWS_PER_COLUMN * k)
    triangle = unset_table(workspace, k, k)
    closeness = filled(workspace, n, 0.0)
    used = workspace.used[0]
    if n_near < _WORTH_CHOOSING * n:
        _closeness(vertex, triangle, closeness, workspace)

    m = INT64_ZERO
    while count and m < n:
        workspace.used[0] = used
        m = n
        bound = FAR
        if n_near < _WORTH_CHOOSING * n:
            # Each row counts 1, so the half makes it stop just after `n_near` rows.
            m = quickselect(closeness, filled(workspace, n, 1.0), rows, INT64_ZERO, n, n_near + 0.5)
            bound = _CERTAIN / (closeness[rows[m]] + 1.0 / FAR)
        for a in below(n):
            position[rows[a]] = a
        near = _LocalProblem(
            rows=rows[:m],
            position=position,
            vertex=Vertex(
                basis=zero_ints(workspace, k),
                tableau=unset_table(workspace, k, m),
                inverse=vertex.inverse,
                fitted=vertex.fitted,  # the pivots do not read it
                resid=filled(workspace, m, FAR),
                dual=filled(workspace, k, 0.0),
                dual_scale=vertex.dual_scale,
                tie_slope=filled(workspace, k, 0.0),
                intercept=vertex.intercept,
            ),
            costs=Costs(
                lower=filled(workspace, m, 0.0),
                upper=filled(workspace, m, 0.0),
                tie=costs.tie,
                perturbation=costs.perturbation,
            ),
            full_resid=filled(workspace, m, FAR),
            full_basis=zero_ints(workspace, k),
            triangle=triangle,
            bound=bound,
        )
        state = make_pivot_state(workspace, k, m, len(data.columns))
        count = _refit(vertex, data.y, costs, near, state, pending[:count], out)
        n_near *= _GROWTH


@inline
def _may_move(vertex: Vertex, costs: Costs, workspace: Workspace) -> Floats:
    """Return an (n,) array with 1 for each row whose deletion may change the fit, and else 0.

    Deleting any other row leaves the dual solution on the basis strictly within its bounds, so the
    vertex stays optimal.
    """
    moves = filled(workspace, len(vertex.resid), 0.0)
    for j in below(len(vertex.basis)):
        row = vertex.basis[j]
        margin = _INSIDE * vertex.dual_scale[j]
        least = costs.lower[row] - vertex.dual[j] + margin
        most = costs.upper[row] - vertex.dual[j] - margin
        for rows in blocks(len(moves)):
            row_dual = where(vertex.resid[rows] > 0.0, costs.upper[rows], costs.lower[rows])
            change = row_dual * vertex.tableau[j, rows]
            moves[rows] = where((change < least) | (change > most), 1.0, moves[rows])
        moves[row] = 1.0
    return moves


@inline
def _closeness(vertex: Vertex, triangle: Floats, closeness: Floats, workspace: Workspace) -> None:
    """Add each row's leverage / squared residual to the (n,) `closeness`, by QR of the tableau.

    The (k, k) `triangle` gets R, transposed. The certificate holds even if rounding leaves Q short
    of orthogonal.
    """
    k = len(vertex.basis)
    orthonormal = unset_table(workspace, k, len(closeness))
    terms = LinearCombination(rows=zero_ints(workspace, k), factors=filled(workspace, k, 0.0))
    for j in below(k):
        q_column = orthonormal[j]
        copy(q_column, vertex.tableau[j])
        for block in blocks(len(terms.factors)):
            triangle[j, block] = 0.0
        for m in below(j):
            triangle[j, m] = dot(q_column, orthonormal[m])
            terms.rows[m] = m
            terms.factors[m] = -triangle[j, m]
        add_terms(orthonormal, j, terms, j)
        triangle[j, j] = math.sqrt(dot(q_column, q_column))
        divide(q_column, triangle[j, j])
        for rows in blocks(len(closeness)):
            ratio = q_column[rows] / vertex.resid[rows]
            closeness[rows] += ratio * ratio
    for j in below(k):
        closeness[vertex.basis[j]] = FAR


@inline
def _refit(
    full: Vertex,
    y: Floats,
    costs: Costs,
    near: _LocalProblem,
    state: PivotState,
    pending: Ints,
    out: Floats,
) -> int:
    """Refit without each `pending` row, and write the predictions to `out`.

    The rows whose refits are not certified get FAR, and move to the front of `pending`. Returns
    their number.
    """
    k = len(full.basis)
    m = len(near.rows)
    for a in below(m):
        i = near.rows[a]
        near.full_resid[a] = full.resid[i]
        near.costs.lower[a] = costs.lower[i]
        near.costs.upper[a] = costs.upper[i]
    for j in below(k):
        near.full_basis[j] = near.position[full.basis[j]]
        for a in below(len(near.full_resid)):
            near.vertex.tableau[j, a] = full.tableau[j, near.rows[a]] if a < m else 0.0

    limit = _PIVOTS + _PIVOTS_PER_COLUMN * k
    failed = 0
    for t in below(len(pending)):
        i = pending[t]
        a = near.position[i]
        done = _delete(full, costs, i, near)
        if a < m:
            near.costs.lower[a] = 0.0
            near.costs.upper[a] = 0.0
            near.vertex.resid[a] = FAR
        restart(near.vertex, near.costs, state)
        done = done and descend(near.vertex, near.costs, state, FLAT, limit) >= 0
        if a < m:
            near.costs.lower[a] = costs.lower[i]
            near.costs.upper[a] = costs.upper[i]
        if done and (near.bound == FAR or _squared_change(near, state) <= near.bound):
            out[i] = _predict(full, y, i, near, state)
        else:
            out[i] = FAR
            pending[failed] = i
            failed += 1
    return failed


@inline
def _delete(full: Vertex, costs: Costs, i: int, near: _LocalProblem) -> bool:
    """Reset the near vertex to the full fit less row i; False if the rank may drop without it."""
    lower = costs.lower[i]
    upper = costs.upper[i]
    tie = costs.tie[i]
    row_dual = upper if full.resid[i] > 0.0 else lower
    if full.resid[i] == FAR:  # row i is in the basis
        row_dual = 0.0
        for j in below(len(full.basis)):
            if full.basis[j] == i and full.dual_scale[j] < (upper - lower) * (1 + _NEARLY_ALONE):
                return False
    vertex = near.vertex
    copy(vertex.resid, near.full_resid)
    copy(vertex.basis, near.full_basis)
    for block in blocks(len(vertex.dual)):
        row = column(full.tableau, block, i)
        vertex.dual[block] = full.dual[block] + row_dual * row
        vertex.tie_slope[block] = full.tie_slope[block] - tie * row
    return True


@inline
def _squared_change(near: _LocalProblem, state: PivotState) -> float:
    """The squared norm of a refit's change in the fitted values of all n rows."""
    basis = near.vertex.basis
    changed = state.changed
    k = len(basis)
    rises = state.factors  # the change of the fit at each changed row of the full basis
    for t in below(changed[k]):
        rises[t] = 0.0
    # ``changed[k]`` counts the basis positions that the pivots changed, and `changed` lists them.
    for u in below(changed[k]):
        gap = near.full_resid[basis[changed[u]]]
        if TINY < abs(gap) < FAR:
            for t in below(changed[k]):
                rises[t] += state.inverse[t, changed[u]] * gap
    squares = broadcast(0.0)
    for block in blocks(len(rises)):
        change = broadcast(0.0)  # in Q's coordinates
        for t in below(changed[k]):
            change += rises[t] * near.triangle[changed[t], block]
        squares += change * change
    return total(squares)


@inline
def _predict(full: Vertex, y: Floats, i: int, near: _LocalProblem, state: PivotState) -> float:
    """Row i's fitted value at the refit's basis, computed without its own response."""
    basis = near.vertex.basis
    for block in blocks(len(state.factors)):
        state.factors[block] = coordinates(full.tableau, i, state, block)
    centre: float = full.intercept * y[near.rows[basis[0]]]
    centred_fit = 0.0
    for j in below(len(basis)):
        centred_fit += state.factors[j] * (y[near.rows[basis[j]]] - centre)
    return centre + centred_fit
