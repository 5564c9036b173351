"""Users' data, of whatever type, as named columns of numbers or factors."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.core.checks import suggestion
from qavg.exceptions import DataError
from qavg.frames import from_r
from qavg.frames.columns import as_numbers, read_column
from qavg.frames.tables import to_pandas
from qavg.frames.values import EXACT, Column, Contrast, Factor

# Marks the part of a data set that an evaluation hands to a method. Such a part may lack a
# level of a factor, and has fewer rows than there are curves.
PART = "qavg.part"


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
        self._read: dict[str, Column] = {}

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

    def series(self, name: str) -> pd.Series:
        """A column as the user gave it."""
        return self.table.iloc[:, self.require(name)]

    def column_or_level(self, name: str) -> Column:
        """A column, or else a level of the index."""
        if name not in self and name in self.index.names:
            return read_column(self.index.get_level_values(name).to_series(), name)
        return self[name]

    def __getitem__(self, name: str) -> Column:
        if name not in self._read:
            value = read_column(self.series(name), name)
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
        values = np.asarray(self.table.iloc[:, chosen].to_numpy(np.float64))
        # A column with both small and long numbers has so wide a range that rounding is harmless.
        for c in np.flatnonzero((np.abs(values[:1]) >= EXACT / 2).any(axis=0)).tolist():
            as_numbers(self[names[c]], names[c])  # warns if the rounding matters
        return values
