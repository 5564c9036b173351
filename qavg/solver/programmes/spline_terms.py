"""A piecewise linear term, as its heights at some knots. The first height is 0.

Each inner knot has an extra row with response 0, whose residual is in proportion to the change of
slope there. A constraint is a price on one side of such a row, or of one for each segment's rise,
that is higher than any fit can gain; so it holds exactly.

Where a further knot would lower the objective.

A unit rise of the slope at c lowers the loss at the rate ``sum(dual * max(x - c, 0))``, its gain.
The fit is optimal on all values if that lies between the prices of a fall and of a rise at each.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask

_APART = 1e-9  # of their interquartile range: values that are closer share one knot
_WALL = 2  # a constraint's price, over the most that breaking it can gain: a safe margin


# A gain is at its price if it is within these shares of that, and of the most that it could be.
_OF_THE_PRICE = 1e-9
_OF_THE_MOST = 1e-12


class HatBasis(NamedTuple):
    """Each value's weights on the two knots of its segment. Beyond the ends, the line goes on."""

    places: Ints  # (n, 2)
    shares: Floats  # (n, 2)

    @staticmethod
    def of(knots: Floats, x: Floats) -> "HatBasis":
        left = np.searchsorted(knots[1:-1], x, side="right")
        along = (x - knots[left]) / (knots[left + 1] - knots[left])
        return HatBasis(np.column_stack([left, left + 1]), np.column_stack([1 - along, along]))

    def times(self, heights: Floats) -> Floats:
        return np.asarray((heights[self.places] * self.shares).sum(axis=1))


@dataclass(frozen=True, eq=False, kw_only=True)
class SplineTerm:
    """One variable with m >= 2 distinct values, and what is asked of its function."""

    values: Floats  # (m,): rising
    codes: Ints  # (n,): each row's place among them
    eligible: Mask  # (m,): those that may be an inner knot
    price: float  # of a unit change of slope
    direction: int  # 1 if it must not fall, -1 if it must not rise, or 0
    curvature: int  # 1 if it must be convex, -1 if concave, or 0

    @staticmethod
    def of(x: Floats, price: float, direction: int, curvature: int) -> "SplineTerm":
        values, codes = np.unique(x, return_inverse=True)
        least_gap = _APART * np.ptp(np.quantile(values, [0.25, 0.75]))
        is_apart = np.diff(values, prepend=values[0]) > least_gap
        return SplineTerm(
            values=values,
            codes=codes,
            eligible=is_apart & (values[-1] - values > least_gap),
            price=price,
            direction=direction,
            curvature=curvature,
        )

    @property
    def span(self) -> float:
        return float(self.values[-1] - self.values[0])

    def with_ends(self, inner: Ints) -> Ints:
        """The places of some inner knots, between those of the first and the last value."""
        return np.union1d(inner, [0, len(self.values) - 1])

    def prices(self, total_weight: float) -> tuple[float, float]:
        """Of a unit fall of the slope, and of a unit rise."""
        wall = _WALL * total_weight * self.span
        price = min(self.price, wall)
        return wall if self.curvature > 0 else price, wall if self.curvature < 0 else price


class PenaltyRows(NamedTuple):
    """A term's extra rows on k knots: one for each inner knot, then any for the segments."""

    places: Ints  # (rows, 3): the knots of its entries
    entries: Floats  # (rows, 3)
    lower: Floats
    upper: Floats
    scale: Floats  # (k - 2,): an inner knot's row gives its change of slope, times this

    @staticmethod
    def of(term: SplineTerm, knots: Floats, total_weight: float) -> "PenaltyRows":
        lengths = np.diff(knots)
        before = lengths[:-1]
        after = lengths[1:]
        both = before + after
        scale = before * after / both
        fall, rise = term.prices(total_weight)
        bends = PenaltyRows(
            places=np.arange(len(scale))[:, None] + np.arange(3),
            entries=np.column_stack([after / both, -np.ones(len(scale)), before / both]),
            lower=-rise / scale,
            upper=fall / scale,
            scale=scale,
        )
        if not term.direction:
            return bends
        count = len(lengths)
        entries = np.tile([-term.direction, term.direction, 0.0], (count, 1))
        return PenaltyRows(
            places=np.vstack([bends.places, np.arange(count)[:, None] + [0, 1, 1]]),
            entries=np.vstack([bends.entries, entries]),
            lower=np.append(bends.lower, np.zeros(count)),
            upper=np.append(bends.upper, np.full(count, _WALL * total_weight)),
            scale=scale,
        )

    def times(self, heights: Floats) -> Floats:
        return np.asarray((heights[self.places] * self.entries).sum(axis=1))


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
