"""One training sample, and how its fit predicts the test rows without seeing their responses."""

from typing import Any, NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.evaluation.job import EvaluationData
from qavg.exceptions import ArgumentError, DataError
from qavg.results.base import Result, model_of, predict_recorded
from qavg.results.series import follows_time, forward

ONE_SERIES = (
    "continues one series, but this backtest goes by date, as for a panel. Backtest each unit's "
    "rows alone; or give rq lags from add_lags(..., time='date', by='unit')."
)
BROKEN_UP = "a random split breaks up a series. Use backtest."


class Split(NamedTuple):
    """One training sample and its test rows, as positions among the usable rows."""

    name: str
    train: Ints | slice  # slices in the backtest of a series
    test: Ints | slice
    by_date: bool = False  # whether the rows go by the dates of a panel
    horizon: int = 1


def predict(job: EvaluationData, trial: Split, fit: Any) -> Floats:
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
        raise ArgumentError(BROKEN_UP)
    elif trial.horizon > 1 and not trial.by_date and not isinstance(fit, Result):
        # Alone, since a model that reads the responses of earlier test rows would see too far.
        values = np.concatenate([_flat(fit.predict(test.iloc[[row]])) for row in range(len(test))])
    else:
        values = _flat(
            predict_recorded(fit, test) if isinstance(fit, Result) else fit.predict(test)
        )
    invalid = ~np.isfinite(values) if job.effects is None else np.isinf(values)
    if len(values) != len(test) or invalid.any():
        raise DataError(
            f"it gave {np.isfinite(values).sum()} finite predictions for {len(test)} rows. Drop "
            "the rows that have a missing value in any column that it uses."
        )
    return values


def _flat(values: object) -> Floats:
    return np.asarray(values, float).reshape(-1)


def _continued(job: EvaluationData, train: slice, test: slice, fit: Any) -> Floats:
    """The forecasts of a model of the series, each from the responses known a horizon before."""
    assert job.ticks is not None
    horizon = test.start - train.stop + 1
    later = slice(train.stop, test.stop)
    steps = job.ticks[later] - job.ticks[train.stop - 1]
    if follows_time(fit):
        response = job.response.to_numpy()[later]
        return forward(model_of(fit), job.data.iloc[later], response, steps, horizon)[horizon - 1 :]
    if test.stop > test.start + 1:
        raise ArgumentError(
            "its forecast() cannot be told of later responses. Use refit_every=1, or make the "
            "forecasts yourself and give them to score()."
        )
    return _flat(fit.forecast(int(steps[-1])))[-1:]
