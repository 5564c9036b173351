"""Sparse Gaussian elimination that takes rows one by one, and keeps the independent ones.

Independent rows of grouped columns, and the columns that depend on earlier ones.
"""

from typing import NamedTuple

import numpy as np
import scipy

from qavg.core.arrays import Floats, Ints, Mask, Sparse, SparseRows
from qavg.core.random import own_random
from qavg.solver.jit.compile import NIL, floats, hot, ints, kernel
from qavg.solver.simplex.tableau import DEPENDENT
from qavg.solver.sparse.basis import less_keys
from qavg.solver.sparse.grouped import (
    CompressedArrays,
    GroupedMatrix,
    compressed,
    group_rows,
    times,
)

_NOISE = 1e-13  # an entry is rounding at this share of the largest term in its sum
_FIRST_ROOM = 8  # entries for each column; it doubles when it is used up
_FREE = -1  # in place of a pivot's row

# Rows with much of their own go first, since a small pivot would magnify rounding into rank.
_FOR_RANK = (1e-3, 1e-6, DEPENDENT)
_FOR_A_START = (1e-7, DEPENDENT)  # the rank is known, and the order of the rows matters more
_PIVOT_SHARE = 1e-3  # a pivot this much below its row's largest entry is taken, if it saves fill
_PROBE_MARGIN = 4  # a row's product with a random null vector can be less than its largest entry
_SPARE_ROWS = 16  # tried at first, beyond twice as many as are lacking
_NEGLIGIBLE = 1e-7  # a column's share of a dependence that is only rounding
# Dropping a column with a small share can leave the others all but dependent, and lose rank. An
# earlier column with a larger share then goes in its place.
_SHARES = (_NEGLIGIBLE, 1e-4, 0.1)


class _Triangle(NamedTuple):
    """The rows kept so far. Each is 1 at its pivot, which is left out, and 0 at earlier ones."""

    rows: CompressedArrays
    pivots: Ints  # (m,): each row's column
    row_of: Ints  # (m,): each column's row, or _FREE
    rank: Ints  # (1,)


class _WorkingRow(NamedTuple):
    """The row that is being reduced. Each array is (m,)."""

    values: Floats
    sizes: Floats  # of the largest term in each value; 0 for a column that is not listed
    listed: Ints


class Echelon:
    """Independent rows of m columns, whose entries are of about the size 1.

    A row's pivot is its column of least `cost` among those with at least a `share` of its largest
    entry.
    """

    def __init__(self, cost: Floats, share: float) -> None:
        m = len(cost)
        self._cost = floats(cost)
        self._share = share
        self._row = _WorkingRow(values=np.zeros(m), sizes=np.zeros(m), listed=np.empty(m, np.int64))
        self._triangle = _Triangle(
            rows=CompressedArrays(
                starts=np.zeros(m + 1, np.uint32),
                places=np.empty(_FIRST_ROOM * m, np.uint32),
                values=np.empty(_FIRST_ROOM * m),
            ),
            pivots=np.empty(m, np.int64),
            row_of=np.full(m, _FREE, np.int64),
            rank=np.zeros(1, np.int64),
        )

    @property
    def pivots(self) -> Ints:
        """The column of each row that is kept."""
        return self._triangle.pivots[: self._triangle.rank[0]]

    @property
    def free(self) -> Ints:
        """The columns without a pivot."""
        return np.flatnonzero(self._triangle.row_of == _FREE)

    def extend(self, rows: SparseRows, least: float) -> Mask:
        """Keep each row, in turn, that has an entry above `least` left; and say which those are."""
        count = rows.shape[0]
        taken = np.zeros(count, np.int64)
        arrays = compressed(rows)
        done = 0
        while True:
            done = _extend(
                self._triangle, arrays, done, self._row, self._cost, least, self._share, taken
            )
            if done == count:
                return taken.astype(bool)
            self._double_room()

    def null_vector(self, free: Ints, values: Floats) -> Floats:
        """The (m,) vector that all rows map to 0, with these values in some `free` columns."""
        vector = np.zeros(len(self._cost))
        vector[free] = values
        _substitute(self._triangle.rows, ints(self.pivots), vector)
        return vector

    def _double_room(self) -> None:
        rows = self._triangle.rows
        larger = rows._replace(places=np.tile(rows.places, 2), values=np.tile(rows.values, 2))
        self._triangle = self._triangle._replace(rows=larger)


@hot
def _add(
    row: _WorkingRow, length: int, source: CompressedArrays, number: int, factor: float
) -> int:
    """Add a multiple of one row of `source`; return how many columns are listed then."""
    for k in range(source.starts[number], source.starts[number + 1]):
        j = source.places[k]
        term = factor * source.values[k]
        if row.sizes[j] == 0.0 and term != 0.0:
            row.listed[length] = j
            length += 1
        row.values[j] += term
        row.sizes[j] = abs(term) if abs(term) > row.sizes[j] else row.sizes[j]
    return length


@hot
def _reduce(triangle: _Triangle, row: _WorkingRow, length: int) -> int:
    """Clear the row's entries at the pivots, earliest first; return how many columns are left."""
    while True:
        earliest = len(triangle.pivots)
        place = -1
        for t in range(length):
            number = triangle.row_of[row.listed[t]]
            if number != _FREE and number < earliest:
                earliest = number
                place = t
        if place < 0:
            return length
        j = row.listed[place]
        length -= 1
        row.listed[place] = row.listed[length]
        if abs(row.values[j]) > _NOISE * row.sizes[j]:
            length = _add(row, length, triangle.rows, earliest, -row.values[j])
        row.values[j] = 0.0
        row.sizes[j] = 0.0


@hot
def _choose_pivot(row: _WorkingRow, length: int, cost: Floats, least: float, share: float) -> int:
    """Its column, or _FREE if nothing of the row's own is left."""
    largest = 0.0
    for t in range(length):
        j = row.listed[t]
        entry = abs(row.values[j])
        if entry > DEPENDENT * row.sizes[j] and entry > largest:
            largest = entry
    pivot = _FREE
    for t in range(length):
        j = row.listed[t]
        entry = abs(row.values[j])
        is_large = entry > DEPENDENT * row.sizes[j] and entry > least and entry >= share * largest
        if is_large and (pivot == _FREE or cost[j] < cost[pivot]):
            pivot = j
    return pivot


@kernel
def _extend(
    triangle: _Triangle,
    rows: CompressedArrays,
    first: int,
    row: _WorkingRow,
    cost: Floats,
    least: float,
    share: float,
    taken: Ints,
) -> int:
    """Go through the rows from `first`; return where the room ran out, or else their number."""
    m = len(cost)
    kept = triangle.rows
    for number in range(first, len(taken)):
        rank = triangle.rank[0]
        if rank == m:
            break
        end = NIL + kept.starts[rank]
        if end + m > len(kept.values):
            return number
        length = _reduce(triangle, row, _add(row, NIL, rows, number, 1.0))
        pivot = _choose_pivot(row, length, cost, least, share)
        if pivot != _FREE:
            for t in range(length):
                j = row.listed[t]
                if j != pivot and abs(row.values[j]) > _NOISE * row.sizes[j]:
                    kept.places[end] = j
                    kept.values[end] = row.values[j] / row.values[pivot]
                    end += 1
            kept.starts[rank + 1] = end
            triangle.pivots[rank] = pivot
            triangle.row_of[pivot] = rank
            triangle.rank[0] += 1
            taken[number] = 1
        for t in range(length):
            row.values[row.listed[t]] = 0.0
            row.sizes[row.listed[t]] = 0.0
    return len(taken)


@kernel
def _substitute(rows: CompressedArrays, pivots: Ints, vector: Floats) -> None:
    """Fill in the vector's entries at the pivots, from the last row back."""
    for number in range(len(pivots) - 1, -1, -1):
        total = 0.0
        terms = 0.0
        for k in range(rows.starts[number], rows.starts[number + 1]):
            term = rows.values[k] * vector[rows.places[k]]
            total -= term
            terms += abs(term)
        vector[pivots[number]] = total if abs(total) > _NOISE * terms else 0.0


class RowBasis(NamedTuple):
    """As many independent rows as there are: a key for each group, and a core."""

    keys: Ints
    core: Ints
    echelon: Echelon  # of the core, less its keys

    @property
    def rows(self) -> Ints:
        return np.concatenate([self.keys, self.core])

    @property
    def is_full(self) -> bool:
        return not len(self.echelon.free)


def span_in_order(grouped: GroupedMatrix, priority: Floats) -> RowBasis:
    """Rows of the highest (n,) `priority`; one of minus infinity stays out of the core."""
    return _span(grouped, priority, _FOR_A_START)


def _span(grouped: GroupedMatrix, priority: Floats, thresholds: tuple[float, ...]) -> RowBasis:
    """A random null vector shows which rows can add to the rank, so that few are eliminated."""
    random = own_random()
    keys = grouped.largest(priority)
    entries = np.bincount(grouped.rest.indices, minlength=len(grouped.others))
    echelon = Echelon(entries.astype(float), _PIVOT_SHARE)
    core = [np.empty(0, np.int64)]
    for least in thresholds:
        untried = priority > -np.inf
        count = 2 * len(echelon.free) + _SPARE_ROWS
        while len(free := echelon.free):
            moves = times(grouped.rest, echelon.null_vector(free, random.uniform(1, 2, len(free))))
            moves -= grouped.by_row(moves[keys])
            rows = np.flatnonzero(untried & (np.abs(moves) > least / _PROBE_MARGIN))
            if not len(rows):
                break
            rows = rows[_highest(priority[rows], count)]
            core.append(rows[echelon.extend(less_keys(grouped, rows, keys), least)])
            untried[rows] = False
            count *= 2
    return RowBasis(keys=keys, core=np.concatenate(core), echelon=echelon)


def _highest(values: Floats, count: int) -> Ints:
    """The places of at most so many of the largest values, in falling order."""
    places = np.arange(len(values))
    if count < len(values):
        places = np.argpartition(-values, count)[:count]
    return places[np.argsort(-values[places], kind="stable")]


class IndependentColumns(NamedTuple):
    """The columns of an (n, p) matrix that do not depend on earlier ones."""

    kept: Mask  # (p,)
    null: Sparse  # (p, dropped): for each other column, a change that moves no fitted value
    grouped: GroupedMatrix | None  # of the kept columns, if there are any
    basis: Ints  # a basis of `grouped`


def independent(X: Sparse, yielding: Mask | None = None) -> IndependentColumns:
    """X has no stored zeros. The `yielding` columns count as later than all the others."""
    p = X.shape[1]
    lateness = np.arange(p, dtype=float)
    if yielding is not None:
        lateness += p * yielding
    kept = np.diff(X.indptr) > 0
    dropped = [np.flatnonzero(~kept)]
    count = len(dropped[0])
    null = [scipy.sparse.csc_array((np.ones(count), dropped[0], np.arange(count + 1)), (p, count))]
    if not kept.any():
        return IndependentColumns(
            kept=kept, null=null[0], grouped=None, basis=np.empty(0, np.int64)
        )

    spanned = _spanned(X, np.flatnonzero(kept))
    while not spanned.span.is_full:
        columns = spanned.columns
        last, found, spanned = _without_dependent(X, spanned, lateness[columns])
        placed = (found.data, columns[found.indices], found.indptr)
        null.append(scipy.sparse.csc_array(placed, (p, len(last))))
        dropped.append(columns[last])
        kept[columns[last]] = False
    if len(null) > 1:
        null = [scipy.sparse.hstack(null, format="csc")[:, np.argsort(np.concatenate(dropped))]]
    return IndependentColumns(
        kept=kept, null=null[0], grouped=spanned.grouped, basis=spanned.span.rows
    )


class _ColumnRank(NamedTuple):
    """Some columns of a matrix, and their rank."""

    columns: Ints
    grouped: GroupedMatrix
    span: RowBasis


def _spanned(X: Sparse, columns: Ints) -> _ColumnRank:
    n, p = X.shape
    grouped = group_rows(X if len(columns) == p else X[:, columns])
    return _ColumnRank(columns, grouped, _span(grouped, own_random().random(n), _FOR_RANK))


def _without_dependent(
    X: Sparse, spanned: _ColumnRank, lateness: Floats
) -> tuple[Ints, Sparse, _ColumnRank]:
    """The place of each dependence's latest column, those dependences, and the columns left."""
    null = _null_space(spanned.grouped, spanned.span)
    in_units = null.copy()
    in_units.data *= spanned.grouped.column_units[in_units.indices]
    for share in _SHARES:
        latest_first = Echelon(-lateness, share)
        taken = latest_first.extend(in_units.T, 0.0)
        left = _spanned(X, np.delete(spanned.columns, latest_first.pivots))
        if left.span.is_full:
            break
    return latest_first.pivots, null[:, np.flatnonzero(taken)], left


def _null_space(grouped: GroupedMatrix, span: RowBasis) -> Sparse:
    """The changes of the coefficients that move no fitted value, a column each."""
    slopes = _null_slopes(span.echelon, len(grouped.others))
    at_keys = grouped.rest[span.keys] + grouped.origin
    levels = _product(-at_keys.tocsc(), slopes)
    return _product(grouped.to_coef.tocsc(), scipy.sparse.vstack([levels, slopes], format="csc"))


def _null_slopes(echelon: Echelon, m: int) -> Sparse:
    """An (m, free columns) basis of the null space."""
    places = []
    values = []
    for column in echelon.free:
        vector = echelon.null_vector(np.array([column]), np.ones(1))
        own = np.flatnonzero(np.abs(vector) > _NEGLIGIBLE * np.abs(vector).max())
        places.append(own)
        values.append(vector[own])
    starts = np.cumsum([0, *map(len, places)])
    entries = (np.concatenate(values), np.concatenate(places), starts)
    return scipy.sparse.csc_array(entries, (m, len(places)))


def _product(left: Sparse, right: Sparse) -> Sparse:
    """Without the entries that are only what rounding leaves of a cancellation."""
    product = left @ right
    is_real = abs(product) > DEPENDENT * (abs(left) @ abs(right))
    return scipy.sparse.csc_array(product.multiply(is_real))
