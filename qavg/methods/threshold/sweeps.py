"""Fits both regimes of a model at many thresholds, after sorting the rows once.

A threshold regression has two "regimes", each with its own coefficients: the low one is the rows
whose threshold variable is at most the threshold gamma, and the high one is the other rows. The
rows are sorted by that variable, and the design has n rows and p columns.

In sorted order, the low regime is the first rows, and the high regime is the first rows of the
reversed order. So a `Sweep` is two sequences of regressions on a growing number of rows
(`_PrefixRegressions`), and each regression starts from the work of the one before.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.parallel.tasks import checkpoint
from qavg.data.design.design import Design
from qavg.data.matrix import Matrix
from qavg.ensemble.fits import CandidateFits, batch_slices
from qavg.solver import least_squares
from qavg.solver.jit.compile import floats, ints
from qavg.solver.simplex.solve import Want

# A fit that starts from the previous threshold's solution is about this many times cheaper than a
# fresh one. These numbers only size the batches between checks for Ctrl-C.
_WARM_SAVING = 32
_WARM_SAVING_LEFT_OUT = 4


@dataclass(frozen=True, kw_only=True)
class RegimeFits:
    """One model's fits at m thresholds."""

    low: Floats  # (m, p): the coefficients of the low regime
    high: Floats  # (m, p): those of the high regime
    loss: Floats  # (m,): the total loss of both regimes
    size: Ints  # (m,): the number of coefficients in both regimes
    left_out: Floats  # (m, n): leave-one-out predictions in the design's order; or (m, 0)

    @staticmethod
    def join(parts: Sequence["RegimeFits"]) -> "RegimeFits":
        if len(parts) == 1:
            return parts[0]
        return RegimeFits(
            low=np.concatenate([part.low for part in parts]),
            high=np.concatenate([part.high for part in parts]),
            loss=np.concatenate([part.loss for part in parts]),
            size=np.concatenate([part.size for part in parts]),
            left_out=np.concatenate([part.left_out for part in parts]),
        )


class Sweep:
    """One model's fits on the rows in one order. A cut puts ``order[:cut]`` in the low regime.

    The fits are quantile regressions, or least squares if `tau` is None.
    """

    def __init__(self, design: Design, tau: float | None, columns: list[int], order: Ints) -> None:
        self._design = design
        self._columns = columns
        self._order = order
        matrix = design.matrix.select(columns)
        self._low = _PrefixRegressions(design, tau, matrix, order)
        self._high = _PrefixRegressions(design, tau, matrix, order[::-1])

    def losses(self, cuts: Ints) -> tuple[Floats, Floats]:
        """The (m,) losses of the low regime and of the high one, at m rising cuts."""
        low = self._low.fits(cuts, "loss_only")
        high = self._high.fits(len(self._order) - cuts[::-1], "loss_only")
        return low.loss, high.loss[::-1]

    def fits(self, cuts: Ints, want: Want) -> RegimeFits:
        """Both regimes' fits at m rising cuts.

        With ``want="left_out"``, which is for a quantile only, they have leave-one-out predictions.
        """
        n = len(self._order)
        m = len(cuts)
        low = self._low.fits(cuts, want)
        high = self._high.fits(n - cuts[::-1], want)
        left_out = np.empty((m, 0))
        if want == "left_out":  # each regime has zeros for the other's rows
            both = np.add(low.left_out, high.left_out[::-1, ::-1], out=low.left_out)
            left_out = both.take(np.argsort(self._order), axis=1)
        coef = np.zeros((2, m, self._design.width))
        coef[0][:, self._columns] = low.coef
        coef[1][:, self._columns] = high.coef[::-1]
        return RegimeFits(
            low=coef[0],
            high=coef[1],
            loss=low.loss + high.loss[::-1],
            size=low.rank + high.rank[::-1],
            left_out=left_out,
        )


class _PrefixRegressions:
    """Regressions on the first rows of one order, for a growing number of rows."""

    def __init__(self, design: Design, tau: float | None, matrix: Matrix, order: Ints) -> None:
        self._tau = tau
        self._intercept = design.intercept
        self._matrix = matrix.take(order)
        self._y = design.y[order]
        self._weights = design.counts[order]

    def fits(self, stops: Ints, want: Want) -> CandidateFits:
        """The fit to the first `stop` rows, for each of the rising `stops`."""
        matrix = self._matrix
        if self._tau is None:
            return _least_squares(matrix.dense(), self._y, self._weights, stops, self._intercept)
        n, p = matrix.shape
        saving = _WARM_SAVING_LEFT_OUT if want == "left_out" else _WARM_SAVING
        parts = []
        for part in batch_slices(len(stops), n // saving + 1, p):
            checkpoint()
            ends = stops[part]
            subsets = [list(range(p))] * len(ends)
            batch = matrix.fit_subsets(self._y, self._tau, self._weights, subsets, want, stops=ends)
            # The solver gives the coefficients end to end in `values`, and any leave-one-out
            # predictions in `rows`.
            coef = batch.values.reshape(len(ends), -1)
            parts.append(
                CandidateFits(coef=coef, loss=batch.loss, rank=batch.rank, left_out=batch.rows)
            )
        return CandidateFits.join(parts)


def _least_squares(
    X: Floats, y: Floats, weights: Floats, stops: Ints, intercept: bool
) -> CandidateFits:
    """Weighted least squares of y[:stop] on X[:stop] for each rising stop. X is (n, p)."""
    rows = np.column_stack([X, y])
    origin = np.zeros(rows.shape[1])
    if intercept:  # measure from the first row, so that a large mean loses no precision
        origin[1:] = rows[0, 1:]
    m = len(stops)
    coef = np.zeros((m, X.shape[1]))
    loss = np.empty(m)
    rank = np.empty(m, np.int64)
    weighted = floats((rows - origin) * np.sqrt(weights)[:, None])
    least_squares.sweep(weighted, ints(stops), coef, loss, rank)
    if intercept:
        coef[:, 0] += (origin[-1] - coef @ origin[:-1]) / X[0, 0]
    return CandidateFits(coef=coef, loss=loss, rank=rank, left_out=np.empty((m, 0)))
