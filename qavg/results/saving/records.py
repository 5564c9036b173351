"""The records that stand for a result in a file, their options, and `write`, which saves one.

A file holds a `ResultRecord` or a `MultiResultRecord`. It has no training rows, so whatever needs
them is computed while saving. Each such value is kept as a `SavedOutcome`, with the warnings or the
error that computing it gave, and a loaded model replays those when it is asked for the value.

The names and fields of the `@stored` classes are the file format. When a file is read, a record
whose `is_sound` is false marks it as damaged. A "level" is the coverage of an interval, as 0.9.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeAlias, TypeVar, cast

import pandas as pd

from qavg import exceptions
from qavg.core import checks
from qavg.core.limits import guard
from qavg.core.stored import stored
from qavg.core.types import Quantile
from qavg.data.design.effects import EffectCoding
from qavg.exceptions import QavgError, QavgWarning, StorageError, _warn, _withheld
from qavg.inference.intervals import IntervalAdjustment
from qavg.model.predictor import Predictor
from qavg.model.series import SeriesForecaster
from qavg.results.description import ModelDescription
from qavg.results.inference import Coefficients
from qavg.results.summary import Summary
from qavg.storage import archive
from qavg.storage.archive import ArchiveContents, File

T = TypeVar("T", covariant=True)

Levels: TypeAlias = Quantile | Sequence[Quantile] | None

DEFAULT_LEVEL = 0.9


@stored("message")
class SavedMessage(NamedTuple):
    """One of this package's errors or warnings."""

    category: str  # the name of its class in `qavg.exceptions`
    text: str

    @staticmethod
    def of(problem: Exception) -> "SavedMessage":
        """Record an error or a warning under its nearest public class."""
        public = (cls for cls in type(problem).__mro__ if cls.__name__ in exceptions.__all__)
        return SavedMessage(next(public).__name__, str(problem))

    def is_sound(self) -> bool:
        return self.category in exceptions.__all__


@stored("answer")
@dataclass(frozen=True, kw_only=True)
class SavedOutcome(Generic[T]):
    """A value with its warnings, or else an error."""

    value: T | None = None
    warnings: tuple[SavedMessage, ...] = ()
    error: SavedMessage | None = None

    def replay(self) -> T:
        """Issue the warnings, and then raise the error or return the value."""
        for category, text in self.warnings:
            _warn(text, getattr(exceptions, category))
        if self.error is not None:
            raise getattr(exceptions, self.error.category)(self.error.text)
        return cast(T, self.value)


def outcome_of(compute: Callable[[], T]) -> SavedOutcome[T]:
    """Call `compute`, and record qavg's warnings and errors instead of raising them."""
    withheld: list[QavgWarning] = []
    token = _withheld.set(withheld)  # `_warn` now appends to this list, and issues nothing
    try:
        value = compute()
    except QavgError as error:
        return SavedOutcome(error=SavedMessage.of(error))
    finally:
        _withheld.reset(token)
    return SavedOutcome(value=value, warnings=tuple(dict.fromkeys(map(SavedMessage.of, withheld))))


Intervals: TypeAlias = dict[float, SavedOutcome[list[Predictor]]]  # the two ends, by level
# A model's forecasts, or what makes them; None unless it has `forecast`.
SavedForecasts: TypeAlias = SavedOutcome[pd.Series] | SeriesForecaster | None


@dataclass(frozen=True, kw_only=True)
class SaveOptions:
    """What `save` was asked to keep."""

    levels: list[float]  # the coverage of each prediction interval to keep
    steps: int | None  # the number of forecasts to keep; None for the default
    reveal_rows: bool
    # A cache of the prediction intervals. They do not depend on the quantile that was fitted, so
    # the first quantile to be saved fills it for the others.
    intervals: Intervals = field(default_factory=dict)
    forecasters: list[SeriesForecaster] = field(default_factory=list)  # likewise; at most one

    @staticmethod
    def of(levels: Levels, steps: int | None, reveal_rows: bool = False) -> "SaveOptions":
        """Check the arguments of `save`."""
        listed = list(levels) if checks.is_sequence(levels) else [levels]
        return SaveOptions(
            levels=[checks.fraction("levels", level) for level in listed if level is not None],
            steps=None if steps is None else checks.repeats("steps", steps),
            reveal_rows=checks.flag("reveal_rows", reveal_rows),
        )

    @property
    def is_default(self) -> bool:
        return self.levels == [DEFAULT_LEVEL] and self.steps is None


@stored("saved inference")
@dataclass(frozen=True, kw_only=True)
class SavedInference:
    """What a loaded regression needs for its confidence intervals, tests and bands."""

    df: int | None = None  # of the t distribution; None if the intervals are of another kind
    adjustment: IntervalAdjustment | None = None  # what se="auto" changes in the t intervals
    # Intervals of another kind, such as rank intervals, by alpha.
    conf_ints: dict[float, SavedOutcome[pd.DataFrame]] = field(default_factory=dict)
    covariance: SavedOutcome[pd.DataFrame] | None = None  # the frame of `cov_params`
    coefficients: SavedOutcome[Coefficients] | None = None  # for tests and bands
    # The columns of the design matrix that `coefficients` belong to, for `predict_band`.
    band_columns: SavedOutcome[list[int]] | None = None


@stored("result")
@dataclass(frozen=True, kw_only=True)
class ResultRecord:
    """A model at one quantile."""

    kind: str  # the name of its result's class
    tau: float | None
    about: ModelDescription
    predictor: Predictor
    effects: EffectCoding | None  # which coefficients are fixed effects
    attributes: dict[str, SavedOutcome[object]]  # the result's `_attributes_to_save`, by name
    lacking: list[str]  # the result's other public names, whose values are not in `attributes`
    summary: SavedOutcome[Summary]
    tidy: SavedOutcome[pd.DataFrame]
    inference: SavedInference
    intervals: Intervals
    forecasts: SavedForecasts


@stored("results")
@dataclass(frozen=True, kw_only=True)
class MultiResultRecord:
    """A model at several quantiles."""

    fits: list[ResultRecord]
    summary: SavedOutcome[Summary]
    never_crosses: bool  # whether forecasts are always sorted

    def is_sound(self) -> bool:
        return len(self.fits) > 0


def write(file: File, record: object) -> None:
    """Encode a record, check that it decodes, and write it to the file."""
    from qavg.storage.decode import decode  # here, as in `encoded`

    with guard():
        contents = encoded(record)
        try:  # a fault must show now, while the user still has the fit
            decode(contents, lambda decoded: decoded)
        except StorageError as error:
            raise StorageError(
                "The model cannot be saved, since its file would not load. That is a fault in "
                "qavg; please report it. Until it is mended, pickle the result."
            ) from error
        archive.write(file, contents)


def encoded(record: object) -> ArchiveContents:
    """The contents of a record's file. It raises StorageError for what no file can hold."""
    from qavg.storage.encode import encode  # here, so that a fit that is not saved starts sooner

    return encode(record)
