"""New curves, and new rows with their curves, in the terms of the fitted ones."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import pandas as pd

from qavg.core.arrays import Floats
from qavg.core.stored import stored
from qavg.data.curves import labels, reading
from qavg.data.curves.reading import Curves
from qavg.data.curves.source import CurveSource
from qavg.data.recipe import Recipe
from qavg.data.rows import Rows
from qavg.exceptions import ArgumentError
from qavg.frames.frame import Frame
from qavg.methods.flqr.components import PrincipalComponents


@stored("curve basis", shared=True)
@dataclass(frozen=True, kw_only=True)
class CurveBasis:
    """Principal components, and the form in which their curves came."""

    components: PrincipalComponents
    grid: Floats | None  # of the curves as given, if they were wide
    columns: list[str] | None  # if they were a wide frame
    labelled: bool  # whether their times came with them
    origin: pd.Timestamp | None  # if the times are days since a date

    def read(self, curves: object, grid: object = None) -> Curves:
        """New curves. Wide ones are on the fitted grid, unless they have times of their own."""
        if grid is not None or reading.as_long(curves) is not None:
            return reading.read(curves, grid).since(self.origin)
        names = [str(label) for label in reading.column_labels(curves)]
        if self.columns and set(self.columns) <= set(names):
            return reading.read_wide(Frame(curves, "curves"), self.columns, self.grid)
        if self._are_times(names):
            return reading.read(curves).since(self.origin)
        if self.grid is None:
            raise ArgumentError(
                "The fitted curves were in long form; give these so, or pass grid=."
            )
        if self.columns and names:  # this names the column that is missing
            return reading.read_wide(Frame(curves, "curves"), self.columns, self.grid)
        return reading.read(curves, self.grid)

    def _are_times(self, names: list[str]) -> bool:
        """Whether these labels are times on the fitted scale, and not just the columns' numbers."""
        times = labels.times_of(names) if names else None
        if times is None or (times.origin is None) != (self.origin is None):
            return False
        if names == [str(place) for place in range(len(names))]:
            return self.labelled and self.grid is not None and len(names) != len(self.grid)
        low, high = self.components.grid[[0, -1]]
        within = low <= times.values.min() and times.values.max() <= high
        return self.labelled or (self.columns is None and bool(within))


@stored("curve reader")
@dataclass(frozen=True, kw_only=True)
class CurveReader:
    """The `Reader` whose rows have a formula's columns, and then the first scores of a curve."""

    recipe: Recipe
    basis: CurveBasis
    source: CurveSource
    scores: int
    keywords: ClassVar[tuple[str, ...]] = ("curves",)

    def read(self, newdata: object, more: Mapping[str, object]) -> Rows:
        source = self.source
        given = more.get("curves")
        if given is not None:
            source = source.replaced(given, self.basis.read(source.like(given)))
        frame = self.recipe.frame_of(pd.DataFrame(index=source.ids) if newdata is None else newdata)
        rows = self.recipe.rows_of(frame)
        scores = self.basis.components.score(source.for_rows(frame))
        return replace(rows, matrix=rows.matrix.beside(scores[:, : self.scores]))
