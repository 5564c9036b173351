"""`LocalModel`: what is estimated for each series from its own rows, and then held fixed.

A series is modelled as

    response = (median + unit * value) * factor + added

where the predictors give either the factor or what is added. The value has seasons and a trend, on
levels and on logs; `scales` defines those terms.

`LocalModel.fit` finds in turn the times at which a series is 0 for a reason, the predictors'
effects, the outliers and shifts, the seasons and the drift, and the size of the errors. What a
short series cannot estimate comes from `Borrowed`. Series are the rows of a `Grid`, of shape (s,
t).
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.stored import stored
from qavg.methods.auto.series.grid import Grid
from qavg.methods.auto.series.local.borrowed import Borrowed
from qavg.methods.auto.series.local.demand import DemandModel
from qavg.methods.auto.series.local.effects import PredictorEffects
from qavg.methods.auto.series.local.errors import ErrorModel, Unexplained
from qavg.methods.auto.series.local.outliers import (
    JUMP,
    find_breaks,
    typical_change,
    without_shifts,
)
from qavg.methods.auto.series.local.profiles import fit_profiles
from qavg.methods.auto.series.local.scales import Scaling, on_logs, relative_level
from qavg.methods.auto.series.local.seasons import Seasons
from qavg.methods.auto.series.local.support import (
    Support,
    TradingTimes,
    has_intermittent_demand,
    while_trading,
)
from qavg.methods.auto.series.local.trend import drift_of
from qavg.methods.auto.series.records import put, take
from qavg.methods.auto.series.rowwise import changes, row_means
from qavg.solver.filters.smoothing import LEVELS, LOGS, SCALES


class Cleaned(NamedTuple):
    """s series without their outliers. Every field is (s, t)."""

    y: Floats  # the responses
    own: Floats  # those less the predictors' effects, and less the `excess`
    excess: Floats  # the part of a gross demand that was cut off
    is_shift: Mask

    @staticmethod
    def of(y: Floats, own: Floats, is_intermittent: Mask, seasons: Seasons) -> "Cleaned":
        """Intermittent demand is all jumps. So a gross one is only cut down, and not taken out."""
        is_ordinary = ~is_intermittent[:, None]
        fence = row_means(y) + JUMP * typical_change(own)
        excess = np.where(is_ordinary, 0.0, np.maximum(own - fence[:, None], 0))
        breaks = find_breaks(own, seasons)
        is_outlier = breaks.is_outlier & is_ordinary
        return Cleaned(
            y=np.where(is_outlier, np.nan, y),
            own=np.where(is_outlier, np.nan, own - excess),
            excess=excess,
            is_shift=breaks.is_shift & is_ordinary,
        )


class Decomposition(NamedTuple):
    """The seasons and the drift of s series, on one scale."""

    profiles: Floats  # (s, phases)
    drift: Floats  # (s,)
    first_level: Floats  # (s,): the first value, less its season
    left: Unexplained  # in the units of that scale

    @staticmethod
    def of(
        values: Floats, is_shift: Mask, clock: Ints, seasons: Seasons, common: Floats
    ) -> "Decomposition":
        """`common` has the (s, phases) profiles that other series suggest."""
        series = np.arange(len(values))
        on_one_level = without_shifts(values, is_shift, seasons)
        fitted = fit_profiles(on_one_level, clock, seasons, common)
        season = seasons.effect(fitted.profiles, series[:, None], clock)
        adjusted = on_one_level - season
        drift = drift_of(adjusted)
        first = (~np.isnan(values)).argmax(axis=1)
        left = Unexplained(
            moves=changes(adjusted - np.outer(drift, np.arange(values.shape[1]))),
            irregular=fitted.irregular,
            degrees=fitted.degrees.sum(axis=1),
        )
        first_level = np.nan_to_num((values - season)[series, first])
        return Decomposition(fitted.profiles, drift, first_level, left)


@stored("local model")
class LocalModel(NamedTuple):
    """The parameters of s series."""

    median: Floats  # (s,)
    unit: Floats  # (s,)
    curvature: Floats  # (s,)
    effects: PredictorEffects
    trading: TradingTimes
    support: Support
    is_intermittent: Mask  # (s,)
    demand: DemandModel
    profiles: Floats  # (s, SCALES, phases)
    drift: Floats  # (s, SCALES): the slope of a straight line through the adjusted values
    first_level: Floats  # (s, SCALES)
    errors: ErrorModel
    last_fitted: Ints  # (s,): the tick of the last row that all this was estimated from

    @staticmethod
    def fit(grid: Grid, last_fitted: Ints, seasons: Seasons, borrowed: Borrowed) -> "LocalModel":
        """Fit each series of the grid to its rows up to the (s,) ticks `last_fitted`."""
        y = np.where(grid.ticks <= last_fitted[:, None], grid.y, np.nan)
        y, trading = while_trading(y, grid, seasons, borrowed.are_zeros_rare)
        is_intermittent = has_intermittent_demand(y)
        sizes = borrowed.sizes(y, grid.clock, seasons)
        effects = PredictorEffects.fit(y, grid, seasons, borrowed.effects, sizes)
        cleaned = Cleaned.of(y, effects.removed_from(y, grid.X), is_intermittent, seasons)

        scaling = Scaling.of(cleaned.own)
        curvature = scaling.curvature(cleaned.y, cleaned.own)
        values = scaling.values(cleaned.own)
        logs = on_logs(values, curvature[:, None])
        common, common_logs = _common_profiles(borrowed, sizes, scaling, curvature)
        on_each = [
            Decomposition.of(values, cleaned.is_shift, grid.clock, seasons, common),
            Decomposition.of(logs, cleaned.is_shift, grid.clock, seasons, common_logs),
        ]
        level = relative_level(values, curvature[:, None])
        left = _smaller_errors(on_each[LEVELS].left, on_each[LOGS].left, level)
        borrowed_error = borrowed.error * sizes / scaling.unit

        demand = DemandModel.of_others(len(y))
        if len(series := np.flatnonzero(is_intermittent)):
            season = seasons.effect(on_each[LEVELS].profiles, series[:, None], grid.clock[series])
            put(demand, series, _demand(take(cleaned, series), season, scaling.unit[series, None]))
        return LocalModel(
            median=scaling.median,
            unit=scaling.unit,
            curvature=curvature,
            effects=effects,
            trading=trading,
            support=Support.of(cleaned.y),
            is_intermittent=is_intermittent,
            demand=demand,
            profiles=np.stack([each.profiles for each in on_each], axis=1),
            drift=np.column_stack([each.drift for each in on_each]),
            first_level=np.column_stack([each.first_level for each in on_each]),
            errors=ErrorModel.fit(left, level, grid.clock, seasons, borrowed_error),
            last_fitted=last_fitted,
        )

    def season(self, seasons: Seasons, series: Ints, clock: Ints) -> list[Floats]:
        """The seasonal effect on each scale. `series` broadcasts against `clock`."""
        return [seasons.effect(self.profiles[:, scale], series, clock) for scale in range(SCALES)]


def _demand(cleaned: Cleaned, season: Floats, unit: Floats) -> DemandModel:
    """The model of intermittent series, from their (s, t) season and their (s, 1) units."""
    demand = (cleaned.y - cleaned.excess) / unit
    of_predictors = demand - cleaned.own / unit
    return DemandModel.fit(demand, season + of_predictors)


def _common_profiles(
    borrowed: Borrowed, sizes: Floats, scaling: Scaling, curvature: Floats
) -> tuple[Floats, Floats]:
    """The borrowed (s, phases) profiles in each series' own units, on levels and on logs."""
    profiles = np.outer(sizes / scaling.unit, borrowed.profiles)
    mean = borrowed.is_size_the_mean * (curvature > 0)[:, None] * scaling.values(sizes[:, None])
    logs = on_logs(mean + profiles, curvature[:, None]) - on_logs(mean, curvature[:, None])
    return profiles, logs


def _smaller_errors(of_levels: Unexplained, of_logs: Unexplained, level: Floats) -> Unexplained:
    """For each series, what is left on the scale that leaves less. `level` is (s, t)."""
    smaller = Unexplained(level * of_logs.moves, level * of_logs.irregular, of_logs.degrees.copy())
    is_worse = row_means(np.abs(smaller.moves)) >= row_means(np.abs(of_levels.moves))
    put(smaller, is_worse, take(of_levels, is_worse))
    return smaller
