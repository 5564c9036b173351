"""Factorisations of positive definite matrices, dense or sparse, that rounding may make singular.

Each returns a function that solves ``matrix @ x = rhs``. A small ridge is added to the diagonal
first, and is raised until the factorisation succeeds. The ridge is proportional to `terms`: for
each diagonal entry, the magnitude of the sums from which it was computed, which sets its rounding.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

import numpy as np
import scipy
from numpy.linalg import LinAlgError

from qavg.core.arrays import Floats, Ints, Sparse
from qavg.core.lazy_scipy import linalg, sparse_linalg
from qavg.solver.sparse.grouped import for_superlu

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU

Solve = Callable[[Floats], Floats]

# The ridge on the diagonal, as shares of `terms`. The later ones are tried if the earlier fail.
_RIDGES = (1e-15, 1e-12, 1e-9, 1e-6)
_DENSE_COLUMN = 5  # times sqrt(size): a column with more entries slows the ordering down
_SINGULAR = "The normal equations are singular."


def cholesky(lower: Floats, terms: Floats) -> Solve:
    """Factorise a dense matrix, given by its `lower` triangle. The ridge is added in place."""
    for ridge in _RIDGES:
        lower.flat[:: len(lower) + 1] += ridge * terms
        factor, failed = linalg.lapack.dpotrf(lower.T, clean=0)
        if not failed:
            break
    else:
        raise LinAlgError(_SINGULAR)
    return lambda rhs: linalg.lapack.dpotrs(factor, rhs)[0]


def sparse_cholesky(matrix: Sparse, terms: Floats, order: Ints) -> Solve:
    """Factorise a sparse matrix, eliminating its columns in the `order` from `ordering`.

    A right-hand side may be shorter than the matrix. It is then padded with zeros, and the solution
    is cut to the same length.
    """
    factor = _sparse_factors(matrix[:, order][order], terms[order], "NATURAL")

    def solve(rhs: Floats) -> Floats:
        full = np.zeros((len(order), *rhs.shape[1:]))
        full[: len(rhs)] = rhs
        full[order] = factor.solve(full[order])
        return full[: len(rhs)]

    return solve


def ordering(matrix: Sparse, terms: Floats) -> tuple[Ints, int]:
    """Return an order of elimination, and about how many non-zeros the factors will have.

    The sparse columns come first, in the minimum degree order, and then the dense ones. The order
    serves every matrix with the same pattern of non-zeros.
    """
    size = matrix.shape[0]
    is_sparse = np.diff(matrix.indptr) <= sparse_limit(size)
    sparse = np.flatnonzero(is_sparse)
    dense = np.flatnonzero(~is_sparse)
    entries = 2 * size * len(dense)
    if len(sparse):
        factor = _sparse_factors(matrix[:, sparse][sparse], terms[sparse], "MMD_AT_PLUS_A")
        sparse = sparse[np.argsort(factor.perm_c)]
        entries += factor.nnz
    return np.append(sparse, dense), entries


def sparse_limit(size: int) -> float:
    """The most non-zeros with which a column of a (size, size) matrix counts as sparse."""
    return float(_DENSE_COLUMN * np.sqrt(size))


def _sparse_factors(
    matrix: Sparse, terms: Floats, order: Literal["NATURAL", "MMD_AT_PLUS_A"]
) -> "SuperLU[np.float64]":
    """Factorise by SuperLU with pivots on the diagonal, since scipy has no sparse Cholesky."""
    for ridge in _RIDGES:
        raised = for_superlu(matrix + scipy.sparse.diags(ridge * terms))
        try:
            return sparse_linalg.splu(
                raised, order, diag_pivot_thresh=0.0, options={"SymmetricMode": True}
            )
        except RuntimeError:
            continue
    raise LinAlgError(_SINGULAR)
