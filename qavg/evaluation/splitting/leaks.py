"""Guards a backtest against look-ahead: data that would not be known when a forecast is made.

`refuse_short_lags` looks for two mistakes. A predictor may be lagged by less than the horizon. Or
the response may be a lead, such as ``y.shift(-3)``, that is longer than the horizon. Both are
recognised by comparing columns with the shifted response, and a lag also by its name.

In a `TimeAxis`, `ticks` number the rows' periods, and a "unit" is one series of a panel.
`repeated()` lists the rows that repeat a unit's period. `design.rows` are the positions in
`design.data` of the rows that the model uses, and `design.effects` are its fixed effects.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.data.design.design import Design
from qavg.data.matrix import DenseMatrix, Matrix
from qavg.data.series.lags import lag_in_name
from qavg.exceptions import DataError
from qavg.frames.time_axis import TimeAxis

_LISTED = 10  # the most lags that a message names
_SCREENING_ROWS = 8  # columns are first compared on this many rows, which rules out most
_LONGEST_LEAD = 60  # in periods; longer leads of the response are not looked for
_FEWEST_VALUES = 5  # with fewer distinct values, a column could match the response by chance


def refuse_short_lags(design: Design, names: list[str], horizon: int, axis: TimeAxis) -> None:
    """Raise if a predictor's lag is shorter than the horizon, or the response's lead is longer.

    `names` are the data's columns that the methods predict from. `axis` has the times of all rows
    of `design.data`, including those that the design dropped.
    """
    if len(axis.repeated()) and design.effects is not None:
        axis = _with_groups_as_units(design, axis)
    can_shift = not len(axis.repeated())  # a unit must have at most one row in a period
    lead = _response_lead(design, axis) if can_shift else 0
    if lead > horizon:
        raise DataError(
            f"The response is another column's value {lead} periods later, so a window's last "
            f"responses are not known when a forecast is made. Pass horizon={lead}. If that "
            "column is a lag of the response, drop the last rows, which lack the response."
        )
    if horizon == 1:
        return
    # If the response is a lead, each predictor lies that many periods further behind it.
    lags = {name: lag + lead for name in names if (lag := lag_in_name(name))}
    if can_shift:
        lags |= _response_lags(design, names, horizon, axis.take(design.rows))
    short = [f"{name!r} ({lag})" for name, lag in lags.items() if lag < horizon]
    if short:
        raise DataError(
            f"These lags are shorter than horizon={horizon}, so they are not known when a forecast "
            f"is made: {', '.join(short[:_LISTED])}. Use add_lags(..., lags=[{horizon}]) or longer "
            "ones. If the response is a lead, and they are known, give them other names."
        )


def _with_groups_as_units(design: Design, axis: TimeAxis) -> TimeAxis:
    """Return the axis with new units: the groups of the fixed effect that has the most groups."""
    assert design.effects is not None
    units = np.full(len(axis.ticks), -1)
    units[design.rows] = design.effects.codes[int(np.argmax(design.effects.counts))]
    return replace(axis, units=units)


def _response_lead(design: Design, axis: TimeAxis) -> int:
    """Find how many periods the response is ahead of its row: 3 for ``y.shift(-3)``, or else 0.

    A lead equals a later row of another column. So does an ordinary response if that column is its
    lag, but only a lead is missing in the last periods of the data.
    """
    y = design.response
    is_source = design.data.columns.map(str).isin(_response_columns(design))
    has_response = design.data.loc[:, is_source].notna().all(axis=1).to_numpy()
    missing_end = int(axis.ticks.max() - axis.ticks[has_response].max())
    if not missing_end or len(np.unique(y)) < _FEWEST_VALUES:
        return 0
    # Lags are left out of the search: those named as lags, and those missing in the first period.
    unlagged = [not lag_in_name(str(label)) for label in design.data.columns]
    values = design.data.loc[:, unlagged].select_dtypes("number").to_numpy(float, na_value=np.nan)
    columns = DenseMatrix(values[:, ~np.isnan(values[axis.ticks == 0]).all(axis=0)])
    longest = 0
    paired = np.ones(len(y), bool)
    for lead in range(1, min(missing_end, _LONGEST_LEAD) + 1):
        ahead = axis.lagged_rows(-lead)[design.rows]
        paired &= ahead >= 0  # skip rows before a gap, where shift() reaches a later period
        if paired.any() and len(_equal_columns(columns, ahead[paired], y[paired])):
            longest = lead
    return longest


def _response_lags(
    design: Design, names: list[str], horizon: int, axis: TimeAxis
) -> dict[str, int]:
    """Find the predictors that equal the response at a lag below the horizon; return their lags.

    Both the data's columns in `names` and the columns of the design matrix are examined. If the
    response is computed from a single column, as log(y) is, lags of that column count too.
    """
    table = design.data.select_dtypes("number").rename(columns=str).iloc[design.rows]
    raw = table.loc[:, table.columns.isin(names)]
    predictors = [
        (list(raw.columns), DenseMatrix(raw.to_numpy(float, na_value=np.nan))),
        (design.names, design.matrix.select(range(len(design.names)))),
    ]
    made_of = _response_columns(design)
    sources = table.loc[:, table.columns.isin(made_of) & (len(set(made_of)) == 1)]
    responses = [design.response, *sources.to_numpy(float, na_value=np.nan).T]
    lags: dict[str, int] = {}
    for lag in range(1, min(horizon, len(design) - _SCREENING_ROWS)):
        earlier = axis.lagged_rows(lag)
        later = np.flatnonzero(earlier >= 0)
        for response, (labels, matrix) in product(responses, predictors):
            lagged = response[earlier[later]]
            if len(np.unique(lagged)) >= _FEWEST_VALUES:
                lags |= {labels[place]: lag for place in _equal_columns(matrix, later, lagged)}
    return lags


def _response_columns(design: Design) -> list[str]:
    """The names of the data's columns that the response is computed from."""
    return [] if design.response_recipe is None else design.response_recipe.columns


def _equal_columns(matrix: Matrix, rows: Ints, values: Floats) -> Ints:
    """The positions of the columns of `matrix` whose entries in `rows` equal `values`."""
    head = matrix.take(rows[:_SCREENING_ROWS]).dense()
    likely = np.flatnonzero(_are_copies(head, values[:_SCREENING_ROWS]))
    return np.asarray(likely[_are_copies(matrix.dense(likely)[rows], values)])


def _are_copies(X: Floats, values: Floats) -> Mask:
    """Whether each column of X (n, p) equals `values` (n,), if need be once rounded to float32."""
    y = values[:, None]
    with np.errstate(over="ignore"):
        is_equal = (y == X) | (y.astype(np.float32) == X) | (y == X.astype(np.float32))
    return np.asarray(is_equal.all(axis=0))
