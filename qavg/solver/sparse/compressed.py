"""A sparse matrix in the form that kernels take."""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from qavg.core.arrays import Floats, Sparse, SparseRows
from qavg.solver.compile import floats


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
