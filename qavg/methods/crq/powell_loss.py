"""Powell's loss at one quantile, and two ways down it.

A row's loss is flat where its fit is beyond a limit, so their sum is not convex. It is still least
at a plane through as many rows as there are columns.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.lazy import lazy
from qavg.core.loss import row_loss
from qavg.core.parallel.piece import checkpoint
from qavg.solver.simplex import NO_HINT, solve_costs

LOWER = 1 - 1e-12  # a loss that falls by less has only been rounded
_AT_THE_LIMIT = 1e-9  # of the response's range
_STILL = 1e-10  # along an edge, a fit that moves by less than this share of the freed row's stays
# The rule for ties would lower without end the rows whose loss is flat below. They are raised
# instead, at this share of their weight.
_FAINT = 1e-4
_OUT_OF_REACH = 1e4  # ranges of the response; the kink at so far a limit would only cost digits


class PowellVertex(NamedTuple):
    coef: Floats
    basis: Ints
    loss: float


@dataclass(frozen=True, eq=False, kw_only=True)
class PowellLoss:
    """``sum(weights * rho(y - clip(X b, left, right)))``, for n rows and p independent columns."""

    X: Floats
    y: Floats
    weights: Floats
    left: Floats  # (n,): -inf where there is no limit
    right: Floats  # (n,): inf where there is none
    tau: float

    @lazy
    def margin(self) -> float:
        """A fit this near a limit is at it."""
        return float(_AT_THE_LIMIT * np.ptp(self.y))

    def at(self, coef: Floats) -> float:
        recorded = np.clip(self.X @ coef, self.left, self.right)
        return float(row_loss(self.y - recorded, self.tau) @ self.weights)

    def settle(self, coef: Floats, hint: Ints = NO_HINT) -> PowellVertex:
        """Minimise a convex bound that touches the loss, until that lowers it no more."""
        best = self._below_bound(coef, hint)
        while True:
            checkpoint()
            vertex = self._below_bound(best.coef, best.basis)
            if not vertex.loss < LOWER * best.loss:
                return best
            best = vertex

    def descend(self, vertex: PowellVertex) -> PowellVertex:
        """Until no point on the whole line of any edge is lower, as in Fitzenberger (1997)."""
        while True:
            lowest = self._lowest_on_edges(vertex)
            if not lowest.loss < LOWER * vertex.loss:
                return vertex
            settled = self.settle(lowest.coef, lowest.basis)
            if not settled.loss < LOWER * vertex.loss:
                return vertex
            vertex = settled

    def _below_bound(self, coef: Floats, hint: Ints) -> PowellVertex:
        """A row that is beyond a limit, or censored at it, costs nothing further that way."""
        fitted = self.X @ coef
        is_low = fitted < self.left - self.margin
        is_high = fitted > self.right + self.margin
        is_free_above = is_high | ((self.y >= self.right) & ~is_low)
        is_free_below = is_low | ((self.y <= self.left) & ~is_high)
        solution = solve_costs(
            self.X,
            self.y,
            lower=(self.tau - 1) * self.weights * ~is_free_above,
            upper=self.tau * self.weights * ~is_free_below,
            tie=self.weights * np.where(is_free_below, -_FAINT, 1.0),
            hint=hint,
        )
        return PowellVertex(solution.coef, solution.basis, self.at(solution.coef))

    @lazy
    def _kinks(self) -> "_Kinks":
        n = len(self.y)
        reach = _OUT_OF_REACH * np.ptp(self.y)
        lefts = np.flatnonzero(self.y - self.left <= reach)
        rights = np.flatnonzero(self.right - self.y <= reach)
        weights = self.weights
        far_slopes = (1 - 2 * self.tau) * weights
        far_slopes[lefts] += self.tau * weights[lefts]
        far_slopes[rights] -= (1 - self.tau) * weights[rights]
        return _Kinks(
            rows=np.concatenate([np.arange(n), lefts, rights]),
            places=np.concatenate([self.y, self.left[lefts], self.right[rights]]),
            rises=np.concatenate(
                [weights, -self.tau * weights[lefts], (self.tau - 1) * weights[rights]]
            ),
            far_slopes=far_slopes,
        )

    def _lowest_on_edges(self, vertex: PowellVertex) -> PowellVertex:
        kinks = self._kinks
        if len(vertex.basis) < self.X.shape[1]:
            return vertex
        inverse = np.linalg.inv(self.X[vertex.basis])
        gaps = kinks.places - (self.X @ vertex.coef)[kinks.rows]
        best = vertex
        for leaving, edge in enumerate(inverse.T):
            moves = self.X @ edge
            moving = np.flatnonzero(np.abs(moves[kinks.rows]) > _STILL)
            rates = moves[kinks.rows[moving]]
            steps = gaps[moving] / rates
            losses = _at_each(steps, kinks.rises[moving] * np.abs(rates), kinks.far_slopes @ moves)
            losses[moving >= len(self.y)] = np.inf  # a limit's kink is concave
            # Of tied rows the first enters, so that rounding does not steer the search.
            end = int(np.argmax(losses <= losses.min() + self.margin * self.weights.mean()))
            coef = vertex.coef + steps[end] * edge
            loss = self.at(coef)
            if loss < LOWER * best.loss:
                basis = vertex.basis.copy()
                basis[leaving] = kinks.rows[moving[end]]
                best = PowellVertex(coef, basis, loss)
        return best


class _Kinks(NamedTuple):
    """Where each row's loss bends, as its fit moves. The responses come first."""

    rows: Ints
    places: Floats
    rises: Floats  # of the slope
    far_slopes: Floats  # (n,): the sum of each row's slopes at its two far ends


def _at_each(steps: Floats, rises: Floats, slope: float) -> Floats:
    """``sum(rises * |t - steps|) + slope * t`` at each of the steps, less a constant."""
    order = np.argsort(steps)
    t = steps[order]
    passed = np.cumsum(rises[order])
    moments = np.cumsum(rises[order] * t)
    values = np.empty(len(t))
    values[order] = t * (2 * passed - passed[-1] + slope) - 2 * moments
    return values
