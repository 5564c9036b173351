"""Sparse Gaussian elimination that takes rows one by one, and keeps the independent ones."""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask, SparseRows
from qavg.solver.compile import NIL, floats, hot, ints, kernel
from qavg.solver.sparse.compressed import CompressedArrays, compressed
from qavg.solver.tableau import DEPENDENT

_NOISE = 1e-13  # an entry is rounding at this share of the largest term in its sum
_FIRST_ROOM = 8  # entries for each column; it doubles when it is used up
_FREE = -1  # in place of a pivot's row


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
