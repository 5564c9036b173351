"""The functions of a formula that combine, choose and convert values of any type.

They are R's c(), cbind(), ifelse(), interaction(), is.na(), I() and the conversions such as
as.numeric(). Each works row by row, or on constants.

`frames.values` defines the types. Any column that is not numbers is a `Factor`, whose `kind` says
whether it holds categories, text, dates, or true and false ("logical"). A "basis" is several
numeric columns, and "long" integers are those that a float cannot hold.
"""

from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from qavg.formula.functions import comparisons
from qavg.formula.functions.arithmetic import Numeric, Operand
from qavg.frames.columns import as_numbers
from qavg.frames.values import (
    BasisColumns,
    Column,
    Constant,
    Factor,
    Level,
    Numbers,
    Objects,
    Scalar,
    Value,
    as_factor,
    cross,
    floats_if_exact,
    has_rows,
    is_logical,
    is_long,
    is_missing,
    label,
    logical,
    r_text,
)

_Branch: TypeAlias = float | str | Column  # one side of an ifelse()


def identity(x: Value) -> Value:
    return x


def is_na(x: Value) -> Factor:
    return logical(is_missing(x))


def as_list(*items: Constant) -> list[Constant]:
    """Python's list, which may be nested."""
    if any(map(has_rows, items)):
        raise ValueError("it takes constants, not columns")
    return list(items)


def combine(*items: Constant) -> list[Constant]:
    """R's c(), which is flat."""
    flat: list[Constant] = []
    for item in as_list(*items):
        flat += combine(*item) if isinstance(item, list) else [item]
    return flat


def cbind(
    *xs: Operand | Factor | BasisColumns, **named: Operand | Factor | BasisColumns
) -> BasisColumns | list[Constant]:
    """R's cbind(): a basis if any argument is a column, and else a constant matrix."""
    parts = [_bindable(x) for x in (*xs, *named.values())]
    rows = max((np.shape(part)[0] for part in parts if np.ndim(part)), default=1)
    columns = [part if np.ndim(part) else np.full(rows, part) for part in parts]
    matrix = np.column_stack(columns).astype(float)
    if any(isinstance(part, np.ndarray) for part in parts):
        return BasisColumns(matrix)
    return list(matrix.tolist())


def _bindable(x: Operand | Factor | BasisColumns) -> Operand:
    if isinstance(x, BasisColumns):
        return x.values
    return x if isinstance(x, list) else as_numbers(x, "cbind")


def _is_boolean(value: Value) -> bool:
    return isinstance(value, bool) or is_logical(value)


def _is_categorical(value: Value) -> bool:
    return isinstance(value, str | Factor) and not _is_boolean(value)


def _is_na_constant(value: Value) -> bool:
    return not has_rows(value) and bool(is_missing(value))


def ifelse(test: float | Column, yes: _Branch, no: _Branch) -> Column:
    """R's ifelse(), which gives text, numbers or a logical factor; missing where `test` is."""
    if _is_categorical(test) or isinstance(test, BasisColumns):
        raise ValueError("its first argument must be true or false")
    for branch in (yes, no):
        is_date = isinstance(branch, Factor) and branch.kind == "date"
        if is_date or isinstance(branch, BasisColumns | list):
            raise ValueError("it chooses between numbers, or between texts")
    truth = as_numbers(test, "ifelse")
    unknown = np.isnan(truth)
    if _is_categorical(yes) or _is_categorical(no):
        chosen = np.where(truth, _text_branch(yes), _text_branch(no))
        texts = np.where(unknown, np.array(None), chosen)
        return as_factor(pd.Series(texts, dtype=object), "text")
    chosen = np.where(truth, _number_branch(yes), _number_branch(no))
    values = np.where(unknown, np.nan, chosen)
    if all(_is_boolean(branch) or _is_na_constant(branch) for branch in (yes, no)):
        return logical(values == 1, np.isnan(values))
    return floats_if_exact(values) if is_long(values) else values


def _number_branch(branch: _Branch) -> float | str | Numbers:
    """One side of an ifelse() that gives numbers, which keep their own precision."""
    return as_numbers(branch, "ifelse") if isinstance(branch, Factor) else branch


def _text_branch(branch: _Branch) -> Objects:
    """One side of an ifelse() that gives text."""
    if isinstance(branch, Factor):
        return _text_column(branch).objects()
    if is_missing(branch).all():
        return np.array(None, object)
    if isinstance(branch, np.ndarray):
        raise ValueError("one side gives text and the other a numeric column; give one kind")
    return np.array(r_text(branch), object)


def as_character(x: Scalar | Column) -> str | Factor:
    return _text_column(x) if has_rows(x) else r_text(x)


def _text_column(x: Column) -> Factor:
    """A column as a factor of text, with its levels in alphabetical order."""
    factor = as_factor(x, "text")
    texts = [r_text(level) for level in factor.levels]
    return Factor(factor.codes, list(texts), kind="text").recode(sorted(set(texts)))


def as_numeric(x: Operand | str | Factor) -> Operand:
    """R's as.numeric(), which parses text. It refuses a factor, of which R would give the codes."""
    if not isinstance(x, Factor):
        return float(x) if isinstance(x, str | bool) else x
    if x.kind not in ("logical", "text"):
        raise ValueError("the codes of a factor or a date depend on the data; convert it first")
    levels = cast(list[str | bool], x.levels)
    numbers = [int(level) if str(level).isdigit() else float(level) for level in levels]
    return floats_if_exact(np.array([*numbers, np.nan], object))[x.codes]


def as_integer(x: Operand | str | Factor) -> Numeric:
    numbers = as_numeric(x)
    return numbers if is_long(numbers) else np.trunc(numbers)


def as_date(x: Scalar | Factor) -> pd.Timestamp | Factor:
    """R's as.Date(): the midnight that starts each date's day."""
    if not isinstance(x, Factor):
        return _day(x)
    days = [_day(level).tz_localize(None) for level in x.levels]
    return Factor(x.codes, list(days), kind="date").recode(sorted(set(days)))


def _day(time_value: Level) -> pd.Timestamp:
    # A duration comes back as a Timedelta, which has no normalize(), and so is refused.
    stamp = cast(pd.Timestamp, comparisons.as_comparable_time(time_value, pd.Timestamp(0)))
    return stamp.normalize()


def interaction(*xs: Column, sep: str = ".", drop: bool = True) -> Factor:
    """R's interaction(): a factor of the combinations of levels, the first varying fastest.

    Combinations that no row has are left out, whatever `drop`.
    """
    factors = [as_factor(x) for x in xs]
    crossed = cross(factors[::-1])
    combinations = cast(list[tuple[Level, ...]], crossed.levels)
    names: list[Level] = [sep.join(map(label, levels[::-1])) for levels in combinations]
    if len(set(names)) < len(names):
        raise ValueError(f"two combinations get one name when joined by {sep!r}; give another sep=")
    return Factor(crossed.codes, names)
