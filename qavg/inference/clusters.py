"""Sums of scores by cluster, in one way or in two."""

from dataclasses import dataclass

import numpy as np
import scipy

from qavg.core.arrays import Floats, Ints, Mask, SparseRows
from qavg.data.groups import Groups, crossed
from qavg.inference.covariance import Root, Spread
from qavg.inference.problem import orthonormal

ENOUGH_CLUSTERS = 20  # with fewer, clustered errors tend to be too small
_ENOUGH_IN_EFFECT = 8  # by their leverage; 20 alike clusters seldom count as fewer


@dataclass(frozen=True)
class _Way:
    codes: Ints  # from 0, without gaps
    sign: float

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def correction(self) -> float:
        """The usual one for few clusters."""
        return float(np.sqrt(self.count / (self.count - 1)))


@dataclass(frozen=True)
class Sums:
    """A covariance adds up the squares of these sums, each with its sign.

    In two ways, that is the covariance of each less that of their crossing (Cameron, Gelbach and
    Miller 2011).
    """

    _ways: list[_Way]

    @staticmethod
    def by(clusters: Groups) -> "Sums":
        ways = [_Way(codes, 1.0) for codes in clusters.codes]
        if len(ways) > 1:
            ways.append(_Way(crossed(*clusters.codes), -1.0))
        return Sums(ways)

    @property
    def signs(self) -> Floats | None:
        """Of each sum; None if all are positive."""
        if len(self._ways) == 1:
            return None
        return np.concatenate([np.full(way.count, way.sign) for way in self._ways])

    def of(self, scores: Floats) -> Floats:
        """The (sums, k) sums of (n, k) scores."""
        blocks = []
        for way in self._ways:
            sums = np.column_stack([np.bincount(way.codes, score) for score in scores.T])
            blocks.append(way.correction * sums)
        return np.vstack(blocks)

    def matrix(self) -> SparseRows:
        """`of`, as a (sums, n) matrix."""
        blocks = []
        for way in self._ways:
            n = len(way.codes)
            entries = (np.full(n, way.correction), (way.codes, np.arange(n)))
            blocks.append(scipy.sparse.csr_array(entries))
        return scipy.sparse.csr_array(scipy.sparse.vstack(blocks, format="csr"))


def spread_by(clusters: Groups, root: Root, sums: Sums) -> Spread:
    """The covariance of a root whose rows are those sums."""
    counts = clusters.counts
    label = f"cluster ({' x '.join(map(str, counts))})"
    return Spread(root=root, df=min(counts) - 1, label=label, signs=sums.signs)


def few_clusters(clusters: Groups | None) -> str:
    """The doubt that few clusters raise; empty if there are enough, or none."""
    if clusters is None or min(clusters.counts) >= ENOUGH_CLUSTERS:
        return ""
    count = min(clusters.counts)
    name = clusters.names[clusters.counts.index(count)]
    return (
        f"With only {count} clusters in {name!r}, the standard errors tend to be too small. Use "
        "smaller clusters, or se='ker', if those are independent."
    )


def rest_on_few(centred: Floats, weights: Floats, clusters: Groups) -> Mask:
    """The slopes of (n, k) columns that a few of many clusters decide, by their leverage.

    That is the effective number of clusters of Carter, Schnepel and Steigerwald (2017).
    """
    Q, inverse = orthonormal(centred, np.sqrt(weights))
    squares = (Q @ inverse.T) ** 2 * weights[:, None]
    few = np.zeros(centred.shape[1], bool)
    for codes in clusters.codes:
        shares = np.array([np.bincount(codes, column) / column.sum() for column in squares.T])
        few |= 1 / (shares**2).sum(axis=1) < _ENOUGH_IN_EFFECT
    return few
