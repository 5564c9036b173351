"""The instruments of a design, from a formula such as ``y ~ x | d ~ z``."""

from typing import NamedTuple

from qavg.core.arrays import Floats, Ints


class Instruments(NamedTuple):
    """The m excluded instruments on n rows, and the columns of the design that they instrument."""

    values: Floats  # (n, m)
    names: list[str]
    endogenous: list[int]  # places among the design's columns

    def take(self, rows: Ints) -> "Instruments":
        return self._replace(values=self.values[rows])
