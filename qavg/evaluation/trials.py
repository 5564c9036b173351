"""Fits every method on each training sample, and predicts its test rows."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.core.loss import constant_fit, gross_excess
from qavg.core.parallel.piece import as_piece, checkpoint
from qavg.core.parallel.runner import Runner
from qavg.data.calls import takes_series
from qavg.ensemble.learners import blaming
from qavg.evaluation.job import EvaluationData
from qavg.evaluation.trial import BROKEN_UP, Split, predict
from qavg.exceptions import ArgumentError, DataError
from qavg.results.base import Result, model_of
from qavg.results.target import check_target


class SplitPredictions(NamedTuple):
    predictions: Floats  # (test rows, methods); NaN only where an effect is not known
    benchmark: float
    spreads: Floats  # (methods,): of the left-out residuals, if asked for


def run_splits(
    job: EvaluationData,
    trials: Sequence[Split],
    tau: float | None,
    runner: Runner,
    spreads: bool = False,
) -> list[SplitPredictions]:
    return list(runner.spread(partial(_run_trial, job, tau, spreads), trials, "training samples"))


def _run_trial(
    job: EvaluationData, tau: float | None, with_spreads: bool, trial: Split
) -> SplitPredictions:
    predictions = []
    spreads = []
    with as_piece():
        for name in job.methods:
            checkpoint()
            with blaming(name, trial.name):
                fit = _fit(job, trial, name, tau)
                predictions.append(predict(job, trial, fit))
                if with_spreads:
                    spreads.append(_spread(fit, _response(job, trial, name)))
    return SplitPredictions(
        predictions=np.column_stack(predictions),
        benchmark=constant_fit(job.response.to_numpy()[trial.train], tau),
        spreads=np.array(spreads),
    )


def _fit(job: EvaluationData, trial: Split, name: str, tau: float | None) -> object:
    method = job.methods[name]
    if not takes_series(method):
        fit = method(job.formulas[name], job.data.iloc[trial.train].copy(), tau)
        _refuse_hidden_weights(fit)
    elif isinstance(trial.train, slice):
        fit = method(_response(job, trial, name), tau)
    else:
        raise ArgumentError(BROKEN_UP)
    check_target(fit, job.response.to_numpy()[trial.train], job.response.name, tau)
    return fit


def _response(job: EvaluationData, trial: Split, name: str) -> pd.Series:
    """Of the training rows. A method of one series gets them as consecutive values."""
    response = job.response.iloc[trial.train]
    return response.reset_index(drop=True) if takes_series(job.methods[name]) else response


def _refuse_hidden_weights(fit: object) -> None:
    """Only a partial shows its weights in time for their zeros to be left out of the scores."""
    if isinstance(fit, Result) and model_of(fit).design.weightless:
        raise DataError(
            "it gives some rows a weight of 0, but such rows would still be scored. Drop them, or "
            "name the weights in a partial, as in partial(rq, weights='w')."
        )


def _spread(fit: Any, response: pd.Series) -> float:
    """The standard deviation of the left-out residuals, or of the plain ones if there are none."""
    left_out = getattr(fit, "cv_predictions", None)
    is_other_rows = isinstance(left_out, pd.Series) and not left_out.index.equals(response.index)
    if is_other_rows and not response.index.is_unique:
        raise DataError(
            "it did not use all its training rows, and their labels repeat, so adaptive=True "
            "cannot match its residuals. Use reset_index() first."
        )
    resid = np.asarray(fit.resid if left_out is None else response - left_out, float)
    known = resid[~np.isnan(resid)]
    return float(np.std(known - gross_excess(known - np.median(known)), ddof=1))
