"""Users' data, of whatever type, as named columns of floats or factors."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qavg.design import from_r
from qavg.design.options import suggestion
from qavg.design.syntax import quote
from qavg.design.values import Contrast, Factor, Floats, as_factor, logical
from qavg.exceptions import DataError

# Marks the part of a data set that an evaluation hands to a method. Such a part may lack a
# level of a factor, and has fewer rows than there are curves.
PART = "qavg.part"
_NUMBER = re.compile(r"\s*[-+(]?[$€£]?\s*(\d[\d,. ']*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£)]?\s*")
_DATE = re.compile(
    r"\d{4}[-/ ]?Q[1-4]|\d{4}[-/]\d\d?([-/]\d\d?([ T].*)?)?|\d\d?[/.-]\d\d?[/.-]\d{4}"
)
_NUMERIC = ("floating", "integer", "mixed-integer-float", "decimal", "empty")


def to_pandas(data: Any, name: str = "data") -> pd.DataFrame:
    """Any table as a pandas frame. The caller's object is never changed."""
    if isinstance(data, pd.DataFrame):
        return data
    if from_r.is_r(data):
        return from_r.frame(data)
    if hasattr(data, "to_dict") and hasattr(data, "schema"):  # polars, without needing pyarrow
        return pd.DataFrame({column.name: _from_polars(column) for column in data})
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    records = isinstance(data, list) and all(isinstance(row, Mapping) for row in data)
    if records or isinstance(data, Mapping) or getattr(getattr(data, "dtype", 0), "names", None):
        single = isinstance(data, Mapping) and all(map(np.isscalar, data.values()))
        try:
            return pd.DataFrame([data] if single else data)
        except ValueError as error:
            raise DataError(f"The columns of `{name}` do not form a table: {error}.") from None
    raise DataError(
        f"`{name}` must be a data frame or a dict of columns, not {type(data).__name__}."
        + (" For one row, select with data.iloc[[i]]." if isinstance(data, pd.Series) else "")
    )


def _from_polars(column: Any) -> Any:
    kind = type(column.dtype).__name__
    if kind in ("Enum", "Categorical"):
        levels = column.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Categorical(column.to_list(), categories=levels)
    return column.to_numpy()


def read_column(series: pd.Series, name: str) -> Floats | Factor:
    """One column as floats with NaN, or as a factor."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return Factor(series.cat.codes.to_numpy(np.int64), series.cat.categories.tolist())
    kind = series.dtype.kind
    inferred = "" if kind in "fiub" else pd.api.types.infer_dtype(series, skipna=True)
    if series.dtype == np.int32 and (series == np.iinfo(np.int32).min).any():
        raise DataError(
            f"Column {name!r} holds -2147483648, which is how R stores an integer NA. Convert it "
            "with as.numeric() in R, or to floats here."
        )
    if kind in "fiu":
        return np.asarray(series.to_numpy(np.float64, na_value=np.nan))
    missing = series.isna().to_numpy()
    if kind == "b" or inferred in ("boolean", *_NUMERIC) or missing.all():
        values = np.full(len(series), np.nan)
        values[~missing] = series[~missing].to_numpy(np.float64)
        return logical(values == 1, missing) if kind == "b" or inferred == "boolean" else values
    if kind in "mM" or inferred.startswith(("date", "time", "period")):
        return as_factor(series, "date")
    if kind == "c" or not all(map(np.isscalar, series[~missing].head(100))):
        raise DataError(f"Column {name!r} holds {inferred} values; give real numbers or text.")
    return as_factor(series.astype(object).map(str).where(~missing), "text")


def check_plain_use(value: Factor, name: str, under_dot: bool) -> None:
    """Refuse a column that would turn into dummies which nobody meant."""
    written, levels = quote(name), value.levels
    leave = f" Leave it out with 'y ~ . - {written}', or make it the index." * under_dot
    dated = under_dot and value.kind == "text" and all(map(_DATE.fullmatch, levels[:50]))
    if value.kind == "date" or dated:
        raise DataError(
            f"Column {name!r} holds dates or times.{leave} Convert it to a number, such as "
            f"days since the first; for a dummy a date, a formula may say factor({written})."
        )
    numeric = [level for level in levels if value.kind == "text" and _NUMBER.fullmatch(level)]
    if numeric and 2 * len(numeric) >= len(levels):
        odd = next(iter(sorted(set(levels) - set(numeric))), None)
        raise DataError(
            f"Column {name!r} holds numbers stored as text, such as {numeric[0]!r}"
            + ("" if odd is None else f" beside {odd!r}")
            + ". Convert it with pd.to_numeric(..., errors='coerce'), after removing signs such "
            f"as % and decimal commas, or write factor({written}) for a predictor's dummies."
        )
    if under_dot and len(np.unique(value.codes)) >= max(5, 0.9 * len(value.codes)):
        raise DataError(
            f"Column {name!r} is an identifier: nearly every row has its own value.{leave}"
        )


class Frame:
    """Columns by name. A label that is not text goes by its printed form."""

    def __init__(self, data: Any, name: str = "data") -> None:
        self.table = to_pandas(data, name)
        self.index, self.is_part = self.table.index, bool(self.table.attrs.get(PART))
        self.names = [str(label) for label in self.table.columns.tolist()]
        self.place = {label: place for place, label in enumerate(self.names)}
        if len(self.place) < len(self.names):
            twice = [label for label, times in Counter(self.names).items() if times > 1]
            raise DataError(f"`{name}` has more than one column named {twice[0]!r}; rename one.")
        self._name, self._contrasts = name, self.table.attrs.get(from_r.CONTRASTS, {})
        self._read: dict[str, Floats | Factor] = {}

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self.place

    def nearest(self, name: str) -> str:
        return suggestion(name, self.names) or f" Its columns begin {self.names[:6]}."

    def require(self, name: str) -> int:
        if name not in self.place:
            raise DataError(f"`{self._name}` has no column {name!r}.{self.nearest(name)}")
        return self.place[name]

    def __getitem__(self, name: str) -> Floats | Factor:
        if name not in self._read:
            value = read_column(self.table.iloc[:, self.require(name)], name)
            if isinstance(value, Factor) and (kind := self._contrasts.get(name)):
                value = replace(value, contrast=Contrast(kind))
            self._read[name] = value
        return self._read[name]

    @cached_property
    def _is_plain(self) -> list[bool]:
        """Which columns can be read as floats without a look at their values."""
        types = self.table.dtypes.tolist()
        plain = {
            t: isinstance(t, np.dtype) and t.kind in "fiu" and t != np.int32 for t in set(types)
        }
        return [plain[t] for t in types]

    def is_numeric(self, name: str) -> bool:
        return self._is_plain[self.require(name)] or not isinstance(self[name], Factor)

    def numbers(self, names: Sequence[str]) -> Floats:
        """Numeric columns as an (n, m) array, which may be a view of the caller's data."""
        places = [self.require(name) for name in names]
        if not places:
            return np.empty((len(self), 0))
        if not all(self._is_plain[place] for place in places):
            return np.array([as_numbers(self[name], name) for name in names]).T
        run = places == list(range(places[0], places[-1] + 1))
        chosen = slice(places[0], places[-1] + 1) if run else places
        return np.asarray(self.table.iloc[:, chosen].to_numpy(np.float64))


def as_numbers(value: Any, name: str) -> Any:
    """A value for arithmetic: true and false are 1 and 0, and other factors are refused."""
    if not isinstance(value, Factor):
        return value
    if value.kind == "logical" or (value.codes < 0).all():
        return np.where(value.codes < 0, np.nan, value.codes)
    check_plain_use(value, name, under_dot=False)
    raise DataError(
        f"{name!r} must hold numbers here, but it is categorical, with values such as "
        f"{value.levels[value.codes.max()]!r}. Convert it to numbers, or use another column."
    )
