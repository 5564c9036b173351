"""`Frame`: users' data, of whatever type, as named columns of numbers or factors.

A column is converted when it is first asked for, so one that no model uses is never refused.
`frames.values` defines the types of the columns.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.core.checks import suggestion
from qavg.core.lazy import lazy
from qavg.exceptions import DataError
from qavg.frames import from_r
from qavg.frames.columns import as_numbers, read_column
from qavg.frames.tables import to_pandas
from qavg.frames.values import MAX_EXACT, Column, Contrast, Factor

# The key in a table's `attrs` that marks it as only some of the user's rows, such as the training
# rows that `compare`, `backtest` or `stack` hands to a method. `Frame.is_part` reads it, and some
# checks are then relaxed: a part may lack a level of a factor, or the rows of some of the curves
# that were given for a functional predictor.
PART = "qavg.part"
_NAMES_SHOWN = 6  # in the message for an unknown column


class Frame:
    """A table's columns by name, converted on first use. A label that is not text goes by str().

    `name` is the argument that held the data, for messages. `table` is the data as a pandas frame,
    and `place` maps a column's name to its position.
    """

    def __init__(self, data: object, name: str = "data") -> None:
        self.table = to_pandas(data, name)
        self.index = self.table.index
        self.is_part = bool(self.table.attrs.get(PART))
        self.names = [str(label) for label in self.table.columns.tolist()]
        self.place = {label: place for place, label in enumerate(self.names)}
        if len(self.place) < len(self.names):
            repeated = [label for label, times in Counter(self.names).items() if times > 1]
            raise DataError(f"`{name}` has more than one column named {repeated[0]!r}; rename one.")
        self._name = name
        # For a data frame from R: the contrasts that its factors have there.
        self._contrasts: dict[str, from_r.RContrast] = self.table.attrs.get(from_r.CONTRASTS, {})
        self._columns: dict[str, Column] = {}

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self.place

    def name_hint(self, name: str) -> str:
        """A sentence for an error message, which suggests what an unknown name may have meant."""
        if name.startswith(("i.", "c.")) and (column := name[len("i.") :]) in self:  # Stata's
            return f" Write factor({column})." if name.startswith("i") else f" Write {column}."
        return suggestion(name, self.names) or f" Its columns begin {self.names[:_NAMES_SHOWN]}."

    def require(self, name: str) -> int:
        """The position of a column; a `DataError` if there is no such column."""
        if name not in self.place:
            raise DataError(f"`{self._name}` has no column {name!r}.{self.name_hint(name)}")
        return self.place[name]

    def series(self, name: str) -> pd.Series:
        """A column as the user gave it."""
        return self.table.iloc[:, self.require(name)]

    def column_or_level(self, name: str) -> Column:
        """A column, or else a level of the index."""
        if name not in self and name in self.index.names:
            return read_column(self.index.get_level_values(name).to_series(), name)
        return self[name]

    def __getitem__(self, name: str) -> Column:
        if name not in self._columns:
            value = read_column(self.series(name), name)
            if isinstance(value, Factor) and (kind := self._contrasts.get(name)):
                value = replace(value, contrast=Contrast(kind))
            self._columns[name] = value
        return self._columns[name]

    @lazy
    def _is_plain(self) -> list[bool]:
        """Which columns can be read as floats without a look at their values."""
        dtypes = self.table.dtypes.tolist()
        is_plain = {dtype: _is_plain_dtype(dtype) for dtype in set(dtypes)}
        return [is_plain[dtype] for dtype in dtypes]

    def is_numeric(self, name: str) -> bool:
        return self._is_plain[self.require(name)] or not isinstance(self[name], Factor)

    def numbers(self, names: Sequence[str]) -> Floats:
        """Numeric columns as an (n, m) array, which may be a view of the caller's data."""
        positions = [self.require(name) for name in names]
        if not positions:
            return np.empty((len(self), 0))
        if not all(self._is_plain[place] for place in positions):
            return np.array([as_numbers(self[name], name) for name in names]).T
        values = np.asarray(self.table.iloc[:, as_indexer(positions)].to_numpy(np.float64))
        # Integers beyond MAX_EXACT (2**53) have just been rounded. Only the first row is inspected:
        # if it is small and another is that large, the range is so wide that rounding is harmless.
        starts_long = (np.abs(values[:1]) >= MAX_EXACT / 2).any(axis=0)
        for column in np.flatnonzero(starts_long).tolist():
            name = names[column]
            as_numbers(self[name], name)  # which refuses if the rounding matters
        return values


def _is_plain_dtype(dtype: object) -> bool:
    """Whether this is a numeric dtype of numpy, other than int32, in which R's NA may hide."""
    return isinstance(dtype, np.dtype) and dtype.kind in "fiu" and dtype != np.int32


def as_indexer(positions: list[int]) -> slice | list[int]:
    """Consecutive positions as a slice, which indexes without a copy; others as they are."""
    if positions and positions == list(range(positions[0], positions[-1] + 1)):
        return slice(positions[0], positions[-1] + 1)
    return positions
