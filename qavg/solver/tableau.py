"""A vertex of the linear programme, computed afresh from its basis rows.

A regression with k columns interpolates k rows, its basis. The tableau writes every row as a
combination of those rows. It has no units, so tolerances on it hold at any scale of the data.
Row i costs ``hi[i] * r`` for a residual r > 0 and ``lo[i] * r`` for r < 0; with ``lo == hi`` the
row takes no part, but still gets a fitted value.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.compile import NIL, hot, inner
from qavg.solver.vectors import add, argmax, copy, divide, dot

FAR = 1e250  # the residual of a row that no step can reach: one in the basis, or one left out
DUST = 1e-100  # the size of a zero residual, which keeps its sign
TINY = 1e-90  # a residual below this is such a zero
DEPENDENT = 1e-9  # a column is dropped if less than this share of its spread is its own
LANES = 16  # rows are padded to a multiple of this, so that loops have no scalar tail


class Vertex(NamedTuple):
    """Everything that is known at one basis of k rows, for n rows and p columns."""

    table: Floats  # (k, padded n): row i's coordinates in the basis rows
    slopes: Floats  # (k, p): the coefficients' response to each basis row's fitted value
    basis: Ints  # (k,)
    fitted: Floats  # (n,)
    resid: Floats  # (padded n,): never zero; see FAR and DUST
    pull: Floats  # (k,): how fast the other rows' loss falls as a basis row's fit rises
    mass: Floats  # (k,): the size of the sum behind `pull`, which scales its tolerance
    level: Floats  # (k,): how fast the weighted sum of fitted values rises
    first: int  # 1 if column 0 is an intercept, else 0


@hot
def padded(n: int) -> int:
    return (n + LANES - 1) // LANES * LANES


@inner
def make_dust(n: int) -> Floats:
    """Infinitesimal residuals of irregular size, so that no two degenerate steps tie."""
    dust = np.empty(padded(n))
    state = 12345
    for i in range(len(dust)):
        state = state * 48271 % 2147483647
        dust[i] = DUST * (0.1 + state / 2147483647)
    return dust


@hot
def _subtract(table: Floats, slopes: Floats, target: int, source: int, row: int) -> None:
    """Clear ``table[target, row]`` with the column whose pivot is in that row."""
    factor = table[target, row]
    if factor != 0.0:
        add(table[target], table[source], -factor)
        add(slopes[target], slopes[source], -factor)


@hot
def _largest(column: Floats, lo: Floats, hi: Floats, work: Floats) -> int:
    """The row in use with the largest entry, or -1 if all are zero."""
    for i in range(len(work)):
        work[i] = abs(column[i]) * (hi[i] > lo[i])
    return argmax(work)


@hot
def _best_of(column: Floats, rows: Ints, lo: Floats, hi: Floats) -> int:
    """Of the given rows, the one in use with the largest entry, or -1 if all are zero."""
    best, top = -1, 0.0
    for place in range(len(rows)):
        i = rows[place]
        if i < len(lo) and hi[i] > lo[i] and abs(column[i]) > top:
            best, top = i, abs(column[i])
    return best


@hot
def eliminate(
    X: Floats, columns: Ints, lo: Floats, hi: Floats, hint: Ints, kept: Ints, known: bool,
    table: Floats, slopes: Floats, basis: Ints, size: Floats, work: Floats,
) -> tuple[int, int]:  # fmt: skip
    """Build the tableau by Gauss-Jordan elimination; return the rank and `Vertex.first`.

    If `known`, `hint` is a basis for the columns marked in `kept`. Otherwise its rows are only
    preferred, and `kept` is filled in: a column that depends on earlier ones is left out.
    """
    n, p = len(lo), len(columns)
    rank, first = NIL, NIL
    for c in range(p):
        if known and not kept[c]:
            continue
        column, slope, spread = table[rank], slopes[rank], 0.0
        copy(column[:n], X[columns[c]])
        for i in range(n, len(column)):
            column[i] = 0.0
        for m in range(p):
            slope[m] = m == c
        for j in range(rank + 1):
            if j <= first and not known:  # measured before and after centring
                row = _largest(column, lo, hi, work)
                spread = abs(column[row]) * (row >= 0)
                size[c] = size[c] if j else spread
            if j < rank:
                _subtract(table, slopes, rank, j, basis[j])
        row = _best_of(column, hint, lo, hi)
        if not known:
            top, floor = _largest(column, lo, hi, work), DEPENDENT * spread
            for m in range(c + 1):
                floor += 2e-15 * abs(slope[m]) * size[m]
            kept[c] = top >= 0 and abs(column[top]) > floor
            if not kept[c]:
                continue
            if row < 0 or abs(column[row]) < 1e-3 * abs(column[top]):
                row = top
        if row < 0:
            return -1, first
        basis[rank] = row
        divide(slope, column[row])
        divide(column, column[row])
        if c == 0:
            first = NIL + 1
            for i in range(n):
                first &= column[i] == 1.0
        rank += 1
    for j in range(rank - 1, 0, -1):
        for target in range(j):
            _subtract(table, slopes, target, j, basis[j])
    return rank, first


@hot
def origin(y: Floats, basis: Ints) -> int:
    """The basis row to measure the others from, so that a common level costs no digits."""
    anchor = basis[0] if len(basis) else 0
    for j in range(len(basis)):
        anchor = basis[j] if abs(y[basis[j]]) < abs(y[anchor]) else anchor
    return anchor


@hot
def evaluate(
    vertex: Vertex, y: Floats, lo: Floats, hi: Floats, tie: Floats, dust: Floats, zero: float,
    work: Floats,
) -> None:  # fmt: skip
    """Fill in the fitted values, residuals and edge slopes of a fresh tableau.

    An entry within `zero` of 0 is 0. A residual within `zero` times its own terms is too, and
    keeps the sign that it had.
    """
    table, basis, fitted, resid = vertex.table, vertex.basis, vertex.fitted, vertex.resid
    n, k, centre = len(lo), len(basis), vertex.first * y[origin(y, basis)]
    for i in range(n):
        fitted[i] = work[i] = 0.0
    for j in range(k):
        height = y[basis[j]] - centre
        for i in range(n):
            entry = table[j, i] * (abs(table[j, i]) > zero)
            table[j, i] = entry
            fitted[i] += entry * height
            work[i] += abs(entry * height)
    for j in range(k):
        resid[basis[j]] = 0.0
    for i in range(n):
        gap, low, high = y[i] - centre - fitted[i], lo[i], hi[i]
        sign = np.copysign(dust[i], resid[i])
        gap = gap if abs(gap) > zero * work[i] else sign
        out = (high == low) | (resid[i] == 0.0)
        resid[i] = FAR if out else gap
        work[i] = 0.0 if out else high if gap > 0.0 else low
        fitted[i] += centre
    for j in range(k):
        mass = 0.0
        for i in range(n):
            mass += (hi[i] - lo[i]) * abs(table[j, i])
        vertex.mass[j], vertex.pull[j] = mass, dot(work, table[j])
        vertex.level[j] = dot(tie, table[j])


@hot
def coefficients(vertex: Vertex, X: Floats, columns: Ints, y: Floats, coef: Floats) -> None:
    """The plane through the basis rows, refined until it meets them to rounding.

    `coef` comes in as zeros. A step for one basis row leaves the others' fits as they are.
    """
    basis, first = vertex.basis, vertex.first
    anchor, floor = origin(y, basis), 0.0
    for j in range(len(basis)):
        floor += 1e-28 * abs(y[basis[j]] - first * y[anchor])
    for _ in range(10):
        settled, smallest, least = True, anchor, FAR
        for j in range(len(basis)):
            i = basis[j]
            miss, size = y[i] - first * y[anchor], abs(y[i])
            noise = abs(miss)
            for c in range(first, len(columns)):
                term = (X[columns[c], i] - first * X[columns[c], anchor]) * coef[c]
                miss, noise = miss - term, noise + abs(term)
                size += abs(X[columns[c], i] * coef[c])
            add(coef, vertex.slopes[j], miss)
            settled &= abs(miss) <= 1e-15 * noise + floor
            if size < least:
                smallest, least = i, size
        if settled and smallest == anchor:
            break
        anchor = smallest  # its rounding passes into the intercept
    for c in range(first, len(columns)):  # what refinement leaves of a true zero
        effect = 0.0
        for j in range(len(basis)):
            effect += abs(X[columns[c], basis[j]] * coef[c])
        coef[c] *= effect > floor
    if first:
        height = y[anchor]
        for c in range(1, len(columns)):
            height -= X[columns[c], anchor] * coef[c]
        coef[0] = height / X[columns[0], anchor]
