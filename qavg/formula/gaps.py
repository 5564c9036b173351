"""Tells a value that is missing in the data from one that a computation left undefined."""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Mask
from qavg.exceptions import DataError
from qavg.formula.syntax import Node
from qavg.frames.values import Column, Variable, is_missing


class _Undefined(NamedTuple):
    """Rows in which a computation, and not the data, gave a missing value."""

    origin: Node
    rows: Mask


class MissingValues:
    """The rows without a value, for each node evaluated so far on one frame."""

    def __init__(self) -> None:
        self._missing: dict[Node, Mask] = {}  # of each node that has a value a row
        self._undefined: dict[Node, _Undefined] = {}

    def record(self, node: Node, value: Variable) -> None:
        """An argument's undefined row is no fault if, as under ifelse(), it is unused."""
        missing = is_missing(value)
        self._missing[node] = missing
        for child in node.children():
            if child not in self._undefined:
                continue
            origin, rows = self._undefined[child]
            inherited = rows & missing
            if inherited.any():
                self._undefined[node] = _Undefined(origin, inherited)

    def reads_rows(self, node: Node) -> bool:
        """Whether some part of this node has a value a row."""
        return any(part in self._missing for part in node.walk())

    def mark_unexplained(self, node: Node, value: Column) -> None:
        """Take a row as undefined if it is missing here, but in none of the arguments."""
        given = [self._missing[child] for child in node.children() if child in self._missing]
        lost = is_missing(value) & ~np.any(given, axis=0)
        if lost.any():
            self._undefined[node] = _Undefined(node, lost)

    def refuse_undefined(self, node: Node) -> None:
        if node in self._undefined:
            origin, rows = self._undefined[node]
            raise DataError(
                f"{origin.text!r} is undefined in {rows.sum()} of {len(rows)} rows, as the log of "
                "a negative number is. Drop those rows, or use another transformation."
            )
