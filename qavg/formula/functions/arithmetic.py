"""The functions of a formula that take numbers and give numbers.

Sums, products, %% and %/% are exact on integers too long for a float, such as ids and timestamps.
The rest follow R where it differs from numpy, as round() and seq() do.

Such "long" integers are held as Python's own, in an array of objects; see `frames.values`.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import TypeAlias

import numpy as np

from qavg.core.arrays import Floats
from qavg.formula.contrasts import whole_number
from qavg.frames.values import Numbers, Objects, floats_if_exact, has_rows, is_long, is_missing

Numeric: TypeAlias = float | Numbers  # one number, or one a row
Operand: TypeAlias = Numeric | list[float]

_DIGITS = 15  # a float's significant digits; rounding to more leaves it as it is
_LONGEST_SEQUENCE = 100_000  # so that a slip such as 1:1e10 is refused, and does not fill memory
_FUZZ = 1e-10  # as in R's seq(), so that rounding does not lose the last value


def _as_exact(value: Operand) -> Objects:
    """Whole floats as Python's integers, so that arithmetic with long ones loses no digit."""
    values = np.asarray(value, object)
    whole_values = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values.flat]
    return np.array(whole_values, object).reshape(values.shape)


def _is_long_constant(value: Operand) -> bool:
    """Whether this is one integer that a float cannot hold exactly."""
    return isinstance(value, int) and float(value) != value


def _without_list(value: Operand) -> Numeric:
    return np.asarray(value, float) if isinstance(value, list) else value


def _exactly(operation: Callable[..., Numeric], a: Operand, b: Operand) -> Numeric:
    """Apply a binary operation, in Python's integers if either operand has long ones."""
    if is_long(a) or is_long(b) or _is_long_constant(a) or _is_long_constant(b):
        exact = operation(_as_exact(a), _as_exact(b))
        return floats_if_exact(np.asarray(exact, object))
    return operation(_without_list(a), _without_list(b))


def _floor_divide(a: Numeric, b: Numeric) -> Numeric:
    """%/%, which is NaN at a divisor of zero; R gives NA or Inf by the type, and numpy 0 or Inf."""
    by_zero = np.equal(b, 0)
    if not by_zero.any():
        return np.floor_divide(a, b)
    return np.where(by_zero, np.nan, np.floor_divide(a, np.where(by_zero, 1, b)))


add = partial(_exactly, operator.add)
subtract = partial(_exactly, operator.sub)
multiply = partial(_exactly, np.multiply)
modulo = partial(_exactly, np.mod)
floor_divide = partial(_exactly, _floor_divide)


def log(x: Operand, base: float = np.e) -> Numeric:
    logarithm: Numeric = np.log(x) / np.log(base)
    return logarithm


def exp10(x: Operand) -> Numeric:
    return np.float_power(10, x)


def rounded(x: Operand, digits: int = 0) -> Numeric:
    """R's round(): the nearer of the two candidates as floats, and on a tie the even one."""
    digits = whole_number("digits", digits)
    magnitude = np.abs(np.asarray(x, float))
    factor = np.float_power(10, digits)
    scaled = magnitude * factor
    below = np.floor(scaled)
    low = below / factor
    high = np.ceil(scaled) / factor
    is_tie = magnitude - low == high - magnitude
    down = (magnitude - low < high - magnitude) | (is_tie & (below % 2 == 0))
    nearest = np.where(down, low, high)
    if digits < 0:
        nearest = np.rint(nearest)  # a factor such as 0.01 is not exact, but the result is whole
    signed: Numeric = np.copysign(np.where(scaled < 10.0**_DIGITS, nearest, magnitude), x)
    return signed


def sequence(
    from_: float, to: float, by: float | None = None, *, length_out: float | None = None
) -> list[float]:
    """R's seq() and ``from:to``."""
    if any(map(has_rows, (from_, to, by))):
        raise ValueError("a sequence takes numbers, not columns")
    if length_out is not None:
        return _evenly_spaced(from_, to, by, whole_number("length.out", length_out))
    step = np.copysign(1, to - from_) if by is None else by
    steps = (to - from_) / step
    if not 0 <= steps < _LONGEST_SEQUENCE:
        raise ValueError(f"a sequence needs between 1 and {_LONGEST_SEQUENCE:,} values")
    values = from_ + step * np.arange(int(steps + _FUZZ) + 1)
    within: list[float] = np.clip(values, min(from_, to), max(from_, to)).tolist()
    return within


def _evenly_spaced(from_: float, to: float, by: float | None, length: int) -> list[float]:
    if by is not None:
        raise ValueError("a sequence between two ends takes by or length.out, not both")
    if not 1 <= length <= _LONGEST_SEQUENCE:
        raise ValueError(f"a sequence needs between 1 and {_LONGEST_SEQUENCE:,} values")
    values: list[float] = np.linspace(from_, to, length).tolist()
    return values


def extreme(strict: np.ufunc, lenient: np.ufunc, *xs: Operand, na_rm: bool = False) -> Operand:
    """pmin() or pmax(). The ufunc `lenient` skips a missing value, and `strict` does not."""
    return reduce(lenient if na_rm else strict, xs)


def _observed(x: Floats) -> Floats:
    observed = np.atleast_1d(x)[~np.atleast_1d(is_missing(x))]
    if not len(observed):
        raise ValueError("its input has no values")
    return observed


def aggregate(
    function: Callable[[Floats], float | np.floating],
    x: Floats,
    *others: object,
    na_rm: bool = True,
) -> float | np.floating:
    """A statistic of one column, such as its mean. Missing values are skipped, whatever `na_rm`."""
    if others:
        raise ValueError("it takes one column; pmin() and pmax() compare row by row")
    return function(_observed(x))


def quantile(
    x: Floats, probs: float | Sequence[float] = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = True
) -> float | list[float]:
    """R's quantile() of its default type 7. Missing values are skipped, whatever `na_rm`."""
    quantiles: float | list[float] = np.quantile(_observed(x), probs).tolist()
    return quantiles
