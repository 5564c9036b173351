"""The distribution of a response that quantile regressions imply for a population of rows.

    F(y) = sum over rows i of share[i] * mean over the grid g of 1[x[i] @ coef[g] <= y]

It mixes the rows' conditional distributions, and is right even where the regressions cross. Its
atoms are the c G fitted values of c distinct rows at G quantiles. They are computed a block of rows
at a time, and never all held at once.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints
from qavg.core.loss import first_to_reach
from qavg.core.parallel.tasks import checkpoint

_BLOCK = 1 << 18  # atoms at a time
_BINS = 1 << 14  # of the histogram that locates the quantiles
_BULK = (0.01, 0.99)  # the bins span these quantiles of some atoms; the outer bins hold the rest
_SAMPLED_ROWS = 64  # whose atoms those are


@dataclass(frozen=True, eq=False)
class DistinctRows:
    """The c distinct rows of an (n, p) model matrix."""

    X: Floats  # (c, p)
    places: Ints  # (n,): each row's place in X

    @staticmethod
    def of(X: Floats) -> "DistinctRows":
        table = pd.DataFrame(X)
        places = np.asarray(table.groupby(list(table), sort=False).ngroup(), np.int64)
        distinct = np.empty((places.max() + 1, X.shape[1]))
        distinct[places] = X
        return DistinctRows(distinct, places)

    def shares(self, weights: Floats) -> Floats:
        """The (c,) shares of the rows' (n,) weights."""
        return np.asarray(np.bincount(self.places, weights) / weights.sum())


@dataclass(frozen=True, eq=False)
class Mixture:
    """The distribution F above."""

    X: Floats  # (c, p)
    shares: Floats  # (c,): they add up to 1
    coef: Floats  # (G, p)

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield runs of rows, each with its (rows, G) atoms."""
        step = max(_BLOCK // len(self.coef), 1)
        for start in range(0, len(self.X), step):
            checkpoint()
            rows = slice(start, start + step)
            yield rows, self.X[rows] @ self.coef.T

    def cdf(self, values: Floats) -> Floats:
        """F at each of some values."""
        order = np.argsort(values)
        masses = np.zeros(len(values) + 1)
        for rows, atoms in self.blocks():
            cells = np.searchsorted(values[order], atoms.ravel())
            masses += np.bincount(cells, self._masses(rows), len(masses))
        return np.asarray(np.minimum(np.cumsum(masses), 1.0)[np.argsort(order)])

    def quantiles(self, taus: Floats) -> Floats:
        """For each tau, the lowest atom at which F reaches it.

        One pass makes a histogram, which shows the bin of each quantile. A second pass collects the
        atoms of those bins, and only they are sorted.
        """
        sample = self.X[:: len(self.X) // _SAMPLED_ROWS + 1] @ self.coef.T
        lowest, highest = np.quantile(sample, _BULK)
        width = (highest - lowest) / _BINS or 1.0

        def bins_of(atoms: Floats) -> Ints:
            return np.asarray(np.clip((atoms.ravel() - lowest) / width, 0, _BINS - 1), np.int64)

        histogram = np.zeros(_BINS)
        for rows, atoms in self.blocks():
            histogram += np.bincount(bins_of(atoms), self._masses(rows), _BINS)
        cumulative = np.cumsum(histogram)
        levels = taus * cumulative[-1]
        bins = first_to_reach(cumulative, levels)
        is_wanted = np.isin(np.arange(_BINS), bins)

        found = []
        for rows, atoms in self.blocks():
            places = np.flatnonzero(is_wanted[bins_of(atoms)])
            found.append((atoms.ravel()[places], self._masses(rows)[places]))
        values, masses = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(values)
        # Each atom's F is its sum among the collected ones, plus the other bins before its own.
        skipped = np.cumsum(np.where(is_wanted, 0.0, histogram))
        reached = np.cumsum(masses[order]) + skipped[bins_of(values[order])]
        last_of_bin = np.searchsorted(bins_of(values[order]), bins, side="right") - 1
        return np.asarray(values[order][np.minimum(first_to_reach(reached, levels), last_of_bin)])

    def _masses(self, rows: slice) -> Floats:
        """The probability of each atom of these rows, row after row."""
        return np.repeat(self.shares[rows] / len(self.coef), len(self.coef))
