"""Sums of scores by cluster, in one way or in two.

What is to be said of any errors that rest on clusters.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from qavg.core.arrays import Floats, Ints, Mask, SparseRows
from qavg.data.design.design import Design
from qavg.data.design.groups import Groups, crossed
from qavg.exceptions import InferenceError
from qavg.inference.covariance import Covariance, CovarianceRoot
from qavg.inference.sampling import ENOUGH_UNITS, sum_by_group


@dataclass(frozen=True)
class _ClusterDimension:
    codes: Ints  # from 0, without gaps
    sign: float

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1


@dataclass(frozen=True)
class ClusterSums:
    """A covariance adds up the squares of these sums, each with its sign.

    In two ways, that is the covariance of each less that of their crossing (Cameron, Gelbach and
    Miller 2011). With strata, each sum is taken from its stratum's mean (Binder 1983).
    """

    _ways: list[_ClusterDimension]
    _strata: Ints | None  # of each cluster
    df: int
    label: str

    @staticmethod
    def by(clusters: Groups | None, strata: Groups | None = None) -> "ClusterSums":
        """Without clusters, each row of a stratum is one."""
        if strata is not None:
            of_rows = strata.codes[0]
            codes = np.arange(len(of_rows)) if clusters is None else clusters.codes[0]
            sizes = stratum_sizes(codes, of_rows)
            of_clusters = np.empty(sizes.sum(), np.int64)
            of_clusters[codes] = of_rows
            label = f"cluster ({sizes.sum()}, {len(sizes)} strata)"
            return ClusterSums(
                [_ClusterDimension(codes, 1.0)], of_clusters, int(sizes.sum()) - len(sizes), label
            )
        assert clusters is not None
        ways = [_ClusterDimension(codes, 1.0) for codes in clusters.codes]
        if len(ways) > 1:
            ways.append(_ClusterDimension(crossed(*clusters.codes), -1.0))
        counts = clusters.counts
        return ClusterSums(ways, None, min(counts) - 1, f"cluster ({' x '.join(map(str, counts))})")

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
            sums = sum_by_group(way.codes, scores)
            if self._strata is not None:
                means = sum_by_group(self._strata, sums) / np.bincount(self._strata)[:, None]
                sums -= means[self._strata]
            blocks.append(self._corrections(way)[:, None] * sums)
        return np.vstack(blocks)

    def matrix(self) -> SparseRows:
        """`of`, as a (sums, n) matrix. It keeps the strata's means, so it errs wide."""
        blocks = []
        for way in self._ways:
            entries = (self._corrections(way)[way.codes], (way.codes, np.arange(len(way.codes))))
            blocks.append(scipy.sparse.csr_array(entries))
        return scipy.sparse.csr_array(scipy.sparse.vstack(blocks, format="csr"))

    def cov(self, root: CovarianceRoot) -> Covariance:
        """The covariance of a root whose rows are these sums."""
        return Covariance(root=root, df=self.df, label=self.label, signs=self.signs)

    def _corrections(self, way: _ClusterDimension) -> Floats:
        """The usual one for few clusters, by each cluster's stratum."""
        strata = np.zeros(way.count, np.int64) if self._strata is None else self._strata
        sizes = np.bincount(strata)[strata]
        return np.asarray(np.sqrt(sizes / (sizes - 1)))


def stratum_sizes(clusters: Ints, strata: Ints) -> Ints:
    """The number of clusters in each stratum, from each row's cluster and stratum."""
    sizes = np.bincount(strata[np.unique(clusters, return_index=True)[1]])
    if (sizes == 1).any():
        raise InferenceError(
            f"In {np.count_nonzero(sizes == 1)} of the strata there is a single cluster or row, so "
            "variation within them cannot be measured. Merge each with a similar stratum."
        )
    return sizes


def few_clusters(clusters: Groups | None) -> str:
    """The doubt that few clusters raise; empty if there are enough, or none."""
    if clusters is None or min(clusters.counts) >= ENOUGH_UNITS:
        return ""
    count = min(clusters.counts)
    name = clusters.names[clusters.counts.index(count)]
    return (
        f"With only {count} clusters in {name!r}, the standard errors tend to be too small. Use "
        "smaller clusters, or se='ker', if those are independent."
    )


def clustered(cov: Covariance, design: Design, clusters: Groups | None, lone: Mask) -> Covariance:
    """With its notes, and no error for a `lone` coefficient, which rests on one cluster or row."""
    unit = "row or date" if clusters is None else "cluster"
    if lone.all():
        remedy = "Use fewer terms." if clusters is None else "Use se='ker', or smaller clusters."
        raise InferenceError(
            f"Every coefficient rests on a single {unit}, so variation between them cannot be "
            f"measured. {remedy}"
        )
    if clusters is not None and (design.effects is not None or design.clusters is None):
        cov = cov.noting(f"Standard errors are clustered by {' and '.join(clusters.names)}.")
    if (lone & ~cov.root.lacking).any():
        cov = replace(cov, root=cov.root.without(lone)).noting(
            f"A coefficient that rests on a single {unit}, as its own dummy does, has no standard "
            f"error. That holds for {lone.sum()} here."
        )
    if cov.signs is not None and (cov.root.squares(None, cov.signs) <= 0).any():
        cov = cov.noting(
            "Where a two-way variance is not positive, the mean of the two one-way variances "
            "takes its place."
        )
    return cov.doubting(few_clusters(clusters))
