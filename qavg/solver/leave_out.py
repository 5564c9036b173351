"""Exact leave-one-out predictions, each refitted from the full sample's vertex.

Deleting a row moves the plane very little, so only the rows nearest to it can change sides.
The refit runs on those, with the others' signs fixed. Row i moves by at most its root leverage
times the length of the whole change (Cauchy-Schwarz), which certifies the answer. A refit that
is not certified is repeated on three times as many rows.
"""

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.compile import NIL, hot, inline
from qavg.solver.optimise import FLAT
from qavg.solver.pivot import Work, descend, express, make_work
from qavg.solver.tableau import FAR, TINY, Vertex, padded
from qavg.solver.vectors import add, copy, divide, dot, filled, select


@hot
def _movers(
    vertex: Vertex, lo: Floats, hi: Floats, wanted: Floats, pending: Ints, moves: Floats
) -> int:
    """List and count the wanted rows whose deletion may move the plane; `moves` starts as 0."""
    table, resid, count = vertex.table, vertex.resid, 0
    for j in range(len(vertex.basis)):
        row, margin = vertex.basis[j], 2 * FLAT * vertex.mass[j]
        least, most = vertex.pull[j] + lo[row] + margin, vertex.pull[j] + hi[row] - margin
        for i in range(len(lo)):
            low, high = lo[i], hi[i]
            change = (high if resid[i] > 0.0 else low) * table[j, i]
            moves[i] += (change < least) | (change > most)
        moves[row] = 1.0
    for i in range(len(lo)):
        pending[count] = i
        count += moves[i] * wanted[i] > 0.0
    return count


@hot
def _closeness(vertex: Vertex, unit: Floats, factor: Floats, closeness: Floats) -> None:
    """Add each row's (leverage / squared residual) to `closeness`, by QR of the tableau.

    `unit` gets Q, and `factor` R, both transposed.
    """
    for j in range(len(unit)):
        column = unit[j]
        copy(column, vertex.table[j])
        for m in range(j):
            factor[j, m] = dot(column, unit[m])
            add(column, unit[m], -factor[j, m])
        factor[j, j] = dot(column, column) ** 0.5
        divide(column, factor[j, j])
        for i in range(len(closeness)):
            closeness[i] += (column[i] / vertex.resid[i]) ** 2
    for j in range(len(unit)):
        closeness[vertex.basis[j]] = FAR


@inline
def _distance(resid: Floats, basis: Ints, work: Work, factor: Floats) -> float:
    """The squared length of a refit's change in fitted values; `resid` is from before it."""
    changed, change, k = work.changed, work.slope, len(basis)
    for m in range(k):
        change[m] = 0.0
    for t in range(changed[k]):
        rise = 0.0
        for u in range(changed[k]):
            gap = resid[basis[changed[u]]]
            if TINY < abs(gap) < FAR:
                rise += work.inverse[t, changed[u]] * gap
        add(change, factor[changed[t]], rise)
    return dot(change, change)


@hot
def _gather(
    vertex: Vertex, lo: Floats, hi: Floats, rows: Ints, near: Vertex, low: Floats, high: Floats
) -> None:
    """Copy some rows of a vertex; `near.fitted` keeps their residuals, to start each refit."""
    for a in range(len(rows)):
        i = rows[a]
        near.fitted[a], low[a], high[a] = vertex.resid[i], lo[i], hi[i]
        for j in range(len(near.basis)):
            near.table[j, a] = vertex.table[j, i]


@inline
def _delete(
    vertex: Vertex, i: int, lo: float, hi: float, tie: float, place: Ints, near: Vertex
) -> bool:
    """Reset `near` to the full fit less row i; False if the rank may drop without that row."""
    push = 0.0 if vertex.resid[i] == FAR else hi if vertex.resid[i] > 0.0 else lo
    copy(near.resid, near.fitted)
    for j in range(len(near.basis)):
        if vertex.basis[j] == i and vertex.mass[j] < (hi - lo) * (1 + 1e-4):
            return False
        near.basis[j] = place[vertex.basis[j]]
        near.pull[j] = vertex.pull[j] - push * vertex.table[j, i]
        near.level[j] = vertex.level[j] - tie * vertex.table[j, i]
    return True


@inline
def _predict(vertex: Vertex, i: int, y: Floats, rows: Ints, basis: Ints, work: Work) -> float:
    """Row i's height on the plane through the new basis; its own response plays no part."""
    express(vertex.table, i, work)
    centre, height = vertex.first * y[rows[basis[0]]], 0.0
    for j in range(len(basis)):
        height += work.entering[j] * (y[rows[basis[j]]] - centre)
    return centre + height


@hot
def _refit(
    vertex: Vertex, near: Vertex, low: Floats, high: Floats, m: int, rows: Ints, place: Ints,
    y: Floats, lo: Floats, hi: Floats, tie: Floats, dust: Floats, work: Work, factor: Floats,
    reach: float, pending: Ints, out: Floats,
) -> int:  # fmt: skip
    """Refit without each pending row, on the m near ones; keep and count the uncertified."""
    failed, limit = 0, 50 + 10 * len(near.basis)
    for turn in range(len(pending)):
        i = pending[turn]
        a = place[i]
        done = _delete(vertex, i, lo[i], hi[i], tie[i], place, near)
        low[a] = high[a] = 0.0
        if a < m:
            near.resid[a] = FAR
        done = done and descend(near, low[:m], high[:m], dust, work, FLAT, limit) >= 0
        low[a], high[a] = lo[i], hi[i]
        if done and (reach == FAR or _distance(near.fitted, near.basis, work, factor) <= reach):
            out[i] = _predict(vertex, i, y, rows, near.basis, work)
        else:
            pending[failed], out[i] = i, FAR
            failed += 1
    return failed


@inline
def leave_one_out(
    vertex: Vertex, y: Floats, lo: Floats, hi: Floats, tie: Floats, dust: Floats, wanted: Floats,
    out: Floats,
) -> None:  # fmt: skip
    """Predict each `wanted` row without it; FAR in `out` marks one that needs a cold fit."""
    n, k = len(lo), len(vertex.basis)
    pending, rows, place = np.empty(n + 1, np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    factor, closeness = filled(k * k, 0.0).reshape((k, k)), filled(n, 0.0)
    for i in range(n):
        out[i], rows[i] = vertex.fitted[i], i
    count, size = _movers(vertex, lo, hi, wanted, pending, filled(n, 0.0)), padded(16 + 5 * k)
    if 3 * size < 2 * n:
        _closeness(vertex, np.empty((k, n)), factor, closeness)
    m = NIL
    while count and m < n:
        m, reach = n, FAR
        if 3 * size < 2 * n:
            m = select(closeness, filled(n, 1.0), rows, NIL, n, size + 0.5)
            reach = 0.999 / (closeness[rows[m]] + 1.0 / FAR)
        for a in range(n):
            place[rows[a]] = a
        wide, low, high = padded(m), np.empty(n), np.empty(n)
        near = Vertex(
            filled(k * wide, 0.0).reshape((k, wide)), vertex.slopes, np.empty(k, np.int64),
            filled(wide, FAR), np.empty(wide), np.empty(k), vertex.mass, np.empty(k), vertex.first,
        )  # fmt: skip
        _gather(vertex, lo, hi, rows[:m], near, low, high)
        count = _refit(
            vertex, near, low, high, m, rows, place, y, lo, hi, tie, dust, make_work(k, wide),
            factor, reach, pending[:count], out,
        )  # fmt: skip
        size *= 3
