"""The seasonal profiles of many series, by a classical decomposition with shrinkage.

`fit_profiles` subtracts a centred moving average and takes the mean in each phase, as the classical
decomposition does. It then keeps only as much of those means as stands out from their noise, so a
series without a season gets none. `find_period` looks for a season in rows that have no dates.

`seasons` defines the terms. Series are the rows of (s, t) arrays, with NaN where none is known.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints, Mask
from qavg.methods.auto.series.local.cycles import TINY, CycleTable
from qavg.methods.auto.series.local.seasons import Seasons
from qavg.methods.auto.series.local.trend import moving_average
from qavg.methods.auto.series.rowwise import changes, row_means

_PASSES = 2  # the second finds the trend without the season, which matters where there are gaps
_FEWEST_CYCLES = 1.5  # values in the average phase; with fewer, season and noise look alike
_CYCLE_DECAY = 0.75  # a cycle's weight in the recent profile, relative to the next one's
_SIGNIFICANT = 1.5  # standard errors of a profile; see `CycleTable.shrunk_means`
_SIGNIFICANT_CHANGE = 0.1  # the same for its recent change
_LOADING_VARIANCE = 0.3  # of a series' multiple of the common profile, around 1
_LOADING_ROWS = 2  # changes that say nothing of that multiple, since they could fit by chance
_LEAST_SPREAD = 0.1  # the floor of a phase's errors, relative to those of the average phase

_USUAL_PERIODS = (4, 5, 7, 12, 24, 52)
_CYCLES_TO_FIND = 2
_ROUNDING = 1e-26  # of a mean square; less is no variation


class FittedProfiles(NamedTuple):
    """The seasons of s series."""

    profiles: Floats  # (s, phases)
    raw: Floats  # (s, phases): without shrinkage; NaN for a series no longer than one cycle
    degrees: Floats  # (s, seasons): the effective number of coefficients that were estimated
    irregular: Floats  # (s, t): the values less trend and seasons; NaN without a season


def fit_profiles(values: Floats, clock: Ints, seasons: Seasons, common: Floats) -> FittedProfiles:
    """Estimate each series' profiles.

    `common` is (s, phases): the profiles that other series suggest, in each one's own units. A
    series gets those if it is too short to have its own.
    """
    series = np.arange(len(values))[:, None]
    profiles = np.zeros(common.shape)
    raw = np.full(common.shape, np.nan)
    degrees = np.zeros((len(values), len(seasons.periods)))
    irregular = np.full(values.shape, np.nan)
    parts = seasons.parts()
    phases = seasons.phases(clock)
    adjusted = values
    # Backfitting: each season in turn is put back, estimated again, and taken out.
    for _, number in product(range(_PASSES), range(len(parts))):
        part = parts[number]
        phase = phases[number]
        count = part.stop - part.start
        trend, weights = moving_average(adjusted, count)
        one = Seasons(seasons.periods[number : number + 1])
        so_far = one.effect(profiles[:, part], series, clock)
        adjusted = adjusted + so_far
        # What a profile owes to the times' places within their phases is kept out of the means.
        within = so_far - profiles[series, part.start + phase]
        table = CycleTable.of(adjusted - trend - within, weights, phase, count)
        raw[:, part] = np.where(weights.any(axis=1, keepdims=True), table.means(), np.nan)

        borrowed = common[:, part]
        if borrowed.any():
            borrowed = _loading(adjusted, borrowed[series, phase])[:, None] * borrowed
        seen_phases = table.weights.any(axis=1).sum(axis=1)
        is_long = (weights > 0).sum(axis=1) >= _FEWEST_CYCLES * seen_phases
        table = table._replace(weights=table.weights * is_long[:, None, None])
        profiles[:, part], degrees[:, number] = _profile(table, borrowed)
        adjusted = adjusted - one.effect(profiles[:, part], series, clock)
        irregular = np.where(weights > 0, adjusted - trend, irregular)
    return FittedProfiles(profiles=profiles, raw=raw, degrees=degrees, irregular=irregular)


def fit_spread(magnitudes: Floats, clock: Ints, seasons: Seasons) -> Floats:
    """The (s, phases) size of the errors in each phase of the shortest season, relative to all.

    `magnitudes` are the (s, t) absolute irregular parts.
    """
    relative = magnitudes / (row_means(magnitudes)[:, None] + LEAST_POSITIVE) - 1
    weights = 1.0 * ~np.isnan(relative)
    table = CycleTable.of(relative, weights, seasons.shortest_phase(clock), seasons.shortest)
    return np.asarray(np.maximum(1 + table.shrunk_means(_SIGNIFICANT)[0], _LEAST_SPREAD))


def without_seasons(values: Floats, clock: Ints, seasons: Seasons, is_used: Mask) -> Floats:
    """Subtract each phase's mean, unshrunk, in the seasons that the (s, seasons) mask marks.

    This is linear in the values, so a regression keeps its coefficients if every variable is
    treated in this way.
    """
    series = np.arange(len(values))[:, None]
    for number, phase in enumerate(seasons.phases(clock)):
        count = seasons.phase_counts[number]
        trend, weights = moving_average(values, count)
        means = CycleTable.of(values - trend, weights, phase, count).means()
        values = values - is_used[:, number, None] * means[series, phase]
    return values


def find_period(values: Floats, clock: Ints) -> Seasons:
    """The one of the usual periods, if any, that best explains the (s, t) values.

    Each series votes with what a mean for each phase saves in the Bayesian information criterion,
    once its moving average is taken out.
    """
    votes = {}
    for period in _USUAL_PERIODS:
        trend, weights = moving_average(values, period)
        n = (weights > 0).sum(axis=1)
        table = CycleTable.of(values - trend, weights, clock % period, period)
        with_season = table.less(table.means()).sum_of_squares()
        rounding = _ROUNDING * n * row_means(values**2) + TINY
        ratio = (table.sum_of_squares() + rounding) / (with_season + rounding)
        saved = (n - period) * np.log(ratio) - (period - 1) * np.log(np.maximum(n, 1))
        votes[period] = np.maximum(saved, 0)[n >= _CYCLES_TO_FIND * period].sum()
    best = max(votes, key=lambda period: votes[period])
    return Seasons((float(best),) if votes[best] > len(values) else ())


def _profile(table: CycleTable, borrowed: Floats) -> tuple[Floats, Floats]:
    """The (s, phases) profile of one season, and its (s,) degrees of freedom.

    It is the `borrowed` profile, plus the series' lasting departure from that, plus the
    change in its recent cycles.
    """
    lasting, degrees = table.less(borrowed).shrunk_means(_SIGNIFICANT)
    profile = borrowed + lasting
    discounts = _CYCLE_DECAY ** np.maximum(table.age, 0)
    recent = table.less(profile)._replace(weights=table.weights * discounts)
    change, _ = recent.shrunk_means(_SIGNIFICANT_CHANGE)
    # Only a season that was found may change.
    return profile + (degrees > 0)[:, None] * change, degrees


def _loading(values: Floats, common: Floats) -> Floats:
    """The (s,) multiple of the common profile that each series has, shrunk towards 1.

    It comes from a regression of the changes of the (s, t) values on those of `common`, which is
    that profile at each period. So even a few values have a say.
    """
    moves = changes(values)
    expected = changes(np.where(np.isnan(values), np.nan, common))
    count = (~np.isnan(moves)).sum(axis=1)
    power = row_means(expected**2) + TINY
    slope = row_means(expected * moves) / power
    noise = row_means((moves - slope[:, None] * expected) ** 2)
    precision = np.maximum(count - _LOADING_ROWS, 0) * power
    return np.asarray(1 + (slope - 1) * precision / (precision + noise / _LOADING_VARIANCE + TINY))
