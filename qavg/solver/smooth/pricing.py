"""Where a further knot would lower the objective.

A unit rise of the slope at c lowers the loss at the rate ``sum(dual * max(x - c, 0))``, its gain.
The fit is optimal on all values if that lies between the prices of a fall and of a rise at each.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.smooth.knots import PenaltyRows, SplineTerm

# A gain is at its price if it is within these shares of that, and of the most that it could be.
_OF_THE_PRICE = 1e-9
_OF_THE_MOST = 1e-12


class NewKnots(NamedTuple):
    """Places among a term's values, none of which is a knot yet."""

    better: Ints  # the best of each segment, for a rise and for a fall
    level: Ints  # those that would cost nothing; the rule for ties has to see every minimiser


def wanted(
    term: SplineTerm,
    places: Ints,
    extra: PenaltyRows,
    of_rows: Floats,
    of_extra: Floats,
    total_weight: float,
) -> NewKnots:
    """From the dual solution of the data's rows and of the `extra` ones, with knots at `places`."""
    knots = term.values[places]
    inner = len(extra.scale)
    fall, rise = term.prices(total_weight)
    at_knots = np.pad(-of_extra[:inner] * extra.scale, 1)
    gains = _gains(term, of_rows)
    # Between two knots, the constraints and rounding add only a line to it.
    gains += np.interp(term.values, knots, at_knots - gains[places])
    is_pinned = np.zeros(len(gains), bool)  # by a force on both sides, so flat in every minimiser
    if term.direction:
        bounds = (-fall, rise) if term.direction > 0 else (-rise, fall)
        for (start, stop), force in zip(pairwise(places), of_extra[inner:], strict=True):
            if force > 0 and stop > start + 1:
                own = slice(start, stop + 1)
                values = term.values[own] - term.values[start]
                unforced = term.direction * gains[own] + force * values
                spent = _spread(unforced, force * values[-1], *bounds)
                gains[own] = term.direction * (unforced - spent)
                is_forced = np.diff(spent) > _OF_THE_MOST * total_weight * values[-1]
                is_pinned[start + 1 : stop] = is_forced[:-1] & is_forced[1:]

    free = np.setdiff1d(np.flatnonzero(term.eligible), places, assume_unique=True)
    segment = np.searchsorted(places, free) - 1
    most = total_weight * np.diff(knots)[segment]
    rounding = _OF_THE_PRICE * min(fall, rise) + _OF_THE_MOST * most
    for_rise = gains[free] - rise
    for_fall = -gains[free] - fall
    best = [_best_of_each(excess - rounding, segment) for excess in (for_rise, for_fall)]
    is_level = (np.maximum(for_rise, for_fall) >= -rounding) & ~is_pinned[free]
    return NewKnots(better=free[np.concatenate(best)], level=free[is_level])


def _gains(term: SplineTerm, dual: Floats) -> Floats:
    """At each value, from the data's rows alone."""
    sums = np.bincount(term.codes, dual)
    beyond = np.cumsum(sums[:0:-1])
    return np.append(np.cumsum(beyond * np.diff(term.values)[::-1])[::-1], 0.0)


def _spread(gains: Floats, total: float, lowest: float, highest: float) -> Floats:
    """How much of a constraint's `total` force is spent by each value of a segment that it holds.

    It holds between any two values, so the force may be spread over them in any way. Of the
    earliest and the latest way that bring the `gains` within bounds, the mean leaves them at a
    bound only where every way does.
    """
    latest = np.maximum.accumulate(gains - highest)
    earliest = np.minimum.accumulate((gains - lowest)[::-1])[::-1]
    return np.asarray((np.clip(latest, 0, total) + np.clip(earliest, 0, total)) / 2)


def _best_of_each(excess: Floats, segment: Ints) -> Ints:
    """For each segment in which some excess is positive, the place of the largest."""
    positive = np.flatnonzero(excess > 0)
    order = positive[np.lexsort([-excess[positive], segment[positive]])]
    return order[np.diff(segment[order], prepend=-1) > 0]
