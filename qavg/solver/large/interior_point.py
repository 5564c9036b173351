"""The passes over the rows in a step of the interior point method.

A step aims at ``a * below = barrier`` and ``slack * above = barrier`` in every row, less the
second-order terms of the step that `direction` holds when the pass begins. For the predictor,
those and the barrier are zero.

The Frisch-Newton interior point method (Portnoy and Koenker 1997).

It solves the dual programme: maximise ``y @ d`` over ``lower <= d <= upper`` with ``X' d = 0``.
The multipliers of the bounds are the residuals' negative and positive parts. Mehrotra's
predictor-corrector steps get close to the optimum; the simplex method then finishes, so nothing
here affects an answer.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import NDArray

from qavg.core.arrays import Floats
from qavg.core.lazy_scipy import linalg
from qavg.core.parallel.tasks import checkpoint
from qavg.solver.jit.compile import floats, hot, inline, kernel
from qavg.solver.jit.loops import bits
from qavg.solver.large.geometry import cholesky

_TO_THE_BOUNDARY = 0.9995  # the share of the longest step that is taken, to stay inside
_INSIDE = 0.1  # added to both parts of each residual at the start, in mean absolute residuals
_ITERATIONS = 100  # at most; from wherever they end, the simplex method goes on
_ABSOLUTE_GAP = 1e-12  # for a loss of zero

# From a plane that is near already. Residuals are then in their median size, and weights in that of
# a heavy row, though not of a merged one.
_HEAVY = 0.9  # a quantile of the weights
_FARTHEST = 1e3  # only the side of a row beyond this matters, and its size would cost digits
_FIRST_BARRIER = 0.3
_GAP_BY_ROW = 1e-6
_SINGLE_SPREAD = 1e5  # the most that a Newton system's weights may be above their median in float32
_DENSE_ITERATIONS = 40  # more are needed only where the near rows are too few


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


class NewtonSystem(Protocol):
    """A weighted least squares problem on the columns X, with the (n,) weights q."""

    def fitted(self, pull: Floats) -> Floats:
        """``X (X' diag(q) X)^-1 X' pull``."""


class _StoppingRule(NamedTuple):
    """The steps end at a gap of the two together, or after so many."""

    relative_gap: float
    absolute_gap: float
    iterations: int


def approach(
    system: Callable[[Floats], NewtonSystem],
    y: Floats,
    lower: Floats,
    upper: Floats,
    relative_gap: float,
) -> Floats:
    """How close each row is to a nearly optimal plane: large on it, and small for any other.

    `system` gives the Newton system for any weights. The arrays are (n,); lower < 0 < upper.
    """
    q = np.ones(len(y))
    resid = y - system(q).fitted(y)
    unit = float(np.abs(resid).mean())
    if unit == 0:
        return q
    resid /= unit
    weight = (upper - lower).mean()
    lower = lower / weight
    point = InteriorPoint(
        a=-lower,
        slack=upper / weight,
        below=np.maximum(-resid, 0) + _INSIDE,
        above=np.maximum(resid, 0) + _INSIDE,
    )
    return _follow(system, point, lower, _StoppingRule(relative_gap, _ABSOLUTE_GAP, _ITERATIONS))


def _follow(
    system: Callable[[Floats], NewtonSystem],
    point: InteriorPoint,
    lower: Floats,
    ending: _StoppingRule,
) -> Floats:
    """Move the point along the central path, and return the last weights of the Newton system."""
    n = len(lower)
    q = np.empty(n)
    direction = NewtonDirection(a=np.zeros(n), below=np.zeros(n), above=np.zeros(n))
    pull = np.empty(n)
    gap = gap_after(point, direction, 0.0, 0.0)
    size = 0.0
    for _ in range(ending.iterations):
        checkpoint()
        begin(point, lower, direction, q, pull)
        if not gap > ending.relative_gap * size + ending.absolute_gap:  # a gap of NaN ends it too
            break
        try:
            newton = system(q)
        except LinAlgError:  # as near as this method can get
            break

        # A predictor towards a gap of zero, and a corrector that its progress sets.
        steps = _turn(point, direction, 0.0, q, newton.fitted(pull))
        progress = gap_after(point, direction, *steps) / gap
        target = progress**3 * gap / (2 * n)
        correct(point, direction, target, q, pull)
        steps = _turn(point, direction, target, q, newton.fitted(pull))

        gap = gap_after(point, direction, *steps)
        size = move(point, direction, *steps)
    return q


def _turn(
    point: InteriorPoint,
    direction: NewtonDirection,
    target: float,
    q: Floats,
    fitted: Floats,
) -> list[float]:
    """Set the direction, and return the longest steps up to 1 that stay inside."""
    rates = np.empty(2)
    turn(point, direction, target, q, floats(fitted), rates)
    return [1.0 / max(1.0, rate / _TO_THE_BOUNDARY) for rate in rates.tolist()]


class _DenseSystem(NamedTuple):
    """A `NewtonSystem` on (n, p) columns Z."""

    Z: Floats
    root: Floats  # of the normal matrix, divided by `size`
    size: float

    def fitted(self, pull: Floats) -> Floats:
        coef: Floats = linalg.lapack.dpotrs(self.root, pull @ self.Z)[0]
        return self.Z @ (coef / self.size)


class _DenseLeastSquares:
    """Gives the Newton system on whitened columns, by a symmetric rank-k update."""

    def __init__(self, Z: Floats) -> None:
        self._Z = Z
        self._single = Z.astype(np.float32)

    def __call__(self, q: Floats) -> _DenseSystem:
        heaviest = q.max()
        roots = np.sqrt(q / heaviest)[:, None]
        # float32 takes half the time, and each step undoes the rounding of the last.
        normal: NDArray[np.floating]
        if heaviest < _SINGLE_SPREAD * np.median(q):
            normal = linalg.blas.ssyrk(1.0, self._single * roots.astype(np.float32), trans=1)
        else:
            normal = linalg.blas.dsyrk(1.0, self._Z * roots, trans=1)
        size = float(normal.diagonal().max())
        if not size > 0:
            raise LinAlgError("The columns are all zero.")
        return _DenseSystem(Z=self._Z, root=cholesky(normal / size), size=size * heaviest)


def frisch_newton(Z: Floats, resid: Floats, tau: float, weights: Floats) -> Floats:
    """The (n,) residuals of a nearly optimal fit, from those of a plane not far from it.

    Z has the (n, p) columns, whitened. The `weights` must be positive.
    """
    unit = float(np.median(np.abs(resid))) or float(np.abs(resid).mean())
    if unit == 0:
        return resid
    widths = weights / np.quantile(weights, _HEAVY)
    pulled_in = np.clip(resid / unit, -_FARTHEST, _FARTHEST)
    point = _on_the_central_path(pulled_in, widths)
    ending = _StoppingRule(0.0, _GAP_BY_ROW * len(resid), _DENSE_ITERATIONS)
    _follow(_DenseLeastSquares(Z), point, (tau - 1) * widths, ending)
    return (point.above - point.below) * unit + (resid - pulled_in * unit)


def _on_the_central_path(resid: Floats, widths: Floats) -> InteriorPoint:
    """The point with these residuals at which every product is _FIRST_BARRIER."""
    tilt = np.abs(resid) * widths / (2 * _FIRST_BARRIER)
    nearer = widths / (1 + tilt + np.hypot(1, tilt))  # the distance to the nearer bound
    a = np.where(resid > 0, widths - nearer, nearer)
    slack = np.where(resid > 0, nearer, widths - nearer)
    return InteriorPoint(a=a, slack=slack, below=_FIRST_BARRIER / a, above=_FIRST_BARRIER / slack)
