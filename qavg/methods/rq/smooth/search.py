"""The lambdas with the least Schwarz criterion, ``log(loss / n) + c * edf * log(n) / (2 n)``.

The factor c is 1 at the median and grows in the tails, where a knot gains more by chance.

The criterion falls without end as a fit comes to interpolate the rows. So each search comes down
from a straight line, and ends once the fits are much more flexible than the best so far. All the
smooths move together first; then each moves alone, in turn.

With weights, n is the effective number of rows: as repeated rows, whole weights would reward every
knot that meets one. A wild response, which no fit comes near, counts in the loss only up to a
fence. It would otherwise make the ratios of all losses 1, and every smooth a line. A fit that
bends to reach such a response is never chosen.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import NamedTuple, TypeAlias

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE
from qavg.core.lazy import lazy
from qavg.core.lazy_scipy import special
from qavg.core.loss import (
    FEWEST_IN_GROUP,
    effective_rows,
    isolated_outliers,
    normal_density,
    outlier_fence,
    row_loss,
)
from qavg.data.design.design import Design
from qavg.solver.programmes.smooth import Linear, SmoothProblem, SmoothSolution, fit_smooths
from qavg.solver.programmes.spline_terms import SplineTerm

Steps: TypeAlias = tuple[int, ...]  # for each smooth, how far its lambda is below its highest

_STEPS_TO_HALVE = 4
_NEARBY = 7  # steps
_SWEEPS = 3  # at most
# A fit is flexible beyond so many times the best fit's degrees of freedom, and so many more.
_FURTHER = 1.5
_SPARE = 10
_ROWS_EACH = 2  # on the thinner side of the quantile, for each degree of freedom of the smooths
_LOWEST = 0.1  # of a row's weight times the usual gap between values: nearly no penalty at all
_EQUAL = 1e-9  # criteria that differ by less differ by rounding
_EXACT = 1e-12  # a loss of this share of the straight lines' is only rounding


class _LambdaFit(NamedTuple):
    criterion: float
    freedom: list[int]  # of each smooth


def _tail_factor(tau: float) -> float:
    """The share of the loss that a needless coefficient saves, over that share at the median.

    With normal errors it is in proportion to tau (1 - tau) over the squared density.
    """
    density_ratio = normal_density(special.ndtri(tau)) / normal_density(0.0)
    return float(4 * tau * (1 - tau) / density_ratio**2)


class LambdaSearch:
    """Over the smooths that have no lambda; the `terms` of the others have their price."""

    def __init__(
        self,
        design: Design,
        X: Linear,
        tau: float,
        terms: Sequence[SplineTerm],
        is_open: Sequence[bool],
    ) -> None:
        self._design = design
        self._X = X
        self._tau = tau
        self._terms = terms
        self._open = [place for place, own in enumerate(is_open) if own]
        self._rows = effective_rows(design.weights)
        self._fence = np.inf
        self._outliers = np.empty(0, np.intp)  # of the straight lines
        self._tried: dict[Steps, _LambdaFit] = {}
        self._last: SmoothSolution | None = None
        self._least_loss = LEAST_POSITIVE
        self._best: Steps = (0,) * len(terms)

    def run(self) -> tuple[list[SplineTerm], SmoothSolution]:
        """The terms at their chosen prices, and their fit."""
        if self._open:
            self._choose()
        terms = self._priced(self._best)
        return terms, self._fit(terms)

    def _choose(self) -> None:
        self._try(self._best)
        if self._least_loss == LEAST_POSITIVE:  # the straight lines fit exactly
            return
        self._come_down(self._open)
        for _ in range(_SWEEPS if len(self._open) > 1 else 0):
            before = self._best
            for place in self._open:
                self._come_down([place])
            if self._best == before:
                break
        for place in self._open:
            self._refine(place)

    def _come_down(self, places: list[int]) -> None:
        """Halve these smooths' lambdas from their highest, with the others as in the best fit.

        The knots of a wave all come at once, and pay only later. So one flexible fit ends nothing.
        """
        others = self._best
        last = np.inf  # the criterion of the step before, if that was a flexible one
        for step in count(0, _STEPS_TO_HALVE):
            steps = tuple(step if place in places else own for place, own in enumerate(others))
            criterion, freedom = self._try(steps)
            is_lowest = all(self._is_lowest(place, step) for place in places)
            if is_lowest or self._is_too_free(freedom) or criterion > last:
                return
            own = sum(freedom[place] for place in places)
            best = sum(self._tried[self._best].freedom[place] for place in places)
            last = criterion if own > _FURTHER * best + _SPARE else np.inf

    def _refine(self, place: int) -> None:
        """The criterion is jagged, so every step near the best is tried."""
        centre = self._best
        if centre[place]:
            for step in range(max(centre[place] - _NEARBY, 0), centre[place] + _NEARBY + 1):
                self._try((*centre[:place], step, *centre[place + 1 :]))

    def _try(self, steps: Steps) -> _LambdaFit:
        if steps not in self._tried:
            fit = self._fit(self._priced(steps))
            if not self._tried:
                self._fence = outlier_fence(np.abs(fit.resid))
                self._outliers = np.flatnonzero(isolated_outliers(fit.resid))
                self._least_loss += _EXACT * self._loss(fit)
            freedom = [shape.dimension for shape in fit.shapes]
            n = self._rows
            misfit = np.log(max(self._loss(fit), self._least_loss))
            self._tried[steps] = _LambdaFit(
                misfit + sum(freedom) * _tail_factor(self._tau) * np.log(n) / (2 * n), freedom
            )
            is_better = self._tried[steps].criterion < self._tried[self._best].criterion - _EQUAL
            if is_better and not self._is_too_free(freedom) and not self._is_drawn_out(fit):
                self._best = steps
        return self._tried[steps]

    def _is_drawn_out(self, fit: SmoothSolution) -> bool:
        """Whether it reaches an outlier that stands alone, and not the rows of a narrow peak."""
        reached = np.count_nonzero(np.abs(fit.resid[self._outliers]) < self._fence)
        return bool(0 < reached < FEWEST_IN_GROUP)

    def _loss(self, fit: SmoothSolution) -> float:
        resid = np.clip(fit.resid, -self._fence, self._fence)
        return float(row_loss(resid, self._tau) @ self._design.weights)

    def _fit(self, terms: list[SplineTerm]) -> SmoothSolution:
        problem = SmoothProblem(X=self._X, tau=self._tau, weights=self._design.weights, terms=terms)
        self._last = fit_smooths(problem, self._design.y, self._last)
        return self._last

    def _priced(self, steps: Steps) -> list[SplineTerm]:
        return [
            replace(term, price=self._price(place, step)) if place in self._open else term
            for place, (term, step) in enumerate(zip(self._terms, steps, strict=True))
        ]

    def _price(self, place: int, step: int) -> float:
        """At step 0, no bend can gain as much."""
        thinner = min(self._tau, 1 - self._tau)
        highest = thinner * self._design.weights.sum() * self._terms[place].span
        return float(highest * 2 ** (-step / _STEPS_TO_HALVE))

    def _is_lowest(self, place: int, step: int) -> bool:
        term = self._terms[place]
        gap = np.median(np.diff(term.values[term.with_ends(np.flatnonzero(term.eligible))]))
        thinner = min(self._tau, 1 - self._tau)
        weight = self._design.weights.mean()
        return bool(self._price(place, step) < _LOWEST * thinner * weight * gap)

    def _is_too_free(self, freedom: list[int]) -> bool:
        bends = sum(max(freedom[place] - 1, 0) for place in self._open)
        return bends > self._most_bends

    @lazy
    def _most_bends(self) -> float:
        """A copy of a row allows no further one."""
        rows = np.column_stack([self._design.y, *(term.codes for term in self._terms)])
        distinct = min(len(np.unique(rows, axis=0)), self._rows)
        return distinct * min(self._tau, 1 - self._tau) / _ROWS_EACH
