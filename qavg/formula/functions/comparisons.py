"""The comparisons of a formula, and %in%, on numbers, text, dates and factors.

Start at `_compare`. Numbers are compared as they are; for other types, `_common_conversion` picks a
function that makes the two sides comparable. As in R, a comparison with a missing value is missing.
One that R and Python would answer differently, such as of text with a number, is refused.

In a formula, any column that is not numbers is a `Factor` (see `frames.values`), whose `kind` says
whether it holds categories, text, dates, or true and false. A "side" is one operand.
"""

import datetime
import operator
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from itertools import chain
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from qavg.core.arrays import Ints, Mask
from qavg.frames.dates import as_dates, is_dated
from qavg.frames.values import (
    BasisColumns,
    Column,
    Factor,
    Level,
    Numbers,
    Objects,
    Scalar,
    Value,
    as_factor,
    has_rows,
    is_long,
    is_missing,
    is_narrow,
    logical,
    r_text,
)

_PandasTime: TypeAlias = pd.Timestamp | pd.Period | pd.Timedelta

_TIME_TYPES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    pd.Period,
    np.datetime64,
    np.timedelta64,
)

_Side: TypeAlias = Scalar | Column
_Kind: TypeAlias = Literal["number", "text", "date", "factor"]
_Test: TypeAlias = Callable[..., Mask | bool]  # such as operator.lt
_Convert: TypeAlias = Callable[[Level], Hashable]

_R_FLAGS = {"True": "TRUE", "False": "FALSE"}
_EQUALITIES = (operator.eq, operator.ne)
_TEXT_AND_NUMBER = (
    "it compares text with a number, which R and Python do differently; quote both, or neither"
)


def _compare(test: _Test, a: _Side, b: _Side) -> Factor:
    """Apply `test` row by row to two columns or constants, and return a logical factor."""
    kinds = {_kind(a), _kind(b)}
    missing = np.asarray(is_missing(a) | is_missing(b))
    if missing.all():
        return logical(np.zeros(missing.shape, bool), missing)
    if kinds == {"number"}:
        return logical(test(_number(a), _number(b)), missing)
    convert = _common_conversion(test, a, b, kinds)
    left = np.broadcast_to(_convert_each(a, convert), missing.shape)
    right = np.broadcast_to(_convert_each(b, convert), missing.shape)
    truth = np.zeros(missing.shape, bool)
    truth[~missing] = test(left[~missing], right[~missing])
    return logical(truth, missing)


def is_in(x: _Side, table: Scalar | list[Scalar]) -> Factor:
    """R's %in%, which is never missing."""
    if has_rows(table):
        raise ValueError("it takes constants on its right, not a column")
    choices = table if isinstance(table, list) else [table]
    known = [choice for choice in choices if not _is_blank(choice)]
    missing = is_missing(x)
    kinds = {_kind(x), *map(_kind, known)}
    if kinds == {"number"}:
        values = np.asarray(_number(x))
        dtype = values.dtype if is_narrow(values) or is_long(values) else None
        is_member = np.isin(values, np.array(known, dtype))
    elif missing.all():
        is_member = missing
    else:
        convert = _common_conversion(operator.eq, x, known[0] if known else x, kinds)
        wanted = set(map(convert, known))
        is_member = _convert_each(x, lambda level: convert(level) in wanted).astype(bool)
    lists_missing = len(known) < len(choices)
    return logical(np.where(missing, lists_missing, is_member))


def _kind(value: Value) -> _Kind:
    """What is compared: "number", "text", "date", or the levels of a "factor"."""
    if isinstance(value, BasisColumns | list) or value is None:
        raise ValueError("it compares one column or one value with another; for a set, use %in%")
    if isinstance(value, Factor):
        if value.kind == "factor" and value.levels and is_time_value(value.levels[0]):
            return "date"
        return "number" if value.kind == "logical" else value.kind
    if is_time_value(value):
        return "date"
    return "text" if isinstance(value, str) else "number"


def _is_blank(value: Scalar) -> bool:
    """Whether a constant is missing, and so has no type to compare."""
    return bool(is_missing(value).all())


def _convert_each(value: _Side, convert: _Convert) -> Objects:
    """Apply `convert` to a constant, or to each row's value; a missing row gives None."""
    if not has_rows(value):
        return np.array(convert(value), object)
    factor = as_factor(value)
    return np.fromiter([*map(convert, factor.levels), None], object)[factor.codes]


def _number(value: _Side) -> Scalar | Numbers | Ints:
    """A side as numbers, with a logical factor as 0 and 1."""
    return value.codes if isinstance(value, Factor) else value


def _common_conversion(test: _Test, a: _Side, b: _Side, kinds: set[_Kind]) -> _Convert:
    """The function that makes the values of both sides comparable under `test`."""
    if "date" in kinds:
        return partial(as_comparable_time, example=_example_date(a, b))
    if "number" in kinds and ("text" in kinds or _has_words(a) or _has_words(b)):
        raise ValueError(_TEXT_AND_NUMBER)
    if test in _EQUALITIES:
        return _level_name
    factors = [side for side in (a, b) if isinstance(side, Factor) and _kind(side) == "factor"]
    if factors:
        return _by_order(factors)
    if _are_misordered_dates(_levels(a), _levels(b)):
        raise ValueError(
            "it would compare dates by the alphabet, since they are text; convert the column "
            "with pd.to_datetime, and write a date as '2020-03-01'"
        )
    return str


def _has_words(side: _Side) -> bool:
    """Whether this is a factor of text that no number can equal, as Stata's value labels are."""
    if not isinstance(side, Factor) or not all(isinstance(level, str) for level in side.levels):
        return False
    return bool(pd.to_numeric(pd.Series(side.levels), errors="coerce").isna().all())


def _levels(side: _Side) -> Sequence[object]:
    return side.levels if isinstance(side, Factor) else [side]


def _example_date(a: _Side, b: _Side) -> object:
    """A date whose form both sides are to take; a column's comes before a constant's."""
    left_decides = _kind(a) == "date" and (has_rows(a) or _kind(b) != "date")
    return _levels(a if left_decides else b)[0]


def _level_name(level: Level) -> str:
    """A level's name, under which R's 'TRUE' and Python's 'True' are one."""
    text = r_text(level)
    return _R_FLAGS.get(text, text)


def _by_order(factors: list[Factor]) -> _Convert:
    """The conversion for < and > on factors: from a level to its rank in an ordered factor.

    The levels of unordered factors compare as they are, and only if they are in sorted order.
    """
    if not any(factor.ordered for factor in factors):
        if any(factor.levels != sorted(factor.levels) for factor in factors):  # type: ignore[type-var]
            raise ValueError(
                "the factor has no order, so '<' could follow its levels or the alphabet; write "
                "ordered(x), or use %in%"
            )
        return lambda level: level
    # The last `unplaced` levels are new since the fit, and have no place in the order.
    orders = [factor.levels[: len(factor.levels) - factor.unplaced] for factor in factors]
    levels = orders[0]
    if any(order != levels for order in orders):
        raise ValueError("the two factors differ in their levels or in their order")
    ranks = {_level_name(level): rank for rank, level in enumerate(levels)}

    def rank_of(level: Level) -> int:
        if _level_name(level) not in ranks:
            raise ValueError(f"{level!r} has no place in the order of the levels {levels[:10]}")
        return ranks[_level_name(level)]

    return rank_of


COMPARISONS: dict[str, Callable[[_Side, _Side], Factor]] = {
    "<": partial(_compare, operator.lt),
    "<=": partial(_compare, operator.le),
    ">": partial(_compare, operator.gt),
    ">=": partial(_compare, operator.ge),
    "==": partial(_compare, operator.eq),
    "!=": partial(_compare, operator.ne),
}


def is_time_value(value: object) -> bool:
    """Whether this is one date, time or duration."""
    return isinstance(value, _TIME_TYPES)


def _are_misordered_dates(*sides: Sequence[object]) -> bool:
    """Whether some of these texts are dates whose alphabetical order is not their order in time."""

    def alphabetically(texts: Iterable[object]) -> pd.Index:
        return as_dates(pd.Index(sorted(set(map(str, texts))), dtype=object))

    together = alphabetically(chain(*sides))
    if is_dated(together):
        return not together.is_monotonic_increasing
    # The texts are not dates of one form. Those that are dates are safe if the year comes first.
    dated = [side for side in sides if is_dated(alphabetically(side))]
    return any(not re.match(r"\d{4}", str(text)) for text in chain(*dated))


def as_comparable_time(time_value: object, example: object) -> _PandasTime:
    """A date that a formula gives, in the type and time zone of an `example` from the column."""
    template = _as_pandas_time(example)
    if isinstance(time_value, str) and isinstance(template, pd.Timedelta) and ":" not in time_value:
        return pd.Timedelta(time_value)
    parsed = _as_pandas_time(time_value)
    if isinstance(template, pd.Timedelta) or isinstance(parsed, pd.Timedelta):
        return parsed
    stamp = parsed.start_time if isinstance(parsed, pd.Period) else parsed
    if isinstance(template, pd.Period):
        # The stubs take only some kinds of offset as a frequency.
        period: pd.Period = pd.Period(stamp, template.freq)  # type: ignore[call-overload]
        return period
    return stamp.tz_localize(template.tz) if stamp.tz is None else stamp


def _as_pandas_time(value: object) -> _PandasTime:
    """One date or duration in pandas' type. Text must be a clock time, or start with the year."""
    if isinstance(value, pd.Timestamp | pd.Period | pd.Timedelta):
        return value
    # With the year first, the month and the day cannot be confused.
    is_safe = isinstance(value, str) and re.match(r"\d{4}|\d\d?:\d\d", value)
    parsed = as_dates(pd.Index([value], dtype=object))
    if not (is_safe or is_time_value(value)) or not is_dated(parsed):
        raise ValueError(f"{value!r} is compared with a date; write it as '2020-03-01'")
    time_value: _PandasTime = parsed[0]
    return time_value
