"""Looks for predictors that would not be known when a forecast is made."""

import numpy as np

from qavg.data.design import Design
from qavg.data.lags import lag_in_name
from qavg.exceptions import DataWarning, _warn

_LISTED = 10  # lags in a message
_GLANCE = 8  # rows that rule out most columns
_FEWEST_VALUES = 5  # with fewer, a column could match a lag of the response by chance


def warn_of_short_lags(design: Design, names: list[str], horizon: int) -> None:
    """A lag below the horizon shows in a column's name, or in its being the response, shifted."""
    if horizon == 1:
        return
    lags = {name: lag for name in names if (lag := lag_in_name(name))}
    if lags:
        lead = _lead(design, horizon)
        lags = {name: lag + lead for name, lag in lags.items()}
    lags |= _shifted_responses(design, horizon)
    short = [f"{name!r} ({lag})" for name, lag in lags.items() if lag < horizon]
    if short:
        _warn(
            f"These lags are shorter than horizon={horizon}, so they are not known when a forecast "
            f"is made, and the scores are too good: {', '.join(short[:_LISTED])}. Use "
            f"add_lags(..., lags=[{horizon}]) or longer ones, unless the response is a lead.",
            DataWarning,
        )


def _lead(design: Design, horizon: int) -> int:
    """How far the response is ahead of its row, as ``y.shift(-3)`` is for a direct forecast.

    It then equals a later row of another column. Only its missing end tells that column from a
    lag of the response.
    """
    y = design.response
    unused_end = len(design.data) - 1 - design.rows[-1]
    if not unused_end or len(np.unique(y)) < _FEWEST_VALUES:
        return 0
    columns = design.data.select_dtypes("number").to_numpy(float, na_value=np.nan)
    columns = columns[:, ~np.isnan(columns[0])]
    for lead in range(min(horizon, unused_end), 0, -1):
        if (columns[design.rows + lead] == y[:, None]).all(axis=0).any():
            return lead
    return 0


def _shifted_responses(design: Design, horizon: int) -> dict[str, int]:
    y = design.response
    found = {}
    for lag in range(1, min(horizon, len(y) - _GLANCE)):
        later = np.flatnonzero(design.rows[lag:] - design.rows[:-lag] == lag) + lag
        if len(np.unique(y[later])) < _FEWEST_VALUES:
            continue
        first = later[:_GLANCE]
        glance = design.matrix.take(first).dense()
        for column in np.flatnonzero((glance == y[first - lag, None]).all(axis=0)).tolist():
            if (design.matrix.dense([column])[later, 0] == y[later - lag]).all():
                found[design.names[column]] = lag
    return found
