"""Reading curves from users' tables, and matching them with the rows of the data.

In wide form, a table has a row for each curve and a column for each time. In long form
(`LongCurves`), it has a row for each observed point. `read` converts either to `Curves`, and
`match` picks the curve of each row of the data.

The times of wide curves come from the option `grid`, or else from column labels that are numbers,
dates or durations, or else are evenly spaced on [0, 1]. Labels that make this doubtful, such as an
id column, are refused. Dates become days since the first, and so do numbers that spell dates, such
as 20200301, even in `grid`.
"""

import math
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats, Ints
from qavg.core.stored import stored
from qavg.core.types import Table
from qavg.exceptions import ArgumentError, DataError
from qavg.frames.columns import as_numbers
from qavg.frames.dates import as_dates, is_dated
from qavg.frames.frame import Frame
from qavg.frames.tables import as_table, has_names, refuse_lazy, shape_of, to_pandas
from qavg.frames.values import Factor

# Column names such as day1, day2 form a pattern if this share of them, and at least this many,
# differ only in a number. With fewer than three there are no two steps to compare.
_MOSTLY = 0.75
_FEWEST_ALIKE = 3
# Steps may differ by this share of the shortest: labels rounded to whole numbers may be off by one.
_UNEVEN = 0.5
_DAY = pd.Timedelta(days=1)
_ID = re.compile(r"(.*[ _.])?id|index|unnamed: 0", re.IGNORECASE)
_NUMBERED = r"^(?P<before>.*?)(?P<number>\d+(?:\.\d+)?)(?P<after>\D*)$"

_IDS_SHOWN = 8  # in a message


@dataclass(frozen=True, eq=False)
class LongCurves:
    """Curves in long form: a row for each observed point, in any order.

    Parameters
    ----------
    data : DataFrame
    id, time, value : str
        Its columns. In `flqr`, a response's id is read from the column of the same name, or else
        from the index.
    allow_extra : bool
        Let `flqr` accept curves that have no response, such as those to be predicted later.

    Examples
    --------
    >>> points = {"fly": [1, 1, 2], "day": [1, 5, 3], "eggs": [0, 40, 22]}
    >>> LongCurves(points, id="fly", time="day", value="eggs").time
    'day'
    """

    data: Table
    id: Hashable = "id"
    time: Hashable = "time"
    value: Hashable = "value"
    allow_extra: bool = False


@stored("curves")
@dataclass(frozen=True)
class Curves:
    """Observed points, sorted by curve and then by time. A curve may have none."""

    ids: pd.Index  # (curves,)
    owner: Ints  # (points,): the position in `ids` of each point's curve
    times: Floats  # (points,)
    values: Floats  # (points,)
    grid: Floats | None = None  # the sorted times of the columns, if the curves came in wide form
    columns: list[str] | None = None  # the names of those columns, if they came in a frame
    labelled: bool = False  # whether the curves carried their own times
    origin: pd.Timestamp | None = None  # if the times are days since a date

    @property
    def sizes(self) -> Ints:
        """The number of points of each curve."""
        return np.bincount(self.owner, minlength=len(self.ids))

    def since(self, origin: pd.Timestamp | None) -> "Curves":
        """The curves with their times counted in days from another origin, if both are dated."""
        if origin is None or self.origin is None:
            return self
        if (origin.tz is None) != (self.origin.tz is None):
            raise DataError("Of the new and the fitted curves' dates, only one has a time zone.")
        days = (self.origin - origin) / _DAY
        return replace(self, times=self.times + days, origin=origin)

    def take(self, curves: Ints) -> "Curves":
        """The curves at these places, in the order given."""
        sizes = self.sizes
        starts = np.cumsum(sizes) - sizes
        owner = np.repeat(np.arange(len(curves)), sizes[curves])
        within = np.arange(len(owner)) - np.searchsorted(owner, owner)
        points = starts[curves][owner] + within
        return replace(
            self,
            ids=self.ids[curves],
            owner=owner,
            times=self.times[points],
            values=self.values[points],
        )


class _CurveTimes(NamedTuple):
    """The times of curves' points, as numbers."""

    values: Floats
    origin: pd.Timestamp | None = None  # if they are days since a date


def read(curves: object, grid: object = None) -> Curves:
    """Curves in long or in wide form. `grid` gives the times of wide ones."""
    long = as_long(curves)
    if long is not None:
        checks.refuse_unused(
            "for curves in long form, which carry their times", grid=grid is not None
        )
        return _read_long(long)
    framed = has_names(curves)
    table = to_pandas(curves) if framed else as_table(curves, math.prod(shape_of(grid)), "curves")
    frame = Frame(table, "curves")
    return read_wide(frame, frame.names, grid, framed)


def read_wide(frame: Frame, names: list[str], grid: object, framed: bool = True) -> Curves:
    """Read a curve from each row of these columns. NaN marks a point that was not observed.

    `framed` says whether the columns' names are the user's own, and so may be times.
    """
    from_labels = _times_in_names(names) if framed and grid is None else None
    times, origin = _grid(grid, len(names), from_labels)
    order = np.argsort(times)
    values = _finite(frame.numbers(names))[:, order]
    owner, place = np.nonzero(~np.isnan(values))
    return Curves(
        ids=frame.index,
        owner=owner,
        times=times[order][place],
        values=values[owner, place],
        grid=times[order],
        columns=[names[column] for column in order] if framed else None,
        labelled=from_labels is not None,
        origin=origin,
    )


def _read_long(long: LongCurves) -> Curves:
    """Sort the observed points by id and time, and refuse a repeated time within a curve."""
    frame = Frame(long.data, "curves")
    owner, ids = pd.factorize(frame.series(str(long.id)), sort=True)
    times, origin = _long_times(frame, str(long.time))
    values = _finite(as_numbers(frame[str(long.value)], str(long.value)))
    seen = ~np.isnan(values)
    lost = seen & ((owner < 0) | np.isnan(times))
    if lost.any():
        raise DataError(f"{lost.sum()} points of the curves have no id or no time; drop them.")
    order = np.flatnonzero(seen)[np.lexsort([times[seen], owner[seen]])]
    owner = owner[order]
    times = times[order]
    twice = (np.diff(owner) == 0) & (np.diff(times) == 0)
    if twice.any():
        repeating = ids[np.unique(owner[1:][twice])]
        raise DataError(
            f"These curves have a repeated time: {listed(repeating)}. "
            f"Average the repeats, with groupby([{long.id!r}, {long.time!r}]).mean()."
        )
    return Curves(
        ids=pd.Index(ids, name=long.id),
        owner=owner,
        times=times,
        values=values[order],
        labelled=True,
        origin=origin,
    )


def match(curves: Curves, frame: Frame, long: LongCurves | None, spare_ok: bool) -> Curves:
    """The curve of each row of the frame: by id, or by position for an array.

    `long` names the column of ids, if the curves were in long form. `spare_ok` allows curves that
    belong to no row.
    """
    ids = _row_ids(frame, long)
    # Wide curves without `columns` came as an array, which has no ids.
    if long is None and (curves.columns is None or curves.ids.equals(ids)):
        if len(curves.ids) != len(frame):
            raise DataError(
                f"There are {len(curves.ids)} curves for {len(frame)} rows. An array goes by "
                "position; to match by id, put the curves in the data and name their columns."
            )
        return curves
    if not curves.ids.is_unique:
        raise DataError(
            f"These ids have two curves: {listed(curves.ids[curves.ids.duplicated()])}."
        )
    places = curves.ids.get_indexer(ids)
    if (places < 0).any():
        raise DataError(
            f"These ids have a row in the data but no curve: {listed(ids[places < 0])}. Drop "
            "those rows, or pass their curves with curves=."
        )
    spare = curves.ids.delete(places)
    # `frame.is_part` marks rows that an evaluation or a stack has split off from the whole data, so
    # the other rows' curves are left over.
    may_be_spare = spare_ok or frame.is_part or (long is not None and long.allow_extra)
    if len(spare) and not may_be_spare:
        raise DataError(
            f"These ids have a curve but no row in the data: {listed(spare)}. Drop those curves, "
            "or pass LongCurves(..., allow_extra=True)."
        )
    return curves.take(places)


def _row_ids(frame: Frame, long: LongCurves | None) -> pd.Index:
    """The column or the index level that is named like the curves' ids; or else the index."""
    if long is None:
        return frame.index
    if str(long.id) in frame:
        ids: pd.Index = pd.Index(frame.series(str(long.id)))
        return ids
    if long.id in frame.index.names:
        # The stubs take only text and numbers as a level's name.
        return frame.index.get_level_values(cast(str, long.id))
    return frame.index


def as_long(curves: object) -> LongCurves | None:
    """`curves` as `LongCurves`, if it is one or has the columns id, time and value; else None."""
    if isinstance(curves, LongCurves):
        return curves
    is_long = {"id", "time", "value"} <= set(column_labels(curves))
    return LongCurves(cast(Table, curves)) if is_long else None


def column_labels(curves: object) -> list[Hashable]:
    """The labels of a table's columns; none for an array."""
    refuse_lazy(curves, "curves")
    if isinstance(curves, dict):
        return list(curves)
    return list(getattr(curves, "column_names", getattr(curves, "columns", ())))


def listed(ids: Iterable[object]) -> str:
    """The first few ids, for a message."""
    return checks.first_few([str(each) for each in ids], _IDS_SHOWN)


def _finite(values: Floats) -> Floats:
    """Return the values, after refusing infinite ones."""
    if np.isinf(values).any():
        raise DataError(f"The curves hold {np.isinf(values).sum()} infinite values; make them NaN.")
    return values


def _grid(grid: object, count: int, from_labels: _CurveTimes | None) -> _CurveTimes:
    """The times of wide curves: from `grid`, else the column labels, else even steps on [0, 1].

    Numbers that spell dates, as 20200301 does, become days since the first of them.
    """
    if grid is not None:
        chosen = _grid_times(grid)
    else:
        chosen = from_labels or _CurveTimes(np.linspace(0, 1, count))
    times = chosen.values
    valid = times.dtype.kind in "fiu" and times.shape == (count,) and np.isfinite(times).all()
    if not valid or len(np.unique(times)) < max(count, 2):
        raise ArgumentError(
            f"Wide curves need two or more columns, and `grid` a distinct number for each of the "
            f"{count}. For a frame of id, time and value, use qavg.LongCurves."
        )
    times = times.astype(float)
    return _from_numbers(times) if chosen.origin is None else _CurveTimes(times, chosen.origin)


def _grid_times(grid: object) -> _CurveTimes:
    """The user's grid as an array, unchecked, with dates and durations in days."""
    values = np.asarray(grid)
    if values.ndim == 1 and values.dtype.kind not in "fiu":
        moments = as_dates(pd.Index(cast(Sequence[object], grid)))
        if is_dated(moments):
            return _in_days(moments)
    return _CurveTimes(values)


def _times_in_names(names: list[str]) -> _CurveTimes | None:
    """The times that the columns' names stand for, if they do."""
    times = times_of(names)
    _refuse_stray_columns(names)
    if times is None:
        _refuse_uneven(names)
    return times


def times_of(labels: list[str]) -> _CurveTimes | None:
    """The labels as numbers, dates or durations; None if they are just names."""
    numbers = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").to_numpy(float)
    if np.isfinite(numbers).all():
        return _from_numbers(numbers)
    moments = as_dates(pd.Index(labels))
    return _in_days(moments) if is_dated(moments) else None


def _long_times(frame: Frame, name: str) -> _CurveTimes:
    """The times of long curves, with durations in days. Dates are refused as ambiguous."""
    column = frame.series(name)
    if column.dtype.kind == "m":
        return _in_days(cast(pd.TimedeltaIndex, as_dates(pd.Index(column))))
    value = frame[name]
    if isinstance(value, Factor) and value.kind == "date":
        raise DataError(
            f"The curves' times, {name!r}, are dates, which could count from one day or from each "
            "curve's own start. Subtract the start that you mean; durations count in days."
        )
    return _from_numbers(_finite(as_numbers(value, name)))


def _in_days(moments: pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex) -> _CurveTimes:
    """Dates as days since the first, and durations as days."""
    if isinstance(moments, pd.TimedeltaIndex):
        return _CurveTimes(np.asarray(moments / _DAY))
    stamps = moments.to_timestamp() if isinstance(moments, pd.PeriodIndex) else moments
    origin = stamps.min()
    return _CurveTimes(np.asarray((stamps - origin) / _DAY), origin)


def _from_numbers(numbers: Floats) -> _CurveTimes:
    """Numbers as they are, unless they spell dates, as 20200301 does."""
    moments = as_dates(pd.Index(numbers))
    return _in_days(moments) if is_dated(moments) and not moments.hasnans else _CurveTimes(numbers)


def _refuse_stray_columns(labels: list[str]) -> None:
    """Refuse a column that is named like an id, or that is not a time where most others are."""
    strays = [label for label in labels if _ID.fullmatch(label)]
    if not strays and times_of(labels) is None:
        timeless = [label for label in labels if times_of([label]) is None]
        strays = timeless if 2 * len(timeless) < len(labels) else []
    if strays:
        raise DataError(
            f"The column {strays[0]!r} is not labelled by a time, as the curves' points are. Make "
            "it the index, or leave it out; if it is a point, give every column's time in grid=."
        )


def _refuse_uneven(labels: list[str]) -> None:
    """Refuse names such as day1, day2, day7, which the default even grid would contradict."""
    parts = pd.Series(labels, dtype=object).str.extract(_NUMBERED)
    forms = parts["before"] + "#" + parts["after"]
    alike = forms.isin(forms.mode()[:1])
    if alike.sum() < max(_FEWEST_ALIKE, _MOSTLY * len(labels)):
        return
    if not alike.all():
        raise DataError(
            f"The column {labels[alike.argmin()]!r} is not named like the others, so it may be "
            "no point of the curves. Leave it out, or give their times in grid=."
        )
    steps = np.diff(parts["number"].astype(float))
    if np.ptp(steps) > _UNEVEN * np.abs(steps).min():
        raise DataError(
            f"The curves' columns, {labels[0]!r} to {labels[-1]!r}, have numbers in their names "
            "that are not evenly spaced. Give their times in grid=."
        )
