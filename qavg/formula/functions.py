"""The operators and functions of a formula that need no memory, under R's names."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.formula import comparisons
from qavg.formula.contrasts import CONTRASTS, MATRICES, whole
from qavg.frames import dates
from qavg.frames.columns import as_numbers
from qavg.frames.values import (
    Basis,
    Factor,
    as_factor,
    compact,
    has_rows,
    is_long,
    is_missing,
    label,
    logical,
    r_text,
)

CONSTANTS: dict[str, object] = {"pi": np.pi, "Inf": np.inf, "NA": np.nan, "T": True, "F": False}
CONSTANTS |= {name: make() for name, make in CONTRASTS.items()}
_DIGITS = 15  # a float has no more significant digits to round
_LONGEST_SEQUENCE = 100_000


def _as_exact(value: Any) -> Any:
    """Whole floats as Python's integers, so that arithmetic with long ones loses no digit."""
    values = np.asarray(value, object)
    whole_values = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values.flat]
    return np.array(whole_values, object).reshape(values.shape)


def _arithmetic(operation: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    """An operation that keeps whole numbers whole."""
    if is_long(a) or is_long(b) or any(isinstance(v, int) and float(v) != v for v in (a, b)):
        return compact(np.asarray(operation(_as_exact(a), _as_exact(b)), object))
    return operation(*(np.asarray(v, float) if isinstance(v, list) else v for v in (a, b)))


add = partial(_arithmetic, operator.add)
subtract = partial(_arithmetic, operator.sub)


def _floor_divide(a: Any, b: Any) -> Any:
    """Undefined at zero, where R gives NA or Inf by the type, and numpy 0 or Inf."""
    by_zero = np.equal(b, 0)
    if not by_zero.any():
        return np.floor_divide(a, b)
    return np.where(by_zero, np.nan, np.floor_divide(a, np.where(by_zero, 1, b)))


def _log(x: Any, base: float = np.e) -> Any:
    return np.log(x) / np.log(base)


def _round(x: Any, digits: int = 0) -> Any:
    """R's rule: the nearer of the two candidates as floats, and on a tie the even one."""
    digits = whole("digits", digits)
    size = np.abs(np.asarray(x, float))
    unit = np.float_power(10, digits)
    below = np.floor(size * unit)
    low, high = below / unit, np.ceil(size * unit) / unit
    down = (size - low < high - size) | ((size - low == high - size) & (below % 2 == 0))
    rounded = np.where(down, low, high)
    if digits < 0:
        rounded = np.rint(rounded)  # the unit itself is not exact
    return np.copysign(np.where(size * unit < 10.0**_DIGITS, rounded, size), x)


def _sequence(
    from_: float, to: float, by: float | None = None, *, length_out: object = None
) -> Any:
    if any(map(has_rows, (from_, to, by))):
        raise ValueError("a sequence takes numbers, not columns")
    if length_out is not None and by is None:
        length = whole("length.out", length_out)
        by = (to - from_) / max(length - 1, 1)
    step = np.copysign(1, to - from_) if by is None else by
    if not 0 <= (to - from_) / step < _LONGEST_SEQUENCE:
        raise ValueError(f"a sequence needs between 1 and {_LONGEST_SEQUENCE:,} values")
    values = from_ + step * np.arange(int((to - from_) / step + 1e-10) + 1)
    return np.clip(values, min(from_, to), max(from_, to)).tolist()


def _extreme(strict: np.ufunc, lenient: np.ufunc, *xs: Any, na_rm: bool = False) -> Any:
    return reduce(lenient if na_rm else strict, xs)


def _summary(function: Callable[..., Any], x: Floats, *others: object, na_rm: bool = True) -> Any:
    """Missing values are always skipped."""
    if others:
        raise ValueError("it takes one column; pmin() and pmax() compare row by row")
    known = np.atleast_1d(x)[~np.atleast_1d(is_missing(x))]
    if not len(known):
        raise ValueError("its input has no values")
    return function(known)


def _quantile(x: Floats, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = True) -> Any:
    return _summary(partial(np.quantile, q=probs), x).tolist()


_UFUNCS = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "ceiling": "ceil"}
_UFUNCS |= {"asinh": "arcsinh", "acosh": "arccosh", "atanh": "arctanh", "offset": "positive"}
_SAME_NAME = "log2 log10 log1p exp exp2 expm1 sqrt abs sign floor trunc sin cos tan sinh cosh tanh"
_SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
    "sum": np.sum,
    "sd": partial(np.std, ddof=1),
    "var": partial(np.var, ddof=1),
}
# These take numbers; true and false count as 1 and 0.
NUMERIC: dict[str, Callable[..., Any]] = {
    "*": partial(_arithmetic, np.multiply),
    "%%": partial(_arithmetic, np.mod),
    "%/%": partial(_arithmetic, _floor_divide),
    "/": np.divide,
    "^": np.float_power,
    "&": comparisons.both,
    "|": comparisons.either,
    "!": comparisons.negate,
    ":": _sequence,
    "seq": _sequence,
    "log": _log,
    "exp10": lambda x: np.float_power(10, x),
    "round": _round,
    "pmin": partial(_extreme, np.minimum, np.fmin),
    "pmax": partial(_extreme, np.maximum, np.fmax),
    "quantile": _quantile,
}
NUMERIC |= {name: getattr(np, name) for name in _SAME_NAME.split()}
NUMERIC |= {name: getattr(np, theirs) for name, theirs in _UFUNCS.items()}
NUMERIC |= {name: partial(_summary, function) for name, function in _SUMMARIES.items()}
# These can work on whole numbers that are too long for floats.
KEEP_LONG = ("*", "%%", "%/%", "min", "max")


def _items(*items: object) -> list[object]:
    """Python's list, which may be nested."""
    if any(map(has_rows, items)):
        raise ValueError("it takes constants, not columns")
    return list(items)


def _combine(*items: object) -> list[object]:
    """R's c(), which is flat."""
    parts = (_combine(*item) if isinstance(item, list) else [item] for item in _items(*items))
    return [value for part in parts for value in part]


def _cbind(*xs: Any, **named: Any) -> Basis | list[object]:
    parts = [
        x.values if isinstance(x, Basis) else as_numbers(x, "cbind") for x in (*xs, *named.values())
    ]
    rows = max((len(part) for part in parts if np.ndim(part)), default=1)
    matrix = np.column_stack([part if np.ndim(part) else np.full(rows, part) for part in parts])
    matrix = matrix.astype(float)
    return Basis(matrix) if any(isinstance(p, np.ndarray) for p in parts) else matrix.tolist()


def _is_logical(value: object) -> bool:
    return isinstance(value, bool) or (isinstance(value, Factor) and value.kind == "logical")


def _is_label(value: object) -> bool:
    return isinstance(value, str | Factor) and not _is_logical(value)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    if _is_label(test) or isinstance(test, Basis):
        raise ValueError("its first argument must be true or false")
    for branch in (yes, no):
        if isinstance(branch, Basis | list) or getattr(branch, "kind", "") == "date":
            raise ValueError("it chooses between numbers, or between texts")
    test = as_numbers(test, "ifelse")
    unknown = np.isnan(test)
    if _is_label(yes) or _is_label(no):
        chosen = np.where(test, _as_text(yes), _as_text(no))
        return as_factor(pd.Series(np.where(unknown, np.array(None), chosen), dtype=object), "text")
    branches = [as_numbers(v, "ifelse") if _is_logical(v) else v for v in (yes, no)]
    values = np.where(unknown, np.nan, np.where(test, *branches))
    if all(_is_logical(v) or (not has_rows(v) and pd.isna(v)) for v in (yes, no)):
        return logical(values == 1, np.isnan(values))
    return compact(values) if is_long(values) else values


def _as_text(branch: Any) -> Any:
    """One side of an ifelse() that gives text."""
    if isinstance(branch, Factor):
        return _as_character(branch).objects()
    if isinstance(branch, np.ndarray) and not is_missing(branch).all():
        raise ValueError("one side gives text and the other a numeric column; give one kind")
    return np.array(None if is_missing(branch).all() else r_text(branch), object)


def _as_character(x: Any) -> Any:
    if not has_rows(x):
        return r_text(x)
    factor = as_factor(x, "text")
    texts = [r_text(level) for level in factor.levels]
    return Factor(factor.codes, list(texts), "text").relabel(texts).recode(sorted(set(texts)))


def _as_numeric(x: Any) -> Any:
    if not isinstance(x, Factor):
        return float(x) if isinstance(x, str | bool) else x
    if x.kind not in ("logical", "text"):
        raise ValueError("the codes of a factor or a date depend on the data; convert it first")
    numbers = [int(v) if str(v).isdigit() else float(v) for v in x.levels]  # type: ignore[arg-type, call-overload]
    return compact(np.array([*numbers, np.nan], object))[x.codes]


def _as_integer(x: Any) -> Any:
    numbers = _as_numeric(x)
    return numbers if is_long(numbers) else np.trunc(numbers)


def _as_date(x: Any) -> Any:
    if not isinstance(x, Factor):
        return dates.like(x, pd.Timestamp(0)).normalize()
    days = [_as_date(level).tz_localize(None) for level in x.levels]
    return Factor(x.codes, days, "date").relabel(days).recode(sorted(set(days)))


def _interaction(*xs: Any, sep: str = ".", drop: bool = True) -> Factor:
    """The first factor's levels vary fastest. Combinations that no row has are left out."""
    parts = [as_factor(x) for x in xs]
    rows = np.column_stack([part.codes for part in reversed(parts)])
    found, codes = np.unique(rows, axis=0, return_inverse=True)
    known = found.min(axis=1) >= 0
    names: list[Any] = [
        sep.join(label(part.levels[c]) for part, c in zip(parts, row[::-1], strict=True))
        for row in found[known]
    ]
    if len(set(names)) < len(names):
        raise ValueError(f"two combinations get one name when joined by {sep!r}; give another sep=")
    return Factor(np.where(known, np.cumsum(known) - 1, -1)[codes.ravel()], names)


# These take factors as they are.
GENERAL: dict[str, Callable[..., Any]] = {
    "(": lambda x: x,
    "I": lambda x: x,
    "[": _items,
    "c": _combine,
    "~": comparisons.invert,
    "%in%": comparisons.among,
    "cbind": _cbind,
    "ifelse": _ifelse,
    "interaction": _interaction,
    "as.character": _as_character,
    "as.numeric": _as_numeric,
    "as.integer": _as_integer,
    "as.Date": _as_date,
    "is.na": lambda x: logical(is_missing(x)),
}
GENERAL |= comparisons.COMPARISONS | CONTRASTS | MATRICES

# A tiny change of input changes these by a step. Under them, a float32 column is computed in
# float32, as numpy and pandas do; so a float32 0.2 is not above 0.2.
STEPWISE = {"%in%", "%/%", "floor", "ceiling", "trunc", "sign", "as.integer", "as.character"}
STEPWISE |= {"cut", "factor", "as.factor", "ordered", "C", "relevel", "interaction"}
STEPWISE |= set(comparisons.COMPARISONS)
