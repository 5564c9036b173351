"""Standard errors for a model with smooths: those of a linear spline that is about as flexible.

The spline has the fit's own knots, and one more between any two. Those stand for the freedom that
the fit had in placing them. `python -m validation beyond smooths` measures the coverage.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask, Sparse
from qavg.core.lazy import lazy
from qavg.data.design import Design
from qavg.data.matrix import DenseMatrix, Matrix
from qavg.data.sparse_matrix import (
    SparseColumns,
    as_compressed,
    from_entries,
    non_zeros,
    side_by_side,
)
from qavg.exceptions import InferenceError
from qavg.inference.covariance import Covariance
from qavg.methods.rq import standard_errors
from qavg.methods.rq.algorithm import RQ
from qavg.methods.rq.panel import QuantileEffects
from qavg.methods.rq.regression import Regression, RegressionEstimator
from qavg.methods.rq.smooth.rule import AdditivePredictor, PiecewiseLinear
from qavg.solver.smooth.knots import HatBasis

_ROWS_BEYOND = 1  # in each segment, on the thinner side of the quantile; more narrow the bands
_MOSTLY_KEPT = 2 / 3  # of the fit's knots


def plain_regression(method: Regression[Any], design: Design) -> RegressionEstimator[Any]:
    """The estimator without smooths, with the same options. It refuses errors that it lacks."""
    estimator = RQ if design.effects is None else QuantileEffects
    # A draw that lacks the few rows at an end of a curve would extrapolate wildly there.
    request = replace(method.request.on(design), resamples=False)
    return estimator(route=method.route, request=request, runner=method.runner)


@dataclass(frozen=True, eq=False)
class SplineApproximation:
    """Its coefficients are the kept ones of `params`, and then each curve's heights."""

    method: Regression[Any]
    design: Design
    kept: Mask
    rule: AdditivePredictor
    tau: float

    @lazy
    def linear(self) -> Ints:
        return self.design.shown_of(self.kept)

    @lazy
    def knots(self) -> list[Floats]:
        return [self._knots(curve) for curve in self.rule.curves]

    @lazy
    def spread(self) -> Covariance:
        """Or else an `InferenceError`."""
        design = self._as_design()
        method = plain_regression(self.method, design)
        fit = method.fit(design, self.tau)
        if not fit.kept.all():
            raise InferenceError(
                "The smooths are too flexible to be told from the other terms, so there are no "
                "standard errors. Raise lambda, or leave out a term that repeats a smooth's "
                "variable."
            )
        spread = self._steadied(standard_errors.spread(method, design, fit))
        pairs = zip(self.knots, self.rule.curves, strict=True)
        if all(len(knots) >= _MOSTLY_KEPT * len(curve.knots) for knots, curve in pairs):
            return spread
        return spread.doubting(
            "A smooth has too few rows between its knots, so its band is too narrow. Give it a "
            "larger lambda, or compare bootstrap().predict_band()."
        )

    def _steadied(self, spread: Covariance) -> Covariance:
        """One row may decide the spline's height at an end. The penalty holds the fit's own there.

        So no height has fewer degrees of freedom than a typical one, and nor has the intercept.
        """
        if spread.adjustment is None:
            return spread
        df = spread.adjustment.df
        is_height = np.arange(len(df)) >= len(self.linear)
        typical = np.floor(np.median(df[is_height]))
        is_height[0] |= self.design.intercept and self.design.effects is None
        df = np.where(is_height, np.maximum(df, typical), df)
        return replace(spread, adjustment=replace(spread.adjustment, df=df))

    def of_linear_terms(self) -> Covariance:
        spread = self.spread
        width = len(self.linear) + sum(len(knots) - 1 for knots in self.knots)
        return spread.of_combinations(np.eye(width, len(self.linear)))

    def hats(self, place: int, x: Floats) -> Sparse:
        """The columns of one curve's heights. The first height is 0, and has none."""
        knots = self.knots[place]
        hats = HatBasis.of(knots, x)
        shares = np.where(hats.places > 0, hats.shares, 0.0)
        return from_entries(hats.places - 1, shares, len(knots) - 1)

    def columns(self, matrix: Matrix) -> Sparse:
        """For some rows of the model, a column for each coefficient."""
        variables = matrix.dense([curve.column for curve in self.rule.curves]).T
        hats = [self.hats(place, x) for place, x in enumerate(variables)]
        return side_by_side([as_compressed(matrix.select(self.linear)), *hats])

    def _knots(self, curve: PiecewiseLinear) -> Floats:
        """None is kept without enough rows since the last one, and before the end."""
        x = np.sort(self.design.matrix.dense([curve.column])[:, 0])
        ranks = np.searchsorted(x, curve.knots)
        between = x[(ranks[:-1] + ranks[1:]) // 2] if len(ranks) > 2 else x[:0]
        rows_each = len(x) / self.design.effective_rows
        fewest = rows_each * _ROWS_BEYOND / min(self.tau, 1 - self.tau)
        knots = [x[0]]
        for knot in np.union1d(curve.knots, between)[1:-1]:
            since = np.searchsorted(x, knot, "right") - np.searchsorted(x, knots[-1], "right")
            if min(since, len(x) - np.searchsorted(x, knot, "right")) >= fewest:
                knots.append(knot)
        return np.array([*knots, x[-1]])

    def _as_design(self) -> Design:
        design = self.design
        columns = self.columns(design.matrix)
        names = [design.names[column] for column in self.linear]
        for curve, knots in zip(self.rule.curves, self.knots, strict=True):
            names += [f"{design.names[curve.column]}[{knot:g}]" for knot in knots[1:]]

        matrix: Matrix = SparseColumns.of(columns)
        if design.effects is not None:
            effects = as_compressed(
                design.matrix.select(np.flatnonzero(self.kept & self._is_effect))
            )
            columns = side_by_side([effects[:, :1], columns, effects[:, 1:]])
            names.insert(0, design.names[0])
            places = np.arange(columns.shape[1])
            matrix = SparseColumns(columns, (places == 0) | (places >= len(names)))
        elif non_zeros(design.matrix) is None:
            matrix = DenseMatrix(columns.toarray(order="F"))
        return replace(design, matrix=matrix, names=names, terms=[], smooths=())

    @property
    def _is_effect(self) -> Mask:
        return np.isin(np.arange(self.design.width), self.design.columns([]))
