"""Asks a result for all that a saved model keeps, and writes the file."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import pandas as pd

from qavg.core import checks
from qavg.core.limits import guard
from qavg.exceptions import StorageError
from qavg.model.model import AnyModel
from qavg.model.predictor import Predictor
from qavg.results.description import ModelDescription
from qavg.results.saving import disclosure
from qavg.results.saving.records import (
    ResultRecord,
    SavedInference,
    SavedOutcome,
    SaveOptions,
    outcome_of,
)
from qavg.results.summary import Summary
from qavg.storage import archive
from qavg.storage.archive import ArchiveContents, File

# The attributes that are kept, where a result has them. None has a value for each row.
_ATTRIBUTES = (
    "aic",
    "alpha",
    "average_weights",
    "bic",
    "bse",
    "candidates",
    "center",
    "criterion",
    "cv_loss",
    "decay",
    "decay_weights",
    "delay",
    "df_model",
    "df_resid",
    "edf",
    "gamma",
    "k",
    "llf",
    "model_weights",
    "nobs",
    "objective",
    "params",
    "params_path",
    "path",
    "penalty",
    "profile",
    "prsquared",
    "pvalues",
    "regime_params",
    "regime_sizes",
    "se",
    "selected",
    "size",
    "size_weights",
    "slope",
    "smooths",
    "thresholds",
    "tvalues",
)


class Reporting(Protocol):
    def summary(self) -> Summary: ...

    def tidy(self) -> pd.DataFrame: ...


def write(file: File, record: object) -> None:
    with guard():
        contents = _encoded(record)
        _check_readable(contents)
        archive.write(file, contents)


def _encoded(record: object) -> ArchiveContents:
    from qavg.storage.encode import encode  # here, so that a fit that is not saved starts sooner

    return encode(record)


def _check_readable(contents: ArchiveContents) -> None:
    """Now, while the fit is still there."""
    from qavg.storage.decode import decode

    try:
        decode(contents, lambda record: record)
    except StorageError as error:
        raise StorageError(
            "The model cannot be saved, since its file would not load. That is a fault in qavg; "
            "please report it. Until it is mended, pickle the result."
        ) from error


def take(
    result: Reporting,
    model: AnyModel,
    options: SaveOptions,
    *,
    about: ModelDescription,
    inference: SavedInference,
    interval_ends: Callable[[float], list[Predictor]],
) -> ResultRecord:
    if not options.reveal_rows:
        disclosure.refuse_thresholds(model.fit.revealed_rows)
    predictor = model.predictor
    if not options.intervals:
        _encoded(predictor)  # refuses what no file can hold, before the slow steps
    forecasts = _forecasts(result, options.steps)

    for level in [] if model.fit.tau is None else options.levels:
        if level not in options.intervals:
            options.intervals[level] = outcome_of(partial(interval_ends, level))
    public = [name for name in dir(type(result)) if not name.startswith("_")]
    kept = [name for name in public if name in _ATTRIBUTES]
    return ResultRecord(
        kind=type(result).__name__,
        tau=model.fit.tau,
        about=about,
        predictor=predictor,
        effects=model.design.recipe.effects,
        attributes={name: outcome_of(partial(getattr, result, name)) for name in kept},
        lacking=[name for name in public if name not in kept],
        summary=outcome_of(result.summary),
        tidy=outcome_of(result.tidy),
        inference=inference,
        intervals=options.intervals,
        forecasts=forecasts,
    )


def _forecasts(result: object, steps: int | None) -> SavedOutcome[pd.Series] | None:
    forecast = getattr(result, "forecast", None)
    if forecast is None:
        checks.unused("for a model that has no forecast()", steps=steps is not None)
        return None
    forecasts: SavedOutcome[pd.Series] = outcome_of(partial(forecast, steps or 1))
    if steps is not None and forecasts.error is not None:
        forecasts.given()  # they were asked for, so this is the time to say it
    return forecasts
