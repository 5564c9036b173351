"""A table's time axis, from the options `time`, `by` and `freq`, or from an index of dates.

`TimeKeys` holds those options, and `time_axis` builds the `TimeAxis`. With neither `time` nor an
index of dates, the rows are taken in the order given, if `time_guard` lets them pass. `Timing`
defers all this until a method needs the order of the rows, since most fits do not. `labels_of`
reads the times of new rows.

A "unit" is one series of a panel, and "the guard" is `time_guard`, whose `ColumnRoles` say which
columns cannot be times and which may be units. An "evaluation", such as `backtest`, fits methods to
subsets of the rows, and passes its keys to them in the table's `attrs`.
"""

from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints
from qavg.core.lazy import lazy
from qavg.exceptions import ArgumentError, DataError
from qavg.frames import time_guard
from qavg.frames.calendar import Calendar
from qavg.frames.dates import DIGIT_FORMATS, as_times, is_dated
from qavg.frames.keys import INDEX, columns_of, levels_of, names_in, units_of, values_of
from qavg.frames.time_axis import TimeAxis
from qavg.frames.time_guard import ColumnRoles

TIME_KEYS = "qavg.time"  # in a table's `attrs`: the keys that an evaluation hands to its methods


class TimeKeys(NamedTuple):
    """The options `time`, `by` and `freq`."""

    time: object = None  # names of columns or index levels, a value for each row, or a TimeAxis
    by: object = None  # a panel's units: names, or a value for each row
    freq: object = None  # as `Calendar.of` takes it
    # False if the keys were inferred, and not given by the user. Their columns then remain among
    # the predictors of ``y ~ .``.
    is_declared: bool = True

    @property
    def are_given(self) -> bool:
        return self.time is not None or self.by is not None or self.freq is not None

    @property
    def names(self) -> list[str]:
        """The columns and index levels that `time` and `by` name."""
        return [*names_in(self.time), *names_in(self.by)]

    def inherit_from(self, table: object) -> "TimeKeys":
        """Without `time`, fill in the options from those that an evaluation left in `table`."""
        inherited: TimeKeys | None = (
            table.attrs.get(TIME_KEYS) if isinstance(table, pd.DataFrame) else None
        )
        return self if inherited is None or self.time is not None else self.filled_from(inherited)

    def filled_from(self, other: "TimeKeys") -> "TimeKeys":
        """These options, with `is_declared` and each one that is None taken from `other`."""
        given = {name: value for name, value in self._asdict().items() if value is not None}
        return other._replace(**given | {"is_declared": other.is_declared})


class Timing:
    """A table's time axis, which is resolved once, when it is first needed."""

    def __init__(self, table: pd.DataFrame, keys: TimeKeys, roles: ColumnRoles) -> None:
        self.keys = keys
        self._table = table
        # Let the guard accept a panel that it recognises by a column "year".
        self._roles = roles._replace(takes_panel=True)

    @lazy
    def declared(self) -> TimeAxis | None:
        """The axis from `time` or an index of dates; None if there is neither.

        If no option was given, a faulty index gives None and no error, since it may go unused.
        """
        with suppress(*([] if self.keys.are_given else [DataError])):
            return _declared_axis(self._table, self.keys)
        return None

    @lazy
    def axis(self) -> TimeAxis:
        """The `declared` axis, or else the order of the rows, which the guard may refuse."""
        return self.declared or time_axis(self._table, self.keys, self._roles)

    @lazy
    def dated(self) -> TimeAxis | None:
        """The `declared` axis, or else that of a column of dates which rise from row to row."""
        if self.declared is not None:
            return self.declared
        others = self._table.select_dtypes(exclude=["number", "bool"])
        if not any(_are_dates(column[:1]) for column in columns_of(others).values()):
            return None
        with suppress(DataError):
            if is_dated(self.axis.times):
                return self.axis
        return None

    def check(self, rows: Ints) -> None:
        """Refuse these rows if one has no time or, given `by`, a unit has two in one period."""
        axis = self.axis.take(rows)
        if self.keys.by is not None:
            axis.refuse_repeats("a unit")

    def axis_for_units(self, units: Ints) -> TimeAxis:
        """The axis under the (n,) codes `units`, in place of the option `by`."""
        return time_axis(self._table, self.keys._replace(by=units), self._roles)


def time_axis(table: pd.DataFrame, keys: TimeKeys, roles: ColumnRoles) -> TimeAxis:
    """The axis of a table's rows: the declared one, one that the guard finds, or their order."""
    declared = _declared_axis(table, keys)
    if declared is not None:
        return declared
    if keys.freq is not None:
        raise ArgumentError("freq is the frequency of the rows' times; name those with time=.")
    units, unit_names = units_of(table, keys.by)
    if keys.is_declared:  # otherwise an evaluation has checked the rows already
        columns = {name: col for name, col in columns_of(table).items() if name not in unit_names}
        if table.index.name is None:
            columns.pop(INDEX, None)
        found = time_guard.check_rows(columns, units, roles)
        if found.time:
            return _build_axis(table, TimeKeys(found.time, found.by or keys.by, is_declared=False))
    return _by_position(table.index, units, unit_names)


def labels_of(table: pd.DataFrame, names: Collection[str]) -> pd.Index | None:
    """The times of new rows, from the columns `names` or else the index; None if it has none."""
    if names and set(names) <= set(columns_of(table, names)) - {INDEX}:
        times: pd.Index | None = _parse_times(table, list(names))
    else:
        times = as_times(table.index, strict=True) if table.index.nlevels == 1 else None
    if times is not None and times.hasnans:
        raise DataError("Some of the new rows have no date. Fill in their dates, or drop them.")
    return times


def _declared_axis(table: pd.DataFrame, keys: TimeKeys) -> TimeAxis | None:
    """The axis from `time`, or from the one level of the index that has dates; else None.

    In the second case the other levels of the index are the units, unless `by` is given.
    """
    if isinstance(keys.time, TimeAxis):  # from a method that runs another on its own axis
        return keys.time
    if keys.time is not None:
        return _build_axis(table, keys)
    levels = levels_of(table.index)
    candidates = list(levels)
    if len(levels) > 1:  # an id such as 200107 would read as a month
        candidates = [name for name in levels if levels[name].dtype.kind not in "iuf"]
    dated = [name for name in candidates if _are_dates(levels[name])]
    if len(dated) != 1:
        return None
    others = [name for name in levels if name not in dated]
    by = others if keys.by is None and others else keys.by
    return _build_axis(table, keys._replace(time=dated[0], by=by))


def _are_dates(labels: pd.Index) -> bool:
    times = as_times(labels)
    return times is not None and is_dated(times) and len(times) > 0


def _parse_times(table: pd.DataFrame, time: object) -> pd.Index:
    """The times that the option `time` names or gives."""
    columns = values_of(table, time, "time")
    times = as_times(columns[0], strict=True) if len(columns) == 1 else None
    if len(columns) == 2 and all(column.dtype.kind in "iuf" for column in columns):
        times = time_guard.year_and_part(*columns)
    if times is None or (times.dtype.kind == "f" and np.isinf(times).any()):
        raise DataError(
            "The values of `time` have no order in time. Give one column of dates, numbers or "
            "ordered categories; or a year and its month or quarter, as in time=['year', 'month']."
        )
    if times.dtype.kind == "f" and _have_parts_as_decimals(times.dropna().to_numpy()):
        raise DataError(
            f"Times such as {times.max()} seem to have a quarter or a month after the point. Give "
            "those in a column of their own, as in time=['year', 'quarter']."
        )
    return times


def _have_parts_as_decimals(times: Floats) -> bool:
    """Whether the decimals are quarters or months: 2019.4 then 2020.1, or 2019.12 then 2020.01."""
    hundredths = set((times % 1 * 100).round(1).tolist())
    return hundredths in ({10, 20, 30, 40}, set(range(1, 13))) and bool(np.ptp(times // 1))


def _build_axis(table: pd.DataFrame, keys: TimeKeys) -> TimeAxis:
    """Build the axis for keys that have a `time`: parse it, find its calendar, and number it."""
    times = _parse_times(table, keys.time)
    units, unit_names = units_of(table, keys.by)
    positions, uniques = times.factorize(sort=True)
    distinct = pd.Index(uniques)
    if not len(distinct):
        raise DataError("No row has a time. Give `time` a column of dates or numbers.")
    pairs = _consecutive(positions, units)
    calendar = Calendar.of(times if times.equals(distinct) else distinct, keys.freq, pairs)

    columns = values_of(table, keys.time, "time")
    spells_dates = len(columns) == 1 and columns[0].dtype.kind in "iuf" and is_dated(times)
    return TimeAxis(
        times=times,
        # A missing time has the position -1, which picks the -1 that is appended.
        ticks=np.append(calendar.ticks(distinct), -1)[positions],
        units=units,
        calendar=calendar,
        names=tuple(names_in(keys.time)),
        unit_names=unit_names,
        is_declared=keys.is_declared,
        digits=DIGIT_FORMATS[len(str(int(columns[0].max())))] if spells_dates else "",
    )


def _consecutive(positions: Ints, units: Ints) -> Ints:
    """The (2, m) `positions` of each two consecutive times of one unit, which judge a calendar.

    A position of -1 is a missing time.
    """
    width = positions.max() + 1
    cells = np.sort((units * width + positions)[positions >= 0])
    is_same_unit = np.diff(cells // width) == 0
    cells %= width
    is_next = is_same_unit & (cells[1:] > cells[:-1])
    return np.array([cells[:-1][is_next], cells[1:][is_next]])


def _by_position(index: pd.Index, units: Ints, unit_names: tuple[str, ...]) -> TimeAxis:
    """The axis on which each row is one period after the last of its unit.

    An index that has an order must rise within each unit.
    """
    order = np.argsort(units, kind="stable")
    labels = as_times(index) if index.nlevels == 1 else None
    if labels is not None:
        ranks = labels.factorize(sort=True)[0][order]
        diffs = np.diff(ranks)[np.diff(units[order]) == 0].astype(float)
        if (diffs <= 0).any():
            raise time_guard.order_error(
                diffs,
                "The rows are not in order of their index, or it repeats. Name their times with "
                "time=, and a panel's units with by=. If they are in time order, use "
                "reset_index(drop=True).",
            )
    ticks = np.empty(len(index), np.int64)
    # Each row's position among the rows of its unit.
    ticks[order] = np.arange(len(index)) - np.searchsorted(units[order], units[order])
    if labels is None or isinstance(labels, pd.CategoricalIndex) or units.any():
        labels = pd.RangeIndex(len(index))
    return TimeAxis(
        times=labels,
        ticks=ticks,
        units=units,
        calendar=Calendar.of(labels if len(labels) else pd.RangeIndex(1), None),
        names=tuple(levels_of(index))[:1],
        unit_names=unit_names,
        has_times=False,
        is_declared=False,
    )
