"""`Seasons`: the lengths of the seasons, and each time's place in them.

A season has a "period", such as 12 months or 365.25 days, which is cut into a whole number of
"phases". A "profile" has the season's effect in each phase, and the profiles of several seasons
stand end to end along one axis. The "clock" is a row's time in periods, from which its phase
follows.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.stored import stored
from qavg.frames.seasons import LEAP_OFFSET

_FEW_PHASES = 100  # with fewer, a time's place within its phase matters
_LONGEST_LAG = 400  # periods; for a longer season, the values of the last cycle are not kept
_FEWEST_LAGS = 4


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
