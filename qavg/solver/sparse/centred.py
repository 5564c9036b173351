"""The normal equations of `normal`, where the other columns are mostly full, as slopes are.

A dense copy of them then takes a third of the time.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.compile import floats, kernel
from qavg.solver.sparse.grouped import GroupedMatrix
from qavg.solver.sparse.symmetric import Solve, cholesky

_FULL_ENOUGH = 1 / 3  # of the cells; the copies then take about as much memory as the sparse form
_BLOCK = 1 << 17  # values
_FEWEST_ROWS = 512  # in such a block, however many the columns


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
