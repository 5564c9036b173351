"""Comparisons and logic, with R's rule for missing values."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qavg.frames import dates
from qavg.frames.values import (
    Basis,
    Factor,
    Level,
    as_factor,
    has_rows,
    is_long,
    is_missing,
    is_narrow,
    logical,
    r_text,
)

Test = Callable[[Any, Any], Any]
_EQUALITIES = (operator.eq, operator.ne)
_TEXT_AND_NUMBER = (
    "it compares text with a number, which R and Python do differently; quote both, or neither"
)


def _kind(value: object) -> str:
    """What is compared: "number", "text", "date", or the levels of a "factor"."""
    if isinstance(value, Basis | list) or value is None:
        raise ValueError("it compares one column or one value with another; for a set, use %in%")
    if isinstance(value, Factor):
        if value.kind == "factor" and value.levels and dates.is_moment(value.levels[0]):
            return "date"
        return "number" if value.kind == "logical" else value.kind
    if dates.is_moment(value):
        return "date"
    return "text" if isinstance(value, str) else "number"


def _is_blank(value: object) -> bool:
    """Whether it has no value at all, and so no type to speak of."""
    return bool(is_missing(value).all())  # type: ignore[arg-type]


def _each(value: Any, convert: Callable[[Any], object]) -> Any:
    """`convert` of a constant, or of each row's value."""
    if not has_rows(value):
        return convert(value)
    factor = as_factor(value)
    return np.fromiter([*map(convert, factor.levels), None], object)[factor.codes]


def _compare(test: Test, a: Any, b: Any) -> Factor:
    kinds = {_kind(a), _kind(b)}
    missing = np.asarray(is_missing(a) | is_missing(b))
    if missing.all():
        return logical(np.zeros(missing.shape, bool), missing)
    if kinds == {"number"}:
        return logical(test(_number(a), _number(b)), missing)
    convert = _common_scale(test, a, b, kinds)
    left, right = (
        np.broadcast_to(np.array(_each(v, convert), object), missing.shape) for v in (a, b)
    )
    truth = np.zeros(missing.shape, bool)
    truth[~missing] = test(left[~missing], right[~missing])
    return logical(truth, missing)


def _number(value: Any) -> Any:
    return value.codes if isinstance(value, Factor) else value


def _common_scale(test: Test, a: Any, b: Any, kinds: set[str]) -> Callable[[Any], object]:
    """What makes the values of both sides comparable."""
    if "date" in kinds:
        dated = a if _kind(a) == "date" and (has_rows(a) or _kind(b) != "date") else b
        return partial(dates.like, example=dated.levels[0] if isinstance(dated, Factor) else dated)
    if kinds == {"text", "number"}:
        raise ValueError(_TEXT_AND_NUMBER)
    factors = [v for v in (a, b) if _kind(v) == "factor"]
    if test in _EQUALITIES:
        return _name
    if not factors:
        if dates.is_misordered(*(v.levels if isinstance(v, Factor) else [v] for v in (a, b))):
            raise ValueError(
                "it would compare dates by the alphabet, since they are text; convert the column "
                "with pd.to_datetime, and write a date as '2020-03-01'"
            )
        return str
    return _by_order(factors)


def _name(level: Level) -> str:
    """A level's name, under which R's 'TRUE' and Python's 'True' are one."""
    return {"True": "TRUE", "False": "FALSE"}.get(text := r_text(level), text)


def _by_order(factors: list[Factor]) -> Callable[[Any], object]:
    """An ordered factor compares by its levels' order. Another may, if that is the natural one."""
    if not any(factor.ordered for factor in factors):
        if any(factor.levels != sorted(factor.levels) for factor in factors):  # type: ignore[type-var]
            raise ValueError(
                "the factor has no order, so '<' could follow its levels or the alphabet; write "
                "ordered(x), or use %in%"
            )
        return lambda level: level
    orders = [factor.levels[: len(factor.levels) - factor.unplaced] for factor in factors]
    levels = orders[0]
    if any(order != levels for order in orders):
        raise ValueError("the two factors differ in their levels or in their order")
    places = {_name(level): place for place, level in enumerate(levels)}

    def place_of(level: Level) -> int:
        if _name(level) not in places:
            raise ValueError(f"{level!r} has no place in the order of the levels {levels[:10]}")
        return places[_name(level)]

    return place_of


def among(x: Any, table: Any) -> Factor:
    """R's %in%, which is never missing."""
    if has_rows(table):
        raise ValueError("it takes constants on its right, not a column")
    choices = table if isinstance(table, list) else [table]
    known = [choice for choice in choices if not _is_blank(choice)]
    missing = is_missing(x)
    kinds = {_kind(x), *map(_kind, known)}
    if kinds == {"number"}:
        values = np.asarray(_number(x))
        kind = values.dtype if is_narrow(values) or is_long(values) else None
        found = np.isin(values, np.array(known, kind))
    elif missing.all():
        found = missing
    else:
        convert = _common_scale(operator.eq, x, known[0] if known else x, kinds)
        wanted = set(map(convert, known))
        found = np.asarray(_each(x, lambda level: convert(level) in wanted)).astype(bool)
    return logical(np.where(missing, len(known) < len(choices), found))


def refuse_bitwise(symbol: str, operands: list[object]) -> None:
    """Refuse what Python would take bit by bit, where R's meaning would be pointless."""
    flags = [isinstance(value, Factor) and value.kind == "logical" for value in operands]
    if symbol == "^" and all(flags):
        raise ValueError("^ is a power here; for 'either but not both', write (a) != (b)")
    is_mask = any(isinstance(value, int | float) and abs(value) > 1 for value in operands)
    if symbol in ("&", "|") and is_mask:
        raise ValueError(
            f"{symbol} joins conditions, and does not work on bits; write each condition in full, "
            "or use np.bitwise_and()"
        )


def both(a: Any, b: Any) -> Factor:
    false = (a == 0) | (b == 0)
    return logical(np.logical_not(false), np.isnan(a + b) & np.logical_not(false))


def either(a: Any, b: Any) -> Factor:
    true = (np.abs(a) > 0) | (np.abs(b) > 0)
    return logical(true, np.isnan(a + b) & ~true)


def negate(a: Any) -> Factor:
    return logical(a == 0, np.isnan(a))


def invert(a: Any) -> Factor:
    """Python's ~, which is 'not' only for true and false."""
    if not isinstance(a, Factor) or a.kind != "logical":
        raise ValueError("~ takes a true-or-false value; write !(x > 0)")
    return logical(a.codes == 0, a.codes < 0)


_TESTS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
COMPARISONS = {
    symbol: partial(_compare, getattr(operator, name)) for symbol, name in _TESTS.items()
}
