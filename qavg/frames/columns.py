"""One column of users' data, of whatever type, as numbers or as a factor.

`read_column` converts a pandas series. `as_numbers` and `as_groups` then take a column in the role
that a model gives it, and refuse one whose type or precision does not suit that role.
`check_implicit_factor` refuses dates, identifiers and numbers stored as text where they would
silently turn into dummies.

`frames.values` defines the types: a `Factor`, whose `kind` says what it was made from and whose
`codes` are -1 where it is missing; "long" integers, which a float cannot hold; and "narrow" floats,
which are float32. A formula's dot is the '.' of ``y ~ .``.
"""

import re
from numbers import Integral
from typing import cast, overload

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Mask
from qavg.exceptions import DataError
from qavg.frames import from_r
from qavg.frames.values import (
    MAX_EXACT,
    Column,
    Factor,
    Numbers,
    Objects,
    Value,
    as_factor,
    floats_if_exact,
    is_long,
    is_narrow,
    logical,
    quote,
)

_NUMBER = re.compile(r"\s*[-+(]?[$€£]?\s*(\d[\d,. ']*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£)]?\s*")
# Text in these forms is taken for dates, and so is refused as a factor by a formula's dot.
_PLAIN_DATE = re.compile(
    r"\d{4}[-/ ]?Q[1-4]|\d{4}[-/]\d\d?([-/]\d\d?([ T].*)?)?|\d\d?[/.-]\d\d?[/.-]\d{4}"
)
_NUMERIC_CONTENTS = ("floating", "integer", "mixed-integer-float", "decimal", "empty")
_ROUNDING_TOLERANCE = 1e-6  # as a share of a column's range
_R_INTEGER_NA = np.iinfo(np.int32).min
_SAMPLED_VALUES = 100  # the values inspected to tell whether a column holds scalars
_SAMPLED_LEVELS = 50  # the levels inspected to tell whether a text column holds dates
_CROWDED = 64  # float ids within this many spacings of each other suggest that others have merged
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
        narrow = getattr(series.dtype, "itemsize", 8) < 8
        return np.asarray(series.to_numpy(np.float32 if narrow else np.float64, na_value=np.nan))
    if kind in "iu":
        return _read_integers(series, name)
    return _read_by_content(from_r.without_na(series), name)


def _read_by_content(series: pd.Series, name: str) -> Column:
    """Read a column that has no numeric or categorical dtype, by the values that it holds."""
    kind = series.dtype.kind
    missing = series.isna().to_numpy()
    inferred = "boolean" if kind == "b" else pd.api.types.infer_dtype(series, skipna=True)
    if inferred == "boolean":
        return logical(_floats(series, missing) == 1, missing)
    if inferred in _NUMERIC_CONTENTS or missing.all():
        return _keep_long_integers(series, _floats(series, missing))
    if kind in "mM" or inferred.startswith(("date", "time", "period")):
        return as_factor(series, "date")
    if inferred == "interval":  # new data may give the levels of pd.cut as bare intervals
        return read_column(series.astype(object).astype("category"), name)
    if kind == "c" or not all(map(pd.api.types.is_scalar, series[~missing].head(_SAMPLED_VALUES))):
        raise DataError(f"Column {name!r} holds {inferred} values; give real numbers or text.")
    return as_factor(series.astype(object).map(str).where(~missing), "text")


def _floats(series: pd.Series, missing: Mask) -> Floats:
    """The column as float64, with NaN in the `missing` rows."""
    values = np.full(len(series), np.nan)
    values[~missing] = series[~missing].to_numpy(np.float64)
    return values


def _read_integers(series: pd.Series, name: str) -> Numbers:
    if series.dtype == np.int32 and (series == _R_INTEGER_NA).any():
        raise DataError(
            f"Column {name!r} holds -2147483648, which is how R stores an integer NA. Convert it "
            "with as.numeric() in R, or to floats here."
        )
    return _keep_long_integers(series, np.asarray(series.to_numpy(np.float64, na_value=np.nan)))


def _keep_long_integers(series: pd.Series, rounded: Floats) -> Numbers:
    """`rounded`, the column as floats; or Python's integers if the floats have lost digits."""
    if not (np.abs(rounded) >= MAX_EXACT).any():
        return rounded
    values = rounded.astype(object)
    for row, value in enumerate(series.astype(object)):
        is_finite = np.isfinite(rounded[row])
        if isinstance(value, Integral) or (is_finite and not isinstance(value, float)):
            values[row] = int(value) if value == int(value) else rounded[row]
    return floats_if_exact(values)


@overload
def as_numbers(value: Column, name: str) -> Floats: ...
@overload
def as_numbers(value: float | Column, name: str) -> float | Floats: ...
@overload
def as_numbers(value: Value, name: str) -> Value: ...
def as_numbers(value: Value, name: str) -> Value:
    """A value as float64: true and false are 1 and 0, and other factors are refused."""
    if is_long(value):
        return _long_as_floats(value, name)
    if is_narrow(value):
        return value.astype(np.float64)
    if not isinstance(value, Factor):
        return value
    if value.kind == "logical" or (value.codes < 0).all():
        return np.where(value.codes < 0, np.nan, value.codes)
    check_implicit_factor(value, name, under_dot=False)
    raise DataError(
        f"{name!r} must hold numbers here, but it is categorical, with values such as "
        f"{value.levels[value.codes.max()]!r}. Convert it to numbers, or use another column."
    )


def _long_as_floats(long: Objects, name: str) -> Floats:
    """Long integers as float64. They are refused if rounding is large beside their range."""
    values = long.astype(np.float64)
    known = long[np.isfinite(values)]
    span = max(known, default=0) - min(known, default=0)
    error = max((abs(value - int(float(value))) for value in known), default=0)
    if span and error > _ROUNDING_TOLERANCE * span:
        raise DataError(
            f"{name!r} holds whole numbers with more digits than a float has, so as a number it "
            f"is rounded by up to {error:g} in a range of {span:g}. Subtract its minimum first; "
            "for an id, use factor()."
        )
    return values


def as_groups(value: Column, name: str) -> Factor:
    """A column as a factor whose levels identify groups; floats too large for ids are refused."""
    is_floats = isinstance(value, np.ndarray) and not is_long(value)
    if is_floats and _may_have_merged(cast(Floats, value)):
        raise DataError(
            f"{name!r} holds floats with more digits than their precision, so distinct ids "
            "may have merged. Read the column as text or as whole numbers, such as with "
            "dtype='Int64'."
        )
    return as_factor(value)


def _may_have_merged(ids: Floats) -> bool:
    """Whether rounding to floats may have made distinct ids equal.

    That is suspected if the ids are too large to be exact, and either all are equal or some are
    nearly as close as floats can be.
    """
    exact = 2 ** (np.finfo(ids.dtype).nmant + 1)
    distinct = np.unique(ids[np.isfinite(ids)])
    if not len(distinct) or np.abs(distinct).max() <= exact:
        return False
    if len(distinct) == 1:
        return True
    crowded = np.diff(distinct) <= _CROWDED * np.spacing(abs(distinct[1:]))
    return bool(crowded.any())


def check_implicit_factor(value: Factor, name: str, under_dot: bool) -> None:
    """Refuse a column that would turn into dummies which nobody meant.

    This is for a column that is used without factor(). `under_dot` says that the formula did not
    name it, but took it in through '.', for which the check is stricter.
    """
    quoted = quote(name)
    advice = f" Leave it out with 'y ~ . - {quoted}', or make it the index." if under_dot else ""
    is_text = value.kind == "text"
    spells_date = (_PLAIN_DATE.fullmatch(str(level)) for level in value.levels[:_SAMPLED_LEVELS])
    is_date_text = under_dot and is_text and all(spells_date)
    if value.kind == "date" or is_date_text:
        raise DataError(
            f"Column {name!r} holds dates or times.{advice} Convert it to a number, such as "
            f"days since the first; for a dummy a date, a formula may say factor({quoted})."
        )
    if is_text:
        _refuse_numbers_as_text([str(level) for level in value.levels], name)
    if under_dot and _is_identifier(value):
        raise DataError(
            f"Column {name!r} is an identifier: nearly every row has its own value.{advice}"
        )


def _refuse_numbers_as_text(texts: list[str], name: str) -> None:
    """Refuse a column of which at least half the levels look like numbers."""
    numeric = [text for text in texts if _NUMBER.fullmatch(text)]
    if not numeric or 2 * len(numeric) < len(texts):
        return
    non_number = min(set(texts) - set(numeric), default=None)
    beside = "" if non_number is None else f" beside {non_number!r}"
    raise DataError(
        f"Column {name!r} holds numbers stored as text, such as {numeric[0]!r}{beside}. "
        "Convert it with pd.to_numeric(..., errors='coerce'), after removing signs such "
        f"as % and decimal commas, or write factor({quote(name)}) for a predictor's dummies."
    )


def _is_identifier(value: Factor) -> bool:
    distinct = len(np.unique(value.codes))
    return distinct >= max(_IDENTIFIER_LEVELS, _IDENTIFIER_SHARE * len(value.codes))
