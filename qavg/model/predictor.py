"""What a fit comes down to: how to read new data, and a rule from rows to predictions.

All of it is plain data, with no training rows. The only callables in it are the Python functions
that the user's own formula names.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.core.stored import stored
from qavg.data.design.design import Design
from qavg.data.matrix import Reader, Rows
from qavg.frames.frame import Frame


class PredictionRule(Protocol):
    """A record of arrays that gives each row a prediction."""

    @property
    def coef(self) -> Floats:
        """The numbers that `params` shows: one or more runs of a coefficient a column."""

    @property
    def nbytes(self) -> int: ...

    def labels(self, columns: list[str]) -> list[str]:
        """A name for each of `coef`, from the names of the columns."""

    def apply(self, rows: Rows) -> Floats:
        """The (n,) predictions, without the offset."""


@stored("plane")
@dataclass(frozen=True)
class LinearPredictor:
    """The `PredictionRule` with one coefficient for each column."""

    coef: Floats

    @property
    def nbytes(self) -> int:
        return self.coef.nbytes

    def labels(self, columns: list[str]) -> list[str]:
        return columns

    def apply(self, rows: Rows) -> Floats:
        return rows.matrix.times(self.coef)


@stored("predictor", shared=True)
@dataclass(frozen=True, kw_only=True)
class Predictor:
    """All that a prediction needs."""

    reader: Reader
    rule: PredictionRule
    shift: float  # of calibration
    response_name: str

    def values(self, rows: Rows) -> Floats:
        """The (n,) predictions; NaN for a row with a missing value."""
        return self.finished(self.rule.apply(rows), rows)

    def finished(self, of_rule: Floats, rows: Rows) -> Floats:
        """`values`, from what the rule gives."""
        for place, name in (rows.absent or {}).items():
            if self.rule.coef[place]:
                Frame(rows.table, "newdata").require(name)
        values = of_rule + rows.offset + self.shift
        if isinstance(rows, Design):  # its rows are complete
            return values
        return np.where(rows.matrix.incomplete(), np.nan, values)

    def predict(self, rows: Rows) -> pd.Series:
        return pd.Series(self.values(rows), rows.index, name=self.response_name)
