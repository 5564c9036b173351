"""What `stack` asks of a method, and what the kinds of method share.

A member that is a function of ``(formula, data, tau)``: one of this package's, or the user's.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints
from qavg.core.stored import stored
from qavg.data.design.design import Design
from qavg.data.design.forgetting import EffectiveCounts
from qavg.data.design.recipe import Recipe
from qavg.data.matrix import Rows
from qavg.data.sparse_matrix import non_zeros
from qavg.ensemble.learners import Learner
from qavg.exceptions import ArgumentError
from qavg.frames.frame import PART
from qavg.frames.tables import is_sparse
from qavg.model.model import AnyModel
from qavg.model.predictor import Predictor
from qavg.results.fitted.base import Result, check_target
from qavg.results.fitted.series import follows_time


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


@stored("handover")
@dataclass(frozen=True, kw_only=True)
class MemberInputs:
    """How rows are handed to a function."""

    formula: str | None  # None for a sparse X, which goes on as ``(y, X)``
    first_column: int  # of that X, in the model matrix
    hidden: list[str]  # columns that the formula's dot must not see
    response: str | None  # the column to add for it, if the call gave y apart

    def data(self, rows: Rows, is_part: bool) -> object:
        table = table_of(rows)
        if self.formula is None or table is None:
            return predictors(rows, self.first_column)
        own = table.loc[:, [str(label) not in self.hidden for label in table.columns]].copy()
        if is_part:
            own.attrs = {**own.attrs, PART: True}
        return own

    def arguments(self, design: Design, is_part: bool) -> tuple[object, object]:
        data = self.data(design, is_part)
        if self.response is not None and isinstance(data, pd.DataFrame):
            data = pd.concat(
                [data, pd.Series(design.response, data.index, name=self.response)], axis=1
            )
            data.attrs[PART] = is_part
        return self.formula or design.response.copy(), data


@stored("member")
@dataclass(frozen=True, kw_only=True)
class FittedFunction:
    fitted: Any  # a `Predictor`, or whatever the function returned
    handover: MemberInputs
    is_part: bool
    adds_offset = True

    def predict(self, rows: Rows) -> object:
        data = self.handover.data(rows, self.is_part)
        if isinstance(self.fitted, Predictor):
            return self.fitted.values(self.fitted.reader.read(data, {}))
        return self.fitted.predict(data)


@dataclass(frozen=True, kw_only=True)
class FunctionMember:
    function: Learner
    handover: MemberInputs
    options: Mapping[str, object]  # the stack's own, which it passes on

    def fit(self, design: Design, tau: float, is_part: bool) -> FittedFunction:
        design, weights = weighted(design, is_open(self.function, "weights"))
        options = dict(self.options)
        if weights is not None:
            options["weights"] = weights
        dates = design.dates()
        if design.timing.keys.time is not None and dates and is_open(self.function, "time"):
            options["time"] = dates.times
        clusters = design.clusters if design.effects is None else None
        if clusters is not None and is_open(self.function, "cluster"):
            options["cluster"] = clusters.codes[0]
        fitted = self.function(*self.handover.arguments(design, is_part), tau, **options)
        if not hasattr(fitted, "predict"):
            raise ArgumentError(
                f"it returned a {type(fitted).__name__}, which has no predict(newdata)."
            )
        if follows_time(fitted):
            raise ArgumentError("it continues a series, so it cannot leave out rows in a stack.")
        if isinstance(fitted, Result) and not fitted._model.method.predicts_recorded:
            raise ArgumentError(
                "it predicts the response before censoring, and a stack would weigh it by the "
                "censored one. Leave it out."
            )
        check_target(fitted, design.response, design.response_name, tau)
        if isinstance(fitted, Result) and _is_predictor_enough(fitted._model):
            fitted = fitted._model.predictor
        return FittedFunction(fitted=fitted, handover=self.handover, is_part=is_part)

    def settings(self, tau: float, y: Floats) -> Mapping[str, object]:
        return {}


def _is_predictor_enough(model: AnyModel) -> bool:
    """Not if it may look an option up among its own rows, or if `save` must ask what it reveals."""
    return not model.predictor.reader.keywords and not model.fit.revealed_rows


def is_open(function: Learner, option: str) -> bool:
    """Whether the function has this option, and no partial has set it."""
    return takes(function, option) and option not in getattr(function, "keywords", ())
