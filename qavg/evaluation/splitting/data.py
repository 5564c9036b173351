"""Prepares an evaluation: the methods by name, their formulas, and the rows that all can use.

`prepare` is the entry point. It builds the design of each distinct formula once, on the whole table
(`FormulaSample`), to check it and to learn which rows are complete. The rows that are complete in
every formula make up the `EvaluationData`, which is then split into training and test samples. The
methods build their own designs from each training sample.

Those rows are called the "usable" rows. `Learners` is the argument `methods` as the user gave it,
and `ByName` is a dict of methods. The helpers from `qavg.ensemble.learners` read the options that a
`functools.partial` has set on a method, such as its weights or its candidate formulas.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, TypeAlias, TypeGuard, cast

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints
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
    refuse_own_tau,
    reserved_by,
    threshold_variables,
    time_keys,
)
from qavg.exceptions import ArgumentError, DataError
from qavg.formula.effects import groups_of, split_at_bar
from qavg.formula.evaluate import BUILT_IN, Evaluator, refuse_learned_response
from qavg.formula.scope import Formula, bind, text_of
from qavg.formula.state import TransformState
from qavg.formula.syntax import parse
from qavg.frames.columns import as_numbers
from qavg.frames.frame import PART, Frame
from qavg.frames.tables import to_pandas
from qavg.frames.timing import TIME_KEYS, TimeKeys, Timing
from qavg.frames.values import Column, as_factor, quote

RESERVED = ("actual", "benchmark")  # labels in the results, which no method may have as its name

# For each factor by name, the group of each row of the data as given: from 0, or -1 if missing.
GroupCodes: TypeAlias = dict[str, Ints]


@dataclass(frozen=True, eq=False, kw_only=True)
class EvaluationData:
    """The methods and the rows that all splits share.

    On a computing cluster, it is sent to each worker once.
    """

    methods: ByName
    formulas: dict[str, str]  # by the methods' names
    data: pd.DataFrame  # the usable rows: complete in every formula, and with weight
    rows: Ints  # their positions in the data as given
    response: pd.Series  # on the usable rows
    effects: GroupCodes  # the fixed effects, which follow "|" in the formulas
    factors: GroupCodes  # the factors among the formulas' other terms
    ticks: Ints | None = None  # in a backtest, the period of each usable row
    # In a cumulative backtest, the sum that ends at each usable row; NaN if it lacks a term.
    sums: Floats | None = None

    @property
    def outcomes(self) -> Floats:
        """What is to be predicted in each usable row."""
        return self.response.to_numpy() if self.sums is None else self.sums

    def take(self, rows: Ints) -> "EvaluationData":
        """Select or reorder the usable rows, before `ticks` is set."""
        return replace(
            self, data=self.data.iloc[rows], rows=self.rows[rows], response=self.response.iloc[rows]
        )

    @property
    def subtitle(self) -> str:
        """The line of a summary that states the formula, or each method's formula."""
        texts = {name: str(formula) for name, formula in self.formulas.items()}
        if len(set(texts.values())) == 1:
            return f"Formula: {next(iter(texts.values()))}"
        return "Formulas: " + "; ".join(f"{name}: {text}" for name, text in texts.items())


class FormulaSample(NamedTuple):
    """One distinct formula, with its design on all the rows that are complete for it."""

    formula: str  # bound to the variables of the caller that it uses
    design: Design
    predictors: list[str]  # the names of the columns that its methods predict from
    methods: ByName  # the methods that get this formula
    effects: GroupCodes  # as in `EvaluationData`, for this formula alone
    factors: GroupCodes


class PreparedEvaluation(NamedTuple):
    """The data for the splits, with the designs that are needed only before they run."""

    evaluation: EvaluationData
    samples: list[FormulaSample]

    @property
    def table(self) -> pd.DataFrame:
        """The data as given."""
        return self.samples[0].design.data

    @property
    def timing(self) -> Timing:
        """The time options and the time axis of `table`."""
        return self.samples[0].design.timing

    @property
    def dropped(self) -> int:
        """The number of rows that have weight, but that some formula cannot use."""
        return len(self.table) - self.samples[0].design.zero_weight_rows - len(self.evaluation.rows)


def prepare(
    learners: Learners, formula: object, data: object, missing: Missing, keys: TimeKeys
) -> PreparedEvaluation:
    """Read the arguments of an evaluation, and keep the rows that are complete in every formula.

    `formula` may be one formula, a dict of them, or a response y, in which case `data` is X.
    """
    if are_formulas(formula):
        table = to_pandas(data)
        methods, texts = _pair_with_formulas(learners, formula)
    else:
        methods = read_methods(learners)
        text = text_of(formula)
        table = _as_one_table(formula, data, keys) if text is None else to_pandas(data)
        texts = dict.fromkeys(methods, text or f"{quote(str(table.columns[-1]))} ~ .")

    keys = _shared_keys(keys, methods)
    options = DataOptions(missing=missing, time_keys=keys)
    samples = []
    for text in dict.fromkeys(texts.values()):
        its_methods = {name: method for name, method in methods.items() if texts[name] == text}
        samples.append(_formula_sample(text, its_methods, methods, table, options))
    rows = reduce(np.intersect1d, [each.design.rows for each in samples])
    usable = table.iloc[rows].copy()
    # These `attrs` travel with each training sample. `PART` tells a method that it has only some of
    # the rows, which may lack a level of a factor. `TIME_KEYS` hands it `time`, `by` and `freq`.
    usable.attrs = {**usable.attrs, PART: True}
    if keys.are_given:
        usable.attrs[TIME_KEYS] = keys
    bound = {name: each.formula for each in samples for name in each.methods}
    evaluation = EvaluationData(
        methods=methods,
        formulas={name: bound[name] for name in methods},
        data=usable,
        rows=rows,
        response=_shared_response([each.design for each in samples], rows),
        effects={name: codes for each in samples for name, codes in each.effects.items()},
        factors={name: codes for each in samples for name, codes in each.factors.items()},
    )
    return PreparedEvaluation(evaluation=evaluation, samples=samples)


def read_methods(methods: Learners) -> ByName:
    """Check the argument `methods`, a callable or a list or dict of them, and return a dict."""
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
    """Whether the argument is a dict of formulas, and not one formula or a response."""
    return isinstance(formula, Mapping) and any(map(text_of, formula.values()))


def _shared_keys(own: TimeKeys, methods: ByName) -> TimeKeys:
    """The options `time`, `by` and `freq`: the evaluation's own, or else those of its methods."""
    keys = own.filled_from(time_keys(methods))
    for option in ("time", "by"):
        # `names` is empty if the option holds a value for each row, and not the name of a column.
        if getattr(keys, option) is not None and not TimeKeys(getattr(keys, option)).names:
            raise ArgumentError(
                f"{option} must be the name of a column or index level, since the rows get split."
            )
    return keys


def _pair_with_formulas(
    learners: Learners, formulas: Mapping[object, object]
) -> tuple[ByName, dict[str, str]]:
    """Return the methods and their formulas, by name. A lone method is run with each formula."""
    texts = {}
    for name, formula in formulas.items():
        text = text_of(formula)
        if text is None:
            raise ArgumentError(f"The formula for {name!r} must be text, such as 'y ~ x'.")
        texts[str(name)] = text
    methods = read_methods(dict.fromkeys(texts, learners) if callable(learners) else learners)
    if set(methods) != set(texts):
        raise ArgumentError(
            f"A dict of formulas needs one for each method, under its name. The methods are "
            f"{list(methods)}, and the formulas are for {list(texts)}."
        )
    return methods, texts


def _formula_sample(
    text: str, its_methods: ByName, all_methods: ByName, table: pd.DataFrame, options: DataOptions
) -> FormulaSample:
    """Build the design of one formula. The options of all methods decide which rows it keeps."""
    frame = Frame(table)
    left, right = parse(text)
    if left is None:  # the formula is only the name of a series
        left = right
        text = f"{text} ~ 1"
    candidates = [parse(model)[1] for model in candidate_formulas(its_methods)]
    bound = bind(text, [left, right, *candidates], frame.place, BUILT_IN)
    design = build(
        bound,
        table,
        replace(options, weights=_rows_with_weight(all_methods, frame)),
        extras=option_columns(all_methods),
        reserved=reserved_by(all_methods),
        takes_smooths=True,  # a method that does not will say so
    )
    refuse_learned_response(left, frame, bound.scope)
    # The recipe has numeric columns that are used as they are in `plain`, and all other terms in
    # `built`. The columns that those terms read are the names in their syntax trees.
    computed = [node for term, _ in design.recipe.built for node, _ in term]
    computed += design.recipe.offsets
    used = [name for node in (*computed, *candidates) for name in node.names()]
    evaluator = Evaluator(frame, TransformState(), bound.scope)
    _, effects = split_at_bar(right)
    return FormulaSample(
        formula=bound,
        design=design,
        effects={effect.name: groups_of(effect, evaluator).codes for effect in effects},
        factors=_factor_codes(design, bound),
        predictors=[*design.recipe.plain, *used, *threshold_variables(its_methods)],
        methods=its_methods,
    )


def _factor_codes(design: Design, formula: Formula) -> GroupCodes:
    """The groups of the categorical variables among a formula's terms."""
    evaluator = Evaluator(Frame(design.data), TransformState(), formula.scope)
    nodes = [node for node, _ in design.recipe.codings]
    return {node.text: as_factor(cast(Column, evaluator.variable(node))).codes for node in nodes}


def _shared_response(designs: list[Design], rows: Ints) -> pd.Series:
    """The response on these rows of the data, which must be the same in every design."""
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


def _as_one_table(y: object, X: object, keys: TimeKeys) -> pd.DataFrame:
    """Join y and X in one table, with the response last, and without X's own intercept."""
    frame = Frame(specification.table_of(y, X), "X")
    name = specification.response_name(y)
    design = build(y, X, DataOptions(time_keys=keys))
    table = frame.table.set_axis(frame.names, axis=1)
    if design.intercept and not design.recipe.intercept:  # X has a constant column of its own
        table = table.drop(columns=design.names[0])
    while name in frame:
        name += "_"
    response = pd.DataFrame(
        {name: as_numbers(specification.per_row(y, "y", frame), name)}, table.index
    )
    return pd.concat([table, response], axis=1)


def _rows_with_weight(methods: ByName, frame: Frame) -> Floats | None:
    """For each row, 0 if some method gives it no weight, or else 1; None if none has weights."""
    weights = [name for option in WEIGHT_OPTIONS for name in named_in(methods, option)]
    if not weights:
        return None
    columns = [as_numbers(column_of(name, "weights", frame), name) for name in weights]
    return np.asarray(np.all(np.not_equal(columns, 0), axis=0), float)
