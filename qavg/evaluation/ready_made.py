"""Reads forecasts that were made elsewhere, and sets them beside the responses."""

from collections.abc import Hashable, Iterator, Mapping, Sized
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.data import specify
from qavg.data.recipe import refuse_infinite
from qavg.evaluation.job import RESERVED
from qavg.exceptions import ArgumentError, DataError
from qavg.frames.columns import as_numbers
from qavg.frames.frame import Frame
from qavg.frames.tables import to_pandas
from qavg.results.by_quantile import SAME_TAU

_UNNAMED = "forecast"


class ForecastColumn(NamedTuple):
    """One column, as the user gave it."""

    name: str
    values: object
    is_by_level: bool = False  # whether it was picked by its quantile


def read_actual(actual: object, fallback: list[ForecastColumn]) -> pd.Series:
    """The responses. An array takes the labels of the first forecasts that have as many."""
    if not isinstance(actual, Sized) or isinstance(actual, str):
        raise ArgumentError("`actual` must hold the responses, as data['y'] does.")
    labelled = [actual, *(each.values for each in fallback)]
    indexes = [
        each.index
        for each in labelled
        if isinstance(each, pd.Series | pd.DataFrame) and len(each) == len(actual)
    ]
    index = indexes[0] if indexes else pd.RangeIndex(len(actual))
    if index.nlevels == 1:
        index = index.get_level_values(0)
    return pd.Series(_numbers(actual, "actual", index), index, name=specify.response_name(actual))


def at_level(forecasts: object, tau: float | None, name: str | None = None) -> list[ForecastColumn]:
    """The methods' columns at one quantile."""
    parts = list(_parts(forecasts))
    if not parts:
        if name is None:
            name = str(getattr(forecasts, "name", None) or _UNNAMED)
        return [ForecastColumn(name, forecasts)]
    if all(_is_level(label) for label, _ in parts) and any(
        label not in (0, 1) for label, _ in parts
    ):
        picked = at_level(_pick(parts, tau), tau, name or _UNNAMED)
        return [each._replace(is_by_level=True) for each in picked]
    if len(parts) == 1 and name not in (None, _UNNAMED):
        return at_level(parts[0][1], tau, name)
    prefix = "" if name in (None, _UNNAMED) else f"{name} "
    return [each for label, part in parts for each in at_level(part, tau, f"{prefix}{label}")]


def _is_level(label: Hashable) -> bool:
    """Whether it could be a quantile; those of 0 and 1 are the least value and the greatest."""
    return checks.is_number(label) and 0 <= label <= 1


def _labels(columns: pd.Index) -> list[Hashable]:
    """A float32 keeps its type, so that its 0.1 is known for 0.1."""
    return list(columns.to_numpy() if columns.dtype.kind == "f" else columns)


def _parts(value: object) -> Iterator[tuple[Hashable, object]]:
    """The labelled parts of a dict or a table; none for one column."""
    if isinstance(value, Mapping):
        if not value:
            raise ArgumentError("There are no forecasts; give a Series, or a dict of them by name.")
        yield from value.items()
    elif isinstance(value, pd.DataFrame) and isinstance(value.columns, pd.MultiIndex):
        yield from ((label, value[label]) for label in _labels(value.columns.unique(0)))
    elif isinstance(value, pd.DataFrame):
        yield from zip(_labels(value.columns), (own for _, own in value.items()), strict=True)
    elif hasattr(value, "columns"):
        yield from ((label, own.to_numpy()) for label, own in to_pandas(value).items())
    elif isinstance(value, np.ndarray) and value.ndim == 2 and value.shape[1] > 1:
        yield from ((f"{_UNNAMED} {place}", own) for place, own in enumerate(value.T, 1))


def _pick(parts: list[tuple[Hashable, object]], tau: float | None) -> object:
    for label, part in parts:
        if (
            tau is not None
            and checks.is_number(label)
            and abs(checks.as_written(label) - tau) < SAME_TAU
        ):
            return part
    raise ArgumentError(
        f"The forecasts are labelled by the quantiles {[label for label, _ in parts]}, and "
        f"tau={tau} is not among them. Give one that is, or name the columns by method."
    )


def beside(actual: pd.Series, columns: list[ForecastColumn]) -> pd.DataFrame:
    """A column a method, on the rows of `actual`; NaN where one has no forecast."""
    names = [each.name for each in columns]
    for name in names:
        if names.count(name) > 1 or name in RESERVED:
            raise ArgumentError(f"The name {name!r} is taken; give those forecasts another.")
    values = [_aligned(each, actual.index) for each in columns]
    return pd.DataFrame(np.column_stack(values), actual.index, names)


def _aligned(given: ForecastColumn, index: pd.Index) -> Floats:
    """A Series goes by its labels, and anything else by position."""
    own = given.values
    if checks.is_number(own):
        return np.full(len(index), float(own))
    if isinstance(own, pd.Series):
        own = _with_levels_of(index, own, given.name)
    if not isinstance(own, pd.Series) or own.index.equals(index):
        return _numbers(own, given.name, index)
    values = pd.Series(_numbers(own, given.name, own.index), own.index)
    problem = _mismatch(own.index, index)
    if problem:
        raise DataError(
            f"The forecasts {given.name!r} cannot be matched with `actual` by their labels: "
            f"{problem}. Give both the same index, or pass arrays of one length."
        )
    return np.asarray(values.reindex(index), np.float64)


def _with_levels_of(index: pd.Index, own: pd.Series, name: str) -> pd.Series:
    """With the levels of its index in the order of the responses', by their names."""
    if isinstance(own.index, pd.MultiIndex) and own.index.nlevels == index.nlevels == 1:
        return own.set_axis(own.index.get_level_values(0))
    names = list(own.index.names)
    if index.nlevels == 1 or names == list(index.names):
        return own
    if None not in names and len(set(names)) == index.nlevels and set(names) == set(index.names):
        return own.reorder_levels([names.index(each) for each in index.names])
    is_moved = any(
        each in names and each != other
        for each, other in zip(index.names, names, strict=False)
        if each is not None
    )
    has_other_names = None not in (*names, *index.names) and not set(names) & set(index.names)
    fits_either_way = len(names) == index.nlevels and own.swaplevel().index.isin(index).any()
    if is_moved or (has_other_names and fits_either_way):
        raise DataError(
            f"The forecasts {name!r} have the index levels {names}, and `actual` has "
            f"{list(index.names)}. Give both the same."
        )
    return own


def _mismatch(own: pd.Index, index: pd.Index) -> str:
    """Why labels that differ from those of `actual` should not be trusted, if they should not."""
    if not own.is_unique or not index.is_unique:
        return "some repeat"
    is_shared = own.isin(index) if own.nlevels == index.nlevels else np.zeros(len(own), bool)
    if not is_shared.any():
        return "none is in both"
    if own.dtype.kind not in "iu":
        return ""
    if own.equals(pd.RangeIndex(len(own))) and not index.isin(own).all():
        return "they just count the forecasts from 0"
    if index.equals(pd.RangeIndex(len(index))) and not is_shared.all():
        return "those of `actual` just count its rows from 0"
    return ""


def _numbers(values: object, name: str, index: pd.Index) -> Floats:
    frame = Frame(pd.DataFrame(index=index))
    numbers: Floats = as_numbers(specify.per_row(values, name, frame), name)
    refuse_infinite(numbers[:, None], [name], {}, slice(None))
    return np.array(numbers)
