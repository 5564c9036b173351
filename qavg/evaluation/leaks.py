"""Refuses predictors that would not be known when a forecast is made."""

import numpy as np

from qavg.data.design import Design
from qavg.data.lags import lag_in_name
from qavg.exceptions import DataError
from qavg.frames.time_axis import TimeAxis

_LISTED = 10  # lags in a message
_GLANCE = 8  # rows that rule out most columns
_FEWEST_VALUES = 5  # with fewer, a column could match a lag of the response by chance


def refuse_short_lags(design: Design, names: list[str], horizon: int, axis: TimeAxis) -> None:
    """A lag below the horizon shows in a column's name, or in its being the response, shifted.

    The `axis` has all rows of the design's data.
    """
    if horizon == 1:
        return
    has_units = not len(axis.repeated())
    lags = {name: lag for name in names if (lag := lag_in_name(name))}
    if lags and has_units:
        lead = _lead(design, horizon, axis)
        lags = {name: lag + lead for name, lag in lags.items()}
    if has_units:
        lags |= _shifted_responses(design, horizon, axis.take(design.rows))
    short = [f"{name!r} ({lag})" for name, lag in lags.items() if lag < horizon]
    if short:
        raise DataError(
            f"These lags are shorter than horizon={horizon}, so they are not known when a forecast "
            f"is made: {', '.join(short[:_LISTED])}. Use add_lags(..., lags=[{horizon}]) or longer "
            "ones. If the response is a lead, and they are known, give them other names."
        )


def _lead(design: Design, horizon: int, axis: TimeAxis) -> int:
    """How far the response is ahead of its row, as ``y.shift(-3)`` is for a direct forecast.

    It then equals a later row of another column. Only its missing end tells that column from a
    lag of the response.
    """
    y = design.response
    unused_end = int(axis.ticks.max() - axis.ticks[design.rows].max())
    if not unused_end or len(np.unique(y)) < _FEWEST_VALUES:
        return 0
    columns = design.data.select_dtypes("number").to_numpy(float, na_value=np.nan)
    columns = columns[:, ~np.isnan(columns[axis.ticks == 0]).all(axis=0)]
    aheads = [axis.earlier(-lead)[design.rows] for lead in range(1, min(horizon, unused_end) + 1)]
    for lead in range(len(aheads), 0, -1):
        ahead = aheads[lead - 1]
        paired = np.min(aheads[:lead], axis=0) >= 0  # across a gap, a shift by rows leads further
        if paired.any() and (columns[ahead[paired]] == y[paired, None]).all(axis=0).any():
            return lead
    return 0


def _shifted_responses(design: Design, horizon: int, axis: TimeAxis) -> dict[str, int]:
    y = design.response
    found = {}
    for lag in range(1, min(horizon, len(y) - _GLANCE)):
        earlier = axis.earlier(lag)
        later = np.flatnonzero(earlier >= 0)
        if len(np.unique(y[later])) < _FEWEST_VALUES:
            continue
        first = later[:_GLANCE]
        glance = design.matrix.take(first).dense()[:, : len(design.names)]
        for column in np.flatnonzero((glance == y[earlier[first], None]).all(axis=0)).tolist():
            if (design.matrix.dense([column])[later, 0] == y[earlier[later]]).all():
                found[design.names[column]] = lag
    return found
