"""The ways to state a model, brought to one form: a `Specification`.

`from_formula` reads a formula and its table, `from_arrays` reads (y, X), and `from_compressed`
reads y with a sparse X. The other functions read single arguments, which may come from numpy, any
data frame library, patsy, formulaic or R.

"The dot" is the ``.`` of a formula, which stands for all columns without another role, and "the
bar" is the ``|`` before its fixed effects. "Candidates" are the formulas that the option `models`
lists, for an average of models.
"""

import inspect
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Sparse
from qavg.core.types import SparseMatrix
from qavg.data.design.recipe import default_names
from qavg.data.sparse_matrix import SparseColumns, extremes
from qavg.exceptions import ArgumentError, DataError, FormulaError
from qavg.formula.effects import EffectTerm, split_at_bar
from qavg.formula.evaluate import BUILT_IN
from qavg.formula.instruments import FirstStage, split_first_stage
from qavg.formula.scope import bind
from qavg.formula.syntax import NAME, Node, parse, variable
from qavg.formula.terms import ExpandedTerms, Product, expand
from qavg.frames import from_r
from qavg.frames.columns import as_numbers, read_column
from qavg.frames.frame import Frame
from qavg.frames.tables import (
    as_table,
    has_names,
    is_series,
    refuse_lazy,
    shape_of,
    to_csc,
    to_pandas,
    to_series,
)
from qavg.frames.values import Column, quote

_FIRST_LOOK = 20  # rows, which rule out most columns as constant without a pass over all


@dataclass(frozen=True)
class Specification:
    """A model as stated, before anything is computed."""

    text: str  # the formula; for (y, X), one such as "y ~ ."
    frame: Frame
    response: Node
    models: list[ExpandedTerms]  # the formula's right side, or each candidate's
    has_candidates: bool
    # If so, the two `models` have the endogenous terms and the instruments, each beside the others.
    has_instruments: bool = False
    # The caller's objects that the formula names.
    scope: dict[str, object] = field(default_factory=dict)
    dotted: Collection[str] = ()  # columns that came in through the dot
    y: Floats | None = None  # (n,): the response of a fit to (y, X)
    constant: str | None = None  # X's own intercept column
    borrowed: bool = False  # whether the frame is a view of the caller's array
    # Each column's term, if patsy or formulaic built X.
    column_terms: dict[str, str] = field(default_factory=dict)
    effects: tuple[EffectTerm, ...] = ()  # the fixed effects, after the bar
    compressed: "Sparse | None" = None  # a sparse X, whose columns are not in the frame

    @property
    def intercept(self) -> bool:
        """Whether the models have an intercept; they all agree."""
        return self.models[0].intercept

    @property
    def offsets(self) -> tuple[Node, ...]:
        """The offsets, which all the models share."""
        return self.models[0].offsets


def from_formula(
    text: str,
    data: object,
    reserved: Collection[str],
    intercept: bool,
    candidates: Sequence[str],
    takes_instruments: bool = False,
) -> Specification:
    """Parse a formula, and expand its dot to the columns that have no other role.

    The arguments are as in `build`. `intercept=False` removes the formula's intercept.
    """
    frame = Frame(data)
    left, right = parse(text)
    if left is None:
        raise FormulaError(f"The formula {text!r} has no response; write it as 'y ~ x1 + x2'.")
    right, first_stage = split_first_stage(right) if takes_instruments else (right, None)
    right, effects = split_at_bar(right)
    after_bar = [node for effect in effects for node in effect.nodes]
    with_roles = [left, *after_bar, *(first_stage or ())]
    outside = {*reserved, *(name for node in with_roles for name in node.names())}
    dotted: list[str] = []

    def dot() -> list[Product]:
        dotted[:] = [name for name in frame.names if name not in outside]
        return [(variable(name),) for name in dotted]

    model = expand(right, dot)
    # Fixed effects span a constant, whatever the formula says of one.
    model = replace(model, intercept=bool(effects) or (model.intercept and intercept))
    models = _candidates(candidates, left, model, effects) or [model]
    if first_stage is not None:
        models = _with_first_stage(model, first_stage)
    if any((left,) in each.terms for each in models):
        raise FormulaError(f"The response {left.text!r} is on the right side too; remove it there.")
    # `mentioned` has every variable of a formula, even one that it only subtracts.
    mentioned = [node for each in models for node in each.mentioned]
    not_columns = [node for node in mentioned if node.kind != NAME or node.name not in frame]
    return Specification(
        text=str(text),
        frame=frame,
        response=left,
        models=models,
        has_candidates=bool(candidates or first_stage),
        has_instruments=first_stage is not None,
        scope=bind(text, [left, *not_columns, *after_bar], frame.place, BUILT_IN).scope,
        dotted=set(dotted),
        effects=effects,
    )


def from_arrays(
    y: object, X: object, reserved: Collection[str], intercept: bool, candidates: Sequence[str]
) -> Specification:
    """The model of y on every column of X that is not `reserved`.

    The first constant column other than 0, if there is one, serves as the intercept.
    """
    frame = Frame(table_of(y, X), "X")
    response = variable(response_name(y))
    values = as_numbers(per_row(_unwrapped(y), "y", frame), response.text)
    names = [name for name in frame.names if name not in reserved]
    constant = _constant_column(frame, names)
    terms: list[Product] = [(variable(name),) for name in names if name != constant]
    model = ExpandedTerms(terms, intercept or constant is not None)
    models = _candidates(candidates, response, model) or [model]
    nodes = [node for each in models for node in each.mentioned]
    return Specification(
        text=_formula_of(response, model),
        frame=frame,
        response=response,
        models=models,
        has_candidates=bool(candidates),
        scope=bind("", nodes, frame.place, BUILT_IN).scope,
        dotted=set(names),
        y=values,
        constant=constant,
        borrowed=isinstance(X, np.ndarray),
        column_terms=_column_terms(X, frame.names),
    )


def from_compressed(
    y: object, matrix: SparseMatrix, intercept: bool, *, find_constant: bool
) -> Specification:
    """The model of all the columns of a sparse matrix. A constant one may be the intercept."""
    X = to_csc(matrix, "X")
    n, p = X.shape
    index: pd.Index = pd.RangeIndex(n)
    if isinstance(y, pd.Series | pd.DataFrame) and len(y) == n:
        index = y.index
    frame = Frame(pd.DataFrame(index=index), "X")
    response = variable(response_name(y))
    lowest, highest = extremes(SparseColumns.of(X))
    constants = np.flatnonzero((lowest == highest) & (highest != 0) & (n > 1))
    constant = default_names(p)[constants[0]] if find_constant and len(constants) else None
    model = ExpandedTerms([], intercept or constant is not None)
    return Specification(
        text=_formula_of(response, model),
        frame=frame,
        response=response,
        models=[model],
        has_candidates=False,
        y=as_numbers(per_row(_unwrapped(y), "y", frame), response.text),
        constant=constant,
        compressed=X,
    )


def _candidates(
    texts: Sequence[str], response: Node, main: ExpandedTerms, effects: tuple[EffectTerm, ...] = ()
) -> list[ExpandedTerms]:
    """Expand each candidate's formula, in which a dot means the main formula's right side."""
    models = []
    for text in texts:
        left, right = parse(text)
        right, candidate_effects = split_at_bar(right)
        model = expand(right, lambda: main.terms)
        drops_intercept = main.intercept and not model.intercept
        offsets_differ = model.offsets and model.offsets != main.offsets
        effects_differ = candidate_effects not in ((), effects)
        if left not in (None, response) or drops_intercept or offsets_differ or effects_differ:
            raise FormulaError(
                f"The candidate {text!r} must have the main formula's response, intercept, "
                "offset and fixed effects. Give only its terms, as in 'x1 + x2'."
            )
        mentioned = (*model.mentioned, *main.mentioned)
        models.append(replace(main, terms=model.terms, mentioned=mentioned))
    return models


def _with_first_stage(main: ExpandedTerms, first_stage: FirstStage) -> list[ExpandedTerms]:
    """The model with the endogenous terms, and the one with their instruments in their place.

    A term that is named both before the bar and as endogenous is endogenous.
    """
    endogenous, instruments = (expand(side, list) for side in first_stage)
    if (
        not (endogenous.intercept and instruments.intercept)
        or endogenous.offsets + instruments.offsets
    ):
        raise FormulaError("'- 1' and offset() go before the first '|', not in 'd ~ z'.")
    is_endogenous = set(map(frozenset, endogenous.terms))
    exogenous = [term for term in main.terms if frozenset(term) not in is_endogenous]
    is_exogenous = set(map(frozenset, exogenous))
    return [
        replace(
            main,
            terms=exogenous + [term for term in side.terms if frozenset(term) not in is_exogenous],
            mentioned=main.mentioned + side.mentioned,
        )
        for side in (endogenous, instruments)
    ]


def refuse_reordered(values: object, index: pd.Index, name: str) -> None:
    """Refuse pandas values whose labels are those of `index` in another order."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        return
    if not values.index.equals(index) and set(values.index) == set(index):
        raise DataError(
            f"`{name}` has the data's row labels in another order, and rows go by position. "
            "Reindex it, or pass an array."
        )


def per_row(values: object, name: str, frame: Frame) -> Column:
    """Read the argument `name` as a column with a value for each row of the frame, by position."""
    if from_r.is_r(values):
        values = from_r.column(values)
    if isinstance(values, pd.Categorical):
        values = pd.Series(values)
    table = to_pandas(values, name) if hasattr(values, "columns") else as_table(values, name=name)
    if table.shape != (len(frame), 1):
        raise DataError(
            f"`{name}` must have one value for each of the {len(frame)} rows, but its shape is "
            f"{shape_of(values)}. Give one column, by its name if the rows get split."
        )
    refuse_reordered(values, frame.index, name)
    return read_column(table.iloc[:, 0], name)


def table_of(y: object, X: object) -> pd.DataFrame:
    """X as a data frame. An array's columns become x1, x2, ..., and it takes y's index."""
    if X is None:
        raise ArgumentError("Give a formula and its data, as in ('y ~ x', data), or (y, X).")
    if has_names(X) or from_r.is_r(X):
        return to_pandas(_unwrapped(X), "X")
    if isinstance(X, pd.Series):
        return X.to_frame("x1" if X.name is None else X.name)
    table = as_table(X)
    table.columns = _array_names(X) or default_names(table.shape[1])
    if isinstance(y, pd.Series | pd.DataFrame) and len(y) == len(table):
        table.index = y.index
    return table


def _unwrapped(matrix: object) -> object:
    """The frame or the array within a model matrix of formulaic; anything else as it is."""
    return getattr(matrix, "__wrapped__", matrix)


def _patsy_names(matrix: object) -> list[str] | None:
    """The column names of a matrix that patsy built."""
    info = getattr(matrix, "design_info", None)
    return getattr(info, "column_names", None)


def _array_names(X: object) -> list[str] | None:
    """The names that X carries although it is no frame."""
    name = getattr(X, "name", None) if is_series(X) else None
    return [name] if name else _patsy_names(X)


def response_name(y: object) -> str:
    """The name that y carries, or else "y"."""
    refuse_lazy(y, "y")
    name = to_series(y).name if is_series(y) else _first_label(y)
    return "y" if name is None else str(name)


def _first_label(table: object) -> object:
    """The label of the first column, in Arrow, patsy or any frame; None if there is none."""
    labels = getattr(table, "column_names", None)
    if labels is None:
        labels = _patsy_names(table)
    if labels is None:
        labels = getattr(table, "columns", [])
    return next(iter(labels), None)


def _formula_of(response: Node, model: ExpandedTerms) -> str:
    """The formula that a summary shows for a fit to (y, X)."""
    right = "." if model.intercept else ". - 1"
    return f"{quote(response.text)} ~ {right}"


def _constant_column(frame: Frame, names: list[str]) -> str | None:
    """The first column that has one value in all rows, other than 0."""
    numeric = [name for name in names if frame.is_numeric(name)]
    if not numeric or len(frame) < 2:
        return None
    values = frame.numbers(numeric)
    first = values[0]
    starts_constant = (values[:_FIRST_LOOK] == first).all(axis=0) & (first != 0)
    for column in np.flatnonzero(starts_constant).tolist():
        if (values[:, column] == first[column]).all():
            return numeric[column]
    return None


def _column_terms(X: object, names: list[str]) -> dict[str, str]:
    """Each column's term, in a matrix that patsy or formulaic built; empty for any other X."""
    if isinstance(X, pd.DataFrame) and not hasattr(X, "__wrapped__"):
        # A frame answers `getattr` with its column of that name, if it has one.
        from_patsy = inspect.getattr_static(X, "design_info", None)
        from_formulaic = None
    else:
        from_patsy = getattr(X, "design_info", None)
        from_formulaic = getattr(X, "model_spec", None)
    if from_patsy:
        slices = from_patsy.term_name_slices
    else:
        slices = from_formulaic.term_slices if from_formulaic else {}
    return {name: str(term) for term, part in slices.items() for name in names[part]}
