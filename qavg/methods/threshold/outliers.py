"""Rules out the thresholds at which a regime's fit would follow a gross outlier.

A small regime's quantile in a tail passes through its most extreme rows. If one is a gross outlier,
that saves a loss which grows with the outlier's distance, and so such a threshold would always win.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.deferred import special
from qavg.core.loss import FEWEST_IN_GROUP, isolated_outliers
from qavg.data.design import Design
from qavg.ensemble.fits import fit_piece
from qavg.methods.threshold.grid import SortedVariable
from qavg.methods.threshold.sweeps import RegimeFits, Sweep

_FOLLOWED = 0.5  # of the way from the median regression to an outlier
_UNLIKELY = 0.01  # the chance that so many scattered outliers lie in one regime


class GrossOutliers(NamedTuple):
    """The m responses that lie far from the median regression, and from all other responses."""

    rows: Ints  # (m,)
    resid: Floats  # (m,): of that regression

    @staticmethod
    def of(design: Design, tau: float | None) -> "GrossOutliers":
        """A mean has none, since least squares follows every response."""
        if tau is None:
            return NO_OUTLIERS
        median = fit_piece(design, 0.5, [range(design.width)], None)
        resid = design.y - design.matrix.times(median.coef[0])
        rows = np.flatnonzero(isolated_outliers(resid))
        return GrossOutliers(rows, resid[rows])

    def avoided(
        self,
        design: Design,
        tau: float | None,
        columns: list[int],
        tried: SortedVariable,
        up_to: float = np.inf,
    ) -> SortedVariable:
        """Without the thresholds at which a fit on these columns follows an outlier.

        Only those are checked whose smaller regime has `up_to` so many rows.
        """
        is_checked = tried.smaller <= up_to
        if not len(self.rows) or not is_checked.any():
            return tried
        cuts = tried.cuts[is_checked]
        splits = Sweep(design, tau, columns, tried.order).splits(cuts, "coefficients")
        is_kept = ~is_checked
        is_kept[is_checked] = ~self.are_followed(design, tried.order, cuts, splits)
        return tried.where(is_kept)

    def are_followed(self, design: Design, order: Ints, cuts: Ints, splits: RegimeFits) -> Mask:
        """At each cut of the rows in this order, by the fit of either regime."""
        is_low = np.argsort(order)[self.rows] < cuts[:, None]
        low = self._follows(design, splits.low, is_low, cuts)
        high = self._follows(design, splits.high, ~is_low, len(design) - cuts)
        return low | high

    def _follows(self, design: Design, coef: Floats, is_inside: Mask, sizes: Ints) -> Mask:
        """For one regime at each threshold. Outliers that gather in it are its own quantiles.

        `coef` is (thresholds, p), `is_inside` (thresholds, m), and `sizes` (thresholds,).
        """
        resid = design.y[self.rows] - design.matrix.take(self.rows).times(coef)
        is_followed = is_inside & (resid / self.resid < _FOLLOWED)
        inside = is_inside.sum(axis=1)
        by_chance = special.bdtrc(inside - 1, len(self.rows), sizes / len(design))
        do_gather = (inside >= FEWEST_IN_GROUP) & (by_chance < _UNLIKELY)
        return np.asarray(is_followed.any(axis=1) & ~do_gather)

    def count_among(self, resid: Floats) -> int:
        """How many are outliers still, for a fit with these (n,) residuals."""
        return int(np.count_nonzero(resid[self.rows] / self.resid >= _FOLLOWED))


NO_OUTLIERS = GrossOutliers(np.empty(0, np.int64), np.empty(0))
