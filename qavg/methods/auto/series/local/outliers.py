"""Finds gross outliers and shifts of the level in a training sample, with hindsight.

They are taken out before seasons, drifts and bounds are estimated, so that one wrong value or one
break does not bend those. The recursions themselves still see every value, and have a rule of their
own that needs no hindsight (see `solver.filters.smoothing`).

A "jump" is a change from one period to the next that is far larger than the series' usual changes,
than those around it, and than the change at the same point of a neighbouring cycle. An "outlier" is
a jump that is undone at once, and a "shift" is any other. Series are the rows of (s, t) arrays.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.methods.auto.series.local.seasons import Seasons
from qavg.methods.auto.series.rowwise import row_quantiles, shifted

_TYPICAL = 0.75  # the quantile of the absolute changes, without zeros, that is called typical
JUMP = 4.5  # in typical changes; about 7 standard deviations of normal noise
_NEIGHBOURS = (-3, -2, 2, 3)  # the changes around a jump; the next one may be its reversal
_OVER_NEIGHBOURS = 5.0  # a jump is so many times their median
_HUGE = 20.0  # typical changes; to be seasonal, a larger change must be in most nearby cycles
_CYCLES = (-3, -2, -1, 1, 2, 3)  # those that are near a change's own
_LIKE_SHARE = 0.2  # of a huge change; another cycle has one like it if it has this much
_REVERSAL = 0.5  # the least share of a jump that an outlier's other side must undo


class Breaks(NamedTuple):
    """The irregular points of s series."""

    is_outlier: Mask  # (s, t)
    is_shift: Mask  # (s, t): at the first value on the new level


def typical_change(changes: Floats) -> Floats:
    """The (s,) typical size of the (s, t) changes that are not 0; 0 if there are none."""
    return row_quantiles(np.where(changes == 0, np.nan, np.abs(changes)), _TYPICAL)


def find_breaks(values: Floats, seasons: Seasons) -> Breaks:
    """Find the jumps, and tell which are outliers and which are shifts."""
    change = values - shifted(values, 1)
    jumps_to = _find_jumps(change, seasons)
    jumps_from = np.roll(jumps_to, -1, axis=1)
    change_after = shifted(change, -1)
    is_outlier = jumps_to & _may_undo(change_after, change)
    is_outlier |= jumps_from & _may_undo(change, change_after)
    follows_outlier = np.roll(is_outlier, 1, axis=1)
    return Breaks(is_outlier, is_shift=jumps_to & ~is_outlier & ~follows_outlier)


def _may_undo(other: Floats, jump: Floats) -> Mask:
    """Whether the change on a value's other side is the opposite of its jump, or is not known."""
    return np.asarray((-other * jump >= _REVERSAL * jump**2) | np.isnan(other))


def _find_jumps(change: Floats, seasons: Seasons) -> Mask:
    """Mark the jumps among the (s, t) changes."""
    surprise, typical = _surprises(change, seasons)
    is_jump = surprise > JUMP * typical
    series, column = np.nonzero(is_jump)
    around = np.pad(surprise, ((0, 0), (0, max(_NEIGHBOURS))), constant_values=np.nan)
    usual = row_quantiles(around[series[:, None], column[:, None] + _NEIGHBOURS], 0.5)
    is_jump[series, column] = surprise[series, column] > _OVER_NEIGHBOURS * usual
    return np.asarray(is_jump)


def _surprises(change: Floats, seasons: Seasons) -> tuple[Floats, Floats]:
    """Each change's distance from 0 or from a neighbouring cycle's, and the typical distance."""
    surprise = np.abs(change)
    plain = typical_change(change)[:, None]
    typical = np.broadcast_to(plain, change.shape)
    for period in seasons.phase_counts:
        is_rare = _is_rare_in_phase(change, np.abs(change) > _HUGE * plain, period)
        ordinary = np.where(is_rare, np.nan, change)
        from_last_cycle = ordinary - shifted(ordinary, period)
        seasonal = np.fmin(np.abs(from_last_cycle), np.abs(shifted(from_last_cycle, -period)))
        has_cycle = (~np.isnan(from_last_cycle)).sum(axis=1, keepdims=True) >= period
        smaller = np.minimum(typical, typical_change(from_last_cycle)[:, None])
        typical = np.where(has_cycle & ~np.isnan(seasonal), smaller, typical)
        surprise = np.fmin(surprise, seasonal)
    return surprise, typical


def _is_rare_in_phase(change: Floats, is_huge: Mask, period: int) -> Mask:
    """Mark the huge changes that most nearby cycles lack, so that two cannot pass as a season."""
    series, column = np.nonzero(is_huge)
    reach = max(_CYCLES) * period
    padded = np.pad(change, ((0, 0), (reach, reach)), constant_values=np.nan)
    others = padded[series[:, None], reach + column[:, None] + period * np.array(_CYCLES)]
    shares = others / change[series, column, None]
    is_rare = np.zeros(change.shape, bool)
    is_rare[series, column] = (shares < _LIKE_SHARE).sum(axis=1) > (shares >= _LIKE_SHARE).sum(
        axis=1
    )
    return is_rare


def without_shifts(values: Floats, is_shift: Mask, seasons: Seasons) -> Floats:
    """Move the values before each shift to the level after it.

    The change at the same point of a neighbouring cycle is left in the shift's place.
    """
    if not is_shift.any():
        return values
    change = values - shifted(values, 1)
    ordinary = np.where(is_shift, np.nan, change)
    expected = np.full(values.shape, np.nan)
    for period in seasons.phase_counts[:1]:
        expected = shifted(ordinary, period)
        expected = np.where(np.isnan(expected), shifted(ordinary, -period), expected)
    shifts = np.cumsum(np.where(is_shift, change - np.nan_to_num(expected), 0.0), axis=1)
    return np.asarray(values + shifts[:, -1:] - shifts)
