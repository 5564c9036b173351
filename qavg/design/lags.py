"""Lagged columns, for forecasting with any method."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from qavg.design import dates, options
from qavg.design.frame import Frame
from qavg.exceptions import DataError, DataWarning, _warn


def add_lags(
    data: Any, columns: Any = None, lags: int | Iterable[int] = 1, *, by: str | None = None
) -> pd.DataFrame:
    """Add the values of earlier rows, in columns named like ``x_lag1``.

    Parameters
    ----------
    data : DataFrame
        A row a date, in order. It is not changed.
    columns : str or list of str, optional
        By default, all of them.
    lags : int or list of int
        A number p means lags 1 to p. The first rows of a lag are NaN.
    by : str, optional
        For a panel: the column or index level of the units, within which lags are taken.

    Examples
    --------
    >>> print(add_lags({"y": [1, 2, 3]}, "y", [2]))
       y  y_lag2
    0  1     NaN
    1  2     NaN
    2  3     1.0
    """
    frame = Frame(data)
    listed = lags if isinstance(lags, Iterable) else range(1, options.count("lags", lags) + 1)
    steps = [options.count("lags", lag) for lag in listed]
    names = [n for n in frame.names if n != by] if columns is None else options.names(columns)
    chosen = frame.table.iloc[:, [frame.require(name) for name in names]].set_axis(names, axis=1)
    if by is None:
        _check_dates(dates.timeline(frame.table))
    else:
        chosen = chosen.groupby(_units(frame, by))
    added = {
        f"{name}_lag{step}": chosen[name].shift(step).array for name in names for step in steps
    }
    if clash := [name for name in added if name in frame]:
        raise DataError(f"The data already has a column {clash[0]!r}; rename it.")
    return pd.concat([frame.table, pd.DataFrame(added, frame.index)], axis=1)


def _units(frame: Frame, by: str) -> Any:
    table, is_level = frame.table, by in frame.index.names and by not in frame
    units = (
        table.index.get_level_values(by) if is_level else table.iloc[:, frame.require(by)]
    ).to_numpy()
    if is_level:
        table = table.droplevel(by) if table.index.nlevels > 1 else table.reset_index(drop=True)
    timeline = dates.timeline(table)
    for rows in pd.Series(units).groupby(units).indices.values():
        _check_dates(timeline[rows])
    return units


def _check_dates(index: pd.Index) -> None:
    dates.check_order(index)
    # Trading days skip holidays, and the row before is what is meant there.
    if (
        dates.is_dated(index)
        and dates.frequency(index) != pd.offsets.BDay()
        and len(gaps := dates.gaps(index))
    ):
        _warn(
            f"The dates have a gap at {gaps[0]}, so a lag there is from further back. Add the "
            "missing dates with reindex() first.",
            DataWarning,
        )
