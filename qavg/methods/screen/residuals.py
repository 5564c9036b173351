"""What the chosen columns leave of the others, in a copy that is kept orthogonal to them.

The space that some sparse columns span, under the rows' weights.

What the chosen columns leave of the others, where storing that would fill in their zeros.

With M the projection away from the chosen columns, ``psi' M x = (M psi)' x``. So one regression
serves all columns, and only the length of each ``M x`` has to be kept.
"""

import math

import numpy as np
import scipy

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints, Places, Sparse
from qavg.core.parallel.tasks import checkpoint
from qavg.data.design.design import Design
from qavg.data.sparse_matrix import from_dense, side_by_side, weighted_spread
from qavg.solver import least_squares
from qavg.solver.jit.compile import floats, ints
from qavg.solver.least_squares import OWN
from qavg.solver.sparse.grouped import times
from qavg.solver.sparse.normal_equations import scale_rows
from qavg.solver.sparse.projection import SparseLeastSquares

_BLOCK = 256  # columns orthogonalised at a time, so that they stay in the cache

# Normal equations square the condition. So a column with a smaller share of its length to itself
# is stored as that part, which spans the same but is dense.
_APART = 0.01
_SETTLED = 1e-13  # of a vector's length: a smaller correction of its residuals is rounding
_MOST_CORRECTIONS = 5  # one is enough, unless a wide term nearly spans another column

_NARROW = 16  # a term of up to so many columns is made dense; a wider one gets a sparse regression
_CANCELLED = 1e-3  # a squared length that has fallen to this share has lost three digits
_CELLS = 500_000  # correlations held at a time


class DenseResiduals:
    """The `ColumnResiduals` of a dense design."""

    def __init__(self, design: Design) -> None:
        self._root = np.sqrt(design.counts)
        self._columns = _standardised(design)

    def partial_out(self, terms: list[range]) -> int:
        added = 0
        for term in terms:
            for column in term:
                added += self._partial_out(column)
        return added

    def project(self, columns: Ints, edges: Ints, given: Ints, psi: Floats) -> tuple[Floats, Ints]:
        scores = floats(psi * self._root)
        lengths = np.empty(len(given))
        rank = np.empty(len(given), np.int64)
        least_squares.project(
            self._columns, ints(columns), ints(edges), ints(given), scores, lengths, rank
        )
        return lengths, rank

    def _partial_out(self, column: int) -> bool:
        length = np.linalg.norm(self._columns[column])
        if length <= least_squares.OWN:
            return False
        unit = self._columns[column] / length
        for first in range(0, len(self._columns), _BLOCK):
            block = self._columns[first : first + _BLOCK]
            block -= np.outer(block @ unit, unit)
        return True


class DenseCorrelations:
    """The absolute correlations between columns."""

    def __init__(self, design: Design) -> None:
        self._columns = _standardised(design)

    def of_terms(self, edges: Ints) -> Floats:
        """The (terms, p) strengths of the terms between the `edges`, each by its best column."""
        strength: Floats = np.abs(self._columns[edges[0] : edges[-1]] @ self._columns.T)
        if len(strength) > len(edges) - 1:
            return np.maximum.reduceat(strength, edges[:-1] - edges[0])
        return strength


def _standardised(design: Design) -> Floats:
    """The (p, n) weighted columns, with unit length; centred if there is an intercept."""
    design.require_copies(1, "Screening")
    columns = np.array(design.matrix.dense().T, order="C")
    if design.intercept:
        columns -= columns[:, :1].copy()  # so that a constant column is exactly zero
        columns -= (columns @ design.counts / design.size)[:, None]
    columns *= np.sqrt(design.counts)
    lengths = np.sqrt(np.einsum("ji,ji->j", columns, columns))
    columns /= np.maximum(lengths, LEAST_POSITIVE)[:, None]
    return columns


class ColumnSpace:
    """It does not change: more columns make a new one. Its memory grows with their non-zeros."""

    def __init__(self, columns: Sparse, weights: Floats, intercept: bool) -> None:
        self._weights = weights
        self._intercept = intercept  # whether column 0 is one
        self._columns = columns
        self._projection = None
        if columns.nnz:
            found = SparseLeastSquares(columns)
            self._columns = columns[:, np.flatnonzero(found.kept)]
            self._projection = found.weighted(weights)

    @staticmethod
    def start(weights: Floats, intercept: bool) -> "ColumnSpace":
        """That of the intercept, or of nothing."""
        n = len(weights)
        columns = from_dense(np.ones((n, 1))) if intercept else scipy.sparse.csc_array((n, 0))
        return ColumnSpace(columns, weights, intercept)

    @property
    def rank(self) -> int:
        return 0 if self._projection is None else self._columns.shape[1]

    def length(self, values: Floats) -> float:
        return float(np.sqrt(values**2 @ self._weights))

    def resid(self, values: Floats) -> Floats:
        """What it leaves of (n,) values."""
        if self._projection is None:
            return values
        rounding = _SETTLED * self.length(values)
        resid = self._projection.resid(values)
        for _ in range(_MOST_CORRECTIONS):
            before = resid
            resid = self._projection.resid(before)
            if self.length(resid - before) <= rounding:
                break
        return resid

    def with_column(self, column: Floats) -> tuple["ColumnSpace", Floats | None]:
        """With a column of unit spread; and the direction that it adds, if any, at unit length."""
        resid = self.resid(column)
        length = self.length(resid)
        if length <= OWN:
            return self, None
        unit = resid / length
        stored = column if length > _APART * self.length(column) else unit
        return self._of([self._columns, from_dense(stored[:, None])]), unit

    def with_term(self, columns: Sparse) -> "ColumnSpace":
        """With many columns. They go first, so that a factor keeps all its dummies."""
        lead = int(self._intercept)
        return self._of([self._columns[:, :lead], columns, self._columns[:, lead:]])

    def _of(self, blocks: list[Sparse]) -> "ColumnSpace":
        return ColumnSpace(side_by_side(blocks), self._weights, self._intercept)


class SparseResiduals:
    """The `ColumnResiduals` of a sparse design."""

    def __init__(self, design: Design, values: Sparse) -> None:
        self._weights = design.counts
        self._root = np.sqrt(design.counts)
        self._columns = _scaled(design, values)
        self._span = ColumnSpace.start(design.counts, design.intercept)
        self._is_spanned = np.diff(self._columns.indptr) == 0
        self._is_alone = np.zeros(design.width, bool)  # whether a column is a term
        self._is_alone[[t.columns.start for t in design.terms if len(t.columns) == 1]] = True
        self._squares = np.ones(design.width)  # of the remainders of those columns
        self._measured = np.ones(design.width)  # the same, when last found by a regression

    def partial_out(self, terms: list[range]) -> int:
        before = self._span.rank
        for term in sorted(terms, key=len, reverse=True):  # wide ones leave less of the others
            if len(term) > _NARROW:
                self._add_wide(term)
            else:
                for column in term:
                    self._add_column(column)
        return self._span.rank - before

    def project(self, columns: Ints, edges: Ints, given: Ints, psi: Floats) -> tuple[Floats, Ints]:
        lengths = np.zeros(len(given))
        rank = np.zeros(len(given), np.int64)
        is_open = np.ones(len(given), bool)
        if len(psi) == 1:
            alone = np.flatnonzero(np.diff(edges) == 1)
            is_open[alone] = False
            alone = alone[~self._is_spanned[columns[edges[alone]]]]
            lengths[alone] = self._project_alone(columns[edges[alone]], psi[0])
            rank[alone] = 1
        for place in np.flatnonzero(is_open):
            checkpoint()
            conditions, term = np.split(columns[edges[place] : edges[place + 1]], [given[place]])
            term = term[~self._is_spanned[term]]
            if len(term):
                project = self._project_wide if len(term) > _NARROW else self._project_narrow
                lengths[place], rank[place] = project(conditions, term, psi[place % len(psi)])
        return lengths, rank

    def _add_column(self, column: int) -> None:
        checkpoint()
        self._span, unit = self._span.with_column(self._dense(column))
        self._is_spanned[column] = True
        if unit is not None:
            self._squares -= times(self._columns.T, self._weights * unit) ** 2
            self._measure(np.flatnonzero(self._squares < _CANCELLED * self._measured))

    def _add_wide(self, term: range) -> None:
        self._span = self._span.with_term(self._columns[:, term.start : term.stop])
        self._is_spanned[term.start : term.stop] = True
        self._measure(np.arange(len(self._squares)))

    def _measure(self, columns: Ints) -> None:
        """Find the lengths of these remainders anew."""
        for column in columns[self._is_alone[columns] & ~self._is_spanned[columns]]:
            checkpoint()
            length = self._span.length(self._span.resid(self._dense(column)))
            self._is_spanned[column] = length <= OWN
            self._squares[column] = length**2
            self._measured[column] = length**2

    def _project_alone(self, columns: Ints, psi: Floats) -> Floats:
        products = times(self._columns.T, self._weights * self._span.resid(psi))
        return products[columns] / np.sqrt(self._squares[columns])

    def _project_narrow(self, conditions: Ints, term: Ints, psi: Floats) -> tuple[float, int]:
        block = self._remainders([*conditions, *term])
        length = np.empty(1)
        rank = np.empty(1, np.int64)
        least_squares.project(
            block,
            ints(np.arange(len(block))),
            ints([0, len(block)]),
            ints([len(conditions)]),
            floats(psi * self._root)[None],
            length,
            rank,
        )
        return length[0], rank[0]

    def _project_wide(self, conditions: Ints, term: Ints, psi: Floats) -> tuple[float, int]:
        """By the difference that the term makes to the residuals of psi."""
        without = self._span
        for column in conditions:
            without, _ = without.with_column(self._dense(column))
        whole = without.with_term(self._columns[:, term])
        rank = whole.rank - without.rank
        if rank <= 0:
            if not len(conditions):  # it will never add anything, so is not tried again
                self._is_spanned[term] = True
            return 0.0, 0
        left = without.resid(psi)
        length = whole.length(left - whole.resid(left))
        for column in term:  # the first that adds something gives the sign
            own = without.resid(self._dense(column))
            if without.length(own) > OWN:
                return math.copysign(length, own @ (self._weights * psi)), rank
        return 0.0, 0

    def _remainders(self, columns: Places) -> Floats:
        """Those of k columns, as a weighted (k, n) array."""
        block = np.empty((len(columns), len(self._root)))
        for place, column in enumerate(columns):
            block[place] = self._span.resid(self._dense(column)) * self._root
        return block

    def _dense(self, column: int) -> Floats:
        columns = self._columns
        entries = slice(columns.indptr[column], columns.indptr[column + 1])
        values = np.zeros(len(self._root))
        values[columns.indices[entries]] = columns.data[entries]
        return values


class SparseCorrelations:
    """As `DenseCorrelations`."""

    def __init__(self, design: Design, values: Sparse) -> None:
        self._columns = _scaled(design, values)
        self._weighted = scale_rows(self._columns.tocsr(), design.counts)
        self._centres = np.zeros(design.width)  # their products are what centring takes away
        if design.intercept:
            self._centres = times(self._columns.T, design.counts) / np.sqrt(design.size)

    def of_terms(self, edges: Ints) -> Floats:
        p = len(self._centres)
        owner = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        strength = np.zeros((len(edges) - 1, p))
        step = max(_CELLS // p, 1)
        for first in range(edges[0], edges[-1], step):
            checkpoint()
            part = slice(first, min(first + step, edges[-1]))
            products = (self._columns[:, part].T @ self._weighted).toarray()
            products -= np.outer(self._centres[part], self._centres)
            for term, row in zip(owner[first - edges[0] :], np.abs(products), strict=False):
                np.maximum(strength[term], row, out=strength[term])
        return strength


def _scaled(design: Design, values: Sparse) -> Sparse:
    """The columns at unit length. With an intercept, that is once centred, and a constant is 0."""
    if design.intercept:
        values = _less_medians(values)
        lengths = weighted_spread(values, design.counts) * np.sqrt(design.size)
    else:
        lengths = np.sqrt(times(values.multiply(values).T.tocsr(), design.counts))
    scaled = values.data / np.repeat(lengths, np.diff(values.indptr))
    return scipy.sparse.csc_array((scaled, values.indices, values.indptr), values.shape)


def _less_medians(values: Sparse) -> Sparse:
    """That spares the digits of a column with a large mean, and adds no non-zeros."""
    n = values.shape[0]
    is_full = np.diff(values.indptr) > n / 2  # the others have a median of 0
    full = np.flatnonzero(is_full)
    others = np.flatnonzero(~is_full)
    block = values[:, full].toarray()
    block -= np.partition(block, n // 2, axis=0)[n // 2]
    joined = side_by_side([from_dense(block), values[:, others]])
    return joined[:, np.argsort(np.append(full, others))]
