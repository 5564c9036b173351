"""Runs the trials at each quantile, and keeps the rows that every method can predict."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qavg.core import checks
from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.parallel.runner import Runner
from qavg.core.types import Quantile, Quantiles
from qavg.evaluation.effects import GroupLabels
from qavg.evaluation.job import EvaluationData
from qavg.evaluation.trial import Split
from qavg.evaluation.trials import SplitPredictions, run_splits
from qavg.exceptions import DataError, DataWarning, _warn
from qavg.results.model import Facts


class QuantileForecasts(NamedTuple):
    """At one quantile, with a row for each row that is scored."""

    predictions: Floats  # (rows, methods)
    benchmark: Floats
    spreads: Floats  # (rows, methods), or no columns if they were not asked for


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecasts:
    """The rows that are scored, trial after trial. They are the same at each quantile."""

    rows: Ints  # their positions among the usable rows
    trials: Ints  # the number of each one's trial
    at: dict[float | None, QuantileForecasts]
    left_out: int  # the test rows for which some effect was not known

    def facts(self) -> Facts:
        return [("Rows not scored", self.left_out)] if self.left_out else []


def forecast(
    job: EvaluationData,
    trials: Sequence[Split],
    tau: Quantile | Quantiles | None,
    runner: Runner,
    *,
    remedy: str,
    spreads_at: Collection[float] = (),
) -> Forecasts:
    """`remedy` ends the error that is raised if no row can be predicted."""
    levels = [None] if tau is None else checks.quantiles(tau)
    places = np.arange(len(job.data))
    wanted = sum(len(places[trial.test]) for trial in trials)
    trials = [_with_seen_groups(job, trial) for trial in trials]
    tests = [places[trial.test] for trial in trials]
    sizes = np.array([len(test) for test in tests])
    _require_rows(job, int(sizes.sum()), remedy)

    running = [trial for trial, size in zip(trials, sizes, strict=True) if size]
    stacked = {
        level: _stacked(run_splits(job, running, level, runner, level in spreads_at))
        for level in levels
    }
    lacking = [np.isnan(each.predictions).any(axis=1) for each in stacked.values()]
    is_seen = np.concatenate([_has_seen_levels(job, trial) for trial in running])
    _require_rows(job, int(is_seen.sum()), "Pool the rare levels, or train on more rows.")
    kept = np.flatnonzero(is_seen & ~np.any(lacking, axis=0))
    _require_rows(job, len(kept), "Check that the methods give predictions other than NaN.")
    _warn_of_left_out(job, wanted, seen=int(is_seen.sum()), scored=len(kept))
    return Forecasts(
        rows=np.concatenate(tests)[kept],
        trials=np.repeat(np.arange(len(trials)), sizes)[kept],
        at={level: _take(each, kept) for level, each in stacked.items()},
        left_out=wanted - len(kept),
    )


def _with_seen_groups(job: EvaluationData, trial: Split) -> Split:
    if job.effects is None:
        return trial
    seen = job.effects.seen(job.rows[trial.train], job.rows[trial.test])
    if seen.all():
        return trial
    return trial._replace(test=np.arange(len(job.data))[trial.test][seen])


def _has_seen_levels(job: EvaluationData, trial: Split) -> Mask:
    """For each test row. A fit predicts a level that it did not see as its first, by chance."""
    test = job.rows[trial.test]
    if job.factors is None:
        return np.ones(len(test), bool)
    return job.factors.seen(job.rows[trial.train], test)


def _stacked(outcomes: list[SplitPredictions]) -> QuantileForecasts:
    sizes = [len(outcome.predictions) for outcome in outcomes]
    return QuantileForecasts(
        predictions=np.vstack([outcome.predictions for outcome in outcomes]),
        benchmark=np.repeat([outcome.benchmark for outcome in outcomes], sizes),
        spreads=np.repeat([outcome.spreads for outcome in outcomes], sizes, axis=0),
    )


def _take(predicted: QuantileForecasts, rows: Ints) -> QuantileForecasts:
    if len(rows) == len(predicted.benchmark):  # spares a copy
        return predicted
    return QuantileForecasts(
        predictions=predicted.predictions[rows],
        benchmark=predicted.benchmark[rows],
        spreads=predicted.spreads[rows],
    )


def _factors(job: EvaluationData) -> str:
    factors = GroupLabels.joined([job.effects, job.factors])
    assert factors is not None  # without any, every test row is predicted
    return " or ".join(map(repr, factors.names))


def _require_rows(job: EvaluationData, count: int, remedy: str) -> None:
    if not count:
        raise DataError(
            f"No row is left to score: for each, the training rows do not give its effect of "
            f"{_factors(job)}. {remedy}"
        )


def _warn_of_left_out(job: EvaluationData, wanted: int, seen: int, scored: int) -> None:
    if scored == wanted:
        return
    causes = []
    if seen < wanted:
        causes.append(f"for {wanted - seen}, the group of {_factors(job)} has no training row")
    if scored < seen:
        causes.append(f"for {seen - scored}, a method predicted NaN, as for unconnected groups")
    _warn(
        f"{wanted - scored} of {wanted} test rows are left out of the scores of all methods and of "
        f"the benchmark: {'; '.join(causes)}. To score them, pool or leave out such groups.",
        DataWarning,
    )
