"""Fits many candidate models, with their left-out predictions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.parallel.piece import checkpoint
from qavg.core.parallel.runner import Runner
from qavg.data.design import Design
from qavg.ensemble.folds import Folds
from qavg.solver.fit import fit, is_large
from qavg.solver.simplex import NO_HINT, Batch, Want, solve_subsets

T = TypeVar("T")
Columns = Sequence[Sequence[int]]
_WORK = 4e6  # rows times squared columns in a piece: some tens of milliseconds
_BETWEEN_CHECKS = 1.5e7  # the same measure for the rows left out in one compiled call


@dataclass(frozen=True)
class Fits:
    """The fits of m candidates."""

    coef: Floats  # (m, p)
    loss: Floats  # (m,): with the design's `counts` as weights
    rank: Ints  # (m,)
    left_out: Floats  # (m, len(folds.rows)): predictions of the design's y


def join(parts: Sequence[T]) -> T:
    """Stack arrays with a row a candidate, or dataclasses made of them."""
    if len(parts) == 1:
        return parts[0]
    if isinstance(parts[0], np.ndarray):
        return cast(T, np.concatenate(cast(Any, parts)))
    fields = zip(*(vars(part).values() for part in parts), strict=True)
    return type(parts[0])(*map(join, fields))


def pieces(count: int, rows: int, columns: int) -> list[slice]:
    """Split `count` problems into pieces. They depend on size alone, never on `n_jobs`."""
    step = max(int(_WORK / (rows * max(columns, 4) ** 2)), 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def _solve(design: Design, tau: float, weights: Floats, subsets: Columns, want: Want) -> Batch:
    checkpoint()
    X, y, n, k = design.X, design.y, len(design), len(subsets[0])
    large = len(subsets) == 1 and is_large(n, k)
    start = fit(X.T[list(subsets[0])].T, y, tau, weights).basis if large else NO_HINT
    step = max(int(_BETWEEN_CHECKS / k**2), n // 50, 1)
    if want != "left_out" or len(subsets) > 1 or n <= step:
        return solve_subsets(X, y, tau, weights, subsets, want, hint=start)
    rows = np.empty((1, n))
    for first in range(0, n, step):  # a long run comes back for Ctrl-C
        checkpoint()
        only = np.arange(n) // step == first // step
        batch = solve_subsets(X, y, tau, weights, subsets, want, hint=start, only=only)
        rows[:, only] = batch.rows[:, only]
    return replace(batch, rows=rows)


def fit_piece(design: Design, tau: float, subsets: Columns, folds: Folds | None) -> Fits:
    """Fit each set of columns, and cross-validate it if `folds` are given."""
    n, p = design.X.shape
    if len(subsets) > 1 and is_large(n, len(subsets[-1])):
        return join([fit_piece(design, tau, [subset], folds) for subset in subsets])
    alone = folds is not None and folds.splits is None
    full = _solve(design, tau, design.counts, subsets, "left_out" if alone else "nothing")
    left_out = full.rows
    if folds is not None and not alone:
        left_out = np.hstack(
            [
                _solve(design, tau, design.counts * used, subsets, "nothing").coef(p)
                @ design.X[test].T
                for used, test in map(folds.fold, range(len(folds)))
            ]
        )
    return Fits(full.coef(p), full.loss, full.rank, left_out)


def fit_all(
    design: Design, tau: float, subsets: Columns, folds: Folds | None, runner: Runner
) -> Fits:
    """`fit_piece` for any number of candidates, on threads."""
    parts = [subsets[part] for part in pieces(len(subsets), len(design), max(map(len, subsets)))]
    return join(list(runner.map(lambda s: fit_piece(design, tau, s, folds), parts, "candidates")))
