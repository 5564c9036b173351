"""Recognises a model with effects for groups of rows, where some kinds of error fail.

nid takes each row's density from the gap between two neighbouring fits. With a dummy for a small
group, both fits pass through the same few rows, and gaps near zero give huge densities.
`python -m validation beyond effects` measures the coverage behind these numbers.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.data.design.design import Design
from qavg.data.design.groups import renumbered
from qavg.data.matrix import Matrix
from qavg.data.sparse_matrix import extremes, non_zeros

MANY = 9  # dummies, so ten groups
_SMALL = 30  # rows in a group
_SHARE = 0.2  # of the rows; with fewer in small groups, nid's intervals are only a little short
_RARE = 0.25  # a dummy marks at most this share of the rows
_GLANCE = 50  # rows that show a dummy's usual value


def has_groups(design: Design) -> bool:
    """Whether the model has many dummies, however they are coded."""
    return design.width >= MANY and len(_dummies(design).sizes) >= MANY


def has_small_groups(design: Design) -> bool:
    """Whether many of them mark few rows each, and a good share of the rows together."""
    n, p = design.matrix.shape
    if p < MANY or p * _SMALL < _SHARE * n:
        return False
    sizes, rows, _ = _dummies(design)
    is_small = sizes <= _SMALL
    in_small = np.bincount(rows[np.repeat(is_small, sizes)], minlength=n) > 0
    return bool(is_small.sum() >= MANY and in_small.mean() >= _SHARE)


def plain_slopes(matrix: Matrix) -> Mask:
    """The columns that vary, and are not 0 in most rows."""
    values = non_zeros(matrix)
    entries = np.count_nonzero(matrix.dense(), axis=0) if values is None else np.diff(values.indptr)
    lowest, highest = extremes(matrix)
    return np.asarray((2 * entries > matrix.shape[0]) & (highest > lowest))


class _Dummies(NamedTuple):
    """The columns that single out some rows."""

    sizes: Ints  # how many rows each does
    rows: Ints  # which, end to end
    values: Floats  # in those rows


def _dummies(design: Design) -> _Dummies:
    values = non_zeros(design.matrix)
    if values is not None:
        sizes = np.diff(values.indptr).astype(np.int64)
        is_rare = (sizes > 0) & (sizes <= _RARE * len(design))
        entries = np.repeat(is_rare, sizes)
        return _Dummies(
            sizes[is_rare], values.indices[entries].astype(np.int64), values.data[entries]
        )
    X = design.matrix.dense()
    stride = len(X) // _GLANCE + 1
    usual = np.median(X[::stride], axis=0)
    marked = np.not_equal(X, usual)
    most = _RARE * len(X)
    for _, columns in design.terms:
        if len(columns) >= MANY and marked[:, columns].sum(axis=0).max() > most:
            marked[:, columns] = _as_dummies(X[:, columns], marked[:, columns])
    sizes = marked.sum(axis=0)
    is_rare = (sizes > 0) & (sizes <= most)
    places, rows = np.nonzero((marked & is_rare).T)
    return _Dummies(sizes[is_rare], rows, X[rows, places])


def _as_dummies(block: Floats, marked: Mask) -> Mask:
    """A factor's columns under any contrasts, as dummies; for another term, `marked`."""
    width = block.shape[1]
    if len(np.unique(block[:, 0])) > width + 1:  # spares the slower sort of whole rows
        return marked
    distinct, levels = np.unique(block, axis=0, return_inverse=True)
    if len(distinct) > width + 1:
        return marked
    return np.asarray(levels.reshape(-1, 1) == np.arange(1, width + 1))


def small_groups(design: Design) -> Ints | None:
    """Each row's group, if the model `has_small_groups`. Rows in no small one form the first."""
    if not has_small_groups(design):
        return None
    sizes, rows, values = _dummies(design)
    starts = np.cumsum(sizes) - sizes
    # A column of a spline also singles out a few rows, but varies among them.
    is_level = np.maximum.reduceat(values, starts) == np.minimum.reduceat(values, starts)
    is_group = is_level & (sizes <= _SMALL)
    if np.count_nonzero(is_group & (sizes > 1)) < MANY:
        return None
    dummies = np.repeat(np.arange(len(sizes)), sizes)
    order = np.argsort(-sizes[dummies], kind="stable")  # a row's smallest group is written last
    order = order[is_group[dummies[order]]]
    codes = np.zeros(len(design), np.int64)
    codes[rows[order]] = dummies[order] + 1
    return renumbered(codes)
