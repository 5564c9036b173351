"""Solves with positive definite matrices, dense or sparse, that rounding may have made singular."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import scipy
from numpy.linalg import LinAlgError

from qavg.core.arrays import Floats, Ints, Sparse
from qavg.core.lazy_scipy import linalg, sparse_linalg
from qavg.solver.sparse.grouped import for_superlu

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU

Solve = Callable[[Floats], Floats]

# The diagonal is raised by a share of the terms that it came from, since those set its rounding.
# The larger shares are for a matrix that still proves singular.
_RIDGES = (1e-15, 1e-12, 1e-9, 1e-6)
_CROWDED = 5  # times the root of the size: a column with more entries slows the ordering down
_SINGULAR = "The normal equations are singular."


def cholesky(lower: Floats, terms: Floats) -> Solve:
    """For the matrix with this `lower` triangle, which is changed. `terms` is its diagonal's."""
    for ridge in _RIDGES:
        lower.flat[:: len(lower) + 1] += ridge * terms
        factor, failed = linalg.lapack.dpotrf(lower.T, clean=0)
        if not failed:
            return partial(_solve_cholesky, factor)
    raise LinAlgError(_SINGULAR)


def _solve_cholesky(factor: Floats, right: Floats) -> Floats:
    solution: Floats = linalg.lapack.dpotrs(factor, right)[0]
    return solution


def most_entries(size: int) -> float:
    """Of a column that counts as sparse, in a matrix of this size."""
    return float(_CROWDED * np.sqrt(size))


class Ordering(NamedTuple):
    """An order of elimination, for every matrix with one pattern."""

    order: Ints
    entries: int  # of the factors


def ordering(matrix: Sparse, terms: Floats) -> Ordering:
    """The minimum degree order of the sparse columns, and then the others."""
    size = matrix.shape[0]
    is_sparse = np.diff(matrix.indptr) <= most_entries(size)
    light = np.flatnonzero(is_sparse)
    heavy = np.flatnonzero(~is_sparse)
    entries = 2 * size * len(heavy)
    if len(light):
        factor = _factorised(matrix[:, light][light], terms[light], "MMD_AT_PLUS_A")
        light = light[np.argsort(factor.perm_c)]
        entries += factor.nnz
    return Ordering(np.append(light, heavy), entries)


def sparse_cholesky(matrix: Sparse, terms: Floats, order: Ints) -> Solve:
    """A right-hand side may be shorter than the matrix; it is then taken to end in zeros."""
    factor = _factorised(matrix[:, order][order], terms[order], "NATURAL")

    def solve(right: Floats) -> Floats:
        full = np.zeros((len(order), *right.shape[1:]))
        full[: len(right)] = right
        full[order] = factor.solve(full[order])
        return full[: len(right)]

    return solve


def _factorised(
    matrix: Sparse, terms: Floats, order: Literal["NATURAL", "MMD_AT_PLUS_A"]
) -> "SuperLU[np.float64]":
    for ridge in _RIDGES:
        raised = for_superlu(matrix + scipy.sparse.diags(ridge * terms))
        try:
            return sparse_linalg.splu(
                raised, order, diag_pivot_thresh=0.0, options={"SymmetricMode": True}
            )
        except RuntimeError:
            continue
    raise LinAlgError(_SINGULAR)
