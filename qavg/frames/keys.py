"""The columns that options such as `time` and `by` refer to.

Such an option, a "key", is the name of a column or an index level, a list of names, or a value for
each row. `values_of` resolves any of these, and `units_of` turns `by` into the units of a panel,
which are its separate series, such as firms.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Ints
from qavg.exceptions import DataError
from qavg.frames.columns import as_groups, read_column
from qavg.frames.tables import as_table

INDEX = "the index"  # stands for the name of an index that has none
_MAX_NAMES = 8  # a longer list of strings is taken as a value for each row, and not as names


def units_of(table: pd.DataFrame, by: object) -> tuple[Ints, tuple[str, ...]]:
    """The (n,) code of each row's unit, which is -1 if it has none; and the names in `by`."""
    if by is None:
        return np.zeros(len(table), np.int64), ()
    columns = [_group_codes(key) for key in values_of(table, by, "by")]
    if len(columns) == 1:
        return columns[0], tuple(names_in(by))
    codes = np.column_stack(columns)
    units = np.zeros(len(codes), np.int64)
    for column in codes.T:  # the combinations so far are numbered again, so that none overflows
        units = pd.factorize(units * (column.max(initial=0) + 2) + column + 1, sort=True)[0]
    return np.where((codes < 0).any(axis=1), -1, units), tuple(names_in(by))


def _group_codes(key: pd.Index) -> Ints:
    """The (n,) code of each value, or -1. Text is read once for each distinct value."""
    positions: Ints | slice = slice(None)
    if key.inferred_type == "string":
        positions, distinct = key.factorize(use_na_sentinel=False)
        key = pd.Index(distinct, name=key.name)
    column = read_column(pd.Series(key), str(key.name))
    return np.asarray(as_groups(column, "by").codes[positions], np.int64)


def names_in(key: object) -> list[str]:
    """The names of columns that a key holds; none if it gives a value for each row."""
    if isinstance(key, list | tuple):
        are_names = all(isinstance(name, str) for name in key) and len(key) <= _MAX_NAMES
        return list(key) if are_names else []
    return [str(key)] if isinstance(key, str | int) else []


def values_of(table: pd.DataFrame, key: object, option: str) -> list[pd.Index]:
    """The columns that a key names, or the one that it gives. `option` is its name, for messages.

    A series whose index covers the table's is aligned by label, and other values by position.
    """
    names = names_in(key)
    if not names:
        values = as_table(pd.Series(key) if isinstance(key, pd.Index) else key, name=option)
        if values.shape != (len(table), 1):
            raise DataError(f"`{option}` must name a column, or have a value for each of the rows.")
        if isinstance(key, pd.Series) and key.index.is_unique and table.index.isin(key.index).all():
            values = values.reindex(table.index)
        return [_as_index(values.iloc[:, 0])]
    columns = columns_of(table, names)
    for name in names:
        if name not in columns:
            known = columns_of(table)
            advice = checks.suggestion(name, known) or " To name an index, use rename_axis()."
            raise DataError(
                f"`{option}` names {name!r}, which is no column or index level.{advice}"
            )
    return [columns[name] for name in names]


def columns_of(table: pd.DataFrame, names: Collection[str] | None = None) -> dict[str, pd.Index]:
    """The index's levels and the columns, by name. `names` limits the columns, not the levels."""
    if names is not None:
        table = table.iloc[:, [at for at, label in enumerate(table.columns) if str(label) in names]]
    columns = {str(label): _as_index(column) for label, column in table.items()}
    return levels_of(table.index) | columns


def levels_of(index: pd.Index) -> dict[str, pd.Index]:
    """The levels of an index, by name. One without a name is `INDEX`, or "level 0" and so on."""
    unnamed = [INDEX] if index.nlevels == 1 else [f"level {at}" for at in range(index.nlevels)]
    return {
        unnamed[at] if name is None else str(name): index.get_level_values(at)
        for at, name in enumerate(index.names)
    }


def _as_index(column: pd.Series) -> pd.Index:
    values = column.to_numpy(float) if column.dtype == np.float16 else column.array
    return pd.Index(values, name=column.name, tupleize_cols=False)
