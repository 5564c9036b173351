"""Recognises a model with a dummy for each of many groups, where some standard errors fail.

se="nid" takes each row's density from the gap between the fits at two quantiles on either side of
tau. With a dummy for a small group, both fits pass through the same few rows, and gaps near zero
give huge densities. Such dummies also bias the slopes, as fixed effects do. They are found from the
values of the columns, so it does not matter how the user coded them: a column is a dummy if it
departs from its usual value, the baseline, in only a small share of the rows. It "marks" those
rows.

`python -m validation beyond effects` measures the intervals' coverage, on which the thresholds are
based.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.data.design.design import Design
from qavg.data.design.groups import renumbered
from qavg.data.matrix import Matrix
from qavg.data.sparse_matrix import extremes, non_zeros

MANY_DUMMIES = 9  # nine dummies code ten groups
_SMALL = 30  # a small group has at most so many rows
_SHARE = 0.2  # with a smaller share of rows in small groups, nid's intervals are nearly right
_RARE = 0.25  # a dummy marks at most this share of the rows
_SAMPLED_ROWS = 50  # the median of about so many rows is taken for a dummy's baseline value


def has_groups(design: Design) -> bool:
    """Whether the model has many dummies, however they are coded."""
    return design.width >= MANY_DUMMIES and len(_dummies(design).sizes) >= MANY_DUMMIES


def has_small_groups(design: Design) -> bool:
    """Whether many dummies mark few rows each, and together a good share of the rows."""
    n, p = design.matrix.shape
    if p < MANY_DUMMIES or p * _SMALL < _SHARE * n:
        return False
    sizes, rows, _ = _dummies(design)
    is_small = sizes <= _SMALL
    in_small = np.bincount(rows[np.repeat(is_small, sizes)], minlength=n) > 0
    return bool(is_small.sum() >= MANY_DUMMIES and in_small.mean() >= _SHARE)


def small_groups(design: Design) -> Ints | None:
    """Each row's small group, as (n,) codes; None unless the model has many such groups.

    All the rows that are in no small group share one code, the lowest.
    """
    if not has_small_groups(design):
        return None
    sizes, rows, values = _dummies(design)
    starts = np.cumsum(sizes) - sizes
    # A column of a spline also singles out a few rows, but varies among them.
    is_level = np.maximum.reduceat(values, starts) == np.minimum.reduceat(values, starts)
    is_group = is_level & (sizes <= _SMALL)
    if np.count_nonzero(is_group & (sizes > 1)) < MANY_DUMMIES:
        return None
    dummies = np.repeat(np.arange(len(sizes)), sizes)
    order = np.argsort(-sizes[dummies], kind="stable")  # a row's smallest group is written last
    order = order[is_group[dummies[order]]]
    codes = np.zeros(len(design), np.int64)
    codes[rows[order]] = dummies[order] + 1
    return renumbered(codes)


def plain_slopes(matrix: Matrix) -> Mask:
    """The (p,) mask of the columns that vary, and are non-zero in most rows."""
    values = non_zeros(matrix)
    entries = np.count_nonzero(matrix.dense(), axis=0) if values is None else np.diff(values.indptr)
    lowest, highest = extremes(matrix)
    return np.asarray((2 * entries > matrix.shape[0]) & (highest > lowest))


class _Dummies(NamedTuple):
    """The columns that differ from their baseline value in only a small share of the rows."""

    sizes: Ints  # (dummies,): the number of rows that each marks
    rows: Ints  # (sum of sizes,): those rows, one dummy after another
    values: Floats  # (sum of sizes,): the dummies' values in those rows


def _dummies(design: Design) -> _Dummies:
    values = non_zeros(design.matrix)
    if values is not None:  # a sparse matrix, whose baseline is 0
        sizes = np.diff(values.indptr).astype(np.int64)
        is_rare = (sizes > 0) & (sizes <= _RARE * len(design))
        entries = np.repeat(is_rare, sizes)
        return _Dummies(
            sizes[is_rare], values.indices[entries].astype(np.int64), values.data[entries]
        )
    X = design.matrix.dense()
    stride = len(X) // _SAMPLED_ROWS + 1
    baseline = np.median(X[::stride], axis=0)
    marked = np.not_equal(X, baseline)
    most = _RARE * len(X)
    # Under contrasts such as Helmert's, a factor's columns are not dummies, so recode them.
    for _, columns in design.terms:
        if len(columns) >= MANY_DUMMIES and marked[:, columns].sum(axis=0).max() > most:
            marked[:, columns] = _as_dummies(X[:, columns], marked[:, columns])
    sizes = marked.sum(axis=0)
    is_rare = (sizes > 0) & (sizes <= most)
    places, rows = np.nonzero((marked & is_rare).T)
    return _Dummies(sizes[is_rare], rows, X[rows, places])


def _as_dummies(block: Floats, marked: Mask) -> Mask:
    """Recode a term's (n, width) columns as dummies, if it is a factor under any contrasts.

    For any other term, `marked` is returned unchanged.
    """
    width = block.shape[1]
    if len(np.unique(block[:, 0])) > width + 1:  # spares the slower sort of whole rows
        return marked
    distinct, levels = np.unique(block, axis=0, return_inverse=True)
    if len(distinct) > width + 1:
        return marked
    return np.asarray(levels.reshape(-1, 1) == np.arange(1, width + 1))
