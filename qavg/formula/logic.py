"""And, or and not. As in R, a missing value matters only where it would decide the result."""

from collections.abc import Sequence

import numpy as np

from qavg.core.arrays import Floats
from qavg.frames.values import Factor, Value, is_logical, logical


def refuse_bitwise(symbol: str, operands: Sequence[Value]) -> None:
    """Refuse what Python would take bit by bit, where R's meaning would be pointless."""
    if symbol == "^" and all(map(is_logical, operands)):
        raise ValueError("^ is a power here; for 'either but not both', write (a) != (b)")
    is_mask = any(isinstance(value, int | float) and abs(value) > 1 for value in operands)
    if symbol in ("&", "|") and is_mask:
        raise ValueError(
            f"{symbol} joins conditions, and does not work on bits; write each condition in full, "
            "or use np.bitwise_and()"
        )


def both(a: float | Floats, b: float | Floats) -> Factor:
    not_false = np.logical_not((a == 0) | (b == 0))
    return logical(not_false, np.isnan(a + b) & not_false)


def either(a: float | Floats, b: float | Floats) -> Factor:
    true = (np.abs(a) > 0) | (np.abs(b) > 0)
    return logical(true, np.isnan(a + b) & ~true)


def negate(a: float | Floats) -> Factor:
    return logical(a == 0, np.isnan(a))


def invert(a: Value) -> Factor:
    """Python's ~, which is 'not' only for true and false."""
    if not is_logical(a):
        raise ValueError("~ takes a true-or-false value; write !(x > 0)")
    return logical(a.codes == 0, a.codes < 0)
