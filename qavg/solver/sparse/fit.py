"""One quantile regression on sparse columns, and its leave-one-out refits.

`solve_sparse` drops dependent columns, gets near the optimum by the Frisch-Newton interior point
method (Portnoy and Koenker 1997), and finishes with simplex pivots. `leave_each_out` refits without
each row, starting from the vertex of the full fit.

The problem is that of `simplex.solve.solve_costs`. A residual r costs ``upper * r`` if it is
positive, and else ``lower * r``; among minimisers, the *rule for ties* takes the least
``tie @ fitted``. A *tied row*, by contrast, is one outside the basis with a residual of about 0.
`grouped` defines the groups, their effects and the slopes, and `basis` a basis and its keys.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError

from qavg.core.arrays import Floats, Ints, Mask, Sparse
from qavg.exceptions import SolverError
from qavg.solver.large.interior_point import approach_optimum
from qavg.solver.simplex.solve import FAILURE, Solution, solve_costs
from qavg.solver.sparse.basis import SparseBasis
from qavg.solver.sparse.normal_equations import (
    CentredLeastSquares,
    GroupedLeastSquares,
    is_mostly_full,
)
from qavg.solver.sparse.rank import independent, select_rows
from qavg.solver.sparse.simplex import SparseProgramme, SparseSimplex, SparseVertex

MAX_DENSE_CELLS = 10_000_000  # the largest matrix that is made dense by choice

# All of these affect only speed.
# The rule for ties gives the limit of the solution as tau is approached from below. So the interior
# point method lowers tau a little, and ends near that vertex rather than amid the minimisers.
# Lowering tau by s passes about n * s vertices, so the shift is at most _TAU_SHIFT_ROWS / n.
_TAU_SHIFT = 1e-5
_TAU_SHIFT_ROWS = 1.0
# The relative duality gaps at which the interior point method stops.
_GAP_FOR_SLOPES = 1e-8  # if the columns beside the groups' dummies are mostly non-zero
# Otherwise they may be the dummies of a second factor, which often have many minimisers. The gap
# must then be small enough for the shift of tau to choose among those.
_GAP_FOR_EFFECTS = 1e-10
_SMALL_COST = 1e-5  # relative; stands in for a cost of 0, since that method needs lower < 0 < upper
_FIRST_PIVOTS = 4  # before the first check for tied rows; the number then doubles
_MANY_TIES = 10  # rows outside the basis with a residual of about 0
_NEAR_ZERO = 1e-6  # of the mean absolute residual: less than the interior point method resolves
_CLIP = 100.0  # the bound on the other residuals, when the tied ones are magnified to 1
_NO_WORSE = 1 + 1e-12  # the ratio of two losses that differ only by rounding


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseSolution:
    """A solution, with what a refit needs to start from it."""

    solution: Solution
    vertex: SparseVertex | None  # None if every column is empty, or the dense solver took over
    rows: Ints  # the index in X of each of the vertex's rows


def solve_sparse(
    X: Sparse, y: Floats, *, lower: Floats, upper: Floats, tie: Floats, yielding: Mask | None = None
) -> SparseSolution:
    """Solve the problem of `simplex.solve.solve_costs` for an (n, p) X with no stored zeros.

    y and the costs are (n,). Of dependent columns the latest is dropped, and those that the (p,)
    `yielding` marks count as later than the others. If the pivots fail and X is small enough, the
    dense solver takes over.
    """
    n, p = X.shape
    used = np.flatnonzero(upper > lower)
    columns = independent(X if len(used) == n else X[used], yielding)
    coef = np.zeros(p)
    resid = np.zeros(n)
    dual = np.zeros(n)
    grouped = columns.grouped
    if grouped is None:  # every column is empty
        resid[used] = y[used]
        dual = np.where(y > 0, upper, lower)
        solution = Solution(coef, columns.kept, basis=used[:0], resid=resid, dual=dual)
        return SparseSolution(solution=solution, vertex=None, rows=used)

    rows = used[grouped.rows]
    response = y[rows]
    # Each group's response nearest to 0 is subtracted, so that a large offset costs no digits.
    level = response[grouped.argmax(-np.abs(response))]
    tie_order = np.arange(columns.kept.sum())
    programme = SparseProgramme(
        grouped=grouped,
        y=response - grouped.by_row(level),
        level=level,
        lower=lower[rows],
        upper=upper[rows],
        tie=tie[rows],
        # The intercept is the last coefficient to break a tie.
        tie_order=np.roll(tie_order, -1) if _has_intercept(X) else tie_order,
    )
    # Without slopes, or if the interior point method fails, the pivots start from the independent
    # rows that showed the rank, `columns.basis`.
    start = _interior_point_basis(programme, programme.y) if len(grouped.others) else None
    try:
        vertex = _optimise(programme, start or SparseBasis.of(grouped, columns.basis))
    except (SolverError, LinAlgError) as error:
        if n * p > MAX_DENSE_CELLS:
            raise SolverError(FAILURE) from error
        # The dense solver copes better with the rounding errors of nearly dependent columns.
        independent_part = X[:, np.flatnonzero(columns.kept)].toarray()
        part = solve_costs(independent_part, y, lower=lower, upper=upper, tie=tie)
        return SparseSolution(solution=part.embedded_in(columns.kept), vertex=None, rows=used)

    coef[columns.kept] = grouped.coef(vertex.plane.effects + level, vertex.slopes)
    # `on_plane` marks the zero residuals, which the vertex holds as infinitesimal stand-ins.
    resid[rows] = np.where(vertex.on_plane, 0.0, vertex.resid)
    dual[rows] = vertex.dual
    solution = Solution(coef, columns.kept, basis=rows[vertex.basis.rows], resid=resid, dual=dual)
    return SparseSolution(solution=solution, vertex=vertex, rows=rows)


def leave_each_out(
    solved: SparseSolution, fitted: Floats, only: Mask, predict_cold: Callable[[int], float]
) -> Floats:
    """Return the (n,) `fitted` values, with a leave-one-out prediction where `only` is True.

    ``predict_cold(row)`` must give that prediction from a fresh fit. It is called where no refit
    can start from the vertex, as for a row without which the rank falls.
    """
    predictions = fitted.copy()
    vertex = solved.vertex
    for position in np.flatnonzero(only[solved.rows]).tolist():
        row = solved.rows[position]
        change = None if vertex is None else _change_without(vertex, position)
        predictions[row] = predict_cold(row) if change is None else fitted[row] + change
    return predictions


def _has_intercept(X: Sparse) -> bool:
    """Whether the first column is a non-zero constant."""
    first = X.data[: X.indptr[1]]
    return len(first) == X.shape[0] and bool((first == first[0]).all())


def _optimise(programme: SparseProgramme, start: SparseBasis) -> SparseVertex:
    """Pivot from `start` to the optimal vertex.

    Many residuals of zero would take a pivot each. So at doubling intervals the interior point
    method orders them all at once, and the pivots go on from its basis if the loss there is no
    higher.
    """
    simplex = SparseSimplex(programme, start)
    limit = _FIRST_PIVOTS
    while not simplex.pivot(limit):
        limit *= 2
        magnified = _magnified_residuals(simplex.vertex)
        basis = None if magnified is None else _interior_point_basis(programme, magnified)
        if basis is not None:
            vertex = simplex.vertex_at(basis)
            if vertex.loss <= _NO_WORSE * simplex.vertex.loss:
                simplex.restart_from(vertex)
    return simplex.vertex


def _interior_point_basis(programme: SparseProgramme, y: Floats) -> SparseBasis | None:
    """Return the basis nearest to an interior point fit of y; None if rounding defeats it."""
    grouped = programme.grouped
    used = programme.slope_jump > 0  # that is, upper > lower
    lower = np.where(used, programme.lower, -_SMALL_COST * programme.slope_jump.mean())
    upper = np.where(used, programme.upper, -lower)
    is_one_sided = lower == 0  # as the row of a constraint is
    if is_one_sided.any():
        lower[is_one_sided] = -_SMALL_COST * np.median(upper - lower)
    shift = np.minimum(upper / 2, min(_TAU_SHIFT, _TAU_SHIFT_ROWS / len(y)) * programme.tie)
    has_slopes_alone = is_mostly_full(grouped)
    systems = CentredLeastSquares if has_slopes_alone else GroupedLeastSquares
    gap = _GAP_FOR_SLOPES if has_slopes_alone else _GAP_FOR_EFFECTS
    with suppress(LinAlgError), np.errstate(all="ignore"):
        # The closeness is large for the rows that the optimum fits exactly.
        closeness = approach_optimum(systems(grouped), y, lower - shift, upper - shift, gap)
        row_basis = select_rows(grouped, np.where(used, np.nan_to_num(closeness), -np.inf))
        if row_basis.is_full:  # there are enough independent rows for a basis
            return SparseBasis.of(grouped, row_basis.rows)
    return None


def _magnified_residuals(vertex: SparseVertex) -> Floats | None:
    """Return an (n,) response with the same optimum near the vertex, but without tied rows.

    The tied rows are those whose residual is zero, or too small for the interior point method to
    resolve. They are spread over [-1, 1], and the other rows keep their signs. None if there are
    few tied rows.
    """
    resid = vertex.resid
    magnitude = np.abs(resid)
    near = ~vertex.on_plane & (magnitude < _NEAR_ZERO * magnitude.mean())
    on_plane = vertex.on_plane.sum() - len(vertex.basis.rows)
    if on_plane + near.sum() < _MANY_TIES:
        return None
    if near.sum() > on_plane:
        return np.asarray(np.clip(resid / magnitude[near].max(), -_CLIP, _CLIP))
    # The programme's `perturbation` is a fixed random response, uniform on [-1, 1].
    return np.where(vertex.on_plane, vertex.programme.perturbation, np.copysign(_CLIP, resid))


def _change_without(vertex: SparseVertex, row: int) -> float | None:
    """Return the change in a row's fitted value when it is left out; None if the refit fails."""
    programme = vertex.programme.without(row)
    try:
        start = _start_without(vertex, programme, row)
        if start is None:
            return None
        refit = _optimise(programme, start)
    except (SolverError, LinAlgError):
        return None
    return float(refit.plane.fitted[row] - vertex.plane.fitted[row])


def _start_without(
    vertex: SparseVertex, programme: SparseProgramme, row: int
) -> SparseBasis | None:
    """Return a basis near the vertex for the programme without this row; None if there is none.

    If the row is in the vertex's basis, the independent rows with the smallest residuals are taken
    instead.
    """
    if vertex.resid[row] != 0:  # it is exactly 0 only in the basis
        return vertex.basis
    priority = np.where(programme.slope_jump > 0, -np.abs(vertex.resid), -np.inf)
    row_basis = select_rows(programme.grouped, priority)
    if not row_basis.is_full or row in row_basis.keys:
        return None
    return SparseBasis.of(programme.grouped, row_basis.rows)
