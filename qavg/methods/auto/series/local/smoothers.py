"""The families of exponential smoothers, and how they are run through a grid of series.

`run` starts from a `SeriesState`, and gives the state after the grid's rows, so that a later call
can resume from it. On the way it records `Origins`: all that is known at the periods from which
forecasts are to be made. The recursions are in `solver.filters.smoothing`, which explains the terms
"family", "scale" and "centre". A "breach" is a value that contradicts the series' `Support`.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.stored import stored
from qavg.methods.auto.series.grid import Grid
from qavg.methods.auto.series.local.model import LocalModel
from qavg.methods.auto.series.local.seasons import Seasons
from qavg.methods.auto.series.local.support import BREACHES
from qavg.solver.filters import smoothing
from qavg.solver.filters.smoothing import (
    CHANNELS,
    DECAYS,
    FIELDS,
    LEVELS,
    LOGS,
    SCALES,
    Bank,
    SmootherInput,
    SmootherOutput,
    SmootherState,
    SmootherWorkspace,
    smooth,
)
from qavg.solver.jit.compile import floats, ints

ABSOLUTE_PER_ROOT = np.sqrt(2 / np.pi)  # a normal's mean absolute value, in standard deviations

# The families, with their prior weights.
FAMILIES = {"level": 1.0, "theta": 1.0, "damped trend": 1.0, "trend": 1.0, "reverting": 0.3}
_ALPHAS = (0.0, 0.06, 0.18, 0.4, 0.7, 1.0)
_DAMPING = 0.93
_SLOPE_GAINS = (0.07, 0.3)  # beta over alpha
_PERSISTENCES = (0.5, 0.85)  # of a reverting smoother's distance from the long-run mean


class Smoother(NamedTuple):
    """The constants of one smoother; see `Bank`."""

    family: str
    alpha: float
    beta: float = 0.0
    damping: float = 0.0
    drift_share: float = 0.0


def _bank() -> Bank:
    smoothers = [
        *(Smoother("level", alpha) for alpha in _ALPHAS),
        # The Theta method is simple smoothing with half the drift (Hyndman and Billah 2003).
        *(Smoother("theta", alpha, drift_share=0.5) for alpha in _ALPHAS),
        *(
            Smoother("damped trend", alpha, alpha * gain, _DAMPING)
            for alpha in _ALPHAS[2:]
            for gain in _SLOPE_GAINS
        ),
        *(Smoother("trend", alpha, drift_share=1.0) for alpha in _ALPHAS),
        *(Smoother("trend", alpha, alpha / 10, 0.98, 1.0) for alpha in _ALPHAS[2::3]),
        *(
            Smoother("reverting", alpha, (persistence - 1) * alpha, persistence)
            for alpha in _ALPHAS[3::2]
            for persistence in _PERSISTENCES
        ),
    ]
    names, alpha, beta, damping, drift_share = zip(*smoothers, strict=True)
    return Bank(
        family=ints([list(FAMILIES).index(name) for name in names]),
        alpha=floats(alpha),
        beta=floats(beta),
        damping=floats(damping),
        drift_share=floats(drift_share),
        reverts=np.array(names) == "reverting",
        prior_weight=floats(list(FAMILIES.values())),
    )


BANK = _bank()


@stored("series state")
class SeriesState(NamedTuple):
    """Where the recursions of s series stand."""

    smoothers: SmootherState
    lags: Floats  # (s, longest lag + 1): the seasonally adjusted values on logs, the latest first
    breaches: Ints  # (s, BREACHES): how many there have been of each kind
    tick: Ints  # (s,): of the period that the state belongs to

    @staticmethod
    def before(local: LocalModel, seasons: Seasons, tick: Ints) -> "SeriesState":
        """The state before any observation."""
        count = len(tick)
        smoothers = len(BANK.family)
        # A damped trend has no drift to return to, but it starts with the series' slope.
        slope_share = np.where(BANK.beta > 0, 1.0, BANK.drift_share)
        return SeriesState(
            smoothers=SmootherState(
                level=np.repeat(local.first_level[..., None], smoothers, axis=2),
                slope=local.drift[..., None] * slope_share,
                loss=np.zeros((count, SCALES, smoothers)),
                family_loss=np.zeros((count, SCALES, len(FAMILIES))),
                averages=np.repeat(_first_averages(local)[..., None], len(DECAYS), axis=2),
                observations=np.zeros(count),
                since_shift=np.zeros(count),
                missed=np.zeros(count),
                jump=np.zeros(count),
                previous=local.first_level[:, LEVELS].copy(),
            ),
            lags=np.repeat(local.first_level[:, LOGS, None], seasons.longest_lag + 1, axis=1),
            breaches=np.zeros((count, BREACHES), np.int64),
            tick=tick,
        )


def _first_averages(local: LocalModel) -> Floats:
    """The (s, CHANNELS) values from which the moving averages start."""
    error = local.errors.first_guess
    channels = {
        smoothing.ABSOLUTE: error,
        smoothing.FALL: error / 2,
        smoothing.SQUARE: (error / ABSOLUTE_PER_ROOT) ** 2,
        smoothing.OCCURRENCE: local.demand.occurrence,
        smoothing.DEMAND: local.demand.mean,
        smoothing.CHANCE: np.ones(len(error)),
        smoothing.EXPOSURE: np.ones(len(error)),
    }
    return np.column_stack([channels[channel] for channel in range(CHANNELS)])


class Origins(NamedTuple):
    """What is known at n periods from which forecasts are made. There are f families."""

    series: Ints  # (n,): the entry of the `LocalModel`
    tick: Ints  # (n,)
    families: Floats  # (n, SCALES, f, FIELDS): each family's average smoother
    weights: Floats  # (n, SCALES, f): the families' weights in the centre
    averages: Floats  # (n, CHANNELS, decays)
    observations: Floats  # (n,): their number so far
    lags: Floats  # (n, longest lag + 1)
    breaches: Ints  # (n, BREACHES)


def run(
    local: LocalModel, seasons: Seasons, state: SeriesState, grid: Grid, wanted: Mask
) -> tuple[Origins, SeriesState]:
    """Run the recursions through the grid, from the `state` of its column 0.

    Returns the origins at the (s, t) `wanted` cells, row by row, and the state after the last rows.
    """
    every = np.arange(len(grid.y))[:, None]
    phase = seasons.shortest_phase(grid.clock)
    is_idle = local.trading.is_idle(every, grid.ticks, phase)
    smoothers = SmootherState(*(floats(field).copy() for field in state.smoothers))
    series, column = np.nonzero(wanted)
    output = SmootherOutput(
        families=np.zeros((len(series), SCALES, len(FAMILIES), FIELDS)),
        weights=np.zeros((len(series), SCALES, len(FAMILIES))),
        averages=np.zeros((len(series), CHANNELS, len(DECAYS))),
        observations=np.zeros(len(series)),
        adjusted=np.zeros(grid.y.shape),
    )
    work = SmootherWorkspace(
        families=np.zeros((SCALES, len(FAMILIES), FIELDS)),
        weights=np.zeros((SCALES, len(FAMILIES))),
        forecasts=np.zeros((SCALES, len(FAMILIES))),
        least=np.zeros(len(FAMILIES)),
        total=np.zeros(len(FAMILIES)),
    )
    given = _input(local, seasons, grid, phase, is_idle)
    smooth(BANK, given, np.ascontiguousarray(wanted), smoothers, output, work)

    depth = state.lags.shape[1]
    adjusted = np.hstack([state.lags[:, ::-1], output.adjusted[:, 1:]])
    lags = np.lib.stride_tricks.sliding_window_view(adjusted, depth, axis=1)[..., ::-1]
    # The support was learned from the fitted rows, but for their outliers. Only later ones count.
    later = np.where(grid.ticks > local.last_fitted[:, None], grid.y, np.nan)
    breaches = state.breaches[:, None] + np.cumsum(local.support.breaches(later, is_idle), axis=1)
    origins = Origins(
        series=series,
        tick=grid.ticks[wanted],
        families=output.families,
        weights=output.weights,
        averages=output.averages,
        observations=output.observations,
        lags=lags[series, column],
        breaches=breaches[wanted],
    )
    last = (every[:, 0], grid.length - 1)
    return origins, SeriesState(smoothers, lags[last], breaches[last], grid.ticks[last])


def _input(
    local: LocalModel, seasons: Seasons, grid: Grid, phase: Ints, is_idle: Mask
) -> SmootherInput:
    every = np.arange(len(grid.y))[:, None]
    unit = local.unit[:, None]
    added, factor = local.effects.at(every, grid.X)
    season = local.season(seasons, every, grid.clock)
    exposure = local.demand.exposure(every, season[LEVELS] + added / unit)
    y = np.nan_to_num(grid.y)
    return SmootherInput(
        values=floats(((y - added) / factor - local.median[:, None]) / unit),
        is_known=np.ascontiguousarray(~np.isnan(grid.y) & ~is_idle),
        season=floats(np.stack(season, axis=1)),
        spread=floats(local.errors.spread[every, phase]),
        demand=floats(y / unit),
        chance=floats(local.demand.relative_chance(every, exposure)),
        exposure=floats(exposure),
        length=ints(grid.length),
        curvature=floats(local.curvature),
        power=floats(local.errors.power),
        least_level=floats(local.errors.least_level),
        drift=floats(local.drift),
        least_jump=floats(local.errors.least_jump),
    )
