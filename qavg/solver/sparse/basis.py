"""A simplex basis of a `GroupedMatrix`, and the linear systems that are solved with it.

The n rows fall into g groups, each with a coefficient of its own, its *effect*; some rows may be
ungrouped. The m other columns are `rest`, and their coefficients are the *slopes*. So the fitted
values are ``effects[group] + rest @ slopes``. Rows are numbered as in the `GroupedMatrix`, which
sorts them by group; see `grouped`.

A basis is a set of g + m rows that a vertex fits exactly. It has at least one row in every group,
and one of those is the group's *key*. The other m rows are the *core*. Subtracting from each core
row the key of its group eliminates the effects, and leaves an (m, m) system for the slopes. Only
that system is factorised. In linear programming, this device is known as generalised upper
bounding.

Start with `SparseBasis`.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, cast

import numpy as np
import scipy
from numpy.linalg import LinAlgError

from qavg.core.arrays import Floats, Ints, Mask, SparseRows
from qavg.core.lazy import lazy
from qavg.core.lazy_scipy import linalg, sparse_linalg
from qavg.solver.jit.compile import floats
from qavg.solver.sparse.grouped import GroupedMatrix, for_superlu, times

# The core gets a dense factorisation if it has at most this many columns, or exceeds this density.
_MAX_DENSE_COLUMNS = 100
_MAX_SPARSE_DENSITY = 0.02
# Rounding errors are estimated from this many random perturbations of a right-hand side. That all
# of them nearly cancel is too rare to matter.
_PROBES = 3


class _Factorisation(Protocol):
    """LU factors, as scipy's SuperLU has them. Its type stubs lack `trans`."""

    def solve(self, rhs: Floats, trans: str = "N") -> Floats: ...


class _DenseLU:
    """The LU factors of a small core, with the interface of scipy's sparse ones."""

    def __init__(self, matrix: Floats) -> None:
        if len(matrix):
            self._lu, self._order, failed = linalg.lapack.dgetrf(matrix)
            if failed:
                raise LinAlgError("The basis is singular.")

    def solve(self, rhs: Floats, trans: str = "N") -> Floats:
        if not len(rhs):
            return rhs
        solution: Floats = linalg.lapack.dgetrs(
            self._lu, self._order, rhs, trans=int(trans == "T")
        )[0]
        return solution


class GroupedCoefficients(NamedTuple):
    """Effects and slopes, with their fitted values ``effects[group] + rest @ slopes``."""

    effects: Floats  # (g,)
    slopes: Floats  # (m,)
    fitted: Floats  # (n,)


@dataclass(frozen=True, eq=False, kw_only=True)
class BasisCore:
    """The m rows of a basis that are not keys, and the factorised system for the slopes."""

    rows: Ints  # (m,)
    group: Ints  # (m,): the group of each; g for an ungrouped row
    differences: "Floats | SparseRows"  # (m, m): those rows of `rest`, each less its group's key
    factor: _Factorisation  # the LU factors of `differences`

    def solve(self, rhs: Floats) -> Floats:
        """Solve ``differences @ x = rhs``, with one step of iterative refinement."""
        solution = self.factor.solve(rhs)
        return solution + self.factor.solve(rhs - self.differences @ solution)

    def solve_transposed(self, rhs: Floats) -> Floats:
        """Solve ``differences.T @ x = rhs``, with one step of iterative refinement."""
        solution = self.factor.solve(rhs, "T")
        return solution + self.factor.solve(rhs - self.differences.T @ solution, "T")

    def errors(self, magnitudes: Floats, trans: str = "N") -> Floats:
        """Return (m, probes) errors of a solution, for random errors in its right-hand side.

        The (m,) `magnitudes` bound the errors of the right-hand side. With "T", the system is
        transposed.
        """
        return self.factor.solve(self._probes * magnitudes[:, None], trans)

    @lazy
    def _probes(self) -> Floats:
        return np.random.default_rng(0).uniform(-1, 1, (len(self.rows), _PROBES))


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseBasis:
    """The g + m rows that a vertex fits exactly: a key in each group, and the core."""

    grouped: GroupedMatrix
    keys: Ints  # (g,): the key row of each group
    core: BasisCore

    @staticmethod
    def of(grouped: GroupedMatrix, rows: Ints) -> "SparseBasis":
        """Factorise the basis of these g + m rows. Raise `LinAlgError` if it is singular."""
        rows = np.sort(rows)
        group = grouped.group[rows]
        # The key is a group's first row in the basis. The group number g marks ungrouped rows.
        is_key = (np.diff(group, prepend=-1) > 0) & (group < grouped.groups)
        keys = rows[is_key]
        if len(keys) < grouped.groups:
            raise LinAlgError("A group has no row in the basis.")
        core = rows[~is_key]
        return SparseBasis(grouped=grouped, keys=keys, core=_factorise_core(grouped, core, keys))

    @lazy
    def rows(self) -> Ints:
        """The (g + m,) rows: the keys, then the core."""
        return np.concatenate([self.keys, self.core.rows])

    def at_keys(self, values: Floats) -> Floats:
        """Return (m,) values, one for each core row: the entry of the (n,) `values` at its key.

        A core row's key is that of its group. An ungrouped core row has none, and gets 0.
        """
        return np.append(values[self.keys], 0.0)[self.core.group]

    def interpolate(self, y: Floats) -> GroupedCoefficients:
        """Return the coefficients whose fitted values equal the (n,) y on the basis rows."""
        slopes = self.core.solve(y[self.core.rows] - self.at_keys(y))
        fitted = times(self.grouped.rest, slopes)
        effects = y[self.keys] - fitted[self.keys]
        fitted += self.grouped.by_row(effects)
        return GroupedCoefficients(effects=effects, slopes=slopes, fitted=fitted)

    def is_rounding(self, values: Floats, magnitudes: Floats, slopes: Floats, rtol: float) -> Mask:
        """Mark the (n,) `values`, computed from an interpolation, that are zero but for rounding.

        A value counts as zero if it is within `rtol` times the sum of the absolute values of the
        terms from which it was computed. Those are the (n,) `magnitudes` of the interpolated
        response, the products of `rest` with the (m,) `slopes`, the same terms of the group's key,
        and the error that the slopes inherit from the core.
        """
        grouped = self.grouped
        terms = magnitudes + grouped.magnitudes @ np.abs(slopes)  # the matrix is abs(rest)
        terms += grouped.by_row(terms[self.keys])
        errors = self.core.errors(terms[self.core.rows])
        scaled = np.abs(values) / rtol
        is_zero = scaled <= terms
        # A row of `rest` differs from its key by at most 2 in each column, which gives a cheap
        # bound on the inherited error. Only the rows within that bound need the error itself.
        doubtful = np.flatnonzero(~is_zero & (scaled <= terms + 2 * np.abs(errors).sum()))
        if len(doubtful):
            differences = subtract_keys(grouped, doubtful, self.keys)
            inherited = np.abs(times(differences, errors)).sum(axis=1)
            is_zero[doubtful] = scaled[doubtful] <= terms[doubtful] + inherited
        return np.asarray(is_zero)

    def gradient(self, multipliers: Floats) -> Floats:
        """Differentiate ``multipliers @ fitted`` by the fitted value of each row of the basis.

        For (n,) multipliers v and the basis h, that is ``X_h^-T X' v``, in the order of `rows`.
        """
        sums = self.grouped.sums(multipliers)
        relative = multipliers.copy()
        relative[self.keys] -= sums
        of_core = self.core.solve_transposed(times(self.grouped.rest.T, relative))
        return np.concatenate([sums - self.core_sums(of_core), of_core])

    def core_sums(self, of_core: Floats) -> Floats:
        """Sum (m,) values, one for each core row, within each of the g groups."""
        return np.bincount(self.core.group, of_core, self.grouped.groups + 1)[:-1].astype(float)


def subtract_keys(grouped: GroupedMatrix, rows: Ints, keys: Ints) -> SparseRows:
    """Return these rows of `grouped.rest`, each less the row of its group's key, if any."""
    group = grouped.group[rows]
    indices = np.column_stack([rows, np.append(keys, 0)[group]]).ravel()
    signs = np.column_stack([np.ones(len(rows)), -1.0 * (group < grouped.groups)]).ravel()
    starts = np.arange(0, len(indices) + 1, 2)
    index = grouped.rest.indices.dtype  # or scipy would convert all of `rest`
    pairs = (floats(signs), indices.astype(index), starts.astype(index))
    return scipy.sparse.csr_array(pairs, (len(rows), len(grouped.rows))) @ grouped.rest


def _factorise_core(grouped: GroupedMatrix, rows: Ints, keys: Ints) -> BasisCore:
    """Factorise the core with these m rows. Raise `LinAlgError` if it is singular."""
    m = len(rows)
    group = grouped.group[rows]
    differences = subtract_keys(grouped, rows, keys)
    if m <= _MAX_DENSE_COLUMNS or differences.nnz > _MAX_SPARSE_DENSITY * m * m:
        dense = differences.toarray()
        return BasisCore(rows=rows, group=group, differences=dense, factor=_DenseLU(dense))
    try:
        factor = cast(_Factorisation, sparse_linalg.splu(for_superlu(differences)))
    except RuntimeError as error:
        raise LinAlgError("The basis is singular.") from error
    return BasisCore(rows=rows, group=group, differences=differences, factor=factor)
