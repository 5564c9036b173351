"""The fitted average of threshold models, which is saved and predicts.

A threshold regression has two "regimes", each with its own coefficients: the low one is the rows
whose threshold variable is at most the threshold gamma, and the high one is the other rows.

`Regimes` holds the models' thresholds, coefficients and weights. `ThresholdReader` turns new data
into the rows that it needs: the formula's columns, and the threshold variable.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.stored import stored
from qavg.data.building.sample import column_of
from qavg.data.design.design import Design
from qavg.data.design.recipe import Recipe
from qavg.data.matrix import Rows, refuse_keywords
from qavg.exceptions import ArgumentError
from qavg.frames.columns import as_numbers

REGIMES = ("low", "high")
_PREDICTIONS = 4_000_000  # the most predictions of single models that are held in memory at once


@stored("regimes")
@dataclass(frozen=True, kw_only=True)
class Regimes:
    """The `PredictionRule` that averages m threshold models.

    Model j predicts ``x @ low[j]`` where its variable is at most ``gamma[j]``, and else ``x @
    high[j]``.
    """

    weights: Floats  # (m,)
    variable: Ints  # (m,): which column of the rows' threshold variables each splits on
    gamma: Floats  # (m,)
    low: Floats  # (m, p)
    high: Floats  # (m, p)

    @property
    def coef(self) -> Floats:
        """The (2 p,) averaged coefficients below every threshold, and then above every one."""
        return np.append(self.weights @ self.low, self.weights @ self.high)

    @property
    def nbytes(self) -> int:
        arrays = (self.weights, self.variable, self.gamma, self.low, self.high)
        return sum(array.nbytes for array in arrays)

    def without_zero_weights(self) -> "Regimes":
        """The same average, of only the models that have weight."""
        used = self.weights > 0
        return Regimes(**{name: values[used] for name, values in vars(self).items()})

    def labels(self, columns: list[str]) -> list[str]:
        return [f"{name} ({regime})" for regime in REGIMES for name in columns]

    def apply(self, rows: Rows) -> Floats:
        """The (n,) averaged predictions; NaN where a threshold variable is missing."""
        used = np.flatnonzero(self.weights)
        total = np.zeros(len(rows))
        for block in np.array_split(used, len(used) * len(rows) // _PREDICTIONS + 1):
            total += self.weights[block] @ self.each(rows, block)
        return np.where(np.isnan(threshold_variables(rows)).any(axis=1), np.nan, total)

    def each(self, rows: Rows, models: Ints | slice = slice(None)) -> Floats:
        """The (m, n) predictions of the single models, or of some of them."""
        by = threshold_variables(rows).T[self.variable[models]]
        gamma = self.gamma[models]
        # These are new rows, since the training rows come as a `Design`.
        if not isinstance(rows, Design):
            gamma = _in_either_precision(gamma)
        low = rows.matrix.times(self.low[models])
        high = rows.matrix.times(self.high[models])
        return np.where(by <= gamma[:, None], low, high)


@stored("threshold reader")
@dataclass(frozen=True)
class ThresholdReader:
    """The `Reader` whose rows have a formula's columns, and a threshold variable."""

    recipe: Recipe
    by: str | None  # the threshold variable's name; None if it came as an array
    keywords: ClassVar[tuple[str, ...]] = ("by",)

    def read(self, newdata: object, more: Mapping[str, object]) -> Rows:
        if newdata is None:
            refuse_keywords(more, ())
        frame = self.recipe.frame_of(newdata)
        rows = self.recipe.rows_of(frame)
        by = more.get("by", self.by)
        if by is None:
            raise ArgumentError("`by` was an array, so new rows need theirs: predict(new, by=...).")
        return replace(rows, by=as_numbers(column_of(by, "by", frame), "by")[:, None])


def threshold_variables(rows: Rows) -> Floats:
    """The rows' (n, variables) threshold variables: one, or in `tar` one for each delay."""
    assert rows.by is not None
    return rows.by


def _in_either_precision(gamma: Floats) -> Floats:
    """The larger of each threshold's float32 and float64 forms, since new rows may have either.

    A float32 0.2 is a little more than a float64 0.2, and both belong at or below that threshold.
    """
    with np.errstate(over="ignore"):
        single = gamma.astype(np.float32)
    written = single.astype(str).astype(float)
    has_both = ((gamma == single) | (gamma == written)) & (single != np.round(single))
    return np.where(has_both, np.maximum(single, written), gamma)
