"""`add_lags`: lagged columns, for forecasting with any method.

Lags are taken along the data's time axis, within each unit of a panel. Most of this file serves
``extend=True``, which appends rows for future periods and writes their times in the same form as
the data's.

On a `TimeAxis` (see `frames.time_axis`), a row's "tick" is the number of its period, and its "unit"
is the number of its series in a panel; either is -1 if it is missing. `lag_in_name` reads a lag
back from a column's name.
"""

import re
from dataclasses import replace
from itertools import chain
from typing import cast

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from qavg.core import checks, limits
from qavg.core.arrays import Ints
from qavg.core.types import Counts, Frequency, Names, Table, TimeKey
from qavg.data.entry_point import entry_point
from qavg.exceptions import DataError, LimitError
from qavg.frames.calendar import IRREGULAR
from qavg.frames.columns import read_column
from qavg.frames.dates import DIGIT_FORMATS
from qavg.frames.frame import Frame
from qavg.frames.keys import columns_of, levels_of
from qavg.frames.time_axis import TimeAxis, as_digits
from qavg.frames.time_guard import ColumnRoles
from qavg.frames.timing import TimeKeys, time_axis
from qavg.frames.values import is_long

_COPIES = 2  # of the lags: as they are shifted, and in the joined frame


@entry_point
def add_lags(
    data: Table,
    columns: Names | None = None,
    lags: Counts = 1,
    *,
    time: TimeKey | None = None,
    by: TimeKey | None = None,
    freq: Frequency | None = None,
    extend: bool = False,
    ragged: bool = False,
) -> pd.DataFrame:
    """Add the values of earlier periods, in columns named like ``x_lag1``.

    With `time`, or an index of dates, the rows may be in any order, and a lag is NaN where its
    period has no row. Otherwise a lag comes from the rows above, and rows that look out of order
    are refused.

    Parameters
    ----------
    data : DataFrame
        It is not changed, and the result keeps the order of its rows.
    columns : str or list of str, optional
        By default, all but those of `time` and `by`.
    lags : int or list of int
        A number p means lags 1 to p.
    time, by, freq : optional
        As in `rq`. Lags are taken within the units of `by`.
    extend : bool
        Add rows for the periods after each unit's last, as far as the shortest lag reaches. They
        are the rows to predict.
    ragged : bool
        A column whose last k periods are missing, as those of a series that is published late are,
        gets lags that are k longer, under their true names.

    Examples
    --------
    >>> print(add_lags({"year": [2021, 2018, 2020], "y": [3, 1, 2]}, time="year"))
       year  y  y_lag1
    0  2021  3     2.0
    1  2018  1     NaN
    2  2020  2     NaN
    """
    frame = Frame(data)
    keys = TimeKeys(time, by, freq)
    steps = _steps(lags)
    if columns is None:
        names = [name for name in frame.names if name not in keys.names]
    else:
        names = checks.names(columns)
    _check_size(len(frame), len(names) * len(steps))
    # Columns that are known to be measurements, and so must not be taken for the times.
    measured = names if columns is not None or len(names) == 1 else []
    axis = time_axis(frame.table, keys, ColumnRoles(measured))
    _check_axis(axis, keys)

    delays = dict.fromkeys(names, 0)
    if checks.flag("ragged", ragged):
        delays = {name: _late_by(frame.series(name), axis) for name in names}
    if checks.flag("extend", extend) and len(frame):
        table, axis = _extended(frame, axis, min(steps))
        frame = Frame(table)
    lags_by_name = {name: [step + delays[name] for step in steps] for name in names}
    return pd.concat([frame.table, _lagged(frame, lags_by_name, axis)], axis=1)


def _check_axis(axis: TimeAxis, keys: TimeKeys) -> None:
    """Refuse a time axis on which "one period earlier" is ambiguous."""
    axis.take(np.flatnonzero(axis.units >= 0))  # refuses a row without a date
    if keys.by is None and axis.units.any():
        raise DataError(
            "The index has several levels, as that of a panel does. Name the units, within which "
            f"lags are taken: by={list(axis.unit_names)}."
        )
    axis.refuse_repeats("add_lags")
    if axis.is_declared:
        axis.require_frequency()
    elif axis.has_times and (axis.has_gaps or axis.calendar.unit == IRREGULAR):
        raise DataError(
            f"The rows look like a series in {axis.source}, but one with gaps. If that is their "
            "time, name it with time=, and a lag across a gap is NaN. To take the row above in "
            f"any case, add freq={IRREGULAR!r}."
        )


def _late_by(column: pd.Series, axis: TimeAxis) -> int:
    """A column's publication delay: the periods after its last value; 0 if it is empty."""
    known = axis.ticks[column.notna().to_numpy()]
    return int(axis.ticks.max() - known.max()) if len(known) else 0


def _extended(frame: Frame, axis: TimeAxis, count: int) -> tuple[pd.DataFrame, TimeAxis]:
    """Append `count` periods to each unit, in rows that hold only their times and units."""
    latest_first = axis.order[::-1]
    units, first = np.unique(axis.units[latest_first], return_index=True)
    # The position of each unit's last row. `last` repeats those for each new period.
    ends = latest_first[first[units >= 0]]
    last = np.tile(ends, count)
    cells = len(last) * len(frame.names)
    limits.require_memory(cells * limits.FLOAT, f"{len(last):,} new rows", "Use shorter lags.")

    columns = columns_of(frame.table)
    added = {name: columns[name][last] for name in axis.unit_names}
    if axis.has_times or not axis.unit_names:
        later = [axis.calendar.after(axis.times[ends], step + 1) for step in range(count)]
        added |= _format_times(later[0].append(later[1:]), axis, columns)
    rows = np.append(np.arange(len(frame)), np.full(len(last), -1))
    values = [
        columns[name].append(added[name]).array
        if name in added
        else _taken(frame.series(name), rows)
        for name in frame.names
    ]
    index = _longer_index(frame.index, added, len(last))
    table = pd.DataFrame(dict(enumerate(values)), index).set_axis(frame.table.columns, axis=1)
    ticks = np.append(axis.ticks, axis.ticks[last] + np.arange(len(last)) // len(ends) + 1)
    return table, replace(axis, ticks=ticks, units=np.append(axis.units, axis.units[last]))


def _format_times(
    times: pd.Index, axis: TimeAxis, columns: dict[str, pd.Index]
) -> dict[str, pd.Index]:
    """The new times, for each column or index level that holds times, in that column's format."""
    if len(axis.names) == 2:  # a year, and its quarter or month
        periods = cast(pd.PeriodIndex, times)
        part = periods.quarter if periods.freqstr.startswith("Q") else periods.month
        return dict(zip(axis.names, [periods.year, part], strict=True))
    formatted = {}
    for name in set(axis.names) & set(columns):
        original = columns[name]
        if isinstance(original, pd.CategoricalIndex):
            original = pd.Index(np.asarray(original))
        # `axis.digits` is the format of dates that came as numbers, such as 202003.
        formatted[name] = as_digits(times, axis.digits)
        if original.inferred_type == "date":
            formatted[name] = pd.Index(cast(pd.DatetimeIndex, times).date)
        elif original.inferred_type == "string":
            formatted[name] = _as_text(times, original, axis.times)
    return formatted


def _as_text(times: pd.Index, texts: pd.Index, parsed: pd.Index) -> pd.Index:
    """Format times like the `texts`, whose `parsed` values show whether the day comes first."""
    if texts[0].isdigit():
        return as_digits(times, DIGIT_FORMATS.get(len(texts[0]), "")).astype(str)
    fields = re.match(r"(\d\d?)([-/.])\d\d?[-/.]", texts[0])
    if fields is None or not isinstance(parsed, pd.DatetimeIndex):
        return times.astype(str)
    is_day_first = (texts.str.extract(r"(\d+)", expand=False).astype(int) == parsed.day).all()
    form = fields[2].join(["%d", "%m", "%Y"] if is_day_first else ["%m", "%d", "%Y"])
    # The time of day is written only if some of the data's times are not at midnight.
    return cast(pd.DatetimeIndex, times).strftime(form + " %X" * (not parsed.is_normalized))


def _longer_index(index: pd.Index, added: dict[str, pd.Index], count: int) -> pd.Index:
    """Extend an index by `count` rows, with the times and units in `added`.

    Any other index goes on counting, and any other level of a MultiIndex is left empty.
    """
    blank = pd.Index([None] * count)
    if index.nlevels == 1:
        is_numbered = index.dtype.kind in "iuf" and index.notna().any()
        start = int(index.max()) + 1 if is_numbered else len(index)
        blank = pd.RangeIndex(start, start + count)
    levels = [
        level.append(added.get(name, blank)).rename(level.name)
        for name, level in levels_of(index).items()
    ]
    return levels[0] if index.nlevels == 1 else pd.MultiIndex.from_arrays(levels)


def _steps(lags: object) -> list[int]:
    """The lags asked for, in the order given."""
    wanted = lags if checks.is_sequence(lags) else range(1, checks.count("lags", lags) + 1)
    return [checks.count("lags", lag) for lag in checks.listed("lags", wanted)]


def _lagged(frame: Frame, lags_by_name: dict[str, list[int]], axis: TimeAxis) -> pd.DataFrame:
    """A frame of the lagged columns alone."""
    earlier = {step: axis.lagged_rows(step) for step in set(chain(*lags_by_name.values()))}
    added = {}
    for name, steps in lags_by_name.items():
        column = frame.series(name)
        for step in steps:
            added[f"{name}_lag{step}"] = _taken(column, earlier[step])
    for name in added:
        if name in frame:
            raise DataError(f"The data already has a column {name!r}; rename it.")
    return pd.DataFrame(added, frame.index)


def _taken(column: pd.Series, rows: Ints) -> ExtensionArray:
    """The column's values at `rows`, and a missing value where that is -1.

    Booleans, and integers too long for a float, get a nullable type, so that no value changes.
    """
    if column.dtype == bool:
        column = column.astype("boolean")
    if column.dtype in (np.int64, np.uint64) and is_long(read_column(column, str(column.name))):
        column = column.convert_dtypes()
    values: ExtensionArray = column.array.take(rows, allow_fill=True)
    return values


def lag_in_name(name: str) -> int | None:
    """How far back a column from `add_lags` reaches; None for any other name."""
    ending = re.search(r"(_lag\d+)+$", name)
    if ending is None:
        return None
    return sum(int(lag) for lag in re.findall(r"\d+", ending[0]))


def _check_size(rows: int, columns: int) -> None:
    """Refuse more lagged columns than the limits or the memory allow."""
    remedy = "Use fewer lags or columns."
    if columns > limits.MAX_COLUMNS:
        raise LimitError(
            f"That is {columns:,} lagged columns, and the limit is {limits.MAX_COLUMNS:,}. {remedy}"
        )
    limits.require_memory(_COPIES * rows * columns * limits.FLOAT, f"{columns:,} lags", remedy)
