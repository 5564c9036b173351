"""Fitting many candidate quantile regressions, with their left-out predictions.

`fit_all` splits the candidates into batches (`batch_slices`), and runs `fit_batch` on each in
parallel. Leave-one-out predictions come from the solver's warm-started refits. A method whose
search depends on every response uses `refit_without_each` instead.

The last functions estimate how long leave-one-out would take, in order to choose folds, warn or
refuse. A dense refit looks at a few rows, but one with many sparse columns looks at them all.

A "subset" is one candidate's columns of the model matrix. `Folds` whose `splits` is None stand for
leave-one-out, and an "entry" is one prediction of a left-out row (see `folds`).
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.parallel.runner import Runner
from qavg.core.parallel.tasks import checkpoint
from qavg.data.design.design import Design
from qavg.data.sparse_matrix import non_zeros
from qavg.ensemble.folds import FEW_FOLDS, Folds, LeftOut, make_folds
from qavg.exceptions import DataError, DataWarning, LimitError, _warn
from qavg.solver.fit import is_large
from qavg.solver.simplex.solve import NO_HINT, BatchSolution, Want
from qavg.solver.sparse.route import leaves_out_densely

# Seconds for one refit, as measured on panels. They are fixed, so that any machine decides alike.
_DENSE = 2e-9  # for each squared column
_SPARSE = 3e-3  # for a sparse refit
_SPARSE_BY_ROW = 5e-7  # and for each of its rows

_QUICK = 3.0  # seconds in all, up to which leave-one-out is chosen by default
_TOO_LONG = 90.0  # seconds in all, beyond which it is warned of or refused
_USE_FOLDS = f"Use cv={FEW_FOLDS}."

_Subsets = Sequence[Sequence[int]]  # each candidate's columns in the model matrix

_WORK = 4e6  # rows times squared columns in a batch: some tens of milliseconds
_FEWEST_COLUMNS = 4  # a narrower fit costs about as much as one of these
_BETWEEN_CHECKS = 1.5e7  # the same measure as _WORK, for the rows left out in one compiled call
_MOST_CALLS = 50  # for one model, since each call sets up the simplex tableau again


@dataclass(frozen=True, kw_only=True)
class CandidateFits:
    """The fits of m candidates."""

    coef: Floats  # (m, p)
    loss: Floats  # (m,): with the design's `counts` as weights
    rank: Ints  # (m,): the number of linearly independent columns
    left_out: Floats  # (m, len(folds.rows)): predictions of the design's y

    @staticmethod
    def join(parts: Sequence["CandidateFits"]) -> "CandidateFits":
        """Concatenate the fits of several batches."""
        if len(parts) == 1:
            return parts[0]
        return CandidateFits(
            coef=np.concatenate([part.coef for part in parts]),
            loss=np.concatenate([part.loss for part in parts]),
            rank=np.concatenate([part.rank for part in parts]),
            left_out=np.concatenate([part.left_out for part in parts]),
        )


def fit_all(
    design: Design, tau: float, subsets: _Subsets, folds: Folds | None, runner: Runner
) -> CandidateFits:
    """`fit_batch` for any number of candidates, on threads."""
    check_leaving_out(design, folds, map(len, subsets))
    widest = max(map(len, subsets))
    parts = [subsets[part] for part in batch_slices(len(subsets), len(design), widest)]
    fit = partial(fit_batch, design, tau, folds=folds)
    return CandidateFits.join(list(runner.map(fit, parts, "candidates")))


def batch_slices(count: int, rows: int, columns: int) -> list[slice]:
    """Split `count` problems of this shape into batches, which never depend on `n_jobs`."""
    step = max(int(_WORK / (rows * max(columns, _FEWEST_COLUMNS) ** 2)), 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def fit_batch(design: Design, tau: float, subsets: _Subsets, folds: Folds | None) -> CandidateFits:
    """Fit each set of columns, and cross-validate it if `folds` are given."""
    if len(subsets) > 1 and is_large(len(design), len(subsets[-1])):
        return CandidateFits.join([fit_batch(design, tau, [subset], folds) for subset in subsets])
    if folds is None or folds.splits is not None:
        full = _solve(design, tau, design.counts, subsets, "coefficients")
        # `full.rows` holds the solver's left-out predictions. It is (m, 0) if none were asked for.
        left_out = full.rows if folds is None else _predict_folds(design, tau, subsets, folds)
    elif len(folds.rows) == folds.n:
        full = _solve(design, tau, design.counts, subsets, "left_out")
        left_out = full.rows
    else:  # with fixed effects, some rows cannot be left out
        only = np.isin(np.arange(folds.n), folds.rows)
        full = design.matrix.fit_subsets(
            design.y, tau, design.counts, subsets, "left_out", only=only
        )
        left_out = full.rows[:, folds.rows]
    return CandidateFits(
        coef=full.coef(design.width), loss=full.loss, rank=full.rank, left_out=left_out
    )


def _predict_folds(design: Design, tau: float, subsets: _Subsets, folds: Folds) -> Floats:
    """The (m, entries) predictions of each fold's test rows, from fits to its training rows."""
    predictions = []
    for fold in range(len(folds)):
        used, test = folds.fold(fold)
        batch = _solve(design, tau, design.counts * used, subsets, "coefficients")
        predictions.append(design.matrix.take(test).times(batch.coef(design.width)))
    return np.hstack(predictions)


def _solve(
    design: Design, tau: float, weights: Floats, subsets: _Subsets, want: Want
) -> BatchSolution:
    """Call the solver on a batch of subsets.

    A single large dense problem starts from the basis of a fit by the large-sample solver. A long
    leave-one-out is cut into several calls, so that Ctrl-C can interrupt it.
    """
    checkpoint()
    n = len(design)
    k = len(subsets[0])
    hint = NO_HINT
    if non_zeros(design.matrix) is not None:  # the sparse solver does both of these itself
        return design.matrix.fit_subsets(design.y, tau, weights, subsets, want)
    if len(subsets) == 1 and is_large(n, k):
        hint = design.fit(tau, subsets[0], weights=weights).basis
    solve = partial(design.matrix.fit_subsets, design.y, tau, weights, subsets, want, hint=hint)
    step = max(int(_BETWEEN_CHECKS / k**2), n // _MOST_CALLS, 1)
    if want != "left_out" or len(subsets) > 1 or n <= step:
        return solve()
    rows = np.empty((1, n))
    for first in range(0, n, step):
        checkpoint()
        only = np.zeros(n, bool)
        only[first : first + step] = True
        batch = solve(only=only)
        rows[:, only] = batch.rows[:, only]
    return replace(batch, rows=rows)


def refit_without_each(
    design: Design, runner: Runner, predict: Callable[[Design, Design], Floats]
) -> LeftOut:
    """Left-out predictions the long way, for a method whose search depends on every response.

    ``predict(training rows, test rows)`` fits to the first and predicts the second.
    """
    n = len(design)
    if n < 2:
        raise DataError("Left-out predictions need at least 2 rows.")

    def without(row: int) -> float:
        checkpoint()
        others = design.take(np.delete(np.arange(n), row))
        return float(predict(others, design.take(np.array([row])))[0])

    predictions = np.array(list(runner.map(without, range(n), "leaving out rows")))
    return LeftOut(Folds.each_alone(design), predictions)


def quick_folds(design: Design, seconds: float | None = None) -> Folds:
    """Leave-one-out if it is quick, and else a few folds.

    `seconds` is its estimated time, by default that of one regression on all columns.
    """
    if seconds is None:
        seconds = _seconds_to_leave_out(len(design), design.width)
    return make_folds("loo" if seconds <= _QUICK else FEW_FOLDS, design)


def check_leaving_out(
    design: Design, folds: Folds | None, widths: Iterable[int], remedy: str = _USE_FOLDS
) -> None:
    """Check the time of leave-one-out on a sparse design, for regressions of these widths."""
    if folds is None or folds.splits is not None or non_zeros(design.matrix) is None:
        return
    seconds = sum(_seconds_to_leave_out(len(design), width) for width in widths)
    _check_duration(design, seconds, remedy)


def check_refits(design: Design, folds: Folds, times: int) -> None:
    """Like `check_leaving_out`, for a method that refits from scratch `times` times a row."""
    if folds.splits is None and non_zeros(design.matrix) is not None:
        _check_duration(design, times * seconds_to_refit(len(design)), _USE_FOLDS)


def _check_duration(design: Design, seconds: float, remedy: str) -> None:
    """Warn if leave-one-out would take too long; with fixed effects, refuse it."""
    if seconds <= _TOO_LONG:
        return
    message = (
        f"Leave-one-out is slow with {design.width:,} sparse columns: on {len(design):,} rows it "
        f"would take about {seconds / 60:,.0f} minutes. {remedy}"
    )
    if design.effects is not None:
        raise LimitError(message)
    _warn(message, DataWarning)


def _seconds_to_leave_out(rows: int, width: int) -> float:
    """The estimated time of leave-one-out for one regression of this shape."""
    if leaves_out_densely(rows, width):
        return rows * _DENSE * width**2
    return seconds_to_refit(rows)


def seconds_to_refit(rows: int) -> float:
    """The estimated time of one sparse refit for each row."""
    return rows * (_SPARSE + _SPARSE_BY_ROW * rows)
