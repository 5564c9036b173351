"""`Predictor`: the part of a fit that predicts new data, and that a saved model keeps.

It has a `Reader`, which turns the user's table into a design matrix, and a `PredictionRule`, which
turns that matrix into predictions. Most methods' rule is a `LinearPredictor`.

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
        """The coefficients that a result's `params` is taken from: one for each column.

        A threshold model has such a set for each regime, that is, each range of its threshold
        variable.
        """

    @property
    def nbytes(self) -> int:
        """The memory that the rule takes, in bytes."""

    def labels(self, columns: list[str]) -> list[str]:
        """A name for each of `coef`, from the names of the columns."""

    def apply(self, rows: Rows) -> Floats:
        """The (n,) predictions, without the offset."""


@stored("plane")
@dataclass(frozen=True)
class LinearPredictor:
    """The `PredictionRule` x'b, with one coefficient for each column."""

    coef: Floats  # (p,)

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
    """A reader of new data and a prediction rule. It predicts rule + offset + shift.

    The offset is the sum of the formula's offset() terms in each row.
    """

    reader: Reader
    rule: PredictionRule
    shift: float  # what calibration adds to every prediction
    response_name: str

    def values(self, rows: Rows) -> Floats:
        """The (n,) predictions; NaN for a row with a missing value."""
        return self.from_rule_values(self.rule.apply(rows), rows)

    def from_rule_values(self, rule_values: Floats, rows: Rows) -> Floats:
        """Add the offset and the shift to the rule's (n,) values, and give incomplete rows NaN.

        It refuses new data that lacks a column whose coefficient is not 0.
        """
        # `rows.absent` names, by position, the columns that the new data lacks and that the reader
        # filled with 0. A model that selects its columns can do without those it did not select.
        for place, name in (rows.absent or {}).items():
            if self.rule.coef[place]:
                Frame(rows.table, "newdata").require(name)  # raises the error for a missing column
        values = rule_values + rows.offset + self.shift
        if isinstance(rows, Design):  # its rows are complete
            return values
        return np.where(rows.matrix.incomplete(), np.nan, values)

    def predict(self, rows: Rows) -> pd.Series:
        """`values` as a Series with the rows' index."""
        return pd.Series(self.values(rows), rows.index, name=self.response_name)
