"""Refuses predictors that would not be known when a forecast is made."""

from dataclasses import replace
from itertools import product

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.data.design.design import Design
from qavg.data.matrix import DenseMatrix, Matrix
from qavg.data.series.lags import lag_in_name
from qavg.exceptions import DataError
from qavg.frames.time_axis import TimeAxis

_LISTED = 10  # lags in a message
_GLANCE = 8  # rows that rule out most columns
_LONGEST_LEAD = 60  # periods, that are looked for
_FEWEST_VALUES = 5  # with fewer, a column could match a lag of the response by chance


def refuse_short_lags(design: Design, names: list[str], horizon: int, axis: TimeAxis) -> None:
    """A lag below the horizon shows in a column's name, or in its being the response, shifted.

    The `axis` has all rows of the design's data.
    """
    if len(axis.repeated()) and design.effects is not None:
        axis = _within_groups(design, axis)
    has_units = not len(axis.repeated())
    lead = _lead(design, axis) if has_units else 0
    if lead > horizon:
        raise DataError(
            f"The response is another column's value {lead} periods later, so a window's last "
            f"responses are not known when a forecast is made. Pass horizon={lead}. If that "
            "column is a lag of the response, drop the last rows, which lack the response."
        )
    if horizon == 1:
        return
    lags = {name: lag + lead for name in names if (lag := lag_in_name(name))}
    if has_units:
        lags |= _shifted_responses(design, names, horizon, axis.take(design.rows))
    short = [f"{name!r} ({lag})" for name, lag in lags.items() if lag < horizon]
    if short:
        raise DataError(
            f"These lags are shorter than horizon={horizon}, so they are not known when a forecast "
            f"is made: {', '.join(short[:_LISTED])}. Use add_lags(..., lags=[{horizon}]) or longer "
            "ones. If the response is a lead, and they are known, give them other names."
        )


def _within_groups(design: Design, axis: TimeAxis) -> TimeAxis:
    """With the groups of the largest factor after the bar as its units."""
    assert design.effects is not None
    units = np.full(len(axis.ticks), -1)
    units[design.rows] = design.effects.codes[int(np.argmax(design.effects.counts))]
    return replace(axis, units=units)


def _lead(design: Design, axis: TimeAxis) -> int:
    """How far the response is ahead of its row, as ``y.shift(-3)`` is for a direct forecast.

    It then equals a later row of another column. Only its missing end tells that column from a
    lag of the response.
    """
    y = design.response
    is_source = design.data.columns.map(str).isin(_response_columns(design))
    has_response = design.data.loc[:, is_source].notna().all(axis=1).to_numpy()
    missing_end = int(axis.ticks.max() - axis.ticks[has_response].max())
    if not missing_end or len(np.unique(y)) < _FEWEST_VALUES:
        return 0
    unlagged = [not lag_in_name(str(label)) for label in design.data.columns]
    values = design.data.loc[:, unlagged].select_dtypes("number").to_numpy(float, na_value=np.nan)
    columns = DenseMatrix(values[:, ~np.isnan(values[axis.ticks == 0]).all(axis=0)])
    found = 0
    paired = np.ones(len(y), bool)
    for lead in range(1, min(missing_end, _LONGEST_LEAD) + 1):
        ahead = axis.earlier(-lead)[design.rows]
        paired &= ahead >= 0  # across a gap, a shift by rows leads further
        if paired.any() and len(_equal_columns(columns, ahead[paired], y[paired])):
            found = lead
    return found


def _shifted_responses(
    design: Design, names: list[str], horizon: int, axis: TimeAxis
) -> dict[str, int]:
    """The predictors that equal the response, or the one column that it is made of, at a short lag.

    They are looked at as the data has them, under their `names`, and as the formula computes them.
    """
    table = design.data.select_dtypes("number").rename(columns=str).iloc[design.rows]
    given = table.loc[:, table.columns.isin(names)]
    predictors = [
        (list(given.columns), DenseMatrix(given.to_numpy(float, na_value=np.nan))),
        (design.names, design.matrix.select(range(len(design.names)))),
    ]
    made_of = _response_columns(design)
    sources = table.loc[:, table.columns.isin(made_of) & (len(set(made_of)) == 1)]
    responses = [design.response, *sources.to_numpy(float, na_value=np.nan).T]
    found: dict[str, int] = {}
    for lag in range(1, min(horizon, len(design) - _GLANCE)):
        earlier = axis.earlier(lag)
        later = np.flatnonzero(earlier >= 0)
        for response, (labels, matrix) in product(responses, predictors):
            lagged = response[earlier[later]]
            if len(np.unique(lagged)) >= _FEWEST_VALUES:
                found |= {labels[place]: lag for place in _equal_columns(matrix, later, lagged)}
    return found


def _response_columns(design: Design) -> list[str]:
    return [] if design.response_recipe is None else design.response_recipe.columns


def _equal_columns(matrix: Matrix, rows: Ints, values: Floats) -> Ints:
    """The places of the columns that have these values in these rows."""
    likely = np.flatnonzero(_are_copies(matrix.take(rows[:_GLANCE]).dense(), values[:_GLANCE]))
    return np.asarray(likely[_are_copies(matrix.dense(likely)[rows], values)])


def _are_copies(X: Floats, values: Floats) -> Mask:
    """For each column of X. Either it or the (n,) values may have been stored as float32."""
    y = values[:, None]
    with np.errstate(over="ignore"):
        is_equal = (y == X) | (y.astype(np.float32) == X) | (y == X.astype(np.float32))
    return np.asarray(is_equal.all(axis=0))
