"""Which coefficients the rows cannot tell apart."""

from collections.abc import Iterator

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.data.design import Design
from qavg.solver.fit import fit
from qavg.solver.simplex import Solution

_NEGLIGIBLE = 1e-7  # a column's share of a dependence that is only rounding
_LISTED = 20  # names in a message


def null_directions(X: Floats, solution: Solution) -> Floats:
    """A (p, dropped) matrix: for each dropped column, a change of coefficients that changes no
    fitted value. It is exactly 0 for the columns that take no part."""
    kept = solution.kept
    null = np.zeros((len(kept), int((~kept).sum())))
    null[~kept] = np.eye(null.shape[1])
    corner = X[solution.basis]
    if kept.any():
        null[kept] = -np.linalg.solve(corner[:, kept], corner[:, ~kept])
    effects = np.abs(null) * np.abs(corner).max(axis=0, initial=0.0)[:, None]
    null[kept[:, None] & (effects <= _NEGLIGIBLE * effects.max(axis=0, initial=0.0))] = 0.0
    return null


def estimable(X: Floats, solution: Solution) -> Floats:
    """The coefficients, with NaN for each whose value depends on which column was dropped."""
    if solution.kept.all():
        return solution.coef
    return np.where(null_directions(X, solution).any(axis=1), np.nan, solution.coef)


def note(design: Design, solution: Solution) -> str:
    """Names the dropped columns, and those whose coefficients take over their effects."""
    names = np.array(design.names)
    partners = null_directions(design.X, solution).any(axis=1) & solution.kept
    partners[: int(design.intercept)] = False
    text = (
        "These columns are constant or depend on others, so their coefficients are NaN: "
        f"{_listed(names[~solution.kept])}. Predictions take them as 0."
    )
    if partners.any():
        text += f" Their effects are mixed into those of {_listed(names[partners])}."
    return text


def _listed(names: np.ndarray) -> str:
    shown = ", ".join(map(repr, names[:_LISTED].tolist()))
    return shown if len(names) <= _LISTED else f"{shown} and {len(names) - _LISTED} more"


def without_absorbed(design: Design, solution: Solution, tau: float) -> Mask | None:
    """The columns to fit, if a factor absorbs a regressor that stands before it; else None.

    Dropping the later column, one of the factor's dummies, would leave the regressor with a
    coefficient that is only the difference between two arbitrary levels.
    """
    factors = sorted(_factor_blocks(design), key=len, reverse=True)
    dummies = [column for block in factors for column in block]
    slopes = null_directions(design.X, solution)[int(design.intercept) :]
    # A plain copy of one column keeps that column's meaning, so the later one may go.
    tangled = np.flatnonzero(~solution.kept)[np.count_nonzero(slopes, axis=0) > 2]
    if not np.isin(tangled, dummies).any():
        return None
    order = list(dict.fromkeys([*range(design.intercept), *dummies, *range(len(design.names))]))
    kept = np.empty(len(order), bool)
    kept[order] = fit(design.X[:, order], design.y, tau, design.weights).kept
    return None if (kept == solution.kept).all() else kept


def _factor_blocks(design: Design) -> Iterator[range]:
    """The columns of each factor, and each run of the user's own exclusive dummies."""
    recipe = design.recipe
    for term, start in recipe.built:
        if len(term) == 1 and term[0] in recipe.codings:
            width = len(recipe.codings[term[0]].suffixes)
            if width > 1:
                yield range(start, start + width)
    run: list[int] = []
    taken = np.zeros(len(design), bool)
    for column in [*sorted(recipe.plain.values()), -1]:
        values = design.X[:, column]
        is_dummy = column >= design.intercept and bool(np.isin(values, (0, 1)).all())
        if not (is_dummy and run[-1:] == [column - 1] and not values[taken].any()):
            if len(run) > 1:
                yield range(run[0], run[-1] + 1)
            run = []
            taken[:] = False
        if is_dummy:
            run.append(column)
            taken |= values == 1
