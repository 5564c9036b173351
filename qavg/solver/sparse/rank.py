"""The dependent columns and the independent rows of a sparse matrix, by Gaussian elimination.

`independent` finds the columns that depend on earlier ones. `select_rows` finds a basis for the
simplex method, preferring rows of high priority. Both use `Echelon`, which takes rows one by one
and keeps those that add to the rank. Its compiled loops are at the end of the file.

They work on a `GroupedMatrix` (see `grouped`), which has g groups of rows with a dummy each, and m
other columns, `rest`, whose coefficients are the *slopes*. Independent rows consist of one *key*
row in each group and at most m *core* rows (see `basis`). Subtracting its group's key from a row
removes the dummy, so only the m other columns need eliminating. A *null vector* is a change of the
coefficients that moves no fitted value. `DEPENDENT` is the dense solver's tolerance for rank.
"""

from typing import NamedTuple

import numpy as np
import scipy

from qavg.core.arrays import Floats, Ints, Mask, Sparse, SparseRows
from qavg.core.random import independent_rng
from qavg.solver.jit.compile import INT64_ZERO, floats, hot, ints, kernel
from qavg.solver.simplex.tableau import DEPENDENT
from qavg.solver.sparse.basis import subtract_keys
from qavg.solver.sparse.grouped import (
    CompressedArrays,
    GroupedMatrix,
    compressed,
    group_rows,
    times,
)

_NOISE = 1e-13  # an entry below this share of the largest term in its sum is rounding error
_FIRST_CAPACITY = 8  # stored entries for each column; it doubles when it is used up
_FREE = -1  # marks a column without a pivot, or a row without one

# The smallest pivots that successive passes over the rows accept. Large pivots go first, since a
# small one would magnify rounding errors until they looked like rank.
_RANK_THRESHOLDS = (1e-3, 1e-6, DEPENDENT)
# For a starting basis the rank is known, and the rows' priority matters more than large pivots.
_START_THRESHOLDS = (1e-7, DEPENDENT)
_PIVOT_SHARE = 1e-3  # a pivot may be this share of its row's largest entry, if it saves fill-in
_PROBE_MARGIN = 4  # a row's product with a random null vector can be less than its largest entry
_SPARE_ROWS = 16  # the first batch has this many rows more than twice the missing rank
_NEGLIGIBLE = 1e-7  # a null vector's entry below this share of its largest is rounding error
# Dropping a column whose entry in a null vector is small can leave the others all but dependent, so
# that rank is lost. A dropped column's entry must therefore be at least a certain share of the
# largest. These shares are tried in turn; a larger one makes an earlier column go instead.
_DROP_SHARES = (_NEGLIGIBLE, 1e-4, 0.1)


class IndependentColumns(NamedTuple):
    """The columns of an (n, p) matrix that do not depend on earlier ones."""

    kept: Mask  # (p,)
    null: Sparse  # (p, dropped): a null vector of the matrix for each dropped column
    grouped: GroupedMatrix | None  # of the kept columns, if there are any
    basis: Ints  # rows of `grouped` that form a basis


def independent(X: Sparse, yielding: Mask | None = None) -> IndependentColumns:
    """Drop the latest column of each linear dependence in the (n, p) X, until none is left.

    X has no stored zeros. The columns that the (p,) `yielding` marks count as later than all the
    others, so they are the first to be dropped.
    """
    p = X.shape[1]
    lateness = np.arange(p, dtype=float)
    if yielding is not None:
        lateness += p * yielding
    kept = np.diff(X.indptr) > 0
    dropped = [np.flatnonzero(~kept)]
    count = len(dropped[0])
    null = [scipy.sparse.csc_array((np.ones(count), dropped[0], np.arange(count + 1)), (p, count))]
    if not kept.any():
        return IndependentColumns(kept, null[0], grouped=None, basis=np.empty(0, np.int64))

    ranked = _column_rank(X, np.flatnonzero(kept))
    while not ranked.row_basis.is_full:
        columns = ranked.columns
        latest, vectors, ranked = _without_dependent(X, ranked, lateness[columns])
        placed = (vectors.data, columns[vectors.indices], vectors.indptr)
        null.append(scipy.sparse.csc_array(placed, (p, len(latest))))
        dropped.append(columns[latest])
        kept[columns[latest]] = False
    if len(null) > 1:
        null = [scipy.sparse.hstack(null, format="csc")[:, np.argsort(np.concatenate(dropped))]]
    return IndependentColumns(
        kept=kept, null=null[0], grouped=ranked.grouped, basis=ranked.row_basis.rows
    )


class Echelon:
    """A growing set of independent rows in echelon form. Their m entries must be of order 1.

    A row's pivot is its column of least (m,) `cost`, among those whose entry is at least a `share`
    of the row's largest.
    """

    def __init__(self, cost: Floats, share: float) -> None:
        m = len(cost)
        self._cost = floats(cost)
        self._share = share
        self._row = _WorkingRow(
            values=np.zeros(m), scales=np.zeros(m), listed=np.empty(m, np.int64)
        )
        self._triangle = _Triangle(
            rows=CompressedArrays(
                starts=np.zeros(m + 1, np.uint32),
                indices=np.empty(_FIRST_CAPACITY * m, np.uint32),
                values=np.empty(_FIRST_CAPACITY * m),
            ),
            pivots=np.empty(m, np.int64),
            row_of=np.full(m, _FREE, np.int64),
            rank=np.zeros(1, np.int64),
        )

    @property
    def pivots(self) -> Ints:
        """The pivot column of each row that has been kept."""
        return self._triangle.pivots[: self._triangle.rank[0]]

    @property
    def free(self) -> Ints:
        """The columns without a pivot."""
        return np.flatnonzero(self._triangle.row_of == _FREE)

    def extend(self, rows: SparseRows, min_pivot: float) -> Mask:
        """Reduce each row in turn, and keep it if an entry above `min_pivot` is left.

        Return a mask of the rows that were kept.
        """
        count = rows.shape[0]
        taken = np.zeros(count, np.int64)
        arrays = compressed(rows)
        done = 0
        while True:
            done = _extend(
                self._triangle, arrays, done, self._row, self._cost, min_pivot, self._share, taken
            )
            if done == count:
                return taken.astype(bool)
            self._double_capacity()

    def null_vector(self, free: Ints, values: Floats) -> Floats:
        """Return the (m,) null vector with these values in some `free` columns, 0 in the rest."""
        vector = np.zeros(len(self._cost))
        vector[free] = values
        _back_substitute(self._triangle.rows, ints(self.pivots), vector)
        return vector

    def _double_capacity(self) -> None:
        rows = self._triangle.rows
        larger = rows._replace(indices=np.tile(rows.indices, 2), values=np.tile(rows.values, 2))
        self._triangle = self._triangle._replace(rows=larger)


class RowBasis(NamedTuple):
    """A largest set of independent rows: a key for each group, and a core, as in `basis`."""

    keys: Ints  # (g,)
    core: Ints  # (at most m,)
    echelon: Echelon  # of the core rows, each less its key

    @property
    def rows(self) -> Ints:
        return np.concatenate([self.keys, self.core])

    @property
    def is_full(self) -> bool:
        """Whether there are g + m rows, so that the columns are independent."""
        return not len(self.echelon.free)


def select_rows(
    grouped: GroupedMatrix, priority: Floats, thresholds: tuple[float, ...] = _START_THRESHOLDS
) -> RowBasis:
    """Choose independent rows, preferring those of high (n,) `priority`.

    A row with a priority of minus infinity stays out of the core. There is one pass for each of the
    `thresholds`, which is the smallest pivot that it accepts. Only a row whose product with a
    random null vector is not zero can add to the rank, so few rows have to be eliminated.
    """
    random = independent_rng()
    keys = grouped.argmax(priority)
    entries = np.bincount(grouped.rest.indices, minlength=len(grouped.others))
    echelon = Echelon(entries.astype(float), _PIVOT_SHARE)
    core = [np.empty(0, np.int64)]
    for min_pivot in thresholds:
        untried = priority > -np.inf
        count = 2 * len(echelon.free) + _SPARE_ROWS
        while len(free := echelon.free):
            probe = echelon.null_vector(free, random.uniform(1, 2, len(free)))
            products = times(grouped.rest, probe)
            products -= grouped.by_row(products[keys])
            rows = np.flatnonzero(untried & (np.abs(products) > min_pivot / _PROBE_MARGIN))
            if not len(rows):
                break
            rows = rows[_top_indices(priority[rows], count)]
            core.append(rows[echelon.extend(subtract_keys(grouped, rows, keys), min_pivot)])
            untried[rows] = False
            count *= 2
    return RowBasis(keys=keys, core=np.concatenate(core), echelon=echelon)


def _top_indices(values: Floats, count: int) -> Ints:
    """Return the indices of the `count` largest values, or of all if fewer, largest first."""
    indices = np.arange(len(values))
    if count < len(values):
        indices = np.argpartition(-values, count)[:count]
    return indices[np.argsort(-values[indices], kind="stable")]


class _ColumnRank(NamedTuple):
    """Some columns of a matrix, grouped, with the independent rows that show their rank."""

    columns: Ints  # their indices in the matrix
    grouped: GroupedMatrix
    row_basis: RowBasis


def _column_rank(X: Sparse, columns: Ints) -> _ColumnRank:
    """Group these columns of X, and find independent rows in a random order."""
    n, p = X.shape
    grouped = group_rows(X if len(columns) == p else X[:, columns])
    priority = independent_rng().random(n)
    return _ColumnRank(columns, grouped, select_rows(grouped, priority, _RANK_THRESHOLDS))


def _without_dependent(
    X: Sparse, ranked: _ColumnRank, lateness: Floats
) -> tuple[Ints, Sparse, _ColumnRank]:
    """Drop from each dependence the column of the greatest `lateness`.

    Return the positions of the dropped columns in `ranked.columns`, a null vector for each, and the
    rank of the remaining columns.
    """
    null = _null_space(ranked.grouped, ranked.row_basis)
    in_units = null.copy()
    # Scale by the sizes of the columns, so that the entries of a null vector are comparable.
    in_units.data *= ranked.grouped.column_units[in_units.indices]
    for share in _DROP_SHARES:
        latest_first = Echelon(-lateness, share)
        taken = latest_first.extend(in_units.T, 0.0)
        remaining = _column_rank(X, np.delete(ranked.columns, latest_first.pivots))
        if remaining.row_basis.is_full:
            break
    return latest_first.pivots, null[:, np.flatnonzero(taken)], remaining


def _null_space(grouped: GroupedMatrix, row_basis: RowBasis) -> Sparse:
    """Return, as columns, a basis of the changes of the coefficients that move no fitted value."""
    slopes = _null_slopes(row_basis.echelon, len(grouped.others))
    # Each group's intercept must offset what the slopes do to its key. Adding `origin` undoes the
    # shift of `rest`, and `to_coef` maps intercepts and slopes to the original coefficients.
    at_keys = grouped.rest[row_basis.keys] + grouped.origin
    levels = _clean_product(-at_keys.tocsc(), slopes)
    stacked = scipy.sparse.vstack([levels, slopes], format="csc")
    return _clean_product(grouped.to_coef.tocsc(), stacked)


def _null_slopes(echelon: Echelon, m: int) -> Sparse:
    """Return an (m, free columns) basis of the echelon's null space."""
    indices = []
    values = []
    for column in echelon.free:
        vector = echelon.null_vector(np.array([column]), np.ones(1))
        nonzero = np.flatnonzero(np.abs(vector) > _NEGLIGIBLE * np.abs(vector).max())
        indices.append(nonzero)
        values.append(vector[nonzero])
    starts = np.cumsum([0, *map(len, indices)])
    entries = (np.concatenate(values), np.concatenate(indices), starts)
    return scipy.sparse.csc_array(entries, (m, len(indices)))


def _clean_product(left: Sparse, right: Sparse) -> Sparse:
    """Return ``left @ right``, without the entries that are only a cancellation error."""
    product = left @ right
    is_real = abs(product) > DEPENDENT * (abs(left) @ abs(right))
    return scipy.sparse.csc_array(product.multiply(is_real))


class _Triangle(NamedTuple):
    """The rows kept so far. Each is 1 at its pivot, which is not stored, and 0 at earlier ones."""

    rows: CompressedArrays
    pivots: Ints  # (m,): the pivot column of each row
    row_of: Ints  # (m,): the row whose pivot is in each column, or _FREE
    rank: Ints  # (1,): the number of rows; an array, so that a kernel can change it


class _WorkingRow(NamedTuple):
    """The row that is being reduced, held densely. Each array is (m,)."""

    values: Floats
    scales: Floats  # the largest absolute term in each value; 0 for a column that is not listed
    listed: Ints  # starts with the columns that have an entry; the kernels pass on how many


@kernel
def _extend(
    triangle: _Triangle,
    rows: CompressedArrays,
    first: int,
    row: _WorkingRow,
    cost: Floats,
    min_pivot: float,
    share: float,
    taken: Ints,
) -> int:
    """Add the independent `rows` from `first` on to the triangle, and mark them in `taken`.

    Return the row at which the triangle's storage ran out, or else the number of rows.
    """
    m = len(cost)
    kept = triangle.rows
    for number in range(first, len(taken)):
        rank = triangle.rank[0]
        if rank == m:
            break
        end = INT64_ZERO + kept.starts[rank]
        if end + m > len(kept.values):
            return number
        length = _reduce(triangle, row, _add_row(row, INT64_ZERO, rows, number, 1.0))
        pivot = _choose_pivot(row, length, cost, min_pivot, share)
        if pivot != _FREE:
            for t in range(length):
                j = row.listed[t]
                if j != pivot and abs(row.values[j]) > _NOISE * row.scales[j]:
                    kept.indices[end] = j
                    kept.values[end] = row.values[j] / row.values[pivot]
                    end += 1
            kept.starts[rank + 1] = end
            triangle.pivots[rank] = pivot
            triangle.row_of[pivot] = rank
            triangle.rank[0] += 1
            taken[number] = 1
        for t in range(length):
            row.values[row.listed[t]] = 0.0
            row.scales[row.listed[t]] = 0.0
    return len(taken)


@hot
def _add_row(
    row: _WorkingRow, length: int, source: CompressedArrays, number: int, factor: float
) -> int:
    """Add `factor` times row `number` of `source`; return the new `length` of `row.listed`."""
    for k in range(source.starts[number], source.starts[number + 1]):
        j = source.indices[k]
        term = factor * source.values[k]
        if row.scales[j] == 0.0 and term != 0.0:
            row.listed[length] = j
            length += 1
        row.values[j] += term
        row.scales[j] = abs(term) if abs(term) > row.scales[j] else row.scales[j]
    return length


@hot
def _reduce(triangle: _Triangle, row: _WorkingRow, length: int) -> int:
    """Eliminate the row's entries at the pivots, earliest first; return its new `length`."""
    while True:
        earliest = len(triangle.pivots)
        position = -1
        for t in range(length):
            number = triangle.row_of[row.listed[t]]
            if number != _FREE and number < earliest:
                earliest = number
                position = t
        if position < 0:
            return length
        j = row.listed[position]
        length -= 1
        row.listed[position] = row.listed[length]
        if abs(row.values[j]) > _NOISE * row.scales[j]:
            length = _add_row(row, length, triangle.rows, earliest, -row.values[j])
        row.values[j] = 0.0
        row.scales[j] = 0.0


@hot
def _choose_pivot(
    row: _WorkingRow, length: int, cost: Floats, min_pivot: float, share: float
) -> int:
    """Return the pivot column of a reduced row, or _FREE if no entry is large enough."""
    largest = 0.0
    for t in range(length):
        j = row.listed[t]
        entry = abs(row.values[j])
        if entry > DEPENDENT * row.scales[j] and entry > largest:
            largest = entry
    pivot = _FREE
    for t in range(length):
        j = row.listed[t]
        entry = abs(row.values[j])
        is_nonzero = entry > DEPENDENT * row.scales[j] and entry > min_pivot
        is_large = is_nonzero and entry >= share * largest
        if is_large and (pivot == _FREE or cost[j] < cost[pivot]):
            pivot = j
    return pivot


@kernel
def _back_substitute(rows: CompressedArrays, pivots: Ints, vector: Floats) -> None:
    """Fill in a null vector's entries at the pivots, from the last row back."""
    for number in range(len(pivots) - 1, -1, -1):
        total = 0.0
        terms = 0.0
        for k in range(rows.starts[number], rows.starts[number + 1]):
            term = rows.values[k] * vector[rows.indices[k]]
            total -= term
            terms += abs(term)
        vector[pivots[number]] = total if abs(total) > _NOISE * terms else 0.0
