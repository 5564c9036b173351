"""Building the model matrix, from the training data or from new data.

A `Recipe` holds what a fit learnt about its columns: their positions, the levels and contrasts of
factors, and the state of transformations such as splines. `Recipe.apply` reads new data, and
`Recipe.matrix` assembles the columns, for training and new rows alike. A `ResponseRecipe` does the
same for the response. Both are saved with a model, and hold no training rows.

A term is "plain" if it is a numeric column of the data as it stands, and "built" otherwise. A built
term is a product of variables, its "parts". `Recipe` is also the usual `Reader` of new data (see
`data.matrix`).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd

from qavg.core import limits
from qavg.core.arrays import Floats, Ints, Mask, Sparse
from qavg.core.stored import stored
from qavg.data.design.effects import EffectCoding
from qavg.data.matrix import DenseMatrix, Matrix, Rows
from qavg.data.sparse_matrix import SparseColumns, from_dense, from_entries, row_norms, side_by_side
from qavg.exceptions import DataError, FormulaError
from qavg.formula.coding import CodedTerm, FactorCoding, TermVariable
from qavg.formula.evaluate import Evaluator
from qavg.formula.state import TransformState
from qavg.formula.syntax import Node, variable
from qavg.frames.columns import as_numbers
from qavg.frames.frame import Frame, as_indexer
from qavg.frames.tables import as_table, has_names, is_sparse, to_csc
from qavg.frames.values import BasisColumns, Column, Factor, Variable, as_factor

Kept: TypeAlias = slice | Mask  # the rows in use; a slice for all, which spares a copy

_COPIES = 2  # of the model matrix: building a term takes another, and so does a fit
_BLOCK = 1 << 16  # values copied at a time, so that a change of layout stays in the cache
_FEWEST_ROWS = 256  # in such a block, however wide the model
_LEVELS_SHOWN = 10  # in a message


@stored("term")
class BuiltTerm(NamedTuple):
    """A term that is not one numeric column as it stands."""

    parts: CodedTerm  # the variables whose product it is
    start: int  # the place of its first column


@stored("recipe", shared=True)
@dataclass(frozen=True)
class Recipe:
    """Everything needed to build the model matrix again. It never reads the response."""

    intercept: bool  # whether column 0 is to be filled with ones
    width: int  # the number of columns, without the dummies of `effects`
    plain: dict[str, int]  # numeric columns used as they are, and their places
    built: list[BuiltTerm]  # every other term
    codings: dict[TermVariable, FactorCoding]  # the levels and contrasts of each factor
    offsets: tuple[Node, ...]  # the formula's offset() terms
    memory: TransformState  # what transformations learnt in the fit, such as knots and means
    inputs: list[str] = field(default_factory=list)  # X's columns, for a fit to (y, X)
    aliases: list[str] = field(default_factory=list)  # X's own names, if qavg.sklearn renamed them
    constant: dict[str, float] = field(default_factory=dict)  # X's own intercept, and its value
    is_sparse: bool = False  # whether the matrix is stored in compressed columns
    effects: EffectCoding | None = None  # their columns follow the `width` others
    keywords: ClassVar[tuple[str, ...]] = ()  # as a `Reader`, it takes none

    def read(self, newdata: object, more: Mapping[str, object]) -> Rows:
        return self.apply(newdata)

    def apply(self, newdata: object) -> Rows:
        """The model's rows for new data in any of the accepted forms."""
        takes_compressed = self.is_sparse and self.inputs and not self.built
        if takes_compressed and is_sparse(newdata) and len(newdata.shape) == 2:
            return self._rows_of_compressed(to_csc(newdata, "newdata"))
        return self.rows_of(self.frame_of(newdata))

    def _rows_of_compressed(self, X: Sparse) -> Rows:
        """The rows for a sparse X, which is never made dense."""
        n, width = X.shape
        self._check_inputs(width)
        for name in self.constant:
            self._check_constant(name, X[:, [self.inputs.index(name)]].toarray())
        refuse_infinite(np.empty((n, 0)), [], {variable("newdata"): row_norms(X)}, slice(None))
        return Rows(matrix=self.from_inputs(X), offset=np.zeros(n), index=pd.RangeIndex(n))

    def from_inputs(self, X: Sparse) -> Matrix:
        """The model matrix of a fit to (y, X), from X's own compressed columns."""
        place = {name: place for place, name in enumerate(self.inputs)}
        columns = X[:, [place[name] for name in self.plain]]
        if self.intercept:
            columns = side_by_side([from_dense(np.ones((X.shape[0], 1))), columns])
        return SparseColumns.of(columns)

    def rows_of(self, frame: Frame) -> Rows:
        """The model's rows for a frame from `frame_of`. Missing values give NaN."""
        evaluator = Evaluator(frame, self.memory)
        values = self._evaluate(evaluator)
        for name in self.constant:
            self._check_constant(name, frame.numbers([name]))
        plain_names = list(self.plain)
        plain = frame.numbers(plain_names)
        refuse_infinite(plain, plain_names, values, slice(None))
        codes = None if self.effects is None else self.effects.read(evaluator)
        matrix = self.matrix(plain, values, slice(None), len(frame), codes)
        return Rows(matrix=matrix, offset=self.offset(values, len(frame)), index=frame.index)

    def _evaluate(self, evaluator: Evaluator) -> dict[Node, Variable]:
        """The variables of the built terms and the offsets, with the fit's levels."""
        in_terms = [node for term in self.built for node, _ in term.parts]
        nodes = dict.fromkeys([*in_terms, *self.offsets])
        values = {node: evaluator.variable(node) for node in nodes}
        for (node, _), coding in self.codings.items():
            column = cast(Column, values[node])  # what was a factor in the fit is one column
            # `is_part` marks rows that an evaluation or a stack has split off from the whole data.
            values[node] = _known_levels(column, coding, node.text, evaluator.frame.is_part)
        return values

    def _check_constant(self, name: str, values: Floats) -> None:
        """Refuse new values in the column of X that served as the intercept."""
        value = self.constant[name]
        if (np.abs(values - value) > 0).any():
            raise DataError(
                f"Column {name!r} was {value:g} in every row of the fit, so it served as the "
                "intercept, and cannot take another value. If it is a predictor, drop it."
            )

    def _check_inputs(self, width: int) -> None:
        if width != len(self.inputs):
            raise DataError(
                f"`newdata` has {width} columns, but the model was fitted on "
                f"{len(self.inputs)}. Give the same columns as in X."
            )

    def frame_of(self, newdata: object) -> Frame:
        """New data as a frame with the fit's column names.

        After a fit to (y, X), an array's columns are matched by position. So are a frame's, if its
        labels are 0, 1, ... or if X had no names.
        """
        if self.inputs and not has_names(newdata):
            newdata = as_table(newdata, len(self.inputs), "newdata")
        frame = Frame(newdata, "newdata")
        if self.aliases and all(name in frame for name in self.aliases):
            columns = [frame.series(name) for name in self.aliases]
            return Frame(pd.concat(columns, axis=1, keys=self.inputs), "newdata")
        if not self._goes_by_position(frame):
            return frame
        self._check_inputs(len(frame.names))
        return Frame(frame.table.set_axis(self.inputs, axis=1), "newdata")

    def _goes_by_position(self, frame: Frame) -> bool:
        if all(name in frame for name in self.inputs):
            return False
        if frame.names == [str(place) for place in range(len(frame.names))]:
            return True
        for name in self.aliases:
            frame.series(name)  # raises an error that names the column that is missing
        return self.inputs == default_names(len(self.inputs))

    def matrix(
        self, plain: Floats, values: dict[Node, Variable], rows: Kept, n: int, codes: Ints | None
    ) -> Matrix:
        """Assemble the model matrix from evaluated variables.

        Parameters
        ----------
        plain : array, shape (all rows, len(self.plain))
            The plain terms' columns.
        values : dict
            The variables of the built terms, on all rows.
        rows, n
            The rows to keep, and their number.
        codes : array, shape (factors, n), or None
            The kept rows' groups of fixed effects. A row with an unknown group, -1, gets NaN.
        """
        if not self.is_sparse:
            return DenseMatrix(self._dense(plain, values, rows, n))
        blocks = self._sparse_blocks(plain, values, rows, n)
        if self.effects is None or codes is None:
            return SparseColumns.of(side_by_side(blocks))
        # The first block is the intercept, which stores one value for each row. A NaN there makes
        # the prediction NaN for a row with an unknown group.
        blocks[0].data[(codes < 0).any(axis=0)] = np.nan
        columns = side_by_side([*blocks, self.effects.columns(codes)])
        is_effect = np.arange(columns.shape[1]) >= self.width
        is_effect[0] = True  # the intercept stands for each factor's first group
        return SparseColumns(columns, is_effect)

    def _sparse_blocks(
        self, plain: Floats, values: dict[Node, Variable], rows: Kept, n: int
    ) -> list[Sparse]:
        """The columns as CSC blocks, in order: one for each built term or run of plain terms."""
        blocks = {0: from_dense(np.ones((n, 1)))} if self.intercept else {}
        places = np.fromiter(self.plain.values(), np.int64)
        for run in np.split(np.arange(len(places)), np.flatnonzero(np.diff(places) != 1) + 1):
            if len(run):
                blocks[places[run[0]]] = from_dense(plain[rows, run[0] : run[-1] + 1])
        for term in self.built:
            blocks[term.start] = self._sparse_product(term.parts, values, rows, n)
        return [blocks[start] for start in sorted(blocks)]

    def _sparse_product(
        self, parts: CodedTerm, values: dict[Node, Variable], rows: Kept, n: int
    ) -> Sparse:
        """The columns of `_product` in CSC form, computed from each row's non-zero entries."""
        # For each row, the columns and the values of its entries in the product of the parts so
        # far.
        places = np.zeros((n, 1), np.int64)
        products = np.ones((n, 1))
        width = 1
        for part in parts:
            if part in self.codings:
                coding = self.codings[part]
                part_places, part_values = coding.entries(self._codes(part, values)[rows])
                part_width = len(coding.suffixes)
            else:
                part_values = self._columns(part, values, rows)
                part_width = part_values.shape[1]
                part_places = np.broadcast_to(np.arange(part_width), part_values.shape)
            shape = (n, part_values.shape[1] * products.shape[1])
            places = (width * part_places[:, :, None] + places[:, None, :]).reshape(shape)
            products = (part_values[:, :, None] * products[:, None, :]).reshape(shape)
            width *= part_width
        return from_entries(places, products, width)

    def _dense(self, plain: Floats, values: dict[Node, Variable], rows: Kept, n: int) -> Floats:
        """The (n, width) model matrix, in column-major order."""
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
        """Copy the plain terms into their columns of X, a block of rows at a time."""
        places = as_indexer(list(self.plain.values()))
        step = max(_BLOCK // (self.width + 1), _FEWEST_ROWS)
        for start in range(0, len(X), step):
            X[start : start + step, places] = plain[start : start + step]

    def _product(
        self, parts: CodedTerm, values: dict[Node, Variable], rows: Kept, n: int
    ) -> Floats:
        """The (n, k) columns of one term. The first variable's columns vary fastest."""
        block = self._columns(parts[0], values, rows)
        for part in parts[1:]:
            columns = self._columns(part, values, rows)
            products = columns[:, :, None] * block[:, None, :]
            block = products.reshape(n, -1 if n else 0)  # numpy infers no width without rows
        return block

    def _columns(self, part: TermVariable, values: dict[Node, Variable], rows: Kept) -> Floats:
        """The (n, k) columns of one variable: a basis, a number, or a factor's contrasts."""
        node = part.node
        value = values[node]
        if isinstance(value, BasisColumns):
            return value.values[rows]
        if part not in self.codings:
            numbers: Floats = as_numbers(value, node.text)
            return numbers[rows, None]
        return self.codings[part].dense(self._codes(part, values)[rows])

    def _codes(self, part: TermVariable, values: dict[Node, Variable]) -> Ints:
        """Each row's level of a factor, as a position among the fit's levels."""
        factor = as_factor(cast(Column, values[part.node]))
        return factor.recode(self.codings[part].levels).codes

    def offset(self, values: dict[Node, Variable], n: int) -> Floats:
        """The (n,) sum of the offset() terms."""
        total: Floats = np.zeros(n)
        for node in self.offsets:
            total = total + np.asarray(values[node])
        return total


def default_names(p: int) -> list[str]:
    """The names x1, ..., xp, for the columns of an array."""
    return [f"x{place + 1}" for place in range(p)]


def _known_levels(value: Column, coding: FactorCoding, name: str, lenient: bool) -> Factor:
    """Recode a column to the fit's levels, and refuse a level that the fit did not see.

    The test rows of an evaluation are read `lenient`ly: a new level is coded as the first one, and
    the evaluation does not score that row.
    """
    factor = as_factor(value)
    known = factor.recode(coding.levels)
    unseen = (known.codes < 0) & (factor.codes >= 0)
    if not unseen.any():
        return known
    problem = f"{name!r} has the level {factor.objects()[unseen][0]!r}, which the fit did not see."
    if not lenient:
        shown = coding.levels[:_LEVELS_SHOWN]
        raise DataError(f"{problem} Drop those rows, or map it to one of {shown}.")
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
            numbers = value.values if isinstance(value, BasisColumns) else value[:, None]
            counts.append((node.text, np.isinf(numbers[rows]).any(axis=1).sum()))
    for name, count in counts:
        if count:
            raise DataError(
                f"{name!r} is infinite in {count} of {len(plain)} rows. Drop those rows, or use "
                "a transformation that stays finite, such as log1p() for log()."
            )


@stored("response")
class ResponseRecipe(NamedTuple):
    """How to compute a formula's response in new data."""

    node: Node  # the formula's left side
    memory: TransformState  # what its evaluation learnt from the fit's data
    columns: list[str]  # the columns of the data that it needs

    def read(self, frame: Frame) -> Floats:
        return one_column(Evaluator(frame, self.memory), self.node)


def one_column(evaluator: Evaluator, node: Node) -> Floats:
    """Evaluate a response, which must be a single numeric column."""
    value = evaluator.variable(node)
    if isinstance(value, BasisColumns):
        raise FormulaError(f"The response {node.text!r} has several columns; fit one at a time.")
    response: Floats = as_numbers(value, node.text)
    return response
