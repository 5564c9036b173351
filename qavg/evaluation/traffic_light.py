"""The Basel Committee's (1996) zones for the number of exceptions to a value at risk."""

import numpy as np

from qavg.core.arrays import Ints, Mask
from qavg.core.deferred import special

BASEL_DAYS = 250
_BASEL_TAIL = 0.01
_ZONES = ("green", "yellow", "red")
# A zone starts where a right model has this chance of no more exceptions.
_YELLOW = 0.95
_RED = 0.9999
# What so many exceptions add to the capital multiplier of 3; from 10 on it is 1.
_PLUS_FACTORS = (0.0, 0.0, 0.0, 0.0, 0.0, 0.4, 0.5, 0.65, 0.75, 0.85, 1.0)


def light(is_beyond: Mask, tail: float, horizon: int = 1) -> dict[str, object]:
    """For one method's exceptions, a day each.

    Overlapping forecasts count as so many independent ones as there are horizons in the days.
    Exceptions a whole horizon apart are independent too, and count against all the days.
    """
    days = len(is_beyond)
    exceptions = int(is_beyond.sum())
    runs = exceptions // horizon
    apart = _count_apart(np.flatnonzero(is_beyond), horizon)
    zone, probability = max(
        _zone(runs, max(days // horizon, runs, 1), tail), _zone(apart, days, tail)
    )
    plus_factor = np.nan
    if days == BASEL_DAYS and horizon == 1 and np.isclose(tail, _BASEL_TAIL):
        plus_factor = _PLUS_FACTORS[min(exceptions, len(_PLUS_FACTORS) - 1)]
    return {
        "days": days,
        "exceptions": exceptions,
        "expected": days * tail,
        "probability": probability,
        "zone": _ZONES[zone],
        "plus_factor": plus_factor,
    }


def _zone(events: int, trials: int, tail: float) -> tuple[int, float]:
    """Its place among the zones, and a right model's chance of no more events."""
    probability = float(special.bdtr(events, trials, tail))
    if not events:  # over a few days, even none reaches the chance of yellow
        return 0, probability
    return (probability >= _YELLOW) + (probability >= _RED), probability


def _count_apart(days: Ints, horizon: int) -> int:
    """The most of these rising days that lie at least a horizon from each other."""
    count = 0
    earliest = 0
    for day in days.tolist():
        if day >= earliest:
            count += 1
            earliest = day + horizon
    return count
