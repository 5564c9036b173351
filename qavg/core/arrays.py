"""Type aliases for the dense and sparse arrays that pass between all parts of the package."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

# Importing scipy.sparse is slow, and changes the warning filters. So modules import scipy alone,
# which loads `scipy.sparse` when it is first used.
if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = Sequence[int] | Ints  # integer indices of rows or of columns
Sparse: TypeAlias = "csc_array[np.float64]"  # stored by column
SparseRows: TypeAlias = "csr_array[np.float64, tuple[int, int]]"  # stored by row

# Replaces 0 as a divisor or as the argument of a logarithm. Its inverse is still finite.
LEAST_POSITIVE = 1e-300
