"""The search for each candidate's threshold.

A threshold regression has two "regimes", each with its own coefficients: the low one is the rows
whose threshold variable is at most the threshold gamma, and the high one is the other rows. A "cut"
is the number of rows in the low regime, and a threshold is "admissible" if it leaves each regime
enough rows (see `grid`). `tau` is None for least squares.

Start at `search_all`, which runs a `ThresholdSearch` for each set of terms. A search keeps the
threshold with the least loss, or every threshold if the average is over thresholds too.

For a quantile, it rules out the thresholds at which a regime's fit would follow a gross outlier
(`GrossOutliers`). A small regime's tail quantile passes through its most extreme rows. If one is a
gross outlier, that saves a loss which grows with the outlier's distance, and so such a threshold
would always win.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.lazy_scipy import special
from qavg.core.loss import FEWEST_IN_GROUP, first_argmin, gross_loss, isolated_outliers
from qavg.core.parallel.runner import Runner
from qavg.data.design.design import Design
from qavg.ensemble.candidates import Terms, check_count, require_candidate_memory
from qavg.ensemble.fits import fit_batch
from qavg.exceptions import DataError
from qavg.methods.threshold.grid import SortedVariable, ThresholdGrid
from qavg.methods.threshold.regimes import Regimes, threshold_variables
from qavg.methods.threshold.sweeps import RegimeFits, Sweep
from qavg.solver.simplex.solve import Want

_FOLLOWED = 0.5  # a fit follows an outlier if it goes over halfway to it from the median regression
_UNLIKELY = 0.01  # outliers cluster in a regime if scattered ones would do so this seldom

_FIRST_PASS = 4  # for a quantile, every fourth threshold is tried before the gaps are bisected
_WIDENING = 4  # the factor by which the regimes that are checked for outliers grow
_ROUNDING = 1e-9  # a lower bound this close to the least loss so far rules nothing out


def search_all(
    design: Design,
    tau: float | None,
    models: list[Terms],
    grid: ThresholdGrid,
    want: Want,
    runner: Runner,
    outliers: "GrossOutliers",
) -> tuple[list[Terms], "ChosenThresholds", "GrossOutliers"]:
    """Search the thresholds of every model. A model with no admissible threshold is left out.

    Returns the terms of each candidate, the candidates' thresholds and fits, and the outliers that
    those fits avoid. With ``gamma="average"``, a model gives one candidate for each threshold. If
    every fit follows an outlier, the search is repeated without the guard, and no outliers are
    returned.
    """
    variables = grid.sort_each(design)
    every = grid.gamma == "average"
    count = len(models)
    remedy = "Use fewer candidates."
    if every:
        count *= sum(len(each.cuts) for each in variables)
        remedy = "Give a coarser `grid`, such as np.linspace(0.1, 0.9, 33), or fewer candidates."
        check_count(count, remedy, len(design))
    require_candidate_memory(count, design, remedy, regimes=2)

    def search_one(terms: Terms) -> ChosenThresholds | None:
        columns = design.columns(terms)
        allowed = [each.admissible(grid.min_rows(columns)) for each in variables]
        return ThresholdSearch(design, tau, columns, every, want).run(allowed, outliers)

    candidates = []
    parts = []
    for terms, chosen in zip(models, runner.map(search_one, models, "candidates"), strict=True):
        if chosen is not None:
            candidates += [terms] * len(chosen.cut)
            parts.append(chosen)
    if not parts and len(outliers.rows):
        return search_all(design, tau, models, grid, want, runner, NO_OUTLIERS)
    if not parts:
        needed = min(grid.min_rows(design.columns(terms)) for terms in models)
        raise _none_admissible(design, needed)
    return candidates, ChosenThresholds.join(parts), outliers


@dataclass(frozen=True)
class ThresholdSearch:
    """The search for the threshold of one model, on one or several threshold variables."""

    design: Design
    tau: float | None  # None for the mean
    columns: list[int]  # the model's regressors
    every: bool = False  # whether to keep the fits at every threshold, and not just the best
    want: Want = "coefficients"  # or "left_out", for leave-one-out predictions too

    def run(
        self, variables: list[SortedVariable], outliers: "GrossOutliers"
    ) -> "ChosenThresholds | None":
        """Search the thresholds at which no fit follows an outlier; None if there are none.

        It is small regimes that follow outliers. So thresholds with ever larger regimes are
        checked, only for as long as the best of the remaining ones follows an outlier.
        """
        # Thresholds whose smaller regime has up to `checked` rows are checked for outliers.
        checked = np.inf if self.every else 0.0
        while True:
            variables = [self.avoiding(outliers, each, checked) for each in variables]
            chosen = self._choose(variables)
            if chosen is None or not len(outliers.rows) or checked >= self.design.counts.sum():
                return chosen
            best = variables[chosen.variable[0]]
            if not outliers.are_followed(self.design, best.order, chosen.cut, chosen.fits).any():
                return chosen
            checked = _WIDENING * max(checked, best.smaller_regime[best.cuts == chosen.cut].max())

    def avoiding(
        self, outliers: "GrossOutliers", variable: SortedVariable, up_to: float = np.inf
    ) -> SortedVariable:
        """The variable without the thresholds at which a regime's fit follows an outlier.

        A threshold is checked only if its smaller regime has at most `up_to` rows.
        """
        is_checked = variable.smaller_regime <= up_to
        if not len(outliers.rows) or not is_checked.any():
            return variable
        cuts = variable.cuts[is_checked]
        fits = self.sweep(variable).fits(cuts, "coefficients")
        is_kept = ~is_checked
        is_kept[is_checked] = ~outliers.are_followed(self.design, variable.order, cuts, fits)
        return variable.where(is_kept)

    def sweep(self, variable: SortedVariable) -> Sweep:
        return Sweep(self.design, self.tau, self.columns, variable.order)

    def _choose(self, variables: list[SortedVariable]) -> "ChosenThresholds | None":
        """The fits at `every` threshold of the variables, or at the best; None if there is none."""
        variable = np.repeat(np.arange(len(variables)), [len(each.cuts) for each in variables])
        gamma = np.concatenate([each.gammas for each in variables])
        cut = np.concatenate([each.cuts for each in variables])
        if not len(cut):
            return None
        usable = [each for each in variables if len(each.cuts)]
        if self.every:
            fits = RegimeFits.join([self.sweep(each).fits(each.cuts, self.want) for each in usable])
            return ChosenThresholds(variable=variable, gamma=gamma, cut=cut, fits=fits)
        best = [self._least_loss(usable)]
        fits = self.sweep(variables[variable[best[0]]]).fits(cut[best], self.want)
        return ChosenThresholds(
            variable=variable[best], gamma=gamma[best], cut=cut[best], fits=fits
        )

    def _least_loss(self, variables: list[SortedVariable]) -> int:
        """The index of the best threshold, among those of all the variables in turn."""
        losses = np.empty(0)
        step = 1 if self.tau is None else _FIRST_PASS  # least squares is too quick to need bounds
        for each in variables:
            least = losses.min(initial=np.inf)
            losses = np.append(losses, _losses(self.sweep(each), each.cuts, step, least))
        # Ties are judged relative to the loss, so the part that gross outliers add is taken off.
        if self.tau is not None:
            y = self.design.y
            losses -= min(gross_loss(y - np.median(y), self.tau, self.design.counts), losses.min())
        return first_argmin(losses)


def _losses(sweep: Sweep, cuts: Ints, step: int, least: float) -> Floats:
    """The loss at each of the cuts, or infinity where it is certainly above the `least` so far.

    This is branch and bound. A regime's loss cannot fall as it gains rows. So between two
    thresholds, the loss is at least the low regime's at the first plus the high regime's at the
    second. Every `step`-th cut is fitted, and then each gap whose bound does not rule it out is
    bisected.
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


@dataclass(frozen=True, kw_only=True)
class ChosenThresholds:
    """The m thresholds that a search kept, and the fits at them."""

    variable: Ints  # (m,): the index of each one's threshold variable
    gamma: Floats  # (m,)
    cut: Ints  # (m,): the number of rows in the low regime
    fits: RegimeFits

    @staticmethod
    def join(parts: Sequence["ChosenThresholds"]) -> "ChosenThresholds":
        return ChosenThresholds(
            variable=np.concatenate([part.variable for part in parts]),
            gamma=np.concatenate([part.gamma for part in parts]),
            cut=np.concatenate([part.cut for part in parts]),
            fits=RegimeFits.join([part.fits for part in parts]),
        )

    def regimes(self) -> Regimes:
        """The fits as a prediction rule, with weights of 1 for the caller to replace."""
        return Regimes(
            weights=np.ones(len(self.cut)),
            variable=self.variable,
            gamma=self.gamma,
            low=self.fits.low,
            high=self.fits.high,
        )


def _none_admissible(design: Design, needed: int) -> DataError:
    by = np.unique(threshold_variables(design))
    return DataError(
        f"No threshold is admissible. The smallest candidate needs {needed} rows in each "
        f"regime, so {2 * needed} in all, and 2 or more distinct values of the threshold "
        f"variable; there are {len(design)} rows and {len(by)} values, from {by[0]:g} to "
        f"{by[-1]:g}. Use more rows, fewer lags, or another `gamma`, `grid` or `rows_per_coef`."
    )


class GrossOutliers(NamedTuple):
    """The m responses that lie far from the median regression, and from all other responses."""

    rows: Ints  # (m,)
    resid: Floats  # (m,): their residuals in the median regression

    @staticmethod
    def of(design: Design, tau: float | None) -> "GrossOutliers":
        """Find the outliers. There are none for the mean, which follows every response."""
        if tau is None:
            return NO_OUTLIERS
        median = fit_batch(design, 0.5, [range(design.width)], None)
        resid = design.y - design.matrix.times(median.coef[0])
        rows = np.flatnonzero(isolated_outliers(resid))
        return GrossOutliers(rows, resid[rows])

    def are_followed(self, design: Design, order: Ints, cuts: Ints, fits: RegimeFits) -> Mask:
        """For each cut of the rows in `order`, whether either regime's fit follows an outlier."""
        is_low = np.argsort(order)[self.rows] < cuts[:, None]
        low = self._follows(design, fits.low, is_low, cuts)
        high = self._follows(design, fits.high, ~is_low, len(design) - cuts)
        return low | high

    def _follows(self, design: Design, coef: Floats, is_inside: Mask, sizes: Ints) -> Mask:
        """For each threshold, whether one regime's fit follows an outlier inside that regime.

        Outliers that cluster in the regime, by a binomial test, are taken to be a real part of it.
        `coef` is (thresholds, p), `is_inside` is (thresholds, m), and `sizes` is the regime's
        (thresholds,) numbers of rows.
        """
        resid = design.y[self.rows] - design.matrix.take(self.rows).times(coef)
        is_followed = is_inside & (resid / self.resid < _FOLLOWED)
        inside = is_inside.sum(axis=1)
        by_chance = special.bdtrc(inside - 1, len(self.rows), sizes / len(design))
        are_clustered = (inside >= FEWEST_IN_GROUP) & (by_chance < _UNLIKELY)
        return np.asarray(is_followed.any(axis=1) & ~are_clustered)

    def count_among(self, resid: Floats) -> int:
        """How many are outliers still, for a fit with these (n,) residuals."""
        return int(np.count_nonzero(resid[self.rows] / self.resid >= _FOLLOWED))


NO_OUTLIERS = GrossOutliers(np.empty(0, np.int64), np.empty(0))
