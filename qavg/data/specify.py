"""The two ways to state a model, a formula or (y, X), brought to one form."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.data.recipe import default_names
from qavg.exceptions import ArgumentError, DataError, FormulaError
from qavg.formula.evaluate import BUILT_IN
from qavg.formula.scope import bind
from qavg.formula.syntax import NAME, Node, parse, variable
from qavg.formula.terms import Model, Product, expand
from qavg.frames import from_r
from qavg.frames.columns import as_numbers, read_column
from qavg.frames.frame import Frame
from qavg.frames.names import quote
from qavg.frames.tables import as_table, is_series, refuse_lazy, to_pandas, to_series
from qavg.frames.values import Column


@dataclass(frozen=True)
class Specification:
    """A model as stated, before anything is computed."""

    text: str
    frame: Frame
    response: Node
    models: list[Model]  # the formula's right side, or each candidate's
    scope: dict[str, Any] = field(default_factory=dict)
    dotted: Collection[str] = ()  # columns that came in through the dot
    given: Floats | None = None  # y, when it is not in the frame
    constant: str | None = None  # X's own intercept column
    borrowed: bool = False  # whether the frame is a view of the caller's array
    groups: dict[str, str] = field(default_factory=dict)  # a column's term in a model matrix


def from_formula(
    text: str, data: Any, reserved: Collection[str], intercept: bool, candidates: Sequence[str]
) -> Specification:
    frame = Frame(data)
    left, right = parse(text)
    if left is None:
        raise FormulaError(f"The formula {text!r} has no response; write it as 'y ~ x1 + x2'.")
    outside = {*reserved, *left.names()}
    dotted: list[str] = []

    def dot() -> list[Product]:
        dotted[:] = [name for name in frame.names if name not in outside]
        return [(variable(name),) for name in dotted]

    model = expand(right, dot)
    model = replace(model, intercept=model.intercept and intercept)
    models = _candidates(candidates, left, model) or [model]
    if any((left,) in each.terms for each in models):
        raise FormulaError(f"The response {left.text!r} is on the right side too; remove it there.")
    nodes = [v for each in models for v in each.mentioned if v.kind != NAME or v.value not in frame]
    scope = bind(text, [left, *nodes], frame.place, BUILT_IN).scope
    return Specification(str(text), frame, left, models, scope, set(dotted))


def _candidates(texts: Sequence[str], response: Node, main: Model) -> list[Model]:
    """Each candidate formula; its dot is the main formula's right side."""
    models = []
    for text in texts:
        left, right = parse(text)
        model = expand(right, lambda: main.terms)
        offsets_differ = model.offsets and model.offsets != main.offsets
        if left not in (None, response) or model.intercept < main.intercept or offsets_differ:
            raise FormulaError(
                f"The candidate {text!r} must have the main formula's response, intercept and "
                "offset. Give only its terms, as in 'x1 + x2'."
            )
        mentioned = (*model.mentioned, *main.mentioned)
        models.append(Model(model.terms, main.intercept, main.offsets, mentioned))
    return models


def refuse_reordered(values: Any, index: pd.Index, name: str) -> None:
    labelled = isinstance(values, pd.Series | pd.DataFrame)
    if labelled and not values.index.equals(index) and set(values.index) == set(index):
        raise DataError(
            f"`{name}` has the data's row labels in another order, and rows go by position. "
            "Reindex it, or pass an array."
        )


def per_row(values: Any, name: str, frame: Frame) -> Column:
    """An array with an entry for each row of the frame. Rows go by position."""
    if from_r.is_r(values):
        values = from_r.column(values)
    if isinstance(values, pd.Categorical):
        values = pd.Series(values)
    table = to_pandas(values, name) if hasattr(values, "columns") else as_table(values, name=name)
    if table.shape != (len(frame), 1):
        raise DataError(
            f"`{name}` must have one value for each of the {len(frame)} rows, but its shape is "
            f"{np.shape(values)}. Give one column, by its name if the rows get split."
        )
    refuse_reordered(values, frame.index, name)
    return read_column(table.iloc[:, 0], name)


def table_of(y: Any, X: Any) -> pd.DataFrame:
    """X as a frame with names."""
    if X is None:
        raise ArgumentError("Give a formula and its data, as in ('y ~ x', data), or (y, X).")
    if hasattr(X, "columns") or isinstance(X, dict) or from_r.is_r(X):
        return to_pandas(getattr(X, "__wrapped__", X), "X")
    if isinstance(X, pd.Series):
        return X.to_frame("x1" if X.name is None else X.name)
    table = as_table(X)
    names = getattr(getattr(X, "design_info", None), "column_names", None)
    if is_series(X) and getattr(X, "name", None):
        names = [X.name]
    table.columns = names or default_names(table.shape[1])
    if isinstance(y, pd.Series | pd.DataFrame) and len(y) == len(table):
        table.index = y.index
    return table


def response_name(y: Any) -> str:
    refuse_lazy(y, "y")
    labels = getattr(getattr(y, "design_info", None), "column_names", getattr(y, "columns", [None]))
    name = (
        to_series(y).name if is_series(y) else next(iter(getattr(y, "column_names", labels)), None)
    )
    return "y" if name is None else str(name)


def from_arrays(
    y: Any, X: Any, reserved: Collection[str], intercept: bool, candidates: Sequence[str]
) -> Specification:
    frame = Frame(table_of(y, X), "X")
    response = variable(response_name(y))
    given = as_numbers(per_row(getattr(y, "__wrapped__", y), "y", frame), response.text)
    names = [name for name in frame.names if name not in reserved]
    constant = _constant_column(frame, names)
    terms: list[Product] = [(variable(name),) for name in names if name != constant]
    model = Model(terms, intercept or constant is not None)
    models = _candidates(candidates, response, model) or [model]
    nodes = [node for each in models for node in each.mentioned]
    return Specification(
        text=f"{quote(response.text)} ~ ." + ("" if model.intercept else " - 1"),
        frame=frame,
        response=response,
        models=models,
        scope=bind("", nodes, frame.place, BUILT_IN).scope,
        dotted=set(names),
        given=given,
        constant=constant,
        borrowed=isinstance(X, np.ndarray),
        groups=_groups(X, frame.names),
    )


def _constant_column(frame: Frame, names: list[str]) -> str | None:
    numeric = [name for name in names if frame.is_numeric(name)]
    if not numeric or len(frame) < 2:
        return None
    values = frame.numbers(numeric)
    head = values[:20]
    for c in np.flatnonzero((head == head[0]).all(axis=0) & (head[0] != 0)):
        if (values[:, c] == head[0, c]).all():
            return numeric[c]
    return None


def _groups(X: Any, names: list[str]) -> dict[str, str]:
    """The terms of a matrix that patsy or formulaic built."""
    if isinstance(X, pd.DataFrame) and not hasattr(X, "__wrapped__"):
        info, spec = vars(X).get("design_info"), None
    else:
        info, spec = getattr(X, "design_info", None), getattr(X, "model_spec", None)
    slices = info.term_name_slices if info else spec.term_slices if spec else {}
    return {name: str(term) for term, part in slices.items() for name in names[part]}
