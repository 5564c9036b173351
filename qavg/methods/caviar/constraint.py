"""Keeps a quantile on its own side of the centre, where few rows lie in the tail.

With three rows beyond the quantile, the least loss is often that of a recursion which rises after
large returns, and on new days gives a value at risk that is a gain. So the loss is minimised over
the recursions that stay beyond a limit, whatever the news: the quantile a third of the way from the
median to tau. The news may only push outward from there, as may a predictor, from one end of its
range.
"""

from dataclasses import dataclass

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.core.loss import gross_loss, quantile, row_loss
from qavg.data.design.design import Design
from qavg.methods.caviar.recursion import UnrolledRegression
from qavg.solver.fit import fit
from qavg.solver.simplex.solve import solve_costs

_FEWEST_ROWS = 1000
_FEWEST_IN_TAIL = 25  # rows; the paper's shortest tail has 29
_MARGIN = 1 / 3  # of the way from the median to tau
_SPARE = 2  # times the most that a coefficient can gain from passing its bound


def is_short(design: Design, tau: float) -> bool:
    n = design.effective_rows
    return n < _FEWEST_ROWS or n * min(tau, 1 - tau) < _FEWEST_IN_TAIL


@dataclass(frozen=True, kw_only=True)
class TailConstraint:
    """The coefficients are ``limit + directions @ z``, for a z that is not negative."""

    unrolled: UnrolledRegression
    weights: Floats
    tau: float
    one: float  # the value of the intercept's column; 0 if there is none
    directions: Floats  # (p + news, m): each moves the quantile outward in every row
    centre_moves: bool  # whether the news or the predictors tell of the median

    @staticmethod
    def of(design: Design, unrolled: UnrolledRegression, tau: float) -> "TailConstraint":
        one = design.matrix.dense([0])[0, 0] if design.intercept else 0.0
        each = np.eye(len(unrolled.inputs))
        level = each[0] / one if one else np.zeros(len(each))
        directions = [level] if one else []
        for column in range(design.intercept, design.width):
            values = unrolled.inputs[column]
            if one or values.max() > 0:
                directions.append(each[column] - values.min() * level)
            if one or values.min() < 0:
                directions.append(values.max() * level - each[column])
        directions += list(each[design.width :])
        return TailConstraint(
            unrolled=unrolled,
            weights=design.weights,
            tau=tau,
            one=one,
            directions=np.sign(tau - 0.5) * np.transpose(directions),
            centre_moves=_centre_moves(design, unrolled),
        )

    def solve(self, X: Floats, y: Floats, decay: float, kept: Mask) -> tuple[Floats, bool]:
        """The allowed coefficients with the least loss, and whether the bound holds them back.

        X and y are unrolled, and only the `kept` columns get a coefficient.
        """
        limit = self._limit(X, decay)
        directions = self.directions[:, ~self.directions[~kept].any(axis=0)]
        Z = X @ directions
        count = Z.shape[1]
        # A further row for each z, whose residual is free if it is negative, and too dear if not.
        prices = _SPARE * (self.weights @ np.abs(Z)) / self.weights.mean()
        prices[prices == 0] = 1.0
        solution = solve_costs(
            np.asfortranarray(np.vstack([Z, np.diag(prices / len(y))])),
            np.append(y - X @ limit, np.zeros(count)),
            lower=np.append((self.tau - 1) * self.weights, np.zeros(count)),
            upper=np.append(self.tau * self.weights, np.full(count, self.weights.sum())),
            tie=np.append(self.weights, np.zeros(count)),
        )
        z = np.where(solution.resid[len(y) :] == 0, 0.0, solution.coef)
        return limit + directions @ z, bool(solution.dual[len(y) :].any())

    def is_crossed(self, fitted: Floats, decay: float) -> bool:
        """Whether some of these quantiles of the sample's rows are on the wrong side."""
        X = self.unrolled.columns(decay)
        coef, start = self._median(X, decay)
        centre = X @ coef + self.unrolled._replace(start=start).from_start(decay)
        is_wrong = np.sign(self.tau - 0.5) * (fitted - centre) < 0
        return bool(is_wrong[self.weights > 0].any())

    def _median(self, X: Floats, decay: float) -> tuple[Floats, float]:
        """The coefficients of the centre, and its start."""
        y = self.unrolled.y
        start = _median_of(y, self.weights) if self.one or self.centre_moves else 0.0
        if self.centre_moves:
            own = y - self.unrolled._replace(start=start).from_start(decay)
            return fit(X, own, 0.5, self.weights).coef, start
        coef = np.zeros(X.shape[1])
        if self.one:
            coef[0] = (1 - decay) * start / self.one
        return coef, start

    def _limit(self, X: Floats, decay: float) -> Floats:
        """The coefficients of the centre, moved out to that quantile of its residuals."""
        coef, start = self._median(X, decay)
        if self.one:
            centre = X @ coef + self.unrolled._replace(start=start).from_start(decay)
            side = np.sign(self.tau - 0.5)
            level = 0.5 - _MARGIN * abs(self.tau - 0.5)
            distance = -quantile(side * (centre - self.unrolled.y), level, self.weights)
            coef[0] += (1 - decay) * side * distance / self.one
        return coef


def _median_of(y: Floats, weights: Floats) -> float:
    """The median that treats both tails alike."""
    return (quantile(y, 0.5, weights) - quantile(-y, 0.5, weights)) / 2


def _centre_moves(design: Design, unrolled: UnrolledRegression) -> bool:
    """Whether the last news and the predictors beat a constant median by Schwarz's criterion.

    Without an intercept, that constant is 0.
    """
    X = unrolled.columns(0.0)[1:]
    y = unrolled.y[1:]
    weights = design.weights[1:]
    solution = fit(X, y, 0.5, weights)
    excess = gross_loss(solution.resid, 0.5, weights)
    moving = row_loss(solution.resid, 0.5) @ weights - excess
    median = quantile(y, 0.5, weights) if design.intercept else 0.0
    constant = row_loss(y - median, 0.5) @ weights - excess
    n = design.effective_rows
    return bool(moving * np.exp(solution.kept.sum() * np.log(n) / (2 * n)) < constant)
