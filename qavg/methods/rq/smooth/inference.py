"""Standard errors for a model with smooths: those of a linear spline that is about as flexible.

`SplineApproximation` fits that spline without a penalty. It has the fit's own knots, and one more
between any two, which stand for the freedom that the fit had in placing them. `SmoothInference`
reads the errors of coefficients, curves and predictions from its covariance. The spline's columns
are hat functions: each is 1 at its own knot, 0 at the others, and linear between them. So its
coefficient is the curve's height at that knot.

`python -m validation beyond smooths` measures the coverage.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask, Sparse
from qavg.core.lazy import lazy
from qavg.data.changes import ColumnChange
from qavg.data.design.design import Design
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
from qavg.inference.intervals import Uncertainty
from qavg.methods.rq.algorithm import RQ
from qavg.methods.rq.inference import RegressionInference
from qavg.methods.rq.panel import QuantileEffects
from qavg.methods.rq.regression import Regression, RegressionEstimator
from qavg.methods.rq.smooth.algorithm import AdditivePredictor, PiecewiseLinear, SmoothFit
from qavg.methods.rq.standard_errors import estimate_covariance, observations
from qavg.solver.programmes.spline_terms import HatBasis

# A segment between two knots needs ``rows * min(tau, 1 - tau)`` to be at least this. Requiring more
# would drop more knots, and make the bands narrower.
_ROWS_BEYOND = 1
# A warning is given if the spline has fewer than this share of the fit's knots.
_MOSTLY_KEPT = 2 / 3


def plain_regression(method: Regression[Any], design: Design) -> RegressionEstimator[Any]:
    """The estimator without smooths that has the same options, in which se="auto" never resamples.

    Raises an `ArgumentError` if that estimator lacks the kind of standard error.
    """
    estimator = RQ if design.effects is None else QuantileEffects
    # A draw that lacks the few rows at an end of a curve would extrapolate wildly there.
    reason = "a bootstrap is erratic at the ends of a smooth"
    cov_options = replace(method.cov_options.on(design), resamples=False, sandwich_reason=reason)
    return estimator(route=method.route, cov_options=cov_options, runner=method.runner)


@dataclass(frozen=True, eq=False)
class SplineApproximation:
    """An unpenalised linear spline regression that stands in for a fit with smooths.

    Its coefficients are the kept ones of `params`, and then each curve's heights at its knots.
    """

    method: Regression[Any]
    design: Design
    kept: Mask  # (p,): the columns that the penalised fit has kept
    rule: AdditivePredictor  # the penalised fit
    tau: float

    @lazy
    def linear(self) -> Ints:
        """The positions in the design of the kept columns that `params` shows."""
        return self.design.shown_of(self.kept)

    @lazy
    def knots(self) -> list[Floats]:
        return [self._knots(curve) for curve in self.rule.curves]

    @lazy
    def cov(self) -> Covariance:
        """The covariance of all the spline's coefficients. May raise an `InferenceError`."""
        design = self._as_design()
        method = plain_regression(self.method, design)
        fit = method.fit(design, self.tau)
        if not fit.kept.all():
            raise InferenceError(
                "The smooths are too flexible to be told from the other terms, so there are no "
                "standard errors. Raise lambda, or leave out a term that repeats a smooth's "
                "variable."
            )
        cov = self._with_df_floor(estimate_covariance(method, design, fit))
        pairs = zip(self.knots, self.rule.curves, strict=True)
        if all(len(knots) >= _MOSTLY_KEPT * len(curve.knots) for knots, curve in pairs):
            return cov
        return cov.with_doubt(
            "A smooth has too few rows between its knots, so its band is too narrow. Give it a "
            "larger lambda, or compare bootstrap().predict_band()."
        )

    def _with_df_floor(self, cov: Covariance) -> Covariance:
        """Raise the degrees of freedom of the heights and the intercept to the heights' median.

        One row may decide the spline's height at an end, which gives it very few. In the actual
        fit, the penalty steadies that height.
        """
        if cov.adjustment is None:  # the coefficients have no degrees of freedom of their own
            return cov
        df = cov.adjustment.df
        is_height = np.arange(len(df)) >= len(self.linear)
        typical = np.floor(np.median(df[is_height]))
        is_height[0] |= self.design.intercept and self.design.effects is None
        df = np.where(is_height, np.maximum(df, typical), df)
        return replace(cov, adjustment=replace(cov.adjustment, df=df))

    def linear_covariance(self) -> Covariance:
        """The covariance of the linear terms alone."""
        width = len(self.linear) + sum(len(knots) - 1 for knots in self.knots)
        return self.cov.of_combinations(np.eye(width, len(self.linear)))

    def hats(self, place: int, x: Floats) -> Sparse:
        """The (len(x), knots - 1) hat functions at x, for the curve with the index `place`.

        The height at the first knot is fixed at 0, and has no column.
        """
        knots = self.knots[place]
        hats = HatBasis.of(knots, x)
        shares = np.where(hats.indices > 0, hats.weights, 0.0)
        return from_entries(hats.indices - 1, shares, len(knots) - 1)

    def columns(self, matrix: Matrix) -> Sparse:
        """The spline's design matrix for rows of the model's own, without any fixed effects."""
        variables = matrix.dense([curve.column for curve in self.rule.curves]).T
        hats = [self.hats(place, x) for place, x in enumerate(variables)]
        return side_by_side([as_compressed(matrix.select(self.linear)), *hats])

    def _knots(self, curve: PiecewiseLinear) -> Floats:
        """The spline's knots for a curve: its own, and one half way by rank between each two.

        A straight line gets no further knot. A knot is dropped if too few rows lie between it and
        the last one, or the end.
        """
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
        """The design with each smooth's column replaced by its hat functions."""
        design = self.design
        columns = self.columns(design.matrix)
        names = [design.names[column] for column in self.linear]
        for curve, knots in zip(self.rule.curves, self.knots, strict=True):
            names += [f"{design.names[curve.column]}[{knot:g}]" for knot in knots[1:]]

        matrix: Matrix = SparseColumns.of(columns)
        if design.effects is not None:
            # `columns([])` is the intercept and the effects' dummies. A design has the intercept
            # first, and the dummies after all the named columns.
            kept_effects = np.intersect1d(np.flatnonzero(self.kept), design.columns([]))
            effects = as_compressed(design.matrix.select(kept_effects))
            columns = side_by_side([effects[:, :1], columns, effects[:, 1:]])
            names.insert(0, design.names[0])
            places = np.arange(columns.shape[1])
            matrix = SparseColumns(columns, (places == 0) | (places >= len(names)))
        elif non_zeros(design.matrix) is None:
            matrix = DenseMatrix(columns.toarray(order="F"))
        return replace(design, matrix=matrix, names=names, terms=[], smooths=())


@dataclass(frozen=True, eq=False)
class SmoothInference(RegressionInference):
    """The inference of a model with smooths, whose predictions need more than its `params`."""

    @property
    def fit(self) -> SmoothFit:
        assert isinstance(self.model.fit, SmoothFit)
        return self.model.fit

    @property
    def rank(self) -> int:
        return self.fit.edf

    def prediction_uncertainty(self, matrix: Matrix) -> Uncertainty:
        return self._uncertainty_of(SparseColumns.of(self._spline.columns(matrix)))

    def curve_uncertainty(self, place: int, x: Floats) -> Uncertainty:
        """The uncertainty at x of the curve with the index `place`, less its mean over the rows."""
        design = self.model.design
        observed = design.matrix.dense([self.fit.rule.curves[place].column])[:, 0]
        mean = design.weights @ self._spline.hats(place, observed) / design.weights.sum()
        blocks = self._zero_gradients(len(x))
        blocks[1 + place] = self._spline.hats(place, x).toarray() - mean
        return self._uncertainty_of(DenseMatrix(np.hstack(blocks)))

    def effects(self, changes: Sequence[ColumnChange]) -> tuple[Floats, Uncertainty]:
        blocks = self._zero_gradients(len(changes))
        blocks[0] = self.gradients(changes)
        effects = blocks[0] @ self.coef
        for row, change in enumerate(changes):
            for place, curve in enumerate(self.fit.rule.curves):
                for position in np.flatnonzero(change.columns == curve.column):
                    # The smooth's variable moves from `start` to `end` in each row, and
                    # `change.weights` turns the curve's changes into their mean, or into a mean
                    # slope.
                    start = change.start[:, position]
                    end = start + change.move[:, position]
                    effects[row] += change.weights @ (curve.at(end) - curve.at(start))
                    moved = self._spline.hats(place, end) - self._spline.hats(place, start)
                    blocks[1 + place][row] = np.asarray(moved.T @ change.weights)
        return effects, self._uncertainty_of(DenseMatrix(np.hstack(blocks)))

    @lazy
    def _spline(self) -> SplineApproximation:
        fit = self.fit
        return SplineApproximation(
            self.model.method, observations(self.model.design), fit.kept, fit.rule, fit.tau
        )

    def _estimate(self) -> Covariance:
        return self._spline.linear_covariance()

    def _zero_gradients(self, count: int) -> list[Floats]:
        """Blocks of zeros with `count` rows: one for the linear terms, and one for each curve."""
        widths = [len(self.columns), *(len(knots) - 1 for knots in self._spline.knots)]
        return [np.zeros((count, width)) for width in widths]

    def _uncertainty_of(self, combinations: Matrix) -> Uncertainty:
        """The uncertainty of combinations of the spline's coefficients, one in each row."""
        if self.cov_or_nan() is not self.cov:  # there is no covariance, and it has warned
            return Uncertainty(np.full(combinations.shape[0], np.nan), self.df)
        return replace(self._spline.cov, df=self.df).uncertainty(combinations)
