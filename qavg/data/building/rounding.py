"""Restoring linear dependences that rounding to single precision has blurred.

For example, age is the date less the date of birth, so it is collinear with fixed effects of
persons and years. Stored as float32, it is collinear only to seven digits. A fit in double
precision would take the rounding error for data, and give it an enormous coefficient.
`without_rounding` regresses each column that comes from float32 data on the others, and subtracts
the residual if it is no larger than rounding error. The solver then drops the column as collinear.

A "plain" column is one of the data as it stands, and a "built" one is computed by the formula.
`recipe.memory.narrow` names the float32 columns of the data that the built ones read.
"""

from dataclasses import replace

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Mask
from qavg.data.design.recipe import Recipe
from qavg.data.matrix import DenseMatrix, Matrix
from qavg.data.sparse_matrix import SparseColumns, from_entries, non_zeros
from qavg.frames.frame import Frame
from qavg.frames.values import is_narrow
from qavg.solver.sparse.projection import SparseLeastSquares

# The tolerance, relative to a column's norm; float32 rounding is about a quarter of it.
_ROUNDING = float(np.finfo(np.float32).eps)
_MOST_CENTRING = 1000  # the most that centring may widen the tolerance, as for a decimal year
# The first so many rows are enough to show that most columns have double precision.
_GLANCE = 20
_ROWS_PER_COLUMN = 2  # with fewer, columns come near to depending on each other by chance
_SPARE_ROWS = 100  # added to the subsample in which dependences are first looked for


def without_rounding(matrix: Matrix, recipe: Recipe, frame: Frame) -> Matrix:
    """Make each column that is collinear up to float32 rounding exactly collinear.

    A look at the first rows, and then at a subsample, shows cheaply that most designs have none.
    """
    n, p = matrix.shape
    if n < _ROWS_PER_COLUMN * p or not (recipe.plain or recipe.memory.narrow):
        return matrix
    plain = np.fromiter(recipe.plain.values(), np.int64)
    plain = plain[_is_single(matrix.take(np.arange(min(n, _GLANCE))).dense(plain))]
    built = _rounding_of_terms(recipe, frame)
    tolerances = dict.fromkeys(plain.tolist(), _ROUNDING) | built
    if not tolerances:
        return matrix
    sample = np.arange(0, n, max(n // (_ROWS_PER_COLUMN * p + _SPARE_ROWS), 1))
    if non_zeros(matrix) is None and not _rounding_errors(matrix.take(sample), tolerances):
        return matrix
    plain = plain[_is_single(matrix.dense(plain))]
    errors = _rounding_errors(matrix, dict.fromkeys(plain.tolist(), _ROUNDING) | built)
    if not errors:
        return matrix
    places = np.broadcast_to(list(errors), (n, len(errors)))
    change = from_entries(places, np.column_stack(list(errors.values())), p)
    if isinstance(matrix, SparseColumns):
        return replace(matrix, values=matrix.values - change)
    return DenseMatrix(np.asfortranarray(matrix.dense() - change.toarray()))


def _rounding_of_terms(recipe: Recipe, frame: Frame) -> dict[int, float]:
    """The relative tolerance of each built column that comes from float32 data, by position.

    Centring, as in ``scale(age)``, raises the relative error by the ratio of the variable's root
    mean square to its standard deviation.
    """
    if not recipe.memory.narrow:
        return {}
    tolerances: dict[int, float] = {}
    starts = np.sort([*recipe.plain.values(), *(term.start for term in recipe.built), recipe.width])
    for term in recipe.built:
        numeric = [part.node for part in term.parts if part not in recipe.codings]
        names = {name for node in numeric for name in node.names() if name in recipe.memory.narrow}
        if ratios := [_rms_over_std(frame[name]) for name in names]:
            stop = starts[np.searchsorted(starts, term.start, "right") :].min(initial=recipe.width)
            tolerances |= dict.fromkeys(range(term.start, stop), _ROUNDING * max(ratios))
    return {place: share for place, share in tolerances.items() if share}


def _rms_over_std(column: object) -> float:
    """A float32 column's root mean square over its standard deviation, up to a cap.

    It is 0 for whole numbers, which are not rounded, and for a constant.
    """
    assert is_narrow(column)
    values = column[np.isfinite(column)].astype(float)
    if not (values % 1).any() or not np.ptp(values):
        return 0.0
    return min(float(np.sqrt(np.mean(values**2)) / values.std()), _MOST_CENTRING)


def _is_single(X: Floats) -> Mask:
    """A mask of the columns that float32 holds exactly, and that are not all whole numbers."""
    with np.errstate(over="ignore", under="ignore"):
        return np.asarray((X.astype(np.float32) == X).all(axis=0) & (X % 1 != 0).any(axis=0))


def _rounding_errors(matrix: Matrix, tolerances: dict[int, float]) -> dict[int, Floats]:
    """The (n,) residuals, by position, of the columns that are collinear up to rounding.

    `tolerances` maps each suspect column to its tolerance, relative to its norm. Each is regressed
    on all unsuspected columns, and by Gram-Schmidt on the earlier suspects.
    """
    places = np.array(sorted(tolerances), np.int64)
    X = matrix.dense(places)
    rest = _resid(matrix.select(np.delete(np.arange(matrix.shape[1]), places)), X)
    limits = [tolerances[place] for place in places] * np.linalg.norm(X, axis=0)
    errors = {}
    basis = np.empty((len(X), len(places)), order="F")
    rank = 0
    for column, place in enumerate(places.tolist()):
        resid = rest[:, column]
        for _ in range(2):  # the second pass removes the rounding of the first
            resid = resid - basis[:, :rank] @ (resid @ basis[:, :rank])
        norm = np.linalg.norm(resid)
        if norm > limits[column]:
            basis[:, rank] = resid / norm
            rank += 1
        elif norm > _ROUNDING * limits[column]:  # with less, it is exactly collinear already
            errors[place] = resid
    return errors


def _resid(others: Matrix, X: Floats) -> Floats:
    """The least squares residuals of the (n, k) X on the `others`."""
    if not others.shape[1]:
        return X
    values = non_zeros(others)
    if values is not None:
        return SparseLeastSquares(values).weighted(np.ones(len(X))).resid(X)
    Z = others.dense()
    Z = Z / np.maximum(np.abs(Z).max(axis=0), LEAST_POSITIVE)
    return np.asarray(X - Z @ np.linalg.lstsq(Z, X, rcond=None)[0])
