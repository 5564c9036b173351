"""The records at the top of a saved model, and the options that say what goes into them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import pandas as pd

from qavg.core import checks
from qavg.core.stored import stored
from qavg.core.types import Quantile
from qavg.data.effects import EffectCoding
from qavg.inference.intervals import IntervalAdjustment
from qavg.results.about import ModelDescription
from qavg.results.estimates import Coefficients
from qavg.results.predictor import Predictor
from qavg.results.saving.answers import SavedOutcome
from qavg.results.summary import Summary

Levels: TypeAlias = Quantile | Sequence[Quantile] | None
Intervals: TypeAlias = dict[float, SavedOutcome[list[Predictor]]]  # the two ends, by level

DEFAULT_LEVEL = 0.9
DEFAULT_ALPHA = 0.05


@dataclass(frozen=True, kw_only=True)
class SaveOptions:
    """What `save` was asked to keep."""

    levels: list[float]
    steps: int | None
    reveal_rows: bool
    # Filled at the first quantile, since a model's intervals are the same at all.
    intervals: Intervals = field(default_factory=dict)

    @staticmethod
    def of(levels: Levels, steps: int | None, reveal_rows: bool = False) -> "SaveOptions":
        given = list(levels) if checks.is_sequence(levels) else [levels]
        return SaveOptions(
            levels=[checks.fraction("levels", level) for level in given if level is not None],
            steps=None if steps is None else checks.repeats("steps", steps),
            reveal_rows=checks.flag("reveal_rows", reveal_rows),
        )

    @property
    def is_usual(self) -> bool:
        return self.levels == [DEFAULT_LEVEL] and self.steps is None


@stored("saved inference")
@dataclass(frozen=True, kw_only=True)
class SavedInference:
    """What gives a regression's confidence intervals, tests and bands."""

    df: int | None = None  # of the t distribution; None if the intervals are of another kind
    adjustment: IntervalAdjustment | None = None  # for each of `params`
    conf_ints: dict[float, SavedOutcome[pd.DataFrame]] = field(
        default_factory=dict
    )  # those, by alpha
    covariance: SavedOutcome[pd.DataFrame] | None = None
    coefficients: SavedOutcome[Coefficients] | None = None
    band_columns: SavedOutcome[list[int]] | None = (
        None  # of the model matrix, for those coefficients
    )


@stored("result")
@dataclass(frozen=True, kw_only=True)
class ResultRecord:
    """A model at one quantile."""

    kind: str  # the name of its result's class
    tau: float | None
    about: ModelDescription
    predictor: Predictor
    effects: EffectCoding | None
    attributes: dict[str, SavedOutcome[object]]
    lacking: list[str]  # the result's other public names
    summary: SavedOutcome[Summary]
    tidy: SavedOutcome[pd.DataFrame]
    inference: SavedInference
    intervals: Intervals
    forecasts: SavedOutcome[pd.Series] | None


@stored("results")
@dataclass(frozen=True, kw_only=True)
class MultiResultRecord:
    """A model at several quantiles."""

    fits: list[ResultRecord]
    summary: SavedOutcome[Summary]
    never_crosses: bool

    def is_sound(self) -> bool:
        return len(self.fits) > 0
