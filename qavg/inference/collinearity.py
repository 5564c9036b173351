"""Which coefficients the rows cannot tell apart."""

from typing import TypeAlias

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask, Sparse
from qavg.data.design.design import Design
from qavg.data.matrix import Matrix
from qavg.data.sparse_matrix import non_zeros
from qavg.solver.simplex.solve import Solution
from qavg.solver.sparse.rank import independent

_NEGLIGIBLE = 1e-7  # a column's share of a dependence that is only rounding


Directions: TypeAlias = "Floats | Sparse"  # (p, any): changes of the coefficients


def null_directions(matrix: Matrix, solution: Solution) -> Directions:
    """A (p, dropped) matrix: for each dropped column, a change of coefficients that changes no
    fitted value. It is exactly 0 for the columns that take no part."""
    on_plane = matrix.take(solution.basis)
    values = non_zeros(on_plane)
    if values is not None:
        return independent(values, yielding=~solution.kept).null
    basis_rows = on_plane.dense()
    null = solution.null_space(basis_rows)
    effects = np.abs(null) * np.abs(basis_rows).max(axis=0, initial=0.0)[:, None]
    is_rounding = effects <= _NEGLIGIBLE * effects.max(axis=0, initial=0.0)
    null[solution.kept[:, None] & is_rounding] = 0.0
    return null


def involved(directions: Directions) -> Mask:
    """The columns that take part in any."""
    return np.ravel(_takes_part(directions).sum(axis=1)) > 0


def _takes_part(directions: Directions) -> Directions:
    """1 for each entry that is not 0."""
    return (
        np.abs(np.sign(directions))
        if isinstance(directions, np.ndarray)
        else abs(directions.sign())
    )


def estimable(matrix: Matrix, solution: Solution) -> Floats:
    """The coefficients, with NaN for each whose value depends on which column was dropped."""
    if solution.kept.all():
        return solution.coef
    return np.where(involved(null_directions(matrix, solution)), np.nan, solution.coef)


def note(design: Design, kept: Mask, directions: Directions) -> str:
    """Names the dropped columns, and those whose coefficients take over their effects."""
    partners = involved(directions) & kept
    if design.intercept:
        partners[0] = False
    text = _without_coefficients(design, np.flatnonzero(~kept))
    if partners[: len(design.names)].any():
        text += f" Their effects are mixed into those of {design.listed(np.flatnonzero(partners))}."
    return text


def independent_columns(design: Design) -> Mask:
    """Those that `rq` keeps."""
    solution = design.fit(0.5)
    used = None if solution.kept.all() else without_absorbed(design, solution, 0.5)
    return solution.kept if used is None else used


def dropped_note(design: Design, kept: Mask) -> str:
    """`note`, where the partners of those columns are not known; empty if there are none."""
    dropped = design.shown_of(~kept)
    return _without_coefficients(design, dropped) if len(dropped) else ""


def _without_coefficients(design: Design, columns: Ints) -> str:
    return (
        "These columns are constant or depend on others, so their coefficients are NaN: "
        f"{design.listed(columns)}. Predictions take them as 0."
    )


def without_absorbed(design: Design, solution: Solution, tau: float) -> Mask | None:
    """The columns to fit, if a factor absorbs a regressor that stands before it; else None.

    Dropping the later column, one of the factor's dummies, would leave the regressor with a
    coefficient that is only the difference between two arbitrary levels.
    """
    factors = sorted(_coded_factors(design) + _dummy_runs(design), key=len, reverse=True)
    dummies = [column for factor in factors for column in factor]
    first_slope = int(design.intercept)
    slopes = null_directions(design.matrix, solution)[first_slope:]
    # A plain copy of one column keeps that column's meaning, so the later one may go.
    is_more_than_a_copy = np.ravel(_takes_part(slopes).sum(axis=0)) > 2
    tangled = np.flatnonzero(~solution.kept)[is_more_than_a_copy]
    if not np.isin(tangled, dummies).any():
        return None
    dummies_first = list(dict.fromkeys([*range(first_slope), *dummies, *range(design.width)]))
    kept = np.empty(design.width, bool)
    kept[dummies_first] = design.fit(tau, dummies_first).kept
    return None if (kept == solution.kept).all() else kept


def _coded_factors(design: Design) -> list[range]:
    """The columns of each factor of the formula that has several."""
    recipe = design.recipe
    factors = []
    for term, start in recipe.built:
        if len(term) == 1 and term[0] in recipe.codings:
            width = len(recipe.codings[term[0]].suffixes)
            if width > 1:
                factors.append(range(start, start + width))
    return factors


def _dummy_runs(design: Design) -> list[range]:
    """Each run of the user's own dummies that stand side by side and mark no row twice."""
    runs: list[range] = []
    last_run = np.zeros(len(design), np.int64)  # that marks each row, counted from 1
    for column in sorted(design.recipe.plain.values()):
        rows = _rows_of_dummy(design.matrix, column)
        if rows is None or (design.intercept and column == 0):
            continue
        if runs and runs[-1].stop == column and (last_run[rows] < len(runs)).all():
            runs[-1] = range(runs[-1].start, column + 1)
        else:
            runs.append(range(column, column + 1))
        last_run[rows] = len(runs)
    return [run for run in runs if len(run) > 1]


def _rows_of_dummy(matrix: Matrix, column: int) -> Ints | None:
    """The rows in which a column is 1; None unless it is 0 in all others."""
    columns = non_zeros(matrix)
    if columns is None:
        values = matrix.dense([column])[:, 0]
        rows = np.flatnonzero(values)
        return rows if (values[rows] == 1).all() else None
    own = slice(columns.indptr[column], columns.indptr[column + 1])
    return columns.indices[own].astype(np.int64) if (columns.data[own] == 1).all() else None
