"""The one time axis: each row's time, its unit, and the frequency.

They come from the options `time`, `by` and `freq`, or from an index of dates. Without either, the
rows are taken in the order given, if `time_guard` lets them pass.
"""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Ints
from qavg.core.lazy import lazy
from qavg.exceptions import ArgumentError, DataError
from qavg.frames import time_guard
from qavg.frames.calendar import IRREGULAR, Calendar
from qavg.frames.columns import group_codes, read_column
from qavg.frames.dates import DIGIT_FORMATS, as_times, is_dated
from qavg.frames.tables import as_table
from qavg.frames.time_guard import Roles

TIME_KEYS = "qavg.time"  # in a table's `attrs`: the keys that an evaluation hands to its methods
INDEX = "the index"  # the name of a level that has none
_MOST_NAMES = 8  # a longer list of texts has a value for each row


class TimeKeys(NamedTuple):
    """The options: names of columns or index levels, or a value for each row."""

    time: object = None
    by: object = None
    freq: object = None
    is_declared: bool = True  # False if the guard found them; they then stay in a formula's dot

    @property
    def are_given(self) -> bool:
        return self.time is not None or self.by is not None or self.freq is not None

    @property
    def names(self) -> list[str]:
        """The columns and index levels that they name."""
        return [*_names(self.time), *_names(self.by)]

    def within(self, table: object) -> "TimeKeys":
        """With those that are not given taken from the evaluation that handed over the table."""
        handed: TimeKeys | None = (
            table.attrs.get(TIME_KEYS) if isinstance(table, pd.DataFrame) else None
        )
        return self if handed is None or self.time is not None else self.filled_from(handed)

    def filled_from(self, other: "TimeKeys") -> "TimeKeys":
        given = {name: own for name, own in self._asdict().items() if own is not None}
        return other._replace(**given | {"is_declared": other.is_declared})


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeAxis:
    """The times of n rows, in the rows' own order."""

    times: pd.Index  # dates, numbers or ordered categories
    ticks: Ints  # each row's period, from 0; -1 if it has no time
    units: Ints  # each row's unit, from 0; -1 if it has none
    calendar: Calendar
    names: tuple[str, ...] = ()  # of the columns or index levels that hold the times
    unit_names: tuple[str, ...] = ()
    has_times: bool = True  # if not, `times` are the rows' numbers, and `ticks` their positions
    is_declared: bool = True  # False for a column that the guard found in order
    digits: str = ""  # the format of dates that came as numbers, such as 202003

    @property
    def source(self) -> str:
        """Where the times came from, for a message."""
        return (
            " and ".join(name if name == INDEX else repr(name) for name in self.names) or "`time`"
        )

    @lazy
    def order(self) -> Ints:
        """The rows by time, and within a period by unit."""
        return np.lexsort([self.units, self.ticks])

    @lazy
    def ranks(self) -> Ints:
        """Each row's place among the periods that have a row."""
        return np.unique(self.ticks, return_inverse=True)[1]

    @property
    def periods(self) -> pd.Index:
        """The time of each of those periods."""
        periods: pd.Index = self.times[np.unique(self.ticks, return_index=True)[1]]
        return periods

    @property
    def is_panel(self) -> bool:
        """Whether the rows are of several units, or some share their period."""
        return bool(np.ptp(self.units) or self.ranks.max() + 1 < len(self.ticks))

    @property
    def has_gaps(self) -> bool:
        """Whether some unit lacks a period between its first and its last."""
        rows = np.lexsort([self.ticks, self.units])
        rows = rows[self.units[rows] >= 0]
        return bool((np.diff(self.ticks[rows])[np.diff(self.units[rows]) == 0] > 1).any())

    def take(self, rows: Ints | slice) -> "TimeAxis":
        """Some rows, each of which must have a time."""
        if not isinstance(rows, slice) and len(rows) and (np.diff(rows) == 1).all():
            rows = slice(rows[0], rows[-1] + 1)  # which keeps the frequency of an index
        undated = np.count_nonzero(self.ticks[rows] < 0)
        if undated:
            raise DataError(
                f"{undated} rows have no date in {self.source}, so their order is not known. "
                "Fill in their dates, or drop them."
            )
        return replace(self, times=self.times[rows], ticks=self.ticks[rows], units=self.units[rows])

    def earlier(self, steps: int) -> Ints:
        """For each row, its unit's row so many periods before; -1 if there is none."""
        rows = np.flatnonzero((self.ticks >= 0) & (self.units >= 0))
        periods = pd.Index(pd.unique(self.ticks[rows]))

        def cells(ticks: Ints) -> pd.Index:
            places = periods.get_indexer(pd.Index(ticks))
            return pd.Index(np.asarray(self.units[rows] * (len(periods) + 1) + places, np.int64))

        found = np.full(len(self.ticks), -1)
        places = cells(self.ticks[rows]).get_indexer(cells(self.ticks[rows] - steps))
        found[rows] = np.append(rows, -1)[places]
        return found

    def repeated(self) -> Ints:
        """The rows whose unit has another above them in the same period."""
        is_again = pd.DataFrame({"unit": self.units, "tick": self.ticks}).duplicated().to_numpy()
        return np.flatnonzero(is_again & (self.ticks >= 0) & (self.units >= 0))

    def refuse_repeats(self, user: str) -> None:
        for row in self.repeated()[:1]:
            raise DataError(
                f"The rows have the period of {self.times[row]} more than once in {self.source}, "
                f"but {user} needs one row a date. For a panel, name the units with by=; otherwise "
                "aggregate the repeats, or give finer times."
            )

    def require_one_series(self, user: str) -> None:
        if self.is_panel and (np.ptp(self.units) or self.ranks.max() < len(self.ticks) / 2):
            raise DataError(
                f"{user} follows one series, but the data is a panel. Fit each unit's rows in turn."
            )
        self.refuse_repeats(user)

    def require_frequency(self) -> None:
        if self.calendar.unit == IRREGULAR and self.calendar.is_inferred:
            raise DataError(
                f"The times in {self.source} have no regular step, so a lag is not defined. Give "
                f"their freq=, or freq={IRREGULAR!r} to take each as one step after the last."
            )

    def following(self, count: int) -> pd.Index:
        """The labels of the periods after the last."""
        times = following(self.times[self.order[-1:]], self.calendar, count)
        if isinstance(self.times, pd.DatetimeIndex) and self.times.freq is not None:
            with suppress(ValueError):  # a change of the clocks may have moved a date
                times = pd.DatetimeIndex(times, freq=self.times.freq)
        return as_digits(times, self.digits)


class Timing:
    """A table's time axis, which is resolved once, when it is first needed."""

    def __init__(self, table: pd.DataFrame, keys: TimeKeys, roles: Roles) -> None:
        self.keys = keys
        self._table = table
        self._roles = roles._replace(takes_panel=True)

    @lazy
    def declared(self) -> TimeAxis | None:
        """From `time` or an index of dates. Nobody is refused for an index that goes unused."""
        with suppress(*([] if self.keys.are_given else [DataError])):
            return declared_axis(self._table, self.keys)
        return None

    @lazy
    def axis(self) -> TimeAxis:
        return self.declared or time_axis(self._table, self.keys, self._roles)

    def check(self, rows: Ints) -> None:
        """Refuse options that do not give each of these rows a time, and a unit one row a time."""
        axis = self.axis.take(rows)
        if self.keys.by is not None:
            axis.refuse_repeats("a unit")

    def within(self, units: Ints) -> TimeAxis:
        """For rows whose units are known otherwise."""
        return time_axis(self._table, self.keys._replace(by=units), self._roles)


def following(last: pd.Index, calendar: Calendar, count: int) -> pd.Index:
    """So many periods after the one time in `last`; or their numbers, if it has no frequency."""
    if calendar.unit == IRREGULAR or isinstance(last, pd.CategoricalIndex):
        return pd.RangeIndex(1, count + 1, name="step")
    later = [calendar.after(last, step + 1) for step in range(count)]
    return later[0].append(later[1:]).rename(last.name)


def as_digits(times: pd.Index, digits: str) -> pd.Index:
    if digits and isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        return times.strftime(digits).astype(np.int64)
    return times


def time_axis(table: pd.DataFrame, keys: TimeKeys, roles: Roles) -> TimeAxis:
    """The axis of a table's rows. The `roles` are for the guard."""
    declared = declared_axis(table, keys)
    if declared is not None:
        return declared
    if keys.freq is not None:
        raise ArgumentError("freq is the frequency of the rows' times; name those with time=.")
    units, unit_names = _units(table, keys.by)
    if keys.is_declared:  # otherwise an evaluation has checked the rows already
        columns = {name: own for name, own in columns_of(table).items() if name not in unit_names}
        if table.index.name is None:
            columns.pop(INDEX, None)
        found = time_guard.check_rows(columns, units, roles)
        if found.time:
            return _read(table, TimeKeys(found.time, found.by or keys.by, is_declared=False))
    return _by_position(table.index, units, unit_names)


def declared_axis(table: pd.DataFrame, keys: TimeKeys) -> TimeAxis | None:
    """None unless `time` is given, or the index has dates."""
    if isinstance(keys.time, TimeAxis):  # one method running another
        return keys.time
    if keys.time is not None:
        return _read(table, keys)
    levels = levels_of(table.index)
    if len(levels) > 1:  # an id such as 200107 would read as a month
        dated = [n for n, own in levels.items() if own.dtype.kind not in "iuf" and _are_dates(own)]
    else:
        dated = [name for name, own in levels.items() if _are_dates(own)]
    if len(dated) != 1:
        return None
    others = [name for name in levels if name not in dated]
    by = others if keys.by is None and others else keys.by
    return _read(table, keys._replace(time=dated[0], by=by))


def _are_dates(labels: pd.Index) -> bool:
    times = as_times(labels)
    return times is not None and is_dated(times) and len(times) > 0


def labels_of(table: pd.DataFrame, names: Collection[str]) -> pd.Index | None:
    """The times under these names, or else those of the index; None if it has none."""
    if names and set(names) <= set(columns_of(table, names)) - {INDEX}:
        times: pd.Index | None = _times(table, list(names))
    else:
        times = as_times(table.index, strict=True) if table.index.nlevels == 1 else None
    if times is not None and times.hasnans:
        raise DataError("Some of the new rows have no date. Fill in their dates, or drop them.")
    return times


def _times(table: pd.DataFrame, time: object) -> pd.Index:
    """The times that the option `time` names or gives."""
    given = _values(table, time, "time")
    times = as_times(given[0], strict=True) if len(given) == 1 else None
    if len(given) == 2 and all(own.dtype.kind in "iuf" for own in given):
        times = time_guard.year_and_part(*given)
    if times is None or (times.dtype.kind == "f" and np.isinf(times).any()):
        raise DataError(
            "The values of `time` have no order in time. Give one column of dates, numbers or "
            "ordered categories; or two of numbers, as in time=['year', 'month']."
        )
    return times


def _read(table: pd.DataFrame, keys: TimeKeys) -> TimeAxis:
    times = _times(table, keys.time)
    units, unit_names = _units(table, keys.by)
    places, uniques = times.factorize(sort=True)
    distinct = pd.Index(uniques)
    if not len(distinct):
        raise DataError("No row has a time. Give `time` a column of dates or numbers.")
    order = np.lexsort([places, units])
    order = order[places[order] >= 0]
    is_next = (np.diff(units[order]) == 0) & (np.diff(places[order]) > 0)
    pairs = np.array([places[order[:-1]], places[order[1:]]])[:, is_next]
    calendar = Calendar.of(times if times.equals(distinct) else distinct, keys.freq, pairs)

    given = _values(table, keys.time, "time")
    spells_dates = len(given) == 1 and given[0].dtype.kind in "iuf" and is_dated(times)
    return TimeAxis(
        times=times,
        ticks=np.append(calendar.ticks(distinct), -1)[places],
        units=units,
        calendar=calendar,
        names=tuple(_names(keys.time)),
        unit_names=unit_names,
        is_declared=keys.is_declared,
        digits=DIGIT_FORMATS[len(str(int(given[0].max())))] if spells_dates else "",
    )


def _by_position(index: pd.Index, units: Ints, unit_names: tuple[str, ...]) -> TimeAxis:
    order = np.argsort(units, kind="stable")
    labels = as_times(index) if index.nlevels == 1 else None
    if labels is not None:
        ranks = labels.factorize(sort=True)[0][order]
        moves = np.diff(ranks)[np.diff(units[order]) == 0].astype(float)
        if (moves <= 0).any():
            raise time_guard.refusal(
                moves,
                "The rows are not in order of their index, or it repeats. Name their times with "
                "time=, and a panel's units with by=. If they are in time order, use "
                "reset_index(drop=True).",
            )
    ticks = np.empty(len(index), np.int64)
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


def _units(table: pd.DataFrame, by: object) -> tuple[Ints, tuple[str, ...]]:
    if by is None:
        return np.zeros(len(table), np.int64), ()
    each = [read_column(own.to_series(), str(own.name)) for own in _values(table, by, "by")]
    codes = np.column_stack([group_codes(column, "by") for column in each])
    units = (
        np.unique(codes, axis=0, return_inverse=True)[1].ravel() if len(each) > 1 else codes[:, 0]
    )
    return np.where((codes < 0).any(axis=1), -1, units), tuple(_names(by))


def _names(key: object) -> list[str]:
    """Those in an option; none if it gives a value for each row."""
    if isinstance(key, list | tuple):
        are_names = all(isinstance(name, str) for name in key) and len(key) <= _MOST_NAMES
        return list(key) if are_names else []
    return [str(key)] if isinstance(key, str | int) else []


def _values(table: pd.DataFrame, key: object, option: str) -> list[pd.Index]:
    names = _names(key)
    if not names:
        given = as_table(pd.Series(key) if isinstance(key, pd.Index) else key, name=option)
        if given.shape != (len(table), 1):
            raise DataError(f"`{option}` must name a column, or have a value for each of the rows.")
        if isinstance(key, pd.Series) and key.index.is_unique and table.index.isin(key.index).all():
            given = given.reindex(table.index)
        return [_as_index(given.iloc[:, 0])]
    columns = columns_of(table, names)
    for name in names:
        if name not in columns:
            known = columns_of(table)
            advice = checks.suggestion(name, known) or " To name an index, use rename_axis()."
            raise DataError(
                f"`{option}` names {name!r}, which is no column or index level.{advice}"
            )
    return [columns[name] for name in names]


def columns_of(table: pd.DataFrame, names: Collection[str] | None = None) -> dict[str, pd.Index]:
    """The index's levels and the columns, by name: all, or at least those named."""
    places = [at for at, label in enumerate(table.columns) if names is None or str(label) in names]
    columns = {str(table.columns[at]): _as_index(table.iloc[:, at]) for at in places}
    return levels_of(table.index) | columns


def levels_of(index: pd.Index) -> dict[str, pd.Index]:
    unnamed = [INDEX] if index.nlevels == 1 else [f"level {at}" for at in range(index.nlevels)]
    return {
        unnamed[at] if name is None else str(name): index.get_level_values(at)
        for at, name in enumerate(index.names)
    }


def _as_index(column: pd.Series) -> pd.Index:
    values = column.to_numpy(float) if column.dtype == np.float16 else column.array
    return pd.Index(values, name=column.name, tupleize_cols=False)
