"""Collects the out-of-sample predictions of all splits, at each quantile.

`forecast` runs the splits in parallel and stacks their predictions. It keeps only the test rows
that every method can predict at every quantile, so that all scores are on the same rows. A row is
lost if its level of a factor, or its group of a fixed effect, is not in the training sample.

`shortfall_levels` and `shortfall_gaps` serve ``backtest(shortfall=True)``, which derives the
expected shortfall from the forecasts of a few more quantiles.

The expected shortfall is the mean of the response beyond its tau-quantile. For it, one "inner"
quantile is fitted nearer the centre than tau, and two "outer" ones further into the tail. In the
code, a `level` is a quantile, or None for the mean. The "usable" rows are those of
`EvaluationData`, which are complete in every formula.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.parallel.runner import Runner
from qavg.core.types import Quantile, Quantiles
from qavg.evaluation.splitting.data import EvaluationData, GroupCodes
from qavg.evaluation.splitting.splits import Split, SplitPredictions, run_split
from qavg.exceptions import DataError, DataWarning, _warn
from qavg.model.model import Facts
from qavg.results.distribution.distribution import expected_shortfall

# The tail probabilities of the two outer quantiles, as shares of that of tau. With these, the
# shortfall of a normal or a t(4) distribution is right to 2%.
_OUTER_SHARES = (0.3, 0.1)
# The tail probability of the inner quantile is 4 times that of tau, but at most 0.25 more.
_INNER_FACTOR = 4
_INNER_MOST_ADDED = 0.25
# The gap from quantile to shortfall is at least this share of an exponential tail's gap. For a
# normal distribution, the share is about 0.75.
_THINNEST = 0.6


class QuantileForecasts(NamedTuple):
    """The predictions at one quantile, with an entry for each row that is scored."""

    predictions: Floats  # (rows, methods)
    benchmark: Floats  # (rows,): the quantile, or the mean, of the row's training sample
    scales: Floats  # (rows, methods): residual standard deviations; no columns unless asked for


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecasts:
    """The predictions of the scored rows, split after split. All quantiles have the same rows."""

    rows: Ints  # (rows,): their positions among the usable rows
    splits: Ints  # (rows,): the number of each one's split
    at: dict[float | None, QuantileForecasts]  # by quantile; the key None is for the mean
    left_out: int  # the number of test rows that could not be scored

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
    """Run every split at each quantile, and keep the test rows that all methods can predict.

    `remedy` ends the error that is raised if no test row's fixed effects are in its training
    sample. `scales_at` are the quantiles at which the residuals' standard deviations are wanted.
    """
    levels: Sequence[float | None] = [None] if tau is None else checks.quantiles(tau)
    places = np.arange(len(evaluation.data))
    wanted = sum(len(places[split.test]) for split in splits)
    splits = [_with_seen_groups(evaluation, split) for split in splits]
    tests = [places[split.test] for split in splits]
    sizes = np.array([len(test) for test in tests])
    _require_rows(evaluation, int(sizes.sum()), remedy)

    running = [split for split, size in zip(splits, sizes, strict=True) if size]
    run = partial(run_split, evaluation, levels, scales_at)
    by_split = list(runner.distribute(run, running, "training samples"))
    stacked = dict(zip(levels, map(_stacked, zip(*by_split, strict=True)), strict=True))
    lacking = [np.isnan(each.predictions).any(axis=1) for each in stacked.values()]
    lacking.append(np.isnan(evaluation.outcomes[np.concatenate(tests)]))
    # A fit would predict an unseen level of a factor as if it were the first level.
    seen_by_split = [_is_seen(evaluation.factors, evaluation.rows, split) for split in running]
    is_seen = np.concatenate(seen_by_split)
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
    """Drop the test rows whose group of some fixed effect has no training row."""
    seen = _is_seen(evaluation.effects, evaluation.rows, split)
    if seen.all():
        return split
    return split._replace(test=np.arange(len(evaluation.data))[split.test][seen])


def _is_seen(factors: GroupCodes, rows: Ints, split: Split) -> Mask:
    """For each test row, whether its group of every factor has a training row.

    `rows` are the positions of the usable rows in the data as given.
    """
    test = rows[split.test]
    is_seen = np.ones(len(test), bool)
    for codes in factors.values():
        is_seen &= np.isin(codes[test], codes[rows[split.train]])
    return is_seen


def _stacked(outcomes: Sequence[SplitPredictions]) -> QuantileForecasts:
    """Join the splits' predictions, repeating a split's benchmark and scales for its rows."""
    sizes = [len(outcome.predictions) for outcome in outcomes]
    return QuantileForecasts(
        predictions=np.vstack([outcome.predictions for outcome in outcomes]),
        benchmark=np.repeat([outcome.benchmark for outcome in outcomes], sizes),
        scales=np.repeat([outcome.scales for outcome in outcomes], sizes, axis=0),
    )


def _take(predicted: QuantileForecasts, rows: Ints) -> QuantileForecasts:
    if len(rows) == len(predicted.benchmark):  # spares a copy
        return predicted
    return QuantileForecasts._make(field[rows] for field in predicted)


def _factor_names(evaluation: EvaluationData) -> str:
    return " or ".join(map(repr, evaluation.effects | evaluation.factors))


def _require_rows(evaluation: EvaluationData, count: int, remedy: str) -> None:
    if not count:
        raise DataError(
            f"No row is left to score: for each, the training rows do not give its effect of "
            f"{_factor_names(evaluation)}. {remedy}"
        )


def _warn_of_left_out(evaluation: EvaluationData, wanted: int, seen: int, scored: int) -> None:
    """Of `wanted` test rows, `seen` had their groups in training, and `scored` no NaN either."""
    if scored == wanted:
        return
    causes = []
    if seen < wanted:
        causes.append(
            f"for {wanted - seen}, the group of {_factor_names(evaluation)} has no training row"
        )
    if scored < seen:
        nan = "a method predicted NaN, as for unconnected groups or a series that had not begun"
        gap = "" if evaluation.sums is None else ", or the sum lacks a period"
        causes.append(f"for {seen - scored}, {nan}{gap}")
    _warn(
        f"{wanted - scored} of {wanted} test rows are left out of the scores of all methods and of "
        f"the benchmark: {'; '.join(causes)}. To score them, pool or leave out such groups.",
        DataWarning,
    )


def shortfall_levels(taus: list[float]) -> list[float]:
    """All the quantiles that must be fitted to forecast `taus` and their expected shortfalls."""
    return sorted({level for tau in taus for level in (tau, *_auxiliary_levels(tau))})


def shortfall_gaps(at: Mapping[float | None, QuantileForecasts], tau: float) -> Floats:
    """Return the (rows, methods) expected shortfalls less the forecasts of the `tau`-quantile.

    The shortfall is the tail mean of the distribution through `tau` and the two outer quantiles.
    But the outer fits rest on few rows, and often cross. So the gap is at least `_THINNEST` times
    that of an exponential tail through the inner quantile and `tau`.
    """
    inner, *outer = _auxiliary_levels(tau)
    quantile = at[tau].predictions
    fitted = np.array([at[level].predictions for level in (tau, *outer)])
    means = [
        expected_shortfall(pd.DataFrame(each, columns=[tau, *outer]), tau) for each in fitted.T
    ]

    side = 1 if tau > 0.5 else -1
    tail_ratio = (1 - inner) / (1 - tau) if tau > 0.5 else inner / tau
    # In an exponential tail, the gap equals the scale, which two quantiles determine.
    exponential = side * (quantile - at[inner].predictions) / np.log(tail_ratio)
    integrated = side * (np.column_stack(means) - quantile)
    return np.asarray(side * np.maximum(integrated, _THINNEST * exponential))


def _auxiliary_levels(tau: float) -> list[float]:
    """One quantile nearer the centre than `tau`, and then two further out in its tail."""
    tail = min(tau, 1 - tau)
    inner = min(_INNER_FACTOR * tail, tail + _INNER_MOST_ADDED)
    tails = [inner, *(share * tail for share in _OUTER_SHARES)]
    levels = [round(1 - each if tau > 0.5 else each, checks.TAU_DIGITS) for each in tails]
    return checks.quantiles(levels)
