"""Finds and reports the coefficients that collinear columns leave unidentified.

The solver drops each column that depends on earlier ones. `null_directions` gives the null space of
X that goes with those columns, from which `estimable` tells the identified coefficients and `note`
writes the warning. `without_absorbed` overrules the solver's choice of columns where a factor's
dummies span a regressor.

X is the (n, p) model matrix. In a `Solution`, `kept` marks the columns that were not dropped, and
`basis` lists the rows that the fit passes through. `non_zeros` returns a sparse matrix's array, and
None for a dense matrix.
"""

from typing import TypeAlias

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask, Sparse
from qavg.data.design.design import Design
from qavg.data.matrix import Matrix
from qavg.data.sparse_matrix import SparseColumns, non_zeros
from qavg.solver.simplex.solve import Solution
from qavg.solver.sparse.rank import independent

# In a null vector, a column's contribution is rounding error if it is below this share of the
# largest contribution.
_NEGLIGIBLE = 1e-7


Directions: TypeAlias = "Floats | Sparse"  # (p, any): each column is a null vector of X


def null_directions(matrix: Matrix, solution: Solution) -> Directions:
    """A (p, dropped) basis of the null space of X, with a vector for each dropped column.

    Adding such a vector to the coefficients changes no fitted value. Its entries are exactly 0 for
    the columns that take no part in the dependence.
    """
    basis_matrix = matrix.take(solution.basis)
    values = non_zeros(basis_matrix)
    if values is not None:
        # `yielding` makes it drop the same columns as the solver did.
        return independent(values, yielding=~solution.kept).null
    basis_rows = basis_matrix.dense()
    null = solution.null_space(basis_rows)
    contributions = np.abs(null) * np.abs(basis_rows).max(axis=0, initial=0.0)[:, None]
    is_rounding = contributions <= _NEGLIGIBLE * contributions.max(axis=0, initial=0.0)
    null[solution.kept[:, None] & is_rounding] = 0.0
    return null


def involved(directions: Directions) -> Mask:
    """The (p,) mask of the columns that have a non-zero entry in any of the null vectors."""
    return np.ravel(_nonzero_pattern(directions).sum(axis=1)) > 0


def _nonzero_pattern(directions: Directions) -> Directions:
    """1 for each entry that is not 0, in a dense or a sparse array."""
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
    """A message that names the dropped columns, and the kept ones that take over their effects."""
    partners = involved(directions) & kept
    if design.intercept:
        partners[0] = False
    text = _without_coefficients(design, np.flatnonzero(~kept))
    if partners[: len(design.names)].any():  # the dummies of fixed effects have no names
        text += f" Their effects are mixed into those of {design.listed(np.flatnonzero(partners))}."
    return text


def independent_columns(design: Design) -> Mask:
    """The (p,) mask of the columns that `rq` keeps, which are linearly independent."""
    if design.effects is not None and isinstance(design.matrix, SparseColumns):
        return design.matrix.independent().kept
    solution = design.fit(0.5)
    used = None if solution.kept.all() else without_absorbed(design, solution, 0.5)
    return solution.kept if used is None else used


def dropped_note(design: Design, kept: Mask, predicts: bool = True) -> str:
    """A message that names only the dropped columns; empty if there are none."""
    dropped = design.shown_of(~kept)
    return _without_coefficients(design, dropped, predicts) if len(dropped) else ""


def _without_coefficients(design: Design, columns: Ints, predicts: bool = True) -> str:
    text = (
        "These columns are constant or depend on others, so their coefficients are NaN: "
        f"{design.listed(columns)}."
    )
    return f"{text} Predictions take them as 0." if predicts else text


def without_absorbed(design: Design, solution: Solution, tau: float) -> Mask | None:
    """The (p,) mask of columns to fit, if a factor spans an earlier regressor; otherwise None.

    The solver would drop the later column, which is one of the factor's dummies. That would leave
    the regressor with a coefficient that is only the difference between two arbitrary levels. So
    the dummies are put first, and the regressor is dropped.
    """
    factors = sorted(_coded_factors(design) + _dummy_runs(design), key=len, reverse=True)
    dummies = [column for factor in factors for column in factor]
    first_slope = int(design.intercept)
    slopes = null_directions(design.matrix, solution)[first_slope:]
    # A null vector with only two entries besides the intercept means that one column is a shifted
    # or scaled copy of another. Dropping the later copy leaves the earlier one's meaning intact.
    is_more_than_a_copy = np.ravel(_nonzero_pattern(slopes).sum(axis=0)) > 2
    dropped = np.flatnonzero(~solution.kept)[is_more_than_a_copy]
    if not np.isin(dropped, dummies).any():
        return None
    dummies_first = list(dict.fromkeys([*range(first_slope), *dummies, *range(design.width)]))
    kept = np.empty(design.width, bool)
    kept[dummies_first] = design.fit(tau, dummies_first).kept
    return None if (kept == solution.kept).all() else kept


def _coded_factors(design: Design) -> list[range]:
    """The columns of each factor of the formula that has several."""
    recipe = design.recipe
    factors = []
    # `built` has the terms that are not plain numeric columns, each as its variables and its first
    # column. A variable is a factor if it is in `codings`, with a suffix for each of its columns.
    for term, start in recipe.built:
        if len(term) == 1 and term[0] in recipe.codings:
            width = len(recipe.codings[term[0]].suffixes)
            if width > 1:
                factors.append(range(start, start + width))
    return factors


def _dummy_runs(design: Design) -> list[range]:
    """The runs of adjacent 0/1 columns that mark no row twice: factors that the user coded."""
    runs: list[range] = []
    last_run = np.zeros(len(design), np.int64)  # for each row, the last run to mark it, from 1
    for column in sorted(design.recipe.plain.values()):  # the numeric columns used as they are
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
    entries = slice(columns.indptr[column], columns.indptr[column + 1])
    return columns.indices[entries].astype(np.int64) if (columns.data[entries] == 1).all() else None
