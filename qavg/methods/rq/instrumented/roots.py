"""The search for the effects at which the gap of `equation` is 0. It needs no grid.

It starts from the plain quantile regression. With one effect, it steps outwards until the gap
changes sign, and Brent's method then finds the exact root between. With two, Steffensen's method
takes Newton steps, with slopes measured over a distance that shrinks with the gap.

The search works in "units": one unit of an effect moves the residuals by about their own spread. So
it does not depend on the units of the data.
"""

from itertools import pairwise

import numpy as np
import scipy

from qavg.core.arrays import Floats
from qavg.core.loss import quantile
from qavg.methods.rq.instrumented.equation import Equation, spread
from qavg.solver.simplex.solve import NO_HINT

FAR = 300.0  # in units; from there on, the endogenous columns swamp the rest of the response
_ZERO = 1e-11  # in units: a smaller gap is rounding error
_NEGLIGIBLE = 0.05  # in standard errors: a smaller gap is as good as 0
_OVERSHOOT = 1.5  # the first step, as a multiple of the gap
_GROWTH = 2.0  # of each later step
_MOST_STEPS = 25  # of Steffensen's method
_SLOPE_SPAN = 0.5  # its slopes are measured over this multiple of the gap
_LONGEST_STEP = 3.0  # of that method, as a multiple of the gap, unless the last step helped
_OTHER_STARTS = 10.0  # in standard errors: how far off it starts, in search of other roots
_RESTARTS = 20  # at most, within a standard error of the best point
_PROMISING = 2.0  # in standard errors: a larger gap is not worth a restart
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_BULK = 0.75  # the residuals' spread is this quantile of their absolute values


class RootSearch:
    """The gap of an equation at one quantile, as a function of k effects in units."""

    def __init__(self, equation: Equation, tau: float) -> None:
        self._equation = equation
        self._tau = tau
        self._basis = NO_HINT
        self._known: dict[tuple[float, ...], Floats] = {}
        design = equation.design
        plain = equation.fit_plain(tau)
        self.start = plain.coef[equation.endogenous]  # (k,): the origin of the units
        self.is_exact = not plain.resid.any()  # if so, the start is a root without residuals
        self.unit = residual_spread(plain.resid, design.weights) / equation.net_spread
        # A rough standard error in units, from the strength of the first stage; at most 1.
        strength = spread(equation.combined, design.weights) / equation.net_spread
        self.rough_error = np.minimum(1 / (strength * np.sqrt(design.criterion_size)), 1.0)

    def effects(self, point: Floats) -> Floats:
        """The (k,) effects at a point in units."""
        return np.asarray(self.start + point * self.unit)

    def gap(self, point: Floats) -> Floats:
        """The (k,) gap in units. Each fit starts from the one before."""
        key = tuple(point)
        if key not in self._known:
            equation = self._equation
            solution = equation.fit_auxiliary(self.effects(point), self._tau, self._basis)
            self._basis = solution.basis
            gap = solution.coef[equation.endogenous] / self.unit
            rounding = _ZERO * (1 + np.abs(point).max())
            self._known[key] = np.where(np.abs(gap) > rounding, gap, 0.0)
        return self._known[key]

    def solve(self) -> tuple[Floats, bool]:
        """The (k,) effects, and whether they are a root. If not, the gap is least there."""
        point = self._solve_one() if len(self.start) == 1 else self._solve_two()
        return self.effects(point), self._is_root(point)

    def other_roots(self, found: Floats) -> Floats:
        """The (any, k) roots that are over a standard error from `found`, and from each other."""
        centre = (found - self.start) / self.unit
        if len(centre) == 1:
            candidates = self._sign_changes(float(centre[0]))
        else:
            offsets = _OTHER_STARTS * np.diag(self.rough_error)
            candidates = [self._steffensen(centre + offset) for offset in (*offsets, *-offsets)]
        distinct = [centre]
        for point in filter(self._is_root, candidates):
            if all(self._size(point - known) > 1 for known in distinct):
                distinct.append(point)
        return np.reshape([self.effects(point) for point in distinct[1:]], (-1, len(centre)))

    def _size(self, change: Floats) -> float:
        """The length of a change or a gap, in rough standard errors."""
        return float(np.linalg.norm(change / self.rough_error))

    def _is_root(self, point: Floats) -> bool:
        return self._size(self.gap(point)) <= _NEGLIGIBLE

    def _gap_at(self, value: float) -> float:
        return float(self.gap(np.array([value]))[0])

    def _root_between(self, one: float, other: float) -> Floats:
        return np.array([scipy.optimize.brentq(self._gap_at, one, other, xtol=_ZERO)])

    def _solve_one(self) -> Floats:
        """The first root that is met by ever longer steps, first to the side that the gap shows."""
        first = self._gap_at(0.0)
        if not first:
            return np.zeros(1)
        inner = 0.0
        outer = float(np.clip(_OVERSHOOT * abs(first), self.rough_error[0] / 4, 1.0))
        while inner < FAR:
            for side in (np.sign(first), -np.sign(first)):
                if self._gap_at(side * outer) * first <= 0:
                    return self._root_between(side * inner, side * outer)
            inner = outer
            outer *= _GROWTH
        return self._least_gap()

    def _least_gap(self) -> Floats:
        """With one effect and no root: the point of the least gap, near the best one so far."""
        tried = sorted(value for (value,) in self._known)
        best = int(np.argmin([abs(self._gap_at(value)) for value in tried]))
        bounds = (tried[max(best - 1, 0)], tried[min(best + 1, len(tried) - 1)])
        scipy.optimize.minimize_scalar(
            lambda value: abs(self._gap_at(value)), bounds=bounds, method="bounded"
        )
        return np.array(min(self._known, key=lambda key: abs(self._known[key][0])))

    def _sign_changes(self, centre: float) -> list[Floats]:
        """With one effect: a root wherever the gap changes sign, on either side of the centre."""
        count = np.log((FAR + abs(centre)) / self.rough_error[0]) / np.log(_GROWTH)
        distances = self.rough_error[0] * _GROWTH ** np.arange(np.ceil(count) + 1)
        # A root far from the start would leave the start's own surroundings unexamined.
        points = np.concatenate([centre - distances, centre + distances, -distances, distances])
        if abs(centre) < 1:
            points = points[: 2 * len(distances)]
        return [
            self._root_between(one, other)
            for one, other in pairwise(np.sort(points).tolist())
            if self._gap_at(one) * self._gap_at(other) < 0 and not one < centre < other
        ]

    def _solve_two(self) -> Floats:
        """The root, or else the point of the least gap that was met.

        Near a root the gap is jagged, and the method may circle. It then starts again from points
        on a spiral around its best one.
        """
        best = self._steffensen(np.zeros(2))
        for restart in range(1, _RESTARTS + 1):
            if not 0 < self._size(self.gap(best)) < _PROMISING:
                break
            angle = restart * _GOLDEN_ANGLE
            move = restart / _RESTARTS * self.rough_error * [np.cos(angle), np.sin(angle)]
            best = min(best, self._steffensen(best + move), key=lambda at: self._size(self.gap(at)))
        return best

    def _steffensen(self, start: Floats) -> Floats:
        """The point of the least gap on the path of Steffensen's method, which ends at a root."""
        best = point = start
        for _ in range(_MOST_STEPS):
            gap = self.gap(point)
            if not gap.any():
                return point
            size = self._size(gap)
            has_improved = size <= self._size(self.gap(best))
            if has_improved:
                best = point
            spans = _SLOPE_SPAN * size * self.rough_error * np.where(gap < 0, -1, 1)
            slopes = np.column_stack([self.gap(point + move) - gap for move in np.diag(spans)])
            step = -np.linalg.lstsq(slopes / spans, gap, rcond=None)[0]
            if not step.any():
                step = gap
            longest = _LONGEST_STEP * size
            if not has_improved and self._size(step) > longest:
                step = gap
            point = np.clip(point + step, -FAR, FAR)
        return best


def residual_spread(resid: Floats, weights: Floats) -> float:
    """A robust scale of (n,) residuals: the upper quartile of those that are not 0; 1 if none."""
    is_off = resid != 0
    return quantile(np.abs(resid[is_off]), _BULK, weights[is_off]) if is_off.any() else 1.0
