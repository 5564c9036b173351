"""A vertex of the linear programme, computed afresh from its basis.

A regression of rank k interpolates k rows, its basis h, so that ``b = X(h)^-1 y(h)``. The tableau
``X X(h)^-1`` writes every row as a combination of the basis rows. It has no units, so tolerances on
it hold at any scale of the data.

The dual solution d has a value for each row, with ``X' d = 0``. Off the basis it is the slope of
the row's loss at its residual: `Costs.upper` above the plane, and `Costs.lower` below. That fixes
its values on the basis, and the vertex is optimal if they lie within those bounds too.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.compile import NIL, hot, inner
from qavg.solver.vectors import add, argmax, copy, divide, dot

# The residual of a row that no step can reach: one in the basis, or one that takes no part.
FAR = 1e250
# A zero residual off the basis could make the pivots cycle. It gets a signed size near this one,
# far below any real residual, which orders the steps of length zero.
_INFINITESIMAL = 1e-100
# A residual below this is such a zero, with room for the pivots to have enlarged it.
TINY = 1e-90
# A column is dropped if less than this share of its spread is its own. R's lm() uses 1e-7.
DEPENDENT = 1e-9

_ELIMINATION_NOISE = 2e-15  # ten roundings, relative to the terms that the elimination subtracted
_SMALLEST_PIVOT = 1e-3  # a hinted row is taken if its entry is this share of the column's largest
_LANES = 16  # rows are padded to a multiple of this, so that vectorised loops have no scalar tail
_REFINEMENTS = 10  # at most; they end once the basis is met
_REFINED = 1e-15  # a basis row is met if it is missed by this share of the terms in its fit
_REFINED_ZERO = 1e-28  # the rounding of a rounding, which is what refinement leaves of a zero

# Park and Miller's random numbers. Any irregular sequence would do, if it is always the same.
_SEED = 12345
_MULTIPLIER = 48271
_MODULUS = 2147483647
_LEAST_SHARE = 0.1  # keeps the perturbations within a factor of about ten of each other


class Costs(NamedTuple):
    """The objective on n rows. A residual r costs ``upper * r`` if positive, else ``lower * r``.

    For the check loss these are ``tau * w`` and ``(tau - 1) * w``. A row with ``lower == upper``
    takes no part, but still gets a fitted value.
    """

    lower: Floats  # (n,): at most 0
    upper: Floats  # (n,): at least 0
    tie: Floats  # (n,): among minimisers, the least ``tie @ fitted`` wins
    perturbation: Floats  # (at least padded n,): the size of each row's residual if it is zero


class Vertex(NamedTuple):
    """Everything that is known at one basis of k rows, for n rows and p columns."""

    basis: Ints  # (k,)
    tableau: Floats  # (k, padded n): [j, i] is how row i's fit moves with that of basis row j
    inverse: Floats  # (k, p): X(h)^-1, transposed; [j, c] is how coefficient c moves with it
    fitted: Floats  # (n,)
    resid: Floats  # (padded n,): never zero; see FAR and TINY
    dual: Floats  # (k,): the dual solution on the basis
    dual_scale: Floats  # (k,): the size of the sum behind `dual`, which scales its tolerance
    tie_slope: Floats  # (k,): how ``tie @ fitted`` moves with each basis row's fit
    intercept: int  # 1 if column 0 is constant, else 0


class Elimination(NamedTuple):
    """The arrays in which a tableau is built, for n rows and p columns."""

    tableau: Floats  # (p, padded n): its first k rows become `Vertex.tableau`
    inverse: Floats  # (p, p): its first k rows become `Vertex.inverse`
    kept: Ints  # (p,): 0 for a column that depends on earlier ones
    column_size: Floats  # (p,): each column's largest entry
    scratch: Floats  # (n,)


@hot
def padded(n: int) -> int:
    return (n + _LANES - 1) // _LANES * _LANES


@inner
def make_perturbation(n: int) -> Floats:
    """Infinitesimal residuals of irregular size, so that no two degenerate steps tie."""
    perturbation = np.empty(padded(n))
    state = _SEED
    for i in range(len(perturbation)):
        state = state * _MULTIPLIER % _MODULUS
        perturbation[i] = _INFINITESIMAL * (_LEAST_SHARE + state / _MODULUS)
    return perturbation


@hot
def _clear(tableau: Floats, inverse: Floats, target: int, source: int, row: int) -> None:
    """Make ``tableau[target, row]`` zero, with the column whose pivot is in that row."""
    factor = tableau[target, row]
    if factor != 0.0:
        add(tableau[target], tableau[source], -factor)
        add(inverse[target], inverse[source], -factor)


@hot
def _largest(column: Floats, lower: Floats, upper: Floats, scratch: Floats) -> int:
    """The row in use with the largest entry, or -1 if all are zero."""
    for i in range(len(scratch)):
        scratch[i] = abs(column[i]) * (upper[i] > lower[i])
    return argmax(scratch)


@hot
def _largest_among(column: Floats, rows: Ints, lower: Floats, upper: Floats) -> int:
    """Of the given rows, the one in use with the largest entry, or -1 if all are zero."""
    best = -1
    largest = 0.0
    for place in range(len(rows)):
        i = rows[place]
        if i < len(lower) and upper[i] > lower[i] and abs(column[i]) > largest:
            best = i
            largest = abs(column[i])
    return best


@hot
def eliminate(
    Xt: Floats,
    columns: Ints,
    costs: Costs,
    hint: Ints,
    known: bool,
    space: Elimination,
    basis: Ints,
) -> tuple[int, int]:
    """Build the tableau by Gauss-Jordan elimination; return the rank and `Vertex.intercept`.

    Xt is the whole of X, transposed, and `columns` is (p,). The (p,) `basis` gets the pivot rows.

    If `known`, `hint` is a basis for the columns marked in `space.kept`, and the rank is -1 if it
    proves singular. Otherwise its rows are only preferred, and `space.kept` is filled in.
    """
    tableau = space.tableau
    inverse = space.inverse
    n = len(costs.lower)
    p = len(columns)
    rank = NIL
    intercept = NIL
    for c in range(p):
        if known and not space.kept[c]:
            continue
        column = tableau[rank]
        combination = inverse[rank]  # of the original columns, which gives `column`
        copy(column[:n], Xt[columns[c]])
        for i in range(n, len(column)):
            column[i] = 0.0
        for m in range(p):
            combination[m] = m == c

        # Clear the earlier pivots. Clearing the intercept's centres the column, so its size is
        # measured before that, and its spread after.
        spread = 0.0
        for j in range(rank + 1):
            if j <= intercept and not known:
                row = _largest(column, costs.lower, costs.upper, space.scratch)
                spread = abs(column[row]) * (row >= 0)
                if j == 0:
                    space.column_size[c] = spread
            if j < rank:
                _clear(tableau, inverse, rank, j, basis[j])

        # Choose this column's pivot row, unless nothing of its own is left.
        row = _largest_among(column, hint, costs.lower, costs.upper)
        if not known:
            top = _largest(column, costs.lower, costs.upper, space.scratch)
            negligible = DEPENDENT * spread
            for m in range(c + 1):
                negligible += _ELIMINATION_NOISE * abs(combination[m]) * space.column_size[m]
            space.kept[c] = top >= 0 and abs(column[top]) > negligible
            if not space.kept[c]:
                continue
            if row < 0 or abs(column[row]) < _SMALLEST_PIVOT * abs(column[top]):
                row = top
        if row < 0:
            return -1, intercept

        basis[rank] = row
        divide(combination, column[row])
        divide(column, column[row])
        if c == 0:
            intercept = NIL + 1
            for i in range(n):
                intercept &= column[i] == 1.0
        rank += 1

    for j in range(rank - 1, 0, -1):  # back substitution
        for target in range(j):
            _clear(tableau, inverse, target, j, basis[j])
    return rank, intercept


@hot
def _origin(y: Floats, basis: Ints) -> int:
    """The basis row to measure the others from, so that a common level costs no digits."""
    origin = basis[0] if len(basis) else 0
    for j in range(len(basis)):
        if abs(y[basis[j]]) < abs(y[origin]):
            origin = basis[j]
    return origin


@hot
def evaluate(vertex: Vertex, y: Floats, costs: Costs, zero: float, scratch: Floats) -> None:
    """Fill in the fitted values, the residuals and the dual solution of a fresh tableau.

    An entry within `zero` of 0 is 0. A residual within `zero` times its own terms is too, and
    keeps the sign that it had. y and `scratch` are (n,).
    """
    tableau = vertex.tableau
    basis = vertex.basis
    fitted = vertex.fitted
    resid = vertex.resid
    n = len(costs.lower)
    k = len(basis)
    centre = vertex.intercept * y[_origin(y, basis)]

    terms = scratch  # the size of the sum behind each fitted value
    for i in range(n):
        fitted[i] = 0.0
        terms[i] = 0.0
    for j in range(k):
        height = y[basis[j]] - centre
        for i in range(n):
            entry = tableau[j, i] * (abs(tableau[j, i]) > zero)
            tableau[j, i] = entry
            fitted[i] += entry * height
            terms[i] += abs(entry * height)

    off_basis_dual = scratch  # it replaces `terms`, row by row
    for j in range(k):
        resid[basis[j]] = 0.0  # marks the basis, since no other residual is zero
    for i in range(n):
        lower = costs.lower[i]
        upper = costs.upper[i]
        gap = y[i] - centre - fitted[i]
        signed_zero = np.copysign(costs.perturbation[i], resid[i])
        gap = gap if abs(gap) > zero * terms[i] else signed_zero
        slope = upper if gap > 0.0 else lower
        unreachable = (upper == lower) | (resid[i] == 0.0)
        resid[i] = FAR if unreachable else gap
        off_basis_dual[i] = 0.0 if unreachable else slope
        fitted[i] += centre

    for j in range(k):
        scale = 0.0
        for i in range(n):
            scale += (costs.upper[i] - costs.lower[i]) * abs(tableau[j, i])
        vertex.dual_scale[j] = scale
        vertex.dual[j] = -dot(off_basis_dual, tableau[j])
        vertex.tie_slope[j] = dot(costs.tie, tableau[j])


@hot
def coefficients(vertex: Vertex, Xt: Floats, columns: Ints, y: Floats, coef: Floats) -> None:
    """``X(h)^-1 y(h)``, by iterative refinement until the plane meets the basis to rounding.

    The (p,) `coef` comes in as zeros. A correction for one basis row leaves the others' fits as
    they are. With an intercept, the slopes come from the rows' differences from an origin row.
    """
    basis = vertex.basis
    intercept = vertex.intercept
    origin = _origin(y, basis)
    floor = 0.0
    for j in range(len(basis)):
        floor += _REFINED_ZERO * abs(y[basis[j]] - intercept * y[origin])

    for _ in range(_REFINEMENTS):
        settled = True
        smallest_row = origin
        smallest_size = FAR
        for j in range(len(basis)):
            i = basis[j]
            miss = y[i] - intercept * y[origin]
            terms = abs(miss)
            size = abs(y[i])
            for c in range(intercept, len(columns)):
                term = (Xt[columns[c], i] - intercept * Xt[columns[c], origin]) * coef[c]
                miss -= term
                terms += abs(term)
                size += abs(Xt[columns[c], i] * coef[c])
            add(coef, vertex.inverse[j], miss)
            settled &= abs(miss) <= _REFINED * terms + floor
            if size < smallest_size:
                smallest_row = i
                smallest_size = size
        if settled and smallest_row == origin:
            break
        origin = smallest_row  # the origin's rounding passes into the intercept

    for c in range(intercept, len(columns)):
        effect = 0.0
        for j in range(len(basis)):
            effect += abs(Xt[columns[c], basis[j]] * coef[c])
        if effect <= floor:  # a slope that is only rounding
            coef[c] = 0.0
    if intercept:
        height = y[origin]
        for c in range(1, len(columns)):
            height -= Xt[columns[c], origin] * coef[c]
        coef[0] = height / Xt[columns[0], origin]
