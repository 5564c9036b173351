"""Columns of single precision that depend on others, but for their rounding.

An age that is stored as float32 is a person's effect plus a year's, to seven digits. A fit in
double precision would take the eighth for data, and give it an enormous coefficient.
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

_ROUNDING = float(np.finfo(np.float32).eps)  # of a column's size; its rounding is a quarter of this
_MOST_CENTRING = 1000  # as of a year with its fraction; beyond, rounding would pass for data
_GLANCE = 20  # rows, which show that most columns have double precision
_ROWS_PER_COLUMN = 2  # with fewer, columns come near to depending on each other by chance
_SPARE_ROWS = 100  # in the sample of rows that clears most designs


def without_rounding(matrix: Matrix, recipe: Recipe, frame: Frame) -> Matrix:
    """With each column that is dependent but for such rounding made exactly so."""
    n, p = matrix.shape
    if n < _ROWS_PER_COLUMN * p or not (recipe.plain or recipe.memory.narrow):
        return matrix
    plain = np.fromiter(recipe.plain.values(), np.int64)
    plain = plain[_is_single(matrix.take(np.arange(min(n, _GLANCE))).dense(plain))]
    built = _rounding_of_terms(recipe, frame)
    shares = dict.fromkeys(plain.tolist(), _ROUNDING) | built
    if not shares:
        return matrix
    sample = np.arange(0, n, max(n // (_ROWS_PER_COLUMN * p + _SPARE_ROWS), 1))
    if non_zeros(matrix) is None and not _remainders(matrix.take(sample), shares):
        return matrix
    plain = plain[_is_single(matrix.dense(plain))]
    errors = _remainders(matrix, dict.fromkeys(plain.tolist(), _ROUNDING) | built)
    if not errors:
        return matrix
    places = np.broadcast_to(list(errors), (n, len(errors)))
    change = from_entries(places, np.column_stack(list(errors.values())), p)
    if isinstance(matrix, SparseColumns):
        return replace(matrix, values=matrix.values - change)
    return DenseMatrix(np.asfortranarray(matrix.dense() - change.toarray()))


def _rounding_of_terms(recipe: Recipe, frame: Frame) -> dict[int, float]:
    """For each column that is computed from a float32 one, its rounding as a share of its size.

    Centring, as in ``scale(age)``, raises that share by the ratio of the size to the spread.
    """
    if not recipe.memory.narrow:
        return {}
    shares: dict[int, float] = {}
    starts = np.sort([*recipe.plain.values(), *(term.start for term in recipe.built), recipe.width])
    for term in recipe.built:
        numeric = [part.node for part in term.parts if part not in recipe.codings]
        names = {name for node in numeric for name in node.names() if name in recipe.memory.narrow}
        if ratios := [_size_over_spread(frame[name]) for name in names]:
            stop = starts[np.searchsorted(starts, term.start, "right") :].min(initial=recipe.width)
            shares |= dict.fromkeys(range(term.start, stop), _ROUNDING * max(ratios))
    return {place: share for place, share in shares.items() if share}


def _size_over_spread(column: object) -> float:
    """0 for whole numbers, which are not rounded, and for a constant."""
    assert is_narrow(column)
    values = column[np.isfinite(column)].astype(float)
    if not (values % 1).any() or not np.ptp(values):
        return 0.0
    return min(float(np.sqrt(np.mean(values**2)) / values.std()), _MOST_CENTRING)


def _is_single(X: Floats) -> Mask:
    """For each column, whether float32 holds it, and may have rounded it."""
    with np.errstate(over="ignore", under="ignore"):
        return np.asarray((X.astype(np.float32) == X).all(axis=0) & (X % 1 != 0).any(axis=0))


def _remainders(matrix: Matrix, shares: dict[int, float]) -> dict[int, Floats]:
    """Of some columns, what the others and the earlier ones leave, if it is only rounding.

    `shares` has each one's place, and its rounding as a share of its size.
    """
    places = np.array(sorted(shares), np.int64)
    X = matrix.dense(places)
    rest = _resid(matrix.select(np.delete(np.arange(matrix.shape[1]), places)), X)
    limits = [shares[place] for place in places] * np.linalg.norm(X, axis=0)
    found = {}
    basis = np.empty((len(X), len(places)), order="F")
    rank = 0
    for column, place in enumerate(places.tolist()):
        own = rest[:, column]
        for _ in range(2):  # the second pass removes the rounding of the first
            own = own - basis[:, :rank] @ (own @ basis[:, :rank])
        size = np.linalg.norm(own)
        if size > limits[column]:
            basis[:, rank] = own / size
            rank += 1
        elif size > _ROUNDING * limits[column]:  # or it is dependent in double precision too
            found[place] = own
    return found


def _resid(others: Matrix, X: Floats) -> Floats:
    """By least squares."""
    if not others.shape[1]:
        return X
    values = non_zeros(others)
    if values is not None:
        return SparseLeastSquares(values).weighted(np.ones(len(X))).resid(X)
    Z = others.dense()
    Z = Z / np.maximum(np.abs(Z).max(axis=0), LEAST_POSITIVE)
    return np.asarray(X - Z @ np.linalg.lstsq(Z, X, rcond=None)[0])
