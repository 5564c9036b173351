"""The inference of a model with smooths, whose predictions need more than its `params`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.lazy import lazy
from qavg.data.changes import ColumnChange
from qavg.data.matrix import DenseMatrix, Matrix
from qavg.data.sparse_matrix import SparseColumns
from qavg.inference.covariance import Covariance
from qavg.inference.intervals import Uncertainty
from qavg.methods.rq.errors import RegressionInference
from qavg.methods.rq.smooth.algorithm import SmoothFit
from qavg.methods.rq.smooth.spline import SplineApproximation
from qavg.methods.rq.standard_errors import observations


@dataclass(frozen=True, eq=False)
class SmoothInference(RegressionInference):
    @property
    def fit(self) -> SmoothFit:
        assert isinstance(self.model.fit, SmoothFit)
        return self.model.fit

    @property
    def rank(self) -> int:
        return self.fit.freedom

    def of_fits(self, matrix: Matrix) -> Uncertainty:
        return self._along(SparseColumns.of(self._spline.columns(matrix)))

    def of_curve(self, place: int, x: Floats) -> Uncertainty:
        """Of one curve at x, less its mean over the rows of the fit."""
        design = self.model.design
        own = design.matrix.dense([self.fit.rule.curves[place].column])[:, 0]
        mean = design.weights @ self._spline.hats(place, own) / design.weights.sum()
        blocks = self._no_gradients(len(x))
        blocks[1 + place] = self._spline.hats(place, x).toarray() - mean
        return self._along(DenseMatrix(np.hstack(blocks)))

    def effects(self, changes: Sequence[ColumnChange]) -> tuple[Floats, Uncertainty]:
        blocks = self._no_gradients(len(changes))
        blocks[0] = self.gradients(changes)
        effects = blocks[0] @ self.coef
        for row, change in enumerate(changes):
            for place, curve in enumerate(self.fit.rule.curves):
                for own in np.flatnonzero(change.columns == curve.column):
                    start = change.start[:, own]
                    end = start + change.move[:, own]
                    effects[row] += change.weights @ (curve.at(end) - curve.at(start))
                    moved = self._spline.hats(place, end) - self._spline.hats(place, start)
                    blocks[1 + place][row] = np.asarray(moved.T @ change.weights)
        return effects, self._along(DenseMatrix(np.hstack(blocks)))

    @lazy
    def _spline(self) -> SplineApproximation:
        fit = self.fit
        return SplineApproximation(
            self.model.method, observations(self.model.design), fit.kept, fit.rule, fit.tau
        )

    def _estimate(self) -> Covariance:
        return self._spline.of_linear_terms()

    def _no_gradients(self, count: int) -> list[Floats]:
        """Zeros for the linear terms, and for each curve's heights."""
        widths = [len(self.columns), *(len(knots) - 1 for knots in self._spline.knots)]
        return [np.zeros((count, width)) for width in widths]

    def _along(self, combinations: Matrix) -> Uncertainty:
        if self.spread_or_nan() is not self.spread:
            return Uncertainty(np.full(combinations.shape[0], np.nan), self.df)
        return replace(self._spline.spread, df=self.df).uncertainty(combinations)
