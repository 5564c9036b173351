"""What `stack` asks of a method, and what the kinds of method share."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints
from qavg.core.stored import stored
from qavg.data.design import Design
from qavg.data.forgetting import EffectiveCounts
from qavg.data.recipe import Recipe
from qavg.data.rows import Rows
from qavg.data.sparse_matrix import non_zeros
from qavg.exceptions import ArgumentError
from qavg.frames.tables import is_sparse


class Forecaster(Protocol):
    """A fitted method."""

    def predict(self, rows: Rows) -> object:
        """Anything that numpy reads as a value for each row. The rows are complete."""

    @property
    def adds_offset(self) -> bool: ...


class StackMember(Protocol):
    def fit(self, design: Design, tau: float, is_part: bool) -> Forecaster:
        """`is_part` if these are the training rows of a fold."""

    def settings(self, tau: float, y: Floats) -> Mapping[str, object]:
        """What was changed in the user's own object, to give it that quantile of y."""


@stored("table reader")
@dataclass(frozen=True)
class TableReader:
    """A `Reader` that keeps the new data beside its numbers, for a method that reads it itself."""

    recipe: Recipe
    keywords: ClassVar[tuple[str, ...]] = ()

    def read(self, newdata: object, more: Mapping[str, object]) -> Rows:
        if self.recipe.is_sparse and is_sparse(newdata):
            return self.recipe.apply(newdata)
        frame = self.recipe.frame_of(newdata)
        return replace(self.recipe.rows_of(frame), table=frame.table)


def table_of(rows: Rows) -> pd.DataFrame | None:
    return rows.used_data if isinstance(rows, Design) else rows.table


def some_rows(rows: Rows, places: Ints) -> Rows:
    table = table_of(rows)
    return Rows(
        matrix=rows.matrix.take(places),
        offset=rows.offset[places],
        index=rows.index[places],
        table=None if table is None else table.iloc[places],
    )


def predictors(rows: Rows, first: int) -> object:
    """A copy of the model's columns from `first` on, as an array or a sparse matrix."""
    columns = non_zeros(rows.matrix)
    if columns is None:
        return np.array(rows.matrix.dense()[:, first:], order="C")
    return columns[:, first:].tocsr()


def takes(function: Callable[..., object], keyword: str) -> bool:
    """Whether a call could name this keyword."""
    try:
        inspect.signature(function).bind_partial(**{keyword: None})
    except (TypeError, ValueError):  # the second, if it is compiled and shows no signature
        return False
    return True


def weighted(design: Design, takes_weights: bool) -> tuple[Design, Floats | None]:
    """The rows and the weights to fit with. Rows with copies can be repeated instead."""
    if (design.weights == 1).all():
        return design, None
    if takes_weights and (design.counted or design.forgetting is not None):
        return design, design.counts.copy().view(EffectiveCounts)
    if takes_weights:
        return design, design.weights.copy()
    if design.counted and (design.weights % 1 == 0).all():
        return design.take(np.repeat(np.arange(len(design)), design.weights.astype(int))), None
    raise ArgumentError(
        "it cannot be given the stack's weights. A function must take `weights`, and a regressor's "
        "fit `sample_weight`; or leave that method, or the weights, out."
    )
