"""The least squares algebra of screening, once for dense designs and once for sparse ones.

Screening chooses terms one at a time, by their quantile partial correlation (see `forward`). That
uses the "scores" psi = tau - (r < 0), for the residuals r of a quantile regression on n rows.

Let M be the weighted projection away from the intercept and the chosen columns. The partial
correlation of a column x needs psi' M x and the length of M x. A column is "spanned" if M x is 0.
Two classes implement the protocol `forward.ColumnResiduals`, which documents the arguments of
`partial_out` and `project`:

- `DenseResiduals` stores every M x, and updates them by Gram-Schmidt as columns are chosen.
- `SparseResiduals` does not, since that would fill in the zeros. As psi' M x = (M psi)' x, one
  regression serves all columns, and only the lengths are stored. `ColumnSpace` applies M.

`DenseCorrelations` and `SparseCorrelations` give the plain correlations between the p columns, from
which `forward.confounders` picks those most correlated with each term.
"""

import math

import numpy as np
import scipy

from qavg.core.arrays import LEAST_POSITIVE, Floats, Indices, Ints, Sparse
from qavg.core.parallel.tasks import checkpoint
from qavg.data.design.design import Design
from qavg.data.sparse_matrix import from_dense, side_by_side, weighted_std
from qavg.solver import least_squares
from qavg.solver.jit.compile import floats, ints
from qavg.solver.least_squares import MIN_ORTHOGONAL_SHARE
from qavg.solver.sparse.grouped import times
from qavg.solver.sparse.normal_equations import scale_rows
from qavg.solver.sparse.projection import SparseLeastSquares

_BLOCK = 256  # columns orthogonalised at a time, so that they stay in the cache

# Normal equations square the condition number. So a column whose residuals have less than this
# share of its length is stored as those residuals, which add the same direction but are dense.
_NEARLY_SPANNED = 0.01
_CONVERGED = 1e-13  # iterative refinement stops at a correction of this share of the length
_MOST_CORRECTIONS = 5  # one is enough, unless a wide term nearly spans another column

_MOST_DENSE_COLUMNS = 16  # a term with more columns is "wide", and gets a sparse regression
_CANCELLED = 1e-3  # a squared length that has fallen to this share has lost three digits
_CELLS = 500_000  # correlations held at a time


class DenseResiduals:
    """The `ColumnResiduals` of a dense design, as a (p, n) array with a row for each column."""

    def __init__(self, design: Design) -> None:
        self._root_weights = np.sqrt(design.counts)
        self._columns = _standardised(design)

    def partial_out(self, terms: list[range]) -> int:
        added = 0
        for term in terms:
            for column in term:
                added += self._partial_out(column)
        return added

    def project(self, columns: Ints, edges: Ints, given: Ints, psi: Floats) -> tuple[Floats, Ints]:
        return _project(self._columns, columns, edges, given, psi * self._root_weights)

    def _partial_out(self, column: int) -> bool:
        """Make all columns orthogonal to this one; return False if it was already spanned."""
        length = np.linalg.norm(self._columns[column])
        if length <= MIN_ORTHOGONAL_SHARE:
            return False
        unit = self._columns[column] / length
        for first in range(0, len(self._columns), _BLOCK):
            block = self._columns[first : first + _BLOCK]
            block -= np.outer(block @ unit, unit)
        return True


class DenseCorrelations:
    """The absolute correlations between the columns of a dense design."""

    def __init__(self, design: Design) -> None:
        self._columns = _standardised(design)

    def of_terms(self, edges: Ints) -> Floats:
        """The (terms, p) absolute correlations of some consecutive terms with every column.

        Term t has the columns from ``edges[t]`` up to ``edges[t + 1]``, and gets the largest of
        their correlations.
        """
        strength: Floats = np.abs(self._columns[edges[0] : edges[-1]] @ self._columns.T)
        if len(strength) > len(edges) - 1:
            return np.maximum.reduceat(strength, edges[:-1] - edges[0])
        return strength


def _project(
    Z: Floats, columns: Indices, edges: Indices, given: Indices, scores: Floats
) -> tuple[Floats, Ints]:
    """Run `least_squares.project` on the (p, n) weighted columns Z; return lengths and ranks."""
    lengths = np.empty(len(given))
    rank = np.empty(len(given), np.int64)
    least_squares.project(Z, ints(columns), ints(edges), ints(given), floats(scores), lengths, rank)
    return lengths, rank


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
    """The span of some sparse columns, with least squares on them under the rows' weights.

    It is immutable: adding columns makes a new one. Its memory grows with their non-zeros.
    """

    def __init__(self, columns: Sparse, weights: Floats, intercept: bool) -> None:
        self._weights = weights
        self._intercept = intercept  # whether column 0 is the intercept
        self._columns = columns
        self._projection = None
        if columns.nnz:
            regression = SparseLeastSquares(columns)
            self._columns = columns[:, np.flatnonzero(regression.kept)]
            self._projection = regression.weighted(weights)

    @staticmethod
    def start(weights: Floats, intercept: bool) -> "ColumnSpace":
        """The span of the intercept alone, or the empty span if there is none."""
        n = len(weights)
        columns = from_dense(np.ones((n, 1))) if intercept else scipy.sparse.csc_array((n, 0))
        return ColumnSpace(columns, weights, intercept)

    @property
    def rank(self) -> int:
        return 0 if self._projection is None else self._columns.shape[1]

    def length(self, values: Floats) -> float:
        """The weighted Euclidean norm of (n,) values."""
        return float(np.sqrt(values**2 @ self._weights))

    def resid(self, values: Floats) -> Floats:
        """The residuals of (n,) values regressed on the columns, with iterative refinement."""
        if self._projection is None:
            return values
        rounding = _CONVERGED * self.length(values)
        resid = self._projection.resid(values)
        for _ in range(_MOST_CORRECTIONS):
            before = resid
            resid = self._projection.resid(before)
            if self.length(resid - before) <= rounding:
                break
        return resid

    def with_column(self, column: Floats) -> tuple["ColumnSpace", Floats | None]:
        """Add an (n,) standardised column; return the new space, and the unit vector it gains.

        That vector is None if the column was already spanned.
        """
        resid = self.resid(column)
        length = self.length(resid)
        if length <= MIN_ORTHOGONAL_SHARE:
            return self, None
        unit = resid / length
        stored = column if length > _NEARLY_SPANNED * self.length(column) else unit
        return self._from_blocks([self._columns, from_dense(stored[:, None])]), unit

    def with_term(self, columns: Sparse) -> "ColumnSpace":
        """Add a wide term's columns. They go first, so that a factor keeps all its dummies."""
        lead = int(self._intercept)
        return self._from_blocks([self._columns[:, :lead], columns, self._columns[:, lead:]])

    def _from_blocks(self, blocks: list[Sparse]) -> "ColumnSpace":
        return ColumnSpace(side_by_side(blocks), self._weights, self._intercept)


class SparseResiduals:
    """The `ColumnResiduals` of a sparse design, whose columns are `values`.

    For a term of a single column, the squared length of M x is downdated as columns are chosen, and
    recomputed once that has cancelled too many digits. Other terms are regressed when needed.
    """

    def __init__(self, design: Design, values: Sparse) -> None:
        self._weights = design.counts
        self._root_weights = np.sqrt(design.counts)
        self._columns = _scaled(design, values)
        self._space = ColumnSpace.start(design.counts, design.intercept)
        self._is_spanned = np.diff(self._columns.indptr) == 0
        self._is_single = np.zeros(design.width, bool)  # whether a column is a whole term
        self._is_single[[t.columns.start for t in design.terms if len(t.columns) == 1]] = True
        self._squares = np.ones(design.width)  # the squared length of M x, for those columns
        self._exact_squares = np.ones(design.width)  # the same, when last recomputed

    def partial_out(self, terms: list[range]) -> int:
        before = self._space.rank
        # Wide terms go first, since they may span the others, which then need not be stored.
        for term in sorted(terms, key=len, reverse=True):
            if len(term) > _MOST_DENSE_COLUMNS:
                self._add_wide(term)
            else:
                for column in term:
                    self._add_column(column)
        return self._space.rank - before

    def project(self, columns: Ints, edges: Ints, given: Ints, psi: Floats) -> tuple[Floats, Ints]:
        lengths = np.zeros(len(given))
        rank = np.zeros(len(given), np.int64)
        is_pending = np.ones(len(given), bool)
        if len(psi) == 1:  # shared scores: all single columns are done by one regression
            single = np.flatnonzero(np.diff(edges) == 1)
            is_pending[single] = False
            single = single[~self._is_spanned[columns[edges[single]]]]
            lengths[single] = self._project_single(columns[edges[single]], psi[0])
            rank[single] = 1
        for place in np.flatnonzero(is_pending):
            checkpoint()
            conditions, term = np.split(columns[edges[place] : edges[place + 1]], [given[place]])
            term = term[~self._is_spanned[term]]
            if len(term):
                project = (
                    self._project_wide if len(term) > _MOST_DENSE_COLUMNS else self._project_narrow
                )
                lengths[place], rank[place] = project(conditions, term, psi[place % len(psi)])
        return lengths, rank

    def _add_column(self, column: int) -> None:
        """Choose one column, and downdate the squared lengths of the others."""
        checkpoint()
        self._space, unit = self._space.with_column(self._dense(column))
        self._is_spanned[column] = True
        if unit is not None:
            self._squares -= times(self._columns.T, self._weights * unit) ** 2
            self._recompute_lengths(
                np.flatnonzero(self._squares < _CANCELLED * self._exact_squares)
            )

    def _add_wide(self, term: range) -> None:
        """Choose all the columns of a wide term at once, and recompute the others' lengths."""
        self._space = self._space.with_term(self._columns[:, term.start : term.stop])
        self._is_spanned[term.start : term.stop] = True
        self._recompute_lengths(np.arange(len(self._squares)))

    def _recompute_lengths(self, columns: Ints) -> None:
        """Find the length of M x by a regression, for the unspanned terms of one column."""
        for column in columns[self._is_single[columns] & ~self._is_spanned[columns]]:
            checkpoint()
            length = self._space.length(self._space.resid(self._dense(column)))
            self._is_spanned[column] = length <= MIN_ORTHOGONAL_SHARE
            self._squares[column] = length**2
            self._exact_squares[column] = length**2

    def _project_single(self, columns: Ints, psi: Floats) -> Floats:
        """Compute (M psi)' x / |M x| for each of these columns x, from the (n,) scores."""
        products = times(self._columns.T, self._weights * self._space.resid(psi))
        return products[columns] / np.sqrt(self._squares[columns])

    def _project_narrow(self, conditions: Ints, term: Ints, psi: Floats) -> tuple[float, int]:
        """Project the (n,) scores on one term, through the dense residuals of its columns."""
        block = np.empty((len(conditions) + len(term), len(psi)))
        for place, column in enumerate([*conditions, *term]):
            block[place] = self._space.resid(self._dense(column)) * self._root_weights
        scores = (psi * self._root_weights)[None]
        width = len(block)
        lengths, rank = _project(block, np.arange(width), [0, width], [len(conditions)], scores)
        return lengths[0], rank[0]

    def _project_wide(self, conditions: Ints, term: Ints, psi: Floats) -> tuple[float, int]:
        """Project the (n,) scores on one term, by the change that it makes to their residuals."""
        without = self._space
        for column in conditions:
            without, _ = without.with_column(self._dense(column))
        whole = without.with_term(self._columns[:, term])
        rank = whole.rank - without.rank
        if rank <= 0:
            if not len(conditions):  # it will never add anything, so is not tried again
                self._is_spanned[term] = True
            return 0.0, 0
        psi_resid = without.resid(psi)
        length = whole.length(psi_resid - whole.resid(psi_resid))
        for column in term:  # the first that adds something gives the sign
            column_resid = without.resid(self._dense(column))
            if without.length(column_resid) > MIN_ORTHOGONAL_SHARE:
                return math.copysign(length, column_resid @ (self._weights * psi)), rank
        return 0.0, 0

    def _dense(self, column: int) -> Floats:
        """One scaled column as an (n,) array."""
        columns = self._columns
        entries = slice(columns.indptr[column], columns.indptr[column + 1])
        values = np.zeros(len(self._root_weights))
        values[columns.indices[entries]] = columns.data[entries]
        return values


class SparseCorrelations:
    """The absolute correlations between the columns of a sparse design, centred implicitly."""

    def __init__(self, design: Design, values: Sparse) -> None:
        self._columns = _scaled(design, values)
        self._weighted = scale_rows(self._columns.tocsr(), design.counts)
        self._centres = np.zeros(design.width)  # their products are what centring takes away
        if design.intercept:
            self._centres = times(self._columns.T, design.counts) / np.sqrt(design.size)

    def of_terms(self, edges: Ints) -> Floats:
        """As `DenseCorrelations.of_terms`."""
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
    """Scale the sparse columns to unit weighted length.

    With an intercept, that is the length that a column would have once centred, and a constant
    column becomes 0.
    """
    if design.intercept:
        values = _less_medians(values)
        lengths = weighted_std(values, design.counts) * np.sqrt(design.size)
    else:
        lengths = np.sqrt(times(values.multiply(values).T.tocsr(), design.counts))
    scaled = values.data / np.repeat(lengths, np.diff(values.indptr))
    return scipy.sparse.csc_array((scaled, values.indices, values.indptr), values.shape)


def _less_medians(values: Sparse) -> Sparse:
    """Subtract each column's median.

    That saves the precision of a column with a large mean. Unlike centring, it leaves a column that
    is mostly zeros as it is.
    """
    n = values.shape[0]
    is_full = np.diff(values.indptr) > n / 2  # the others have a median of 0
    full = np.flatnonzero(is_full)
    others = np.flatnonzero(~is_full)
    block = values[:, full].toarray()
    block -= np.partition(block, n // 2, axis=0)[n // 2]
    joined = side_by_side([from_dense(block), values[:, others]])
    return joined[:, np.argsort(np.append(full, others))]
