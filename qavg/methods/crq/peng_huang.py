"""Peng and Huang (2008), Survival Analysis with Quantile Regression Models.

On a grid 0 = t[0] < t[1] < ..., and with H(t) = -log(1 - t), the coefficients b[j] solve

    sum(w * x * (event * (y <= x b[j]) - hazard[j])) = 0,
    hazard[j] = sum over k < j of (y >= x b[k]) * (H(t[k + 1]) - H(t[k])),

where the first sum is over the rows, each with a weight w, regressors x and a response y. `event`
is 1 if y was observed, and 0 if it was censored. A row is at risk while ``y >= x b[k]``, and every
row is at risk at t[0]. An event on the fitted plane, y = x b[j], counts with a share between 0 and
1. The left side is the subgradient of a linear programme, which is unbounded beyond the quantiles
that the data identify. `_SolutionPath` solves one such programme at each point of the grid, and
`PengHuang.estimates` walks along it.

Peng and Huang assume no ties. Tied events on the plane would all stay at risk while the grid passes
through them, which would make every later quantile too high. So only the share of them that has not
yet been passed is at risk, as in Huang (2010). With an intercept alone, the estimates are then the
Kaplan-Meier quantiles.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.parallel.tasks import checkpoint
from qavg.data.design.design import Design
from qavg.methods.crq.base import CensoredRegression, Estimate
from qavg.results.by_quantile import SAME_TAU
from qavg.solver.large.geometry import Geometry
from qavg.solver.large.preprocessing import ProblemReducer
from qavg.solver.simplex.solve import NO_HINT, Solution, simplex, solve_costs

_PERCENT = 100
# The grid of the bootstrap's draws. A coarse grid biases all draws alike, so it leaves their spread
# alone.
PERCENTS = [step / _PERCENT for step in range(1, _PERCENT)]
# A grid biases the estimate by about a sixth of its step. With this times sqrt(n) steps for n rows,
# that bias stays near 0.03 standard errors.
_STEPS_BY_ROOT = 10
_FAR = 1e6  # the distance of the two pseudo-observations, in ranges of the response
_ON_THE_PLANE = 1e-13  # a residual is 0 if it is below this share of |x|'|b|


@dataclass(frozen=True, eq=False, kw_only=True)
class PengHuang(CensoredRegression):
    """Peng and Huang's estimator, for a response that is censored from the right at random."""

    events: Mask  # True where the response was observed, for each row of the data, dropped or not
    grid: list[float]  # the rising quantiles t[1], t[2], ...
    grid_of_draws: list[float]  # the grid in a bootstrap draw, which may be coarser
    title = "Censored Quantile Regression (Peng and Huang)"

    def estimates(self, design: Design, X: Floats, taus: Sequence[float]) -> list[Estimate]:
        """Walk up the grid. A quantile between two of its points takes a shorter last step."""
        path = _SolutionPath(design, X, self.events[design.rows])
        points = iter(self.grid)
        by_tau = {}
        next_point = next(points, 1.0)
        for tau in sorted(taus):
            while next_point < tau - SAME_TAU and path.advance(next_point):
                next_point = next(points, 1.0)
            by_tau[tau] = path.solve(tau) if next_point >= tau - SAME_TAU else None
        return [by_tau[tau] for tau in taus]

    def draw_estimates(
        self, design: Design, X: Floats, taus: Sequence[float], starts: Floats
    ) -> list[Estimate]:
        return replace(self, grid=self.grid_of_draws).estimates(design, X, taus)

    def identified_range(self, design: Design, X: Floats, taus: Sequence[float]) -> str:
        path = _SolutionPath(design, X, self.events[design.rows])
        reached = list(takewhile(path.advance, self.grid))
        if reached:
            return f"The highest quantile that they identify is {reached[-1]:g}."
        return (
            "They identify none: the rows with an event must tell every coefficient, so each level "
            "of a factor needs some."
        )

    def is_censored(self, design: Design) -> Mask:
        return ~self.events[design.rows]


class _SolutionPath:
    """Solves the estimating equation at rising quantiles, carrying each row's cumulative hazard.

    The linear programme has a row for each event, which costs w * max(x b - y, 0), and two
    pseudo-observations. The last lies far above the data, at the mean x of all rows weighted by w *
    hazard. While its residual is positive, it adds the term -sum(w * hazard * x) b. The one before
    it lies far below, at the events' mean x, and keeps the solver's rule for ties from lowering the
    plane without end. A plane that reaches either one means that the quantile is not identified.
    """

    def __init__(self, design: Design, X: Floats, events: Mask) -> None:
        y = design.y
        weights = design.weights
        # How many observations each event stands for, by its weight; at least one.
        self._observations = np.maximum(design.counts[events], 1.0)
        self._geometry = Geometry(X)
        # Columns far from 0, such as dates, are shifted towards it for precision. `solve` undoes
        # that.
        self._X = X - self._geometry.offset
        self._magnitudes = np.abs(self._X)
        self._y = y
        self._weights = weights
        self._events = events
        self._reducer = ProblemReducer(Geometry(self._X), y, weights)  # only for `mean_row`

        event_weights = weights[events]
        far = _FAR * (np.ptp(y) or 1.0)
        self._rows = np.zeros((len(event_weights) + 2, X.shape[1]), order="F")
        self._rows[:-2] = self._X[events]
        self._rows[-2] = self._reducer.mean_row(weights * events / (event_weights.sum() or 1.0))
        self._responses = np.append(y[events], [y.min() - far, y.max() + far])
        # The slopes of each row's cost, for a negative and for a positive residual.
        self._lower = np.append(-event_weights, [0.0, 0.0])
        self._upper = np.append(np.zeros(len(event_weights)), [event_weights.sum(), 0.0])
        # Among equal minima, the solver takes the one with the lowest ``tie @ fitted``.
        self._tie = np.append(event_weights, [0.0, 0.0])

        # The rows with an event must identify every coefficient.
        self._has_full_rank = (
            events.sum() >= X.shape[1] and simplex(X, y, 0.5, weights * events).kept.all()
        )
        self._tau = 0.0
        self._hazard = np.zeros(len(y))
        self._at_risk = np.ones(len(y))
        self._basis: Ints = NO_HINT

    def solve(self, tau: float) -> Estimate:
        """The (p,) coefficients at tau, one step on from the last point, without advancing."""
        solution = self._solve(self._hazard_at(tau))
        return None if solution is None else self._geometry.undo_offset(solution.coef[None])[0]

    def advance(self, tau: float) -> bool:
        """Step to the grid point tau, and update who is at risk. False if it has no solution."""
        checkpoint()
        hazard = self._hazard_at(tau)
        solution = self._solve(hazard)
        if solution is None:
            return False
        rounding = _ON_THE_PLANE * (self._magnitudes @ np.abs(solution.coef))
        self._at_risk[:] = self._y - self._X @ solution.coef >= -rounding
        self._at_risk[self._events] = self._events_at_risk(solution)
        self._hazard = hazard
        self._tau = tau
        self._basis = solution.basis
        return True

    def _events_at_risk(self, solution: Solution) -> Floats:
        """The share of each event that is still at risk: 1 on or above the plane, and 0 below it.

        If ties put more observations on the plane than it has coefficients, the dual solution gives
        the share of each that has been passed.
        """
        resid = solution.resid[:-2]
        if self._observations[resid == 0].sum() <= len(solution.basis):
            return (resid >= 0).astype(float)
        # An event's dual runs from 0, above the plane, to its `_lower` slope, below it.
        return 1 - solution.dual[:-2] / self._lower[:-2]

    def _hazard_at(self, tau: float) -> Floats:
        """The (n,) cumulative hazards after a step to tau: those at risk gain H(tau) - H(last)."""
        return self._hazard + self._at_risk * (math.log1p(-self._tau) - math.log1p(-tau))

    def _solve(self, hazard: Floats) -> Solution | None:
        """Solve the programme for (n,) cumulative hazards; None if it is unbounded or singular."""
        if not self._has_full_rank:
            return None
        shares = self._weights * hazard
        total = shares.sum()
        self._rows[-1] = self._reducer.mean_row(shares / total)
        self._upper[-1] = total
        solution = solve_costs(
            self._rows,
            self._responses,
            lower=self._lower,
            upper=self._upper,
            tie=self._tie,
            hint=self._basis,
        )
        is_bounded = solution.resid[-2] < 0 < solution.resid[-1]
        return solution if is_bounded and solution.kept.all() else None


def default_grid(rows: float) -> list[float]:
    """A grid for a sample of this size, with about 10 sqrt(rows) steps and every whole percent."""
    count = _PERCENT * math.ceil(_STEPS_BY_ROOT * math.sqrt(rows) / _PERCENT)
    return [step / count for step in range(1, count)]
