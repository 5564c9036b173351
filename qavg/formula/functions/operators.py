"""The logical operators, and the tables of all functions that learn nothing from the data.

`NUMERIC` and `GENERAL` map each operator or name of R to its implementation. In the logical
operators, as in R, a missing value matters only where it would decide the result: FALSE & NA is
FALSE, but TRUE & NA is NA.

The other tables are `CONSTANTS`, the names such as pi that need no definition, and `KEEP_LONG` and
`STEPWISE`, which tell `formula.evaluate` in what precision to pass a function's arguments. A column
of true and false is a "logical" `Factor`, with the codes 1 and 0, and -1 if missing.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from qavg.core.arrays import Floats
from qavg.formula.contrasts import CONTRASTS, MATRICES
from qavg.formula.functions import arithmetic, comparisons, vectors
from qavg.formula.functions.arithmetic import Operand
from qavg.frames.values import Constant, Factor, Value, is_logical, logical

CONSTANTS: dict[str, Constant] = {"pi": np.pi, "Inf": np.inf, "NA": np.nan, "T": True, "F": False}
CONSTANTS |= {name: make() for name, make in CONTRASTS.items()}
# These can work on whole numbers that are too long for floats.
KEEP_LONG = ("*", "%%", "%/%", "min", "max")

# A tiny change of input changes these by a step. Under them, a float32 column is computed in
# float32, as numpy and pandas do; so a float32 0.2 is not above 0.2.
STEPWISE = {"%in%", "%/%", "floor", "ceiling", "trunc", "sign", "as.integer", "as.character"}
STEPWISE |= {"cut", "factor", "as.factor", "ordered", "C", "relevel", "interaction"}
STEPWISE |= set(comparisons.COMPARISONS)


def refuse_bitwise(symbol: str, operands: Sequence[Value]) -> None:
    """Refuse ^, & or | where the user seems to mean Python's operation on bits.

    That is ^ between two conditions, and & or | with a number such as the 4 of ``flags & 4``.
    """
    if symbol == "^" and all(map(is_logical, operands)):
        raise ValueError("^ is a power here; for 'either but not both', write (a) != (b)")
    is_mask = any(isinstance(value, int | float) and abs(value) > 1 for value in operands)
    if symbol in ("&", "|") and is_mask:
        raise ValueError(
            f"{symbol} joins conditions, and does not work on bits; write each condition in full, "
            "or use np.bitwise_and()"
        )


def _and(a: float | Floats, b: float | Floats) -> Factor:
    not_false = np.logical_not((a == 0) | (b == 0))
    return logical(not_false, np.isnan(a + b) & not_false)


def _or(a: float | Floats, b: float | Floats) -> Factor:
    true = (np.abs(a) > 0) | (np.abs(b) > 0)
    return logical(true, np.isnan(a + b) & ~true)


def _not(a: float | Floats) -> Factor:
    return logical(a == 0, np.isnan(a))


def _invert(a: Value) -> Factor:
    """Python's ~, which is 'not' only for true and false."""
    if not is_logical(a):
        raise ValueError("~ takes a true-or-false value; write !(x > 0)")
    return logical(a.codes == 0, a.codes < 0)


# These take numbers; true and false count as 1 and 0.
NUMERIC: dict[str, Callable[..., Operand | np.floating | Factor]] = {
    "*": arithmetic.multiply,
    "%%": arithmetic.modulo,
    "%/%": arithmetic.floor_divide,
    "/": np.divide,
    "^": np.float_power,
    "&": _and,
    "|": _or,
    "!": _not,
    ":": arithmetic.sequence,
    "seq": arithmetic.sequence,
    "log": arithmetic.log,
    "exp10": arithmetic.exp10,
    "round": arithmetic.rounded,
    "pmin": partial(arithmetic.extreme, np.minimum, np.fmin),
    "pmax": partial(arithmetic.extreme, np.maximum, np.fmax),
    "quantile": arithmetic.quantile,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "trunc": np.trunc,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "ceiling": np.ceil,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "offset": np.positive,
    "mean": partial(arithmetic.aggregate, np.mean),
    "median": partial(arithmetic.aggregate, np.median),
    "min": partial(arithmetic.aggregate, np.min),
    "max": partial(arithmetic.aggregate, np.max),
    "sum": partial(arithmetic.aggregate, np.sum),
    "sd": partial(arithmetic.aggregate, partial(np.std, ddof=1)),
    "var": partial(arithmetic.aggregate, partial(np.var, ddof=1)),
}

# These take factors as they are.
GENERAL: dict[str, Callable[..., Value | Operand]] = {
    "(": vectors.identity,
    "I": vectors.identity,
    "[": vectors.as_list,
    "c": vectors.combine,
    "~": _invert,
    "%in%": comparisons.is_in,
    "cbind": vectors.cbind,
    "ifelse": vectors.ifelse,
    "interaction": vectors.interaction,
    "as.character": vectors.as_character,
    "as.numeric": vectors.as_numeric,
    "as.integer": vectors.as_integer,
    "as.Date": vectors.as_date,
    "is.na": vectors.is_na,
    **comparisons.COMPARISONS,
    **CONTRASTS,
    **MATRICES,
}
