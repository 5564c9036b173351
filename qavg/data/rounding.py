"""Columns of single precision that depend on others, but for their rounding.

An age that is stored as float32 is a person's effect plus a year's, to seven digits. A fit in
double precision would take the eighth for data, and give it an enormous coefficient.
"""

from collections.abc import Mapping

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints, Mask
from qavg.data.matrix import Matrix
from qavg.data.sparse_matrix import non_zeros
from qavg.solver.sparse.projection import Columns

_ROUNDING = float(np.finfo(np.float32).eps)  # of a column's size; its rounding is a quarter of this
_GLANCE = 20  # rows, which show that most columns have double precision
_ROWS_PER_COLUMN = 2  # with fewer, columns come near to depending on each other by chance
_SPARE_ROWS = 100  # in the sample of rows that clears most designs


def rounding_errors(matrix: Matrix, plain: Mapping[str, int]) -> dict[str, Floats]:
    """What to take from each of the `plain` columns that is dependent, to make it exactly so."""
    n, p = matrix.shape
    if n < _ROWS_PER_COLUMN * p or not plain:
        return {}
    places = np.fromiter(plain.values(), np.int64)
    places = places[_is_single(matrix.take(np.arange(min(n, _GLANCE))).dense(places))]
    if not len(places):
        return {}
    sample = np.arange(0, n, max(n // (_ROWS_PER_COLUMN * p + _SPARE_ROWS), 1))
    if non_zeros(matrix) is None and not _remainders(matrix.take(sample), places):
        return {}
    places = places[_is_single(matrix.dense(places))]
    names = {place: name for name, place in plain.items()}
    return {names[place]: rest for place, rest in _remainders(matrix, places).items()}


def _is_single(X: Floats) -> Mask:
    """For each column, whether float32 holds it, and may have rounded it."""
    with np.errstate(over="ignore", under="ignore"):
        return np.asarray((X.astype(np.float32) == X).all(axis=0) & (X % 1 != 0).any(axis=0))


def _remainders(matrix: Matrix, places: Ints) -> dict[int, Floats]:
    """Of the columns at `places`, what the others and the earlier ones leave, if it is rounding."""
    X = matrix.dense(places)
    rest = _resid(matrix.select(np.delete(np.arange(matrix.shape[1]), places)), X)
    limits = _ROUNDING * np.linalg.norm(X, axis=0)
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
        elif (
            size > _ROUNDING * limits[column]
        ):  # a smaller one is dependent in double precision too
            found[place] = own
    return found


def _resid(others: Matrix, X: Floats) -> Floats:
    """By least squares."""
    if not others.shape[1]:
        return X
    values = non_zeros(others)
    if values is not None:
        return Columns(values).weighted(np.ones(len(X))).resid(X)
    Z = others.dense()
    Z = Z / np.maximum(np.abs(Z).max(axis=0), LEAST_POSITIVE)
    return np.asarray(X - Z @ np.linalg.lstsq(Z, X, rcond=None)[0])
