"""A member that is a function of ``(formula, data, tau)``: one of this package's, or the user's."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from qavg.core.arrays import Floats
from qavg.core.stored import stored
from qavg.data.design import Design
from qavg.data.rows import Rows
from qavg.ensemble.learners import Learner
from qavg.exceptions import ArgumentError
from qavg.frames.frame import PART
from qavg.methods.stack.members import predictors, table_of, takes, weighted
from qavg.results.base import Result, model_of
from qavg.results.model import AnyModel
from qavg.results.predictor import Predictor
from qavg.results.series import follows_time
from qavg.results.target import check_target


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
        if isinstance(fitted, Result) and not model_of(fitted).method.predicts_recorded:
            raise ArgumentError(
                "it predicts the response before censoring, and a stack would weigh it by the "
                "censored one. Leave it out."
            )
        check_target(fitted, design.response, design.response_name, tau)
        if isinstance(fitted, Result) and _is_predictor_enough(model_of(fitted)):
            fitted = model_of(fitted).predictor
        return FittedFunction(fitted=fitted, handover=self.handover, is_part=is_part)

    def settings(self, tau: float, y: Floats) -> Mapping[str, object]:
        return {}


def _is_predictor_enough(model: AnyModel) -> bool:
    """Not if it may look an option up among its own rows, or if `save` must ask what it reveals."""
    return not model.predictor.reader.keywords and not model.fit.revealed_rows


def is_open(function: Learner, option: str) -> bool:
    """Whether the function has this option, and no partial has set it."""
    return takes(function, option) and option not in getattr(function, "keywords", ())
