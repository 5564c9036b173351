"""`Borrowed`: what many series have in common, and what a short or a new one starts from.

That is a seasonal profile, the size of the errors, and the effects of the predictors. All are
relative to a series' "size", so that series of very different sizes can share them. Series are the
rows of (s, t) arrays, with NaN where a value is not known.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints
from qavg.core.stored import stored
from qavg.methods.auto.series.grid import Grid
from qavg.methods.auto.series.local.effects import CommonEffects, PredictorEffects
from qavg.methods.auto.series.local.errors import ERROR_PER_MOVE
from qavg.methods.auto.series.local.outliers import find_breaks, without_shifts
from qavg.methods.auto.series.local.profiles import FittedProfiles, fit_profiles
from qavg.methods.auto.series.local.seasons import Seasons
from qavg.methods.auto.series.local.support import while_trading
from qavg.methods.auto.series.local.trend import LONG_ENOUGH
from qavg.methods.auto.series.records import take
from qavg.methods.auto.series.rowwise import changes, row_means, row_quantiles
from qavg.solver.filters.smoothing import LEAST_RATIO

_NEARLY_LEAST = 0.1  # a series counts as never negative if this quantile of it is not
_MOST_OVER_OWN = 3  # times its own largest value; a short series gets no larger size
_RARE = 0.02  # a share of the rows


@stored("borrowed")
class Borrowed(NamedTuple):
    """What the series have in common.

    If half or more are never negative, it comes from those, and a series' size is its mean.
    Otherwise the size is its mean absolute deviation, or for a very short one the `usual_size`.
    """

    is_size_the_mean: bool
    usual_size: float
    are_zeros_rare: bool  # once a series has begun; leading zeros then surely come before a launch
    profiles: Floats  # (phases,)
    error: float  # the mean absolute error of a forecast one step ahead
    effects: CommonEffects

    @staticmethod
    def nothing(seasons: Seasons, predictors: int) -> "Borrowed":
        """For a lone series."""
        return Borrowed(
            is_size_the_mean=False,
            usual_size=0.0,
            are_zeros_rare=False,
            profiles=np.zeros(sum(seasons.phase_counts)),
            error=0.0,
            effects=CommonEffects(coef=np.zeros(predictors), reach=np.ones(predictors)),
        )

    @staticmethod
    def of(grid: Grid, seasons: Seasons) -> "Borrowed":
        y, _ = while_trading(grid.y, grid, seasons, are_zeros_rare=True)
        varies = (np.abs(changes(y)) > 0).any(axis=1)
        is_positive = row_quantiles(y, _NEARLY_LEAST) >= 0
        is_size_the_mean = bool(2 * np.sum(varies & is_positive) >= np.sum(varies))
        borrowed = Borrowed.nothing(seasons, grid.X.shape[2])._replace(
            is_size_the_mean=is_size_the_mean,
            are_zeros_rare=bool((y == 0).sum() < _RARE * (~np.isnan(y)).sum()),
        )
        lenders = np.flatnonzero(varies & (is_positive | (not is_size_the_mean)))
        if not len(lenders):
            return borrowed
        y = y[lenders]
        grid = take(grid, lenders)
        borrowed = borrowed._replace(usual_size=float(np.median(_deviations(y))))
        sizes = borrowed.sizes(y, grid.clock, seasons)
        effects = CommonEffects.fit(y, grid, seasons, sizes)

        own = PredictorEffects.fit(y, grid, seasons, effects, sizes).removed_from(y, grid.X)
        breaks = find_breaks(own, seasons)
        own = without_shifts(np.where(breaks.is_outlier, np.nan, own), breaks.is_shift, seasons)
        relative = own / sizes[:, None]
        no_common = np.zeros((len(y), len(borrowed.profiles)))
        fitted = fit_profiles(relative, grid.clock, seasons, no_common)
        adjusted = relative - seasons.effect(
            fitted.profiles, np.arange(len(y))[:, None], grid.clock
        )
        profiles = [_common_profile(fitted, part) for part in seasons.parts()]
        return borrowed._replace(
            profiles=np.concatenate([np.zeros(0), *profiles]),
            error=ERROR_PER_MOVE * float(np.median(row_means(np.abs(changes(adjusted))))),
            effects=effects,
        )

    def sizes(self, y: Floats, clock: Ints, seasons: Seasons) -> Floats:
        """The (s,) sizes. A short series' mean is corrected for the season that it was seen in."""
        if not self.is_size_the_mean:
            is_long = (~np.isnan(y)).sum(axis=1) >= LONG_ENOUGH
            largest = np.nan_to_num(np.abs(y)).max(axis=1)
            return np.where(
                is_long, _deviations(y), np.minimum(self.usual_size, _MOST_OVER_OWN * largest)
            )
        season = seasons.effect(self.profiles[None], np.zeros(1, np.int64), clock)
        seen = row_means(np.where(np.isnan(y), np.nan, season))
        return np.asarray(row_means(np.abs(y)) / np.maximum(1 + seen, LEAST_RATIO))


def _deviations(y: Floats) -> Floats:
    return row_means(np.abs(y - row_means(y)[:, None]))


def _common_profile(fitted: FittedProfiles, part: slice) -> Floats:
    """The mean of the series' raw profiles of one season, shrunk by how much those differ."""
    is_long = ~np.isnan(fitted.raw[:, part.start])
    raw = fitted.raw[is_long, part]
    if len(raw) < 2:
        return np.asarray(fitted.profiles[is_long, part].sum(axis=0))
    mean = raw.mean(axis=0)
    noise = raw.var(axis=0, ddof=1).sum() / len(raw)
    return np.asarray(mean * max(1 - noise / (mean @ mean + LEAST_POSITIVE), 0))
