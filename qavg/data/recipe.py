"""How to turn data, old or new, into the columns of a fitted model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, TypeAlias, cast

import numpy as np

from qavg.core import limits
from qavg.core.arrays import Floats, Mask
from qavg.data.matrix import DenseMatrix
from qavg.data.rows import Rows
from qavg.exceptions import DataError, DataWarning, _warn
from qavg.formula.coding import Coded, Coding, Part
from qavg.formula.evaluate import Evaluator, Memory
from qavg.formula.syntax import Node
from qavg.frames.columns import as_numbers
from qavg.frames.frame import Frame, as_indexer
from qavg.frames.tables import as_table, has_names
from qavg.frames.values import Basis, Column, Factor, Variable, as_factor

Kept: TypeAlias = slice | Mask  # the rows in use; a slice for all, which spares a copy

_COPIES = 2  # of the model matrix: building a term takes another, and so does a fit
_BLOCK = 1 << 16  # values copied at a time, so that a change of layout stays in the cache
_FEWEST_ROWS = 256  # in such a block, however wide the model
_LEVELS_SHOWN = 10  # in a message


class BuiltTerm(NamedTuple):
    """A term that is not one numeric column as it stands."""

    parts: Coded
    start: int  # the place of its first column


@dataclass(frozen=True)
class Recipe:
    """Everything needed to build the model matrix again. It never reads the response."""

    intercept: bool  # whether column 0 is to be filled with ones
    width: int
    plain: dict[str, int]  # numeric columns used as they are, and their places
    built: list[BuiltTerm]  # every other term
    codings: dict[Part, Coding]
    offsets: tuple[Node, ...]
    memory: Memory
    inputs: list[str] = field(default_factory=list)  # X's columns, for a fit to (y, X)
    constant: dict[str, float] = field(default_factory=dict)  # X's own intercept, and its value
    keywords: ClassVar[tuple[str, ...]] = ()  # as a `Reader`, it takes none

    def read(self, newdata: object, more: Mapping[str, object]) -> Rows:
        return self.apply(newdata)

    def apply(self, newdata: object) -> Rows:
        return self.rows_of(self.frame_of(newdata))

    def rows_of(self, frame: Frame) -> Rows:
        values = self._evaluate(frame)
        self._check_constant(frame)
        plain_names = list(self.plain)
        plain = frame.numbers(plain_names)
        refuse_infinite(plain, plain_names, values, slice(None))
        X = self.matrix(plain, values, slice(None), len(frame))
        offset = self.offset(values, len(frame))
        return Rows(matrix=DenseMatrix(X), offset=offset, index=frame.index)

    def _evaluate(self, frame: Frame) -> dict[Node, Variable]:
        """The variables of the built terms and the offsets, with the fit's levels."""
        evaluator = Evaluator(frame, self.memory)
        in_terms = [node for term in self.built for node, _ in term.parts]
        nodes = dict.fromkeys([*in_terms, *self.offsets])
        values = {node: evaluator.variable(node) for node in nodes}
        for (node, _), coding in self.codings.items():
            column = cast(Column, values[node])  # what was a factor in the fit is one column
            values[node] = _known_levels(column, coding, node.text, frame.is_part)
        return values

    def _check_constant(self, frame: Frame) -> None:
        for name, value in self.constant.items():
            if (np.abs(frame.numbers([name]) - value) > 0).any():
                raise DataError(
                    f"Column {name!r} was {value:g} in every row of the fit, so it served as the "
                    "intercept, and cannot take another value. If it is a predictor, drop it."
                )

    def frame_of(self, newdata: object) -> Frame:
        """An array goes by position; so does a frame, if the fit had no names to go by."""
        if self.inputs and not has_names(newdata):
            newdata = as_table(newdata, len(self.inputs), "newdata")
        frame = Frame(newdata, "newdata")
        if not self._goes_by_position(frame):
            return frame
        if len(frame.names) != len(self.inputs):
            raise DataError(
                f"`newdata` has {len(frame.names)} columns, but the model was fitted on "
                f"{len(self.inputs)}. Give the same columns as in X."
            )
        return Frame(frame.table.set_axis(self.inputs, axis=1), "newdata")

    def _goes_by_position(self, frame: Frame) -> bool:
        if all(name in frame for name in self.inputs):
            return False
        unnamed = self.inputs == default_names(len(self.inputs))
        numbered = frame.names == [str(place) for place in range(len(frame.names))]
        return unnamed or numbered

    def matrix(self, plain: Floats, values: dict[Node, Variable], rows: Kept, n: int) -> Floats:
        """The n chosen rows of the model matrix, stored by column."""
        limits.require_memory(
            _COPIES * n * self.width * limits.FLOAT,
            f"A model of {self.width:,} columns on {n:,} rows",
            "Use fewer rows, interactions or levels.",
        )
        X = np.empty((n, self.width), order="F")
        if self.intercept:
            X[:, 0] = 1.0
        self._copy_plain(plain[rows], X)
        for term in self.built:
            block = self._product(term.parts, values, rows, n)
            X[:, term.start : term.start + block.shape[1]] = block
        return X

    def _copy_plain(self, plain: Floats, X: Floats) -> None:
        places = as_indexer(list(self.plain.values()))
        step = max(_BLOCK // (self.width + 1), _FEWEST_ROWS)
        for start in range(0, len(X), step):
            X[start : start + step, places] = plain[start : start + step]

    def _product(self, parts: Coded, values: dict[Node, Variable], rows: Kept, n: int) -> Floats:
        """The columns of one term. The first variable's columns vary fastest."""
        block = self._columns(parts[0], values, rows)
        for part in parts[1:]:
            columns = self._columns(part, values, rows)
            products = columns[:, :, None] * block[:, None, :]
            block = products.reshape(n, -1 if n else 0)  # numpy infers no width without rows
        return block

    def _columns(self, part: Part, values: dict[Node, Variable], rows: Kept) -> Floats:
        """The columns of one variable."""
        node = part.node
        value = values[node]
        if isinstance(value, Basis):
            return value.values[rows]
        if part not in self.codings:
            numbers: Floats = as_numbers(value, node.text)
            return numbers[rows, None]
        coding = self.codings[part]
        codes = as_factor(value).recode(coding.levels).codes
        missing = np.full(coding.matrix.shape[1], np.nan)  # the last row, for the code -1
        return np.vstack([coding.matrix, missing])[codes[rows]]

    def offset(self, values: dict[Node, Variable], n: int) -> Floats:
        total: Floats = np.zeros(n)
        for node in self.offsets:
            total = total + np.asarray(values[node])
        return total


def default_names(p: int) -> list[str]:
    return [f"x{place + 1}" for place in range(p)]


def _known_levels(value: Column, coding: Coding, name: str, lenient: bool) -> Factor:
    """The value under the fit's levels. A new level is refused, or if `lenient` is the first."""
    factor = as_factor(value)
    known = factor.recode(coding.levels)
    unseen = (known.codes < 0) & (factor.codes >= 0)
    if not unseen.any():
        return known
    problem = f"{name!r} has the level {factor.objects()[unseen][0]!r}, which the fit did not see."
    if not lenient:
        shown = coding.levels[:_LEVELS_SHOWN]
        raise DataError(f"{problem} Drop those rows, or map it to one of {shown}.")
    _warn(f"{problem} It is predicted as {coding.levels[0]!r}; pool rare levels.", DataWarning)
    return Factor(np.where(unseen, 0, known.codes), known.levels)


def refuse_infinite(
    plain: Floats, names: list[str], values: Mapping[Node, Variable], rows: Kept
) -> None:
    """Refuse an infinite value in these rows of the named `plain` columns or of the `values`."""
    counts = []
    if np.isinf(plain).any():
        counts = list(zip(names, np.isinf(plain[rows]).sum(axis=0), strict=True))
    for node, value in values.items():
        if not isinstance(value, Factor):
            numbers = value.values if isinstance(value, Basis) else value[:, None]
            counts.append((node.text, np.isinf(numbers[rows]).any(axis=1).sum()))
    for name, count in counts:
        if count:
            raise DataError(
                f"{name!r} is infinite in {count} of {len(plain)} rows. Drop those rows, or use "
                "a transformation that stays finite, such as log1p() for log()."
            )
