"""A vertex of the linear programme, computed afresh from its basis.

A regression of rank k interpolates k rows, its basis h, so that ``b = X(h)^-1 y(h)``. The tableau
``X X(h)^-1`` writes every row as a combination of the basis rows. It has no units, so tolerances on
it hold at any scale of the data.

The dual solution d has a value for each row, with ``X' d = 0``. Off the basis it is the slope of
the row's loss at its residual: `Costs.upper` above the plane, and `Costs.lower` below. That fixes
its values on the basis, and the vertex is optimal if they lie within those bounds too.
"""

from typing import NamedTuple

from qavg.core.arrays import Floats, Ints
from qavg.solver.jit.compile import NIL, inline, lean
from qavg.solver.jit.lean.arrays import copy
from qavg.solver.jit.lean.lanes import copysign, each, total, where
from qavg.solver.jit.lean.loops import LinearCombination, add_terms, argmax, divide
from qavg.solver.jit.lean.ranges import below, blocks
from qavg.solver.jit.lean.workspace import Workspace, filled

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
_REFINEMENTS = 10  # at most; they end once the basis is met
_REFINED = 1e-15  # a basis row is met if it is missed by this share of the terms in its fit
_REFINED_ZERO = 1e-28  # the rounding of a rounding, which is what refinement leaves of a zero

# Park and Miller's random numbers. Any irregular sequence would do, if it is always the same.
_SEED = 12345
_MULTIPLIER = 48271
_MODULUS = 2147483647
_LEAST_SHARE = 0.1  # keeps the perturbations within a factor of about ten of each other


class RegressionData(NamedTuple):
    """A regression on n rows and p columns. These arrays alone are not padded."""

    Xt: Floats  # the whole of X, transposed; it may have more rows and columns
    columns: Ints  # (p,)
    y: Floats  # (n,)


class Costs(NamedTuple):
    """The objective on n rows. A residual r costs ``upper * r`` if positive, else ``lower * r``.

    For the check loss these are ``tau * w`` and ``(tau - 1) * w``. A row with ``lower == upper``
    takes no part, but still gets a fitted value. The padding is such rows.
    """

    lower: Floats  # (n,): at most 0
    upper: Floats  # (n,): at least 0
    tie: Floats  # (n,): among minimisers, the least ``tie @ fitted`` wins
    perturbation: Floats  # (at least n,): the size of each row's residual if it is zero


class Vertex(NamedTuple):
    """Everything that is known at one basis of k rows, for n rows and p columns."""

    basis: Ints  # (k,), without padding
    tableau: Floats  # (k, n): [j, i] is how row i's fit moves with that of basis row j
    inverse: Floats  # (k, p): X(h)^-1, transposed; [j, c] is how coefficient c moves with it
    fitted: Floats  # (n,)
    resid: Floats  # (n,): never zero; see FAR and TINY
    dual: Floats  # (k,): the dual solution on the basis
    dual_scale: Floats  # (k,): the size of the sum behind `dual`, which scales its tolerance
    tie_slope: Floats  # (k,): how ``tie @ fitted`` moves with each basis row's fit
    intercept: int  # 1 if column 0 is constant, else 0


class Elimination(NamedTuple):
    """The arrays in which a tableau is built, for n rows and p columns."""

    tableau: Floats  # (p, n): its first k rows become `Vertex.tableau`
    inverse: Floats  # (p, p): its first k rows become `Vertex.inverse`
    pivot_rows: Floats  # (p, p): [j, m] is column j's entry in a later column m's pivot row
    kept: Ints  # (p,): 0 for a column that depends on earlier ones
    column_size: Floats  # (p,): each column's largest entry
    entries: Floats  # (p,): one column's, in the pivot rows
    terms: LinearCombination  # (p,): what is subtracted from one column
    scratch: Floats  # (n,)


@inline
def make_perturbation(workspace: Workspace, n: int) -> Floats:
    """Infinitesimal residuals of irregular size, so that no two degenerate steps tie."""
    perturbation = filled(workspace, n, 0.0)
    state = _SEED
    for i in below(len(perturbation)):
        state = state * _MULTIPLIER % _MODULUS
        perturbation[i] = _INFINITESIMAL * (_LEAST_SHARE + state / _MODULUS)
    return perturbation


@lean
def _clear(space: Elimination, basis: Ints, target: int, first: int, last: int) -> None:
    """Make a column zero in the pivot rows of ``basis[first:last]``, with those rows' columns.

    Each factor is worked out as the sum over all rows will go, so that it leaves an exact zero, in
    a copy of the pivot row too.
    """
    tableau = space.tableau
    terms = space.terms
    entries = space.entries
    for j in range(first, last):
        entries[j] = tableau[target, basis[j]]
    count = NIL
    for j in range(first, last):
        factor = -entries[j]
        terms.rows[count] = j
        terms.factors[count] = factor
        count += factor != 0.0
        for block in blocks(last if j < target else 0):  # later columns are cleared already
            entries[block] += factor * space.pivot_rows[j, block]
    add_terms(tableau, target, terms, count)
    add_terms(space.inverse, target, terms, count)


@lean
def _largest(column: Floats, costs: Costs, scratch: Floats) -> tuple[int, float]:
    """The row in use with the largest entry, and the size of that; -1 and 0 if all are zero."""
    for rows in blocks(len(column)):
        scratch[rows] = where(costs.upper[rows] > costs.lower[rows], abs(column[rows]), 0.0)
    row = argmax(scratch)
    return row, scratch[row] if row >= 0 else 0.0


@inline
def _largest_among(column: Floats, rows: Ints, costs: Costs) -> tuple[int, float]:
    """`_largest`, of the given rows."""
    best = -1
    size = 0.0
    for place in below(len(rows)):
        i = rows[place]
        if i < len(column) and costs.upper[i] > costs.lower[i] and abs(column[i]) > size:
            best = i
            size = abs(column[i])
    return best, size


@inline
def eliminate(
    data: RegressionData, costs: Costs, hint: Ints, known: bool, space: Elimination, basis: Ints
) -> tuple[int, int]:
    """Build the tableau by Gauss-Jordan elimination; return the rank and `Vertex.intercept`.

    The (p,) `basis` gets the pivot rows.

    If `known`, `hint` is a basis for the columns marked in `space.kept`, and the rank is -1 if it
    proves singular. Otherwise its rows are only preferred, and `space.kept` is filled in.
    """
    n = len(data.y)
    rank = NIL
    intercept = NIL
    for c in below(len(data.columns)):
        if known and not space.kept[c]:
            continue
        column = space.tableau[rank]
        copy(column, data.Xt[data.columns[c]])
        for i in range(n, len(column)):
            column[i] = 0.0
        combination = space.inverse[rank]  # of the original columns, which gives `column`
        for block in blocks(len(combination)):
            combination[block] = 0.0
            space.pivot_rows[rank, block] = 0.0
        combination[c] = 1.0

        # Clear the earlier pivots. Clearing the intercept's centres the column, so its size is
        # measured before that, and its spread after.
        cleared = NIL
        spread = 0.0
        if not known:
            space.column_size[c] = _largest(column, costs, space.scratch)[1]
            cleared = intercept
            _clear(space, basis, rank, NIL, cleared)
            spread = _largest(column, costs, space.scratch)[1]
        _clear(space, basis, rank, cleared, rank)

        # Choose this column's pivot row, unless nothing of its own is left.
        row, size = _largest_among(column, hint, costs)
        if not known:
            top, top_size = _largest(column, costs, space.scratch)
            negligible = DEPENDENT * spread
            for m in below(c + 1):
                negligible += _ELIMINATION_NOISE * abs(combination[m]) * space.column_size[m]
            space.kept[c] = top_size > negligible
            if not space.kept[c]:
                continue
            if size < _SMALLEST_PIVOT * top_size:
                row = top
        if row < 0:
            return -1, intercept

        basis[rank] = row
        for j in below(rank):
            space.pivot_rows[j, rank] = space.tableau[j, row]
        divide(combination, column[row])
        divide(column, column[row])
        if c == 0:
            intercept = NIL + 1
            for i in below(n):
                intercept &= column[i] == 1.0
        rank += 1

    for later in below(rank):  # back substitution
        _clear(space, basis, rank - 1 - later, rank - later, rank)
    return rank, intercept


@lean
def _origin(y: Floats, basis: Ints) -> int:
    """The basis row to measure the others from, so that a common level costs no digits."""
    origin = basis[0] if len(basis) else 0
    for j in below(len(basis)):
        if abs(y[basis[j]]) < abs(y[origin]):
            origin = basis[j]
    return origin


@inline
def evaluate(vertex: Vertex, y: Floats, costs: Costs, zero: float, workspace: Workspace) -> None:
    """Fill in the fitted values, the residuals and the dual solution of a fresh tableau.

    An entry within `zero` of 0 is 0. A residual within `zero` times its own terms is too, and
    keeps the sign that it had.
    """
    tableau = vertex.tableau
    basis = vertex.basis
    fitted = vertex.fitted
    resid = vertex.resid
    lower = costs.lower
    upper = costs.upper
    n = len(resid)
    centre = vertex.intercept * y[_origin(y, basis)]

    terms = filled(workspace, n, 0.0)  # the size of the sum behind each fitted value
    copy(fitted, terms)
    for j in below(len(basis)):
        height = y[basis[j]] - centre
        resid[basis[j]] = 0.0  # marks the basis, since no other residual is zero
        for rows in blocks(n):
            entry = where(abs(tableau[j, rows]) > zero, tableau[j, rows], 0.0)
            tableau[j, rows] = entry
            fitted[rows] += entry * height
            terms[rows] += abs(entry) * abs(height)

    off_basis_dual = filled(workspace, n, 0.0)
    copy(off_basis_dual, y)  # which it replaces, block by block
    for rows in blocks(n):
        gap = off_basis_dual[rows] - centre - fitted[rows]
        signed_zero = copysign(costs.perturbation[rows], resid[rows])
        gap = where(abs(gap) > zero * terms[rows], gap, signed_zero)
        unreachable = (upper[rows] == lower[rows]) | (resid[rows] == 0.0)
        resid[rows] = where(unreachable, FAR, gap)
        off_basis_dual[rows] = where(unreachable, 0.0, where(gap > 0.0, upper[rows], lower[rows]))
        fitted[rows] += centre

    for j in below(len(basis)):
        scale = each(0.0)
        dual = each(0.0)
        tie_slope = each(0.0)
        for rows in blocks(n):
            entry = tableau[j, rows]
            scale += (upper[rows] - lower[rows]) * abs(entry)
            dual -= off_basis_dual[rows] * entry
            tie_slope += costs.tie[rows] * entry
        vertex.dual_scale[j] = total(scale)
        vertex.dual[j] = total(dual)
        vertex.tie_slope[j] = total(tie_slope)


@inline
def coefficients(vertex: Vertex, data: RegressionData, coef: Floats) -> None:
    """``X(h)^-1 y(h)``, by iterative refinement until the plane meets the basis to rounding.

    The (p,) `coef` comes in as zeros. A correction for one basis row leaves the others' fits as
    they are. With an intercept, the slopes come from the rows' differences from an origin row.
    """
    Xt, columns, y = data
    basis = vertex.basis
    intercept = vertex.intercept
    origin = _origin(y, basis)
    floor = 0.0
    for j in below(len(basis)):
        floor += _REFINED_ZERO * abs(y[basis[j]] - intercept * y[origin])

    for _ in below(_REFINEMENTS):
        settled = True
        smallest_row = origin
        smallest_size = FAR
        for j in below(len(basis)):
            i = basis[j]
            miss = y[i] - intercept * y[origin]
            terms = abs(miss)
            size = abs(y[i])
            for c in range(intercept, len(columns)):
                term = (Xt[columns[c], i] - intercept * Xt[columns[c], origin]) * coef[c]
                miss -= term
                terms += abs(term)
                size += abs(Xt[columns[c], i] * coef[c])
            for c in below(len(columns)):
                coef[c] += miss * vertex.inverse[j, c]
            settled &= abs(miss) <= _REFINED * terms + floor
            if size < smallest_size:
                smallest_row = i
                smallest_size = size
        if settled and smallest_row == origin:
            break
        origin = smallest_row  # the origin's rounding passes into the intercept

    for c in range(intercept, len(columns)):
        effect = 0.0
        for j in below(len(basis)):
            effect += abs(Xt[columns[c], basis[j]] * coef[c])
        if effect <= floor:  # a slope that is only rounding
            coef[c] = 0.0
    if intercept:
        height = y[origin]
        for c in range(1, len(columns)):
            height -= Xt[columns[c], origin] * coef[c]
        coef[0] = height / Xt[columns[0], origin]
