"""The "units" of many series: their labels, from the columns that the option `by` names."""

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Ints
from qavg.exceptions import ArgumentError
from qavg.frames.keys import values_of


def unit_labels(table: pd.DataFrame, by: object, rows: Ints | slice) -> pd.Index:
    """The units of some rows, with a level for each column that `by` names."""
    levels = [column[rows] for column in values_of(table, by, "by")]
    plain = [
        pd.Index(np.asarray(level), name=level.name)
        if isinstance(level, pd.CategoricalIndex)
        else level
        for level in levels
    ]
    return plain[0] if len(plain) == 1 else pd.MultiIndex.from_arrays(plain)


def chosen_series(known: pd.Index | None, units: object) -> Ints:
    """The numbers of the series that the option `units` names: one label, or a list of them."""
    if known is None:
        raise ArgumentError("`units` chooses among many series, but this model has no `by`.")
    is_one_tuple = known.nlevels > 1 and isinstance(units, tuple)
    listed = list(units) if checks.is_sequence(units) and not is_one_tuple else [units]
    series = positions_among(known, pd.Index(listed))
    for place in np.flatnonzero(series < 0)[:1]:
        raise ArgumentError(
            f"`units` names {listed[place]!r}, which is none of the series, such as "
            f"{known.tolist()[0]!r}."
        )
    return np.asarray(pd.unique(series))


def positions_among(units: pd.Index, labels: pd.Index) -> Ints:
    """Each label's position among the units, or -1. A number and its text are the same label."""
    if labels.nlevels != units.nlevels:
        return np.full(len(labels), -1)
    levels = range(units.nlevels)
    pairs = [_alike(units.get_level_values(at), labels.get_level_values(at)) for at in levels]
    known, given = (pd.MultiIndex.from_arrays(each) for each in zip(*pairs, strict=True))
    return np.asarray(known.get_indexer(given), np.int64)


def _alike(known: pd.Index, given: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Both as text, if only one of them holds numbers."""
    if (known.dtype.kind in "iuf") == (given.dtype.kind in "iuf"):
        return known, given
    return known.astype(str), given.astype(str)
