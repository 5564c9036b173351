"""pandas' indexes, Series and frames as records, which do not depend on its version."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qavg.core.stored import stored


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
    levels: list[StoredValues]
    freq: str | None  # of dates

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
    headings: pd.Index
    columns: (
        NDArray[np.float64] | list[StoredValues]
    )  # an array, with a row a column, if all are floats

    def restored(self) -> pd.DataFrame:
        if isinstance(self.columns, np.ndarray):
            return pd.DataFrame(self.columns.T, self.index, self.headings)
        frame = pd.concat([column.as_series() for column in self.columns], axis=1)
        return frame.set_axis(self.index).set_axis(self.headings, axis=1)


def as_record(value: object) -> StoredIndex | StoredSeries | StoredFrame | None:
    """None for a value of any other type."""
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
    """None if the name would stand for another calendar, as one without the holidays."""
    if not isinstance(index, pd.DatetimeIndex) or getattr(index.freq, "holidays", None):
        return None
    return index.freqstr


def _at_frequency(dates: pd.Index, freq: str) -> pd.Index:
    try:
        return pd.DatetimeIndex(dates, freq=freq)
    except ValueError:  # pandas changes its names
        return dates
