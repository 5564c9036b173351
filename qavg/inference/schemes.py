"""The ways in which a bootstrap resamples: by rows, clusters, blocks of dates or replicates.

Every scheme expresses a draw as a multiplier for each row's weight, such as the number of times
that the row was drawn, so no data is copied. `scheme_of` picks the scheme for a design.

There are n rows. `kind` is the option `boot` of `rq`: "pairs" draws units with replacement,
"exponential" gives each a random weight, and "wild" draws new responses (`bootstrap.wild`).
Replicates are the sets of weights that come with a survey. Random numbers are assigned in the rows'
`canonical_order`, which depends only on their values, so shuffling the data changes no draw.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy

from qavg.core.arrays import Floats, Ints
from qavg.core.types import BootKind
from qavg.data.design.design import Design
from qavg.data.design.survey import Replicates
from qavg.exceptions import ArgumentError
from qavg.inference.clusters import stratum_sizes
from qavg.inference.sampling import Sampling


@dataclass(frozen=True, eq=False, kw_only=True)
class BootstrapScheme(ABC):
    """A way of resampling n rows."""

    draws: int  # the number of draws
    label: str  # what is drawn, for a summary
    df: int | None = None  # the independent units, less the strata; None for single rows

    @abstractmethod
    def multipliers(self, draw: int, random: np.random.Generator) -> Floats:
        """The (n,) multipliers in draw number `draw`, from that draw's own generator."""

    @property
    def scales(self) -> Floats | None:
        """The (draws,) factors of the squared deviations in a variance; None if the usual ones."""
        return None


def scheme_of(design: Design, sampling: Sampling, kind: BootKind, draws: int) -> BootstrapScheme:
    """The scheme that follows the design's replicates, dates, clusters and strata."""
    is_exponential = kind == "exponential"
    if design.replicates is not None:
        return ReplicateScheme.of(design.replicates)
    if sampling.times is not None:
        return BlockScheme(
            draws=draws,
            label=f"blocks of {sampling.block}",
            df=max(int(sampling.times.max() + 1) // sampling.block - 1, 1),
            times=sampling.times,
            block=sampling.block,
            is_exponential=is_exponential,
        )
    clusters = sampling.clusters
    if clusters is not None and len(clusters) > 1:
        raise ArgumentError(
            "A bootstrap resamples one way of clustering, not two. Choose one first, as in "
            "fit.with_se('cluster', cluster='firm').bootstrap()."
        )
    if clusters is None and design.strata is None:
        places = np.argsort(design.canonical_order())
        return RowScheme(draws=draws, label="rows", places=places, copies=design.copies, kind=kind)
    return ClusterScheme.of(design, None if clusters is None else clusters.codes[0], draws, kind)


@dataclass(frozen=True, eq=False, kw_only=True)
class RowScheme(BootstrapScheme):
    """Independent rows. The wild bootstrap gets a uniform number for each, in place of a weight."""

    places: Ints  # (n,): each row's rank by its values, so that the data's order is irrelevant
    copies: Ints | None  # (n,): `freq_weights`; "pairs" draws each copy of a row separately
    kind: BootKind

    def multipliers(self, draw: int, random: np.random.Generator) -> Floats:
        n = len(self.places)
        if self.kind == "wild":
            return random.random(n)[self.places]
        if self.kind == "exponential":
            return random.exponential(size=n)[self.places]
        if self.copies is None:
            return times_drawn(n, 1, random)[self.places].astype(float)
        copies = np.bincount(self.places, self.copies)
        return np.asarray(
            (random.multinomial(self.copies.sum(), copies / copies.sum()) / copies)[self.places]
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class ClusterScheme(BootstrapScheme):
    """Whole clusters. From a stratum of G clusters, G - 1 are drawn (Rao and Wu 1988)."""

    codes: Ints  # (n,): each row's cluster; those of a stratum are consecutive
    sizes: Ints  # (strata,): how many clusters each has
    is_exponential: bool  # whether each cluster gets an exponential weight instead

    @staticmethod
    def of(design: Design, codes: Ints | None, draws: int, kind: BootKind) -> "ClusterScheme":
        """The scheme for the (n,) cluster `codes`. If they are None, each row is a cluster."""
        order = design.canonical_order()
        units = np.arange(len(design)) if codes is None else codes
        strata = np.zeros(len(design), int) if design.strata is None else design.strata.codes[0]
        # Number strata and clusters by their first rows in that order, so labels do not matter.
        strata = _by_first_row(strata, order)
        units = _by_first_row(units, order[np.argsort(strata[order], kind="stable")])
        sizes = stratum_sizes(units, strata)
        label = "rows" if codes is None else f"{sizes.sum()} clusters"
        return ClusterScheme(
            draws=draws,
            label=label if design.strata is None else f"{label}, {len(sizes)} strata",
            df=int(sizes.sum()) - len(sizes),
            codes=units,
            sizes=sizes,
            is_exponential=kind == "exponential",
        )

    def multipliers(self, draw: int, random: np.random.Generator) -> Floats:
        count = int(self.sizes.sum())
        if self.is_exponential:
            return random.exponential(size=count)[self.codes]
        starts = np.repeat(np.cumsum(self.sizes) - self.sizes, self.sizes - 1)
        drawn = starts + random.integers(np.repeat(self.sizes, self.sizes - 1))
        # Rao and Wu's factor is G / (G - 1). A common factor changes no fit, so divide by the
        # least. With a single stratum, the multipliers then stay whole numbers.
        rescaling = self.sizes / (self.sizes - 1)
        rescaling = np.repeat(rescaling / rescaling.min(), self.sizes)
        return np.asarray((np.bincount(drawn, minlength=count) * rescaling)[self.codes])


def _by_first_row(codes: Ints, order: Ints) -> Ints:
    """Renumber the (n,) codes from 0, by their first appearance when the rows are in `order`."""
    _, first_rows, places = np.unique(codes[order], return_index=True, return_inverse=True)
    numbered = np.empty(len(codes), np.int64)
    numbered[order] = np.argsort(np.argsort(first_rows))[places]
    return numbered


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockScheme(BootstrapScheme):
    """The circular block bootstrap: blocks of consecutive times (Politis and Romano 1992)."""

    times: Ints  # (n,): each row's place in time
    block: int  # the length of a block
    is_exponential: bool  # whether times get correlated exponential weights instead

    def multipliers(self, draw: int, random: np.random.Generator) -> Floats:
        count = int(self.times.max()) + 1
        if not self.is_exponential:
            return times_drawn(count, self.block, random)[self.times].astype(float)
        # Each block has a gamma weight. The sum over the blocks that hold a time is exponential.
        block_weights = random.gamma(1 / self.block, size=count)
        sums = scipy.ndimage.convolve1d(block_weights, np.ones(self.block), mode="wrap")
        return np.asarray(sums[self.times])


def times_drawn(n: int, block: int, random: np.random.Generator) -> Ints:
    """How often each of n positions occurs in one circular block bootstrap sample of size n."""
    drawn = random.integers(n, size=math.ceil(n / block))
    if block > 1:
        drawn = (drawn[:, None] + np.arange(block)).ravel()[:n] % n
    return np.bincount(drawn, minlength=n)


@dataclass(frozen=True, eq=False, kw_only=True)
class ReplicateScheme(BootstrapScheme):
    """The replicate weights of a survey."""

    replicates: Replicates

    @staticmethod
    def of(replicates: Replicates) -> "ReplicateScheme":
        count = len(replicates.scales)
        multipliers = replicates.multipliers
        # However many replicates are made from G clusters, their rank is at most G. So the rank
        # stands in for the number of independent units.
        rank = np.linalg.matrix_rank(multipliers @ multipliers.T, hermitian=True)
        return ReplicateScheme(
            draws=count, label=str(count), df=max(int(rank) - 1, 1), replicates=replicates
        )

    def multipliers(self, draw: int, random: np.random.Generator) -> Floats:
        return np.asarray(self.replicates.multipliers[draw])

    @property
    def scales(self) -> Floats:
        return self.replicates.scales
