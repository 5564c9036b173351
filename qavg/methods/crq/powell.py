"""Powell's loss at one quantile, and two ways down it.

A row's loss is flat where its fit is beyond a limit, so their sum is not convex. It is still least
at a plane through as many rows as there are columns.

The search for the least of Powell's loss: descents from several starts.

Powell (1986), Censored Regression Quantiles.

    minimise  sum(w * rho(y - clip(X b, left, right)))

The loss has local minima, so the search descends from several starts, and keeps the lowest end.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.lazy import lazy
from qavg.core.loss import gross_loss, row_loss
from qavg.core.parallel.tasks import checkpoint
from qavg.data.design.design import Design
from qavg.methods.crq.base import CensoredRegression, Estimate
from qavg.solver.fit import fit
from qavg.solver.simplex.solve import NO_HINT, Solution, simplex, solve_costs

LOWER = 1 - 1e-12  # a loss that falls by less has only been rounded
_AT_THE_LIMIT = 1e-9  # of the response's range
_STILL = 1e-10  # along an edge, a fit that moves by less than this share of the freed row's stays
# The rule for ties would lower without end the rows whose loss is flat below. They are raised
# instead, at this share of their weight.
_FAINT = 1e-4
_OUT_OF_REACH = 1e4  # ranges of the response; the kink at so far a limit would only cost digits

# Random starts of each kind: many on few cells, where the minima lie far apart, and few on many.
_CELLS_OF_STARTS = 400_000
_FEWEST_STARTS = 6
_MOST_STARTS = 40
_ROWS_PER_COLUMN = (2, 8, 32)  # of the samples that give those starts, in turn

_CORNER = 0.2  # a plane with a smaller share of the rows inside the limits must earn its columns
_ROWS_INSIDE = 3  # and have so many of those rows for each
_PERCENT = 100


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


def lowest(
    loss: PowellLoss, naive: Solution, uncensored: Ints, random: np.random.Generator
) -> PowellVertex:
    """`naive` is the plain regression, and `uncensored` holds the places of such rows."""
    n, p = loss.X.shape
    count = int(np.clip(_CELLS_OF_STARTS // (n * p), _FEWEST_STARTS, _MOST_STARTS))
    best = _BestVertex(loss, PowellVertex(naive.coef, naive.basis, loss.at(naive.coef)))
    best.try_from(naive.coef)
    if len(uncensored):
        best.try_from(_fit_of(loss, uncensored))
        for number in range(count):
            size = p * _ROWS_PER_COLUMN[number % len(_ROWS_PER_COLUMN)]
            pool = uncensored if number % 2 else np.arange(n)
            best.try_from(_fit_of(loss, random.choice(pool, size)))

    # Other minima lie about a standard error from the best, and so do fits under random weights.
    for _ in range(count):
        shaken = replace(loss, weights=loss.weights * random.exponential(size=n))
        best.try_from(shaken.settle(best.vertex.coef, best.vertex.basis).coef)
    return best.vertex


class _BestVertex:
    """The lowest end of the descents so far."""

    def __init__(self, loss: PowellLoss, start: PowellVertex) -> None:
        self._loss = loss
        self._seen: set[frozenset[int]] = set()
        self.vertex = loss.descend(start)

    def try_from(self, coef: Floats) -> None:
        settled = self._loss.settle(coef, self.vertex.basis)
        mark = frozenset(settled.basis.tolist())
        if mark in self._seen:
            return
        self._seen.add(mark)
        end = self._loss.descend(settled)
        if end.loss < LOWER * self.vertex.loss:
            self.vertex = end


def _fit_of(loss: PowellLoss, rows: Ints) -> Floats:
    """The plain regression on some rows."""
    return fit(loss.X[rows], loss.y[rows], loss.tau, loss.weights[rows]).coef


@dataclass(frozen=True, eq=False, kw_only=True)
class Powell(CensoredRegression):
    left: Floats  # for each row of the data as given; -inf where there is no limit
    right: Floats
    given: tuple[object, object]  # the two options, for new rows
    title = "Censored Quantile Regression (Powell)"

    def estimates(self, design: Design, X: Floats, taus: Sequence[float]) -> list[Estimate]:
        order = design.own_order()  # so that the random starts do not depend on that of the rows
        search = partial(self._search, design.take(order), np.asfortranarray(X[order]))
        return list(self.runner.map(search, taus, "quantiles"))

    def drawn(
        self, design: Design, X: Floats, taus: Sequence[float], fits: Floats
    ) -> list[Estimate]:
        """Each descends from the whole sample's fit."""
        estimates = []
        for tau, coef in zip(taus, fits, strict=True):
            loss = self.loss(design, X, tau)
            estimates.append(_if_identified(loss, loss.descend(loss.settle(coef)), design.size))
        return estimates

    def limits_of_reach(self, design: Design, X: Floats, taus: Sequence[float]) -> str:
        """By bisection, from the quantile that is furthest from the censored rows."""

        def is_reached(percent: int) -> bool:
            return self.estimates(design, X, [percent / _PERCENT])[0] is not None

        below, above = (np.average(side, weights=design.weights) for side in self._sides(design))
        middle = round(_PERCENT * (1 + below - above) / 2)
        inner = [middle]
        if not below:
            inner.append(1)
        if not above:
            inner.append(_PERCENT - 1)
        start = next((own for own in inner if 0 < own < _PERCENT and is_reached(own)), None)
        if start is None:
            return (
                "They may identify none: the rows whose quantile is within the limits must tell "
                "every coefficient, so each level of a factor needs some."
            )
        higher = [math.ceil(_PERCENT * tau) for tau in taus if _PERCENT * tau > start]
        lower = [math.floor(_PERCENT * tau) for tau in taus if _PERCENT * tau <= start]
        nearest = {"highest": min(higher, default=None), "lowest": max(lower, default=None)}
        ends = []
        for word, failed in nearest.items():
            if failed is not None:
                last = _last_reached(is_reached, start, failed) / _PERCENT
                ends.append(f"The {word} quantile that they identify is about {last:g}.")
        return " ".join(ends)

    def is_censored(self, design: Design) -> Mask:
        below, above = self._sides(design)
        return below | above

    def loss(self, design: Design, X: Floats, tau: float) -> PowellLoss:
        return PowellLoss(
            X=X,
            y=design.y,
            weights=design.weights,
            left=self.left[design.rows] - design.offset,
            right=self.right[design.rows] - design.offset,
            tau=tau,
        )

    def _sides(self, design: Design) -> tuple[Mask, Mask]:
        """The rows that are censored from the left, and from the right."""
        return design.response <= self.left[design.rows], design.response >= self.right[design.rows]

    def _search(self, design: Design, X: Floats, tau: float) -> Estimate:
        loss = self.loss(design, X, tau)
        naive = fit(X, design.y, tau, design.weights)
        is_censored = self.is_censored(design)
        fitted = X @ naive.coef
        if not is_censored.any() and ((loss.left <= fitted) & (fitted <= loss.right)).all():
            return naive.coef
        best = lowest(loss, naive, np.flatnonzero(~is_censored), self.runner.random())
        return _if_identified(loss, best, design.size)


def _if_identified(loss: PowellLoss, vertex: PowellVertex, size: float) -> Estimate:
    """The rows whose fit is inside the limits must tell every coefficient.

    Where the quantile is beyond a limit in all rows, some plane still cuts off a corner of the
    data by chance. So one that has few rows inside needs more there than it passes through, and
    must beat the limit by Schwarz's criterion.
    """
    fitted = loss.X @ vertex.coef
    is_inside = (loss.left + loss.margin < fitted) & (fitted < loss.right - loss.margin)
    if not is_inside.any() or not simplex(loss.X, loss.y, 0.5, is_inside.astype(float)).kept.all():
        return None
    if np.average(is_inside, weights=loss.weights) >= _CORNER:
        return vertex.coef
    if is_inside.sum() < _ROWS_INSIDE * len(vertex.coef):
        return None
    at_limits = [
        row_loss(loss.y - limit, loss.tau) @ loss.weights
        for limit in (loss.left, loss.right)
        if np.isfinite(limit).all()
    ]
    price = len(vertex.coef) * np.log(size) / (2 * size)
    excess = gross_loss(loss.y - np.clip(fitted, loss.left, loss.right), loss.tau, loss.weights)
    is_better = (vertex.loss - excess) * np.exp(price) < min(at_limits, default=np.inf) - excess
    return vertex.coef if is_better else None


def _last_reached(is_reached: Callable[[int], bool], reached: int, failed: int) -> int:
    while abs(failed - reached) > 1:
        middle = (reached + failed) // 2
        if is_reached(middle):
            reached = middle
        else:
            failed = middle
    return reached
