"""The simplex method's inner loop: swap basis rows until no edge leads down.

It works in the coordinates of a tableau, where the inverse of the basis starts as the identity.
Only the rows of the inverse that have changed are stored, so the first few swaps cost almost
nothing. That is what makes a leave-one-out refit cheap.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.compile import NIL, hot, inline, inner
from qavg.solver.tableau import FAR, Vertex
from qavg.solver.vectors import argmax, select

UNBOUNDED, UNFINISHED = -1, -2
_UNREACHABLE = 1e-200  # a row approached more slowly than this never blocks a step


class Work(NamedTuple):
    """Scratch space for k basis rows and n rows in all."""

    inverse: Floats  # (k, k): the changed rows of the basis inverse
    changed: Ints  # (k + 1,): which rows those are; the last entry counts them
    intact: Floats  # (k,): 1 where the inverse still has the identity's row
    slope: Floats  # (k,)
    scale: Floats  # (k,)
    entering: Floats  # (k,)
    move: Floats  # (n,): the change in each fitted value along the edge
    speed: Floats  # (n,): 1 / the step at which each residual reaches zero
    bend: Floats  # (n,): what passing each candidate adds to the slope
    order: Ints  # (n + 1,)


@inner
def make_work(k: int, n: int) -> Work:
    return Work(
        np.empty((k, k)), np.empty(k + 1, np.int64), np.empty(k), np.empty(k), np.empty(k),
        np.empty(k), np.empty(n), np.empty(n), np.empty(n), np.empty(n + 1, np.int64),
    )  # fmt: skip


@inline
def express(table: Floats, row: int, work: Work) -> None:
    """Write a row's coordinates in the current basis into `work.entering`."""
    inverse, changed, entering = work.inverse, work.changed, work.entering
    k = len(entering)
    for j in range(k):
        entering[j] = work.intact[j] * table[j, row]
    for t in range(changed[k]):
        entry = table[changed[t], row]
        for j in range(k):
            entering[j] += entry * inverse[t, j]


@inline
def _tie_direction(vertex: Vertex, work: Work, j: int, flat: float) -> float:
    """The sign of the step along edge j that lowers the sum of fits, or else the first slope."""
    slopes, inverse, changed = vertex.slopes, work.inverse, work.changed
    k, p = slopes.shape
    c = vertex.first - 1
    for place in range(p + 1):
        rates = slopes[:, c] if place else vertex.level
        rate, size = work.intact[j] * rates[j], work.intact[j]
        for t in range(changed[k]):
            rate += inverse[t, j] * rates[changed[t]]
            size += abs(inverse[t, j])
        top = 0.0
        for m in range(k):
            top = abs(rates[m]) if abs(rates[m]) > top else top
        if abs(rate) > flat * (100 * size * top if place else work.scale[j]):
            return -1.0 if rate > 0.0 else 1.0
        c = c + 1 if c + 1 < p else 0
    return 0.0


@inline
def _choose_edge(
    vertex: Vertex, lo: Floats, hi: Floats, work: Work, flat: float
) -> tuple[int, float, float]:
    """The steepest edge: its basis place (-1 at the optimum), direction and fall."""
    inverse, changed, slope, scale = work.inverse, work.changed, work.slope, work.scale
    basis, k = vertex.basis, len(slope)
    for j in range(k):
        slope[j] = work.intact[j] * vertex.pull[j]
        scale[j] = work.intact[j] * vertex.mass[j]
    for t in range(changed[k]):
        pull, mass = vertex.pull[changed[t]], vertex.mass[changed[t]]
        for j in range(k):
            slope[j] += pull * inverse[t, j]
            scale[j] += mass * abs(inverse[t, j])
    best, steepest = -1, -1.0
    for j in range(k):
        up, down = slope[j] + lo[basis[j]], -slope[j] - hi[basis[j]]
        fall = (up if up > down else down) / scale[j]
        best = j if fall > steepest else best
        steepest = fall if fall > steepest else steepest
    if steepest > flat:
        middle = 0.5 * (lo[basis[best]] + hi[basis[best]])
        return best, np.copysign(1.0, slope[best] + middle), steepest * scale[best]
    for j in range(k if steepest >= -flat else 0):
        up, down = slope[j] + lo[basis[j]], -slope[j] - hi[basis[j]]
        if (up if up > down else down) >= -flat * scale[j]:
            sign = _tie_direction(vertex, work, j, flat)
            if sign != 0.0 and (up if sign > 0.0 else down) >= -flat * scale[j]:
                return j, sign, 0.0
    return -1, 0.0, 0.0


@inline
def _follow_edge(vertex: Vertex, work: Work, j: int, sign: float) -> None:
    """Fill `work.move` and `work.speed` for the edge that frees basis place j."""
    table, resid, inverse, changed = vertex.table, vertex.resid, work.inverse, work.changed
    move, speed, k = work.move, work.speed, len(vertex.basis)
    if work.intact[j]:
        for m in range(k):
            inverse[changed[k], m] = 0.0
        inverse[changed[k], j], work.intact[j] = 1.0, 0.0
        changed[changed[k]] = j
        changed[k] += 1
    count, noise = changed[k], 0.0
    for t in range(0, count, 2):  # two columns a pass halves the stores
        u = t + (t + 1 < count)
        a, b = sign * inverse[t, j], sign * inverse[u, j] * (u - t)
        one, two = changed[t], changed[u]
        noise += 1e-13 * (abs(a) + abs(b))
        if t == 0:
            for i in range(len(move)):
                move[i] = a * table[one, i] + b * table[two, i]
        else:
            for i in range(len(move)):
                move[i] += a * table[one, i] + b * table[two, i]
    for i in range(len(move)):
        change = move[i] * (abs(move[i]) > noise)
        move[i], speed[i] = change, change / resid[i]


@inline
def _line_search(lo: Floats, hi: Floats, work: Work, need: float, few: bool, last: float) -> int:
    """Pass rows until the slope has risen by `need`; return how many, or -1 if it never does.

    `work.order` then lists the rows passed, followed by the row at which the step ends.
    `last` is the speed at which the previous step ended, or 0.
    """
    move, speed, order = work.move, work.speed, work.order
    passed = NIL
    while few and passed < 8:  # a short step: scanning for the nearest row beats sorting
        row = argmax(speed)
        if row < 0 or speed[row] < _UNREACHABLE:
            return -1
        order[passed] = row
        need -= (hi[row] - lo[row]) * abs(move[row])
        if need <= 0.0:
            return passed
        speed[row] = 0.0
        passed += 1
    count, floor, bend = passed, 2.0 * last, work.bend
    while True:  # steps shrink, so the last one shows which rows are worth sorting
        floor, total = floor / 4 if floor > 0.02 * last + _UNREACHABLE else _UNREACHABLE, 0.0
        for i in range(len(lo)):
            size = (hi[i] - lo[i]) * abs(move[i])
            bend[i] = size
            total += size * (speed[i] > floor)
        if total > 1.001 * need or floor == _UNREACHABLE:
            break
    for i in range(len(lo)):
        order[count] = i
        count += speed[i] > floor
    place = select(speed, bend, order, passed, count, need)
    return place if place < count else -1


@inline
def _swap(
    vertex: Vertex, lo: Floats, hi: Floats, dust: Floats, work: Work, j: int, sign: float,
    passed: int,
) -> None:  # fmt: skip
    """Take the step that the line search found, and exchange basis place j."""
    table, resid, pull, move = vertex.table, vertex.resid, vertex.pull, work.move
    k, old, new = len(pull), vertex.basis[j], work.order[passed]
    step = resid[new] / move[new]
    for i in range(len(move)):
        gap = resid[i] - step * move[i]
        resid[i] = np.copysign(gap + dust[i] * (gap == 0.0), resid[i])
    work.order[passed + 1] = old
    for place in range(passed + 2):
        i = work.order[place]
        if place < passed:
            change, resid[i] = np.copysign(hi[i] - lo[i], -resid[i]), -resid[i]
        elif i == new:
            change, resid[i] = -hi[i] if resid[i] > 0.0 else -lo[i], FAR
        else:
            change, resid[i] = lo[i] if sign > 0.0 else hi[i], -sign * step
        for m in range(k):
            pull[m] += change * table[m, i]
    vertex.basis[j] = new
    express(table, new, work)
    for t in range(work.changed[k]):
        factor = work.inverse[t, j] / work.entering[j]
        for m in range(k):
            work.inverse[t, m] -= factor * work.entering[m]
        work.inverse[t, j] = factor


@hot
def descend(
    vertex: Vertex, lo: Floats, hi: Floats, dust: Floats, work: Work, flat: float, limit: int
) -> int:
    """Swap rows until the optimum; return how many swaps, or UNBOUNDED or UNFINISHED.

    The basis, residuals and `pull` of `vertex` are updated; its tableau is not. An edge whose
    relative slope is within `flat` of zero is followed if the rule for ties says so.
    """
    k = len(vertex.basis)
    work.changed[k], last = 0, 0.0
    for j in range(k):
        work.intact[j] = 1.0
    for swaps in range(limit):
        j, sign, fall = _choose_edge(vertex, lo, hi, work, flat)
        if j < 0:
            return swaps
        slack = flat * work.scale[j]
        few = fall * len(lo) < 3.0 * work.scale[j]
        _follow_edge(vertex, work, j, sign)
        passed = _line_search(lo, hi, work, fall - slack if fall > 2 * slack else slack, few, last)
        if passed < 0:
            return UNBOUNDED
        last = work.speed[work.order[passed]]
        _swap(vertex, lo, hi, dust, work, j, sign, passed)
    return UNFINISHED
