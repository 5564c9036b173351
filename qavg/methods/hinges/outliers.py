"""Responses that a wide gap parts from all the others.

A plain quantile regression ignores how far out they are. But a search can find a hinge on which one
of them has all the leverage, and a single such regression would ruin the average.
"""

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.loss import row_loss

_OUTER = 0.1  # at most this share of the rows, at each end
_WIDE = 2  # a gap that is so many times the range of the responses before it
_NARROWED = 0.25  # what is left of it
_WORTH_FOLLOWING = 0.1  # of the loss that lies in the gap


def pulled_in(y: Floats) -> Floats:
    """With each of those moved to just beyond the others."""
    return np.clip(y, -_ceiling(-y), _ceiling(y))


def _ceiling(y: Floats) -> float:
    rising = np.sort(y)
    outer = max(int(_OUTER * len(y)), 1)
    edges = rising[-outer - 1 : -1]
    ranges = edges - rising[outer]
    is_wide = (rising[-outer:] - edges > _WIDE * ranges) & (ranges > 0)
    if not is_wide.any():
        return np.inf
    first = is_wide.argmax()
    return float(edges[first] + _NARROWED * ranges[first])


def is_worth_following(gain: float, moved: Floats, tau: float, weights: Floats) -> bool:
    """Whether the quantile itself crosses the gap, as for a rare group or far in a tail.

    `gain` is the left-out loss that a fit to the responses as given saves, in all. `moved` is how
    far each response lies beyond its pulled-in value.
    """
    return bool(gain > _WORTH_FOLLOWING * row_loss(moved, tau) @ weights)
