"""A bank of exponential smoothers, run through many series at once.

Each smoother has a level l and a slope b, which it updates from its one-step error e:

    l[t] = l[t - 1] + b[t - 1] + alpha * e[t]
    b[t] = drift + damping * (b[t - 1] - drift) + beta * e[t]

It runs on the seasonally adjusted series, on each of two "scales": LEVELS, and LOGS. A value v is
``log(1 + c * v) / c`` on the second, where c is the series' "curvature"; if that is 0 they agree.

Smoothers of one kind are a "family". They are averaged within each family by their past absolute
errors, and so are the families, which gives the "centre": the forecast of the next value. Moving
averages of the centre's errors measure its spread, and others describe intermittent demand.

`smooth` is the entry point. What it records at a period depends on no later value. In the shapes,
there are s series, t periods, k smoothers, f families, and n periods to record. The equations are
in vignettes/methods/auto-series.md.
"""

import math
from typing import NamedTuple

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.stored import stored
from qavg.solver.jit.compile import hot, kernel

LEVELS = 0
LOGS = 1
SCALES = 2

# What the moving averages are of. The first three are of the centre's errors.
ABSOLUTE = 0
FALL = 1  # the absolute error if it is negative, and otherwise 0
SQUARE = 2
OCCURRENCE = 3  # 1 if there was any demand, and otherwise 0
CHANCE = 4  # the chance of that which season and predictors imply, relative to its mean
DEMAND = 5
EXPOSURE = 6  # the demand that season and predictors imply, relative to an average period's
CHANNELS = 7
DECAYS = (0.5, 0.8, 0.92, 0.98, 1.0)  # of the moving averages; the last gives the plain mean
QUICK = 0  # positions in DECAYS
RECENT = 2
LASTING = 3
WHOLE = 4
_STARTING_ROWS = 2  # a moving average's gain is at least 1 / (this + the observations before)

# The fields of an averaged smoother.
LEVEL = 0
SLOPE = 1  # less the drift
DRIFT = 2
DAMPING = 3
ALPHA = 4
BETA = 5
FIELDS = 6

LEAST_RATIO = 0.02  # on logs, a smaller value counts as this share of the series' median
LARGEST_EXPONENT = 30.0

_LOSS_DECAY = 0.997
_SMOOTHER_SHARPNESS = 0.7  # see `_average_families`
_FAMILY_SHARPNESS = 0.6  # see `_weigh_families`
_ROWS_TO_SELECT = 700
_HUGE = 1e100  # a loss above any real one
_EXACT = 1e-9  # a loss this small is rounding; the series' typical change is 1
_LEAST_MEAN_GAIN = 0.02  # the long-run mean of a reverting smoother moves at least this fast

# An error is a jump beyond so many mean absolute errors, and gross beyond so many. Either must also
# exceed the series' `least_jump`.
_JUMP = 8.0
_GROSS = 12.0
_STAYS = 1 / 3  # a jump is a shift of the level if the next change is under this share of it


class Bank(NamedTuple):
    """The k smoothers."""

    family: Ints  # (k,)
    alpha: Floats  # (k,)
    beta: Floats  # (k,)
    damping: Floats  # (k,)
    drift_share: Floats  # (k,): the smoother's drift, as a share of the series'
    # (k,): if so, the forecasts return to a long-run mean. The update then works out a beta of its
    # own, which allows for the learning of that mean.
    reverts: Mask
    prior_weight: Floats  # (f,)


class SmootherInput(NamedTuple):
    """The series. Period 0 is that of the starting state, and its values are not read."""

    values: Floats  # (s, t): less the median and the predictors' effect, in typical changes
    is_known: Mask  # (s, t)
    season: Floats  # (s, SCALES, t)
    spread: Floats  # (s, t): the seasonal factor of the errors' size
    demand: Floats  # (s, t): the response itself, in typical changes
    chance: Floats  # (s, t)
    exposure: Floats  # (s, t)
    length: Ints  # (s,): the periods to run through
    curvature: Floats  # (s,)
    power: Floats  # (s,): errors grow as this power of the centre
    least_level: Floats  # (s,): of the centre over the median; they shrink no further below it
    drift: Floats  # (s, SCALES)
    least_jump: Floats  # (s,)


@stored("smoothers")
class SmootherState(NamedTuple):
    """All that the recursions carry from one period to the next."""

    level: Floats  # (s, SCALES, k)
    slope: Floats  # (s, SCALES, k)
    loss: Floats  # (s, SCALES, k): discounted sums of absolute errors
    family_loss: Floats  # (s, SCALES, f)
    averages: Floats  # (s, CHANNELS, decays)
    observations: Floats  # (s,): their number so far
    since_shift: Floats  # (s,): those since the level last shifted
    missed: Floats  # (s,): the periods since the last observation
    jump: Floats  # (s,): the last error if it was a jump, and otherwise 0
    previous: Floats  # (s,): the last seasonally adjusted value, on levels


class SmootherOutput(NamedTuple):
    """What `smooth` records at n periods, series after series."""

    families: Floats  # (n, SCALES, f, FIELDS): each family's average smoother
    weights: Floats  # (n, SCALES, f): the families' weights in the centre
    averages: Floats  # (n, CHANNELS, decays)
    observations: Floats  # (n,)
    # (s, t): the seasonally adjusted series on logs, with gross errors removed and gaps filled.
    adjusted: Floats


class SmootherWorkspace(NamedTuple):
    """Scratch arrays for one series at one period."""

    families: Floats  # (SCALES, f, FIELDS)
    weights: Floats  # (SCALES, f)
    forecasts: Floats  # (SCALES, f): of the next value, on levels
    least: Floats  # (f,)
    total: Floats  # (f,)


@kernel
def smooth(
    bank: Bank,
    given: SmootherInput,
    wanted: Mask,
    state: SmootherState,
    output: SmootherOutput,
    work: SmootherWorkspace,
) -> None:
    """Advance `state` through the series, and fill `output` at the (s, t) `wanted` periods."""
    recorded = 0
    for series in range(len(given.length)):
        for period in range(given.length[series]):
            if period > 0 and given.is_known[series, period]:
                _observe(bank, given, state, work, series, period, output.adjusted)
            elif period > 0:
                _pass_over(bank, given, state, work, series, period, output.adjusted)
            _average_families(bank, given, state, work, series)
            _weigh_families(bank, state, work, series)
            if wanted[series, period]:
                _record(state, work, series, output, recorded)
                recorded += 1


@hot
def _scored_rows(count: float) -> float:
    """The discounted number of errors in a loss. The first observation has no error."""
    return float((1 - _LOSS_DECAY ** max(count - 1, 0.0)) / (1 - _LOSS_DECAY))


@hot
def _average_families(
    bank: Bank, given: SmootherInput, state: SmootherState, work: SmootherWorkspace, series: int
) -> None:
    """Average each family's smoothers, with the weights ``exp(-0.7 n (loss / least - 1))``."""
    sharpness = _SMOOTHER_SHARPNESS * _scored_rows(state.observations[series])
    for scale in range(SCALES):
        for family in range(len(work.least)):
            work.least[family] = _HUGE
            work.total[family] = 0.0
            for field in range(FIELDS):
                work.families[scale, family, field] = 0.0
        for k in range(len(bank.family)):
            family = bank.family[k]
            work.least[family] = min(work.least[family], state.loss[series, scale, k])
        for k in range(len(bank.family)):
            family = bank.family[k]
            least = work.least[family]
            excess = (state.loss[series, scale, k] - least) / (least + _EXACT)
            weight = math.exp(-sharpness * excess)
            drift = bank.drift_share[k] * given.drift[series, scale]
            work.total[family] += weight
            work.families[scale, family, LEVEL] += weight * state.level[series, scale, k]
            work.families[scale, family, SLOPE] += weight * (state.slope[series, scale, k] - drift)
            work.families[scale, family, DRIFT] += weight * drift
            work.families[scale, family, DAMPING] += weight * bank.damping[k]
            work.families[scale, family, ALPHA] += weight * bank.alpha[k]
            work.families[scale, family, BETA] += weight * bank.beta[k]
        for family in range(len(work.least)):
            for field in range(FIELDS):
                work.families[scale, family, field] /= work.total[family]


@hot
def _weigh_families(bank: Bank, state: SmootherState, work: SmootherWorkspace, series: int) -> None:
    """Give each family the weight ``prior * exp(-0.6 n d (d + n / 700))``, d = log(loss / least).

    In a short series, a small ratio of losses hardly counts, and a large one is decisive. In a long
    one, small ratios count too, so that a constant mean can win outright.
    """
    rows = _scored_rows(state.observations[series])
    sharpness = _FAMILY_SHARPNESS * rows
    least = _HUGE
    for scale in range(SCALES):
        for family in range(len(work.least)):
            least = min(least, state.family_loss[series, scale, family])
    total = 0.0
    for scale in range(SCALES):
        for family in range(len(work.least)):
            ratio = (state.family_loss[series, scale, family] + _EXACT) / (least + _EXACT)
            excess = math.log(ratio)
            weight = bank.prior_weight[family] * math.exp(
                -sharpness * excess * (excess + rows / _ROWS_TO_SELECT)
            )
            work.weights[scale, family] = weight
            total += weight
    for scale in range(SCALES):
        for family in range(len(work.least)):
            work.weights[scale, family] /= total


@hot
def _record(
    state: SmootherState, work: SmootherWorkspace, series: int, output: SmootherOutput, row: int
) -> None:
    for scale in range(SCALES):
        for family in range(len(work.least)):
            output.weights[row, scale, family] = work.weights[scale, family]
            for field in range(FIELDS):
                output.families[row, scale, family, field] = work.families[scale, family, field]
    for channel in range(CHANNELS):
        for decay in range(len(DECAYS)):
            output.averages[row, channel, decay] = state.averages[series, channel, decay]
    output.observations[row] = state.observations[series]


@hot
def _on_logs(value: float, curvature: float) -> float:
    if curvature == 0:
        return value
    return math.log1p(max(curvature * value, LEAST_RATIO - 1)) / curvature


@hot
def _on_levels(value: float, curvature: float) -> float:
    if curvature == 0:
        return value
    return math.expm1(min(curvature * value, LARGEST_EXPONENT)) / curvature


@hot
def _centre(given: SmootherInput, work: SmootherWorkspace, series: int, period: int) -> float:
    """Fill in each family's forecast of this period, and return their weighted mean."""
    centre = 0.0
    for scale in range(SCALES):
        for family in range(len(work.least)):
            forecast = given.season[series, scale, period]
            for field in (LEVEL, SLOPE, DRIFT):
                forecast += work.families[scale, family, field]
            if scale == LOGS:
                forecast = _on_levels(forecast, given.curvature[series])
            work.forecasts[scale, family] = forecast
            centre += work.weights[scale, family] * forecast
    return centre


@hot
def _pass_over(
    bank: Bank,
    given: SmootherInput,
    state: SmootherState,
    work: SmootherWorkspace,
    series: int,
    period: int,
    adjusted: Floats,
) -> None:
    """Move through a period without an observation: each smoother follows its own forecast."""
    centre = _on_logs(_centre(given, work, series, period), given.curvature[series])
    adjusted[series, period] = centre - given.season[series, LOGS, period]
    if state.observations[series] == 0:  # the starting state waits for the first observation
        return
    state.missed[series] += 1
    for scale in range(SCALES):
        for k in range(len(bank.family)):
            drift = bank.drift_share[k] * given.drift[series, scale]
            slope = state.slope[series, scale, k]
            state.level[series, scale, k] += slope
            state.slope[series, scale, k] = drift + bank.damping[k] * (slope - drift)


@hot
def _observe(
    bank: Bank,
    given: SmootherInput,
    state: SmootherState,
    work: SmootherWorkspace,
    series: int,
    period: int,
    adjusted: Floats,
) -> None:
    """Take in one observation.

    A gross error is cut down: the more so the larger it is, unless the last was a jump too. If the
    series then stays where it jumped to, the level has shifted, and all smoothers start again from
    there.
    """
    curvature = given.curvature[series]
    centre = _centre(given, work, series, period)
    value = given.values[series, period]
    error = value - centre
    size = max(1 + curvature * centre, given.least_level[series]) ** given.power[series]
    size *= given.spread[series, period] * _growth_over_gap(state, work, series)
    averages = state.averages
    usual = size * max(averages[series, ABSOLUTE, RECENT], averages[series, ABSOLUTE, WHOLE])
    least_jump = size * given.least_jump[series]

    without_season = value - given.season[series, LEVELS, period]
    change = without_season - state.previous[series]
    has_shifted = abs(change) < _STAYS * abs(state.jump[series])
    is_jump = usual > 0 and abs(error) > max(_JUMP * usual, least_jump)
    fence = max(_GROSS * usual, least_jump)
    if is_jump and abs(error) > fence and not has_shifted:
        # After another jump, it is more likely that the errors have grown than that both are wrong.
        is_repeated = state.jump[series] != 0
        value = centre + (math.copysign(fence, error) if is_repeated else fence**2 / error)
    state.jump[series] = error if is_jump and not has_shifted else 0.0
    state.previous[series] = without_season

    on_levels = value - given.season[series, LEVELS, period]
    on_logs = _on_logs(value, curvature) - given.season[series, LOGS, period]
    adjusted[series, period] = on_logs
    if has_shifted:
        _restart(bank, given, state, series, on_levels, on_logs)
        if 1 + curvature * value < 0:
            _rule_out_logs(state, series)
    elif state.observations[series] > 0:
        _score(state, work, series, value, centre, size)
        _update(bank, given, state, series, on_levels, on_logs)
    _count_demand(given, state, series, period)
    state.observations[series] += 1
    state.since_shift[series] += 1
    state.missed[series] = 0.0


@hot
def _growth_over_gap(state: SmootherState, work: SmootherWorkspace, series: int) -> float:
    """The factor by which the periods missed before an observation widen its error."""
    alpha = 0.0
    for scale in range(SCALES):
        for family in range(len(work.least)):
            alpha += work.weights[scale, family] * work.families[scale, family, ALPHA]
    return math.sqrt(1 + state.missed[series] * alpha**2)


@hot
def _restart(
    bank: Bank,
    given: SmootherInput,
    state: SmootherState,
    series: int,
    on_levels: float,
    on_logs: float,
) -> None:
    """Put every smoother's level at the seasonally adjusted value."""
    state.since_shift[series] = 0.0
    for scale in range(SCALES):
        for k in range(len(bank.family)):
            state.level[series, scale, k] = on_logs if scale == LOGS else on_levels
            state.slope[series, scale, k] = bank.drift_share[k] * given.drift[series, scale]


@hot
def _rule_out_logs(state: SmootherState, series: int) -> None:
    """Take all weight from the families on logs, for a series that has moved to the other sign."""
    for family in range(state.family_loss.shape[2]):
        state.family_loss[series, LOGS, family] = _HUGE


@hot
def _score(
    state: SmootherState,
    work: SmootherWorkspace,
    series: int,
    value: float,
    centre: float,
    size: float,
) -> None:
    """Add the errors, divided by `size`, to the families' losses and to the moving averages."""
    for scale in range(SCALES):
        for family in range(len(work.least)):
            state.family_loss[series, scale, family] *= _LOSS_DECAY
            error = (value - work.forecasts[scale, family]) / size
            state.family_loss[series, scale, family] += abs(error)
    error = (value - centre) / size
    _add_to_averages(state, series, ABSOLUTE, abs(error))
    _add_to_averages(state, series, FALL, max(-error, 0.0))
    _add_to_averages(state, series, SQUARE, error**2)


@hot
def _update(
    bank: Bank,
    given: SmootherInput,
    state: SmootherState,
    series: int,
    on_levels: float,
    on_logs: float,
) -> None:
    """Update every smoother from the seasonally adjusted value."""
    # At first a smoother is the plain mean of the observations, whose gain is 1 / n.
    mean_gain = 1 / (state.since_shift[series] + 1)
    missed = state.missed[series]
    for scale in range(SCALES):
        value = on_logs if scale == LOGS else on_levels
        for k in range(len(bank.family)):
            drift = bank.drift_share[k] * given.drift[series, scale]
            slope = state.slope[series, scale, k]
            forecast = state.level[series, scale, k] + slope
            error = value - forecast
            alpha = max(bank.alpha[k], mean_gain)
            # After a gap the old level deserves less weight, and the error says less of the slope.
            alpha = alpha * (1 + alpha * missed) / (1 + alpha**2 * missed)
            beta = bank.beta[k] / (1 + missed)
            if bank.reverts[k]:
                beta = (bank.damping[k] - 1) * (alpha - max(mean_gain, _LEAST_MEAN_GAIN))
            state.level[series, scale, k] = forecast + alpha * error
            state.slope[series, scale, k] = drift + bank.damping[k] * (slope - drift) + beta * error
            state.loss[series, scale, k] = _LOSS_DECAY * state.loss[series, scale, k] + abs(error)


@hot
def _count_demand(given: SmootherInput, state: SmootherState, series: int, period: int) -> None:
    """Add the period's demand to its moving averages. A gross one is cut down."""
    demand = given.demand[series, period]
    occurrence = state.averages[series, OCCURRENCE, WHOLE]
    if occurrence > 0:
        usual = state.averages[series, DEMAND, WHOLE] / occurrence
        demand = min(demand, _GROSS * usual * max(given.exposure[series, period], 1.0))
    _add_to_averages(state, series, OCCURRENCE, 1.0 if demand > 0 else 0.0)
    _add_to_averages(state, series, DEMAND, demand)
    _add_to_averages(state, series, CHANCE, given.chance[series, period])
    _add_to_averages(state, series, EXPOSURE, given.exposure[series, period])


@hot
def _add_to_averages(state: SmootherState, series: int, channel: int, value: float) -> None:
    mean_gain = 1 / (state.observations[series] + _STARTING_ROWS)
    for decay in range(len(DECAYS)):
        gain = max(1 - DECAYS[decay], mean_gain)
        state.averages[series, channel, decay] += gain * (
            value - state.averages[series, channel, decay]
        )
