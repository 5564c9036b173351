"""Fits both regimes of a model at every threshold, after sorting the rows once."""

from dataclasses import dataclass

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.parallel.piece import checkpoint
from qavg.data.design import Design
from qavg.ensemble.fits import Fits, join, pieces
from qavg.solver import least_squares
from qavg.solver.compile import floats, ints
from qavg.solver.simplex import Want, solve_subsets


@dataclass(frozen=True)
class Splits:
    """One model's fits at m thresholds."""

    low: Floats  # (m, p)
    high: Floats  # (m, p)
    loss: Floats  # (m,)
    low_loss: Floats  # (m,): the low regime's part of it
    size: Ints  # (m,): the coefficients of both regimes
    left_out: Floats  # (m, n), in the design's row order, if asked for


def sweep(
    design: Design, tau: float | None, columns: list[int], order: Ints, cuts: Ints,
    want: Want = "nothing",
) -> Splits:  # fmt: skip
    """For each of the rising `cuts`, the low regime is ``order[:cut]`` and the high the rest."""
    n, left_out = len(design), want == "left_out"
    low = _prefixes(design, tau, columns, order, cuts, want)
    high = _prefixes(design, tau, columns, order[::-1], n - cuts[::-1], want)
    rows = np.empty((len(cuts), n * left_out))
    if left_out:
        rows[:, order] = low.left_out + high.left_out[::-1, ::-1]
    coef = np.zeros((2, len(cuts), len(design.names)))
    coef[:, :, columns] = low.coef, high.coef[::-1]
    return Splits(
        coef[0], coef[1], low.loss + high.loss[::-1], low.loss, low.rank + high.rank[::-1], rows
    )


def _prefixes(
    design: Design, tau: float | None, columns: list[int], order: Ints, stops: Ints, want: Want
) -> Fits:
    X, y, weights = design.X.T[columns][:, order].T, design.y[order], design.counts[order]
    if tau is None:
        return _least_squares(X, y, weights, stops, design.intercept)
    parts, every = [], range(len(columns))
    for part in pieces(len(stops), len(y) // (4 if want == "left_out" else 32) + 1, len(columns)):
        checkpoint()
        some = stops[part]
        batch = solve_subsets(X, y, tau, weights, [every] * len(some), want, stops=some)
        parts.append(Fits(batch.values.reshape(len(some), -1), batch.loss, batch.rank, batch.rows))
    return join(parts)


def _least_squares(X: Floats, y: Floats, weights: Floats, stops: Ints, intercept: bool) -> Fits:
    rows = np.column_stack([X, y])
    origin = np.append(0.0, rows[0, 1:]) * intercept  # a large common level would cost digits
    m = len(stops)
    coef, loss, rank = np.zeros((m, X.shape[1])), np.empty(m), np.empty(m, np.int64)
    rows = floats((rows - origin) * np.sqrt(weights)[:, None])
    least_squares.sweep(rows, ints(stops), coef, loss, rank)
    if intercept:
        coef[:, 0] += (origin[-1] - coef @ origin[:-1]) / X[0, 0]
    return Fits(coef, loss, rank, np.empty((m, 0)))
