"""One training sample, and how its fit predicts the test rows without seeing their responses.

Fits every method on each training sample, and predicts its test rows.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints
from qavg.core.loss import constant_fit, gross_excess
from qavg.core.parallel.runner import Runner
from qavg.core.parallel.tasks import as_piece, checkpoint
from qavg.data.entry_point import takes_series
from qavg.ensemble.learners import blaming
from qavg.evaluation.splitting.data import EvaluationData
from qavg.exceptions import ArgumentError, DataError
from qavg.model.series import forward
from qavg.results.fitted.base import Result, check_target
from qavg.results.fitted.series import follows_time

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


def predict(evaluation: EvaluationData, split: Split, fit: Any) -> Floats:
    """`fit` is whatever the method returned, which may be another package's."""
    test = evaluation.data.iloc[split.test]
    if split.by_date and hasattr(fit, "forecast"):
        raise ArgumentError(f"its result {ONE_SERIES}")
    if (
        isinstance(split.train, slice)
        and isinstance(split.test, slice)
        and hasattr(fit, "forecast")
    ):
        values = _continued(evaluation, split.train, split.test, fit)
    elif follows_time(fit):
        raise ArgumentError(BROKEN_UP)
    elif split.horizon > 1 and not split.by_date and not isinstance(fit, Result):
        # Alone, since a model that reads the responses of earlier test rows would see too far.
        values = np.concatenate([_flat(fit.predict(test.iloc[[row]])) for row in range(len(test))])
    else:
        values = _flat(
            fit._predict_observed(test) if isinstance(fit, Result) else fit.predict(test)
        )
    invalid = ~np.isfinite(values) if evaluation.effects is None else np.isinf(values)
    if len(values) != len(test) or invalid.any():
        raise DataError(
            f"it gave {np.isfinite(values).sum()} finite predictions for {len(test)} rows. Drop "
            "the rows that have a missing value in any column that it uses."
        )
    return values


def _flat(values: object) -> Floats:
    return np.asarray(values, float).reshape(-1)


def _continued(evaluation: EvaluationData, train: slice, test: slice, fit: Any) -> Floats:
    """The forecasts of a model of the series, each from the responses known a horizon before."""
    assert evaluation.ticks is not None
    horizon = test.start - train.stop + 1
    later = slice(train.stop, test.stop)
    steps = evaluation.ticks[later] - evaluation.ticks[train.stop - 1]
    if follows_time(fit):
        response = evaluation.response.to_numpy()[later]
        return forward(fit._model, evaluation.data.iloc[later], response, steps, horizon)[
            horizon - 1 :
        ]
    if test.stop > test.start + 1:
        raise ArgumentError(
            "its forecast() cannot be told of later responses. Use refit_every=1, or make the "
            "forecasts yourself and give them to score()."
        )
    return _flat(fit.forecast(int(steps[-1])))[-1:]


class SplitPredictions(NamedTuple):
    predictions: Floats  # (test rows, methods); NaN only where an effect is not known
    benchmark: float
    scales: Floats  # (methods,): of the left-out residuals, if asked for


def run_splits(
    evaluation: EvaluationData,
    splits: Sequence[Split],
    tau: float | None,
    runner: Runner,
    scales: bool = False,
) -> list[SplitPredictions]:
    return list(
        runner.spread(partial(_run_split, evaluation, tau, scales), splits, "training samples")
    )


def _run_split(
    evaluation: EvaluationData, tau: float | None, with_scales: bool, split: Split
) -> SplitPredictions:
    predictions = []
    scales = []
    with as_piece():
        for name in evaluation.methods:
            checkpoint()
            with blaming(name, split.name):
                fit = _fit(evaluation, split, name, tau)
                predictions.append(predict(evaluation, split, fit))
                if with_scales:
                    scales.append(_residual_scale(fit, _response(evaluation, split, name)))
    return SplitPredictions(
        predictions=np.column_stack(predictions),
        benchmark=constant_fit(evaluation.response.to_numpy()[split.train], tau),
        scales=np.array(scales),
    )


def _fit(evaluation: EvaluationData, split: Split, name: str, tau: float | None) -> object:
    method = evaluation.methods[name]
    if not takes_series(method):
        fit = method(evaluation.formulas[name], evaluation.data.iloc[split.train].copy(), tau)
        _refuse_hidden_weights(fit)
    elif isinstance(split.train, slice):
        fit = method(_response(evaluation, split, name), tau)
    else:
        raise ArgumentError(BROKEN_UP)
    check_target(fit, evaluation.response.to_numpy()[split.train], evaluation.response.name, tau)
    return fit


def _response(evaluation: EvaluationData, split: Split, name: str) -> pd.Series:
    """Of the training rows. A method of one series gets them as consecutive values."""
    response = evaluation.response.iloc[split.train]
    return response.reset_index(drop=True) if takes_series(evaluation.methods[name]) else response


def _refuse_hidden_weights(fit: object) -> None:
    """Only a partial shows its weights in time for their zeros to be left out of the scores."""
    if isinstance(fit, Result) and fit._model.design.weightless:
        raise DataError(
            "it gives some rows a weight of 0, but such rows would still be scored. Drop them, or "
            "name the weights in a partial, as in partial(rq, weights='w')."
        )


def _residual_scale(fit: Any, response: pd.Series) -> float:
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
