"""Which coefficients the rows cannot tell apart."""

import numpy as np

from qavg.core import checks
from qavg.core.arrays import Floats, Mask
from qavg.data.design import Design
from qavg.solver.simplex import Solution

_NEGLIGIBLE = 1e-7  # a column's share of a dependence that is only rounding
_LISTED = 20  # names in a message


def null_directions(X: Floats, solution: Solution) -> Floats:
    """A (p, dropped) matrix: for each dropped column, a change of coefficients that changes no
    fitted value. It is exactly 0 for the columns that take no part."""
    return _null_from_basis(X[solution.basis], solution)


def design_null_directions(design: Design, solution: Solution) -> Floats:
    """`null_directions` of a design, which reads only the rows that the fit interpolates."""
    return _null_from_basis(design.matrix.take(solution.basis).dense(), solution)


def _null_from_basis(basis_rows: Floats, solution: Solution) -> Floats:
    null = solution.null_space(basis_rows)
    effects = np.abs(null) * np.abs(basis_rows).max(axis=0, initial=0.0)[:, None]
    is_rounding = effects <= _NEGLIGIBLE * effects.max(axis=0, initial=0.0)
    null[solution.kept[:, None] & is_rounding] = 0.0
    return null


def estimable(X: Floats, solution: Solution) -> Floats:
    """The coefficients, with NaN for each whose value depends on which column was dropped."""
    if solution.kept.all():
        return solution.coef
    return np.where(null_directions(X, solution).any(axis=1), np.nan, solution.coef)


def note(design: Design, solution: Solution) -> str:
    """Names the dropped columns, and those whose coefficients take over their effects."""
    partners = design_null_directions(design, solution).any(axis=1) & solution.kept
    if design.intercept:
        partners[0] = False
    text = (
        "These columns are constant or depend on others, so their coefficients are NaN: "
        f"{_listed(design, ~solution.kept)}. Predictions take them as 0."
    )
    if partners.any():
        text += f" Their effects are mixed into those of {_listed(design, partners)}."
    return text


def _listed(design: Design, columns: Mask) -> str:
    names = np.array(design.names)[columns].tolist()
    return checks.first_few([repr(name) for name in names], _LISTED)


def without_absorbed(design: Design, solution: Solution, tau: float) -> Mask | None:
    """The columns to fit, if a factor absorbs a regressor that stands before it; else None.

    Dropping the later column, one of the factor's dummies, would leave the regressor with a
    coefficient that is only the difference between two arbitrary levels.
    """
    factors = sorted(_coded_factors(design) + _dummy_runs(design), key=len, reverse=True)
    dummies = [column for factor in factors for column in factor]
    first_slope = int(design.intercept)
    slopes = design_null_directions(design, solution)[first_slope:]
    # A plain copy of one column keeps that column's meaning, so the later one may go.
    is_more_than_a_copy = np.count_nonzero(slopes, axis=0) > 2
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
    marked = np.zeros(len(design), bool)  # by the last run
    for column in sorted(design.recipe.plain.values()):
        if design.intercept and column == 0:
            continue
        values = design.matrix.dense([column])[:, 0]
        if not np.isin(values, (0, 1)).all():
            continue
        if runs and runs[-1].stop == column and not values[marked].any():
            runs[-1] = range(runs[-1].start, column + 1)
            marked |= values == 1
        else:
            runs.append(range(column, column + 1))
            marked = values == 1
    return [run for run in runs if len(run) > 1]
