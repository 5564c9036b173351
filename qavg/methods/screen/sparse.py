"""What the chosen columns leave of the others, where storing that would fill in their zeros.

With M the projection away from the chosen columns, ``psi' M x = (M psi)' x``. So one regression
serves all columns, and only the length of each ``M x`` has to be kept.
"""

import math

import numpy as np
import scipy

from qavg.core.arrays import Floats, Ints, Places, Sparse
from qavg.core.parallel.piece import checkpoint
from qavg.data.design import Design
from qavg.data.sparse_matrix import from_dense, side_by_side, weighted_spread
from qavg.methods.screen.span import ColumnSpace
from qavg.solver import least_squares
from qavg.solver.compile import floats, ints
from qavg.solver.least_squares import OWN
from qavg.solver.sparse.compressed import times
from qavg.solver.sparse.normal import scale_rows

_NARROW = 16  # a term of up to so many columns is made dense; a wider one gets a sparse regression
_CANCELLED = 1e-3  # a squared length that has fallen to this share has lost three digits
_CELLS = 500_000  # correlations held at a time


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
