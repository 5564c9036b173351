"""The seasonal profiles of many series, by a classical decomposition with shrinkage.

A season has a "period", such as 12 months or 365.25 days, which is cut into a whole number of
"phases". A "profile" has the season's effect in each phase, and the profiles of several seasons
stand end to end along one axis. The "clock" is a row's time in periods, from which its phase
follows.

`fit_profiles` subtracts a centred moving average and takes the mean in each phase, as the classical
decomposition does. It then keeps only as much of those means as stands out from their noise, so a
series without a season gets none. `find_period` looks for a season in rows that have no dates.

Series are the rows of (s, t) arrays, with NaN where a value is not known.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints, Mask
from qavg.core.stored import stored
from qavg.frames.seasons import LEAP_OFFSET
from qavg.methods.auto.series.rowwise import changes, row_means, row_slopes

_PASSES = 2  # the second finds the trend without the season, which matters where there are gaps
_EDGE_WEIGHT = 0.5  # of a value whose trend had to be extrapolated
_FEWEST_CYCLES = 1.5  # values in the average phase; with fewer, season and noise look alike
_CYCLE_DECAY = 0.75  # a cycle's weight in the recent profile, relative to the next one's
_FIRST_BAND = 6  # harmonics that are shrunk together; each later band ends at twice the last
# A band's signal counts from this many standard errors on, and in full from twice as many.
_SIGNIFICANT = 1.5
_SIGNIFICANT_CHANGE = 0.1  # the same for the recent change in a profile
_LOADING_VARIANCE = 0.3  # of a series' multiple of the common profile, around 1
_LOADING_ROWS = 2  # changes that say nothing of that multiple, since they could fit by chance
_LONGEST_UNSMOOTHED = 23  # phases; so many have one band
_SPIKE = 4.5  # standard errors; a phase that stands out by more is not smoothed away
_FEW_PHASES = 100  # with fewer, a time's place within its phase matters
_TINY = 1e-100  # stands for a power or a count of 0 in a divisor
_LEAST_SPREAD = 0.1  # the floor of a phase's errors, relative to those of the average phase
_LONGEST_LAG = 400  # periods; for a longer season, the values of the last cycle are not kept
_FEWEST_LAGS = 4

_USUAL_PERIODS = (4, 5, 7, 12, 24, 52)
_CYCLES_TO_FIND = 2
_ROUNDING = 1e-26  # of a mean square; less is no variation


@stored("seasons")
class Seasons(NamedTuple):
    """The periods of the seasons, from the shortest. There may be none."""

    periods: tuple[float, ...]

    @property
    def phase_counts(self) -> list[int]:
        return [round(period) for period in self.periods]

    @property
    def shortest(self) -> int:
        """The number of phases of the shortest season; 1 if there is none."""
        return self.phase_counts[0] if self.periods else 1

    @property
    def lagged(self) -> list[int]:
        """The periods at which a lag falls in the same phase, and that are not too long to keep."""
        return [int(each) for each in self.periods if each % 1 == 0 and each <= _LONGEST_LAG]

    @property
    def longest_lag(self) -> int:
        return max([*self.lagged, _FEWEST_LAGS])

    def phases(self, clock: Ints) -> list[Ints]:
        """The phase in each season, in arrays shaped like `clock`."""
        each = zip(self.periods, self.phase_counts, strict=True)
        return [_phase(clock, period, count) for period, count in each]

    def shortest_phase(self, clock: Ints) -> Ints:
        """The phase in the shortest season; 0 if there is none."""
        return Seasons(self.periods[:1] or (1.0,)).phases(clock)[0]

    def effect(self, profiles: Floats, series: Ints, clock: Ints) -> Floats:
        """The sum of the seasons' effects, from (s, phases) profiles, shaped like `clock`.

        `series` has the row of `profiles` for each entry of `clock`, and broadcasts against it.
        """
        total = np.zeros(clock.shape)
        for period, part, phase in zip(self.periods, self.parts(), self.phases(clock), strict=True):
            total += profiles[series, part.start + phase]
            if period % 1 and period < _FEW_PHASES:
                from_middle = (clock + LEAP_OFFSET) % period - phase - 0.5
                total += from_middle * _slopes(profiles[:, part])[series, phase]
        return total

    def parts(self) -> list[slice]:
        """Where each season lies along the axis of the profiles."""
        stops = np.cumsum(self.phase_counts).tolist()
        return [
            slice(stop - count, stop) for stop, count in zip(stops, self.phase_counts, strict=True)
        ]


def _phase(clock: Ints, period: float, count: int) -> Ints:
    """If the period is not whole, a cycle now and then has a leap period in its last phase."""
    if period == count:
        return clock % count
    return np.asarray(np.minimum((clock + LEAP_OFFSET) % period, count - 1), np.int64)


def _slopes(profiles: Floats) -> Floats:
    """The slope in each phase: the median of the four steps around it, which ignores a spike."""
    steps = profiles - np.roll(profiles, 1, axis=1)
    return np.asarray(np.median([np.roll(steps, by, axis=1) for by in (-2, -1, 0, 1)], axis=0))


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
    each = list(enumerate(zip(seasons.parts(), seasons.phases(clock), strict=True)))
    adjusted = values
    for number, (part, phase) in each * _PASSES:
        count = part.stop - part.start
        trend, weights = _moving_average(adjusted, count)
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


def without_seasons(values: Floats, clock: Ints, periods: Seasons, is_used: Mask) -> Floats:
    """Subtract each phase's mean, unshrunk, in the seasons that the (s, seasons) mask marks.

    This is linear in the values, so a regression keeps its coefficients if every variable is
    treated in this way.
    """
    series = np.arange(len(values))[:, None]
    for number, phase in enumerate(periods.phases(clock)):
        count = periods.phase_counts[number]
        trend, weights = _moving_average(values, count)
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
        trend, weights = _moving_average(values, period)
        n = (weights > 0).sum(axis=1)
        table = CycleTable.of(values - trend, weights, clock % period, period)
        with_season = table.less(table.means()).sum_of_squares()
        rounding = _ROUNDING * n * row_means(values**2) + _TINY
        ratio = (table.sum_of_squares() + rounding) / (with_season + rounding)
        saved = (n - period) * np.log(ratio) - (period - 1) * np.log(np.maximum(n, 1))
        votes[period] = np.maximum(saved, 0)[n >= _CYCLES_TO_FIND * period].sum()
    best = max(votes, key=lambda period: votes[period])
    return Seasons((float(best),) if votes[best] > len(values) else ())


class CycleTable(NamedTuple):
    """The values of s series, folded into a row for each cycle and a column for each phase."""

    values: Floats  # (s, cycles, phases)
    weights: Floats  # (s, cycles, phases): 0 where there is no value
    age: Floats  # (s, cycles, phases): in cycles before the series' last value

    @staticmethod
    def of(values: Floats, weights: Floats, phase: Ints, count: int) -> "CycleTable":
        """Fold (s, t) values, with their weights and phases. There are `count` phases."""
        cycle = np.cumsum(np.diff(phase, axis=1, prepend=phase[:, :1]) < 0, axis=1)
        shape = (len(values), int(cycle.max()) + 1, count)
        place = cycle * count + phase
        cells = (np.arange(shape[0])[:, None] * shape[1] * count + place).ravel()
        size = shape[0] * shape[1] * count
        totals = np.bincount(cells, weights.ravel(), size).reshape(shape)
        sums = np.bincount(cells, np.where(weights > 0, weights * values, 0.0).ravel(), size)
        last = np.where(weights > 0, place, 0).max(axis=1)
        age = (last[:, None] - np.arange(shape[1] * count)).reshape(shape) / count
        return CycleTable(
            sums.reshape(shape) / (totals + LEAST_POSITIVE), np.asarray(totals, float), age
        )

    def less(self, profile: Floats) -> "CycleTable":
        return self._replace(values=self.values - profile[:, None])

    def sum_of_squares(self) -> Floats:
        return np.asarray((self.weights * self.values**2).sum(axis=(1, 2)))

    def shares(self) -> Floats:
        """Each value's share in the mean of its phase."""
        return np.asarray(self.weights / (self.weights.sum(axis=1, keepdims=True) + LEAST_POSITIVE))

    def means(self) -> Floats:
        """The (s, phases) means, centred on 0. A phase without values gets 0."""
        means = (self.shares() * self.values).sum(axis=1)
        is_seen = self.weights.any(axis=1)
        return np.asarray(is_seen * (means - row_means(np.where(is_seen, means, np.nan))[:, None]))

    def noise(self) -> tuple[Floats, Floats]:
        """The (s, harmonics) sampling variance in the spectrum of the `means`, and its precision.

        The second is the (s,) number of repeated values in the average phase, from which the
        variance was estimated. Without any, the variance is infinite.
        """
        shares = self.shares()
        resid = self.values - (shares * self.values).sum(axis=1, keepdims=True)
        power = (np.abs(np.fft.rfft(shares * resid)[..., 1:]) ** 2).sum(axis=1)
        # Residuals are smaller than errors. These two sums give the ratio of their variances.
        concentration = (shares**2).sum(axis=1, keepdims=True)
        of_errors = concentration.sum(axis=(1, 2))
        of_resid = (shares**2 * (1 - 2 * shares + concentration)).sum(axis=(1, 2))
        repeats = row_means(np.where(concentration > 0, concentration, np.nan)[:, 0] ** -1) - 1
        is_repeated = of_resid > np.finfo(float).eps
        variance = power * (of_errors / np.where(is_repeated, of_resid, 1))[:, None]
        return np.where(is_repeated[:, None], variance, np.inf), np.maximum(repeats, 0)

    def shrunk_means(self, significant: float) -> tuple[Floats, Floats]:
        """The (s, phases) means with their noise filtered out, and their (s,) degrees of freedom.

        Each band of harmonics is multiplied by 1 - noise / power, as in a Wiener filter, or by 0 if
        its power is not significant. So a long season comes out as smooth as it really is.
        """
        phases = self.values.shape[2]
        means = self.means()
        spectrum = np.fft.rfft(means)[:, 1:]
        noise, repeats = self.noise()
        kept = np.zeros(spectrum.shape)
        for band in _bands(spectrum.shape[1]):
            power = (np.abs(spectrum[:, band]) ** 2).sum(axis=1)
            signal_share = 1 - noise[:, band].sum(axis=1) / np.maximum(power, _TINY)
            signal_share = np.clip(signal_share, 0, 1 - np.finfo(float).eps)
            coefficients = min(2 * (band.stop - band.start), phases - 1)
            # Without a season, power / noise has an F distribution, with about this deviation.
            deviation = np.sqrt(2 / coefficients * (1 + 1 / np.maximum(repeats, _TINY)))
            z = signal_share / (1 - signal_share) / deviation
            kept[:, band] = (signal_share * np.clip(z / significant - 1, 0, 1))[:, None]
        profile = np.fft.irfft(np.pad(spectrum * kept, ((0, 0), (1, 0))), max(phases, 2))
        profile = profile[:, :phases]
        degrees = row_means(kept) * (phases - 1)
        if phases > _LONGEST_UNSMOOTHED:
            lost = means - profile
            error = np.sqrt(noise.mean(axis=1) / phases)[:, None]
            is_spike = (np.abs(lost) > _SPIKE * error) & (repeats >= 1)[:, None]
            return profile + is_spike * lost, degrees + is_spike.sum(axis=1)
        return profile, degrees


def _bands(harmonics: int) -> list[slice]:
    """Cut the harmonics into bands of doubling width."""
    edges = [0]
    while edges[-1] < harmonics:
        edges.append(min(max(2 * edges[-1], _FIRST_BAND), harmonics))
    if len(edges) > 2 and edges[-1] - edges[-2] < _FIRST_BAND:  # too narrow to stand alone
        del edges[-2]
    return [slice(start, stop) for start, stop in pairwise(edges)]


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
    power = row_means(expected**2) + _TINY
    slope = row_means(expected * moves) / power
    noise = row_means((moves - slope[:, None] * expected) ** 2)
    precision = np.maximum(count - _LOADING_ROWS, 0) * power
    return np.asarray(1 + (slope - 1) * precision / (precision + noise / _LOADING_VARIANCE + _TINY))


def _moving_average(values: Floats, length: int) -> tuple[Floats, Floats]:
    """The (s, t) centred moving average of `length` periods, and a weight for each value.

    Near its ends, a series' average is continued as a straight line. The weights are 0 for a
    missing value, and for all of a series that is no longer than the average.
    """
    is_known = ~np.isnan(values)
    width = values.shape[1]
    half = length // 2
    # With an even length, this is the mean of the two windows that are nearest to being centred.
    reaches = [(half, length - half), (length - half - 1, half + 1)]

    def window_sums(each: Floats) -> Floats:
        running = np.cumsum(np.pad(each, ((0, 0), (length + 1, length))), axis=1)
        return sum(
            (
                running[:, length + on :][:, :width] - running[:, length - back :][:, :width]
                for back, on in reaches
            ),
            start=np.zeros(values.shape),
        )

    counts = window_sums(1.0 * is_known)
    average = window_sums(np.where(is_known, values, 0.0)) / np.maximum(counts, 1)
    columns = np.arange(width)
    if (np.diff(is_known, axis=1).sum(axis=1) > 2).any():
        # A window with a gap is off its centre, which the series' mean slope makes up for.
        middle = window_sums(1.0 * is_known * columns) / np.maximum(counts, 1)
        average += row_slopes(values)[:, None] * (columns - middle)

    first = is_known.argmax(axis=1)[:, None] + half
    last = width - 1 - is_known[:, ::-1].argmax(axis=1)[:, None] - half
    is_long = (last > first) & is_known.any(axis=1, keepdims=True)
    first = np.where(is_long, first, 0)
    last = np.where(is_long, last, 0)
    nearest = np.clip(columns, first, last)

    def at(positions: Ints) -> Floats:
        return np.take_along_axis(average, positions, axis=1)

    def slope(start: Ints, stop: Ints) -> Floats:
        """It is 0 if either end lies in a gap."""
        are_known = (np.take_along_axis(counts, start, 1) > 0) & (
            np.take_along_axis(counts, stop, 1) > 0
        )
        return np.asarray(are_known * (at(stop) - at(start)) / np.maximum(stop - start, 1))

    reach = np.minimum(last - first, length)
    slopes = np.where(columns < first, slope(first, first + reach), slope(last - reach, last))
    weights = is_long * is_known * np.where(columns == nearest, 1.0, _EDGE_WEIGHT)
    return at(nearest) + slopes * (columns - nearest), weights
