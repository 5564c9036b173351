"""Where a functional regression finds the curve that belongs to each row.

The option `curves` either names columns of the data, or gives the curves separately. A
`CurveSource` remembers which, so that predictions find the curves of new rows in the same way.

Curves that are given separately are the "store". They came in long form, with a row for each point,
if `long` is set; otherwise in wide form, with a row for each curve (see `reading`). A wide store
has `columns` if it came as a frame, and none if it came as an array. `frame.is_part` marks rows
that an evaluation or a stack has split off from the whole data.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from qavg.core.stored import stored
from qavg.core.types import Table
from qavg.data.curves import reading
from qavg.data.curves.reading import Curves, LongCurves
from qavg.exceptions import ArgumentError
from qavg.frames.frame import Frame


def column_names(curves: object) -> list[str]:
    """The columns of the data that hold the curves, if `curves` is a list of those."""
    if not isinstance(curves, list | tuple | pd.Index | range):
        return []
    if not all(map(pd.api.types.is_scalar, curves)):
        return []
    return [str(label) for label in curves]


@dataclass(frozen=True, kw_only=True)
class CurveSource:
    """Either columns of the data, or a store of curves that are matched by id or position."""

    columns: list[str]  # the columns of the data that hold the curves; empty with a `store`
    grid: object  # the option `grid`, as given
    store: Curves | None = None  # curves that were given separately
    long: LongCurves | None = None  # if those were in long form: the names of the columns
    for_new_rows: bool = False  # whether the store was given for prediction

    @staticmethod
    def of(curves: object, grid: object) -> "CurveSource":
        """Read the options `curves` and `grid`."""
        if isinstance(curves, str) or curves is None:
            raise ArgumentError(
                "curves must be a list of column names, a wide frame or array, or LongCurves."
            )
        if columns := column_names(curves):
            return CurveSource(columns=columns, grid=grid)
        long = reading.as_long(curves)
        names_only = None if long is None else replace(long, data={})
        return CurveSource(columns=[], grid=grid, store=reading.read(curves, grid), long=names_only)

    @property
    def ids(self) -> pd.Index:
        return pd.Index([]) if self.store is None else self.store.ids

    @property
    def reserved(self) -> list[str]:
        """The columns of the data that hold curves or their ids, and so are not predictors."""
        return self.columns if self.long is None else [str(self.long.id)]

    def emptied(self) -> "CurveSource":
        """The source without its stored curves, but with their grid and column names."""
        if self.store is None:
            return self
        return replace(self, store=self.store.take(np.empty(0, np.int64)))

    def for_saving(self) -> "_SavedCurveSource":
        long = self.long
        return _SavedCurveSource(
            columns=self.columns,
            grid=None if self.grid is None else list(cast(Iterable[object], self.grid)),
            form=self.emptied().store,
            long=None if long is None else (long.id, long.time, long.value),
        )

    def like(self, curves: object) -> object:
        """Wrap new curves as `LongCurves` if they have the fitted ones' id and time columns."""
        if self.long and {self.long.id, self.long.time} <= set(reading.column_labels(curves)):
            return replace(self.long, data=cast(Table, curves))
        return curves

    def replaced(self, curves: object, store: Curves) -> "CurveSource":
        """The source for a prediction with its own `curves`, which were read into `store`."""
        long = reading.as_long(self.like(curves))
        return CurveSource(columns=[], grid=self.grid, store=store, long=long, for_new_rows=True)

    def for_fit(self, frame: Frame) -> Curves:
        """The curve of each training row."""
        if self.store is None:
            return reading.read_wide(frame, self.columns, self.grid)
        if frame.is_part and self.long is None and self.store.columns is None:
            raise ArgumentError(
                "An array of curves cannot follow the rows into a split. Put the curves in the "
                "data, and give their column names."
            )
        return reading.match(self.store, frame, self.long, spare_ok=False)

    def for_rows(self, frame: Frame) -> Curves:
        """The curves of new rows."""
        if self.store is None:
            return self.for_fit(frame)
        if self.long is None and not self.for_new_rows:
            if self.store.columns and all(name in frame for name in self.store.columns):
                return reading.read_wide(frame, self.store.columns, self.store.grid)
            # Wide curves are matched by row label, and the labels of new data may repeat the
            # training data's by accident. Only a part of that same data can be trusted.
            if not frame.is_part:
                raise ArgumentError("New rows need their curves: predict(newdata, curves=...).")
        return reading.match(self.store, frame, self.long, spare_ok=True)


@stored("curve source")
@dataclass(frozen=True, kw_only=True)
class _SavedCurveSource:
    """A `CurveSource` as a file holds it, without the training curves."""

    columns: list[str]
    grid: list[object] | None
    form: Curves | None  # a store without curves
    long: tuple[Hashable, Hashable, Hashable] | None  # the columns of ids, times and values

    def restored(self) -> CurveSource:
        long = None if self.long is None else LongCurves({}, *self.long)
        return CurveSource(columns=self.columns, grid=self.grid, store=self.form, long=long)
