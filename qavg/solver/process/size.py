"""Refuses a whole process that would take too long, or too much memory."""

import numpy as np

from qavg.core import limits
from qavg.exceptions import LimitError

# Seconds for one piece, as measured on Gaussian data. They are fixed, so that any machine decides
# alike.
_BY_ROW = 6e-10
_BY_CUBE = 5e-9  # of the columns
_TOO_LONG = 120.0
_ARRAYS = 9  # of a value for each column in each piece: three, in runs, joined and thinned


def require_walkable(n: int, p: int, what: str, remedy: str) -> None:
    pieces = n * (1 + np.sqrt(p)) / 2  # on Gaussian data; ties make them fewer
    seconds = pieces * (_BY_ROW * n + _BY_CUBE * p**3)
    problem = f"{what} on {n:,} rows and {p:,} columns has about {pieces:,.0f} breakpoints, which"
    if seconds > _TOO_LONG:
        raise LimitError(f"{problem} would take about {seconds / 60:,.0f} minutes. {remedy}")
    limits.require_memory(_ARRAYS * pieces * p * limits.FLOAT, problem, remedy)
