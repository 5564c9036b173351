"""Mallows weights for least squares fits, and the adjusted form of Gao et al."""

from typing import Any

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.exceptions import SolverError


def least_squares_mixture(resid: Floats, costs: Floats, start: Floats | None = None) -> Floats:
    """Minimise ``|w @ resid|^2 + costs @ w`` over the unit simplex, by an active-set method."""
    alone = np.einsum("mi,mi->m", resid, resid) + costs if start is None else -start
    w = (np.arange(len(costs)) == alone.argmin()).astype(float) if start is None else start.copy()
    active = np.flatnonzero(w)
    value: Any = np.inf
    for _ in range(1000 + 20 * resid.shape[1]):
        active = _minimise_on(resid, costs, w, active)
        mixed = w[active] @ resid[active]
        gradient, before, value = 2 * resid @ mixed + costs, value, mixed @ mixed + costs @ w
        best = gradient.argmin()
        # By convexity, this gap bounds the distance to the optimum.
        if gradient @ w - gradient[best] <= 1e-12 * value or value >= before:
            return w
        active = np.union1d(active, [best])
    raise SolverError("The weights did not converge; use fewer thresholds or candidates.")


def _minimise_on(resid: Floats, costs: Floats, w: Floats, active: Ints) -> Ints:
    """Move `w` to the optimum on its face, dropping candidates whose weight reaches zero."""
    while len(active) > 1:
        gaps = resid[active[1:]] - resid[active[0]]
        curve = gaps @ gaps.T
        slope = gaps @ (w[active] @ resid[active]) + (costs[active[1:]] - costs[active[0]]) / 2
        # The ridge turns a flat direction into a step so long that it reaches a bound.
        ridge = 1e-14 * (np.trace(curve) + np.abs(slope).max()) + 1e-300
        step = -np.linalg.solve(curve + ridge * np.eye(len(curve)), slope)
        step = np.append(-step.sum(), step)
        room = np.where(step < 0, w[active] / np.maximum(-step, 1e-300), np.inf)
        w[active] = np.maximum(w[active] + min(room.min(), 1.0) * step, 0.0)
        if room.min() > 1:
            break
        w[active[room.argmin()]] = 0.0
        active = np.delete(active, room.argmin())
    w /= w.sum()
    return active


def adjusted(resid: Floats, size: Ints, n: float) -> Floats:
    """The global minimum of ``|w @ resid|^2 (1 + 2 size @ w / n)`` over the unit simplex.

    A local minimum solves the Mallows problem at a price per coefficient that it implies
    itself. The implied price rises with the price used, so from a range of prices only the
    image of that range can hold one. Ranges shrink in this way, or are halved, to points.
    """
    best, least, last = np.empty(0), np.inf, None

    def implied(price: float) -> float:
        nonlocal best, least, last
        last = w = least_squares_mixture(resid, price * size.astype(float), last)
        squares, factor = float(np.sum((w[w > 0] @ resid[w > 0]) ** 2)), 1 + 2 * float(size @ w) / n
        if squares * factor < least:
            best, least = w, squares * factor
        return float(2 * squares / (n * factor))

    ranges = [(0.0, 2 * np.einsum("mi,mi->m", resid, resid).max() / n)]
    floor = 1e-20 * ranges[0][1]
    while ranges:
        low, high = ranges.pop()
        new_low, new_high = max(low, implied(low)), min(high, implied(high))
        if new_low > new_high * (1 + 1e-9) or high - low <= 1e-8 * high + floor:
            continue
        middle = (new_low + new_high) / 2
        slow = new_high - new_low > (high - low) / 2
        ranges += [(new_low, middle), (middle, new_high)] if slow else [(new_low, new_high)]
    return best
