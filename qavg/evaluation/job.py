"""Settles what an evaluation runs: the methods by name, and the rows that all of them get."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints
from qavg.core.types import Missing
from qavg.data import specify
from qavg.data.build import Reading, build
from qavg.data.design import Design
from qavg.data.options import column_of
from qavg.ensemble.learners import (
    ByName,
    Learners,
    by_name,
    candidate_formulas,
    named_in,
    option_columns,
    refuse_learned_response,
    refuse_own_tau,
    reserved_by,
)
from qavg.evaluation.effects import Effects
from qavg.exceptions import ArgumentError
from qavg.formula.evaluate import BUILT_IN
from qavg.formula.scope import bind, text_of
from qavg.formula.syntax import parse
from qavg.frames.columns import as_numbers
from qavg.frames.frame import PART, Frame
from qavg.frames.names import quote
from qavg.frames.tables import to_pandas

_RESERVED = ("actual", "benchmark")


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """All that the trials share. A cluster sends it to each worker once."""

    methods: ByName
    formula: str
    data: pd.DataFrame  # the usable rows
    rows: Ints  # their positions in the data as given
    response: pd.Series
    effects: Effects | None  # after the formula's bar


class Prepared(NamedTuple):
    """A job, and what only the caller needs to know of it."""

    job: Job
    design: Design  # of all the usable rows
    predictors: list[str]  # the columns that some method predicts from


def named(methods: Learners) -> ByName:
    """One callable, a list of them or a dict, as a dict."""
    given = by_name(methods)
    if not given or not all(map(callable, given.values())):
        raise ArgumentError(
            "methods must be a function (formula, data, tau) -> result, such as csa or "
            "functools.partial(csa, k=3), or a dict of them by name."
        )
    refuse_own_tau(given, "holdout or backtest")
    for name in _RESERVED:
        if name in given:
            raise ArgumentError(f"The name {name!r} is taken; give that method another.")
    return {name: method for name, method in given.items() if callable(method)}


def prepare(learners: Learners, formula: object, data: object, missing: Missing) -> Prepared:
    """Settle the rows that all methods get: those with no missing value in the formula."""
    methods = named(learners)
    text = text_of(formula)
    if text is None:
        table = _joined(formula, data)
        text = f"{quote(str(table.columns[-1]))} ~ ."
    else:
        table = to_pandas(data)
    frame = Frame(table)
    left, right = parse(text)
    if left is None:  # a series alone
        left = right
        text = f"{text} ~ 1"
    candidates = [parse(model)[1] for model in candidate_formulas(methods)]
    bound = bind(text, [left, right, *candidates], frame.place, BUILT_IN)

    weights = named_in(methods, "weights")
    by = named_in(methods, "by")
    design = build(
        bound,
        table,
        Reading(weights=_in_use(weights, frame), missing=missing),
        extras=option_columns(methods),
        reserved=reserved_by(methods),
    )
    refuse_learned_response(left, frame, bound)

    usable = table.iloc[design.rows].copy()
    usable.attrs = {**usable.attrs, PART: True}
    response = pd.Series(design.response, design.index, name=design.response_name)
    job = Job(
        methods=methods,
        formula=bound,
        data=usable,
        rows=design.rows,
        response=response,
        effects=Effects.of(right, frame, bound),
    )
    computed = [node for term, _ in design.recipe.built for node, _ in term]
    used = [name for node in (*computed, *candidates) for name in node.names()]
    return Prepared(job=job, design=design, predictors=[*design.recipe.plain, *used, *by])


def _joined(y: object, X: object) -> pd.DataFrame:
    """(y, X) as one frame, with the response last, and without X's own intercept."""
    frame = Frame(specify.table_of(y, X), "X")
    name = specify.response_name(y)
    design = build(y, X, Reading())
    table = frame.table.set_axis(frame.names, axis=1)
    if design.intercept and not design.recipe.intercept:
        table = table.drop(columns=design.names[0])
    while name in frame:
        name += "_"
    response = pd.DataFrame({name: as_numbers(specify.per_row(y, "y", frame), name)}, table.index)
    return pd.concat([table, response], axis=1)


def _in_use(weights: list[str], frame: Frame) -> Floats | None:
    """0 for a row that some method gives no weight, and otherwise 1."""
    if not weights:
        return None
    columns = [as_numbers(column_of(name, "weights", frame), name) for name in weights]
    return np.asarray(np.all(np.not_equal(columns, 0), axis=0), float)
