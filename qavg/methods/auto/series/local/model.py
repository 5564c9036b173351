"""`LocalModel`: what is estimated for each series from its own rows, and then held fixed.

A series is modelled as

    response = (median + unit * value) * factor + added

where the predictors give either the factor or what is added, and `unit` is the series' typical
change from one period to the next. The "value" has a season and a trend, on two scales: on levels,
and on logs. A value v is ``log(1 + c * v) / c`` on logs. With the "curvature" c = unit / median,
that is the logarithm of the response, in the units of v.

`fit_local` takes these steps in turn: the times at which the series is 0 for a reason, the
predictors' effects, outliers and shifts, the bounds, the seasons, the drift, and the starting
values of the recursions. What a short series cannot estimate comes from `Borrowed`, which `borrow`
makes from the longer ones. Series are the rows of a `Grid`, of shape (s, t).
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints, Mask
from qavg.core.lazy_scipy import special
from qavg.core.stored import stored
from qavg.methods.auto.series.grid import Grid
from qavg.methods.auto.series.local.effects import (
    AdjustedVariables,
    PredictorEffects,
    common_effects,
    fit_effects,
)
from qavg.methods.auto.series.local.outliers import (
    JUMP,
    find_breaks,
    typical_change,
    without_shifts,
)
from qavg.methods.auto.series.local.seasons import Seasons, fit_profiles, fit_spread
from qavg.methods.auto.series.local.support import Support, TradingTimes, is_intermittent
from qavg.methods.auto.series.records import put, take
from qavg.methods.auto.series.rowwise import changes, row_means, row_quantiles
from qavg.solver.filters import smoothing
from qavg.solver.filters.smoothing import LEAST_RATIO, LEVELS, LOGS, SCALES

_LOG_OFFSET = 0.25  # times the mean, is added to a series with zeros before its logs are taken
_ERROR_PER_CHANGE = 0.85  # a first guess at the mean absolute error, from the mean absolute change
_SQUARE_PER_ABSOLUTE = np.pi / 2  # a normal's variance over its squared mean absolute value
_LONG_ENOUGH = 5  # rows; a shorter series borrows the size of its errors, and shrinks its drift
_SIGNIFICANT_SLOPE = 2.0  # a t statistic
_POWERS = {0.0: 0.15, 0.5: 0.35, 1.0: 0.5}  # with their prior weights
_POWER_TEMPERING = 0.5
_NEARLY_LEAST = 0.1  # a series counts as never negative if this quantile of it is not
_RARE = 0.02  # a share of the rows
_LEAST_EXPOSURE = 0.02
_ROUNDING = 1e-13  # of the median; a smaller change is none


@stored("borrowed")
class Borrowed(NamedTuple):
    """What the series have in common, in units of a series' "size".

    The size is the series' mean if `is_relative`, which needs series that are never negative.
    Otherwise it is 1.
    """

    is_relative: bool
    are_zeros_rare: bool  # once a series has begun; leading zeros then surely come before a launch
    profiles: Floats  # (phases,)
    error: float  # the mean absolute error of a forecast one step ahead
    effects: Floats  # (p,): of a change in a predictor by its largest absolute value
    reach: Floats  # (p,): that value, for a series in which the predictor is always 0

    @staticmethod
    def nothing(seasons: Seasons, predictors: int) -> "Borrowed":
        """For a lone series."""
        return Borrowed(
            is_relative=False,
            are_zeros_rare=False,
            profiles=np.zeros(sum(seasons.phase_counts)),
            error=0.0,
            effects=np.zeros(predictors),
            reach=np.ones(predictors),
        )

    def sizes(self, y: Floats, clock: Ints, seasons: Seasons) -> Floats:
        """The (s,) sizes. A short series' mean is corrected for the season that it was seen in."""
        if not self.is_relative:
            return np.ones(len(y))
        season = seasons.effect(self.profiles[None], np.zeros(1, np.int64), clock)
        seen = row_means(np.where(np.isnan(y), np.nan, season))
        return np.asarray(np.abs(row_means(y)) / np.maximum(1 + seen, LEAST_RATIO))


@stored("local model")
class LocalModel(NamedTuple):
    """The parameters of s series."""

    median: Floats  # (s,)
    unit: Floats  # (s,)
    curvature: Floats  # (s,): 0 for a series with both signs, which has no logs
    power: Floats  # (s,): the errors grow as this power of the level
    effects: PredictorEffects
    trading: TradingTimes
    support: Support
    is_intermittent: Mask  # (s,)
    profiles: Floats  # (s, SCALES, phases)
    spread: Floats  # (s, phases of the shortest season): a factor of the errors' size
    drift: Floats  # (s, SCALES): the slope of a straight line through the adjusted values
    least_jump: Floats  # (s,): no smaller error counts as an outlier or a shift
    optimism: Floats  # (s,): errors on new rows are so many times those on the fitted ones
    first_level: Floats  # (s, SCALES)
    first_averages: Floats  # (s, CHANNELS): the starting values of the moving averages
    last_fitted: Ints  # (s,): the tick of the last row that all this was estimated from

    def season(self, seasons: Seasons, series: Ints, clock: Ints) -> list[Floats]:
        """The seasonal effect on each scale. `series` broadcasts against `clock`."""
        return [seasons.effect(self.profiles[:, scale], series, clock) for scale in range(SCALES)]

    def exposure(self, series: Ints, seasonal: Floats) -> Floats:
        """The demand to expect where season and predictors add `seasonal`, over the mean demand."""
        mean = self.first_averages[series, smoothing.DEMAND]
        share = seasonal / np.where(mean > 0, mean, np.inf)
        return np.asarray(np.maximum(1 + share, _LEAST_EXPOSURE))


def on_logs(values: Floats, curvature: Floats) -> Floats:
    """Convert values from levels to logs. The arguments broadcast."""
    logs = np.log1p(np.maximum(curvature * values, LEAST_RATIO - 1))
    return np.where(curvature == 0, values, logs / np.where(curvature == 0, 1.0, curvature))


def on_levels(values: Floats, curvature: Floats) -> Floats:
    """The inverse of `on_logs`."""
    ratios = np.expm1(np.minimum(curvature * values, smoothing.LARGEST_EXPONENT))
    return np.where(curvature == 0, values, ratios / np.where(curvature == 0, 1.0, curvature))


def relative_level(values: Floats, curvature: Floats) -> Floats:
    """The series' level at these values, over its median; 1 if it has no logs."""
    return np.asarray(np.maximum(1 + curvature * values, LEAST_RATIO))


def fit_local(grid: Grid, last_fitted: Ints, seasons: Seasons, borrowed: Borrowed) -> LocalModel:
    """Fit each series of the grid to its rows up to the (s,) ticks `last_fitted`."""
    y, trading = _while_trading(grid, last_fitted, seasons, borrowed.are_zeros_rare)
    series = np.arange(len(y))[:, None]
    sizes = borrowed.sizes(y, grid.clock, seasons)
    effects = _effects(y, grid, seasons, borrowed)
    own = effects.removed_from(y, grid.X)

    is_scattered = is_intermittent(y)
    is_outlier, is_shift = (each & ~is_scattered[:, None] for each in find_breaks(own, seasons))
    y = np.where(is_outlier, np.nan, y)
    own = np.where(is_outlier, np.nan, own)
    median, unit = _median_and_unit(own)
    values = (own - median[:, None]) / unit[:, None]
    curvature = _curvature(y, own, median, unit)
    scaled = [values, on_logs(values, curvature[:, None])]
    demand = _demand(y) / unit[:, None]
    # A season is estimated from demand without its gross values.
    scaled[LEVELS] = np.where(is_scattered[:, None], values + demand - y / unit[:, None], values)
    level_free = [without_shifts(each, is_shift, seasons) for each in scaled]

    fitted = [
        fit_profiles(each, grid.clock, seasons, common)
        for each, common in zip(
            level_free, _common(borrowed, sizes, median, unit, curvature), strict=True
        )
    ]
    season = [seasons.effect(each.profiles, series, grid.clock) for each in fitted]
    adjusted = np.stack(level_free, axis=1) - np.stack(season, axis=1)
    rows = (~np.isnan(y)).sum(axis=1)
    drift = _slopes(adjusted) * np.clip((rows - 2) / (_LONG_ENOUGH - 2), 0, 1)[:, None]

    level = relative_level(values, curvature[:, None])
    moves = changes(adjusted[:, LEVELS] - drift[:, LEVELS, None] * np.arange(y.shape[1]))
    moves_on_logs = level * changes(
        adjusted[:, LOGS] - drift[:, LOGS, None] * np.arange(y.shape[1])
    )
    is_better = row_means(np.abs(moves_on_logs)) < row_means(np.abs(moves))
    irregular = np.where(
        is_better[:, None], level * fitted[LOGS].irregular, fitted[LEVELS].irregular
    )
    moves = np.where(is_better[:, None], moves_on_logs, moves)
    power = _power(moves, level)
    size = level ** power[:, None]
    spread = fit_spread(np.abs(irregular) / size, grid.clock, seasons)
    moves /= size
    error = _first_error(moves, rows, borrowed.error * sizes / unit)
    degrees = np.minimum(fitted[LOGS].degrees.sum(axis=1), rows / 2)
    first = (~np.isnan(y)).argmax(axis=1)
    first_level = [
        (each - part)[series[:, 0], first] for each, part in zip(scaled, season, strict=True)
    ]
    return LocalModel(
        median=median,
        unit=unit,
        curvature=curvature,
        power=power,
        effects=effects,
        trading=trading,
        support=Support.of(y),
        is_intermittent=is_scattered,
        profiles=np.stack([each.profiles for each in fitted], axis=1),
        spread=spread,
        drift=drift,
        least_jump=JUMP * np.maximum(typical_change(moves), error),
        optimism=np.sqrt((rows + degrees) / np.maximum(rows - degrees, 1)),
        first_level=np.nan_to_num(np.column_stack(first_level)),
        first_averages=_first_averages(error, demand),
        last_fitted=last_fitted,
    )


def borrow(grid: Grid, seasons: Seasons) -> Borrowed:
    """Find what the series of the grid have in common."""
    y, _ = _while_trading(grid, grid.ticks.max(axis=1), seasons, are_zeros_rare=True)
    predictors = grid.X.shape[2]
    borrowed = Borrowed.nothing(seasons, predictors)._replace(
        is_relative=bool((row_quantiles(y, _NEARLY_LEAST) >= 0).all()),
        are_zeros_rare=bool((y == 0).sum() < _RARE * (~np.isnan(y)).sum()),
    )
    median, unit = _median_and_unit(y)
    sizes = borrowed.sizes(y, grid.clock, seasons)
    unit_per_size = unit / np.where(sizes > 0, sizes, np.nan)
    varies = np.nan_to_num(np.abs(changes(y))).any(axis=1) & (sizes > 0)
    if not varies.any():
        return borrowed
    if predictors:
        values = (y - median[:, None]) / unit[:, None]
        variables = AdjustedVariables.of(
            values[varies], grid.X[varies], grid.clock[varies], seasons
        )
        reach = row_quantiles(np.where(variables.reach > 0, variables.reach, np.nan).T, 0.5)
        borrowed = borrowed._replace(
            effects=common_effects(variables, unit_per_size[varies]),
            reach=np.where(reach > 0, reach, 1.0),
        )

    own = _effects(y, grid, seasons, borrowed).removed_from(y, grid.X)
    breaks = find_breaks(own, seasons)
    own = without_shifts(np.where(breaks.is_outlier, np.nan, own), breaks.is_shift, seasons)
    relative = own[varies] / sizes[varies, None]
    clock = grid.clock[varies]
    fitted = fit_profiles(relative, clock, seasons, np.zeros((len(clock), len(borrowed.profiles))))
    adjusted = relative - seasons.effect(fitted.profiles, np.arange(len(clock))[:, None], clock)
    error = _ERROR_PER_CHANGE * float(np.median(row_means(np.abs(changes(adjusted)))))
    profiles = [_common_profile(fitted.raw[:, p], fitted.profiles[:, p]) for p in seasons.parts()]
    return borrowed._replace(profiles=np.concatenate([[], *profiles]), error=error)


def _common_profile(raw: Floats, shrunk: Floats) -> Floats:
    """The mean of some series' (s, phases) raw profiles, shrunk by how much those differ."""
    is_long = ~np.isnan(raw[:, 0])
    if is_long.sum() < 2:
        return np.asarray(shrunk[is_long].sum(axis=0))
    mean = raw[is_long].mean(axis=0)
    noise = raw[is_long].var(axis=0, ddof=1).sum() / is_long.sum()
    return np.asarray(mean * max(1 - noise / (mean @ mean + LEAST_POSITIVE), 0))


def _while_trading(
    grid: Grid, last_fitted: Ints, seasons: Seasons, are_zeros_rare: bool
) -> tuple[Floats, TradingTimes]:
    """The responses up to `last_fitted`, with NaN where a series is 0 for a reason."""
    y = np.where(grid.ticks <= last_fitted[:, None], grid.y, np.nan)
    phase = seasons.shortest_phase(grid.clock)
    trading = TradingTimes.of(y, grid.ticks, phase, seasons.shortest, are_zeros_rare)
    is_idle = trading.is_idle(np.arange(len(y))[:, None], grid.ticks, phase)
    return np.where(is_idle, np.nan, y), trading


def _median_and_unit(y: Floats) -> tuple[Floats, Floats]:
    """Each series' median and typical change. A constant gets its own size for that, or else 1."""
    median = row_quantiles(y, 0.5)
    unit = typical_change(changes(y))
    unit = np.where(unit > _ROUNDING * np.abs(median), unit, np.abs(median))
    return median, np.where(unit > 0, unit, 1.0)


def _effects(y: Floats, grid: Grid, seasons: Seasons, borrowed: Borrowed) -> PredictorEffects:
    """The predictors' effects: added to the response, or a factor of it if that fits better."""
    if not grid.X.shape[2]:
        return PredictorEffects.of_nothing(len(y))
    median, unit = _median_and_unit(y)
    values = (y - median[:, None]) / unit[:, None]
    variables = AdjustedVariables.of(values, grid.X, grid.clock, seasons)
    reach = np.where(variables.reach > 0, variables.reach, borrowed.reach)
    prior = np.outer(borrowed.sizes(y, grid.clock, seasons), borrowed.effects) / reach
    effects, log_likelihood = fit_effects(variables, grid.weights, unit, prior)

    has_logs = ~(y * np.sign(median)[:, None] <= 0).any(axis=1) & (median != 0)
    if not has_logs.any():
        return effects
    ratios = y[has_logs] / median[has_logs, None]
    logs = np.log(ratios) * (median / unit)[has_logs, None]
    variables = AdjustedVariables.of(logs, grid.X[has_logs], grid.clock[has_logs], seasons)
    relative, of_logs = fit_effects(
        variables, grid.weights[has_logs], unit[has_logs], prior[has_logs]
    )
    # The Jacobian makes the two likelihoods comparable. Neither scores the first observation.
    is_scored = ~np.isnan(changes(ratios))
    is_better = (
        of_logs - np.log(np.where(is_scored, ratios, 1)).sum(axis=1) > log_likelihood[has_logs]
    )
    relative = relative._replace(relative_to=median[has_logs])
    put(effects, np.flatnonzero(has_logs)[is_better], take(relative, is_better))
    return effects


def _common(
    borrowed: Borrowed, sizes: Floats, median: Floats, unit: Floats, curvature: Floats
) -> list[Floats]:
    """The borrowed (s, phases) profiles in each series' own units, on each scale."""
    profiles = np.outer(sizes / unit, borrowed.profiles)
    mean = (borrowed.is_relative * (sizes - median) / unit)[:, None]
    return [
        profiles,
        on_logs(mean + profiles, curvature[:, None]) - on_logs(mean, curvature[:, None]),
    ]


def _curvature(y: Floats, own: Floats, median: Floats, unit: Floats) -> Floats:
    """The (s,) curvatures. `own` is y less the predictors' effect, and `median` is its median."""
    sign = np.sign((y > 0).sum(axis=1)) - np.sign((y < 0).sum(axis=1))
    least = np.where(np.isnan(own), np.inf, sign[:, None] * own).min(axis=1)
    offset = np.where(least > 0, 0.0, _LOG_OFFSET * row_means(np.abs(y)) - least)
    return np.asarray(sign * unit / np.where(sign == 0, 1.0, sign * median + offset))


def _demand(y: Floats) -> Floats:
    """The responses, cut down to some multiple of the typical one that is not 0."""
    return np.minimum(y, JUMP * typical_change(y)[:, None])


def _slopes(values: Floats) -> Floats:
    """The least squares slopes over time, along the last axis; 0 if noise could well explain one.

    Each is multiplied by 1 - 4 / t ** 2, where t is its t statistic for independent errors. That
    hardly changes the slope of a series that wanders.
    """
    times = np.where(np.isnan(values), np.nan, np.arange(values.shape[-1]))
    times -= row_means(times)[..., None]
    slopes = row_means(times * values) / (row_means(times**2) + LEAST_POSITIVE)
    resid = values - row_means(values)[..., None] - slopes[..., None] * times
    explained = slopes**2 * row_means(times**2) * (~np.isnan(values)).sum(axis=-1)
    noise = _SIGNIFICANT_SLOPE**2 * row_means(resid**2)
    return np.asarray(slopes * np.maximum(explained - noise, 0) / (explained + LEAST_POSITIVE))


def _power(moves: Floats, level: Floats) -> Floats:
    """The (s,) posterior mean of the power of the level to which the errors are proportional.

    The (s, t) `moves` are taken to have Laplace distributions. The likelihood is tempered, since
    neighbouring moves are related, and since volatility changes for other reasons too.
    """
    is_known = ~np.isnan(moves)
    logs = np.where(is_known, np.log(level), np.nan)
    logs -= row_means(logs)[:, None]
    errors = [row_means(np.abs(moves) * np.exp(-power * logs)) for power in _POWERS]
    log_likelihood = -is_known.sum(axis=1) * np.log(np.array(errors) + LEAST_POSITIVE)
    log_prior = np.log(list(_POWERS.values()))[:, None]
    posterior = special.softmax(log_prior + _POWER_TEMPERING * log_likelihood, axis=0)
    return np.asarray(list(_POWERS) @ posterior)


def _first_error(moves: Floats, rows: Ints, borrowed: Floats) -> Floats:
    """A first guess at each series' mean absolute error, from its (s, t) changes."""
    own = _ERROR_PER_CHANGE * row_means(np.abs(moves))
    own_share = np.clip((rows - 1) / (_LONG_ENOUGH - 1), 0, 1)
    return np.where(borrowed > 0, own_share * own + (1 - own_share) * borrowed, own)


def _first_averages(error: Floats, demand: Floats) -> Floats:
    """The (s, CHANNELS) values from which the moving averages start."""
    channels = {
        smoothing.ABSOLUTE: error,
        smoothing.FALL: error / 2,
        smoothing.SQUARE: _SQUARE_PER_ABSOLUTE * error**2,
        smoothing.OCCURRENCE: row_means(np.where(np.isnan(demand), np.nan, demand > 0)),
        smoothing.DEMAND: row_means(demand),
        smoothing.DEMAND_SQUARED: row_means(demand**2),
        smoothing.EXPOSURE: np.ones(len(error)),
    }
    return np.column_stack([channels[channel] for channel in range(smoothing.CHANNELS)])
