"""Any table or matrix as a pandas frame, with each column's type kept.

`to_pandas` takes data with named columns: a frame of pandas, polars, Arrow or R, a dict or a list
of records. `as_table` takes an array. polars and Arrow are read through narwhals, and are
recognised by the name of their module, so that neither has to be imported. The module also has the
checks and conversions of scipy's sparse matrices.
"""

import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, TypeGuard, cast

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike, NDArray

from qavg.core import limits
from qavg.core.arrays import Sparse
from qavg.core.types import SparseMatrix
from qavg.exceptions import DataError
from qavg.frames import from_r

if TYPE_CHECKING:
    import narwhals
    from narwhals.typing import IntoDataFrame, IntoSeries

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


def to_pandas(data: object, name: str = "data") -> pd.DataFrame:
    """Any table as a pandas frame. The caller's object is never changed."""
    if isinstance(data, pd.DataFrame):
        return data
    refuse_lazy(data, name)
    if from_r.is_r(data):
        return from_r.frame(data)
    if _is_columnar(data):
        return _from_columnar(data)
    if hasattr(data, "to_pandas") and not is_series(data):
        return pd.DataFrame(data.to_pandas())
    if isinstance(data, Mapping) or _is_records(data):
        return _from_python(data, name)
    message = f"`{name}` must be a data frame or a dict of columns, not {type(data).__name__}."
    if isinstance(data, pd.Series):
        message += " For one row, select with data.iloc[[i]]."
    raise DataError(message)


def as_table(array: object, width: int = 1, name: str = "X") -> pd.DataFrame:
    """An array as a frame, for a caller that expects `width` columns.

    A one-dimensional array is one column, unless `width` > 1 is its length: then it is one row.
    """
    refuse_lazy(array, name)
    if is_series(array) and width == 1:
        return to_series(array).to_frame()
    if is_sparse(array):
        array = densify(array)
    _refuse_ragged(array, name)
    try:
        if isinstance(array, np.ma.MaskedArray):
            array = np.ma.filled(array.astype(float), np.nan)
        if width > 1 and _is_flat(array) and len(array) == width:
            return _data_frame([list(array)], copy=False)
        return _data_frame(_keep_integers(array), copy=False)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name} must be a matrix or a frame, with a row an observation: {error}"
        ) from None


def refuse_lazy(data: object, name: str) -> None:
    """Refuse a table whose rows are not in memory, and say how to load them."""
    library = _library(data)
    kind = type(data).__name__
    load = _LAZY.get((library, kind))
    if load is None:
        return
    message = (
        f"`{name}` is a lazy {kind} from {library.strip('_')}, but a fit needs its rows in "
        f"memory. Select the columns that it uses, and call {load} first."
    )
    if library.startswith("dask"):
        message += " To run the fits on a Dask cluster, use joblib.parallel_config(backend='dask')."
    raise DataError(message)


def has_names(data: object) -> bool:
    """Whether this is a frame or a dict, whose columns have names, and not an array."""
    return hasattr(data, "columns") or (isinstance(data, dict) and not is_sparse(data))


def _is_records(data: object) -> bool:
    """Whether this is a list of mappings, or an array with named fields."""
    if isinstance(data, list):
        return all(isinstance(row, Mapping) for row in data)
    dtype = getattr(data, "dtype", None)
    return bool(getattr(dtype, "names", None))


def _from_python(data: object, name: str) -> pd.DataFrame:
    """A frame from a dict of columns, a dict of scalars (one row) or records."""
    if isinstance(data, Mapping):
        is_one_row = all(map(pd.api.types.is_scalar, data.values()))
        data = [data] if is_one_row else {key: _keep_integers(col) for key, col in data.items()}
    try:
        return _data_frame(data)
    except ValueError as error:
        raise DataError(f"The columns of `{name}` do not form a table: {error}.") from None


def _data_frame(data: object, copy: bool | None = None) -> pd.DataFrame:
    """`pd.DataFrame` for data of any type; pandas raises if it is not a table."""
    table: pd.DataFrame = pd.DataFrame(data, copy=copy)  # type: ignore[call-overload]
    return table


def _keep_integers(column: object) -> object:
    """A column in a form from which pandas will not guess floats for whole numbers."""
    if is_series(column) and not isinstance(column, pd.Series):
        return to_series(column).array
    if isinstance(column, list | tuple):
        has_gaps = any(value is None for value in column)
        if has_gaps and pd.api.types.infer_dtype(column) == "integer":
            return pd.array(column)
    return column


def is_series(values: object) -> "TypeGuard[IntoSeries]":
    """Whether this is one column of pandas, polars or Arrow."""
    library = _library(values)
    if library == "pyarrow":
        return type(values).__name__.endswith("Array")
    is_foreign = library in ("polars", "narwhals") and type(values).__name__ == "Series"
    return is_foreign or isinstance(values, pd.Series)


def to_series(values: "IntoSeries") -> pd.Series:
    """A column of pandas, polars or Arrow as a pandas series."""
    if isinstance(values, pd.Series):
        return values
    import narwhals

    if _library(values) == "pyarrow" and not hasattr(values, "chunks"):
        import pyarrow

        values = pyarrow.chunked_array([values])
    series = narwhals.from_native(values, series_only=True)
    return pd.Series(_foreign_values(series), name=series.name or None)


def _is_columnar(data: object) -> "TypeGuard[IntoDataFrame]":
    return _library(data) in ("polars", "pyarrow", "narwhals") and hasattr(data, "columns")


def _from_columnar(data: "IntoDataFrame") -> pd.DataFrame:
    """Convert a table of Arrow, or a frame of polars, for which pyarrow is not needed."""
    import narwhals

    if type(data).__name__ == "RecordBatch":
        import pyarrow

        data = pyarrow.Table.from_batches([data])
    names = getattr(data, "column_names", [])
    if len(set(names)) < len(names):  # narwhals takes no such table, and `Frame` names the column
        return pd.DataFrame(columns=names)
    frame = narwhals.from_native(data, eager_only=True)
    if _library(data) != "pyarrow":
        return pd.DataFrame({name: _foreign_values(frame[name]) for name in frame.columns})
    table = frame.to_pandas()  # Arrow's own conversion restores an index and ordered categories
    for name, kind in frame.schema.items():
        if name in table and kind.is_integer() and frame[name].null_count():
            table[name] = _foreign_values(frame[name])
    return table


def _foreign_values(
    series: "narwhals.Series[IntoSeries]",
) -> "NDArray[np.generic] | pd.DatetimeIndex | pd.api.extensions.ExtensionArray":
    """The values of a column of polars or Arrow, in the type that pandas has for them."""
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
        nullable: pd.api.extensions.ExtensionArray = pd.array(series.to_list())
        return nullable
    if kind.is_nested() or str(kind) == "Int128":
        return np.fromiter(series.to_list(), object, len(series))
    return series.to_numpy()


def _is_flat(array: object) -> TypeGuard[Collection[object]]:
    return len(shape_of(array)) == 1


def shape_of(values: object) -> tuple[int, ...]:
    """The shape that numpy sees in any value; () for a scalar, and for what is no array."""
    return np.shape(cast(ArrayLike, values))


def is_sparse(array: object) -> TypeGuard[SparseMatrix]:
    return hasattr(array, "toarray") and hasattr(array, "nnz")


def to_csc(matrix: SparseMatrix, name: str) -> Sparse:
    """A copy of a scipy sparse matrix, in compressed columns of floats with no stored zeros."""
    if len(matrix.shape) != 2 or np.iscomplexobj(matrix):  # type: ignore[arg-type]
        raise DataError(f"`{name}` must be a matrix of real numbers, with a row an observation.")
    columns = scipy.sparse.csc_array(cast(Sparse, matrix), dtype=np.float64, copy=True)
    columns.sum_duplicates()
    columns.eliminate_zeros()
    return columns


def densify(matrix: SparseMatrix) -> NDArray[np.generic]:
    """A scipy sparse matrix as an array, if memory allows."""
    limits.require_memory(
        math.prod(matrix.shape) * limits.FLOAT,
        f"The dense form of a sparse matrix of the shape {matrix.shape}",
        "Use fewer rows or columns.",
    )
    return np.asarray(matrix.toarray())


def _may_be_ragged(rows: object) -> TypeGuard[Collection[object]]:
    if isinstance(rows, np.ndarray):
        return rows.dtype == object and rows.ndim == 1
    return isinstance(rows, list | tuple)


def _refuse_ragged(rows: object, name: str) -> None:
    """Refuse rows of unequal length, which pandas would pad with missing values."""
    if not _may_be_ragged(rows):
        return
    sequences = (list, tuple, np.ndarray, pd.Series)
    lengths = {len(row) for row in rows if isinstance(row, sequences) and np.ndim(row)}
    if len(lengths) > 1:
        raise DataError(
            f"The rows of `{name}` differ in length, from {min(lengths)} to {max(lengths)}. Fill "
            "the gaps with NaN; for curves with times of their own, use qavg.LongCurves."
        )


def _library(value: object) -> str:
    """The top-level package that defines the value's class."""
    return type(value).__module__.partition(".")[0]
