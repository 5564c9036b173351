"""From a stated model to its `Design`. Start at `build`.

`build` brings the call to a `Specification`. `_design` then evaluates the variables, drops the
incomplete rows with one mask for all of them, lays out and fills the model matrix, and attaches the
weights, the groups and the time axis.

"The dot" is the ``.`` of a formula, which stands for all columns without another role. A
"compressed" X is a scipy sparse matrix that is kept in that form. "Groups" are the integer codes of
clusters, strata and fixed effects, and "copies" are the values of `freq_weights`. "Plain" and
"built" terms are defined in `design.recipe`.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeGuard

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats, Ints
from qavg.core.loss import effective_sample_size
from qavg.core.types import Engine, Missing, NameOrValues, SparseMatrix
from qavg.data.building import specification
from qavg.data.building.instruments import with_instruments_apart
from qavg.data.building.layout import ColumnLayout, lay_out
from qavg.data.building.references import needless_references
from qavg.data.building.rounding import without_rounding
from qavg.data.building.sample import (
    EstimationSample,
    complete_rows,
    factor_rows,
    labelled,
    named_columns,
    read_sample,
)
from qavg.data.building.smooths import smooths_of, with_smooths_last
from qavg.data.building.specification import Specification
from qavg.data.building.variables import Variables, evaluate_response, evaluate_variables
from qavg.data.design.design import Design
from qavg.data.design.effects import EffectCoding
from qavg.data.design.forgetting import EffectiveCounts, Forgetting, check_half_life
from qavg.data.design.groups import Groups, first_factor
from qavg.data.design.recipe import Kept, Recipe, default_names
from qavg.data.design.survey import nested
from qavg.data.matrix import Matrix
from qavg.data.sparse_matrix import extremes, non_zeros, row_norms
from qavg.exceptions import DataError, FormulaError
from qavg.formula.coding import ENGINES, CodedTerm
from qavg.formula.scope import text_of
from qavg.formula.state import TransformState
from qavg.formula.syntax import variable
from qavg.frames.frame import Frame
from qavg.frames.tables import is_sparse
from qavg.frames.time_guard import ColumnRoles
from qavg.frames.timing import TimeKeys, Timing
from qavg.frames.values import Factor
from qavg.solver.sparse.route import is_better_dense

# Beyond these magnitudes squares overflow, or residuals are as small as the solver's perturbations.
_LARGEST = 1e140
_SMALLEST = 1e-140
_SMALLEST_RESPONSE = 1e-70
_EFFECT = "<effect>"  # a kind of node that no formula has
_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


@dataclass(frozen=True)
class DataOptions:
    """The options that say how data is read."""

    weights: NameOrValues | None = None
    freq_weights: NameOrValues | None = None
    half_life: float | None = None
    time_keys: TimeKeys = TimeKeys()  # noqa: RUF009 - a tuple, and so safe to share
    missing: Missing = "drop"
    engine: Engine = "formulaic"
    intercept: bool = True

    def __post_init__(self) -> None:
        checks.choice("missing", self.missing, ("drop", "raise"))
        checks.choice("engine", self.engine, ENGINES)
        object.__setattr__(self, "half_life", check_half_life(self.half_life))
        object.__setattr__(self, "intercept", checks.flag("intercept", self.intercept))

    @property
    def weight_options(self) -> dict[str, NameOrValues | None]:
        return {"weights": self.weights, "freq_weights": self.freq_weights}


def build(
    formula: object,
    data: object,
    data_options: DataOptions,
    *,
    extras: Mapping[str, object] | None = None,
    reserved: Collection[str] = (),
    candidates: Sequence[str] = (),
    takes_smooths: bool = False,
    takes_instruments: bool = False,
) -> Design:
    """The design of ``(formula, data)`` or ``(y, X)``.

    Parameters
    ----------
    formula, data
        A formula and its table, or y and X. A `Design` as `formula` is returned as it is.
    data_options : DataOptions
    extras : mapping, optional
        Further options that give a column, by name or as an array, such as `cluster`. A row
        that is missing in one of them is dropped. The formula's dot leaves out those columns.
    reserved : collection of str
        Other columns that the dot leaves out.
    candidates : sequence of str
        The formulas of candidate models. The design then has the union of their terms.
    takes_smooths : bool
        Whether the method accepts ``qss()`` terms.
    takes_instruments : bool
        Whether it accepts instruments, as in ``y ~ x | d ~ z``.
    """
    if isinstance(formula, Design):  # one method running another
        return formula
    options = {**data_options.weight_options, **(extras or {})}
    text = text_of(formula)
    outside = {*reserved, *named_columns(options, is_formula=text is not None)}
    keys = data_options.time_keys.inherit_from(data)
    # Time columns that the user named leave the dot; those that were only detected stay in it.
    if keys.is_declared:
        outside.update(keys.names)
    needs_frame = candidates or keys.names or named_columns(options, is_formula=True)
    if text is None and not needs_frame and stays_compressed(data):
        spec = specification.from_compressed(
            formula, data, data_options.intercept, find_constant=True
        )
    elif text is None:
        spec = specification.from_arrays(formula, data, outside, data_options.intercept, candidates)
    else:
        spec = specification.from_formula(
            text, data, outside, data_options.intercept, candidates, takes_instruments
        )
    design = _design(with_smooths_last(spec, takes_smooths), options, data_options, keys)
    return with_instruments_apart(design) if spec.has_instruments else design


def build_compressed(y: object, X: SparseMatrix, data_options: DataOptions) -> Design:
    """The design of a sparse X in which every column is a term, even a constant one."""
    spec = specification.from_compressed(y, X, data_options.intercept, find_constant=False)
    return _design(spec, data_options.weight_options, data_options, data_options.time_keys)


def stays_compressed(X: object) -> TypeGuard[SparseMatrix]:
    """Whether X is a sparse matrix that is quicker to fit in that form."""
    if not is_sparse(X) or len(X.shape) != 2:
        return False
    rows, columns = X.shape
    return not is_better_dense(rows, columns + 1, X.nnz + rows)  # with an intercept


def _design(
    spec: Specification, options: Mapping[str, object], data_options: DataOptions, keys: TimeKeys
) -> Design:
    """Choose the rows, and compute everything that a `Design` holds."""
    sample = read_sample(spec, options)
    frame = sample.frame
    variables = evaluate_variables(spec, frame)
    response, response_recipe = evaluate_response(spec, sample)

    others = variables.values | sample.option_variables() | {spec.response: response}
    effect_names = [effect.name for effect in spec.effects]
    others |= labelled(list(zip(effect_names, variables.groups, strict=True)), _EFFECT)
    # A sparse X is checked for missing and infinite values through one number for each row.
    unnamed = 0
    if spec.compressed is not None:
        unnamed = spec.compressed.shape[1]
        others[variable("X")] = row_norms(spec.compressed)[sample.positions]
    rows = complete_rows(
        variables.plain, variables.plain_names, others, data_options.missing, unnamed, response
    )
    positions = sample.positions[rows]
    n = len(positions)

    effects = _groups(dict(zip(effect_names, variables.groups, strict=True)), rows)
    columns = partial(_columns, spec, sample, variables, rows, effects, data_options.engine)
    layout, recipe, matrix = columns({})
    # Candidate models share their columns, so what is needless among all may be needed in one.
    is_one_model = spec.has_instruments or not spec.has_candidates
    has_effects = effects is not None
    if is_one_model and (
        recoded := needless_references(layout, variables.values, matrix, has_effects)
    ):
        layout, recipe, matrix = columns(recoded)
    names = unique_names(layout.names)
    is_dense = non_zeros(matrix) is None
    _check_units(matrix.dense() if is_dense else np.array(extremes(matrix)), names, _SMALLEST)
    _check_units(response[rows, None], [spec.response.text], _SMALLEST_RESPONSE)

    weights, copies = _weights(sample, rows, n)
    # A stack hands its members weights that already count observations, in this type.
    are_counts = isinstance(data_options.weights, EffectiveCounts)
    design_effect = 1.0 if are_counts else _design_effect(weights, copies)
    data = _snapshot(spec, matrix, recipe)
    timing = Timing(data, keys, ColumnRoles(spec.response.names(), effect_names))
    if data_options.time_keys.are_given:
        timing.check(positions)
    forgetting = None
    if data_options.half_life is not None:
        forgetting = Forgetting.of(data_options.half_life, timing.axis.take(positions), effects)
        weights = weights * forgetting.age_weights
    # This `by` is the threshold variable of a threshold model, and not a panel's units.
    by = sample.options.get("by")
    clusters = _groups(sample.clusters, rows)
    strata = _groups(sample.strata, rows)
    return Design(
        matrix=matrix,
        response=np.array(response[rows]),
        offset=recipe.offset(variables.values, len(frame))[rows],
        weights=weights,
        counted=copies is not None or are_counts,
        copies=copies,
        design_effect=design_effect,
        forgetting=forgetting,
        index=frame.index[rows],
        rows=positions,
        names=names,
        terms=layout.terms,
        intercept=spec.intercept,
        constant_place=_constant_place(spec, recipe),
        recipe=recipe,
        response_recipe=response_recipe,
        formula=spec.text,
        response_name=spec.response.text,
        data=data,
        timing=timing,
        dropped=len(frame) - n,
        zero_weight_rows=len(spec.frame) - len(frame),
        by=None if by is None else np.array(by[rows])[:, None],
        clusters=nested(clusters or first_factor(effects), strata),
        strata=strata,
        effects=effects,
        smooths=smooths_of(recipe, matrix),
        candidates=layout.candidates,
    )


def _columns(
    spec: Specification,
    sample: EstimationSample,
    variables: Variables,
    rows: Kept,
    effects: Groups | None,
    engine: Engine,
    recoded: Mapping[CodedTerm, CodedTerm],
) -> tuple[ColumnLayout, Recipe, Matrix]:
    """Lay out the columns, and fill them for the kept rows. `recoded` is as in `lay_out`."""
    positions = sample.positions[rows]
    n = len(positions)
    layout = lay_out(spec, variables, rows, n, engine, recoded)
    # A model of `flqr` may have no columns here, since its curves supply them later.
    if not layout.names and "curves" not in sample.options:
        raise FormulaError("The model has no columns; add a term or keep the intercept.")
    recipe = _recipe(spec, sample.frame, layout, variables.memory)
    if effects is not None:
        factors = [factor_rows(factor, rows) for factor in variables.groups]
        recipe = replace(recipe, effects=EffectCoding.of(spec.effects, factors, effects))
    if spec.compressed is not None:
        return layout, recipe, recipe.from_inputs(spec.compressed[positions])
    return layout, recipe, _model_matrix(recipe, sample.frame, variables, rows, n, effects)


def _weights(sample: EstimationSample, rows: Kept, n: int) -> tuple[Floats, Ints | None]:
    """The (n,) weights, and the (n,) copies if `freq_weights` is given.

    With copies, the weights are scaled to add up to the number of observations.
    """
    sampling = sample.options.get("weights")
    weights = np.ones(n) if sampling is None else np.array(sampling[rows])
    if "freq_weights" not in sample.options:
        return weights, None
    copies = sample.options["freq_weights"][rows].astype(np.int64)
    return copies * weights / np.average(weights, weights=copies), copies


def _design_effect(weights: Floats, copies: Ints | None) -> float:
    """Kish's design effect: the observations' mean squared weight over their squared mean."""
    if copies is None:
        return len(weights) / effective_sample_size(weights)
    return float(weights @ (weights / copies) / copies.sum())


def _constant_place(spec: Specification, recipe: Recipe) -> int:
    """How many of the model's columns come from columns of X before its constant one."""
    if spec.constant is None:
        return 0
    starts = recipe.plain | {term.parts[0].node.text: term.start for term in recipe.built}
    later = recipe.inputs[recipe.inputs.index(spec.constant) + 1 :]
    return min((starts[name] for name in later if name in starts), default=recipe.width) - 1


def _recipe(
    spec: Specification, frame: Frame, layout: ColumnLayout, memory: TransformState
) -> Recipe:
    """The recipe of a layout. For (y, X), it also records X's names and constant column."""
    inputs = []
    constant = {}
    if spec.compressed is not None:
        inputs = default_names(spec.compressed.shape[1])
        if spec.constant is not None:
            constant[spec.constant] = float(spec.compressed[0, inputs.index(spec.constant)])
    elif spec.y is not None:
        inputs = [name for name in frame.names if name in spec.dotted]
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
        is_sparse=layout.is_sparse,
    )


def _model_matrix(
    recipe: Recipe, frame: Frame, variables: Variables, rows: Kept, n: int, effects: Groups | None
) -> Matrix:
    """The model matrix of the n kept rows."""
    plain = variables.plain
    if list(recipe.plain) != variables.plain_names:
        plain = frame.numbers(list(recipe.plain))
    codes = None if effects is None else effects.codes
    return without_rounding(recipe.matrix(plain, variables.values, rows, n, codes), recipe, frame)


def _groups(factors: Mapping[str, Factor], rows: Kept) -> Groups | None:
    """The groups of the kept rows; None if there are no factors."""
    codes = {name: factor.codes[rows] for name, factor in factors.items()}
    return Groups.of(codes) if codes else None


def _snapshot(spec: Specification, matrix: Matrix, recipe: Recipe) -> pd.DataFrame:
    """The data, safe from the caller's later edits, with no more copying than needed."""
    frame = spec.frame
    first = int(recipe.intercept)
    has_same_shape = matrix.shape == (len(frame), first + len(frame.names))
    # `borrowed` means that the frame is a view of the caller's array. If the model matrix is
    # already a copy of that array, the snapshot shares its memory.
    if spec.borrowed and has_same_shape and list(recipe.plain) == frame.names:
        return pd.DataFrame(matrix.dense()[:, first:], frame.index, frame.table.columns, copy=False)
    # `is_part` marks rows that an evaluation or a stack has copied, so the user cannot edit them.
    is_safe = frame.is_part or (_COPY_ON_WRITE and not spec.borrowed)
    return frame.table.copy(deep=not is_safe)


def _check_units(X: Floats, names: list[str], smallest: float) -> None:
    """Refuse a column on a scale at which arithmetic breaks down."""
    with np.errstate(over="ignore", under="ignore"):  # one quick pass clears most columns
        squares = np.einsum("ij,ij->j", X, X)
    ordinary = (squares > len(X) * smallest**2) & (squares < _LARGEST**2)
    for column in np.flatnonzero(~ordinary):
        peak = np.abs(X[:, column]).max()
        if peak > _LARGEST or 0 < peak < smallest:
            raise DataError(
                f"The largest value of {names[column]!r} is {peak:.1e}, a scale at which its fit "
                "would be lost to rounding. Change its units."
            )


def unique_names(names: list[str]) -> list[str]:
    """Make names unique, by putting a repeat, such as a second 'Intercept', in backticks."""
    seen: dict[str, None] = {}
    for name in names:
        while name in seen:
            name = f"`{name}`"
        seen[name] = None
    return list(seen)
