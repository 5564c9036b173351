"""The covariance of a sum over the rows, under the way in which the sample was drawn.

To first order, an estimate's error is a sum of one term for each row: its influence, or its score.
`SumOverRows` gives the variance of such a sum for independent rows, clusters, strata, blocks
of dates or a survey's replicates.
"""

from dataclasses import replace

from qavg.core.arrays import Floats
from qavg.data.design.design import Design
from qavg.inference import bootstrap
from qavg.inference.clusters import ClusterSums
from qavg.inference.covariance import Covariance, DenseRoot
from qavg.inference.sampling import Sampling
from qavg.inference.schemes import ReplicateScheme


class SumOverRows:
    """The covariances of sums over a design's n rows, whose independent units are `sampling`."""

    def __init__(self, design: Design, sampling: Sampling) -> None:
        self._rows = len(design)
        self._scheme = None if design.replicates is None else ReplicateScheme.of(design.replicates)
        groups = sampling.groups
        is_grouped = groups is not None or design.strata is not None
        self._sums = ClusterSums.by(groups, design.strata) if is_grouped else None
        self._block = None if sampling.times is None else sampling.block
        # Whether the variance is measured around the sums' own mean, and not around 0.
        self.is_centred = self._scheme is not None or design.strata is not None
        self.is_by_row = self._scheme is None and not is_grouped

    def covariance(self, terms: Floats) -> Covariance:
        """The covariance of the k column sums of the (n, k) terms."""
        if self._scheme is not None:
            drawn = self._scheme.replicates.multipliers @ (terms - terms.mean(axis=0))
            return bootstrap.covariance_of(drawn, self._scheme, self._rows - 1)
        if self._sums is not None:
            cov = self._sums.cov(DenseRoot(self._sums.of(terms)))
            return (
                cov if self._block is None else replace(cov, label=f"hac (blocks of {self._block})")
            )
        return Covariance(root=DenseRoot(terms), df=self._rows - 1, label="robust")
