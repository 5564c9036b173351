"""A formula's factors, whose effects are known only for groups that a fit saw.

Settles what an evaluation runs: the methods by name, and the rows that all of them get.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, TypeGuard, cast

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.types import Missing
from qavg.data.building import specification
from qavg.data.building.build import DataOptions, build
from qavg.data.building.sample import WEIGHT_OPTIONS, column_of
from qavg.data.design.design import Design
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
    threshold_variables,
    time_keys,
)
from qavg.exceptions import ArgumentError, DataError
from qavg.formula.effects import groups_of, split_at_bar
from qavg.formula.evaluate import BUILT_IN, Evaluator
from qavg.formula.scope import Formula, bind, text_of
from qavg.formula.state import TransformState
from qavg.formula.syntax import Node, parse
from qavg.frames.columns import as_numbers
from qavg.frames.frame import PART, Frame
from qavg.frames.tables import to_pandas
from qavg.frames.timing import TIME_KEYS, TimeKeys, Timing
from qavg.frames.values import Column, as_factor, quote

RESERVED = ("actual", "benchmark")


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupLabels:
    """Each row's groups, for all rows of the data as given."""

    names: list[str]
    codes: list[Ints]  # for each factor, from 0; -1 where it is missing

    @staticmethod
    def of(right: Node, frame: Frame, formula: Formula) -> "GroupLabels | None":
        """From the right side of a formula; None if it has no bar."""
        _, effects = split_at_bar(right)
        if not effects:
            return None
        evaluator = Evaluator(frame, TransformState(), formula.scope)
        return GroupLabels(
            names=[effect.name for effect in effects],
            codes=[groups_of(effect, evaluator).codes for effect in effects],
        )

    @staticmethod
    def of_terms(design: Design, formula: Formula) -> "GroupLabels | None":
        """The factors among the formula's own terms; None if it has none."""
        evaluator = Evaluator(Frame(design.data), TransformState(), formula.scope)
        nodes = [node for node, _ in design.recipe.codings]
        factors = {
            node.text: as_factor(cast(Column, evaluator.variable(node))).codes for node in nodes
        }
        return GroupLabels(names=list(factors), codes=list(factors.values())) if factors else None

    @staticmethod
    def joined(each: Sequence["GroupLabels | None"]) -> "GroupLabels | None":
        """The factors of several formulas, each once."""
        factors: dict[str, Ints] = {}
        for effects in each:
            if effects is not None:
                factors |= zip(effects.names, effects.codes, strict=True)
        return GroupLabels(names=list(factors), codes=list(factors.values())) if factors else None

    def seen(self, train: Ints, test: Ints) -> Mask:
        """For each test row, whether each of its groups has a training row."""
        each = [np.isin(codes[test], codes[train]) for codes in self.codes]
        return np.asarray(np.all(each, axis=0))


@dataclass(frozen=True, eq=False, kw_only=True)
class EvaluationData:
    """All that the trials share. A cluster sends it to each worker once."""

    methods: ByName
    formulas: dict[str, str]  # by the methods' names
    data: pd.DataFrame  # the usable rows
    rows: Ints  # their positions in the data as given
    response: pd.Series
    effects: GroupLabels | None  # after the formulas' bars
    factors: GroupLabels | None  # among their terms
    ticks: Ints | None = None  # in a backtest, the period of each usable row

    def take(self, rows: Ints) -> "EvaluationData":
        return replace(
            self, data=self.data.iloc[rows], rows=self.rows[rows], response=self.response.iloc[rows]
        )

    @property
    def subtitle(self) -> str:
        """For a summary."""
        texts = {name: str(formula) for name, formula in self.formulas.items()}
        if len(set(texts.values())) == 1:
            return f"Formula: {next(iter(texts.values()))}"
        return "Formulas: " + "; ".join(f"{name}: {text}" for name, text in texts.items())


class FormulaSample(NamedTuple):
    """One formula, on all the rows that it could use."""

    formula: str
    design: Design
    effects: GroupLabels | None
    factors: GroupLabels | None
    predictors: list[str]  # the columns that its methods predict from
    methods: ByName


class PreparedEvaluation(NamedTuple):
    """A job, and what only the caller needs to know of it."""

    evaluation: EvaluationData
    stated: list[FormulaSample]

    @property
    def table(self) -> pd.DataFrame:
        """The data as given."""
        return self.stated[0].design.data

    @property
    def timing(self) -> Timing:
        """Of that table."""
        return self.stated[0].design.timing

    @property
    def dropped(self) -> int:
        """The rows that have weight, and that some formula cannot use."""
        return len(self.table) - self.stated[0].design.weightless - len(self.evaluation.rows)


def named(methods: Learners) -> ByName:
    """One callable, a list of them or a dict, as a dict."""
    given = by_name(methods)
    if not given or not all(map(callable, given.values())):
        raise ArgumentError(
            "methods must be a function (formula, data, tau) -> result, such as csa or "
            "functools.partial(csa, k=3), or a dict of them by name."
        )
    refuse_own_tau(given, "holdout or backtest")
    for name in RESERVED:
        if name in given:
            raise ArgumentError(f"The name {name!r} is taken; give that method another.")
    return {name: method for name, method in given.items() if callable(method)}


def are_formulas(formula: object) -> TypeGuard[Mapping[object, object]]:
    """Whether this is a dict of formulas, and not one formula or a response."""
    return isinstance(formula, Mapping) and any(map(text_of, formula.values()))


def prepare(
    learners: Learners, formula: object, data: object, missing: Missing, keys: TimeKeys
) -> PreparedEvaluation:
    """Settle the rows that all methods get: those with no missing value in any formula."""
    if are_formulas(formula):
        table = to_pandas(data)
        methods, texts = _paired(learners, formula)
    else:
        methods = named(learners)
        text = text_of(formula)
        table = _joined(formula, data, keys) if text is None else to_pandas(data)
        texts = dict.fromkeys(methods, text or f"{quote(str(table.columns[-1]))} ~ .")

    keys = _shared_keys(keys, methods)
    stated = []
    for text in dict.fromkeys(texts.values()):
        own = {name: method for name, method in methods.items() if texts[name] == text}
        stated.append(
            _state(text, own, methods, table, DataOptions(missing=missing, time_keys=keys))
        )
    rows = reduce(np.intersect1d, [each.design.rows for each in stated])
    usable = table.iloc[rows].copy()
    usable.attrs = {**usable.attrs, PART: True}
    if keys.are_given:
        usable.attrs[TIME_KEYS] = keys
    bound = {name: each.formula for each in stated for name in each.methods}
    evaluation = EvaluationData(
        methods=methods,
        formulas={name: bound[name] for name in methods},
        data=usable,
        rows=rows,
        response=_shared_response([each.design for each in stated], rows),
        effects=GroupLabels.joined([each.effects for each in stated]),
        factors=GroupLabels.joined([each.factors for each in stated]),
    )
    return PreparedEvaluation(evaluation=evaluation, stated=stated)


def _shared_keys(own: TimeKeys, methods: ByName) -> TimeKeys:
    """The evaluation's own options, or else those of its methods."""
    theirs = time_keys(methods)
    keys = own.filled_from(theirs)
    for option in ("time", "by"):
        if getattr(keys, option) is not None and not TimeKeys(getattr(keys, option)).names:
            raise ArgumentError(
                f"{option} must be the name of a column or index level, since the rows get split."
            )
    return keys


def _paired(learners: Learners, formulas: Mapping[object, object]) -> tuple[ByName, dict[str, str]]:
    """The methods, and a formula for each. One method alone gets each of the formulas."""
    texts = {}
    for name, formula in formulas.items():
        text = text_of(formula)
        if text is None:
            raise ArgumentError(f"The formula for {name!r} must be text, such as 'y ~ x'.")
        texts[str(name)] = text
    methods = named(dict.fromkeys(texts, learners) if callable(learners) else learners)
    if set(methods) != set(texts):
        raise ArgumentError(
            f"A dict of formulas needs one for each method, under its name. The methods are "
            f"{list(methods)}, and the formulas are for {list(texts)}."
        )
    return methods, texts


def _state(
    text: str, own: ByName, methods: ByName, table: pd.DataFrame, reading: DataOptions
) -> FormulaSample:
    """The formula of the methods `own`. The options of all `methods` decide on the rows."""
    frame = Frame(table)
    left, right = parse(text)
    if left is None:  # a series alone
        left = right
        text = f"{text} ~ 1"
    candidates = [parse(model)[1] for model in candidate_formulas(own)]
    bound = bind(text, [left, right, *candidates], frame.place, BUILT_IN)
    design = build(
        bound,
        table,
        replace(reading, weights=_in_use(methods, frame)),
        extras=option_columns(methods),
        reserved=reserved_by(methods),
        takes_smooths=True,  # a method that does not will say so
    )
    refuse_learned_response(left, frame, bound)
    computed = [node for term, _ in design.recipe.built for node, _ in term]
    computed += design.recipe.offsets
    used = [name for node in (*computed, *candidates) for name in node.names()]
    return FormulaSample(
        formula=bound,
        design=design,
        effects=GroupLabels.of(right, frame, bound),
        factors=GroupLabels.of_terms(design, bound),
        predictors=[*design.recipe.plain, *used, *threshold_variables(own)],
        methods=own,
    )


def _shared_response(designs: list[Design], rows: Ints) -> pd.Series:
    first, *others = designs
    if not len(rows):
        raise DataError("No row is complete in all of the formulas. Fill their gaps, or drop one.")
    places = np.searchsorted(first.rows, rows)
    values = first.response[places]
    for other in others:
        if not np.array_equal(other.response[np.searchsorted(other.rows, rows)], values):
            raise ArgumentError(
                f"The formulas have the responses {first.response_name!r} and "
                f"{other.response_name!r}, whose losses cannot be compared. Give all the same one."
            )
    return pd.Series(values, first.index[places], name=first.response_name)


def _joined(y: object, X: object, keys: TimeKeys) -> pd.DataFrame:
    """(y, X) as one frame, with the response last, and without X's own intercept."""
    frame = Frame(specification.table_of(y, X), "X")
    name = specification.response_name(y)
    design = build(y, X, DataOptions(time_keys=keys))
    table = frame.table.set_axis(frame.names, axis=1)
    if design.intercept and not design.recipe.intercept:
        table = table.drop(columns=design.names[0])
    while name in frame:
        name += "_"
    response = pd.DataFrame(
        {name: as_numbers(specification.per_row(y, "y", frame), name)}, table.index
    )
    return pd.concat([table, response], axis=1)


def _in_use(methods: ByName, frame: Frame) -> Floats | None:
    """0 for a row that some method gives no weight, and otherwise 1."""
    weights = [name for option in WEIGHT_OPTIONS for name in named_in(methods, option)]
    if not weights:
        return None
    columns = [as_numbers(column_of(name, "weights", frame), name) for name in weights]
    return np.asarray(np.all(np.not_equal(columns, 0), axis=0), float)
