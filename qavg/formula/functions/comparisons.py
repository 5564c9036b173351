"""Dates that a formula compares.

Comparisons, with R's rule for missing values.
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

Moment: TypeAlias = pd.Timestamp | pd.Period | pd.Timedelta

_MOMENTS = (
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


def is_moment(value: object) -> bool:
    """Whether this is one date, time or duration."""
    return isinstance(value, _MOMENTS)


def is_misordered(*sides: Sequence[object]) -> bool:
    """Whether some of these texts are dates, which their alphabetical order does not follow."""

    def alphabetically(texts: Iterable[object]) -> pd.Index:
        return as_dates(pd.Index(sorted(set(map(str, texts))), dtype=object))

    together = alphabetically(chain(*sides))
    if is_dated(together):
        return not together.is_monotonic_increasing
    dated = [side for side in sides if is_dated(alphabetically(side))]
    return any(not re.match(r"\d{4}", str(text)) for text in chain(*dated))


def like(moment: object, example: object) -> Moment:
    """A date that a formula gives, in a form that compares with an `example` from the column."""
    model = _as_moment(example)
    if isinstance(moment, str) and isinstance(model, pd.Timedelta) and ":" not in moment:
        return pd.Timedelta(moment)
    found = _as_moment(moment)
    if isinstance(model, pd.Timedelta) or isinstance(found, pd.Timedelta):
        return found
    stamp = found.start_time if isinstance(found, pd.Period) else found
    if isinstance(model, pd.Period):
        # The stubs take only some kinds of offset as a frequency.
        period: pd.Period = pd.Period(stamp, model.freq)  # type: ignore[call-overload]
        return period
    return stamp.tz_localize(model.tz) if stamp.tz is None else stamp


def _as_moment(value: object) -> Moment:
    if isinstance(value, pd.Timestamp | pd.Period | pd.Timedelta):
        return value
    # With the year first, the month and the day cannot be confused.
    is_safe = isinstance(value, str) and re.match(r"\d{4}|\d\d?:\d\d", value)
    found = as_dates(pd.Index([value], dtype=object))
    if not (is_safe or is_moment(value)) or not is_dated(found):
        raise ValueError(f"{value!r} is compared with a date; write it as '2020-03-01'")
    moment: Moment = found[0]
    return moment


def _kind(value: Value) -> _Kind:
    """What is compared: "number", "text", "date", or the levels of a "factor"."""
    if isinstance(value, BasisColumns | list) or value is None:
        raise ValueError("it compares one column or one value with another; for a set, use %in%")
    if isinstance(value, Factor):
        if value.kind == "factor" and value.levels and is_moment(value.levels[0]):
            return "date"
        return "number" if value.kind == "logical" else value.kind
    if is_moment(value):
        return "date"
    return "text" if isinstance(value, str) else "number"


def _is_blank(value: Scalar) -> bool:
    """Whether it has no value at all, and so no type to speak of."""
    return bool(is_missing(value).all())


def _each(value: _Side, convert: _Convert) -> Objects:
    """`convert` of a constant, or of each row's value."""
    if not has_rows(value):
        return np.array(convert(value), object)
    factor = as_factor(value)
    return np.fromiter([*map(convert, factor.levels), None], object)[factor.codes]


def _compare(test: _Test, a: _Side, b: _Side) -> Factor:
    kinds = {_kind(a), _kind(b)}
    missing = np.asarray(is_missing(a) | is_missing(b))
    if missing.all():
        return logical(np.zeros(missing.shape, bool), missing)
    if kinds == {"number"}:
        return logical(test(_number(a), _number(b)), missing)
    convert = _common_scale(test, a, b, kinds)
    left = np.broadcast_to(_each(a, convert), missing.shape)
    right = np.broadcast_to(_each(b, convert), missing.shape)
    truth = np.zeros(missing.shape, bool)
    truth[~missing] = test(left[~missing], right[~missing])
    return logical(truth, missing)


def _number(value: _Side) -> Scalar | Numbers | Ints:
    return value.codes if isinstance(value, Factor) else value


def _common_scale(test: _Test, a: _Side, b: _Side, kinds: set[_Kind]) -> _Convert:
    """What makes the values of both sides comparable."""
    if "date" in kinds:
        return partial(like, example=_example_date(a, b))
    if "number" in kinds and ("text" in kinds or _has_words(a) or _has_words(b)):
        raise ValueError(_TEXT_AND_NUMBER)
    if test in _EQUALITIES:
        return _name
    factors = [side for side in (a, b) if isinstance(side, Factor) and _kind(side) == "factor"]
    if factors:
        return _by_order(factors)
    if is_misordered(_levels(a), _levels(b)):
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


def _name(level: Level) -> str:
    """A level's name, under which R's 'TRUE' and Python's 'True' are one."""
    text = r_text(level)
    return _R_FLAGS.get(text, text)


def _by_order(factors: list[Factor]) -> _Convert:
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


def among(x: _Side, table: Scalar | list[Scalar]) -> Factor:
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
        found = np.isin(values, np.array(known, dtype))
    elif missing.all():
        found = missing
    else:
        convert = _common_scale(operator.eq, x, known[0] if known else x, kinds)
        wanted = set(map(convert, known))
        found = _each(x, lambda level: convert(level) in wanted).astype(bool)
    lists_missing = len(known) < len(choices)
    return logical(np.where(missing, lists_missing, found))


COMPARISONS: dict[str, Callable[[_Side, _Side], Factor]] = {
    "<": partial(_compare, operator.lt),
    "<=": partial(_compare, operator.le),
    ">": partial(_compare, operator.gt),
    ">=": partial(_compare, operator.ge),
    "==": partial(_compare, operator.eq),
    "!=": partial(_compare, operator.ne),
}
