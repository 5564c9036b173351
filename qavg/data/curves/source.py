"""Where a regression finds the curve that belongs to a row."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from qavg.data.curves import reading
from qavg.data.curves.reading import Curves, LongCurves
from qavg.exceptions import ArgumentError
from qavg.frames.frame import Frame


def column_names(curves: Any) -> list[str]:
    """The columns of the data that hold the curves, if `curves` is a list of those."""
    labels = isinstance(curves, list | tuple | pd.Index | range) and len(curves)
    return [str(c) for c in curves] if labels and all(map(pd.api.types.is_scalar, curves)) else []


@dataclass(frozen=True)
class Source:
    """Either columns of the data, or a store of curves that are matched by id or position."""

    columns: list[str]
    grid: Any
    store: Curves | None
    long: LongCurves | None  # its column names only
    for_new_rows: bool = False  # whether the store was given for prediction

    @staticmethod
    def of(curves: Any, grid: Any) -> "Source":
        if isinstance(curves, str) or curves is None:
            raise ArgumentError(
                "curves must be a list of column names, a wide frame or array, or LongCurves."
            )
        if columns := column_names(curves):
            return Source(columns, grid, None, None)
        long = reading.as_long(curves)
        return Source([], grid, reading.read(curves, grid), long and replace(long, data=None))

    @property
    def ids(self) -> pd.Index:
        return pd.Index([]) if self.store is None else self.store.ids

    def like(self, curves: Any) -> Any:
        """New curves in a plain frame are long if they have the fitted curves' columns."""
        if self.long and {self.long.id, self.long.time} <= set(reading.column_labels(curves)):
            return replace(self.long, data=curves)
        return curves

    def replaced(self, given: Any, store: Curves) -> "Source":
        return Source([], self.grid, store, reading.as_long(self.like(given)), True)

    def for_fit(self, frame: Frame) -> Curves:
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
            # Row labels of new data may repeat the training data's by accident.
            if not frame.is_part:
                raise ArgumentError("New rows need their curves: predict(newdata, curves=...).")
        return reading.match(self.store, frame, self.long, spare_ok=True)
