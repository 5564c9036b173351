"""The arrays that pass between all parts of the package."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Places: TypeAlias = Sequence[int] | Ints  # positions of rows or of columns

# Stands for 0 where that would be divided by, or its log taken. Its inverse is still finite.
LEAST_POSITIVE = 1e-300
