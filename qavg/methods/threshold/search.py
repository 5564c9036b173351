"""Rules out the thresholds at which a regime's fit would follow a gross outlier.

A small regime's quantile in a tail passes through its most extreme rows. If one is a gross outlier,
that saves a loss which grows with the outlier's distance, and so such a threshold would always win.

The search among the thresholds, for each set of terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.lazy_scipy import special
from qavg.core.loss import FEWEST_IN_GROUP, first_least, gross_loss, isolated_outliers
from qavg.core.parallel.runner import Runner
from qavg.data.design.design import Design
from qavg.ensemble.candidates import Terms, check_count, require_room
from qavg.ensemble.fits import fit_piece
from qavg.exceptions import DataError
from qavg.methods.threshold.grid import SortedVariable, ThresholdGrid
from qavg.methods.threshold.regimes import Regimes, threshold_variables
from qavg.methods.threshold.sweeps import RegimeFits, Sweep
from qavg.solver.simplex.solve import Want

_FOLLOWED = 0.5  # of the way from the median regression to an outlier
_UNLIKELY = 0.01  # the chance that so many scattered outliers lie in one regime

_FIRST_PASS = 4  # for a quantile, every so many thresholds are tried before the gaps are halved
_WIDENING = 4  # of the regimes that are checked for following an outlier
_ROUNDING = 1e-9  # a lower bound this close to the least loss so far rules nothing out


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


@dataclass(frozen=True, kw_only=True)
class ChosenThresholds:
    """m thresholds, and the fits there."""

    variable: Ints
    gamma: Floats
    cut: Ints  # the rows in the low regime
    splits: RegimeFits

    @staticmethod
    def join(parts: Sequence["ChosenThresholds"]) -> "ChosenThresholds":
        return ChosenThresholds(
            variable=np.concatenate([part.variable for part in parts]),
            gamma=np.concatenate([part.gamma for part in parts]),
            cut=np.concatenate([part.cut for part in parts]),
            splits=RegimeFits.join([part.splits for part in parts]),
        )

    def regimes(self) -> Regimes:
        """The fits as models, with no weights yet."""
        return Regimes(
            weights=np.ones(len(self.cut)),
            variable=self.variable,
            gamma=self.gamma,
            low=self.splits.low,
            high=self.splits.high,
        )


def search_all(
    design: Design,
    tau: float | None,
    models: list[Terms],
    grid: ThresholdGrid,
    left_out: bool,
    runner: Runner,
    outliers: GrossOutliers,
) -> tuple[list[Terms], ChosenThresholds, GrossOutliers]:
    """The candidates: each model at each threshold that it keeps. One with none is left out.

    It also gives the `outliers` that they avoid: none, if every fit follows one.
    """
    sorts = grid.sort_each(design)
    every = grid.gamma == "average"
    count = len(models)
    remedy = "Use fewer candidates."
    if every:
        count *= sum(len(each.cuts) for each in sorts)
        remedy = "Give a coarser `grid`, such as np.linspace(0.1, 0.9, 33), or fewer candidates."
        check_count(count, remedy, len(design))
    require_room(count, design, remedy, regimes=2)

    def search_one(terms: Terms) -> ChosenThresholds | None:
        columns = design.columns(terms)
        allowed = [each.leaving(grid.needed(columns)) for each in sorts]
        return search_avoiding(
            outliers, design, tau, columns, allowed, every=every, left_out=left_out
        )

    candidates = []
    parts = []
    for terms, found in zip(models, runner.map(search_one, models, "candidates"), strict=True):
        if found is not None:
            candidates += [terms] * len(found.cut)
            parts.append(found)
    if not parts and len(outliers.rows):
        return search_all(design, tau, models, grid, left_out, runner, NO_OUTLIERS)
    if not parts:
        raise _none_admissible(design, min(grid.needed(design.columns(terms)) for terms in models))
    return candidates, ChosenThresholds.join(parts), outliers


def search_avoiding(
    outliers: GrossOutliers,
    design: Design,
    tau: float | None,
    columns: list[int],
    sorts: list[SortedVariable],
    *,
    every: bool,
    left_out: bool = False,
) -> ChosenThresholds | None:
    """`search`, among the thresholds at which no fit follows one of the `outliers`.

    It is small regimes that do, so larger ones are checked only when the best threshold has one.
    """
    checked = np.inf if every else 0.0  # the rows of the smaller regime, at most
    while True:
        sorts = [outliers.avoided(design, tau, columns, each, checked) for each in sorts]
        found = search(design, tau, columns, sorts, every=every, left_out=left_out)
        if found is None or not len(outliers.rows) or checked >= design.counts.sum():
            return found
        best = sorts[found.variable[0]]
        if not outliers.are_followed(design, best.order, found.cut, found.splits).any():
            return found
        checked = _WIDENING * max(checked, best.smaller[best.cuts == found.cut].max())


def search(
    design: Design,
    tau: float | None,
    columns: list[int],
    sorts: list[SortedVariable],
    *,
    every: bool,
    left_out: bool = False,
) -> ChosenThresholds | None:
    """The fits at `every` threshold of all the variables, or at the best; None if there is none."""
    variable = np.repeat(np.arange(len(sorts)), [len(each.cuts) for each in sorts])
    gamma = np.concatenate([each.gammas for each in sorts])
    cut = np.concatenate([each.cuts for each in sorts])
    if not len(cut):
        return None
    want: Want = "left_out" if left_out else "coefficients"
    usable = [each for each in sorts if len(each.cuts)]
    if every:
        parts = [Sweep(design, tau, columns, each.order).splits(each.cuts, want) for each in usable]
        return ChosenThresholds(
            variable=variable, gamma=gamma, cut=cut, splits=RegimeFits.join(parts)
        )
    losses = np.empty(0)
    step = 1 if tau is None else _FIRST_PASS  # least squares is too quick to gain from bounds
    for each in usable:
        sweep = Sweep(design, tau, columns, each.order)
        losses = np.append(losses, _losses(sweep, each.cuts, step, losses.min(initial=np.inf)))
    if tau is not None:  # or what passes for rounding would grow with an outlier's distance
        excess = gross_loss(design.y - np.median(design.y), tau, design.counts)
        losses -= min(excess, losses.min())
    best = [first_least(losses)]
    splits = Sweep(design, tau, columns, sorts[variable[best[0]]].order).splits(cut[best], want)
    return ChosenThresholds(
        variable=variable[best], gamma=gamma[best], cut=cut[best], splits=splits
    )


def _losses(sweep: Sweep, cuts: Ints, step: int, least: float) -> Floats:
    """The loss at each threshold, or infinity where it is certainly above the `least` so far.

    A regime's loss cannot fall as it gains rows. So between two thresholds, the loss is at least
    the low regime's at the first plus the high regime's at the second.
    """
    m = len(cuts)
    low = np.full(m, np.inf)
    high = np.full(m, np.inf)
    trying = np.append(np.arange(0, m - 1, step), m - 1)
    while len(trying):
        low[trying], high[trying] = sweep.losses(cuts[trying])
        least = min(least, (low + high).min())
        known = np.flatnonzero(low < np.inf)
        left = known[:-1]
        right = known[1:]
        may_hold_less = (right - left > 1) & (low[left] + high[right] <= least * (1 + _ROUNDING))
        trying = (left + right)[may_hold_less] // 2
    return np.asarray(low + high)


def _none_admissible(design: Design, needed: int) -> DataError:
    by = np.unique(threshold_variables(design))
    return DataError(
        f"No threshold is admissible. The smallest candidate needs {needed} rows in each "
        f"regime, so {2 * needed} in all, and 2 or more distinct values of the threshold "
        f"variable; there are {len(design)} rows and {len(by)} values, from {by[0]:g} to "
        f"{by[-1]:g}. Use more rows, fewer lags, or another `gamma`, `grid` or `rows_per_coef`."
    )
