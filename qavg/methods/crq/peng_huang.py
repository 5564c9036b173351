"""Peng and Huang (2008), Survival Analysis with Quantile Regression Models.

On a grid 0 = t[0] < t[1] < ..., and with H(t) = -log(1 - t), the coefficients b[j] solve

    sum(w * x * (event * (y <= x b[j]) - hazard[j])) = 0,
    hazard[j] = sum over k < j of (y >= x b[k]) * (H(t[k + 1]) - H(t[k])),

where every row is at risk at t[0]. An event on the plane counts with a share between 0 and 1. That
is the gradient of a linear programme, which has no minimum beyond the quantiles that the data
identify.

The paper has no ties. A heap of tied events on the plane would stay at risk whole while the grid
passes through it, which would make every later quantile too high. So there, only the share that
has not yet passed is at risk, as in Huang (2010). An intercept alone then gives Kaplan and Meier's.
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
# The grid of the bootstrap's draws. Its bias is the same in each, so it leaves their spread alone.
PERCENTS = [step / _PERCENT for step in range(1, _PERCENT)]
# The grid's own bias is about a sixth of its step. This many steps for each root of the rows keep
# that near 0.03 standard errors.
_STEPS_BY_ROOT = 10
_FAR = 1e6  # ranges of the response: a plane that gets so far has no minimum to stop it
_ON_THE_PLANE = 1e-13  # a residual is 0 at this share of the terms behind it


def default_grid(rows: float) -> list[float]:
    """It has every whole percent."""
    count = _PERCENT * math.ceil(_STEPS_BY_ROOT * math.sqrt(rows) / _PERCENT)
    return [step / count for step in range(1, count)]


@dataclass(frozen=True, eq=False, kw_only=True)
class PengHuang(CensoredRegression):
    events: Mask  # for each row of the data as given
    grid: list[float]  # rising
    grid_of_draws: list[float]
    title = "Censored Quantile Regression (Peng and Huang)"

    def estimates(self, design: Design, X: Floats, taus: Sequence[float]) -> list[Estimate]:
        """A quantile between two points of the grid takes a shorter last step."""
        path = _SolutionPath(design, X, self.events[design.rows])
        points = iter(self.grid)
        found = {}
        ahead = next(points, 1.0)
        for tau in sorted(taus):
            while ahead < tau - SAME_TAU and path.advance(ahead):
                ahead = next(points, 1.0)
            found[tau] = path.solve(tau) if ahead >= tau - SAME_TAU else None
        return [found[tau] for tau in taus]

    def drawn(
        self, design: Design, X: Floats, taus: Sequence[float], fits: Floats
    ) -> list[Estimate]:
        return replace(self, grid=self.grid_of_draws).estimates(design, X, taus)

    def limits_of_reach(self, design: Design, X: Floats, taus: Sequence[float]) -> str:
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
    """The solutions along a grid. Its programme has the events, and two rows that are far away.

    One is the mean of all rows by their hazards, whose residual is always positive. The other keeps
    the rule for ties from lowering the plane without end.
    """

    def __init__(self, design: Design, X: Floats, events: Mask) -> None:
        y = design.y
        weights = design.weights
        self._observations = np.maximum(design.counts[events], 1.0)
        self._given = Geometry(X)
        self._X = X - self._given.level
        self._sizes = np.abs(self._X)
        self._y = y
        self._weights = weights
        self._events = events
        self._merger = ProblemReducer(Geometry(self._X), y, weights)

        own = weights[events]
        far = _FAR * (np.ptp(y) or 1.0)
        self._rows = np.zeros((len(own) + 2, X.shape[1]), order="F")
        self._rows[:-2] = self._X[events]
        self._rows[-2] = self._merger.mean_row(weights * events / (own.sum() or 1.0))
        self._heights = np.append(y[events], [y.min() - far, y.max() + far])
        self._lower = np.append(-own, [0.0, 0.0])
        self._upper = np.append(np.zeros(len(own)), [own.sum(), 0.0])
        self._tie = np.append(own, [0.0, 0.0])

        # The rows with an event must tell every coefficient.
        self._is_told = (
            events.sum() >= X.shape[1] and simplex(X, y, 0.5, weights * events).kept.all()
        )
        self._tau = 0.0
        self._hazard = np.zeros(len(y))
        self._at_risk = np.ones(len(y))
        self._basis: Ints = NO_HINT

    def solve(self, tau: float) -> Estimate:
        """One step on from the last point of the grid."""
        solution = self._solve(self._hazard_at(tau))
        return None if solution is None else self._given.at_level(solution.coef[None])[0]

    def advance(self, tau: float) -> bool:
        """Make tau the last point of the grid, if it has a solution."""
        checkpoint()
        hazard = self._hazard_at(tau)
        solution = self._solve(hazard)
        if solution is None:
            return False
        rounding = _ON_THE_PLANE * (self._sizes @ np.abs(solution.coef))
        self._at_risk[:] = self._y - self._X @ solution.coef >= -rounding
        self._at_risk[self._events] = self._events_at_risk(solution)
        self._hazard = hazard
        self._tau = tau
        self._basis = solution.basis
        return True

    def _events_at_risk(self, solution: Solution) -> Floats:
        resid = solution.resid[:-2]
        if self._observations[resid == 0].sum() <= len(solution.basis):
            return (resid >= 0).astype(float)
        return 1 - solution.dual[:-2] / self._lower[:-2]

    def _hazard_at(self, tau: float) -> Floats:
        return self._hazard + self._at_risk * (math.log1p(-self._tau) - math.log1p(-tau))

    def _solve(self, hazard: Floats) -> Solution | None:
        if not self._is_told:
            return None
        shares = self._weights * hazard
        total = shares.sum()
        self._rows[-1] = self._merger.mean_row(shares / total)
        self._upper[-1] = total
        solution = solve_costs(
            self._rows,
            self._heights,
            lower=self._lower,
            upper=self._upper,
            tie=self._tie,
            hint=self._basis,
        )
        is_bounded = solution.resid[-2] < 0 < solution.resid[-1]
        return solution if is_bounded and solution.kept.all() else None
