"""Powell (1986), Censored Regression Quantiles.

    minimise  sum(w * rho(y - clip(X b, left, right)))

The loss has local minima, so the search descends from several starts, and keeps the lowest end.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.core.loss import gross_loss, row_loss
from qavg.data.design import Design
from qavg.methods.crq.censored import CensoredRegression, Estimate
from qavg.methods.crq.powell_loss import PowellLoss, PowellVertex
from qavg.methods.crq.powell_search import lowest
from qavg.solver.fit import fit
from qavg.solver.simplex import simplex

_CORNER = 0.2  # a plane with a smaller share of the rows inside the limits must earn its columns
_ROWS_INSIDE = 3  # and have so many of those rows for each
_PERCENT = 100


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
