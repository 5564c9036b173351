"""Runs the trials at each quantile, and keeps the rows that every method can predict.

A backtest's forecasts of the mean beyond a quantile, from those of a few other quantiles.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.parallel.runner import Runner
from qavg.core.types import Quantile, Quantiles
from qavg.evaluation.splitting.data import EvaluationData, GroupLabels
from qavg.evaluation.splitting.splits import Split, SplitPredictions, run_splits
from qavg.exceptions import DataError, DataWarning, _warn
from qavg.model.model import Facts
from qavg.results.distribution.distribution import expected_shortfall

_BEYOND = (0.3, 0.1)  # shares of the tail; a normal's or a t(4)'s shortfall is then right to 2%
# The fits beyond rest on few rows, and often cross. A tail is taken to be no thinner than this
# share of an exponential one through a quantile nearer the centre; a normal's share is about 0.75.
_THINNEST = 0.6
_WIDER = 4  # that quantile's tail is so many times as large,
_WIDEST = 0.25  # or larger by this


class QuantileForecasts(NamedTuple):
    """At one quantile, with a row for each row that is scored."""

    predictions: Floats  # (rows, methods)
    benchmark: Floats
    scales: Floats  # (rows, methods), or no columns if they were not asked for


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecasts:
    """The rows that are scored, trial after trial. They are the same at each quantile."""

    rows: Ints  # their positions among the usable rows
    splits: Ints  # the number of each one's trial
    at: dict[float | None, QuantileForecasts]
    left_out: int  # the test rows for which some effect was not known

    def facts(self) -> Facts:
        return [("Rows not scored", self.left_out)] if self.left_out else []


def forecast(
    evaluation: EvaluationData,
    splits: Sequence[Split],
    tau: Quantile | Quantiles | None,
    runner: Runner,
    *,
    remedy: str,
    scales_at: Collection[float] = (),
) -> Forecasts:
    """`remedy` ends the error that is raised if no row can be predicted."""
    levels = [None] if tau is None else checks.quantiles(tau)
    places = np.arange(len(evaluation.data))
    wanted = sum(len(places[split.test]) for split in splits)
    splits = [_with_seen_groups(evaluation, split) for split in splits]
    tests = [places[split.test] for split in splits]
    sizes = np.array([len(test) for test in tests])
    _require_rows(evaluation, int(sizes.sum()), remedy)

    running = [split for split, size in zip(splits, sizes, strict=True) if size]
    stacked = {
        level: _stacked(run_splits(evaluation, running, level, runner, level in scales_at))
        for level in levels
    }
    lacking = [np.isnan(each.predictions).any(axis=1) for each in stacked.values()]
    is_seen = np.concatenate([_has_seen_levels(evaluation, split) for split in running])
    _require_rows(evaluation, int(is_seen.sum()), "Pool the rare levels, or train on more rows.")
    kept = np.flatnonzero(is_seen & ~np.any(lacking, axis=0))
    _require_rows(evaluation, len(kept), "Check that the methods give predictions other than NaN.")
    _warn_of_left_out(evaluation, wanted, seen=int(is_seen.sum()), scored=len(kept))
    return Forecasts(
        rows=np.concatenate(tests)[kept],
        splits=np.repeat(np.arange(len(splits)), sizes)[kept],
        at={level: _take(each, kept) for level, each in stacked.items()},
        left_out=wanted - len(kept),
    )


def _with_seen_groups(evaluation: EvaluationData, split: Split) -> Split:
    if evaluation.effects is None:
        return split
    seen = evaluation.effects.seen(evaluation.rows[split.train], evaluation.rows[split.test])
    if seen.all():
        return split
    return split._replace(test=np.arange(len(evaluation.data))[split.test][seen])


def _has_seen_levels(evaluation: EvaluationData, split: Split) -> Mask:
    """For each test row. A fit predicts a level that it did not see as its first, by chance."""
    test = evaluation.rows[split.test]
    if evaluation.factors is None:
        return np.ones(len(test), bool)
    return evaluation.factors.seen(evaluation.rows[split.train], test)


def _stacked(outcomes: list[SplitPredictions]) -> QuantileForecasts:
    sizes = [len(outcome.predictions) for outcome in outcomes]
    return QuantileForecasts(
        predictions=np.vstack([outcome.predictions for outcome in outcomes]),
        benchmark=np.repeat([outcome.benchmark for outcome in outcomes], sizes),
        scales=np.repeat([outcome.scales for outcome in outcomes], sizes, axis=0),
    )


def _take(predicted: QuantileForecasts, rows: Ints) -> QuantileForecasts:
    if len(rows) == len(predicted.benchmark):  # spares a copy
        return predicted
    return QuantileForecasts(
        predictions=predicted.predictions[rows],
        benchmark=predicted.benchmark[rows],
        scales=predicted.scales[rows],
    )


def _factors(evaluation: EvaluationData) -> str:
    factors = GroupLabels.joined([evaluation.effects, evaluation.factors])
    assert factors is not None  # without any, every test row is predicted
    return " or ".join(map(repr, factors.names))


def _require_rows(evaluation: EvaluationData, count: int, remedy: str) -> None:
    if not count:
        raise DataError(
            f"No row is left to score: for each, the training rows do not give its effect of "
            f"{_factors(evaluation)}. {remedy}"
        )


def _warn_of_left_out(evaluation: EvaluationData, wanted: int, seen: int, scored: int) -> None:
    if scored == wanted:
        return
    causes = []
    if seen < wanted:
        causes.append(
            f"for {wanted - seen}, the group of {_factors(evaluation)} has no training row"
        )
    if scored < seen:
        causes.append(f"for {seen - scored}, a method predicted NaN, as for unconnected groups")
    _warn(
        f"{wanted - scored} of {wanted} test rows are left out of the scores of all methods and of "
        f"the benchmark: {'; '.join(causes)}. To score them, pool or leave out such groups.",
        DataWarning,
    )


class ShortfallLevels(NamedTuple):
    inner: float
    tau: float
    outer: list[float]

    @staticmethod
    def about(tau: float) -> "ShortfallLevels":
        tail = min(tau, 1 - tau)
        tails = [min(_WIDER * tail, tail + _WIDEST), *(share * tail for share in _BEYOND)]
        levels = [round(1 - each if tau > 0.5 else each, checks.TAU_DIGITS) for each in tails]
        inner, *outer = checks.quantiles(levels)
        return ShortfallLevels(inner=inner, tau=tau, outer=outer)


def shortfall_levels(taus: list[float]) -> list[float]:
    """All that have to be fitted."""
    each = map(ShortfallLevels.about, taus)
    return sorted({level for own in each for level in (own.inner, own.tau, *own.outer)})


def shortfall_gaps(at: Mapping[float | None, QuantileForecasts], tau: float) -> Floats:
    """The (rows, methods) expected shortfalls less the quantiles."""
    inner, _, outer = ShortfallLevels.about(tau)
    quantile = at[tau].predictions
    fitted = np.array([at[level].predictions for level in (tau, *outer)])
    means = [expected_shortfall(pd.DataFrame(own, columns=[tau, *outer]), tau) for own in fitted.T]

    side = 1 if tau > 0.5 else -1
    tails = (1 - inner) / (1 - tau) if tau > 0.5 else inner / tau
    exponential = side * (quantile - at[inner].predictions) / np.log(tails)
    integrated = side * (np.column_stack(means) - quantile)
    return np.asarray(side * np.maximum(integrated, _THINNEST * exponential))
