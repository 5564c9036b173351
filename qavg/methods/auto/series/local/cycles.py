"""`CycleTable`: series folded into their cycles, and their means in each phase without the noise.

`seasons` defines periods and phases. A "harmonic" is one sine wave of a profile, with a whole
number of cycles in the season.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints
from qavg.methods.auto.series.rowwise import row_means

_FIRST_BAND = 6  # harmonics that are shrunk together; each later band ends at twice the last
_LONGEST_UNSMOOTHED = 23  # phases; so many have one band
_SPIKE = 4.5  # standard errors; a phase that stands out by more is not smoothed away
TINY = 1e-100  # stands for a power or a count of 0 in a divisor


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
        its power is not `significant`: it counts from so many standard errors on, and in full from
        twice as many. So a long season comes out as smooth as it really is.
        """
        phases = self.values.shape[2]
        means = self.means()
        spectrum = np.fft.rfft(means)[:, 1:]
        noise, repeats = self.noise()
        kept = np.zeros(spectrum.shape)
        for band in _bands(spectrum.shape[1]):
            power = (np.abs(spectrum[:, band]) ** 2).sum(axis=1)
            signal_share = 1 - noise[:, band].sum(axis=1) / np.maximum(power, TINY)
            signal_share = np.clip(signal_share, 0, 1 - np.finfo(float).eps)
            coefficients = min(2 * (band.stop - band.start), phases - 1)
            # Without a season, power / noise has an F distribution, with about this deviation.
            deviation = np.sqrt(2 / coefficients * (1 + 1 / np.maximum(repeats, TINY)))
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
