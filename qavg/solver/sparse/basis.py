"""A basis of grouped columns, and the solves with it.

Every group has a row on the plane, its key. Subtracting the key from the group's other rows
removes the effect, and leaves m more rows, the core, for the m other columns.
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

# Where a dense factor of the core is the quicker one.
_FEW_COLUMNS = 100
_MOSTLY_FULL = 0.02
# Rounding is estimated from so many random changes of a right-hand side. That all of them
# nearly cancel is too rare to matter.
_PROBES = 3


class _Factorisation(Protocol):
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
    """The fit ``effects[group] + rest @ slopes``."""

    effects: Floats  # (g,)
    slopes: Floats  # (m,)
    fitted: Floats  # (n,)


@dataclass(frozen=True, eq=False, kw_only=True)
class BasisCore:
    """The m rows of a basis that are no keys, less their keys, factorised."""

    rows: Ints
    group: Ints  # (m,): each one's run
    differences: "Floats | SparseRows"  # (m, m)
    factor: _Factorisation

    def solve(self, right: Floats) -> Floats:
        """With one step of refinement."""
        solution = self.factor.solve(right)
        return solution + self.factor.solve(right - self.differences @ solution)

    def solve_transposed(self, right: Floats) -> Floats:
        solution = self.factor.solve(right, "T")
        return solution + self.factor.solve(right - self.differences.T @ solution, "T")

    def errors(self, sizes: Floats, trans: str = "N") -> Floats:
        """The (m, probes) moves of a solution, as its right-hand side is off by the (m,) sizes."""
        return self.factor.solve(self._probes * sizes[:, None], trans)

    @lazy
    def _probes(self) -> Floats:
        return np.random.default_rng(0).uniform(-1, 1, (len(self.rows), _PROBES))


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseBasis:
    grouped: GroupedMatrix
    keys: Ints  # (g,)
    core: BasisCore

    @staticmethod
    def of(grouped: GroupedMatrix, rows: Ints) -> "SparseBasis":
        """The basis of g + m rows; a `LinAlgError` if they are none."""
        rows = np.sort(rows)
        group = grouped.group[rows]
        is_key = (np.diff(group, prepend=-1) > 0) & (group < grouped.groups)
        keys = rows[is_key]
        if len(keys) < grouped.groups:
            raise LinAlgError("A group has no row in the basis.")
        core = rows[~is_key]
        return SparseBasis(grouped=grouped, keys=keys, core=_factorised(grouped, core, keys))

    @lazy
    def rows(self) -> Ints:
        """The keys, then the core."""
        return np.concatenate([self.keys, self.core.rows])

    def at_keys(self, values: Floats) -> Floats:
        """For each row of the core, the value of its key; 0 if it has none."""
        return np.append(values[self.keys], 0.0)[self.core.group]

    def through(self, heights: Floats) -> GroupedCoefficients:
        """The plane that meets the basis rows at their entries of the (n,) `heights`."""
        slopes = self.core.solve(heights[self.core.rows] - self.at_keys(heights))
        fitted = times(self.grouped.rest, slopes)
        effects = heights[self.keys] - fitted[self.keys]
        fitted += self.grouped.by_row(effects)
        return GroupedCoefficients(effects=effects, slopes=slopes, fitted=fitted)

    def is_rounding(self, gaps: Floats, own: Floats, slopes: Floats, share: float) -> Mask:
        """Which of the rows' `gaps` to a plane are within a share of the terms behind them.

        `own` is the size of each row's height. The slopes are only as sure as the core's rows are.
        """
        grouped = self.grouped
        terms = own + grouped.magnitudes @ np.abs(slopes)
        terms += grouped.by_row(terms[self.keys])
        errors = self.core.errors(terms[self.core.rows])
        size = np.abs(gaps) / share
        found = size <= terms
        # The columns are at most 1. That bound leaves few rows to look at closely.
        doubtful = np.flatnonzero(~found & (size <= terms + 2 * np.abs(errors).sum()))
        if len(doubtful):
            inherited = np.abs(times(less_keys(grouped, doubtful, self.keys), errors)).sum(axis=1)
            found[doubtful] = size[doubtful] <= terms[doubtful] + inherited
        return np.asarray(found)

    def rates(self, prices: Floats) -> Floats:
        """How ``prices @ fitted`` moves with the fit of each of `rows`."""
        sums = self.grouped.sums(prices)
        relative = prices.copy()
        relative[self.keys] -= sums
        of_core = self.core.solve_transposed(times(self.grouped.rest.T, relative))
        return np.concatenate([sums - self.by_group(of_core), of_core])

    def by_group(self, of_core: Floats) -> Floats:
        """Each group's sum of a value for each row of the core."""
        return np.bincount(self.core.group, of_core, self.grouped.groups + 1)[:-1].astype(float)


def less_keys(grouped: GroupedMatrix, rows: Ints, keys: Ints) -> SparseRows:
    """Some rows of the other columns, each less the key of its group."""
    group = grouped.group[rows]
    places = np.column_stack([rows, np.append(keys, 0)[group]]).ravel()
    signs = np.column_stack([np.ones(len(rows)), -1.0 * (group < grouped.groups)]).ravel()
    starts = np.arange(0, len(places) + 1, 2)
    index = grouped.rest.indices.dtype  # or scipy would convert all of `rest`
    pairs = (floats(signs), places.astype(index), starts.astype(index))
    return scipy.sparse.csr_array(pairs, (len(rows), len(grouped.rows))) @ grouped.rest


def _factorised(grouped: GroupedMatrix, rows: Ints, keys: Ints) -> BasisCore:
    m = len(rows)
    group = grouped.group[rows]
    differences = less_keys(grouped, rows, keys)
    if m <= _FEW_COLUMNS or differences.nnz > _MOSTLY_FULL * m * m:
        dense = differences.toarray()
        return BasisCore(rows=rows, group=group, differences=dense, factor=_DenseLU(dense))
    try:
        factor = cast(
            _Factorisation, sparse_linalg.splu(for_superlu(differences))
        )  # its stubs lack `trans`
    except RuntimeError as error:
        raise LinAlgError("The basis is singular.") from error
    return BasisCore(rows=rows, group=group, differences=differences, factor=factor)
