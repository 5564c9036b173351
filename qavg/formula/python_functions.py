"""Runs a Python function that a formula names: the user's own, or a library's.

The function gets each column as a pandas series (`to_argument`), and may be run several times:

- `evaluate` guards against the overflow of integers, and against missing booleans.
- `depends_on_other_rows` detects a function, such as a rank, that cannot be applied to new data.
- `fit_stateful` trains a stateful transform of patsy or formulaic, and `state_of` and `with_state`
  save and restore what it learned.

A stateful transform is a function that learns from the training data, as patsy's center() learns a
mean. `frames.values` defines the types of a formula's values: `Factor` and its `kind`,
`BasisColumns`, and the "long" integers that a float cannot hold.
"""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from qavg.core.arrays import Floats
from qavg.frames.values import MAX_EXACT, BasisColumns, Constant, Factor, Numbers, Variable, is_long

Rows: TypeAlias = pd.Series | Floats  # a column, or the columns of a basis
Argument: TypeAlias = Constant | Rows | tuple["Argument", ...]
Function: TypeAlias = Callable[..., ArrayLike]
Convert: TypeAlias = Callable[[pd.Series], pd.Series]

_TOLERANCE = 1e-5  # results agree within this, which allows for float32
# The attributes that mark a stateful transform.
_PATSY_CLASS = "__patsy_stateful_transform__"
_FORMULAIC_MARK = "__is_stateful_transform__"


@dataclass(frozen=True)
class CallArguments:
    """The arguments of a call. A Series or an array among them has a value for each row."""

    args: list[Argument]
    keywords: dict[str, Argument]

    def _map(self, change: Callable[[Rows], Rows]) -> "CallArguments":
        """Apply `change` to each argument that has a value for each row."""
        keywords = {key: _map_rows(value, change) for key, value in self.keywords.items()}
        return CallArguments([_map_rows(value, change) for value in self.args], keywords)

    def columns(self) -> list[pd.Series]:
        """All the series among the arguments, also those within tuples."""
        return list(_columns_in((*self.keywords.values(), *self.args)))

    def converted(self, convert: Convert) -> "CallArguments":
        """The arguments, with `convert` applied to each series."""
        return self._map(lambda value: convert(value) if isinstance(value, pd.Series) else value)

    def take(self, rows: slice) -> "CallArguments":
        """The arguments, with only these rows."""
        return self._map(partial(_take, rows=rows))

    def run(self, function: Function) -> ArrayLike:
        copied = self._map(lambda value: value.copy())  # it may write into its arguments
        return function(*copied.args, **copied.keywords)


def evaluate(function: Function, call: CallArguments) -> ArrayLike:
    """Call the function on its columns in their own types, and guard against those types' traps.

    numpy's integers overflow in silence, and its booleans add up to at most one. So the function
    also runs on floats. If the two results differ, a third run on Python's own numbers decides. If
    the first run fails, the others are tried before its error is raised.
    """
    if function is np.where and call.args and isinstance(call.args[0], pd.Series):
        call = CallArguments([_as_condition(call.args[0]), *call.args[1:]], call.keywords)
    float_call = call.converted(_as_floats)
    if all(a.dtype == b.dtype for a, b in zip(call.columns(), float_call.columns(), strict=True)):
        return call.run(function)
    try:
        typed = call.run(function)
    except Exception:
        fallback = _with_missing_booleans(function, call)
        if fallback is None:
            fallback = _attempt(function, float_call)
        if fallback is None:
            raise
        return fallback
    floats = _attempt(function, float_call)
    if floats is None:
        return typed
    if _agree(typed, floats):
        return floats
    exact = _attempt(function, call.converted(_as_python_numbers))
    return typed if _agree(typed, exact) else floats


def depends_on_other_rows(function: Function, call: CallArguments, result: ArrayLike) -> bool:
    """Whether some rows get another result without the rest, as they would as new data."""
    full_result = np.asarray(result)
    for rows in _trial_rows(call, len(full_result)):
        try:
            subset_result = evaluate(function, call.take(rows))
        except Exception:
            if len(full_result[rows]) > 1:
                return True
            continue  # a single new row would raise too, and so give no wrong result
        if np.ndim(subset_result) and not _agree(full_result[rows], subset_result):
            return True
    return False


def checksum(call: CallArguments) -> int:
    """A checksum of the values in a call's columns, and of their order."""
    hashes = [pd.util.hash_array(column.astype(str).to_numpy(object)) for column in call.columns()]
    return zlib.crc32(np.array(hashes, "<u8").tobytes())


def fit_stateful(function: Function, call: CallArguments) -> Function:
    """A stateful transform of patsy or formulaic, trained; any other function as it is."""
    patsy_class = getattr(function, _PATSY_CLASS, None)
    if patsy_class:
        transform = patsy_class()
        call.run(transform.memorize_chunk)
        transform.memorize_finish()
        trained: Function = transform.transform
        return trained
    if getattr(function, _FORMULAIC_MARK, False):
        trained = partial(function, _state={})
        call.run(trained)
        return trained
    return function


def state_of(function: Function) -> dict[str, object] | None:
    """What `fit_stateful` has taught a stateful transform; None for any other function."""
    owner = getattr(function, "__self__", None)
    if hasattr(owner, "memorize_finish"):
        return dict(vars(owner))
    if isinstance(function, partial) and getattr(function.func, _FORMULAIC_MARK, False):
        return dict(function.keywords["_state"])
    return None


def with_state(function: Function, state: dict[str, object]) -> Function:
    """A stateful transform, trained by restoring the `state` that `state_of` gave."""
    patsy_class = getattr(function, _PATSY_CLASS, None)
    if patsy_class is None:
        return partial(function, _state=state)
    transform = patsy_class()
    vars(transform).update(state)
    trained: Function = transform.transform
    return trained


def to_argument(value: Variable, source: pd.Series | None) -> Rows:
    """A variable in the type that its column had, or else in the nearest of pandas' types.

    `source` is that column as the user gave it, or None for a computed variable.
    """
    if isinstance(value, BasisColumns):
        return value.values
    if not isinstance(value, Factor):
        was_whole = source is not None and source.dtype.kind in "iu"
        if was_whole or is_long(value):
            return _integers(value)
        return pd.Series(value)
    if value.kind == "logical":
        flags = pd.arrays.BooleanArray(value.codes == 1, value.codes < 0)
        return pd.Series(flags, dtype="boolean" if (value.codes < 0).any() else bool)
    if value.kind == "factor":
        categories = pd.CategoricalDtype(value.levels, value.ordered)
        return pd.Series(pd.Categorical.from_codes(value.codes, dtype=categories))
    if source is not None and value.kind == "date":
        return source.reset_index(drop=True)
    return pd.Series(value.objects())


def _integers(values: Numbers) -> pd.Series:
    """Whole numbers as a series at least 64 bits wide, so that small types do not overflow."""
    if not is_long(values):
        return pd.Series(values).astype("Int64" if np.isnan(values).any() else np.int64)
    if pd.isna(values).any():
        return pd.Series(values).convert_dtypes()
    return pd.Series(list(values))


def _is_boolean(column: pd.Series) -> bool:
    return bool(column.dtype.kind == "b")


def _as_floats(column: pd.Series) -> pd.Series:
    """Numbers as float64, and a factor as its values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.astype(object).where(column.notna(), None)
    if column.dtype.kind in "biuf":
        return pd.Series(column.to_numpy(np.float64, na_value=np.nan))
    return column


def _as_python_numbers(column: pd.Series) -> pd.Series:
    """Integers and booleans as Python's own, which neither overflow nor saturate."""
    if column.dtype.kind in "iu" or column.dtype == bool:
        return column.astype(object).where(column.notna(), np.nan)
    return column


def _as_condition(column: pd.Series) -> pd.Series:
    """Numbers with missing values as nullable booleans, for the condition of `np.where`."""
    if column.dtype.kind in "iuf" and column.hasnans:
        return (column != 0).astype("boolean").mask(column.isna())
    return column


def _filled(truth: bool) -> Convert:
    """A conversion that replaces missing booleans with `truth`."""
    return lambda column: column.fillna(truth).astype(bool) if _is_boolean(column) else column


def _map_rows(value: Argument, change: Callable[[Rows], Rows]) -> Argument:
    if isinstance(value, tuple):  # a list of columns, as np.select takes
        return tuple(_map_rows(item, change) for item in value)
    return change(value) if isinstance(value, pd.Series | np.ndarray) else value


def _columns_in(values: tuple[Argument, ...]) -> Iterator[pd.Series]:
    for value in values:
        if isinstance(value, tuple):
            yield from _columns_in(value)
        elif isinstance(value, pd.Series):
            yield value


def _take(value: Rows, rows: slice) -> Rows:
    if isinstance(value, pd.Series):
        return value.iloc[rows].reset_index(drop=True)
    return value[rows]


def _attempt(function: Function, call: CallArguments) -> ArrayLike | None:
    """The result, or None if the function does not take these arguments."""
    try:
        return call.run(function)
    except Exception:
        return None


def _with_missing_booleans(function: Function, call: CallArguments) -> ArrayLike | None:
    """The result of a call with missing booleans; None if it has none, or if this fails too.

    numpy takes a missing condition as true. Here the function runs with them false and with them
    true and, as in R, a row whose result depends on that is missing.
    """
    if not any(_is_boolean(column) and column.hasnans for column in call.columns()):
        return None
    if_false = _attempt(function, call.converted(_filled(False)))
    if_true = _attempt(function, call.converted(_filled(True)))
    if if_false is None or if_true is None or np.ndim(if_true) != 1:
        return None
    floats = _attempt(function, call.converted(_as_floats))
    if floats is not None and not _agree(floats, if_true):
        return floats  # the function has its own rule for NaN
    return _where_equal(if_false, if_true)


def _where_equal(first: Any, second: Any) -> pd.Series:
    """Two results' common values, which are missing where the results differ."""
    one: pd.Series = pd.Series(first)
    other: pd.Series = pd.Series(second)
    nullable = other.astype("boolean") if other.dtype == bool else other
    return nullable.where(one == other)


def _agree(one: ArrayLike, other: ArrayLike | None) -> bool:
    """Whether two results have the same missing rows and, up to rounding, the same values."""
    if other is None or np.shape(one) != np.shape(other):
        return False
    a = np.ravel(np.asarray(one))
    b = np.ravel(np.asarray(other))
    known = ~pd.isna(a)
    if (known == pd.isna(b)).any():
        return False
    return _are_close(a[known], b[known])


def _are_close(a: NDArray[np.generic], b: NDArray[np.generic]) -> bool:
    """Whether two arrays agree: text and long integers exactly, and other numbers nearly."""
    if any(isinstance(values[0], str) for values in (a, b) if len(values)):
        return bool((a.astype(object) == b.astype(object)).all())
    try:
        a_floats = a.astype(float)
        b_floats = b.astype(float)
    except (TypeError, ValueError):
        return bool((a == b).all())
    if a.dtype.kind in "iu" and (np.abs(a_floats) > MAX_EXACT).any():
        return bool(a.tolist() == b.tolist())
    finite = np.abs(a_floats[np.isfinite(a_floats)])
    typical = np.median(finite) if len(finite) else 0.0
    return bool(np.allclose(a_floats, b_floats, rtol=_TOLERANCE, atol=_TOLERANCE * typical))


def _trial_rows(call: CallArguments, n: int) -> Iterator[slice]:
    """Subsets to try a function on: each half, and single rows at the ends, middle and extremes."""
    yield from (slice(n // 2, None), slice(None, (n + 1) // 2))
    rows = {0, n // 2, n - 1}
    for column in call.columns():
        if column.dtype.kind in "biuf" and column.notna().any():
            rows |= {int(column.argmin()), int(column.argmax())}
    yield from (slice(row, row + 1) for row in sorted(rows))
