"""The records at the top of a saved model, and the options that say what goes into them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import pandas as pd

from qavg.core import checks
from qavg.core.stored import stored
from qavg.core.types import Quantile
from qavg.data.effects import EffectCoding
from qavg.inference.intervals import Adjustment
from qavg.results.about import About
from qavg.results.estimates import Coefficients
from qavg.results.predictor import Predictor
from qavg.results.saving.answers import Answer
from qavg.results.summary import Summary

Levels: TypeAlias = Quantile | Sequence[Quantile] | None
Intervals: TypeAlias = dict[float, Answer[list[Predictor]]]  # the two ends, by level

USUAL_LEVEL = 0.9
USUAL_ALPHA = 0.05


@dataclass(frozen=True, kw_only=True)
class Keeping:
    """What `save` was asked to keep."""

    levels: list[float]
    steps: int | None
    reveal_rows: bool
    # Filled at the first quantile, since a model's intervals are the same at all.
    intervals: Intervals = field(default_factory=dict)

    @staticmethod
    def of(levels: Levels, steps: int | None, reveal_rows: bool = False) -> "Keeping":
        given = list(levels) if checks.is_sequence(levels) else [levels]
        return Keeping(
            levels=[checks.fraction("levels", level) for level in given if level is not None],
            steps=None if steps is None else checks.repeats("steps", steps),
            reveal_rows=checks.flag("reveal_rows", reveal_rows),
        )

    @property
    def is_usual(self) -> bool:
        return self.levels == [USUAL_LEVEL] and self.steps is None


@stored("saved inference")
@dataclass(frozen=True, kw_only=True)
class SavedInference:
    """What gives a regression's confidence intervals, tests and bands."""

    df: int | None = None  # of the t distribution; None if the intervals are of another kind
    adjustment: Adjustment | None = None  # for each of `params`
    conf_ints: dict[float, Answer[pd.DataFrame]] = field(default_factory=dict)  # those, by alpha
    covariance: Answer[pd.DataFrame] | None = None
    coefficients: Answer[Coefficients] | None = None
    band_columns: Answer[list[int]] | None = None  # of the model matrix, for those coefficients


@stored("result")
@dataclass(frozen=True, kw_only=True)
class Saved:
    """A model at one quantile."""

    kind: str  # the name of its result's class
    tau: float | None
    about: About
    predictor: Predictor
    effects: EffectCoding | None
    attributes: dict[str, Answer[object]]
    lacking: list[str]  # the result's other public names
    summary: Answer[Summary]
    tidy: Answer[pd.DataFrame]
    inference: SavedInference
    intervals: Intervals
    forecasts: Answer[pd.Series] | None


@stored("results")
@dataclass(frozen=True, kw_only=True)
class SavedMany:
    """A model at several quantiles."""

    fits: list[Saved]
    summary: Answer[Summary]
    never_crosses: bool

    def is_sound(self) -> bool:
        return len(self.fits) > 0
