"""How a model's columns move when one variable of the data does.

The columns are built again on changed data, so this holds for any term of a formula.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints
from qavg.data.design import Design
from qavg.data.rows import Rows
from qavg.exceptions import DataError, FormulaError, InferenceWarning, _warn
from qavg.formula.evaluate import Evaluator
from qavg.formula.functions import STEPWISE
from qavg.formula.syntax import Node
from qavg.frames.columns import as_numbers
from qavg.frames.frame import Frame
from qavg.frames.values import Factor, Numbers, as_factor, label

SLOPE = "dY/dX"
_ON_OR_OFF = "1 - 0"
# Of a variable's spread. The errors of rounding and of curvature are then both about 1e-10.
_STEP = 1e-5
_LEAST_STEP = 1e-12  # of its size, so that a step is still many roundings
_SHRINKING = (1.0, 1e-2, 1e-4)
_SETTLED = 1e-7
_STEPS = (-2, -1, 0, 1, 2)


@dataclass(frozen=True, kw_only=True)
class Change:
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


class _Differences(NamedTuple):
    step: Floats  # (n,)
    middle: Floats  # (n, k): the columns themselves
    slopes: Floats  # (n, k)
    doubt: float  # how much the slopes of a usual row change with a step twice as long, relatively


class Changer:
    """For the rows of a design, with their weights; or for new ones."""

    def __init__(self, design: Design, newdata: object) -> None:
        self._design = design
        self._recipe = replace(design.recipe, effects=None)
        self._fitted = Frame(design.used_data)
        self._given = design.used_data if newdata is None else newdata
        self._rows = design if newdata is None else self._complete(newdata)
        weights = design.weights if newdata is None else np.ones(len(self._rows))
        self._shares = weights / weights.sum()

        self._columns: dict[str, list[int]] = {}  # by variable
        self._nodes: dict[str, list[Node]] = {}  # that are computed from it
        self._note_uses()

    @property
    def variables(self) -> list[str]:
        """In the order of their first columns. One that gives a fixed effect cannot move alone."""
        coding = self._design.recipe.effects
        effects = () if coding is None else coding.effects
        fixed = {name for each in effects for node in each.nodes for name in node.names()}
        names = [name for name in self._columns if name not in fixed]
        return sorted(names, key=lambda name: min(self._columns[name]))

    def changes(self, name: str) -> list[Change]:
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

    def _complete(self, newdata: object) -> Rows:
        rows = self._recipe.apply(newdata)
        if not len(rows) or rows.matrix.incomplete().any() or np.isnan(rows.offset).any():
            raise DataError(
                "`newdata` must have rows, and no missing value in the model's variables. Drop or "
                "fill such rows."
            )
        return rows

    def _note_uses(self) -> None:
        recipe = self._recipe
        for name, column in recipe.plain.items():
            if name not in recipe.constant:
                self._columns[name] = [column]
        widths = {term.columns.start: term.columns for term in self._design.terms}
        for parts, start in recipe.built:
            for node, _ in parts:
                for name in node.names():
                    if name in self._fitted:
                        self._columns.setdefault(name, []).extend(widths.get(start, [start]))
                        self._nodes.setdefault(name, []).append(node)
        for node in recipe.offsets:
            for name in set(node.names()) & set(self._columns):
                self._nodes.setdefault(name, []).append(node)

    def _of_plain(self, name: str) -> Change:
        """A column that is used only as it stands moves by 1."""
        columns = np.array(self._columns[name])
        values = self._design.matrix.dense(columns)
        return Change(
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
        if isinstance(column, Factor):
            return _rows_by_level(self._in_model_order(name, column))
        if _is_on_or_off(column):
            return _rows_by_level(as_factor(column))
        nodes = list(dict.fromkeys(self._nodes[name]))
        factors = self._factors(name)
        distinct = len(pd.unique(column))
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
        return self._built(name, self._fitted.series(name).array[np.full(len(self._rows), row)])

    def _built(self, name: str, values: object) -> Floats:
        """The variable's columns when it has these values, and the offset as one more."""
        frame = self._recipe.frame_of(self._given)
        table = frame.table.copy(deep=False)
        table.isetitem(frame.require(name), values)  # type: ignore[arg-type]
        rows = self._recipe.rows_of(Frame(table))
        return np.column_stack([rows.matrix.dense(np.unique(self._columns[name])), rows.offset])

    def _between(self, name: str, contrast: str, start: Floats, end: Floats) -> Change:
        return self._change(name, contrast, start, end - start, self._shares)

    def _change(
        self, name: str, contrast: str, start: Floats, move: Floats, weights: Floats
    ) -> Change:
        return Change(
            variable=name,
            contrast=contrast,
            columns=np.unique(self._columns[name]),
            start=start[:, :-1],
            move=move[:, :-1],
            weights=weights,
            offset=float(weights @ move[:, -1]),
        )

    def _slope(self, name: str) -> Change:
        """With shorter steps for a term that bends within one, as a wave over a long range does."""
        x = np.asarray(as_numbers(self._recipe.frame_of(self._given)[name], name), float)
        first_step = _steps(x, np.asarray(as_numbers(self._fitted[name], name), float))
        tried = []
        for share in _SHRINKING:
            try:
                tried.append(
                    self._differences(
                        name, x, np.maximum(share * first_step, _LEAST_STEP * np.abs(x))
                    )
                )
            except (DataError, FormulaError):
                return self._unknown(name, "is at the edge of a term's range, as 0 is in sqrt()")
            if tried[-1].doubt < _SETTLED:
                break
        step, middle, slopes, _ = min(tried, key=lambda each: each.doubt)
        if not slopes.any() and any(map(_has_steps, self._nodes[name])):
            return self._unknown(name, "acts only in steps")
        move = 2 * step[:, None] * slopes
        start = middle - move / 2
        return self._change(name, SLOPE, start, move, self._shares / (2 * step))

    def _differences(self, name: str, x: Floats, step: Floats) -> _Differences:
        """The median of four steps' slopes: a central difference that ignores a jump."""
        points = np.array([x + count * step for count in _STEPS])
        built = np.array([self._built(name, point) for point in points])
        if not np.isfinite(built).all():
            raise DataError("A step leaves the range of a term.")
        each = np.diff(built, axis=0) / np.diff(points, axis=0)[:, :, None]
        slopes = np.median(each, axis=0)
        unrest = np.median(np.abs(each.mean(axis=0) - each[1:-1].mean(axis=0)), axis=0)
        doubt = unrest / (np.abs(each[1:-1]).mean(axis=(0, 1)) + LEAST_POSITIVE)
        return _Differences(step, built[_STEPS.index(0)], slopes, float(doubt.max()))

    def _unknown(self, name: str, cause: str) -> Change:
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


def _steps(x: Floats, fitted: Floats) -> Floats:
    """Each row's. A variable of one sign may be in a log, so its steps shrink near 0."""
    spread = float(np.ptp(np.quantile(np.unique(fitted), [0.25, 0.75]))) or 1.0
    size = np.abs(x)
    has_one_sign = fitted.min() >= 0 or fitted.max() <= 0
    scale = np.where(has_one_sign & (size > 0), np.minimum(spread, size), spread)
    return np.asarray(_STEP * scale)
