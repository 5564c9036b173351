"""Fits both regimes of a model at every threshold, after sorting the rows once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.parallel.piece import checkpoint
from qavg.data.design import Design
from qavg.ensemble.fits import Fits, pieces
from qavg.solver import least_squares
from qavg.solver.compile import floats, ints
from qavg.solver.simplex import Want

# A fit that starts from the threshold before costs about as much as one on so many times fewer
# rows. These only size the pieces between checks for Ctrl-C.
_WARM_SAVING = 32
_WARM_SAVING_LEFT_OUT = 4


@dataclass(frozen=True, kw_only=True)
class Splits:
    """One model's fits at m thresholds."""

    low: Floats  # (m, p)
    high: Floats  # (m, p)
    loss: Floats  # (m,)
    low_loss: Floats  # (m,): the low regime's part of it
    size: Ints  # (m,): the coefficients of both regimes
    left_out: Floats  # (m, n), in the design's row order, if asked for

    @staticmethod
    def join(parts: Sequence["Splits"]) -> "Splits":
        if len(parts) == 1:
            return parts[0]
        return Splits(
            low=np.concatenate([part.low for part in parts]),
            high=np.concatenate([part.high for part in parts]),
            loss=np.concatenate([part.loss for part in parts]),
            low_loss=np.concatenate([part.low_loss for part in parts]),
            size=np.concatenate([part.size for part in parts]),
            left_out=np.concatenate([part.left_out for part in parts]),
        )


def sweep(
    design: Design,
    tau: float | None,
    columns: list[int],
    order: Ints,
    cuts: Ints,
    want: Want = "coefficients",
) -> Splits:
    """For each of the rising `cuts`, the low regime is ``order[:cut]`` and the high the rest."""
    n = len(design)
    m = len(cuts)
    low = _prefixes(design, tau, columns, order, cuts, want)
    high = _prefixes(design, tau, columns, order[::-1], n - cuts[::-1], want)
    left_out = np.empty((m, 0))
    if want == "left_out":  # each regime has zeros for the other's rows
        left_out = np.empty((m, n))
        left_out[:, order] = low.left_out + high.left_out[::-1, ::-1]
    coef = np.zeros((2, m, design.width))
    coef[0][:, columns] = low.coef
    coef[1][:, columns] = high.coef[::-1]
    return Splits(
        low=coef[0],
        high=coef[1],
        loss=low.loss + high.loss[::-1],
        low_loss=low.loss,
        size=low.rank + high.rank[::-1],
        left_out=left_out,
    )


def _prefixes(
    design: Design, tau: float | None, columns: list[int], order: Ints, stops: Ints, want: Want
) -> Fits:
    """The fits on ``order[:stop]``, for each of the rising stops."""
    matrix = design.matrix.select(columns).take(order)
    y = design.y[order]
    weights = design.counts[order]
    if tau is None:
        return _least_squares(matrix.dense(), y, weights, stops, design.intercept)
    saving = _WARM_SAVING_LEFT_OUT if want == "left_out" else _WARM_SAVING
    parts = []
    for part in pieces(len(stops), len(y) // saving + 1, len(columns)):
        checkpoint()
        some = stops[part]
        same_columns = [range(len(columns))] * len(some)
        batch = matrix.fit_subsets(y, tau, weights, same_columns, want, stops=some)
        coef = batch.values.reshape(len(some), -1)
        parts.append(Fits(coef=coef, loss=batch.loss, rank=batch.rank, left_out=batch.rows))
    return Fits.join(parts)


def _least_squares(X: Floats, y: Floats, weights: Floats, stops: Ints, intercept: bool) -> Fits:
    rows = np.column_stack([X, y])
    origin = np.zeros(rows.shape[1])
    if intercept:  # a large common level would cost digits
        origin[1:] = rows[0, 1:]
    m = len(stops)
    coef = np.zeros((m, X.shape[1]))
    loss = np.empty(m)
    rank = np.empty(m, np.int64)
    weighted = floats((rows - origin) * np.sqrt(weights)[:, None])
    least_squares.sweep(weighted, ints(stops), coef, loss, rank)
    if intercept:
        coef[:, 0] += (origin[-1] - coef @ origin[:-1]) / X[0, 0]
    return Fits(coef=coef, loss=loss, rank=rank, left_out=np.empty((m, 0)))
