"""A sparse matrix in the form that kernels take.

Sparse columns as groups of rows with an effect each, and the remaining columns.

Dummies that share no row are cheap: each drops out of a least squares problem with its group's
mean, and out of a basis with one row of its group. This module finds them in any sparse matrix.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from qavg.core.arrays import Floats, Ints, Sparse, SparseRows
from qavg.core.lazy import lazy
from qavg.solver.jit.compile import floats, ints, kernel
from qavg.solver.simplex.solve import power_of_two

# A column's unit is at least this share of its size, so that its rounding is not taken for spread.
_LEAST_SPREAD = 2e-6
_NO_GROUP = -1


class CompressedArrays(NamedTuple):
    """Rows, or columns, end to end. Unsigned places spare numba its check for negative ones."""

    starts: NDArray[np.uint32]  # where each begins, and where the last ends
    places: NDArray[np.uint32]  # of each entry, within its row or column
    values: Floats


def compressed(matrix: "Sparse | SparseRows") -> CompressedArrays:
    """It shares the matrix's values, unless they are read-only."""
    return CompressedArrays(
        starts=matrix.indptr.astype(np.uint32),
        places=matrix.indices.astype(np.uint32),
        values=floats(matrix.data),
    )


def times(matrix: "Sparse | SparseRows", values: Floats) -> Floats:
    """The product with an array, which is an array."""
    return np.asarray(matrix @ values)


def for_superlu(matrix: "Sparse | SparseRows") -> Sparse:
    """By column, with the 32-bit places that older versions of scipy insist on."""
    columns = matrix.tocsc()
    entries = (columns.data, columns.indices.astype(np.int32), columns.indptr.astype(np.int32))
    return scipy.sparse.csc_array(entries, columns.shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupedMatrix:
    """The model ``effects[group] + rest @ slopes``, for n rows in g groups and m other columns.

    The rows are in the order of their groups. Those that have none come last, as a run without an
    effect. The other columns are in units of their spread, and measured from an origin in each
    group, which spares digits.
    """

    rows: Ints  # (n,): their places in the matrix as given
    edges: Ints  # (g + 2,): where each run begins, and where the last ends
    rest: SparseRows  # (n, m)
    origin: SparseRows  # (g, m)
    dummies: Ints  # (g,): the column of each group
    heights: Floats  # (g,): its value
    has_intercept: bool  # whether the last group's column is 1 in all the groups
    others: Ints  # (m,): the other columns
    unit: Floats  # (m,)

    @property
    def groups(self) -> int:
        return len(self.dummies)

    @lazy
    def sizes(self) -> Ints:
        """The (g + 1,) rows of each run."""
        return np.diff(self.edges)

    @lazy
    def group(self) -> Ints:
        """Each row's run."""
        return np.repeat(np.arange(self.groups + 1), self.sizes)

    @lazy
    def arrays(self) -> CompressedArrays:
        """`rest`, for kernels."""
        return compressed(self.rest)

    @lazy
    def magnitudes(self) -> SparseRows:
        """The absolute values of `rest`."""
        rest = self.rest
        return scipy.sparse.csr_array((np.abs(rest.data), rest.indices, rest.indptr), rest.shape)

    @lazy
    def origin_magnitudes(self) -> SparseRows:
        return abs(self.origin)

    @lazy
    def column_units(self) -> Floats:
        """The (p,) sizes in which the columns' coefficients can be compared."""
        units = np.empty(self.groups + len(self.others))
        units[self.dummies] = np.abs(self.heights)
        units[self.others] = self.unit
        return units

    @lazy
    def to_coef(self) -> SparseRows:
        """The (p, g + m) map from the groups' levels and the slopes to the coefficients.

        A level is an effect less ``origin @ slopes``.
        """
        rows = np.concatenate([self.dummies, self.others])
        columns = np.arange(len(rows))
        values = 1 / np.concatenate([self.heights, self.unit])
        shape = (len(rows), len(rows))
        if self.has_intercept:  # the other groups are measured from the intercept's own
            last = self.groups - 1
            rows = np.append(rows, self.dummies[:last])
            columns = np.append(columns, np.full(last, last))
            values = np.append(values, -values[:last])
        return scipy.sparse.csr_array((values, (rows, columns)), shape)

    def coef(self, effects: Floats, slopes: Floats) -> Floats:
        """The (p,) coefficients of the columns as given."""
        return times(self.to_coef, np.concatenate([effects - self.origin @ slopes, slopes]))

    def by_row(self, by_group: Floats) -> Floats:
        """Each row's value from its group's, and 0 without a group."""
        return np.repeat(np.append(by_group, 0.0), self.sizes)

    def sums(self, values: Floats) -> Floats:
        """Each group's sum of a value for each row."""
        return self._reduce(np.add, values)

    def largest(self, values: Floats) -> Ints:
        """The first row of each group that has its largest value."""
        rows = np.flatnonzero(values == self.by_row(self._reduce(np.maximum, values)))
        return rows[np.searchsorted(rows, self.edges[: self.groups])]

    def _reduce(self, operation: np.ufunc, values: Floats) -> Floats:
        grouped = values[: self.edges[self.groups]]
        return np.asarray(operation.reduceat(grouped, self.edges[: self.groups]))


def group_rows(X: Sparse) -> GroupedMatrix:
    """X is (n, p), with no stored zeros and no empty column."""
    n, p = X.shape
    counts = np.diff(X.indptr)
    highest = np.maximum.reduceat(X.data, X.indptr[:-1])
    lowest = np.minimum.reduceat(X.data, X.indptr[:-1])
    is_dummy = highest == lowest

    # Column 0 may be an intercept. The other dummies claim rows first, the smallest ahead.
    candidates = np.flatnonzero(is_dummy[1:]) + 1
    owner = np.full(n, _NO_GROUP, np.int64)
    _claim(compressed(X), ints(candidates[np.argsort(counts[candidates], kind="stable")]), owner)
    dummies = np.flatnonzero(np.bincount(owner + 1, minlength=p + 1)[1:])
    first_rows = X.indices[: counts[0]]
    unclaimed = first_rows[owner[first_rows] == _NO_GROUP]
    shared = len(first_rows) - len(unclaimed)
    has_intercept = bool(is_dummy[0] and len(unclaimed) and shared == counts[dummies].sum())
    if has_intercept or (is_dummy[0] and not shared):
        owner[unclaimed] = 0
        dummies = np.append(dummies, 0)

    run = np.full(p + 1, len(dummies))  # its last entry is for the rows of no group
    run[dummies] = np.arange(len(dummies))
    group = run[owner]
    rows = np.argsort(group, kind="stable")
    edges = ints(np.append(0, np.cumsum(np.bincount(group, minlength=len(dummies) + 1))))

    others = np.flatnonzero(run[:p] == len(dummies))
    size = np.maximum(highest, -lowest)
    is_centred = (counts == n) & ~is_dummy & (edges[-2] == n)
    spread = np.where(is_centred, highest - lowest, size)
    unit = power_of_two(np.maximum(spread, _LEAST_SPREAD * size))[others]
    rest = X[:, others].tocsr()[rows]
    rest.data /= unit[rest.indices]
    origin = _centre(rest, edges)
    return GroupedMatrix(
        rows=rows,
        edges=edges,
        rest=rest,
        origin=origin,
        dummies=dummies,
        heights=highest[dummies],
        has_intercept=has_intercept,
        others=others,
        unit=unit,
    )


@kernel
def _claim(columns: CompressedArrays, candidates: Ints, owner: Ints) -> None:
    """Give each candidate column its rows, in turn, unless another has any of them."""
    for column in candidates:
        is_free = True
        for k in range(columns.starts[column], columns.starts[column + 1]):
            is_free &= owner[columns.places[k]] == _NO_GROUP
        if is_free:
            for k in range(columns.starts[column], columns.starts[column + 1]):
                owner[columns.places[k]] = column


def _centre(rest: SparseRows, edges: Ints) -> SparseRows:
    """Subtract from each column, in each group, its value nearest to 0; and return those.

    That value is 0 unless the column fills the group, so no non-zero is added.
    """
    origin = rest[edges[:-2]]  # a column that fills a group is in its first row
    m = rest.shape[1]
    _subtract_least(compressed(rest), edges, compressed(origin), np.zeros(m), np.zeros(m, np.int64))
    return origin


@kernel
def _subtract_least(
    rest: CompressedArrays, edges: Ints, origin: CompressedArrays, least: Floats, count: Ints
) -> None:
    """`least` and `count` are (m,) zeros, to work in."""
    for group in range(len(edges) - 2):
        first = rest.starts[edges[group]]
        last = rest.starts[edges[group + 1]]
        for k in range(first, last):
            j = rest.places[k]
            if count[j] == 0 or abs(rest.values[k]) < abs(least[j]):
                least[j] = rest.values[k]
            count[j] += 1
        for k in range(first, last):
            j = rest.places[k]
            if count[j] < edges[group + 1] - edges[group]:
                least[j] = 0.0
            rest.values[k] -= least[j]
        for k in range(origin.starts[group], origin.starts[group + 1]):
            origin.values[k] = least[origin.places[k]]
        for k in range(first, last):
            count[rest.places[k]] = 0
