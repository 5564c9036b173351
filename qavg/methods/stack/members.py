"""The members of a stack: their two protocols, and the member that is a function.

A `StackMember` is an unfitted method, whose `fit` returns a `Forecaster`. For a function
``(formula, data, tau)``, of this package or the user's, these are `FunctionMember` and
`FittedFunction`. Such a function builds its own design, so it is given the rows as a table again
(`MemberInputs`), and new data keeps its table too (`TableReader`). The helpers at the end are
shared with `regressors`, which has the other kind of member.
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
    """A fitted member of a stack."""

    def predict(self, rows: Rows) -> object:
        """Predict complete rows, as anything that numpy reads as one value for each."""

    @property
    def adds_offset(self) -> bool:
        """Whether the predictions include the formula's offset."""


class StackMember(Protocol):
    """An unfitted member of a stack."""

    def fit(self, design: Design, tau: float, is_part: bool) -> Forecaster:
        """Fit the design. `is_part` says that it holds only the training rows of a fold."""

    def settings(self, tau: float, y: Floats) -> Mapping[str, object]:
        """The parameters that are set on a copy of the user's object, for this quantile of y."""


@stored("handover")
@dataclass(frozen=True, kw_only=True)
class MemberInputs:
    """How the stack's rows are turned back into the formula and data that a function takes."""

    formula: str | None  # None for a sparse X, which is passed on as ``(y, X)``
    first_column: int  # where that X starts in the design matrix: 1 after an intercept, or 0
    hidden: list[str]  # columns to drop, so that a "." in the formula does not take them
    response: str | None  # if the call gave (y, X), the name under which y joins the table

    def data(self, rows: Rows, is_part: bool) -> object:
        """A copy of the rows' table without the hidden columns, or else their matrix X."""
        table = _table_of(rows)
        if self.formula is None or table is None:
            return predictor_matrix(rows, self.first_column)
        visible = table.loc[:, [str(label) not in self.hidden for label in table.columns]].copy()
        # This mark tells the member's `Frame` that the table is only some of the rows, and so may
        # lack a level of a factor.
        if is_part:
            visible.attrs = {**visible.attrs, PART: True}
        return visible

    def arguments(self, design: Design, is_part: bool) -> tuple[object, object]:
        """The first two arguments of a fit: (formula, data), or (y, X)."""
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
    """The `Forecaster` of a `FunctionMember`."""

    fitted: Any  # a `Predictor`, or whatever the function returned
    handover: MemberInputs  # makes the data that `fitted` predicts from
    is_part: bool  # whether it was fitted to a fold's training rows only
    adds_offset = True

    def predict(self, rows: Rows) -> object:
        data = self.handover.data(rows, self.is_part)
        if isinstance(self.fitted, Predictor):
            return self.fitted.values(self.fitted.reader.read(data, {}))
        return self.fitted.predict(data)


@dataclass(frozen=True, kw_only=True)
class FunctionMember:
    """A `StackMember` that is a function ``(formula, data, tau)``."""

    function: Learner
    inputs: MemberInputs
    options: Mapping[str, object]  # the stack's own, which it passes on

    def fit(self, design: Design, tau: float, is_part: bool) -> FittedFunction:
        """Call the function, with the design's weights, times and clusters if it takes them."""
        design, weights = weighted_sample(design, can_set(self.function, "weights"))
        options = dict(self.options)
        if weights is not None:
            options["weights"] = weights
        dates = design.dates()
        # The rows' times are passed on only if the stack itself has the option `time`.
        if design.timing.keys.time is not None and dates and can_set(self.function, "time"):
            options["time"] = dates.times
        clusters = design.clusters if design.effects is None else None
        if clusters is not None and can_set(self.function, "cluster"):
            options["cluster"] = clusters.codes[0]
        fitted = self.function(*self.inputs.arguments(design, is_part), tau, **options)
        if not hasattr(fitted, "predict"):
            raise ArgumentError(
                f"it returned a {type(fitted).__name__}, which has no predict(newdata)."
            )
        if follows_time(fitted):
            raise ArgumentError("it continues a series, so it cannot leave out rows in a stack.")
        # `predicts_recorded` is False for a method that predicts the response before censoring.
        if isinstance(fitted, Result) and not fitted._model.method.predicts_recorded:
            raise ArgumentError(
                "it predicts the response before censoring, and a stack would weigh it by the "
                "censored one. Leave it out."
            )
        check_target(fitted, design.response, design.response_name, tau)
        if isinstance(fitted, Result) and _is_predictor_enough(fitted._model):
            fitted = fitted._model.predictor
        return FittedFunction(fitted=fitted, handover=self.inputs, is_part=is_part)

    def settings(self, tau: float, y: Floats) -> Mapping[str, object]:
        return {}


@stored("table reader")
@dataclass(frozen=True)
class TableReader:
    """A `Reader` that keeps the table of new data beside its matrix, for members to read."""

    recipe: Recipe
    keywords: ClassVar[tuple[str, ...]] = ()

    def read(self, newdata: object, more: Mapping[str, object]) -> Rows:
        if self.recipe.is_sparse and is_sparse(newdata):
            return self.recipe.apply(newdata)
        frame = self.recipe.frame_of(newdata)
        return replace(self.recipe.rows_of(frame), table=frame.table)


def _is_predictor_enough(model: AnyModel) -> bool:
    """Whether a member's `Predictor` can be kept in place of its whole result.

    A `Predictor` predicts without the training rows. The result is needed if its `predict` takes
    further keywords, such as `curves`, which it may look up among those rows. It is also needed if
    some training rows can be read back from the fit, since `save` asks how many.
    """
    return not model.predictor.reader.keywords and not model.fit.revealed_rows


def can_set(function: Learner, option: str) -> bool:
    """Whether the function has this option, and no partial has set it."""
    return takes_keyword(function, option) and option not in getattr(function, "keywords", ())


def _table_of(rows: Rows) -> pd.DataFrame | None:
    """The rows as the user's table; None for new data that came as a sparse matrix."""
    return rows.used_data if isinstance(rows, Design) else rows.table


def some_rows(rows: Rows, places: Ints) -> Rows:
    """Select rows by position, together with their part of the table."""
    table = _table_of(rows)
    return Rows(
        matrix=rows.matrix.take(places),
        offset=rows.offset[places],
        index=rows.index[places],
        table=None if table is None else table.iloc[places],
    )


def predictor_matrix(rows: Rows, first: int) -> object:
    """Copy the design matrix from column `first` on, as an array or a sparse matrix."""
    columns = non_zeros(rows.matrix)
    if columns is None:
        return np.array(rows.matrix.dense()[:, first:], order="C")
    return columns[:, first:].tocsr()


def takes_keyword(function: Callable[..., object], keyword: str) -> bool:
    """Whether a call could name this keyword."""
    try:
        inspect.signature(function).bind_partial(**{keyword: None})
    except (TypeError, ValueError):  # ValueError: a compiled function may have no signature
        return False
    return True


def weighted_sample(design: Design, takes_weights: bool) -> tuple[Design, Floats | None]:
    """Return the design and the (n,) weights to fit a member with; None if it needs none.

    For a member that takes no weights, whole frequency weights are applied by repeating the rows.
    """
    if (design.weights == 1).all():
        return design, None
    # Frequency weights (`counted`) and those of `half_life` (`forgetting`) are handed over as
    # numbers of observations. The type `EffectiveCounts` keeps them from being read as sampling
    # weights.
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
