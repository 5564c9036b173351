"""Recognises a model with effects for groups of rows, where some kinds of error fail.

nid takes each row's density from the gap between two neighbouring fits. With a dummy for a small
group, both fits pass through the same few rows, and gaps near zero give huge densities.
`python -m validation beyond effects` measures the coverage behind these numbers.
"""

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.data.design import Design

_MANY = 9  # dummies, so ten groups
_SMALL = 30  # rows in a group
_SHARE = 0.2  # of the rows; with fewer in small groups, nid's intervals are only a little short
_RARE = 0.25  # a dummy marks at most this share of the rows
_GLANCE = 50  # rows that show a dummy's usual value
_ROUNDING = 1e-9  # in a leverage or a share of variance, which are at most 1


def has_groups(design: Design) -> bool:
    """Whether the model has many dummies, however they are coded."""
    return design.width >= _MANY and _dummies(design).shape[1] >= _MANY


def has_small_groups(design: Design) -> bool:
    """Whether many of them mark few rows each, and a good share of the rows together."""
    n, p = design.matrix.shape
    if p < _MANY or p * _SMALL < _SHARE * n:
        return False
    dummies = _dummies(design)
    small = dummies[:, dummies.sum(axis=0) <= _SMALL]
    return bool(small.shape[1] >= _MANY and small.any(axis=1).mean() >= _SHARE)


def _dummies(design: Design) -> Mask:
    """For each column that singles out some rows, which rows those are."""
    X = design.matrix.dense()
    stride = len(X) // _GLANCE + 1
    usual = np.median(X[::stride], axis=0)
    marked = np.not_equal(X, usual)
    most = _RARE * len(X)
    for _, columns in design.terms:
        if len(columns) >= _MANY and marked[:, columns].sum(axis=0).max() > most:
            marked[:, columns] = _as_dummies(X[:, columns], marked[:, columns])
    sizes = marked.sum(axis=0)
    return np.asarray(marked[:, (sizes > 0) & (sizes <= most)])


def _as_dummies(block: Floats, marked: Mask) -> Mask:
    """A factor's columns under any contrasts, as dummies; for another term, `marked`."""
    width = block.shape[1]
    if len(np.unique(block[:, 0])) > width + 1:  # spares the slower sort of whole rows
        return marked
    distinct, levels = np.unique(block, axis=0, return_inverse=True)
    if len(distinct) > width + 1:
        return marked
    return np.asarray(levels.reshape(-1, 1) == np.arange(1, width + 1))


def resting_on_one_cluster(Q: Floats, inverse: Floats, clusters: Ints) -> Mask:
    """The coefficients that cannot be estimated without some cluster, as its own dummy cannot.

    The fit makes that cluster's scores sum to zero, so they show nothing of their spread. Q and
    `inverse`, of R, are from the QR of the rows.
    """
    leverage = np.bincount(clusters, np.einsum("ij,ij->i", Q, Q))
    alone = np.zeros(len(inverse))  # each coefficient's variance from directions in one cluster
    for cluster in np.flatnonzero(leverage > 1 - _ROUNDING):
        _, lengths, directions = np.linalg.svd(Q[clusters == cluster], full_matrices=False)
        own = directions[lengths > 1 - _ROUNDING]
        alone += np.sum((inverse @ own.T) ** 2, axis=1)
    return np.asarray(alone > _ROUNDING * np.sum(inverse**2, axis=1))
