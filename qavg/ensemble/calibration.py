"""The shift that makes a quantile prediction be crossed as often as it should."""

import math

import numpy as np

from qavg.core.arrays import Floats
from qavg.exceptions import DataError

_WHOLE = 1e-9  # a rank this close to a whole number is that number


def conformal_shift(resid: Floats, tau: float, counts: Floats) -> float:
    """The tau (n + 1)-th smallest left-out residual, with the rank rounded outward."""
    if tau > 0.5:
        return -conformal_shift(-resid, 1 - tau, counts)
    known = ~np.isnan(resid)
    order = np.argsort(resid[known])
    values = resid[known][order]
    below = np.cumsum(counts[known][order])
    rank = tau * (below[-1] + 1)
    if rank < 1 - _WHOLE:
        raise DataError(
            f"Calibrating a tail of {tau:g} needs at least {math.ceil(1 / tau - 1 - _WHOLE)} "
            f"left-out rows, but there are {below[-1]:.0f}. Use more rows, or a quantile or "
            "a level that is less extreme."
        )
    ranks = [math.floor(rank + _WHOLE)]
    if tau == 0.5:  # neither way is outward, so the two middle residuals are averaged
        ranks.append(math.ceil(rank - _WHOLE))
    places = np.searchsorted(below, np.array(ranks) - _WHOLE)
    return float(values[np.minimum(places, len(values) - 1)].mean())
