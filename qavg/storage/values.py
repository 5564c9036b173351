"""Records for the values that JSON lacks, in forms that depend on no version of pandas or numpy.

`scalar_record` takes single values, such as the dates and intervals that a factor's levels may be.
`pandas_record` takes indexes, Series and DataFrames. Each record's ``restored`` method gives the
value back. A record is a class that `core.stored` has registered for saving.
"""

import datetime
import decimal
import math
import uuid
import zoneinfo
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qavg.core.arrays import Floats
from qavg.core.stored import stored

Form = Literal[
    "float",
    "decimal",
    "uuid",
    "bytes",
    "date",
    "time",
    "datetime",
    "timestamp",
    "timedelta",
    "period",
    "datetime64",
    "timedelta64",
    "missing",
]


@stored("scalar")
@dataclass(frozen=True)
class TextValue:
    """A single value, written as text."""

    form: Form  # the value's type, which selects its parser in _READERS
    text: str
    unit: str = ""  # a time zone's name, or a period's or a duration's unit

    def restored(self) -> object:
        return _READERS[self.form](self.text, self.unit)


@stored("interval")
@dataclass(frozen=True)
class IntervalValue:
    """One of pandas' intervals, as `pd.cut` makes them."""

    left: float | pd.Timestamp | pd.Timedelta
    right: float | pd.Timestamp | pd.Timedelta
    closed: Literal["left", "right", "both", "neither"]

    def restored(self) -> object:
        return pd.Interval(self.left, self.right, self.closed)


@stored("long floats")
@dataclass(frozen=True)
class LongDoubleArray:
    """Long doubles, whose bytes depend on the system, as the sum of two arrays of doubles."""

    rounded: Floats  # the nearest doubles
    rest: Floats  # what the rounding lost

    @staticmethod
    def of(values: NDArray[np.generic]) -> "LongDoubleArray":
        rounded = values.astype(np.float64)
        rest = np.array(values.astype(np.longdouble) - rounded, np.float64)
        return LongDoubleArray(rounded, rest)

    def restored(self) -> object:
        return self.rounded.astype(np.longdouble) + self.rest


def scalar_record(value: object) -> TextValue | IntervalValue | None:
    """Return the record for a single value, or None if its type has none."""
    if value is pd.NA or value is pd.NaT:
        return TextValue("missing", str(value))
    if isinstance(value, float) and not math.isfinite(value):
        return TextValue("float", repr(value))
    if isinstance(value, decimal.Decimal):
        return TextValue("decimal", str(value))
    if isinstance(value, uuid.UUID):
        return TextValue("uuid", str(value))
    if isinstance(value, bytes):
        return TextValue("bytes", value.hex())
    if isinstance(value, pd.Interval):
        return IntervalValue(value.left, value.right, value.closed)
    return _time_record(value)


def _time_record(value: object) -> TextValue | None:
    """Return the record for a date, a time, a duration or a period; otherwise None."""
    if isinstance(value, datetime.datetime):
        form: Form = "timestamp" if isinstance(value, pd.Timestamp) else "datetime"
        return TextValue(form, value.isoformat(), _zone_name(value.tzinfo))
    if isinstance(value, datetime.date):
        return TextValue("date", value.isoformat())
    if isinstance(value, datetime.time):
        return TextValue("time", value.isoformat())
    if isinstance(value, datetime.timedelta):
        count, unit = _count_and_unit(pd.Timedelta(value).to_timedelta64())
        return TextValue("timedelta", count, unit)
    if isinstance(value, pd.Period):
        return TextValue("period", str(value.ordinal), value.freqstr)
    if isinstance(value, np.datetime64):
        return TextValue("datetime64", str(value))
    if isinstance(value, np.timedelta64):
        return TextValue("timedelta64", *_count_and_unit(value))
    return None


def _count_and_unit(duration: np.timedelta64) -> tuple[str, str]:
    """Return a duration as a whole number, in text, and the name of its unit."""
    unit, step = np.datetime_data(duration.dtype)
    return str(int(duration.astype(np.int64)) * step), unit


def _zone_name(zone: datetime.tzinfo | None) -> str:
    """Return a time zone's name, or "" if it has none. The ISO text then keeps the offset."""
    return str(getattr(zone, "key", None) or getattr(zone, "zone", None) or "")


def _timestamp(text: str, zone: str) -> pd.Timestamp:
    moment = pd.Timestamp(text)
    return moment.tz_convert(zoneinfo.ZoneInfo(zone)) if zone else moment


def _duration(text: str, unit: str) -> np.timedelta64:
    duration: np.timedelta64 = np.int64(text).astype(f"timedelta64[{unit}]")
    return duration


_READERS: dict[Form, Callable[[str, str], object]] = {
    "float": lambda text, _: float(text),
    "decimal": lambda text, _: decimal.Decimal(text),
    "uuid": lambda text, _: uuid.UUID(text),
    "bytes": lambda text, _: bytes.fromhex(text),
    "date": lambda text, _: datetime.date.fromisoformat(text),
    "time": lambda text, _: datetime.time.fromisoformat(text),
    "datetime": lambda text, zone: _timestamp(text, zone).to_pydatetime(),
    "timestamp": _timestamp,
    "timedelta": lambda text, unit: pd.Timedelta(_duration(text, unit)),
    "period": lambda text, unit: pd.Period(ordinal=int(text), freq=unit),
    "datetime64": lambda text, _: np.datetime64(text),
    "timedelta64": _duration,
    "missing": lambda text, _: pd.NaT if text == str(pd.NaT) else pd.NA,
}


@stored("column")
@dataclass(frozen=True, kw_only=True)
class StoredValues:
    """The values of an index, or of one column."""

    name: Hashable
    values: NDArray[np.generic] | list[object]  # an array for numbers
    is_object: bool  # if not, pandas infers the type of a list

    @staticmethod
    def of(column: pd.Index | pd.Series) -> "StoredValues":
        is_numeric = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
        return StoredValues(
            name=column.name,
            values=column.to_numpy() if is_numeric else column.tolist(),
            is_object=column.dtype == object,
        )

    def as_index(self) -> pd.Index:
        dtype = object if self.is_object else None
        index: pd.Index = pd.Index(self.values, dtype=dtype, name=self.name, tupleize_cols=False)
        return index

    def as_series(self) -> pd.Series:
        return self.as_index().to_series(index=pd.RangeIndex(len(self.values)))


@stored("index")
@dataclass(frozen=True, kw_only=True)
class StoredIndex:
    """A pandas Index or MultiIndex."""

    levels: list[StoredValues]  # several for a MultiIndex
    freq: str | None  # the name of a DatetimeIndex's frequency

    def restored(self) -> pd.Index:
        first, *others = (level.as_index() for level in self.levels)
        if others:
            return pd.MultiIndex.from_arrays([first, *others])
        return first if self.freq is None else _at_frequency(first, self.freq)


@stored("series")
@dataclass(frozen=True, kw_only=True)
class StoredSeries:
    index: pd.Index
    column: StoredValues

    def restored(self) -> pd.Series:
        return self.column.as_series().set_axis(self.index)


@stored("frame")
@dataclass(frozen=True, kw_only=True)
class StoredFrame:
    index: pd.Index
    headings: pd.Index  # the labels of the columns
    # If all the columns are floats, they are one array of the shape (columns, rows).
    columns: NDArray[np.float64] | list[StoredValues]

    def restored(self) -> pd.DataFrame:
        if isinstance(self.columns, np.ndarray):
            return pd.DataFrame(self.columns.T, self.index, self.headings)
        frame = pd.concat([column.as_series() for column in self.columns], axis=1)
        return frame.set_axis(self.index).set_axis(self.headings, axis=1)


def pandas_record(value: object) -> StoredIndex | StoredSeries | StoredFrame | None:
    """Return the record for an Index, a Series or a DataFrame; otherwise None."""
    if isinstance(value, pd.Index):
        levels = [StoredValues.of(value.get_level_values(level)) for level in range(value.nlevels)]
        return StoredIndex(levels=levels, freq=_frequency_name(value))
    if isinstance(value, pd.Series):
        return StoredSeries(index=value.index, column=StoredValues.of(value))
    if not isinstance(value, pd.DataFrame):
        return None
    if (value.dtypes == np.float64).all():
        return StoredFrame(
            index=value.index, headings=value.columns, columns=value.to_numpy(float).T
        )
    columns = [StoredValues.of(column) for _, column in value.items()]
    return StoredFrame(index=value.index, headings=value.columns, columns=columns)


def _frequency_name(index: pd.Index) -> str | None:
    """Return the name of the dates' frequency; None if it has holidays, which the name omits."""
    if not isinstance(index, pd.DatetimeIndex) or getattr(index.freq, "holidays", None):
        return None
    return index.freqstr


def _at_frequency(dates: pd.Index, freq: str) -> pd.Index:
    """Set the frequency of the dates, if pandas accepts its name."""
    try:
        return pd.DatetimeIndex(dates, freq=freq)
    except ValueError:  # the names of frequencies differ between versions of pandas
        return dates
