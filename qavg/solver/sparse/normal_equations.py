"""Weighted least squares on a `GroupedMatrix`: the Newton system of the interior point method.

The model is ``effects[group] + Z @ slopes``, for n rows in g groups. Z holds the m columns other
than the groups' dummies, and is called `rest` in the code. `edges` has the first row of each group,
then that of the ungrouped rows, and then n. See `grouped`.

Subtracting each group's weighted mean eliminates the effects. With the weights Q = diag(q), and for
each group its sum s of the rows of Q Z and its total weight t, that leaves

    S = Z' Q Z - sum over the groups of s s' / t.

This Schur complement is (m, m), however many groups there are. `GroupedLeastSquares` forms it from
the sparse Z. `CentredLeastSquares` uses a dense copy of Z, which takes a third of the time if Z is
mostly non-zero. Each is called with the weights, and returns factorised `NormalEquations`.

Every array with an entry for each row is sorted by group, in the order of `grouped.rows`.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy

from qavg.core import limits
from qavg.core.arrays import Floats, Ints, Sparse, SparseRows
from qavg.solver.jit.compile import floats, kernel
from qavg.solver.sparse.cholesky import Solve, cholesky, ordering, sparse_cholesky, sparse_limit
from qavg.solver.sparse.grouped import CompressedArrays, GroupedMatrix

# These affect only speed.
_MAX_DENSE_COLUMNS = 500  # a dense factorisation of this many takes milliseconds
_MAX_SPARSE_DENSITY = 0.12  # sparse factors that are this full take as long as dense ones
_DENSE_COPIES = 2  # of the Schur complement, which a dense factorisation holds in memory

_MOSTLY_FULL = 1 / 3  # at this density, a dense copy takes about as much memory as the sparse form
_BLOCK = 1 << 17  # the number of values that are centred at a time
_FEWEST_ROWS = 512  # in such a block, however many the columns


@dataclass(frozen=True, eq=False, kw_only=True)
class NormalEquations:
    """The factorised normal equations ``X' diag(q) X``, where X is the grouped matrix."""

    grouped: GroupedMatrix
    q: Floats  # (n,): positive
    inverse_total: Floats  # (g + 1,): 1 over each group's sum of q, and 0 for the ungrouped rows
    solve: Solve  # solves a system in the (m, m) Schur complement

    def fitted(self, v: Floats) -> Floats:
        """Return the (n,) values ``X (X' diag(q) X)^-1 X' v``. With v = q y, they are y's fit."""
        grouped = self.grouped
        means = self.inverse_total.copy()
        products = np.zeros(len(grouped.others))
        _reduce_rhs(grouped.arrays, grouped.edges, self.q, floats(v), means, products)
        slopes = floats(self.solve(products))
        fitted = np.empty(len(self.q))
        _predict(grouped.arrays, grouped.edges, self.q, self.inverse_total, means, slopes, fitted)
        return fitted


class GroupedLeastSquares:
    """Gives the `NormalEquations` for any (n,) positive weights. The columns must be independent.

    With many columns, the first call decides between a dense and a sparse factorisation by the
    fill-in.
    """

    def __init__(self, grouped: GroupedMatrix) -> None:
        self._grouped = grouped
        self._is_dense = len(grouped.others) <= _MAX_DENSE_COLUMNS
        self._order: Ints | None = None

    def __call__(self, q: Floats) -> NormalEquations:
        inverse_total = np.append(1 / self._grouped.sums(q), 0.0)
        factorise = self._factorise_dense if self._is_dense else self._factorise_sparse
        solve = factorise(q, inverse_total)
        return NormalEquations(grouped=self._grouped, q=q, inverse_total=inverse_total, solve=solve)

    def _factorise_dense(self, q: Floats, inverse_total: Floats) -> Solve:
        m = len(self._grouped.others)
        if not m:
            return np.copy
        complement = np.zeros((m, m))
        diagonal = np.zeros(m)
        work = (np.zeros(m), np.empty(m + 1, np.int64), np.full(m, -1, np.int64))
        grouped = self._grouped
        _accumulate(grouped.arrays, grouped.edges, q, inverse_total, complement, diagonal, work)
        return cholesky(complement, diagonal)

    def _factorise_sparse(self, q: Floats, inverse_total: Floats) -> Solve:
        matrix, terms = _sparse_complement(self._grouped, q, inverse_total[:-1])
        if self._order is None:
            m = len(self._grouped.others)
            self._order, entries = ordering(matrix, terms)
            fits = _DENSE_COPIES * m * m * limits.FLOAT < limits.available_memory()
            self._is_dense = fits and entries > _MAX_SPARSE_DENSITY * m * m
        if self._is_dense:
            return self._factorise_dense(q, inverse_total)
        return sparse_cholesky(matrix, terms, self._order)


@dataclass(frozen=True, eq=False, kw_only=True)
class _CentredSystem(NormalEquations):
    """`NormalEquations` that multiply by a dense copy of the other columns."""

    columns: Floats  # (m, n): `grouped.rest`, dense and transposed

    def fitted(self, v: Floats) -> Floats:
        work = np.empty(len(v))
        means = self.inverse_total.copy()
        _subtract_means(self.grouped.edges, self.q, floats(v), means, work)
        np.matmul(self.solve(self.columns @ work), self.columns, out=work)
        _set_means(self.grouped.edges, self.q, self.inverse_total, means, work)
        return work


class CentredLeastSquares:
    """As `GroupedLeastSquares`, for other columns that are mostly non-zero."""

    def __init__(self, grouped: GroupedMatrix) -> None:
        self._grouped = grouped
        self._columns = floats(grouped.rest.toarray(order="F").T)
        # Blocks of whole groups, each small enough to stay in the cache while it is worked on.
        starts = np.arange(0, len(grouped.rows), max(_BLOCK // len(self._columns), _FEWEST_ROWS))
        self._cuts = np.unique([*np.searchsorted(grouped.edges, starts), grouped.groups + 1])
        self._buffer = np.empty(len(self._columns) * np.diff(grouped.edges[self._cuts]).max())

    def __call__(self, q: Floats) -> _CentredSystem:
        grouped = self._grouped
        edges = grouped.edges
        m = len(self._columns)
        inverse_total = np.append(1 / grouped.sums(q), 0.0)
        roots = np.sqrt(q)
        complement = np.zeros((m, m))
        for first, last in pairwise(self._cuts):
            block = self._buffer[: m * (edges[last] - edges[first])].reshape(m, -1)
            _centre(self._columns, edges[first : last + 1], q, roots, inverse_total[first:], block)
            complement += block @ block.T
        solve = cholesky(complement, complement.diagonal().copy())
        return _CentredSystem(
            grouped=grouped, q=q, inverse_total=inverse_total, solve=solve, columns=self._columns
        )


def is_mostly_full(grouped: GroupedMatrix) -> bool:
    """Whether the other columns have enough non-zeros for `CentredLeastSquares` to be quicker."""
    n, m = grouped.rest.shape
    return m > 0 and grouped.rest.nnz >= _MOSTLY_FULL * n * m


def scale_rows(matrix: SparseRows, factors: Floats) -> SparseRows:
    """Return ``diag(factors) @ matrix``."""
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return scipy.sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def group_sums(grouped: GroupedMatrix, columns: SparseRows, weights: Floats) -> SparseRows:
    """Return the (g, k) weighted sums of (n, k) columns within the groups."""
    starts = grouped.edges[:-1]
    members = (floats(weights[: starts[-1]]), np.arange(starts[-1]), starts)
    summing: SparseRows = scipy.sparse.csr_array(members, (grouped.groups, len(weights)))
    return summing @ columns


def _sparse_complement(
    grouped: GroupedMatrix, q: Floats, inverse_total: Floats
) -> tuple[Sparse, Floats]:
    """Return the Schur complement as a sparse matrix, and the `terms` of its diagonal.

    The terms are the diagonal before the subtraction; they scale the ridge in `cholesky`.

    Eliminating a group that has entries in many columns would fill the matrix in. Such a group is
    kept instead, as one more row and column after the first m.
    """
    products = grouped.rest.T @ scale_rows(grouped.rest, q)
    sums = group_sums(grouped, grouped.rest, q)
    # The number of columns in which each group has an entry; `magnitudes` is abs(Z).
    columns_met = np.diff(group_sums(grouped, grouped.magnitudes, q).indptr)
    is_bordered = columns_met > sparse_limit(len(grouped.others))
    dropped = sums[np.flatnonzero(~is_bordered)]
    complement = products - dropped.T @ scale_rows(dropped, inverse_total[~is_bordered])
    totals = 1 / inverse_total[is_bordered]
    if is_bordered.any():
        border = sums[np.flatnonzero(is_bordered)]
        corner = scipy.sparse.csc_array(scipy.sparse.diags(totals))
        complement = scipy.sparse.bmat([[complement.tocsc(), border.T], [border.tocsc(), corner]])
    return scipy.sparse.csc_array(complement), np.append(products.diagonal(), totals)


@kernel
def _accumulate(
    rest: CompressedArrays,
    edges: Ints,
    q: Floats,
    inverse_total: Floats,
    complement: Floats,
    diagonal: Floats,
    work: tuple[Floats, Ints, Ints],
) -> None:
    """Add up the lower triangle of the Schur complement, and the `diagonal` of ``Z' Q Z``.

    Both start as zeros. The column indices of each row must be in rising order. `work` holds the
    current group's column sums, the list of its columns, and the last group in which each column
    was seen.
    """
    sums, touched, last_group = work
    for group in range(len(edges) - 1):
        count = 0
        for i in range(edges[group], edges[group + 1]):
            first = rest.starts[i]
            for k in range(first, rest.starts[i + 1]):
                j = rest.indices[k]
                weighted = q[i] * rest.values[k]
                sums[j] += weighted
                diagonal[j] += weighted * rest.values[k]
                # List column j, but keep it on the list only if it is new to this group.
                touched[count] = j
                count += last_group[j] != group
                last_group[j] = group
                for earlier in range(first, k):
                    complement[j, rest.indices[earlier]] += weighted * rest.values[earlier]
        for t in range(count):
            mean = sums[touched[t]] * inverse_total[group]
            for u in range(t + 1):
                high = touched[t] if touched[t] > touched[u] else touched[u]
                low = touched[t] + touched[u] - high
                complement[high, low] -= mean * sums[touched[u]]
        for t in range(count):
            sums[touched[t]] = 0.0
    for j in range(len(diagonal)):
        complement[j, j] += diagonal[j]


@kernel
def _reduce_rhs(
    rest: CompressedArrays, edges: Ints, q: Floats, v: Floats, means: Floats, products: Floats
) -> None:
    """Eliminate the effects from the right-hand side ``X' v``.

    The (g + 1,) `means` start as `inverse_total`, and become the groups' weighted means of v / q.
    The (m,) `products` start as zeros, and become ``Z' (v - q * means)``.
    """
    for group in range(len(edges) - 1):
        total = 0.0
        for i in range(edges[group], edges[group + 1]):
            total += v[i]
        means[group] *= total
        for i in range(edges[group], edges[group + 1]):
            centred = v[i] - q[i] * means[group]
            for k in range(rest.starts[i], rest.starts[i + 1]):
                products[rest.indices[k]] += centred * rest.values[k]


@kernel
def _predict(
    rest: CompressedArrays,
    edges: Ints,
    q: Floats,
    inverse_total: Floats,
    means: Floats,
    slopes: Floats,
    fitted: Floats,
) -> None:
    """Fill in `fitted` with ``Z @ slopes``, shifted so that the groups have these `means`."""
    for group in range(len(edges) - 1):
        total = 0.0
        for i in range(edges[group], edges[group + 1]):
            value = 0.0
            for k in range(rest.starts[i], rest.starts[i + 1]):
                value += rest.values[k] * slopes[rest.indices[k]]
            fitted[i] = value
            total += q[i] * value
        effect = means[group] - total * inverse_total[group]
        for i in range(edges[group], edges[group + 1]):
            fitted[i] += effect


@kernel
def _centre(
    columns: Floats, edges: Ints, q: Floats, roots: Floats, inverse_total: Floats, block: Floats
) -> None:
    """Fill the (m, rows) block with some groups' columns, less their means, times sqrt(q)."""
    start = np.uint32(edges[0])
    for j in range(len(columns)):
        for group in range(len(edges) - 1):
            rows = range(np.uint32(edges[group]), np.uint32(edges[group + 1]))
            total = 0.0
            for i in rows:
                total += q[i] * columns[j, i]
            for i in rows:
                block[j, i - start] = roots[i] * (columns[j, i] - total * inverse_total[group])


@kernel
def _subtract_means(edges: Ints, q: Floats, v: Floats, means: Floats, centred: Floats) -> None:
    """Compute the `means` as `_reduce_rhs` does, and fill in `centred` with ``v - q * means``."""
    for group in range(len(edges) - 1):
        rows = range(np.uint32(edges[group]), np.uint32(edges[group + 1]))
        total = 0.0
        for i in rows:
            total += v[i]
        means[group] *= total
        for i in rows:
            centred[i] = v[i] - q[i] * means[group]


@kernel
def _set_means(
    edges: Ints, q: Floats, inverse_total: Floats, means: Floats, values: Floats
) -> None:
    """Shift each group's values, in place, so that they have these weighted means."""
    for group in range(len(edges) - 1):
        rows = range(np.uint32(edges[group]), np.uint32(edges[group + 1]))
        total = 0.0
        for i in rows:
            total += q[i] * values[i]
        for i in rows:
            values[i] += means[group] - total * inverse_total[group]
