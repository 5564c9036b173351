"""One column of users' data, of whatever type, as numbers or as a factor."""

import re
from collections.abc import Sequence
from numbers import Integral
from typing import cast, overload

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints, Mask
from qavg.exceptions import DataError
from qavg.frames import from_r
from qavg.frames.values import (
    EXACT,
    Column,
    Factor,
    Numbers,
    Objects,
    Value,
    as_factor,
    compact,
    is_long,
    is_narrow,
    logical,
    quote,
)

_NUMBER = re.compile(r"\s*[-+(]?[$€£]?\s*(\d[\d,. ']*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£)]?\s*")
# Under the dot, these spellings are refused as a factor.
_PLAIN_DATE = re.compile(
    r"\d{4}[-/ ]?Q[1-4]|\d{4}[-/]\d\d?([-/]\d\d?([ T].*)?)?|\d\d?[/.-]\d\d?[/.-]\d{4}"
)
_NUMERIC = ("floating", "integer", "mixed-integer-float", "decimal", "empty")
_NOTICEABLE = 1e-6  # rounding matters if it is more than this share of a column's range
_R_INTEGER_NA = np.iinfo(np.int32).min
_SAMPLED_VALUES = 100  # so many values tell whether a column holds scalars
_SAMPLED_LEVELS = 50  # so many levels tell whether a text column holds dates
_CROWDED = 64  # ids within so many steps of a float's precision may have had others between them
_IDENTIFIER_SHARE = 0.9  # a column with this many levels per row is taken as an identifier,
_IDENTIFIER_LEVELS = 5  # unless it has fewer levels than this


def read_column(series: pd.Series, name: str) -> Column:
    """One column as numbers with NaN, or as a factor."""
    if hasattr(getattr(series.dtype, "pyarrow_dtype", None), "index_type"):  # Arrow's categories
        series = series.array.__arrow_array__().to_pandas()
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes = np.asarray(series.cat.codes, np.int64)
        return Factor(codes, series.cat.categories.tolist(), ordered=bool(series.cat.ordered))
    kind = series.dtype.kind
    if kind == "f":
        return _own_precision(series)
    if kind in "iu":
        return _integers(series, name)
    return _by_content(from_r.without_na(series), name)


def _own_precision(series: pd.Series) -> Numbers:
    narrow = getattr(series.dtype, "itemsize", 8) < 8
    return np.asarray(series.to_numpy(np.float32 if narrow else np.float64, na_value=np.nan))


def _by_content(series: pd.Series, name: str) -> Column:
    """A column whose type is not one of numbers or categories."""
    kind = series.dtype.kind
    missing = series.isna().to_numpy()
    inferred = "boolean" if kind == "b" else pd.api.types.infer_dtype(series, skipna=True)
    if inferred == "boolean":
        return logical(_floats(series, missing) == 1, missing)
    if inferred in _NUMERIC or missing.all():
        return _exact(series, _floats(series, missing))
    if kind in "mM" or inferred.startswith(("date", "time", "period")):
        return as_factor(series, "date")
    if inferred == "interval":  # one of the levels that pd.cut gave the fit
        return read_column(series.astype(object).astype("category"), name)
    if kind == "c" or not all(map(pd.api.types.is_scalar, series[~missing].head(_SAMPLED_VALUES))):
        raise DataError(f"Column {name!r} holds {inferred} values; give real numbers or text.")
    return as_factor(series.astype(object).map(str).where(~missing), "text")


def _floats(series: pd.Series, missing: Mask) -> Floats:
    values = np.full(len(series), np.nan)
    values[~missing] = series[~missing].to_numpy(np.float64)
    return values


def _integers(series: pd.Series, name: str) -> Numbers:
    if series.dtype == np.int32 and (series == _R_INTEGER_NA).any():
        raise DataError(
            f"Column {name!r} holds -2147483648, which is how R stores an integer NA. Convert it "
            "with as.numeric() in R, or to floats here."
        )
    return _exact(series, np.asarray(series.to_numpy(np.float64, na_value=np.nan)))


def _exact(series: pd.Series, rounded: Floats) -> Numbers:
    """The floats, or Python's integers where those have lost digits."""
    if not (np.abs(rounded) >= EXACT).any():
        return rounded
    values = rounded.astype(object)
    for row, value in enumerate(series.astype(object)):
        is_finite = np.isfinite(rounded[row])
        if isinstance(value, Integral) or (is_finite and not isinstance(value, float)):
            values[row] = int(value) if value == int(value) else rounded[row]
    return compact(values)


@overload
def as_numbers(value: Column, name: str) -> Floats: ...
@overload
def as_numbers(value: float | Column, name: str) -> float | Floats: ...
@overload
def as_numbers(value: Value, name: str) -> Value: ...
def as_numbers(value: Value, name: str) -> Value:
    """A value as float64: true and false are 1 and 0, and other factors are refused."""
    if is_long(value):
        return _rounded(value, name)
    if is_narrow(value):
        return value.astype(np.float64)
    if not isinstance(value, Factor):
        return value
    if value.kind == "logical" or (value.codes < 0).all():
        return np.where(value.codes < 0, np.nan, value.codes)
    check_plain_use(value, name, under_dot=False)
    raise DataError(
        f"{name!r} must hold numbers here, but it is categorical, with values such as "
        f"{value.levels[value.codes.max()]!r}. Convert it to numbers, or use another column."
    )


def _rounded(long: Objects, name: str) -> Floats:
    values = long.astype(np.float64)
    known = long[np.isfinite(values)]
    span = max(known, default=0) - min(known, default=0)
    error = max((abs(value - int(float(value))) for value in known), default=0)
    if span and error > _NOTICEABLE * span:
        raise DataError(
            f"{name!r} holds whole numbers with more digits than a float has, so as a number it "
            f"is rounded by up to {error:g} in a range of {span:g}. Subtract its minimum first; "
            "for an id, use factor()."
        )
    return values


def as_groups(value: Column, name: str) -> Factor:
    """A column as a factor whose levels identify groups."""
    is_floats = isinstance(value, np.ndarray) and not is_long(value)
    if is_floats and _may_have_merged(cast(Floats, value)):
        raise DataError(
            f"{name!r} holds floats with more digits than their precision, so distinct ids "
            "may have merged. Read the column as text or as whole numbers, such as with "
            "dtype='Int64'."
        )
    return as_factor(value)


def _may_have_merged(ids: Floats) -> bool:
    """Whether these are too large to be exact, and some nearly as close as floats can be."""
    exact = 2 ** (np.finfo(ids.dtype).nmant + 1)
    distinct = np.unique(ids[np.isfinite(ids)])
    if not len(distinct) or np.abs(distinct).max() <= exact:
        return False
    if len(distinct) == 1:
        return True
    crowded = np.diff(distinct) <= _CROWDED * np.spacing(abs(distinct[1:]))
    return bool(crowded.any())


def group_codes(value: Column, name: str) -> Ints:
    """Each row's group, in the order of the levels; -1 where it is missing."""
    return as_groups(value, name).codes


def check_plain_use(value: Factor, name: str, under_dot: bool) -> None:
    """Refuse a column that would turn into dummies which nobody meant."""
    written = quote(name)
    leave = f" Leave it out with 'y ~ . - {written}', or make it the index." if under_dot else ""
    is_text = value.kind == "text"
    dated = under_dot and is_text and _is_date_text(value.levels[:_SAMPLED_LEVELS])
    if value.kind == "date" or dated:
        raise DataError(
            f"Column {name!r} holds dates or times.{leave} Convert it to a number, such as "
            f"days since the first; for a dummy a date, a formula may say factor({written})."
        )
    if is_text:
        _refuse_numbers_as_text([str(level) for level in value.levels], name)
    if under_dot and _is_identifier(value):
        raise DataError(
            f"Column {name!r} is an identifier: nearly every row has its own value.{leave}"
        )


def _refuse_numbers_as_text(texts: list[str], name: str) -> None:
    """Refuse a column of which at least half the levels look like numbers."""
    numeric = [text for text in texts if _NUMBER.fullmatch(text)]
    if not numeric or 2 * len(numeric) < len(texts):
        return
    odd = min(set(texts) - set(numeric), default=None)
    beside = "" if odd is None else f" beside {odd!r}"
    raise DataError(
        f"Column {name!r} holds numbers stored as text, such as {numeric[0]!r}{beside}. "
        "Convert it with pd.to_numeric(..., errors='coerce'), after removing signs such "
        f"as % and decimal commas, or write factor({quote(name)}) for a predictor's dummies."
    )


def _is_identifier(value: Factor) -> bool:
    distinct = len(np.unique(value.codes))
    return distinct >= max(_IDENTIFIER_LEVELS, _IDENTIFIER_SHARE * len(value.codes))


def _is_date_text(texts: Sequence[object]) -> bool:
    return all(_PLAIN_DATE.fullmatch(str(text)) for text in texts)
