"""From a stated model to its `Design`: one mask for the rows, then the columns."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats, Ints
from qavg.core.types import Engine, Missing, NameOrValues
from qavg.data import specify
from qavg.data.design import Design
from qavg.data.layout import Layout, lay_out
from qavg.data.matrix import DenseMatrix
from qavg.data.recipe import Kept, Recipe
from qavg.data.sample import Sample, complete_rows, without_weightless
from qavg.data.specify import Specification
from qavg.data.variables import Variables, evaluate_response, evaluate_variables
from qavg.exceptions import DataError, FormulaError
from qavg.formula.coding import ENGINES
from qavg.formula.evaluate import Memory
from qavg.formula.scope import text_of
from qavg.frames.columns import as_groups, as_numbers
from qavg.frames.frame import Frame
from qavg.frames.values import Column

# Beyond these sizes squares overflow, or residuals meet the solver's infinitesimals.
_LARGEST = 1e140
_SMALLEST = 1e-140
_SMALLEST_RESPONSE = 1e-70
_OPERATORS = frozenset("()/*+^")  # these make an expression of what should be a column's name
_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


@dataclass(frozen=True)
class Reading:
    """The options that say how data is read."""

    weights: NameOrValues | None = None
    missing: Missing = "drop"
    engine: Engine = "formulaic"
    intercept: bool = True

    def __post_init__(self) -> None:
        checks.choice("missing", self.missing, ("drop", "raise"))
        checks.choice("engine", self.engine, ENGINES)
        object.__setattr__(self, "intercept", checks.flag("intercept", self.intercept))


def build(
    formula: object,
    data: object,
    reading: Reading,
    *,
    extras: Mapping[str, object] | None = None,
    reserved: Collection[str] = (),
    candidates: Sequence[str] = (),
) -> Design:
    """The design of ``(formula, data)`` or ``(y, X)``.

    `extras` are options that give a column, by name or as an array; they share the row mask.
    Such columns, and the `reserved` ones, are not part of the dot.
    """
    if isinstance(formula, Design):  # one method running another
        return formula
    options = {"weights": reading.weights, **(extras or {})}
    text = text_of(formula)
    outside = {*reserved, *_named_columns(options, is_formula=text is not None)}
    if text is None:
        spec = specify.from_arrays(formula, data, outside, reading.intercept, candidates)
    else:
        spec = specify.from_formula(text, data, outside, reading.intercept, candidates)
    sample = without_weightless(_read_options(spec, options))
    return _design(spec, sample, reading)


def column_of(value: object, option: str, frame: Frame) -> Column:
    """The column that an option names or gives."""
    if not isinstance(value, str):
        return specify.per_row(value, option, frame)
    is_known = value in frame or value in frame.index.names
    if not is_known and _OPERATORS.intersection(value):
        raise DataError(f"`{option}` takes a column's name, not {value!r}; add that as a column.")
    return frame.column_or_level(value)


def _named_columns(options: Mapping[str, object], is_formula: bool) -> list[str]:
    """The columns that options keep out of the dot. In X, the one to split by stays a predictor."""
    return [
        value
        for option, value in options.items()
        if isinstance(value, str) and (is_formula or option != "by")
    ]


def _read_options(spec: Specification, options: Mapping[str, object]) -> Sample:
    """All rows of the data, with the columns that the options name or give."""
    given = {option: value for option, value in options.items() if value is not None}
    columns = {option: column_of(value, option, spec.frame) for option, value in given.items()}
    numbers: dict[str, Floats] = {}
    clusters = None
    for option, value in given.items():
        name = value if isinstance(value, str) else option
        if option == "cluster":
            clusters = as_groups(columns[option], name)
        else:
            numbers[option] = as_numbers(columns[option], name)
    return Sample(
        frame=spec.frame,
        positions=np.arange(len(spec.frame)),
        response=spec.given,
        options=numbers,
        clusters=clusters,
    )


def _design(spec: Specification, sample: Sample, reading: Reading) -> Design:
    frame = sample.frame
    variables = evaluate_variables(spec, frame)
    response = evaluate_response(spec, sample)

    others = variables.values | sample.option_variables() | {spec.response: response}
    rows = complete_rows(variables.plain, variables.plain_names, others, reading.missing)
    positions = sample.positions[rows]
    n = len(positions)

    layout = lay_out(spec, variables, rows, n, reading.engine)
    if not layout.names and "curves" not in sample.options:
        raise FormulaError("The model has no columns; add a term or keep the intercept.")
    recipe = _recipe(spec, frame, layout, variables.memory)
    X = _matrix(recipe, frame, variables, rows, n)
    names = distinct(layout.names)
    _check_units(X, names, _SMALLEST)
    _check_units(response[rows, None], [spec.response.text], _SMALLEST_RESPONSE)

    given_weights = sample.options.get("weights")
    weights = np.ones(n) if given_weights is None else np.array(given_weights[rows])
    by = sample.options.get("by")
    return Design(
        matrix=DenseMatrix(X),
        response=np.array(response[rows]),
        offset=recipe.offset(variables.values, len(frame))[rows],
        weights=weights,
        counted=given_weights is None or bool((weights % 1 == 0).all()),
        index=frame.index[rows],
        rows=positions,
        names=names,
        terms=layout.terms,
        intercept=spec.intercept,
        recipe=recipe,
        formula=spec.text,
        response_name=spec.response.text,
        data=_snapshot(spec, X, recipe),
        dropped=len(frame) - n,
        weightless=len(spec.frame) - len(frame),
        by=None if by is None else np.array(by[rows])[:, None],
        clusters=_cluster_numbers(sample, rows),
        candidates=layout.candidates,
    )


def _recipe(spec: Specification, frame: Frame, layout: Layout, memory: Memory) -> Recipe:
    inputs = []
    if spec.given is not None:
        inputs = [name for name in frame.names if name in spec.dotted]
    constant = {}
    if spec.constant is not None:
        constant[spec.constant] = float(frame.numbers([spec.constant])[0, 0])
    return Recipe(
        intercept=spec.intercept and spec.constant is None,
        width=len(layout.names),
        plain=layout.plain,
        built=layout.built,
        codings=layout.codings,
        offsets=spec.offsets,
        memory=memory,
        inputs=inputs,
        constant=constant,
    )


def _matrix(recipe: Recipe, frame: Frame, variables: Variables, rows: Kept, n: int) -> Floats:
    plain = variables.plain
    if list(recipe.plain) != variables.plain_names:
        plain = frame.numbers(list(recipe.plain))
    return recipe.matrix(plain, variables.values, rows, n)


def _cluster_numbers(sample: Sample, rows: Kept) -> Ints | None:
    """Each row's cluster, numbered from 0 among those that still have a row."""
    if sample.clusters is None:
        return None
    _, numbers = np.unique(sample.clusters.codes[rows], return_inverse=True)
    return numbers


def _snapshot(spec: Specification, X: Floats, recipe: Recipe) -> pd.DataFrame:
    """The data, safe from the caller's later edits, with no more copying than needed."""
    frame = spec.frame
    first = int(recipe.intercept)
    has_same_shape = X.shape == (len(frame), first + len(frame.names))
    if spec.borrowed and has_same_shape and list(recipe.plain) == frame.names:
        return pd.DataFrame(X[:, first:], frame.index, frame.table.columns, copy=False)
    is_safe = frame.is_part or (_COPY_ON_WRITE and not spec.borrowed)
    return frame.table.copy(deep=not is_safe)


def _check_units(X: Floats, names: list[str], smallest: float) -> None:
    """Refuse a column on a scale at which arithmetic breaks down."""
    with np.errstate(over="ignore", under="ignore"):  # one quick pass clears most columns
        squares = np.einsum("ij,ij->j", X, X)
    ordinary = (squares > len(X) * smallest**2) & (squares < _LARGEST**2)
    for column in np.flatnonzero(~ordinary):
        size = np.abs(X[:, column]).max()
        if size > _LARGEST or 0 < size < smallest:
            raise DataError(
                f"The largest value of {names[column]!r} is {size:.1e}, a scale at which its fit "
                "would be lost to rounding. Change its units."
            )


def distinct(names: list[str]) -> list[str]:
    """A later column with an earlier one's name, such as 'Intercept', goes between backticks."""
    seen: dict[str, None] = {}
    for name in names:
        while name in seen:
            name = f"`{name}`"
        seen[name] = None
    return list(seen)
