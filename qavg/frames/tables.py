"""Any table or matrix as a pandas frame, with each column's type kept."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qavg.core import limits
from qavg.exceptions import DataError
from qavg.frames import from_r

if TYPE_CHECKING:
    import narwhals

# Tables that are not in memory, by their library and class, and what loads them.
_LAZY = {
    ("dask", "DataFrame"): ".compute()",
    ("dask", "Series"): ".compute()",
    ("dask_expr", "DataFrame"): ".compute()",
    ("dask_expr", "Series"): ".compute()",
    ("polars", "LazyFrame"): ".collect()",
    ("narwhals", "LazyFrame"): ".collect()",
    ("pyspark", "DataFrame"): ".toPandas()",
    ("duckdb", "DuckDBPyRelation"): ".df()",
    ("_duckdb", "DuckDBPyRelation"): ".df()",
}


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def refuse_lazy(data: object, name: str) -> None:
    library, kind = _library(data), type(data).__name__
    if load := _LAZY.get((library, kind)):
        cluster = " To run the fits on a Dask cluster, use joblib.parallel_config(backend='dask')."
        raise DataError(
            f"`{name}` is a lazy {kind} from {library.strip('_')}, but a fit needs its rows in "
            f"memory. Select the columns that it uses, and call {load} first."
            + (cluster if library.startswith("dask") else "")
        )


def to_pandas(data: Any, name: str = "data") -> pd.DataFrame:
    """Any table as a pandas frame. The caller's object is never changed."""
    if isinstance(data, pd.DataFrame):
        return data
    refuse_lazy(data, name)
    if from_r.is_r(data):
        return from_r.frame(data)
    if _library(data) in ("polars", "pyarrow", "narwhals") and hasattr(data, "columns"):
        return _from_columnar(data)
    if hasattr(data, "to_pandas") and not is_series(data):
        return pd.DataFrame(data.to_pandas())
    records = isinstance(data, list) and all(isinstance(row, Mapping) for row in data)
    if records or isinstance(data, Mapping) or getattr(getattr(data, "dtype", 0), "names", None):
        return _from_python(data, name)
    raise DataError(
        f"`{name}` must be a data frame or a dict of columns, not {type(data).__name__}."
        + (" For one row, select with data.iloc[[i]]." if isinstance(data, pd.Series) else "")
    )


def _from_python(data: Any, name: str) -> pd.DataFrame:
    if isinstance(data, Mapping):
        single = all(map(pd.api.types.is_scalar, data.values()))
        data = [data] if single else {key: _typed(column) for key, column in data.items()}
    try:
        return pd.DataFrame(data)
    except ValueError as error:
        raise DataError(f"The columns of `{name}` do not form a table: {error}.") from None


def _typed(column: Any) -> object:
    """A column in a form from which pandas will not guess floats for whole numbers."""
    if is_series(column) and not isinstance(column, pd.Series):
        return to_series(column).array
    has_gaps = isinstance(column, list | tuple) and any(value is None for value in column)
    if has_gaps and pd.api.types.infer_dtype(column) == "integer":
        return pd.array(column)
    return column


def is_series(values: object) -> bool:
    """Whether this is one column of pandas, polars or Arrow."""
    if _library(values) == "pyarrow":
        return type(values).__name__.endswith("Array")
    foreign = _library(values) in ("polars", "narwhals") and type(values).__name__ == "Series"
    return foreign or isinstance(values, pd.Series)


def to_series(values: Any) -> pd.Series:
    if isinstance(values, pd.Series):
        return values
    import narwhals

    if _library(values) == "pyarrow" and not hasattr(values, "chunks"):
        import pyarrow

        values = pyarrow.chunked_array([values])
    series = narwhals.from_native(values, series_only=True)
    return pd.Series(_column(series), name=series.name or None)


def _from_columnar(data: Any) -> pd.DataFrame:
    """A frame of polars, which needs no pyarrow, or a table of Arrow."""
    import narwhals

    if type(data).__name__ == "RecordBatch":
        import pyarrow

        data = pyarrow.Table.from_batches([data])
    names = getattr(data, "column_names", [])
    if len(set(names)) < len(names):  # narwhals takes no such table, and `Frame` names the column
        return pd.DataFrame(columns=names)
    frame = narwhals.from_native(data, eager_only=True)
    if _library(data) != "pyarrow":
        return pd.DataFrame({name: _column(frame[name]) for name in frame.columns})
    table = data.to_pandas()  # Arrow's own conversion restores an index and ordered categories
    for name, kind in frame.schema.items():
        if name in table and kind.is_integer() and frame[name].null_count():
            table[name] = _column(frame[name])
    return table


def _column(series: "narwhals.Series[Any]") -> object:
    import narwhals

    kind = series.dtype
    if isinstance(kind, narwhals.Enum):
        return pd.Categorical(series.to_list(), list(kind.categories), ordered=True)
    if kind == narwhals.Categorical:
        return pd.Categorical(series.to_list())
    if isinstance(kind, narwhals.Datetime) and kind.time_zone:
        universal = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(universal, tz="UTC").tz_convert(kind.time_zone)
    if (kind.is_integer() or kind == narwhals.Boolean) and series.null_count():
        return pd.array(series.to_list())
    if kind.is_nested() or str(kind) == "Int128":
        return np.fromiter(series.to_list(), object, len(series))
    return series.to_numpy()


def as_table(array: Any, width: int = 1, name: str = "X") -> pd.DataFrame:
    """An array as a frame. A flat one is a column, unless it has the length of one wider row."""
    refuse_lazy(array, name)
    if is_series(array) and width == 1:
        return to_series(array).to_frame()
    if hasattr(array, "toarray"):
        array = densify(array)
    _refuse_ragged(array, name)
    try:
        if np.ma.isMaskedArray(array):
            array = np.ma.filled(array.astype(float), np.nan)
        flat = width > 1 and np.ndim(array) == 1 and len(array) == width
        return pd.DataFrame([list(array)] if flat else _typed(array), copy=False)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name} must be a matrix or a frame, with a row an observation: {error}"
        ) from None


def densify(matrix: Any) -> np.ndarray:
    """A scipy sparse matrix as an array."""
    rows, columns = matrix.shape
    limits.require_memory(
        rows * columns * limits.FLOAT,
        f"The dense form of a {rows:,} by {columns:,} sparse matrix",
        "Use fewer rows or columns.",
    )
    return np.asarray(matrix.toarray())


def _refuse_ragged(rows: object, name: str) -> None:
    """pandas would pad the shorter rows with missing values."""
    flat_objects = isinstance(rows, np.ndarray) and rows.dtype == object and rows.ndim == 1
    if not flat_objects and not isinstance(rows, list | tuple):
        return
    listed = (list, tuple, np.ndarray, pd.Series)
    lengths = {len(row) for row in rows if isinstance(row, listed) and np.ndim(row)}  # type: ignore[attr-defined]
    if len(lengths) > 1:
        raise DataError(
            f"The rows of `{name}` differ in length, from {min(lengths)} to {max(lengths)}. Fill "
            "the gaps with NaN; for curves with times of their own, use qavg.LongCurves."
        )
