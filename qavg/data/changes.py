"""Derivatives of a model's columns in each row, by finite differences.

How a model's columns move when one variable of the data does.

The columns are built again on changed data, so this holds for any term of a formula.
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

# Of a variable's spread. The errors of rounding and of curvature are then both about 1e-10.
_STEP = 1e-5
_SHRINKING = (1.0, 1e-2, 1e-4)  # for a term that bends within a step, as a wave over a long range
_SETTLED = 1e-7
_LEAST_STEP = 1e-12  # of a value's size, so that a step is still many roundings
_POINTS = (-2, -1, 0, 1, 2)  # in steps

SLOPE = "dY/dX"
_ON_OR_OFF = "1 - 0"


class Derivatives(NamedTuple):
    step: Floats  # (n,)
    values: Floats  # (n, k): the columns themselves
    slopes: Floats  # (n, k)
    doubt: float  # how much a usual row's slopes change with a step twice as long, relatively


def derivatives(columns: Callable[[Floats], Floats], x: Floats, fitted: Floats) -> Derivatives:
    """Of the (n, k) `columns` at the (n,) x. The variable's `fitted` values give its scale."""
    first_step = _STEP * _scale(x, fitted)
    tried = []
    for share in _SHRINKING:
        step = np.maximum(share * first_step, _LEAST_STEP * np.abs(x))
        tried.append(_by_step(columns, x, step))
        if tried[-1].doubt < _SETTLED:
            break
    return min(tried, key=lambda each: each.doubt)


def _scale(x: Floats, fitted: Floats) -> Floats:
    """Each row's. A variable of one sign may be in a log, so its scale shrinks near 0."""
    spread = float(np.ptp(np.quantile(np.unique(fitted), [0.25, 0.75]))) or 1.0
    size = np.abs(x)
    has_one_sign = fitted.min() >= 0 or fitted.max() <= 0
    return np.where(has_one_sign & (size > 0), np.minimum(spread, size), spread)


def _by_step(columns: Callable[[Floats], Floats], x: Floats, step: Floats) -> Derivatives:
    """The median of four steps' slopes: a central difference that ignores a jump."""
    points = np.array([x + count * step for count in _POINTS])
    values = np.array([columns(point) for point in points])
    if not np.isfinite(values).all():
        raise DataError("A step leaves the range of a term.")
    each = np.diff(values, axis=0) / np.diff(points, axis=0)[:, :, None]
    inner = each[1:-1]
    unrest = np.median(np.abs(each.mean(axis=0) - inner.mean(axis=0)), axis=0)
    doubt = unrest / (np.abs(inner).mean(axis=(0, 1)) + LEAST_POSITIVE)
    return Derivatives(
        step=step,
        values=values[_POINTS.index(0)],
        slopes=np.median(each, axis=0),
        doubt=float(doubt.max()),
    )


@dataclass(frozen=True, kw_only=True)
class ColumnChange:
    """A move of k columns in n rows, and the weights that make a mean effect of it."""

    variable: str
    contrast: str
    columns: Ints  # (k,)
    start: Floats  # (n, k)
    move: Floats  # (n, k)
    weights: Floats  # (n,); for a slope, over the length of each row's step
    offset: float = 0.0  # its effect through offset(); NaN if it has no effect to measure

    @property
    def mean(self) -> Floats:
        return self.weights @ self.move


class ChangeCalculator:
    """For the rows of a design, with their weights; or for new ones."""

    def __init__(self, design: Design, newdata: object) -> None:
        self._design = design
        self._recipe = replace(design.recipe, effects=None)
        self._fitted = Frame(design.used_data)
        self._frame = self._fitted if newdata is None else self._complete(newdata)
        weights = design.weights if newdata is None else np.ones(len(self._frame))
        self._shares = weights / weights.sum()

        self._columns: dict[str, list[int]] = {}  # by variable
        self._nodes: dict[str, list[Node]] = {}  # that are computed from it
        self._mixed: set[str] = set()  # the variables that share a term with another
        self._note_uses()

    @property
    def variables(self) -> list[str]:
        """In the order of their first columns. One that gives a fixed effect cannot move alone."""
        coding = self._design.recipe.effects
        effects = () if coding is None else coding.effects
        fixed = {name for each in effects for node in each.nodes for name in node.names()}
        names = [name for name, own in self._columns.items() if own and name not in fixed]
        return sorted(names, key=lambda name: min(self._columns[name]))

    def changes(self, name: str) -> list[ColumnChange]:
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

    def _complete(self, newdata: object) -> Frame:
        frame = self._recipe.frame_of(newdata)
        rows = self._recipe.rows_of(frame)
        if not len(rows) or rows.matrix.incomplete().any() or np.isnan(rows.offset).any():
            raise DataError(
                "`newdata` must have rows, and no missing value in the model's variables. Drop or "
                "fill such rows."
            )
        return frame

    def _note_uses(self) -> None:
        recipe = self._recipe
        for name, column in recipe.plain.items():
            if name not in recipe.constant:
                self._columns[name] = [column]
        spans = {term.columns.start: term.columns for term in self._design.terms}
        for parts, start in recipe.built:
            self._note_term([part.node for part in parts], spans[start])
        for node in recipe.offsets:
            self._note_term([node], range(0))

    def _note_term(self, nodes: list[Node], columns: range) -> None:
        names = dict.fromkeys(
            name for node in nodes for name in node.names() if name in self._fitted
        )
        for name in names:
            self._columns.setdefault(name, []).extend(columns)
            self._nodes.setdefault(name, []).extend(node for node in nodes if name in node.names())
        if len(names) > 1:
            self._mixed.update(names)

    def _of_plain(self, name: str) -> ColumnChange:
        """A column that is used only as it stands moves by 1."""
        columns = np.array(self._columns[name])
        values = self._design.matrix.dense(columns)
        return ColumnChange(
            variable=name,
            contrast=_ON_OR_OFF if _is_on_or_off(values) else SLOPE,
            columns=columns,
            start=np.zeros((1, 1)),
            move=np.ones((1, 1)),
            weights=np.ones(1),
        )

    def _levels(self, name: str) -> dict[str, int] | None:
        """A row of the fit for each level of a variable, by name; None if it has a slope."""
        column = self._fitted[name]
        if isinstance(column, Factor) and column.kind != "date":
            return _rows_by_level(self._in_model_order(name, column))
        values = column.codes if isinstance(column, Factor) else column
        if not isinstance(column, Factor) and _is_on_or_off(column):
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
        """With the model's own first level, as after relevel()."""
        count = len(column.used())
        return next((own for own in self._factors(name) if len(own.used()) == count), column)

    def _at_level(self, name: str, row: int) -> Floats:
        """One row stands for all, unless the variable shares a term with another."""
        count = len(self._shares) if name in self._mixed else 1
        return self._built(name, self._fitted.series(name).array[np.full(count, row)])

    def _built(self, name: str, values: Floats | ExtensionArray) -> Floats:
        """The variable's columns, with these values in the first rows; and then the offset."""
        table = self._frame.table.iloc[: len(values)].copy(deep=False)
        table.isetitem(self._frame.require(name), values)
        rows = self._recipe.rows_of(Frame(table))
        return np.column_stack([rows.matrix.dense(np.unique(self._columns[name])), rows.offset])

    def _between(self, name: str, contrast: str, start: Floats, end: Floats) -> ColumnChange:
        if name not in self._mixed:
            return self._change(name, contrast, start, end - start, np.ones(1))
        if any(smooth.column in self._columns[name] for smooth in self._design.smooths):
            return self._change(name, contrast, start, end - start, self._shares)
        mean = self._shares[None] @ (end - start)  # all that a linear term needs, and far smaller
        return self._change(name, contrast, start[:1], mean, np.ones(1))

    def _change(
        self, name: str, contrast: str, start: Floats, move: Floats, weights: Floats
    ) -> ColumnChange:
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
        fitted = self._fitted[name]
        if isinstance(fitted, Factor):
            return self._unknown(name, "holds dates")
        x = np.asarray(as_numbers(self._frame[name], name), float)
        try:
            found = derivatives(partial(self._built, name), x, np.asarray(fitted, float))
        except (DataError, FormulaError):
            return self._unknown(name, "is at the edge of a term's range, as 0 is in sqrt()")
        if not found.slopes.any() and any(map(_has_steps, self._nodes[name])):
            return self._unknown(name, "acts only in steps")
        move = 2 * found.step[:, None] * found.slopes
        weights = self._shares / (2 * found.step)
        return self._change(name, SLOPE, found.values - move / 2, move, weights)

    def _unknown(self, name: str, cause: str) -> ColumnChange:
        _warn(
            f"{name!r} {cause}, so it has no mean slope, and its effect is NaN. Compare predict() "
            "at two of its values, or give other rows as `newdata`.",
            InferenceWarning,
        )
        nothing = np.zeros((1, len(set(self._columns[name])) + 1))
        return replace(self._change(name, SLOPE, nothing, nothing, np.ones(1)), offset=np.nan)


def _has_steps(node: Node) -> bool:
    return any(part.kind in STEPWISE or part.kind == "round" for part in node.walk())


def _is_on_or_off(values: Numbers) -> bool:
    return set(pd.unique(np.ravel(values))) == {0, 1}


def _rows_by_level(factor: Factor) -> dict[str, int]:
    codes, rows = np.unique(factor.codes, return_index=True)
    return {label(factor.levels[code]): int(row) for code, row in zip(codes, rows, strict=True)}
