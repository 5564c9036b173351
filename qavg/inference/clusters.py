"""Cluster-robust covariances: the sums of scores by cluster, and their notes and warnings.

`ClusterSums` forms the middle of the sandwich, for one or two ways of clustering or for a
stratified survey. `with_cluster_notes` finishes any clustered covariance, also a bootstrap's.

The sandwich is ``H^-1 J H^-1``, where J is the variance of the sum of the scores, which are the
rows' terms in the fit's first-order condition. A "way" of clustering is one grouping, such as by
firm; `Groups.codes` has a row for each way. Roots and their signs are explained in `covariance`.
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
    """One way of clustering the rows."""

    codes: Ints  # (n,): each row's cluster, numbered from 0 without gaps
    sign: float  # 1 if its covariance is added, and -1 if it is subtracted

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1


@dataclass(frozen=True)
class ClusterSums:
    """Adds up scores by cluster. The signed outer products of the sums make a covariance.

    With two ways of clustering, the covariance is that of the first, plus that of the second, less
    that of their intersections (Cameron, Gelbach and Miller 2011). With strata, each sum is
    measured from the mean of its stratum (Binder 1983).
    """

    _ways: list[_ClusterDimension]
    _strata: Ints | None  # (clusters,): each cluster's stratum; None without strata
    df: int  # the clusters less the strata; with two ways, the smaller count less 1
    label: str  # for the summary

    @staticmethod
    def by(clusters: Groups | None, strata: Groups | None = None) -> "ClusterSums":
        """The sums for these clusters and strata. With strata alone, each row is a cluster."""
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
        """The sign of each sum in the covariance; None if all are positive."""
        if len(self._ways) == 1:
            return None
        return np.concatenate([np.full(way.count, way.sign) for way in self._ways])

    def of(self, scores: Floats) -> Floats:
        """Add up (n, k) scores into a (sums, k) array, with the small-sample corrections."""
        blocks = []
        for way in self._ways:
            sums = sum_by_group(way.codes, scores)
            if self._strata is not None:
                means = sum_by_group(self._strata, sums) / np.bincount(self._strata)[:, None]
                sums -= means[self._strata]
            blocks.append(self._corrections(way)[:, None] * sums)
        return np.vstack(blocks)

    def matrix(self) -> SparseRows:
        """The (sums, n) sparse matrix whose product with the scores is `of`.

        With strata it does not subtract their means, so the standard errors are somewhat larger.
        """
        blocks = []
        for way in self._ways:
            entries = (self._corrections(way)[way.codes], (way.codes, np.arange(len(way.codes))))
            blocks.append(scipy.sparse.csr_array(entries))
        return scipy.sparse.csr_array(scipy.sparse.vstack(blocks, format="csr"))

    def cov(self, root: CovarianceRoot) -> Covariance:
        """The covariance of a root whose rows are these sums."""
        return Covariance(root=root, df=self.df, label=self.label, signs=self.signs)

    def _corrections(self, way: _ClusterDimension) -> Floats:
        """For each cluster, ``sqrt(G / (G - 1))``, where its stratum has G clusters."""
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


def few_clusters_doubt(clusters: Groups | None, takes_se: bool = True) -> str:
    """The text of a warning if there are few clusters; otherwise an empty string.

    `takes_se` says whether the function that the user called has the option `se`.
    """
    if clusters is None or min(clusters.counts) >= ENOUGH_UNITS:
        return ""
    count = min(clusters.counts)
    name = clusters.names[clusters.counts.index(count)]
    remedy = "smaller clusters, or se='ker'," if takes_se else "smaller clusters,"
    return (
        f"With only {count} clusters in {name!r}, the standard errors tend to be too small. Use "
        f"{remedy} if those are independent."
    )


def with_cluster_notes(
    cov: Covariance, design: Design, clusters: Groups | None, lone: Mask, takes_se: bool = True
) -> Covariance:
    """Add the notes and warnings of clustered errors, and remove those that cannot be estimated.

    `lone` marks the coefficients that cannot be estimated without one particular cluster, such as
    that cluster's own dummy. They get no standard error. If `clusters` is None, the independent
    units are rows or dates. `takes_se` is as in `few_clusters_doubt`.
    """
    unit = "row or date" if clusters is None else "cluster"
    if lone.all():
        remedy = "Use fewer terms." if clusters is None else "Use se='ker', or smaller clusters."
        raise InferenceError(
            f"Every coefficient rests on a single {unit}, so variation between them cannot be "
            f"measured. {remedy}"
        )
    # Name the clusters where the user may not have chosen them: fixed effects or a panel imply
    # some.
    if clusters is not None and (design.effects is not None or design.clusters is None):
        cov = cov.with_note(f"Standard errors are clustered by {' and '.join(clusters.names)}.")
    # `lacking` marks the coefficients that already have no standard error.
    if (lone & ~cov.root.lacking).any():
        cov = replace(cov, root=cov.root.without(lone)).with_note(
            f"A coefficient that rests on a single {unit}, as its own dummy does, has no standard "
            f"error. That holds for {lone.sum()} here."
        )
    # Only two-way clustering has `signs`. `squares` gives its variances, before any repair.
    if cov.signs is not None and (cov.root.squares(None, cov.signs) <= 0).any():
        cov = cov.with_note(
            "Where a two-way variance is not positive, the mean of the two one-way variances "
            "takes its place."
        )
    return cov.with_doubt(few_clusters_doubt(clusters, takes_se))
