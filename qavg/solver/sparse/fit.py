"""One sparse regression: an interior point method finds the start, and pivots finish.

The refit of a sparse regression without each row, from the full fit's vertex.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError

from qavg.core.arrays import Floats, Ints, Mask, Sparse
from qavg.exceptions import SolverError
from qavg.solver.large.interior_point import approach
from qavg.solver.simplex.solve import FAILURE, Solution, solve_costs
from qavg.solver.sparse.basis import SparseBasis
from qavg.solver.sparse.normal_equations import (
    CentredLeastSquares,
    GroupedLeastSquares,
    is_mostly_full,
)
from qavg.solver.sparse.rank import independent, span_in_order
from qavg.solver.sparse.simplex import SparseProgramme, SparseSimplex, SparseVertex

FEW_CELLS = 10_000_000  # so many may be made dense, where that has a use

# All of these affect only speed.
# The rule for ties is the limit of a slightly lower tau. The start takes one, so that it ends near
# that vertex, and not amid the minimisers. It passes about n times this many vertices.
_TILT = 1e-5
_TILT_ROWS = 1.0
_GAP_FOR_SLOPES = 1e-8
_GAP_FOR_EFFECTS = 1e-10  # among the other columns; ties between those need the tilt to show
_FAINT = 1e-5  # the weight of a row, or of its side, that takes no part, since the start needs some
_FIRST_PIVOTS = 4  # before a crowd on the plane gets a look of its own; the number then doubles
_CROWD = 10  # rows near the plane, besides the basis
_NEAR = 1e-6  # of the mean absolute residual: nearer than the interior point method can tell
_AWAY = 100.0  # where the other rows stand, when that crowd is magnified to the size 1
_NO_WORSE = 1 + 1e-12


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseSolution:
    """A solution, with what a refit needs to start from it."""

    solution: Solution
    vertex: SparseVertex | None  # None if it has none to offer
    rows: Ints  # the places of the vertex's rows in the matrix as given


def solve_sparse(
    X: Sparse, y: Floats, *, lower: Floats, upper: Floats, tie: Floats, yielding: Mask | None = None
) -> SparseSolution:
    """As `simplex.solve_costs`, for an X with no stored zeros.

    A dependence drops the latest of its `yielding` columns, if it has any.
    """
    n, p = X.shape
    used = np.flatnonzero(upper > lower)
    columns = independent(X if len(used) == n else X[used], yielding)
    coef = np.zeros(p)
    resid = np.zeros(n)
    dual = np.zeros(n)
    grouped = columns.grouped
    if grouped is None:
        resid[used] = y[used]
        dual = np.where(y > 0, upper, lower)
        solution = Solution(coef, columns.kept, basis=used[:0], resid=resid, dual=dual)
        return SparseSolution(solution=solution, vertex=None, rows=used)

    rows = used[grouped.rows]
    heights = y[rows]
    level = heights[grouped.largest(-np.abs(heights))]
    criteria = np.arange(columns.kept.sum())
    programme = SparseProgramme(
        grouped=grouped,
        y=heights - grouped.by_row(level),
        level=level,
        lower=lower[rows],
        upper=upper[rows],
        tie=tie[rows],
        criteria=np.roll(criteria, -1) if _has_intercept(X) else criteria,
    )
    start = _start(programme, programme.y) if len(grouped.others) else None
    try:
        vertex = optimise(programme, start or SparseBasis.of(grouped, columns.basis))
    except (SolverError, LinAlgError) as error:
        if n * p > FEW_CELLS:
            raise SolverError(FAILURE) from error
        # The dense tableau bears more rounding, which nearly dependent columns need.
        independent_part = X[:, np.flatnonzero(columns.kept)].toarray()
        part = solve_costs(independent_part, y, lower=lower, upper=upper, tie=tie)
        return SparseSolution(solution=part.among(columns.kept), vertex=None, rows=used)

    coef[columns.kept] = grouped.coef(vertex.plane.effects + level, vertex.slopes)
    resid[rows] = np.where(vertex.on_plane, 0.0, vertex.resid)
    dual[rows] = vertex.dual
    solution = Solution(coef, columns.kept, basis=rows[vertex.basis.rows], resid=resid, dual=dual)
    return SparseSolution(solution=solution, vertex=vertex, rows=rows)


def _has_intercept(X: Sparse) -> bool:
    first = X.data[: X.indptr[1]]
    return len(first) == X.shape[0] and bool((first == first[0]).all())


def optimise(programme: SparseProgramme, start: SparseBasis) -> SparseVertex:
    """Pivot to the optimum. A crowd of rows on the plane would take a pivot each, so is skipped."""
    descent = SparseSimplex(programme, start)
    limit = _FIRST_PIVOTS
    while not descent.pivot(limit):
        limit *= 2
        heights = _magnified(descent.vertex)
        basis = None if heights is None else _start(programme, heights)
        if basis is not None:
            vertex = descent.at(basis)
            if vertex.loss <= _NO_WORSE * descent.vertex.loss:
                descent.jump(vertex)
    return descent.vertex


def _start(programme: SparseProgramme, y: Floats) -> SparseBasis | None:
    """The rows nearest to an interior point fit of y; None if rounding defeats it."""
    grouped = programme.grouped
    used = programme.mass > 0
    lower = np.where(used, programme.lower, -_FAINT * programme.mass.mean())
    upper = np.where(used, programme.upper, -lower)
    is_one_sided = lower == 0  # as a constraint is
    if is_one_sided.any():
        lower[is_one_sided] = -_FAINT * np.median(upper - lower)
    room = np.minimum(upper / 2, min(_TILT, _TILT_ROWS / len(y)) * programme.tie)
    has_slopes_alone = is_mostly_full(grouped)
    systems = CentredLeastSquares if has_slopes_alone else GroupedLeastSquares
    gap = _GAP_FOR_SLOPES if has_slopes_alone else _GAP_FOR_EFFECTS
    with suppress(LinAlgError), np.errstate(all="ignore"):
        closeness = approach(systems(grouped), y, lower - room, upper - room, gap)
        span = span_in_order(grouped, np.where(used, np.nan_to_num(closeness), -np.inf))
        if span.is_full:
            return SparseBasis.of(grouped, span.rows)
    return None


def _magnified(vertex: SparseVertex) -> Floats | None:
    """A response with the same optimum near the vertex, in which a crowd there is spread out.

    None if there is no crowd. Its rows are on the plane, or nearer to it than the start could tell.
    """
    resid = vertex.resid
    size = np.abs(resid)
    near = ~vertex.on_plane & (size < _NEAR * size.mean())
    on_plane = vertex.on_plane.sum() - len(vertex.basis.rows)
    if on_plane + near.sum() < _CROWD:
        return None
    if near.sum() > on_plane:
        return np.asarray(np.clip(resid / size[near].max(), -_AWAY, _AWAY))
    return np.where(vertex.on_plane, vertex.programme.perturbation, np.copysign(_AWAY, resid))


def leave_each_out(
    solved: SparseSolution, fitted: Floats, only: Mask, cold: Callable[[int], float]
) -> Floats:
    """The (n,) `fitted` values, with a left-out prediction for each row that `only` marks.

    ``cold(row)`` gives one from a fresh fit, for a row without which the rank falls.
    """
    predictions = fitted.copy()
    vertex = solved.vertex
    for place in np.flatnonzero(only[solved.rows]).tolist():
        row = solved.rows[place]
        change = None if vertex is None else _change_without(vertex, place)
        predictions[row] = cold(row) if change is None else fitted[row] + change
    return predictions


def _change_without(vertex: SparseVertex, row: int) -> float | None:
    """Of the row's own fitted value; None if no refit can start from the vertex."""
    programme = vertex.programme.without(row)
    try:
        start = _start_without(vertex, programme, row)
        if start is None:
            return None
        refit = optimise(programme, start)
    except (SolverError, LinAlgError):
        return None
    return float(refit.plane.fitted[row] - vertex.plane.fitted[row])


def _start_without(
    vertex: SparseVertex, programme: SparseProgramme, row: int
) -> SparseBasis | None:
    """The vertex's basis, with the nearest row that can stand in for this one; None if none can."""
    if vertex.resid[row] != 0:
        return vertex.basis
    priority = np.where(programme.mass > 0, -np.abs(vertex.resid), -np.inf)
    span = span_in_order(programme.grouped, priority)
    if not span.is_full or row in span.keys:
        return None
    return SparseBasis.of(programme.grouped, span.rows)
