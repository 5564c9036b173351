"""Mallows weights for least squares fits, and the adjusted form of Gao et al."""

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints
from qavg.exceptions import SolverError

# The limit on steps grows with the rows, which bound how many candidates an optimum needs.
_BASE_STEPS = 1000
_STEPS_PER_ROW = 20
_OPTIMAL = 1e-12  # a gap to the optimum, relative to the criterion, that is only rounding
_RIDGE = 1e-14  # relative to the system's size: just above rounding
_CROSSED = 1e-9  # ends of a range of prices that cross by less may do so through rounding
_POINT = 1e-8  # a range that is this narrow, relative to its top, counts as one price
_FREE = 1e-20  # of the highest price: ends the search near 0, where no range is relatively narrow


def least_squares_mixture(resid: Floats, costs: Floats, start: Floats | None = None) -> Floats:
    """Minimise ``|w @ resid|^2 + costs @ w`` over the unit simplex, by an active-set method.

    `resid` is (m, n), for m candidates. With costs of twice the error variance for each
    coefficient, this is Mallows' criterion, as in Gao et al.'s section 3.1.1.
    """
    w = _best_alone(resid, costs) if start is None else start.copy()
    active = np.flatnonzero(w)
    previous = np.inf
    for _ in range(_BASE_STEPS + _STEPS_PER_ROW * resid.shape[1]):
        active = _minimise_on(resid, costs, w, active)
        mixed = w[active] @ resid[active]
        value = float(mixed @ mixed + costs @ w)
        gradient = 2 * resid @ mixed + costs
        steepest = gradient.argmin()
        # By convexity, this gap bounds the distance to the optimum.
        gap = gradient @ w - gradient[steepest]
        if gap <= _OPTIMAL * value or value >= previous:
            return w
        previous = value
        active = np.union1d(active, [steepest])
    raise SolverError("The weights did not converge; use fewer thresholds or candidates.")


def _squares(resid: Floats) -> Floats:
    """Each candidate's sum of squared residuals."""
    return np.asarray(np.einsum("mi,mi->m", resid, resid))


def _best_alone(resid: Floats, costs: Floats) -> Floats:
    """All weight on the best single candidate."""
    w = np.zeros(len(costs))
    w[(_squares(resid) + costs).argmin()] = 1.0
    return w


def _minimise_on(resid: Floats, costs: Floats, w: Floats, active: Ints) -> Ints:
    """Move `w` to the optimum on its face, dropping candidates whose weight reaches zero."""
    while len(active) > 1:
        step = _newton_step(resid, costs, w, active)
        room = np.where(step < 0, w[active] / np.maximum(-step, LEAST_POSITIVE), np.inf)
        blocking = room.argmin()
        w[active] = np.maximum(w[active] + min(room[blocking], 1.0) * step, 0.0)
        if room[blocking] > 1:
            break
        w[active[blocking]] = 0.0
        active = np.delete(active, blocking)
    w /= w.sum()
    return active


def _newton_step(resid: Floats, costs: Floats, w: Floats, active: Ints) -> Floats:
    """The change of the active weights to their optimum, if they could be negative."""
    # The first takes up what the others gain or lose, so the sum stays 1.
    first = active[0]
    others = active[1:]
    gaps = resid[others] - resid[first]
    curvature = gaps @ gaps.T
    slope = gaps @ (w[active] @ resid[active]) + (costs[others] - costs[first]) / 2
    # The ridge turns a flat direction into a step so long that it reaches a bound.
    ridge = _RIDGE * (np.trace(curvature) + np.abs(slope).max()) + LEAST_POSITIVE
    step = -np.linalg.solve(curvature + ridge * np.eye(len(others)), slope)
    return np.append(-step.sum(), step)


class _PenaltySearch:
    """Solves Mallows problems, each from the last, and keeps the best by the adjusted criterion."""

    def __init__(self, resid: Floats, size: Ints, n: float) -> None:
        self._resid = resid
        self._size = size
        self._n = n
        self._last: Floats | None = None
        self._least = np.inf
        self.best: Floats = np.empty(0)

    def implied_by(self, price: float) -> float:
        """The price per coefficient that the solution at this price implies."""
        w = least_squares_mixture(self._resid, price * self._size.astype(float), self._last)
        self._last = w
        used = w > 0
        squares = float(np.sum((w[used] @ self._resid[used]) ** 2))
        factor = 1 + 2 * float(self._size @ w) / self._n
        if squares * factor < self._least:
            self._least = squares * factor
            self.best = w
        return float(2 * squares / (self._n * factor))


def adjusted(resid: Floats, size: Ints, n: float) -> Floats:
    """The global minimum of ``|w @ resid|^2 (1 + 2 size @ w / n)`` over the unit simplex.

    This is the adjusted Mallows criterion, Gao et al.'s (5).

    A local minimum solves the Mallows problem at a price per coefficient that it implies
    itself. The implied price rises with the price used, so from a range of prices only the
    image of that range can hold one. Ranges shrink in this way, or are halved, to points.
    """
    prices = _PenaltySearch(resid, size, n)
    highest = 2 * _squares(resid).max() / n
    ranges = [(0.0, highest)]
    while ranges:
        low, high = ranges.pop()
        new_low = max(low, prices.implied_by(low))
        new_high = min(high, prices.implied_by(high))
        is_empty = new_low > new_high * (1 + _CROSSED)
        is_point = high - low <= _POINT * high + _FREE * highest
        if is_empty or is_point:
            continue
        if new_high - new_low > (high - low) / 2:
            middle = (new_low + new_high) / 2
            ranges += [(new_low, middle), (middle, new_high)]
        else:
            ranges.append((new_low, new_high))
    return prices.best
