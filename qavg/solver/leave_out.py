"""Exact leave-one-out predictions, each refitted from the full sample's vertex.

Deleting a row moves the plane very little, so only the rows nearest to it can change sides.
The refit runs on those, with the others' signs fixed. Row i moves by at most its root leverage
times the length of the whole change (Cauchy-Schwarz), which certifies the answer. A refit that
is not certified is repeated on more rows.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.compile import NIL, hot, inline
from qavg.solver.optimise import FLAT
from qavg.solver.pivot import Work, descend, express, make_work
from qavg.solver.tableau import FAR, TINY, Costs, Vertex, padded
from qavg.solver.vectors import add, copy, divide, dot, filled, select

_CERTAIN = 0.999  # the share of the bound that a change may use, which leaves room for rounding
# If the other rows add less than this share to a basis row's dual scale, deleting that row may
# lower the rank.
_NEARLY_ALONE = 1e-4
_INSIDE = 2 * FLAT  # a dual this far within its bounds is clear of the rule for ties

# These affect only speed.
_NEAR_ROWS = 16  # at first
_NEAR_ROWS_PER_COLUMN = 5
_GROWTH = 3  # of the near rows, for the refits that were not certified
_WORTH_CHOOSING = 2 / 3  # with more than this share of the rows near, all are taken
_PIVOTS = 50  # a refit that needs more is left to a cold fit
_PIVOTS_PER_COLUMN = 10


class _Near(NamedTuple):
    """The problem on the m rows nearest the plane, of n, with a basis of k rows."""

    rows: Ints  # (n,): all rows, the near ones first
    place: Ints  # (n,): each row's place in `rows`
    vertex: Vertex  # on the near rows; every refit overwrites it
    costs: Costs  # on the near rows
    full_resid: Floats  # (padded m,): their residuals in the full fit
    triangle: Floats  # (k, k): R of the full tableau's QR, transposed
    bound: float  # no far row changes sides while the squared change of all fits is within this


@inline
def leave_one_out(vertex: Vertex, y: Floats, costs: Costs, wanted: Floats, out: Floats) -> None:
    """Predict each row without it, where `wanted` is positive. y, `wanted` and `out` are (n,).

    Other rows get their fitted values. FAR in `out` marks a row that needs a cold fit.
    """
    n = len(costs.lower)
    k = len(vertex.basis)
    rows = np.empty(n, np.int64)
    place = np.empty(n, np.int64)
    for i in range(n):
        out[i] = vertex.fitted[i]
        rows[i] = i
    pending = np.empty(n + 1, np.int64)
    count = _list_movers(vertex, costs, wanted, pending, filled(n, 0.0))

    size = padded(_NEAR_ROWS + _NEAR_ROWS_PER_COLUMN * k)
    triangle = filled(k * k, 0.0).reshape((k, k))
    closeness = filled(n, 0.0)
    if size < _WORTH_CHOOSING * n:
        _closeness(vertex, np.empty((k, n)), triangle, closeness)

    m = NIL
    while count and m < n:
        m = n
        bound = FAR
        if size < _WORTH_CHOOSING * n:
            # Each row counts 1, so the half makes it stop just after `size` rows.
            m = select(closeness, filled(n, 1.0), rows, NIL, n, size + 0.5)
            bound = _CERTAIN / (closeness[rows[m]] + 1.0 / FAR)
        for a in range(n):
            place[rows[a]] = a
        width = padded(m)
        near = _Near(
            rows=rows,
            place=place,
            vertex=Vertex(
                basis=np.empty(k, np.int64),
                tableau=filled(k * width, 0.0).reshape((k, width)),
                inverse=vertex.inverse,
                fitted=vertex.fitted,  # the pivots do not read it
                resid=np.empty(width),
                dual=np.empty(k),
                dual_scale=vertex.dual_scale,
                tie_slope=np.empty(k),
                intercept=vertex.intercept,
            ),
            costs=Costs(
                lower=np.empty(m), upper=np.empty(m), tie=costs.tie, perturbation=costs.perturbation
            ),
            full_resid=filled(width, FAR),
            triangle=triangle,
            bound=bound,
        )
        count = _refit(vertex, y, costs, near, make_work(k, width), pending[:count], out)
        size *= _GROWTH


@hot
def _list_movers(vertex: Vertex, costs: Costs, wanted: Floats, movers: Ints, moves: Floats) -> int:
    """List and count the wanted rows whose deletion may move the plane.

    Any other row leaves the basis's dual strictly within its bounds. `movers` is (n + 1,), and
    the (n,) `moves` comes in as zeros.
    """
    n = len(costs.lower)
    for j in range(len(vertex.basis)):
        row = vertex.basis[j]
        margin = _INSIDE * vertex.dual_scale[j]
        least = costs.lower[row] - vertex.dual[j] + margin
        most = costs.upper[row] - vertex.dual[j] - margin
        for i in range(n):
            lower = costs.lower[i]
            upper = costs.upper[i]
            change = (upper if vertex.resid[i] > 0.0 else lower) * vertex.tableau[j, i]
            moves[i] += (change < least) | (change > most)
        moves[row] = 1.0
    count = 0
    for i in range(n):
        movers[count] = i
        count += moves[i] * wanted[i] > 0.0
    return count


@hot
def _closeness(vertex: Vertex, orthonormal: Floats, triangle: Floats, closeness: Floats) -> None:
    """Add each row's leverage / squared residual to the (n,) `closeness`, by QR of the tableau.

    The (k, n) `orthonormal` gets Q, and the (k, k) `triangle` R, both transposed.
    """
    for j in range(len(orthonormal)):
        column = orthonormal[j]
        copy(column, vertex.tableau[j])
        for m in range(j):
            triangle[j, m] = dot(column, orthonormal[m])
            add(column, orthonormal[m], -triangle[j, m])
        triangle[j, j] = dot(column, column) ** 0.5
        divide(column, triangle[j, j])
        for i in range(len(closeness)):
            closeness[i] += (column[i] / vertex.resid[i]) ** 2
    for j in range(len(orthonormal)):
        closeness[vertex.basis[j]] = FAR


@hot
def _refit(
    full: Vertex, y: Floats, costs: Costs, near: _Near, work: Work, pending: Ints, out: Floats
) -> int:
    """Refit without each pending row. Those not certified stay in `pending`, and are counted."""
    k = len(full.basis)
    m = len(near.costs.lower)
    for a in range(m):
        i = near.rows[a]
        near.full_resid[a] = full.resid[i]
        near.costs.lower[a] = costs.lower[i]
        near.costs.upper[a] = costs.upper[i]
        for j in range(k):
            near.vertex.tableau[j, a] = full.tableau[j, i]

    limit = _PIVOTS + _PIVOTS_PER_COLUMN * k
    failed = 0
    for turn in range(len(pending)):
        i = pending[turn]
        a = near.place[i]
        done = _delete(full, costs, i, near)
        if a < m:
            near.costs.lower[a] = 0.0
            near.costs.upper[a] = 0.0
            near.vertex.resid[a] = FAR
        done = done and descend(near.vertex, near.costs, work, FLAT, limit) >= 0
        if a < m:
            near.costs.lower[a] = costs.lower[i]
            near.costs.upper[a] = costs.upper[i]
        if done and (near.bound == FAR or _squared_change(near, work) <= near.bound):
            out[i] = _predict(full, y, i, near, work)
        else:
            out[i] = FAR
            pending[failed] = i
            failed += 1
    return failed


@inline
def _delete(full: Vertex, costs: Costs, i: int, near: _Near) -> bool:
    """Reset the near vertex to the full fit less row i; False if the rank may drop without it."""
    lower = costs.lower[i]
    upper = costs.upper[i]
    tie = costs.tie[i]
    own_dual = upper if full.resid[i] > 0.0 else lower
    if full.resid[i] == FAR:
        own_dual = 0.0
    vertex = near.vertex
    copy(vertex.resid, near.full_resid)
    for j in range(len(full.basis)):
        if full.basis[j] == i and full.dual_scale[j] < (upper - lower) * (1 + _NEARLY_ALONE):
            return False
        vertex.basis[j] = near.place[full.basis[j]]
        vertex.dual[j] = full.dual[j] + own_dual * full.tableau[j, i]
        vertex.tie_slope[j] = full.tie_slope[j] - tie * full.tableau[j, i]
    return True


@inline
def _squared_change(near: _Near, work: Work) -> float:
    """The squared length of a refit's change in the fitted values of all n rows."""
    basis = near.vertex.basis
    changed = work.changed
    k = len(basis)
    change = work.dual  # in Q's coordinates; the pivots are over, so this array is free
    for m in range(k):
        change[m] = 0.0
    for t in range(changed[k]):
        rise = 0.0  # of the fit at one row of the full sample's basis
        for u in range(changed[k]):
            gap = near.full_resid[basis[changed[u]]]
            if TINY < abs(gap) < FAR:
                rise += work.inverse[t, changed[u]] * gap
        add(change, near.triangle[changed[t]], rise)
    return dot(change, change)


@inline
def _predict(full: Vertex, y: Floats, i: int, near: _Near, work: Work) -> float:
    """Row i's height on the plane through the new basis; its own response plays no part."""
    basis = near.vertex.basis
    express(full.tableau, i, work)
    centre: float = full.intercept * y[near.rows[basis[0]]]
    height = 0.0
    for j in range(len(basis)):
        height += work.coordinates[j] * (y[near.rows[basis[j]]] - centre)
    return centre + height
