"""How the model matrix changes when one variable of the data does, for marginal effects.

`ChangeCalculator` gives a variable's `ColumnChange`s: a derivative if it is numeric, and a contrast
with the first level for each other level if it is categorical. For a linear model, the average
marginal effect is then ``change.mean @ coef[change.columns] + change.offset``.

The columns are built again on the changed data, so this works for any term of a formula.
Derivatives are taken by finite differences, in `_differentiate`.

"Plain" and "built" terms are defined in `design.recipe`. The offset is the sum of the formula's
offset() terms, which has no coefficient.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints
from qavg.data.design.design import Design
from qavg.exceptions import DataError, FormulaError, InferenceWarning, _warn
from qavg.formula.evaluate import Evaluator
from qavg.formula.functions.operators import STEPWISE
from qavg.formula.syntax import Node
from qavg.frames.columns import as_numbers
from qavg.frames.frame import Frame
from qavg.frames.values import Factor, Numbers, as_factor, label

# The step, as a share of a variable's scale. Rounding and truncation errors are then about 1e-10.
_STEP = 1e-5
_SHRINKING = (1.0, 1e-2, 1e-4)  # factors of the step, for a term that curves within one step
_TOLERANCE = 1e-7  # a relative error at which no shorter step is tried
_LEAST_STEP = 1e-12  # as a share of |x|, so that a step stays far above rounding error
_POINTS = (-2, -1, 0, 1, 2)  # where the columns are evaluated, in steps from x

# Labels of contrasts.
_SLOPE = "dY/dX"
_BINARY = "1 - 0"


@dataclass(frozen=True, kw_only=True)
class ColumnChange:
    """The change of k columns of the model matrix in n rows, and the weights that average it.

    n is 1 where one row can stand for all.
    """

    variable: str
    contrast: str  # its label: "dY/dX", or two levels as in "b - a"
    columns: Ints  # (k,): positions in the model matrix
    start: Floats  # (n, k): the columns before the change
    move: Floats  # (n, k): the columns after the change, less `start`
    weights: Floats  # (n,): the rows' shares; for a slope, divided by the change in the variable
    offset: float = 0.0  # the mean change of the offset; NaN if the effect is undefined

    @property
    def mean(self) -> Floats:
        """The (k,) average change of the columns."""
        return self.weights @ self.move


class ChangeCalculator:
    """Computes the `ColumnChange`s of a design's variables.

    They are averaged over the design's rows with their weights, or over the rows of `newdata` with
    equal weights.
    """

    def __init__(self, design: Design, newdata: object) -> None:
        self._design = design
        self._recipe = replace(design.recipe, effects=None)
        self._fitted = Frame(design.used_data)
        self._frame = self._fitted if newdata is None else self._complete_frame(newdata)
        weights = design.weights if newdata is None else np.ones(len(self._frame))
        self._shares = weights / weights.sum()

        self._columns: dict[str, list[int]] = {}  # each variable's columns in the model matrix
        self._nodes: dict[str, list[Node]] = {}  # the expressions that use each variable
        self._interacted: set[str] = set()  # the variables that share a term with another
        self._index_variables()

    @property
    def variables(self) -> list[str]:
        """The variables in the order of their columns, except those that define a fixed effect."""
        coding = self._design.recipe.effects
        effects = () if coding is None else coding.effects
        fixed = {name for each in effects for node in each.nodes for name in node.names()}
        names = [name for name, columns in self._columns.items() if columns and name not in fixed]
        return sorted(names, key=lambda name: min(self._columns[name]))

    def changes(self, name: str) -> list[ColumnChange]:
        """One change for a numeric variable, or one for each level after a factor's first."""
        if name not in self._nodes:
            return [self._of_plain(name)]
        levels = self._levels(name)
        if levels is None:
            return [self._slope(name)]
        (first, first_row), *others = levels.items()
        start = self._at_level(name, first_row)
        return [
            self._between(name, f"{level} - {first}", start, self._at_level(name, row))
            for level, row in others
        ]

    def _complete_frame(self, newdata: object) -> Frame:
        """Read `newdata`, and refuse it if it is empty or has a missing value."""
        frame = self._recipe.frame_of(newdata)
        rows = self._recipe.rows_of(frame)
        if not len(rows) or rows.matrix.incomplete().any() or np.isnan(rows.offset).any():
            raise DataError(
                "`newdata` must have rows, and no missing value in the model's variables. Drop or "
                "fill such rows."
            )
        return frame

    def _index_variables(self) -> None:
        """Record which columns and expressions depend on each variable."""
        recipe = self._recipe
        for name, column in recipe.plain.items():
            if name not in recipe.constant:  # X's own intercept column is no variable
                self._columns[name] = [column]
        spans = {term.columns.start: term.columns for term in self._design.terms}
        for parts, start in recipe.built:
            self._index_term([part.node for part in parts], spans[start])
        for node in recipe.offsets:
            self._index_term([node], range(0))

    def _index_term(self, nodes: list[Node], columns: range) -> None:
        names = dict.fromkeys(
            name for node in nodes for name in node.names() if name in self._fitted
        )
        for name in names:
            self._columns.setdefault(name, []).extend(columns)
            self._nodes.setdefault(name, []).extend(node for node in nodes if name in node.names())
        if len(names) > 1:
            self._interacted.update(names)

    def _of_plain(self, name: str) -> ColumnChange:
        """The change of a variable that enters only as an untransformed column: it is 1."""
        columns = np.array(self._columns[name])
        values = self._design.matrix.dense(columns)
        return ColumnChange(
            variable=name,
            contrast=_BINARY if _is_binary(values) else _SLOPE,
            columns=columns,
            start=np.zeros((1, 1)),
            move=np.ones((1, 1)),
            weights=np.ones(1),
        )

    def _levels(self, name: str) -> dict[str, int] | None:
        """Map each level's label to a training row that has it; None for a continuous variable.

        A numeric variable has levels if it is binary, if a factor of the model keeps all its values
        apart, or if it enters only through one factor, such as ``cut(x, 3)``.
        """
        column = self._fitted[name]
        if isinstance(column, Factor) and column.kind != "date":
            return _rows_by_level(self._in_model_order(name, column))
        values = column.codes if isinstance(column, Factor) else column
        if not isinstance(column, Factor) and _is_binary(column):
            return _rows_by_level(as_factor(column))
        nodes = list(dict.fromkeys(self._nodes[name]))
        factors = self._factors(name)
        distinct = len(pd.unique(values))
        for factor in factors:
            if len(factor.used()) == distinct:
                return _rows_by_level(factor)
        is_only_use = len(nodes) == len(factors) == 1 and name not in self._recipe.plain
        return _rows_by_level(factors[0]) if is_only_use else None

    def _factors(self, name: str) -> list[Factor]:
        """The model's factors that are made of this variable alone, on the rows of the fit."""
        evaluator = Evaluator(self._fitted, self._recipe.memory)
        factors = {}
        for (node, _), coding in self._recipe.codings.items():
            if {each for each in node.names() if each in self._fitted} == {name}:
                value = evaluator.variable(node)
                assert isinstance(value, Factor)
                factors[node] = value.recode(coding.levels)
        return list(factors.values())

    def _in_model_order(self, name: str, column: Factor) -> Factor:
        """The factor with its levels in the model's order, which relevel() may have changed."""
        count = len(column.used())
        return next((each for each in self._factors(name) if len(each.used()) == count), column)

    def _at_level(self, name: str, row: int) -> Floats:
        """`_rebuild`, with the variable set to its value in this training row.

        One row stands for all, unless the variable shares a term with another.
        """
        count = len(self._shares) if name in self._interacted else 1
        return self._rebuild(name, self._fitted.series(name).array[np.full(count, row)])

    def _rebuild(self, name: str, values: Floats | ExtensionArray) -> Floats:
        """The variable's k columns and the offset, (m, k + 1), if it takes these m values.

        The other variables keep their values in the first m rows.
        """
        table = self._frame.table.iloc[: len(values)].copy(deep=False)
        table.isetitem(self._frame.require(name), values)
        rows = self._recipe.rows_of(Frame(table))
        return np.column_stack([rows.matrix.dense(np.unique(self._columns[name])), rows.offset])

    def _between(self, name: str, contrast: str, start: Floats, end: Floats) -> ColumnChange:
        """The contrast between two results of `_at_level`."""
        if name not in self._interacted:
            return self._change(name, contrast, start, end - start, np.ones(1))
        # A qss() term is not linear in its column, so it needs the change in every row.
        if any(smooth.column in self._columns[name] for smooth in self._design.smooths):
            return self._change(name, contrast, start, end - start, self._shares)
        mean = self._shares[None] @ (end - start)  # a linear term needs only the mean change
        return self._change(name, contrast, start[:1], mean, np.ones(1))

    def _change(
        self, name: str, contrast: str, start: Floats, move: Floats, weights: Floats
    ) -> ColumnChange:
        """Make a `ColumnChange` from arrays whose last column is the offset."""
        return ColumnChange(
            variable=name,
            contrast=contrast,
            columns=np.unique(self._columns[name]),
            start=start[:, :-1],
            move=move[:, :-1],
            weights=weights,
            offset=float(weights @ move[:, -1]),
        )

    def _slope(self, name: str) -> ColumnChange:
        """The derivative, as the change from one step below each row's value to one step above."""
        fitted = self._fitted[name]
        if isinstance(fitted, Factor):
            return self._no_slope(name, "holds dates")
        x = np.asarray(as_numbers(self._frame[name], name), float)
        try:
            derivatives = _differentiate(partial(self._rebuild, name), x, np.asarray(fitted, float))
        except (DataError, FormulaError):
            return self._no_slope(name, "is at the edge of a term's range, as 0 is in sqrt()")
        if not derivatives.slopes.any() and any(map(_has_steps, self._nodes[name])):
            return self._no_slope(name, "acts only in steps")
        # The move spans two steps, and the weights divide by that length again.
        move = 2 * derivatives.step[:, None] * derivatives.slopes
        weights = self._shares / (2 * derivatives.step)
        return self._change(name, _SLOPE, derivatives.values - move / 2, move, weights)

    def _no_slope(self, name: str, cause: str) -> ColumnChange:
        """Warn that a variable has no slope, and return a change that makes its effect NaN."""
        _warn(
            f"{name!r} {cause}, so it has no mean slope, and its effect is NaN. Compare predict() "
            "at two of its values, or give other rows as `newdata`.",
            InferenceWarning,
        )
        nothing = np.zeros((1, len(set(self._columns[name])) + 1))
        return replace(self._change(name, _SLOPE, nothing, nothing, np.ones(1)), offset=np.nan)


def _has_steps(node: Node) -> bool:
    """Whether an expression contains a step function, such as a comparison or round()."""
    return any(part.kind in STEPWISE or part.kind == "round" for part in node.walk())


def _is_binary(values: Numbers) -> bool:
    return set(pd.unique(np.ravel(values))) == {0, 1}


def _rows_by_level(factor: Factor) -> dict[str, int]:
    """Map each level's label to the first row that has it."""
    codes, rows = np.unique(factor.codes, return_index=True)
    return {label(factor.levels[code]): int(row) for code, row in zip(codes, rows, strict=True)}


class _Derivatives(NamedTuple):
    """The derivatives of k columns with respect to one variable, in each of n rows."""

    step: Floats  # (n,)
    values: Floats  # (n, k): the columns themselves
    slopes: Floats  # (n, k)
    error: float  # the relative change of a typical row's slopes when the step is doubled


def _differentiate(columns: Callable[[Floats], Floats], x: Floats, fitted: Floats) -> _Derivatives:
    """Differentiate `columns`, a function from (n,) values to (n, k) columns, at x.

    The step shrinks until the slopes are stable. `fitted` holds the variable's values in the
    training sample, which set its scale.
    """
    first_step = _STEP * _scale(x, fitted)
    attempts = []
    for share in _SHRINKING:
        step = np.maximum(share * first_step, _LEAST_STEP * np.abs(x))
        attempts.append(_median_slopes(columns, x, step))
        if attempts[-1].error < _TOLERANCE:
            break
    return min(attempts, key=lambda each: each.error)


def _scale(x: Floats, fitted: Floats) -> Floats:
    """The (n,) scale of the steps: the interquartile range of the distinct training values.

    A variable of one sign may be inside a log, so its scale is at most ``|x|``.
    """
    iqr = float(np.ptp(np.quantile(np.unique(fitted), [0.25, 0.75]))) or 1.0
    magnitude = np.abs(x)
    has_one_sign = fitted.min() >= 0 or fitted.max() <= 0
    return np.where(has_one_sign & (magnitude > 0), np.minimum(iqr, magnitude), iqr)


def _median_slopes(columns: Callable[[Floats], Floats], x: Floats, step: Floats) -> _Derivatives:
    """A central difference that ignores a jump: the median of four difference quotients."""
    points = np.array([x + count * step for count in _POINTS])
    values = np.array([columns(point) for point in points])
    if not np.isfinite(values).all():
        raise DataError("A step leaves the range of a term.")
    quotients = np.diff(values, axis=0) / np.diff(points, axis=0)[:, :, None]
    # The mean of the inner two is the central difference at one step, and that of all four at two.
    inner = quotients[1:-1]
    discrepancy = np.median(np.abs(quotients.mean(axis=0) - inner.mean(axis=0)), axis=0)
    error = discrepancy / (np.abs(inner).mean(axis=(0, 1)) + LEAST_POSITIVE)
    return _Derivatives(
        step=step,
        values=values[_POINTS.index(0)],
        slopes=np.median(quotients, axis=0),
        error=float(error.max()),
    )
