"""Powell (1986), Censored Regression Quantiles. With rho for the check loss, the estimator solves

    minimise  sum(w * rho(y - clip(X b, left, right)))

Here w is a row's weight, and `left` and `right` are its censoring limits. X has n rows and p
columns, and a plane is the fit X b. A row's loss is flat where its fitted value is beyond a limit,
so the sum is not convex, and has local minima. It is still least at a vertex: a plane through p
rows, which are its basis.

`Powell` is the method. `_multistart` descends from several starts and keeps the lowest end. Each
descent alternates between two steps of `PowellLoss`: `majorise_minimise`, which solves convex
problems, and a search along the edges from a vertex, as in Fitzenberger (1997). `_if_identified`
then decides whether the minimum estimates anything.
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

_IMPROVEMENT = 1 - 1e-12  # a step counts only if it takes the loss below this share of the last
_AT_THE_LIMIT = 1e-9  # a fitted value this near a limit is at it, in ranges of the response
_LEAST_RATE = 1e-10  # along an edge, a fitted value that moves more slowly is taken as fixed
# Among equal minima, the solver takes the lowest fitted values. It could lower without end the fit
# of a row whose loss is flat below. So such a row gets a negative weight in that rule, of this
# share of its own weight.
_TIE_SHARE = 1e-4
# The search along edges ignores a limit that is more than so many ranges of the response away from
# its row's response. Its kink would only add rounding error.
_OUT_OF_REACH = 1e4

# The number of random starts of each kind is _CELLS_OF_STARTS / (n p), within the two bounds. Small
# problems get more, since their minima lie further apart.
_CELLS_OF_STARTS = 400_000
_FEWEST_STARTS = 6
_MOST_STARTS = 40
# The random samples that give starts have so many rows for each column, in turn.
_ROWS_PER_COLUMN = (2, 8, 32)

_CORNER = 0.2  # a plane with a smaller share of the rows inside the limits may be spurious
_ROWS_INSIDE = 3  # the rows inside the limits that such a plane needs for each coefficient
_PERCENT = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class Powell(CensoredRegression):
    """Powell's estimator, for a response that is censored at limits known in every row."""

    left: Floats  # for each row of the data, dropped or not; -inf where there is no limit
    right: Floats
    limit_options: tuple[object, object]  # `left` and `right` as given, to apply to new rows
    title = "Censored Quantile Regression (Powell)"

    def estimates(self, design: Design, X: Floats, taus: Sequence[float]) -> list[Estimate]:
        # Sort the rows by their values, so that shuffling the data changes no random start.
        order = design.canonical_order()
        search = partial(self._search, design.take(order), np.asfortranarray(X[order]))
        return list(self.runner.map(search, taus, "quantiles"))

    def draw_estimates(
        self, design: Design, X: Floats, taus: Sequence[float], starts: Floats
    ) -> list[Estimate]:
        """A draw takes a single descent, from the whole sample's estimate."""
        estimates = []
        for tau, coef in zip(taus, starts, strict=True):
            loss = self.loss(design, X, tau)
            vertex = loss.descend(loss.majorise_minimise(coef))
            estimates.append(_if_identified(loss, vertex, design.size))
        return estimates

    def identified_range(self, design: Design, X: Floats, taus: Sequence[float]) -> str:
        """Bisect over whole percents, from a quantile that is far from the censored rows."""

        def identifies(percent: int) -> bool:
            return self.estimates(design, X, [percent / _PERCENT])[0] is not None

        below, above = (np.average(side, weights=design.weights) for side in self._sides(design))
        # `below` and `above` are the shares of censored rows on each side. Try the percent half way
        # between them first, and then the extreme percent on any side without censoring.
        middle = round(_PERCENT * (1 + below - above) / 2)
        inner = [middle]
        if not below:
            inner.append(1)
        if not above:
            inner.append(_PERCENT - 1)
        start = next((level for level in inner if 0 < level < _PERCENT and identifies(level)), None)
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
                last = _last_identified(identifies, start, failed) / _PERCENT
                ends.append(f"The {word} quantile that they identify is about {last:g}.")
        return " ".join(ends)

    def is_censored(self, design: Design) -> Mask:
        below, above = self._sides(design)
        return below | above

    def loss(self, design: Design, X: Floats, tau: float) -> "PowellLoss":
        """Powell's loss on the design's rows, with (n, p) columns X."""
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
        """The estimate at one quantile. If censoring plays no part, it is the ordinary one."""
        loss = self.loss(design, X, tau)
        naive = fit(X, design.y, tau, design.weights)
        is_censored = self.is_censored(design)
        fitted = X @ naive.coef
        if not is_censored.any() and ((loss.left <= fitted) & (fitted <= loss.right)).all():
            return naive.coef
        best = _multistart(loss, naive, np.flatnonzero(~is_censored), self.runner.random())
        return _if_identified(loss, best, design.size)


class PowellVertex(NamedTuple):
    """A plane through p of the rows, with its value of Powell's loss."""

    coef: Floats  # (p,)
    basis: Ints  # the rows that it passes through
    loss: float


def _multistart(
    loss: "PowellLoss", naive: Solution, uncensored: Ints, random: np.random.Generator
) -> PowellVertex:
    """The lowest local minimum that descents from several starts reach.

    `naive` is the quantile regression that ignores the censoring, and `uncensored` has the
    positions of the uncensored rows. The starts are `naive`, the regression on the uncensored rows,
    regressions on small random samples, and minima under random weights.
    """
    n, p = loss.X.shape
    count = int(np.clip(_CELLS_OF_STARTS // (n * p), _FEWEST_STARTS, _MOST_STARTS))
    best = loss.descend(PowellVertex(naive.coef, naive.basis, loss.at(naive.coef)))
    seen: set[frozenset[int]] = set()  # the bases that a descent has started from

    def try_from(coef: Floats) -> None:
        nonlocal best
        start = loss.majorise_minimise(coef, best.basis)
        basis = frozenset(start.basis.tolist())
        if basis in seen:
            return
        seen.add(basis)
        end = loss.descend(start)
        if end.loss < _IMPROVEMENT * best.loss:
            best = end

    def fit_rows(rows: Ints) -> Floats:
        return fit(loss.X[rows], loss.y[rows], loss.tau, loss.weights[rows]).coef

    try_from(naive.coef)
    if len(uncensored):
        try_from(fit_rows(uncensored))
        for number in range(count):
            size = p * _ROWS_PER_COLUMN[number % len(_ROWS_PER_COLUMN)]
            pool = uncensored if number % 2 else np.arange(n)
            try_from(fit_rows(random.choice(pool, size)))

    # Other minima lie about a standard error from the best, and so do fits under random weights.
    for _ in range(count):
        reweighted = replace(loss, weights=loss.weights * random.exponential(size=n))
        try_from(reweighted.majorise_minimise(best.coef, best.basis).coef)
    return best


@dataclass(frozen=True, eq=False, kw_only=True)
class PowellLoss:
    """``sum(weights * rho(y - clip(X b, left, right)))``, for n rows and p independent columns."""

    X: Floats  # (n, p)
    y: Floats
    weights: Floats
    left: Floats  # (n,): -inf where there is no limit
    right: Floats  # (n,): inf where there is none
    tau: float

    @lazy
    def margin(self) -> float:
        """The distance within which a fitted value counts as at a limit."""
        return float(_AT_THE_LIMIT * np.ptp(self.y))

    def at(self, coef: Floats) -> float:
        """The loss at the (p,) coefficients."""
        recorded = np.clip(self.X @ coef, self.left, self.right)
        return float(row_loss(self.y - recorded, self.tau) @ self.weights)

    def majorise_minimise(self, coef: Floats, hint: Ints = NO_HINT) -> PowellVertex:
        """From `coef`, minimise convex upper bounds of the loss, until that lowers it no more.

        `hint` has rows for the solver to try first as a basis.
        """
        best = self._minimise_bound(coef, hint)
        while True:
            checkpoint()
            vertex = self._minimise_bound(best.coef, best.basis)
            if not vertex.loss < _IMPROVEMENT * best.loss:
                return best
            best = vertex

    def descend(self, vertex: PowellVertex) -> PowellVertex:
        """Move to the lowest point on any edge, and `majorise_minimise`, until the loss stays.

        An edge is the line of planes through all but one row of the basis. The whole line is
        searched, as in Fitzenberger (1997), so a step can leave a local minimum.
        """
        while True:
            lowest = self._lowest_on_edges(vertex)
            if not lowest.loss < _IMPROVEMENT * vertex.loss:
                return vertex
            improved = self.majorise_minimise(lowest.coef, lowest.basis)
            if not improved.loss < _IMPROVEMENT * vertex.loss:
                return vertex
            vertex = improved

    def _minimise_bound(self, coef: Floats, hint: Ints) -> PowellVertex:
        """Minimise a convex bound on the loss that, up to a constant, touches it at `coef`.

        The bound is the check loss, except that a row costs nothing on the side on which it is
        censored, or on which its fitted value is beyond a limit.
        """
        fitted = self.X @ coef
        is_low = fitted < self.left - self.margin
        is_high = fitted > self.right + self.margin
        # A row is free above if a fitted value above its response costs nothing; likewise below.
        is_free_above = is_high | ((self.y >= self.right) & ~is_low)
        is_free_below = is_low | ((self.y <= self.left) & ~is_high)
        solution = solve_costs(
            self.X,
            self.y,
            lower=(self.tau - 1) * self.weights * ~is_free_above,
            upper=self.tau * self.weights * ~is_free_below,
            tie=self.weights * np.where(is_free_below, -_TIE_SHARE, 1.0),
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
        """The lowest vertex on the p edges through `vertex`; `vertex` itself if none is lower."""
        kinks = self._kinks
        if len(vertex.basis) < self.X.shape[1]:
            return vertex
        inverse = np.linalg.inv(self.X[vertex.basis])
        gaps = kinks.places - (self.X @ vertex.coef)[kinks.rows]
        best = vertex
        # Along each edge, one row of the basis leaves the plane, and the others stay on it.
        for leaving, edge in enumerate(inverse.T):
            moves = self.X @ edge
            moving = np.flatnonzero(np.abs(moves[kinks.rows]) > _LEAST_RATE)
            rates = moves[kinks.rows[moving]]
            steps = gaps[moving] / rates
            rises = kinks.rises[moving] * np.abs(rates)
            # This is twice the loss at each kink on the edge, less a constant.
            losses = _losses_on_line(steps, rises, kinks.far_slopes @ moves)
            losses[moving >= len(self.y)] = np.inf  # a limit's kink is concave, so no minimum
            # Of tied rows the first enters, so that rounding does not steer the search.
            end = int(np.argmax(losses <= losses.min() + self.margin * self.weights.mean()))
            coef = vertex.coef + steps[end] * edge
            loss = self.at(coef)
            if loss < _IMPROVEMENT * best.loss:
                basis = vertex.basis.copy()
                basis[leaving] = kinks.rows[moving[end]]
                best = PowellVertex(coef, basis, loss)
        return best


class _Kinks(NamedTuple):
    """The m kinks of the rows' losses, as functions of their fitted values.

    The first n are at the responses, and are convex. The others are at the limits, and are concave.
    """

    rows: Ints  # (m,): the row of each kink
    places: Floats  # (m,): the fitted value at which it lies
    rises: Floats  # (m,): the change of the slope there
    far_slopes: Floats  # (n,): the sum of each row's slopes at its two far ends


def _losses_on_line(steps: Floats, rises: Floats, slope: float) -> Floats:
    """``sum(rises * |t - steps|) + slope * t`` at each of the steps, less a constant."""
    order = np.argsort(steps)
    t = steps[order]
    passed = np.cumsum(rises[order])
    moments = np.cumsum(rises[order] * t)
    values = np.empty(len(t))
    values[order] = t * (2 * passed - passed[-1] + slope) - 2 * moments
    return values


def _if_identified(loss: PowellLoss, vertex: PowellVertex, size: float) -> Estimate:
    """The vertex's coefficients, or None if the data do not identify them.

    The rows whose fitted values are inside the limits must have full rank. But where the quantile
    is beyond a limit in all rows, some plane still cuts off a corner of the data by chance. So a
    plane with a small share of the rows inside also needs several of them for each coefficient, and
    must beat predicting the limit by Schwarz's criterion, for a sample of `size` observations.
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
    penalty = len(vertex.coef) * np.log(size) / (2 * size)
    # Take from both losses the part due to gross outliers, which would push their ratio towards 1.
    excess = gross_loss(loss.y - np.clip(fitted, loss.left, loss.right), loss.tau, loss.weights)
    is_better = (vertex.loss - excess) * np.exp(penalty) < min(at_limits, default=np.inf) - excess
    return vertex.coef if is_better else None


def _last_identified(identifies: Callable[[int], bool], reached: int, failed: int) -> int:
    """Bisect between a percent that is identified and one that is not, for the last that is."""
    while abs(failed - reached) > 1:
        middle = (reached + failed) // 2
        if identifies(middle):
            reached = middle
        else:
            failed = middle
    return reached
