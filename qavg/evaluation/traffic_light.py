"""The Basel Committee's (1996) zones for the number of exceptions to a value at risk."""

import numpy as np

from qavg.core.deferred import special

BASEL_DAYS = 250
_BASEL_TAIL = 0.01
# A zone starts where a right model has this chance of no more exceptions.
_YELLOW = 0.95
_RED = 0.9999
# What so many exceptions add to the capital multiplier of 3; from 10 on it is 1.
_PLUS_FACTORS = (0.0, 0.0, 0.0, 0.0, 0.0, 0.4, 0.5, 0.65, 0.75, 0.85, 1.0)


def light(exceptions: int, days: int, tail: float, horizon: int = 1) -> dict[str, object]:
    """Overlapping forecasts count as so many independent ones as there are horizons in the days."""
    events = exceptions // horizon
    probability = float(special.bdtr(events, max(days // horizon, events, 1), tail))
    zone = "green"
    if events and probability >= _YELLOW:  # over a few days, even none reaches that chance
        zone = "red" if probability >= _RED else "yellow"
    plus_factor = np.nan
    if days == BASEL_DAYS and horizon == 1 and np.isclose(tail, _BASEL_TAIL):
        plus_factor = _PLUS_FACTORS[min(exceptions, len(_PLUS_FACTORS) - 1)]
    return {
        "days": days,
        "exceptions": exceptions,
        "expected": days * tail,
        "probability": probability,
        "zone": zone,
        "plus_factor": plus_factor,
    }
