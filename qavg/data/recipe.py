"""How to turn data, old or new, into the columns of a fitted model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qavg.core import limits
from qavg.core.arrays import Floats
from qavg.data.matrix import DenseMatrix
from qavg.data.rows import Rows, refuse_keywords
from qavg.exceptions import DataError, DataWarning, _warn
from qavg.formula.coding import Coded, Coding
from qavg.formula.evaluate import Evaluator, Memory
from qavg.formula.syntax import Node
from qavg.frames.columns import as_numbers
from qavg.frames.frame import Frame
from qavg.frames.tables import as_table
from qavg.frames.values import Basis, Factor, Variable, as_factor

Kept = slice | NDArray[np.bool_]
_COPIES = 2  # of the model matrix: building a term takes another, and so does a fit
_BLOCK = 1 << 16  # values copied at a time, so that a change of layout stays in the cache


@dataclass(frozen=True)
class Recipe:
    """Everything needed to build the model matrix again. It never reads the response."""

    intercept: bool  # whether column 0 is to be filled with ones
    width: int
    plain: dict[str, int]  # numeric columns used as they are, and their places
    built: list[tuple[Coded, int]]  # every other term, and its first place
    codings: dict[tuple[Node, bool], Coding]
    offsets: tuple[Node, ...]
    memory: Memory
    inputs: list[str] = field(default_factory=list)  # X's columns, for a fit to (y, X)
    constant: dict[str, float] = field(default_factory=dict)  # X's own intercept, and its value

    def read(self, newdata: object, more: Mapping[str, object]) -> Rows:
        refuse_keywords(more)
        return self.apply(newdata)

    def apply(self, newdata: object) -> Rows:
        return self.rows_of(self.frame_of(newdata))

    def rows_of(self, frame: Frame) -> Rows:
        evaluator = Evaluator(frame, self.memory)
        nodes = dict.fromkeys([*(n for term, _ in self.built for n, _ in term), *self.offsets])
        values = {node: evaluator.variable(node) for node in nodes}
        for (node, _), coding in self.codings.items():
            values[node] = _known_levels(values[node], coding, node.text, frame.is_part)
        for name, value in self.constant.items():
            if (np.abs(frame.numbers([name]) - value) > 0).any():
                raise DataError(
                    f"Column {name!r} was {value:g} in every row of the fit, so it served as the "
                    "intercept, and cannot take another value. If it is a predictor, drop it."
                )
        plain = frame.numbers(list(self.plain))
        refuse_infinite(plain, list(self.plain), values, slice(None))
        X = self.matrix(plain, values, slice(None), len(frame))
        return Rows(
            matrix=DenseMatrix(X), offset=self.offset(values, len(frame)), index=frame.index
        )

    def frame_of(self, newdata: Any) -> Frame:
        """An array goes by position; so does a frame, if the fit had no names to go by."""
        if self.inputs and not hasattr(newdata, "columns") and not isinstance(newdata, dict):
            newdata = as_table(newdata, len(self.inputs), "newdata")
        frame = Frame(newdata, "newdata")
        unnamed = self.inputs == default_names(len(self.inputs))
        numbered = frame.names == [str(place) for place in range(len(frame.names))]
        if self.inputs and (unnamed or numbered) and not all(n in frame for n in self.inputs):
            if len(frame.names) != len(self.inputs):
                raise DataError(
                    f"`newdata` has {len(frame.names)} columns, but the model was fitted on "
                    f"{len(self.inputs)}. Give the same columns as in X."
                )
            return Frame(frame.table.set_axis(self.inputs, axis=1), "newdata")
        return frame

    def matrix(self, plain: Floats, values: dict[Node, Variable], rows: Kept, n: int) -> Floats:
        """The n chosen rows of the model matrix, stored by column."""
        limits.require_memory(
            _COPIES * n * self.width * limits.FLOAT,
            f"A model of {self.width:,} columns on {n:,} rows",
            "Use fewer rows, interactions or levels.",
        )
        X = np.empty((n, self.width), order="F")
        X[:, : int(self.intercept)] = 1.0
        places: Any = list(self.plain.values())
        if places and places == list(range(places[0], places[-1] + 1)):
            places = slice(places[0], places[-1] + 1)
        plain, step = plain[rows], max(_BLOCK // (self.width + 1), 256)
        for start in range(0, n, step):
            X[start : start + step, places] = plain[start : start + step]
        for term, start in self.built:
            block = self._columns(values[term[0][0]], term[0], rows)
            for part in term[1:]:  # the first variable's columns vary fastest
                columns = self._columns(values[part[0]], part, rows)
                block = (columns[:, :, None] * block[:, None, :]).reshape(n, -1 if n else 0)
            X[:, start : start + block.shape[1]] = block
        return X

    def _columns(self, value: Variable, part: tuple[Node, bool], rows: Kept) -> Floats:
        if isinstance(value, Basis):
            return value.values[rows]
        if part not in self.codings:
            return np.asarray(as_numbers(value, part[0].text))[rows, None]
        coding = self.codings[part]
        table = np.vstack([coding.matrix, np.full(coding.matrix.shape[1], np.nan)])
        return np.asarray(table[as_factor(value).recode(coding.levels).codes[rows]])

    def offset(self, values: dict[Node, Variable], n: int) -> Floats:
        return sum((np.asarray(values[node]) for node in self.offsets), np.zeros(n))


def default_names(p: int) -> list[str]:
    return [f"x{place + 1}" for place in range(p)]


def _known_levels(value: Variable, coding: Coding, name: str, lenient: bool) -> Factor:
    factor = as_factor(value)
    known = factor.recode(coding.levels)
    unseen = (known.codes < 0) & (factor.codes >= 0)
    if not unseen.any():
        return known
    problem = f"{name!r} has the level {factor.objects()[unseen][0]!r}, which the fit did not see."
    if not lenient:
        raise DataError(f"{problem} Drop those rows, or map it to one of {coding.levels[:10]}.")
    _warn(f"{problem} It is predicted as {coding.levels[0]!r}; pool rare levels.", DataWarning)
    return Factor(np.where(unseen, 0, known.codes), known.levels)


def refuse_infinite(
    plain: Floats, names: list[str], values: dict[Node, Variable], rows: Kept
) -> None:
    counts = {}
    if np.isinf(plain).any():
        counts = dict(zip(names, np.isinf(plain[rows]).sum(axis=0), strict=True))
    for node, value in values.items():
        if not isinstance(value, Factor):
            numbers = value.values if isinstance(value, Basis) else value[:, None]
            counts[node.text] = np.isinf(numbers[rows]).any(axis=1).sum()
    for name, count in counts.items():
        if count:
            raise DataError(
                f"{name!r} is infinite in {count} of {len(plain)} rows. Drop those rows, or use "
                "a transformation that stays finite, such as log1p() for log()."
            )
