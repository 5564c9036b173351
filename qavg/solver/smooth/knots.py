"""A piecewise linear term, as its heights at some knots. The first height is 0.

Each inner knot has an extra row with response 0, whose residual is in proportion to the change of
slope there. A constraint is a price on one side of such a row, or of one for each segment's rise,
that is higher than any fit can gain; so it holds exactly.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask

_APART = 1e-9  # of their interquartile range: values that are closer share one knot
_WALL = 2  # a constraint's price, over the most that breaking it can gain: a safe margin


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
