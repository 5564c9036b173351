"""A sparse matrix, split into dummies that share no row and the other columns.

Such dummies, as those of the firms in a panel, divide the rows into groups with an effect each.
They are cheap to eliminate: from least squares by subtracting the group's mean, and from a simplex
basis by subtracting one row of the group. `group_rows` finds them in any sparse matrix, and gives
the `GroupedMatrix` on which the sparse solver works.

Throughout `qavg.solver.sparse` there are n rows, g groups and m other columns, so p = g + m columns
in all. A group's own coefficient is its *effect*, and those of the other columns are the *slopes*.

The file also has helpers for any sparse matrix: `compressed` gives its `CompressedArrays` for a
compiled kernel, `times` multiplies it by a dense array, and `for_superlu` converts it for scipy's
sparse LU factorisation.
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

# A column's unit is at least this share of its magnitude, so that rounding errors in a nearly
# constant column are not scaled up into variation.
_MIN_UNIT = 2e-6
_NO_GROUP = -1


class CompressedArrays(NamedTuple):
    """A CSR or CSC matrix for kernels. Unsigned indices spare numba its check for negative ones."""

    starts: NDArray[np.uint32]  # scipy's indptr: where each row or column begins, then the end
    indices: NDArray[np.uint32]  # of each entry, within its row or column
    values: Floats  # of each entry


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupedMatrix:
    """The model ``effects[group] + rest @ slopes``, for n rows, g groups and m other columns.

    The rows are sorted by group. Ungrouped rows come last, with the group number g and no effect.
    The other columns are scaled, and measured from an origin in each group, so that a large
    common offset costs no precision. `coef` converts effects and slopes back to coefficients of the
    original columns.
    """

    rows: Ints  # (n,): the index of each row in the original matrix
    edges: Ints  # (g + 2,): the first row of each group and of the ungrouped rows, and then n
    rest: SparseRows  # (n, m): the other columns, divided by `unit`, less their group's `origin`
    origin: SparseRows  # (g, m): each column's value nearest to 0 in each group, divided by `unit`
    dummies: Ints  # (g,): the original column of each group's dummy
    dummy_values: Floats  # (g,): the non-zero value of that dummy
    has_intercept: bool  # whether the last group's column is a constant that covers all the groups
    others: Ints  # (m,): the original columns of `rest`
    unit: Floats  # (m,): a power of two near each one's range or magnitude

    @property
    def groups(self) -> int:
        return len(self.dummies)

    @lazy
    def sizes(self) -> Ints:
        """The (g + 1,) numbers of rows in each group, and in none."""
        return np.diff(self.edges)

    @lazy
    def group(self) -> Ints:
        """The (n,) group number of each row; g for an ungrouped row."""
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
        """The absolute values of `origin`."""
        return abs(self.origin)

    @lazy
    def column_units(self) -> Floats:
        """The (p,) scales of the original columns, which make their coefficients comparable."""
        units = np.empty(self.groups + len(self.others))
        units[self.dummies] = np.abs(self.dummy_values)
        units[self.others] = self.unit
        return units

    @lazy
    def to_coef(self) -> SparseRows:
        """The (p, g + m) map from the groups' intercepts and the slopes to the coefficients.

        A group's intercept is its effect less ``origin @ slopes``.
        """
        rows = np.concatenate([self.dummies, self.others])
        columns = np.arange(len(rows))
        values = 1 / np.concatenate([self.dummy_values, self.unit])
        shape = (len(rows), len(rows))
        if self.has_intercept:  # the other groups are measured from the last one
            last = self.groups - 1
            rows = np.append(rows, self.dummies[:last])
            columns = np.append(columns, np.full(last, last))
            values = np.append(values, -values[:last])
        return scipy.sparse.csr_array((values, (rows, columns)), shape)

    def coef(self, effects: Floats, slopes: Floats) -> Floats:
        """Convert (g,) effects and (m,) slopes to the (p,) coefficients of the original columns."""
        return times(self.to_coef, np.concatenate([effects - self.origin @ slopes, slopes]))

    def by_row(self, by_group: Floats) -> Floats:
        """Expand (g,) values to the (n,) rows. An ungrouped row gets 0."""
        return np.repeat(np.append(by_group, 0.0), self.sizes)

    def sums(self, values: Floats) -> Floats:
        """Sum (n,) or (n, k) values within each of the g groups."""
        return self._reduce(np.add, values)

    def argmax(self, values: Floats) -> Ints:
        """Return, for each group, the first row that has the largest of the (n,) values in it."""
        rows = np.flatnonzero(values == self.by_row(self._reduce(np.maximum, values)))
        return rows[np.searchsorted(rows, self.edges[: self.groups])]

    def _reduce(self, operation: np.ufunc, values: Floats) -> Floats:
        grouped = values[: self.edges[self.groups]]
        return np.asarray(operation.reduceat(grouped, self.edges[: self.groups]))


def group_rows(X: Sparse) -> GroupedMatrix:
    """Choose dummies that share no row, greedily, and sort the rows by them.

    X is (n, p), with no stored zeros and no empty column. A dummy is a column whose non-zeros are
    all equal. If column 0 is an intercept, the rows that no other dummy marks become its group.
    """
    n, p = X.shape
    counts = np.diff(X.indptr)
    highest = np.maximum.reduceat(X.data, X.indptr[:-1])
    lowest = np.minimum.reduceat(X.data, X.indptr[:-1])
    is_dummy = highest == lowest

    # Column 0 may be an intercept. The other dummies get their rows first, the sparsest ahead.
    candidates = np.flatnonzero(is_dummy[1:]) + 1
    owner = np.full(n, _NO_GROUP, np.int64)
    sparsest_first = candidates[np.argsort(counts[candidates], kind="stable")]
    _assign_rows(compressed(X), ints(sparsest_first), owner)
    dummies = np.flatnonzero(np.bincount(owner + 1, minlength=p + 1)[1:])
    first_rows = X.indices[: counts[0]]
    unclaimed = first_rows[owner[first_rows] == _NO_GROUP]
    shared = len(first_rows) - len(unclaimed)  # rows of column 0 that another dummy has taken
    has_intercept = bool(is_dummy[0] and len(unclaimed) and shared == counts[dummies].sum())
    if has_intercept or (is_dummy[0] and not shared):
        owner[unclaimed] = 0
        dummies = np.append(dummies, 0)

    group_of_column = np.full(p + 1, len(dummies))  # the last entry is for ungrouped rows
    group_of_column[dummies] = np.arange(len(dummies))
    group = group_of_column[owner]
    rows = np.argsort(group, kind="stable")
    edges = ints(np.append(0, np.cumsum(np.bincount(group, minlength=len(dummies) + 1))))

    others = np.flatnonzero(group_of_column[:p] == len(dummies))
    magnitude = np.maximum(highest, -lowest)
    # A column without zeros loses an origin in every row if all rows are grouped. Its range then
    # sets its unit.
    is_centred = (counts == n) & ~is_dummy & (edges[-2] == n)
    width = np.where(is_centred, highest - lowest, magnitude)
    unit = power_of_two(np.maximum(width, _MIN_UNIT * magnitude))[others]
    rest = X[:, others].tocsr()[rows]
    rest.data /= unit[rest.indices]
    origin = _subtract_origins(rest, edges)
    return GroupedMatrix(
        rows=rows,
        edges=edges,
        rest=rest,
        origin=origin,
        dummies=dummies,
        dummy_values=highest[dummies],
        has_intercept=has_intercept,
        others=others,
        unit=unit,
    )


def compressed(matrix: "Sparse | SparseRows") -> CompressedArrays:
    """Return a matrix's arrays for a kernel. The values are shared, unless they are read-only."""
    return CompressedArrays(
        starts=matrix.indptr.astype(np.uint32),
        indices=matrix.indices.astype(np.uint32),
        values=floats(matrix.data),
    )


def times(matrix: "Sparse | SparseRows", values: Floats) -> Floats:
    """Return ``matrix @ values``, typed as a dense array."""
    return np.asarray(matrix @ values)


def for_superlu(matrix: "Sparse | SparseRows") -> Sparse:
    """Convert to CSC with 32-bit indices, which SuperLU needs in older versions of scipy."""
    columns = matrix.tocsc()
    entries = (columns.data, columns.indices.astype(np.int32), columns.indptr.astype(np.int32))
    return scipy.sparse.csc_array(entries, columns.shape)


@kernel
def _assign_rows(columns: CompressedArrays, candidates: Ints, owner: Ints) -> None:
    """Give each candidate column its rows, in turn, unless an earlier one has any of them.

    The (n,) `owner` starts as _NO_GROUP, and receives each row's column.
    """
    for column in candidates:
        is_free = True
        for k in range(columns.starts[column], columns.starts[column + 1]):
            is_free &= owner[columns.indices[k]] == _NO_GROUP
        if is_free:
            for k in range(columns.starts[column], columns.starts[column + 1]):
                owner[columns.indices[k]] = column


def _subtract_origins(rest: SparseRows, edges: Ints) -> SparseRows:
    """Subtract from each column, in each group, its value nearest to 0; return those as (g, m).

    `rest` is changed in place. The value is 0 unless the column has an entry in every row of the
    group, so no non-zero is added.
    """
    origin = rest[edges[:-2]]  # a column that fills a group is in its first row
    m = rest.shape[1]
    _origins_kernel(compressed(rest), edges, compressed(origin), np.zeros(m), np.zeros(m, np.int64))
    return origin


@kernel
def _origins_kernel(
    rest: CompressedArrays, edges: Ints, origin: CompressedArrays, nearest: Floats, count: Ints
) -> None:
    """The loop of `_subtract_origins`. `nearest` and `count` are (m,) zeros, to work in."""
    for group in range(len(edges) - 2):
        first = rest.starts[edges[group]]
        last = rest.starts[edges[group + 1]]
        for k in range(first, last):
            j = rest.indices[k]
            if count[j] == 0 or abs(rest.values[k]) < abs(nearest[j]):
                nearest[j] = rest.values[k]
            count[j] += 1
        for k in range(first, last):
            j = rest.indices[k]
            if count[j] < edges[group + 1] - edges[group]:
                nearest[j] = 0.0
            rest.values[k] -= nearest[j]
        for k in range(origin.starts[group], origin.starts[group + 1]):
            origin.values[k] = nearest[origin.indices[k]]
        for k in range(first, last):
            count[rest.indices[k]] = 0
