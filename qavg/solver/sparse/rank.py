"""Independent rows of grouped columns, and the columns that depend on earlier ones."""

from typing import NamedTuple

import numpy as np
import scipy

from qavg.core.arrays import Floats, Ints, Mask, Sparse
from qavg.core.noise import own_random
from qavg.solver.sparse.basis import less_keys
from qavg.solver.sparse.compressed import times
from qavg.solver.sparse.echelon import Echelon
from qavg.solver.sparse.grouped import GroupedMatrix, group_rows
from qavg.solver.tableau import DEPENDENT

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
