"""Fits every method on each training sample, and predicts its test rows."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints
from qavg.core.loss import constant_fit
from qavg.core.parallel.piece import as_piece, checkpoint
from qavg.core.parallel.runner import Runner
from qavg.data.calls import takes_series
from qavg.data.series import refuse_gaps
from qavg.ensemble.learners import blaming
from qavg.evaluation.job import Job
from qavg.exceptions import ArgumentError, DataError, DataWarning, _warn
from qavg.methods.threshold.algorithm import ThresholdFit
from qavg.methods.threshold.autoregression import TAR
from qavg.results.base import Result, model_of
from qavg.results.series import carry_on, follows_time
from qavg.results.target import check_target

ONE_SERIES = (
    "continues one series, but this backtest goes by date, as for a panel. Backtest each unit's "
    "rows alone, with their dates as the index; or give rq lags from add_lags(..., by='unit')."
)
_BROKEN_UP = "a random split breaks up a series. Use backtest."


class Trial(NamedTuple):
    """One training sample and its test rows, as positions among the usable rows."""

    name: str
    train: Ints | slice  # slices in the backtest of a series
    test: Ints | slice
    by_date: bool = False  # whether the rows go by the dates of a panel
    horizon: int = 1


class Outcome(NamedTuple):
    predictions: Floats  # (test rows, methods); NaN only where an effect is not known
    benchmark: float
    spreads: Floats  # (methods,): of the left-out residuals, if asked for


def run_trials(
    job: Job, trials: Sequence[Trial], tau: float | None, runner: Runner, spreads: bool = False
) -> list[Outcome]:
    return list(runner.spread(partial(_run_trial, job, tau, spreads), trials, "training samples"))


def _run_trial(job: Job, tau: float | None, with_spreads: bool, trial: Trial) -> Outcome:
    predictions = []
    spreads = []
    with as_piece():
        for name in job.methods:
            checkpoint()
            with blaming(name, trial.name):
                fit = _fit(job, trial, name, tau)
                predictions.append(_predict(job, trial, fit))
                if with_spreads:
                    spreads.append(_spread(fit, job.response.iloc[trial.train]))
    return Outcome(
        predictions=np.column_stack(predictions),
        benchmark=constant_fit(job.response.to_numpy()[trial.train], tau),
        spreads=np.array(spreads),
    )


def _fit(job: Job, trial: Trial, name: str, tau: float | None) -> object:
    method = job.methods[name]
    if not takes_series(method):
        fit = method(job.formulas[name], job.data.iloc[trial.train].copy(), tau)
        _warn_of_hidden_weights(fit)
    elif isinstance(trial.train, slice):
        fit = method(job.response.iloc[trial.train], tau)
    else:
        raise ArgumentError(_BROKEN_UP)
    check_target(fit, job.response.to_numpy()[trial.train], job.response.name, tau)
    return fit


def _predict(job: Job, trial: Trial, fit: Any) -> Floats:
    """`fit` is whatever the method returned, which may be another package's."""
    test = job.data.iloc[trial.test]
    if trial.by_date and hasattr(fit, "forecast"):
        raise ArgumentError(f"its result {ONE_SERIES}")
    if (
        isinstance(trial.train, slice)
        and isinstance(trial.test, slice)
        and hasattr(fit, "forecast")
    ):
        values = _continued(job, trial.train, trial.test, fit)
    elif follows_time(fit):
        raise ArgumentError(_BROKEN_UP)
    elif trial.horizon > 1 and not trial.by_date and not isinstance(fit, Result):
        # Alone, since a model that reads the responses of earlier test rows would see too far.
        values = np.concatenate([_flat(fit.predict(test.iloc[[row]])) for row in range(len(test))])
    else:
        values = _flat(fit.predict(test))
    invalid = ~np.isfinite(values) if job.effects is None else np.isinf(values)
    if len(values) != len(test) or invalid.any():
        raise DataError(
            f"it gave {np.isfinite(values).sum()} finite predictions for {len(test)} rows. Drop "
            "the rows that have a missing value in any column that it uses."
        )
    return values


def _flat(values: object) -> Floats:
    return np.asarray(values, float).reshape(-1)


def _continued(job: Job, train: slice, test: slice, fit: Any) -> Floats:
    """The forecasts of a model of the series, each from the responses known a horizon before."""
    horizon = test.start - train.stop + 1
    later = slice(train.stop, test.stop)
    response = job.response.to_numpy()[later]
    if follows_time(fit):
        return carry_on(model_of(fit), job.data.iloc[later], response, horizon)[horizon - 1 :]

    steps = int(job.rows[test.start] - job.rows[train.stop - 1])
    if test.stop == test.start + 1:
        return _flat(fit.forecast(steps))[-1:]
    model = model_of(fit) if isinstance(fit, Result) else None
    if model is None or not isinstance(model.method, TAR):
        raise ArgumentError(
            "its forecast() cannot be told of later responses. Use refit_every=1, or make the "
            "forecasts yourself and give them to score()."
        )
    skips = np.flatnonzero(np.diff(job.rows[train.stop - 1 : test.stop]) > 1)
    refuse_gaps(job.data.index[train.stop + skips].tolist())
    assert isinstance(model.fit, ThresholdFit)
    return model.method.carry_on(model.design, model.fit, response, horizon)


def _warn_of_hidden_weights(fit: object) -> None:
    """Only a partial shows its weights in time for their zeros to be left out of the scores."""
    if isinstance(fit, Result) and model_of(fit).design.weightless:
        _warn(
            "A method gives some rows a weight of 0, but such rows are still scored. Drop them, "
            "or name the weights in a partial, as in partial(rq, weights='w').",
            DataWarning,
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
    resid = fit.resid if left_out is None else response - left_out
    return float(np.nanstd(resid, ddof=1))
