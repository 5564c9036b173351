"""Weighted least squares on grouped columns.

The groups' effects drop out with their weighted means. What is left is the Schur complement, an
m by m system for the other columns, however many groups there are.

The normal equations of `normal`, where the other columns are mostly full, as slopes are.

A dense copy of them then takes a third of the time.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy

from qavg.core import limits
from qavg.core.arrays import Floats, Ints, Sparse, SparseRows
from qavg.solver.jit.compile import floats, kernel
from qavg.solver.sparse.cholesky import Solve, cholesky, most_entries, ordering, sparse_cholesky
from qavg.solver.sparse.grouped import CompressedArrays, GroupedMatrix

# These affect only speed.
_FEW_COLUMNS = 500  # a dense factor of so many takes milliseconds
_MOSTLY_FULL = 0.12  # a sparse factor with this share of its cells takes as long as a dense one
_DENSE_COPIES = 2

_FULL_ENOUGH = 1 / 3  # of the cells; the copies then take about as much memory as the sparse form
_BLOCK = 1 << 17  # values
_FEWEST_ROWS = 512  # in such a block, however many the columns


@dataclass(frozen=True, eq=False, kw_only=True)
class NormalEquations:
    """The normal equations under the (n,) weights q, factorised."""

    grouped: GroupedMatrix
    q: Floats
    inverse_total: Floats  # (g + 1,): 1 over each group's weight, and 0 for the rows of none
    solve: Solve  # with the Schur complement

    def fitted(self, pull: Floats) -> Floats:
        """``X (X' diag(q) X)^-1 X' pull``."""
        grouped = self.grouped
        means = self.inverse_total.copy()
        products = np.zeros(len(grouped.others))
        _gather(grouped.arrays, grouped.edges, self.q, floats(pull), means, products)
        slopes = floats(self.solve(products))
        fitted = np.empty(len(self.q))
        _scatter(grouped.arrays, grouped.edges, self.q, self.inverse_total, means, slopes, fitted)
        return fitted


class GroupedLeastSquares:
    """Gives the `NormalEquations` for any positive weights. The columns must be independent."""

    def __init__(self, grouped: GroupedMatrix) -> None:
        self._grouped = grouped
        self._is_dense = len(grouped.others) <= _FEW_COLUMNS
        self._order: Ints | None = None

    def __call__(self, q: Floats) -> NormalEquations:
        inverse_total = np.append(1 / self._grouped.sums(q), 0.0)
        factorise = self._dense if self._is_dense else self._sparse
        solve = factorise(q, inverse_total)
        return NormalEquations(grouped=self._grouped, q=q, inverse_total=inverse_total, solve=solve)

    def _dense(self, q: Floats, inverse_total: Floats) -> Solve:
        m = len(self._grouped.others)
        if not m:
            return np.copy
        complement = np.zeros((m, m))
        diagonal = np.zeros(m)
        work = (np.zeros(m), np.empty(m + 1, np.int64), np.full(m, -1, np.int64))
        grouped = self._grouped
        _complement(grouped.arrays, grouped.edges, q, inverse_total, complement, diagonal, work)
        return cholesky(complement, diagonal)

    def _sparse(self, q: Floats, inverse_total: Floats) -> Solve:
        matrix, terms = _sparse_complement(self._grouped, q, inverse_total[:-1])
        if self._order is None:
            m = len(self._grouped.others)
            self._order, entries = ordering(matrix, terms)
            fits = _DENSE_COPIES * m * m * limits.FLOAT < limits.available_memory()
            self._is_dense = fits and entries > _MOSTLY_FULL * m * m
        if self._is_dense:
            return self._dense(q, inverse_total)
        return sparse_cholesky(matrix, terms, self._order)


def _sparse_complement(
    grouped: GroupedMatrix, q: Floats, inverse_total: Floats
) -> tuple[Sparse, Floats]:
    """The Schur complement, and the terms of its diagonal.

    A group that meets many columns would fill it, so stays as one more row and column.
    """
    products = grouped.rest.T @ scale_rows(grouped.rest, q)
    sums = group_sums(grouped, grouped.rest, q)
    meets = np.diff(group_sums(grouped, grouped.magnitudes, q).indptr)
    stays = meets > most_entries(len(grouped.others))
    dropped = sums[np.flatnonzero(~stays)]
    complement = products - dropped.T @ scale_rows(dropped, inverse_total[~stays])
    totals = 1 / inverse_total[stays]
    if stays.any():
        border = sums[np.flatnonzero(stays)]
        corner = scipy.sparse.csc_array(scipy.sparse.diags(totals))
        complement = scipy.sparse.bmat([[complement.tocsc(), border.T], [border.tocsc(), corner]])
    return scipy.sparse.csc_array(complement), np.append(products.diagonal(), totals)


def scale_rows(matrix: SparseRows, factors: Floats) -> SparseRows:
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return scipy.sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def group_sums(grouped: GroupedMatrix, columns: SparseRows, weights: Floats) -> SparseRows:
    """The (g, k) weighted sums of (n, k) columns."""
    starts = grouped.edges[:-1]
    members = (floats(weights[: starts[-1]]), np.arange(starts[-1]), starts)
    summing: SparseRows = scipy.sparse.csr_array(members, (grouped.groups, len(weights)))
    return summing @ columns


@kernel
def _complement(
    rest: CompressedArrays,
    edges: Ints,
    q: Floats,
    inverse_total: Floats,
    complement: Floats,
    diagonal: Floats,
    work: tuple[Floats, Ints, Ints],
) -> None:
    """Add up the lower triangle of the Schur complement, and the `diagonal` of ``X' Q X``.

    Each row's places must be in rising order.
    """
    sums, touched, last_group = work
    for group in range(len(edges) - 1):
        count = 0
        for i in range(edges[group], edges[group + 1]):
            first = rest.starts[i]
            for k in range(first, rest.starts[i + 1]):
                j = rest.places[k]
                weighted = q[i] * rest.values[k]
                sums[j] += weighted
                diagonal[j] += weighted * rest.values[k]
                touched[count] = j
                count += last_group[j] != group
                last_group[j] = group
                for earlier in range(first, k):
                    complement[j, rest.places[earlier]] += weighted * rest.values[earlier]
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
def _gather(
    rest: CompressedArrays, edges: Ints, q: Floats, pull: Floats, means: Floats, products: Floats
) -> None:
    """`means` comes in as 1 over each run's weight, and `products` as zeros."""
    for group in range(len(edges) - 1):
        total = 0.0
        for i in range(edges[group], edges[group + 1]):
            total += pull[i]
        means[group] *= total
        for i in range(edges[group], edges[group + 1]):
            centred = pull[i] - q[i] * means[group]
            for k in range(rest.starts[i], rest.starts[i + 1]):
                products[rest.places[k]] += centred * rest.values[k]


@kernel
def _scatter(
    rest: CompressedArrays,
    edges: Ints,
    q: Floats,
    inverse_total: Floats,
    means: Floats,
    slopes: Floats,
    fitted: Floats,
) -> None:
    for group in range(len(edges) - 1):
        total = 0.0
        for i in range(edges[group], edges[group + 1]):
            value = 0.0
            for k in range(rest.starts[i], rest.starts[i + 1]):
                value += rest.values[k] * slopes[rest.places[k]]
            fitted[i] = value
            total += q[i] * value
        effect = means[group] - total * inverse_total[group]
        for i in range(edges[group], edges[group + 1]):
            fitted[i] += effect


def is_mostly_full(grouped: GroupedMatrix) -> bool:
    n, m = grouped.rest.shape
    return m > 0 and grouped.rest.nnz >= _FULL_ENOUGH * n * m


@dataclass(frozen=True, eq=False, kw_only=True)
class _CentredSystem:
    edges: Ints
    columns: Floats  # (m, n)
    q: Floats
    inverse_total: Floats  # (g + 1,)
    solve: Solve

    def fitted(self, pull: Floats) -> Floats:
        work = np.empty(len(pull))
        means = self.inverse_total.copy()
        _take_means(self.edges, self.q, floats(pull), means, work)
        np.matmul(self.solve(self.columns @ work), self.columns, out=work)
        _set_means(self.edges, self.q, self.inverse_total, means, work)
        return work


class CentredLeastSquares:
    """Gives the Newton system for any weights."""

    def __init__(self, grouped: GroupedMatrix) -> None:
        self._grouped = grouped
        self._columns = floats(grouped.rest.toarray(order="F").T)
        # Runs of whole groups, each small enough to stay in the cache while it is worked on.
        starts = np.arange(0, len(grouped.rows), max(_BLOCK // len(self._columns), _FEWEST_ROWS))
        self._cuts = np.unique([*np.searchsorted(grouped.edges, starts), grouped.groups + 1])
        self._room = np.empty(len(self._columns) * np.diff(grouped.edges[self._cuts]).max())

    def __call__(self, q: Floats) -> _CentredSystem:
        edges = self._grouped.edges
        m = len(self._columns)
        inverse_total = np.append(1 / self._grouped.sums(q), 0.0)
        roots = np.sqrt(q)
        complement = np.zeros((m, m))
        for first, last in pairwise(self._cuts):
            block = self._room[: m * (edges[last] - edges[first])].reshape(m, -1)
            _centre(self._columns, edges[first : last + 1], q, roots, inverse_total[first:], block)
            complement += block @ block.T
        solve = cholesky(complement, complement.diagonal().copy())
        return _CentredSystem(
            edges=edges, columns=self._columns, q=q, inverse_total=inverse_total, solve=solve
        )


@kernel
def _centre(
    columns: Floats, edges: Ints, q: Floats, roots: Floats, inverse_total: Floats, block: Floats
) -> None:
    """Fill the block with some groups' rows, less their means and times the `roots` of q."""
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
def _take_means(edges: Ints, q: Floats, pull: Floats, means: Floats, left: Floats) -> None:
    """The means of ``pull / q``, and what they leave of `pull`. They come in as 1 / weight."""
    for group in range(len(edges) - 1):
        rows = range(np.uint32(edges[group]), np.uint32(edges[group + 1]))
        total = 0.0
        for i in rows:
            total += pull[i]
        means[group] *= total
        for i in rows:
            left[i] = pull[i] - q[i] * means[group]


@kernel
def _set_means(
    edges: Ints, q: Floats, inverse_total: Floats, means: Floats, values: Floats
) -> None:
    """Shift each group's values so that they have these weighted means."""
    for group in range(len(edges) - 1):
        rows = range(np.uint32(edges[group]), np.uint32(edges[group + 1]))
        total = 0.0
        for i in rows:
            total += q[i] * values[i]
        for i in rows:
            values[i] += means[group] - total * inverse_total[group]
