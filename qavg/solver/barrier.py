"""The passes over the rows in a step of the interior point method.

A step aims at ``a * below = barrier`` and ``slack * above = barrier`` in every row, less the
second-order terms of the step that `direction` holds when the pass begins. For the predictor,
those and the barrier are zero.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats
from qavg.solver.compile import hot, inline, kernel
from qavg.solver.vectors import bits


class InteriorPoint(NamedTuple):
    """An interior point. Each array is (n,)."""

    a: Floats  # the dual solution, less its lower bound
    slack: Floats  # its upper bound, less the dual solution
    below: Floats  # the multiplier of a >= 0
    above: Floats  # the multiplier of slack >= 0


class NewtonDirection(NamedTuple):
    """A change of a `InteriorPoint`. That of the slack is the negative of that of `a`."""

    a: Floats
    below: Floats
    above: Floats


@kernel
def begin(
    point: InteriorPoint, lower: Floats, direction: NewtonDirection, q: Floats, pull: Floats
) -> None:
    """Fill in the weights `q` of the Newton system, and the predictor's right-hand side.

    The dual solution is a part of `pull`, so that each step undoes the rounding of the last.
    """
    for i in range(len(q)):
        a = point.a[i]
        slack = point.slack[i]
        q[i] = a * slack / (point.below[i] * slack + point.above[i] * a)
    for i in range(len(q)):
        pull[i] = q[i] * (point.above[i] - point.below[i]) + (point.a[i] + lower[i])
    for i in range(len(q)):
        direction.a[i] = 0.0


@inline
def _centring(
    point: InteriorPoint, direction: NewtonDirection, barrier: float, i: int
) -> tuple[float, float]:
    """What a row's two multipliers would be after the step, if its `a` stayed."""
    change = direction.a[i]
    at_zero = (barrier - change * direction.below[i]) / point.a[i]
    at_bound = (barrier + change * direction.above[i]) / point.slack[i]
    return at_zero, at_bound


@kernel
def correct(
    point: InteriorPoint, direction: NewtonDirection, barrier: float, q: Floats, pull: Floats
) -> None:
    """Turn the predictor's right-hand side into the corrector's."""
    for i in range(len(q)):
        at_zero, at_bound = _centring(point, direction, barrier, i)
        pull[i] += q[i] * (at_zero - at_bound)


@kernel
def turn(
    point: InteriorPoint,
    direction: NewtonDirection,
    barrier: float,
    q: Floats,
    fitted: Floats,
    rates: Floats,
) -> None:
    """Fill in the direction, from the `fitted` values of the Newton system.

    The two `rates` get the largest share of its value that a step of 1 takes from any `a` or
    slack, and from any multiplier.
    """
    for i in range(len(q)):
        below = point.below[i]
        above = point.above[i]
        at_zero, at_bound = _centring(point, direction, barrier, i)
        change = q[i] * (above - below + at_zero - at_bound - fitted[i])
        direction.below[i] = at_zero - below * (1 + change / point.a[i])
        direction.above[i] = at_bound - above * (1 - change / point.slack[i])
        direction.a[i] = change
    rates[0] = max(_fastest(point.a, direction.a, -1.0), _fastest(point.slack, direction.a, 1.0))
    rates[1] = max(
        _fastest(point.below, direction.below, -1.0), _fastest(point.above, direction.above, -1.0)
    )


@hot
def _fastest(values: Floats, changes: Floats, sign: float) -> float:
    """The largest ratio of a change, times the sign, to its value; 0 if none is positive."""
    top = 0
    for i in range(len(values)):
        rate = bits(sign * changes[i] / values[i])
        top = rate if rate > top else top
    return float(np.int64(top).view(np.float64))


@kernel
def gap_after(point: InteriorPoint, direction: NewtonDirection, step: float, other: float) -> float:
    """The duality gap after a `step` of `a`, and an `other` of its multipliers."""
    gap = 0.0
    for i in range(len(point.a)):
        change = step * direction.a[i]
        gap += (point.a[i] + change) * (point.below[i] + other * direction.below[i])
        gap += (point.slack[i] - change) * (point.above[i] + other * direction.above[i])
    return gap


@kernel
def move(point: InteriorPoint, direction: NewtonDirection, step: float, other: float) -> float:
    """Take those steps, and return the weighted sum of absolute residuals."""
    size = 0.0
    for i in range(len(point.a)):
        point.a[i] += step * direction.a[i]
        point.slack[i] -= step * direction.a[i]
    for i in range(len(point.a)):
        point.below[i] += other * direction.below[i]
        point.above[i] += other * direction.above[i]
    for i in range(len(point.a)):
        size += (point.a[i] + point.slack[i]) * abs(point.above[i] - point.below[i])
    return size
